"""Counts as the Rt methods take them: new cases or running totals, with what had to be mended."""

from typing import NamedTuple

import numpy as np

from jaxepi.data.cases import Cases
from jaxepi.data.revisions import carried, new_counts, shared_out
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
        bridge: Where a count is unknown, its share of a known rise in the total, or NaN.
    """

    new: np.ndarray
    falls: np.ndarray | None
    changed: np.ndarray | None
    bridge: np.ndarray | None

    @classmethod
    def of(cls, cases: Cases, revisions: str) -> "Mended":
        """Totals that come every few days have each rise shared among its days."""
        new = np.atleast_2d(new_counts(cases, revisions, int((_WEEK - 1) / cases.spacing)))
        rises, bridge = np.atleast_2d(cases.counts), None
        if cases.cumulative:
            known, rises = ~np.isnan(rises), np.diff(carried(rises), prepend=0)
            if not known.all():
                bridge = shared_out(np.maximum(rises, 0), known)[0]
        if not (falling := rises < 0).any():
            return cls(new, None, None, bridge)
        expected = rises if bridge is None else np.where(np.isnan(bridge), rises, bridge)
        changed = falling | (np.abs(new - expected) > 1e-9 * np.abs(expected))
        return cls(new, np.where(falling, rises, 0), changed, bridge)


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
    return Totals(np.where(spans(given), Filled.of(steady).values, carried(steady)), guessed)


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


def among_batches(new: np.ndarray) -> np.ndarray:
    """A line between the weeks' means, over each gap among reports in batches. Elsewhere NaN.

    A line between the gap's two ends would be far off, and so would a window with part of a batch.
    """
    found, gaps = np.full(new.shape, np.nan), np.isnan(new) & spans(new)
    for row in np.flatnonzero(gaps.any(axis=1) & (new == 0).any(axis=1)):
        for first, stop in np.flatnonzero(np.diff(gaps[row], prepend=0, append=0)).reshape(-1, 2):
            weeks = new[row, max(first - _WEEK, 0) : first], new[row, stop : stop + _WEEK]
            if any((x == 0).sum() > 2 and np.nansum(x) >= _TOO_MANY_FOR_CHANCE for x in weeks):
                ends = [np.nanmean(x) for x in weeks]
                found[row, first:stop] = np.linspace(ends[0], ends[1], stop - first + 2)[1:-1]
    return found
