"""Counts beside their peers, by order statistics, which a few odd values cannot move."""

from collections.abc import Iterator

import numpy as np


def peers(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The entries that lie so far along the first axis, on a new last axis. NaN is off the end."""
    at = np.arange(len(values))[:, None] + offsets
    padded = np.concatenate([values, np.nan * values[:1]])
    return np.moveaxis(padded[np.where((at < 0) | (at >= len(values)), -1, at)], 1, -1)


def median(values: np.ndarray) -> np.ndarray:
    """The lower median of the known values on the last axis, or 0."""
    middle = (np.isfinite(values).sum(-1, keepdims=True) - 1) // 2
    return np.nan_to_num(np.take_along_axis(np.sort(values), middle, -1)[..., 0])


def pauses(
    counts: np.ndarray, period: int, share: float, fewest: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """The short runs that fall at once to `share` of the usual, and the usual counts of all times.

    Those are the last three of the same weekday, lowered by any decline before the run. A run
    must lack at least `fewest` counts, to be no chance.
    """
    usual = median(peers(counts, -period * np.arange(1, 4)))
    # A weekday is a day off only if it is nearly always empty.
    often = np.sort(np.nan_to_num(peers(counts, -period * np.arange(1, 9))))[:, -2]
    usual = np.where(usual > 0, usual, often / 2)
    days, known = np.ones(min(period, 3)), ~np.isnan(counts)
    seen, due = (np.convolve(np.where(known, x, 0), days) + 1 for x in (counts, usual))
    decline, end = np.append(1, np.minimum(seen / due, 1))[: len(counts)], period - 1
    for start in np.flatnonzero(counts <= share * usual * decline):
        if start > end:
            now = usual * decline[start]
            end = int(start + np.argmin(np.append(counts <= share * now, False)[start:]))
            run = slice(start, end)
            if end - start <= max(3 * period - 1, 3) and (now - counts)[run].sum() >= fewest:
                yield run, now
