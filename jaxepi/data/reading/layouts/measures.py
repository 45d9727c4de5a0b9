"""Columns that are not new cases in their own period: running totals, rates and rolling sums."""

import numpy as np

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.words import folded, says
from jaxepi.data.reading.options import ReadOptions, quoted
from jaxepi.data.revisions import carried

_FEWEST_RISES = 12
_CREEP = 0.06
_WINDOWS = (7, 14)
_FEWEST_DAYS = 42


def is_cumulative(counts: np.ndarray, name: str, options: ReadOptions, by_look: bool) -> bool:
    """Only the user or the column's name decides, since early growth never falls either."""
    if options.cumulative is not None:
        return bool(options.cumulative)
    begun = np.logical_or.accumulate(~np.isnan(counts), axis=1)[:, :-1]
    steps = np.where(begun, counts[:, 1:] - carried(counts)[:, :-1], np.nan)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    rising = (steps > 0).sum(axis=1).max() >= _FEWEST_RISES and falls <= rises / 25
    steady = falls <= rises / 4 and _barely_moves(counts[:, 1:], steps)
    yes, no = options.option("cumulative", True), options.option("cumulative", False)
    if says(words.CUMULATIVE, name):
        if falls <= rises / 4:
            options.note(f"{quoted(name)} holds running totals, as its name says.")
            return True
        options.caution(
            f"{quoted(name)} is named like running totals but often falls, so it was read as new "
            f"counts. Settle it with {yes} or {no}."
        )
    elif says(words.TOTAL_IN_NAME, name) and (rising or steady):
        options.caution(
            f"{quoted(name)} was read as running totals, from its name and its steady rise. "
            f"Settle it with {yes} or {no}."
        )
        return True
    elif steady and not rising:
        options.caution(
            f"{quoted(name)} looks like running totals, since it seldom falls and moves little "
            f"from one time to the next, but was read as new counts. Settle it with {yes} or {no}."
        )
    elif (rising and by_look) or (says(words.TOTAL_IN_NAME, name) and rises > 1 and not falls):
        options.caution(
            f"{quoted(name)} {'hardly ever' if falls else 'never'} falls, as running totals do, "
            f"but was read as new counts. Settle it with {yes} or {no}."
        )
    return False


def _barely_moves(counts: np.ndarray, steps: np.ndarray) -> bool:
    """Whether they repeat, or creep upward, as new counts do not: those scatter."""
    seen = (counts > 0) & ~np.isnan(steps)
    rises, repeats = (steps > 0).sum(axis=1), (seen & (steps == 0) & (counts > 1)).sum(axis=1)
    if ((repeats >= _FEWEST_RISES) & (rises > 1)).any() and 2 * repeats.sum() >= seen.sum():
        return True
    return rises.max() >= 20 and np.median(np.abs(steps[seen]) / counts[seen]) <= _CREEP


def check_measure(counts: np.ndarray, name: str, spacing: float, options: ReadOptions) -> None:
    """`counts` are new ones, shape `(group, time)`."""
    if says(words.NOT_PEOPLE, name):
        options.caution(
            f"{quoted(name)} is named like a share or a rate, not a count of people, so its total "
            "means nothing and intervals that assume counts are wrong. Give counts if you have "
            "them."
        )
        return
    if says(words.AVERAGE, name):
        return
    days = None if says(words.WITHIN, name) else words.LAST_DAYS.search(folded(name))
    rolling = int(days[1]) > spacing if days else spacing == 1 and says(words.ROLLING, name)
    if rolling or (spacing == 1 and _echoes(counts)):
        options.caution(
            f"{quoted(name)} looks like a rolling sum, by its {'name' if rolling else 'numbers'}. "
            "Then each case is counted many times, and late. Give the daily counts."
        )


def _echoes(counts: np.ndarray) -> bool:
    """A day's noise leaves a rolling sum a window after it enters, with the opposite sign."""
    series = counts[np.nansum(counts, axis=1).argmax()]
    if (series % 1 > 0).any():
        return False
    level = np.where(series[1:-1] >= 20, series[1:-1], np.nan)
    bends = np.diff(series, 2) / np.sqrt(6 * level)  # Their variance is 1 for Poisson counts.
    if (days := np.isfinite(bends).sum()) < _FEWEST_DAYS:
        return False
    bends = np.nan_to_num(bends)
    if (variance := bends @ bends / days) < 0.02:
        return False
    echo = min(bends[lag:] @ bends[:-lag] for lag in _WINDOWS) / days / variance
    return echo < -0.3 and (variance < 0.3 or echo * days**0.5 < -5.5)
