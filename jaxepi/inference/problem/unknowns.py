"""Take the unknowns out of a user's inputs, and put values back in their places.

Each has its `levels`, which are unknowns like any other. Its other fields are arrays or slots.
"""

import abc
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import DictKey, GetAttrKey, SequenceKey
from jaxtyping import PyTree

from jaxepi.data.calendar import Timeline, in_days
from jaxepi.errors import InputError, check_names, checked_number
from jaxepi.models.derived import is_derived
from jaxepi.models.free import Free, Pooled, RandomWalk, Weights, is_prior, is_unknown
from jaxepi.models.inputs import as_floats
from jaxepi.models.model import Model
from jaxepi.models.schedules import Steps
from jaxepi.models.trees import Tree, as_tree
from jaxepi.random.streams import Seed
from jaxepi.runtime.batching import is_marked
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.tracing import float_type, is_traced

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_USUAL = 2  # The others are ratios to Wednesday's, which is seldom without reports.
_CONTRASTS = np.delete(np.linalg.svd(np.ones((1, 7)))[2][1:], _USUAL, axis=1)
Values = Mapping[str, Any]
Shapes = tuple[tuple[str, tuple[int, ...]], ...]
"""The names and shapes of the values that lie, in this order, along one vector."""

DRAWS = 1000  # From the priors, or from a fit's uncertainty.


def _xp(*arrays: Any) -> Any:
    return jnp if is_traced(arrays) else np


