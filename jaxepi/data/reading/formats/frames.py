"""The cells of a pandas DataFrame or Series."""

import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.data.calendar import read_times
from jaxepi.data.reading.cells.words import Cell, text_of
from jaxepi.data.reading.grid import Grid, new_codes
from jaxepi.data.reading.options import ReadOptions


def frame_grid(
    frame: pd.DataFrame | pd.Series, options: ReadOptions, in_memory: bool = True
) -> Grid:
    index = frame.index
    numbered = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
    if isinstance(frame, pd.Series):
        if numbered and (np.abs(np.diff(index)) != 1).any():
            options.caution(
                "The Series' index was read as days, and it skips some. If it only numbers the "
                "rows, pass `.to_numpy()`. If it is days, give it a name."
            )
        name = "cases" if frame.name is None else text_of(_cell(frame.name))
        name = f"{name} values" if name == (index.name or "time") else name
        frame, numbered = frame.to_frame(name), False
        options.column = options.column or name
        if index.nlevels == 1:
            options.date_column = text_of(_cell(index.name or "time"))
    if isinstance(index, pd.PeriodIndex):
        options.dated_by = options.dated_by or "first"
    columns = [(name, frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
    if not numbered:
        unnamed = "time" if index.nlevels == 1 and index.dtype.kind != "O" else "index"
        levels = [name or options.date_column or unnamed for name in index.names]
        columns[:0] = [(name, index.get_level_values(i)) for i, name in enumerate(levels)]
    codes = new_codes()
    table = np.zeros((len(frame) + 1, len(columns)), np.int32)
    for place, (name, values) in enumerate(columns):
        try:
            indices, distinct = pd.factorize(values)
        except TypeError:  # Lists and the like cannot be hashed.
            indices, distinct = pd.factorize(values.astype(str))
        # A missing value has the index -1.
        recoded = [*(codes[_cell(value)] for value in distinct), 0]
        table[0, place], table[1:, place] = codes[_cell(name)], np.array(recoded)[indices]
    return Grid(
        list(codes),
        table,
        np.arange(len(table)) - in_memory,
        "row",
        framed=True,
        in_memory=in_memory,
    )


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return str(read_times("times", value))[:10]
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(read_times("times", value))
    if isinstance(value, tuple):
        return " ".join(text_of(_cell(part)) for part in value)
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else str(value)
