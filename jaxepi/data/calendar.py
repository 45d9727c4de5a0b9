"""Between the user's dates and the model's time.

Time is in days. With dates, time 0 is the date of the initial state.
"""

import datetime
import re
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxepi.errors import InputError

MONTH = 30.4375
"""The spacing of monthly counts: the mean length of a month, in days."""

_DAY = np.timedelta64(86_400, "s")
_ZONE = re.compile(r"([T ]\d\d:\d\d[\d:.]*) ?(?:Z|UTC|[+-]\d\d:?(?:\d\d)?)$")


Time: TypeAlias = float | str | datetime.date | np.datetime64
"""A day of the model, or a date."""

Days: TypeAlias = float | datetime.timedelta | np.timedelta64


class Timeline(NamedTuple):
    """Times in days, the time of the initial state, and the date of time 0 if there is one."""

    times: Any
    start: Any
    origin: np.datetime64 | None


def is_date(value: Any) -> bool:
    if isinstance(value, str | datetime.date | np.datetime64) or _is_period(value):
        return True
    if isinstance(value, list | tuple):
        return len(value) > 0 and is_date(value[0])
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    return kind in "MU" or (kind == "O" and is_date(list(np.ravel(value)[:1])))


def is_duration(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(is_duration, value))
    kind = getattr(getattr(value, "dtype", None), "kind", "f")
    mixed = kind == "O" and is_duration(list(np.ravel(value)[:1]))
    return isinstance(value, datetime.timedelta) or kind == "m" or mixed


def read_times(name: str, values: Any) -> np.ndarray:
    """Days as floats, or dates as `datetime64`. Every time that a user gives is read here.

    A duration becomes days. A date with a time zone keeps the day and hour on its own clock, and a
    pandas period is dated by its start.
    """
    try:
        if is_duration(values):
            return _days(values)
        if not is_date(values):
            return np.asarray(values, float)
        if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind == "M":
            return np.asarray(values).astype("datetime64[s]")
        given = np.asarray(values, object)
        dates = np.array(list(map(_on_its_clock, given.flat)), "datetime64[s]")
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be days, or dates such as '2020-03-01': {error}") from None
    if partial := [x for x in given.flat if isinstance(x, str) and x.count("-") < 2]:
        raise InputError(f"`{name}` has the text {partial[0]!r}. Give a number, or YYYY-MM-DD.")
    return dates.reshape(given.shape)


def in_days(name: str, value: Any) -> Any:
    """A duration as days. Anything else stays as it is."""
    return read_times(name, value)[()] if is_duration(value) else value


def _days(values: Any) -> np.ndarray:
    if isinstance(values, list | tuple):
        return np.array([_days(x) if is_duration(x) else x for x in values], float)
    if isinstance(values, datetime.timedelta):
        return np.asarray(values / datetime.timedelta(days=1))
    if (array := np.asarray(values)).dtype.kind == "O":
        return _days(array.tolist())
    if np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
        raise ValueError(f"a {array.dtype} has no fixed length in days")
    return np.asarray(array / _DAY)


def _is_period(value: Any) -> bool:
    return type(value).__name__ == "Period"


def _on_its_clock(value: Any) -> Any:
    value = value.start_time if _is_period(value) else value
    if isinstance(value, str):
        return _ZONE.sub(r"\1", value)
    if isinstance(value, datetime.datetime):
        return "NaT" if value != value else value.replace(tzinfo=None)
    if isinstance(value, int | float):
        raise TypeError(f"{value!r} stands among dates")
    return value


def are_months(times: np.ndarray) -> bool:
    """Whether they are the first days of months in a row."""
    if not is_date(times) or len(times) < 2:
        return False
    months = times.astype("datetime64[M]")
    return bool((months == times).all() and (np.diff(months).astype(int) == 1).all())


def period_ends(times: np.ndarray, period: float, count: int | np.ndarray = 1) -> np.ndarray:
    """Of the periods that begin at these times, or of `count` such periods end to end."""
    if not is_date(times):
        return times + period * count
    if period == MONTH:
        return (times.astype("datetime64[M]") + count * np.timedelta64(1, "M")).astype(times.dtype)
    return times + np.round(period * count * 86_400).astype("timedelta64[s]")


def last_days(times: np.ndarray, period: float) -> np.ndarray:
    """Of the periods that have these first days."""
    return period_ends(period_ends(times, period), -1)


def end_dates(times: np.ndarray, period: float, dated_by: str) -> np.ndarray:
    return last_days(times, period) if dated_by == "first" and period > 1 else times


def following(times: np.ndarray, spacing: float, count: int) -> np.ndarray:
    """The times that come next."""
    return period_ends(times[-1], spacing, np.arange(1, count + 1))


def check_increasing(name: str, times: np.ndarray) -> None:
    if times.ndim != 1 or len(times) == 0:
        raise InputError(f"`{name}` must be a list of at least one time, not shape {times.shape}.")
    if not np.isfinite(times).all():
        raise InputError(f"`{name}` has no valid time at index {np.argmin(np.isfinite(times))}.")
    if (backward := times[1:] <= times[:-1]).any():
        index = int(np.argmax(backward)) + 1
        raise InputError(
            f"`{name}` must be sorted with no repeats, but {label(times[index])} at index {index} "
            f"follows {label(times[index - 1])}. Sort the times, and merge any that repeat."
        )


def timeline(times: np.ndarray, start: Any = None) -> Timeline:
    """Place checked times against `start`, which defaults to the first of them."""
    first: Any = times[0] if start is None else read_times("start", start)
    if np.ndim(first) or not np.isfinite(first):
        raise InputError(f"`start` must be one day or date, not {start!r}.")
    if is_date(times) and not is_date(first):
        raise InputError(f"The times are dates, so `start` must be a date too, not {start!r}.")
    if is_date(first):
        line = Timeline(days_since(first[()], times), 0.0, first[()])
    else:
        line = Timeline(times, float(first), None)
    if line.times[0] < line.start:
        raise InputError(
            f"The first time, {label(times[0])}, is before `start`, {label(first)}. "
            "Start earlier, or leave out the earlier times."
        )
    return line


def days_since(origin: np.datetime64 | None, times: np.ndarray) -> np.ndarray:
    if not is_date(times):
        return times
    if origin is None:
        raise InputError("These times are dates, but the model's time has no date. Give days.")
    return (times - origin) / _DAY


def as_given(times: Any, origin: np.datetime64 | None) -> np.ndarray:
    """Model times as dates if there is an origin, and otherwise as days."""
    days = np.asarray(times, float)
    if origin is None:
        return days
    return origin + np.round(days * 86_400).astype("timedelta64[s]")


def label(time: Any) -> str:
    return str(time).removesuffix("T00:00:00") if is_date(time) else f"{float(time):g}"
