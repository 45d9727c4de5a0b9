"""Series of counts on a regular grid of times."""

import copy
import json
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from jaxepi.data import calendar
from jaxepi.data.calendar import MONTH, is_date, label, read_times
from jaxepi.data.revisions import new_counts
from jaxepi.errors import InputError, check_names, checked_number, warn
from jaxepi.plotting import plots
from jaxepi.results.base import Saveable

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

NOT_WHOLE = (
    "Some counts are not whole numbers. The intervals assume counts of people, and are wrong for "
    "percentages, rates or smoothed counts."
)


class Cases(Saveable):
    """One series of counts, or one for each group, at evenly spaced times.

    `read` and `dataset` return these, and every estimator accepts them. `cases["Spain"]` is one
    group, and `numpy.asarray(cases)` is the counts.

    Args:
        counts: Shape `(time,)` or `(group, time)`. NaN is an unknown count, never a zero.
        times: Dates, or days, shape `(time,)`. The default is 0, `spacing`, ...
        spacing: The days from one count to the next, if `times` does not show it. Default 1.
        groups: A name for each row of `counts`. The default is "0", "1", ...
        name: What was counted.
        cumulative: Whether the counts are running totals.
        dated_by: Whether a count's time is the `"first"` or the `"last"` day that it covers.
            The default is the last, except for months.

    Attributes:
        counts: Floats, as given: running totals stay totals until `incidence` is called.
        times: `datetime64[s]` or float days. A week is dated as in its file, or by its first day.
        spacing: In days: 1 for daily counts, 7 for weekly and 30.4375 for monthly ones.
        groups: The names, or None for a single series.
        notes: What the reader understood and left out, or a data set's credit.
        population: The size of a data set's population, if it is known.
        serial_interval: A data set's probabilities for lags 0, 1, 2, ... days, if it has them.
    """

    def __init__(
        self,
        counts: Any,
        times: Any = None,
        *,
        spacing: float | None = None,
        groups: Iterable[object] | None = None,
        name: str = "cases",
        cumulative: bool = False,
        dated_by: Literal["first", "last"] | None = None,
    ) -> None:
        self.counts = _checked_counts(counts)
        self.times, self.spacing = _checked_times(times, spacing, self.counts.shape[-1])
        self.groups = _checked_groups(groups, self.counts.shape)
        self.name = str(name)
        self.cumulative = bool(cumulative)
        self.dated_by: str = dated_by or ("first" if self.spacing == MONTH else "last")
        check_names("`dated_by`", [self.dated_by], ("first", "last"))
        self.notes: tuple[str, ...] = ()
        self.population: float | None = None
        self.serial_interval: np.ndarray | None = None

    def incidence(self, *, revisions: str = "backward") -> "Cases":
        """The new counts at each time, none of them negative.

        A total that falls, or a negative count, is a revision, and gives a warning with its date.
        A first total above 10, and above 3 times each of the next three rises, holds earlier
        cases too, so the first count is then unknown. So are the counts across a gap in the
        totals, unless the total did not move.

        Args:
            revisions: "backward" takes a fall off the latest counts before it, which keeps the
                last total. "forward" takes it off the counts after it, so that no count depends
                on later data. "missing" makes that one count unknown. "error" refuses.
        """
        return self._with(counts=new_counts(self, revisions), cumulative=False)

    def between(self, start: Any = None, end: Any = None) -> "Cases":
        """The counts from `start` to `end`, both included. Either may be left open."""
        kept = np.ones(len(self), bool)
        for name, bound, inside in ("start", start, np.greater_equal), ("end", end, np.less_equal):
            if bound is None:
                continue
            time = read_times(name, bound)
            if time.ndim or is_date(time) != is_date(self.times):
                raise InputError(f"`{name}` must be a time like {label(self.times[0])}: {bound!r}.")
            kept &= inside(self.times, time)
        if not kept.any():
            raise InputError(f"No count lies in that range. The counts run {self._span()}.")
        return self._with(counts=self.counts[..., kept], times=self.times[kept])

    def table(self) -> "pd.DataFrame":
        """A row for each time, or for each group and time: `group`, `date` or `time`, `value`."""
        import pandas as pd

        groups = {} if self.groups is None else dict(group=np.repeat(self.groups, len(self)))
        times = np.tile(self.times, self.counts.size // len(self))
        return pd.DataFrame(groups | {self._axis: times, "value": self.counts.ravel()})

    def plot(self) -> "Figure":
        """The counts over time, with a panel for each of the twelve largest groups."""
        return plots("cases").counts(self)

    def to_xarray(self) -> "xr.Dataset":
        """The counts on the dimensions `group` and `time`, with all else as attributes."""
        import xarray as xr

        groups = {} if self.groups is None else dict(group=list(self.groups))
        coordinates: dict[str, Any] = groups | dict(time=self.times)
        data = xr.Dataset(dict(counts=(list(coordinates), self.counts.copy())), coordinates)
        if self.serial_interval is not None:
            data["serial_interval"] = ("lag", self.serial_interval.copy())
        return data.assign_attrs(
            name=self.name,
            spacing=self.spacing,
            cumulative=int(self.cumulative),
            dated_by=self.dated_by,
            notes=json.dumps(self.notes),
            population=math.nan if self.population is None else self.population,
        )

    @classmethod
    def _from_xarray(cls, data: "xr.Dataset") -> Self:
        about = data.attrs
        return cls(
            data["counts"].values,
            data["time"].values,
            spacing=float(about["spacing"]),
            groups=data["group"].values if "group" in data.coords else None,
            name=about["name"],
            cumulative=about["cumulative"],
            dated_by=about.get("dated_by"),
        )._with(
            notes=tuple(json.loads(about["notes"])),
            population=None if math.isnan(about["population"]) else float(about["population"]),
            serial_interval=data["serial_interval"].values if "serial_interval" in data else None,
        )

    def __getitem__(self, group: str) -> "Cases":
        if self.groups is None or not isinstance(group, str):
            raise InputError(
                "Only a group's name can index cases. Use `.counts` for the numbers, or "
                "`.between(start, end)` for a part of the series."
            )
        check_names("group", [group], self.groups)
        return self._with(counts=self.counts[self.groups.index(group)], groups=None)

    __iter__ = None  # Otherwise Python would iterate by indexing with 0, 1, ...

    def __len__(self) -> int:
        return len(self.times)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.counts, dtype, copy=copy)

    def __repr__(self) -> str:
        return f"<Cases {self.name!r}: {self._summary()}>"

    @property
    def _axis(self) -> str:
        return "date" if is_date(self.times) else "time"

    def _span(self) -> str:
        day = "" if is_date(self.times) else "day "
        return f"from {day}{label(self.times[0])} to {label(self.times[-1])}"

    def _totals(self) -> np.ndarray:
        """The sum of each series, or its last running total, shape `(group,)`."""
        rows = np.atleast_2d(self.counts)
        if not self.cumulative:
            return np.nansum(rows, axis=1)
        last = np.argmax(~np.isnan(rows[:, ::-1]), axis=1)
        return rows[np.arange(len(rows)), -1 - last]

    def _summary(self) -> str:
        unit = {1: "day", 7: "week", MONTH: "month"}.get(self.spacing, "time")  # type: ignore[call-overload]
        parts = [f"{len(self):,} {unit}{'s' * (len(self) != 1)} {self._span()}"]
        if self.groups is not None:
            parts.append(f"{len(self.groups):,} group{'s' * (len(self.groups) != 1)}")
        kind = "last running total" if self.cumulative else "total"
        parts.append(f"{kind} {np.nansum(self._totals()):,.12g}")
        if unknown := int(np.isnan(self.counts).sum()):
            parts.append(f"{unknown:,} unknown")
        return ", ".join(parts)

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


