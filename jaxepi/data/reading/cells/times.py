"""From cells to times: dates, weeks or day numbers.

Each cell gives a `Spelling`, and its column then settles what that leaves open.
"""

import datetime
import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.numbers import is_number, number
from jaxepi.data.reading.cells.words import Cell
from jaxepi.data.reading.options import ReadOptions, quoted
from jaxepi.errors import InputError

_CLOCK = re.compile(r"(?<=[\d.,])(?:t| | [-a@] | at | as | um )\d{1,2}:\d\d[\w :.+/-]*$")
_RANGE = re.compile(r" (?:-|to|a|al|ate|bis) | ?– ?|(?<=\d{4}-\d\d-\d\d)/")
_SHAPE = re.compile(r"[\w ./,'()°-]+[*†‡]*")
_TOKENS = re.compile(r"\d+|[^\W\d]+")
_YEARLESS = re.compile(r"\d\d?/\d\d?|\d\d?\.\d\d?\.")
_WEEK_WORDS = re.compile(
    r"(?:(?:epi\w*|iso|mmwr) ?)?(?:w|wk|week|semana|sem|se|ew|kw|woche)(?: epi\w*)?"
)

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SERIAL_ZERO = datetime.date(1899, 12, 30).toordinal() - _EPOCH
_ORDERS = dict(dmy="day first", mdy="month first", ymd="year first")
_YEAR = re.compile(r"(?<![\d/.])(?:18|19|20)\d\d(?!\d)")

_MONTH_NAMES: dict[float, str] = {number: name for name, number in words.MONTHS.items()}
_WEEKS = dict(iso="ISO weeks", epi="epidemiological weeks")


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


Spellings = dict[int, Spelling]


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
    months = [month for cell in cells if (month := month_of(cell))]
    return len(months) >= max(2, len(cells) / 2) and all(month.second <= 12 for month in months)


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


@dataclass
class Times:
    """Days, from 1970-01-01 if `dated`. NaN marks a cell that is no time."""

    days: np.ndarray
    dated: bool
    weekly: bool = False
    monthly: bool = False
    opening: bool = False  # Whether the file shows that each is the first day of its period.

    def __getitem__(self, kept: np.ndarray) -> "Times":
        return replace(self, days=self.days[kept])

    def label(self, day: float) -> str:
        return str(np.datetime64(round(day), "D")) if self.dated else f"day {day:.12g}"


