"""Intervals for any fit, from fits to redrawn counts."""

import copy
from functools import partial
from typing import Literal

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_count, check_names, recorded_warnings, warn
from jaxepi.inference.optimize.fit_result import Fit
from jaxepi.inference.optimize.resampling import SCHEMES, TOO_NARROW, redrawn
from jaxepi.inference.problem.predictive import predictive
from jaxepi.observation.observed import Observed
from jaxepi.random import streams
from jaxepi.random.streams import Seed, as_key, seed_of
from jaxepi.results.base import Result, tails
from jaxepi.runtime.blocks import in_blocks, progress_bar
from jaxepi.runtime.memory import check_room

_BLOCK = 2000
_TOLERATED_FAILURES = 0.01


def bootstrap(
    fit: Fit,
    *,
    method: Literal["noise", "poisson-gamma", "poisson-poisson", "poisson"] | None = None,
    resamples: int = 1000,
    level: float | None = None,
    key: Seed = 0,
    progress: bool | None = None,
) -> Fit:
    """A copy of `fit` with percentile intervals, from refitting it to redrawn counts.

    The standard errors and covariance become those of the resamples, whose estimates are
    `resampled` in `to_xarray()`.

    Args:
        fit: What `jaxepi.fit` gave, for one data set or many.
        method: `"noise"` draws from each series' noise about the fitted curve, and is the default
            for a likelihood. The others keep the first count, and redraw each later count c, or
            each rise of a total, as Poisson with a mean that is: for `"poisson"`, c (Chowell et al.
            2007); for `"poisson-poisson"`, itself Poisson(c); for `"poisson-gamma"`, a gamma
            variate whose mean and sd are both c. That last is the default for least squares. It is
            wide, and `"poisson"` is far too narrow where transmission is random.
        resamples: How many, for each data set.
        level: The level of the intervals. The default is the fit's.
        key: A JAX key or a seed.
        progress: Whether to show a progress bar. The default is to show it on a terminal.
    """
    if not isinstance(fit, Fit):
        raise InputError(
            f"`fit` must be a result of jaxepi.fit, not {type(fit).__name__}. For R0 from early "
            "counts, use estimate_r0(..., bootstrap=...)."
        )
    stated = fit.settings["loss"] == "likelihood"
    method = method or ("noise" if stated else "poisson-gamma")
    check_names("bootstrap", [method], ("noise", *SCHEMES))
    if method == "noise" and not stated:
        raise InputError("Least squares states no noise to draw from. Leave out `method`.")
    check_count("resamples", resamples, 2)
    level = fit._level(level)
    data = fit.to_xarray()
    if "error" in data:
        raise InputError(
            "This fit is of a stochastic model, whose intervals already allow for process noise. "
            "For better ones, give fit interval='profile'."
        )
    if "covariance" not in data:
        raise InputError(
            "This fit has too many unknowns for a covariance. Fit fewer to resample it."
        )
    problem = fit._live()
    if problem._shared().any():
        raise InputError(
            "These groups share an unknown, and resampling them needs another algorithm, which "
            "refits them all together. Give fit interval='profile', or use jaxepi.sample."
        )
    lead = data["value"].dims[:-1]
    values = np.atleast_2d(data["value"].values)
    check_room("resamples", resamples, 24 * values.size)
    draws = np.full((len(values), resamples, values.shape[1]), np.nan)
    solved = np.flatnonzero(~np.isnan(values[:, 0])).tolist()
    with (
        recorded_warnings() as warnings,
        progress_bar("Resampling", len(solved) * resamples, progress) as advance,
    ):
        for row in solved:
            own = jax.random.fold_in(as_key(key), row)
            for block in in_blocks(range(resamples), _BLOCK, advance):
                numbers = block.start + np.arange(min(resamples, _BLOCK))  # One shape serves all.
                if method == "noise":
                    noise_key = jax.random.fold_in(own, block.start)
                    series = _from_the_noise(fit, row, noise_key, len(numbers))
                else:
                    series = [
                        _resampled(observed, row, method, jax.random.fold_in(own, i), numbers)
                        for i, observed in enumerate(problem._observed)
                    ]
                draws[row, block] = fit._refit(row, series)[: len(block)]
        if (failed := np.isnan(draws[solved, :, 0]).mean(1).max()) > _TOLERATED_FAILURES:
            warn(
                f"{failed:.0%} of a data set's resamples did not converge, and the intervals leave "
                "them out. Fit with a larger `max_steps`, or with fewer unknowns."
            )
        if method == "poisson":
            warn(TOO_NARROW)

    summaries = zip(*(_summary(one, level) for one in draws), strict=True)
    for name, numbers in zip(("lower", "upper", "sd", "covariance"), summaries, strict=True):
        data[name].values = np.reshape(numbers, data[name].shape)
    data["resampled"] = ((*lead, "resample", "quantity"), draws if lead else draws[0])
    data = data.assign_coords(interval=("quantity", ["bootstrap"] * values.shape[1]))
    settings = dict(interval="bootstrap", level=level, bootstrap=method, resamples=resamples)
    settings = fit.settings | settings | dict(bootstrap_seed=seed_of(key))
    result = copy.copy(fit)
    Result.__init__(result, data, settings, fit.warnings + warnings)
    return result


def _from_the_noise(fit: Fit, row: int, key: Array, count: int) -> list[np.ndarray]:
    problem, vectors = fit._live(), np.tile(fit._solved.values[row], (count, 1))
    return problem._by_series(predictive(problem._likelihood.group(row), vectors, key).predicted)


def _resampled(
    observed: Observed, row: int, method: str, key: Array, numbers: np.ndarray
) -> np.ndarray:
    """Shape `(resample, time)`. What is missing stays so."""
    values = observed._values[row] if observed._values.ndim == 2 else observed._values
    known, totals = ~np.isnan(values), observed._kind == "cumulative"
    counts = np.diff(values[known], prepend=0) if totals else values[known]
    if (counts < 0).any():
        fault = "falls" if totals else "is negative"
        raise InputError(
            f"The bootstrap redraws counts, but {observed._name!r} {fault} "
            "somewhere. Fix that value, or keep the fit's own intervals."
        )
    if observed._out_of or (counts.size and counts.max() < 1 and counts.any()):
        raise InputError(
            f"The bootstrap redraws counts of people, but {observed._name!r} holds fractions. Fit "
            "the counts, or keep the fit's own intervals."
        )
    new = np.array(_redrawn(method, key, counts, numbers), float)
    new[:, :1] = counts[:1]
    series = np.full((len(numbers), len(values)), np.nan)
    series[:, known] = new.cumsum(1) if totals else new
    return series


@partial(jax.jit, static_argnums=0)
def _redrawn(method: str, key: Array, counts: Array, numbers: Array) -> Array:
    resamples = streams.child(streams.from_key(key), numbers[:, None])
    each = streams.child(resamples, np.arange(len(counts)))
    return redrawn(method, each, counts + 0 * numbers[:, None])


def _summary(draws: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """The limits, standard errors and covariance, from the resamples that converged."""
    draws, size = draws[~np.isnan(draws).any(1)], draws.shape[1]
    if len(draws) < 2:
        return *np.full((3, size), np.nan), np.full((size, size), np.nan)
    covariance = np.atleast_2d(np.cov(draws.T))
    lower, upper = np.quantile(draws, tails(level), axis=0)
    return lower, upper, np.sqrt(np.diag(covariance)), covariance
