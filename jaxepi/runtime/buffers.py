"""Trees of arrays whose rows a compiled loop reads and writes in place."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def blank_rows(row: T, count: int) -> T:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), row)


def read_row(rows: T, index: Any) -> T:
    """An index out of range means the nearest row, here and in `write_row`."""

    def read(x: Array) -> Array:
        return lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)

    return jax.tree.map(read, rows)


def write_row(rows: T, index: Any, row: T) -> T:
    def write(x: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(x, new, index, 0, allow_negative_indices=False)

    return jax.tree.map(write, rows, row)
