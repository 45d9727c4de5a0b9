"""Fit curves to the running sums of a series and its resamples, choosing the window in each.

A job is one series and `LANES` of its resamples, which advance together on the last axis.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.inference.optimize.resampling import redrawn
from jaxepi.random import streams
from jaxepi.random.elementary import log_ratio
from jaxepi.reproduction.r0.blocks import Outbreaks, padded, run_jobs

LANES = 64

_MOST_STEPS = 100


@dataclass(frozen=True)
class Curve(abc.ABC):
    """A family of curves f, fitted by the least sum of (f - C)² / f. It is hashable.

    Attributes:
        free: The number of free parameters.
        size: The length of a position, which may also hold fixed ones.
        starts: How many starts the series itself is fitted from.
    """

    free: int = 2
    size: int = 2
    starts: int = 1

    @abc.abstractmethod
    def start(self, known: Any, totals: Array, rows: Array, lanes: Array) -> Array:
        """A position for each lane, shape `(size, lane)`, from totals of shape `(time, lane)`."""

    @abc.abstractmethod
    def fit(self, known: Any, totals: Array, rows: Array, start: Array) -> tuple[Array, Array]:
        """The best position and its loss in the first `rows` rows, which may differ by lane."""


class Fits(NamedTuple):
    """Each with the axes `(series, lane)` first. The lanes of the series itself come first.

    Attributes:
        score: The window rule's criterion.
    """

    position: Any
    loss: Any
    window: Any
    score: Any


def fit_windows(
    curves: tuple[Curve, Curve],
    known: tuple[Any, Any],
    outbreaks: Outbreaks,
    scheme: str,
    resamples: int,
    key: Array,
) -> tuple[Fits, Fits]:
    """The fits of each series from each start, and those of its resamples.

    Args:
        curves: The one that chooses the window, and the one that gives the estimate.
        known: What each of them takes as known: a named tuple with a `population`.
    """
    originals, count = max(curve.starts for curve in curves), len(outbreaks.counts)
    firsts = np.arange(0, originals + resamples, LANES)
    outbreaks = outbreaks._replace(counts=padded(outbreaks.counts, outbreaks.most.max()))
    jobs = outbreaks.only(np.arange(count).repeat(len(firsts))), np.tile(firsts, count)
    fits = run_jobs(_fit_job, (curves, scheme), (known, jax.random.key_data(key)), jobs)
    fits = Fits(*(x.reshape(count, -1, *x.shape[2:]) for x in fits))
    return (
        Fits(*(x[:, :originals] for x in fits)),
        Fits(*(x[:, originals : originals + resamples] for x in fits)),
    )


def _fit_job(
    static: tuple[Sequence[Curve], str], shared: Any, own: tuple[Outbreaks, Array]
) -> Fits:
    ((rule, curve), scheme), (both, key), (job, first_lane) = static, shared, own
    rule_known, known = (one._replace(population=job.population) for one in both)
    lanes = first_lane + jnp.arange(LANES)
    totals = _totals(scheme, key, job, lanes - max(rule.starts, curve.starts))

    def work() -> Fits:
        best = _best_window(rule, rule_known, totals, job, lanes)
        if curve != rule:
            start = curve.start(known, totals, best.window, lanes)
            best = Fits(*curve.fit(known, totals, best.window, start), best.window, best.score)
        return best._replace(position=best.position.T)

    zeros = jnp.zeros(LANES)
    nothing = Fits(jnp.zeros((LANES, curve.size)), zeros, jnp.zeros_like(lanes), zeros)
    return lax.cond(job.most > 0, work, lambda: nothing)


def _totals(scheme: str, key: Array, job: Outbreaks, resample: Array) -> Array:
    """The running sums of each resample; of the series itself where `resample` is negative."""
    stream = streams.from_key(jax.random.wrap_key_data(key))
    # The first counts name the stream. So series differ in their luck, but a series has the same
    # resamples wherever it stands in a batch.
    for row in range(4):
        stream = streams.child(stream, jnp.minimum(job.counts[row], 2**31))
    stream = streams.child(stream, jnp.maximum(resample, 0))

    def add(row: Array, totals: Array) -> Array:
        count = jnp.full(LANES, job.counts[row])
        new = jnp.where(resample < 0, count, redrawn(scheme, streams.child(stream, row), count))
        return lax.dynamic_update_index_in_dim(totals, totals[row - 1] + new, row, 0)

    return lax.fori_loop(1, job.most, add, jnp.full((len(job.counts), LANES), job.counts[0]))


def _best_window(curve: Curve, known: Any, totals: Array, job: Outbreaks, lanes: Array) -> Fits:
    State = tuple[Array, Array, Fits, Array]

    def longer(state: State) -> State:
        rows, start, best, _ = state
        window = jnp.full_like(lanes, rows)
        position, loss = curve.fit(known, totals, window, start)
        score = chi_square_log_odds(loss, jnp.maximum(rows - curve.free, 1))
        wins = (score < best.score) | (rows == job.least)
        best = jax.tree.map(partial(jnp.where, wins), Fits(position, loss, window, score), best)
        # The loss only grows with the window, which bounds what any longer one can score.
        bound = chi_square_log_odds(loss, jnp.maximum(job.most - curve.free, 1))
        return rows + 1, position, best, (rows < job.most) & (bound < best.score).any()

    start = curve.start(known, totals, jnp.full_like(lanes, job.least), lanes)
    worst = jnp.full(LANES, jnp.inf)
    unfitted = Fits(start, worst, jnp.zeros_like(lanes), worst)
    first = (jnp.asarray(job.least), start, unfitted, jnp.array(True))
    return lax.while_loop(lambda state: state[3], longer, first)[2]


def rough_growth(totals: Array, rows: Array) -> Array:
    """The growth in a row, from the totals a third and all of the way through each window."""
    early, last = (jnp.take_along_axis(totals, row[None], 0)[0] for row in (rows // 3, rows - 1))
    return jnp.log(last / early) / (rows - 1 - rows // 3)


def chi_square_log_odds(loss: Array, freedom: Array) -> Array:
    """log(P / (1 - P)) for the distribution function P, with one number of degrees of freedom.

    The published rule chooses the window whose loss has the least P. The odds order the windows as
    P does, and still tell them apart where P rounds to 0 or 1.
    """
    a, x = freedom / 2, jnp.clip(loss / 2, 1e-100, 1e100)
    below, above = jnp.minimum(x, a + 1), jnp.maximum(x, a + 1)
    terms = (14 + 6 * jnp.sqrt(a)).astype(jnp.int32)

    def inward(done: Array, tails: tuple[Array, Array]) -> tuple[Array, Array]:
        # The lower incomplete gamma's series, and the upper one's continued fraction.
        n, (series, fraction) = terms - done, tails
        return 1 + series * below * (1 / (a + n)), n * (n - a) / (above + 2 * n + 1 - a - fraction)

    series, fraction = lax.fori_loop(0, terms, inward, (jnp.ones_like(x), jnp.zeros_like(x)))
    lower = x < a + 1
    factor = jnp.where(lower, series / a, 1 / (above + 1 - a - fraction))
    log_tail = a * log_ratio(x, 1.0) - x - lax.lgamma(a) + log_ratio(factor, 1.0)
    log_odds = log_tail - log_ratio(1 - jnp.exp(log_tail), 1.0)
    return jnp.where(jnp.isfinite(loss), jnp.where(lower, log_odds, -log_odds), jnp.inf)


class Exponential(Curve):
    """The `growth` method: a exp(r t) (Chowell et al. 2007). A position is r in one row, and a.

    With S = Σ exp(r t) and Q = Σ C² exp(-r t), the best a is √(Q / S) and the loss is
    2 √(S Q) - 2 Σ C. So r minimises log S + log Q, which is convex.
    """

    def start(self, known: Any, totals: Array, rows: Array, lanes: Array) -> Array:
        return jnp.stack([rough_growth(totals, rows), totals[0]])

    def fit(self, known: Any, totals: Array, rows: Array, start: Array) -> tuple[Array, Array]:
        def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
            rate, *_, steps = state
            s, s1, s2, q, q1, q2, observed = _sums(totals, rows, rate)
            slope, curvature = s1 / s - q1 / q, s2 / s - (s1 / s) ** 2 + q2 / q - (q1 / q) ** 2
            step = jnp.clip(-slope / curvature, -2 / rows, 2 / rows)
            loss = 2 * jnp.sqrt(s * q) * (1 + slope * step / 4) - 2 * observed
            moving = (jnp.abs(step) * rows > 1e-5).any()
            return rate + step, jnp.sqrt(q / s), jnp.maximum(loss, 0), moving, steps + 1

        first: tuple[Array, ...] = (*start, start[1], jnp.array(True), jnp.array(0))
        last = lax.while_loop(lambda s: s[3] & (s[4] < _MOST_STEPS), newton, first)
        return jnp.stack(last[:2]), last[2]


def _sums(totals: Array, rows: Array, rate: Array) -> tuple[Array, ...]:
    """S and Q, each with its sums weighted by t and t², and Σ C."""
    factor, inverse = jnp.exp(rate), jnp.exp(-rate)

    def add(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rising, falling, *sums = carry
        total = jnp.where(t < rows, totals[t], 0)
        s, q = jnp.where(t < rows, rising, 0), total * total * falling
        terms = (s, s * t, s * (t * t), q, q * t, q * (t * t), total)
        return rising * factor, falling * inverse, *map(jnp.add, sums, terms)

    one = jnp.ones_like(rate)
    return lax.fori_loop(0, rows.max(), add, (one, one, *[0 * one] * 7))[2:]
