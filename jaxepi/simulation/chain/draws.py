"""The random moves of one step of a chain."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.models.dynamics import Arrays, counted_exits, exits
from jaxepi.random import streams, variates
from jaxepi.random.elementary import chance
from jaxepi.runtime.batching import in_one_row
from jaxepi.runtime.devices import wide
from jaxepi.runtime.tracing import computed_once
from jaxepi.simulation.network import Network

_AFRESH, _OF_THOSE, _OF_THE_REST = range(3)


def draw_step(
    network: Network,
    stream: streams.Stream,
    counts: Arrays,
    hazards: Arrays,
    emptied: tuple[str, ...],
    poisson: bool,
) -> Arrays:
    """The people who pass along each flow in one step.

    For each compartment, draw those who leave, and then those of the rest who take each exit. The
    draw of those who leave has the number of the last exit, which gets whoever remains.
    """
    model, taken, joined = network.model, network.taken, network.joined
    hazards, by_source = computed_once(hazards), exits(model)
    arrivals = by_source.pop(None, [])
    ways = {model.compartments.index(str(source)): flows for source, flows in by_source.items()}
    partly = [place for place in ways if model.compartments[place] not in emptied]
    onward = _onward(network, hazards, list(ways.values()))
    chances = computed_once(
        tuple(in_one_row(chance, x) for x in taken(onward, [ways[place][0] for place in partly]))
    )
    shares = tuple(
        jnp.where(x == rest, 1, x / rest) for x, rest in zip(hazards, onward, strict=True)
    )

    flows, means = arrivals, taken(hazards, arrivals)
    if poisson:
        flows = flows + [ways[place][-1] for place in partly]
        means = joined(means, tuple(map(jnp.multiply, taken(counts, partly), chances)))
    drawn, pools = _poissons(network, stream, flows, means), counts
    if poisson and partly:
        row_of = {place: row for row, place in enumerate(partly, len(arrivals))}
        rows = [row_of.get(place) for place in range(len(model.compartments))]
        pools = tuple(map(jnp.minimum, counts, taken(drawn, rows, jnp.inf)))

    draws: list[_Binomial] = []
    for place, (*first, last) in ways.items():
        rule = _AFRESH
        if place in partly and not poisson:
            draws.append(_Binomial(last, rule, place, len(model.flows) + partly.index(place)))
            rule = _OF_THOSE
        for flow in first:
            draws.append(_Binomial(flow, rule, place, flow))
            rule = _OF_THE_REST
    table = joined(pools, drawn, _binomials(network, stream, draws, pools, joined(shares, chances)))

    rows_of = {exits_[-1]: place for place, exits_ in ways.items()}
    rows_of |= {flow: len(model.compartments) + i for i, flow in enumerate(arrivals)}
    rows_of |= {one.flow: len(model.compartments) + len(flows) + i for i, one in enumerate(draws)}
    found = taken(table, [rows_of.get(i) for i in range(len(model.flows))])
    found = tuple(jnp.broadcast_to(x, like.shape) for x, like in zip(found, hazards, strict=True))
    found = _less_earlier_exits(network, found, ways)
    return network.with_rows(found, _counted(network, stream, counts, hazards, found))


def _counted(
    network: Network, stream: streams.Stream, counts: Arrays, means: Arrays, others: Arrays
) -> dict[int, Array]:
    """Flows of people a day take a Poisson number of those who stayed, or all of them."""
    found: dict[int, Array] = {}
    means = network.indexable(means)
    for source, flows in counted_exits(network.model).items():
        gone = network.indexable(network.summed("source", others))[source]
        weights = jnp.stack([means[index] for index in flows], -1)
        wanted = variates.poisson(streams.child(stream, flows[0]), weights.sum(-1))
        taken = jnp.minimum(wanted, network.indexable(counts)[source] - gone)[..., None]
        if len(flows) > 1:
            weights = jnp.where(taken > 0, weights, 1)
            taken = variates.multinomial(streams.child(stream, flows[1]), taken[..., 0], weights)
        found |= dict(zip(flows, jnp.moveaxis(taken, -1, 0), strict=True))
    return found


def _onward(network: Network, hazards: Arrays, ways: list[list[int]]) -> Arrays:
    """Each exit's hazard and those after it. Taking from the whole would lose a small remainder."""
    following = {a: b for flows in ways for a, b in itertools.pairwise(flows)}
    onward, places = hazards, [following.get(i) for i in range(len(network.model.flows))]
    for _ in range(max(map(len, ways), default=1) - 1):
        onward = tuple(map(jnp.add, hazards, network.taken(onward, places)))
    return onward


def _less_earlier_exits(network: Network, drawn: Arrays, ways: dict[int, list[int]]) -> Arrays:
    flows = range(len(network.model.flows))
    lasts = {exits_[-1]: place for place, exits_ in ways.items() if len(exits_) > 1}
    if not lasts:
        return drawn
    earlier = network.summed(
        "source", network.taken(drawn, [None if i in lasts else i for i in flows])
    )
    return tuple(map(jnp.subtract, drawn, network.taken(earlier, list(map(lasts.get, flows)))))


class _Binomial(NamedTuple):
    """The trials are a pool, or the successes or the failures of the draw before, by `rule`."""

    flow: int
    rule: int
    pool: int  # A row, as is the next.
    chance: int


def _binomials(
    network: Network, stream: streams.Stream, draws: list[_Binomial], pools: Arrays, chances: Arrays
) -> Arrays:
    """In a loop, so that the sampler is compiled once however many flows there are."""

    def draw(before: Any, row: Any) -> tuple[Any, Array]:
        flow, rule, pool, p = row
        trials = jnp.where(
            rule == _AFRESH, pool, jnp.where(rule == _OF_THOSE, before[0], before[1])
        )
        count = computed_once(variates.binomial(streams.child(stream, flow), trials, p))
        return (count, trials - count), count

    if not draws:
        return ()
    flows, rules, *places = zip(*draws, strict=True)
    pool, p = map(network.as_rows, map(network.taken, (pools, chances), places))
    none, rows = jnp.zeros_like(pool[0]), (np.array(flows), np.array(rules), pool, p)
    if not wide():
        return network.from_rows(lax.scan(draw, (none, none), rows)[1])
    # Compartments draw side by side. One with fewer exits runs on, and its repeats are dropped.
    starts = np.flatnonzero(rows[1] == _AFRESH)
    order = np.arange(np.diff(starts, append=len(draws)).max())[:, None] + starts
    order, none = order.clip(max=len(draws) - 1), jnp.zeros_like(pool[starts])
    found = lax.scan(jax.vmap(draw), (none, none), [x[order] for x in rows])[1]
    return network.from_rows(lax.collapse(found, 0, 2)[np.unique(order, return_index=True)[1]])


def _poissons(network: Network, stream: streams.Stream, flows: list[int], means: Arrays) -> Arrays:
    def draw(row: Any) -> Array:
        return variates.poisson(streams.child(stream, row[0]), row[1])

    if not flows:
        return ()
    rows = np.array(flows), network.as_rows(means)
    return network.from_rows(jax.vmap(draw)(rows) if wide() else lax.map(draw, rows))
