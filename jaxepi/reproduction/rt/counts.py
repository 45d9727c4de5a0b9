"""Counts as the Rt methods take them: lined up, corrected for revisions, and in pieces."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxepi.data.accepting import as_cases
from jaxepi.data.calendar import is_date
from jaxepi.data.cases import NOT_WHOLE, Cases
from jaxepi.data.revisions import carried, new_counts, shared_out
from jaxepi.errors import InputError, listed, warn
from jaxepi.inference.rt.notes import Note, is_estimated
from jaxepi.inference.rt.result import quantile_probabilities
from jaxepi.reproduction.arguments import is_labelled
from jaxepi.reproduction.serial_interval import SerialInterval, as_serial_interval
from jaxepi.runtime.blocks import Gathered, in_blocks, progress_bar

Arrays = dict[str, np.ndarray]

WEEK = 7
TOO_MANY_FOR_CHANCE = 30  # Cases that all fall on one weekday.
_WEEKS_IN_A_ROW = 3
_CELLS = 2**16
_FEWEST_ROWS = 32  # With fewer, the matrix products of long series are mostly overhead.
_WORTH_A_BAR = 100  # Pieces.


class Estimated(NamedTuple):
    """What a method gives: `arrays` on the groups and times of `axes`, and its own settings."""

    arrays: Arrays
    settings: dict[str, Any]
    axes: Cases


@dataclass(frozen=True)
class RtInputs:
    """What every method is given. `others` has a nowcast's draws, on `(group, time, draw)`."""

    cases: Cases
    cumulative: bool
    revisions: str
    level: float
    progress: bool | None
    others: np.ndarray | None

    @property
    def probabilities(self) -> tuple[float, ...]:
        return quantile_probabilities(self.level)

    def serial_interval(self, given: Any) -> SerialInterval:
        return as_serial_interval(self.cases.serial_interval if given is None else given)

    def warn_if_not_whole(self) -> None:
        counts = self.cases.counts
        if self.others is None and (np.abs(counts - np.round(counts)) > 1e-6).any():
            warn(NOT_WHOLE)

    def aligned(self, name: str, data: Any) -> Cases:
        """Another series on the times and groups of the cases, unknown wherever it has no row.

        A bare array is taken to be laid out as the cases are, and to be running totals if they are.
        """
        cases = self.cases
        if isinstance(data, Cases):
            other = as_cases(data, self.cumulative)
        elif isinstance(data, str | os.PathLike) or is_labelled(data):
            other = as_cases(data, cases.cumulative)
        else:
            counts = Cases(data).counts
            if counts.shape != cases.counts.shape:
                raise InputError(
                    f"`{name}` has shape {counts.shape}, but the cases have {cases.counts.shape}. "
                    "Give one count for each of theirs, with NaN for unknown ones."
                )
            return cases._with(counts=counts, name=name)
        counts = np.atleast_2d(other.counts)[_matching_groups(name, other, cases)]
        if is_date(other.times) == is_date(cases.times) and other.spacing == cases.spacing:
            rows = np.searchsorted(other.times, cases.times).clip(max=len(other) - 1)
            if (shared := other.times[rows] == cases.times).any():
                counts = np.where(shared, counts[:, rows], np.nan).reshape(cases.counts.shape)
                title = name if other.name == cases.name else other.name
                return cases._with(counts=counts, name=title, cumulative=other.cumulative)
        raise InputError(
            f"`{name}` runs {other._span()}, {other.spacing:g} day(s) apart, but the cases run "
            f"{cases._span()}, {cases.spacing:g} apart. Give both on the same times."
        )

    def in_pieces(
        self, work: Callable[[np.ndarray], Arrays], order: np.ndarray, copies: int = 1
    ) -> Arrays:
        """Gather what `work` gives for some rows at a time, blank where its notes say so.

        The pieces are small enough to stay in the processor's cache.

        Args:
            order: All the rows, with those that share work next to each other.
            copies: How many arrays of its own length one series needs at once.
        """
        size = max(max(_CELLS // len(self.cases), _FEWEST_ROWS) // copies, 1)
        brief = self.progress is None and len(order) < _WORTH_A_BAR * size
        whole = Gathered(len(order))
        with progress_bar(
            "Estimating Rt", len(order), False if brief else self.progress
        ) as advance:
            for rows in in_blocks(order, size, advance):
                part = work(rows)
                absent = ~is_estimated(part["note"])
                for name in "value", "sd", "quantiles":
                    part[name][absent] = np.nan
                whole.put(rows, part)
        return dict(whole)


def _matching_groups(name: str, other: Cases, cases: Cases) -> list[int]:
    if (other.groups is None) != (cases.groups is None):
        raise InputError(f"Either both the cases and `{name}` have groups, or neither does.")
    rows = {group: row for row, group in enumerate(other.groups or [""])}
    if absent := [group for group in cases.groups or () if group not in rows]:
        raise InputError(f"`{name}` has no series for {listed(absent)}. Every group needs one.")
    return [rows[group] for group in cases.groups or [""]]


class Incidence(NamedTuple):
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
    def of(cls, cases: Cases, revisions: str) -> "Incidence":
        """Totals that come every few days have each rise shared among its days."""
        new = np.atleast_2d(new_counts(cases, revisions, int((WEEK - 1) / cases.spacing)))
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

    def arrays(self) -> Arrays:
        """What an estimate keeps of its cases."""
        return dict(cases=self.new) | ({} if self.falls is None else dict(fall=self.falls))


def mark_revised(notes: np.ndarray, changed: np.ndarray) -> None:
    notes[changed & ((notes == Note.NONE) | (notes == Note.IMPRECISE))] = Note.REVISED


def weekly_totals(new: np.ndarray) -> np.ndarray:
    """Where daily rows hold one report a week, with zeros or blanks between."""
    marked = np.zeros(new.shape, bool)
    positive = new > 0
    report = positive.copy()
    for lag in range(1, WEEK):
        report[:, lag:] &= ~positive[:, :-lag]
    run = report.copy()
    for lag in range(WEEK, WEEK * _WEEKS_IN_A_ROW, WEEK):
        run[:, :lag] = False
        run[:, lag:] &= report[:, :-lag]
    ends_here = run.copy()
    ends_here[:, :-WEEK] &= ~run[:, WEEK:]
    for row, last in np.argwhere(ends_here):
        first = last
        while first >= WEEK and report[row, first - WEEK]:
            first -= WEEK
        if np.nansum(new[row, first : last + 1]) >= TOO_MANY_FOR_CHANCE:
            # The blank days after the last report are the start of the next week's total.
            after = positive[row, last + 1 : last + WEEK]
            stop = last + 1 + (after.argmax() if after.any() else len(after))
            marked[row, max(first - WEEK + 1, 0) : stop] = True
    return marked
