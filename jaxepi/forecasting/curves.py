"""The last few weeks of counts as a smooth curve, continued by a Gaussian process.

It needs no history, and it sees a wave turn, which a regression on the wave's rise cannot.
Roots have shape `(series, time)`, with NaN for unknown ones. A period is a week of daily counts, or
one count of any others.
"""

import itertools

import numpy as np
from scipy import ndimage, special, stats

_DAYS, _STEPS = 35, 12  # How many daily counts are used, and how many of any others.
# Each combination of these is weighted by its marginal likelihood.
_LENGTHS = (1.5, 3, 6)  # In periods.
_AMPLITUDES = (0.02, 0.07, 0.15, 0.3, 0.6, 1.2)  # As shares of the highest root.
_DEVIATIONS = (0.02, 0.05, 0.12, 0.3)  # Of one series from the curve that all share.
_DISPERSIONS = (0.02, 0.1, 0.25, 0.6)  # A count's coefficient of variation, beyond Poisson's.
_WALK, _TEMPERING = 0.02, 0.7  # The walk's step in a period, and the power of the likelihoods.
_SCALE, _FREEDOM = 0.85, 5  # Of Student's t, in standard deviations.


def curve_quantiles(roots: np.ndarray, period: int, steps: int, shares: np.ndarray) -> np.ndarray:
    """Of the fourth roots after each series' last known one, shape `(share, series, step)`."""
    known = np.isfinite(roots := roots[:, -(_DAYS if period > 1 else _STEPS) :])
    level = ndimage.uniform_filter1d(roots := bridged(roots), period, mode="nearest")
    top, stale = level.max(1, keepdims=True), known[:, ::-1].argmax(1)
    values, level, poisson = roots / top, level / top, 1 / (4 * level * top) ** 2
    ahead = roots.shape[1] + np.arange(-stale.max(), steps)

    # An erratic series has little say in the shared curve.
    weights = known.mean(1) / (poisson.mean(1) + np.mean(np.diff(values, 2) ** 2, 1) / 6 + 1e-3)
    weights = weights[None] / weights.sum()
    # Its value is unknown only where most series' are.
    shared, noise = weights @ values, weights**2 @ poisson + 1e3 * (weights @ ~known) ** 8
    mean, variance = _posterior(shared, noise, weights @ level, period, ahead)
    if len(roots) > 1:
        own = _posterior(values - shared, poisson + 1e3 * ~known, level, period, ahead, mean)
        mean, variance = mean + own[0], variance + own[1]

    wanted = (stale.max() - stale)[:, None] + np.arange(steps)
    mean, variance = (np.take_along_axis(x, wanted, 1) for x in (mean * top, variance * top**2))
    mean = np.maximum(mean, 1)
    sd = np.sqrt(variance + 1 / (4 * mean) ** 2)
    return mean + _SCALE * sd * stats.t.ppf(shares, _FREEDOM)[:, None, None]


def bridged(rows: np.ndarray) -> np.ndarray:
    """With straight lines across the unknown values, and level ones at the ends."""
    times, known = np.arange(rows.shape[1]), np.isfinite(rows)
    return np.array([np.interp(times, times[k], x[k]) for x, k in zip(rows, known, strict=True)])


def _posterior(
    values: np.ndarray,
    noise: np.ndarray,
    level: np.ndarray,
    period: int,
    ahead: np.ndarray,
    shared: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance at the times `ahead`, of a curve or of deviations from `shared`."""
    count = values.shape[1]
    times = np.append(np.arange(count), ahead)
    lags = times[:count, None] - times
    # The kernel adds a constant, a random walk and the weekdays to a rational quadratic.
    swings = values - ndimage.uniform_filter1d(values, period, mode="nearest")
    weekly = np.sum(swings[:, period:] * swings[:, :-period], 1) / max(count - period, 1)
    weekly = (np.maximum(weekly, 0) + 1e-4 * (period > 1))[:, None, None]
    fixed = 0.1**2 + _WALK**2 * np.minimum.outer(times[:count], times) / period
    fixed = fixed + weekly * (lags % period == 0)
    prior = 0.1**2 + _WALK**2 * ahead / period + weekly[:, 0]
    amplitudes, fits = _AMPLITUDES if shared is None else _DEVIATIONS, []
    for length, amplitude, dispersion in itertools.product(_LENGTHS, amplitudes, _DISPERSIONS):
        kernel = fixed + amplitude**2 / (1 + (lags / (length * period)) ** 2 / 2)
        errors = noise + (dispersion * level / 4) ** 2
        past, future = kernel[..., :count] + errors[..., None] * np.eye(count), kernel[..., count:]
        # Waves end: the larger the swing, the further down the curve settles.
        centre = values.mean(1, keepdims=True) - amplitude * (shared is None)
        solved = np.linalg.solve(past, np.dstack([values - centre, future]))
        distance = np.sum((values - centre) * solved[..., 0], 1)
        mean = centre + np.einsum("st,sth->sh", solved[..., 0], future)
        variance = prior + amplitude**2 - np.sum(future * solved[..., 1:], 1)
        variance += (dispersion * (mean if shared is None else mean + shared) / 4) ** 2
        fits.append((-(distance + np.linalg.slogdet(past)[1]) / 2, mean, variance))
    likelihoods, means, variances = map(np.array, zip(*fits, strict=True))
    weights = special.softmax(_TEMPERING * likelihoods, 0)[..., None]
    mean = np.sum(weights * means, 0)
    return mean, np.sum(weights * (variances + (means - mean) ** 2), 0)
