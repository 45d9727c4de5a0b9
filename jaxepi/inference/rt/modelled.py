"""Rt along draws of a fitted model."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from jaxepi.analysis.threshold.effective import effective_r
from jaxepi.data import calendar
from jaxepi.inference.problem.paths import Hidden, paths_at
from jaxepi.inference.problem.setup import Setup
from jaxepi.inference.problem.unknowns import DRAWS
from jaxepi.inference.rt.notes import Note, first_note, is_wide
from jaxepi.inference.rt.result import QUANTILES, RtEstimate, tails
from jaxepi.results.draws import evenly_spaced
from jaxepi.simulation.simulate import simulate


def modelled_rt(
    drawn: Iterable[tuple[Setup, np.ndarray, Hidden | None]],
    days: np.ndarray,
    groups: tuple[str, ...] | None,
    settings: Mapping[str, Any],
    cautions: Sequence[str],
    key: Any,
) -> RtEstimate:
    """`drawn` has each group's problem, draws of its unknowns, and any hidden paths."""
    probabilities = tuple(sorted({*QUANTILES.values(), *tails(settings["level"])}))
    parts = []
    for setup, vectors, hidden in drawn:
        numbers, infections = _along(setup, vectors, days, hidden, key)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            quantiles = np.nanquantile(numbers, probabilities, axis=0).T
            value, sd = np.nanmean(numbers, 0), np.nanstd(numbers, 0)
            found = dict(value=value, sd=sd, quantiles=quantiles, cases=np.nanmedian(infections, 0))
        ends = np.concatenate([one.ends for one in setup.problem.series])
        last = ends[~np.isnan(setup.data(1)[0])].max(initial=-np.inf)
        found["note"] = first_note(
            days.shape,
            (Note.MISSING, np.isnan(value)),
            (Note.FORECAST, days > last),
            (Note.IMPRECISE, is_wide(value, sd)),
        )
        parts.append(found)
    times = calendar.as_given(days, setup.origin)
    spacing = float(np.diff(days).min(initial=1))
    axes: Any = SimpleNamespace(
        times=times, groups=groups, name="modelled infections", spacing=spacing
    )
    arrays = {name: np.stack([part[name] for part in parts]) for name in parts[0]}
    return RtEstimate._of(arrays, axes, probabilities, settings, cautions)


def _along(
    setup: Setup, vectors: np.ndarray, days: np.ndarray, hidden: Hidden | None, key: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Rt and the infections a day, each of shape `(draw, time)`."""
    model, start = setup.problem.model, float(setup.problem.start)
    if vectors.size and np.isnan(vectors).all():
        return np.full((1, len(days)), np.nan), np.full((1, len(days)), np.nan)
    draws = evenly_spaced(DRAWS, len(vectors))
    parameters, initial = setup.inputs(setup.values(vectors[draws]))
    if hidden is None:
        engine = setup.problem.engine
        runs = simulate(model, parameters, initial, times=days, start=start, method=engine)
    else:
        path = paths_at(setup, vectors, days, key, hidden)
        runs = setup.trajectory(path, days, start).select(draws)
    numbers = np.asarray(effective_r(model, parameters, runs))
    new = sum(
        np.asarray(runs.incidence[n]) for n, flow in model.flows.items() if flow.new_infection
    )
    gaps = np.diff(days, prepend=start)
    return numbers, np.reshape(new, (*numbers.shape, -1)).sum(2) / np.where(gaps > 0, gaps, np.nan)
