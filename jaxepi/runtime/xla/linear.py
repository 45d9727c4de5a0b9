"""A JAX primitive for a linear map whose transpose is written by hand.

`jax.custom_vjp` would lose forward mode, and with it Jacobians and Hessians. Neither direction is
traced until it is needed. Import this only through `probe.py`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxepi.runtime.derivatives import along
from jaxepi.runtime.xla import fusion

Map = Callable[[Sequence[Array], Sequence[Any]], Sequence[Array]]
"""`(constants, vector) -> vector`. An entry of the argument may be `None`, for zeros."""

_linear = Primitive(fusion.LINEAR)
_linear.multiple_results = True


def linear_map(
    forward: Map, backward: Map, constants: Sequence[Array], vector: Sequence[Any], types: Any
) -> list[Array]:
    """`forward(constants, vector)`, whose results have these `types`. `backward` transposes it."""
    given = [x for x in vector if x is not None]
    count, present = len(constants), [x is not None for x in vector]

    def apply(*args: Array) -> list[Array]:
        rest = iter(args[count:])
        return list(forward(args[:count], [next(rest) if here else None for here in present]))

    def transposed(constants: Sequence[Array], vector: Sequence[Any]) -> list[Array]:
        return [x for x, here in zip(backward(constants, vector), present, strict=True) if here]

    results = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in types)
    return _linear.bind(
        *constants, *given, apply=jax.jit(apply), transposed=transposed, count=count, types=results
    )


def _as_map(apply: Callable[..., Any], types: Sequence[Any]) -> Map:
    def forward(constants: Sequence[Array], vector: Sequence[Any]) -> Sequence[Array]:
        pairs = zip(vector, types, strict=True)
        return apply(
            *constants, *(jnp.zeros(t.shape, t.dtype) if x is None else x for x, t in pairs)
        )

    return forward


def _transpose_rule(
    cotangents: Sequence[Any], *args: Any, apply: Any, transposed: Map, count: int, types: Any
) -> list[Any]:
    unknown = list(map(ad.is_undefined_primal, args[count:]))
    inputs = [x.aval if ad.is_undefined_primal(x) else jax.typeof(x) for x in args[count:]]
    vector = [None if type(x) is ad.Zero else x for x in cotangents]
    if all(x is None for x in vector):
        return [None] * len(args)
    found = linear_map(transposed, _as_map(apply, inputs), args[:count], vector, inputs)
    return [None] * count + [
        x if wanted else None for x, wanted in zip(found, unknown, strict=True)
    ]


def _jvp_rule(args: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    """Along the constants, `apply` itself is differentiated."""
    count, apply = params["count"], params["apply"]
    moving = tuple(i for i in range(count) if type(tangents[i]) is not ad.Zero)
    parts = []
    if moving:
        results, part = along(lambda x: apply(*x), args, moving, [tangents[i] for i in moving])
        parts.append(part)
    else:
        results = _linear.bind(*args, **params)
    if any(type(x) is not ad.Zero for x in tangents[count:]):
        vector = map(ad.instantiate_zeros, tangents[count:])
        parts.append(_linear.bind(*args[:count], *vector, **params))
    return results, [sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)]


def _vmap_rule(
    args: Sequence[Array],
    axes: Sequence[Any],
    *,
    apply: Any,
    transposed: Map,
    count: int,
    types: Any,
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    vector = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(args[count:], axes[count:], strict=True)
    ]
    over = partial(jax.vmap, in_axes=(tuple(axes[:count]), 0))
    forward = over(_as_map(apply, [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in vector]))
    results = linear_map(
        lambda constants, vector: forward(tuple(constants), vector),
        lambda constants, vector: over(transposed)(tuple(constants), vector),
        args[:count],
        vector,
        [jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x in types],
    )
    return results, [0] * len(results)


def _apply(*args: Array, apply: Any, **_: Any) -> list[Array]:
    return apply(*args)


_linear.def_impl(_apply)
_linear.def_abstract_eval(lambda *_, types, **__: list(types))
mlir.register_lowering(_linear, mlir.lower_fun(_apply))
ad.primitive_jvps[_linear] = _jvp_rule
ad.primitive_transposes[_linear] = _transpose_rule
batching.primitive_batchers[_linear] = _vmap_rule
