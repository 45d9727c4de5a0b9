"""An ensemble of pooled autoregressions on fourth roots, with their errors as their uncertainty.

Counts have shape `(series, time)`, with NaN for unknown ones. Each horizon has its own regressions.
A block is a week of daily counts if there are two, and otherwise one count.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, signal, stats

_OFFSET = 1.0  # Added before the root, which is steep at zero.
_DRIFT = 0.04  # Of the root, in a block: a sixth of the count. It is only a first guess.
_DAMPING, _FIRST_TREND = 0.6, (0.4, 0.2)  # Toward which the regressions are shrunk.
_RIDGE = 50.0
_FIRST_WORTH = 5  # The blocks of errors that the first guess at their variance is worth.
_LONGEST, _YEAR = 260, 365.25  # Blocks that are learnt from, and days.
_MEMBERS = (("own", "level", "season", "peak"), ("own", "level", "season", "shared"))


class _Past(NamedTuple):
    """What was known at each time, on `(series, time)` and then the terms.

    Attributes:
        roots: Of the counts, in each series' own unit.
        level: Their mean over the last block, with gaps bridged.
        terms: By kind, what the change to come is regressed on.
        spreads: What its variance is regressed on. The first is that of a Poisson count.
        weekdays: How far each root lies from its week's level.
    """

    roots: np.ndarray
    level: np.ndarray
    terms: dict[str, np.ndarray]
    spreads: np.ndarray
    weekdays: np.ndarray


def autoregression_quantiles(
    counts: np.ndarray, sizes: np.ndarray, spacing: float, steps: int, shares: np.ndarray
) -> np.ndarray:
    """For the `steps` after each series' last known count, shape `(share, series, step)`.

    Series are alike once divided by their `sizes`.
    """
    block = 7 if spacing == 1 and counts.shape[1] >= 14 else 1
    counts, unit = counts[:, -_LONGEST * block :], sizes[:, None] ** 0.25
    past = _past((counts + _OFFSET) ** 0.25 / unit, unit, block)
    now = np.arange(len(counts)), -1 - np.isfinite(counts)[:, ::-1].argmax(1)
    found = np.zeros((len(shares), len(counts), steps))
    for step in range(steps):
        for kinds in _MEMBERS:
            found[..., step] += _member(past, kinds, spacing, block, step + 1, now, shares)
    return np.maximum((np.maximum(found / len(_MEMBERS), 0) * unit) ** 4 - _OFFSET, 0)


def _lagged(rows: np.ndarray, lag: int) -> np.ndarray:
    return rows[:, np.maximum(np.arange(rows.shape[1]) - lag, 0)]


def _past(roots: np.ndarray, unit: np.ndarray, block: int) -> _Past:
    times, known = np.arange(roots.shape[1]), np.isfinite(roots)
    filled = np.array([np.interp(times, times[k], x[k]) for x, k in zip(roots, known, strict=True)])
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
    return _Past(roots, level, stacked, np.stack(spreads, -1), weekdays)


def _design(
    past: _Past, kinds: tuple[str, ...], spacing: float, block: int, step: int
) -> tuple[np.ndarray, np.ndarray]:
    """The terms for a change over `step` times, and the first guess at that change."""
    blocks, times = (step + block // 2) / block, np.arange(past.level.shape[1])
    terms = [past.terms[kind] for kind in kinds if kind in past.terms]
    guess = past.terms["own"][..., :2] @ _FIRST_TREND * (1 - _DAMPING**blocks) / (1 - _DAMPING)
    if "season" in kinds and len(times) * spacing > _YEAR:
        now, then = (np.exp(2j * np.pi * (times + x) * spacing / _YEAR) for x in (0, step))
        change = (then - now) / blocks / 2
        terms.append(past.level[..., None] * np.column_stack([change.real, change.imag]))
    if block > 1:
        weeks = np.mean([_lagged(past.weekdays, block * k) for k in range(3)], 0)
        week = np.array([_lagged(weeks, lag) for lag in range(block)])
        guess = guess + (effect := week[-step % block] - week.mean(0))
        terms.append(effect[..., None] / blocks)
    return np.concatenate(terms, -1) * blocks, guess


def _member(
    past: _Past,
    kinds: tuple[str, ...],
    spacing: float,
    block: int,
    step: int,
    now: tuple[np.ndarray, np.ndarray],
    shares: np.ndarray,
) -> np.ndarray:
    """Quantiles of the roots, shape `(share, series)`."""
    (terms, guess), blocks = _design(past, kinds, spacing, block, step), -(-step // block)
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
