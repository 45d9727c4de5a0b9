"""The next counts of one series, or of many.

The default is an ensemble of pooled autoregressions on fourth roots, with their errors as their
uncertainty, and of a smooth curve while the history is short. Counts have shape `(series, time)`,
with NaN for unknown ones. A block is a week of daily counts if there are two, or else one count.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize, signal, stats

from jaxepi.data import calendar
from jaxepi.data.accepting import as_cases
from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, check_count, check_names, recorded_warnings, warn, warn_of
from jaxepi.forecasting.curves import bridged, curve_quantiles
from jaxepi.forecasting.peers import pauses
from jaxepi.inference.predictions import DRAWS, Forecast, Nowcast
from jaxepi.random.streams import seed_of
from jaxepi.reproduction.arguments import populations
from jaxepi.runtime.memory import check_room

_FEWEST, _ENOUGH, _STALEST, _FURTHEST = 3, 8, 4, 4  # The last three in weeks, or in longer steps.
_COMPLETIONS = 10  # Of a nowcast, each of which is forecast.

_OFFSET = 1.0  # Added before the root, which is steep at zero.
_DRIFT = 0.04  # Of the root, in a block: a sixth of the count. It is only a first guess.
_DAMPING, _FIRST_TREND = 0.6, (0.4, 0.2)  # Toward which the regressions are shrunk.
_RIDGE = 50.0
_REPEATED = 0.4  # The share of earlier years' change in the same weeks that is expected again.
_LEARNT = 30  # The weeks of history at which the regressions count as much as the smooth curve.
_FIRST_WORTH = 5  # The blocks of errors that the first guess at their variance is worth.
_LONGEST, _YEAR = 260, 365.25  # Blocks that are learnt from, and days.
_MEMBERS = (("own", "level", "peak"), ("own", "level", "shared"))

_Shape = tuple[int, int]  # Draws and steps.


def forecast(
    cases: Any,
    horizon: int = 4,
    *,
    population: Any = None,
    method: Literal["autoregression", "baseline"] = "autoregression",
    cumulative: bool = False,
    key: Any = 0,
) -> Forecast:
    """Forecast new counts from their own past, for one series or for many that learn together.

    A holiday's catch-up is shared with the days that it makes up for, and sudden zeros with none
    are unknown. To forecast from a model, use the `.forecast()` of its fit, posterior or filter.

    Args:
        cases: `Cases`, a file's path, a Series, a DataFrame, or daily counts of shape `(time,)` or
            `(group, time)`. NaN is unknown. The last counts are taken to be complete, unless they
            are a `Nowcast`, whose uncertainty is carried on.
        horizon: How many steps of the data to go past their last time.
        population: One number, one for each group in order, or a mapping from group to number. It
            puts the groups on one scale, which otherwise their mean counts do.
        method: `"autoregression"` regresses the change in each count's fourth root on the recent
            trends, the level and the season. Until there is half a year to learn from, a Gaussian
            process on the last weeks has most of the say. `"baseline"` is flat, with the past
            changes as its errors, as in the forecast hubs.
        cumulative: Whether the counts are running totals. The forecast is of new counts.
        key: A JAX key or a seed, for the order of the draws.

    Raises:
        InputError: If no series can be forecast. If only some cannot, they hold NaN.
    """
    check_count("horizon", horizon)
    check_names("method", [method], ("autoregression", "baseline"))
    with recorded_warnings() as warnings:
        cases, given = _completions(cases, cumulative)
        counts, people = np.atleast_2d(cases.counts), populations(population, cases)
        if method != "baseline" and cases.spacing in (1, 7):
            counts = np.array([_without_pauses(x, 7 if cases.spacing == 1 else 1) for x in counts])
        stale, usable = _screened(cases._with(counts=counts), horizon)
        steps, seed = horizon + int(stale[usable].max()), seed_of(key)
        check_room("horizon", steps, 40 * DRAWS * len(counts))
        random, paths = np.random.default_rng(seed), np.full((DRAWS, len(counts), steps), np.nan)
        active = usable & (np.nansum(counts, 1) > 0)
        for row in np.flatnonzero(usable & ~active):  # A constant rate, under Jeffreys's prior.
            rates = random.gamma(0.5, 1 / np.isfinite(counts[row]).sum(), (DRAWS, 1))
            paths[:, row] = random.poisson(rates, (DRAWS, steps))
        for one, part in zip(given, np.split(paths, len(given)), strict=True):
            one, shape = np.where(counts == cases.counts, one, counts), (len(part), steps)
            if method == "baseline":
                for row in np.flatnonzero(active):
                    part[:, row] = _flat(one[row], shape, random)
            elif active.any():
                sizes = people[active]
                part[:, active] = _regressed(one[active], sizes, cases.spacing, shape, random)
        paths = random.permutation(paths) if len(given) > 1 else paths
        wanted = np.where(usable, stale, 0)[:, None] + np.arange(horizon)
        paths = np.take_along_axis(paths, wanted[None], 2)
        whole = ~(given % 1 > 0).any((0, 2))[:, None]
        paths = np.where(whole, paths.round(), paths)
        paths = np.minimum(paths, np.nan_to_num(people, nan=np.inf)[:, None])
    settings = dict(method=method, horizon=horizon, seed=seed)
    times = calendar.following(cases.times, cases.spacing, horizon)
    return Forecast._of(paths, times, cases, settings, warnings)


def _completions(data: Any, cumulative: bool) -> tuple[Cases, np.ndarray]:
    """The counts, and versions of them on `(version, group, time)`.

    Those of a nowcast are its paths at even quantiles of their latest counts.
    """
    if not isinstance(data, Nowcast):
        cases = as_cases(data, cumulative).incidence()
        return cases, np.atleast_2d(cases.counts)[None]
    cases, draws = data._completed()
    order = np.nansum(draws[:, ::-1] * 0.7 ** np.arange(len(cases))[:, None], 1).argsort(1)
    step = order.shape[1] // _COMPLETIONS
    return cases, np.moveaxis(np.take_along_axis(draws, order[:, None, step // 2 :: step], 2), 2, 0)


def _without_pauses(counts: np.ndarray, week: int) -> np.ndarray:
    """With each pause and its catch-up shared out as usual. Zeros with no catch-up are unknown."""
    mended = counts.copy()
    for run, usual in pauses(counts, week, 0.25, 20):
        end, last = run.stop, min(len(counts), 2 * run.stop - run.start + 1)
        while end < last and counts[end] > 1.25 * usual[end]:
            end += 1
        both, after = slice(run.start, end), slice(run.stop, end)
        if (counts - usual)[after].sum() > (usual - counts)[run].sum() / 2:
            mended[both] = usual[both] * counts[both].sum() / usual[both].sum()
        elif not counts[run].any():
            mended[run] = np.where(usual[run] > 0, np.nan, 0)
    return mended


def _screened(cases: Cases, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """For each series, the unknown counts at its end, and whether it can be forecast."""
    counts, groups, week = np.atleast_2d(cases.counts), cases.groups, 7 if cases.spacing == 1 else 1
    known, stale = np.isfinite(counts).sum(1), np.isfinite(counts)[:, ::-1].argmax(1)
    usable = (known >= _FEWEST) & (stale <= _STALEST * week)
    needs = f"needs {_FEWEST} known counts, one of them among the last {_STALEST * week + 1}"
    if not usable.any():
        raise InputError(f"A forecast {needs}. Give more data, or leave out the unknown end.")
    none = np.nansum(counts, 1) == 0
    short = (known < _ENOUGH * week) & (known.sum() < 10 * _ENOUGH * week)
    dropped = np.array(
        [any(x.stop == len(y) for x, _ in pauses(y, week, 0.25, 20)) for y in counts]
    )
    cautions = {
        "The last counts{} are unknown, or are sudden zeros, so the forecast goes on from those "
        "before, and is wider.": stale > 0,
        "There are no cases{}, so the forecast says only how few could have been missed by chance. "
        "It cannot foresee an outbreak.": none,
        f"There are fewer than {_ENOUGH * week} counts{{}}, which is too few to learn the errors "
        "from, so intervals may not cover.": short & ~none,
        "The last count{} is under a quarter of those before. If it is incomplete, make it "
        "unknown or give a nowcast, or the forecast will be far too low.": dropped,
    }
    warn_of(~usable, groups, f"There is no forecast{{}}, since one {needs}.")
    for message, marked in cautions.items():
        warn_of(usable & marked, groups, message)
    if horizon > (most := _FURTHEST * week):
        warn(f"Past {most} steps the forecast is untested, so intervals may not cover.")
    return stale, usable


def _flat(counts: np.ndarray, shape: _Shape, random: Generator) -> np.ndarray:
    known = counts[np.isfinite(counts)]
    changes = random.choice(np.diff(known), (shape[0] // 2, shape[1]))
    walks = (changes * random.choice([-1, 1], changes.shape)).cumsum(1)
    return np.maximum(known[-1] + np.concatenate([walks, -walks]), 0)


def _regressed(
    counts: np.ndarray, people: np.ndarray, spacing: float, shape: _Shape, random: Generator
) -> np.ndarray:
    """The quantiles, joined into paths as a random walk's are, and as alike as the series were."""
    (draws, steps), sizes = shape, np.nanmean(counts, 1) + 1
    sizes = people * np.median(sizes / people) if np.isfinite(people).all() else sizes
    shares = (np.arange(draws) + 0.5) / draws
    quantiles = _autoregression_quantiles(counts, sizes, spacing, steps, shares)
    alike, own = _alike(counts, 7 if spacing == 1 else 1), random.normal(size=quantiles.shape)
    normals = alike**0.5 * random.normal(size=(draws, 1, steps)) + (1 - alike) ** 0.5 * own
    return np.take_along_axis(quantiles, normals.cumsum(2).argsort(0).argsort(0), 0)


