"""Columns that are not counts of people in their own period: shares, rates and rolling sums."""

import numpy as np

from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.words import folded, says
from jaxepi.data.reading.options import ReadOptions, quoted

_WINDOWS = (7, 14)
_FEWEST_DAYS = 42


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
