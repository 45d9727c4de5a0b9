"""Compile a whole loop as one CPU function.

XLA's CPU runtime dispatches each operation of a loop body separately, which costs far more than
the arithmetic of a small model. A call marked `xla_cpu_small_call` is compiled as one function
instead. The emitter for such calls lacks sorts, general scatters, callbacks and library calls, and
fails only at compile time, so programs are checked against a list of known operations first.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from jaxepi.runtime.xla import support

MARK = "xla_cpu_small_call"
MAP_ROWS, LINEAR = "jaxepi_map_rows", "jaxepi_linear"

_ARITHMETIC = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp clz cos cosh digamma
    div eq erf erf_inv erfc exp exp2 expm1 floor fma fmuladd ge gt integer_pow is_finite le le_to
    lgamma log log1p log2 logistic lt lt_to max min mul ne neg nextafter not one_minus_square or
    polynomial population_count pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square sub tan tanh xor
"""
_ARRAYS = """
    argmax argmin bitcast_convert_type broadcast_in_dim concatenate convert_element_type copy
    dynamic_slice dynamic_update_slice empty gather iota pad reduce_and reduce_or reshape rev slice
    split squeeze stack tile transpose unstack
"""
_STRUCTURE = """
    closed_call cond custom_jvp_call custom_vjp_call jit scan stop_gradient while
    optimization_barrier eval_jaxpr nonbatchable select_if_vmap unvmap_all unvmap_any unvmap_max
    platform_index reshard
"""
_RANDOM = "random_bits random_fold_in random_seed random_split random_unwrap random_wrap"
_FUSABLE = frozenset(f"{_ARITHMETIC} {_ARRAYS} {_STRUCTURE} {_RANDOM} {MAP_ROWS} {LINEAR}".split())
_LEAST_LIBRARY_REDUCTION = 1024  # XLA hands larger sums to a library; its own limit is 4096.
_LEAST_TILED = 8
_MOST_PRODUCTS_APART = 32  # Each sum that XLA is left with costs an allocation in every call.


class _Unfusable(Exception):
    pass


def fused(program: ClosedJaxpr) -> Callable[..., Sequence[Array]] | None:
    """`program` as one CPU function, or `None` if that is not known to work."""
    if not support.fusing():
        return None
    try:
        function = jaxpr_as_fun(_without_library_calls(program))
    except _Unfusable:
        return None

    # XLA aborts the process if such a call leaves an argument unread. So each one is read, none is
    # empty, and a barrier keeps XLA from copying in those that it knows to be constant.
    @jax.jit
    def reading_all(*full: Array) -> tuple[Any, Any]:
        given = iter(full)
        args = [next(given) if x.size else jnp.zeros(x.shape, x.dtype) for x in program.in_avals]
        return function(*args), sum(map(_is_first_zero, full))

    def call(*args: Array) -> Sequence[Array]:
        return _as_one_call(reading_all(*lax.optimization_barrier([x for x in args if x.size])))[0]

    return call


def _is_first_zero(x: Array) -> Array:
    x = jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
    return (x[(0,) * x.ndim] == 0).astype(jnp.int32)


def _as_one_call(results: Any) -> Any:
    return set_xla_metadata(results, **{MARK: "true"}, inlineable="false")


def _without_library_calls(part: Any) -> Any:
    """Copy a program, or a parameter of an operation, with library calls written out."""
    if isinstance(part, Jaxpr):  # From JAX 0.11 on, a closed one is of this class too.
        return part.replace(eqns=[_fusable_operation(eqn) for eqn in part.eqns])
    if isinstance(part, ClosedJaxpr):
        return ClosedJaxpr(_without_library_calls(part.jaxpr), part.consts)
    if type(part) is tuple and any(isinstance(branch, ClosedJaxpr) for branch in part):
        return tuple(map(_without_library_calls, part))
    return part


