"""Compile a whole loop as one CPU function, a kernel.

XLA's CPU runtime dispatches each operation of a loop body separately, which costs far more than
the arithmetic of a small model. A call marked `xla_cpu_small_call` is compiled as one function
instead. The emitter for such calls lacks sorts, general scatters, callbacks and library calls, and
fails only at compile time, so programs are checked against a list of known operations first.

With several cores, XLA ignores the mark if the call holds an operation that threads could share,
or a loop body with two independent operations on large arrays. So a loop over large arrays is a
marked call of its own, which a large fill beside it cannot spoil, and so is its body.
"""

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Primitive
from jax.extend.mlir.dialects import chlo
from jax.interpreters import mlir

from jaxepi.runtime.trees import blank_rows, bytes_of, read_row, write_row
from jaxepi.runtime.xla import products, support
from jaxepi.runtime.xla.jaxprs import Operation, evaluate, operations
from jaxepi.runtime.xla.products import Padded

T = TypeVar("T")

MARK = "xla_cpu_small_call"
MAP_ROWS, LINEAR = "jaxepi_map_rows", "jaxepi_linear"

_ARITHMETIC = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp clz cos cosh
    div eq erf erf_inv erfc exp exp2 expm1 floor fma fmuladd ge gt integer_pow is_finite le le_to
    log log1p log2 logistic lt lt_to max min mul ne neg nextafter not one_minus_square or
    polynomial population_count pow rem round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin sinh sqrt square sub tan tanh xor
"""
_ARRAYS = """
    argmax argmin bitcast_convert_type broadcast_in_dim concatenate convert_element_type copy
    dynamic_slice dynamic_update_slice empty gather iota pad reduce_and reduce_or reshape rev slice
    split squeeze stack tile transpose unstack
"""
_STRUCTURE = """
    closed_call custom_jvp_call custom_vjp_call custom_vmap_call jit stop_gradient
    eval_jaxpr nonbatchable select_if_vmap unvmap_all unvmap_any unvmap_max
    platform_index reshard