def warn_if_monthly(cases: Cases) -> None:
    """For the estimators that take every row to be equally long."""
    if cases.spacing == MONTH:
        warn(
            "The counts are monthly, and each month is taken to be 30.4 days long, which is up to "
            "9% off. Give counts by day or week if you have them."
        )


def on_shared_times(series: list[Cases]) -> list[Cases]:
    """Counts of events, each padded with zeros to the times and groups of all."""
    if all(
        np.array_equal(x.times, series[0].times) and x.groups == series[0].groups for x in series
    ):
        return series
    if len({(cases.spacing, cases._axis) for cases in series}) > 1:
        raise InputError("The columns must all be dates, or all weeks, or all day numbers.")
    first, spacing = min(cases.times[0] for cases in series), series[0].spacing
    day = np.timedelta64(1, "D") if is_date(first) else 1
    starts = [round((cases.times[0] - first) / day / spacing) for cases in series]
    length = max(start + len(cases) for start, cases in zip(starts, series, strict=True))
    groups = tuple(dict.fromkeys(name for cases in series for name in cases.groups or ()))
    rows = {name: row for row, name in enumerate(groups)}
    times, padded = calendar.period_ends(first, spacing, np.arange(length)), []
    for start, cases in zip(starts, series, strict=True):
        counts = np.zeros((len(groups) or 1, length))
        own = [rows[name] for name in cases.groups] if cases.groups else [0]
        counts[own, start : start + len(cases)] = cases.counts
        padded.append(
            cases._with(counts=counts if groups else counts[0], times=times, groups=groups or None)
        )
    return padded


