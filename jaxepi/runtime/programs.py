"""Compiled programs, kept for as long as the code that they were compiled from.

A program takes some megabytes, and JAX's own cache would keep it, and its model, for good. So a
program is compiled from stand-ins for the user's objects, and dropped once one of those is gone.
It is compiled again if a Python variable that a user's function reads has changed.
"""

import contextlib
import dataclasses
import dis
import functools
import numbers
import threading
import types
import weakref
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeGuard, TypeVar

import jax
import numpy as np

from jaxepi.errors import warn
from jaxepi.runtime.devices import full_precision, placed
from jaxepi.runtime.tracing import is_traced, under_trace
from jaxepi.runtime.xla.jaxprs import contents

T = TypeVar("T")

_MOST_PROGRAMS = 256  # For what cannot be watched, such as a new Optax optimiser in each call.
_PURE = ("jax", "jaxepi", "equinox", "numpy", "math", "operator", "builtins")
_MOST_VALUES = 1000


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
        """See `reading`."""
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
            "stochastic engine, or draw the values beforehand and pass them as Interpolated."
        )
    settings, tree = jax.tree.unflatten(outline, stand_ins)
    structure = jax.tree.structure(tree)

    def run(*leaves: Any) -> Any:
        with full_precision():
            return function(settings, jax.tree.unflatten(structure, leaves))

    run.__name__ = function.__name__
    return _Program(jax.jit(run), owners, (function, settings, structure), steady)


class _Unwatchable(Exception):
    pass


class _Itself:
    """Equal only for the very same object, which it keeps so that its address is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def reading(code: Any, traced: Callable[..., Any] | None, examples: Callable[[], Any]) -> Hashable:
    """Something that differs whenever the functions in `code` would now compile to another program.

    Most read only numbers, arrays and other functions, which are quick to look at. For the rest,
    `traced` is traced again on `examples()`.
    """
    try:
        return tuple(_values(code, {}))
    except _Unwatchable:
        if traced is None:
            return None
        text, arrays = contents(traced, examples())
        return text, tuple(map(_of_array, arrays))


def _of_array(array: Any) -> Hashable:
    if is_traced(array) or jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.extended):
        return _Itself(array) if is_traced(array) else None
    return np.shape(array), zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def _values(value: Any, seen: dict[int, Any]) -> Iterator[Hashable]:
    if value is None or isinstance(value, numbers.Number | str):
        yield repr(value)
    elif id(value) not in seen:
        seen[id(value)] = value
        if len(seen) > _MOST_VALUES:
            raise _Unwatchable
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            yield _of_array(value)
        elif (parts := _parts(value)) is None:
            yield _Itself(value)
        else:
            yield len(parts)
            for part in parts:
                yield from _values(part, seen)
    else:
        yield list(seen).index(id(value))


def _parts(value: Any) -> Sequence[Any] | None:
    """What a value holds or reads, or `None` if it cannot change."""
    if isinstance(value, tuple | list | frozenset):
        return list(value)
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    home = (
        value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", "")
    )
    pure = str(home).split(".")[0] in _PURE and "numpy.random" not in str(home)
    if pure and dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, jax.Array) or (pure and not isinstance(value, types.MethodType)):
        return None
    if not isinstance(value, types.FunctionType) or "random" in (names := _names(value.__code__)):
        raise _Unwatchable
    try:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:  # A variable that is yet to be set.
        raise _Unwatchable from None
    shared = [value.__globals__.get(name) for name in names]
    return [hash(value.__code__), value.__defaults__, value.__kwdefaults__, *cells, *shared]


@functools.lru_cache(1024)
def _names(code: types.CodeType) -> tuple[str, ...]:
    """The global variables that this code reads, and any mention of `random`."""
    inner = [
        name for part in code.co_consts if isinstance(part, types.CodeType) for name in _names(part)
    ]
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    return tuple(dict.fromkeys([*own, *inner, *{"random"}.intersection(code.co_names)]))
