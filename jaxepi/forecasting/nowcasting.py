"""What the latest counts will be once their late reports are in, by a chain ladder."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from jaxepi.data.cases import Cases
from jaxepi.data.reading.columns import as_times
from jaxepi.errors import InputError, check_count, recorded_warnings, warn, warn_of
from jaxepi.forecasting.reports import Reports, reports_as_of, spacing_of
from jaxepi.inference.predictions import DRAWS, Nowcast
from jaxepi.random.streams import seed_of
from jaxepi.runtime.memory import check_room

_LONGEST, _STRAGGLERS = 120, 1e-3  # Steps, and the share of reports that the default may leave.
_FEWEST_DATES, _FEWEST_REPORTS = 4, 10

# Spans are in cycles, which are a week of daily counts and two of weekly ones.
_SLOW, _QUICK = 4.0, 0.5  # Half-lives: of the weekdays' pattern, and of the drift.
_MEMORY, _REPLAYS, _FORGETTING = 16, 12, 6.0  # The last is the half-life of past errors.
_FEW = 10  # Reports that a coarser estimate is worth.
_LEVEL_SD, _SHARE_SD = 0.15, 0.15  # Of a date's count about its neighbours', and of its share in.
_FIRST_SD, _FREEDOM = 0.3, 10  # Of the relative errors before any are seen, and of their tails.


def nowcast(
    reports: Any,
    *,
    as_of: Any = None,
    window: int = 1,
    max_delay: int | None = None,
    by: str | None = None,
    columns: Mapping[str, str] | None = None,
    key: Any = 0,
) -> Nowcast:
    """Estimate what each date's count will be once its late reports are in.

    It is a chain ladder (Mack 1993) by weekday, whose delays drift. Its intervals come from the
    errors that it would have made over the last twelve weeks.

    Args:
        reports: A DataFrame or a file with the columns `reference_date`, `report_date` or `delay`
            (in days), and `count`, the reports that were new. Without `count`, each row is one
            case. Or a mapping from the date of each version of a series to its counts or its file.
        as_of: Use only what was reported by this date. The default is the last report's.
        window: Give the sums over this many dates, each dated by the last of them.
        max_delay: In days. Later reports are then not counted. The default counts all that came,
            and expects more for as long as delays have been seen.
        by: A column with a series for each of its values. Each is nowcast apart.
        columns: The table's own names, as in `dict(reference_date="onset")`.
        key: A JAX key or a seed.
    """
    check_count("window", window)
    with recorded_warnings() as warnings:
        given, today = reports_as_of(reports, as_of, by, columns or {})
        spacing = spacing_of(given.events)
        if max_delay is not None:
            check_count("max_delay", max_delay, spacing)
            given = given.only(given.reported - given.events <= max_delay)
        first, rows, delays, dates = _steps(given, today, spacing)
        if dates < max(_FEWEST_DATES, window):
            raise InputError(
                f"The reports cover {dates} date(s), and this needs {max(_FEWEST_DATES, window)}. "
                "Give a longer history, or a later `as_of`."
            )
        longest = _longest(given, delays, dates, max_delay and -(-max_delay // spacing), spacing)
        count, seed = len(given.groups or [""]), seed_of(key)
        check_room("by", count, 8 * DRAWS * (longest + window))
        known = np.zeros((count, dates))
        draws = np.zeros((DRAWS, count, min(longest + window - 1, dates)))
        unseen = first + spacing * np.add.outer(np.arange(dates), np.arange(longest + 1))
        unseen = unseen + (today - first) % spacing < given.first_seen
        for group in range(count):
            own = given.members == group
            cells = rows[own], delays[own], given.counts[own]
            known[group] = np.bincount(cells[0], cells[2], dates)
            draws[:, group] = known[group, -draws.shape[2] :]
            random = np.random.default_rng(seed)
            draws[:, group, -longest:] += _changes(*cells, unseen, spacing == 1, random)
        few = np.bincount(given.members, np.maximum(given.counts, 0), count) < _FEWEST_REPORTS
        cautions = {
            f"There are fewer than {_FEWEST_REPORTS} reports{{}}, which say little of the delays, "
            "so intervals may not cover.": few,
            "Corrections take a date's count below zero{}. It is taken as zero.": (known < 0).any(
                1
            ),
        }
        for message, marked in cautions.items():
            warn_of(marked, given.groups, message)
    times = as_times(first + spacing * np.arange(dates), given.dated)
    about: Any = dict(groups=given.groups, name=given.name, dated_by=given.dated_by)
    reported = np.maximum(known if given.groups else known[0], 0)
    cases = Cases(reported, times, spacing=spacing, **about)
    settings = dict(as_of=as_times(today, given.dated), window=int(window), seed=seed)
    settings["max_delay"] = longest * spacing
    return Nowcast._of(np.maximum(draws, 0), times[-draws.shape[2] :], cases, settings, warnings)


def _steps(given: Reports, today: float, spacing: int) -> tuple[float, np.ndarray, np.ndarray, int]:
    """The first date, each report's row and delay, and the number of dates. Steps end today."""
    first = given.events.min(initial=today)
    dates, rows = int((today - first) // spacing) + 1, (given.events - first) // spacing
    check_room("reports", dates, 100_000)
    delays = dates - 1 - (today - given.reported) // spacing - rows
    return first, rows.astype(int), delays.astype(int), dates


def _longest(
    given: Reports, delays: np.ndarray, dates: int, wanted: int | None, spacing: int
) -> int:
    """The longest delay that is expected, in steps."""
    timed = given.reported > given.first_seen
    sizes = np.bincount(delays[timed], abs(given.counts[timed]), 2)
    later = sizes[::-1].cumsum()[::-1]
    seen = max(int((later > _STRAGGLERS * sizes.sum() / 10).sum()) - 1, 1)
    longest = min(wanted or seen, 2 * dates // 3, _LONGEST)
    if (
        longest < (wanted or np.inf)
        and later[int(0.75 * longest) + 1 :][:1].sum() > 0.01 * sizes.sum()
        and longest in (2 * dates // 3, _LONGEST)
    ):
        warn(
            f"Reports still come after {longest * spacing} days, the longest delay that these data "
            "can show, so the counts will end higher than the nowcast says. Give a longer history, "
            "or `max_delay`."
        )
    return longest


def _changes(
    rows: np.ndarray,
    delays: np.ndarray,
    counts: np.ndarray,
    unseen: np.ndarray,
    daily: bool,
    random: np.random.Generator,
) -> np.ndarray:
    """What is still to be added to the open dates, less what is still to be taken back."""
    (dates, width), within = unseen.shape, delays < unseen.shape[1]
    cells = np.zeros(unseen.shape)
    np.add.at(cells, (rows[within], delays[within]), counts[within])
    added, taken = np.maximum(cells, 0).cumsum(1), np.maximum(-cells, 0).cumsum(1)
    pending = _pending_draws(np.where(unseen, np.nan, added), daily, random)
    past = np.flatnonzero((added[:, -1] > 0) & ~unseen[:, 0])
    if not taken.any() or not len(past := past[past <= dates - width][-60:]):
        return pending
    # Each draw of each date loses the share that some finished date lost after the same delay.
    like, ages = random.choice(past, pending.shape), np.arange(width - 1)[::-1]
    shares = np.minimum((taken[like, -1] - taken[like, ages]) / added[like, -1], 1)
    return pending - np.round(shares * (pending + added[1 - width :, -1]))


class Expected(NamedTuple):
    """For the dates that are still open, the latest last.

    Attributes:
        cells: The mean reports after each delay, shape `(date, delay)`.
        sizes: The negative binomial size that doubt about each date's own count gives them.
    """

    cells: np.ndarray
    sizes: np.ndarray


def _pending_draws(totals: np.ndarray, daily: bool, random: np.random.Generator) -> np.ndarray:
    """The reports still to come for the last `delays - 1` dates, shape `(draw, date)`.

    `totals` has the reports so far of each date after each delay, shape `(date, delay)`, with NaN
    where that is not known. The last date is today.
    """
    cycle, longest = 7 if daily else 2, totals.shape[1] - 1
    forecast = _expected(totals, daily, cycle)
    means = np.where(_ages(longest, longest + 1) < 0, forecast.cells, 0).sum(1)
    sizes, axes = np.linalg.eigh(_errors(totals, daily, cycle, means))
    root = axes * np.sqrt(np.maximum(sizes, 0))
    tails = np.sqrt((_FREEDOM - 2) / random.chisquare(_FREEDOM, (DRAWS, 1)))
    errors = np.clip(tails * random.normal(size=(DRAWS, longest)) @ root.T, -3, 3)
    rates = means * np.exp(errors) * random.gamma(forecast.sizes, 1 / forecast.sizes, errors.shape)
    return random.poisson(rates).astype(float)


def _expected(totals: np.ndarray, daily: bool, cycle: int) -> Expected:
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
            odds = _odds(new, so_far, fresh)
            sums = (np.bincount(cell.ravel(), (slow * x).ravel())[cell] for x in odds)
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
    """What the dates before say of each date's count, as a gamma's mean and shape."""

    def level(exposure: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cases, share = (np.convolve(x, weights)[: len(x)] for x in (counts, exposure))
        return (cases + 0.5) / (share + 0.01), cases + 0.5

    if period > 1:
        weekday = np.arange(len(counts)) % period
        weights = 0.5 ** (np.arange(len(counts))[::-1] / (_SLOW * cycle))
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
        then, latest = _expected(totals[:-back], daily, cycle), totals[:-back][-longest:]
        came = latest[rows, np.minimum(ages[:, 0] + back, longest)] - latest[rows, ages[:, 0]]
        due = np.where((ages < 0) & (ages >= -back), then.cells, 0).sum(1) * ~np.isnan(came)
        misses, scale = np.nan_to_num(came) - due, np.where(ages < 0, then.cells, 0).sum() + 1
        # Few reports say little beside the first guess.
        weight = 0.5 ** (back / (_FORGETTING * cycle)) / (max(scale, np.nansum(came)) + _FEW) ** 2
        products += weight * (np.outer(misses, misses) - np.diag(due + due**2 / then.sizes))
        weights += weight * np.outer(due, due)
    return np.clip(products / weights, -1, 1)
