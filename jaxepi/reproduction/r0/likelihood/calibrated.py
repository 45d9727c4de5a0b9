"""R0 from the likelihood of each count given the past, up to where transmission first changed."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.interpolate import CubicSpline

from jaxepi.reproduction.r0.blocks import padded, run_jobs
from jaxepi.reproduction.r0.likelihood.branching import Process
from jaxepi.reproduction.r0.likelihood.grid import POINTS, GridSettings, advanced, first_grid
from jaxepi.reproduction.r0.likelihood.growth_end import weigh_changes

_NOISE_LEVELS = (0.0, 0.002, 0.008, 0.03, 0.1, 0.35, 1.2)
_PRIOR_OF_EXACT_COUNTS = 0.8
_PRIOR_OF_FRESH_SEEDS = 0.75
_TEMPERING = 0.95  # The filter is approximate. This widens intervals by 2.6%, as simulation asks.
_CHANGES_A_GENERATION = 0.05  # The prior hazard.
_CONVINCING = 0.8  # The chance of a change at which the window is cut short.
_RISK = 0.2  # The chance that the change then lies inside the window, before the margin.
_MARGIN = 0.2  # In generations, left out before the change.
_LARGEST_R0 = 60.0
_REFINEMENT = 8


class Change(NamedTuple):
    """Each of shape `(series,)`.

    Attributes:
        window: The rows that are safely before any change.
        after: The number of rows after which a change is likeliest.
        chance: The probability that there was one.
        rose: Whether a rise is likelier than a fall.
    """

    window: np.ndarray
    after: np.ndarray
    chance: np.ndarray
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


def known_of(process: Process, overdispersion: bool | float | None) -> GridSettings:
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
    generation = (
        1 / process.recovery + (1 / process.onset if process.onset else 0)
    ) / process.spacing
    shared = (known, np.log(_CHANGES_A_GENERATION / max(generation, 1)))
    found = run_jobs(
        weigh_changes, None, shared, (padded(counts, lengths.max()), lengths, population)
    )
    odds = np.logaddexp(found.falls, found.rises)
    total = np.logaddexp(np.logaddexp.reduce(odds, axis=1), 0)
    by_then = np.exp(odds - total[:, None]).cumsum(1)
    chance = by_then[:, -1]
    safe = (by_then <= _RISK * chance[:, None]).sum(1) - round(_MARGIN * generation)
    rose = np.logaddexp.reduce(found.rises, axis=1) > np.logaddexp.reduce(found.falls, axis=1)
    return Change(np.where(chance > _CONVINCING, safe, lengths), odds.argmax(1), chance, rose)


def posterior(
    known: GridSettings,
    counts: np.ndarray,
    windows: np.ndarray,
    population: np.ndarray,
    shares: np.ndarray,
) -> Posterior:
    """R0 given the first `windows` counts of each series, averaged over the levels of noise."""
    roots, scores = run_jobs(
        _likelihood, None, known, (padded(counts, windows.max()), windows, population)
    )
    steps = (POINTS - 1) * _REFINEMENT
    spline = CubicSpline(np.arange(POINTS), np.eye(POINTS))((np.arange(steps) + 0.5) / _REFINEMENT)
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
