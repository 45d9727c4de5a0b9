"""Draw the number of change points, their days and the levels between them, all at once.

Each level is given a lattice of candidates, placed at random around its present value. Given the
events, the level in force and its candidate are then a Markov chain over the days, which forward
filtering sums over every number and position of the switches. Levels that go unused follow their
priors, so this is a Gibbs step, for any priors and any declared model.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.augmentation.posterior import (
    NEVER,
    Position,
    Target,
    Values,
    below,
    counts_of,
    log,
    ordered_events,
    pick,
    row,
)
from jaxepi.inference.problem.unknowns import fill
from jaxepi.models.schedules import _stacked
from jaxepi.random import streams
from jaxepi.random.streams import Stream
from jaxepi.runtime.tracing import computed_once

CANDIDATES = 16


def redraw_switches(
    target: Target, position: Position, totals: Array, spacings: Array, stream: Stream
) -> Position:
    """`spacings` has the least and the greatest spacing of each lattice, shape `(2, level)`."""
    switches, values = target.switches, target.values(position)[0]
    assert switches is not None
    own = streams.several(streams.child(stream, 0), position.levels.shape)
    spacing = spacings[0] * jnp.exp(streams.uniform(own) * log(spacings[1] / spacings[0]))
    rungs = jnp.arange(CANDIDATES) - below(CANDIDATES, streams.uniform(own, 1))[:, None]
    lattice = position.levels[:, None] + spacing[:, None] * rungs
    levels, priors = [], []
    present = levels_of(target, values)
    for level, prior, points in zip(present, switches.levels, lattice, strict=True):
        found, weight = ({}, 0.0) if prior is None else jax.vmap(prior.at)(points[:, None])
        levels.append(jnp.broadcast_to(next(iter(found.values()), level), points.shape))
        priors.append(jnp.broadcast_to(jnp.where(weight > NEVER, weight, NEVER), points.shape))
    weights = jnp.stack(priors)
    weights = jnp.exp(weights - weights.max(1, keepdims=True))
    weights /= weights.sum(1, keepdims=True)
    days, chosen = draw_switches(target, values, jnp.stack(levels), weights, totals, stream)
    picked = jnp.where(jnp.arange(CANDIDATES) == chosen[:, None], lattice, 0).sum(1)
    return Position(position.free, picked, days)


def levels_of(target: Target, values: Values) -> Array:
    assert target.switches is not None
    return _stacked(fill(target.parameters[target.switches.parameter].values, values))


def draw_switches(
    target: Target, values: Values, levels: Array, priors: Array, totals: Array, stream: Stream
) -> tuple[Array, Array]:
    """The index of each switch's day, and of each level's candidate.

    Args:
        levels: The candidates, shape `(level, candidate)`.
        priors: Their prior probabilities, which sum to 1 for each level.
    """
    switches, daily = target.switches, target.daily(values)
    assert switches is not None
    state, counts = tuple(x[:-1] for x in target.states(totals)), counts_of(totals)
    length, stages = len(target.times), len(levels)

    def fit(level: Array) -> Array:
        rates = target.rates(daily | {switches.parameter: jnp.full(length, level)}, state)
        days = ordered_events(target.model, rates, state, counts)
        return jnp.where(days > NEVER, days, NEVER)

    fits = computed_once(jax.vmap(jax.vmap(fit))(levels))

    # In logarithms, since a level can fall far behind the others and still win in the end. Each
    # candidate's sum over the earlier days is `scale + log(share)`, which needs no logarithm a day.
    def stage(entering: Array, given: tuple[Array, Array, Array]) -> tuple[Array, tuple]:
        fits, priors, onward = given
        running = lax.scan(lambda s, x: (s + x, s + x), jnp.zeros_like(priors), _floored(fits.T))[1]
        before = jnp.concatenate([jnp.zeros_like(running[:1]), running[:-1]])
        entries = computed_once(entering[:, None] + log(priors) - before)
        scale, share = lax.scan(_add_logs, (jnp.full_like(priors, NEVER), 0 * priors), entries)[1]
        scale = computed_once(scale + running)
        top = computed_once(scale.max(1))
        leaving = computed_once(jnp.exp(scale - top[:, None]) * share)
        ending = top + log(leaving.sum(1))
        return jnp.append(NEVER, ending[:-1]) + onward, (entries, leaving, ending[-1])

    opening = jnp.where(jnp.arange(length) == 0, 0, NEVER)
    onward = log(jnp.concatenate([switches.chances, switches.chances[:1]]))
    entries, leaving, evidence = lax.scan(stage, opening, (fits, priors, onward))[1]
    evidence += log(switches.weights)
    used = pick(jnp.exp(evidence - evidence.max()), streams.uniform(stream))

    def back(end: Array, level: Array) -> tuple[Array, tuple[Array, Array]]:
        own = streams.child(stream, level + 1)
        weights = jnp.where(level <= used, row(row(leaving, level), end - 1), row(priors, level))
        candidate = pick(weights, streams.uniform(own))
        starts = lax.dynamic_index_in_dim(row(entries, level), candidate, 1, keepdims=False)
        starts = jnp.where(jnp.arange(length) < end, starts, -jnp.inf)
        start = pick(jnp.exp(starts - starts.max()), streams.uniform(own, 1))
        start = jnp.where(level <= used, start, end)
        return start, (start, candidate)

    days, chosen = lax.scan(back, jnp.asarray(length), jnp.arange(stages), reverse=True)[1]
    return days[1:].astype(float), chosen


def _floored(fits: Array) -> Array:
    """Stop an impossible day from swallowing the digits of the running sum. It stays impossible."""
    return jnp.maximum(fits, -1e9)


def _add_logs(carry: tuple[Array, Array], term: Array) -> tuple[tuple[Array, Array], tuple]:
    scale, share = carry
    small = jnp.exp(-jnp.abs(term - scale))
    carry = jnp.maximum(scale, term), jnp.where(term > scale, share * small + 1, share + small)
    return carry, carry
