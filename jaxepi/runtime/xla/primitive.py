"""A JAX primitive that runs one program for each replicate, laid out to suit the backend.

As a primitive it survives `jit`, `vmap` and `grad` intact, so the choice to fuse is made last,
on the final program and for the platform it is lowered to. Import this only through `probe.py`.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxepi.runtime import rows
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.rows import Lanes, Mapped, row_count
from jaxepi.runtime.tracing import is_traced
from jaxepi.runtime.trees import with_items
from jaxepi.runtime.xla import fusion

_MOST_BUILT_IN = 64  # The entries of a constant. As an argument, each costs time in every call.

_map = Primitive(fusion.MAP_ROWS)
_map.multiple_results = True


def map_rows(
    function: Callable[..., Any], args: Sequence[Any], mapped: Mapped, lanes: Lanes
) -> Any:
    """Call `function` for each row of the `mapped` arguments, or once if there are none."""
    args = [jnp.asarray(arg) for arg in args]
    if lanes.twin and (row_count(args, mapped) or 0) >= lanes.fewest:
        function, lanes = lanes.twin, lanes._replace(twin=None)
    types = rows.row_types(args, mapped)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*types)
    # Values that `function` closed over become arguments, so that they can be differentiated.
    places = [i for i, x in enumerate(traced.consts) if is_traced(x) or x.size > _MOST_BUILT_IN]
    captured = [traced.consts[i] for i in places]

    def closed(captured: list[Array], *row: Array) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, with_items(traced.consts, places, captured), *row)

    if twin := lanes.twin:
        skipped = len(captured)
        lanes = lanes._replace(twin=lambda *row: jax.tree.leaves(twin(*row[skipped:])))
    results = _map.bind(
        *captured,
        *args,
        program=jax.make_jaxpr(closed)(captured, *types),
        mapped=(False,) * len(captured) + mapped,
        size=row_count(args, mapped),
        lanes=lanes,
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@_map.def_abstract_eval
def _result_types(*_: Any, program: ClosedJaxpr, size: int | None, **__: Any) -> list[Any]:
    lead = () if size is None else (size,)
    return [jax.core.ShapedArray(lead + row.shape, row.dtype) for row in program.out_avals]


@_map.def_impl
def _run_eagerly(*args: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return run_compiled(_bind, tuple(params.items()), args)


def _bind(params: tuple[tuple[str, Any], ...], args: Sequence[Array]) -> list[Array]:
    return _map.bind(*args, **dict(params))


def _in_chunks(
    *args: Array, program: ClosedJaxpr, mapped: Mapped, size: int | None, lanes: int
) -> Sequence[Array]:
    return rows.in_chunks(jaxpr_as_fun(program), args, mapped, size, lanes, program.out_avals)


def _on_cpu(*args: Array, lanes: Lanes, **params: Any) -> Sequence[Array]:
    together = lanes.fused if (params["size"] or 0) >= lanes.fewest else 1
    fused = fusion.fused(jax.make_jaxpr(partial(_in_chunks, lanes=together, **params))(*args))
    if fused is None:
        return _in_chunks(*args, lanes=lanes.unfused, **params)
    return fused(*args)


def _on_accelerator(*args: Array, lanes: Lanes, **params: Any) -> Sequence[Array]:
    return _in_chunks(*args, lanes=rows.lanes_that_fit(params["program"]), **params)


def _vmap_rule(
    args: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[Sequence[Array], list[int]]:
    pairs = zip(args, axes, strict=True)
    args = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in pairs]
    mapped, lanes = tuple(axis is not None for axis in axes), params["lanes"]
    if lanes.twin and (row_count(args, mapped) or 0) * (params["size"] or 1) >= lanes.fewest:
        twin = jax.make_jaxpr(lanes.twin)(*params["program"].in_avals)
        params |= dict(program=_keeping(twin, True), lanes=lanes._replace(twin=None))
    if params["size"] is None:
        results = _map.bind(*args, **params | dict(mapped=mapped, size=row_count(args, mapped)))
        return results, [0] * len(results)
    # The new axis and the replicates become one axis, which the lanes then cut across.
    grid: Any = (row_count(args, mapped), params["size"])

    def on_grid(arg: Array, outer: bool, inner: bool) -> Array:
        row = arg.shape[outer + inner :]
        kept = [0] * outer + [1] * inner + list(range(2, 2 + len(row)))
        return lax.broadcast_in_dim(arg, grid + row, kept).reshape(math.prod(grid), *row)

    axes_of = list(zip(args, mapped, params["mapped"], strict=True))
    args = [on_grid(arg, outer, inner) if outer or inner else arg for arg, outer, inner in axes_of]
    mapped = tuple(outer or inner for _, outer, inner in axes_of)
    results = _map.bind(*args, **params | dict(mapped=mapped, size=math.prod(grid)))
    return [x.reshape(grid + x.shape[1:]) for x in results], [0] * len(results)


def _jvp_rule(
    args: Sequence[Array], tangents: Sequence[Any], **params: Any
) -> tuple[Sequence[Array], list[Any]]:
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}
    function, lanes = jaxpr_as_fun(params["program"]), params["lanes"]
    results, slopes = rows.by_jacobian(function, args, moving, params["mapped"], lanes, map_rows)
    return results, [
        ad.Zero(jax.typeof(result).to_tangent_aval()) if slope is None else slope
        for result, slope in zip(results, slopes, strict=True)
    ]


def _keeping(program: ClosedJaxpr, used: list[bool] | bool) -> ClosedJaxpr:
    used = [used] * len(program.out_avals) if isinstance(used, bool) else used
    return ClosedJaxpr(
        partial_eval.dce_jaxpr(program.jaxpr, used, instantiate=True)[0], program.consts
    )


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Spare the work and memory of results that the surrounding program never reads."""
    eqn = rest[-1]  # Newer releases pass the live inputs before it.
    if not any(used):
        return [False] * len(eqn.invars), None
    lanes = eqn.params["lanes"]
    if twin := lanes.twin:
        lanes = lanes._replace(twin=lambda *row: list(itertools.compress(twin(*row), used)))
    return [True] * len(eqn.invars), eqn.replace(
        outvars=[var for var, keep in zip(eqn.outvars, used, strict=True) if keep],
        params=eqn.params | dict(program=_keeping(eqn.params["program"], used), lanes=lanes),
    )


def _expanded(*args: Array, program: ClosedJaxpr, **params: Any) -> list[Array]:
    """Newer releases keep some calls, such as `custom_root`, whole until they are lowered."""
    from jax._src.interpreters.partial_eval import lower_jaxpr2

    return _map.bind(*args, program=lower_jaxpr2(program), **params)


_map.to_lojax = _expanded  # type: ignore[method-assign]
mlir.register_lowering(_map, mlir.lower_fun(_on_accelerator))
mlir.register_lowering(_map, mlir.lower_fun(_on_cpu), platform="cpu")
batching.primitive_batchers[_map] = _vmap_rule
ad.primitive_jvps[_map] = _jvp_rule
partial_eval.dce_rules[_map] = _drop_unused