def _alike(counts: np.ndarray, week: int) -> float:
    """The mean correlation between two series' latest changes."""
    roots = counts[:, -26 * week :] ** 0.25
    changes = np.nan_to_num(roots[:, week:] - roots[:, :-week])
    changes /= np.linalg.norm(changes, axis=1, keepdims=True) + 1e-12
    pairs = np.sum(changes.sum(0) ** 2) - np.sum(changes**2)
    return float(np.clip(pairs / max(len(counts) * (len(counts) - 1), 1), 0, 1))


class _Past(NamedTuple):
    """What was known at each time, on `(series, time)` and then the terms.

    Attributes:
        roots: Of the counts, in each series' own unit.
        level: Their mean over the last block, with gaps bridged.
        terms: By kind, what the change to come is regressed on.
        spreads: What its variance is regressed on. The first is that of a Poisson count.
        weekdays: How far each root lies from its week's level.
        block: The counts in a block, which are `spacing` days apart.
    """

    roots: np.ndarray
    level: np.ndarray
    terms: dict[str, np.ndarray]
    spreads: np.ndarray
    weekdays: np.ndarray
    block: int
    spacing: float


def _autoregression_quantiles(
    counts: np.ndarray, sizes: np.ndarray, spacing: float, steps: int, shares: np.ndarray
) -> np.ndarray:
    """For the `steps` after each series' last known count, shape `(share, series, step)`.

    Series are alike once divided by their `sizes`. Each horizon has its own regressions.
    """
    block = 7 if spacing == 1 and counts.shape[1] >= 14 else 1
    counts, unit = counts[:, -_LONGEST * block :], sizes[:, None] ** 0.25
    past = _past((counts + _OFFSET) ** 0.25 / unit, unit, block, spacing)
    roots = np.zeros((len(shares), len(counts), steps))
    for step in range(steps):
        for kinds in _MEMBERS:
            roots[..., step] += _member(past, kinds, step + 1, shares)
    period = 7 if spacing == 1 else 1
    curves = curve_quantiles(past.roots * unit, period, steps, shares)
    seen = np.isfinite(counts).any(0).sum()
    share = min(seen / max(_ENOUGH, 2 * period), 1) ** 2  # A few counts show no curve.
    share /= 1 + (seen / (period * _LEARNT)) ** 2
    roots = share * curves + (1 - share) * unit * roots / len(_MEMBERS)
    return np.maximum(np.maximum(roots, 0) ** 4 - _OFFSET, 0)


