"""Tables with a row for each time, or for each case.

Rows that have no time are totals, undated counts, notes or slips.
"""

import re

import numpy as np

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.times import Times
from jaxepi.data.reading.cells.words import Cell, folded, says
from jaxepi.data.reading.grid import Kind
from jaxepi.data.reading.layouts.columns import count_columns, read_column, time_columns
from jaxepi.data.reading.layouts.records import Counts, Records, check_overflow
from jaxepi.data.reading.options import ReadOptions, counted, quoted
from jaxepi.data.reading.table import Table
from jaxepi.errors import InputError

BY_COLUMNS = "columns"


def long_records(table: Table, options: ReadOptions) -> Records:
    across = options.by == BY_COLUMNS and not table.has(BY_COLUMNS)
    taken = {table.find(name) for name in options.where or ()}
    taken |= {table.find(options.by)} if options.by is not None and not across else set()
    chosen = [] if options.column is None else [table.find(options.column)]
    if chosen and (options.line_list or table.kinds[chosen[0]] == Kind.TIME):
        # In a list of cases, naming a column of dates counts the cases by those dates.
        options.date_column, chosen = options.column, []
        if not options.line_list:
            raise InputError(
                f"The column {quoted(options.column)} holds times, not counts. If each row is one "
                f"case, add {options.option('line_list', True)}."
            )
    clock = time_columns(table, taken | set(chosen), options)
    if set(chosen) & set(clock):
        raise InputError(f"The column {quoted(options.column)} cannot be both times and counts.")
    if clock:
        times = read_column(table, clock, options)
        options.note(f"The times are in {table.listed(clock)}.")
    if not chosen and not options.line_list:
        chosen = _count_columns(table, taken | set(clock), across, options)
    if not clock:
        times = _row_numbers(table, chosen, options)
    elif not chosen:
        _check_line_list(table, times, options)
    labels = sorted(set(table.columns) - {*clock, *chosen})
    records = _records(table, times, clock, chosen, options)
    records.labels = labels
    if across:
        records.name, records.groups = "cases", [table.names[column] for column in chosen]
    if unused := [c for c in labels if c not in taken]:
        options.note(f"Columns not used: {table.listed(unused)}.")
    return records


def _count_columns(table: Table, taken: set[int], across: bool, options: ReadOptions) -> list[int]:
    found = count_columns(table, taken, across)
    if across and len(found) > 1:
        numeric = {c for c in table.columns if table.kinds[c] == Kind.NUMBER}
        if others := table.listed(sorted(numeric - taken - set(found))):
            options.caution(f"These columns seem not to be counts, and are no groups: {others}.")
        return [c for c in found if not says(words.PLAIN_TOTAL, table.names[c])] or found
    if len(found) > 1:
        raise InputError(
            f"Several columns could be the counts: {table.listed(found)}. Choose one with "
            f"{options.option('column')}. If each is a group, give "
            f"{options.option('by', BY_COLUMNS)}; if each row is one case, "
            f"{options.option('line_list', True)}."
        )
    return found


def _check_line_list(table: Table, times: Times, options: ReadOptions) -> None:
    option = options.option("line_list", True)
    if options.line_list:
        options.note("Each row is one case.")
        return
    days = times.days[~np.isnan(times.days)]
    tallies = np.unique(days, return_counts=True)[1]
    # As many rows at every time is a table by group that has lost its counts.
    if not len(days) or tallies.min() == tallies.max():
        raise InputError(
            f"No column seems to hold counts: {table.listed(table.columns)}. Name it with "
            f"{options.option('column')}, or give {option} if each row is one case."
        )
    options.caution(f"No column holds counts, so each row was taken as one case ({option}).")


def _row_numbers(table: Table, chosen: list[int], options: ReadOptions) -> Times:
    """With no times, a row's place is its day, so an empty row cannot just be passed over."""
    grid, names = table.grid, table.listed(table.columns)
    others = table.sample[:, [column for column in table.columns if column not in chosen]]
    # Digits elsewhere may be times in a spelling that is not known.
    doubtful = options.column is None and grid.matches(like_a_time, others).any()
    if not chosen or doubtful or options.where or options.by not in (None, BY_COLUMNS):
        raise InputError(
            f"No column of {'times' if chosen or options.line_list else 'times or counts'} was "
            f"found among {names}. Name it with {options.option('date_column')}. If the columns "
            f"are split wrongly, give {options.option('separator')}."
        )
    kinds = grid.kinds(grid.codes[table.rows, chosen[0]])
    counts = (kinds <= Kind.NUMBER) & ~table.total_rows(table.rows, table.columns)
    inside = table.rows[counts & ((kinds > Kind.EMPTY) | grid.framed)]
    if not len(inside):
        raise InputError(f"The column {quoted(table.names[chosen[0]])} holds no counts.")
    timed = (table.rows >= inside[0]) & (table.rows <= inside[-1])
    say = options.note if len(table.columns) == len(chosen) else options.caution
    say(
        "No column of times was found, so the rows are days 0, 1, 2 and so on. "
        f"{options.option('date_column')} names one."
    )
    return Times(np.where(timed, table.rows - inside[0], np.nan), False)


