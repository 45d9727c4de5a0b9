"""Tables with a row for each time, or for each case."""

import numpy as np

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.times import Times
from jaxepi.data.reading.cells.words import says
from jaxepi.data.reading.grid import Kind
from jaxepi.data.reading.layouts.columns import count_columns, read_column, time_columns
from jaxepi.data.reading.layouts.records import Counts, Records, check_overflow
from jaxepi.data.reading.layouts.untimed import like_a_time, no_time, total_rows, untimed_rows
from jaxepi.data.reading.options import ReadOptions, counted, listed, quoted
from jaxepi.data.reading.table import Table
from jaxepi.errors import InputError

BY_COLUMNS = "columns"


def long_records(table: Table, request: ReadOptions) -> Records:
    across = request.by == BY_COLUMNS and not table.has(BY_COLUMNS)
    taken = {table.find(name) for name in request.where or ()}
    taken |= {table.find(request.by)} if request.by is not None and not across else set()
    chosen = [] if request.column is None else [table.find(request.column)]
    if chosen and (request.line_list or table.kinds[chosen[0]] == Kind.TIME):
        # In a list of cases, naming a column of dates counts the cases by those dates.
        request.date_column, chosen = request.column, []
        if not request.line_list:
            raise InputError(
                f"The column {quoted(request.column)} holds times, not counts. If each row is one "
                f"case, add {request.option('line_list', True)}."
            )
    clock = time_columns(table, taken | set(chosen), request)
    if set(chosen) & set(clock):
        raise InputError(f"The column {quoted(request.column)} cannot be both times and counts.")
    if clock:
        times = read_column(table, clock, request)
        request.note(f"The times are in {listed(quoted(table.names[c]) for c in clock)}.")
    if not chosen and not request.line_list:
        chosen = _count_columns(table, taken | set(clock), across, request)
    if not clock:
        times = _row_numbers(table, chosen, request)
    elif not chosen:
        _check_line_list(table, times, request)
    labels = sorted(set(table.columns) - {*clock, *chosen})
    records = _records(table, times, clock, chosen, request)
    records.labels = labels
    if across:
        records.name, records.groups = "cases", [table.names[column] for column in chosen]
    if unused := [quoted(table.names[c]) for c in labels if c not in taken]:
        request.note(f"Columns not used: {listed(unused)}.")
    return records


def _count_columns(table: Table, taken: set[int], across: bool, request: ReadOptions) -> list[int]:
    found = count_columns(table, taken, across)
    if across and len(found) > 1:
        numeric = {c for c in table.columns if table.kinds[c] == Kind.NUMBER}
        if others := [quoted(table.names[c]) for c in sorted(numeric - taken - set(found))]:
            request.caution(
                f"These columns seem not to be counts, and are no groups: {listed(others)}."
            )
        return [c for c in found if not says(words.PLAIN_TOTAL, table.names[c])] or found
    if len(found) > 1:
        raise InputError(
            f"Several columns could be the counts: {listed(quoted(table.names[c]) for c in found)}"
            f". Choose one with {request.option('column')}. If each is a group, give "
            f"{request.option('by', BY_COLUMNS)}; if each row is one case, "
            f"{request.option('line_list', True)}."
        )
    return found


def _check_line_list(table: Table, times: Times, request: ReadOptions) -> None:
    option = request.option("line_list", True)
    if request.line_list:
        request.note("Each row is one case.")
        return
    days = times.days[~np.isnan(times.days)]
    tallies = np.unique(days, return_counts=True)[1]
    # As many rows at every time is a table by group that has lost its counts.
    if not len(days) or tallies.min() == tallies.max():
        names = listed(quoted(table.names[column]) for column in table.columns)
        raise InputError(
            f"No column seems to hold counts: {names}. Name it with {request.option('column')}, "
            f"or give {option} if each row is one case."
        )
    request.caution(f"No column holds counts, so each row was taken as one case ({option}).")


