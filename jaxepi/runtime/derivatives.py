"""Ask which leaves of a tree are being differentiated, and differentiate along only those."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxepi.runtime.trees import picked, replaced
from jaxepi.runtime.xla.jaxprs import hoisted

T = TypeVar("T")
Moving = tuple[int, ...]
"""The places, among a tree's leaves, of those that are being differentiated."""


def moving_in(tangents: Any) -> Moving:
    """From the tangents that a `custom_jvp` rule with symbolic zeros is given."""
    return tuple(
        i
        for i, x in enumerate(jax.tree.leaves(tangents))
        if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
    )


def along(function: Callable[[Any], T], tree: Any, moving: Moving, tangents: Any) -> tuple[T, T]:
    """`jax.jvp`, with a tangent for each moving leaf only."""
    return jax.jvp(
        lambda *values: function(replaced(tree, moving, values)),
        picked(tree, moving),
        list(tangents),
    )


def when_differentiated(tree: T, notice: Callable[[Moving], Any]) -> T:
    """`tree` itself. If it is differentiated, `notice` is called while that is traced."""

    @jax.custom_jvp
    def same(tree: T) -> T:
        return tree

    @partial(same.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
        notice(moving_in(tangents))
        return primals[0], tangents[0]

    return same(tree)


def moved_by(function: Callable[[Any], Any], tree: Any, moving: Moving) -> Moving:
    """The leaves of `function(tree)` that depend on the moving ones."""
    found: list[int] = []

    def noted(tree: Any) -> list[Array]:
        return when_differentiated(jax.tree.leaves(function(tree)), found.extend)

    jax.eval_shape(lambda tree: along(noted, tree, moving, picked(tree, moving)), tree)
    return tuple(found)


def without_derivative(function: Callable[[Any], T], tree: Any) -> T:
    """`function(tree)`, not differentiated even in the values that it closes over."""
    closed, captured = hoisted(function, tree)
    return closed(*jax.lax.stop_gradient((tree, *captured)))
