"""The top of a noisy log density, from a quadratic through many filters' estimates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

_ROUNDS = 12
_WIDEST = 1.5  # Of the design, on the logarithmic scale.
_FLATTEST = 3.0  # The largest standard error that is reported there.


class Surface(NamedTuple):
    """In positions.

    Attributes:
        covariance: The inverse of the curvature.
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
        found = Surface(
            centre, covariance @ covariance.T, shift @ noise @ shift.T, calm > 0, misfit
        )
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
    """The slope at zero, minus the Hessian, the slope's covariance, and the variance left."""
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
