"""What a declaration means numerically, for one replicate. Engines build on these functions.

A state is a tuple with an array for each compartment, and flows are a tuple with one for each
flow: separate arrays stay in registers where one stacked array would not.
"""

import functools
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxepi.models.declaration import Declaration
from jaxepi.models.named import Recording
from jaxepi.models.schedules import OPAQUE_STEP, Schedule
from jaxepi.runtime.tracing import float_type

Arrays = tuple[Array, ...]
Parameters = Mapping[str, Any]
Pieces = dict[str, Array]
"""For each schedule with breaks, the smooth piece that holds: how many breaks lie behind."""


def sum_of(terms: Iterable[Any]) -> Any:
    """A sum that does not begin by adding zero, which compilers must keep for floats."""
    terms = list(terms)
    return functools.reduce(operator.add, terms) if terms else 0.0


def population(model: Declaration, state: Arrays) -> Array:
    """`x.N`. A vanishingly small offset makes `x.I / x.N` zero in an empty stratum."""
    counted = (x for c, x in zip(model.compartments, state, strict=True) if c not in model.outside)
    return never_zero(sum_of(counted))


def never_zero(size: Array) -> Array:
    return size + (1e-100 if jnp.result_type(size) == jnp.float64 else 1e-18)


def with_some_of_each(state: Arrays) -> Arrays:
    """A state at which to try the rates, since many vanish while a compartment is empty."""
    return tuple(count + 1e-3 * sum_of(state) for count in state)


def exits(model: Declaration) -> dict[str | None, list[int]]:
    """The numbers of the flows out of each compartment, and under `None` those with no source."""
    found: dict[str | None, list[int]] = {}
    for index, flow in enumerate(model.flows.values()):
        found.setdefault(flow.source, []).append(index)
    return found


def keeps_population(model: Declaration) -> bool:
    def counted(end: str | None) -> bool:
        return end is not None and end not in model.outside

    return all(counted(flow.source) == counted(flow.target) for flow in model.flows.values())


def least_source() -> float:
    """A rate sees at least this many in its own source, so that it and its slope stay finite."""
    return 1e-140 if float_type() == jnp.float64 else 1e-15


class _Seen(Recording):
    """The counts as one flow's rate sees them.

    An empty source moves nobody whatever the rate, but `doses / x.S` must not make that NaN. Below
    zero, where only a trial step goes, the rate sees that it is empty.
    """

    def __init__(self, counts: Parameters, source: str | None, signed: Parameters) -> None:
        super().__init__(counts)
        self.source, self.signed = source, signed

    def __getitem__(self, name: str) -> Any:
        count = super().__getitem__(name)
        if name != self.source:
            return count
        least = jnp.where(self.signed[name] < -least_source(), 0, least_source())
        return jnp.where(count < least_source(), least, count)


def distinct_rates(
    model: Declaration, t: Array, counts: Parameters, values: Parameters, signed: Parameters
) -> tuple[list[Array], list[int]]:
    """The rates, with those that flows share worked out once, and each flow's place among them.

    `signed` are the counts before any below zero were raised to it.
    """
    rates: list[Array] = []
    places: list[int] = []
    shared: dict[int, tuple[int, Any]] = {}
    for name, flow in model.flows.items():
        place, read = shared.get(id(flow.rate), (None, ()))
        if place is None or flow.source in read:
            place, rate = (
                len(rates),
                model._rate(name, t, seen := _Seen(counts, flow.source, signed), values),
            )
            rates.append(jnp.broadcast_to(rate.astype(counts["N"].dtype), model._shape))
            if flow.source not in seen.read:
                shared[id(flow.rate)] = place, seen.read
        places.append(place)
    return rates, places


def per_capita_rates(
    model: Declaration, t: Array, state: Arrays, values: Parameters, size: Array | None = None
) -> Arrays:
    """Each flow's declared rate. `size` is the population, where the caller already knows it."""
    size = population(model, state) if size is None else size
    counts = dict(zip(model.compartments, state, strict=True), N=size)
    rates, places = distinct_rates(model, t, counts, values, counts)
    return tuple(rates[place] for place in places)


