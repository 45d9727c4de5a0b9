"""Totals: rows that sum others, and counts that are running totals."""

import numpy as np

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.words import Cell, folded, says
from jaxepi.data.reading.options import ReadOptions, quoted

_FEWEST_RISES = 12


def is_total(cell: Cell) -> bool:
    return isinstance(cell, str) and len(cell) < 40 and bool(words.TOTAL.match(folded(cell)))


def is_cumulative(counts: np.ndarray, name: str, options: ReadOptions, by_look: bool) -> bool:
    """Only the user or the column's name decides, since early growth never falls either."""
    if options.cumulative is not None:
        return bool(options.cumulative)
    steps = np.diff(counts, axis=1)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    rising = (steps > 0).sum(axis=1).max() >= _FEWEST_RISES and falls <= rises / 25
    yes, no = options.option("cumulative", True), options.option("cumulative", False)
    if says(words.CUMULATIVE, name):
        if falls <= rises / 4:
            options.note(f"{quoted(name)} holds running totals, as its name says.")
            return True
        options.caution(
            f"{quoted(name)} is named like running totals but often falls, so it was read as new "
            f"counts. Settle it with {yes} or {no}."
        )
    elif says(words.TOTAL_IN_NAME, name) and rising:
        options.caution(
            f"{quoted(name)} was read as running totals, from its name and its steady rise. "
            f"Settle it with {yes} or {no}."
        )
        return True
    elif (rising and by_look) or (says(words.TOTAL_IN_NAME, name) and rises > 1 and not falls):
        options.caution(
            f"{quoted(name)} {'hardly ever' if falls else 'never'} falls, as running totals do, "
            f"but was read as new counts. Settle it with {yes} or {no}."
        )
    return False