def _checked_counts(counts: Any) -> np.ndarray:
    try:
        if np.ma.isMaskedArray(counts):
            counts = np.ma.filled(counts.astype(float), np.nan)
        if np.asarray(counts).dtype.kind in "cmM":
            raise TypeError(f"they are {np.asarray(counts).dtype}")
        values = np.array(counts, float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Counts must be numbers, in rows of one length, with NaN for unknown ones: {error}"
        ) from None
    if values.ndim not in (1, 2) or values.size == 0:
        raise InputError(
            f"Counts must have shape (time,) or (group, time) and not be empty, not {values.shape}."
        )
    if np.isinf(values).any():
        index = np.argwhere(np.isinf(values))[0].tolist()
        raise InputError(f"The count at index {index} is infinite. Use NaN for an unknown count.")
    return values


def _checked_times(times: Any, spacing: Any, length: int) -> tuple[np.ndarray, float]:
    if spacing is not None:
        days = calendar.in_days("spacing", spacing)
        spacing = checked_number("spacing", days, "days above 0, such as 1 or 7")
    if times is None:
        return np.arange(length) * float(spacing or 1), float(spacing or 1)
    times = np.array(read_times("times", times))
    calendar.check_increasing("times", times)
    if len(times) != length:
        raise InputError(
            f"There are {len(times)} times for {length} counts. Time is the last axis of `counts`."
        )
    if spacing in (None, MONTH) and calendar.are_months(times) and (spacing or len(times) > 2):
        return times, MONTH
    steps = np.diff(times) / (np.timedelta64(1, "D") if is_date(times) else 1)
    step = float(spacing or (steps.min() if len(steps) else 1))
    if (uneven := ~np.isclose(steps, step, rtol=1e-4, atol=0)).any():
        index = int(np.argmax(uneven))
        raise InputError(
            f"The times must be {step:g} day(s) apart, but {label(times[index + 1])} follows "
            f"{label(times[index])}. Add the times between, with 0 or NaN for their counts."
        )
    return times, float(f"{step:.12g}")


def _checked_groups(groups: Any, shape: tuple[int, ...]) -> tuple[str, ...] | None:
    if groups is None and len(shape) == 1:
        return None
    names = tuple(map(str, range(shape[0]) if groups is None else groups))
    if len(shape) == 1 or not len(names) == len(set(names)) == shape[0]:
        raise InputError(
            "`groups` must give a different name to each row of counts of shape (group, time). "
            f"There are {len(set(names))} different names, and the shape is {shape}."
        )
    return names
