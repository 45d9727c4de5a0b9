"""Draw a whole series at once, given the others, by forward filtering and backward sampling.

Given the other series, a flow's running total is a Markov chain. Its values on each day are cut
into bands of `WIDTH` places by a grid that does not depend on the present total, and the series is
drawn exactly from its conditional within the bands it now lies in. That is a Gibbs step, whatever
the grid. The grid follows a guide, so that the bands' edges are seldom in the way.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.augmentation import posterior
from jaxepi.inference.augmentation.posterior import (
    NEVER,
    Setting,
    Target,
    counts_of,
    exits_beside,
    footprint,
    log,
    row,
)
from jaxepi.models.dynamics import Arrays, sum_of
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


class Bands(NamedTuple):
    """One series' bands, and the parts of their weights that no unknown enters.

    Attributes:
        place: Where the running total now is in each band, shape `(day + 1,)`.
        shifts: How far each place is from there, shape `(place, day + 1)`.
        counts: The day's count for each gap between places, shape `(gap, day)`.
        opening, closing, by_gap: As in `Weights`.
        slope: About how much `opening` falls, and `closing` rises, with one more event before it.
    """

    flow: Array
    stride: Array
    place: Array
    shifts: Array
    counts: Array
    opening: Array
    closing: Array
    by_gap: Array
    slope: Array


def lay_out(
    target: Target,
    totals: Array,
    guide: Array,
    flow: Array,
    stride: Array,
    stream: Stream,
    summed: int | None,
) -> Bands:
    """The bands of one series, whose places are `stride` events apart.

    Args:
        guide: Whole numbers near which the running totals are expected.
        summed: A flow that is never asked for, and so need not be compiled.
    """
    # Mostly the guide runs through the middle of a band, but every offset is possible.
    offset = stride * WIDTH / 2 * (streams.uniform(stream, 0) + streams.uniform(stream, 1))
    rung = jnp.floor((row(totals, flow) - row(guide, flow) + jnp.floor(offset) + 0.5) / stride)
    place = computed_once(rung - WIDTH * jnp.floor(rung / WIDTH))
    shifts = stride * (jnp.arange(WIDTH)[:, None] - place)
    gaps = jnp.arange(1 - WIDTH, WIDTH)[:, None] - counts_of(place)
    counts = computed_once(counts_of(row(totals, flow)) + stride * gaps)
    opening, closing, slope = _for_flow(_ways, target, totals, flow, shifts, summed)
    by_gap = posterior.orderings(target, flow, counts)
    return Bands(flow, stride, place, shifts, counts, opening, closing, by_gap, slope)


def redraw(
    target: Target, given: Setting, totals: Array, bands: Bands, stream: Stream, summed: int | None
) -> tuple[Array, Array]:
    """New running totals, and the log of the bands' whole probability over the present series'."""
    moves = partial(_moves, given)
    opening, odds, even = _for_flow(moves, target, totals, bands.flow, bands.shifts, summed)
    counts = jnp.maximum(bands.counts, 0)
    weights = Weights(bands.opening + opening, bands.closing, bands.by_gap, counts, odds)
    pinned, simple = row(target.record.pinned, bands.flow), even & (bands.stride == 1)
    drawn, evidence = draw_path(weights, bands.place, pinned, simple, bands.slope, stream)
    found = jnp.abs(evidence) < 1e20  # Else rounding has left no path to draw.
    series = row(totals, bands.flow) + jnp.where(found, bands.stride * (drawn - bands.place), 0)
    totals = lax.dynamic_update_index_in_dim(totals, series, bands.flow, 0)
    return totals, jnp.where(found, evidence, jnp.nan)


def _for_flow(
    part: Callable[..., Any],
    target: Target,
    totals: Array,
    flow: Array,
    shifts: Array,
    summed: int | None,
) -> Any:
    """Each flow gets its own code, which leaves out all that it does not affect."""
    branches = [partial(part, target, totals, f) for f in range(len(totals)) if f != summed]
    return lax.switch(flow if summed is None else flow - (flow > summed), branches, shifts)


def _shifted(target: Target, totals: Array, flow: int, shift: Array) -> tuple[Arrays, list[Array]]:
    """The opening states if the flow's running total is shifted, and the other flows' counts."""
    shifted = [series + shift if f == flow else series for f, series in enumerate(totals)]
    counts = [0 * count if f == flow else count for f, count in enumerate(counts_of(totals))]
    return tuple(x[:-1] for x in target.states(shifted)), counts


def _ways(target: Target, totals: Array, flow: int, shifts: Array) -> tuple[Array, Array, Array]:
    source, siblings = exits_beside(target.model, flow)
    none = jnp.zeros(len(target.times))

    def one(shift: Array) -> tuple[Array, Array]:
        state, counts = _shifted(target, totals, flow, shift)
        touched = footprint(target.model, flow).touched
        opening = none + posterior.choices(target, state, counts, touched, but_for=source)
        if source is None:
            return opening, none
        stayers = state[source] - sum_of(counts[f] for f in siblings)
        return opening, -target.log_factorial(stayers - counts_of(totals[flow] + shift), source)

    slope = none if source is None else log(target.states(totals)[source][:-1] + 1)
    return *jax.vmap(one)(shifts), slope


def _moves(
    given: Setting, target: Target, totals: Array, flow: int, shifts: Array
) -> tuple[Array, Array, Array]:
    """The log probability of a day without the flow, the log odds on each event of it, and whether
    those odds are the same at every place."""
    model, reach = target.model, footprint(target.model, flow)

    def one(shift: Array) -> tuple[Array, Array]:
        state, counts = _shifted(target, totals, flow, shift)
        rates = target.rates(given.daily, state)
        logs = posterior.log_chances(model, rates)
        opening = posterior.ordered_events(model, rates, state, counts, reach.affected, logs)
        odds = logs[flow] + sum_of(rates[f] for f in exits_beside(model, flow)[1])
        return opening, jnp.where(odds < jnp.inf, odds + given.missed[flow], NEVER)

    return *jax.vmap(one)(shifts), jnp.asarray(not reach.feeds_back)