def people_per_day(model: Declaration, rates: Arrays, state: Arrays) -> Arrays:
    return tuple(
        rate if flow.source is None else rate * state[model.compartments.index(flow.source)]
        for flow, rate in zip(model.flows.values(), rates, strict=True)
    )


def moved(model: Declaration, state: Arrays, amounts: Arrays) -> Arrays:
    """The state after `amounts` people have passed along each flow."""
    counts = dict(zip(model.compartments, state, strict=True))
    for flow, amount in zip(model.flows.values(), amounts, strict=True):
        if flow.source is not None:
            counts[flow.source] = counts[flow.source] - amount
        if flow.target is not None:
            counts[flow.target] = counts[flow.target] + amount
    return tuple(counts.values())


def net_change(model: Declaration, amounts: Arrays) -> Arrays:
    return moved(model, (jnp.zeros_like(amounts[0]),) * len(model.compartments), amounts)


def schedules_in(parameters: Parameters) -> dict[str, Schedule]:
    return {name: value for name, value in parameters.items() if isinstance(value, Schedule)}


def breaks_in(parameters: Parameters) -> dict[str, Array]:
    breaks = {name: schedule._breaks() for name, schedule in schedules_in(parameters).items()}
    return {name: times for name, times in breaks.items() if len(times)}


def pieces_at(parameters: Parameters, t: Array, *, inclusive: bool = True) -> Pieces:
    return {
        name: jnp.sum(times <= t if inclusive else times < t, dtype=jnp.int32)
        for name, times in breaks_in(parameters).items()
    }


def next_break(breaks: Mapping[str, Array], pieces: Pieces, limit: Array) -> tuple[Array, Pieces]:
    """The next break or `limit`, whichever is first, and the counts once it is reached."""
    upcoming = {
        name: jnp.take(times, pieces[name], mode="fill", fill_value=jnp.inf)
        for name, times in breaks.items()
    }
    return earliest(upcoming, pieces, limit)


def earliest(upcoming: Mapping[str, Array], pieces: Pieces, limit: Array) -> tuple[Array, Pieces]:
    """Breaks at the same time are passed one by one, so each gets its own derivative."""
    time, owner = limit, jnp.array(-1)
    for index, candidate in enumerate(upcoming.values()):
        first = (candidate <= time) & (candidate < jnp.inf)
        time, owner = jnp.where(first, candidate, time), jnp.where(first, index, owner)
    return time, {name: pieces[name] + (owner == index) for index, name in enumerate(upcoming)}


def values_at(
    model: Declaration, parameters: Parameters, t: Array, pieces: Pieces
) -> dict[str, Array]:
    """Every parameter at time `t`, in its declared shape."""
    values = dict(parameters)
    for name, schedule in schedules_in(parameters).items():
        values[name] = schedule.evaluate(t, pieces.get(name, jnp.int32(0)))
    return {
        name: v if name in model._examples else jnp.broadcast_to(v, model._parameter_shape(name))
        for name, v in values.items()
    }


def values_on(model: Declaration, parameters: Parameters, t: Any) -> dict[str, Array]:
    """Every parameter at time `t`. At a jump, that is the value afterwards."""
    return values_at(model, parameters, t, pieces_at(parameters, t))


def rates_at(model: Declaration, t: Any, state: Arrays, parameters: Parameters) -> Arrays:
    t = jnp.asarray(t, state[0].dtype)
    return per_capita_rates(model, t, state, values_on(model, parameters, t))


def longest_step(model: Declaration, parameters: Parameters) -> Array:
    """A step, in days, that cannot pass over a smooth feature of the rates."""
    limits = [schedule.longest_step() for schedule in schedules_in(parameters).values()]
    own = jnp.asarray(OPAQUE_STEP if model._reads_time else jnp.inf, float)
    return functools.reduce(jnp.minimum, limits, own)


def has_opaque_time(model: Declaration, parameters: Parameters) -> bool:
    """Whether a rate may change with time in a way of which nothing is known."""
    kinds = [type(schedule) for schedule in schedules_in(parameters).values()]
    return model._reads_time or any(kind.longest_step is Schedule.longest_step for kind in kinds)
