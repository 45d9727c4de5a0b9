"""A product of two arrays whose transposes are written by hand, as JAX's own would be slow."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxepi.runtime.xla.probe import tuned_linear_map

Product = Callable[[Array, Array], Array]
Transposes = Callable[[Array, Array, Array], Sequence[Array]]
"""`(left, right, weights)` to the gradients in `left` and `right` of the product's weighted sum."""


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def bilinear(product: Product, transposes: Transposes, left: Array, right: Array) -> Array:
    """`product(left, right)`. Neither function may close over a traced value."""
    return product(left, right)


@partial(bilinear.defjvp, symbolic_zeros=True)
def _along(product: Product, transposes: Transposes, primals: Any, tangents: Any) -> Any:
    def forward(at: Sequence[Array], change: Sequence[Any]) -> list[Array]:
        pairs = ((change[0], at[1]), (at[0], change[1]))
        return [reduce(add, (product(a, b) for a, b in pairs if a is not None and b is not None))]

    def backward(at: Sequence[Array], weights: Sequence[Any]) -> Sequence[Array]:
        return transposes(at[0], at[1], weights[0])

    found = bilinear(product, transposes, *primals)
    moving = [None if isinstance(x, SymbolicZero) else x for x in tangents]
    if (linear_map := tuned_linear_map()) is None:
        return found, forward(primals, moving)[0]
    return found, linear_map(forward, backward, primals, moving, [found])[0]
