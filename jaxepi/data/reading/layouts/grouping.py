"""Give each row its group, and settle rows that share a group and a time."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.data.reading import limits
from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.numbers import number
from jaxepi.data.reading.cells.words import folded, says, text_of
from jaxepi.data.reading.grid import Kind
from jaxepi.data.reading.layouts.columns import read_column
from jaxepi.data.reading.layouts.records import Records
from jaxepi.data.reading.layouts.totals import sums_of_others, without_named_totals
from jaxepi.data.reading.options import ReadOptions, listed, quoted
from jaxepi.data.reading.table import Table
from jaxepi.errors import InputError

_BLANK = "(blank)"
_FEWEST_CASES = 30
_MOST_LEVELS, _MOST_COLUMNS = 12, 10


def grouped(
    table: Table, records: Records, options: ReadOptions
) -> tuple[np.ndarray, list[str] | None]:
    """Each row's group and the groups' names. Rows that would count twice leave `records`."""
    by = None if options.by is None or records.groups else table.find(options.by)
    groups, names = _groups(table, records.rows, by)
    if by is not None and names == [_BLANK]:
        raise InputError(
            f"The column {quoted(table.names[by])} is empty, so it makes no groups. Give "
            f"{options.option('by')} another column."
        )
    wide = bool(table.time_columns)
    slots = np.zeros(len(groups), int) if wide else pd.factorize(records.times.days[:, 0])[0]
    keys = pd.factorize(groups * (slots.max() + 1) + slots)[0]
    if not records.line_list:
        for step in _latest_versions, without_named_totals:
            records.keep(kept := step(table, records, keys, by, options), wide)
            keys = keys[kept]
        if np.bincount(keys).max() > 1:
            asked = {by, *map(table.find, options.where or ())}
            texts = [column for column in records.labels if table.kinds[column] != Kind.NUMBER]
            labels = dict.fromkeys(texts + _identifying(table, records, keys))
            columns = [column for column in labels if column not in asked]
            for column in columns:
                _check_measures(table, records, column, options)
            _allow_sum(table, records, keys, by, options)
            while (sums := sums_of_others(table, records, keys, columns, options)).any():
                records.keep(~sums, wide)
                keys = keys[~sums]
        if len(records.rows) < len(groups):
            groups, names = _groups(table, records.rows, by)
    return groups, names


class Parts(NamedTuple):
    """What is added up within the series: provinces, say."""

    of_rows: np.ndarray  # Shape `(row, 1)`.
    series: np.ndarray  # Of each part.


def parts_of(
    table: Table, records: Records, series: np.ndarray, slots: np.ndarray, times: int
) -> Parts | None:
    """By the columns that tell apart the rows of one time, if there are such."""
    if records.groups or records.line_list:
        return None
    if table.time_columns:
        return Parts(np.arange(len(series))[:, None], series[:, 0])
    keys = series[:, 0] * times + slots[:, 0]
    parts = _combined(table, records, series[:, 0], _identifying(table, records, keys))
    count = parts.max() + 1
    lasting = count * times <= min(20 * len(parts), limits.COUNTS) and 2 * count <= len(parts)
    if not lasting or np.bincount(parts * times + slots[:, 0]).max() > 1:
        return None
    owners = np.zeros(count, int)
    owners[parts] = series[:, 0]
    return Parts(parts[:, None], owners)


def _combined(table: Table, records: Records, keys: np.ndarray, columns: list[int]) -> np.ndarray:
    """A number from 0 for each different combination of a row's key and its cells."""
    for column in columns:
        keys = keys * len(table.grid.cells) + table.grid.codes[records.rows, column]
        keys = pd.factorize(keys)[0]
    return keys


