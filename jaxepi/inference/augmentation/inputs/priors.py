"""Sort a user's parameters into known values, continuous unknowns and change points."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution, Uniform

from jaxepi.errors import InputError
from jaxepi.inference.augmentation.inputs.events import Days
from jaxepi.inference.augmentation.posterior import Switches
from jaxepi.inference.problem.priors import Priors, typical_value
from jaxepi.inference.problem.unknowns import Unknowns, fill, is_slot, slots_in
from jaxepi.models.free import Free
from jaxepi.models.inputs import as_floats, bind, check_parameter_names, check_schedules
from jaxepi.models.model import Model
from jaxepi.models.schedules import Steps
from jaxepi.random.densities import prior_on
from jaxepi.random.supports import from_free
from jaxepi.runtime.batching import replicate_counts


class Sorted(NamedTuple):
    """The parts of a `Target` that hold unknowns, then each unknown's prior and a typical value."""

    parameters: dict[str, Any]
    reporting: tuple[Any, ...]
    priors: Priors
    switches: Switches | None
    found: dict[str, Any]
    typical: dict[str, Any]


def sort_unknowns(
    model: Model,
    parameters: Mapping[str, Any],
    reporting: Mapping[str, Any],
    days: Days,
    change_points: Any,
) -> Sorted:
    if not isinstance(parameters, Mapping) or not set(model.parameters) <= set(parameters):
        check_parameter_names(model, parameters)
    unknowns = Unknowns(parameters)
    given = {name: unknowns.take(name, parameters[name]) for name in model.parameters}
    reported = tuple(
        _as_floats("`reporting`", unknowns.take(f"{name}.reporting", reporting.get(name, 0.5)))
        for name in model.flows
    )
    helping = unknowns.referred - set(given)
    check_parameter_names(model, {n: v for n, v in parameters.items() if n not in helping})
    found = {name: _as_prior(x) for name, x in unknowns.found.items()}
    for name, prior in found.items():
        _check_prior(name, prior)
    stepping = [n for n, v in given.items() if isinstance(v, Steps) and slots_in(v.times)]
    if len(stepping) > 1:
        raise InputError(
            f"Only one parameter may have unknown change points, but {' and '.join(stepping)} do. "
            "Give the days of the others."
        )
    times = slots_in([given[name].times for name in stepping])
    typical = {n: typical_value(n, prior) for n, prior in found.items() if n not in times}
    for name in slots_in(reported):
        _check_probability(name, found[name])
    uses = Counter(slots_in((given, reported)))
    switches = None
    if stepping:
        switches = _switches(stepping[0], given[stepping[0]], found, uses, days, change_points)
        placed = zip(switches.names, _earliest(switches.chances), strict=True)
        typical |= {name: np.asarray(days.first + day) for name, day in placed if name}
    elif change_points is not None:
        raise InputError(
            "`change_points` needs a parameter with unknown days of change, such as "
            "Steps([DiscreteUniform(1, 99)], [Gamma(2, 14), Gamma(4, 14)])."
        )
    bound = bind(model, fill(given, typical), {}, days.origin).parameters
    if replicate_counts(bound):
        raise InputError("A reconstruction takes one value for each known parameter, not several.")
    check_schedules(model, bound)
    ready = {
        name: _as_floats(f"A value for {name!r}", value) if slots_in(value) else bound[name]
        for name, value in given.items()
    }
    apart = times + [p.names[0] for p in (switches.levels if switches else ()) if p]
    priors = Priors({name: prior for name, prior in found.items() if name not in apart})
    return Sorted(ready, reported, priors, switches, found, typical)


def _as_floats(what: str, tree: Any) -> Any:
    return jax.tree.map(lambda leaf: as_floats(what, leaf), tree)


def _as_prior(unknown: Free | Distribution) -> Free | Distribution:
    """A `Free` is uniform within two finite bounds."""
    if not isinstance(unknown, Free):
        return unknown
    lower = 0 if unknown.lower is None else unknown.lower
    bounds = np.array(np.broadcast_arrays(lower, unknown.upper))
    return Uniform(*bounds) if np.isfinite(bounds).all() else unknown


def _check_prior(name: str, prior: Any) -> None:
    if isinstance(prior, Free) or not isinstance(prior, Distribution):
        raise InputError(f"{name} needs a prior from numpyro.distributions, such as Gamma(2, 10).")
    if prior.shape() != ():
        raise InputError(
            f"The prior of {name} has shape {prior.shape()}. Give each unknown number its own."
        )


