"""The random moves of one step of a chain."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.models.dynamics import Arrays, exits, sum_of
from jaxepi.models.model import Model
from jaxepi.random import streams, variates
from jaxepi.random.elementary import chance
from jaxepi.runtime.tracing import computed_once

_AFRESH, _OF_THOSE, _OF_THE_REST = range(3)


def draw_step(
    model: Model,
    stream: streams.Stream,
    counts: Arrays,
    hazards: Arrays,
    *,
    emptied: tuple[str, ...],
    poisson: bool,
) -> Arrays:
    """The people who pass along each flow in one step.

    For each compartment, draw those who leave, and then those of the rest who take each exit.
    """
    amounts, ways = computed_once(hazards), exits(model)
    means = {i: amounts[i] for i in ways.pop(None, [])}
    present = {source: counts[model.compartments.index(str(source))] for source in ways}
    leaving = {
        source: computed_once(chance(sum_of(amounts[i] for i in flows)))
        for source, flows in ways.items()
        if source not in emptied
    }
    if poisson:
        means |= {ways[source][-1]: present[source] * p for source, p in leaving.items()}
    drawn = _poissons(stream, means)

    draws: dict[int, _Binomial] = {}
    for source, (*first, last) in ways.items():
        pool, rule = present[source], _AFRESH
        if last in drawn:
            pool = jnp.minimum(drawn[last], pool)
        elif source in leaving:
            draws[last], rule = _Binomial(_AFRESH, pool, leaving[source]), _OF_THOSE
        drawn[last] = pool
        # Sums from the far end, since subtracting from the whole would lose a small remainder.
        onward = list(itertools.accumulate(amounts[i] for i in reversed(ways[source])))[::-1]
        for i, rest in zip(first, onward, strict=False):
            draws[i] = _Binomial(rule, pool, jnp.where(amounts[i] == rest, 1, amounts[i] / rest))
            rule = _OF_THE_REST
    drawn |= _binomials(stream, draws)
    for *first, last in ways.values():
        drawn[last] = drawn[last] - sum_of(drawn[i] for i in first)
    return tuple(drawn[i] for i in range(len(amounts)))


class _Binomial(NamedTuple):
    """The trials are `pool`, or the successes or the failures of the draw before, by `rule`."""

    rule: Any
    pool: Array
    chance: Array


def _binomials(stream: streams.Stream, draws: dict[int, _Binomial]) -> dict[int, Array]:
    """In a loop, so that the sampler is compiled once however many flows there are."""

    def draw(before: Any, row: Any) -> tuple[Any, Array]:
        flow, (rule, pool, p) = row
        trials = jnp.where(
            rule == _AFRESH, pool, jnp.where(rule == _OF_THOSE, before[0], before[1])
        )
        count = computed_once(variates.binomial(streams.child(stream, flow), trials, p))
        return (count, trials - count), count

    if not draws:
        return {}
    rows = _Binomial(*map(jnp.array, zip(*draws.values(), strict=True)))
    none = jnp.zeros_like(rows.pool[0])
    return dict(
        zip(draws, lax.scan(draw, (none, none), (np.array([*draws]), rows))[1], strict=True)
    )


def _poissons(stream: streams.Stream, means: dict[int, Array]) -> dict[int, Array]:
    def draw(row: Arrays) -> Array:
        return variates.poisson(streams.child(stream, row[0]), row[1])

    if not means:
        return {}
    rows = (np.array([*means]), jnp.array([*means.values()]))
    return dict(zip(means, lax.map(draw, rows), strict=True))
