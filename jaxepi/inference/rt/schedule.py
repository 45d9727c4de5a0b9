"""An estimate as a model's parameter."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxepi.data.calendar import days_since, is_date, label, read_times
from jaxepi.errors import InputError, warn
from jaxepi.inference.rt.notes import where
from jaxepi.models.dated import Dated
from jaxepi.models.schedules import Interpolated


class _Dated(Interpolated, Dated):
    """Remembers the date of its day 0, so that it can move to that of a model."""

    _origin: str | None = eqx.field(default=None, static=True)

    def _as_schedule(self, origin: np.datetime64 | None, name: str | None = None) -> Interpolated:
        if origin is None or self._origin is None:
            return Interpolated(self.times, self.values)
        shift = days_since(origin, read_times("start", self._origin))
        return Interpolated(self.times + shift, self.values)


def schedule_of(
    times: np.ndarray, values: np.ndarray, kept: np.ndarray, scale: Any, start: Any, opening: Any
) -> Interpolated:
    """The `kept` values, in days from `start`. With dates, that defaults to the `opening`."""
    if not kept.any():
        raise InputError("No estimate is reliable enough for a schedule. See the table's notes.")
    between = np.logical_or.accumulate(kept) & np.logical_or.accumulate(kept[::-1])[::-1]
    if (skipped := between & ~kept).any():
        warn(
            f"There is no reliable estimate {where(skipped[None], times, None)}, so the schedule "
            "joins the nearest ones by a line."
        )
    if isinstance(scale, str) or np.ndim(scale):
        raise InputError(f"`scale` must be one number, not {scale!r}.")
    first = (opening if is_date(times) else 0.0) if start is None else read_times("start", start)
    if np.ndim(first) or is_date(first) != is_date(times):
        raise InputError(f"`start` must be a time like {label(opening)}, not {start!r}.")
    if not is_date(times):
        return _Dated(times[kept] - first, scale * values[kept])
    origin: Any = np.asarray(first, "datetime64[s]")[()]
    return _Dated(days_since(origin, times[kept]), scale * values[kept], _origin=str(origin))