def _lagged(rows: np.ndarray, lag: int) -> np.ndarray:
    return rows[:, np.maximum(np.arange(rows.shape[1]) - lag, 0)]


def _past(roots: np.ndarray, unit: np.ndarray, block: int, spacing: float) -> _Past:
    known, filled = np.isfinite(roots), bridged(roots)
    level = np.mean([_lagged(filled, lag) for lag in range(block)], 0)
    changes = [_lagged(level, k * block) - _lagged(level, (k + 1) * block) for k in range(4)]
    poisson, weekdays, rate = 1 / (4 * level * unit**2) ** 2, filled - level, 0.15 / block
    bends = (changes[0] - changes[1]) ** 2 / 6 + (weekdays - _lagged(weekdays, block)) ** 2 / 2
    rough = signal.lfilter([rate], [1, rate - 1], bends, zi=(1 - rate) * poisson[:, :1])[0]
    weights = known / (poisson + rough + _DRIFT**2) + 1e-12

    def shared(rows: np.ndarray) -> np.ndarray:
        """The mean over the series, in which an erratic one has little say."""
        return np.broadcast_to(np.average(rows, 0, weights), rows.shape)

    height = level - np.nanmean(roots, 1, keepdims=True)
    trend = [shared(x) for x in changes[:3]]
    terms = dict(
        own=changes,
        level=[height / 5, shared(height) / 5],
        shared=[*trend, 2 * trend[0] * height],
        peak=[0.4 * np.maximum(height, 0) ** 2],
    )
    spreads = [poisson, rough, level**2, changes[0] ** 2, shared(changes[0] ** 2), trend[0] ** 2]
    stacked = {kind: np.stack(x, -1) for kind, x in terms.items()}
    return _Past(roots, level, stacked, np.stack(spreads, -1), weekdays, block, spacing)