def _fusable_operation(eqn: JaxprEqn) -> JaxprEqn:
    name = eqn.primitive.name
    shapes: list[tuple[int, ...]] = [getattr(var.aval, "shape", ()) for var in eqn.invars]
    if name == "dot_general":
        return _replaced(eqn, _dot, eqn.params["dimension_numbers"])
    if name == "optimization_barrier" and len(shapes) == 1:
        # XLA drops a barrier before it copies expressions, but it cannot see into a call.
        return _replaced(eqn, _opaque)
    if name == "cumsum":
        return _replaced(eqn, _running_sum, eqn.params["axis"], eqn.params["reverse"])
    if name in _REDUCTIONS:
        large = math.prod(shapes[0]) >= _LEAST_LIBRARY_REDUCTION
        return _replaced(eqn, _reduce, name, tuple(eqn.params["axes"])) if large else eqn
    if name in ("scatter", "scatter-add") and math.prod(shapes[1][:-1]) == 1:
        return eqn  # XLA turns a write at one index into a slice update.
    if name == "scatter-add" and not eqn.params["dimension_numbers"].operand_batching_dims:
        return _replaced(eqn, _add_one_by_one, eqn.params["dimension_numbers"], eqn.params["mode"])
    if name not in _FUSABLE:
        raise _Unfusable(name)
    if name == LINEAR:
        types = [jax.ShapeDtypeStruct(var.aval.shape, var.aval.dtype) for var in eqn.invars]  # type: ignore[attr-defined]
        _without_library_calls(jax.make_jaxpr(eqn.params["apply"])(*types))
        return eqn
    if name == MAP_ROWS:
        _without_library_calls(eqn.params["program"])
        return eqn  # Only checked here: it is rewritten once its own lanes are laid out.
    return eqn.replace(params={k: _without_library_calls(v) for k, v in eqn.params.items()})


_written_out = Primitive("jaxepi_written_out")
_written_out.def_abstract_eval(lambda *_, result, **__: result)
mlir.register_lowering(
    _written_out,
    mlir.lower_fun(
        lambda *args, by, settings, result: by(*args, *settings).astype(result.dtype),
        multiple_results=False,
    ),
)


def _replaced(eqn: JaxprEqn, by: Callable[..., Array], *settings: Any) -> JaxprEqn:
    params = dict(by=by, settings=settings, result=eqn.outvars[0].aval)
    return eqn.replace(primitive=_written_out, params=params)


_barrier = jax.jit(lax.optimization_barrier)


def _opaque(x: Array) -> Array:
    return _as_one_call(_barrier(x))


_REDUCTIONS: dict[str, tuple[Any, Any]] = {
    "reduce_sum": (jnp.sum, lax.add),
    "reduce_max": (jnp.max, lax.max),
    "reduce_min": (jnp.min, lax.min),
}


def _reduce(x: Array, name: str, axes: tuple[int, ...]) -> Array:
    whole, pairwise = _REDUCTIONS[name]
    if x.size < _LEAST_LIBRARY_REDUCTION:
        return whole(x, axis=axes)
    for axis in sorted(axes, reverse=True):
        rows = jnp.moveaxis(x, axis, 0)
        x = lax.scan(lambda total, row: (pairwise(total, row), None), rows[0], rows[1:])[0]
    return x


def _running_sum(x: Array, axis: int, reverse: bool) -> Array:
    rows = jnp.moveaxis(x, axis, 0)
    first = jnp.zeros(rows.shape[1:], rows.dtype)
    sums = lax.scan(lambda total, row: (total + row,) * 2, first, rows, reverse=reverse)[1]
    return jnp.moveaxis(sums, 0, axis)


def _is_matrix_by_vector(left: Array, right: Array, dimensions: Any) -> bool:
    plain = len(dimensions[0][0]) == 1 and not dimensions[1][0] and left.ndim * right.ndim == 2
    floats = left.dtype == right.dtype and left.dtype in (jnp.float32, jnp.float64)
    return plain and floats and min(left.shape + right.shape) >= _LEAST_TILED


def _dot(left: Array, right: Array, dimensions: Any) -> Array:
    summed, batch = dimensions
    if _is_matrix_by_vector(left, right, dimensions):
        return lax.dot_general(left, right, dimensions)  # XLA writes this one out itself.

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
        return _opaque(_by_halves(left * right))
    if not summed[0] or (products := left * right).size < _LEAST_LIBRARY_REDUCTION:
        return jnp.sum(left * right, axis=tuple(range(len(summed[0]))))
    first = jnp.zeros(products.shape[1:], products.dtype)
    total = lax.scan(lambda total, pair: (total + pair[0] * pair[1], None), first, (left, right))[0]
    return _reduce(total, "reduce_sum", tuple(range(len(summed[0]) - 1)))


def _by_halves(terms: Array) -> Array:
    if (half := len(terms) // 2) == 0:
        return terms[0]
    total = _by_halves(terms[:half] + terms[half : 2 * half])
    return total + terms[-1] if len(terms) % 2 else total


def _add_one_by_one(x: Array, indices: Array, updates: Array, axes: Any, mode: Any) -> Array:
    windows = axes.update_window_dims
    updates = jnp.moveaxis(updates, windows, range(updates.ndim - len(windows), updates.ndim))
    count = math.prod(indices.shape[:-1])
    rows = indices.reshape(count, -1), updates.reshape(count, *updates.shape[indices.ndim - 1 :])
    single = axes._replace(update_window_dims=tuple(range(len(windows))))
    return lax.scan(lambda x, row: (lax.scatter_add(x, *row, single, mode=mode), None), x, rows)[0]
