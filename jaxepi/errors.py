"""The exceptions and the warning that the package raises."""

import difflib
import math
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

INTERRUPTED = 130
"""The exit status after Ctrl-C."""

_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class InputError(ValueError):
    """An argument or a file is wrong. The message names the cause and the fix."""


class SimulationError(RuntimeError):
    """Valid input gave no result, as when a solver runs out of steps."""


class ConvergenceError(SimulationError):
    """Markov chains still disagree at the end of their budget. `result` has their draws."""

    result: Any


class JaxepiWarning(UserWarning):
    """A result exists, but should not be trusted before reading this."""


def warn(message: str) -> None:
    """Warn at the nearest caller outside the package, and outside Equinox's wrappers of methods."""
    for record in _records.get():
        record.append(message)
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("jaxepi.", "equinox.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxepiWarning, stacklevel=level)


def warn_of(rows: Any, groups: Sequence[str] | None, message: str) -> None:
    """`message` has `{}` where the series that are marked in the array `rows` belong."""
    if rows.any():
        names = listed(groups[row] for row in rows.ravel().nonzero()[0]) if groups else ""
        warn(message.format(f" in {names}" * bool(groups)))


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Keep a copy of each warning given meanwhile, so that a result can carry them."""
    record: list[str] = []
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the warnings given meanwhile in place of giving them, to reword or drop them."""
    token = _records.set(())
    try:
        with warnings.catch_warnings(), recorded_warnings() as record:
            warnings.simplefilter("ignore", JaxepiWarning)
            yield record
    finally:
        _records.reset(token)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, with the nearest known one."""
    known = list(known)
    by_lower = {candidate.lower(): candidate for candidate in known}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    hint = f" Did you mean {by_lower[near[0]]!r}?" if near else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known) or 'none'}.")


def check_names(kind: str, names: Iterable[object], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise unknown_name(kind, name, known)


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")


def checked_number(
    name: str, value: Any, rule: str = "", *, least: float | None = None, most: float = math.inf
) -> float:
    """`value` as a float, if it is one finite number above zero, or from `least`, up to `most`.

    `rule` says what it must be, where the limits alone would not help.
    """
    try:
        single = not isinstance(value, bool | str) and getattr(value, "shape", ()) == ()
        single = single and getattr(getattr(value, "dtype", None), "kind", "f") not in "mM"
        number = float(value) if single else math.nan
    except (TypeError, ValueError):
        number = math.nan
    if (
        math.isfinite(number)
        and (number > 0 if least is None else number >= least)
        and number <= most
    ):
        return number
    if most < math.inf:
        rule = rule or f"a number from {least or 0:g} to {most:g}"
    rule = rule or ("a positive number" if least is None else f"a number of at least {least:g}")
    raise InputError(f"`{name}` must be {rule}, not {value!r}.")


def first_line(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]


def listed(items: Iterable[str], most: int = 5) -> str:
    items = list(items)
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
