"""Take one person's undated events out of the outbreak, and put another's in.

A route is a run of consecutive flows. Trading a route for itself moves a person across the
outbreak in one step, which updates of one series at a time do only slowly. Trading it for another,
or for none, changes the totals: the only way to do so when known sums tie them together.
"""

from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.inference.augmentation.posterior import NEVER, Target, below, counts_of, log, pick, row
from jaxepi.models.model import Model
from jaxepi.random import streams
from jaxepi.random.streams import Stream

_MOST_TRADES = 256
_MOST_ROUTES = 400


class Trades(NamedTuple):
    """Pairs of routes that keep every known sum. Rows from `count` on are padding.

    Attributes:
        routes: Flows by index, then -1, shape `(trade, 2, step)`.
        same_day: Whether the new route begins on the day that the old one did.
    """

    routes: Any
    same_day: Any
    count: Any


class Timing(NamedTuple):
    """How the days of a route are proposed. It affects the speed, and never the answer.

    Attributes:
        first: A weight for each day on which a route may begin, shape `(flow, day)`.
        lags: A weight for each wait before a flow, from `-day` on, shape `(flow, 2 * day)`.
    """

    first: Any
    lags: Any


def find_trades(model: Model, free: np.ndarray, sums: np.ndarray, relocate: bool) -> Trades:
    """The trades among the `free` flows that keep the `sums`, of shape `(sum, flow)`.

    Args:
        relocate: Whether to trade routes for themselves too.
    """
    every = _routes(model)
    routes = [route for route in every if free[list(route)].all()]
    effect = {route: tuple(sums[:, list(route)].sum(1)) for route in [(), *routes]}
    longest = [r for r in routes if len(r) > 1 and not any(set(r) < set(other) for other in routes)]
    trades = [(route, route, False) for route in longest if relocate]
    for old, new in combinations(effect, 2):
        if effect[old] == effect[new] and not set(old) & set(new):
            trades += [(old, new, False)] + [(old, new, True)] * bool(old)
    trades = sorted(trades, key=lambda t: len(set(t[0]) ^ set(t[1])))[:_MOST_TRADES]
    padded = np.full((_MOST_TRADES, 2, max(map(len, every))), -1)
    same_day = np.zeros(_MOST_TRADES, bool)
    for index, (old, new, same_day[index]) in enumerate(trades):
        padded[index, 0, : len(old)], padded[index, 1, : len(new)] = old, new
    return Trades(padded, same_day, np.asarray(len(trades)))


def _routes(model: Model) -> list[tuple[int, ...]]:
    """The shortest runs of flows in which no flow comes twice."""
    flows = list(model.flows.values())
    routes: list[tuple[int, ...]] = [(index,) for index in range(len(flows))]
    for route in routes:  # The list grows meanwhile.
        end = flows[route[-1]].target
        if end is not None and len(routes) < _MOST_ROUTES:
            onward = (i for i, f in enumerate(flows) if f.source == end and i not in route)
            routes += [(*route, i) for i in onward]
    return routes


def propose(
    target: Target, trades: Trades, timing: Timing, totals: Array, stream: Stream
) -> tuple[Array, Array]:
    """Running totals after a trade, and the log of the reverse proposal's chance over this one's.

    Four walks along routes share one body: draw the days to take out, draw those to put in, then
    find the chance of taking the new ones out and of putting the old ones back.
    """
    record, days = target.record, jnp.arange(totals.shape[1] - 1)
    which = below(trades.count, streams.uniform(stream, 0))
    side = below(2, streams.uniform(stream, 1))
    pair, same_day = row(trades.routes, which), row(trades.same_day, which)
    steps = pair.shape[1]

    def step(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        walk, at = index // steps, index % steps
        is_new, removes, draws = (walk == 1) | (walk == 2), walk % 2 == 0, walk < 2
        flow = row(row(pair, side ^ is_new), at)
        slot = is_new * steps + at

        def visit(totals: Array, chosen: Array, correction: Array) -> tuple[Array, Array, Array]:
            series = row(totals, flow)
            previous = row(chosen, jnp.maximum(slot - 1, 0))
            lag = lax.dynamic_slice_in_dim(row(timing.lags, flow), len(days) - previous, len(days))
            first = jnp.where(same_day, days == chosen[0], row(timing.first, flow))
            adding = row(record.open, flow) * jnp.where(at == 0, first, lag)
            taking = (counts_of(series) - row(record.dated, flow)) * jnp.where(at == 0, 1, lag)
            weights = jnp.where(removes, taking, adding)
            uniform = streams.uniform(streams.child(stream, index))
            day = lax.cond(draws, lambda: pick(weights, uniform), lambda: row(chosen, slot))
            share = row(weights, day) / weights.sum()
            term = jnp.where(share > 0, jnp.where(draws, -1, 1) * log(share), NEVER)
            series += draws * jnp.where(removes, -1, 1) * (jnp.arange(len(series)) > day)
            totals = lax.dynamic_update_index_in_dim(totals, series, flow, 0)
            return totals, lax.dynamic_update_index_in_dim(chosen, day, slot, 0), correction + term

        return lax.cond(flow >= 0, visit, lambda *same: same, *carry)

    first = (totals, jnp.zeros(2 * steps, int), jnp.zeros(()))
    return lax.fori_loop(0, 4 * steps, step, first)[::2]
