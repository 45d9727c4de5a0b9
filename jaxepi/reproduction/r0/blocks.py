"""Run a kernel over many jobs in blocks, which bounds memory and keeps the shapes few."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.sharding import run_sharded

_ROW_MULTIPLE = 64
_JOBS_A_DEVICE = 16


def padded(counts: np.ndarray, rows: int) -> np.ndarray:
    """The first `rows` columns, and then NaN up to one of a few widths."""
    kept = counts[:, :rows]
    width = _ROW_MULTIPLE << (max(int(rows) - 1, 0) // _ROW_MULTIPLE).bit_length()
    return np.pad(kept, ((0, 0), (0, width - kept.shape[1])), constant_values=np.nan)


def run_jobs(kernel: Callable[[Any, Any, Any], Any], static: Any, shared: Any, jobs: Any) -> Any:
    """`kernel(static, shared, job)` for each row of the arrays in `jobs`, as NumPy arrays.

    Jobs go in blocks of one size, so the kernel compiles once. A block is filled up with jobs of
    zeros, which a kernel must finish at once.
    """
    count, size = len(jax.tree.leaves(jobs)[0]), _JOBS_A_DEVICE * jax.local_device_count()

    def block(first: int) -> Any:
        # Dealing the jobs out in turn gives each device a share of a part-filled block.
        order = np.arange(size).reshape(_JOBS_A_DEVICE, -1).T.ravel()
        real = min(size, count - first)

        def marked(rows: np.ndarray) -> PerReplicate:
            full = np.zeros((size, *rows.shape[1:]), rows.dtype)
            full[:real] = rows[first : first + real]
            return PerReplicate(full[order])

        found = run_sharded(_each, (kernel, static), (shared, jax.tree.map(marked, jobs)))
        return jax.tree.map(lambda x: np.asarray(x)[np.argsort(order)[:real]], found)

    return jax.tree.map(lambda *parts: np.concatenate(parts), *map(block, range(0, count, size)))


def _each(settings: tuple[Callable[..., Any], Hashable], tree: Any) -> Any:
    kernel, static = settings
    return map_replicates(lambda one: kernel(static, *one), tree)
