"""The time of a switch, whose loss has a corner at each observation, and many minima."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from jaxepi.inference.optimize.optimisers import Optimum
from jaxepi.inference.optimize.search import Box, better_of

_COARSE, _FINE, _ZOOMS = 32, 12, 3
REFITS = 2 * _COARSE + _FINE * _ZOOMS


@dataclass(frozen=True)
class Scan:
    """Fits with the unknown at `index` held at each of many times."""

    index: int
    fits: list[Optimum]
    times: np.ndarray  # Shape `(fit, dataset)`.

    @property
    def losses(self) -> np.ndarray:
        return np.array([found.local.loss for found in self.fits])

    def around(self, highest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest times outside all whose loss is at most this; infinite if there are none."""
        within = self.losses <= highest
        first = np.where(within, self.times, np.inf).min(0)
        last = np.where(within, self.times, -np.inf).max(0)
        return (
            np.where(self.times < first, self.times, -np.inf).max(0),
            np.where(self.times > last, self.times, np.inf).min(0),
        )

    def limits(self, least: np.ndarray, rise: np.ndarray) -> np.ndarray:
        """Where the loss first and last lies within `rise` of the `least`, shape `(2, dataset)`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            roots = np.sqrt(np.maximum(self.losses - least, 0) / rise)
        found, columns = [], np.arange(len(least))
        for side, outside in zip((-1, 1), self.around(least + rise), strict=True):
            inner = np.where(roots <= 1, side * self.times, -np.inf).argmax(0), columns
            outer = (self.times == outside).argmax(0), columns
            with np.errstate(divide="ignore", invalid="ignore"):
                share = (1 - roots[inner]) / (roots[outer] - roots[inner])
                between = self.times[inner] + share * (outside - self.times[inner])
            found.append(np.where(np.isinf(outside), outside, between))
        return np.array(found)


def scan(
    run: Callable[[Box], Optimum],
    box: Box,
    best: Optimum,
    index: int,
    indices: Sequence[int],
    span: tuple[float, float],
    rise_of: Callable[[Optimum, int], np.ndarray],
) -> tuple[Scan, Optimum]:
    """The profile of one of the switches at `indices`, and the best fit over its whole `span`.

    `rise_of` gives the rise in the loss at the ends of an interval, on which the scan closes in.
    """
    columns = np.arange(box.start.shape[1])
    low, high = (np.clip(x, box.lower[:, index], box.upper[:, index]) for x in span)

    def held_at(time: np.ndarray, start: np.ndarray) -> Optimum:
        return run(box.holding(columns == index, np.where(columns == index, time[:, None], start)))

    def scan_of(fits: list[Optimum]) -> Scan:
        return Scan(index, fits, np.array([box.values(x.position)[:, index] for x in fits]))

    # The best so far may lie in the wrong valley, so each time is also tried from the given start.
    values = box.values(best.position)
    fresh = np.where(np.isin(columns, indices), values, box.start)
    times = np.linspace(low, high, 2 * _COARSE + 1)[1::2]
    fits = [best, *(better_of(held_at(t, values), held_at(t, fresh)) for t in times)]
    for zoom in range(_ZOOMS + 1):
        lowest = reduce(better_of, fits)
        values = box.values(lowest.position)
        if zoom < _ZOOMS:
            ends = scan_of(fits).around(lowest.local.loss + rise_of(lowest, index))
            first, last = np.clip(ends, low, high)
            times = np.linspace(first, last, _FINE + 2)[1:-1]
            fits += [held_at(time, values) for time in times]
    # A minimum on a corner has no point at which the gradient vanishes.
    best = run(box._replace(start=values))
    best = better_of(lowest, best._replace(converged=best.converged | lowest.converged))
    return scan_of([*fits, best]), best
