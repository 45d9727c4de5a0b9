"""R0 from the likelihood of each count given the past, up to where transmission first changed.

The branching likelihood is taken on grids of R0 that close in on its peak, one for each level:
a way to start, a noise in reports, a degree of superspreading and perhaps a gradual decline. The
grids are even in the square root of R0, where the peak is nearly symmetric. The prior is
flat on that scale, as Jeffreys's is for a Poisson mean.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special
from scipy.interpolate import CubicSpline

from jaxepi.random.elementary import log_ratio
from jaxepi.reproduction.r0 import branching
from jaxepi.reproduction.r0.blocks import Outbreaks, padded, run_jobs
from jaxepi.reproduction.r0.branching import Belief, Process
from jaxepi.runtime.trees import read_row, write_row

_POINTS = 32
_NEGLIGIBLE = 12.0  # A fall in the log likelihood: 4.9 standard deviations.
_FEWEST_INSIDE = 9
_MOST_PASSES = 16
_NARROWEST = 1e-8  # So that a grid on a cliff does not shrink to a point.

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
# The squared coefficient of variation of infectiousness, and its prior. Under exponential stays,
# the offspring's dispersion k is 1, 1/7 and 1/17. Noisy reports can tell only two apart.
_HETEROGENEITY = {0.0: 0.55, 3.0: 0.3, 8.0: 0.15}
_HETEROGENEITY_IN_NOISE = {0.0: 0.8, 3.0: 0.2}
_DECLINE_STARTS = np.array([0, 0.08, 0.19, 0.32, 0.48, 0.68])  # As shares of the rows.
_DECLINE_RATES = 0.02 * 1.5 ** np.arange(6)  # Of log R, in a generation.
_COARSENESS = 0.1  # The relative sd of R's fall among the declines that one of those stands for.
_DECLINING_LEVELS = 3  # Those at which every decline is tried. They stand for all.
_DECLINES_A_GENERATION = 0.01  # The prior hazard.
_GRADUAL_ODDS = 0.02  # Against a sudden change, above which the window is not cut short.
_TEMPERING = 0.95  # The filter is approximate. This widens intervals by 2.6%, as simulation asks.
_CHANGES_A_GENERATION = 0.05  # The prior hazard.
_CONVINCING = 0.8  # The probability of a change at which the window is cut short.
_RISK = 0.2  # The probability that the change then lies inside the window, before the margin.
_MARGIN = 0.2  # In generations, left out before the change.
_LARGEST_R0 = 60.0
_FASTEST = 10.0  # Of log growth in one row.
_REFINEMENT = 8


class GridSettings(NamedTuple):
    """What all series share.

    Attributes:
        noise: The levels of reporting noise, shape `(level, 1)`.
        fresh: Whether each level takes the first count for the seeds, likewise.
        log_prior: Of each level, likewise.
        top: The square root of the largest R0.
        decline: The fall in log R in each row after `decline_start`, one of each for a level.
    """

    process: Process
    noise: Array
    fresh: Array
    log_prior: Array
    top: Array
    decline: Array | float = 0.0
    decline_start: Array | float = 0.0

    def among(self, population: Array) -> "GridSettings":
        return self._replace(process=self.process._replace(population=population))


class Grid(NamedTuple):
    """A filter at each root of R0, shape `(level, point)`, after some of the counts."""

    roots: Array
    belief: Belief
    log_likelihood: Array

    @property
    def bounds(self) -> Array:
        return self.roots[:, :: _POINTS - 1]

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
        share = jnp.exp(-known.decline * jnp.maximum(row - 0.5 - known.decline_start, 0))
        belief, score = branching.observe(
            known.process, grid.belief, share * grid.roots**2, known.noise, counts[row]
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
    start = jnp.clip(low + below * step, 0, top - _NARROWEST)
    return sharp.all(), start, jnp.clip(low + above * step, start + _NARROWEST, top)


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
        unchanged: The log probability of the counts with no change, as `log_masses` has it.
        levels: Each level's likewise, with a change or with none, whichever is more.
        bounds: The ends of each level's grid.
    """

    falls: Array
    rises: Array
    rows: Array
    unchanged: Array
    levels: Array
    bounds: Array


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
        grid, candidates, evidence = state
        row = evidence.rows
        new = _candidate(known, grid, log_hazard)
        candidates = write_row(candidates, row % _OPEN_CANDIDATES, new)
        grid = advanced(known, counts, grid, row, row + 1)
        levels = jax.vmap(_log_sum)(grid.log_masses(known))
        unchanged = _log_sum(levels)

        def update(start: Array, carry: tuple[Candidate, Array, Array]) -> tuple:
            candidates, falls, rises = carry
            one = read_row(candidates, start % _OPEN_CANDIDATES)
            belief, score = branching.observe(
                known.process, one.belief, one.r0, known.noise, counts[row]
            )
            one = Candidate(one.r0, belief, one.log_mass + score)
            fall, rise = jnp.split(one.log_mass - unchanged, [len(_FALLS)], axis=1)
            falls, rises = falls.at[start].set(_log_sum(fall)), rises.at[start].set(_log_sum(rise))
            return write_row(candidates, start % _OPEN_CANDIDATES, one), falls, rises

        oldest = jnp.maximum(_FIRST_CANDIDATE, row + 1 - _OPEN_CANDIDATES)
        carry = (candidates, never, never)
        candidates, falls, rises = lax.fori_loop(oldest, row + 1, update, carry)
        return grid, candidates, Evidence(falls, rises, row + 1, unchanged, levels, grid.bounds)

    def undecided(state: State) -> Array:
        falls, rises, rows, *_ = state[2]
        return (rows < length) & (jnp.maximum(falls, rises).max() < _BEYOND_DOUBT)

    never, grid = jnp.full_like(counts, -jnp.inf), first_grid(known, counts[0])
    blank = jnp.zeros((_OPEN_CANDIDATES, len(known.noise), len(_FACTORS)))
    candidates = Candidate(blank, jax.tree.map(lambda _: blank, grid.belief), blank)
    levels = known.log_prior[:, 0]
    evidence = Evidence(never, never, jnp.ones_like(length), levels[0], levels, grid.bounds)
    first = (grid, candidates._replace(log_mass=blank - jnp.inf), evidence)
    grid, candidates, evidence = lax.while_loop(undecided, read, first)
    changed = jax.vmap(_log_sum, 1)(candidates.log_mass)
    return evidence._replace(levels=jnp.fmax(evidence.levels, changed))


