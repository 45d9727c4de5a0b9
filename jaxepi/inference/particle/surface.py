"""The top and the profiles (Ionides et al. 2017) of a log density that filters estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from jaxepi.inference.particle.iterated import if2
from jaxepi.inference.particle.target import Filters

_ROUNDS = 12
_WIDEST = 1.5  # Of the design, on the logarithmic scale.
_FLATTEST = 3.0  # The largest standard error that is reported there.
_POINTS, _MORE, _WIDENINGS = 16, 4, 4
_FILTERS = 4
_SPAN = 0.75  # The share of the points in each local fit.


class Surface(NamedTuple):
    """In positions.

    Attributes:
        covariance: The inverse of minus the Hessian.
        error: The covariance of the Monte Carlo error in `centre`.
        settled: Whether the top lies among the points, and these suit the curvature.
        misfit: The variance about the quadratic, within two standard errors of the top.
    """

    centre: np.ndarray
    covariance: np.ndarray
    error: np.ndarray
    settled: bool
    misfit: float


def surface_near(
    density: Callable[[np.ndarray], np.ndarray],
    centre: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    random: np.random.Generator,
    effort: int = 1,
) -> Surface:
    """Each round draws points from the normal that the last one found, and refits to them all."""
    size = len(centre)
    count, root = 12 + 2 * size * (size + 3), 0.05 * np.eye(size)
    points, heights = np.zeros((0, size)), np.zeros(0)
    found = Surface(centre, root @ root.T, 0 * root, False, np.inf)
    calm = 0
    for _ in range(_ROUNDS + effort):
        new = _design(centre, root, bounds, count * (effort if calm else 1), random)
        points, heights = np.vstack([points, new]), np.append(heights, density(new))
        white = np.linalg.solve(root, (points - centre).T).T
        near = (white**2).sum(1) <= special.chdtri(size, 0.02)
        near[: -len(new)] &= calm > 0
        if np.isfinite(heights[near]).mean() < 0.75:
            root, calm = root / 2, 0
            continue
        slope, curvature, noise, misfit = _quadratic(white[near], heights[near])
        strengths, axes = np.linalg.eigh(curvature)
        trusted = (axes * np.maximum(strengths, 0.5)) @ axes.T
        step = _top(slope, trusted, centre, root, bounds)
        covariance = _capped(root @ axes / np.sqrt(np.maximum(strengths, 1e-9)), _FLATTEST)
        shift = root @ np.linalg.inv(trusted)
        centre = np.clip(centre + root @ step / max(np.linalg.norm(step) / 2, 1), *bounds)
        following = _capped(root @ axes / np.sqrt(np.clip(strengths, 0.2, 100)), _WIDEST)
        change = np.linalg.svd(np.linalg.solve(root, following), compute_uv=False)
        steady = np.linalg.norm(step) < 1 and change.min() > 0.6 and change.max() < 1.7
        calm, root = calm + 1 if steady else 0, following
        error = shift @ noise @ shift.T
        found = Surface(centre, covariance @ covariance.T, error, calm > 0, misfit)
        if calm > (effort > 1):
            break
    return found


def _design(
    centre: np.ndarray, root: np.ndarray, bounds: tuple[np.ndarray, ...], count: int, random: Any
) -> np.ndarray:
    """Opposite pairs, which keep a lopsided density from bending the fit, within the bounds."""
    steps = random.normal(size=(20 * count, 1, len(centre))) @ root.T
    points = (centre + steps * [[1], [-1]]).reshape(-1, len(centre))
    outside = ((points < bounds[0]) | (points > bounds[1])).any(1)
    return np.clip(points[np.argsort(outside, kind="stable")[:count]], *bounds)


def _quadratic(white: np.ndarray, heights: np.ndarray) -> tuple[Any, ...]:
    """The gradient at zero, minus the Hessian, the gradient's covariance, and the variance left."""
    size, finite = white.shape[1], np.isfinite(heights)
    white, heights = white[finite], heights[finite] - heights[finite].max()
    rows, columns = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(white)), white, white[:, rows] * white[:, columns]])
    # Filters are noisier, and the quadratic is worse, far below the top.
    weights, fitted = np.ones(len(white)), heights
    for _ in range(3):
        drop = np.quantile(fitted, 0.9) - fitted
        weights = 1 / np.maximum(drop / max(2 + size, 2 * np.median(drop)), 1)
        inverse = np.linalg.pinv(terms * weights[:, None])
        fitted = terms @ (numbers := inverse @ (heights * weights))
    errors = (heights - fitted) * weights
    errors *= np.sqrt(len(errors) / max(len(errors) - terms.shape[1], 1))
    curvature, along = np.zeros((size, size)), inverse[1 : size + 1] * errors
    curvature[rows, columns] = -numbers[size + 1 :]
    return numbers[1 : size + 1], curvature + curvature.T, along @ along.T, np.mean(errors**2)


def _top(
    slope: np.ndarray, curvature: np.ndarray, centre: np.ndarray, root: np.ndarray, bounds: Any
) -> np.ndarray:
    """The step to the quadratic's highest point within the bounds."""
    half, back = np.linalg.cholesky(curvature).T, np.linalg.inv(root)
    room = bounds[0] - centre, bounds[1] - centre
    aim = np.linalg.solve(half.T, slope)
    return back @ optimize.lsq_linear(half @ back, aim, room, "bvls").x


def _capped(root: np.ndarray, most: float) -> np.ndarray:
    axes, lengths, _ = np.linalg.svd(root)
    return axes * np.minimum(lengths, most)


class Profile(NamedTuple):
    """Of one unknown, in positions.

    Attributes:
        limits: They are infinite where the profile has no end.
        deviances: Of the `points`, from the top of a smooth curve through them.
        cutoff: The deviance at the limits, with its allowance for the filters' noise.
    """

    limits: np.ndarray
    points: np.ndarray
    deviances: np.ndarray
    cutoff: float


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
            starts = if2(filters, starts[:, None], passes // 2 + 1, moving, widest=0.15)
        points = np.vstack([points, starts])
        heights = np.append(heights, filters.heights(starts, _FILTERS)[0])
        ends = np.argsort(points[:, index])[[0, -1]]
        limits, highest, fall = adjusted(points[:, index], heights, cut)
        unfinished = np.isinf(limits) & (points[ends, index] != (lower, upper))
        if not unfinished.any():
            break
        further = np.linspace(0, reach * 1.5**widening / 2, _MORE + 1)[1:, None] * along
        sides = np.flatnonzero(unfinished)
        starts = np.vstack([points[ends[i]] + (2 * i - 1) * further for i in sides])
    limits = np.where(np.isinf(limits) & ~unfinished, (lower, upper), limits)
    return Profile(limits, points, 2 * (highest - heights), 2 * fall)


def adjusted(
    places: np.ndarray, heights: np.ndarray, cut: float
) -> tuple[np.ndarray, float, float]:
    """Where a smooth curve through the heights has fallen by `cut`, and more for their noise.

    It also gives the top of the curve, and that fall.
    """
    if not np.isfinite(heights).any():
        return np.array([-np.inf, np.inf]), 0, cut
    # Points far down say nothing of the top, and would bend the curve there.
    third = np.sort(heights)[-3]
    high = places[heights > third - 4 * cut] if np.isfinite(third) else places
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
    limits = np.concatenate([[-np.inf], grid, [np.inf]])[[within[0], within[-1] + 2]]
    return limits, curve.max(), cut + allowance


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
