"""Why a time has no Rt, or one that needs care."""

from enum import IntEnum

import numpy as np

MANY_AT_THE_START = 10  # A first count this large suggests that earlier cases were cut off.
_WIDE = 0.3  # The coefficient of variation that Cori et al. (2013) ask of an estimate.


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


def is_estimated(notes: np.ndarray) -> np.ndarray:
    return notes < int(Note.NO_WINDOW)


def is_usable(notes: np.ndarray) -> np.ndarray:
    """Where the estimate speaks of transmission, not of the prior or of the series' end."""
    return notes < int(Note.CENSORED)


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
