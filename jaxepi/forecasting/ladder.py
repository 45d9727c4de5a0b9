"""A chain ladder whose delays drift, with its uncertainty from its own past errors.

`totals` has the reports so far of each date after each delay, shape `(date, delay)`, with NaN where
that is not known. The last date is today.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

# Spans are in cycles, which are a week of daily counts and two of weekly ones.
_SLOW, _QUICK = 4.0, 0.5  # Half-lives: of the weekdays' pattern, and of the drift.
_MEMORY, _REPLAYS, _FORGETTING = 16, 12, 6.0  # The last is the half-life of past errors.
_FEW = 10  # Reports that a coarser estimate is worth.
_LEVEL_SD, _SHARE_SD = 0.15, 0.15  # Of a date's count about its neighbours', and of its share in.
_FIRST_SD, _FREEDOM = 0.3, 10  # Of the relative errors before any are seen, and of their tails.


class Expected(NamedTuple):
    """For the dates that are still open, the latest last.

    Attributes:
        cells: The mean reports after each delay, shape `(date, delay)`.
        sizes: The negative binomial size that doubt about each date's own count gives them.
    """

    cells: np.ndarray
    sizes: np.ndarray


def pending_draws(
    totals: np.ndarray, daily: bool, count: int, random: np.random.Generator
) -> np.ndarray:
    """The reports still to come for the last `delays - 1` dates, shape `(draw, date)`."""
    cycle, longest = 7 if daily else 2, totals.shape[1] - 1
    found = expected(totals, daily, cycle)
    means = np.where(_ages(longest, longest + 1) < 0, found.cells, 0).sum(1)
    sizes, axes = np.linalg.eigh(_errors(totals, daily, cycle, means))
    root = axes * np.sqrt(np.maximum(sizes, 0))
    tails = np.sqrt((_FREEDOM - 2) / random.chisquare(_FREEDOM, (count, 1)))
    errors = np.clip(tails * random.normal(size=(count, longest)) @ root.T, -3, 3)
    rates = means * np.exp(errors) * random.gamma(found.sizes, 1 / found.sizes, errors.shape)
    return random.poisson(rates).astype(float)


def expected(totals: np.ndarray, daily: bool, cycle: int) -> Expected:
    longest = totals.shape[1] - 1
    totals = totals[-(_MEMORY * cycle + longest) :]
    ages, period = _ages(*totals.shape), 7 if daily else 1
    shares = _shares_in(np.where(ages < 0, np.nan, totals), ages, period, cycle)
    today = np.arange(len(totals)), np.minimum(ages[:, 0], longest)
    counts, known = totals[today], ~np.isnan(totals[today])
    counts, seen = np.where(known, counts, 0), shares[today] * known
    usual, worth = _from_neighbours(counts, seen, period, cycle)
    trust = 1 / (1 + (_SHARE_SD * (1 - seen)) ** 2 * usual * seen)
    sizes = worth + trust * counts
    cells = (sizes / (worth / usual + trust * seen))[:, None] * np.diff(shares, prepend=0)
    return Expected(cells[-longest:], (worth + counts)[-longest:])


def _ages(dates: int, delays: int) -> np.ndarray:
    """How long ago each cell was reported. It is negative for those to come."""
    return np.arange(dates)[::-1, None] - np.arange(delays)


def _shares_in(totals: np.ndarray, ages: np.ndarray, period: int, cycle: int) -> np.ndarray:
    """The share of each date's reports that is in after each delay.

    It is built from the share of the total so far that each delay brings, which holds even where
    nothing came before.
    """
    new, ages = np.diff(totals), ages[:, 1:]
    known, delays = ~np.isnan(new), np.arange(new.shape[1])
    new, so_far = np.where(known, new, 0), np.where(known, totals[:, 1:], 0)
    slow, quick = (known * 0.5 ** (abs(ages) / (cycle * x)) for x in (_SLOW, _QUICK))
    fresh = (slow * new).sum(0) / ((slow * so_far).sum(0) + 1e-9) + 0 * new
    if period > 1:
        weekday = ages % period
        for cell in (weekday, weekday + period * delays):
            sums = (
                np.bincount(cell.ravel(), (slow * x).ravel())[cell]
                for x in _odds(new, so_far, fresh)
            )
            fresh = _scaled(fresh, *sums)
    logs = np.log(delays + 2)
    near = np.exp(-((logs - logs[:, None]) ** 2) / (2 * 0.4**2))
    fresh = _scaled(fresh, *(near @ (quick * x).sum(0) for x in _odds(new, so_far, fresh)))
    return np.pad(np.cumprod(1 - fresh[:, ::-1], 1)[:, ::-1], ((0, 0), (0, 1)), constant_values=1)


def _odds(new: np.ndarray, so_far: np.ndarray, fresh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The terms of Mantel and Haenszel's ratio of the odds seen to the odds expected."""
    return new * (1 - fresh), (so_far - new) * fresh


