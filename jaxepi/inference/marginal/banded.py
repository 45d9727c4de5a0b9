"""Laplace's approximation for a hidden series, at a cost linear in its length.

Each term touches only nearby times, and a few unknowns that all times share. So the curvature is a
band with a border, where `mode.py` would hold it whole.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

_CLOSE = 0.01  # A gain in log density that is not worth a step.
_MOST_STEPS, _MOST_HALVINGS, _MOST_ROUNDS = 60, 12, 15


class Banded:
    """The normal law whose precision is JᵀJ. The last `border` unknowns may meet any other."""

    def __init__(self, slopes: Any, border: int) -> None:
        whole, self.size = (slopes.T @ slopes).tocoo(), slopes.shape[1] - border
        rows, columns, values = whole.row, whole.col, whole.data
        inner, outer = (rows <= columns) & (columns < self.size), columns >= self.size
        lags = columns[inner] - rows[inner]
        band, edge = np.zeros((lags.max() + 1, self.size)), np.zeros((slopes.shape[1], border))
        band[-1 - lags, columns[inner]] = values[inner]
        edge[rows[outer], columns[outer] - self.size] = values[outer]
        band[-1] *= 1 + 1e-13
        self.root = linalg.cholesky_banded(band)
        self.carry = self._within(edge[: self.size]) if border else edge
        self.corner = np.linalg.cholesky(edge[self.size :] - edge[: self.size].T @ self.carry)

    def log_determinant(self) -> float:
        return 2 * (np.log(self.root[-1]).sum() + np.log(np.diag(self.corner)).sum())

    def solve(self, pulls: np.ndarray) -> np.ndarray:
        own, common = np.split(pulls, [self.size])
        common = np.linalg.solve(self.corner @ self.corner.T, common - self.carry.T @ own)
        return np.concatenate([self._within(own) - self.carry @ common, common])

    def draws(self, normals: np.ndarray) -> np.ndarray:
        """About zero, from independent normals of shape `(unknown, draw)`."""
        own, common = np.split(normals, [self.size])
        common = np.linalg.solve(self.corner.T, common)
        own = linalg.lapack.dtbtrs(self.root, own)[0]
        return np.concatenate([own - self.carry @ common, common])

    def _within(self, pulls: np.ndarray) -> np.ndarray:
        return linalg.cho_solve_banded((self.root, False), pulls)


class Squares(NamedTuple):
    """Minus a log density near one position.

    `linear()` gives its terms' standardised misses m and sparse slopes J, so that its gradient is
    Jᵀm and its information JᵀJ.
    """

    loss: float
    linear: Callable[[], tuple[np.ndarray, sparse.csr_array]]


class Top(NamedTuple):
    """The mode under some spreads, and the log of their marginal density."""

    spreads: np.ndarray
    position: np.ndarray
    normal: Banded
    evidence: float
    converged: bool


Terms = Callable[[np.ndarray, np.ndarray], Squares]
"""Of a position, and of the logarithms of the spreads."""


def top_of(terms: Terms, position: np.ndarray, spreads: np.ndarray, border: int) -> Top:
    """By Fisher's scoring."""
    here = terms(position, spreads)
    for _ in range(_MOST_STEPS):
        misses, slopes = here.linear()
        normal, gradient = Banded(slopes, border), slopes.T @ misses
        move = -normal.solve(gradient)
        if (gain := -(move @ gradient) / 2) < _CLOSE:
            break
        move /= max(abs(move).max() / 3, 1)
        for _ in range(_MOST_HALVINGS):
            if (there := terms(position + move, spreads)).loss < here.loss - gain / 1e4:
                break
            move /= 2
        else:
            break
        position, here = position + move, there
    evidence = min(gain, _CLOSE) - here.loss - normal.log_determinant() / 2
    return Top(spreads, position, normal, evidence, gain < 1)


def mixture_of(terms: Terms, first: Top, border: int) -> tuple[list[Top], np.ndarray]:
    """Modes on a grid of spreads about the likeliest, and their weights (Rue et al. 2009)."""
    centre, size = first, len(first.spreads)
    steps = np.full(size, 0.4)

    def beside(offset: Any) -> Top:
        return top_of(terms, centre.position, centre.spreads + offset, border)

    for _ in range(_MOST_ROUNDS):
        sides = [[beside(sign * step) for step in np.diag(steps)] for sign in (-1, 1)]
        low, high = np.array([[top.evidence - centre.evidence for top in x] for x in sides])
        bend = np.maximum(-(low + high) / steps**2, 0.5)
        move, wanted = np.clip((high - low) / (2 * steps * bend), -1.5, 1.5), 1.5 / bend**0.5
        if (abs(move) < wanted / 3).all() and (steps < 1.6 * wanted).all():
            break
        best = max([centre, beside(move), *sides[0], *sides[1]], key=lambda top: top.evidence)
        if best is centre and (steps < 1.6 * wanted).all():
            break
        centre, steps = best, np.minimum(wanted, 1.2)
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=size))) * np.minimum(wanted, 1.2)
    tops = [beside(offset) if offset.any() else centre for offset in offsets]
    weights = np.exp((logs := np.array([top.evidence for top in tops])) - logs.max())
    return tops, weights / weights.sum()
