"""The replicate axis: marking it in a tree of inputs, and mapping a function over it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.runtime import rows
from jaxepi.runtime.devices import full_precision, wide
from jaxepi.runtime.tracing import computed_once
from jaxepi.runtime.xla.probe import tuned_map_rows

Result = TypeVar("Result")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class PerReplicate:
    """Marks the first axis of `values` as the replicate axis.

    A model without strata takes a bare array for a parameter or an initial count. Where a first
    axis could also mean strata or time (a stratified model, a schedule), the mark is required.
    """

    values: Any


def is_marked(node: object) -> bool:
    return isinstance(node, PerReplicate)


def map_marked(function: Callable[[Any], Any], tree: Any) -> Any:
    """Replace each marked node by `function` of its array."""
    return jax.tree.map(
        lambda x: function(x.values) if is_marked(x) else x, tree, is_leaf=is_marked
    )


def replicate_counts(tree: Any) -> list[int]:
    return [len(x.values) for x in jax.tree.leaves(tree, is_leaf=is_marked) if is_marked(x)]


def replicate_count(tree: Any) -> int | None:
    return next(iter(replicate_counts(tree)), None)


def first_replicate(tree: Any) -> Any:
    return map_marked(lambda values: values[0], tree)


def choose(condition: Any, chosen: Any, other: Any) -> Any:
    """One of two like trees, for code that runs in lanes and so cannot branch."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def map_replicates(
    function: Callable[[Any], Result], tree: Any, *, lanes: int | rows.Lanes = 1
) -> Result:
    """Apply `function` to each replicate of `tree` in one loop; with no marks, apply it once.

    On a CPU, `lanes` replicates advance together, which pays if they take similar steps.
    """
    nodes, structure = jax.tree.flatten(tree, is_leaf=is_marked)

    def of_leaves(function: Any) -> Any:
        return function and (lambda *leaves: function(jax.tree.unflatten(structure, leaves)))

    lanes = lanes if isinstance(lanes, rows.Lanes) else rows.Lanes(lanes)
    with full_precision():  # A derivative's rule is traced outside the program that set this.
        return (tuned_map_rows() or rows.map_rows)(
            of_leaves(function),
            [node.values if is_marked(node) else node for node in nodes],
            tuple(map(is_marked, nodes)),
            lanes._replace(twin=of_leaves(lanes.twin)),
        )


def vmap_replicates(function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply `function` to each replicate by a plain `vmap`, and mark its results."""
    if replicate_count(tree) is None:
        return function(tree)
    axes = jax.tree.map(lambda node: 0 if is_marked(node) else None, tree, is_leaf=is_marked)
    results = jax.vmap(function, (axes,))(map_marked(lambda values: values, tree))
    return jax.tree.map(PerReplicate, results)


def in_one_row(function: Callable[..., Array], *arguments: Any) -> Array:
    """For an elementwise `function` of arrays of one shape, with no derivative.

    Under `vmap`, lanes and strata become one axis, since XLA vectorises only the last.
    """
    if not (shape := jax.tree.leaves(arguments)[0].shape) or wide():
        return function(*arguments)

    @jax.custom_batching.custom_vmap
    def apply(*given: Any) -> Array:
        return function(*given)

    @apply.def_vmap
    def together(lanes: int, _: Any, *given: Any) -> tuple[Array, bool]:
        row = jax.tree.map(lambda x: jnp.broadcast_to(x, (lanes, *shape)).ravel(), given)
        return computed_once(function(*computed_once(row))).reshape(lanes, *shape), True

    return apply(*arguments)
