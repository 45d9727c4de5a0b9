"""Profile intervals that allow for Monte Carlo error (Ionides, Bretó, Park, Smith & King 2017)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxepi.inference.particle import checks
from jaxepi.inference.particle.parameters.iterated import climbed
from jaxepi.inference.particle.parameters.surface import Surface
from jaxepi.inference.particle.parameters.target import Filters

_POINTS, _MORE, _WIDENINGS = 16, 4, 4
_FILTERS = 4
_SPAN = 0.75  # The share of the points in each local fit.


class Profile(NamedTuple):
    """`limits` are infinite where the profile has no end. `inside` has the points between them."""

    limits: np.ndarray
    inside: np.ndarray
    highest: float


def profile_of(filters: Filters, top: Surface, index: int, level: float, passes: int) -> Profile:
    lower, upper = (float(x[index]) for x in (filters.target.lower, filters.target.upper))
    cut, centre = special.chdtri(1, 1 - level) / 2, top.centre[index]
    reach = min(1.5 * (2 * cut * top.covariance[index, index]) ** 0.5, 1.5)
    along = top.covariance[index] / top.covariance[index, index]
    grid = np.linspace(max(centre - reach, lower), min(centre + reach, upper), _POINTS)
    starts = top.centre + (grid - centre)[:, None] * along
    points, heights = np.zeros((0, len(along))), np.zeros(0)
    for widening in range(_WIDENINGS + 1):
        starts = np.clip(starts, filters.target.lower, filters.target.upper)
        if len(along) > 1:
            moving = np.arange(len(along)) != index
            starts = climbed(filters, starts[:, None], passes // 2 + 1, moving, widest=0.15)
        estimates = filters(np.repeat(starts, _FILTERS, 0)).reshape(len(starts), -1)
        points = np.vstack([points, starts])
        heights = np.append(heights, [checks.mean_likelihood(x)[0] for x in estimates])
        ends, limits = (
            np.argsort(points[:, index])[[0, -1]],
            adjusted(points[:, index], heights, cut),
        )
        unfinished = np.isinf(limits) & (points[ends, index] != (lower, upper))
        if not unfinished.any():
            break
        further = np.linspace(0, reach * 1.5**widening / 2, _MORE + 1)[1:, None] * along
        starts = np.vstack(
            [points[ends[i]] + (2 * i - 1) * further for i in np.flatnonzero(unfinished)]
        )
    limits = np.where(np.isinf(limits) & ~unfinished, (lower, upper), limits)
    inside = (limits[0] <= points[:, index]) & (points[:, index] <= limits[1])
    return Profile(limits, points[inside], float(np.sort(heights)[-3]))


def adjusted(places: np.ndarray, heights: np.ndarray, cut: float) -> np.ndarray:
    """Where a smooth curve through the heights has fallen by `cut`, and more for their noise."""
    if not np.isfinite(heights).any():
        return np.array([-np.inf, np.inf])
    # Points far down say nothing of the top, and would bend the curve there.
    high = (
        places[heights > np.sort(heights)[-3] - 4 * cut]
        if np.isfinite(np.sort(heights)[-3])
        else places
    )
    gap = np.diff(np.unique(places)).max(initial=0) * 1.001
    used = (high.min() - gap <= places) & (places <= high.max() + gap)
    places, heights = places[used], np.maximum(heights[used], heights.max() - 8 * cut)
    grid = np.linspace(places.min(), places.max(), 400)
    curve = np.array([_local(places - x, heights)[0][0] for x in grid])
    (_, slope, bend), covariance, noise = _local(places - grid[curve.argmax()], heights)
    allowance = 2 * noise  # It serves a flat top, where the paper's formula grows without bound.
    if bend < 0:
        gradient = np.array([0, 1, -slope / bend]) / (2 * bend)
        allowance = min(allowance, -2 * cut * bend * (gradient @ covariance @ gradient))
    within = np.flatnonzero(curve >= curve.max() - cut - allowance)
    return np.concatenate([[-np.inf], grid, [np.inf]])[[within[0], within[-1] + 2]]


def _local(offsets: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """A quadratic about zero with tricube weights: its terms, their covariance, and the noise."""
    count = min(max(int(_SPAN * len(offsets)), 6), len(offsets) - 1)
    weights = np.maximum(1 - (abs(offsets) / np.sort(abs(offsets))[count]) ** 3, 0) ** 3
    terms = offsets[:, None] ** np.arange(3)
    inverse = np.linalg.pinv(terms * weights[:, None] ** 0.5) * weights**0.5
    numbers = inverse @ heights
    freedom = max(weights.sum() - weights @ np.diag(terms @ inverse), 1e-9)
    variance = weights @ (heights - terms @ numbers) ** 2 / freedom
    return numbers, variance * inverse @ inverse.T, variance**0.5
