"""Read and replace parts of a tree: leaves by their places, and a row of every leaf."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax

T = TypeVar("T")


def picked(tree: Any, places: Iterable[int]) -> list[Any]:
    leaves = jax.tree.leaves(tree)
    return [leaves[i] for i in places]


def replaced(tree: T, places: Iterable[int], values: Sequence[Any]) -> T:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, with_items(leaves, places, values))


def with_items(items: Sequence[Any], places: Iterable[int], values: Sequence[Any]) -> list[Any]:
    changed = dict(zip(places, values, strict=True))
    return [changed.get(i, x) for i, x in enumerate(items)]


def bytes_of(tree: Any) -> int:
    """Its leaves need only a size and a type."""
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree))


def blank_rows(row: T, count: int) -> T:
    """To be written before they are read. With equal fills XLA would make one and copy it."""
    leaves, structure = jax.tree.flatten(row)
    filled = (lax.full((count, *x.shape), i % 100, x.dtype) for i, x in enumerate(leaves))
    return jax.tree.unflatten(structure, filled)


def read_row(rows: T, index: Any) -> T:
    """An index out of range means the nearest row, here and in `write_row`."""

    def read(x: Array) -> Array:
        return lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)

    return jax.tree.map(read, rows)


def write_row(rows: T, index: Any, row: T) -> T:
    def write(x: Array, new: Array) -> Array:
        return lax.dynamic_update_index_in_dim(x, new, index, 0, allow_negative_indices=False)

    return jax.tree.map(write, rows, row)
