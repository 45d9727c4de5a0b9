"""Keep the large matrix products of one evaluation, to spare them when it is differentiated."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array

from jaxepi.runtime.xla.jaxprs import Operation, Unreadable, interpret

T = TypeVar("T")
_LEAST_TERMS = 8  # A shorter sum is worked out again about as fast as it is stored and read.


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
        return results

    try:
        result = interpret(function, [tree], jax.tree.leaves(tree), rule, enter_calls=False)
    except Unreadable:
        result = function(tree)
    return result, tuple(found)


def _terms(product: Operation) -> int:
    return math.prod(product.shapes[0][i] for i in product.settings["dimension_numbers"][0][0])


@jax.custom_jvp
def _in_place_of(product: Array, known: Array) -> Array:
    """Only the derivative of `product` is read, so the compiler drops its value."""
    return known


_in_place_of.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
