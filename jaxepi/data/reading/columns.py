"""A table of named columns that is no series of counts, in any format that `read` takes."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi.data.calendar import days_since
from jaxepi.data.cases import Cases
from jaxepi.data.reading.cells.times import TimeCells
from jaxepi.data.reading.cells.words import text_of
from jaxepi.data.reading.formats.frames import frame_grid
from jaxepi.data.reading.grid import Kind
from jaxepi.data.reading.layouts.columns import read_column
from jaxepi.data.reading.layouts.records import Counts, check_overflow
from jaxepi.data.reading.options import ReadOptions, quoted
from jaxepi.data.reading.reader import opened
from jaxepi.data.reading.table import find_table
from jaxepi.errors import InputError, warn


class Columns:
    """Each method gives an array with an entry for each row."""

    def __init__(self, source: Any, options: ReadOptions | None = None) -> None:
        self._options = options = options or ReadOptions()
        if isinstance(grid := opened(source, options), Cases):
            raise InputError("A table with named columns is needed: a DataFrame, or a file's path.")
        self._table = table = find_table(grid, options)
        if not len(table.rows):
            raise InputError("The table has no rows. Check that it was saved or exported whole.")
        self._kept = table.selected(table.rows, options)
        self._rows = table.rows[self._kept]
        check_overflow(table, self._rows, table.columns[-1:], options)

    def __len__(self) -> int:
        return len(self._rows)

    def has(self, name: str) -> bool:
        return self._table.has(name)

    @property
    def headings(self) -> list[str]:
        return [self._table.names[column] for column in self._table.other_columns]

    def of_numbers(self) -> list[str]:
        """The headings of the columns that hold no text."""
        kinds, valued = self._table.kinds, (Kind.NUMBER, Kind.TIME)
        return [name for name in self.headings if kinds[self._table.find(name)] in valued]

    def has_row_names(self) -> bool:
        """Whether the header leaves the first column blank, as R's and pandas' files do."""
        table = self._table
        return table.header is not None and not table.grid.codes[table.header, table.columns[0]]

    def names(self) -> str:
        return self._table.listed(self._table.columns)

    def place(self, marked: np.ndarray) -> str:
        return self._table.grid.place(self._rows[marked.argmax()])

    def only(self, kept: np.ndarray) -> None:
        self._kept[self._kept], self._rows = kept, self._rows[kept]

    def days(self, name: str) -> tuple[np.ndarray, bool]:
        """NaN where a cell has no time; and whether they are dates, counted from 1970."""
        times = read_column(self._table, [self._table.find(name)], self._options)
        self._warn()
        return times.days[self._kept], times.dated

    def numbers(self, name: str) -> np.ndarray:
        counts = Counts(
            self._table, self._rows, [self._table.find(name)], self._options, lambda _: False
        )
        values = counts.settled(np.ones_like(counts.values, bool), False)[:, 0] + 0.0
        self._warn()
        return values

    def texts(self, name: str) -> np.ndarray:
        grid = self._table.grid
        indices, cells = grid.distinct(grid.codes[self._rows, self._table.find(name)])
        return np.array([text_of(cell) for cell in cells], object)[indices]

    def _warn(self) -> None:
        while self._options.cautions:
            warn(self._options.cautions.pop(0))


def days_in(**columns: ArrayLike) -> tuple[np.ndarray, bool, pd.Index]:
    """Whole days on `(row, column)`, or NaN; whether they are dates; and the rows' labels.

    The columns are read as one, so that all have the same order of day and month.
    """
    names, options = list(columns), ReadOptions()
    try:
        frame = pd.DataFrame(columns)
        if not all(np.ndim(column) == 1 for column in columns.values()):
            raise ValueError("one is not a column")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`{'` and `'.join(names)}` must be columns with a date for each case, such as "
            f"table['onset']: {error}"
        ) from None
    grid = frame_grid(frame.reset_index(drop=True), options)
    indices, cells = grid.distinct(grid.codes[1:].ravel())

    def place(index: int) -> str:
        row, column = divmod(int(np.argmax(indices == index)), len(names))
        return f"row {frame.index[row]} of `{names[column]}`"

    try:
        times = TimeCells(cells, place, "", "", options).read()
    except InputError as error:  # Its fix is an option of `read`.
        cause = str(error).rpartition(". ")[0]
        raise InputError(f"{cause}. Convert the dates with pandas.to_datetime.") from None
    for index in np.flatnonzero(np.isnan(times.days) | times.weekly | times.monthly).tolist():
        if any(map(str.isdigit, text_of(cells[index]))):
            raise InputError(
                f"{quoted(cells[index])} ({place(index)}) is not a day like the others. Give all "
                "as dates or all as day numbers, and leave blank those that are unknown."
            )
    for caution in options.cautions:
        warn(caution)
    return np.floor(times.days[indices]).reshape(-1, len(names)), times.dated, frame.index


def as_times(days: Any, dated: bool) -> Any:
    return np.round(np.multiply(days, 86_400)).astype("datetime64[s]") if dated else days


def as_days(times: np.ndarray) -> np.ndarray:
    return days_since(np.datetime64(0, "s"), times)
