"""Find the even grid on which records' times lie, lay them on it, and settle times with no row."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.data.calendar import MONTH
from jaxepi.data.cases import Cases
from jaxepi.data.reading import limits
from jaxepi.data.reading.cells.times import Times
from jaxepi.data.reading.layouts.grouping import Parts, check_names_differ, grouped, parts_of
from jaxepi.data.reading.layouts.measures import (
    check_not_a_rate,
    check_not_rolling,
    is_cumulative,
    unrolled,
)
from jaxepi.data.reading.layouts.records import Records
from jaxepi.data.reading.layouts.totals import without_total_group
from jaxepi.data.reading.options import ReadOptions, counted, listed, quoted
from jaxepi.data.reading.table import Table
from jaxepi.data.revisions import carried
from jaxepi.errors import InputError

_FEWEST_WEEKS, _FEWEST_DAYS = 4, 7  # In a row, to show that a stretch has that spacing.


def assembled(table: Table, records: Records, options: ReadOptions) -> Cases:
    groups, names = grouped(table, records, options)
    series = groups[:, None] if records.groups is None else np.arange(len(records.groups))
    names = records.groups or names
    times = records.times
    days = np.sort(pd.unique(times.days.ravel()))
    if table.time_columns and len(days) < len(times.days):
        twice = times.days[pd.Index(times.days).duplicated()][0]
        raise InputError(f"Two columns are headed {times.label(twice)}. Correct or remove one.")
    _check_span(table, records, days, options)
    axis, spacing = grid_of(days, records, options)
    shape = len(names or [""]), len(axis.days)
    limits.check_size("The table of groups by times", shape[0] * shape[1], limits.COUNTS, "counts")
    slots = np.searchsorted(axis.days, times.days - spacing / 4)
    counts, rows, unwritten = _laid_out(records.values, series, slots, shape)
    parts = parts_of(table, records, series, slots, shape[1]) if rows.max() > 1 else None
    each, _, blank = (
        (counts, rows, unwritten)
        if parts is None
        else _laid_out(records.values, parts.of_rows, slots, (len(parts.series), shape[1]))
    )
    if np.isnan(counts).all():
        raise InputError(f"Every count of {quoted(records.name)} is unknown. Choose other counts.")
    cumulative = False
    if not records.line_list:
        # A wide table has no heading for its counts, so its sheet and title name them.
        headed = options.column or not table.time_columns
        name = ("" if headed else f"{table.grid.sheet} {table.title}".strip()) or records.name
        check_not_a_rate(name, options)
        check_not_rolling(name, spacing, options)
        by_look = not table.grid.in_memory
        cumulative = is_cumulative(np.where(blank, np.nan, each), records.name, options, by_look)
        if not cumulative:
            check_not_rolling(name, spacing, options, counts)
            _check_spacing(days, axis, options)
    check_names_differ(names or [], options)
    if records.groups:
        counts, kept = without_total_group(counts, records.groups, options)
        rows, unwritten = (x[np.isin(records.groups, kept)] for x in (rows, unwritten))
        names, records.stated = kept, records.stated if kept == records.groups else None
    elif names and not records.line_list:
        without_total_group(counts, names, options, may_drop=False)
    if not cumulative and records.stated and not np.isclose(records.stated[0], np.nansum(counts)):
        options.caution(
            f"The counts add up to {np.nansum(counts):,.12g}, but the total on {records.stated[1]} "
            f"leads one to expect {records.stated[0]:,.12g}. Check that no row is lost."
        )
    if records.line_list and options.absent is None:
        options.absent = "zero"
    _report_absent(rows == 0, axis, names, cumulative, options)
    if cumulative and parts is not None:
        counts = np.where(rows > 0, _sum_of_totals(records, parts, slots, axis, options), np.nan)
    elif cumulative:
        _check_parts(rows, axis, options)
    if cumulative:
        idle = (unwritten & (rows == 1)) | ((rows == 0) & (options.absent == "zero"))
        counts = np.where(idle, carried(np.where(idle, np.nan, counts)), counts)
    elif options.absent == "zero":
        counts[rows == 0] = 0
    dated_by: Any = options.dated_by or ("first" if axis.opening else "last")
    if axis.weekly and axis.dated and not times.weekly:
        options.note(
            f"A week's date is taken as its {dated_by} day. See {options.option('dated_by')}."
        )
    cases = Cases(
        counts if names else counts[0],
        axis.days.astype(int).astype("datetime64[D]") if axis.dated else axis.days,
        spacing=spacing,
        groups=names,
        name=records.name,
        cumulative=cumulative,
        dated_by=dated_by,
    )
    return unrolled(cases, options)


def _laid_out(
    values: np.ndarray, series: np.ndarray, slots: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sums, NaN with no row; the number of rows; and whether one says only "nothing new"."""
    places = np.broadcast_to(series * shape[1] + slots, values.shape).ravel()

    def added(weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(places, weights, shape[0] * shape[1]).reshape(shape)

    values, rows = values.ravel(), added(None)
    unwritten = added((values == 0) & np.signbit(values)) > 0
    return np.where(rows > 0, added(values), np.nan), rows, unwritten


def _sum_of_totals(
    records: Records, parts: Parts, slots: np.ndarray, axis: Times, options: ReadOptions
) -> np.ndarray:
    """A part with no row still has its total, which is the last one or is unknown."""
    shape = len(parts.series), len(axis.days)
    totals, rows, unwritten = _laid_out(records.values, parts.of_rows, slots, shape)
    begun = np.logical_or.accumulate(rows > 0, axis=1)
    reported = np.zeros((parts.series.max() + 1, shape[1]), bool)
    np.logical_or.at(reported, parts.series, rows > 0)
    absent = begun & (rows == 0)
    if (lacking := (absent & reported[parts.series]).any(axis=0)).any():
        zero = options.option("absent", "zero")
        (options.note if options.absent else options.caution)(
            f"At {counted(lacking.sum(), 'time')}, from {axis.label(axis.days[lacking.argmax()])}, "
            "some of the running totals that are added up have no row. "
            + (
                "Each keeps its last total."
                if options.absent == "zero"
                else f"Those sums are unknown; {zero} repeats the last total."
            )
        )
    idle = unwritten | (absent & (options.absent == "zero"))
    totals = np.where(idle, carried(np.where(idle, np.nan, totals)), np.where(begun, totals, 0))
    np.add.at(sums := np.zeros(reported.shape), parts.series, totals)
    return sums


def _check_spacing(days: np.ndarray, axis: Times, options: ReadOptions) -> None:
    if not (problem := unevenness(days, axis, options)):
        return
    stray = " but for " in problem
    if (options.absent is None and (stray or not options.preview)) or (
        stray and options.absent == "zero"
    ):
        raise InputError(problem)
    options.caution(problem)


def _check_span(table: Table, records: Records, days: np.ndarray, options: ReadOptions) -> None:
    """A time far from the rest is most often a mistyped year."""

    def shown(day: float) -> str:
        if table.time_columns:
            return records.times.label(day)
        row = records.rows[(records.times.days == day).argmax()]
        return f"{records.times.label(day)} ({table.grid.place(row)})"

    if days[-1] - days[0] > limits.YEARS * 365.25:
        raise InputError(
            f"The times run from {shown(days[0])} to {shown(days[-1])}, which is more than the "
            f"limit of {limits.YEARS} years. Correct the one that is mistyped."
        )
    gaps = np.diff(days)
    if len(gaps) and gaps.max() > max(300, gaps.sum() / 2):
        at = gaps.argmax()
        options.caution(
            f"Nothing lies between {shown(days[at])} and {shown(days[at + 1])}. Check both years."
        )


def _check_parts(rows: np.ndarray, axis: Times, options: ReadOptions) -> None:
    fewer = (rows > 0) & (rows < np.maximum.accumulate(rows, axis=1))
    if fewer.any():
        options.caution(
            f"{axis.label(axis.days[fewer.any(axis=0).argmax()])} has fewer rows than an earlier "
            "time, so its sum of running totals is too low. Give each part a row at every time."
        )


def _report_absent(
    absent: np.ndarray, axis: Times, names: list[str] | None, cumulative: bool, options: ReadOptions
) -> None:
    if not absent.any():
        return
    unit = "week" if axis.weekly else "day" if axis.days[1] - axis.days[0] == 1 else "time"
    unit = "month" if axis.monthly else unit

    def described(marked: np.ndarray) -> str:
        firsts = [divmod(place, marked.shape[1]) for place in np.flatnonzero(marked)[:3]]
        shown = [
            axis.label(axis.days[time]) + (f" in {quoted(names[group])}" if names else "")
            for group, time in firsts
        ]
        more = ", ..." if marked.sum() > 3 else ""
        return f"There is no row for {counted(marked.sum(), unit)} ({listed(shown)}{more})."

    if options.absent:
        meaning = "no new cases" if options.absent == "zero" else "unknown"
        options.note(f"{described(absent)} Each is taken as {meaning}.")
        return
    begun = np.logical_or.accumulate(~absent, axis=1)
    inside = absent & begun & np.logical_or.accumulate(~absent[:, ::-1], axis=1)[:, ::-1]
    zero = options.option("absent", "zero")
    if (absent & ~inside).any():
        (options.note if cumulative else options.caution)(
            f"{described(absent & ~inside)} These lie outside their group's own rows, and are "
            f"unknown; {zero} takes them as no new cases."
        )
    if not inside.any():
        return
    if cumulative:
        options.caution(f"{described(inside)} Those totals are unknown; {zero} repeats the last.")
        return
    gaps = np.diff(axis.days[~absent.all(axis=0)])
    if ((gaps >= 28) & (gaps <= 31)).all() and not axis.monthly:
        raise InputError(
            "The rows are a month apart. If they are monthly counts, date each by its first day. "
            f"If each is a value on its one day, give {options.option('absent', 'unknown')}."
        )
    question = (
        f"{described(inside)} Such a {unit} may have had no cases, or no report. Say which with "
        f"{options.option('absent', 'zero', 'unknown')}."
    )
    if not options.preview:
        raise InputError(question)
    options.caution(f"{question} They are shown as unknown here; other commands need the option.")


def grid_of(days: np.ndarray, records: Records, options: ReadOptions) -> tuple[Times, float]:
    """Every time from the first of the sorted `days` to the last, and the days between two."""
    times = records.times
    if times.monthly or (times.dated and options.absent != "unknown" and _are_firsts(days)):
        first, last = days[[0, -1]].astype(int).astype("datetime64[D]").astype("datetime64[M]")
        starts = np.arange(first, last + np.timedelta64(1, "M")).astype("datetime64[D]")
        return Times(starts.astype(float), True, monthly=True, opening=True), MONTH
    spacing = _spacing(days, records, options)
    count = round((days[-1] - days[0]) / spacing) + 1
    axis = days[0] + np.arange(count) * spacing
    return Times(axis, times.dated, spacing == 7, opening=times.opening and spacing > 1), spacing


def unevenness(days: np.ndarray, axis: Times, options: ReadOptions) -> str:
    """How the rows' own spacing changes, or which of them stray from it; or nothing."""
    gaps = np.diff(days)
    if len(days) == len(axis.days) or axis.monthly or (gaps % 1).any():
        return ""
    edges = np.flatnonzero(np.diff(gaps, prepend=0, append=0)).tolist()
    runs = list(itertools.pairwise(edges))

    def longest(gap: int) -> tuple[int, int]:
        return max(
            (r for r in runs if gaps[r[0]] == gap), key=lambda r: r[1] - r[0], default=(0, 0)
        )

    (first, last), (begin, end) = longest(7), longest(1)
    if last - first >= _FEWEST_WEEKS and end - begin >= _FEWEST_DAYS:
        before, after = ("weekly", "daily") if first < begin else ("daily", "weekly")
        cut = last + 1 if first < begin else first + 1
        return (
            f"The rows are {before} until {axis.label(days[cut - 1])} ({counted(cut, 'row')}) and "
            f"{after} from {axis.label(days[cut])} ({counted(len(days) - cut, 'row')}). On a daily "
            "grid, a week's count falls on one day. Keep one stretch, or add the days up into "
            "weeks."
        )
    sizes, uses = np.unique(gaps, return_counts=True)
    step = sizes[uses.argmax()]
    if step < 7 or uses.max() < _FEWEST_WEEKS or np.mean(gaps % step == 0) < 0.6:
        return ""
    strays = days[days % step != days[np.argmax(gaps == step)] % step]
    if not len(strays):
        return ""
    even = "weekly" if step == 7 else f"{step:g} days apart"
    return (
        f"The rows are {even} but for {listed(map(axis.label, strays), 3)}. Correct such a time. "
        f"If each row is a value on its one day, give {options.option('absent', 'unknown')}."
    )


def _are_firsts(days: np.ndarray) -> bool:
    dates = days.astype(int).astype("datetime64[D]")
    return len(days) > 2 and bool((dates == dates.astype("datetime64[M]")).all())


def _spacing(days: np.ndarray, records: Records, options: ReadOptions) -> float:
    gaps = np.diff(days)
    if records.times.weekly:
        return 7
    if not len(gaps):
        return 1
    if (gaps % 1 == 0).all():
        step = int(np.gcd.reduce(gaps.astype(int)))
        if records.line_list:
            return 7 if step == 7 and len(gaps) > 2 else 1
        if step not in (1, 7) and (options.absent == "zero" or len(gaps) == 1):
            return 1 if step % 7 else 7
        if step not in (1, 7) and records.times.dated:
            options.caution(
                f"The rows are {step} days apart, so each count covers {step} days. If they are "
                f"daily, and the days between had none, give {options.option('absent', 'zero')}."
            )
        return step
    span = days[-1] - days[0]
    if span / gaps.min() < 10**6:
        steps = (days - days[0]) / span * round(span / gaps.min())
        if np.allclose(steps, np.rint(steps), rtol=0, atol=0.02):
            return span / round(steps[-1])
    at = gaps.argmin()
    raise InputError(
        f"The times are not multiples of one step: the closest are {days[at]:.12g} and "
        f"{days[at + 1]:.12g}. Round them to whole days, or to one part of a day."
    )
