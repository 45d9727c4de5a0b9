"""The cells of an xlsx workbook."""

import datetime
import io
import re
import zipfile
import zlib
from array import array
from typing import Any

import numpy as np
from python_calamine import (
    CalamineError,
    CalamineWorkbook,
    CellError,
    SheetTypeEnum,
    SheetVisibleEnum,
)

from jaxepi.data.reading import limits
from jaxepi.data.reading.cells.words import Cell
from jaxepi.data.reading.grid import Grid, Kind, new_codes
from jaxepi.data.reading.options import ReadOptions, find, listed, quoted
from jaxepi.errors import InputError

_MOST_PACKED = 200  # Real sheets shrink by 5 to 20 times.
_SHARED = re.compile(rb"<(?:\w+:)?si\b")
_SHARED_USE = re.compile(rb"""\st=["']s["'][^<>]*>\s*<(?:\w+:)?v>(\d{1,12})""")


def workbook_grid(data: bytes, options: ReadOptions) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(archive, len(data))
        return _chosen(CalamineWorkbook.from_filelike(io.BytesIO(data)), options)
    except (zipfile.BadZipFile, zlib.error, CalamineError, EOFError, RuntimeError) as error:
        if "Cell limit" in str(error):  # Calamine's own, of 100 million.
            limits.check_size("The workbook", np.inf, limits.WORKBOOK_CELLS, "cells")
        raise InputError(
            f"The workbook is damaged or cut short ({error}). Save it again, as xlsx or CSV."
        ) from None


def _check_size(archive: zipfile.ZipFile, packed: int) -> None:
    """Calamine limits the cells of a sheet, but gives each its own copy of a shared text."""
    parts = archive.infolist()
    limit = min(limits.WORKBOOK_BYTES, max(50 * 10**6, _MOST_PACKED * packed))
    limits.check_size("The unpacked workbook", sum(p.file_size for p in parts), limit, "bytes")
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(
            "The file is a zip archive, or a workbook that is not xlsx. Unpack it, or save it as "
            "xlsx or CSV."
        )

    def unpacked(part: zipfile.ZipInfo) -> bytes:
        with archive.open(part) as stream:
            return stream.read(part.file_size + 1)

    shared = [p for p in parts if p.filename.lower().endswith("sharedstrings.xml")]
    lengths = [len(text) for part in shared for text in _SHARED.split(unpacked(part))[1:]]
    letters = 0
    for part in parts:
        if max(lengths, default=0) * part.file_size > limits.TEXT_BYTES:
            uses = (int(use[1]) for use in _SHARED_USE.finditer(unpacked(part)))
            letters += sum(lengths[use] for use in uses if use < len(lengths))
    limits.check_size("The workbook's text", letters, limits.TEXT_BYTES, "bytes")


def _chosen(book: CalamineWorkbook, options: ReadOptions) -> Grid:
    sheets = [about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet]
    names = [about.name for about in sheets]
    if options.sheet is not None:
        return _grid(book, names[find("sheet", options.sheet, names)])
    grids: dict[str, Grid] = {}
    for name in (about.name for about in sheets if about.visible == SheetVisibleEnum.Visible):
        grids[name] = _grid(book, name, sum(grid.codes.size for grid in grids.values()))
    tables = [name for name, grid in grids.items() if _holds_values(grid)] or list(grids)[:1]
    if len(tables) != 1:
        raise InputError(
            f"The workbook has several sheets: {listed(map(quoted, tables or names))}. Choose one "
            f"with {options.option('sheet')}."
        )
    if others := [quoted(name) for name in names if name != tables[0]]:
        options.note(f"The sheet is {quoted(tables[0])}. Left out: {listed(others)}.")
    return grids[tables[0]]


def _holds_values(grid: Grid) -> bool:
    return np.isin(grid.kinds(grid.codes[:200, :200]), (Kind.NUMBER, Kind.TIME)).sum() > 2


def _grid(book: CalamineWorkbook, name: str, cells_read: int = 0) -> Grid:
    sheet = book.get_sheet_by_name(name, load_merged_cells=True)
    cells = (sheet.end[0] + 1) * (sheet.end[1] + 1) if sheet.end else 0
    limits.check_size("The workbook", cells_read + cells, limits.WORKBOOK_CELLS, "cells")
    # A cell such as #N/A would otherwise come as an empty one, which may mean zero.
    rows = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    codes, flat = new_codes(), array("i")
    for row in rows:
        flat.extend(codes[_cell(value)] for value in row)
    table = np.array(flat, np.int32).reshape(len(rows), len(rows[0]) if rows else 0)
    grid = Grid(list(codes), table, np.arange(len(rows)) + 1, "row", sheet=name)
    for (top, left), (bottom, _) in sheet.merged_cell_ranges:
        # A name or a date that is merged downward holds for each row. A count does not.
        merged = grid.codes[top : bottom + 1, left : left + 1]
        if merged.size and grid.kinds(merged[0])[0] in (Kind.TEXT, Kind.TIME):
            merged[:] = merged[0]
    return grid


def _cell(value: Any) -> Cell:
    if type(value) in (float, str):
        return value
    if type(value) is int:
        return float(value)
    if isinstance(value, CellError):
        return value.value
    return value.isoformat()[:10] if isinstance(value, datetime.date) else str(value)