def _candidate(known: GridSettings, grid: Grid, log_hazard: Array) -> Candidate:
    masses = grid.log_masses(known)
    evidence = jax.vmap(_log_sum)(masses)[:, None]
    weights = jnp.exp(masses - evidence)
    r0 = jnp.minimum((weights * grid.roots**2).sum(-1, keepdims=True) * _FACTORS, known.top**2)
    belief = branching.pooled(grid.belief, weights)
    belief = jax.tree.map(lambda x: jnp.broadcast_to(x[:, None], r0.shape), belief)
    return Candidate(r0, belief, evidence + log_hazard + _LOG_FACTOR_PRIOR)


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
        declined: The probability that transmission declined gradually.
        cut_off: Whether it presses against the largest R0 that was tried.
    """

    quantiles: np.ndarray
    noise: np.ndarray
    declined: np.ndarray
    cut_off: np.ndarray


def grid_settings(
    process: Process, overdispersion: bool | float | None, superspreading: bool, reach: float = 1
) -> GridSettings:
    """A level for each start, noise and heterogeneity. `reach` multiplies the largest R0."""
    if overdispersion is True or overdispersion is None:
        noise, noisy = np.array(_NOISE_LEVELS), len(_NOISE_LEVELS) - 1
        exact = _PRIOR_OF_EXACT_COUNTS
        priors = np.array([exact, *[(1 - exact) / noisy] * noisy])
        if overdispersion:
            noise[0], priors = noise[1] / 4, np.full_like(noise, 1 / len(noise))
    else:
        noise, priors = np.array([float(overdispersion)]), np.ones(1)
    kinds = [_HETEROGENEITY] + [_HETEROGENEITY_IN_NOISE] * (len(noise) - 1)
    rows = [
        (level, fresh, varied, prior * of_start * share)
        for fresh, of_start in ((1, _PRIOR_OF_FRESH_SEEDS), (0, 1 - _PRIOR_OF_FRESH_SEEDS))
        for level, prior, kind in zip(noise, priors, kinds, strict=True)
        for varied, share in (kind if superspreading else {0.0: 1.0}).items()
    ]
    levels: Any = np.array(rows).T[..., None]
    plausible = min(process.r0(max(1.5, 5 * process.recovery)), _LARGEST_R0)
    top = np.sqrt(min(reach * plausible, process.r0(_FASTEST / process.spacing)))
    process = process._replace(heterogeneity=levels[2])
    return GridSettings(process, levels[0], levels[1] > 0, np.log(levels[3]), top)


def _generation(process: Process) -> Any:
    """Its mean, in rows."""
    latent = 0 if process.onset is None else 1 / process.onset
    return (1 / process.recovery + latent) / process.spacing


def first_change(known: GridSettings, outbreaks: Outbreaks, gradual: bool) -> Change:
    """With `gradual`, a change counts only if no gradual decline would do nearly as well."""
    generation, lengths = _generation(known.process), outbreaks.most
    shared = (known, np.log(_CHANGES_A_GENERATION / max(generation, 1)))
    jobs = (padded(outbreaks.counts, lengths.max()), lengths, outbreaks.population)
    falls, rises, rows, unchanged, levels, bounds = run_jobs(_weigh_changes, None, shared, jobs)
    odds = np.logaddexp(falls, rises)
    sudden = np.logaddexp.reduce(odds, axis=1)
    by_then = np.exp(odds - np.logaddexp(sudden, 0)[:, None]).cumsum(1)
    chance = by_then[:, -1]
    safe = (by_then <= _RISK * chance[:, None]).sum(1) - round(_MARGIN * generation)
    windows = np.where(chance > _CONVINCING, safe, lengths)
    if gradual and (doubted := np.flatnonzero(chance > _CONVINCING)).size:
        read = outbreaks.fixed(rows).only(doubted)
        declines = _declining(known, read, levels[doubted], bounds[doubted])
        against = special.logsumexp(declines.evidence, 1) - np.log(known.top)
        against -= (unchanged + sudden)[doubted]
        slow = doubted[against > np.log(_GRADUAL_ODDS)]
        windows[slow], chance[slow] = rows[slow], 0
    rose = (np.logaddexp.reduce(rises, axis=1) > np.logaddexp.reduce(falls, axis=1)) & (chance > 0)
    return Change(windows, odds.argmax(1), chance, rose)


class Likelihoods(NamedTuple):
    """Log likelihoods on `(series, level, point)`, and the rest on `(series, level, 1)`.

    Attributes:
        low: The first point's root of R0.
        step: From one point's root to the next.
        blur: The relative sd of the root among the declines that a level stands for.
    """

    scores: np.ndarray
    low: np.ndarray
    step: np.ndarray
    log_prior: np.ndarray
    noise: np.ndarray
    blur: np.ndarray

    @property
    def evidence(self) -> np.ndarray:
        """Each level's log probability with the counts, up to a constant."""
        return special.logsumexp(self.scores + self.log_prior + np.log(self.step), 2)


