"""Columns that are not new cases in their own period: running totals, rates and rolling sums."""

import math

import numpy as np

from jaxepi.data.cases import Cases
from jaxepi.data.reading.cells import words
from jaxepi.data.reading.cells.words import folded, says
from jaxepi.data.reading.options import ReadOptions, quoted
from jaxepi.data.revisions import carried
from jaxepi.errors import InputError

_FEWEST_RISES, _SURE_RISES = 12, 18  # Weekly counts often rise for a dozen weeks of a season.
_CREEP = 0.06
_WINDOWS = (7, 14)
_FEWEST_DAYS, _MOST_GROUPS = 40, 10


def is_cumulative(counts: np.ndarray, name: str, options: ReadOptions, by_look: bool) -> bool:
    """Whether counts of shape `(group, time)` are running totals. In doubt it raises.

    A rise alone does not decide, since early growth never falls either.
    """
    if options.cumulative is not None or options.rolling:
        return bool(options.cumulative)
    totals = carried(counts)
    begun = np.logical_or.accumulate(~np.isnan(counts), axis=1)[:, :-1]
    steps = np.where(begun, counts[:, 1:] - totals[:, :-1], np.nan)
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    run = (steps > 0).sum(axis=1).max() if falls <= rises / 25 else 0
    rising = run >= _FEWEST_RISES
    steady = falls <= rises / 4 and _barely_moves(counts[:, 1:], steps)
    named, total = says(words.CUMULATIVE, name), says(words.TOTAL_IN_NAME, name)
    if named and falls <= rises / 4:
        options.note(f"{quoted(name)} holds running totals, as its name says.")
        return True
    beyond = (total or by_look) and rising and _beyond_growth(totals)
    if beyond or (total and (run >= _SURE_RISES or steady)):
        options.note(f"{quoted(name)} holds running totals, since it hardly ever falls.")
        return True
    if named:
        doubt = "is named like running totals, but often falls"
    elif steady and not rising:
        doubt = "seldom falls and moves little from one time to the next, as running totals do"
    elif (rising and (by_look or total)) or (total and rises > 1 and not falls):
        doubt = f"{'hardly ever' if falls else 'never'} falls, as running totals do"
    else:
        return False
    raise InputError(
        f"{quoted(name)} {doubt}. If it holds running totals, give "
        f"{options.option('cumulative', True)}. If each value is a count of its own time, give "
        f"{options.option('cumulative', False)}."
    )


def _beyond_growth(totals: np.ndarray) -> bool:
    """Whether whole numbers rise for months, or level off. New counts would have scattered."""
    whole = totals.sum(axis=0)
    quarter = len(whole) // 4
    level = quarter >= 5 and whole[-quarter] >= 0.95 * whole[-1]
    return not (totals % 1).any() and (level or (np.diff(whole) > 0).sum() >= 150)


def _barely_moves(counts: np.ndarray, steps: np.ndarray) -> bool:
    """Whether they repeat, or creep upward, as new counts do not: those scatter."""
    seen = (counts > 0) & ~np.isnan(steps)
    rises, repeats = (steps > 0).sum(axis=1), (seen & (steps == 0) & (counts > 1)).sum(axis=1)
    if ((repeats >= _FEWEST_RISES) & (rises > 1)).any() and 2 * repeats.sum() >= seen.sum():
        return True
    return rises.max() >= 20 and np.median(np.abs(steps[seen]) / counts[seen]) <= _CREEP


def check_not_a_rate(name: str, options: ReadOptions) -> None:
    if options.cumulative is None and says(words.NOT_PEOPLE, name):
        raise InputError(
            f"{quoted(name)} is named like a share or a rate, not a count of people, so totals and "
            f"intervals would be wrong. Choose counts with {options.option('column')}. To take the "
            f"values as they are, give {options.option('cumulative', False)}, or "
            f"{options.option('cumulative', True)} if they accumulate."
        )


def check_not_rolling(
    name: str, spacing: float, options: ReadOptions, counts: np.ndarray | None = None
) -> None:
    """By the name, and by any `counts` of shape `(group, time)` that are not running totals."""
    if options.rolling or options.cumulative or says(words.AVERAGE, name):
        return
    days = None if says(words.WITHIN, name) else words.LAST_DAYS.search(folded(name))
    named = int(days[1]) > spacing if days else spacing == 1 and says(words.ROLLING, name)
    if named or (spacing == 1 and counts is not None and _echoes(counts)):
        example = options.option("rolling", int(days[1]) if days else 7)
        raise InputError(
            f"{quoted(name)} looks like a rolling sum, by its {'name' if named else 'numbers'}, so "
            f"each case would count many times. Give the days in each sum, as in {example}, to "
            f"keep only sums that do not overlap. If none do, give {options.option('rolling', 1)}."
        )


def _echoes(counts: np.ndarray) -> bool:
    """A day's noise leaves a rolling sum a window after it enters, with the opposite sign."""
    series = counts[np.argsort(np.nansum(counts, axis=1))[-_MOST_GROUPS:]]
    if (series % 1 > 0).any():
        return False
    for order in 2, 4:  # The fourth differences take out even a steep wave.
        level = series[:, order // 2 : -order // 2]
        poisson = math.comb(2 * order, order) * np.where(level >= 20, level, np.nan)
        noise = np.diff(series, order) / np.sqrt(poisson)  # Its variance is 1 for Poisson counts.
        days = np.isfinite(noise).sum(axis=1).max()
        if days < _FEWEST_DAYS or (variance := np.nanmean(noise**2)) < 0.02:
            return False
        noise = np.nan_to_num(noise)
        echo = min((noise[:, k:] * noise[:, :-k]).sum() for k in _WINDOWS) / (noise**2).sum()
        if echo < -0.3 and (variance < 0.3 or echo * days**0.5 < -5 - order / 4):
            return True
    return False


def unrolled(cases: Cases, options: ReadOptions) -> Cases:
    """Those rolling sums that do not overlap."""
    window = options.rolling or 1
    if window == 1 or window == cases.spacing:
        return cases
    if window % cases.spacing:
        raise InputError(
            f"The rows are {cases.spacing:g} days apart, so sums of {window} days cannot be laid "
            f"end to end. Check {options.option('rolling')}."
        )
    step = round(window / cases.spacing)
    kept = slice((len(cases) - 1) % step, None, step)
    options.note(f"Each value is a sum of {window} days, so one in {step} was kept.")
    return cases._with(
        counts=cases.counts[..., kept], times=cases.times[kept], spacing=float(window)
    )
