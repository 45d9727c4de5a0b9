"""Weighted and windowed sums along the last axis, which is time.

None uses a Fourier transform or a difference of running totals. Either would drown a small sum
that follows a large wave in rounding error, and turn an exact zero into noise.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxepi.inference.rt.notes import spans

_CHUNK = 64  # Times a matrix product: wide enough for BLAS, with few wasted zeros.


def banded_sums(
    rows: np.ndarray, weights: Callable[[np.ndarray], np.ndarray], behind: int, ahead: int
) -> np.ndarray:
    """At each time, a weighted sum of the entries from `behind` before it to `ahead` after it.

    `weights` maps a run of times to their matrix, shape `(time, behind + time + ahead)`.
    """
    count = rows.shape[-1]
    flat = rows.reshape(-1, count)
    sums = np.empty(flat.shape)
    for first in range(0, count, _CHUNK):
        stop = min(first + _CHUNK, count)
        low, high = max(first - behind, 0), min(stop + ahead, count)
        block = weights(np.arange(first, stop))[:, low - first + behind : high - first + behind]
        sums[:, first:stop] = flat[:, low:high] @ block.T
    return sums.reshape(rows.shape)


def fixed_sums(rows: np.ndarray, weights: np.ndarray, behind: int) -> np.ndarray:
    """At each time t, the sum over k of `weights[k] * rows[t - behind + k]`."""
    padded = np.pad(weights, _CHUNK - 1)
    matrix = np.ascontiguousarray(sliding_window_view(padded, len(weights) + _CHUNK - 1)[::-1])
    return banded_sums(rows, lambda times: matrix[: len(times)], behind, len(weights) - 1 - behind)


def past_sums(rows: np.ndarray, by_lag: np.ndarray) -> np.ndarray:
    """At each time t, the sum over s of `by_lag[s] * rows[t - s]`."""
    by_lag = by_lag[: rows.shape[-1]]
    return fixed_sums(rows, by_lag[::-1], len(by_lag) - 1)


def future_sums(rows: np.ndarray, by_lag: np.ndarray) -> np.ndarray:
    """At each time t, the sum over s of `by_lag[s] * rows[t + s]`."""
    return fixed_sums(rows, by_lag[: rows.shape[-1]], 0)


def delayed(rows: np.ndarray, steps: int) -> np.ndarray:
    """At each time, the entry `steps` earlier, or 0 before the first."""
    moved = np.zeros_like(rows)
    moved[..., steps:] = rows[..., : max(rows.shape[-1] - steps, 0)]
    return moved


@dataclass(frozen=True)
class Windows:
    """Spans of rows with both ends included.

    Attributes:
        starts: Shape `(window,)`. Negative where a sliding window begins before the series.
        ends: Increasing, shape `(window,)`.
        length: The common length, if a window ends at every row.
    """

    starts: np.ndarray
    ends: np.ndarray
    length: int | None = None

    @classmethod
    def sliding(cls, length: int, rows: int) -> "Windows":
        length = min(length, rows + 1)
        return cls(np.arange(rows) - length + 1, np.arange(rows), length)

    @property
    def lengths(self) -> np.ndarray:
        return self.ends - self.starts + 1

    def sums(self, rows: np.ndarray, skip: int = 0) -> np.ndarray:
        """The sum in each window, without its first `skip` entries: shape `(..., window)`."""
        if self.length is None:
            ranges = zip(self.starts + skip, self.ends + 1, strict=True)
            return np.stack([rows[..., start:stop].sum(-1) for start, stop in ranges], axis=-1)
        # Sums over 1, 2, 4, ... rows are put together by the binary digits of the length.
        length, count = self.length - skip, rows.shape[-1]
        total, run, width, done = np.zeros(rows.shape), rows.astype(float), 1, 0
        while width <= length:
            if length & width:
                total[..., done:] += run[..., : max(count - done, 0)]
                done += width
            if 2 * width <= length:
                run = run + delayed(run, width)
            width *= 2
        return total


def bridged(rows: np.ndarray) -> np.ndarray:
    """On `(series, time)`, with straight lines across their gaps and 0 outside their spans."""
    absent, times = np.isnan(rows), np.arange(rows.shape[-1])
    values, gaps = np.where(absent, 0, rows), absent & spans(rows)
    for row in np.flatnonzero(gaps.any(-1)):
        seen = ~absent[row]
        values[row, gaps[row]] = np.interp(times[gaps[row]], times[seen], rows[row, seen])
    return values
