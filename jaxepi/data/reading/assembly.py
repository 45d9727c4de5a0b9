"""Lay records on an even grid of times, and settle the times that have no row."""

import numpy as np
import pandas as pd

from jaxepi.data.cases import Cases
from jaxepi.data.reading import limits
from jaxepi.data.reading.cells.times import Times
from jaxepi.data.reading.layouts.grouping import grouped
from jaxepi.data.reading.layouts.records import Records
from jaxepi.data.reading.layouts.totals import is_cumulative
from jaxepi.data.reading.options import ReadOptions, counted, listed, quoted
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
    spacing = _spacing(days, records, options)
    shape = len(names or [""]), round((days[-1] - days[0]) / spacing) + 1
    limits.check_size("The table of groups by times", shape[0] * shape[1], limits.COUNTS, "counts")
    slots = np.rint((times.days - days[0]) / spacing).astype(int)
    places = np.broadcast_to(series * shape[1] + slots, records.values.shape).ravel()

    def added(weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(places, weights, shape[0] * shape[1]).reshape(shape)

    values, rows = records.values.ravel(), added(None)
    counts = np.where(rows > 0, added(values), np.nan)
    unwritten = added((values == 0) & np.signbit(values)) > 0
    axis = Times(days[0] + np.arange(shape[1]) * spacing, times.dated, spacing == 7)
    cumulative = not records.line_list and is_cumulative(
        np.where(unwritten, np.nan, counts), records.name, options, by_look=not table.grid.framed
    )
    if np.isnan(counts).all():
        raise InputError(f"Every count of {quoted(records.name)} is unknown. Choose other counts.")
    if cumulative:
        _check_parts(rows, axis, options)
    elif records.stated and not np.isclose(records.stated[0], np.nansum(counts)):
        options.caution(
            f"The counts add up to {np.nansum(counts):,.12g}, but the total on {records.stated[1]} "
            f"leads one to expect {records.stated[0]:,.12g}. Check that no row is lost."
        )
    if records.line_list and options.absent is None:
        options.absent = "zero"
    _report_absent(rows == 0, axis, names, cumulative, options)
    if cumulative:
        idle = (unwritten & (rows == 1)) | ((rows == 0) & (options.absent == "zero"))
        counts = np.where(idle, carried(np.where(idle, np.nan, counts)), counts)
    elif options.absent == "zero":
        counts[rows == 0] = 0
    return Cases(
        counts if names else counts[0],
        axis.days.astype(int).astype("datetime64[D]") if axis.dated else axis.days,
        spacing=spacing,
        groups=names,
        name=records.name,
        cumulative=cumulative,
    )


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
    if ((gaps >= 28) & (gaps <= 31)).all():
        raise InputError(
            "The rows are a month apart, and months differ in length. Give counts by day or week. "
            f"If each is a value on its one day, give {options.option('absent', 'unknown')}."
        )
    question = (
        f"{described(inside)} Such a {unit} may have had no cases, or no report. Say which with "
        f"{options.option('absent', 'zero', 'unknown')}."
    )
    if not options.preview:
        raise InputError(question)
    options.caution(f"{question} They are shown as unknown here; other commands need the option.")