def _records(
    table: Table, times: Times, clock: list[int], chosen: list[int], options: ReadOptions
) -> Records:
    timed = ~np.isnan(times.days)
    if not timed.any():
        raise no_time(table, table.rows[0], clock, options)
    kept = table.selected(table.rows, options)
    rows, times = table.rows[kept & timed], times[kept & timed]
    span = table.rows[timed][[0, -1]]
    totals, undated = untimed_rows(table, table.rows[kept & ~timed], span, clock, chosen, options)
    if not len(rows):
        raise InputError(f"None of the rows that {options.option('where')} keeps has a time.")
    check_overflow(table, rows, clock + chosen, options)
    times.days = times.days[:, None]
    if not chosen:
        table.left_out(undated, f"{counted(len(undated), 'case')} with no time", options.caution)
        table.left_out(totals, "as totals", options.note)
        return Records("cases", rows, np.ones((len(rows), 1)), times, line_list=True)

    def add_up(values: np.ndarray) -> bool:
        parts, stated = np.split(np.nansum(values, axis=1), [len(rows) + len(undated)])
        return bool(np.isclose(stated, parts.sum()).any())

    counts = Counts(table, np.concatenate([rows, undated, totals]), chosen, options, add_up)
    dated, lost, stated = np.split(counts.values, np.cumsum([len(rows), len(undated)]))
    if len(undated) and not len(totals) and np.array_equal(lost[-1], np.nansum(dated, axis=0)):
        totals, stated, undated, lost = undated[-1:], lost[-1:], undated[:-1], lost[:-1]
    table.left_out(undated, f"{np.nansum(lost):,.12g} with no time", options.caution)
    table.left_out(totals, "as totals", options.note)
    name = table.names[chosen[0]] if table.header is not None else "cases"
    records = Records(name, rows, dated, times)
    if not np.isnan(stated).all():
        records.stated = _stated(table, totals, stated, np.nansum(dated), np.nansum(lost))
    agreed = records.stated is not None and bool(np.isclose(records.stated[0], np.nansum(dated)))
    needed = np.arange(len(counts.values))[:, None] < len(rows)
    records.values = counts.settled(needed, agreed)[: len(rows)]
    return records


def _stated(
    table: Table, totals: np.ndarray, values: np.ndarray, dated: float, undated: float
) -> tuple[float, str]:
    """What the dated counts should come to: by the largest total, or by subtotals together."""
    each = np.nansum(values, axis=1)
    expected = each.sum() if np.isclose(each.sum(), dated + undated) else each.max()
    return expected - undated, table.grid.place(totals[each.argmax()])


def untimed_rows(
    table: Table,
    rows: np.ndarray,
    span: np.ndarray,
    clock: list[int],
    chosen: list[int],
    options: ReadOptions,
) -> tuple[np.ndarray, np.ndarray]:
    """Sort the rows with no time into totals, counts that lack a time, and mere text."""
    grid = table.grid
    inside = (rows > span[0]) & (rows < span[1])
    codes = grid.codes[rows, (clock or chosen)[0]]
    blank = (grid.kinds(codes) <= Kind.MARK) | grid.matches(lambda c: says(words.UNKNOWN, c), codes)
    if chosen:
        valued = (grid.kinds(grid.block(rows, chosen)) == Kind.NUMBER).any(axis=1)
        totals = table.total_rows(rows, table.columns)
    else:
        filled = np.count_nonzero(grid.codes[rows], axis=1)
        usual = np.median(np.count_nonzero(table.sample, axis=1))
        valued = inside | (filled >= max(usual - 1, min(usual, 2)))
        valued |= blank & ((codes > 0) | (filled > 1))
        totals = table.total_rows(rows, [table.columns[0], clock[0]])
    undated = ~totals & blank & (valued | grid.framed) & bool(clock)
    rest = ~totals & ~undated
    if clock and table.header is not None:
        again = inside & (codes == grid.codes[table.header, clock[0]]) & (codes > 0)
        if again.any():
            raise InputError(
                f"A second table, with other columns, starts on {grid.place(rows[again.argmax()])}"
                ". Give each table a file or a sheet of its own."
            )
    like_time = grid.matches(like_a_time, codes)
    if (wrong := rest & ((valued & inside) | (like_time & (valued | inside)))).any():
        raise no_time(table, rows[wrong.argmax()], clock or chosen, options)
    doubtful = rest & (inside | valued | like_time)
    table.left_out(rows[doubtful], "for want of a time", options.caution)
    table.left_out(rows[rest & ~doubtful], "as notes", options.note)
    return rows[totals], rows[undated]


def like_a_time(cell: Cell) -> bool:
    """Digits and at most one word: a mistyped time rather than a footnote."""
    text = folded(cell)
    return (
        bool(re.search(r"\d", text))
        and ":" not in text[:8]
        and len(re.findall(r"[^\W\d]{3,}", text)) < 2
    )


def no_time(table: Table, row: int, clock: list[int], options: ReadOptions) -> InputError:
    grid = table.grid
    cell = "/".join(words.text_of(grid.cell(row, column)) for column in clock)
    order = (
        f" with {options.option('date_order', options.date_order)}" if options.date_order else ""
    )
    return InputError(
        f"{quoted(cell)} ({grid.place(row)}, column {quoted(table.names[clock[0]])}) is not a "
        f"valid date, week or day number{order}. Write it like 2020-03-31 or 2020-W14, or name "
        f"another column with {options.option('date_column')}."
    )
