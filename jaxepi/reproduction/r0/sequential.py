"""The `sequential` method of Bettencourt & Ribeiro (2008): each count grows from the one before."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxepi.errors import InputError
from jaxepi.models.free import is_prior
from jaxepi.random.densities import negative_binomial_in_mean, prior_on
from jaxepi.random.elementary import log_ratio
from jaxepi.reproduction.r0.blocks import padded, run_jobs
from jaxepi.reproduction.r0.branching import Process
from jaxepi.results.base import tails

STEP = 0.001
_EDGE_HEIGHT = 0.05  # Of the posterior's peak.


def grid_of(log_prior: np.ndarray) -> np.ndarray:
    return np.arange(len(log_prior)) * STEP


def log_prior_of(prior: Any, largest: float) -> np.ndarray:
    """The log density on the grid from 0 to `largest`, up to a constant."""
    grid = np.arange(round(largest / STEP) + 1) * STEP
    with np.errstate(divide="ignore", invalid="ignore"):
        if isinstance(prior, str) and prior == "flat":
            logs = 0 * grid
        elif (
            isinstance(prior, Sequence)
            and len(prior) == 2
            and all(isinstance(x, Real) for x in prior)
        ):
            logs = -(((grid - prior[0]) / prior[1]) ** 2) / 2 if prior[1] > 0 else np.nan * grid
        elif hasattr(prior, "logpdf") or is_prior(prior):
            logs = prior_on(grid, prior)
        else:
            logs = np.log(prior(grid) + 0 * grid) if callable(prior) else np.nan * grid
    logs = np.array(logs, float)
    if logs.shape == grid.shape and not logs[0] < np.inf:
        logs[0] = logs[1]  # A density may be unbounded or undefined at exactly 0.
    if logs.shape != grid.shape or not (logs < np.inf).all() or not np.isfinite(logs).any():
        raise InputError(
            f"`prior` must give a density that is above 0 somewhere from 0 to {largest:g}: "
            "(mean, sd) of a normal, 'flat', a SciPy or NumPyro distribution, or a function of R0. "
            f"It was given as {prior!r}."
        )
    return logs


def posteriors(
    process: Process, log_prior: np.ndarray, noise: float, counts: np.ndarray, windows: np.ndarray
) -> np.ndarray:
    """The probability of each point of the grid, shape `(series, point)`."""
    growth = process.growth_rate(grid_of(log_prior)) * process.spacing
    jobs = (padded(counts, windows.max()), windows)
    logs = log_prior + run_jobs(_log_likelihood, noise > 0, (growth, np.float64(noise)), jobs)
    return special.softmax(logs, 1)


def _log_likelihood(noisy: bool, shared: tuple[Array, Array], job: tuple[Array, Array]) -> Array:
    (growth, noise), (counts, rows) = shared, job
    factor = jnp.exp(growth)

    def add(row: Array, total: Array) -> Array:
        before, count = counts[row - 1], counts[row]
        mean = before * factor  # The log of `before` is left out, since R0 does not enter it.
        if noisy:
            term = negative_binomial_in_mean(count, mean, growth, 1 / noise, _log1p)
        else:
            term = count * growth - mean
        return total + jnp.where((before > 0) & (count >= 0), term, 0)

    return lax.fori_loop(1, rows, add, jnp.zeros_like(growth))


def _log1p(x: Array) -> Array:
    return log_ratio(1 + x, 1.0, x)


def quantiles(masses: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Shape `(series, share)`. Each point's probability is spread over the cell around it."""
    totals = masses.cumsum(1)
    cell = np.stack([(totals < share).sum(1) for share in shares], axis=1)
    excess = (np.take_along_axis(totals, cell, 1) - shares) / np.take_along_axis(masses, cell, 1)
    return np.clip(cell + 0.5 - excess, 0, masses.shape[1] - 1) * STEP


def touches_edges(masses: np.ndarray) -> np.ndarray:
    """The lower and the upper, shape `(series, 2)`."""
    return masses[:, [0, -1]] > _EDGE_HEIGHT * masses.max(1, keepdims=True)


def day_by_day(
    process: Process, log_prior: np.ndarray, noise: float, counts: np.ndarray, level: float
) -> tuple[np.ndarray, ...]:
    """After each count of one series but the first: the mode, the interval, and the two-sided
    probability of a count so extreme, given those before."""
    rows = np.arange(len(counts))
    masses = posteriors(process, log_prior, noise, np.tile(counts, (len(rows), 1)), rows + 1)
    factors = np.exp(process.growth_rate(grid_of(log_prior)) * process.spacing)
    p_values = np.full(len(counts), np.nan)
    for row in rows[1:][(counts[:-1] > 0) & (counts[1:] >= 0)]:
        held = masses[row - 1] > 1e-30
        mean, count = counts[row - 1] * factors[held], counts[row]
        if noise > 0:
            below = special.betainc(1 / noise, count + 1, 1 / (1 + noise * mean))
            above = special.betainc(count, 1 / noise, noise * mean / (1 + noise * mean))
        else:
            below, above = special.gammaincc(count + 1, mean), special.gammainc(count, mean)
        weights = masses[row - 1, held]
        p_values[row] = min(1, 2 * (weights @ below), 2 * (weights @ above) if count else 1)
    limits = quantiles(masses[1:], np.array(tails(level)))
    return masses[1:].argmax(1) * STEP, *limits.T, p_values[1:]
