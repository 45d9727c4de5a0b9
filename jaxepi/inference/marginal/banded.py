"""Laplace's approximation for a hidden series, at a cost linear in its length.

Each term touches only nearby times, and a few unknowns that all times share. So the Fisher
information is a band with a border, where `mode.py` would hold it whole.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg import lapack

from jaxepi.inference.problem.base import Local

_CLOSE = 0.1  # A gain in log density so small that the quadratic model can be trusted with it.
_MOST_STEPS, _MOST_HALVINGS, _MOST_ROUNDS = 100, 12, 15
_REACH, _FURTHEST = 1.6, 1.2  # Of the outer points, in sds and in the log of a scale.


class Banded:
    """A normal distribution about zero, by its precision.

    Args:
        band: Entry `[i, d]` joins unknown i to unknown i + d.
        border: The columns of the last few unknowns, which may meet any other.
    """

    def __init__(self, band: np.ndarray, border: np.ndarray) -> None:
        self.size = len(band)
        self.root, failed = lapack.dpbtrf(band.T, lower=True)
        self.edge = self._divided(border[: self.size])
        corner, also = lapack.dpotrf(border[self.size :] - self.edge.T @ self.edge, lower=True)
        if failed or also:
            raise np.linalg.LinAlgError("The precision is not positive definite.")
        self.inverse_corner = lapack.dtrtri(corner, lower=True)[0]

    def log_determinant(self) -> float:
        return 2 * (np.log(self.root[0]).sum() - np.log(self.inverse_corner.diagonal()).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        own = self._divided(right[: self.size])
        common = self.inverse_corner @ (right[self.size :] - self.edge.T @ own)
        common = self.inverse_corner.T @ common
        return np.concatenate([self._divided(own - self.edge @ common, "T"), common])

    def variances(self) -> np.ndarray:
        """Of the unknowns in the band, by Takahashi's recursion over blocks."""
        width = len(self.root)
        count = -(-self.size // width)
        columns = np.zeros((count * width, 2 * width))
        columns[: self.size, :width], columns[self.size :, 0] = self.root.T, 1
        rows = np.arange(self.size - width, self.size)[:, None]
        columns[rows[:, 0], :width] *= rows + np.arange(width) < self.size
        # Shifting each column down to its place gives the root's blocks, transposed.
        block, step = columns.strides[0] * width, columns.itemsize
        shape, strides = (count, width, 2 * width), (block, columns.strides[0] - step, step)
        covariance, parts = np.zeros((width, width)), []
        for pair in as_strided(columns, shape, strides)[::-1]:
            inverse = lapack.dtrtri(pair[:, :width])[0]
            carried = inverse @ pair[:, width:]
            covariance = inverse @ inverse.T + carried @ covariance @ carried.T
            parts.append(covariance.diagonal())
        shared = self._divided(self.edge @ self.inverse_corner.T, "T")
        return np.concatenate(parts[::-1])[: self.size] + (shared**2).sum(1)

    def _divided(self, right: np.ndarray, transposed: str = "N") -> np.ndarray:
        return lapack.dtbtrs(self.root, right, "L", transposed)[0]


class Conditional(NamedTuple):
    """The mode under some log scales, and their log marginal density."""

    log_scales: np.ndarray
    position: np.ndarray
    normal: Banded
    evidence: float
    converged: bool


Terms = Callable[[np.ndarray, np.ndarray], Local]
"""Of a position and the log scales. The curvature is the arguments of `Banded`."""


def conditional_mode(
    terms: Terms, position: np.ndarray, log_scales: np.ndarray, tolerance: float = _CLOSE
) -> Conditional:
    """By Fisher's scoring."""
    here = terms(position, log_scales)
    for _ in range(_MOST_STEPS):
        normal = Banded(*here.curvature)
        move = -normal.solve(here.gradient)
        gain = -(move @ here.gradient) / 2
        move /= max(abs(move).max() / 3, 1)
        if gain < tolerance:
            position = position + move
            break
        for _ in range(_MOST_HALVINGS):
            if (there := terms(position + move, log_scales)).loss < here.loss - gain / 1e4:
                break
            move /= 2
        else:
            break
        position, here = position + move, there
    evidence = min(gain, tolerance) - here.loss - normal.log_determinant() / 2
    return Conditional(log_scales, position, normal, evidence, gain < 1)


def mixture_of(
    terms: Terms, position: np.ndarray, log_scales: np.ndarray, steps: np.ndarray
) -> tuple[list[Conditional], np.ndarray]:
    """Modes at the likeliest scales and on either side of each, and their weights.

    That is the star of a central composite design (Rue, Martino & Chopin 2009). `steps` is a first
    guess at its arms.
    """
    centre = conditional_mode(terms, position, log_scales)
    for _ in range(_MOST_ROUNDS):
        sides = []
        for step in np.diag(steps):
            sides.append(low := conditional_mode(terms, centre.position, centre.log_scales - step))
            mirrored = 2 * centre.position - low.position
            sides.append(conditional_mode(terms, mirrored, centre.log_scales + step))
        lows, highs = np.reshape([x.evidence - centre.evidence for x in sides], (-1, 2)).T
        bend = np.maximum(-(lows + highs) / steps**2, 0.5)
        move = np.clip((highs - lows) / (2 * steps * bend), -1.5, 1.5)
        wanted = np.minimum(_REACH / bend**0.5, _FURTHEST)
        spaced = (abs(np.log(steps / wanted)) < 0.4).all()
        if spaced and (abs(move) < wanted / 3).all():
            break
        moved = conditional_mode(terms, centre.position, centre.log_scales + move)
        best = max([centre, moved, *sides], key=lambda x: x.evidence)
        if best is centre and spaced:
            break
        centre, steps = best, wanted
    logs = np.column_stack([lows, highs, 0 * lows])
    along = np.exp(logs - logs.max(1, keepdims=True))
    outer = (along / along.sum(1, keepdims=True))[:, :2].ravel()
    weights = np.append(max(1 - outer.sum(), 0.1), outer)
    return [centre, *sides], weights / weights.sum()
