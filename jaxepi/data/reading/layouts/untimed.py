"""The rows of a long table that have no time: totals, undated counts, notes and slips."""

import re

import numpy as np

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.words import Cell, folded, says
from jaxepi.data.reading.grid import Kind
from jaxepi.data.reading.layouts.totals import is_total
from jaxepi.data.reading.options import ReadOptions, quoted
from jaxepi.data.reading.table import Table
from jaxepi.errors import InputError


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
        totals = total_rows(table, rows, table.columns)
    else:
        filled = np.count_nonzero(grid.codes[rows], axis=1)
        usual = np.median(np.count_nonzero(table.sample, axis=1))
        valued = inside | (filled >= max(usual - 1, min(usual, 2)))
        valued |= blank & ((codes > 0) | (filled > 1))
        totals = total_rows(table, rows, [table.columns[0], clock[0]])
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
    if doubtful.any():
        options.caution(table.left_out(rows[doubtful], "for want of a time"))
    if (rest & ~doubtful).any():
        options.note(table.left_out(rows[rest & ~doubtful], "as notes"))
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


def total_rows(table: Table, rows: np.ndarray, columns: list[int]) -> np.ndarray:
    codes = table.grid.block(rows, columns)
    return np.asarray(table.grid.matches(is_total, codes).any(axis=1))
