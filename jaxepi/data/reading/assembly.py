"""Lay records on an even grid of times, and settle the times that have no row."""

from typing import Any

import numpy as np
import pandas as pd

from jaxepi.data.cases import Cases
from jaxepi.data.reading import limits
from jaxepi.data.reading.cells.times import Times
from jaxepi.data.reading.layouts.grouping import Parts, grouped, parts_of
from jaxepi.data.reading.layouts.measures import check_measure
from jaxepi.data.reading.layouts.overlaps import without_total_group
from jaxepi.data.reading.layouts.records import Records
from jaxepi.data.reading.layouts.totals import is_cumulative
from jaxepi.data.reading.options import ReadOptions, counted, listed, quoted
from jaxepi.data.reading.spacing import grid_of, unevenness
from jaxepi.data.reading.table import Table
from jaxepi.data.revisions import carried
from jaxepi.errors import InputError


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
    cumulative = not records.line_list and is_cumulative(
        np.where(blank, np.nan, each), records.name, options, by_look=not table.grid.in_memory
    )
    if np.isnan(counts).all():
        raise InputError(f"Every count of {quoted(records.name)} is unknown. Choose other counts.")
    if not (cumulative or records.line_list):
        check_measure(counts, records.name, spacing, options)
        _check_spacing(days, axis, options)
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
    return Cases(
        counts if names else counts[0],
        axis.days.astype(int).astype("datetime64[D]") if axis.dated else axis.days,
        spacing=spacing,
        groups=names,
        name=records.name,
        cumulative=cumulative,
        dated_by=dated_by,
    )


def _laid_out(
    values: np.ndarray, series: np.ndarray, slots: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sums, NaN with no row; the number of rows; and whether one says only "nothing new"."""
    places = np.broadcast_to(series * shape[1] + slots, values.shape).ravel()

    def added(weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(places, weights, shape[0] * shape[1]).reshape(shape)

    values, rows = values.ravel(), added(None)
    return (
        np.where(rows > 0, added(values), np.nan),
        rows,
        added((values == 0) & np.signbit(values)) > 0,
    )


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