def _scaled(fresh: np.ndarray, above: np.ndarray, below: np.ndarray) -> np.ndarray:
    odds = fresh * (above + _FEW) / (below + _FEW)
    return odds / (odds + 1 - fresh)


def _from_neighbours(
    counts: np.ndarray, seen: np.ndarray, period: int, cycle: int
) -> tuple[np.ndarray, np.ndarray]:
    """What the dates before say of each date's count, as a gamma law's mean and shape."""

    def level(exposure: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cases, share = (np.convolve(x, weights)[: len(x)] for x in (counts, exposure))
        return (cases + 0.5) / (share + 0.01), cases + 0.5

    if period > 1:
        weekday, weights = (
            np.arange(len(counts)) % period,
            0.5 ** (np.arange(len(counts))[::-1] / (_SLOW * cycle)),
        )
        weeks = [ndimage.uniform_filter1d(x, period, mode="nearest") for x in (counts, seen)]
        plain = seen * weeks[0] / np.maximum(weeks[1], 1e-3)
        sums = [np.bincount(weekday, weights * x)[weekday] + _FEW for x in (counts, plain)]
        effects = sums[0] / sums[1]
    else:
        effects = np.ones(len(counts))
    recent, cases = level(seen * effects, np.append(0, np.ones(cycle)))
    earlier, before = level(seen * effects, np.append(np.zeros(cycle + 1), np.ones(cycle)))
    sure = (np.arange(len(counts)) >= 2 * cycle) / (1 + 25 * (1 / cases + 1 / before))
    growth = (recent / earlier) ** (0.5 * sure)
    doubt = (_LEVEL_SD * (1 if period > 1 else 2)) ** 2 + 1 / cases
    return recent * growth * effects, 1 / doubt


def _errors(totals: np.ndarray, daily: bool, cycle: int, means: np.ndarray) -> np.ndarray:
    """The covariance of the relative errors in the reports to come, beyond what chance explains.

    Each past day's nowcast is made again, and compared with what has come since. That counts for
    more the more of it has come.
    """
    longest = totals.shape[1] - 1
    ages, rows = _ages(longest, longest + 1), np.arange(longest)
    first = (means + 1e-3 * means.sum() + 1e-9) / (means.sum() + 1)
    weights, history = np.outer(first, first), np.isfinite(totals[:, 0]).sum()
    products = weights * _FIRST_SD**2 * (1 + np.eye(longest)) / 2
    for back in range(1, min(_REPLAYS * cycle, history - longest - cycle) + 1):
        then, latest = expected(totals[:-back], daily, cycle), totals[:-back][-longest:]
        came = latest[rows, np.minimum(ages[:, 0] + back, longest)] - latest[rows, ages[:, 0]]
        due = np.where((ages < 0) & (ages >= -back), then.cells, 0).sum(1) * ~np.isnan(came)
        misses, scale = np.nan_to_num(came) - due, np.where(ages < 0, then.cells, 0).sum() + 1
        # Few reports say little beside the first guess.
        weight = 0.5 ** (back / (_FORGETTING * cycle)) / (max(scale, np.nansum(came)) + _FEW) ** 2
        products += weight * (np.outer(misses, misses) - np.diag(due + due**2 / then.sizes))
        weights += weight * np.outer(due, due)
    return np.clip(products / weights, -1, 1)