"""
_RANDOM = "random_bits random_fold_in random_seed random_split random_unwrap random_wrap"
_REWRITTEN = {"cond", "scan", "while", "optimization_barrier", "scatter", "scatter-add"}
_REWRITTEN |= {"digamma", "lgamma", "cumsum", "dot_general", *products.REDUCTIONS}
_FUSABLE = _REWRITTEN.union(
    f"{_ARITHMETIC} {_ARRAYS} {_STRUCTURE} {_RANDOM} {MAP_ROWS} {LINEAR}".split()
)
_LARGE_BYTES = 2**17  # XLA's own limit is twice this, for all that one operation reads and writes.

# From 0.12.2, JAX calls a library for the gamma functions. XLA can still write them out.
_in_arithmetic = Primitive("jaxepi_in_arithmetic")
_in_arithmetic.def_abstract_eval(lambda x, function: x)
mlir.register_lowering(_in_arithmetic, lambda _, x, function: [getattr(chlo, function)(x)])


def fused(program: ClosedJaxpr) -> Callable[..., Sequence[Array]] | None:
    """`program` as one CPU function, or `None` if that is not known to work."""
    if not support.fusing() or obstacle(program):
        return None

    # XLA aborts the process if such a call leaves an argument unread. So each one is read, none is
    # empty, and a barrier keeps XLA from copying in those that it knows to be constant.
    def reading_all(*full: Array) -> tuple[Any, Any]:
        given = iter(full)
        args = [next(given) if x.size else jnp.zeros(x.shape, x.dtype) for x in program.in_avals]
        return _run(program, {}, *args), sum(map(_is_first_zero, full))

    def call(*args: Array) -> Sequence[Array]:
        return _kernel(reading_all, *lax.optimization_barrier([x for x in args if x.size]))[0]

    return call


def dispatched_loops(compiled: jax.stages.Compiled) -> int:
    """How many loops XLA left to its runtime. Only the executable shows that it ignored a mark."""
    thunks = compiled.runtime_executable().serialize()  # type: ignore[union-attr]
    return len(re.findall(rb"\n\x05while\x12(?!\x05while)", thunks))


def obstacle(program: ClosedJaxpr) -> str | None:
    """The name of the first operation that a kernel cannot hold."""
    for operation in operations(program):
        name, settings = operation.name, operation.settings
        if name not in _FUSABLE:
            return name
        if _writes_many(operation) and (
            name == "scatter" or settings["dimension_numbers"].operand_batching_dims
        ):
            return name
        if name == LINEAR:
            types = [var.aval for var in operation.equation.invars]
            if found := obstacle(jax.make_jaxpr(settings["apply"])(*types)):
                return found
    return None


def _writes_many(operation: Operation) -> bool:
    """XLA turns a write at one index into a slice update."""
    return operation.name.startswith("scatter") and math.prod(operation.shapes[1][:-1]) != 1


def _is_first_zero(x: Array) -> Array:
    x = jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x
    return (x[(0,) * x.ndim] == 0).astype(jnp.int32)


def _kernel(function: Callable[..., T], *args: Any) -> T:
    return set_xla_metadata(jax.jit(function)(*args), **{MARK: "true"}, inlineable="false")


def _large_kernel(function: Callable[..., T], *args: Any) -> T:
    """XLA 0.10 fails to link a nested call whose only result threads could share."""
    return _kernel(lambda *args: (function(*args), jnp.int32(0)), *args)[0]


def _opaque(x: Array) -> Array:
    return _kernel(lax.optimization_barrier, x)


def _run(program: ClosedJaxpr, padded: Padded, *args: Array) -> list[Array]:
    return evaluate(program, args, partial(_rewritten, padded))


def _rewritten(padded: Padded, operation: Operation, args: list[Array]) -> Sequence[Array]:
    """The operation, with library calls written out and its loops marked."""
    name, settings = operation.name, operation.settings
    if operation.called and not _REWRITTEN.isdisjoint(operation.names_within()):
        return _run(operation.called, padded, *args)
    if name in ("while", "scan", "cond"):
        size = bytes_of([*map(jax.typeof, args), *operation.results])
        apart = _large_kernel if size >= _LARGE_BYTES else lambda function, *args: function(*args)
        if name == "cond":
            branches = [partial(_run, branch, padded, *args[1:]) for branch in settings["branches"]]
            return lax.switch(args[0], [partial(apart, branch) for branch in branches])
        return (_while if name == "while" else _scan)(operation, args, padded, apart)
    if name == "dot_general":
        found = products.dot(args[0], args[1], settings["dimension_numbers"], padded, _opaque)
    elif name == "optimization_barrier" and len(args) == 1:
        # XLA drops a barrier before it copies expressions, but it cannot see into a call.
        found = _opaque(args[0])
    elif name in ("digamma", "lgamma"):
        found = _in_arithmetic.bind(args[0], function=name)
    elif name == "cumsum":
        found = _running_sum(args[0], settings["axis"], settings["reverse"])
    elif name in products.REDUCTIONS and jnp.size(args[0]) >= products.LEAST_LIBRARY_REDUCTION:
        found = products.reduce(args[0], name, tuple(settings["axes"]))
    elif _writes_many(operation):
        found = _add_one_by_one(args, settings["dimension_numbers"], settings["mode"])
    else:
        return operation(*args)
    return [found.astype(operation.results[0].dtype)]


def _while(loop: Operation, args: list[Array], padded: Padded, apart: Any) -> list[Array]:
    tested = loop.settings["cond_nconsts"]
    fixed = tested + loop.settings["body_nconsts"]
    padded = products.with_padding(padded, args[tested:fixed])
    going = partial(_run, loop.settings["cond_jaxpr"], padded, *args[:tested])

    def turn(*carry: Array) -> list[Array]:
        found = _run(loop.settings["body_jaxpr"], padded, *args[tested:fixed], *carry)
        if not (lanes := loop.settings["cond_jaxpr"].out_avals[0].ndim):
            return found
        mask = going(*carry)[0]  # Under `vmap`, lanes that have finished stay as they are.
        return [
            lax.select(lax.broadcast_in_dim(mask, new.shape, range(lanes)), new, old)
            for new, old in zip(found, carry, strict=True)
        ]

    whole = partial(lax.while_loop, lambda c: going(*c)[0].any(), lambda c: apart(turn, *c))
    return apart(whole, args[fixed:])


def _scan(loop: Operation, args: list[Array], padded: Padded, apart: Any) -> list[Array]:
    """As a loop that reads and writes its own rows, so that those are within its body."""
    body, length = loop.settings["jaxpr"], loop.settings["length"]
    whole = sum(len(x) == y.ndim for x, y in zip(loop.shapes, body.in_avals, strict=True))
    carried = sum(x.ndim == y.ndim for x, y in zip(loop.results, body.out_avals, strict=True))
    fixed, first = args[: whole - carried], args[whole - carried : whole]
    padded = products.with_padding(padded, fixed)

    def turn(index: Array, carry: list[Array]) -> list[Array]:
        index = length - 1 - index if loop.settings["reverse"] else index
        found = _run(body, padded, *fixed, *carry[:carried], *read_row(args[whole:], index))
        return found[:carried] + write_row(carry[carried:], index, found[carried:])

    first += blank_rows(body.out_avals[carried:], length)
    return (
        apart(partial(lax.fori_loop, 0, length, partial(apart, turn)), first) if length else first
    )


def _running_sum(x: Array, axis: int, reverse: bool) -> Array:
    rows = jnp.moveaxis(x, axis, 0)
    first = jnp.zeros(rows.shape[1:], rows.dtype)
    sums = lax.scan(lambda total, row: (total + row,) * 2, first, rows, reverse=reverse)[1]
    return jnp.moveaxis(sums, 0, axis)


def _add_one_by_one(args: list[Array], axes: Any, mode: Any) -> Array:
    (x, indices, updates), windows = args, axes.update_window_dims
    updates = jnp.moveaxis(updates, windows, range(updates.ndim - len(windows), updates.ndim))
    count = math.prod(indices.shape[:-1])
    rows = indices.reshape(count, -1), updates.reshape(count, *updates.shape[indices.ndim - 1 :])
    single = axes._replace(update_window_dims=tuple(range(len(windows))))
    return lax.scan(lambda x, row: (lax.scatter_add(x, *row, single, mode=mode), None), x, rows)[0]
