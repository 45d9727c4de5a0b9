"""What the latest counts will be once their late reports are in, by a chain ladder."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from jaxepi.data.cases import Cases
from jaxepi.data.reading.columns import as_times
from jaxepi.data.revisions import carried
from jaxepi.errors import InputError, check_count, recorded_warnings, warn, warn_of
from jaxepi.forecasting.peers import median, pauses, peers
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
_ODD = 3  # The factor by which a date or a day's reports must differ from their peers.
_RESTATED = 0.05  # The relative scale of a change to the last count, before any version is seen.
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
    errors that it would have made over the last twelve weeks. It does not learn from a spike, a
    backlog or a change that was undone, and it expects the reports that a pause holds back.

    Args:
        reports: A DataFrame or a file with the columns `reference_date`, `report_date` or `delay`
            (in days), and `count`, the reports that were new. Without `count`, each row is one
            case. Or versions of a series: a table with `as_of` and the whole `count` as known then,
            or a mapping from each version's date to its counts or its file. A count that a version
            lacks is unknown.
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
            latest = np.maximum(given.events + max_delay, given.first_seen)
            given = given.only(given.reported <= latest)
        first, rows, delays, dates = _steps(given, today, spacing)
        if dates < max(_FEWEST_DATES, window):
            raise InputError(
                f"The reports cover {dates} date(s), and this needs {max(_FEWEST_DATES, window)}. "
                "Give a longer history, or a later `as_of`."
            )
        wanted = max_delay and max(-(-(max_delay + given.lead) // spacing), 1)
        longest = _longest(given, delays, dates, wanted, spacing)
        count, seed = len(given.groups or [""]), seed_of(key)
        check_room("by", count, 8 * DRAWS * (longest + window))
        known, pending = np.zeros((count, dates)), []
        versions = (today - np.array(given.versions)) // spacing
        for group, so_far in enumerate(known):
            own = given.members == group
            so_far += np.bincount(rows[own], given.counts[own], dates)
            totals = _triangle(
                (rows[own], delays[own]), given.counts[own], (dates, longest + 1), versions
            )
            random, period = np.random.default_rng(seed), 7 if spacing == 1 else 1
            pending.append(changes := _changes(totals, so_far, period, random))
            if given.versions:
                changes += _restatements(so_far[-changes.shape[1] :], len(versions), random)
                so_far[np.setdiff1d(np.arange(dates - changes.shape[1]), rows[own])] = np.nan
        length = min(max(x.shape[1] for x in pending) + window - 1, dates)
        draws = np.repeat(known[None, :, -length:], DRAWS, 0)
        for group, changes in enumerate(pending):
            draws[:, group, -changes.shape[1] :] += changes
        few = np.bincount(given.members, np.maximum(given.counts, 0), count) < _FEWEST_REPORTS
        message = (
            f"There are fewer than {_FEWEST_REPORTS} reports{{}}, which say little of the delays"
        )
        warn_of(few, given.groups, f"{message}, so intervals may not cover.")
        message = "Corrections take a date's count below zero{}. It is taken as zero."
        warn_of((known < 0).any(1), given.groups, message)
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
    dates = int((today + given.lead - first) // spacing) + 1
    rows = (given.events - first) // spacing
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
    # A delay that only one or two days' reports have reached is a stray's, or a backlog's.
    days, day = np.unique(given.reported[moved := timed & (given.counts != 0)], return_inverse=True)
    np.maximum.at(reach := np.zeros(len(days) + 1, int), day, delays[moved])
    usual = np.sort(reach)[-1 - min(2, len(days) // 3)]
    seen = max(min(int((later > _STRAGGLERS * sizes.sum() / 10).sum()) - 1, 2 * int(usual)), 1)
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


def _triangle(
    at: tuple[np.ndarray, ...], counts: np.ndarray, shape: tuple[int, int], versions: np.ndarray
) -> np.ndarray:
    """Each date's count after each delay, with NaN where unknown. `versions` has their ages."""
    ages, within = _ages(*shape), at[1] < shape[1]
    cells, stated = np.zeros(shape), np.zeros(shape, bool)
    np.add.at(cells, at := (at[0][within], at[1][within]), counts[within])
    stated[at] = True
    due = np.isin(ages, versions)
    given = due & np.isin(ages, ages[stated])
    # What most versions lack is just not in yet.
    absent = due & ~stated & (~given | (2 * stated.sum(0) >= given.sum(0)))
    # The last version's word, or its silence, holds until the next.
    last = np.maximum.accumulate(due * np.arange(shape[1]), 1)
    unseen = (ages < 0) | (ages > versions.max(initial=0 if len(versions) else np.inf))
    return np.where(unseen | np.take_along_axis(absent, last, 1), np.nan, cells.cumsum(1))