def _row_numbers(table: Table, chosen: list[int], request: ReadOptions) -> Times:
    """With no times, a row's place is its day, so an empty row cannot just be passed over."""
    grid = table.grid
    names = listed(quoted(table.names[column]) for column in table.columns)
    others = table.sample[:, [column for column in table.columns if column not in chosen]]
    # Digits elsewhere may be times in a spelling that is not known.
    doubtful = request.column is None and grid.matches(like_a_time, others).any()
    if not chosen or doubtful or request.where or request.by not in (None, BY_COLUMNS):
        raise InputError(
            f"No column of {'times' if chosen or request.line_list else 'times or counts'} was "
            f"found among {names}. Name it with {request.option('date_column')}. If the columns "
            f"are split wrongly, give {request.option('separator')}."
        )
    kinds = grid.kinds(grid.codes[table.rows, chosen[0]])
    counts = (kinds <= Kind.NUMBER) & ~total_rows(table, table.rows, table.columns)
    inside = table.rows[counts & ((kinds > Kind.EMPTY) | grid.framed)]
    if not len(inside):
        raise InputError(f"The column {quoted(table.names[chosen[0]])} holds no counts.")
    timed = (table.rows >= inside[0]) & (table.rows <= inside[-1])
    say = request.note if len(table.columns) == len(chosen) else request.caution
    say(
        "No column of times was found, so the rows are days 0, 1, 2 and so on. "
        f"{request.option('date_column')} names one."
    )
    return Times(np.where(timed, table.rows - inside[0], np.nan), False)


def _records(
    table: Table, times: Times, clock: list[int], chosen: list[int], request: ReadOptions
) -> Records:
    timed = ~np.isnan(times.days)
    if not timed.any():
        raise no_time(table, table.rows[0], clock, request)
    kept = table.selected(table.rows, request)
    rows, times = table.rows[kept & timed], times[kept & timed]
    span = table.rows[timed][[0, -1]]
    totals, undated = untimed_rows(table, table.rows[kept & ~timed], span, clock, chosen, request)
    if not len(rows):
        raise InputError(f"None of the rows that {request.option('where')} keeps has a time.")
    check_overflow(table, rows, clock + chosen, request)
    times.days = times.days[:, None]
    if not chosen:
        if len(undated):
            request.caution(
                table.left_out(undated, f"{counted(len(undated), 'case')} with no time")
            )
        if len(totals):
            request.note(table.left_out(totals, "as totals"))
        return Records("cases", rows, np.ones((len(rows), 1)), times, line_list=True)
    counts = Counts(table, np.concatenate([rows, undated, totals]), chosen, request)
    dated, lost, stated = np.split(counts.values, np.cumsum([len(rows), len(undated)]))
    if len(undated) and not len(totals) and np.array_equal(lost[-1], np.nansum(dated, axis=0)):
        totals, stated, undated, lost = undated[-1:], lost[-1:], undated[:-1], lost[:-1]
    if len(undated):
        request.caution(table.left_out(undated, f"{np.nansum(lost):,.12g} with no time"))
    name = table.names[chosen[0]] if table.header is not None else "cases"
    records = Records(name, rows, dated, times)
    if len(totals):
        request.note(table.left_out(totals, "as totals"))
        if not np.isnan(stated).all():
            records.stated = _stated(table, totals, stated, np.nansum(dated), np.nansum(lost))
    agreed = records.stated is not None and bool(np.isclose(records.stated[0], np.nansum(dated)))
    needed = np.broadcast_to(
        (np.arange(len(counts.values)) < len(rows))[:, None], counts.values.shape
    )
    records.values = counts.settled(needed, agreed)[: len(rows)]
    return records


def _stated(
    table: Table, totals: np.ndarray, values: np.ndarray, dated: float, undated: float
) -> tuple[float, str]:
    """What the dated counts should come to: by the largest total, or by subtotals together."""
    each = np.nansum(values, axis=1)
    expected = each.sum() if np.isclose(each.sum(), dated + undated) else each.max()
    return expected - undated, table.grid.place(totals[each.argmax()])
