"""Fit curves to the running sums of a series and its resamples, choosing the window in each.

A job is one series and `LANES` of its resamples, which advance together on the last axis.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.inference.optimize.resampling import redrawn
from jaxepi.random import streams
from jaxepi.reproduction.r0.blocks import padded, run_jobs
from jaxepi.reproduction.r0.curves.window_rules import chi_square_log_odds

LANES = 64


class Curve(Protocol):
    """A family of curves f, fitted by the least sum of (f - C)² / f. It is hashable.

    Attributes:
        free: The number of free parameters.
        size: The length of a position, which may also hold fixed ones.
        starts: How many starts the series itself is fitted from.
    """

    @property
    def free(self) -> int: ...

    @property
    def size(self) -> int: ...

    @property
    def starts(self) -> int: ...

    def start(self, known: Any, totals: Array, rows: Array, lanes: Array) -> Array:
        """A position for each lane, shape `(size, lane)`, from totals of shape `(time, lane)`."""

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


class _Job(NamedTuple):
    counts: Any
    least: Any
    most: Any
    population: Any
    first_lane: Any


def fit_windows(
    curves: tuple[Curve, Curve],
    known: tuple[Any, Any],
    counts: np.ndarray,
    spans: tuple[np.ndarray, np.ndarray],
    population: np.ndarray,
    scheme: str,
    resamples: int,
    key: Array,
) -> tuple[Fits, Fits]:
    """The fits of each series from each start, and those of its resamples.

    Args:
        curves: The one that chooses the window, and the one that gives the estimate.
        known: What each of them takes as known: a named tuple with a `population`.
        spans: The least and the most rows of each series' window.
    """
    originals = max(curve.starts for curve in curves)
    firsts = np.arange(0, originals + resamples, LANES)
    own = (padded(counts, spans[1].max()), *spans, population)
    jobs = _Job(*(np.repeat(x, len(firsts), 0) for x in own), np.tile(firsts, len(counts)))  # type: ignore[call-arg]
    found = run_jobs(_fit_job, (curves, scheme), (known, jax.random.key_data(key)), jobs)
    found = Fits(*(x.reshape(len(counts), -1, *x.shape[2:]) for x in found))
    return (
        Fits(*(x[:, :originals] for x in found)),
        Fits(*(x[:, originals : originals + resamples] for x in found)),
    )


def _fit_job(static: tuple[Sequence[Curve], str], shared: Any, job: _Job) -> Fits:
    ((rule, curve), scheme), (both, key) = static, shared
    rule_known, known = (one._replace(population=job.population) for one in both)
    lanes = job.first_lane + jnp.arange(LANES)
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


def _totals(scheme: str, key: Array, job: _Job, resample: Array) -> Array:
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


def _best_window(curve: Curve, known: Any, totals: Array, job: _Job, lanes: Array) -> Fits:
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
    first = (job.least, start, Fits(start, worst, jnp.zeros_like(lanes), worst), jnp.array(True))
    return lax.while_loop(lambda state: state[3], longer, first)[2]


def rough_growth(totals: Array, rows: Array) -> Array:
    """The growth in a row, from the totals a third and all of the way through each window."""
    early, last = (jnp.take_along_axis(totals, row[None], 0)[0] for row in (rows // 3, rows - 1))
    return jnp.log(last / early) / (rows - 1 - rows // 3)