def _likelihoods(
    known: GridSettings, outbreaks: Outbreaks, levels: np.ndarray, own: np.ndarray
) -> Likelihoods:
    """At each series' `levels`. Each has its `own` first bounds, decline, and decline's start."""
    rows = outbreaks.most
    jobs = (padded(outbreaks.counts, rows.max()), rows, outbreaks.population, levels, own)
    roots, scores = run_jobs(_likelihood, None, known, jobs)
    low, priors = roots[..., :1], [np.asarray(x)[levels] for x in (known.log_prior, known.noise)]
    return Likelihoods(scores, low, roots[..., 1:2] - low, priors[0], priors[1], 0 * low)


def _likelihood(_: None, known: GridSettings, job: tuple[Array, ...]) -> tuple[Array, Array]:
    counts, rows, population, levels, own = job
    low, high, *decline = own.T[..., None]
    varied = known.process.heterogeneity[levels]
    process = known.process._replace(population=population, heterogeneity=varied)
    noise, fresh, log_prior = (x[levels] for x in (known.noise, known.fresh, known.log_prior))
    known = GridSettings(process, noise, fresh, log_prior, known.top, *decline)
    grid = first_grid(known, counts[0], low, high)
    grid = advanced(known, counts, grid, jnp.ones_like(rows), rows)
    return grid.roots, grid.log_likelihood


