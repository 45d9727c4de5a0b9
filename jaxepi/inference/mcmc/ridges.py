"""Coordinates that straighten a thin, curved ridge.

Early growth fixes β - γ and little else, so the posterior is a bent sheet, which no metric suits.
The directions that the data fix are shifted and stretched by functions of those that they leave
free: an affine coupling layer (Dinh et al. 2017). It is one to one however poor its fit.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from jaxepi.inference.marginal.mode import Mode, evaluated
from jaxepi.inference.problem.density import Density

SEARCHES = 8  # So many positions are evaluated together, here and in the search for the mode.
_FIXED = 0.9  # The data's share of the information in a direction that they fix.
_MOST_FREE, _MOST_FIXED = 6, 12
_RAYS_EACH, _BENDS_EACH = 16, 32  # For each free direction.
_STRIDES, _REACH, _NEWTON_STEPS = 7, 6.0, 3  # Along a ray, which is so many sds long.
_LOWEST = 25.0  # Units of log density below the mode.


class Ridge(NamedTuple):
    """It maps the free directions, and then the residuals in the fixed ones, to whitened ones.

    Attributes:
        axes: Those directions, as columns.
        bends: Shape `(free + 1, bend)`.
        weights: Of each feature, in the fixed directions' means, their log sds, and the shear below
            the diagonal of their covariance's Cholesky factor.
    """

    axes: np.ndarray
    bends: np.ndarray
    weights: np.ndarray

    def bent(self, xp: Any, straight: Any) -> tuple[Any, Any]:
        """The whitened coordinates, and the log determinant of the map."""
        free, residuals = xp.split(straight, [len(self.bends) - 1])
        mean, log_sd, root = self._crest(xp, free)
        return self.axes @ xp.concatenate([free, mean + root @ residuals]), log_sd.sum()

    def straight(self, white: np.ndarray) -> np.ndarray:
        free, fixed = np.split(white @ self.axes, [len(self.bends) - 1])
        mean, _, root = self._crest(np, free)
        return np.concatenate([free, np.linalg.solve(root, fixed - mean)])

    def _crest(self, xp: Any, free: Any) -> tuple[Any, Any, Any]:
        size = len(self.axes) - len(free)
        rows = (_features(xp, free, self.bends) @ self.weights).reshape(-1, size)
        return rows[0], rows[1], (xp.eye(size, dtype=rows.dtype) + rows[2:]) * xp.exp(rows[1])


def ridge_of(
    density: Density, mode: Mode, root: np.ndarray, random: np.random.Generator
) -> Ridge | None:
    """Of one data set, whose whitening is `root`. It is fitted to the crest along rays."""
    slopes = mode.linear.slopes[0] @ root
    shares, axes = np.linalg.eigh(slopes.T @ slopes)
    count = int((shares < _FIXED).sum())
    if not (0 < count <= _MOST_FREE and 0 < len(shares) - count <= _MOST_FIXED):
        return None
    along, across = np.split(root @ axes, [count], 1)
    rays = random.normal(size=(_RAYS_EACH * count // SEARCHES, SEARCHES, count))
    rays *= _REACH / _STRIDES / np.linalg.norm(rays, axis=2, keepdims=True)
    points = []
    for strides in rays * random.uniform(0.7, 1, (*rays.shape[:2], 1)):
        fixed = last = np.zeros((SEARCHES, len(shares) - count))
        for free in strides * np.arange(1, _STRIDES + 1)[:, None, None]:
            fixed, last = 2 * fixed - last, fixed
            for _ in range(_NEWTON_STEPS):
                here = evaluated(density, mode.position + free @ along.T + fixed @ across.T)
                information = across.T @ (here.slopes.mT @ here.slopes + here.prior) @ across
                covariance, gradient = np.linalg.pinv(information), here.gradient @ across
                fixed = fixed - (step := np.einsum("ruv,rv->ru", covariance, gradient))
                rise, gain = here.loss - mode.linear.loss, (step * gradient).sum(1) / 2
                if not (gain[rise - gain < _LOWEST] > 0.1).any():
                    break
            for row in np.flatnonzero((rise < _LOWEST) & (gain < 1)):
                with contextlib.suppress(np.linalg.LinAlgError):
                    sd = np.diag(factor := np.linalg.cholesky(covariance[row]))
                    crest = *fixed[row], *np.log(sd), *np.tril(factor / sd, -1).ravel()
                    points.append([rise[row] - gain[row], *free[row], *crest])
    if len(points) < _RAYS_EACH * count:
        return None
    rises, free, values = np.split(np.array(points), [1, count + 1], 1)
    bends = random.normal(size=(count + 1, _BENDS_EACH * count))
    bends[1:] /= 2 * count**0.5
    trust = 1 / (1 + rises.clip(0))
    features = trust * _features(np, free, bends)
    penalty = 1e-6 * np.eye(features.shape[1])
    weights = np.linalg.solve(features.T @ features + penalty, features.T @ (trust * values))
    return Ridge(axes, bends, weights)


def _features(xp: Any, free: Any, bends: Any) -> Any:
    """Each is straight far out, where the crest was not followed."""
    linear = xp.concatenate([xp.ones_like(free[..., :1]), free], -1)
    return xp.concatenate([linear, xp.sqrt(1 + (linear @ bends) ** 2)], -1)
