"""Counts as the Rt methods take them: new cases or running totals, with what had to be mended."""

from typing import NamedTuple

import numpy as np

from jaxepi.data.cases import Cases
from jaxepi.reproduction.rt.estimators.kernel_sird import Totals
from jaxepi.reproduction.rt.running_sums import Filled

_WEEK = 7
_WEEKS_IN_A_ROW = 3
_TOO_MANY_FOR_CHANCE = 30  # Cases that all fall on one weekday.


class Mended(NamedTuple):
    """New counts, shape `(series, time)`, NaN where unknown and never negative.

    Attributes:
        falls: The negative counts that were given, and 0 elsewhere; `None` if there were none.
        changed: Where the rule for revisions changed a count; likewise `None`.
    """

    new: np.ndarray
    falls: np.ndarray | None
    changed: np.ndarray | None

    @classmethod
    def of(cls, cases: Cases, revisions: str) -> "Mended":
        new = np.atleast_2d(cases.incidence(revisions=revisions).counts)
        rises = np.atleast_2d(cases.counts)
        if cases.cumulative:
            rises = np.diff(_carried(rises), prepend=0)
        if not (falling := rises < 0).any():
            return cls(new, None, None)
        changed = falling | (np.abs(new - rises) > 1e-9 * np.abs(rises))
        return cls(new, np.where(falling, rises, 0), changed)


def spans(rows: np.ndarray) -> np.ndarray:
    """From each series' first known count to its last."""
    known = ~np.isnan(rows)
    return (
        np.logical_or.accumulate(known, -1) & np.logical_or.accumulate(known[:, ::-1], -1)[:, ::-1]
    )


def running_totals(cases: Cases, new: np.ndarray, inside: np.ndarray, revisions: str) -> Totals:
    """Totals that agree with the mended new counts, and keep what a gap or a late start holds."""
    guessed = np.isnan(new) & inside
    if not cases.cumulative:
        return Totals(np.cumsum(Filled.of(new).values, -1), guessed)
    given = steady = np.atleast_2d(cases.counts)
    if revisions == "backward":
        steady = np.fmin.accumulate(given[:, ::-1], -1)[:, ::-1]
    elif revisions == "forward":
        steady = np.fmax.accumulate(given, -1)
    steady = np.where(np.isnan(given), np.nan, np.maximum(steady, 0))
    return Totals(np.where(spans(given), Filled.of(steady).values, _carried(steady)), guessed)


def weekly_totals(new: np.ndarray) -> np.ndarray:
    """Where daily rows hold one report a week, with zeros or blanks between."""
    marked = np.zeros(new.shape, bool)
    positive = new > 0
    report = positive.copy()
    for lag in range(1, _WEEK):
        report[:, lag:] &= ~positive[:, :-lag]
    run = report.copy()
    for lag in range(_WEEK, _WEEK * _WEEKS_IN_A_ROW, _WEEK):
        run[:, :lag] = False
        run[:, lag:] &= report[:, :-lag]
    ends_here = run.copy()
    ends_here[:, :-_WEEK] &= ~run[:, _WEEK:]
    for row, last in np.argwhere(ends_here):
        first = last
        while first >= _WEEK and report[row, first - _WEEK]:
            first -= _WEEK
        if np.nansum(new[row, first : last + 1]) >= _TOO_MANY_FOR_CHANCE:
            # The blank days after the last report are the start of the next week's total.
            after = positive[row, last + 1 : last + _WEEK]
            stop = last + 1 + (after.argmax() if after.any() else len(after))
            marked[row, max(first - _WEEK + 1, 0) : stop] = True
    return marked


def _carried(totals: np.ndarray) -> np.ndarray:
    """Each unknown total replaced by the last known one, or by 0 before the first."""
    if not (unknown := np.isnan(totals)).any():
        return totals
    last = np.maximum.accumulate(np.where(unknown, 0, np.arange(totals.shape[-1])), -1)
    return np.nan_to_num(np.take_along_axis(totals, last, -1))
