"""The branching likelihood on grids of R0 that close in on its peak, one for each noise level.

The grids are even in the square root of R0, where the peak is nearly symmetric. The prior is flat
on that scale, as Jeffreys's is for a Poisson mean.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.random.elementary import log_ratio
from jaxepi.reproduction.r0.likelihood import branching
from jaxepi.reproduction.r0.likelihood.branching import Belief, Process

POINTS = 32
_NEGLIGIBLE = 12.0  # A fall in the log likelihood: 4.9 standard deviations.
_FEWEST_INSIDE = 9
_MOST_PASSES = 16


class GridSettings(NamedTuple):
    """What all series share.

    Attributes:
        noise: The levels of reporting noise, shape `(level, 1)`.
        fresh: Whether each level takes the first count for the seeds, likewise.
        log_prior: Of each level, likewise.
        top: The square root of the largest R0.
    """

    process: Process
    noise: Array
    fresh: Array
    log_prior: Array
    top: Array

    def among(self, population: Array) -> "GridSettings":
        return self._replace(process=self.process._replace(population=population))


class Grid(NamedTuple):
    """A filter at each root of R0, shape `(level, point)`, after some of the counts."""

    roots: Array
    belief: Belief
    log_likelihood: Array

    def log_masses(self, known: GridSettings) -> Array:
        """Each point's share of the evidence, up to a constant."""
        step = self.roots[:, 1:2] - self.roots[:, :1]
        return self.log_likelihood + known.log_prior + log_ratio(step, known.top)


def first_grid(
    known: GridSettings, count: Array, low: Array | None = None, high: Array | None = None
) -> Grid:
    low = jnp.zeros_like(known.noise) if low is None else low
    high = known.top if high is None else high
    roots = low + (high - low) * (jnp.arange(POINTS) / (POINTS - 1))
    belief = branching.first_belief(known.process, roots**2, known.noise, known.fresh, count)
    return Grid(roots, belief, jnp.zeros_like(roots))


def advanced(known: GridSettings, counts: Array, grid: Grid, done: Array, rows: Array) -> Grid:
    """Take a grid that has seen `done` rows on to `rows`, afresh if it then misses the peak."""

    def observe(row: Array, grid: Grid) -> Grid:
        belief, score = branching.observe(
            known.process, grid.belief, grid.roots**2, known.noise, counts[row]
        )
        return Grid(grid.roots, belief, grid.log_likelihood + score)

    def one_pass(state: tuple[Grid, Array, Array]) -> tuple[Grid, Array, Array]:
        grid, passes, _ = state
        grid = lax.fori_loop(jnp.where(passes == 0, done, 1), rows, observe, grid)
        sharp, low, high = _next_bounds(grid, known.top)
        finished = sharp | (passes >= _MOST_PASSES) | (rows <= 1)
        grid = lax.cond(finished, lambda: grid, lambda: first_grid(known, counts[0], low, high))
        return grid, passes + 1, finished

    return lax.while_loop(lambda s: ~s[2], one_pass, (grid, jnp.int32(0), jnp.array(False)))[0]


def _next_bounds(grid: Grid, top: Array) -> tuple[Array, Array, Array]:
    """Whether every grid holds its peak and resolves it, and bounds that would do better."""
    scores, index = grid.log_likelihood, jnp.arange(POINTS)
    inside = scores > scores.max(-1, keepdims=True) - _NEGLIGIBLE
    first = jnp.where(inside, index, POINTS - 1).min(-1, keepdims=True)
    last = jnp.where(inside, index, 0).max(-1, keepdims=True)
    low, high = grid.roots[:, :1], grid.roots[:, -1:]
    cut_below, cut_above = (first == 0) & (low > 0), (last == POINTS - 1) & (high < top - 1e-9)
    sharp = ~cut_below & ~cut_above & (last - first + 1 >= _FEWEST_INSIDE)
    step, spare = (high - low) / (POINTS - 1), 1 + (last - first) / 5
    below = first - jnp.where(cut_below, 2 * POINTS, spare)
    above = last + jnp.where(cut_above, 2 * POINTS, spare)
    return sharp.all(), jnp.maximum(low + below * step, 0), jnp.minimum(low + above * step, top)