class Latent(eqx.Module):
    name: str = eqx.field(static=True)
    sd: Any
    suffix: ClassVar[str] = ""
    penalised: ClassVar[bool] = True  # Whether a point fit heeds its innovations.
    log_volume: ClassVar[float] = 0.0  # Of the map from the levels' logarithms to those.

    @property
    def levels(self) -> str:
        """The name of its unknown."""
        return self.name + self.suffix

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of its levels, and of its innovations."""

    @abc.abstractmethod
    def values(self, levels: Any) -> dict[str, Any]:
        """What fills its slots."""

    def levels_in(self, draws: np.ndarray) -> np.ndarray:
        """The levels in draws of what results report under its `name`."""
        return draws

    @abc.abstractmethod
    def innovations(self, levels: Array) -> Array:
        """Independent, with mean 0 and standard deviation `sd`."""

    @abc.abstractmethod
    def from_innovations(self, innovations: Any) -> Any: ...


class Walk(Latent):
    first: Any
    every: float = eqx.field(static=True)
    times: Any  # Of its steps.
    suffix: ClassVar[str] = ".later"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.times), *np.shape(self.first))

    def values(self, levels: Any) -> dict[str, Any]:
        xp = _xp(self, levels)
        path = xp.concatenate([xp.asarray(self.first)[None], levels])
        return {self.name: path, f"{self.name}.times": self.times}

    def levels_in(self, draws: np.ndarray) -> np.ndarray:
        return draws[:, 1:]

    def innovations(self, levels: Array) -> Array:
        return jnp.diff(jnp.log(self.values(levels)[self.name]), axis=0)

    def from_innovations(self, innovations: Any) -> Any:
        xp = _xp(self, innovations)
        return self.first * xp.exp(xp.cumsum(innovations, 0))


class Pool(Latent):
    centre: Any
    bands: int = eqx.field(static=True, default=0)  # If it is over those of a table, not groups.

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.centre) or (self.bands,) * bool(self.bands)

    def values(self, levels: Any) -> dict[str, Any]:
        return {}

    def innovations(self, levels: Array) -> Array:
        return jnp.log(levels) - jnp.log(self.centre)

    def from_innovations(self, innovations: Any) -> Any:
        return self.centre * _xp(self, innovations).exp(innovations)


class Weekdays(Latent):
    suffix: ClassVar[str] = ".ratios"
    penalised: ClassVar[bool] = False
    log_volume: ClassVar[float] = np.linalg.slogdet(_CONTRASTS)[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return (6,)

    def values(self, levels: Any) -> dict[str, Any]:
        xp = _xp(levels)
        ratios = xp.concatenate([levels[:_USUAL], xp.ones(1, levels.dtype), levels[_USUAL:]])
        return {self.name: ratios / ratios.mean()}

    def levels_in(self, draws: np.ndarray) -> np.ndarray:
        return np.delete(draws / draws[:, [_USUAL]], _USUAL, axis=1)

    def innovations(self, levels: Array) -> Array:
        return (_CONTRASTS * jnp.log(levels)).sum(1)

    def from_innovations(self, innovations: Any) -> Any:
        return _xp(innovations).exp(np.linalg.inv(_CONTRASTS) @ innovations)


def step_times(start: float, last: float, every: float) -> np.ndarray:
    return start + every * np.arange(1, np.ceil((last - start) / every - 1e-9))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Slot:
    """The place of a named value in a tree of inputs."""

    name: str


class Unknowns:
    """Collects each `Free` and each prior, by name.

    Text in the place of a value refers to an entry of `parameters`, so places can share an unknown.
    """

    def __init__(self, parameters: Mapping[str, Any], line: Timeline | None = None) -> None:
        """`line` has the times that a walk must span."""
        self.parameters, self.line = parameters, line
        self.found: dict[str, Any] = {}
        self.latents: dict[str, Latent] = {}
        self.own: set[str] = set()  # Those found of which each group has its own value.
        self.referred: set[str] = set()
        self.derived: set[str] = set()  # The entries whose values are worked out before any use.
        self.bands = 0  # Over which a `Pooled` that is taken now is pooled.
        self._given: dict[str, Any] = {}

    def take(self, name: str, value: Any, *, varying: bool = False) -> Any:
        """`value` with slots for its unknowns, which get names such as `beta` or `beta.rate`.

        `varying` says that the whole of it may be a schedule.
        """

        def replaced(path: Any, leaf: Any) -> Any:
            if isinstance(leaf, str) and not re.match(r"\d{4}-\d\d-\d\d", leaf):
                return self._refer(name, leaf, varying and not path)
            own = is_marked(leaf) and is_unknown(leaf.values)
            if not is_unknown(leaf := leaf.values if own else leaf):
                return leaf
            full = (name + "".join(map(_suffix, path))).lstrip(".")
            if self._given.setdefault(full, leaf) is not leaf:
                raise InputError(f"Two unknowns are both named {full!r}. Rename one.")
            if isinstance(leaf, RandomWalk):
                return self._walk(full, leaf, varying and not path)
            if isinstance(leaf, Pooled):
                fields = self._fields(full, leaf, "centre")
                self.latents[full] = Pool(full, fields["sd"], fields["centre"], self.bands)
            else:
                self.found[full] = leaf
                self.own.update([full] * (own or (isinstance(leaf, Free) and not leaf.shared)))
            return Slot(full)

        return jax.tree.map_with_path(
            replaced, value, is_leaf=lambda node: is_unknown(node) or is_marked(node)
        )

    def weekdays(self, name: str) -> Slot:
        if name in self.parameters:
            raise InputError(f"{name!r} names the effects of weekdays. Rename that parameter.")
        self.latents[name] = Weekdays(name, np.ones((), float_type()))
        return Slot(name)

    def _walk(self, name: str, walk: RandomWalk, varying: bool) -> Steps:
        fields = self._fields(name, walk, "first")
        if not varying:
            raise InputError(
                f"{name} cannot be a RandomWalk, which stands for a whole parameter or for "
                "`reporting`. Give the walk a name of your own, and read it in a Derived."
            )
        assert self.line is not None
        every = checked_number("every", in_days("every", walk.every), "a positive number of days")
        span = self.line.times[-1] - self.line.start
        check_room("every", int(span / every), 80 * int(span / every))
        if not len(times := step_times(self.line.start, self.line.times[-1], every)):
            raise InputError(
                f"The walk of {name} steps every {every:g} days, but the data span only {span:g}. "
                "Lower `every`, or give one unknown in its place."
            )
        times = times.astype(float_type())
        self.latents[name] = Walk(name, fields["sd"], fields["first"], every, times)
        return Steps(Slot(f"{name}.times"), Slot(name))

    def _fields(self, name: str, given: RandomWalk | Pooled, middle: str) -> dict[str, Any]:
        kind, fields = type(given).__name__, {}
        if self.line is None:
            raise InputError(
                f"{name} is {kind}, which needs another algorithm here. Give it a prior, or use "
                "jaxepi.fit or jaxepi.sample."
            )
        for field in (middle, "sd"):
            place = f"{name}.{field}"
            value = np.asarray(x) if isinstance(x := vars(given)[field], list) else x
            if kind == "Pooled" and isinstance(value, Free):
                value = replace(value, shared=True)
            value = self.take(place, self._given.get(place, value))
            if is_derived(value) or (is_slot(value) and value.name in self.derived):
                raise InputError(
                    f"{place} must be a number or an unknown. To state it in other terms, make "
                    f"that term the {kind}, and derive {name} from it."
                )
            if kind == "Pooled" and is_slot(value) and value.name in {*self.own, *self.latents}:
                raise InputError(
                    f"{place} is common to the groups. Give a number, a plain prior or "
                    "Free(..., shared=True)."
                )
            fields[field] = value if is_slot(value) else as_floats(place, value)
        return fields

    def _refer(self, place: str, name: str, varying: bool) -> Any:
        check_names(f"name, in {place},", [name], self.parameters)
        if name == place or isinstance(self.parameters[name], str):
            raise InputError(f"{place} refers to {name!r}, which must be a value or an unknown.")
        self.referred.add(name)
        if name in self.derived:
            return Slot(name)
        return self.take(name, self.parameters[name], varying=varying)


def with_trees(model: Model, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """One `Free` or one prior for a whole tree becomes one for each of its arrays."""

    def tree(value: Any, example: Tree) -> Tree:
        if isinstance(value, Free):
            bounds = -math.inf if value.lower is None else value.lower, value.upper
            return as_tree(value.start).with_reals(lambda _, x: Weights(x, *bounds, value.shared))
        if is_prior(value):
            return example.with_reals(lambda _, like: value.expand(np.shape(like)))
        return as_tree(value)

    return {
        **parameters,
        **{name: tree(parameters[name], x) for name, x in model._examples.items()},
    }


def _suffix(key: Seed) -> str:
    if isinstance(key, SequenceKey):
        return f"[{key.idx}]"
    if isinstance(key, DictKey):
        return key.key if str(key.key).startswith((".", "[")) else f".{key.key}"
    return f".{key.name}" if isinstance(key, GetAttrKey) and not key.name.startswith("_") else ""


def is_slot(node: object) -> bool:
    return isinstance(node, Slot)


def slots_in(tree: PyTree) -> list[str]:
    return [node.name for node in jax.tree.leaves(tree, is_leaf=is_slot) if is_slot(node)]


def fill(tree: PyTree, values: Mapping[str, Any]) -> Any:
    return jax.tree.map(lambda x: values[x.name] if is_slot(x) else x, tree, is_leaf=is_slot)


def completed(latents: Sequence[Latent], values: Mapping[str, Any]) -> dict[str, Any]:
    """The unknowns, with the path of each walk and the effects of weekdays."""
    found = dict(values)
    for latent in fill(latents, values):
        found |= latent.values(values[latent.levels])
    return found


def unpack(shapes: Shapes, vector: Any) -> dict[str, Any]:
    """Cut the last axis of `vector` into the named values."""
    values, first = {}, 0
    for name, shape in shapes:
        part = vector[..., first : first + math.prod(shape)]
        values[name], first = part.reshape(vector.shape[:-1] + shape), first + math.prod(shape)
    return values


def size_of(shapes: Shapes) -> int:
    return sum(math.prod(shape) for _, shape in shapes)


def marks(shapes: Shapes, names: Collection[str]) -> np.ndarray:
    """Which entries of the vector have one of these names."""
    named = np.array([name in names for name, _ in shapes], bool)
    return np.repeat(named, [math.prod(shape) for _, shape in shapes])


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