def _declined(
    known: GridSettings,
    outbreaks: Outbreaks,
    levels: np.ndarray,
    bounds: np.ndarray,
    rates: np.ndarray,
    starts: np.ndarray,
) -> Likelihoods:
    """At `levels`, each under its own decline. `bounds` hold every level's peak under none."""
    counts, rows = outbreaks.counts, outbreaks.most
    rates = np.broadcast_to(rates / max(_generation(known.process), 1), levels.shape)
    starts = np.broadcast_to(starts * rows[:, None], levels.shape)
    # The peak lies higher than with no decline, by about R's fall up to the middle of the cases.
    weights = np.nan_to_num(counts[:, : rows.max()]) * (np.arange(rows.max()) < rows[:, None])
    elapsed = np.maximum(np.arange(rows.max()) - starts[..., None], 0)
    rise = np.exp(rates * np.einsum("slt,st->sl", elapsed, weights) / weights.sum(1)[:, None] / 2)
    ends = np.take_along_axis(bounds, levels[..., None], 1) * rise[..., None]
    own = np.dstack([np.minimum(ends, [0.9 * known.top, known.top]), rates, starts])
    likelihoods = _likelihoods(known, outbreaks, levels, own)
    return likelihoods._replace(blur=_COARSENESS * np.log(rise)[..., None])


