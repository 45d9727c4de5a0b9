"""The posterior density of an outbreak's parameters and events.

Events are held as running totals of shape `(flow, day + 1)`: column `t` counts what happened
before day `t`. A day's counts and its opening state both follow from those with no long sums.

Over a day each person leaves a compartment with probability 1 - exp(-sum of its rates), and
competing exits share the leavers in proportion to their rates. Arrivals are Poisson.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.inference.problem.priors import Priors
from jaxepi.inference.problem.unknowns import fill
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, sum_of
from jaxepi.models.inputs import conditions_hold
from jaxepi.models.inspection.thresholds import reads
from jaxepi.models.model import Model
from jaxepi.random.elementary import chance, log_ratio, stirling_error
from jaxepi.runtime.tracing import computed_once, is_traced
from jaxepi.simulation.chain.likelihood import exit_chances, log_ordered, log_ways

NEVER = -1e30
"""The logarithm of zero. Being finite, it gives 0 and not NaN when multiplied by a count of 0."""
Values = Mapping[str, Array]
"""The unknowns, by name."""
_FASTEST = 1e12  # Any faster, and a sum over the stayers could pass for `NEVER`.


def is_possible(log_chance: Array) -> Array:
    return log_chance > NEVER * 1e-10


@jax.custom_jvp
def log(x: Any) -> Array:
    return jnp.where(x > 1e-300, log_ratio(x, 1.0), NEVER)


@log.defjvp
def _log_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return log(x), dx * jnp.where(x > 1e-300, 1 / x, 0)


def log_factorial(n: Array) -> Array:
    """For whole numbers. A negative one gives a huge value, so dividing by it is impossible."""
    stirling = (n + 0.5) * log_ratio(n + 1, 1.0) - (n + 1) + 0.5 * math.log(2 * math.pi)
    return jnp.where(n >= 0, stirling + stirling_error(n), -NEVER)


def pick(weights: Array, uniform: Array) -> Array:
    """An index drawn in proportion to `weights`. If all are zero, it is 0."""
    weights = computed_once(weights)
    level = uniform * weights.sum()

    def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, passed, chosen = carry
        weight = row(weights, index)
        return index + 1, passed + weight, jnp.where(weight > 0, index, chosen)

    first = (jnp.zeros((), int), jnp.zeros_like(level), jnp.zeros((), int))
    return lax.while_loop(lambda c: (c[0] < len(weights)) & (c[1] <= level), add, first)[2]


def below(count: Any, uniform: Array) -> Array:
    """A whole number from 0 to `count - 1`, each as likely as the others."""
    return jnp.floor(uniform * count).astype(int)


def row(array: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def exits(model: Model) -> dict[int, list[int]]:
    """For each compartment that people leave, the flows that they leave by."""
    return {source: flows for source, flows in by_source(model).items() if source is not None}


def by_source(model: Model) -> dict[int | None, list[int]]:
    """The flows from each compartment, and under None the arrivals."""
    numbers = {None: None} | {name: index for index, name in enumerate(model.compartments)}
    return {numbers[source]: flows for source, flows in dynamics.exits(model).items()}


def stoichiometry(model: Model) -> np.ndarray:
    """What one event of each flow adds to each compartment, shape `(compartment, flow)`."""
    flows = model.flows.values()
    changes = [[(f.target == c) - (f.source == c) for f in flows] for c in model.compartments]
    return np.array(changes)


def compartments_read(model: Model) -> tuple[frozenset[str], ...]:
    """For each flow, the names that its rate reads from the state, which may include `N`."""
    return tuple(one.counts for one in reads(model).values())


def exits_beside(model: Model, flow: int) -> tuple[int | None, list[int]]:
    """A flow's source, and all the flows that compete to leave it. Arrivals have neither."""
    return next(((c, flows) for c, flows in exits(model).items() if flow in flows), (None, []))


class Footprint(NamedTuple):
    """What the timing of one flow's events bears on.

    Attributes:
        touched: The compartments whose counts it changes.
        affected: The sources whose exits feel it. None among them is the arrivals.
        feeds_back: Whether it changes the rate of the flow itself, or of a competitor.
    """

    touched: list[int]
    affected: list[int | None]
    feeds_back: bool


def footprint(model: Model, flow: int) -> Footprint:
    change = stoichiometry(model)[:, flow]
    touched = np.flatnonzero(change).tolist()
    names = {model.compartments[c] for c in touched}
    if change @ [name not in model.outside for name in model.compartments]:
        names.add("N")
    reads = [bool(names & read) for read in compartments_read(model)]
    affected = [
        source
        for source, flows in by_source(model).items()
        if source in touched or flow in flows or any(reads[f] for f in flows)
    ]
    rivals = [flow, *exits_beside(model, flow)[1]]
    return Footprint(touched, affected, any(reads[f] for f in rivals))


