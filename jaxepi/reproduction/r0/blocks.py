"""Run a function over many jobs in blocks, which bounds memory and keeps the shapes few."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.runtime.batching import PerReplicate
from jaxepi.runtime.blocks import Gathered, dealt, in_blocks
from jaxepi.runtime.devices import devices_for
from jaxepi.runtime.sharding import run_each

_ROW_MULTIPLE = 64
_JOBS_A_DEVICE = 16


class Outbreaks(NamedTuple):
    """Series moved to begin at their first case. Each array has the series first.

    Attributes:
        counts: From the first case on, and then NaN.
        first: The row of that case in the user's series.
        least: The fewest rows that the window may have.
        most: The most.
    """

    counts: np.ndarray
    first: np.ndarray
    population: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def only(self, rows: np.ndarray) -> "Outbreaks":
        return Outbreaks(*(x[rows] for x in self))

    def fixed(self, windows: np.ndarray) -> "Outbreaks":
        return self._replace(least=windows, most=windows)

    def within(self, windows: np.ndarray) -> np.ndarray:
        return np.where(np.arange(self.counts.shape[1]) < windows[:, None], self.counts, np.nan)


def padded(counts: np.ndarray, rows: int) -> np.ndarray:
    """The first `rows` columns, and then NaN up to one of a few widths."""
    kept = counts[:, :rows]
    width = _ROW_MULTIPLE << (max(int(rows) - 1, 0) // _ROW_MULTIPLE).bit_length()
    return np.pad(kept, ((0, 0), (0, width - kept.shape[1])), constant_values=np.nan)


def run_jobs(work: Callable[[Any, Any, Any], Any], static: Any, shared: Any, jobs: Any) -> Any:
    """`work(static, shared, job)` for each row of the arrays in `jobs`, as NumPy arrays.

    Jobs go in blocks of one size, so it compiles once. A block is filled up with jobs of
    zeros, which it must finish at once.
    """
    count, devices = len(jax.tree.leaves(jobs)[0]), len(devices_for())
    order, results = dealt(_JOBS_A_DEVICE * devices, devices), Gathered(count)

    def filled(rows: range, values: np.ndarray) -> PerReplicate:
        full = np.zeros((len(order), *values.shape[1:]), values.dtype)
        full[order[: len(rows)]] = values[rows]
        return PerReplicate(full)

    for rows in in_blocks(range(count), len(order)):
        block = jax.tree.map(partial(filled, rows), jobs)
        parts, structure = jax.tree.flatten(run_each(work, shared, block, static=(static,)))
        results.put(rows, {i: np.asarray(x)[order[: len(rows)]] for i, x in enumerate(parts)})
    return jax.tree.unflatten(structure, results.values())
