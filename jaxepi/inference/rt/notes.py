"""Why a time has no Rt, or one that needs care, and the warnings that put that into words."""

from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from jaxepi.data.calendar import is_date, label
from jaxepi.errors import listed

MANY_AT_THE_START = 10  # A first count this large suggests that earlier cases were cut off.
_WIDE = 0.3  # The coefficient of variation that Cori et al. (2013) ask of an estimate.
_STALE_DAYS = 14


class Note(IntEnum):
    """Saved files hold these numbers, so they never change. From 20 on there is no estimate."""

    NONE = 0
    IMPRECISE = 1
    GAP = 2
    UNSEEN_PAST = 3
    PROVISIONAL = 4
    REVISED = 5
    NOT_POISSON = 6
    CENSORED = 10
    PRIOR = 11
    NO_SOURCE = 12
    FEW_REMOVALS = 13
    FORECAST = 14
    LITTLE_DATA = 15
    UNCONVERGED = 16
    NO_WINDOW = 20
    TOO_EARLY = 21
    NO_CASES = 22
    MISSING = 23
    NO_REMOVALS = 24
    WEEKLY_TOTALS = 25

    @property
    def text(self) -> str:
        return self.name.lower().replace("_", " ") if self else ""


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
        "counts if you have them, or use the method 'renewal'."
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


def is_estimated(notes: np.ndarray) -> np.ndarray:
    return notes < int(Note.NO_WINDOW)


def is_usable(notes: np.ndarray) -> np.ndarray:
    """Where the estimate speaks of transmission, not of the prior or of the series' ends."""
    return (notes < int(Note.CENSORED)) & (notes != int(Note.UNSEEN_PAST))


def last_usable(notes: np.ndarray) -> np.ndarray:
    """For each series; its last row if none is."""
    return notes.shape[1] - 1 - is_usable(notes)[:, ::-1].argmax(-1)


def is_stale(notes: np.ndarray, spacing: float) -> np.ndarray:
    """For each series, whether it has no usable estimate, or none for its last two weeks.

    The rows at the end that a method can never estimate are not counted.
    """
    later = np.arange(notes.shape[1]) > last_usable(notes)[:, None]
    later &= ~np.isin(notes, [Note.LITTLE_DATA, Note.CENSORED, Note.FORECAST, Note.NO_WINDOW])
    return ~is_usable(notes).any(-1) | (later.sum(-1) > max(_STALE_DAYS / spacing, 1))


def is_wide(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Below 1 the sd is judged as it is, since 0.01 ± 0.01 is a firm answer."""
    return sd > _WIDE * np.maximum(mean, 1)


def first_note(shape: tuple[int, ...], *rules: tuple[Note, np.ndarray | bool]) -> np.ndarray:
    """At each place, the first note whose condition holds."""
    notes = np.zeros(shape, np.int8)
    for note, holds in reversed(rules):
        np.copyto(notes, np.int8(note), where=holds)
    return notes


def texts(notes: np.ndarray) -> np.ndarray:
    names = np.full(max(Note) + 1, "", object)
    names[list(Note)] = [note.text for note in Note]
    return names[notes]


def spans(rows: np.ndarray) -> np.ndarray:
    """From each series' first known count to its last."""
    known = ~np.isnan(rows)
    begun = np.logical_or.accumulate(known, -1)
    return begun & np.logical_or.accumulate(known[:, ::-1], -1)[:, ::-1]


def cautions(
    arrays: Mapping[str, np.ndarray],
    times: np.ndarray,
    groups: Sequence[str] | None,
    settings: Mapping[str, Any],
) -> list[str]:
    """The warnings for arrays of shape `(series, time)`, as `RtEstimate` holds them."""
    notes, messages = arrays["note"], []
    empty = ~is_estimated(notes).any(-1)
    reasons: dict[str, list[int]] = {}
    for row in np.flatnonzero(empty).tolist():
        reason = _why_none(notes[row], arrays["cases"][row], settings)
        reasons.setdefault(reason, []).append(row)
    for reason, rows in reasons.items():
        place = f" for {listed([groups[row] for row in rows])}" if groups else ""
        messages.append(f"Rt cannot be estimated{place}: {reason}")
    for note, caution in _CAUTIONS.items():
        marked = notes == note
        if note is Note.MISSING and marked.any():  # Before a series or after it, nothing is amiss.
            marked &= spans(arrays["cases"])
        if note is Note.PRIOR and settings["method"] == "renewal":
            caution = caution.removesuffix(" A longer `window` may help.")
            marked &= is_stale(notes, 1)[:, None]  # Elsewhere its wide interval says as much.
        if marked.any():
            messages.append(caution.format(where=where(marked, times, groups)))
    if "overdispersed" in arrays and (rows := np.flatnonzero(arrays["overdispersed"]).tolist()):
        place = f" in {listed([groups[row] for row in rows])}" if groups else ""
        messages.append(
            f"Intervals may not cover, since the counts{place} vary more than the Poisson "
            "counts that `overdispersion=False` assumes. Leave that out."
        )
    if "nu" in arrays and (negative := arrays["nu"] < 0).any():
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
    rows = np.flatnonzero(marked.any(1)).tolist()
    place = f" in {listed([groups[row] for row in rows])}" if groups else ""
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
        fix = "Choose a shorter `window`, or wait" if len(inside) > 1 else "Wait"
        return (
            f"a window of {window} needs at least {window + 1} rows, one more than its length, "
            f"and there are fewer. {fix} for more data."
        )
    if (inside == Note.NO_CASES).any():
        return "no window has any cases to go by."
    return "no window ends more than one mean serial interval after the counts begin."
