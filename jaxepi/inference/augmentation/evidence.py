"""The probability of the record under a model, with its unknowns and missing events summed out.

It is importance sampling about the posterior, with a particle filter's estimate of each draw's
likelihood (Touloupou, Alzahrani, Neal, Spencer & McKinley 2018). The particles take the dated
events as given, and draw only the others.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special, stats

from jaxepi.inference.augmentation.chains import Run
from jaxepi.inference.augmentation.inputs.outbreak import Outbreak
from jaxepi.inference.augmentation.posterior import (
    NEVER,
    Position,
    Target,
    by_source,
    chances,
    is_possible,
    log,
    log_factorial,
    reports_density,
    setting,
)
from jaxepi.inference.particle.bootstrap import systematic
from jaxepi.models import dynamics
from jaxepi.models.dynamics import sum_of
from jaxepi.random import streams, variates
from jaxepi.random.streams import numpy_random
from jaxepi.runtime.batching import PerReplicate
from jaxepi.runtime.sharding import run_each

_PARTICLES, _BLOCK, _MOST_FILTERS = 1024, 64, 2048
_ENOUGH = 50  # Effective draws, for an error of 0.14.
_FREEDOM = 5


class _Sums(NamedTuple):
    """The known sums of the flows' totals, and a factor for each flow's undated events.

    Those are drawn as if each had its `tilt`, so that a fair share of particles meets the sums.
    """

    weights: Any
    values: Any
    most: Any  # Of each flow's undated events.
    tilts: Any


def log_evidence(outbreak: Outbreak, run: Run, key: Array) -> tuple[float, float]:
    """And its Monte Carlo error. It is worked out for the most probable number of changes."""
    target, known, random = outbreak.target, outbreak.known, numpy_random(key)
    free, levels, days = (np.concatenate(x) for x in run.draws.positions)
    present = (days < known.days.count).sum(1)
    usual = present == (count := int(np.bincount(present).argmax()))
    # A day's probability is spread evenly over it, so that one continuous proposal serves for all.
    points = np.hstack([free, levels, days[:, :count] + random.random((len(days), count))])[usual]
    moving = np.ptp(points, axis=0) > 0
    shape = np.atleast_2d(np.cov(points[:, moving].T)) if moving.any() else None
    proposal = shape is not None and stats.multivariate_t(points.mean(0)[moving], shape, _FREEDOM)
    most = np.nan_to_num(known.totals, nan=np.inf) - target.record.dated.sum(1)
    sums = _Sums(known.sums, known.values, most, _tilts(outbreak, np.concatenate(run.draws.counts)))
    logs = np.zeros(0)
    for block in range(_MOST_FILTERS // _BLOCK):
        drawn, own = np.tile(points[0], (_BLOCK, 1)), np.zeros(_BLOCK)
        if proposal:
            drawn[:, moving] = proposal.rvs(_BLOCK, random).reshape(_BLOCK, -1)
            own -= proposal.logpdf(drawn[:, moving])
        *continuous, switches = np.split(drawn, np.cumsum([free.shape[1], levels.shape[1]]), 1)
        switches = np.floor(switches).clip(0, known.days.count - 1).astype(int)
        if target.switches is not None:
            inside = (abs(drawn[:, drawn.shape[1] - count :] - switches - 0.5) <= 0.5).all(1)
            prior = target.switches.chances[np.arange(count), switches].prod(1)
            with np.errstate(divide="ignore"):
                ordered = inside & (np.diff(switches) > 0).all(1)
                own += np.log(target.switches.weights[count] * prior * ordered)
        absent = np.full((_BLOCK, days.shape[1] - count), known.days.count)
        position = Position._make([*continuous, np.hstack([switches, absent]).astype(float)])
        words = jax.random.key_data(jax.random.split(jax.random.fold_in(key, block), _BLOCK))
        rows = jax.tree.map(PerReplicate, (position, words))
        own += jax.device_get(run_each(_filter, target, sums, *rows))
        logs = np.append(logs, np.where(own > NEVER / 2, own, -np.inf))
        size = 1 / np.sum(special.softmax(logs) ** 2) if np.isfinite(logs).any() else 0
        if size >= _ENOUGH:
            break
    # With a known total, each choice of the events that kept their dates is as likely as another.
    sampled = np.where(target.record.watched.any(1), 0, target.record.sampled.sum(1))
    lost = np.where(sampled, most, 0)
    choices = np.sum([1, -1, -1] @ special.gammaln([sampled + lost + 1, sampled + 1, lost + 1]))
    value = special.logsumexp(logs) - np.log(len(logs) * usual.mean()) - choices
    return float(value), float(np.sqrt(1 / size - 1 / len(logs))) if size else np.inf


def _tilts(outbreak: Outbreak, counts: np.ndarray) -> np.ndarray:
    """The posterior's undated events, as a share of all on their days. Reporting has its own."""
    record, mean = outbreak.target.record, counts.mean(0)
    undated, whole = (((x * record.open).sum(1) + 0.5) for x in (mean - record.dated, mean))
    return np.where(record.watched.any(1), 1, undated / whole)


