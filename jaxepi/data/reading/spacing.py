"""The even grid on which a table's times lie, and what is amiss where they lie on none."""

import itertools

import numpy as np

from jaxepi.data.calendar import MONTH
from jaxepi.data.reading.cells.times import Times
from jaxepi.data.reading.layouts.records import Records
from jaxepi.data.reading.options import ReadOptions, counted, listed
from jaxepi.errors import InputError

_FEWEST_WEEKS, _FEWEST_DAYS = 4, 7  # In a row, to show that a stretch has that spacing.


def grid_of(days: np.ndarray, records: Records, options: ReadOptions) -> tuple[Times, float]:
    """Every time from the first of the sorted `days` to the last, and the days between two."""
    times = records.times
    if times.monthly or (times.dated and options.absent != "unknown" and _are_firsts(days)):
        first, last = days[[0, -1]].astype(int).astype("datetime64[D]").astype("datetime64[M]")
        starts = (
            np.arange(first, last + np.timedelta64(1, "M")).astype("datetime64[D]").astype(float)
        )
        return Times(starts, True, monthly=True, opening=True), MONTH
    spacing = _spacing(days, records, options)
    count = round((days[-1] - days[0]) / spacing) + 1
    axis = days[0] + np.arange(count) * spacing
    return Times(axis, times.dated, spacing == 7, opening=times.opening and spacing > 1), spacing


def unevenness(days: np.ndarray, axis: Times, options: ReadOptions) -> str:
    """How the rows' own spacing changes, or which of them stray from it; or nothing."""
    gaps = np.diff(days)
    if len(days) == len(axis.days) or axis.monthly or (gaps % 1).any():
        return ""
    edges = np.flatnonzero(np.diff(gaps, prepend=0, append=0)).tolist()
    runs = list(itertools.pairwise(edges))

    def longest(gap: int) -> tuple[int, int]:
        return max(
            (r for r in runs if gaps[r[0]] == gap), key=lambda r: r[1] - r[0], default=(0, 0)
        )

    (first, last), (begin, end) = longest(7), longest(1)
    if last - first >= _FEWEST_WEEKS and end - begin >= _FEWEST_DAYS:
        before, after = ("weekly", "daily") if first < begin else ("daily", "weekly")
        cut = last + 1 if first < begin else first + 1
        return (
            f"The rows are {before} until {axis.label(days[cut - 1])} ({counted(cut, 'row')}) and "
            f"{after} from {axis.label(days[cut])} ({counted(len(days) - cut, 'row')}). On a daily "
            "grid, a week's count falls on one day. Keep one stretch, or add the days up into "
            "weeks."
        )
    sizes, uses = np.unique(gaps, return_counts=True)
    step = sizes[uses.argmax()]
    if step < 7 or uses.max() < _FEWEST_WEEKS or np.mean(gaps % step == 0) < 0.6:
        return ""
    strays = days[days % step != days[np.argmax(gaps == step)] % step]
    if not len(strays):
        return ""
    even = "weekly" if step == 7 else f"{step:g} days apart"
    return (
        f"The rows are {even} but for {listed(map(axis.label, strays), 3)}. Correct such a time. "
        f"If each row is a value on its one day, give {options.option('absent', 'unknown')}."
    )


def _are_firsts(days: np.ndarray) -> bool:
    dates = days.astype(int).astype("datetime64[D]")
    return len(days) > 2 and bool((dates == dates.astype("datetime64[M]")).all())


def _spacing(days: np.ndarray, records: Records, options: ReadOptions) -> float:
    gaps = np.diff(days)
    if records.times.weekly:
        return 7
    if not len(gaps):
        return 1
    if (gaps % 1 == 0).all():
        step = int(np.gcd.reduce(gaps.astype(int)))
        if records.line_list:
            return 7 if step == 7 and len(gaps) > 2 else 1
        if step not in (1, 7) and (options.absent == "zero" or len(gaps) == 1):
            return 1 if step % 7 else 7
        if step not in (1, 7) and records.times.dated:
            options.caution(
                f"The rows are {step} days apart, so each count covers {step} days. If they are "
                f"daily, and the days between had none, give {options.option('absent', 'zero')}."
            )
        return step
    span = days[-1] - days[0]
    if span / gaps.min() < 10**6:
        steps = (days - days[0]) / span * round(span / gaps.min())
        if np.allclose(steps, np.rint(steps), rtol=0, atol=0.02):
            return span / round(steps[-1])
    at = gaps.argmin()
    raise InputError(
        f"The times are not multiples of one step: the closest are {days[at]:.12g} and "
        f"{days[at + 1]:.12g}. Round them to whole days, or to one part of a day."
    )
