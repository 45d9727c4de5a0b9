"""From running totals, which sometimes fall, to new counts that are never negative."""

from typing import Protocol

import numpy as np

from jaxepi.data.calendar import is_date, label
from jaxepi.errors import InputError, check_names, warn

_RULES = {
    "backward": "Each fall was taken off the latest counts before it",
    "forward": "Each fall was taken off the counts after it",
    "missing": "Those counts are taken as unknown",
    "error": "",
}
_MOST_LISTED = 5


class Counts(Protocol):
    """What is read here of a `Cases`."""

    counts: np.ndarray
    times: np.ndarray
    groups: tuple[str, ...] | None
    name: str
    cumulative: bool


def new_counts(cases: Counts, rule: str, longest_shared: int = 0) -> np.ndarray:
    """See `Cases.incidence`. The shape is that of `cases.counts`.

    Where a quarter of the totals are unknown, a rise over at most `longest_shared` rows is shared
    evenly among them.
    """
    check_names("rule for revisions", [rule], _RULES)
    given = np.atleast_2d(cases.counts)
    known = ~np.isnan(given)
    totals = carried(given) if cases.cumulative else np.nancumsum(given, axis=1)
    rises = np.diff(totals, axis=1, prepend=0) if cases.cumulative else np.where(known, given, 0)
    new = rises
    if (falls := rises < 0).any():
        if rule == "missing":
            new = np.where(falls, np.nan, rises)
        else:
            revised = np.diff(steadied(totals, rule), axis=1, prepend=0)
            new = np.where(falls.any(axis=1, keepdims=True), revised, rises)
        _report_falls(cases, rises, rule, changed=int((known & (new != rises)).sum()))
    if cases.cumulative and longest_shared and not known.all():
        new, known = _with_rises_shared(cases, new, known, longest_shared)
    new = _without_backlogs(cases, new, known) if cases.cumulative else np.where(known, new, np.nan)
    return new.reshape(cases.counts.shape)


def carried(totals: np.ndarray) -> np.ndarray:
    """Each unknown total replaced by the last known one, or by 0 before the first."""
    last = np.maximum.accumulate(np.where(np.isnan(totals), 0, np.arange(totals.shape[1])), axis=1)
    return np.nan_to_num(np.take_along_axis(totals, last, axis=1))


def shared_out(new: np.ndarray, reported: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each report as even shares of the rows since the last, and how many rows those are.

    Up to the first report and after the last, the shares are NaN.
    """
    rows, length = np.arange(new.shape[1]), new.shape[1]
    after = np.minimum.accumulate(np.where(reported, rows, length)[:, ::-1], axis=1)[:, ::-1]
    before = np.maximum.accumulate(np.where(reported, rows, -1), axis=1)
    before = np.pad(before[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    sizes = np.take_along_axis(new, np.minimum(after, length - 1), axis=1)
    spans = after - before
    return np.where((before >= 0) & (after < length), sizes / spans, np.nan), spans


def _with_rises_shared(
    cases: Counts, new: np.ndarray, known: np.ndarray, longest: int
) -> tuple[np.ndarray, np.ndarray]:
    shares, rows = shared_out(new, known)
    inside = ~np.isnan(shares)
    usual = 4 * (inside & ~known).sum(axis=1) >= inside.sum(axis=1)
    shared = usual[:, None] & (rows > 1) & (rows <= longest) & (shares > 0)
    if shared.any():
        warn(
            f"The running total of {cases.name!r} has gaps, so each of these rises was shared "
            f"evenly among the times since the last total: {_listed(cases, shared & known, new)}."
        )
    return np.where(shared, shares, new), known | shared


def steadied(totals: np.ndarray, rule: str) -> np.ndarray:
    """Totals with no fall, if the rule is "backward" or "forward", and none below 0."""
    if rule == "backward":
        totals = np.fmin.accumulate(totals[:, ::-1], axis=1)[:, ::-1]
    elif rule == "forward":
        totals = np.fmax.accumulate(totals, axis=1)
    return np.maximum(totals, 0)


def _without_backlogs(cases: Counts, new: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Blank the rises that belong to more than one time: after a gap, or at a late start."""
    rows, length = np.arange(len(new)), new.shape[1]
    first = np.argmax(known, axis=1)
    started = np.arange(length) > first[:, None]
    next_known = np.minimum.accumulate(np.where(known, np.arange(length), length)[:, ::-1], axis=1)
    padded = np.pad(new, ((0, 0), (0, 3)), constant_values=np.nan)
    flat_gap = started & (np.take_along_axis(padded, next_known[:, ::-1], axis=1) == 0)
    after_gap = started & ~np.roll(known, 1, axis=1)
    result = np.where((known & ~after_gap) | flat_gap, new, np.nan)
    if (lost := known & after_gap & ~flat_gap).any():
        warn(
            f"The running total of {cases.name!r} has gaps, so these rises have no known time and "
            f"are left out: {_listed(cases, lost, new)}."
        )
    following = np.fmax.reduce(padded[rows[:, None], first[:, None] + [1, 2, 3]], axis=1)
    late = np.zeros_like(known)
    late[rows, first] = new[rows, first] > np.maximum(10, 3 * following)
    if late.any():
        warn(
            f"The first total of {cases.name!r} seems to hold earlier cases, so the first new "
            f"count is unknown: {_listed(cases, late, new)}. If they were all new, add a total "
            "of 0 before it."
        )
    return np.where(late, np.nan, result)


def _report_falls(cases: Counts, rises: np.ndarray, rule: str, changed: int) -> None:
    times = int((rises < 0).sum())
    what = f"The running total of {cases.name!r} falls"
    what = what if cases.cumulative else f"The count {cases.name!r} is negative"
    often = "once" if times == 1 else f"{times:,} times"
    problem = f"{what} {often}: {_listed(cases, rises < 0, rises)}."
    if rule == "error":
        raise InputError(f"{problem} Correct the data, or choose another rule for `revisions`.")
    warn(f"{problem} {_RULES[rule]}, which changed {changed:,} count(s).")


def _listed(cases: Counts, marked: np.ndarray, sizes: np.ndarray) -> str:
    """The largest of the marked counts, in order of time."""
    places = np.argwhere(marked)
    largest = places[np.argsort(-np.abs(sizes[marked]), kind="stable")[:_MOST_LISTED]]
    day = "" if is_date(cases.times) else "day "
    entries = [
        f"{sizes[row, time]:,.12g} on {day}{label(cases.times[time])}"
        + (f" in {cases.groups[row]}" if cases.groups else "")
        for row, time in sorted(largest.tolist(), key=lambda place: place[::-1])
    ]
    more = len(places) - len(entries)
    return "; ".join(entries) + (f"; and {more:,} smaller" if more else "")
