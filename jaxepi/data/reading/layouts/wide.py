"""Tables with a column for each time."""

import re

import numpy as np

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.times import TimeCells, Times
from jaxepi.data.reading.cells.words import is_total, says, text_of
from jaxepi.data.reading.grid import Kind
from jaxepi.data.reading.layouts.records import Counts, Records, check_overflow
from jaxepi.data.reading.options import ReadOptions, matching, quoted, unknown
from jaxepi.data.reading.table import Table
from jaxepi.errors import InputError


def wide_records(table: Table, options: ReadOptions) -> Records:
    if options.line_list or options.date_column is not None:
        option = options.option("line_list" if options.line_list else "date_column")
        raise InputError(f"The times are the headings of this table's columns. Drop {option}.")
    columns, names = table.time_columns, table.names
    sums = [c for c in table.other_columns if c > 0 and is_total(names[c])]
    undated = [c for c in table.other_columns if says(words.UNKNOWN, names[c])]
    labels = [c for c in table.other_columns if c not in sums + undated]
    times = _times(table, labels, options)
    rows = _data_rows(table, options)
    rows = rows[table.selected(rows, options)]
    if options.column is not None:
        rows = _named_rows(table, rows, labels, options.column)
    check_overflow(table, rows, columns, options)
    totals = table.total_rows(rows, labels)

    def add_up(values: np.ndarray) -> bool:
        if sums:
            return np.allclose(np.nansum(values[:, :-1], axis=1), np.nan_to_num(values[:, -1]))
        return bool(totals.any()) and np.allclose(
            np.nansum(values[~totals], axis=0), np.nan_to_num(values[totals][-1])
        )

    counts = Counts(table, rows, columns + undated + sums[-1:], options, add_up)
    parts, agreed = counts.values[:, : len(columns + undated)], add_up(counts.values)
    if sums:
        say = options.note if agreed or options.cumulative else options.caution
        verdict = "agrees with" if agreed else "differs from"
        say(f"Left out the column {quoted(names[sums[-1]])}, which {verdict} the rows' sums.")
    if lost := np.nansum(parts[~totals if not totals.all() else totals, len(columns) :]):
        where = table.listed(undated)
        options.caution(f"Left out {lost:,.12g} with no time, in the column {where}.")
    needed = np.arange(counts.values.shape[1]) < len(columns)
    values = counts.settled(needed, agreed)[:, : len(columns)]
    return Records(str(options.column or "cases"), rows, values, times, labels)


def _times(table: Table, labels: list[int], options: ReadOptions) -> Times:
    grid, columns, header = table.grid, table.time_columns, table.header or 0
    cells = [grid.cell(header, column) for column in columns]
    heading = table.names[labels[0]] if labels else ""
    if says(words.WEEK, table.title) and grid.kinds(grid.codes[header, columns[:1]]) == Kind.NUMBER:
        heading += " week"
    times = TimeCells(
        cells, lambda i: f"column {columns[i] + 1}", heading, table.title, options
    ).read()
    # A heading among the times, or a mistyped one at either end.
    strays = [
        c
        for c in labels
        if columns[0] < c < columns[-1] or re.fullmatch(r"[\d/.-]{6,}", table.names[c])
    ]
    if wrong := strays + [c for c, day in zip(columns, times.days, strict=True) if np.isnan(day)]:
        raise InputError(
            f"The heading {quoted(grid.cell(header, wrong[0]))} (column {wrong[0] + 1}) is not a "
            "valid date, week or day number, unlike those beside it. Correct or remove it."
        )
    if not times.dated and 1800 < times.days.min() <= times.days.max() < 2200:
        raise InputError(
            "The columns are years, which differ in length. Give days, weeks or months."
        )
    options.note(f"The times are the headings from {quoted(cells[0])} to {quoted(cells[-1])}.")
    return times


def _data_rows(table: Table, options: ReadOptions) -> np.ndarray:
    rows = table.rows
    kinds = table.grid.kinds(table.grid.block(rows, table.time_columns))
    values = np.isin(kinds, (Kind.NUMBER, Kind.MARK)).sum(axis=1)
    # A footnote may spill a number or two into the first columns, as in "Source: WHO, 2020".
    full = np.flatnonzero(2 * values > min(values.max(), 4))
    kept = (values > 0) & ((np.arange(len(rows)) <= full[-1]) | kinds[:, 3:].any(axis=1))
    doubtful = ~kept & ((values > 0) | (np.arange(len(rows)) < full[-1]))
    table.left_out(rows[doubtful], "for want of counts", options.caution)
    table.left_out(rows[~kept & ~doubtful], "as notes", options.note)
    return rows[kept]


def _named_rows(table: Table, rows: np.ndarray, labels: list[int], name: str) -> np.ndarray:
    """A table on its side has rows named "cases" and "deaths" in place of columns."""
    indices, cells = table.grid.distinct(table.grid.block(rows, labels))
    names = [text_of(cell) for cell in cells]
    if not (found := matching(name, names)):
        raise unknown("row named", name, [other for other in names if other])
    return rows[np.isin(indices, found).any(axis=1)]
