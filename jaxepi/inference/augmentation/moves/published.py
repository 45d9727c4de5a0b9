"""The published move for a series of events, with the Hastings term that it needs."""

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.augmentation.posterior.arithmetic import log, pick, row
from jaxepi.inference.augmentation.posterior.density import Setting, events_density
from jaxepi.inference.augmentation.posterior.target import Target, counts_of
from jaxepi.random import streams
from jaxepi.random.streams import Stream

_TRIES = 40


def hastings_term(occupied_before: Array, occupied_after: Array) -> Array:
    """The way back picks among the days occupied afterwards, and their number may differ."""
    return log(occupied_before / occupied_after)


def move(
    target: Target,
    given: Setting,
    totals: Array,
    flow: Array,
    events: Array,
    stream: Stream,
) -> tuple[Array, Array]:
    """Try moving `events` undated events of `flow` from occupied days to uniformly drawn ones.

    Returns:
        The new running totals, and the share of the tries that were accepted.
    """
    dated, is_open = row(target.record.dated, flow), row(target.record.open, flow)
    edges = jnp.arange(totals.shape[1])

    def occupied(series: Array) -> Array:
        return (counts_of(series) > dated).astype(float)

    def attempt(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        totals, present, accepted = carry
        own = streams.child(stream, index)

        def shift(event: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            series, correction = carry
            draws = streams.child(own, event)
            old = pick(occupied(series), streams.uniform(draws, 0))
            new = pick(is_open.astype(float), streams.uniform(draws, 1))
            moved = series + (edges > new) - (edges > old)
            return moved, correction + hastings_term(occupied(series).sum(), occupied(moved).sum())

        series, correction = lax.fori_loop(0, events, shift, (row(totals, flow), jnp.zeros(())))
        proposed = lax.dynamic_update_index_in_dim(totals, series, flow, 0)
        density = events_density(target, given, proposed)
        accept = -streams.exponential(own) < density - present + correction
        kept = jnp.where(accept, proposed, totals), jnp.where(accept, density, present)
        return *kept, accepted + accept / _TRIES

    first = (totals, events_density(target, given, totals), jnp.zeros(()))
    return lax.fori_loop(0, _TRIES, attempt, first)[::2]
