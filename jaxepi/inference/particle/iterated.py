"""Filters at many values of the unknowns, and iterated filtering: IF2 (Ionides et al. 2015).

Each particle has its own unknowns, which take small random steps. Filtering the data again and
again with ever smaller steps draws them together at the maximum.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxepi.errors import InputError
from jaxepi.inference.particle import checks
from jaxepi.inference.particle.bootstrap import (
    Dynamics,
    Estimate,
    Particle,
    for_each,
    keys_at,
    picked,
    resampled,
)
from jaxepi.inference.particle.observing import TimeStep, schedule_of
from jaxepi.inference.problem.coordinates import Coordinates
from jaxepi.inference.problem.likelihood import Likelihood
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.models.dynamics import sum_of
from jaxepi.random import streams
from jaxepi.runtime import hosts
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.blocks import Report, in_blocks
from jaxepi.runtime.derivatives import moved_by
from jaxepi.runtime.devices import devices_for, is_accelerator
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type

_MOST_UNKNOWNS = 50
_ROWS_A_DEVICE = 2
PASSES = 50
_WIDEST, _NARROWEST = 0.4, 0.03  # The sd of a whole pass's steps, on the logarithmic scale.


class Target(eqx.Module):
    """Of one data set. `lower` and `upper` bound a position in `space`."""

    likelihood: Likelihood
    schedule: TimeStep
    space: Coordinates
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(
        cls, problem: ModelProblem, space: Coordinates, lower: np.ndarray, upper: np.ndarray
    ) -> "Target":
        if len(lower) > _MOST_UNKNOWNS:
            raise InputError(
                f"Under a stochastic model there can be {_MOST_UNKNOWNS} unknowns, not "
                f"{len(lower):,}, since a filter has no gradient. Fix some, or use method='ode'."
            )
        bounds = (x.astype(float_type()) for x in (lower, upper))
        return cls(*schedule_of(problem._likelihood), space, *bounds)

    def at(self, position: Array) -> tuple[Dynamics, Array]:
        values, density = self.space.with_prior(position)
        return Dynamics.at(self.likelihood, values), density

    def folded(self, positions: Any) -> Any:
        """Reflected at the bounds."""
        xp: Any = np if isinstance(positions, np.ndarray) else jnp
        inside = xp.clip(positions, self.lower, self.upper)
        return xp.clip(2 * inside - positions, self.lower, self.upper)


@dataclass(frozen=True)
class Filters:
    """Runs a filter for each of many rows, and never the same random numbers twice."""

    target: Target
    key: Array
    particles: int
    calls: Any = field(default_factory=itertools.count)

    def with_particles(self, particles: int) -> "Filters":
        return replace(self, particles=particles)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Estimates of the log density. Where a filter failed they are minus infinity."""
        return self.each(_estimates, self.particles, None, positions).log_likelihood.astype(float)

    def heights(self, positions: np.ndarray, count: int) -> np.ndarray:
        """At each position, the log of the mean of `count` filters' densities and its error."""
        estimates = self(np.repeat(positions, count, 0)).reshape(-1, count)
        return np.array([checks.mean_likelihood(x) for x in estimates]).T

    def sized(
        self, position: np.ndarray, counts: Sequence[int], pilots: int, aim: float
    ) -> tuple["Filters", float]:
        """With the first of the `counts` whose variance there meets the `aim`, and its variance."""
        for filters in map(self.with_particles, counts):
            if (variance := checks.variance_of(filters(np.tile(position, (pilots, 1))))) <= aim:
                break
        return filters, variance

    def each(self, program: Any, settings: Any, common: Any, rows: Any) -> Any:
        """`program(settings, target, key, common, row)`, shared among the hosts and devices."""
        words = np.asarray(jax.random.key_data(jax.random.fold_in(self.key, next(self.calls))))
        rows = jax.tree.map(lambda x: np.asarray(x, float_type()), rows)
        total = len(jax.tree.leaves(rows)[0])
        devices = devices_for(width := total * self.particles)
        whole_share = -(-total // hosts.count())
        size = whole_share if is_accelerator(devices[0]) else _ROWS_A_DEVICE * len(devices)

        def block(numbers: range) -> Any:
            filled = np.resize(np.array(numbers, np.int32), min(size, total))
            own = jax.tree.map(lambda x: PerReplicate(x[filled]), rows)
            tree = self.target, words, PerReplicate(filled), common, own
            found = jax.device_get(run_sharded(_for_each, (program, settings), tree, width))
            return jax.tree.map(lambda x: x[: len(numbers)], found)

        def share(numbers: range) -> Any:
            return jax.tree.map(lambda *x: np.concatenate(x), *map(block, in_blocks(numbers, size)))

        return hosts.shared(share, total, lambda: (self.target, words, common, rows))


def _for_each(static: tuple[Any, Any], tree: PyTree) -> Any:
    def one(tree: PyTree) -> Any:
        target, words, number, *rest = tree
        key = jax.random.fold_in(jax.random.wrap_key_data(words), number)
        return static[0](static[1], target, key, *rest)

    return map_replicates(one, tree)


def _estimates(particles: int, target: Target, key: Array, _: None, position: Array) -> Estimate:
    dynamics, density = target.at(position)
    found = dynamics.estimate(key, target.schedule, particles)
    return found._replace(log_likelihood=or_impossible(found.log_likelihood + density))


def or_impossible(density: Array) -> Array:
    return jnp.where(jnp.isnan(density), -jnp.inf, density)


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


def _initial_values(target: Target) -> np.ndarray:
    """The entries that act only at the start. Later steps in them would be blind."""

    def later(values: Any) -> Any:
        dynamics = Dynamics.at(target.likelihood, values)
        reports = [one.reports and replace(one.reports, pipeline=None) for one in dynamics.series]
        others = [
            (one.noise, one.reporting, one.baseline, one.parameters) for one in dynamics.series
        ]
        return dynamics.inputs.parameters, reports, others

    shapes = target.space.shapes
    values = jax.eval_shape(lambda x: target.space.at(x)[0], target.lower)
    values = {name: np.ones(x.shape, float_type()) for name, x in values.items()}
    only = [not moved_by(later, values, (sorted(values).index(name),)) for name, _ in shapes]
    return np.repeat(only, [math.prod(shape) for _, shape in shapes])


def _one_pass(_: None, target: Target, key: Array, initial: Array, row: Any) -> Array:
    (positions, sd), schedule = row, target.schedule
    stops = len(schedule.time)
    first_key, key = jax.random.split(key)

    def shaken(words: Array, index: Array, position: Array, sd: Array) -> Array:
        stream = streams.child(streams.child(streams.from_words(words), index), 2**32 - 1)
        # Uniform steps have the same limit as normal ones, and cost far less.
        steps = [streams.uniform(stream, i) - 0.5 for i in range(len(position))]
        return target.folded(position + 12**0.5 * sd * jnp.stack(steps))

    def begun(position: Array, index: Array) -> tuple[Array, Particle]:
        position = shaken(streams.key_words(first_key), index, position, sd * initial)
        return position, target.at(position)[0].first(schedule)

    def step(particles: Any, stop: TimeStep) -> tuple[Any, None]:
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

        particles, weights, closeness = for_each(target.likelihood, moved, particles)
        # Far from the maximum every particle can fail, and the nearest then show the way.
        weights = jnp.where(jnp.isfinite(weights).any(), weights, closeness)
        return picked(particles, resampled(choosing, weights, stop).ancestors), None

    return lax.scan(step, for_each(target.likelihood, begun, positions), schedule)[0][0]
