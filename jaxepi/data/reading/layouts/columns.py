"""Which columns of a long table hold its times and its counts."""

import dataclasses
import re

import numpy as np
import pandas as pd

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.numbers import number
from jaxepi.data.reading.cells.times import TimeCells, Times, are_months, month_of, spelling
from jaxepi.data.reading.cells.words import says, text_of
from jaxepi.data.reading.grid import Kind
from jaxepi.data.reading.options import ReadOptions, quoted
from jaxepi.data.reading.table import Table
from jaxepi.errors import InputError

_CALENDAR = words.DAY, words.YEAR, words.MONTH, words.WEEK, words.WEEKDAY


def time_columns(table: Table, taken: set[int], options: ReadOptions) -> list[int]:
    """The column of times, then any that hold its month and year. None if there are no times."""
    if options.date_column is not None:
        column: int | None = table.find(options.date_column)
    else:
        column = _time_column(table, [c for c in table.columns if c not in taken], options)
    months, years = _named(table, words.MONTH), _named(table, words.YEAR)
    if column is None:
        if months := [c for c in months if c not in taken]:
            return [months[0], *years[:1]]
        if coarse := [c for c in years if c not in taken]:
            raise InputError(
                f"The only times are in {quoted(table.names[coarse[0]])}. Give counts by day, week "
                "or month, or add a column of dates."
            )
        return []
    name = table.names[column]
    if months and says(words.DAY, name) and table.kinds[column] == Kind.NUMBER:
        return [column, months[0], *years[:1]]
    weekly = bool(options.weeks) or says(words.WEEK, name)
    spelt = [spelling(cell, weekly) or month_of(cell) for cell in _sampled(table, column)]
    partial = column in months or any(s and s.form != "day" for s in spelt)
    return [column, *years[:1]] if partial and not any(s and s.year for s in spelt) else [column]


def _named(table: Table, pattern: re.Pattern[str]) -> list[int]:
    return [column for column in table.columns if says(pattern, table.names[column])]


def _sampled(table: Table, column: int) -> list[words.Cell]:
    codes = table.sample[:, column]
    return table.grid.distinct(codes[table.grid.kinds(codes) > Kind.MARK])[1][:50]


def _time_column(table: Table, free: list[int], options: ReadOptions) -> int | None:
    names, kinds = table.names, table.kinds

    def spelt(column: int, *forms: str) -> bool:
        found = [
            spelling(cell, says(words.WEEK, names[column])) for cell in _sampled(table, column)
        ]
        return 2 * sum(bool(s and s.form in forms) for s in found) > len(found)

    def with_year(column: int) -> bool:
        return any(s and s.year for s in map(spelling, _sampled(table, column)))

    if options.line_list and len(free) == 1:
        return free[0]
    plain = [c for c in free if not says(words.WEEKDAY, names[c])]
    uncounted = [c for c in plain if kinds[c] != Kind.NUMBER or not says(words.COUNT, names[c])]
    dates = [c for c in uncounted if spelt(c, "date", "digits")]
    tests = (
        lambda c: c in dates and kinds[c] == Kind.TIME and with_year(c),
        lambda c: c in dates and (kinds[c] == Kind.TIME or not says(words.NOT_COUNT, names[c])),
        lambda c: says(words.DATE, names[c]) and _date_numbers(table, c) and len(table.columns) > 1,
        lambda c: says(words.DAY, names[c]) and (kinds[c] == Kind.NUMBER or spelt(c, "day")),
        lambda c: spelt(c, "week", "day"),
        lambda c: says(words.DATE, names[c]) and kinds[c] == Kind.NUMBER,
        lambda c: any(says(p, names[c]) for p in (words.DATE, words.DAY, words.WEEK)),
        lambda c: kinds[c] == Kind.TEXT and are_months(_sampled(table, c)),
        lambda c: len(table.columns) > 1 and _date_numbers(table, c) and not _is_other(names[c]),
        lambda c: len(table.columns) > 1 and _counts_rows(table, c) and not _is_other(names[c]),
    )
    for test in tests:
        found = [column for column in uncounted if test(column)]
        if len(table.columns) == 1 and found and kinds[found[0]] == Kind.NUMBER and not dates:
            return None
        found = [c for c in found if not says(words.VERSION, table.names[c])] or found
        if len(found) > 1:
            return _one_of(table, found, options)
        if found:
            return found[0]
    return None


def _is_other(name: str) -> bool:
    return any(says(p, name) for p in (words.NOT_COUNT, words.YEAR, words.MONTH))


