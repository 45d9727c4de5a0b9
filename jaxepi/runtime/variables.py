"""Notice when a Python variable that a user's function reads has changed since it was compiled."""

import dataclasses
import dis
import functools
import numbers
import types
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxepi.runtime.tracing import is_traced
from jaxepi.runtime.xla.jaxprs import contents

_PURE = ("jax", "jaxepi", "equinox", "numpy", "math", "operator", "builtins")
_MOST_VALUES = 1000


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
