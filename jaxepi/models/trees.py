"""A parameter that is a tree of arrays, such as a neural network."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import DictKey, SequenceKey

from jaxepi.errors import InputError
from jaxepi.models.free import is_unknown
from jaxepi.runtime.batching import PerReplicate, is_marked


class Tree(eqx.Module):
    """Its arrays by their paths, such as `.layers[0].weight`, apart from whatever else it holds."""

    _arrays: dict[str, Any]
    _structure: Any = eqx.field(static=True)
    _paths: tuple[str, ...] = eqx.field(static=True)
    _others: tuple[Any, ...] = eqx.field(static=True)

    def whole(self) -> Any:
        pairs = zip(self._paths, self._others, strict=True)
        return jax.tree.unflatten(self._structure, [self._arrays.get(*pair) for pair in pairs])

    def with_reals(self, change: Callable[[str, Any], Any]) -> "Tree":
        """Change each value by its path. Arrays of whole numbers are indices, and stay."""
        arrays = {path: x if _indexes(x) else change(path, x) for path, x in self._arrays.items()}
        return replace(self, _arrays=arrays)

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """For one replicate."""
        pairs = self._arrays.items()
        return {path: np.shape(x.values)[1:] if is_marked(x) else np.shape(x) for path, x in pairs}


def as_tree(value: Any) -> Tree:
    """As in Equinox, a module's plain numbers are settings. In a dict they are values."""
    if isinstance(value, Tree):
        return value
    if is_marked(value):
        return as_tree(value.values).with_reals(lambda _, rows: PerReplicate(rows))

    def is_value(node: object) -> bool:
        number = isinstance(node, Real) and not isinstance(value, eqx.Module)
        return number or eqx.is_array(node) or is_unknown(node) or is_marked(node)

    found, structure = jax.tree.flatten_with_path(value, is_leaf=is_value)
    leaves = {"".join(map(_step, path)): leaf for path, leaf in found}
    arrays = {path: leaf for path, leaf in leaves.items() if is_value(leaf)}
    others = tuple(None if path in arrays else leaf for path, leaf in leaves.items())
    return Tree(arrays, structure, tuple(leaves), others)


def is_example(declared: Any) -> bool:
    """Whether a parameter is declared by an example, and not by its axes."""
    if isinstance(declared, list | tuple):
        return any(map(eqx.is_array, jax.tree.leaves(declared)))
    return isinstance(declared, Mapping | eqx.Module)


def check_like(name: str, tree: Tree, example: Tree) -> None:
    given, wanted = tree.shapes(), example.shapes()
    for path in (*wanted, *given):
        if given.get(path) != wanted.get(path):
            has, needs = (
                f"has shape {x[path]}" if path in x else "is absent" for x in (given, wanted)
            )
            raise InputError(
                f"The parameter {name!r} must be built like the example that the model declares. "
                f"Here {name}{path} {has}, but in the example it {needs}."
            )


def _indexes(value: Any) -> bool:
    return eqx.is_array(value) and not eqx.is_inexact_array(value)


def _step(key: Any) -> str:
    if isinstance(key, SequenceKey):
        return f"[{key.idx}]"
    return f".{key.key}" if isinstance(key, DictKey) else str(key)