def _identifying(
    table: Table, records: Records, keys: np.ndarray, given: tuple[int, ...] = ()
) -> list[int]:
    """Columns that tell apart the rows of a key, with the `given` ones. None is needless."""

    def count(columns: list[int]) -> int:
        return len(pd.unique(_combined(table, records, keys, [*given, *columns])))

    chosen: list[int] = []
    most = count(chosen)
    for column in _label_columns(table, records)[:_MOST_COLUMNS]:
        if most < len(keys) and (more := count([*chosen, column])) > most:
            chosen, most = [*chosen, column], more
    for column in chosen[:-1]:
        if count(others := [c for c in chosen if c != column]) == most:
            chosen = others
    return chosen


def _label_columns(table: Table, records: Records) -> list[int]:
    """Those whose cells differ: text first, and then codes before what may be measurements."""
    sizes = {c: len(pd.unique(table.grid.codes[records.rows, c])) for c in records.labels}
    varying = (column for column, size in sizes.items() if size > 1)
    return sorted(varying, key=lambda c: (table.kinds[c] != Kind.TEXT) * sizes[c])


def _latest_versions(
    table: Table, records: Records, keys: np.ndarray, by: int | None, options: ReadOptions
) -> np.ndarray:
    """Of rows that give one count as it was known on several dates, only the last."""
    kept, asked = np.ones(len(keys), bool), {by, *map(table.find, options.where or ())}
    for column in records.labels if np.bincount(keys).max() > 1 else ():
        name, kind = table.names[column], table.kinds[column]
        named = says(words.VERSION, name) and kind in (Kind.TIME, Kind.NUMBER)
        if not named and (kind != Kind.TIME or column in asked or not options.sum_rows):
            continue
        counts = _combined(table, records, keys, _identifying(table, records, keys, (column,)))
        levels, cells = table.grid.distinct(table.grid.codes[records.rows, column])
        if not len(pd.unique(counts)) < len(pd.unique(counts * len(cells) + levels)):
            continue
        if kind == Kind.TIME:
            days = read_column(table, [column], options).days[table.rows.searchsorted(records.rows)]
        else:
            days = np.array([number(cell) for cell in cells])[levels]
        sizes = pd.Series(np.nansum(records.values, axis=1)).groupby(counts)
        days = np.nan_to_num(days, nan=-np.inf)
        last = days == pd.Series(days).groupby(counts).transform("max").to_numpy()
        revised = last & (sizes.transform("size") > 1).to_numpy()
        # A whole count stays near its largest value, whereas late reports dwindle.
        ending, largest = np.nansum(records.values[revised]), sizes.transform("max")[revised].sum()
        if named and ending >= largest / 2:
            options.note(f"{quoted(name)} tells versions apart. Each count is from its last one.")
            return last
        if not named and ending >= max(0.95 * largest, _FEWEST_CASES) and revised.sum() > 2:
            where = {name: text_of(cells[levels[days.argmax()]])}
            raise InputError(
                f"Rows that differ in {quoted(name)} seem to be versions of one count, which "
                f"cannot be added. Keep one, as with {options.option('where', where)}, or rename "
                "the column 'as_of' to take each count from its last version. If they are "
                f"separate cases, name every value with {options.option('where')}."
            )
    return kept


def _groups(table: Table, rows: np.ndarray, by: int | None) -> tuple[np.ndarray, list[str] | None]:
    """Names that differ only in letter case are one group. Groups are in order of name."""
    if by is None:
        return np.zeros(len(rows), int), None
    indices, cells = table.grid.distinct(table.grid.codes[rows, by])
    texts = [text_of(cell) or _BLANK for cell in cells]
    spelt: dict[str, str] = {}
    for index in np.argsort(-np.bincount(indices), kind="stable"):
        spelt.setdefault(texts[index].casefold(), texts[index])
    names = sorted(spelt.values(), key=_natural)
    places = {name.casefold(): place for place, name in enumerate(names)}
    return np.array([places[text.casefold()] for text in texts])[indices], names


