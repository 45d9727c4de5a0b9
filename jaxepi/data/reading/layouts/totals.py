"""Rows and groups that are totals of others, and must not be added to them.

Their names differ by language and agency, so the numbers decide wherever they can.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxepi.data.reading.cells.words import PLAIN_TOTAL, is_total, says, text_of
from jaxepi.data.reading.layouts.records import Records
from jaxepi.data.reading.options import ReadOptions, quoted
from jaxepi.data.reading.table import Table
from jaxepi.errors import InputError

_FEWEST_VALUES, _FEWEST_CASES = 3, 30
_UNASSIGNED = 0.1  # The share of a total that may belong to none of its parts.
_MOST_LEVELS = 12


def without_named_totals(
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
        stated, summed = np.nansum(records.values[kept]), np.nansum(records.values[~totals])
        if not np.isclose(stated, summed):
            options.caution(
                f"The rows of totals come to {stated:,.12g}, but the other rows to {summed:,.12g}. "
                f"The totals were used; {options.option('sum_rows', True)} uses the others."
            )
        records.stated = None
        return kept
    dropped = loose | (totals & (parts[keys] > 0))
    if dropped.all():
        return dropped
    table.left_out(rows[dropped], "as totals", options.note)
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
    name, where = quoted(table.grid.cells[codes[doubtful.argmax()]]), options.option("where")
    sums = f"they come to {own:,.12g} and the others to {rest:,.12g}"
    if options.sum_rows and own > rest:
        raise InputError(
            f"Rows named {name} may hold the other rows: {sums}. Name those to add with {where}."
        )
    options.caution(
        f"Rows named {name} were kept as ordinary rows, since {sums}. If they are totals, choose "
        f"rows with {where}."
    )
    return found & ~doubtful


def sums_of_others(
    table: Table, records: Records, keys: np.ndarray, columns: list[int], options: ReadOptions
) -> np.ndarray:
    """Some rows that the arithmetic shows to be totals, or none. Rows of one key are to be added.

    Raises:
        InputError: If rows only come near to being totals, as when some cases have no region.
    """
    doubt, where = "", options.option("where")
    for column, within, whole, rest in _candidates(table, records, keys, columns):
        values, size = records.values, within.max() + 1
        shared = np.bincount(within, whole, size) * np.bincount(within, rest, size) > 0
        totals, parts, filled = (
            _sums(within[rows], x[rows], size)[shared]
            for rows, x in ((whole, values), (rest, values), (rest, values > 0))
        )
        known = np.isfinite(totals + parts)
        totals, parts, most = totals[known], parts[known], filled.max(initial=0)
        certain = _is_sum(totals, parts, several=most > 1)
        if not certain and (doubt or most < 2 or not _is_near_a_sum(totals, parts, most)):
            continue
        name = table.names[column]
        value = text_of(table.grid.cell(records.rows[whole.argmax()], column))
        named = f"rows whose {quoted(name)} is {quoted(value)}"
        kinds = pd.unique(table.grid.codes[records.rows[rest], column])
        others = (
            "the others" if kinds[1:].size else f"those with {quoted(table.grid.cells[kinds[0]])}"
        )
        sums = f"they come to {totals.sum():,.12g} and {others} to {parts.sum():,.12g}"
        if certain:
            alike = "" if within is keys else ", and their like"
            options.caution(f"Left out the {named}{alike}, as totals of other rows: {sums}.")
            return whole & shared[within]
        doubt = (
            f"The {named} seem to hold other rows: {sums}. Added up, cases would count twice. "
            f"Keep one level, as with {options.option('where', {name: value})}. If they are "
            f"separate, name every value with {where}."
        )
    if doubt:
        raise InputError(doubt)
    return np.zeros(len(keys), bool)


def _candidates(
    table: Table, records: Records, keys: np.ndarray, columns: list[int]
) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """A column, the keys to compare within, the rows that may be totals, and their parts."""
    counts = np.nansum(records.values, axis=1)
    labels = {c: pd.factorize(table.grid.codes[records.rows, c])[0] for c in columns}
    labels = {column: levels for column, levels in labels.items() if levels.any()}
    for column, levels in labels.items():
        sums, rows = np.bincount(levels, counts), np.bincount(levels)
        for largest in dict.fromkeys([(sums / rows).argmax(), sums.argmax()]):
            yield column, keys, levels == largest, levels != largest
        if 2 < len(rows) <= _MOST_LEVELS:  # Nations, regions and districts, say.
            for coarse, fine in np.argwhere(2 * rows[:, None] <= rows):
                yield column, keys, levels == coarse, levels == fine
    for (column, levels), (_, parents) in itertools.permutations(labels.items(), 2):
        # Each state's own row among those of its counties, say.
        owners = np.zeros(levels.max() + 1, int)
        owners[levels] = parents
        if parents.max() < levels.max() and (owners[levels] == parents).all():
            tops = pd.Series(np.bincount(levels, counts)).groupby(owners).idxmax()
            whole = np.isin(levels, tops)
            yield column, pd.factorize(keys * len(owners) + parents)[0], whole, ~whole
    if len(labels) > 1:  # One total, beside a split by sex and another by age, say.
        levels = pd.DataFrame(labels).groupby(list(labels)).ngroup().to_numpy()
        whole = levels == np.bincount(levels, counts).argmax()
        for column, own in labels.items():
            yield column, keys, whole, own != own[whole.argmax()]


def _sums(keys: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Shape `(key, column)`, from `values` of shape `(row, column)`."""
    width = values.shape[1]
    places = (keys[:, None] * width + np.arange(width)).ravel()
    return np.bincount(places, values.ravel(), size * width).reshape(size, width)


