"""Reports in each of their forms, as a count for each pair of an event's day and a report's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi.data import calendar
from jaxepi.data.accepting import as_cases
from jaxepi.data.reading.cells import words
from jaxepi.data.reading.columns import Columns, as_days, as_times
from jaxepi.errors import InputError, warn

_ROLES = ("reference_date", "report_date", "delay", "as_of", "count")
_SNAPSHOT_NAMES = {
    **dict.fromkeys(("date", "target_end_date"), "reference_date"),
    **dict.fromkeys(("cases", "value", "observation"), "count"),
    "version": "as_of",
}
_ONE_VERSION = "Delays show only from one version to the next. Give at least two."


class Reports(NamedTuple):
    """The first four have an entry for each row. Days count from 1970 if they are `dated`.

    Attributes:
        versions: Their days. Each has a row for every count that it states, even if unchanged.
        lead: How many days before its date a week's count can appear. It is negative if later.
    """

    events: np.ndarray
    reported: np.ndarray
    counts: np.ndarray
    members: np.ndarray
    groups: tuple[str, ...] | None
    dated: bool
    name: str = "cases"
    dated_by: str = "last"
    versions: tuple[float, ...] = ()
    lead: int = 0

    @property
    def first_seen(self) -> float:
        """When the counts of the first version had come is not known."""
        return min(self.versions, default=-np.inf)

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
    if given.versions:
        given = _changes_between(given)
    elif (due := unknown.reported <= today).any():
        warn(
            f"{due.sum():,} count(s) are unknown, the first for {label(unknown.events[due][0])}. "
            "They are taken as zero, so those dates are too low. Fill them in."
        )
    if today >= last + 7:
        warn(
            f"The last report is of {label(last)}, and none is taken to have come since. If the "
            "file ends there, leave out `as_of`."
        )
    ahead = given.events - given.reported
    begun = np.unique(given.events[(ahead > 0) & (ahead < 7) & (given.counts != 0)])
    if spacing_of(given.events) == 7 and len(begun) > len(np.unique(given.events[ahead > -7])) / 4:
        given = given._replace(lead=6)  # Weeks are dated by their ends, and reported as they go.
    elif given.versions and spacing_of(given.events) == 7:
        given = given._replace(lead=min(int(ahead.max()), 0))
    if (early := ahead > given.lead).any():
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
    return times[order], [_without_its_date(versions[index]) for index in order]


def _without_its_date(version: Any) -> Any:
    """Rows that were split from a table of snapshots still have the column that they share."""
    if not isinstance(version, pd.DataFrame):
        return version
    named = [x for x in version if words.says(words.VERSION, str(x))]
    return version.drop(columns=[x for x in named if version[x].nunique() == 1])


def _from_versions(data: Mapping[Any, Any], as_of: Any) -> Reports:
    times, versions = versions_in(data)
    count = len(times) if as_of is None else int(np.searchsorted(as_days(times), as_of, "right"))
    if count < 2:
        raise InputError(_ONE_VERSION)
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
    groups = tuple(dict.fromkeys(name for x in series for name in x.groups or ()))
    rows = []
    for day, cases in zip(as_days(times), series, strict=False):
        members = [groups.index(name) for name in cases.groups or ()] or [0]
        counts = (cases.incidence() if cases.cumulative else cases).counts
        cells = np.broadcast_arrays(as_days(cases.times), day, counts, np.c_[members])
        rows.append([x.ravel() for x in cells])
    about = groups or None, dated, last.name, last.dated_by, tuple(as_days(times)[:count])
    return Reports._make([*map(np.concatenate, zip(*rows, strict=True)), *about, 0])


def _in_order(reports: Reports) -> tuple[Reports, np.ndarray]:
    """By group, date and report; and which rows have the group and date of the row before."""
    rows = reports.only(np.lexsort((reports.reported, reports.events, reports.members)))
    return rows, np.append(False, (np.diff(rows.events) == 0) & (np.diff(rows.members) == 0))


def _changes_between(versions: Reports) -> Reports:
    """From whole counts to what each adds to the last that was stated."""
    rows, again = _in_order(versions)
    if np.ptp(rows.reported) == 0:
        raise InputError(_ONE_VERSION)
    if (twice := again[1:] & (np.diff(rows.reported) == 0)).any():
        date = calendar.label(as_times(rows.events[1:][twice][0], rows.dated))
        raise InputError(
            f"A version has two counts for {date}. Name the column of groups with `by`, and keep "
            "only the rows of one target."
        )
    return rows._replace(counts=rows.counts - again * np.roll(rows.counts, 1))


def _are_whole_counts(reports: Reports, column: str) -> bool:
    """Whether old dates are restated at full size, where new reports would have died away."""
    rows, again = _in_order(reports.only(reports.events <= np.median(reports.events)))
    starts, counts = np.flatnonzero(~again), np.nan_to_num(rows.counts)
    ends = np.append(starts[1:], len(counts)) - 1
    kept_up = counts[ends].sum() > 0.8 * np.maximum.reduceat(counts, starts).sum()
    restated = np.mean(rows.reported[ends] == reports.reported.max()) > 0.5
    named_so = words.says(words.VERSION, column)
    return bool(kept_up and again.any() and (named_so or restated))


def _from_table(table: Columns, columns: Mapping[str, str], by: str | None) -> Reports:
    """`columns` has the table's own names for any of the usual ones."""
    if stray := set(columns) - set(_ROLES):
        raise InputError(f"`columns` renames {', '.join(_ROLES)}, not {stray.pop()!r}.")
    snapshots = "as_of" in columns or table.has("as_of") or table.has("version")
    usual = (_SNAPSHOT_NAMES if snapshots else {}) | {role: role for role in _ROLES}
    names = {role: name for name, role in usual.items() if table.has(name)} | dict(columns)
    when = next((x for given in (columns, names) for x in _ROLES[1:4] if x in given), None)
    if "reference_date" not in names or when is None:
        raise InputError(
            "Reports need the columns reference_date, and report_date or delay, or as_of for "
            f"versions. These are {table.names()}. Name them, as in columns=dict(reference_date="
            "'onset', report_date='notified'), or with --reference-date and --report-date."
        )
    if when == "as_of" and "count" not in names:
        raise InputError(
            f"Versions need a column of counts. Name one of {table.names()} as `count`."
        )
    events, dated = table.days(names["reference_date"])
    if when != "delay":
        reported, also_dated = table.days(names[when])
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
    reports = reports.only(~np.isnan(events + reported))
    whole = "count" in names and len(reports.events) > 0
    whole = whole and (when == "as_of" or _are_whole_counts(reports, names[when]))
    return reports._replace(versions=tuple(np.unique(reports.reported)) if whole else ())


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