def _declining(
    known: GridSettings, outbreaks: Outbreaks, evidence: np.ndarray, bounds: np.ndarray
) -> Likelihoods:
    """Under each gradual decline, at the first level and those with the most `evidence`."""
    ranks = np.where(np.arange(evidence.shape[1]) > 0, -evidence, -np.inf)
    best = np.argsort(ranks, axis=1, kind="stable")[:, :_DECLINING_LEVELS]
    shares = np.take_along_axis(special.softmax(evidence, 1), best, 1).sum(1)
    generation = max(_generation(known.process), 1)
    rates, starts = (
        np.tile(x.ravel(), best.shape[1]) for x in np.meshgrid(_DECLINE_RATES, _DECLINE_STARTS)
    )
    levels = best.repeat(each := len(rates) // best.shape[1], 1)
    likelihoods = _declined(known, outbreaks, levels, bounds, rates, starts)
    odds = _DECLINES_A_GENERATION * outbreaks.most / generation / each / shares
    likelihoods = _between_rates(likelihoods)
    return likelihoods._replace(log_prior=likelihoods.log_prior + np.log(odds)[:, None, None])


def _between_rates(grids: Likelihoods) -> Likelihoods:
    """Each decline with the evidence and the mean of all the rates that are nearest to its own.

    Many counts fix the rate more finely than it is tried, so both are interpolated.
    """
    count, shape = len(_DECLINE_RATES), grids.low.shape
    places = np.clip((np.arange(count * _REFINEMENT) + 0.5) / _REFINEMENT - 0.5, 0, count - 1)
    rates = np.interp(places, np.arange(count), _DECLINE_RATES)
    spline = CubicSpline(_DECLINE_RATES, np.eye(count))(rates).reshape(count, _REFINEMENT, count)
    means = (
        grids.low + grids.step * (special.softmax(grids.scores, 2) @ np.arange(_POINTS))[..., None]
    )
    evidence, roots = (
        np.einsum("cfr,sr->scf", spline, x.reshape(-1, count)) for x in (grids.evidence, means)
    )
    gain = (
        special.logsumexp(evidence, 2, 1 / _REFINEMENT).reshape(shape) - grids.evidence[..., None]
    )
    shift = (special.softmax(evidence, 2) * roots).sum(2).reshape(shape) - means
    return grids._replace(scores=grids.scores + gain, low=grids.low + shift)


def posterior(
    known: GridSettings, outbreaks: Outbreaks, shares: np.ndarray, gradual: bool
) -> Posterior:
    """R0 given the counts in the fixed window of each series, averaged over the levels."""
    every = np.tile(np.arange(len(known.noise)), (len(outbreaks.counts), 1))
    steady = np.tile([0, known.top, 0, 0], (*every.shape, 1))
    grids = _likelihoods(known, outbreaks, every, steady)
    if gradual:
        # With no decline, the levels that win are those that can put one down to chance.
        bounds = grids.low + grids.step * [0, _POINTS - 1]
        typical = np.median(_DECLINE_RATES), np.median(_DECLINE_STARTS)
        tried = _declined(known, outbreaks, every, bounds, *typical)
        evidence = np.logaddexp(grids.evidence, tried.evidence)
        declines = _declining(known, outbreaks, evidence, bounds)
        grids = Likelihoods(*(np.concatenate(x, 1) for x in zip(grids, declines, strict=True)))
    steps = (_POINTS - 1) * _REFINEMENT
    spline = CubicSpline(np.arange(_POINTS), np.eye(_POINTS))(
        (np.arange(steps) + 0.5) / _REFINEMENT
    )
    # A spline would ring beside a cliff, so the far tail is levelled off smoothly.
    peak = grids.scores.max(-1, keepdims=True)
    fine = np.logaddexp((grids.scores - peak) / 10, -6) * 10 @ spline.T + peak
    fine = _TEMPERING * fine + grids.log_prior
    low, step = grids.low, grids.step / _REFINEMENT
    masses = np.exp(fine - fine.max((1, 2), keepdims=True)) * step
    masses /= masses.sum((1, 2), keepdims=True)
    before, by_level = masses.cumsum(-1) - masses, masses.sum(-1, keepdims=True)
    # Many counts fix R0 sharply under any one decline, which would make the mixture a comb.
    cells, weights = np.arange(steps) + 0.5, masses / np.maximum(by_level, 1e-300)
    centre = (weights @ cells)[..., None]
    variance = np.maximum((weights @ cells**2)[..., None] - centre**2, 0.1) * step**2
    middle = low + centre * step
    step = step * np.sqrt(1 + (grids.blur * middle) ** 2 / variance)
    low = middle - centre * step

    def chance_below(root: np.ndarray) -> np.ndarray:
        place = np.clip((root[:, None] - low) / step, 0, steps - 1e-9)
        cell = place.astype(int)
        whole, own = (np.take_along_axis(x, cell, -1) for x in (before, masses))
        return (whole + own * (place - cell)).sum(1)

    root, reach = np.zeros((len(every), len(shares))), float(known.top)
    for _ in range(36):
        reach /= 2
        root += reach * (chance_below(root + reach) < shares)
    cut_off = chance_below(np.full((len(every), 1), 0.97 * known.top))[:, 0] < 0.995
    noise = (by_level * grids.noise).sum((1, 2))
    declined = by_level[:, len(known.noise) :].sum((1, 2))
    return Posterior(root**2, noise, declined, cut_off)
