"""Matrices between strata, at a cost that goes with their entries."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.runtime.batching import PerReplicate, is_marked
from jaxepi.runtime.tracing import computed_once, is_traced
from jaxepi.runtime.xla.bilinear import bilinear

_MOST_APART = 16  # So many rows of a table are added in one pass.
_MOST_FILLING = 1000  # Gathering this many zeros costs about as much as another table.


@dataclass(frozen=True)
class Pattern:
    """Where a square matrix has entries, row by row. A program is compiled for each pattern."""

    size: int
    _places: bytes = field(repr=False)

    @classmethod
    def of(cls, size: int, places: np.ndarray) -> "Pattern":
        """`places` count along the rows, in order. A pattern is never empty."""
        return cls(size, np.array(places if len(places) else [0], np.int64).tobytes())

    @property
    def places(self) -> np.ndarray:
        return np.frombuffer(self._places, np.int64)

    @property
    def rows(self) -> np.ndarray:
        return (self.places // self.size).astype(np.int32)

    @property
    def columns(self) -> np.ndarray:
        return (self.places % self.size).astype(np.int32)


class Sparse(eqx.Module):
    values: Any  # Shape `(entry,)`.
    pattern: Pattern = eqx.field(static=True)

    def whole(self) -> Any:
        def filled(values: Any) -> Any:
            size, places = self.pattern.size, self.pattern.places
            if is_traced(values):
                flat: Any = jnp.zeros((*values.shape[:-1], size**2)).at[..., places].set(values)
            else:
                flat = np.zeros((*values.shape[:-1], size**2), values.dtype)
                flat[..., places] = values
            return flat.reshape(*values.shape[:-1], size, size)

        marked = is_marked(self.values)
        return PerReplicate(filled(self.values.values)) if marked else filled(self.values)


def sparsely(matrix: Any, most_entries: float) -> Any:
    """A bound matrix by its entries, if they are known and few enough."""
    array = matrix.values if is_marked(matrix) else matrix
    if is_traced(array) or array.ndim - is_marked(matrix) != 2:
        return matrix
    flat = array.reshape(*array.shape[:-2], -1)
    places = np.flatnonzero((np.atleast_2d(flat) != 0).any(0))
    if len(places) > most_entries:
        return matrix
    pattern = Pattern.of(array.shape[-1], places)
    values = flat[..., pattern.places]
    return Sparse(PerReplicate(values) if is_marked(matrix) else values, pattern)


def from_foreign(value: Any) -> Any:
    """A square matrix of SciPy's, or JAX's BCOO, as `Sparse`. Anything else stays as it is."""
    if hasattr(value, "tocoo"):
        found = value.tocoo()
        indices, values = np.column_stack([found.row, found.col]), found.data.astype(float)
    elif type(value).__name__ == "BCOO":
        indices, values = value.indices, value.data
    else:
        return value
    size = value.shape[0]
    if is_traced(indices) or value.shape != (size, size) or not values.size:
        return value.toarray() if hasattr(value, "toarray") else value.todense()
    rows, columns = np.asarray(indices, np.int64).T
    real = np.flatnonzero(rows < size)  # JAX pads with places that are out of range.
    places, which = np.unique(rows[real] * size + columns[real], return_inverse=True)
    if is_traced(values):
        return Sparse(jnp.zeros(len(places)).at[which].add(values[real]), Pattern.of(size, places))
    return Sparse(np.bincount(which, np.asarray(values)[real], 1), Pattern.of(size, places))


def entries_of(matrix: Any) -> Any:
    return matrix.values if isinstance(matrix, Sparse) else matrix


def by_entry(matrix: Any) -> Sparse:
    if isinstance(matrix, Sparse):
        return matrix
    return Sparse(matrix.ravel(), Pattern.of(len(matrix), np.arange(matrix.size)))


def off_diagonal(matrix: Any) -> Any:
    if not isinstance(matrix, Sparse):
        return jnp.where(np.eye(len(matrix), dtype=bool), 0, matrix)
    on = matrix.pattern.rows == matrix.pattern.columns
    return Sparse(jnp.where(on, 0, matrix.values), matrix.pattern) if on.any() else matrix


def row_sums(matrix: Any) -> Array:
    if isinstance(matrix, Sparse):
        return product(matrix, jnp.ones(matrix.pattern.size, matrix.values.dtype))
    return matrix.sum(1)


def product(matrix: Any, x: Array, *, transposed: bool = False) -> Array:
    """The matrix, or its transpose, times each vector along the last axis of `x`."""
    if not isinstance(matrix, Sparse):
        return x @ (matrix if transposed else matrix.T)
    both = (partial(f, matrix.pattern, transposed) for f in (_gathered, _transposes))
    return bilinear(*both, matrix.values, x)


def _ends(pattern: Pattern, transposed: bool) -> tuple[np.ndarray, np.ndarray]:
    return (pattern.columns, pattern.rows) if transposed else (pattern.rows, pattern.columns)


def _gathered(pattern: Pattern, transposed: bool, values: Array, x: Array) -> Array:
    (into, out_of), x = _ends(pattern, transposed), computed_once(x)

    def terms(table: np.ndarray) -> Array:
        return _entries(values, table) * picked(x, out_of[table])

    return _sums(terms, np.arange(len(into), dtype=np.int32), into, pattern.size)


def _transposes(
    pattern: Pattern, transposed: bool, values: Array, x: Array, weights: Array
) -> list[Array]:
    """JAX would turn each gather into a scatter, which is slow to compile and to run."""
    into, out_of = _ends(pattern, transposed)
    of_values = (picked(weights, into) * picked(x, out_of)).reshape(-1, len(into)).sum(0)
    return [of_values, _gathered(pattern, not transposed, values, weights)]


def picked(x: Array, places: np.ndarray) -> Array:
    return jnp.asarray(x).at[..., places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def summed_by(terms: Array, groups: np.ndarray, size: int) -> Array:
    """Along the last axis."""
    places = np.arange(len(groups), dtype=np.int32)
    return _sums(partial(_entries, computed_once(terms)), places, groups, size)


def _entries(values: Array, table: np.ndarray) -> Array:
    return jnp.where(table < 0, 0, picked(values, np.maximum(table, 0)))


def _sums(
    terms: Callable[[np.ndarray], Array], places: np.ndarray, groups: np.ndarray, size: int
) -> Array:
    """`terms` takes a column of places for each group, filled up with -1.

    Gathering is several times faster than scattering. So that the table is not mostly filling,
    the groups with far more terms than the rest continue in a narrower one.
    """
    counts, order = np.bincount(groups, minlength=size), np.argsort(groups, kind="stable")
    depth = counts.max()
    if depth * size - len(groups) > size + _MOST_FILLING:
        depth = max(int(np.quantile(counts, 0.75)), 1)
    turns = np.arange(depth)[:, None]
    table = order.take(np.cumsum(counts) - counts + turns, mode="clip")
    filled = np.where(turns < counts, places[table], -1)
    found = reduce(add, map(terms, filled)) if depth <= _MOST_APART else terms(filled).sum(-2)
    if not len(rest := np.setdiff1d(order, table[turns < counts])):
        return computed_once(found)
    full, within = np.unique(groups[rest], return_inverse=True)
    back = np.full(size, -1, np.int32)
    back[full] = np.arange(len(full))
    return computed_once(found + _entries(_sums(terms, places[rest], within, len(full)), back))
