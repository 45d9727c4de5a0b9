"""Take the unknowns out of a user's inputs, and put values back in their places."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.tree_util import DictKey, GetAttrKey, SequenceKey

from jaxepi.errors import InputError, check_names
from jaxepi.models.free import Free, is_prior, is_unknown
from jaxepi.models.model import Model
from jaxepi.models.trees import Tree, as_tree
from jaxepi.runtime.batching import is_marked

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
"""The names and shapes of the values that lie, in this order, along one vector."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Slot:
    """The place of a named value in a tree of inputs."""

    name: str


class Unknowns:
    """Collects each `Free` and each prior, by name.

    Text in the place of a value refers to an entry of `parameters`, so places can share an unknown.
    """

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self.parameters = parameters
        self.found: dict[str, Any] = {}
        self.referred: set[str] = set()
        self.derived: set[str] = set()  # The entries whose values are worked out before any use.

    def take(self, name: str, value: Any) -> Any:
        """`value` with slots for its unknowns, which get names such as `beta` or `beta.rate`."""

        def replaced(path: Any, leaf: Any) -> Any:
            if isinstance(leaf, str):
                return self._refer(name, leaf)
            if not is_unknown(leaf):
                return leaf
            full = (name + "".join(map(_suffix, path))).lstrip(".")
            if self.found.setdefault(full, leaf) is not leaf:
                raise InputError(f"Two unknowns are both named {full!r}. Rename one.")
            return Slot(full)

        return jax.tree.map_with_path(
            replaced, value, is_leaf=lambda node: is_unknown(node) or is_marked(node)
        )

    def _refer(self, place: str, name: str) -> Any:
        check_names(f"name, in {place},", [name], self.parameters)
        if name == place or isinstance(self.parameters[name], str):
            raise InputError(f"{place} refers to {name!r}, which must be a value or an unknown.")
        self.referred.add(name)
        return Slot(name) if name in self.derived else self.take(name, self.parameters[name])


def with_trees(model: Model, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """One `Free` or one prior for a whole tree becomes one for each of its arrays."""

    def tree(value: Any, example: Tree) -> Tree:
        if isinstance(value, Free):
            return as_tree(value.start).with_reals(lambda _, start: value._for_weights(start))
        if is_prior(value):
            return example.with_reals(lambda _, like: value.expand(np.shape(like)))
        return as_tree(value)

    return {
        **parameters,
        **{name: tree(parameters[name], x) for name, x in model._examples.items()},
    }


def _suffix(key: Any) -> str:
    if isinstance(key, SequenceKey):
        return f"[{key.idx}]"
    if isinstance(key, DictKey):
        return key.key if str(key.key).startswith((".", "[")) else f".{key.key}"
    return f".{key.name}" if isinstance(key, GetAttrKey) and not key.name.startswith("_") else ""


def is_slot(node: object) -> bool:
    return isinstance(node, Slot)


def slots_in(tree: Any) -> list[str]:
    return [node.name for node in jax.tree.leaves(tree, is_leaf=is_slot) if is_slot(node)]


def fill(tree: Any, values: Mapping[str, Any]) -> Any:
    return jax.tree.map(lambda x: values[x.name] if is_slot(x) else x, tree, is_leaf=is_slot)


def unpack(shapes: Shapes, vector: Any) -> dict[str, Any]:
    """Cut the last axis of `vector` into the named values."""
    values, first = {}, 0
    for name, shape in shapes:
        part = vector[..., first : first + math.prod(shape)]
        values[name], first = part.reshape(vector.shape[:-1] + shape), first + math.prod(shape)
    return values


def element_names(shapes: Shapes, labels: Mapping[str, Sequence[Sequence[Any]]]) -> list[str]:
    """A name for each entry of the vector, such as `gamma[child]` where axes have `labels`."""
    names = []
    for name, shape in shapes:
        axes = labels.get(name, ())
        axes = axes if tuple(map(len, axes)) == shape else tuple(map(range, shape))
        for index in np.ndindex(shape):
            inside = ", ".join(str(axis[i]) for axis, i in zip(axes, index, strict=True))
            names.append(f"{name}[{inside}]" if shape else name)
    return names
