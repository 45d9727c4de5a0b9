"""One sweep over the unknowns and the events, and the kernel that makes a draw of several."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.augmentation.moves import bands, joint, routes
from jaxepi.inference.augmentation.moves.collapse import collapse
from jaxepi.inference.augmentation.moves.guide import Guide, Plan
from jaxepi.inference.augmentation.moves.joint import Latent
from jaxepi.inference.augmentation.moves.switches import redraw_switches
from jaxepi.inference.augmentation.posterior import (
    Position,
    Setting,
    Target,
    Values,
    counts_of,
    events_density,
    is_possible,
    log,
    pick,
    row,
    setting,
    unknowns_density,
)
from jaxepi.random import streams
from jaxepi.random.streams import Stream
from jaxepi.runtime.tracing import blackjax

_TRIES = 40
METHODS = ("gibbs", "metropolis")
_BEST_ACCEPTANCE = 0.28

Proposal = Callable[[Array, Stream], tuple[Array, Array]]
"""From running totals to new ones, and the Hastings term."""


def hastings_term(occupied_before: Array, occupied_after: Array) -> Array:
    """The way back picks among the days occupied afterwards, and their number may differ."""
    return log(occupied_before / occupied_after)


def _published_move(
    target: Target, flow: Array, events: Array, totals: Array, stream: Stream
) -> tuple[Array, Array]:
    """Move `events` undated events of `flow` from occupied days to uniformly drawn ones."""
    dated, is_open = row(target.record.dated, flow), row(target.record.open, flow)
    edges = jnp.arange(totals.shape[1])

    def occupied(series: Array) -> Array:
        return (counts_of(series) > dated).astype(float)

    def shift(event: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        series, correction = carry
        draws = streams.child(stream, event)
        old = pick(occupied(series), streams.uniform(draws, 0))
        new = pick(is_open.astype(float), streams.uniform(draws, 1))
        moved = series + (edges > new) - (edges > old)
        return moved, correction + hastings_term(occupied(series).sum(), occupied(moved).sum())

    series, correction = lax.fori_loop(0, events, shift, (row(totals, flow), jnp.zeros(())))
    return lax.dynamic_update_index_in_dim(totals, series, flow, 0), correction


class Scheme(NamedTuple):
    """What shapes the compiled program.

    Attributes:
        summed: The flow that is summed out, if any.
        others: Whether any other flow has undated events.
    """

    method: str
    summed: int | None
    others: bool = True


class Chain(NamedTuple):
    """A chain's state. `root` is a square root of the random walk's covariance."""

    latent: Latent
    root: Any
    stream: Stream


class Acceptance(NamedTuple):
    """Shares accepted. For a series drawn by Gibbs steps, the share of steps that changed it."""

    series: Any
    people: Any
    parameters: Any = 0.0


def update_events(
    scheme: Scheme,
    target: Target,
    state: Latent,
    plan: Plan,
    guide: Guide,
    stream: Stream,
    fixed: Values | None = None,
) -> tuple[Latent, Acceptance]:
    """Update each series, then trade people. With `fixed` values the unknowns stay as they are."""

    if not scheme.others:
        return state, Acceptance(jnp.zeros(len(state.totals)), jnp.zeros(()))

    def given(state: Latent) -> Setting:
        return setting(target, target.values(state.position)[0] if fixed is None else fixed)

    def metropolis(
        state: Latent, propose: Proposal, draw: int, tries: int | Array, stream: Stream
    ) -> tuple[Latent, Array]:
        """With the share accepted. `draw` is one of each try's stream that `propose` leaves."""
        density = partial(events_density, target, given(state))

        def attempt(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            totals, present, accepted = carry
            own = streams.child(stream, index)
            proposed, correction = propose(totals, own)
            new = density(proposed)
            accept = -streams.exponential(own, draw) < new - present + correction
            kept = jnp.where(accept, proposed, totals), jnp.where(accept, new, present)
            return *kept, accepted + accept

        first = state.totals, density(state.totals), jnp.zeros(())
        totals, _, accepted = lax.fori_loop(0, tries, attempt, first)
        return state._replace(totals=totals), accepted / jnp.maximum(tries, 1)

    def one_series(index: Array, carry: tuple[Latent, Array]) -> tuple[Latent, Array]:
        state, rates = carry
        flow, size = row(plan.flows, index), row(plan.sizes, index)
        own = streams.child(stream, index + 1)
        if scheme.method == "gibbs":
            laid = bands.lay_out(target, state.totals, guide.totals, flow, size, own, scheme.summed)
            if fixed is None:
                leap = row(plan.leaps, index)
                after = joint.redraw(target, state, laid, leap, own, scheme.summed)
            else:
                drawn, _ = bands.redraw(target, given(state), state.totals, laid, own, None)
                after = state._replace(totals=drawn)
            rate = (row(after.totals, flow) != row(state.totals, flow)).any().astype(float)
        else:
            move = partial(_published_move, target, flow, size)
            after, rate = metropolis(state, move, 0, _TRIES, own)
        return after, rates + (jnp.arange(len(rates)) == flow) * rate * row(plan.shares, index)

    state, rates = lax.fori_loop(0, plan.count, one_series, (state, jnp.zeros(len(state.totals))))
    trade = partial(routes.propose, target, plan.trades, guide.timing)
    state, traded = metropolis(state, trade, 2, plan.tries, streams.child(stream, 0))
    return state, Acceptance(rates, traded)


def _walk(
    target: Target,
    position: Position,
    root: Array,
    density: Callable[[Values], Array],
    gain: Array,
    stream: Stream,
) -> tuple[Array, Array, Array]:
    """BlackJAX random-walk steps. With a `gain`, they stretch or shrink along each jump."""
    size, random_walk = len(position.free), blackjax().mcmc.random_walk
    steps, kernel = size + 2, random_walk.build_rmh()

    def log_density(free: Array) -> Array:
        values, prior = target.values(position._replace(free=free))
        found = prior + density(values)
        return jnp.where(is_possible(found), found, -jnp.inf)

    def step(index: Array, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, root, rate = carry
        own = streams.child(stream, index)
        # Turn 0 stays in place to find the present density, so that it is compiled only once.
        noise = streams.normal(streams.several(own, (size,)))
        jump = (root * noise).sum(1)
        key = jax.random.key((streams.uniform(own) * 2.0**52).astype(jnp.int64))
        state, info = kernel(key, state, log_density, lambda _, x: x + (index > 0) * jump)
        stretch = jnp.sqrt(1 + (index > 0) * gain * (info.acceptance_rate - _BEST_ACCEPTANCE)) - 1
        root += stretch * jump[:, None] * noise / (noise * noise).sum()
        return state, root, rate + (index > 0) * info.acceptance_rate / steps

    first = (random_walk.RWState(position.free, -jnp.inf), root, jnp.zeros(()))
    state, root, rate = lax.fori_loop(0, steps + 1, step, first)
    return state.position, root, rate


class Stage(NamedTuple):
    """What holds for a run of draws, each of which takes `thin` sweeps."""

    target: Target
    plan: Plan
    guide: Guide
    gain: Any
    thin: Any


def _sweep(scheme: Scheme, stage: Stage, chain: Chain) -> tuple[Chain, Acceptance]:
    target, plan, guide, gain, _ = stage
    (position, totals, headings), root, stream = chain
    own = [streams.child(stream, index) for index in range(5)]
    summed = None if scheme.summed is None else collapse(target, scheme.summed, totals, own[0])
    density = summed.density if summed else partial(unknowns_density, target, totals=totals)
    walked: Any = jnp.zeros(())
    if len(position.free):
        free, root, walked = _walk(target, position, root, density, gain, own[1])
        position = position._replace(free=free)
    if summed:
        totals = summed.restore(target.values(position)[0], own[2])
    if target.switches is not None:
        position = redraw_switches(target, position, totals, plan.spacings, own[3])
    state = Latent(position, totals, headings)
    state, accepted = update_events(scheme, target, state, plan, guide, own[4])
    return Chain(state, root, streams.skip(stream, 1)), accepted._replace(parameters=walked)


class Draw(NamedTuple):
    """Gathered, each array has the axes `(chain, draw)` first. `counts` ends in `(flow, day)`."""

    values: dict[str, Any]
    positions: Position
    counts: Any
    acceptance: Acceptance


def transition(scheme: Scheme, stage: Stage, chain: Chain, number: Array) -> tuple[Chain, Draw]:
    def turn(_: Array, carry: tuple[Chain, Acceptance]) -> tuple[Chain, Acceptance]:
        chain, accepted = _sweep(scheme, stage, carry[0])
        return chain, jax.tree.map(lambda a, b: a + b / stage.thin, carry[1], accepted)

    chain, accepted = lax.fori_loop(0, stage.thin, turn, (chain, _none_accepted(chain)))
    return chain, draw_of(stage, chain)._replace(acceptance=accepted)


def draw_of(stage: Stage, chain: Chain) -> Draw:
    position, totals, _ = chain.latent
    counts = counts_of(totals).astype(jnp.int32)
    return Draw(stage.target.values(position)[0], position, counts, _none_accepted(chain))


def _none_accepted(chain: Chain) -> Acceptance:
    return Acceptance(jnp.zeros(len(chain.latent.totals)), jnp.zeros(()), jnp.zeros(()))
