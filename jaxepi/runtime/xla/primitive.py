"""A JAX primitive that runs one program for each replicate, laid out to suit the backend.

As a primitive it survives `jit`, `vmap` and `grad` intact, so the choice to fuse is made last,
on the final program and for the platform it is lowered to. Its derivative is a forward-mode
Jacobian, which is fast for few inputs and makes loops of unknown length reverse-differentiable.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxepi.runtime.xla import fusion

_FEWEST_CPU_LANES = 16  # Fewer run faster one by one.
_UNFUSED_CPU_LANES = 256  # Enough to hide the dispatch of each operation, and still in cache.
_ACCELERATOR_LANES = 65_536

Mapped = tuple[bool, ...]

_kernel = Primitive("jaxepi_kernel")
_kernel.multiple_results = True


def map_rows(function: Callable[..., Any], args: Sequence[Any], mapped: Mapped, lanes: int) -> Any:
    """Call `function` for each row of the `mapped` arguments, or once if there are none."""
    args = [jnp.asarray(arg) for arg in args]
    rows = [
        jax.ShapeDtypeStruct(arg.shape[is_mapped:], arg.dtype)
        for arg, is_mapped in zip(args, mapped, strict=True)
    ]
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*rows)
    body = traced.jaxpr
    # Values that `function` closed over become arguments, so that they can be differentiated.
    closed = jax.make_jaxpr(partial(jax.core.eval_jaxpr, body))(traced.consts, *rows)
    results = _kernel.bind(
        *traced.consts,
        *args,
        program=closed,
        mapped=(False,) * len(traced.consts) + mapped,
        size=_size(args, mapped),
        lanes=lanes,
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _size(args: Sequence[Any], mapped: Mapped) -> int | None:
    return next((len(arg) for arg, is_mapped in zip(args, mapped, strict=True) if is_mapped), None)


@_kernel.def_abstract_eval
def _result_types(*_: Any, program: ClosedJaxpr, size: int | None, **__: Any) -> list[Any]:
    lead = () if size is None else (size,)
    return [jax.core.ShapedArray(lead + row.shape, row.dtype) for row in program.out_avals]


@_kernel.def_impl
def _run_eagerly(*args: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(*args, **params)


@partial(jax.jit, static_argnames=("program", "mapped", "size", "lanes"))
def _compiled(*args: Array, **params: Any) -> list[Array]:
    return _kernel.bind(*args, **params)


def _in_chunks(
    *args: Array, program: ClosedJaxpr, mapped: Mapped, size: int | None, lanes: int
) -> Sequence[Array]:
    function = jaxpr_as_fun(program)
    if size is None:
        return function(*args)
    lanes = min(lanes, size)
    together = jax.vmap(function, [0 if m else None for m in mapped], axis_size=lanes)
    if lanes == size > 1:
        return together(*args)

    def chunk(index: Array, results: list[Array]) -> list[Array]:
        # The last chunk overlaps the one before, so no padding is needed.
        first = jnp.minimum(index * lanes, size - lanes)
        take = partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=lanes)
        pairs = zip(args, mapped, strict=True)
        if lanes == 1:
            rows = [row[None] for row in function(*(take(x)[0] if m else x for x, m in pairs))]
        else:
            rows = together(*(take(x) if m else x for x, m in pairs))
        write = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return list(map(write, results, rows))

    # With equal fills XLA would make one array and copy it, which costs a read of each.
    empty = [lax.full((size, *r.shape), i % 100, r.dtype) for i, r in enumerate(program.out_avals)]
    return lax.fori_loop(0, -(-size // lanes), chunk, empty)


def _on_cpu(*args: Array, lanes: int, **params: Any) -> Sequence[Array]:
    lanes = lanes if (params["size"] or 0) >= _FEWEST_CPU_LANES else 1
    kernel = fusion.fused(jax.make_jaxpr(partial(_in_chunks, lanes=lanes, **params))(*args))
    if kernel is None:
        return _in_chunks(*args, lanes=_UNFUSED_CPU_LANES, **params)
    return kernel(*args)


def _on_accelerator(*args: Array, lanes: int, **params: Any) -> Sequence[Array]:
    return _in_chunks(*args, lanes=_ACCELERATOR_LANES, **params)


def _vmap_rule(
    args: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[Sequence[Array], list[int]]:
    pairs = zip(args, axes, strict=True)
    args = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in pairs]
    mapped = tuple(axis is not None for axis in axes)
    if params["size"] is None:
        results = _kernel.bind(*args, **params | dict(mapped=mapped, size=_size(args, mapped)))
        return results, [0] * len(results)
    # The new axis and the replicates become one axis, which the lanes then cut across.
    grid: Any = (_size(args, mapped), params["size"])

    def on_grid(arg: Array, outer: bool, inner: bool) -> Array:
        row = arg.shape[outer + inner :]
        kept = [0] * outer + [1] * inner + list(range(2, 2 + len(row)))
        return lax.broadcast_in_dim(arg, grid + row, kept).reshape(math.prod(grid), *row)

    axes_of = list(zip(args, mapped, params["mapped"], strict=True))
    args = [on_grid(arg, outer, inner) if outer or inner else arg for arg, outer, inner in axes_of]
    mapped = tuple(outer or inner for _, outer, inner in axes_of)
    results = _kernel.bind(*args, **params | dict(mapped=mapped, size=math.prod(grid)))
    return [rows.reshape(grid + rows.shape[1:]) for rows in results], [0] * len(results)


def _jvp_rule(
    args: Sequence[Array], tangents: Sequence[Any], **params: Any
) -> tuple[Sequence[Array], list[Any]]:
    program, mapped = params["program"], params["mapped"]
    moving = [i for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    shapes = [program.in_avals[i].shape for i in moving]
    ends = [sum(map(math.prod, shapes[: i + 1])) for i in range(len(shapes))]
    real = [jnp.issubdtype(row.dtype, jnp.floating) for row in program.out_avals]

    def with_jacobian(*row: Array) -> tuple[list[Array], list[Array]]:
        def of_moving(*values: Array) -> tuple[list[Array], list[Array]]:
            changed = dict(zip(moving, values, strict=True))
            results = jaxpr_as_fun(program)(*(changed.get(i, x) for i, x in enumerate(row)))
            return [r for r, is_real in zip(results, real, strict=True) if is_real], results

        def along(direction: Array) -> tuple[list[Array], list[Array]]:
            values = [row[i] for i in moving]
            parts = zip(jnp.split(direction, ends[:-1]), values, strict=True)
            seeds = [part.reshape(x.shape).astype(x.dtype) for part, x in parts]
            _, slopes, results = jax.jvp(of_moving, values, seeds, has_aux=True)
            return results, slopes

        return jax.vmap(along, out_axes=(None, -1))(jnp.eye(ends[-1]))

    results, jacobians = map_rows(with_jacobian, args, mapped, params["lanes"])
    lead = () if params["size"] is None else (params["size"],)
    direction = jnp.concatenate(
        [
            jnp.broadcast_to(tangents[i], lead + shape).reshape(*lead, -1)
            for i, shape in zip(moving, shapes, strict=True)
        ],
        axis=-1,
    )

    def slope(jacobian: Array) -> Array:
        within = (1,) * (jacobian.ndim - direction.ndim)
        return (jacobian * direction.reshape(*lead, *within, -1)).sum(-1).astype(jacobian.dtype)

    slopes = map(slope, jacobians)
    return results, [
        next(slopes) if is_real else ad.Zero(jax.typeof(result).to_tangent_aval())
        for result, is_real in zip(results, real, strict=True)
    ]


def _drop_unused(used: list[bool], eqn: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """Spare the work and memory of results that the surrounding program never reads."""
    if not any(used):
        return [False] * len(eqn.invars), None
    program = eqn.params["program"]
    body, _ = partial_eval.dce_jaxpr(program.jaxpr, used, instantiate=True)
    return [True] * len(eqn.invars), eqn.replace(
        outvars=[var for var, keep in zip(eqn.outvars, used, strict=True) if keep],
        params=eqn.params | dict(program=ClosedJaxpr(body, program.consts)),
    )


mlir.register_lowering(_kernel, mlir.lower_fun(_on_accelerator))
mlir.register_lowering(_kernel, mlir.lower_fun(_on_cpu), platform="cpu")
batching.primitive_batchers[_kernel] = _vmap_rule
ad.primitive_jvps[_kernel] = _jvp_rule
partial_eval.dce_rules[_kernel] = _drop_unused
