"""Numbers as people write them, with either decimal mark and any thousands mark."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from jaxepi.data.reading.cells.words import Cell
from jaxepi.data.reading.options import ReadOptions, quoted
from jaxepi.errors import InputError

DASHES = frozenset(["-", "--", "–", "—", "−"])
# Among counts only, as it can be a name.
WITHHELD = frozenset(["x", "X", "xx", "XX", "[x]", "(X)"])
_MISSING = re.compile(
    r"n[./]?[ad]\.?|nan|nat|<na>|null|none|missing|unknown|s/[di]|k\. ?a\.|[.…?*]{1,3}|#[\w/!?]+",
    re.IGNORECASE,
)
# Not NFKC, which would make 12² (a footnote's mark) into 122.
_PLAIN = str.maketrans("−–．，’\u00a0\u202f\u2009", "--.,'   ")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])(?:\d{{2,3}}(?P=mark))*\d{{3}}"
    return re.compile(
        rf"(?P<whole>[-+]?(?:{grouped}|\d+|(?=[{decimal}]\d)))"
        rf"(?:[{decimal}](?P<part>\d*))?(?P<power>[eE][-+]?\d+)?(?: ?[*†‡]+)?"
    )


_PATTERNS = dict(point=_pattern(".", ","), comma=_pattern(",", "."))


def is_missing(cell: Cell) -> bool:
    """Whether a cell says that its value is not known."""
    return bool(_MISSING.fullmatch(cell)) if isinstance(cell, str) else math.isnan(cell)


def number(cell: Cell, decimal: str = "point") -> float:
    """The cell's value under one decimal mark, or NaN."""
    if not isinstance(cell, str):
        return cell if math.isfinite(cell) else math.nan
    if len(cell) > 40:
        return math.nan
    if cell.isdecimal():
        return float(cell)
    if not (found := _PATTERNS[decimal].fullmatch(cell.translate(_PLAIN))):
        return math.nan
    whole = found["whole"].replace(found["mark"] or " ", "")
    return number(float(f"{whole}.{found['part'] or 0}{found['power'] or ''}"))


def is_number(cell: Cell) -> bool:
    return not (math.isnan(number(cell)) and math.isnan(number(cell, "comma")))


def read_numbers(
    cells: Sequence[Cell],
    place: Callable[[int], str],
    others: Callable[[], Iterable[Cell]],
    add_up: Callable[[np.ndarray], bool],
    options: ReadOptions,
) -> np.ndarray:
    """The values of cells that share a decimal mark, with NaN for those that are no number.

    If these do not show which mark it is, the file's totals may (`add_up`), or its `others`
    numbers.
    """
    if options.decimal:
        return np.array([number(cell, options.decimal) for cell in cells])
    point, comma = _both(cells)
    by_point, by_comma = np.isnan(comma) > np.isnan(point), np.isnan(point) > np.isnan(comma)
    choices = options.option("decimal", "point", "comma")
    if by_point.any() and by_comma.any():
        first, second = int(by_point.argmax()), int(by_comma.argmax())
        raise InputError(
            f"The counts mix decimal marks: {quoted(cells[first])} ({place(first)}) and "
            f"{quoted(cells[second])} ({place(second)}). Write them all one way."
        )
    differing = (point < comma) | (point > comma)
    if by_comma.any():
        options.note("The decimal mark is a comma.")
    first = int(differing.argmax())
    if by_point.any() or by_comma.any() or not differing.any():
        values = comma if by_comma.any() else point
        # A spreadsheet of another country turns 984, 1.010, 1.336 into 984, 1.01, 1.336.
        large = (values % 1 == 0) & (values >= 100) & (values < 1000)
        if differing.any() and values[differing].min() < 10 and large.sum() > 1:
            doubtful = int(np.where(differing, values, np.inf).argmin())
            options.caution(
                f"{quoted(cells[doubtful])} ({place(doubtful)}) was read as {values[doubtful]:g}, "
                "among whole counts in the hundreds. If it is above a thousand, write the counts "
                f"with no thousands mark. If it is right, {options.option('decimal')} confirms it."
            )
        return values
    if (as_point := add_up(point)) != add_up(comma):
        values = point if as_point else comma
        options.note(
            f"{quoted(cells[first])} is {values[first]:.12g}, since only so do the totals agree."
        )
        return values
    other_point, other_comma = map(np.isnan, _both(list(others())))
    marks = (other_comma > other_point).any(), (other_point > other_comma).any()
    values = point if marks[0] else comma
    # Other columns are only trusted where they make these counts whole.
    if marks[0] != marks[1] and (values[differing] >= 1000).all():
        options.note(
            f"{quoted(cells[first])} is {values[first]:.0f}, since other columns have a decimal "
            f"{'point' if marks[0] else 'comma'}."
        )
        return values
    raise InputError(
        f"{quoted(cells[first])} ({place(first)}) is {point[first]:g} if the decimal mark is a "
        f"point, and {comma[first]:g} if it is a comma. Say which with {choices}."
    )


def _both(cells: Sequence[Cell]) -> list[np.ndarray]:
    return [np.array([number(cell, mark) for cell in cells], float) for mark in _PATTERNS]
