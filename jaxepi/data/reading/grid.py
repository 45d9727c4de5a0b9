"""A file's cells, whatever its format.

Each different cell is stored once and read once, so a large file costs little more than its
splitting: a million rows hold only a few thousand different dates and counts.
"""

import itertools
import unicodedata
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.data.reading.cells.numbers import DASHES, is_missing, is_number
from jaxepi.data.reading.cells.times import spelling
from jaxepi.data.reading.cells.words import Cell, text_of

_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\u200b\u200e\u200f\ufeff"))


class Kind(IntEnum):
    EMPTY = 0
    MARK = 1  # A dash, or a word for "unknown".
    NUMBER = 2
    TIME = 3
    TEXT = 4


def new_codes() -> dict[Any, int]:
    """Gives each new cell the next code. The empty cell is 0."""
    return defaultdict(itertools.count(1).__next__, {"": 0})


@dataclass(eq=False)
class Grid:
    """Cells by row and column.

    Attributes:
        codes: Indices into `cells`, shape `(row, column)`. 0 is an empty cell.
        lines: Each row's number, as the user's editor shows it.
        unit: What that number counts: "line" or "row".
        lengths: How many cells each line of a text file has, empty ones included.
        sheet: The name of a workbook's sheet.
        framed: Whether this is a data frame, whose header is known to be the first row.
        in_memory: Whether the user made that frame, and so knows what it holds.
    """

    cells: list[Cell]
    codes: np.ndarray
    lines: np.ndarray
    unit: str
    lengths: np.ndarray | None = None
    sheet: str = ""
    framed: bool = False
    in_memory: bool = False

    def __post_init__(self) -> None:
        tidy = new_codes()
        recoded = np.array([tidy[_tidied(cell)] for cell in self.cells], np.int32)
        if len(tidy) < len(self.cells):
            self.codes = recoded[self.codes]
        self.cells = list(tidy)
        self._kinds = np.full(len(tidy), -1, np.int8)

    def kinds(self, codes: np.ndarray) -> np.ndarray:
        for code in pd.unique(codes[self._kinds[codes] < 0]).tolist():
            self._kinds[code] = kind(self.cells[code])
        return self._kinds[codes]

    def distinct(self, codes: np.ndarray) -> tuple[np.ndarray, list[Cell]]:
        """The different cells in order of appearance, and each code's index among them."""
        indices, found = pd.factorize(codes.ravel())
        return indices.reshape(codes.shape), [self.cells[code] for code in found.tolist()]

    def matches(self, test: Callable[[Cell], Any], codes: np.ndarray) -> np.ndarray:
        indices, cells = self.distinct(codes)
        return np.array([bool(test(cell)) for cell in cells], bool)[indices]

    def block(self, rows: np.ndarray, columns: list[int]) -> np.ndarray:
        return self.codes[rows[:, None], np.array(columns, int)]

    def cell(self, row: int, column: int) -> Cell:
        return self.cells[self.codes[row, column]]

    def text(self, row: int) -> str:
        return " ".join(text_of(self.cells[code]) for code in self.codes[row] if code)

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"


def kind(cell: Cell) -> Kind:
    if cell == "":
        return Kind.EMPTY
    if cell in DASHES or is_missing(cell):
        return Kind.MARK
    if is_number(cell):
        return Kind.NUMBER
    return Kind.TIME if spelling(cell) else Kind.TEXT


def _tidied(cell: Cell) -> Cell:
    if not isinstance(cell, str) or (cell.isascii() and cell.isalnum()):
        return cell
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
    return " ".join(cell.split())
