"""Iterated filtering: IF2 (Ionides et al. 2015).

Each particle has its own unknowns, which take small random steps. Filtering the data again and
again with ever smaller steps draws them together at the maximum.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.inference.particle.bootstrap import (
    Dynamics,
    Particle,
    for_each,
    keys_at,
    picked,
    resampled,
)
from jaxepi.inference.particle.observing import TimeStep
from jaxepi.inference.particle.target import Filters, Target
from jaxepi.inference.problem.unknowns import fill
from jaxepi.random import streams
from jaxepi.runtime.blocks import Report
from jaxepi.runtime.derivatives import moved_by
from jaxepi.runtime.tracing import float_type

PASSES = 50
_PULL, _MEMORY = 0.1, 4  # Of the blocks' copies toward their mean, and the stops that a step lasts.
_WIDEST, _NARROWEST = 0.4, 0.03  # The sd of a whole pass's steps, on the logarithmic scale.


def if2(
    filters: Filters,
    positions: np.ndarray,
    passes: int,
    moving: Any = True,
    report: Report | None = None,
    widest: float = _WIDEST,
) -> np.ndarray:
    """The mean that each start's particles end at. `positions` is on `(start, particle, position)`.

    Args:
        moving: Which entries of a position may change, for all or for each start.
    """
    starts, _, size = positions.shape
    positions = positions[:, np.resize(np.arange(positions.shape[1]), filters.particles)]
    moving, initial = np.broadcast_to(moving, (starts, size)), _initial_values(filters.target)
    for sd in np.geomspace(widest, _NARROWEST, passes):
        positions = filters.each(_one_pass, None, initial, (positions, sd * moving))
        if report is not None:
            report(1)
    return np.where(moving, positions.mean(1, dtype=float), positions[:, 0])


def _initial_values(whole: Target) -> np.ndarray:
    """The entries that act only at the start. Later steps in them would be blind."""
    target = whole.group(0)

    def later(values: Any) -> Any:
        dynamics = Dynamics.at(target.likelihood, values)
        reports = [one.reports and replace(one.reports, pipeline=None) for one in dynamics.series]
        others = [
            (one.noise, one.reporting, one.baseline, one.parameters) for one in dynamics.series
        ]
        sds = [fill(walk.sd, values) for walk in target.likelihood.walks]
        return dynamics.inputs.parameters, reports, others, sds

    shapes = target.space.shapes
    position = np.ones(len(target.places), float_type())
    values = jax.eval_shape(lambda x: target.space.at(x)[0], position)
    values = {name: np.ones(x.shape, float_type()) for name, x in values.items()}
    only = [not moved_by(later, values, (sorted(values).index(name),)) for name, _ in shapes]
    return whole.joined(np.repeat(only, [math.prod(shape) for _, shape in shapes]))


def _one_pass(_: None, target: Target, key: Array, initial: Array, row: Any) -> Array:
    """A panel's groups take turns, and each moves its own unknowns (Bretó, Ionides & King 2020)."""
    (positions, sd), entries = row, jnp.arange(len(target.lower))
    users = (target.places.reshape(-1, 1) == entries).sum(0)

    def of_group(positions: Array, one: Target, key: Array) -> tuple[Array, None]:
        moved = _through(one, key, initial, positions, (sd / users**0.5).astype(sd.dtype))
        return jnp.where((one.places[:, None] == entries).any(0), moved, positions), None

    return target.over_groups(of_group, positions, key)[0]


def _through(target: Target, key: Array, initial: Array, positions: Array, sd: Array) -> Array:
    """With blocks, each has a copy of the position, which is resampled with it and drawn toward the
    others' (Ionides, Ning & Wheeler 2024). The particle moves by the mean that `shares` weighs.
    """
    schedule, blocks = target.schedule, target.likelihood.blocks
    stops = len(schedule.time)
    first_key, key = jax.random.split(key)
    # That mean forgets a shared unknown's earlier steps, which would otherwise add up.
    lasting = stops if blocks is None else jnp.where(target.shares[0] % 1 > 0, _MEMORY, stops)

    def shaken(words: Array, index: Array, position: Array, sd: Array) -> Array:
        stream = streams.child(streams.child(streams.from_words(words), index), 2**32 - 1)
        # Uniform steps have the same limit as normal ones, and cost far less.
        steps = [streams.uniform(stream, i) - 0.5 for i in range(len(sd))]
        return target.folded(position + 12**0.5 * sd * jnp.stack(steps))

    def joined(copies: Array) -> Array:
        return (copies * target.shares).sum(-2) if blocks else copies

    def begun(position: Array, index: Array) -> tuple[Array, Particle]:
        position = shaken(streams.key_words(first_key), index, position, sd * initial)
        copies = jnp.tile(position, (blocks.count, 1)) if blocks else position
        return copies, target.at(position)[0].first(schedule)

    def step(particles: Any, stop: TimeStep) -> tuple[Any, None]:
        words, choosing = keys_at(key, stop)

        def moved(pair: tuple[Array, Particle], index: Array) -> Any:
            copies = shaken(words, index, pair[0], sd * ~initial / lasting**0.5)
            dynamics, prior = target.at(position := joined(copies))
            found = dynamics.moved(stop, words, pair[1], index)
            signals = dynamics.signals(stop, found.particle)
            misses = (abs(x.mean(signal)) ** 0.5 - abs(x.values) ** 0.5 for x, signal in signals)
            near = tuple(jnp.where(jnp.isnan(x), 0, -abs(x)) for x in misses)
            if blocks:
                copies += _PULL * ~initial * (position - copies)
                prior /= blocks.count
            return copies, found, near, prior / stops

        copies, found, near, prior = for_each(target.likelihood, moved, particles)
        weights = (found.log_weights(blocks).T + prior).T
        # Far from the maximum every particle can fail, and the nearest then show the way.
        near = found._replace(densities=near).log_weights(blocks)
        near = jnp.where(jnp.isnan(weights), weights, near)
        weights = jnp.where(jnp.isfinite(weights).any(0), weights, near)
        ancestors = resampled(choosing, weights, stop).ancestors
        if blocks is None:
            return picked((copies, found.particle), ancestors), None
        chosen = jnp.take_along_axis(copies, ancestors[..., None], 0, mode="promise_in_bounds")
        # Each block moves its copies by its own data alone, so the mean moves too little. That is
        # made up for, as far as the data leave the copies' spread, and less as the steps cool.
        lost = 1 - chosen.var(0).mean(0) / (copies.var(0).mean(0) + 1e-30)
        gain = jnp.maximum(1 / jnp.maximum(_MEMORY * lost, target.shares.max(0)), 1)
        chosen = target.folded(chosen + (gain - 1) * sd / _WIDEST * joined(chosen - copies).mean(0))
        return (chosen, blocks.picked(found.particle, ancestors)), None

    return joined(lax.scan(step, for_each(target.likelihood, begun, positions), schedule)[0][0])
