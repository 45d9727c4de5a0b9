"""Series moved to begin at their first case, and the reasons why one has no estimate."""

from typing import Any, NamedTuple

import numpy as np

from jaxepi.data.cases import NOT_WHOLE
from jaxepi.reproduction.r0.plan import RULES, Plan

BOUNDLESS = 1e18  # A population that no outbreak depletes.


class Outbreaks(NamedTuple):
    """Each with the series first.

    Attributes:
        counts: From the first case on, and then NaN.
        first: The row of that case in the user's series.
        least: The fewest rows that the window may have.
        most: The most.
    """

    counts: np.ndarray
    first: np.ndarray
    population: np.ndarray
    least: np.ndarray
    most: np.ndarray

    def only(self, rows: Any) -> "Outbreaks":
        return Outbreaks(*(x[rows] for x in self))

    def within(self, windows: np.ndarray) -> np.ndarray:
        return np.where(np.arange(self.counts.shape[1]) < windows[:, None], self.counts, np.nan)


class Screened(NamedTuple):
    """The outbreaks, and what is wrong with each.

    Attributes:
        refusals: For each series, why it has no estimate, or "".
        cautions: For each warning, the series that it is about.
    """

    outbreaks: Outbreaks
    refusals: np.ndarray
    cautions: dict[str, np.ndarray]


def screened(
    plan: Plan, counts: np.ndarray, population: np.ndarray, windows: Any = None
) -> Screened:
    """`windows` fixes a window for each series, in place of the plan's."""
    width, first = counts.shape[1], np.argmax(counts > 0, axis=1)
    rows = first[:, None] + np.arange(width)
    counts = np.where(rows < width, np.take_along_axis(counts, rows % width, 1), np.nan)
    known = ~np.isnan(counts)
    length = width - np.argmax(known[:, ::-1], axis=1)
    sums = plan.method in RULES or (windows is None and plan.window in RULES)
    usable = np.cumprod(known, axis=1).sum(1) if sums else length
    if windows is None and isinstance(plan.window, int):
        windows = np.full(len(counts), plan.window)
    most = usable if windows is None else windows
    least = np.minimum(plan.min_window, usable) if windows is None else windows
    people = np.where(np.isnan(population), BOUNDLESS, population)
    outbreaks = Outbreaks(counts, first, people, least, most)

    fewest, held = plan.fewest_rows, outbreaks.within(most)
    gap = (
        "A count is missing, and the running sums after it are unknown{}. Use the calibrated "
        "method with its own or a fixed window, which allows for gaps."
    )
    too_short = (
        f"The series is too short: it needs {fewest} counts from its first case on, and about "
        f"{max(plan.min_window, fewest)} for a useful estimate."
    )
    reasons = {
        "Every count is zero or missing, so there is no outbreak to estimate R0 from. Check the "
        "column and the dates.": ~(counts > 0).any(1),
        too_short: known.sum(1) < fewest,
        "The series is shorter than the window, which is counted in rows from the first case. "
        "Give a smaller `window`, or 'auto'.": most > length,
        gap.format(""): (most > usable) | (usable < fewest),
        f"The window holds fewer than {fewest} known counts. Give a larger `window`.": (
            np.isfinite(held).sum(1) < fewest
        ),
        "There are more cases than people. Check `population`, and pass cumulative=True if the "
        "counts are running totals.": np.nansum(held, axis=1) > people,
    }
    refusals = np.full(len(counts), "", object)
    for reason, holds in reversed(reasons.items()):
        refusals[holds] = reason
    chosen = windows is None
    cautions = {
        gap.format(", so only the counts before it are used"): chosen & (usable < length),
        f"The series has fewer than the {plan.min_window} rows of `min_window`, so all are used "
        "and the estimate is rough.": chosen & (usable < plan.min_window),
        NOT_WHOLE: (np.abs(held - np.round(held)) > 1e-6).any(1),
    }
    return Screened(outbreaks, refusals, cautions)
