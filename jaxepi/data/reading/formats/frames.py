"""The cells of a data frame: from pandas, or in a Parquet, JSON, RData or RDS file."""

import datetime
import json
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.data.calendar import read_times
from jaxepi.data.reading import limits
from jaxepi.data.reading.cells.words import Cell, text_of
from jaxepi.data.reading.formats.text import opened
from jaxepi.data.reading.grid import Grid, new_codes
from jaxepi.data.reading.options import ReadOptions, find, listed, quoted
from jaxepi.errors import InputError, first_line

_DEEPEST = 3  # How far inside objects a table is looked for.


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
    lines = np.arange(len(table)) - in_memory
    return Grid(list(codes), table, lines, "row", framed=True, in_memory=in_memory)


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime.date | np.datetime64 | pd.Period):
        return str(read_times("times", value))[:10]
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(read_times("times", value))
    if isinstance(value, tuple):
        return " ".join(text_of(_cell(part)) for part in value)
    return float(value) if isinstance(value, Real) and not isinstance(value, bool) else str(value)


def parquet_grid(data: bytes, options: ReadOptions) -> Grid:
    import pyarrow
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pyarrow.BufferReader(data))
        about = file.metadata
        limits.check_size(
            "The table", about.num_rows * about.num_columns, limits.TEXT_CELLS, "cells"
        )
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        limits.check_bytes("The unpacked table", max(size, 2 * about.num_rows * about.num_columns))
        frame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise _damaged("Parquet", error) from None
    return _chosen({"": frame}, options)


def json_grid(data: bytes, options: ReadOptions) -> Grid:
    """A list of records, a record on each line, or a list for each column; or objects of those."""
    limits.check_bytes("The JSON file", 3 * len(data))
    text = opened(data, options).read()
    try:
        try:
            found = json.loads(text)
        except json.JSONDecodeError as error:
            if not error.msg.startswith("Extra data"):
                raise
            found = [json.loads(line) for line in text.split("\n") if line.strip()]
    except (ValueError, RecursionError) as error:
        raise _damaged("JSON", error) from None
    return _chosen(_tables_in(found, "", _DEEPEST), options)


def r_grid(data: bytes, options: ReadOptions) -> Grid:
    """No R code is run."""
    import rdata

    def dates(days: Any, _: Any) -> Any:
        return pd.to_datetime(np.ma.filled(np.ma.asarray(days, float), np.nan), unit="D")

    def moments(seconds: Any, about: Mapping[str, Any]) -> Any:
        zone = str(np.ravel(about.get("tzone", ""))[0]) or "UTC"
        return pd.to_datetime(np.asarray(seconds, float), unit="s", utc=True).tz_convert(zone)

    def durations(sizes: Any, about: Mapping[str, Any]) -> Any:
        unit = dict(secs="s", mins="m", hours="h", days="D", weeks="W")[about["units"][0]]
        return pd.to_timedelta(np.asarray(sizes, float), unit=unit)  # type: ignore[call-overload]

    own = dict(Date=dates, POSIXct=moments, difftime=durations)
    classes: Any = {**rdata.conversion.DEFAULT_CLASS_MAP, **own}
    try:
        # It warns of classes such as tibble, which add nothing.
        with warnings.catch_warnings(action="ignore"):
            extension = ".rda" if data[:2] == b"RD" else ".rds"
            parsed = rdata.parser.parse_data(data, extension=extension)
            found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    except Exception as error:  # The parser raises whatever a damaged file leads it into.
        raise _damaged("R", error) from None
    return _chosen(_tables_in(found, "", _DEEPEST), options)


def _tables_in(found: Any, name: str, depth: int) -> dict[str, pd.DataFrame]:
    if isinstance(found, pd.DataFrame):
        return {name: found.reset_index(drop=found.index.dtype.kind in "iu")}
    if isinstance(found, list) and found and all(isinstance(row, dict) for row in found):
        return {name: pd.json_normalize(found)}
    if not isinstance(found, Mapping) or not depth:
        return {}
    tables: dict[str, pd.DataFrame] = {}
    for key, value in found.items():
        tables |= _tables_in(value, f"{name}.{key}".lstrip("."), depth - 1)
    if not tables and len({_length(column) for column in found.values()} | {0}) == 2:
        columns = {key: column for key, column in found.items() if _length(column)}
        return {name: pd.DataFrame(columns).reset_index(drop=True)}
    return tables


def _length(column: Any) -> int:
    """Of a flat list of several values, or of such an object as pandas writes; otherwise 0."""
    values = list(column.values()) if isinstance(column, dict) else column
    flat = isinstance(values, list | np.ndarray | pd.Index) and len(values) > 1
    return len(values) if flat and not isinstance(values[0], list | dict | np.ndarray) else 0


def _chosen(tables: dict[str, pd.DataFrame], options: ReadOptions) -> Grid:
    names = list(tables)
    if not names:
        raise InputError("The file holds no table. Save a data frame, or a list of records.")
    if options.sheet is not None:
        names = [names[find("table", options.sheet, names)]]
    if len(names) > 1:
        raise InputError(
            f"The file has several tables: {listed(map(quoted, names))}. Choose one with "
            f"{options.option('sheet')}."
        )
    if names[0]:
        options.note(f"The table is {quoted(names[0])}.")
    return frame_grid(tables[names[0]], options, in_memory=False)


def _damaged(kind: str, error: Exception) -> InputError:
    return InputError(
        f"The {kind} file is damaged or cut short ({first_line(error)}). Fetch it again."
    )
