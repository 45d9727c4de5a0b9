"""Reports in each of their forms, as a count for each pair of an event's day and a report's."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxepi.data import calendar
from jaxepi.data.accepting import as_cases
from jaxepi.data.reading.columns import Columns, as_days, as_times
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


def reports_as_of(
    reports: Any, as_of: Any, by: str | None, columns: Mapping[str, str]
) -> tuple[Reports, float]:
    """The checked reports that had come by `as_of`, and that day."""
    when = None if as_of is None else calendar.read_times("as_of", as_of)
    if when is not None and (when.ndim or not np.isfinite(when)):
        raise InputError(f"`as_of` must be one date, not {as_of!r}.")
    today = None if when is None else float(np.floor(as_days(when)))
    if not is_versions(reports):
        table = reports if isinstance(reports, Columns) else Columns(reports)
        given = _from_table(table, columns, by)
    elif by or columns:
        raise InputError("`by` and `columns` are for a table. Read each version with jaxepi.read.")
    else:
        given = _from_versions(reports, today)

    def label(day: float) -> str:
        return calendar.label(as_times(day, given.dated))

    unknown, given = given.only(blank := np.isnan(given.counts)), given.only(~blank)
    if not len(given.events):
        raise InputError("No row has both its dates and a count. Check the columns.")
    last = given.reported.max()
    if when is not None and calendar.is_date(when) != given.dated:
        raise InputError(f"`as_of` must be a time like {label(last)}, not {as_of!r}.")
    today = last if today is None else today
    if not len((given := given.only(given.reported <= today)).events):
        raise InputError(f"Nothing was reported by {label(today)}. Give a later `as_of`.")
    if (due := unknown.reported <= today).any():
        warn(
            f"{due.sum():,} count(s) are unknown, the first for {label(unknown.events[due][0])}. "
            "They are taken as zero, so those dates are too low. Fill them in."
        )
    if today >= last + 7:
        warn(
            f"The last report is of {label(last)}, and none is taken to have come since. If the "
            "file ends there, leave out `as_of`."
        )
    if (early := given.reported < given.events).any():
        if (wrong := early & (given.counts != 0)).any():
            row = wrong.argmax()
            message = (
                f"{abs(given.counts[wrong]).sum():,g} of the cases were reported before their "
                f"event, the first on {label(given.reported[row])} for {label(given.events[row])}."
            )
            if wrong.sum() > len(wrong) / 4:
                raise InputError(f"{message} Check that the two columns are not swapped.")
            warn(f"{message} They are left out. Correct their dates.")
        given = given.only(~early)
    if given.dated and calendar.are_months(as_times(np.unique(given.events), True)):
        raise InputError("A nowcast needs counts by day or by week, not by month.")
    return given, today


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


def _from_versions(data: Mapping[Any, Any], as_of: Any) -> Reports:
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
            "without, and dated as their rows are."
        )
    events = np.unique(np.concatenate([as_days(x.times) for x in series]))
    groups = tuple(dict.fromkeys(itertools.chain(*(x.groups or () for x in series))))
    held, rows = np.zeros((len(groups) or 1, len(events))), []
    for day, cases in zip(as_days(times), series, strict=False):
        members = [groups.index(name) for name in cases.groups or ()] or [0]
        cells = np.ix_(np.array(members), np.searchsorted(events, as_days(cases.times)))
        counts = np.atleast_2d((cases.incidence() if cases.cumulative else cases).counts)
        new = held.copy()
        new[cells] = np.where(np.isnan(counts), held[cells], counts)
        changed = new != held
        changed[0, cells[1][0, [0, -1]]] |= events[cells[1][0, [0, -1]]] <= day  # The span.
        member, event = np.nonzero(changed)
        rows.append((events[event], np.full(len(event), day), (new - held)[changed], member))
        held = new
    about = groups or None, dated, last.name, last.dated_by, as_days(times)[0]
    return Reports._make([*map(np.concatenate, zip(*rows, strict=True)), *about])


def _from_table(table: Columns, columns: Mapping[str, str], by: str | None) -> Reports:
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
    events, reported = np.floor(events), np.floor(reported)
    reports = Reports(events, reported, counts, members, tuple(groups) or None, dated)
    if "count" not in names:
        _check_line_list(reports, table)
    if (undated := np.isnan(events + reported) & (np.nan_to_num(counts) != 0)).any():
        warn(
            f"{np.nansum(counts[undated]):,g} of the cases lack one of their two dates, the first "
            f"in {table.place(undated)}. They are left out, so every count is that much too low."
        )
    return reports.only(~np.isnan(events + reported))


def _check_line_list(reports: Reports, table: Columns) -> None:
    rows = np.stack([reports.events, reports.reported, reports.members], axis=1)
    if len(rows) >= 10 and len(np.unique(rows, axis=0)) == len(rows):
        warn(
            "There is no column 'count', so each row was taken as one case, though no two rows "
            f"have the same dates. If one of {table.names()} holds counts, name it as `count`."
        )


def spacing_of(events: np.ndarray) -> int:
    days = np.unique(events)
    return 7 if len(days) > 2 and not (np.diff(days) % 7).any() else 1