def _changes(
    given: np.ndarray, known: np.ndarray, period: int, random: np.random.Generator
) -> np.ndarray:
    """What is still to be added to the open dates, less what is still to be taken back."""
    longest = given.shape[1] - 1
    given = given[-((_MEMORY + _REPLAYS) * _cycle(period) + 2 * longest) :]
    totals = _trusted(given, period)
    taken = np.nan_to_num(np.maximum(-np.diff(carried(totals), prepend=0), 0)).cumsum(1)
    added = totals + taken
    ordinary = _ordinary(added, period)
    # A pause keeps its dates open for longer.
    count = longest + int(np.argmax(_by_day(np.isfinite(totals))[::-1] > 0))
    cells, to_come, sizes = (x[-count:] for x in _expected(added, ordinary, period))
    means, count = (cells * to_come).sum(1), len(sizes)
    variances, axes = np.linalg.eigh(_errors(added, ordinary, period, means[-longest:]))
    root = axes * np.sqrt(np.maximum(variances, 0))
    tails = np.sqrt((_FREEDOM - 2) / random.chisquare(_FREEDOM, (DRAWS, 1)))
    errors = np.clip(tails * random.normal(size=(DRAWS, longest)) @ root.T, -3, 3)
    errors = np.pad(errors, ((0, 0), (count - longest, 0)), "edge")
    pending = random.poisson(means * np.exp(errors) * random.gamma(sizes, 1 / sizes, errors.shape))
    come = known[-count:] - carried(totals)[-count:, -1]  # Since the last trusted count.
    pending = np.maximum(pending - come, 0.0)
    # The finished dates, or the older half if delays are longer than that.
    past = np.flatnonzero(~np.isnan(added[:, 0]) & ((added := carried(added))[:, -1] > 0))
    past = past[: max((past < len(added) - longest).sum(), len(past) // 2)][-60:]
    if not taken.any() or not len(past):
        return pending
    # Each draw of each date loses the share that some finished date lost after the same delay.
    like, ages = random.choice(past, pending.shape), np.arange(count)[::-1].clip(max=longest)
    shares = np.minimum((taken[like, -1] - taken[like, ages]) / added[like, -1], 1)
    return pending - np.round(shares * (pending + added[-count:, -1]))


def _restatements(counts: np.ndarray, versions: int, random: np.random.Generator) -> np.ndarray:
    """A version may move any recent count either way, which a few versions cannot rule out."""
    scales = _RESTATED / (1 + versions / 20) * 0.7 ** np.arange(len(counts))[::-1]
    return np.round(counts * scales * random.standard_t(3, (DRAWS, 1)).clip(-10, 10))


def _cycle(period: int) -> int:
    return max(period, 2)


def _by_day(cells: np.ndarray) -> np.ndarray:
    """The sum of what each day reported, the last being today."""
    days = len(cells) - 1 - _ages(*cells.shape)
    return np.bincount(days.ravel(), np.nan_to_num(cells).ravel())[: len(cells)]


def _to_cells(days: np.ndarray, delays: int) -> np.ndarray:
    """Whether each cell was reported on a marked day."""
    return peers(days, np.arange(delays)) == 1


def _trusted(given: np.ndarray, period: int) -> np.ndarray:
    """Without the counts in a dip that was restored, before a rare large cut, or in a pause."""
    later = np.fmax.accumulate(given[:, ::-1], 1)[:, ::-1]
    totals = np.where(given < np.minimum(np.fmax.accumulate(given, 1), later), np.nan, given)
    falls, weeks = np.maximum(-np.diff(carried(totals), prepend=0), 0), period * np.arange(-4, 5)
    cuts, rises = _by_day(falls), _by_day(np.maximum(np.diff(totals, prepend=0), 0))
    rare = cuts > _ODD * median(peers(cuts, weeks)) + median(peers(rises, weeks)) / _ODD + _FEW
    cut = _to_cells(rare, totals.shape[1]) & (falls > 0)
    floors = np.minimum.accumulate(np.where(cut, totals, np.inf)[:, ::-1], 1)[:, ::-1]
    # A cut to below a date's first count undoes no rise. It is a change of scale.
    kept = np.where(cut, totals / (totals + falls + 1e-9), 1)
    scaled = totals * np.cumprod(np.c_[np.ones(len(kept)), kept[:, :0:-1]], 1)[:, ::-1]
    rescaled = (totals > floors)[:, :1]
    totals = np.where(rescaled, scaled, np.where(totals > floors, np.nan, totals))
    paused, sizes = np.zeros(len(totals)), _by_day(abs(np.diff(carried(totals), prepend=0)))
    for run, _ in pauses(sizes, period, 0.25 if period > 1 else 0.1, _FEW):
        paused[run] = 1
    often = 2 * paused.sum() > np.count_nonzero(sizes)
    paused[: np.argmax(sizes > 0)] = 1  # Before any report, dates were not yet being counted.
    totals = np.where(_to_cells(paused, totals.shape[1]), np.nan, totals)
    if not often:
        return totals
    # Pauses are the rule, so delays show only across them.
    return pd.DataFrame(totals.T).interpolate(limit_area="inside").to_numpy().T


def _ordinary(totals: np.ndarray, period: int) -> np.ndarray:
    """The cells to learn from: those that do not stand out, nor lie in a date or day that does."""
    span, last = np.arange(1, 2 * _cycle(period) + 1), _last_known(totals)

    def stand_out(cells: np.ndarray) -> np.ndarray:
        others = np.nan_to_num(peers(cells, np.r_[-span, span]), nan=-np.inf)
        second = np.sort(others)[..., -2]  # The largest may be odd too, or the same weekday.
        return (second >= 0) & (cells > _ODD * (1 if period > 1 else 2) * second + _FEW)

    spikes = stand_out(totals)[np.arange(len(totals)), last]
    new, so_far = _terms(totals, kept := np.broadcast_to(~spikes[:, None], totals.shape))
    for _ in range(2):
        fresh = (new * kept[:, 1:]).sum(0) / ((so_far * kept[:, 1:]).sum(0) + 1e-9)
        above, below = (_by_day(np.pad(x, ((0, 0), (1, 0)))) for x in _odds(new, so_far, fresh))
        logs = np.where(above + below > 0, np.log((above + _FEW) / (below + _FEW)), np.nan)
        misses = logs - median(peers(logs, period * np.arange(-4, 5)))
        odd = abs(misses) > max(np.log(_ODD), 6 * median(abs(misses)))
        kept = ~(_to_cells(odd, totals.shape[1]) | stand_out(np.diff(totals, prepend=0)))
        kept[:, 0], kept[spikes] = True, False
    return kept


def _last_known(totals: np.ndarray) -> np.ndarray:
    """Each date's last delay with a known count, or -1."""
    return np.where(np.isnan(totals), -1, np.arange(totals.shape[1])).max(1)


def _terms(totals: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each delay but 0, its reports and the total so far. Both are 0 if unknown or not kept."""
    known = (
        ~np.isnan(new := np.diff(np.where(kept[:, :1], totals, np.nan))) & kept[:, -new.shape[1] :]
    )
    return np.where(known, new, 0), np.where(known, totals[:, 1:], 0)


class Expected(NamedTuple):
    """For the last dates, the latest last.

    Attributes:
        cells: The mean reports after each delay, shape `(date, delay)`.
        pending: Which of those come after the last known count.
        sizes: The negative binomial size that doubt about each date's own count gives them.
    """

    cells: np.ndarray
    pending: np.ndarray
    sizes: np.ndarray


def _expected(totals: np.ndarray, ordinary: np.ndarray, period: int) -> Expected:
    """`totals` never fall, and have shape `(date, delay)`. The last date is today."""
    cycle, delays = _cycle(period), np.arange(totals.shape[1])
    totals, ordinary = (x[-(_MEMORY * cycle + delays[-1]) :] for x in (totals, ordinary))
    ages = _ages(*totals.shape)
    totals = np.where(ages < 0, np.nan, totals)
    shares = _shares_in(*_terms(totals, ordinary), ages[:, 1:], period)
    today = np.arange(len(totals)), (last := _last_known(totals))
    counts, seen = np.nan_to_num(totals[today]), shares[today] * (last >= 0)
    usual, worth = _from_neighbours(counts * ordinary[:, 0], seen * ordinary[:, 0], period, cycle)
    # The less of a count is in, the less a surplus over its neighbours is scaled up.
    trust = 1 / (1 + (_SHARE_SD * (1 - seen)) ** 2 * np.maximum(usual * seen, counts))
    sizes = worth + trust * counts
    cells = (sizes / (worth / usual + trust * seen))[:, None] * np.diff(shares, prepend=0)
    return Expected(cells, delays > last[:, None], worth + counts)


def _ages(dates: int, delays: int) -> np.ndarray:
    """How long ago each cell was reported. It is negative for those to come."""
    return np.arange(dates)[::-1, None] - np.arange(delays)


def _shares_in(new: np.ndarray, so_far: np.ndarray, ages: np.ndarray, period: int) -> np.ndarray:
    """The share of each date's reports that is in after each delay.

    It is built from the share of the total so far that each delay brings, which holds even where
    nothing came before.
    """
    cycle, delays = _cycle(period), np.arange(new.shape[1])
    slow, quick = (0.5 ** (abs(ages) / (cycle * x)) for x in (_SLOW, _QUICK))
    came, out_of = (slow * new).sum(0), (slow * so_far).sum(0)
    # Where few dates are old enough to show a delay, it gets its plain share of all reports.
    plain = came / (out_of[0] + came[1:].sum() + 1e-9)
    worth = _FEW + out_of.max() / (_SLOW * cycle * _FEW)
    fresh = (came + worth * plain) / (
        out_of + worth * (1 - plain.sum() + plain.cumsum()) + 1e-9
    ) + 0 * new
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
        # Where none of those dates is known, the last that were stand in.
        cases, share = carried(np.where(share > 1e-9, [cases, share], np.nan))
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
    silent = (dates := np.arange(len(seen))) - np.maximum.accumulate(dates * (seen > 0))
    return recent * growth * effects, 1 / (doubt * (1 + silent / cycle))


def _errors(totals: np.ndarray, ordinary: np.ndarray, period: int, means: np.ndarray) -> np.ndarray:
    """The covariance of the relative errors in the reports to come, beyond what chance explains.

    Each past day's nowcast is made again, and compared with what has come since. That counts for
    more the more of it has come.
    """
    longest, cycle = totals.shape[1] - 1, _cycle(period)
    ages, new = _ages(longest, longest + 1), np.where(ordinary, np.diff(totals, prepend=0), np.nan)
    first = (means + 1e-3 * means.sum() + 1e-9) / (means.sum() + 1)
    weights, history = np.outer(first, first), np.isfinite(totals[:, 0]).sum()
    products = weights * _FIRST_SD**2 * (1 + np.eye(longest)) / 2
    for back in range(1, min(_REPLAYS * cycle, min(history, len(totals) - longest) - cycle) + 1):
        then = _expected(totals[:-back], ordinary[:-back], period)
        cells, sizes, since = then.cells[-longest:], then.sizes[-longest:], new[:-back][-longest:]
        came, due = (np.where((ages < 0) & ~np.isnan(since), x, 0).sum(1) for x in (since, cells))
        misses, scale = came - due, np.where(ages < 0, cells, 0).sum() + 1
        # Few reports say little beside the first guess.
        weight = 0.5 ** (back / (_FORGETTING * cycle)) / (max(scale, came.sum()) + _FEW) ** 2
        products += weight * (np.outer(misses, misses) - np.diag(due + due**2 / sizes))
        weights += weight * np.outer(due, due)
    return np.clip(products / weights, -1, 1)
