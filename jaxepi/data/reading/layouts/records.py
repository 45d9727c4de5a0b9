"""What long and wide tables both come to: a count for each row and time."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxepi.data.reading.cells.numbers import DASHES, WITHHELD, read_numbers
from jaxepi.data.reading.cells.times import Times
from jaxepi.data.reading.grid import Kind
from jaxepi.data.reading.options import ReadOptions, counted, quoted
from jaxepi.data.reading.table import Table
from jaxepi.errors import InputError


@dataclass
class Records:
    """Counts, not yet grouped or in order.

    Attributes:
        rows: The grid's rows, shape `(row,)`.
        values: Shape `(row, column)`. A long table has one column, unless columns are the groups.
        times: Their days broadcast against `values`.
        labels: The columns that may tell rows of the same time apart.
        groups: A name for each column of `values`, if columns are the groups.
        stated: What the file says that all the counts add up to, and where.
    """

    name: str
    rows: np.ndarray
    values: np.ndarray
    times: Times
    labels: list[int] = field(default_factory=list)
    groups: list[str] | None = None
    line_list: bool = False
    stated: tuple[float, str] | None = None

    def keep(self, kept: np.ndarray, wide: bool) -> None:
        self.rows, self.values = self.rows[kept], self.values[kept]
        self.times = self.times if wide else self.times[kept]


class Counts:
    """The numbers in a block of cells, with NaN for the rest."""

    def __init__(
        self,
        table: Table,
        rows: np.ndarray,
        columns: list[int],
        options: ReadOptions,
        add_up: Callable[[np.ndarray], bool],
    ) -> None:
        """`add_up` says whether such values would agree with the file's totals."""
        self._table, self._rows, self._columns, self._options = table, rows, columns, options
        self._codes = table.grid.block(rows, columns)
        self._indices, self._cells = table.grid.distinct(self._codes)
        values = read_numbers(
            self._cells,
            lambda i: self._place(self._indices == i),
            table.numbers,
            lambda values: add_up(values[self._indices]),
            options,
        )
        self.values = values[self._indices]

    def _place(self, marked: np.ndarray) -> str:
        row, column = np.unravel_index(marked.argmax(), marked.shape)
        name = self._table.names[self._columns[column]]
        return f"{self._table.grid.place(self._rows[row])}, column {quoted(name)}"

    def _first(self, marked: np.ndarray) -> str:
        return f"{quoted(self._cells[self._indices.flat[marked.argmax()]])} ({self._place(marked)})"

    def settled(self, needed: np.ndarray, totalled: bool) -> np.ndarray:
        """The values, once each `needed` cell that is no number is refused or given a meaning.

        `totalled` says that the file's own totals agree with its counts.
        """
        options, grid = self._options, self._table.grid
        open_ = needed & ~np.isfinite(self.values)
        if not open_.any():
            return self.values
        withheld = np.array([cell in WITHHELD for cell in self._cells])[self._indices]
        kinds = np.where(withheld, Kind.MARK, grid.kinds(self._codes))
        if (wrong := open_ & (kinds > Kind.MARK)).any():
            marks = f" with a decimal {options.decimal}" if options.decimal else ""
            raise InputError(
                f"{self._first(wrong)} is not a count{marks}. Correct it, or write NA if it is "
                "unknown."
            )
        dashes = open_ & np.array([cell in DASHES for cell in self._cells])[self._indices]
        zeros = np.zeros_like(open_)
        if options.absent == "zero":
            zeros = dashes | (open_ & (kinds == Kind.EMPTY))
        elif dashes.any() and options.absent is None:
            if not totalled or (needed & (self.values == 0)).any():
                raise InputError(
                    f"The dash {self._first(dashes)} could be zero or an unknown count. Say which "
                    f"with {options.option('absent', 'zero', 'unknown')}."
                )
            options.note("A dash is 0, since no count is written as 0 and the totals agree.")
            zeros = dashes
        if (unknown := open_ & ~zeros).any():
            many = unknown.sum() > 1
            message = (
                f"{counted(unknown.sum(), 'count')} {'are' if many else 'is'} unknown"
                f"{', the first' if many else ','} at {self._place(unknown)}."
            )
            if (kinds[unknown] == Kind.EMPTY).any() and not (options.absent or grid.in_memory):
                message += f" If an empty cell is 0, give {options.option('absent', 'zero')}."
            expected = grid.in_memory or (options.absent and not (withheld & unknown).any())
            (options.note if expected else options.caution)(message)
        # -0.0 marks a cell with nothing new, which in running totals is not a total of 0.
        return np.where(zeros, -0.0, self.values)


def check_overflow(table: Table, rows: np.ndarray, needed: list[int], options: ReadOptions) -> None:
    """Refuse a row with more cells than the header: 1,234 with no quotes would be read as 1."""
    grid = table.grid
    if grid.lengths is None:
        return
    model = rows[0] if table.header is None else table.header
    last = max(int(np.flatnonzero(grid.codes[model])[-1]), *needed)
    longer = np.asarray(grid.codes[rows, last + 1 :].any(axis=1))
    # An empty last column hides the spill, which then shows as a number before three digits.
    padded = grid.lengths[rows] > max(grid.lengths[model], grid.lengths[rows].min())
    codes = grid.codes[rows[padded], : max(needed) + 2]
    tails = grid.matches(lambda cell: re.fullmatch(r"\d{3}(\.\d+)?", str(cell)), codes[:, 1:])
    longer[padded] |= (tails & (grid.kinds(codes[:, :-1]) == Kind.NUMBER)).any(axis=1)
    if longer.any():
        raise InputError(
            f"There are more cells on {grid.place(rows[longer.argmax()])} than in the "
            f"{'first row' if table.header is None else 'header'}, so the columns may not line "
            "up. Put quotes around any cell that holds the separator, name every column, or give "
            f"the separator with {options.option('separator')}."
        )
