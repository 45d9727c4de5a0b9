"""Quantiles of a series over replicates that arrive in blocks of shape `(run, time)`.

Neither way depends on the order or the size of the blocks, or on which process saw them.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.runtime import hosts

BINS = 4096
BYTES_A_TIME = BINS * 4
_CACHED_VALUES = 2**15


class Held:
    """Keeps every value, so quantiles are exact."""

    def __init__(self, times: int) -> None:
        self._blocks = [np.empty((0, times))]

    def add(self, values: np.ndarray | Array, kept: np.ndarray) -> None:
        self._blocks.append(np.asarray(values, float)[kept])

    def join_hosts(self) -> None:
        self._blocks = [hosts.joined(np.concatenate(self._blocks))]

    def mean(self) -> np.ndarray:
        return np.concatenate(self._blocks).mean(0)

    def quantiles(self, shares: Sequence[float]) -> np.ndarray:
        return np.quantile(np.concatenate(self._blocks), shares, axis=0)


class Binned:
    """Keeps a histogram for each time, so memory does not grow with the replicates.

    A bin's width is the least power of two with which the values so far fit, so a wider range
    only merges bins. A quantile is off by less than 1/2000 of that range. It is exact at the
    least and the greatest value, and for whole numbers whose range is below 4,095.
    """

    def __init__(self, times: int, whole: bool) -> None:
        self._whole = whole
        self._counts = np.zeros((times, BINS), np.int32)
        self._sum = np.zeros(times)
        self._ends = np.repeat([[np.inf], [-np.inf]], times, axis=1)
        self._at_ends = np.zeros((2, times), np.int64)
        self._width, self._first = np.ones(times), np.zeros(times)

    def add(self, values: np.ndarray | Array, kept: np.ndarray) -> None:
        if not kept.any():
            return
        if isinstance(values, Array):
            return self._add_on_device(values, kept[:, None])
        values = np.asarray(values if kept.all() else values[kept], float)
        self._widen(values.min(0), values.max(0))
        offsets = self._first - BINS * np.arange(len(self._first))
        for rows in np.array_split(values, 1 + values.size // _CACHED_VALUES):
            self._at_ends += [(rows == end).sum(0, np.int32) for end in self._ends]
            self._sum += rows.sum(0)
            places = rows * (1 / self._width)
            np.floor(places, out=places)
            places -= offsets
            np.add.at(self._counts.reshape(-1), places.astype(np.intp).ravel(), np.int32(1))

    def _add_on_device(self, values: Array, kept: np.ndarray) -> None:
        """Only the histograms come to the host. On a CPU this takes a third longer than NumPy."""
        with jax.enable_x64(True):
            self._widen(*jax.device_get(_range(values, kept)))
            found = _counted(values, kept, self._ends, self._width, self._first)
        for total, part in zip((self._counts, self._sum, self._at_ends), found, strict=True):
            total += np.asarray(part)

    def join_hosts(self) -> None:
        ends = hosts.stacked(self._ends)
        if np.isfinite(ends).any():
            self._widen(ends[:, 0].min(0), ends[:, 1].max(0))
        self._counts, self._sum, self._at_ends = (
            hosts.stacked(x).sum(0, x.dtype) for x in (self._counts, self._sum, self._at_ends)
        )

    def mean(self) -> np.ndarray:
        return self._sum / self._counts[0].sum()

    def quantiles(self, shares: Sequence[float]) -> np.ndarray:
        counts, through = self._counts.ravel(), self._counts.cumsum(dtype=np.int64)
        count, times = int(through[BINS - 1]), np.arange(len(self._first))

        def ranked(rank: float) -> np.ndarray:
            among_all = int(rank) + count * times
            index = np.searchsorted(through, among_all, "right")
            place, within = index % BINS, 1 - (through[index] - among_all - 0.5) / counts[index]
            value = (self._first + place + within) * self._width
            value = np.clip(np.floor(value) if self._whole else value, *self._ends)
            value = np.where(rank < self._at_ends[0], self._ends[0], value)
            return np.where(rank >= count - self._at_ends[1], self._ends[1], value)

        ranks = np.multiply(shares, count - 1)
        pairs = ((ranked(np.floor(rank)), ranked(np.ceil(rank)), rank % 1) for rank in ranks)
        return np.array([below + share * (above - below) for below, above, share in pairs])

    def _widen(self, least: np.ndarray, most: np.ndarray) -> None:
        ends = np.array([np.minimum(least, self._ends[0]), np.maximum(most, self._ends[1])])
        self._at_ends *= ends == self._ends
        finest = 1.0 if self._whole else np.maximum(np.abs(ends).max(0) * 2.0**-40, 2.0**-200)
        width = 2 ** np.ceil(np.log2(np.maximum((ends[1] - ends[0]) / (BINS - 2), finest)))
        first = np.floor(ends[0] / width)
        moved = np.isfinite(self._ends[0]) & ((width != self._width) | (first != self._first))
        for time in np.flatnonzero(moved):
            used = np.flatnonzero(self._counts[time])
            places = np.floor((self._first[time] + used) * (self._width[time] / width[time]))
            self._counts[time] = np.bincount(
                (places - first[time]).astype(np.intp), self._counts[time, used], BINS
            )
        self._ends, self._width, self._first = ends, width, first


@jax.jit
def _range(values: Array, kept: Array) -> tuple[Array, Array]:
    values = values.astype(float)
    return values.min(0, initial=np.inf, where=kept), values.max(0, initial=-np.inf, where=kept)


@jax.jit
def _counted(
    values: Array, kept: Array, ends: Array, width: Array, first: Array
) -> Sequence[Array]:
    """The histograms, the sums, and how many values lie at each end of the range."""
    values, times = values.astype(float), jnp.arange(len(first))
    bins = jnp.where(kept, jnp.floor(values * (1 / width)) - first, 0).astype(jnp.int32)
    counts = jnp.zeros((len(first), BINS), jnp.int32).at[times, bins].add(kept.astype(jnp.int32))
    return counts, values.sum(0, where=kept), ((values == ends[:, None]) & kept).sum(1)
