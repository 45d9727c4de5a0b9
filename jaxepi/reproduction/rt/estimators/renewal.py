"""What the two methods that rest on a serial interval share."""

from dataclasses import dataclass, replace

import numpy as np

from jaxepi.inference.rt.notes import MANY_AT_THE_START
from jaxepi.reproduction.rt.running_sums import Filled, Windows

NOTICEABLE = 0.05
"""The share of the serial interval that may fall on unseen rows without a note."""


@dataclass(frozen=True)
class Renewal:
    """The settings of either method.

    Attributes:
        intervals: Equally likely serial intervals in rows, shape `(member, lag)`.
        probabilities: The quantiles wanted.
    """

    intervals: np.ndarray
    windows: Windows
    probabilities: tuple[float, ...]

    @property
    def interval(self) -> np.ndarray:
        return self.intervals.mean(0)

    @property
    def reach(self) -> int:
        """The lag within which all but a noticeable share of the interval lies."""
        return int(np.argmax(np.cumsum(self.interval) >= 1 - NOTICEABLE))


@dataclass(frozen=True)
class Counts:
    """Local and imported cases, shape `(series, time)`, with gaps bridged.

    Attributes:
        local: The cases that need a source. Those in a series' first row count as imported.
        infectors: All cases.
        gaps: Where the local count is missing.
        any_gaps: Where either count is.
    """

    local: np.ndarray
    infectors: np.ndarray
    gaps: np.ndarray
    any_gaps: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(
        cls, cases: np.ndarray, imported: np.ndarray | None, stand_ins: np.ndarray | None = None
    ) -> "Counts":
        """`stand_ins` take the place of the line across a gap, except where they are NaN."""
        own, times = Filled.of(cases), np.arange(cases.shape[-1])
        if stand_ins is not None:
            own = replace(
                own, values=np.where(np.isnan(cases) & ~np.isnan(stand_ins), stand_ins, own.values)
            )
        infectors, any_gaps = own.values, own.gaps
        if imported is not None:
            infectors = infectors + Filled.of(imported).values
            any_gaps = any_gaps | (np.isnan(imported) & (times >= own.first) & (times <= own.last))
        local = np.where(times == own.first, 0, own.values)
        return cls(local, infectors, own.gaps, any_gaps, own.first, own.last)

    def before(self, windows: Windows) -> np.ndarray:
        """Windows that begin too soon. A sliding one begins in the second row at the earliest."""
        return windows.starts < self.first + (windows.length is not None)

    def unseen_past(self, renewal: Renewal) -> np.ndarray:
        """Windows whose sources may well have come before the series."""
        opening = np.take_along_axis(self.infectors, np.minimum(self.first, self.last), -1)
        return (opening >= MANY_AT_THE_START) & (
            renewal.windows.starts < self.first + renewal.reach
        )
