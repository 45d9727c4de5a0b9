"""Reports in each of their forms, as a count for each pair of an event's day and a report's."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxepi.data import calendar
from jaxepi.data.accepting import as_cases
from jaxepi.data.cases import Cases
from jaxepi.data.reading.columns import Columns, as_days
from jaxepi.errors import InputError, warn


class Reports(NamedTuple):
    """The first four have an entry for each row. Days count from 1970 if they are `dated`.

    Attributes:
        first_seen: The first version's day. When its counts had come is not known.
    """

    events: np.ndarray
    reported: np.ndarray
    counts: np.ndarray
    members: np.ndarray
    groups: tuple[str, ...] | None
    dated: bool
    name: str = "cases"
    dated_by: str = "last"
    first_seen: float = -np.inf

    def only(self, kept: np.ndarray) -> "Reports":
        return Reports._make([*(x[kept] for x in self[:4]), *self[4:]])


def is_versions(data: Any) -> bool:
    """Whether it maps times to series, and not names to columns."""
    return isinstance(data, Mapping) and all(
        not isinstance(key, str) or key[:1].isdigit() for key in data
    )


def versions_in(data: Mapping[Any, Any]) -> tuple[np.ndarray, list[Any]]:
    """Their times, in order."""
    if not data:
        raise InputError("There are no versions. Map the date of each to its counts or its file.")
    times = calendar.read_times("the versions' dates", list(data))
    order, versions = np.argsort(times), list(data.values())
    calendar.check_increasing("the versions' dates", times[order])
    return times[order], [versions[index] for index in order]


def from_versions(data: Mapping[Any, Any], as_of: Any) -> Reports:
    times, versions = versions_in(data)
    count = len(times) if as_of is None else int(np.searchsorted(as_days(times), as_of, "right"))
    if count < 2:
        raise InputError("Delays show only from one version to the next. Give at least two.")
    series = [as_cases(version) for version in versions[:count]]
    last, dated = series[-1], calendar.is_date(times)
    if any(
        (x.spacing, x._axis, x.groups is None) != (last.spacing, last._axis, last.groups is None)
        for x in series
    ) or dated != (last._axis == "date"):
        raise InputError(
            "The versions must be alike: all by day or all by week, all with groups or all "
            "without, "
            "and dated as their rows are."
        )
    events = np.unique(np.concatenate([as_days(x.times) for x in series]))
    groups = tuple(dict.fromkeys(itertools.chain(*(x.groups or () for x in series))))
    held, rows = np.zeros((len(groups) or 1, len(events))), []
    for day, cases in zip(as_days(times), series, strict=False):
        members = [groups.index(name) for name in cases.groups or ()] or [0]
        cells = np.ix_(np.array(members), np.searchsorted(events, as_days(cases.times)))
        new, counts = held.copy(), _new_counts(cases)
        new[cells] = np.where(np.isnan(counts), held[cells], counts)
        changed = new != held
        changed[0, cells[1][0, [0, -1]]] |= events[cells[1][0, [0, -1]]] <= day  # The span.
        member, event = np.nonzero(changed)
        rows.append((events[event], np.full(len(event), day), (new - held)[changed], member))
        held = new
    about = groups or None, dated, last.name, last.dated_by, as_days(times)[0]
    return Reports._make([*map(np.concatenate, zip(*rows, strict=True)), *about])


def _new_counts(cases: Cases) -> np.ndarray:
    return np.atleast_2d((cases.incidence() if cases.cumulative else cases).counts)


def from_table(table: Columns, columns: Mapping[str, str], by: str | None) -> Reports:
    """`columns` has the table's own names for any of the usual ones."""
    usual = ("reference_date", "report_date", "delay", "count")
    if stray := set(columns) - set(usual):
        raise InputError(f"`columns` renames {', '.join(usual)}, not {stray.pop()!r}.")
    names = {x: columns.get(x, x) for x in usual if x in columns or table.has(x)}
    if "reference_date" not in names or not {"report_date", "delay"} & set(names):
        raise InputError(
            "Reports need the columns reference_date, and report_date or delay. These are "
            f"{table.names()}. Name them, as in columns=dict(reference_date='onset', "
            "report_date='notified'), or with --reference-date and --report-date."
        )
    events, dated = table.days(names["reference_date"])
    if "report_date" in names and ("report_date" in columns or "delay" not in columns):
        reported, also_dated = table.days(names["report_date"])
        if dated != also_dated:
            raise InputError("The reference and report dates must both be dates, or both be days.")
    else:
        reported = events + (delays := table.numbers(names["delay"]))
        if spacing_of(events[~np.isnan(events)]) == 7 and np.nansum(delays % 7):
            raise InputError(
                "The dates are weekly, so `delay` could be in weeks or in days. Give it in days as "
                "multiples of 7, or give report_date."
            )
    counts = table.numbers(names["count"]) if "count" in names else np.ones(len(table))
    groups, members = (
        np.unique(table.texts(by), return_inverse=True) if by else ((), np.zeros(len(table), int))
    )
    found = Reports(
        np.floor(events), np.floor(reported), counts, members, tuple(groups) or None, dated
    )
    if "count" not in names:
        _check_line_list(found, table)
    if (undated := np.isnan(events + reported) & (np.nan_to_num(counts) != 0)).any():
        warn(
            f"{np.nansum(counts[undated]):,g} of the cases lack one of their two dates, the first "
            f"in "
            f"{table.place(undated)}. They are left out, so every count is that much too low."
        )
    return found.only(~np.isnan(events + reported))


def _check_line_list(found: Reports, table: Columns) -> None:
    if len(found.events) >= 10 and len(np.unique([*found[:2], found.members], axis=1).T) == len(
        found.events
    ):
        warn(
            "There is no column `count`, so each row was taken as one case, though no two rows "
            "have "
            f"the same dates. If one of {table.names()} holds counts, name it as `count`."
        )


def spacing_of(events: np.ndarray) -> int:
    days = np.unique(events)
    return 7 if len(days) > 2 and not (np.diff(days) % 7).any() else 1