class Record(NamedTuple):
    """What is known of the events. Unless noted, shapes are `(flow, day)`.

    Attributes:
        dated: The least count.
        open: Whether the count may be greater.
        sampled: The dated events that are a random sample of the day's events, else 0.
        watched: Whether each event was reported with the flow's reporting probability.
        pinned: Whether the flow's total enters a known sum, shape `(flow,)`.
    """

    dated: Any
    open: Any
    sampled: Any
    watched: Any
    pinned: Any


class Switches(eqx.Module):
    """A parameter that steps from level to level on unknown days.

    Attributes:
        parameter: The model's name for it.
        names: The unknown that each switch is, or None for a known day.
        levels: For each level its own prior, or None if it is known or is used elsewhere too.
        chances: The prior of each switch over the days, shape `(switch, day)`.
        weights: For 0, 1, ... switches, the prior probability over the sum of `chances` across
            all the ordered positions.
    """

    parameter: str = eqx.field(static=True)
    names: tuple[str | None, ...] = eqx.field(static=True)
    levels: tuple[Priors | None, ...]
    chances: Any
    weights: Any


class Position(NamedTuple):
    """The unknowns, other than events.

    Attributes:
        free: The continuous ones on the whole real line, but for the levels.
        levels: The levels between switches, likewise.
        days: The index of the first day after each switch; the number of days if it is absent.
    """

    free: Any
    levels: Any
    days: Any


class Target(eqx.Module):
    """A model, its priors and a record of events.

    Attributes:
        parameters: By the model's names, with slots for the unknowns.
        reporting: For each flow, a probability or a slot.
        times: The start of each day in the model's time.
        factorials: The logarithms of -1! (huge), 0!, 1!, ..., if no count can pass the last.
    """

    model: Model
    parameters: dict[str, Any]
    reporting: tuple[Any, ...]
    priors: Priors
    switches: Switches | None
    initial: Any
    times: Any
    record: Record
    factorials: Any

    def log_factorial(self, n: Array, compartment: int | None = None) -> Array:
        """Of a count of events, or of people in a compartment. If negative, it is huge."""
        filled = compartment is None or (stoichiometry(self.model)[compartment] > 0).any()
        if self.factorials is None or not filled:
            return log_factorial(n)
        # Fused with its neighbors, a look-up would keep their loops from being vectorized.
        index = computed_once(jnp.clip(n + 1, 0, len(self.factorials) - 1).astype(jnp.int32))
        entries = jnp.asarray(self.factorials).at[index]
        return computed_once(entries.get(mode="promise_in_bounds", wrap_negative_indices=False))

    def values(self, position: Position) -> tuple[dict[str, Array], Array]:
        """The unknowns by name, and the prior's log density of the continuous ones."""
        values, density = self.priors.at(position.free)
        if self.switches is not None:
            for index, prior in enumerate(self.switches.levels):
                level, own = prior.at(position.levels[index, None]) if prior else ({}, 0.0)
                values, density = values | level, density + own
            for index, name in enumerate(self.switches.names):
                values |= {name: self.times[0] + position.days[index]} if name else {}
        return values, density

    def daily(self, values: Values) -> dict[str, Array]:
        """Each of the model's parameters on each day."""
        parameters = fill(self.parameters, values)
        return jax.vmap(lambda t: dynamics.values_on(self.model, parameters, t))(self.times)

    def states(self, totals: Any) -> Arrays:
        """Each compartment at the start of each day and at the end, shape `(day + 1,)`."""
        first = tuple(jnp.broadcast_to(count, totals[0].shape) for count in self.initial)
        return dynamics.moved(self.model, first, tuple(totals))

    def rates(self, daily: Values, state: Arrays) -> Arrays:
        """Each flow's rate on each day: NaN where the parameters break the model's rules."""
        model = self.model
        size = dynamics.population(model, tuple(self.initial))

        def at(t: Array, values: Values, state: Arrays) -> Arrays:
            state = tuple(jnp.maximum(count, 0) for count in state)
            constant = size if dynamics.keeps_population(model) else None
            rates = dynamics.per_capita_rates(model, t, state, values, constant)
            if not (model.proportions or model._conditions):
                return rates
            return tuple(jnp.where(conditions_hold(model, values), r, jnp.nan) for r in rates)

        return jax.vmap(at)(self.times, daily, state)


def running(counts: Any) -> Any:
    """Running totals from daily counts, whose last axis is the day."""
    xp: Any = jnp if is_traced(counts) else np
    return xp.concatenate([xp.zeros_like(counts[..., :1]), counts.cumsum(-1)], -1).astype(float)


def counts_of(totals: Any) -> Any:
    return totals[..., 1:] - totals[..., :-1]


