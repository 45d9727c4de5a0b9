"""Iterated filtering: IF2 (Ionides, Nguyen, Atchadé, Stoev & King 2015).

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

from jaxepi.inference.particle.agenda import Stop
from jaxepi.inference.particle.parameters.target import Filters, Target
from jaxepi.inference.particle.swarm import Dynamics, Particle, for_each, keys_at, picked, resampled
from jaxepi.models.dynamics import sum_of
from jaxepi.random import streams
from jaxepi.runtime.blocks import Report
from jaxepi.runtime.derivatives import moved_by
from jaxepi.runtime.tracing import float_type

PASSES = 50
_WIDEST, _NARROWEST = 0.4, 0.03  # The sd of a whole pass's steps, on the logarithmic scale.


def climbed(
    filters: Filters,
    swarms: np.ndarray,
    passes: int,
    moving: Any = True,
    report: Report | None = None,
    widest: float = _WIDEST,
) -> np.ndarray:
    """The mean that each swarm ends at. `swarms` is on `(start, particle, position)`.

    Args:
        moving: Which entries of a position may change, for all or for each start.
    """
    starts, _, size = swarms.shape
    swarms = swarms[:, np.resize(np.arange(swarms.shape[1]), filters.particles)]
    moving, initial = np.broadcast_to(moving, (starts, size)), _initial_values(filters.target)
    for sd in np.geomspace(widest, _NARROWEST, passes):
        swarms = filters.each(_one_pass, None, initial, (swarms, sd * moving))
        if report is not None:
            report(1)
    return np.where(moving, swarms.mean(1, dtype=float), swarms[:, 0])


def _initial_values(target: Target) -> np.ndarray:
    """The entries that act only at the start. Later steps in them would be blind."""

    def later(values: Any) -> Any:
        dynamics = Dynamics.at(target.likelihood, values)
        reports = [one.reports and replace(one.reports, pipeline=None) for one in dynamics.series]
        others = [(one.noise, one.reporting, one.baseline) for one in dynamics.series]
        return dynamics.inputs.parameters, reports, others

    shapes = target.space.shapes
    values = jax.eval_shape(lambda x: target.space.at(x)[0], target.lower)
    values = {name: np.ones(x.shape, float_type()) for name, x in values.items()}
    only = [not moved_by(later, values, (sorted(values).index(name),)) for name, _ in shapes]
    return np.repeat(only, [math.prod(shape) for _, shape in shapes])


def _one_pass(_: None, target: Target, key: Array, initial: Array, row: Any) -> Array:
    (positions, sd), agenda = row, target.agenda
    stops = len(agenda.time)
    first_key, key = jax.random.split(key)

    def shaken(words: Array, index: Array, position: Array, sd: Array) -> Array:
        stream = streams.child(streams.child(streams.from_words(words), index), 2**32 - 1)
        # Uniform steps have the same limit as normal ones, and cost far less.
        steps = [streams.uniform(stream, i) - 0.5 for i in range(len(position))]
        return target.folded(position + 12**0.5 * sd * jnp.stack(steps))

    def begun(position: Array, index: Array) -> tuple[Array, Particle]:
        position = shaken(streams.key_words(first_key), index, position, sd * initial)
        return position, target.at(position)[0].first(agenda)

    def step(swarm: Any, stop: Stop) -> tuple[Any, None]:
        words, choosing = keys_at(key, stop)

        def moved(pair: tuple[Array, Particle], index: Array) -> Any:
            position = shaken(words, index, pair[0], sd * ~initial / stops**0.5)
            dynamics, prior = target.at(position)
            found = dynamics.moved(stop, words, pair[1], index)
            signals = dynamics.signals(stop, found.particle)
            misses = (
                abs(abs(x.mean(signal)) ** 0.5 - abs(x.values) ** 0.5) for x, signal in signals
            )
            miss = sum_of(jnp.where(jnp.isnan(x[0]), 0, x[0]) for x in misses)
            weight = found.log_weight + prior / stops
            return (position, found.particle), weight, jnp.where(jnp.isnan(weight), weight, -miss)

        swarm, weights, closeness = for_each(target.likelihood, moved, swarm)
        # Far from the maximum every particle can fail, and the nearest then show the way.
        weights = jnp.where(jnp.isfinite(weights).any(), weights, closeness)
        return picked(swarm, resampled(choosing, weights, stop).ancestors), None

    return lax.scan(step, for_each(target.likelihood, begun, positions), agenda)[0][0]
