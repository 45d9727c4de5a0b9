"""Put into words the notes that a user must not overlook."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi.data.calendar import is_date, label
from jaxepi.errors import listed
from jaxepi.inference.rt.notes import Note, is_estimated

_CAUTIONS = {
    Note.WEEKLY_TOTALS: (
        "The daily rows seem to hold weekly totals {where}, so Rt is not estimated there. Give "
        "that stretch as one row a week."
    ),
    Note.MISSING: (
        "Too many counts are unknown to estimate Rt {where}. If no report means no cases, fill "
        "in zeros."
    ),
    Note.GAP: (
        "Rt rests in part on unknown counts {where}. Those rows were left out, and not taken "
        "for zeros."
    ),
    Note.NO_SOURCE: (
        "Cases appear with almost no earlier case to infect them {where}, so Rt means little "
        "there. If they came from elsewhere, give them as `imported`."
    ),
    Note.PRIOR: (
        "So few people were infectious {where} that Rt is mostly the prior there, and no "
        "evidence of spread. A longer `window` may help."
    ),
    Note.UNSEEN_PAST: (
        "The counts seem to begin in mid-outbreak, so Rt is unreliable {where}. Add the earlier "
        "counts if you have them."
    ),
    Note.FEW_REMOVALS: (
        "So few cases recover or die {where} that Rt is too large to believe. More `shrinkage` "
        "would steady it."
    ),
    Note.NO_REMOVALS: (
        "Nobody recovers or dies {where}, so Rt has no value there. `shrinkage` above 0 gives "
        "it one."
    ),
}


def cautions(
    found: Mapping[str, np.ndarray],
    times: np.ndarray,
    groups: Sequence[str] | None,
    settings: Mapping[str, Any],
) -> list[str]:
    """The warnings for arrays of shape `(series, time)`, as `RtEstimate` holds them."""
    notes, messages = found["note"], []
    empty = ~is_estimated(notes).any(-1)
    reasons: dict[str, list[int]] = {}
    for row in np.flatnonzero(empty).tolist():
        reason = _why_none(notes[row], found["cases"][row], settings)
        reasons.setdefault(reason, []).append(row)
    for reason, rows in reasons.items():
        place = f" for {listed([groups[row] for row in rows])}" if groups else ""
        messages.append(f"Rt cannot be estimated{place}: {reason}")
    for note, caution in _CAUTIONS.items():
        marked = notes == note
        if note is Note.MISSING and marked.any():  # Before a series or after it, nothing is amiss.
            known = ~np.isnan(found["cases"])
            marked &= np.logical_or.accumulate(known, -1)
            marked &= np.logical_or.accumulate(known[:, ::-1], -1)[:, ::-1]
        if note is Note.PRIOR and settings["method"] == "renewal":
            caution = caution.removesuffix(" A longer `window` may help.")
        if marked.any():
            messages.append(caution.format(where=where(marked, times, groups)))
    if "overdispersed" in found and (rows := np.flatnonzero(found["overdispersed"]).tolist()):
        place = f" in {listed([groups[row] for row in rows])}" if groups else ""
        messages.append(
            f"Intervals may not cover, since the counts{place} scatter more than the Poisson "
            "counts that Cori's method assumes. Use the method 'renewal'."
        )
    if "nu" in found and (negative := found["nu"] < 0).any():
        messages.append(
            f"The recovery rate nu is negative {where(negative, times, groups)}, where deaths "
            "outnumber the cases of `recovery_delay` days before. Rt uses only nu + mu, which "
            "is not affected."
        )
    return messages


def where(marked: np.ndarray, times: np.ndarray, groups: Sequence[str] | None) -> str:
    """Such as 'at 12 times from 2020-03-01 to 2020-05-02 in AC, RR'."""
    first, last = times[np.flatnonzero(marked.any(0))[[0, -1]]]
    day, count = "" if is_date(times) else "day ", int(marked.sum())
    place = (
        f" in {listed([groups[row] for row in np.flatnonzero(marked.any(1)).tolist()])}"
        if groups
        else ""
    )
    if first == last:
        return f"on {day}{label(first)}{place}"
    return f"at {count:,} times from {day}{label(first)} to {label(last)}{place}"


def _why_none(notes: np.ndarray, cases: np.ndarray, settings: Mapping[str, Any]) -> str:
    known = np.flatnonzero(~np.isnan(cases))
    if not len(known):
        return "every count is unknown."
    if not (cases > 0).any():
        return "there are no cases."
    inside = notes[known[0] : known[-1] + 1]
    if (inside == Note.WEEKLY_TOTALS).any():
        return "the rows are days, but the counts are weekly."
    if (inside == Note.NO_REMOVALS).any():
        return "nobody has yet recovered or died."
    if (inside == Note.MISSING).any():
        return "too many counts are unknown."
    if settings["method"] == "kernel":
        return (
            f"no active case follows the first {settings['min_cases']:g} cases. Lower `min_cases`, "
            "or use the method 'cori'."
        )
    if settings["method"] == "renewal":
        return "it needs four counts. Wait for more data."
    window = settings["window"]
    if isinstance(window, int) and len(inside) <= window:
        mend = "Choose a shorter `window`, or wait" if len(inside) > 1 else "Wait"
        return (
            f"a window of {window} needs at least {window + 1} rows, one more than its length, "
            f"and there are fewer. {mend} for more data."
        )
    if (inside == Note.NO_CASES).any():
        return "no window has any cases to go by."
    return "no window ends more than one mean serial interval after the counts begin."
