"""Forward filtering and backward sampling over `WIDTH` places a day."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.augmentation.posterior.arithmetic import log, row
from jaxepi.models.dynamics import sum_of
from jaxepi.random import streams
from jaxepi.random.streams import Stream
from jaxepi.runtime.tracing import computed_once

WIDTH = 16
# Weights are relative to the present path, so only an absurd one could meet this limit.
_LARGEST_LOG_WEIGHT = 200.0


class Weights(NamedTuple):
    """A day's log weight from place i to place j, with the day last on each array. It is
    `opening[i] + closing[j] + by_gap[g] + counts[g] * odds[i]`, where `g = j - i + WIDTH - 1`."""

    opening: Array
    closing: Array
    by_gap: Array
    counts: Array
    odds: Array


def draw_path(
    weights: Weights, place: Array, pinned: Array, simple: Array, slope: Array, stream: Stream
) -> tuple[Array, Array]:
    """A path of places, and the log of the sum over all paths, relative to the present one.

    Args:
        place: The present path, whose first place is kept, and its last too if `pinned`.
        simple: Whether places are one event apart, with the same odds at each.
        slope: A trend in `closing` that the other parts cancel.
    """
    here, there = place[:-1], place[1:]
    gap = there - here + WIDTH - 1
    opening, closing, by_gap, counts, odds = weights = computed_once(weights)
    present = [_at(x, i) for x, i in zip(weights, (here, there, gap, gap, here), strict=True)]
    first, last = (jnp.arange(WIDTH) == place[end] for end in (0, -1))
    uniforms = computed_once(streams.uniform(streams.several(stream, place.shape)))
    ends = first.astype(float), (last | ~pinned).astype(float), uniforms

    def by_factors() -> tuple[Array, Array]:
        # Each day is a convolution, with no exponential for each pair of places.
        places, gaps = jnp.arange(WIDTH)[:, None], jnp.arange(2 * WIDTH - 1)[:, None]
        leaving = _exp(opening - present[0] + slope * (places - here))
        reaching = _exp(closing - present[1] - slope * (places - there))
        jumps = _exp(by_gap - present[2] + (counts - present[3]) * odds[0] + slope * (gaps - gap))
        leaving, reaching, jumps = computed_once((leaving, reaching, jumps))

        def onward(day: Array, filtered: Array) -> Array:
            start, jump = computed_once((filtered * _column(leaving, day), _column(jumps, day)))
            reached = sum_of(start[i] * jump[WIDTH - 1 - i :][:WIDTH] for i in range(WIDTH))
            return reached * _column(reaching, day)

        def into(day: Array, place: Array) -> Array:
            return _column(leaving, day) * _run(jumps, place, day)[::-1]

        return _path(onward, into, *ends)

    def by_logarithms() -> tuple[Array, Array]:
        relative = computed_once(opening - (sum_of(present[:3]) + present[3] * present[4]))

        def onward(day: Array, filtered: Array) -> Array:
            today = computed_once([_column(x, day) for x in (relative, *weights[1:])])

            def add(i: Array, reached: Array) -> Array:
                by_gap, counts = (_run(x, WIDTH - 1 - i) for x in today[2:4])
                weight = row(today[0], i) + today[1] + by_gap + counts * row(today[4], i)
                return reached + row(filtered, i) * _exp(weight)

            return lax.fori_loop(0, WIDTH, add, jnp.zeros(WIDTH))

        def into(day: Array, place: Array) -> Array:
            weight = _column(relative, day) + row(_column(closing, day), place)
            weight += _run(counts, place, day)[::-1] * _column(odds, day)
            return _exp(computed_once(weight + _run(by_gap, place, day)[::-1]))

        return _path(onward, into, *ends)

    return lax.cond(simple, by_factors, by_logarithms)


def _exp(log_weight: Array) -> Array:
    return jnp.exp(jnp.minimum(log_weight, _LARGEST_LOG_WEIGHT))


def _at(part: Array, index: Array) -> Array:
    """One entry of each column."""
    entries = part.at[index.astype(int), jnp.arange(len(index))]
    return computed_once(entries.get(mode="promise_in_bounds", wrap_negative_indices=False))


def _column(part: Array, day: Array) -> Array:
    return lax.dynamic_index_in_dim(part, day, 1, keepdims=False, allow_negative_indices=False)


def _run(by_gap: Array, first: Array, *day: Array) -> Array:
    """`WIDTH` entries from `first` on, of a vector or of one day's column."""
    sizes = (WIDTH, 1)[: by_gap.ndim]
    return lax.dynamic_slice(by_gap, (first, *day), sizes, allow_negative_indices=False).ravel()


def _path(
    onward: Callable[[Array, Array], Array],
    into: Callable[[Array, Array], Array],
    first: Array,
    last: Array,
    uniforms: Array,
) -> tuple[Array, Array]:
    days = jnp.arange(len(uniforms) - 1)

    def forward(filtered: Array, day: Array) -> tuple[Array, Any]:
        reached = computed_once(onward(day, filtered))
        mass = reached.sum()
        return reached * (1 / mass), (filtered, mass)

    def backward(place: Array, day: Array) -> tuple[Array, Array]:
        place = _pick(row(filtered, day) * into(day, place), row(uniforms, day))
        return place, place

    final, history = lax.scan(forward, first, days)
    filtered, masses = history
    end = _pick(final * last, uniforms[-1])
    places = lax.scan(backward, end, days, reverse=True)[1]
    return jnp.append(places, end), log(computed_once(jnp.append(masses, final @ last))).sum()


def _pick(weights: Array, uniform: Array) -> Array:
    """Written out, since a loop's exit is mispredicted each day."""
    sums = list(accumulate(computed_once(weights)))
    return sum_of((passed < uniform * sums[-1]).astype(int) for passed in sums[:-1])
