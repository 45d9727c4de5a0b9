"""Take some leaves out of a tree by their places, and put others in."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def picked(tree: Any, places: Iterable[int]) -> list[Any]:
    leaves = jax.tree.leaves(tree)
    return [leaves[i] for i in places]


def replaced(tree: T, places: Iterable[int], values: Sequence[Any]) -> T:
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, with_items(leaves, places, values))


def with_items(items: Sequence[Any], places: Iterable[int], values: Sequence[Any]) -> list[Any]:
    changed = dict(zip(places, values, strict=True))
    return [changed.get(i, x) for i, x in enumerate(items)]
