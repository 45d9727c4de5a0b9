"""Move the unknowns and a series together, with the series summed out within its bands.

A rate and the timing of its undated events hold each other in place, so taking turns moves them
only slowly. Here the unknowns leap along the line on which they vary with that timing. The leap
is accepted on the bands' whole probability, and the series is then drawn to suit it. Leaps keep
their heading until one is refused.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.inference.augmentation.moves import bands
from jaxepi.inference.augmentation.moves.bands import Bands
from jaxepi.inference.augmentation.posterior import (
    Position,
    Target,
    is_possible,
    row,
    setting,
    unknowns_density,
)
from jaxepi.random import streams
from jaxepi.random.streams import Stream

_LEAST_SHARE_EXPLAINED = 0.25


class Latent(NamedTuple):
    """The unknowns, the running totals, and for each flow the sign of its next leap."""

    position: Position
    totals: Any
    headings: Any


def redraw(
    target: Target, state: Latent, laid: Bands, leap: Array, stream: Stream, summed: int | None
) -> Latent:
    """Draw a series within its bands, after trying a leap of the unknowns unless it is zero."""
    position, totals, headings = state
    leap *= row(headings, laid.flow) * (0.5 + streams.uniform(stream, 2))
    leaping = (leap != 0).any()

    def moved(leapt: Array) -> Position:
        free, levels = jnp.split(leapt * leap, [len(position.free)])
        return Position(position.free + free, position.levels + levels, position.days)

    def draw(leapt: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        given = setting(target, target.values(moved(leapt))[0])
        found = bands.redraw(target, given, totals, laid, streams.child(stream, leapt), summed)
        return jax.tree.map(lambda both, one: both.at[leapt].set(one), carry, found)

    drawn, evidence = lax.fori_loop(0, 1 + leaping, draw, (jnp.stack([totals] * 2), jnp.zeros(2)))

    def weigh(index: Array, densities: Array) -> Array:
        # The present series at both ends, then the new series back here. Were that impossible,
        # the leap back could not be weighed, so neither leap is ever made.
        values, prior = target.values(moved(index % 2))
        density = unknowns_density(target, values, jnp.where(index == 2, drawn[1], totals))
        return densities.at[index].set(prior + density)

    densities = lax.fori_loop(0, 3 * leaping, weigh, jnp.zeros(3))
    ratio = evidence[1] - evidence[0] + densities[1] - densities[0]
    accept = leaping & is_possible(densities).all() & (-streams.exponential(stream, 3) < ratio)
    turned = jnp.where((jnp.arange(len(headings)) == laid.flow) & ~accept, -headings, headings)
    return Latent(moved(accept), jnp.where(accept, drawn[1], drawn[0]), turned)


def find_leaps(positions: Position, counts: np.ndarray) -> np.ndarray:
    """For each flow, how the unknowns change with one sd of its timing, the other flows' held.

    Args:
        positions: Draws, with the axes `(chain, draw)` first.
        counts: The draws' counts, shape `(chain, draw, flow, day)`.

    Returns:
        Shape `(flow, unknown)`, and zero where the timing says little of any unknown.
    """

    def centered(draws: np.ndarray) -> np.ndarray:
        return np.concatenate(draws - draws.mean(1, keepdims=True))

    unknowns = centered(np.concatenate([positions.free, positions.levels], -1))
    timings = centered(counts @ np.arange(counts.shape[-1], 0, -1.0))
    leaps = np.zeros((timings.shape[1], unknowns.shape[1]))
    for flow, timing in enumerate(timings.T):
        others = np.delete(timings, flow, 1)
        both = np.column_stack([timing, unknowns])
        own, *rest = (both - others @ np.linalg.lstsq(others, both)[0]).T
        if rest and own.std() > 1e-6:
            leap = np.mean(rest * own, 1) / own.std()
            leaps[flow] = leap * (leap**2 > _LEAST_SHARE_EXPLAINED * np.var(rest, 1)).any()
    return leaps
