"""Call a function on each row of its arguments, a chunk of lanes at a time, in public JAX.

The derivative is a forward-mode Jacobian, which is fast for few inputs and makes loops of unknown
length reverse-differentiable. `xla/primitive.py` builds the tuned path from the same parts.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxepi.runtime import devices
from jaxepi.runtime.trees import blank_rows, bytes_of, with_items
from jaxepi.runtime.xla.jaxprs import operations

Mapped = tuple[bool, ...]
"""For each argument, whether its first axis is the rows."""


class Lanes(NamedTuple):
    """How many rows advance together on a CPU."""

    fused: int = 1
    fewest: int = 16  # Fewer rows than this run one by one.
    unfused: int = 256  # Enough to hide the dispatch of each operation, and still in cache.
    twin: Callable[..., Any] | None = None  # The same function, in a form that suits lanes better.


def map_rows(
    function: Callable[..., Any], args: Sequence[Any], mapped: Mapped, lanes: Lanes
) -> Any:
    """Call `function` for each row of the `mapped` arguments, or once if there are none."""
    args, function = [jnp.asarray(arg) for arg in args], lanes.twin or function
    lanes = lanes._replace(twin=None)
    examples = [arg[0] if m else arg for arg, m in zip(args, mapped, strict=True)]
    closed, captured = jax.closure_convert(function, *examples)
    size, mapped = row_count(args, mapped), mapped + (False,) * len(captured)
    program, shapes = jax.make_jaxpr(closed, return_shape=True)(*examples, *captured)
    together = lanes_that_fit(program) if devices.wide() else lanes.unfused

    def flat(*row: Array) -> list[Array]:
        return jax.tree.leaves(closed(*row))

    @jax.custom_jvp
    def run(*args: Array) -> list[Array]:
        return list(in_chunks(flat, args, mapped, size, together))

    @partial(run.defjvp, symbolic_zeros=True)
    def along(args: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Any]]:
        moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        moving = {i: t for i, t in moving.items() if _is_real(t)}
        results, slopes = by_jacobian(flat, args, moving, mapped, lanes, map_rows)
        pairs = zip(results, slopes, strict=True)
        return results, [np.zeros(x.shape, jax.dtypes.float0) if s is None else s for x, s in pairs]

    return jax.tree.unflatten(jax.tree.structure(shapes), run(*args, *captured))


def lanes_that_fit(program: Any) -> int:
    """On an accelerator, by the most that any one operation gives. A loop gives all it carries."""
    sizes = (bytes_of(one.results) for one in operations(program))
    return max(devices.block_bytes() // max([1, *sizes]), 1)


def row_count(args: Sequence[Any], mapped: Mapped) -> int | None:
    return next((len(arg) for arg, is_mapped in zip(args, mapped, strict=True) if is_mapped), None)


def row_types(args: Sequence[Array], mapped: Mapped) -> list[jax.ShapeDtypeStruct]:
    pairs = zip(args, mapped, strict=True)
    return [jax.ShapeDtypeStruct(arg.shape[is_mapped:], arg.dtype) for arg, is_mapped in pairs]


def in_chunks(
    function: Callable[..., Sequence[Array]],
    args: Sequence[Array],
    mapped: Mapped,
    size: int | None,
    lanes: int,
    result_types: Sequence[Any] | None = None,
) -> Sequence[Array]:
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
        rows: Sequence[Array]
        if lanes == 1:
            found = function(*(take(x)[0] if m else x for x, m in pairs))
            rows = [jnp.asarray(row)[None] for row in found]
        else:
            rows = together(*(take(x) if m else x for x, m in pairs))
        write = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return list(map(write, results, rows))

    types = result_types or jax.eval_shape(function, *row_types(args, mapped))
    return lax.fori_loop(0, -(-size // lanes), chunk, blank_rows(list(types), size))


def by_jacobian(
    function: Callable[..., Sequence[Array]],
    args: Sequence[Array],
    tangents: Mapping[int, Array],
    mapped: Mapped,
    lanes: Lanes,
    map_rows: Callable[..., Any],
) -> tuple[list[Array], list[Array | None]]:
    """The results of `map_rows`, and their slopes along the `tangents` of some arguments.

    A result that is not a float has `None` for its slope.
    """
    shapes = [args[i].shape[mapped[i] :] for i in tangents]
    ends = list(itertools.accumulate(map(math.prod, shapes)))

    def with_jacobian(function: Any, *row: Array) -> tuple[list[Array], list[Array]]:
        def of_moving(*values: Array) -> tuple[list[Array], list[Array]]:
            results = list(function(*with_items(row, tangents, values)))
            return list(filter(_is_real, results)), results

        def along(direction: Array) -> tuple[list[Array], list[Array]]:
            values = [row[i] for i in tangents]
            parts = zip(jnp.split(direction, ends[:-1]), values, strict=True)
            seeds = [part.reshape(x.shape).astype(x.dtype) for part, x in parts]
            _, slopes, results = jax.jvp(of_moving, values, seeds, has_aux=True)
            return results, slopes

        return jax.vmap(along, out_axes=(None, -1))(jnp.eye(ends[-1]))

    lanes = lanes._replace(twin=lanes.twin and partial(with_jacobian, lanes.twin))
    results, jacobians = map_rows(partial(with_jacobian, function), args, mapped, lanes)
    lead = () if (size := row_count(args, mapped)) is None else (size,)
    direction = jnp.concatenate(
        [
            jnp.broadcast_to(tangent, lead + shape).reshape(*lead, -1)
            for tangent, shape in zip(tangents.values(), shapes, strict=True)
        ],
        axis=-1,
    )

    def slope(jacobian: Array) -> Array:
        within = (1,) * (jacobian.ndim - direction.ndim)
        return (jacobian * direction.reshape(*lead, *within, -1)).sum(-1).astype(jacobian.dtype)

    slopes = map(slope, jacobians)
    return results, [next(slopes) if _is_real(result) else None for result in results]


def _is_real(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)