def check_names_differ(names: list[str], options: ReadOptions) -> None:
    spelt: dict[str, str] = {}
    for name in names:
        plain = "".join(unicodedata.normalize("NFKC", name).casefold().split())
        twin = spelt.setdefault(plain.rstrip(".。"), name)
        if twin != name:
            options.caution(
                f"{quoted(twin)} and {quoted(name)} are two groups, though their names hardly "
                "differ. If they are one, spell them alike."
            )
            return


def _natural(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), folded(name)), name


def _allow_sum(
    table: Table, records: Records, keys: np.ndarray, by: int | None, options: ReadOptions
) -> None:
    grid, rows = table.grid, records.rows
    if options.sum_rows:
        options.note("Rows with the same time were added up.")
        return
    twins = rows[keys == (np.bincount(keys) > 1).argmax()]
    differing = [c for c in records.labels if c != by and len(set(grid.codes[twins, c])) > 1]
    differing.sort(key=lambda column: table.kinds[column] != Kind.TEXT)
    splits = [c for c in differing[:5] if _combined(table, records, keys, [c])[-1] == len(keys) - 1]
    add = options.option("sum_rows", True)
    if table.time_columns and by is not None and splits:
        options.caution(
            f"Rows that differ in {quoted(table.names[splits[0]])} were added up within each "
            f"{quoted(table.names[by])}, as for {quoted(grid.cell(twins[0], by))} ({add}). To keep "
            f"only some, give {options.option('where')}."
        )
        return
    places = listed([grid.place(row) for row in twins[:3]])
    if table.time_columns:
        problem = f"There is more than one row of counts ({places})."
    else:
        day = records.times.days[(rows == twins[0]).argmax(), 0]
        problem = f"There is more than one row for {records.times.label(day)} ({places})."
    fixes = [f"add them up with {add}"]
    if differing:
        column = min(differing, key=lambda c: (table.kinds[c] != Kind.TEXT, c not in splits))
        name, value = table.names[column], text_of(grid.cell(twins[0], column))[:60]
        fixes.insert(0, f"keep some with {options.option('where', {name: value})}")
        if by is None:
            fixes.insert(0, f"make a series of each with {options.option('by', name)}")
    else:
        fixes.insert(0, "remove the repeat")
    listing = (
        ""
        if table.time_columns
        else f" If each row is one case, give {options.option('line_list', True)}."
    )
    if others := [quoted(table.names[c]) for c in differing if table.kinds[c] == Kind.TEXT]:
        problem += f" They differ in {listed(others, 8)}."
    raise InputError(f"{problem} You can {', '.join(fixes[:-1])}, or {fixes[-1]}.{listing}")


def _check_measures(table: Table, records: Records, column: int, options: ReadOptions) -> None:
    """Refuse to add rows that this column shows to be unlike, such as cases and tests."""
    levels, cells = table.grid.distinct(table.grid.codes[records.rows, column])
    if not 1 < len(cells) <= 10 * _MOST_LEVELS or table.kinds[column] != Kind.TEXT:
        return
    broken = np.bincount(levels, (records.values % 1 > 0).mean(axis=1)) / np.bincount(levels)
    some = np.bincount(levels, np.nansum(records.values, axis=1)) > 0
    named = {_measure(cell) for cell in cells} - {None}
    removals = named == {1, 4}  # The dead and the recovered are both removed.
    mixed = (broken > 0.3).any() and (some & (broken == 0)).any() and len(cells) <= _MOST_LEVELS
    if not mixed and (len(named) < 2 or removals):
        return
    name, values = table.names[column], list(map(text_of, cells))
    raise InputError(
        f"The column {quoted(name)} tells unlike measures apart "
        f"({listed(map(quoted, values), 6)}), which cannot be added. Keep one, as with "
        f"{options.option('where', {name: values[0]})}, or make a series of each with "
        f"{options.option('by', name)}."
    )


def _measure(cell: words.Cell) -> int | None:
    """The last that fits, so that "confirmed deaths" are deaths."""
    return max((i for i, one in enumerate(words.MEASURES) if says(one, cell)), default=None)
