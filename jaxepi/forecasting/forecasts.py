"""The next counts of one series, or of many."""

from typing import Any, Literal

import numpy as np

from jaxepi.data import calendar
from jaxepi.data.accepting import as_cases
from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, check_count, check_names, recorded_warnings, warn, warn_of
from jaxepi.forecasting.autoregression import autoregression_quantiles
from jaxepi.inference.predictions.base import DRAWS, Forecast
from jaxepi.inference.predictions.nowcast import Nowcast
from jaxepi.random.keys import seed_of
from jaxepi.reproduction.arguments import populations
from jaxepi.runtime.memory import check_room

_FEWEST, _ENOUGH, _STALEST, _FURTHEST = 3, 8, 4, 4  # The last three in weeks, or in longer steps.


def forecast(
    cases: Any,
    horizon: int = 4,
    *,
    population: Any = None,
    method: Literal["autoregression", "baseline"] = "autoregression",
    cumulative: bool = False,
    key: Any = 0,
) -> Forecast:
    """Forecast new counts from their own past, for one series or for many that learn together.

    To forecast from a model, use the `.forecast()` of its fit, posterior or filter.

    Args:
        cases: `Cases`, a file's path, a Series, a DataFrame, or daily counts of shape `(time,)` or
            `(group, time)`. NaN is unknown. The last counts are taken to be complete.
        horizon: How many steps of the data to go past their last time.
        population: One number, one for each group in order, or a mapping from group to number. It
            puts the groups on one scale, which otherwise their mean counts do.
        method: `"autoregression"` regresses the change in each count's fourth root on the recent
            trends, the level and the season. `"baseline"` is flat, with the past changes as its
            spread, as in the forecast hubs.
        cumulative: Whether the counts are running totals. The forecast is of new counts.
        key: A JAX key or a seed, for the order of the draws.

    Raises:
        InputError: If no series can be forecast. If only some cannot, they hold NaN.
    """
    check_count("horizon", horizon)
    check_names("method", [method], ("autoregression", "baseline"))
    if isinstance(cases, Nowcast):
        raise InputError("`forecast` takes complete counts. Give them up to a date that is.")
    with recorded_warnings() as warnings:
        cases = as_cases(cases, cumulative).incidence()
        counts, people = np.atleast_2d(cases.counts), populations(population, cases)
        stale, usable = _screened(cases, horizon)
        steps, seed = horizon + int(stale[usable].max()), seed_of(key)
        check_room("horizon", steps, 40 * DRAWS * len(counts))
        random, paths = np.random.default_rng(seed), np.full((DRAWS, len(counts), steps), np.nan)
        active = usable & (np.nansum(counts, 1) > 0)
        for row in np.flatnonzero(usable & ~active):  # A constant rate, under Jeffreys's prior.
            rates = random.gamma(0.5, 1 / np.isfinite(counts[row]).sum(), (DRAWS, 1))
            paths[:, row] = random.poisson(rates, (DRAWS, steps))
        if method == "baseline":
            for row in np.flatnonzero(active):
                paths[:, row] = _flat(counts[row], steps, random)
        elif active.any():
            paths[:, active] = _regressed(
                counts[active], people[active], cases.spacing, steps, random
            )
        wanted = np.where(usable, stale, 0)[:, None] + np.arange(horizon)
        paths = np.take_along_axis(paths, wanted[None], 2)
        whole = ~(counts % 1 > 0).any(1)[:, None]
        paths = np.minimum(
            np.where(whole, paths.round(), paths), np.nan_to_num(people, nan=np.inf)[:, None]
        )
    settings = dict(method=method, horizon=horizon, seed=seed)
    times = calendar.following(cases.times, cases.spacing, horizon)
    return Forecast._of(paths, times, cases, settings, warnings)


def _screened(cases: Cases, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """For each series, the unknown counts at its end, and whether it can be forecast."""
    counts, groups, week = np.atleast_2d(cases.counts), cases.groups, 7 if cases.spacing == 1 else 1
    known, stale = np.isfinite(counts).sum(1), np.isfinite(counts)[:, ::-1].argmax(1)
    usable = (known >= _FEWEST) & (stale <= _STALEST * week)
    needs = f"needs {_FEWEST} known counts, one of them among the last {_STALEST * week + 1}"
    if not usable.any():
        raise InputError(f"A forecast {needs}. Give more data, or leave out the unknown end.")
    none, before = np.nansum(counts, 1) == 0, np.nan_to_num(counts[:, -1 - 3 * week : -1 : week])
    least = before.min(1) if len(cases) > 3 * week else 0
    warn_of(~usable, groups, f"There is no forecast{{}}, since one {needs}.")
    warn_of(
        usable & (stale > 0),
        groups,
        "The last counts{} are unknown, so the forecast goes on from those before, and is wider.",
    )
    warn_of(
        usable & none,
        groups,
        "There are no cases{}, so the forecast says only how few could have been missed by chance. "
        "It cannot foresee an outbreak.",
    )
    warn_of(
        usable & ~none & (known < _ENOUGH * week) & (known.sum() < 10 * _ENOUGH * week),
        groups,
        f"There are fewer than {_ENOUGH * week} counts{{}}, which is too few to learn the errors "
        f"from, so intervals may not cover.",
    )
    warn_of(
        usable & (least >= 20) & (counts[:, -1] < least / 4),
        groups,
        "The last count{} is under a quarter of those before. If it is incomplete, make it "
        "unknown, or the forecast will be far too low.",
    )
    if horizon > (most := _FURTHEST * week):
        warn(f"Past {most} steps the forecast is untested, so intervals may not cover.")
    return stale, usable


def _flat(counts: np.ndarray, steps: int, random: np.random.Generator) -> np.ndarray:
    known = counts[np.isfinite(counts)]
    changes = random.choice(np.diff(known), (DRAWS // 2, steps))
    walks = (changes * random.choice([-1, 1], changes.shape)).cumsum(1)
    return np.maximum(known[-1] + np.concatenate([walks, -walks]), 0)


def _regressed(
    counts: np.ndarray, people: np.ndarray, spacing: float, steps: int, random: np.random.Generator
) -> np.ndarray:
    """The quantiles, joined into paths as a random walk's are, and as alike as the series were."""
    sizes = np.nanmean(counts, 1) + 1
    sizes = people * np.median(sizes / people) if np.isfinite(people).all() else sizes
    shares = (np.arange(DRAWS) + 0.5) / DRAWS
    quantiles = autoregression_quantiles(counts, sizes, spacing, steps, shares)
    alike, own = _alike(counts, 7 if spacing == 1 else 1), random.normal(size=quantiles.shape)
    normals = alike**0.5 * random.normal(size=(DRAWS, 1, steps)) + (1 - alike) ** 0.5 * own
    return np.take_along_axis(quantiles, normals.cumsum(2).argsort(0).argsort(0), 0)


def _alike(counts: np.ndarray, week: int) -> float:
    """The mean correlation between two series' latest changes."""
    roots = counts[:, -26 * week :] ** 0.25
    changes = np.nan_to_num(roots[:, week:] - roots[:, :-week])
    changes /= np.linalg.norm(changes, axis=1, keepdims=True) + 1e-12
    pairs = np.sum(changes.sum(0) ** 2) - np.sum(changes**2)
    return float(np.clip(pairs / max(len(counts) * (len(counts) - 1), 1), 0, 1))