def _filter(target: Target, sums: _Sums, position: Position, words: Array) -> Array:
    """The log prior of the continuous unknowns, and an estimate of the log likelihood."""
    model, record, (values, prior) = target.model, target.record, target.values(position)
    given = setting(target, values)
    factors = record.open * sums.tilts[:, None] * jnp.exp(given.missed)

    def day(undated: Array, inputs: Any) -> tuple[Array, Array]:
        time, daily, before, dated, sampled, factor, key = inputs
        one = replace(target, times=time[None])
        state = dynamics.moved(model, tuple(target.initial), tuple(undated + before[:, None]))

        def rates_of(state: Any) -> Any:
            lifted = jax.tree.map(lambda x: x[None], (daily, state))
            return tuple(x[0] for x in one.rates(*lifted))

        state = tuple(jnp.broadcast_to(x, _PARTICLES) for x in state)
        rates = jax.vmap(rates_of)(state)
        each, stream = chances(model, rates), streams.from_key(key)
        new: list[Any] = [None] * len(each)
        weight = sum_of(jnp.where(x >= 0, 0, NEVER) for x in rates)
        for source, flows in by_source(model).items():
            wanted = {f: factor[f] * each[f] for f in flows}
            if source is None:
                weight += sum_of(wanted[f] - each[f] for f in flows)
                for f in flows:
                    new[f] = variates.poisson(streams.child(stream, f), wanted[f])
                continue
            left = state[source] - sum_of(dated[f] for f in flows)
            rest = jnp.exp(-sum_of(rates[f] for f in flows)) + sum_of(wanted.values())
            ways = log_factorial(state[source]) - log_factorial(left) + left * log(rest)
            weight, left = weight + jnp.where(left < 0, NEVER, ways), jnp.maximum(left, 0)
            for f in flows:
                share = jnp.clip(wanted[f] / jnp.maximum(rest, 1e-300), 0, 1)
                new[f] = variates.binomial(streams.child(stream, f), left, share)
                left, rest = left - new[f], rest - wanted[f]
        for f, more in enumerate(new):
            # Where the dated are no sample of the day's events, their choice does not count.
            ways = log_factorial(more) - log_factorial(more + dated[f] - sampled[f])
            weight += dated[f] * log(each[f]) + ways - log_factorial(sampled[f])
        undated += jnp.stack(new)
        sound = is_possible(weight) & (undated <= sums.most[:, None]).all(0)
        weight = jnp.where(sound, weight, NEVER)
        shares = jnp.exp(weight - weight.max())
        ancestors = systematic(jax.random.fold_in(key, 1), shares)
        return undated[:, ancestors], weight.max() + jnp.log(shares.mean())

    keys = jax.random.split(jax.random.wrap_key_data(words), len(target.times))
    before = jnp.cumsum(record.dated, 1) - record.dated
    days = target.times, given.daily, before.T, record.dated.T, record.sampled.T, factors.T, keys
    undated, increments = lax.scan(day, jnp.zeros((len(model.flows), _PARTICLES)), days)
    met = (sums.weights @ (undated + record.dated.sum(1)[:, None]) == sums.values[:, None]).all(0)
    untilted = jax.nn.logsumexp(jnp.where(met, -jnp.log(sums.tilts) @ undated, NEVER))
    ends = untilted - np.log(_PARTICLES) + reports_density(target, values, record.dated)
    return prior + increments.sum() + ends
