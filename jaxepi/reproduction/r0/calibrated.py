"""R0 from the likelihood of each count given the past, up to where transmission first changed.

The branching likelihood is taken on grids of R0 that close in on its peak, one for each noise
level. The grids are even in the square root of R0, where the peak is nearly symmetric. The prior is
flat on that scale, as Jeffreys's is for a Poisson mean.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.interpolate import CubicSpline

from jaxepi.random.elementary import log_ratio
from jaxepi.reproduction.r0 import branching
from jaxepi.reproduction.r0.blocks import padded, run_jobs
from jaxepi.reproduction.r0.branching import Belief, Process

_POINTS = 32
_NEGLIGIBLE = 12.0  # A fall in the log likelihood: 4.9 standard deviations.
_FEWEST_INSIDE = 9
_MOST_PASSES = 16

_FIRST_CANDIDATE = 4
_OPEN_CANDIDATES = 64  # An older one is dropped: the counts since have not borne it out.
_BEYOND_DOUBT = 9.0  # Log odds.
_FALLS = (0.04, 0.13, 0.22, 0.31, 0.4, 0.49, 0.58, 0.67, 0.75, 0.83, 0.9, 0.96)
_RISES = (1.07, 1.25, 1.6, 2.5)
_FACTORS = np.array(_FALLS + _RISES)
_LOG_FACTOR_PRIOR = np.log(np.where(_FACTORS < 1, 0.9 / len(_FALLS), 0.1 / len(_RISES)))

_NOISE_LEVELS = (0.0, 0.002, 0.008, 0.03, 0.1, 0.35, 1.2)
_PRIOR_OF_EXACT_COUNTS = 0.8
_PRIOR_OF_FRESH_SEEDS = 0.75
_TEMPERING = 0.95  # The filter is approximate. This widens intervals by 2.6%, as simulation asks.
_CHANGES_A_GENERATION = 0.05  # The prior hazard.
_CONVINCING = 0.8  # The probability of a change at which the window is cut short.
_RISK = 0.2  # The probability that the change then lies inside the window, before the margin.
_MARGIN = 0.2  # In generations, left out before the change.
_LARGEST_R0 = 60.0
_REFINEMENT = 8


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
    roots = low + (high - low) * (jnp.arange(_POINTS) / (_POINTS - 1))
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
    scores, index = grid.log_likelihood, jnp.arange(_POINTS)
    inside = scores > scores.max(-1, keepdims=True) - _NEGLIGIBLE
    first = jnp.where(inside, index, _POINTS - 1).min(-1, keepdims=True)
    last = jnp.where(inside, index, 0).max(-1, keepdims=True)
    low, high = grid.roots[:, :1], grid.roots[:, -1:]
    cut_below, cut_above = (first == 0) & (low > 0), (last == _POINTS - 1) & (high < top - 1e-9)
    sharp = ~cut_below & ~cut_above & (last - first + 1 >= _FEWEST_INSIDE)
    step, spare = (high - low) / (_POINTS - 1), 1 + (last - first) / 5
    below = first - jnp.where(cut_below, 2 * _POINTS, spare)
    above = last + jnp.where(cut_above, 2 * _POINTS, spare)
    return sharp.all(), jnp.maximum(low + below * step, 0), jnp.minimum(low + above * step, top)


class Candidate(NamedTuple):
    """Filters of shape `(level, factor)`, and their joint log probability with the counts."""

    r0: Array
    belief: Belief
    log_mass: Array


class Evidence(NamedTuple):
    """Log odds against no change, after reading `rows` counts.

    Attributes:
        falls: For a fall just after each number of rows, shape `(time,)`.
        rises: Likewise.
    """

    falls: Array
    rises: Array
    rows: Array


State = tuple[Grid, Candidate, Evidence]


def _weigh_changes(_: None, shared: tuple[GridSettings, Array], job: tuple[Array, ...]) -> Evidence:
    """Weigh each row at which transmission may have changed against no change at all.

    A candidate row starts its own filters from what was believed then, with R0 multiplied by each
    of a set of factors. The counts are read in order until some change is beyond doubt, as in
    Shiryaev's rule, so that later waves have no say.

    `shared` also holds the log prior odds of a change in one row.
    """
    counts, length, population = job
    known, log_hazard = shared[0].among(population), shared[1]

    def read(state: State) -> State:
        grid, candidates, (_, _, row) = state
        new = _candidate(known, grid, log_hazard)
        candidates = _stored(candidates, new, row)
        grid = advanced(known, counts, grid, row, row + 1)
        unchanged = _log_sum(grid.log_masses(known))

        def update(start: Array, carry: tuple[Candidate, Array, Array]) -> tuple:
            candidates, falls, rises = carry
            one = jax.tree.map(lambda x: x[start % _OPEN_CANDIDATES], candidates)
            belief, score = branching.observe(
                known.process, one.belief, one.r0, known.noise, counts[row]
            )
            one = Candidate(one.r0, belief, one.log_mass + score)
            fall, rise = jnp.split(one.log_mass - unchanged, [len(_FALLS)], axis=1)
            falls, rises = falls.at[start].set(_log_sum(fall)), rises.at[start].set(_log_sum(rise))
            return _stored(candidates, one, start), falls, rises

        oldest = jnp.maximum(_FIRST_CANDIDATE, row + 1 - _OPEN_CANDIDATES)
        carry = (candidates, never, never)
        candidates, falls, rises = lax.fori_loop(oldest, row + 1, update, carry)
        return grid, candidates, Evidence(falls, rises, row + 1)

    def undecided(state: State) -> Array:
        falls, rises, rows = state[2]
        return (rows < length) & (jnp.maximum(falls, rises).max() < _BEYOND_DOUBT)

    never, grid = jnp.full_like(counts, -jnp.inf), first_grid(known, counts[0])
    blank = jnp.zeros((_OPEN_CANDIDATES, len(known.noise), len(_FACTORS)))
    candidates = Candidate(blank, jax.tree.map(lambda _: blank, grid.belief), blank)
    first = (grid, candidates, Evidence(never, never, jnp.ones_like(length)))
    return lax.while_loop(undecided, read, first)[2]


def _candidate(known: GridSettings, grid: Grid, log_hazard: Array) -> Candidate:
    masses = grid.log_masses(known)
    evidence = jax.vmap(_log_sum)(masses)[:, None]
    weights = jnp.exp(masses - evidence)
    r0 = jnp.minimum((weights * grid.roots**2).sum(-1, keepdims=True) * _FACTORS, known.top**2)
    belief = branching.pooled(grid.belief, weights)
    belief = jax.tree.map(lambda x: jnp.broadcast_to(x[:, None], r0.shape), belief)
    return Candidate(r0, belief, evidence + log_hazard + _LOG_FACTOR_PRIOR)


def _stored(candidates: Candidate, one: Candidate, row: Array) -> Candidate:
    slot = row % _OPEN_CANDIDATES
    return jax.tree.map(
        lambda x, y: lax.dynamic_update_index_in_dim(x, y, slot, 0), candidates, one
    )


def _log_sum(logs: Array) -> Array:
    peak = logs.max()
    return peak + jnp.log(jnp.exp(logs - peak).sum())


class Change(NamedTuple):
    """Each of shape `(series,)`.

    Attributes:
        window: The rows that are safely before any change.
        after: The number of rows after which a change is most probable.
        probability: That there was one.
        rose: Whether a rise is likelier than a fall.
    """

    window: np.ndarray
    after: np.ndarray
    probability: np.ndarray
    rose: np.ndarray


class Posterior(NamedTuple):
    """Each with the series first.

    Attributes:
        quantiles: Of R0, shape `(series, share)`.
        noise: The mean level of reporting noise.
        cut_off: Whether it presses against the largest R0 that was tried.
    """

    quantiles: np.ndarray
    noise: np.ndarray
    cut_off: np.ndarray


def grid_settings(process: Process, overdispersion: bool | float | None) -> GridSettings:
    """A level for each pair of a start and a noise."""
    if overdispersion is True or overdispersion is None:
        noise, noisy = np.array(_NOISE_LEVELS), len(_NOISE_LEVELS) - 1
        exact = _PRIOR_OF_EXACT_COUNTS
        log_prior = np.log([exact, *[(1 - exact) / noisy] * noisy])
        if overdispersion:
            noise[0], log_prior = noise[1] / 4, np.log(np.full_like(noise, 1 / len(noise)))
    else:
        noise, log_prior = np.array([float(overdispersion)]), np.zeros(1)
    starts = np.log([[_PRIOR_OF_FRESH_SEEDS], [1 - _PRIOR_OF_FRESH_SEEDS]])
    pairs = np.broadcast_arrays(noise, [[True], [False]], log_prior + starts)
    levels: Any = [x.reshape(-1, 1) for x in pairs]
    fastest = min(max(1.5, 5 * process.recovery), 10 / process.spacing)
    top = np.sqrt(min(process.r0(fastest), _LARGEST_R0))
    return GridSettings(process, levels[0], levels[1], levels[2], top)


def first_change(
    known: GridSettings, counts: np.ndarray, lengths: np.ndarray, population: np.ndarray
) -> Change:
    process = known.process
    latent = 1 / process.onset if process.onset else 0
    generation = (1 / process.recovery + latent) / process.spacing
    shared = (known, np.log(_CHANGES_A_GENERATION / max(generation, 1)))
    jobs = (padded(counts, lengths.max()), lengths, population)
    falls, rises, _ = run_jobs(_weigh_changes, None, shared, jobs)
    odds = np.logaddexp(falls, rises)
    total = np.logaddexp(np.logaddexp.reduce(odds, axis=1), 0)
    by_then = np.exp(odds - total[:, None]).cumsum(1)
    chance = by_then[:, -1]
    safe = (by_then <= _RISK * chance[:, None]).sum(1) - round(_MARGIN * generation)
    rose = np.logaddexp.reduce(rises, axis=1) > np.logaddexp.reduce(falls, axis=1)
    return Change(np.where(chance > _CONVINCING, safe, lengths), odds.argmax(1), chance, rose)


def posterior(
    known: GridSettings,
    counts: np.ndarray,
    windows: np.ndarray,
    population: np.ndarray,
    shares: np.ndarray,
) -> Posterior:
    """R0 given the first `windows` counts of each series, averaged over the levels of noise."""
    jobs = (padded(counts, windows.max()), windows, population)
    roots, scores = run_jobs(_likelihood, None, known, jobs)
    steps = (_POINTS - 1) * _REFINEMENT
    spline = CubicSpline(np.arange(_POINTS), np.eye(_POINTS))(
        (np.arange(steps) + 0.5) / _REFINEMENT
    )
    # A spline would ring beside a cliff, so the far tail is levelled off smoothly.
    peak = scores.max(-1, keepdims=True)
    fine = np.logaddexp((scores - peak) / 10, -6) * 10 @ spline.T + peak
    fine = _TEMPERING * fine + known.log_prior
    low, step = roots[..., :1], (roots[..., -1:] - roots[..., :1]) / steps
    masses = np.exp(fine - fine.max((1, 2), keepdims=True)) * step
    masses /= masses.sum((1, 2), keepdims=True)
    before = masses.cumsum(-1) - masses

    def chance_below(root: np.ndarray) -> np.ndarray:
        place = np.clip((root[:, None] - low) / step, 0, steps - 1e-9)
        cell = place.astype(int)
        whole, own = (np.take_along_axis(x, cell, -1) for x in (before, masses))
        return (whole + own * (place - cell)).sum(1)

    root, reach = np.zeros((len(counts), len(shares))), float(known.top)
    for _ in range(36):
        reach /= 2
        root += reach * (chance_below(root + reach) < shares)
    cut_off = chance_below(np.full((len(counts), 1), 0.97 * known.top))[:, 0] < 0.995
    return Posterior(root**2, masses.sum(-1) @ known.noise[:, 0], cut_off)


def _likelihood(_: None, known: GridSettings, job: tuple[Array, ...]) -> tuple[Array, Array]:
    counts, rows, population = job
    known = known.among(population)
    grid = advanced(known, counts, first_grid(known, counts[0]), jnp.ones_like(rows), rows)
    return grid.roots, grid.log_likelihood
