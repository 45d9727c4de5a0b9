"""Log probabilities of counts, elementwise, and of priors on a grid."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxepi.random.elementary import log_ratio
from jaxepi.random.supports import is_inside


def log_or_zero(count: Array, x: Array) -> Array:
    """A logarithm to multiply by `count`: 0 with no slope where that is 0."""
    return jnp.log(jnp.where(count > 0, x, 1))


def poisson(count: Array, mean: Array, log_mean: Array | None = None) -> Array:
    log_mean = log_or_zero(count, mean) if log_mean is None else log_mean
    return count * log_mean - mean - gammaln(count + 1)


def negative_binomial(count: Array, mean: Array, log_mean: Array, size: Array) -> Array:
    """With variance `mean + mean**2 / size`. It keeps its digits as `size` grows without bound."""
    ways = _log_rising(size, count) - gammaln(count + 1)
    return negative_binomial_in_mean(count, mean, log_mean, size) + ways


def negative_binomial_in_mean(
    count: Array, mean: Array, log_mean: Array, size: Array, log1p: Callable[..., Array] = jnp.log1p
) -> Array:
    """Those terms of `negative_binomial` that hold the mean."""
    return count * log_mean - (count + size) * log1p(mean / size)


def rough_negative_binomial(count: Array, mean: Array, size: Array) -> Array:
    """`negative_binomial` less `poisson(count, count)`, to within 4e-4, for banks of filters.

    It is in plain arithmetic, so that a loop over it is vectorised. It has no derivative.
    """

    def stirling_error(x: Array) -> Array:
        return x / (12 * x**2 + 0.4 - 0.0637 / x**2)

    total, shifted = count + size, size + 1
    misfit = count * log_ratio(mean, jnp.where(count > 0, count, 1))
    misfit += total * log_ratio(total, mean + size, count - mean)
    # Stirling's series for the gamma functions at count + size + 1 and size + 1.
    stirling = stirling_error(total + 1) - stirling_error(shifted)
    stirling += (size + 0.5) * log_ratio(size * (total + 1), shifted * total, -count)
    stirling += count * log_ratio(total + 1, total, 1.0) - log_ratio(total, size, count) / 2
    return misfit + stirling


def multinomial(counts: Array, shares: Array, concentration: Array | None = None) -> Array:
    """Over the last axis, for positive `shares`. With a `concentration`, Dirichlet-multinomial."""
    total = counts.sum(-1)
    terms, whole = counts * jnp.log(shares) - gammaln(counts + 1), gammaln(total + 1)
    if concentration is not None:
        terms += _log_rising(concentration[..., None] * shares, counts)
        whole -= _log_rising(concentration, total)
    return whole + terms.sum(-1)


def prior_on(points: np.ndarray, prior: Any) -> np.ndarray:
    """A SciPy or NumPyro distribution's log density, and minus infinity outside its support."""
    if hasattr(prior, "logpdf"):
        return prior.logpdf(points)
    inside, logs = np.asarray(is_inside(prior, points)), np.full(points.shape, -np.inf)
    whole = prior.support.is_discrete
    logs[inside] = prior.log_prob(points[inside].astype(int if whole else float))
    return logs


def _log_rising(k: Array, n: Array) -> Array:
    """log(Γ(k + n) / (Γ(k) kⁿ)), without the cancellation that spoils it for large k.

    This is Stirling's series after a shift by 8, and is good to 1e-12.
    """

    def remainder(x: Array) -> Array:
        s = 1 / x**2
        return (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / x

    x = k + 8
    shifted = (x + n - 0.5) * jnp.log1p(n / x) - n + remainder(x + n) - remainder(x)
    halves = (math.prod(1 + n / (k + j) for j in range(half, 8, 2)) for half in (0, 1))
    return shifted + n * jnp.log1p(8 / k) - sum(map(jnp.log, halves))
