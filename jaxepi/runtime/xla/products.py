"""Keep the matrix products and activations of one evaluation, for when it is differentiated."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array

from jaxepi.runtime.xla.jaxprs import Operation, interpret

T = TypeVar("T")
_LEAST_TERMS = 8  # A shorter sum is worked out again about as fast as it is stored and read.
_SLOPES: dict[str, Callable[[Array], Array]] = dict(  # From the function's value.
    tanh=lambda y: (1 + y) * (1 - y), logistic=lambda y: y * (1 - y), exp=lambda y: y
)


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