def _date_numbers(table: Table, column: int) -> bool:
    """Whether a column is like a spreadsheet's numbers for the dates of a few years."""
    values = np.array([number(cell) for cell in _sampled(table, column)])
    values = values[values % 1 == 0]
    return len(values) > 2 and 30_000 < values.min() <= values.max() < min(
        values.min() + 2000, 60_000
    )


def _first_numbers(table: Table, column: int) -> np.ndarray:
    codes = table.grid.codes[table.rows[:200], column]
    codes = codes[table.grid.kinds(codes) == Kind.NUMBER]
    return np.array([number(table.grid.cells[code]) for code in codes])


def _counts_rows(table: Table, column: int) -> bool:
    """Whether a column runs 0, 1, 2, ... or 0, 7, 14, ..., up or down."""
    steps = np.diff(_first_numbers(table, column))
    return len(steps) > 1 and any(np.mean(steps == step) > 0.8 for step in (1, -1, 7, -7))


def _one_of(table: Table, columns: list[int], options: ReadOptions) -> int:
    """Of columns that keep step, such as each week's first and last day, the earliest."""
    trial = ReadOptions(date_order=options.date_order, weeks=options.weeks, year=options.year)
    try:
        read = [read_column(table, [column], trial) for column in columns[:10]]
    except InputError:
        read = []
    if len(read) == len(columns) and all(times.dated for times in read):
        days = np.array([times.days for times in read])
        days = days[:, ~np.isnan(days).all(axis=0)]
        if days.shape[1] > 2 and (np.ptp(days - days[0], axis=1) == 0).all():
            if np.ptp(days[:, 0]) == 6:
                options.dated_by = options.dated_by or "first"
            return columns[days[:, 0].argmin()]
    raise InputError(
        f"Several columns could be the times: {table.listed(columns)}. "
        f"Choose one with {options.option('date_column')}."
    )


def read_column(table: Table, columns: list[int], options: ReadOptions) -> Times:
    """The time of each of the table's rows."""
    grid, rows = table.grid, table.rows
    indices, cells = grid.distinct(grid.codes[rows, columns[0]])
    heading = table.names[columns[0]]
    for column in columns[1:]:
        more, parts = grid.distinct(grid.codes[rows, column])
        indices, pairs = pd.factorize(indices * len(parts) + more)
        halves = ((cells[pair // len(parts)], parts[pair % len(parts)]) for pair in pairs.tolist())
        cells = [f"{_part(a)}/{_part(b)}" if a != "" else "" for a, b in halves]
    if len(columns) > 1 and says(words.MONTH, table.names[columns[1]]):
        options = dataclasses.replace(options, date_order="dmy")
    times = TimeCells(
        cells, lambda i: grid.place(rows[(indices == i).argmax()]), heading, table.title, options
    )
    return times.read()[indices]


def _part(cell: words.Cell) -> str:
    return text_of(cell).removesuffix(".0")


def count_columns(table: Table, taken: set[int], across: bool) -> list[int]:
    """The columns that could be counts. `across` says that each is a group.

    A name alone rules out little: SE is a week but also Sergipe, and ID is also Idaho.
    """
    names, kinds = table.names, table.kinds
    free = [column for column in table.columns if column not in taken]
    numeric = [c for c in free if kinds[c] == Kind.NUMBER and not _describes_rows(table, c)]

    def spoilt(column: int) -> bool:
        texts = " ".join(map(text_of, _sampled(table, column)))
        unusable = not numeric or not texts or any(map(str.isdecimal, texts))
        return kinds[column] in (Kind.EMPTY, Kind.TEXT) and unusable

    named = {
        c for c in free if says(words.COUNT, names[c]) and (kinds[c] == Kind.NUMBER or spoilt(c))
    }
    plain = {
        c for c in numeric if not any(says(p, names[c]) for p in (*_CALENDAR, words.NOT_COUNT))
    }
    return sorted(named | (set(numeric) if across or (plain and not named) else plain))


def _describes_rows(table: Table, column: int) -> bool:
    """Whether both the name and the values are those of a row number, a week or a constant."""
    name = table.names[column]
    if table.header is not None and not table.grid.codes[table.header, column]:
        return _counts_rows(table, column)
    if says(words.NOT_COUNT, name):
        values = _first_numbers(table, column)
        return _counts_rows(table, column) or (len(set(values)) == 1 and values[0] != 0)
    if not any(says(pattern, name) for pattern in _CALENDAR):
        return False
    values = _first_numbers(table, column)
    steps = np.diff(values, prepend=values[:1])
    positive = says(words.WEEKDAY, name) or says(words.DAY, name) or bool((values > 0).all())
    return positive and any(np.isin(steps, (0, step)).mean() > 0.8 for step in (1, -1))
