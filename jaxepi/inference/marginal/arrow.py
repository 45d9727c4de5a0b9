"""Linear algebra for groups that share a few unknowns, at a cost linear in their number."""

import numpy as np


class Arrow:
    """A normal law from each group's curvature, shape `(group, unknown, unknown)`.

    The `shared` unknowns are the same in every group, and the `held` ones do not vary.

    Attributes:
        within: Each group's covariance given the shared unknowns.
        carry: How its mean follows those, shape `(group, unknown, shared)`.
        between: Their own covariance.
    """

    def __init__(self, curvature: np.ndarray, shared: np.ndarray, held: np.ndarray) -> None:
        self.shared, held = shared, np.broadcast_to(held, curvature.shape[:2])
        self.within = _inverse(curvature, ~held & ~shared)
        self.carry = np.eye(len(shared))[:, shared] - self.within @ curvature[..., shared]
        left = (self.carry.mT @ curvature @ self.carry).sum(0)
        self.between = _inverse(left, np.logical_not(held[:, shared].any(0)))

    def covariance(self) -> np.ndarray:
        return self.within + self.carry @ self.between @ self.carry.mT

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Newton's step uphill, for the sum of the groups' gradients."""
        common = self.between @ np.einsum("gus,gu->s", self.carry, gradient)
        return np.einsum("guv,gv->gu", self.within, gradient) + self.carry @ common

    def roots(self) -> np.ndarray:
        """From independent normals, of which the shared come first, to each group's unknowns."""
        own = np.linalg.cholesky(self.within[:, ~self.shared][..., ~self.shared])
        placed = np.eye(len(self.shared))[:, ~self.shared] @ own
        return np.concatenate([self.carry @ np.linalg.cholesky(self.between), placed], axis=2)


def _inverse(matrix: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Of the rows and columns that are `used`, with zeros in the others."""
    both, eye = used[..., :, None] & used[..., None, :], np.eye(used.shape[-1])
    matrix = np.where(both, matrix, eye)
    size = np.sqrt(np.maximum(np.einsum("...ii->...i", matrix), 1e-100))
    sizes = size[..., :, None] * size[..., None, :]
    found = np.linalg.inv(matrix / sizes + 1e-13 * eye) / sizes
    return np.where(both, (found + found.mT) / 2, 0)
