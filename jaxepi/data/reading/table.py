"""Find the table among a file's cells: its title, its header and which way time runs."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.numbers import number
from jaxepi.data.reading.cells.times import are_months, month_of
from jaxepi.data.reading.cells.words import Cell, folded, is_total, text_of
from jaxepi.data.reading.grid import Grid, Kind
from jaxepi.data.reading.options import (
    ReadOptions,
    counted,
    find,
    listed,
    matching,
    quoted,
    unknown,
)
from jaxepi.errors import InputError

_TOP = 150
_VALUES = (Kind.NUMBER, Kind.TIME)


@dataclass
class Table:
    """The part of a grid under its header.

    Attributes:
        names: A different name for each of the grid's columns.
        columns: Those that have a name or a value.
        rows: The rows that are not empty. Totals and footnotes are still among them.
        time_columns: Those that are headed by times, if the table is wide.
    """

    grid: Grid
    header: int | None
    names: list[str]
    columns: list[int]
    rows: np.ndarray
    title: str
    time_columns: list[int]

    def find(self, name: object) -> int:
        columns = self.other_columns
        return columns[find("column", name, [self.names[column] for column in columns])]

    def has(self, name: object) -> bool:
        return bool(matching(name, self.names))

    @cached_property
    def other_columns(self) -> list[int]:
        return sorted(set(self.columns) - set(self.time_columns))

    @cached_property
    def sample(self) -> np.ndarray:
        """The codes of up to 2,000 rows that hold a value, from all through the table."""
        step = 1 + len(self.rows) // min(2000, 1 + 200_000 // len(self.names))
        codes = self.grid.codes[self.rows[::step]]
        return codes[np.isin(self.grid.kinds(codes), _VALUES).any(axis=1)]

    @cached_property
    def kinds(self) -> list[Kind]:
        """What each column mostly holds."""
        kinds = self.grid.kinds(self.sample)
        choices = (Kind.TIME, Kind.NUMBER, Kind.TEXT)
        tallies = np.array([(kinds == choice).sum(axis=0) for choice in choices])
        return [choices[tally.argmax()] if tally.any() else Kind.EMPTY for tally in tallies.T]

    def numbers(self) -> list[Cell]:
        columns = [c for c in self.columns if self.kinds[c] == Kind.NUMBER]
        return self.grid.distinct(self.sample[:, columns])[1]

    def selected(self, rows: np.ndarray, options: ReadOptions) -> np.ndarray:
        """Which of the rows `where` keeps."""
        kept = np.ones(len(rows), bool)
        for name, wanted in (options.where or {}).items():
            column = self.find(name)
            indices, cells = self.grid.distinct(self.grid.codes[rows, column])
            values, chosen = [text_of(cell) for cell in cells], []
            for value in [wanted] if isinstance(wanted, str) or np.isscalar(wanted) else wanted:
                text = text_of(value) if isinstance(value, float) else str(value)
                if not (found := matching(text, values)):
                    raise unknown(f"row whose {quoted(self.names[column])} is", text, values)
                chosen += [i for i, v in enumerate(values) if v.lower() == values[found[0]].lower()]
            kept &= np.isin(indices, chosen)
        if not kept.any():
            raise InputError(f"No row meets every condition of {options.option('where')}.")
        if options.where:
            options.note(f"{options.option('where')} keeps {counted(kept.sum(), 'row')}.")
        return kept

    def listed(self, columns: Iterable[int]) -> str:
        return listed(quoted(self.names[column]) for column in columns)

    def total_rows(self, rows: np.ndarray, columns: list[int]) -> np.ndarray:
        return np.asarray(self.grid.matches(is_total, self.grid.block(rows, columns)).any(axis=1))

    def left_out(self, rows: np.ndarray, what: str, say: Callable[[str], None]) -> None:
        if not len(rows):
            return
        shown = [f"{quoted(self.grid.text(row))} ({self.grid.place(row)})" for row in rows[:2]]
        more = f" and {len(rows) - 2:,} more" if len(rows) > 2 else ""
        say(f"Left out {what}: {listed(shown)}{more}.")


def find_table(grid: Grid, options: ReadOptions) -> Table:
    filled = grid.codes.any(axis=1) | grid.framed
    rows = np.flatnonzero(filled)
    if not grid.codes.any():
        raise InputError("The table is empty. Check that it was saved or exported whole.")
    top = rows[: max(5, min(_TOP, 500_000 // grid.codes.shape[1]))]
    kinds = grid.kinds(grid.codes[top])
    at, time_columns = _wide_header(grid, top, kinds)
    if not time_columns:
        at = 0 if grid.framed else _long_header(grid, top, kinds, options)
    header = None if at is None else int(rows[at])
    above, body = (rows[:0], rows) if at is None else (rows[:at], rows[at + 1 :])
    if header is not None and not grid.framed:
        suspects = body[grid.codes[body, 0] == grid.codes[header, 0]]
        repeats = suspects[(grid.codes[suspects] == grid.codes[header]).all(axis=1)]
        body = body[~np.isin(body, repeats)]
    if not len(body):
        raise InputError("The table has a header but no rows. Check that it was exported whole.")
    used = np.flatnonzero(grid.codes[body[0] if header is None else header :].any(axis=0)).tolist()
    title = " ".join(grid.text(row) for row in above)
    table = Table(grid, header, _names(grid, header, above), used, body, title, time_columns)
    table.left_out(above, "above the header", options.note)
    return table


def _wide_header(grid: Grid, top: np.ndarray, kinds: np.ndarray) -> tuple[int | None, list[int]]:
    """The first row of times that has numbers, and no more times, under it."""
    widths = (kinds != Kind.EMPTY).sum(axis=1)
    for at in range(1 if grid.framed else len(top) - 1):
        columns = np.flatnonzero(kinds[at] == Kind.TIME)
        if not len(columns) and Kind.TIME not in kinds[at + 1 : at + 3]:
            columns = _month_columns(grid, top[at], kinds[at])
        if len(columns) < 2:
            if widths[at] <= widths[:at].max(initial=0) or len(columns):
                continue
            columns = _numbered_columns(grid, top[at], kinds[at])
            below = kinds[at + 1 : at + 3, 0]
            timed = Kind.NUMBER in below and _names_times(grid.cell(top[at], 0))
            if timed or Kind.TIME in below:
                continue  # Times run down the first column, so these numbers name groups.
        under = kinds[at + 1 :, columns]
        counts = np.isin(under, (Kind.NUMBER, Kind.MARK)).any(axis=1)
        if not counts.any() or (kinds[:at, columns] == Kind.TIME).sum() > 1:
            continue
        headed = (under[: counts.argmax()] == Kind.TEXT).any() and len(columns) < 5
        if not headed and not (under[: counts.argmax() + 1] == Kind.TIME).any():
            return at, columns.tolist()
    return None, []


def _month_columns(grid: Grid, row: int, kinds: np.ndarray) -> np.ndarray:
    columns = np.flatnonzero(kinds == Kind.TEXT)
    if len(columns) < 3 or not are_months([grid.cell(row, column) for column in columns[:100]]):
        return columns[:0]
    columns = columns[grid.matches(month_of, grid.codes[row, columns])]
    return columns if len(columns) > 2 else columns[:0]


def _numbered_columns(grid: Grid, row: int, kinds: np.ndarray) -> np.ndarray:
    """Headings such as 1, 2, 3, 4, or 202051, 202052, 202101."""
    columns = np.flatnonzero(kinds == Kind.NUMBER)
    steps = np.abs(np.diff([number(grid.cell(row, column)) for column in columns.tolist()]))
    even = len(columns) > 3 and max(np.mean(steps == 1), np.mean(steps == 7)) > 0.7
    return columns if even and (columns[0] > 0 or grid.framed) else columns[:0]


def _long_header(
    grid: Grid, top: np.ndarray, kinds: np.ndarray, options: ReadOptions
) -> int | None:
    """The likeliest row above the first one that is like the rest of the table."""
    numbers, times = (kinds == Kind.NUMBER).sum(axis=0), (kinds == Kind.TIME).sum(axis=0)
    valued = np.isin(kinds, _VALUES).any(axis=1)
    if not valued.any():
        return int((kinds != Kind.EMPTY).sum(axis=1).argmax())
    usual = np.where(times >= numbers, Kind.TIME, Kind.NUMBER)
    columns = numbers + times > (kinds[valued] == Kind.TEXT).sum(axis=0)
    alike = (kinds == usual)[:, columns].sum(axis=1)
    unlike = ((kinds != usual) & (kinds > Kind.MARK))[:, columns].sum(axis=1)
    # A lone date or year may be a title, so it only counts in a table of such rows.
    widths = (kinds != Kind.EMPTY).sum(axis=1)
    like = (alike > unlike) & ((widths > 1) | (np.median(widths[valued]) < 2))
    # A header may hold numbers, as in "date,2019,2020".
    naming = (kinds == Kind.TEXT) & columns
    naming[naming] = grid.matches(_names_times, grid.codes[top][naming])
    heads = naming.any(axis=1) & ~(kinds == Kind.TIME).any(axis=1)
    like &= ~heads
    first = int(like.argmax() if like.any() else valued.argmax())
    used = kinds[first:][like[first:] | ~like.any()].any(axis=0)
    given = options.column, options.date_column, options.by, *(options.where or ())
    asked = {folded(str(name)) for name in given if name is not None}

    def score(at: int) -> tuple[float, int]:
        codes = grid.codes[top[at], (kinds[at] == Kind.TEXT) & used]
        cells = {folded(grid.cells[code]) for code in codes}
        patterns = words.DATE, words.DAY, words.WEEK, words.COUNT
        known = sum(any(len(c) < 30 and p.search(c) for p in patterns) for c in cells)
        units = sum(bool(words.UNIT.match(cell)) for cell in cells)
        size = len(cells) + heads[at] * (kinds[at, used] == Kind.NUMBER).sum() / 2
        return size + min(known, 2) / 4 + len(cells & asked) - units, at

    candidates = [at for at in range(first) if (kinds[at] == Kind.TEXT).any()]
    if candidates == [0] and alike[0] and not heads[0]:
        return None  # A first row of data, with a faulty cell.
    return max(candidates, key=score, default=None)


def _names_times(cell: Cell) -> bool:
    patterns = words.DATE, words.DAY, words.WEEK
    return len(text_of(cell)) < 30 and any(words.says(pattern, cell) for pattern in patterns)


def _names(grid: Grid, header: int | None, above: np.ndarray) -> list[str]:
    width = grid.codes.shape[1]
    names = [""] * width if header is None else [text_of(grid.cells[c]) for c in grid.codes[header]]
    uses = Counter(names)
    if len(above) and np.count_nonzero(grid.codes[above[-1]]) > 1:
        # Under a row of group names, twins and blanks take their group's name.
        group = ""
        for column, name in enumerate(names):
            own = text_of(grid.cell(above[-1], column))
            group = own or group
            if not name or uses[name] > 1:
                names[column] = f"{group} {name}".strip() if name else own
        uses = Counter(names)
    return [
        str(place) if not name else f"{name} ({place})" if uses[name] > 1 else name
        for place, name in enumerate(names, 1)
    ]
