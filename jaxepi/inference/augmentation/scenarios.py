"""Simulate onward from reconstructed states, as things were or with control on another day."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxepi.data import calendar
from jaxepi.errors import InputError, warn
from jaxepi.inference.augmentation.assembly import infected_at_first
from jaxepi.inference.augmentation.inputs.outbreak import Outbreak
from jaxepi.inference.augmentation.posterior.structure import stoichiometry
from jaxepi.inference.problem.unknowns import fill, is_slot
from jaxepi.models.roles import infection_flows, roles
from jaxepi.models.schedules import Decay
from jaxepi.runtime.batching import PerReplicate
from jaxepi.simulation.chain.binomial import ChainBinomial
from jaxepi.simulation.simulate import simulate
from jaxepi.simulation.trajectories.trajectory import Trajectory

_NEVER = 1e9  # The time of a change point that a draw does not have.
_DAYS_TO_END = 730
_MOST_STILL_GOING = 0.025


def day_index(outbreak: Outbreak, what: str, time: Any) -> int:
    """The days from the first to this one, which may be the day after the last at most."""
    days = outbreak.known.days
    index = days.index(what, time)
    if index.ndim or not 0 <= index <= days.count:
        raise InputError(
            f"`{what}` must be one day from {days.label(0)} to {days.label(days.count)}, when the "
            f"state is known, not {time!r}."
        )
    return int(index)


def control_day(outbreak: Outbreak, day: Any) -> Any:
    """A day or a date, checked, in the form of the outbreak's own."""
    days = outbreak.known.days
    return calendar.as_given(days.first + days.index("intervention", day), days.origin)[()]


def onward(
    outbreak: Outbreak,
    values: Mapping[str, np.ndarray],
    counts: np.ndarray,
    first: int,
    offsets: np.ndarray,
    key: Any,
    parameters: Mapping[str, Any] | None = None,
) -> Trajectory:
    """A run for each draw from the start of day `first`, recorded `offsets` days after it."""
    target, days = outbreak.target, outbreak.known.days
    switches = () if target.switches is None else target.switches.names
    rows = {
        name: PerReplicate(
            np.nan_to_num(x, nan=_NEVER if name in switches else outbreak.typical[name])
        )
        for name, x in values.items()
    }
    state = target.initial + counts[..., :first].sum(-1) @ stoichiometry(target.model).T
    with jax.enable_x64(True):
        runs = simulate(
            target.model,
            fill(parameters or target.parameters, rows),
            dict(zip(target.model.compartments, map(PerReplicate, state.T), strict=True)),
            times=days.first + first + offsets,
            method=ChainBinomial(step=1),
            key=key,
        )
    return runs if days.origin is None else runs._with(_date=str(days.origin))


def sizes_if(
    outbreak: Outbreak, values: Mapping[str, np.ndarray], counts: np.ndarray, day: Any, key: Any
) -> np.ndarray:
    """Each draw's final size had control begun on `day`. Until either day, all is as it was."""
    target, days = outbreak.target, outbreak.known.days
    decays = {n: v for n, v in target.parameters.items() if isinstance(v, Decay)}
    starts = {float(v.start) if not is_slot(v.start) else np.nan for v in decays.values()}
    if len(starts) != 1 or np.isnan(actual := starts.pop()):
        raise InputError(
            "`what_if` moves the day on which control began. Give a parameter as "
            "Decay(value, rate, start), with one known `start`."
        )
    time = days.first + float(days.index("intervention", day))
    moved = {n: eqx.tree_at(lambda d: d.start, v, np.asarray(time)) for n, v in decays.items()}
    # Decay has no effect on the day that it starts.
    fork = int(np.clip(np.floor(min(actual, time) - days.first) + 1, 0, days.count))
    span = np.array([0.0, max(days.count, np.ceil(time - days.first)) - fork + _DAYS_TO_END])
    runs = onward(outbreak, values, counts, fork, span, key, target.parameters | moved)
    model = target.model
    infections = infection_flows(model)
    before = counts[:, np.isin(list(model.flows), infections), :fork].sum((1, 2))
    after = sum(np.asarray(runs.incidence[name]).sum(1) for name in infections)
    going = np.mean(sum(np.asarray(runs[name])[:, -1] for name in roles(model).infected) > 0)
    if going > _MOST_STILL_GOING:
        warn(
            f"With control from {calendar.label(calendar.as_given(time, days.origin)[()])}, "
            f"{going:.0%} of the runs were still going after two more years, so their sizes are "
            "too small."
        )
    return infected_at_first(outbreak) + before + after
