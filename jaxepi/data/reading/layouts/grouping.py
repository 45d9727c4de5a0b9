"""Give each row its group, and settle rows that share a group and a time.

Sums of other rows, and unlike measures, must not be added up. Their names differ by language and
agency, so the numbers decide wherever they can.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.data.reading import limits
from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.words import PLAIN_TOTAL, folded, is_total, says, text_of
from jaxepi.data.reading.grid import Kind
from jaxepi.data.reading.layouts.records import Records
from jaxepi.data.reading.options import ReadOptions, listed, quoted
from jaxepi.data.reading.table import Table
from jaxepi.errors import InputError

_BLANK = "(blank)"
_FEWEST_TIMES, _SURE_TIMES, _FEWEST_CASES = 3, 5, 30
_UNASSIGNED = 0.1  # The share of a whole that may belong to none of its parts.
_MOST_LEVELS, _MOST_CELLS = 12, 10**7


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
        kept = _without_totals(table, records, keys, by, options)
        records.keep(kept, wide)
        keys = keys[kept]
        if np.bincount(keys).max() > 1:
            asked = {by, *map(table.find, options.where or ())}
            columns = [c for c in records.labels if c not in asked and table.kinds[c] == Kind.TEXT]
            _allow_sum(table, records, keys, by, columns, options)
            records.keep(addable(table, records, keys, columns, options), wide)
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
    texts = [column for column in records.labels if table.kinds[column] == Kind.TEXT]
    for columns in (texts, *([column] for column in records.labels[:10])):
        parts = series[:, 0]
        for column in columns:
            codes = table.grid.codes[records.rows, column]
            parts = pd.factorize(parts * len(table.grid.cells) + codes)[0]
        count = parts.max() + 1
        lasting = count * times <= min(20 * len(parts), limits.COUNTS) and 2 * count <= len(parts)
        if lasting and np.bincount(parts * times + slots[:, 0]).max() == 1:
            owners = np.zeros(count, int)
            owners[parts] = series[:, 0]
            return Parts(parts[:, None], owners)
    return None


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


def _natural(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), folded(name)), name


def _without_totals(
    table: Table, records: Records, keys: np.ndarray, by: int | None, options: ReadOptions
) -> np.ndarray:
    """Keep either the rows of totals or their parts, never both."""
    grid, rows = table.grid, records.rows
    asked = {table.find(name) for name in options.where or ()}
    totals, loose = np.zeros(len(rows), bool), np.zeros(len(rows), bool)
    repeated = np.bincount(keys).max() > 1
    for column in records.labels:
        if column in asked or not (repeated or by is not None):
            continue
        codes = grid.codes[rows, column]
        if table.kinds[column] == Kind.NUMBER:
            codes = np.where(grid.kinds(codes) == Kind.TEXT, codes, 0) if column < 3 else codes * 0
        if not (found := _total_rows(table, records, codes, options)).all():
            totals |= found
            if by is not None:
                loose |= found & ((column == by) | (grid.codes[rows, by] == 0))
    if not totals.any():
        return ~totals
    size = keys.max() + 1
    parts, wholes = (np.bincount(keys[m & ~loose], minlength=size) for m in (~totals, totals))
    if parts.max() > 1 and not options.sum_rows and (wholes[parts > 0] == 1).all():
        kept = totals & ~loose
        options.note(
            f"The counts are the file's own totals, from {grid.place(rows[kept.argmax()])}. "
            f"{options.option('by')} or {options.option('where')} gives their parts."
        )
        _compare(records, kept, ~totals, options)
        records.stated = None
        return kept
    dropped = loose | (totals & (parts[keys] > 0))
    if dropped.all():
        return dropped
    if dropped.any():
        options.note(table.left_out(rows[dropped], "as totals"))
    return ~dropped


def _total_rows(
    table: Table, records: Records, codes: np.ndarray, options: ReadOptions
) -> np.ndarray:
    """A name such as "All" or "Soma" may be a place, so its counts must bear it out."""
    found = table.grid.matches(is_total, codes)
    if not found.any() or found.all():
        return found
    doubtful = found & ~table.grid.matches(lambda cell: says(PLAIN_TOTAL, cell), codes)
    own, rest = np.nansum(records.values[doubtful]), np.nansum(records.values[~found])
    if not doubtful.any() or np.isclose(own, rest, rtol=0.02):
        return found
    options.caution(
        f"Rows named {quoted(table.grid.cells[codes[doubtful.argmax()]])} were kept as ordinary "
        f"rows, since they come to {own:,.12g} and the others to {rest:,.12g}. If they are totals, "
        f"choose rows with {options.option('where')}."
    )
    return found & ~doubtful


def _compare(records: Records, wholes: np.ndarray, parts: np.ndarray, options: ReadOptions) -> None:
    stated, summed = np.nansum(records.values[wholes]), np.nansum(records.values[parts])
    if not np.isclose(stated, summed):
        options.caution(
            f"The rows of totals come to {stated:,.12g}, but the other rows to {summed:,.12g}. The "
            f"totals were used; {options.option('sum_rows', True)} uses the others."
        )


def _allow_sum(
    table: Table,
    records: Records,
    keys: np.ndarray,
    by: int | None,
    columns: list[int],
    options: ReadOptions,
) -> None:
    grid, rows = table.grid, records.rows
    if options.sum_rows:
        options.note("Rows with the same time were added up.")
        return
    twins = rows[keys == (np.bincount(keys) > 1).argmax()]
    differing = [c for c in records.labels if c != by and len(set(grid.codes[twins, c])) > 1]
    differing.sort(key=lambda column: table.kinds[column] != Kind.TEXT)
    splits = [column for column in differing[:5] if _tells_apart(table, rows, keys, column)]
    add = options.option("sum_rows", True)
    if table.time_columns and by is not None and splits:
        options.caution(
            f"Rows that differ in {quoted(table.names[splits[0]])} were added up within each "
            f"{quoted(table.names[by])}, as for {quoted(grid.cell(twins[0], by))} ({add}). To keep "
            f"only some, give {options.option('where')}."
        )
        return
    for column in (column for column in differing if column in columns):
        if unlike := unlike_measures(table, records, column, options):
            raise InputError(unlike)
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


def _tells_apart(table: Table, rows: np.ndarray, keys: np.ndarray, column: int) -> bool:
    pairs = keys * len(table.grid.cells) + table.grid.codes[rows, column]
    return len(pd.unique(pairs)) == len(pairs)


def addable(
    table: Table, records: Records, keys: np.ndarray, columns: list[int], options: ReadOptions
) -> np.ndarray:
    """Which rows to keep, of those that are to be added within each of the `keys`."""
    kept = np.ones(len(keys), bool)
    for column in columns:
        levels, names, sums = _by_level(table, records, keys, column, kept)
        if sums is not None and (whole := _sum_of_the_others(sums, exact=True)) is not None:
            options.caution(
                f"Left out the rows whose {quoted(table.names[column])} is {quoted(names[whole])}, "
                "since they are the sums of other rows."
            )
            kept &= levels != whole
    for column in columns:
        if problem := unlike_measures(table, records, column, options):
            raise InputError(problem)
        _check_levels(table, records, keys, column, kept, options)
    return kept


def without_total_group(
    counts: np.ndarray, names: list[str], options: ReadOptions, may_drop: bool = True
) -> tuple[np.ndarray, list[str]]:
    whole = _sum_of_the_others(np.nan_to_num(counts), exact=True)
    if whole is not None and may_drop and is_total(names[whole]):
        options.note(f"Left out {quoted(names[whole])}, which is the sum of the other groups.")
        return np.delete(counts, whole, axis=0), names[:whole] + names[whole + 1 :]
    if whole is not None:
        options.caution(
            f"The group {quoted(names[whole])} is the sum of the others, so a total over all "
            "groups counts each case twice."
        )
    return counts, names


def unlike_measures(table: Table, records: Records, column: int, options: ReadOptions) -> str:
    """Why the rows that differ in this column cannot be added, or nothing if they can."""
    levels, cells = table.grid.distinct(table.grid.codes[records.rows, column])
    if not 1 < len(cells) <= 10 * _MOST_LEVELS or table.kinds[column] != Kind.TEXT:
        return ""
    broken = np.bincount(levels, (records.values % 1 > 0).mean(axis=1)) / np.bincount(levels)
    some = np.bincount(levels, np.nansum(records.values, axis=1)) > 0
    named = {_measure(cell) for cell in cells} - {None}
    removals = named == {1, 4}  # The dead and the recovered are both removed.
    mixed = (broken > 0.3).any() and (some & (broken == 0)).any() and len(cells) <= _MOST_LEVELS
    if not mixed and (len(named) < 2 or removals):
        return ""
    name, values = table.names[column], list(map(text_of, cells))
    return (
        f"The column {quoted(name)} tells unlike measures apart "
        f"({listed(map(quoted, values), 6)}), which cannot be added. Keep one, as with "
        f"{options.option('where', {name: values[0]})}, or make a series of each with "
        f"{options.option('by', name)}."
    )


def _measure(cell: words.Cell) -> int | None:
    """The last that fits, so that "confirmed deaths" are deaths."""
    return max((i for i, one in enumerate(words.MEASURES) if says(one, cell)), default=None)


def _by_level(
    table: Table, records: Records, keys: np.ndarray, column: int, kept: np.ndarray
) -> tuple[np.ndarray, list[str], np.ndarray | None]:
    """Each row's level, their names, and each level's sum for each key and time."""
    levels, cells = table.grid.distinct(table.grid.codes[records.rows, column])
    names, count, width = list(map(text_of, cells)), keys.max() + 1, records.values.shape[1]
    if len(cells) < 2 or len(cells) * count * width > _MOST_CELLS:
        return levels, names, None
    places = ((levels * count + keys)[kept, None] * width + np.arange(width)).ravel()
    values = np.nan_to_num(records.values[kept]).ravel()
    sums = np.bincount(places, values, len(cells) * count * width)
    return levels, names, sums.reshape(len(cells), -1)


def _sum_of_the_others(sums: np.ndarray, exact: bool) -> int | None:
    largest = int(sums.sum(axis=1).argmax())
    others = sums.sum(axis=0) - sums[largest]
    several = np.count_nonzero(sums.any(axis=1)) > 2
    spare = 1e-9 if exact else _UNASSIGNED
    return largest if several and _holds(sums[largest], others, spare) else None


def _is_repeated(sums: np.ndarray) -> bool:
    """Whether the rest are several splits of the largest, as continents and countries are."""
    totals = sums.sum(axis=1)
    largest = sums[totals.argmax()]
    splits = round(totals.sum() / max(totals.max(), 1)) - 1
    alone = np.count_nonzero(totals > 0.99 * totals.max()) == 1
    return alone and 1 < splits < 5 and _holds(splits * largest, sums.sum(axis=0) - largest, 1e-3)


def _holds(whole: np.ndarray, parts: np.ndarray, spare: float) -> bool:
    """Whether `whole` is at least its `parts` at every time, and in all hardly more."""
    enough = len(np.unique(whole[whole > 0])) >= _FEWEST_TIMES and whole.sum() >= _FEWEST_CASES
    close = whole.sum() - parts.sum() <= spare * whole.sum()
    return bool(enough and close and (whole >= parts * (1 - 1e-9)).all())


def _check_levels(
    table: Table,
    records: Records,
    keys: np.ndarray,
    column: int,
    kept: np.ndarray,
    options: ReadOptions,
) -> None:
    """Nations above regions, say, where some cases have no region."""
    levels, names, sums = _by_level(table, records, keys, column, kept)
    if sums is None:
        return
    name = table.names[column]
    rows = np.bincount(levels[kept], minlength=len(names))
    totals = sums.sum(1)
    few = range(len(names) if len(names) <= _MOST_LEVELS else 0)
    pairs = ((a, b) for a in few for b in few if 2 * rows[a] <= rows[b])
    if pair := next(((a, b) for a, b in pairs if _holds(sums[a], sums[b], _UNASSIGNED)), None):
        whole, parts = pair
        others = f"those with {quoted(names[parts])} to {totals[parts]:,.12g}"
        fix = f"Keep one level, as with {options.option('where', {name: names[parts]})}."
    elif (found := _sum_of_the_others(sums, exact=False)) is not None:
        whole = found
        others = f"all the others to {totals.sum() - totals[whole]:,.12g}"
        fix = f"Keep either, as with {options.option('where', {name: names[whole]})}."
    elif _is_repeated(sums):
        whole = int(totals.argmax())
        others = f"all the others to just {totals.sum() / totals[whole] - 1:.0f} times that"
        fix = f"Keep only them, with {options.option('where', {name: names[whole]})}."
    else:
        return
    message = (
        f"The rows whose {quoted(name)} is {quoted(names[whole])} seem to hold other rows: they "
        f"come to {totals[whole]:,.12g} and {others}. Added up, cases would "
        f"count twice. {fix} If they are separate, name every value with "
        f"{options.option('where')}."
    )
    if np.count_nonzero(sums[whole]) >= _SURE_TIMES:
        raise InputError(message)
    options.caution(message)
