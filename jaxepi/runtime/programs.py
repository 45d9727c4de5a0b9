"""Compiled programs, kept for as long as the code that they were compiled from.

A program takes some megabytes, and JAX's own cache would keep it, and its model, for good. So a
program is compiled from stand-ins for the user's objects, and dropped once one of those is gone.
"""

import contextlib
import functools
import threading
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Self, TypeGuard, TypeVar

import jax

from jaxepi.errors import warn
from jaxepi.runtime.devices import full_precision, placed
from jaxepi.runtime.tracing import under_trace
from jaxepi.runtime.variables import reading

T = TypeVar("T")

_MOST_PROGRAMS = 256  # For what cannot be watched, such as a new Optax optimiser in each call.


class Code:
    """A static node of a pytree that holds a user's functions. Its stand-in equals it."""

    _owner: weakref.ref[Any]

    def _belongs_to(self, owner: object) -> None:
        vars(self)["_owner"] = weakref.ref(owner)  # Python shares one plain reference an object.

    def _stand_in(self) -> Self:
        """A copy that does not keep the owner alive."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def _reading(self) -> Hashable:
        """See `variables.reading`."""
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._owner is other._owner

    def __hash__(self) -> int:
        return id(self._owner)


@jax.tree_util.register_static
class Function(Code):
    """A user's callable, as a node of a pytree. Only a plain function's end can be watched.

    `examples` are arguments to trace it on, if there are any that always suit.
    """

    def __init__(self, function: Callable[..., Any], examples: tuple[Any, ...] = ()) -> None:
        self.function, self.examples = function, examples
        self._belongs_to(function if is_plain(function) else _Unwatched)

    def __eq__(self, other: object) -> bool:
        same = super().__eq__(other)
        return same and (is_plain(self.function) or self.function == other.function)  # type: ignore[attr-defined]

    __hash__ = Code.__hash__

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.function, self.examples)

    def _reading(self) -> Hashable:
        return reading(
            self.function, self.function if self.examples else None, lambda: self.examples
        )

    def _stand_in(self) -> Self:
        other, f = super()._stand_in(), self.function
        if is_plain(f):
            parts = (f.__code__, f.__globals__, f.__name__, f.__defaults__, f.__closure__)
            other.function = types.FunctionType(*parts)
            other.function.__kwdefaults__ = f.__kwdefaults__
        return other


class _Unwatched:
    """An owner that never ends."""


def is_plain(function: object) -> TypeGuard[types.FunctionType]:
    return isinstance(function, types.FunctionType)


class _Program(NamedTuple):
    run: Any
    owners: list[weakref.ref[Any]]
    key: Hashable
    readings: list[tuple[Code, Hashable]]


_programs: dict[Hashable, _Program] = {}  # In order of last use.
_lock = threading.RLock()


def run_compiled(
    function: Callable[[Any, Any], T], settings: Hashable, tree: Any, width: int = 1
) -> T:
    """`function(settings, tree)` under `jit`. Equal settings and like trees share a program.

    `width` is as for `devices_for`. Inside a transformation, the device is the caller's.
    """
    leaves, structure = jax.tree.flatten(tree)
    with _lock:
        program = _programs.pop((function, settings, structure), None)
        if program is None or any(code._reading() != then for code, then in program.readings):
            program = _new_program(function, settings, tree)
        _programs[program.key] = program
    with contextlib.nullcontext() if under_trace() else placed(width):
        return program.run(*leaves)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, for a function whose arguments hold a model."""

    def unpacking(_: None, args: tuple[Any, ...]) -> T:
        return function(*args)

    unpacking.__name__ = function.__name__
    return functools.wraps(function)(lambda *args: run_compiled(unpacking, None, args))


def _new_program(function: Callable[[Any, Any], Any], settings: Hashable, tree: Any) -> _Program:
    for key, old in list(_programs.items()):
        if len(_programs) >= _MOST_PROGRAMS or any(owner() is None for owner in old.owners):
            del _programs[key]
    nodes, outline = jax.tree.flatten((settings, tree), is_leaf=lambda x: isinstance(x, Code))
    owners = [node._owner for node in nodes if isinstance(node, Code)]
    stand_ins = [node._stand_in() if isinstance(node, Code) else node for node in nodes]
    readings = [(node, node._reading()) for node in stand_ins if isinstance(node, Code)]
    steady = [(code, found) for code, found in readings if code._reading() == found]
    if len(steady) < len(readings):
        warn(
            "A rate or a function of time gives another value each time that it runs, as "
            "np.random does. It runs only while compiling, so such draws stay frozen. Use a "
            "random engine, or draw the values beforehand and pass them as Interpolated."
        )
    settings, tree = jax.tree.unflatten(outline, stand_ins)
    structure = jax.tree.structure(tree)

    def run(*leaves: Any) -> Any:
        with full_precision():
            return function(settings, jax.tree.unflatten(structure, leaves))

    run.__name__ = function.__name__
    return _Program(jax.jit(run), owners, (function, settings, structure), steady)
