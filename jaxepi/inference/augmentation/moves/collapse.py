"""Sum an unseen flow out of the likelihood, and draw it afresh afterwards.

Suppose the flow is the only way out of a compartment that nobody enters, the only way into the
next, and no rate reads either: infection in SEIR. Given the other series, people then pass through
the two independently, so the days on which they leave the second are multinomial. That is exact at
any attack rate. Those who began in the second compartment are told apart by an auxiliary draw.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.augmentation import posterior
from jaxepi.inference.augmentation.posterior import (
    NEVER,
    Target,
    Values,
    by_source,
    compartments_read,
    counts_of,
    exits,
    log,
    row,
)
from jaxepi.models.dynamics import Arrays, sum_of
from jaxepi.random import streams, variates
from jaxepi.random.streams import Stream
from jaxepi.runtime.tracing import computed_once


def summable_flow(target: Target) -> int | None:
    """The index of a flow that can be summed out, if there is one."""
    model, record = target.model, target.record
    flows, read = list(model.flows.values()), frozenset().union(*compartments_read(model))
    for index, flow in enumerate(flows):
        ends, others = {flow.source, flow.target}, flows[:index] + flows[index + 1 :]
        unseen = record.open[index].any() and not (record.dated + record.watched)[index].any()
        alone = not any(f.source == flow.source or f.target in ends for f in others)
        left = any(f.source == flow.target for f in others)
        counted_alike = (flow.source in model.outside) == (flow.target in model.outside)
        if unseen and alone and left and counted_alike and not ends & {None, *read}:
            return index
    return None


class Collapsed(NamedTuple):
    """The unknowns' log likelihood without the flow, and a draw of all totals with it."""

    density: Callable[[Values], Array]
    restore: Callable[[Values, Stream], Array]


def collapse(target: Target, flow: int, totals: Array, stream: Stream) -> Collapsed:
    model = target.model
    ends = list(model.flows.values())[flow]
    first, second = (model.compartments.index(str(end)) for end in (ends.source, ends.target))
    ways_out = exits(model)[second]
    states, counts = target.states(totals), counts_of(totals)
    state = computed_once(tuple(x[:-1] for x in states))
    leavers = sum_of(counts[f] for f in ways_out)
    founders, founders_left = _founders(state[second], leavers, stream)
    later = computed_once(leavers - (founders - founders_left))
    waiting, untouched = states[second][-1] - founders_left[-1], states[first][-1]
    pinned = target.record.pinned[flow]

    def passage(rates: Arrays) -> tuple[Array, Array, Array]:
        """One person's probability of entering on each day, and of being in either compartment."""
        entry = posterior.chances(model, rates)[flow] * target.record.open[flow]
        stays = jnp.exp(-rates[flow]), jnp.exp(-sum_of(rates[f] for f in ways_out))

        def day(carry: Array, today: tuple[Array, ...]) -> tuple[Array, Array]:
            moved = jnp.stack([carry[0] * today[1], carry[1] * today[2] + carry[0] * today[0]])
            return moved, moved

        after = lax.scan(day, jnp.array([1.0, 0.0]), (entry, *stays))[1]
        return entry, after[:, 0], after[:, 1]

    def marginal(values: Values) -> Array:
        rates = computed_once(target.rates(target.daily(values), state))
        _, behind, inside = passage(rates)
        # Only the founders' stays are left to count: `inside` holds everyone else's.
        apart = [founders_left + leavers if c == second else x for c, x in enumerate(state)]
        others = [source for source in by_source(model) if source != first]
        days = posterior.ordered_events(model, rates, apart, counts, others)
        days = computed_once(days).sum() + computed_once(later[1:] * log(inside[:-1])).sum()
        days += jnp.where((rates[flow] >= 0).all(), 0, NEVER)
        # Far more accurate than the logarithm of `behind`, whose rounding a population multiplies.
        spared = -rates[flow].sum()
        known = untouched * spared + waiting * log(inside[-1])
        unknown = (untouched + waiting) * (spared + jnp.log1p(inside[-1] / behind[-1]))
        unknown = jnp.where(behind[-1] > 1e-200, unknown, (untouched + waiting) * log(inside[-1]))
        reports = posterior.reports_density(target, values, counts)
        return days + jnp.where(pinned, known, unknown) + reports

    def restore(values: Values, stream: Stream) -> Array:
        entry, behind, inside = passage(target.rates(target.daily(values), state))
        entering = entry * jnp.append(1.0, behind[:-1])
        newest = jnp.where(entering > 0, entering / inside, 0)
        # With nobody inside on the day before, all are new, whatever the rounding says.
        newest = jnp.where(jnp.append(0.0, inside[:-1]) > 0, jnp.minimum(newest, 1), 1)
        last = jnp.where(inside[-1] > 0, inside[-1] / (inside[-1] + behind[-1]), 0)
        gone = later.sum()
        # The first turn draws how many are still inside at the end, if that is not known.
        trials = jnp.where(pinned, waiting, waiting + untouched)
        shares = jnp.append(newest, jnp.where(pinned, 0, 1 - last))

        def day(carry: tuple[Array, Array], today: tuple[Array, ...]) -> tuple[tuple, Array]:
            (inside, gone), (index, share, left) = carry, today
            inside -= variates.binomial(streams.child(stream, index), inside, share)
            return (inside + left, gone - left), inside + gone

        turns = (jnp.arange(len(shares)), shares, jnp.append(later, 0))
        series = lax.scan(day, (trials, gone), turns, reverse=True)[1]
        return totals.at[flow].set(series)

    return Collapsed(marginal, restore)


def _founders(present: Array, leavers: Array, stream: Stream) -> tuple[Array, Array]:
    """How many of the compartment's first occupants are in it as each day opens and closes."""

    def day(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, left, closing = carry
        people, own = row(present, index), streams.child(stream, index)

        def leaver(turn: Array, left: Array) -> Array:
            return left - (streams.uniform(streams.child(own, turn)) * (people - turn) < left)

        left = lax.fori_loop(0, row(leavers, index).astype(int), leaver, left)
        return index + 1, left, lax.dynamic_update_index_in_dim(closing, left, index, 0)

    first = (jnp.zeros((), int), present[0], jnp.zeros_like(present))
    closing = lax.while_loop(lambda c: (c[0] < len(present)) & (c[1] > 0), day, first)[2]
    return jnp.append(present[0], closing[:-1]), closing
