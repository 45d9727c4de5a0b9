"""The case reproduction number of Wallinga & Teunis (2004)."""

import numpy as np

from jaxepi.inference.rt.notes import Note, first_note, is_wide
from jaxepi.reproduction.rt.estimators.gamma_quantiles import gamma_quantiles
from jaxepi.reproduction.rt.estimators.renewal import NOTICEABLE, Counts, Renewal
from jaxepi.reproduction.rt.running_sums import Windows, delayed, future_sums, past_sums

_LEAST_PRESSURE = 1e-150  # Its square is still a float.
_SHARPEST = 1e24  # The shape of a gamma that stands for a certain value.


def wallinga_teunis(counts: Counts, renewal: Renewal) -> dict[str, np.ndarray]:
    """The mean number of later cases caused by each case in a window.

    The sd is that over all trees of who infected whom, in closed form. The quantiles are those of
    a gamma with that mean and sd. Arguments and results are as for `cori`.
    """
    windows = renewal.windows
    subjects = counts.infectors * ~counts.gaps
    size = windows.sums(subjects)
    # The law of total variance over the serial intervals, by Welford's updates.
    offspring, variance = np.zeros(size.shape), np.zeros(size.shape)
    for done, interval in enumerate(renewal.intervals, 1):
        expected, within = _offspring(counts, subjects, interval, windows)
        step = expected - offspring
        offspring += step / done
        variance += (within + step * (expected - offspring)) / len(renewal.intervals)
    divisor = np.where(size > 0, size, 1)
    mean, sd = offspring / divisor, np.sqrt(variance) / divisor
    shape = np.divide(mean**2, sd**2, np.full(mean.shape, _SHARPEST), where=sd**2 > 0)
    shape = np.clip(shape, 1e-300, _SHARPEST)
    quantiles = gamma_quantiles(shape, renewal.probabilities)
    quantiles *= (mean / shape)[..., None]

    def share_on(rows: np.ndarray) -> np.ndarray:
        """The share of the window's serial intervals that falls on these rows."""
        return windows.sums(subjects * future_sums(rows.astype(float), renewal.interval)) / divisor

    guessed = share_on(counts.gaps) if counts.gaps.any() else np.zeros(size.shape)
    holed = windows.sums(counts.any_gaps) > 0
    notes = first_note(
        mean.shape,
        (Note.MISSING, (windows.ends < counts.first) | (windows.ends > counts.last)),
        (Note.TOO_EARLY, counts.before(windows)),
        (Note.MISSING, (guessed > 0.5) | (holed & (size == 0))),
        (Note.NO_CASES, size == 0),
        (Note.CENSORED, share_on(np.arange(subjects.shape[-1]) <= counts.last) < 1 - NOTICEABLE),
        (Note.GAP, holed | (guessed > NOTICEABLE)),
        (Note.UNSEEN_PAST, counts.unseen_past(renewal)),
        # The trees leave out the chance in how many each case infects, which rules for few cases.
        (Note.IMPRECISE, is_wide(mean, np.sqrt(np.maximum(mean, 1) / divisor))),
    )
    return dict(value=mean, sd=sd, quantiles=quantiles, note=notes)


def _offspring(
    counts: Counts, subjects: np.ndarray, interval: np.ndarray, windows: Windows
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the number of cases whose infector is in each window.

    Each later case picks its infector there with some probability p, so these are Σp and
    Σp − Σp². The square expands over pairs of rows in the window, taken by their distance.
    """
    pressure = past_sums(counts.infectors, interval)
    inverse = np.divide(1, pressure, np.zeros(pressure.shape), where=pressure > _LEAST_PRESSURE)
    mean = windows.sums(subjects * future_sums(counts.local * inverse, interval))
    squared, squares = counts.local * inverse**2, np.zeros(mean.shape)
    for apart in range(min(windows.lengths.max(), len(interval))):
        both = future_sums(squared, interval[apart:] * interval[: len(interval) - apart])
        pairs = windows.sums(subjects * delayed(subjects, apart) * both, skip=apart)
        squares += 2 * pairs if apart else pairs
    variance = mean - squares
    return mean, np.where(variance > 1e-13 * mean, variance, 0)  # Less is rounding error.
