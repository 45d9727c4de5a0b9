"""Draw a whole series at once, given the others, by forward filtering and backward sampling.

Given the other series, a flow's running total is a Markov chain. Its values on each day are cut
into bands of `WIDTH` places by a grid that does not depend on the present total, and the series is
drawn exactly from its conditional within the bands it now lies in. That is a Gibbs step, whatever
the grid. The grid follows a guide, so that the bands' edges are seldom in the way.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.augmentation.moves.filtering import WIDTH, Weights, draw_path
from jaxepi.inference.augmentation.posterior import density
from jaxepi.inference.augmentation.posterior.arithmetic import NEVER, log, row
from jaxepi.inference.augmentation.posterior.density import Setting
from jaxepi.inference.augmentation.posterior.structure import exits_beside, footprint
from jaxepi.inference.augmentation.posterior.target import Target, counts_of
from jaxepi.models.dynamics import Arrays, sum_of
from jaxepi.random import streams
from jaxepi.random.streams import Stream
from jaxepi.runtime.tracing import computed_once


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
    by_gap = density.orderings(target, flow, counts)
    return Bands(flow, stride, place, shifts, counts, opening, closing, by_gap, slope)


def redraw(
    target: Target, given: Setting, totals: Array, bands: Bands, stream: Stream, summed: int | None
) -> tuple[Array, Array]:
    """New running totals, and the log of the bands' whole probability over the present series'."""
    moves = partial(_moves, given)
    opening, odds, even = _for_flow(moves, target, totals, bands.flow, bands.shifts, summed)
    weights = Weights(
        bands.opening + opening, bands.closing, bands.by_gap, jnp.maximum(bands.counts, 0), odds
    )
    drawn, evidence = draw_path(
        weights,
        bands.place,
        row(target.record.pinned, bands.flow),
        even & (bands.stride == 1),
        bands.slope,
        stream,
    )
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
        opening = none + density.choices(target, state, counts, touched, but_for=source)
        if source is None:
            return opening, none
        stayers = state[source] - sum_of(counts[f] for f in siblings)
        return opening, -target.log_factorial(stayers - counts_of(totals[flow] + shift), source)

    slope = none if source is None else log(target.states(totals)[source][:-1] + 1)
    return *jax.vmap(one)(shifts), slope


def _moves(
    given: Setting, target: Target, totals: Array, flow: int, shifts: Array
) -> tuple[Array, Array, Array]:
    """The log chance of a day without the flow, the log odds on each event of it, and whether
    those odds are the same at every place."""
    model, reach = target.model, footprint(target.model, flow)

    def one(shift: Array) -> tuple[Array, Array]:
        state, counts = _shifted(target, totals, flow, shift)
        rates = target.rates(given.daily, state)
        logs = density.log_chances(model, rates)
        opening = density.ordered_events(model, rates, state, counts, reach.affected, logs)
        odds = logs[flow] + sum_of(rates[f] for f in exits_beside(model, flow)[1])
        return opening, jnp.where(odds < jnp.inf, odds + given.missed[flow], NEVER)

    return *jax.vmap(one)(shifts), jnp.asarray(not reach.feeds_back)
