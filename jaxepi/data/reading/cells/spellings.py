"""What one cell says of a time, before its column settles what is left open."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.words import Cell

_CLOCK = re.compile(r"(?<=[\d.,])(?:t| | [-a@] | at | as | um )\d{1,2}:\d\d[\w :.+/-]*$")
_RANGE = re.compile(r" (?:-|to|a|al|ate|bis) | ?– ?|(?<=\d{4}-\d\d-\d\d)/")
_SHAPE = re.compile(r"[\w ./,'()°-]+[*†‡]*")
_TOKENS = re.compile(r"\d+|[^\W\d]+")
_YEARLESS = re.compile(r"\d\d?/\d\d?|\d\d?\.\d\d?\.")
_WEEK_WORDS = re.compile(
    r"(?:(?:epi\w*|iso|mmwr) ?)?(?:w|wk|week|semana|sem|se|ew|kw|woche)(?: epi\w*)?"
)


class Spelling(NamedTuple):
    """The numbers in a cell. A year may be None, or below 100.

    | form | first, second | example |
    |---|---|---|
    | date | day, month | 2020-03-01, 1 Mar 2020 |
    | digits | as written | 01/03/2020 |
    | week | week | 2020-W09, Semana 9 |
    | day | day number | Day 9 |
    """

    form: str
    first: int
    second: int = 0
    year: int | None = None


def spelling(cell: Cell, weekly: bool = False) -> Spelling | None:
    """`weekly` says that the heading names weeks, so that bare numbers are weeks too."""
    text = words.text_of(cell)
    if len(text) > 80 or not any(map(str.isdecimal, text)):
        return None
    text = _CLOCK.sub("", words.folded(text)).removeprefix("x")  # R puts X before a dated heading.
    start, *end = _RANGE.split(text, maxsplit=1)
    if end and (first := _single(start, weekly)) and first.year and _single(end[0], weekly):
        return first
    return _single(text, weekly)


def is_range(cell: Cell) -> bool:
    return len(_RANGE.split(words.folded(cell))) == 2 and spelling(cell) is not None


def month_of(cell: Cell) -> Spelling | None:
    """Such as March, Mar/2020, 03/2020 or 2020-03. Only a whole column can show that it is one."""
    text = words.folded(cell)
    if len(text) > 30 or not _SHAPE.fullmatch(text):
        return None
    tokens = [token for token in _TOKENS.findall(text) if token not in ("de", "of", "m")]
    years = [int(token) for token in tokens if re.fullmatch(r"(18|19|20)\d\d", token)]
    rest = [token for token in tokens if not (years and token == str(years[0]))]
    if len(rest) != 1 or len(tokens) > 2:
        return None
    numbered = years and rest[0].isdecimal() and len(rest[0]) <= 2 and "." not in text[3:]
    month = int(rest[0]) if numbered else words.MONTHS.get(rest[0], 0)
    return Spelling("date", 1, month, years[0] if years else None) if month else None


def are_months(cells: Sequence[Cell]) -> bool:
    """Whether most are months. With one past 12, they are weeks."""
    found = [month for cell in cells if (month := month_of(cell))]
    return len(found) >= max(2, len(cells) / 2) and all(month.second <= 12 for month in found)


def _single(text: str, weekly: bool) -> Spelling | None:
    if not _SHAPE.fullmatch(text):
        return None
    tokens = _TOKENS.findall(text)
    digits = [token for token in tokens if token.isdecimal()]
    names = [token for token in tokens if not token.isdecimal()]
    if _WEEK_WORDS.fullmatch(" ".join(n for n in names if n not in ("de", "of"))):
        return _week(digits)
    if names in (["day"], ["dia"], ["tag"]) and len(digits) == 1:
        return Spelling("day", int(digits[0]))
    # "mar" is March, and also a Spanish Tuesday, which comes first.
    months = [name for name in names if name in words.MONTHS] if len(digits) < 3 else []
    if any(name not in words.DATE_FILLERS and name not in months[-1:] for name in names):
        return None
    if months:
        return _named(digits, words.MONTHS[months[-1]])
    if len(digits) == 1 and len(digits[0]) == 8 and digits[0][:2] in ("18", "19", "20"):
        digits = [digits[0][:4], digits[0][4:6], digits[0][6:]]
    lengths = [len(part) for part in digits]
    if len(digits) == 3 and lengths[0] == 4 and max(lengths[1:]) <= 2:
        return Spelling("date", int(digits[2]), int(digits[1]), int(digits[0]))
    if len(digits) == 3 and lengths[2] in (2, 4) and max(lengths[:2]) <= 2:
        return Spelling("digits", int(digits[0]), int(digits[1]), int(digits[2]))
    if _YEARLESS.fullmatch(text):
        return Spelling("digits", int(digits[0]), int(digits[1]))
    if weekly and not names and text[0].isdecimal():
        return _week(digits[:1] if digits[1:] == ["0"] else digits)
    return None


def _named(digits: list[str], month: int) -> Spelling | None:
    if len(digits) == 2 and len(digits[0]) == 4:
        digits = digits[::-1]
    if not digits or len(digits[0]) > 2 or (digits[1:] and len(digits[1]) not in (2, 4)):
        return None
    return Spelling("date", int(digits[0]), month, int(digits[1]) if digits[1:] else None)


def _week(digits: list[str]) -> Spelling | None:
    if len(digits) == 1 and len(digits[0]) == 6:
        digits = [digits[0][:4], digits[0][4:]]
    if len(digits) == 1 and len(digits[0]) <= 3:
        return Spelling("week", int(digits[0]))
    digits = sorted(digits, key=len)
    if len(digits) == 2 and len(digits[0]) <= 2 and len(digits[1]) == 4:
        return Spelling("week", int(digits[0]), year=int(digits[1]))
    return None