class Setting(NamedTuple):
    """All that the events' probability needs of the unknowns.

    Attributes:
        daily: Each parameter on each day.
        missed: The log probability that an event went unreported, shape `(flow, day)`.
    """

    daily: Values
    missed: Array


def setting(target: Target, values: Values) -> Setting:
    missed = log(1 - jnp.stack(fill(target.reporting, values)))
    return Setting(target.daily(values), jnp.where(target.record.watched, missed[:, None], 0))


def chances(model: Model, rates: Arrays) -> list[Array]:
    """For each flow, one person's probability of taking it in a day; for arrivals, their mean."""
    found = list(rates)
    for flows in exits(model).values():
        hazards = [rates[f] for f in flows]
        for f, each in zip(flows, exit_chances(hazards, chance(sum_of(hazards))), strict=True):
            found[f] = each
    return found


def log_chances(model: Model, rates: Arrays) -> list[Array]:
    return [computed_once(log(computed_once(each))) for each in chances(model, rates)]


def ordered_events(
    model: Model,
    rates: Arrays,
    state: Sequence[Array],
    counts: Sequence[Array],
    sources: Collection[int | None] | None = None,
    logs: Sequence[Array] | None = None,
) -> Array:
    """For each day, the log probability that these very people moved and the others stayed.

    Args:
        sources: The compartments whose exits count, if not all. None among them is the arrivals.
        logs: The `log_chances`, if the caller has them.
    """
    logs, terms = logs or log_chances(model, rates), []
    for source, flows in by_source(model).items():
        if sources is None or source in sources:
            stayers = 1 if source is None else state[source] - sum_of(counts[f] for f in flows)
            for f in flows:
                sound = (rates[f] >= 0) & (rates[f] < _FASTEST)
                term = log_ordered(counts[f], logs[f], stayers, rates[f])
                terms.append(jnp.where(sound, term, NEVER))
    return sum_of(terms)


def choices(
    target: Target,
    state: Sequence[Array],
    counts: Sequence[Array],
    sources: Collection[int] | None = None,
    but_for: int | None = None,
) -> Array:
    """For each day, the log number of ways to line up those who moved.

    Args:
        sources: The compartments that count, if not all.
        but_for: A compartment whose stayers the caller deals with.
    """
    terms = []
    for source, flows in exits(target.model).items():
        if sources is None or source in sources:
            stayers = state[source] - sum_of(counts[f] for f in flows)
            factorial = partial(target.log_factorial, compartment=source)
            terms.append(log_ways(state[source], None if source == but_for else stayers, factorial))
    return sum_of(terms)


def orderings(target: Target, flow: int | Array, count: Array) -> Array:
    """-log count!, with the choice of the dated among them; `NEVER` if the record forbids it."""
    dated, is_open, sampled = (row(part, flow) for part in target.record[:3])
    allowed = (count == dated) | (is_open & (count > dated))
    return jnp.where(allowed, -target.log_factorial(count - sampled), NEVER)


def _ways(target: Target, state: Sequence[Array], counts: Array) -> Array:
    orders = sum_of(orderings(target, flow, count) for flow, count in enumerate(counts))
    return computed_once(choices(target, state, list(counts)) + orders)


def events_density(target: Target, given: Setting, totals: Array) -> Array:
    """The log probability of the events, but for terms that only the record and unknowns set."""
    state, counts = tuple(x[:-1] for x in target.states(totals)), counts_of(totals)
    rates = target.rates(given.daily, state)
    unreported = sum_of((counts - target.record.dated) * given.missed)
    days = ordered_events(target.model, rates, state, counts) + _ways(target, state, counts)
    return computed_once(days + unreported).sum()


def reports_density(target: Target, values: Values, counts: Array) -> Array:
    """The log probability that these very events were reported and the others were not."""
    record, reporting = target.record, jnp.stack(fill(target.reporting, values))
    reported = jnp.where(record.watched, record.dated, 0).sum(1)
    missed = jnp.where(record.watched, counts, 0).sum(1) - reported
    return (reported * log(reporting) + missed * log(1 - reporting)).sum()


def unknowns_density(target: Target, values: Values, totals: Array) -> Array:
    """The log probability of the events, but for terms that no unknown enters."""
    state, counts = tuple(x[:-1] for x in target.states(totals)), counts_of(totals)
    rates = target.rates(target.daily(values), state)
    moved = computed_once(ordered_events(target.model, rates, state, counts)).sum()
    return moved + reports_density(target, values, counts)


def log_likelihood(target: Target, values: Values, totals: Array) -> Array:
    """The whole log probability of the events and their record."""
    state, counts = tuple(x[:-1] for x in target.states(totals)), counts_of(totals)
    ways = _ways(target, state, counts).sum() - target.log_factorial(target.record.sampled).sum()
    return unknowns_density(target, values, totals) + ways
