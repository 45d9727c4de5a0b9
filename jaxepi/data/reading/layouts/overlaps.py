"""Rows and groups that must not be added up: sums of the others, and unlike measures.

Names differ by language and agency, so the numbers decide wherever they can.
"""

import numpy as np

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.words import says, text_of
from jaxepi.data.reading.grid import Kind
from jaxepi.data.reading.layouts.records import Records
from jaxepi.data.reading.layouts.totals import is_total
from jaxepi.data.reading.options import ReadOptions, listed, quoted
from jaxepi.data.reading.table import Table
from jaxepi.errors import InputError

_FEWEST_TIMES, _SURE_TIMES, _FEWEST_CASES = 3, 5, 30
_UNASSIGNED = 0.1  # The share of a whole that may belong to none of its parts.
_MOST_LEVELS, _MOST_CELLS = 12, 10**7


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
    return (
        levels,
        names,
        np.bincount(places, values, len(cells) * count * width).reshape(len(cells), -1),
    )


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
    name, rows, totals = (
        table.names[column],
        np.bincount(levels[kept], minlength=len(names)),
        sums.sum(1),
    )
    few = range(len(names) if len(names) <= _MOST_LEVELS else 0)
    pairs = ((a, b) for a in few for b in few if 2 * rows[a] <= rows[b])
    if pair := next(((a, b) for a, b in pairs if _holds(sums[a], sums[b], _UNASSIGNED)), None):
        whole, parts = pair
        others = f"those with {quoted(names[parts])} to {totals[parts]:,.12g}"
        mend = f"Keep one level, as with {options.option('where', {name: names[parts]})}."
    elif (found := _sum_of_the_others(sums, exact=False)) is not None:
        whole = found
        others = f"all the others to {totals.sum() - totals[whole]:,.12g}"
        mend = f"Keep either, as with {options.option('where', {name: names[whole]})}."
    elif _is_repeated(sums):
        whole = int(totals.argmax())
        others = f"all the others to just {totals.sum() / totals[whole] - 1:.0f} times that"
        mend = f"Keep only them, with {options.option('where', {name: names[whole]})}."
    else:
        return
    message = (
        f"The rows whose {quoted(name)} is {quoted(names[whole])} seem to hold other rows: they "
        f"come to {totals[whole]:,.12g} and {others}. Added up, cases would "
        f"count twice. {mend} If they are separate, name every value with "
        f"{options.option('where')}."
    )
    if np.count_nonzero(sums[whole]) >= _SURE_TIMES:
        raise InputError(message)
    options.caution(message)