def _check_probability(name: str, prior: Distribution) -> None:
    ends = np.asarray(from_free(prior, jnp.array([-30.0, 30.0]))[0])
    if ends.min() < 0 or ends.max() > 1:
        raise InputError(f"The prior of {name} must lie between 0 and 1, as Beta(8, 2) does.")


def _switches(
    parameter: str, steps: Steps, found: Mapping[str, Any], uses: Counter, days: Days, counts: Any
) -> Switches:
    times, levels = (
        x if isinstance(x, tuple) else list(np.atleast_1d(x) if not is_slot(x) else [x])
        for x in (steps.times, steps.values)
    )
    names = tuple(time.name if is_slot(time) else None for time in times)
    if len(levels) != len(times) + 1 or any(np.ndim(x) for x in levels if not is_slot(x)):
        raise InputError(
            f"The steps of {parameter!r} need a list of {len(times) + 1} numbers or priors: one "
            "more than there are change points."
        )
    if shared := [name for name in names if name and uses[name] > 1]:
        raise InputError(f"The change point {shared[0]} is used twice. Use it in one place.")
    chances = np.array(
        [_day_chances(found[n] if n else t, days) for n, t in zip(names, times, strict=True)]
    )
    ways = [reach.sum() for reach in _reaches(chances)]
    if ways[-1] == 0:
        raise InputError(
            f"The change points of {parameter!r} cannot fall, in order, on different days from "
            f"{days.label(1)} to {days.label(days.count - 1)}. Their priors are over the model's "
            f"time, which there runs from {days.first + 1:g} to {days.times[-1]:g}."
        )
    if counts is not None and None in names:
        raise InputError(
            f"With `change_points`, every day of change in {parameter!r} needs a prior."
        )
    own = [
        Priors({x.name: found[x.name]}) if is_slot(x) and uses[x.name] == 1 else None
        for x in levels
    ]
    weights = _count_chances(counts, len(times)) / ways
    return Switches(parameter, names, tuple(own), chances, weights)


def _reaches(chances: np.ndarray) -> list[np.ndarray]:
    """For 0, 1, ... switches in order, the weight of each day as that of the last."""
    reaches = [np.eye(1, chances.shape[1])[0]]
    for chance in chances:
        reaches.append(chance * np.append(0, reaches[-1].cumsum()[:-1]))
    return reaches


def _day_chances(prior: Any, days: Days) -> np.ndarray:
    """The probability that each day is the first of the new level. The first day never is."""
    times = days.times
    if not isinstance(prior, Distribution):
        chances = np.diff(times >= float(prior), prepend=True).astype(float)
    elif prior.support.is_discrete:
        chances = np.exp(prior_on(times, prior))
    else:
        # Not every distribution has a `cdf`, so its density is summed over each day.
        chances = np.exp(prior_on(times[:, None] - (np.arange(50) + 0.5) / 50, prior)).mean(1)
    return chances * (times > times[0])


def _count_chances(counts: Any, most: int) -> np.ndarray:
    """Under "auto" each change halves the prior. A needless one between like levels costs the
    likelihood almost nothing, so with equal priors it would be kept about half the time."""
    if counts is None:
        return np.eye(most + 1)[most]
    auto = isinstance(counts, str) and counts == "auto"
    try:
        chances = 0.5 ** np.arange(most + 1) if auto else np.asarray(counts, float)
    except (TypeError, ValueError):
        chances = np.zeros(0)
    if chances.shape != (most + 1,) or not ((chances >= 0).all() and 0 < chances.sum() < np.inf):
        raise InputError(
            f"`change_points` must be 'auto', or {most + 1} prior probabilities for 0 to {most} "
            f"change points, not {counts!r}."
        )
    return chances / chances.sum()


def _earliest(chances: np.ndarray) -> list[int]:
    days = [0]
    for chance in chances:
        days.append(days[-1] + 1 + int(np.argmax(chance[days[-1] + 1 :] > 0)))
    return days[1:]


def prior_days(switches: Switches, random: np.random.Generator, size: int) -> np.ndarray:
    """Draws of the switches' days when all are present, shape `(size, switch)`."""
    days = [np.full(size, switches.chances.shape[1])]
    for weights in _reaches(switches.chances)[:0:-1]:
        sums = np.append(0, weights.cumsum())
        days.append(np.searchsorted(sums, (1 - random.random(size)) * sums[days[-1]]) - 1)
    return np.stack(days[:0:-1], 1)
