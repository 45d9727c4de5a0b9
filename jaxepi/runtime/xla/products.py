"""Matrix products in a compiled loop.

Those of one evaluation are kept, with its activations, for when it is differentiated. Inside a
kernel, products and large sums are written out, since it cannot call a library.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.runtime.trees import read_row
from jaxepi.runtime.xla.jaxprs import Operation, interpret

T = TypeVar("T")
Padded = dict[int, tuple[Array, Array]]
"""By the `id` of each matrix that enclosing loops hold fixed, it and its transpose, padded."""
Dimensions = lax.DotDimensionNumbers
_LEAST_TERMS = 8  # A shorter sum is worked out again about as fast as it is stored and read.
_SLOPES: dict[str, Callable[[Array], Array]] = dict(  # From the function's value.
    tanh=lambda y: (1 + y) * (1 - y), logistic=lambda y: y * (1 - y), exp=lambda y: y
)
LEAST_LIBRARY_REDUCTION = 1024  # XLA hands larger sums to a library; its own limit is 4096.
_LEAST_TILED = 8
_MOST_PRODUCTS_APART = 32  # Each sum that XLA is left with costs an allocation in every call.
_PADDED_ENTRIES = range(2**12, 2**18)  # Such a matrix is read from the second-level cache.
REDUCTIONS: dict[str, tuple[Any, Any]] = {
    "reduce_sum": (jnp.sum, lax.add),
    "reduce_max": (jnp.max, lax.max),
    "reduce_min": (jnp.min, lax.min),
}


def with_products(
    function: Callable[[Any], T], tree: Any, known: Sequence[Array] = ()
) -> tuple[T, tuple[Array, ...]]:
    """`function(tree)` and its products, which an earlier call may give back as `known`."""
    found: list[Array] = []

    def rule(operation: Operation, args: list[Any]) -> list[Any]:
        results = operation(*args)
        if operation.name == "dot_general" and _terms(operation) >= _LEAST_TERMS:
            found.append(_in_place_of(results[0], known[len(found)]) if known else results[0])
            return found[-1:]
        if operation.name in _SLOPES and results[0].size >= _LEAST_TERMS:
            found.append(
                _activation(operation.name, args[0], known[len(found)]) if known else results[0]
            )
            return found[-1:]
        return results

    result = interpret(function, [tree], jax.tree.leaves(tree), rule, enter_calls=False)
    return result, tuple(found)


def _terms(product: Operation) -> int:
    return math.prod(product.shapes[0][i] for i in product.settings["dimension_numbers"][0][0])


@jax.custom_jvp
def _in_place_of(product: Array, known: Array) -> Array:
    """Only the derivative of `product` is read, so the compiler drops its value."""
    return known


_in_place_of.defjvp(lambda primals, tangents: (primals[1], tangents[0]))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _activation(name: str, argument: Array, known: Array) -> Array:
    return known


_activation.defjvp(lambda name, at, tangents: (at[1], _SLOPES[name](at[1]) * tangents[0]))


def with_padding(padded: Padded, fixed: list[Array]) -> Padded:
    """Rows that straddle cache lines take half as long again. JAX drops a copy that is not read."""

    def whole(x: Array) -> Array:
        return jnp.pad(x, [(0, -size % _LEAST_TILED) for size in x.shape])

    return padded | {
        id(x): (whole(x), whole(x.T))
        for x in fixed
        if id(x) not in padded and jnp.ndim(x) == 2 and x.size in _PADDED_ENTRIES
        if jnp.issubdtype(x.dtype, jnp.floating)
    }


def reduce(x: Array, name: str, axes: tuple[int, ...]) -> Array:
    """One of `REDUCTIONS`, with no library call."""
    whole, pairwise = REDUCTIONS[name]
    if x.size < LEAST_LIBRARY_REDUCTION:
        return whole(x, axis=axes)
    for axis in sorted(axes, reverse=True):
        rows = jnp.moveaxis(x, axis, 0)
        x = lax.scan(lambda total, row: (pairwise(total, row), None), rows[0], rows[1:])[0]
    return x


def _is_matrix_by_vector(left: Array, right: Array, dimensions: Dimensions) -> bool:
    plain = len(dimensions[0][0]) == 1 and not dimensions[1][0] and left.ndim * right.ndim == 2
    floats = left.dtype == right.dtype and left.dtype in (jnp.float32, jnp.float64)
    return plain and floats and min(left.shape + right.shape) >= _LEAST_TILED


def dot(
    left: Array,
    right: Array,
    dimensions: Dimensions,
    padded: Padded,
    opaque: Callable[[Array], Array],
) -> Array:
    """`lax.dot_general` with no library call. `opaque` keeps XLA from fusing across a value."""
    summed, batch = dimensions
    if _is_matrix_by_vector(left, right, dimensions):
        matrix, vector, axis = (left, right, 0) if left.ndim == 2 else (right, left, 1)
        if id(matrix) not in padded:
            # XLA writes this one out itself, and would work out the vector again for every row.
            return jnp.tensordot(matrix, opaque(vector), (summed[axis][0], 0))
        rows = padded[id(matrix)][summed[axis][0]]  # Two stream from the cache faster than eight.
        return _by_rows(rows, vector, jnp.zeros_like(rows[0]), 2)[: matrix.size // len(vector)]

    def arranged(x: Array, side: int) -> Array:
        named = (*summed[side], *batch[side])
        return x.transpose(*named, *(axis for axis in range(x.ndim) if axis not in named))

    left, right = arranged(left, 0), arranged(right, 1)
    shared = len(summed[0]) + len(batch[0])
    own_left, own_right = left.ndim - shared, right.ndim - shared
    left = left.reshape(left.shape + (1,) * own_right)
    right = right.reshape(right.shape[:shared] + (1,) * own_left + right.shape[shared:])
    if len(summed[0]) == 1 and 0 < (left * right).size <= _MOST_PRODUCTS_APART:
        # Fused with this, an activation would not be vectorised.
        return opaque(_by_halves(left * right))
    if not summed[0] or (terms := left * right).size < LEAST_LIBRARY_REDUCTION:
        return jnp.sum(left * right, axis=tuple(range(len(summed[0]))))
    first = jnp.zeros(terms.shape[1:], terms.dtype)
    total = _by_rows(left, right, first, min(len(left), 8))
    return reduce(total, "reduce_sum", tuple(range(len(summed[0]) - 1)))


def _by_rows(left: Array, right: Array, total: Array, together: int) -> Array:
    """Add the products of their rows, `together` in each pass over the total."""

    def add(first: Array | int, count: int, total: Array) -> Array:
        for offset in range(count):
            total += read_row(left, first + offset) * read_row(right, first + offset)
        return total

    turns, rest = divmod(len(right), together)
    total = lax.fori_loop(0, turns, lambda i, total: add(i * together, together, total), total)
    return add(turns * together, rest, total)


def _by_halves(terms: Array) -> Array:
    if (half := len(terms) // 2) == 0:
        return terms[0]
    total = _by_halves(terms[:half] + terms[half : 2 * half])
    return total + terms[-1] if len(terms) % 2 else total