def _design(past: _Past, kinds: tuple[str, ...], step: int) -> tuple[np.ndarray, np.ndarray]:
    """The terms for a change over `step` times, and the first guess at that change."""
    block, spacing = past.block, past.spacing
    blocks, times = (step + block // 2) / block, np.arange(past.level.shape[1])
    terms = [past.terms[kind] for kind in kinds]
    guess = past.terms["own"][..., :2] @ _FIRST_TREND * (1 - _DAMPING**blocks) / (1 - _DAMPING)
    if years := int(len(times) * spacing / _YEAR):
        lags = np.round(np.arange(1, years + 1) * _YEAR / spacing).astype(int)
        level, at = past.level.mean(0), times - lags[:, None]
        changes = level[np.clip(at + step, 0, times)] - level[at.clip(0)]
        guess += _REPEATED * np.sum(changes * (at >= 0), 0) / (np.sum(at >= 0, 0) + 1)
        now, then = (np.exp(2j * np.pi * (times + x) * spacing / _YEAR) for x in (0, step))
        change = (then - now) / blocks / 2
        terms.append(past.level[..., None] * np.column_stack([change.real, change.imag]))
    if block > 1:
        weeks = np.mean([_lagged(past.weekdays, block * k) for k in range(3)], 0)
        week = np.array([_lagged(weeks, lag) for lag in range(block)])
        guess = guess + (effect := week[-step % block] - week.mean(0))
        terms.append(effect[..., None] / blocks)
    return np.concatenate(terms, -1) * blocks, guess


def _member(past: _Past, kinds: tuple[str, ...], step: int, shares: np.ndarray) -> np.ndarray:
    """Quantiles of the roots, shape `(share, series)`."""
    (terms, guess), block, blocks = _design(past, kinds, step), past.block, -(-step // past.block)
    now = np.arange(len(terms)), -1 - np.isfinite(past.roots)[:, ::-1].argmax(1)
    later = np.pad(past.roots, ((0, 0), (0, step)), constant_values=np.nan)[:, step:]
    used = np.isfinite(later + past.roots) & (np.arange(later.shape[1]) >= 2 * block - 1)
    first = past.spreads[..., :4] @ [1, 1, _DRIFT**2 * blocks**2, blocks**2 / 4]
    change, variance, errors = guess[now], first[now], np.zeros(0)
    if used.any():
        ridge = _RIDGE * block * len(later) ** 0.5
        wanted = (later - past.level - guess)[used]
        slopes, doubt, scales, errors = _fitted(
            terms[used], wanted, past.spreads[used], first[used], ridge
        )
        # Errors that overlap in time, or that come together, are worth less than their number.
        worth = used.sum() / (block * blocks * len(later) ** 0.5)
        change = change + terms[now] @ slopes
        variance += (past.spreads[now] @ scales - variance) * worth / (worth + _FIRST_WORTH)
        variance += np.einsum("su,uv,sv->s", terms[now], doubt, terms[now]) * block * blocks
    shape = stats.t.ppf(shares, 4) / 2**0.5
    if (count := len(errors) / (block * blocks)) > 1:
        shape += (np.quantile(errors - np.median(errors), shares) - shape) * count / (count + 50)
    return past.level[now] + change + np.sqrt(variance) * shape[:, None]


def _fitted(
    terms: np.ndarray, wanted: np.ndarray, spreads: np.ndarray, variance: np.ndarray, ridge: float
) -> tuple[np.ndarray, ...]:
    """Huber's regression, in turn with that of its variance.

    It gives the slopes, their covariance, the variance's slopes, and the standardised errors.
    """
    weights, least = 1 / variance, spreads[:, 0] / 2
    for _ in range(4):
        doubt = np.linalg.inv((terms.T * weights) @ terms + ridge * np.eye(terms.shape[1]))
        errors = wanted - terms @ (slopes := doubt @ (terms.T @ (weights * wanted)))
        squares = np.minimum(errors**2 / variance, 16) - least / variance
        scales = optimize.nnls(spreads / variance[:, None], squares)[0]
        scales[0] += 0.5
        variance = spreads @ scales
        weights = 1 / np.maximum(abs(errors) * variance**0.5, variance)
    return slopes, doubt, scales, errors / variance**0.5
