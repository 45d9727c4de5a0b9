"""Quantiles of millions of gamma distributions, and of mixtures of them."""

import functools
from typing import Any

import numpy as np
from scipy import special

_NODES = 4096  # The table is then right to about 1e-12.
_TOLERANCE = 1e-7  # On the last Newton step, relative to the width of one member.
_MOST_STEPS = 100
_CERTAIN = 9.0  # Standard deviations beyond which a member's tail is below 1e-18.
_MIXTURE_CHUNK = 64


def gamma_quantiles(shapes: np.ndarray, probabilities: tuple[float, ...]) -> np.ndarray:
    """The quantiles of gammas with rate 1, shape `(..., probability)`."""
    if shapes.size <= _NODES:
        return _inverted(shapes, probabilities)
    quantiles = _table(probabilities)(1 / np.sqrt(np.maximum(shapes, 1)))
    quantiles *= shapes[..., None]
    if (small := shapes < 1).any():
        quantiles[small] = _inverted(shapes[small], probabilities)
    return quantiles


def _inverted(shapes: np.ndarray, probabilities: tuple[float, ...]) -> np.ndarray:
    distinct, places = np.unique(shapes, return_inverse=True)
    return special.gammaincinv(distinct[:, None], probabilities)[places.reshape(shapes.shape)]


@functools.lru_cache(maxsize=8)
def _table(probabilities: tuple[float, ...]) -> Any:
    """A quantile over its mean is smooth in 1/√shape, all the way to an infinite shape."""
    from scipy.interpolate import CubicSpline

    spread = np.linspace(0, 1, _NODES + 1)
    shapes = spread[1:, None] ** -2
    ratios = special.gammaincinv(shapes, probabilities) / shapes
    return CubicSpline(spread, np.vstack([np.ones(len(probabilities)), ratios]))


def mixture_quantiles(
    shapes: np.ndarray, rates: np.ndarray, probabilities: tuple[float, ...]
) -> np.ndarray:
    """The quantiles of equal mixtures of gammas that share a shape.

    Args:
        shapes: Shape `(mixture,)`.
        rates: Shape `(mixture, member)`.

    Returns:
        Shape `(mixture, probability)`.
    """
    quantiles = np.empty((len(shapes), len(probabilities)))
    for first in range(0, len(shapes), _MIXTURE_CHUNK):
        part = slice(first, first + _MIXTURE_CHUNK)
        quantiles[part] = _solved(shapes[part], np.log(rates[part]), np.array(probabilities))
    return quantiles


def _solved(shapes: np.ndarray, log_rates: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Newton's method on the log of each quantile, with bisection where it leaves its bracket."""
    with np.errstate(divide="ignore"):
        own = np.log(special.gammaincinv(shapes[:, None], np.append(wanted, 0.5)))
    own = np.maximum(own, -700)
    across = np.quantile(-log_rates, np.append(wanted, 0.5), axis=-1).T
    low = (own[:, :-1] - log_rates.max(-1, keepdims=True)).ravel()
    high = (own[:, :-1] - log_rates.min(-1, keepdims=True)).ravel()
    # The spread within members and that across them add in squares, nearly.
    away = np.hypot(own - own[:, -1:], across - across[:, -1:])[:, :-1] * np.sign(wanted - 0.5)
    x = np.clip((own[:, -1:] + across[:, -1:] + away).ravel(), low, high)
    open_ = np.arange(len(x))
    for _ in range(_MOST_STEPS):
        mixture, which = np.divmod(open_, len(wanted))
        at = x[open_]
        below, density = _distribution(shapes[mixture, None], at[:, None] + log_rates[mixture])
        excess = below - wanted[which]
        low[open_] = np.where(excess < 0, at, low[open_])
        high[open_] = np.where(excess < 0, high[open_], at)
        newton = at - excess / np.maximum(density, 1e-300)
        inside = (newton >= low[open_]) & (newton <= high[open_])
        x[open_] = np.where(inside, newton, (low[open_] + high[open_]) / 2)
        open_ = open_[np.abs(x[open_] - at) * np.sqrt(shapes[mixture]) > _TOLERANCE]
        if not len(open_):
            break
    return np.exp(x).reshape(len(shapes), len(wanted))


def _distribution(shapes: np.ndarray, log_x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members' mean distribution function at x, and its slope in log x."""
    x = np.exp(log_x)
    reach = _CERTAIN * np.sqrt(shapes)
    near = (x > shapes - reach) & (x < shapes + reach + _CERTAIN**2 / 2)
    below = (x > shapes).astype(float)
    below[near] = special.gammainc(np.broadcast_to(shapes, x.shape)[near], x[near])
    return below.mean(-1), np.exp(shapes * log_x - x - special.gammaln(shapes)).mean(-1)