@dataclass
class TimeCells:
    """The different cells of a column or a header, in the order of the file.

    Attributes:
        place: Says where the cell at an index is.
        heading: The column's name, which may say that these are weeks or dates.
        title: The text above the table, which may give the year and the kind of week.
    """

    cells: Sequence[Cell]
    place: Callable[[int], str]
    heading: str
    title: str
    options: ReadOptions

    def read(self) -> Times:
        weekly = bool(self.options.weeks) or words.says(words.WEEK, self.heading)
        if not weekly and (months := self._months()):
            return replace(self._dates(months), monthly=True, opening=True)
        spelt = {i: s for i, cell in enumerate(self.cells) if (s := spelling(cell, weekly))}
        numbers = {i for i, cell in enumerate(self.cells) if i not in spelt and is_number(cell)}
        forms = Counter(s.form.replace("digits", "date") for s in spelt.values())
        forms["day"] += len(numbers)
        form = max(("date", "week", "day"), key=forms.__getitem__)
        spelt = {i: s for i, s in spelt.items() if s.form.replace("digits", "date") == form}
        if form == "week":
            return self._weeks(spelt)
        times = self._day_numbers(spelt, numbers) if form == "day" else self._dates(spelt)
        ranges = bool(spelt) and is_range(self.cells[min(spelt)])
        return replace(
            times, opening=ranges or (times.dated and words.says(words.FIRST_DAY, self.heading))
        )

    def _months(self) -> Spellings:
        cells = self.cells
        if words.says(words.MONTH, self.heading):
            cells = [_MONTH_NAMES.get(number(cell), cell) for cell in cells]
        # Notes are no evidence against months, however many they are.
        if not are_months([c for c in cells[:100] if month_of(c) or is_number(c) or spelling(c)]):
            return {}
        self.options.note("The times are months, each dated by its first day.")
        return {i: month for i, cell in enumerate(cells) if (month := month_of(cell))}

    def _shown(self, index: int) -> str:
        return f"{quoted(self.cells[index])} ({self.place(index)})"

    def _spread(self, days: dict[int, float]) -> np.ndarray:
        spread = np.full(len(self.cells), np.nan)
        spread[list(days)] = list(days.values())
        return spread

    def _day_numbers(self, spelt: Spellings, numbers: set[int]) -> Times:
        decimal = self.options.decimal or "point"
        if any(math.isnan(number(self.cells[i], decimal)) for i in numbers):
            decimal = "comma"
        found = {i: number(self.cells[i], decimal) for i in numbers}
        days = self._spread(found | {i: s.first for i, s in spelt.items()})
        days[np.isinf(days)] = np.nan
        if np.isnan(days).all():
            return Times(days, False)
        least, most = np.nanmin(days), np.nanmax(days)
        named = words.says(words.DATE, self.heading)
        for unit, ticks in ("seconds", 86_400), ("milliseconds", 86_400_000):
            if not spelt and 3650 < least / ticks <= most / ticks < 40_000:
                self.options.note(f"The times were read as {unit} since 1970, in UTC.")
                return Times(np.floor(days / ticks), True)
        if spelt or not (366 if named else 30_000) < least <= most < 80_000:
            return Times(days, False)
        times = Times(np.floor(days) + _SERIAL_ZERO, True)
        first = int(np.nanargmin(days))
        self.options.caution(
            f"The times were read as a spreadsheet's date numbers, so {self._shown(first)} is "
            f"{times.label(times.days[first])}. If that is wrong, save them as dates."
        )
        return times

    def _dates(self, spelt: Spellings) -> Times:
        if open_ := {i: s for i, s in spelt.items() if s.form == "digits"}:
            order = self.options.date_order or self._order(open_)
            self.options.note(f"Dates such as {self._shown(min(open_))} are {_ORDERS[order]}.")
            if others := [i for i in spelt if i not in open_]:
                self.options.caution(
                    f"Dates are written in two ways: {self._shown(min(open_))} and "
                    f"{self._shown(others[0])}. Check that a spreadsheet has not swapped the day "
                    "and the month in some."
                )
            spelt = spelt | {i: _ordered(s, order) for i, s in open_.items()}
        spelt = self._with_centuries(spelt)
        if yearless := {i: s for i, s in spelt.items() if s.year is None}:
            if (year := self._year()) is None:
                raise InputError(
                    f"The date {self._shown(min(yearless))} has no year. Give the year of the "
                    f"earliest date, as in {self.options.option('year', 2020)}."
                )
            spelt = spelt | self._with_years(yearless, year, period=12 * 31)
        return Times(self._spread({i: _day(s) for i, s in spelt.items()}), True)

    def _order(self, spelt: Spellings) -> str:
        def days(order: str) -> np.ndarray:
            dates = (_ordered(s, order) for s in spelt.values())
            return np.array([_day(s._replace(year=_full_year(s.year or 0))) for s in dates])

        indices, read = list(spelt), {order: days(order) for order in _ORDERS}
        valid = {order: ~np.isnan(found) for order, found in read.items()}
        possible = valid["dmy"] | valid["mdy"]
        orders = [order for order in ("dmy", "mdy") if (valid[order] == possible).all()]
        # Any 15/03/20 could be year first. It is only a rival if it brings the dates closer.
        short = all(s.year is not None and s.year < 100 for s in spelt.values())
        if short and valid["ymd"].all():
            if not possible.all():
                return "ymd"
            if all(np.ptp(read["ymd"]) < np.ptp(read[order]) for order in orders):
                orders.append("ymd")
        if not orders:
            day_first = indices[(valid["dmy"] > valid["mdy"]).argmax()]
            month_first = indices[(valid["mdy"] > valid["dmy"]).argmax()]
            raise InputError(
                f"The dates mix two orders: {self._shown(day_first)} is day first, and "
                f"{self._shown(month_first)} is month first. Write them all one way."
            )
        dotted = all("." in str(self.cells[i])[:3] for i in indices)
        same = np.array_equal(read["dmy"], read["mdy"], equal_nan=True)
        if len(orders) == 1 or (orders == ["dmy", "mdy"] and (dotted or same)):
            return orders[0]
        raise InputError(
            f"The dates, such as {self._shown(indices[-1])}, could be "
            f"{' or '.join(_ORDERS[order] for order in orders)}. Say which with "
            f"{self.options.option('date_order', *orders)}."
        )

    def _with_centuries(self, spelt: Spellings) -> Spellings:
        short = {i: s.year for i, s in spelt.items() if s.year is not None and s.year < 100}
        if not short:
            return spelt
        years = {i: _full_year(year, self.options.year or 1969) for i, year in short.items()}
        first = min(years, key=years.__getitem__)
        self.options.note(
            f"The year of {self._shown(first)} is {years[first]}. For another century, give the "
            f"earliest year with {self.options.option('year')}."
        )
        return spelt | {i: spelt[i]._replace(year=year) for i, year in years.items()}

    def _year(self) -> int | None:
        if self.options.year:
            return self.options.year
        periods = " ".join(words.PERIOD.findall(words.folded(self.title)))
        # Any other year in a title may be that of the export.
        for source, text, say in (
            ("heading", self.heading, self.options.note),
            ("title", periods, self.options.note),
            ("title", self.title, self.options.caution),
        ):
            if len(years := set(_YEAR.findall(text))) == 1:
                year, option = int(years.pop()), self.options.option("year")
                say(f"The year {year} is from the {source}; {option} sets another.")
                return year
        return None

    def _with_years(self, spelt: Spellings, year: int, period: int) -> Spellings:
        later = self._past_new_year(spelt, period)
        return {i: s._replace(year=year + (i in later)) for i, s in spelt.items()}

    def _past_new_year(self, spelt: Spellings, period: int) -> set[int]:
        """Which of some times with no year belong to a second year, as 1 does in 51, 52, 1."""
        indices = np.array(list(spelt))
        places = np.array([s.second * 31 + s.first for s in spelt.values()])
        if (np.diff(places) >= 0).all() or (np.diff(places) <= 0).all():
            return set()
        for step in 1, -1:
            ordered = places[::step]
            falls = np.flatnonzero(np.diff(ordered) < 0)
            if len(falls) == 1 and ordered[-1] < ordered[0]:
                return set(indices[::step][falls[0] + 1 :].tolist())
        if np.diff(np.sort(places)).max() > max(period - np.ptp(places), period / 4):
            raise InputError(
                f"Times such as {self._shown(indices[0])} have no year, are in no order and may "
                "run past a new year. Sort them by time, or add a column named 'year'."
            )
        return set()

    def _weeks(self, spelt: Spellings) -> Times:
        if yearless := {i: s for i, s in spelt.items() if s.year is None}:
            numbers = [s.first for s in yearless.values()]
            of_calendar = self.options.year or 1 <= min(numbers) <= max(numbers) <= 53
            if len(yearless) < len(spelt):
                spelt = {i: s for i, s in spelt.items() if s.year}
            elif of_calendar and (year := self._year()):
                spelt = self._with_years(spelt, year, period=52)
            else:
                return self._undated_weeks(spelt)
        system = self._checked_system(spelt)
        self.options.note(
            "Weeks are ISO weeks, each dated by its Monday."
            if system == "iso"
            else "Weeks are epidemiological weeks, each dated by its Sunday."
        )
        days = self._spread({i: _week_start(s, system) for i, s in spelt.items()})
        return Times(days, dated=True, weekly=True, opening=True)

    def _checked_system(self, spelt: Spellings) -> str:
        """Some years have a week 53 in only one of the two."""
        proofs: dict[str, int] = {}
        for index in (i for i, s in spelt.items() if s.first == 53):
            valid = [kind for kind in _WEEKS if not math.isnan(_week_start(spelt[index], kind))]
            proofs |= {valid[0]: index} if len(valid) == 1 else {}
        if len(proofs) != 1:
            return self.options.weeks or self._week_system(min(spelt))
        (system, index), option = proofs.popitem(), self.options.option
        proof = f"{spelt[index].year} has a week 53 only in {_WEEKS[system]}"
        if self.options.weeks not in (None, system):
            raise InputError(
                f"{self._shown(index)} is not among the {_WEEKS[str(self.options.weeks)]}: "
                f"{proof}. Give {option('weeks', system)}."
            )
        self.options.note(f"{proof}.")
        return system

    def _undated_weeks(self, spelt: Spellings) -> Times:
        option = self.options.option("year")
        if 52 in (s.first for s in spelt.values()) and self._past_new_year(spelt, 52):
            raise InputError(f"The weeks run past a new year. Give the first year with {option}.")
        self.options.note(f"The weeks have no year, so week n is day 7n; {option} dates them.")
        return Times(self._spread({i: 7.0 * s.first for i, s in spelt.items()}), False, True)

    def _week_system(self, index: int) -> str:
        for text in self.cells[index], self.heading, self.title:
            epi, iso = words.says(words.EPI_WEEK, text), words.says(words.ISO_WEEK, text)
            if epi != iso:
                return "epi" if epi else "iso"
        if re.fullmatch(r"\d{4}-?w\d\d?", words.folded(self.cells[index])):
            return "iso"
        raise InputError(
            f"Weeks such as {self._shown(index)} could be ISO weeks, from Monday, or "
            "epidemiological weeks, from Sunday. Say which with "
            f"{self.options.option('weeks', 'iso', 'epi')}."
        )


def _ordered(written: Spelling, order: str) -> Spelling:
    _, first, second, last = written
    if order == "ymd" and last is not None:
        return Spelling("date", last, second, first)
    day, month = (first, second) if order == "dmy" else (second, first)
    return Spelling("date", day, month, last)


def _full_year(year: int, earliest: int = 1969) -> int:
    return year if year >= 100 else earliest + (year - earliest) % 100


def _day(date: Spelling) -> float:
    try:
        return datetime.date(date.year or 0, date.second, date.first).toordinal() - _EPOCH
    except ValueError:
        return math.nan


def _week_start(week: Spelling, system: str) -> float:
    """Week 1 holds 4 January in both systems. A week is of the year that its fourth day is in."""
    fourth, following = (_day(Spelling("date", 4, 1, (week.year or 0) + i)) for i in (0, 1))
    start = fourth - (fourth + (3 if system == "iso" else 4)) % 7 + 7 * (week.first - 1)
    return start if week.first > 0 and start + 7 <= following else math.nan
