"""The log probability of a day's events and of their record, in the parts that kernels reuse.

Over a day each person leaves a compartment with probability 1 - exp(-sum of its rates), and
competing exits share the leavers in proportion to their rates. Arrivals are Poisson.
"""

from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.inference.augmentation.posterior.arithmetic import NEVER, log, row
from jaxepi.inference.augmentation.posterior.structure import by_source, exits
from jaxepi.inference.augmentation.posterior.target import Target, Values, counts_of
from jaxepi.inference.problem.unknowns import fill
from jaxepi.models.dynamics import Arrays, sum_of
from jaxepi.models.model import Model
from jaxepi.random.elementary import chance
from jaxepi.runtime.tracing import computed_once
from jaxepi.simulation.chain.density import exit_chances, log_ordered, log_ways

_FASTEST = 1e12  # Any faster, and a sum over the stayers could pass for `NEVER`.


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
            stayers = (
                None if source == but_for else state[source] - sum_of(counts[f] for f in flows)
            )
            terms.append(
                log_ways(state[source], stayers, partial(target.log_factorial, compartment=source))
            )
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