def _tells(totals: np.ndarray) -> bool:
    return totals.sum() >= _FEWEST_CASES and len(pd.unique(totals[totals > 0])) >= _FEWEST_VALUES


def _is_sum(totals: np.ndarray, parts: np.ndarray, several: bool) -> bool:
    """Whether they agree as separate counts would not, though perhaps a case or two apart."""
    if not _tells(totals) or np.abs(totals - parts).sum() > _UNASSIGNED * totals.sum():
        return False
    # Each pair counts once, since running totals may rest for long on a chance agreement.
    pairs = pd.unique((totals + 1j * parts)[totals > 0])
    equal = np.isclose(pairs.real, pairs.imag, rtol=1e-9).mean()
    steps = np.sign(np.diff(totals))
    if abs(steps.sum()) > 0.8 * np.abs(steps).sum() and totals.max() < _FEWEST_CASES:
        return bool(equal == 1)  # Small running totals stay close by chance.
    close = len(pairs) >= 7 and np.abs(totals - parts).max() <= 2
    return bool(equal >= 0.8 or (several and (close or (equal > 0.5 and len(pairs) >= 5))))


def _is_near_a_sum(totals: np.ndarray, parts: np.ndarray, most: int) -> bool:
    """The parts, at `most` so many, may split it several times, as continents and countries do."""
    if not _tells(totals):
        return False
    splits = np.clip(round(parts.sum() / totals.sum()), 1, 4)
    excess = totals - parts / splits
    holds = splits == 1 and ((excess >= 0).all() or np.abs(excess).max() <= 2)
    allowed = _UNASSIGNED if holds else 0.02 if most > splits else 0.001
    return bool(np.abs(excess).sum() <= allowed * totals.sum())


def without_total_group(
    counts: np.ndarray, names: list[str], options: ReadOptions, may_drop: bool = True
) -> tuple[np.ndarray, list[str]]:
    """`counts` have shape `(group, time)`. A total with a name of its own stays, as a place."""
    known = np.nan_to_num(counts)
    sums = known.sum(axis=1)
    whole = int(sums.argmax())
    rest = np.delete(known, whole, axis=0)
    if may_drop and is_total(names[whole]) and np.isclose(rest.sum(), sums[whole], _UNASSIGNED):
        options.note(f"Left out {quoted(names[whole])}, which is the total of the other groups.")
        return np.delete(counts, whole, axis=0), names[:whole] + names[whole + 1 :]
    if (sums >= 0.99 * sums[whole]).sum() == 1 and _is_sum(known[whole], rest.sum(axis=0), True):
        options.caution(
            f"The group {quoted(names[whole])} is the sum of the others, so a total over all "
            "groups counts each case twice."
        )
    return counts, names
