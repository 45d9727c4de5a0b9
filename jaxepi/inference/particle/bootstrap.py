"""The bootstrap filter (Gordon et al. 1993), in pure JAX, for one data set."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxepi.errors import InputError
from jaxepi.inference.particle import observing
from jaxepi.inference.particle.blocks import Blocks
from jaxepi.inference.particle.observing import Accumulator, TimeStep, schedule_of
from jaxepi.inference.problem.likelihood import Likelihood
from jaxepi.inference.problem.series import Series
from jaxepi.inference.problem.unknowns import Values, fill
from jaxepi.models.dynamics import Arrays, sum_of
from jaxepi.models.inputs import Inputs
from jaxepi.observation.noise import Signal
from jaxepi.random import streams
from jaxepi.runtime.batching import PerReplicate, map_marked, map_replicates, replicate_count
from jaxepi.runtime.derivatives import when_differentiated
from jaxepi.runtime.devices import wide
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import is_traced, under_trace
from jaxepi.simulation import status
from jaxepi.simulation.process import Path, Trial
from jaxepi.simulation.sde import SDE

T = TypeVar("T")

PARTICLES = 1000
_ALPHA = 0.97  # Less gives a gradient with less noise and more bias.


class Particle(NamedTuple):
    counts: Arrays
    memory: Any  # Of a user's engine.
    accumulators: tuple[Accumulator, ...]
    walks: Values  # The log of each later level over the first, by the name of its unknown.


class Moved(NamedTuple):
    """A particle at a stop, before resampling. `densities` has one for each series, by band."""

    particle: Particle
    flows: Arrays
    status: Array
    densities: Arrays

    def log_weights(self, blocks: Blocks | None) -> Array:
        """On `(particle,)` or `(particle, block)`, and NaN where the engine failed."""
        ok = self.status == status.OK
        if blocks is None:
            return jnp.where(ok, sum_of(x.sum(-1) for x in self.densities), jnp.nan)
        return jnp.where(ok[:, None], blocks.log_weights(self.densities), jnp.nan)


class Resampled(NamedTuple):
    """`faults` counts the weights that were NaN or infinite. Those particles are never picked.

    With blocks, each has its own column of `ancestors`, and `ess` is the least of theirs.
    """

    ancestors: Array
    log_likelihood: Array
    ess: Array
    faults: Array


class Dynamics(NamedTuple):
    """A problem at one value of its unknowns. The particles have their own levels of any walks."""

    likelihood: Likelihood
    values: Values
    inputs: Inputs
    series: tuple[Series, ...]

    @classmethod
    def at(cls, likelihood: Likelihood, values: Values, walks: Values | None = None) -> "Dynamics":
        values = dict(values)
        for walk in fill(likelihood.carried, values):
            logs = walks[walk.levels] if walks else jnp.zeros(walk.shape)
            values[walk.levels] = walk.first * jnp.exp(logs)
        named = likelihood.named(values)
        inputs, series = likelihood.inputs(values, named), likelihood.filled(values, named)
        return cls(likelihood, values, inputs, series)

    def first(self, schedule: TimeStep) -> Particle:
        likelihood = self.likelihood
        memory = likelihood.engine._memory(likelihood.model, self.inputs, likelihood.start)
        accumulators = tuple(map(observing.first_accumulator, self.series, schedule.dues))
        walks = {x.levels: jnp.zeros_like(self.values[x.levels]) for x in likelihood.carried}
        return Particle(tuple(map(jnp.asarray, self.inputs.initial)), memory, accumulators, walks)

    def initial_particles(self, schedule: TimeStep, count: int) -> Particle:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), self.first(schedule))

    def moved(self, stop: TimeStep, words: Array, particle: Particle, index: Array) -> Moved:
        if not particle.walks:
            return self._moved(stop, words, particle, index)
        # The levels that are still to come have touched no weight, so they are drawn afresh.
        stream = streams.child(streams.child(streams.from_words(words), index), 2**32 - 2)
        walks = {}
        for number, walk in enumerate(fill(self.likelihood.carried, self.values)):
            several = streams.several(streams.child(stream, number), walk.shape)
            steps = walk.sd * streams.normal(several)
            logs, later = particle.walks[walk.levels].T, walk.times > stop.since
            in_force = ~later & jnp.append(later[1:], True)
            present = jnp.where(in_force, logs, 0).sum(-1, keepdims=True)
            drawn = present + jnp.where(later, steps.T, 0).cumsum(-1)
            walks[walk.levels] = jnp.where(later, drawn, logs).T
        own = Dynamics.at(self.likelihood, self.values, walks)
        return own._moved(stop, words, particle._replace(walks=walks), index)

    def _moved(self, stop: TimeStep, words: Array, particle: Particle, index: Array) -> Moved:
        likelihood, inputs = self.likelihood, self.inputs._replace(initial=particle.counts)
        job = likelihood.job(inputs, stop.since, stop.time[None], stop.since > likelihood.start)
        trial = Trial(job, words, index, likelihood.settings)
        path, memory = likelihood.engine._resume(likelihood.model, trial, particle.memory)
        particle = self.arrived(stop, particle, path, memory)
        densities = tuple(observing.log_density(*pair) for pair in self.signals(stop, particle))
        return Moved(particle, tuple(x[0] for x in path.incidence), path.status, densities)

    def arrived(self, stop: TimeStep, particle: Particle, path: Path, memory: Any) -> Particle:
        """After a `path` whose one output is at the stop."""
        parts = zip(self.series, stop.dues, particle.accumulators, strict=True)
        sums = tuple(observing.accumulated(*part, path) for part in parts)
        return Particle(tuple(x[0] for x in path.counts), memory, sums, particle.walks)

    def signals(self, stop: TimeStep, particle: Particle) -> list[tuple[Series, Signal]]:
        due_now = map(observing.now, self.series, stop.dues)
        parts = zip(due_now, stop.dues, particle.accumulators, strict=True)
        return [
            (one, observing.signal_of(one, due, held, particle.counts)) for one, due, held in parts
        ]

    def step(
        self, key: Array, particles: Particle, stop: TimeStep
    ) -> tuple[Particle, Moved, Resampled]:
        """The draws depend only on `key` and the stop's number, so a filter can be taken up."""
        words, key = keys_at(key, stop)
        moved = for_each(self.likelihood, lambda *one: self.moved(stop, words, *one), particles)
        blocks = self.likelihood.blocks
        chosen = resampled(key, moved.log_weights(blocks), stop)
        pick = blocks.picked if blocks else picked
        return pick(moved.particle, chosen.ancestors), moved, chosen

    def run(
        self, key: Array, schedule: TimeStep, count: int, keep: Callable[[Moved, Resampled], T]
    ) -> tuple["Estimate", Particle, T]:
        """A whole filter, the last particles, and what `keep` gives at each stop."""
        blocks = self.likelihood.blocks

        def step(carry: tuple[Particle, Estimate, Array | None], stop: TimeStep) -> tuple[Any, T]:
            particles, so_far, past = carry
            lost = so_far.log_likelihood == -jnp.inf
            stop = stop._replace(time=jnp.where(lost, stop.since, stop.time))  # To spare the work.
            particles, moved, chosen = self.step(key, particles, stop)
            increment = chosen.log_likelihood
            if past is not None:
                increment, past = _with_score(chosen, moved.log_weights(blocks), past)
            so_far = Estimate(
                so_far.log_likelihood + increment,
                so_far.variance + 1 / lax.stop_gradient(chosen.ess) - 1 / count,
                so_far.faulty | (chosen.faults > 0) & ~lost,
            )
            return (particles, so_far, past), keep(moved, chosen)

        zero = jnp.zeros((), schedule.time.dtype)
        first = self.initial_particles(schedule, count), Estimate(zero, zero, jnp.bool_(False))
        shape = (count, blocks.count) if blocks else (count,)
        past = jnp.zeros(shape, zero.dtype) if has_gradient(self.likelihood) else None
        (particles, found, _), kept = lax.scan(step, (*first, past), schedule)
        value = jnp.where(found.faulty, -jnp.inf, found.log_likelihood)
        return found._replace(log_likelihood=value), particles, kept

    def estimate(self, key: Array, schedule: TimeStep, count: int) -> "Estimate":
        return self.run(key, schedule, count, lambda *_: None)[0]


class Estimate(NamedTuple):
    """Of one filter. `variance` is the part of the estimate's that the weights alone explain."""

    log_likelihood: Array
    variance: Array
    faulty: Array


def estimates(
    likelihood: Likelihood,
    values: Values,
    key: Array,
    particles: int,
    rows: np.ndarray | None = None,
) -> Estimate:
    """One filter for each group, or for those in `rows`."""
    count = replicate_count((likelihood, values))
    numbers = np.int32(0) if count is None else PerReplicate(np.arange(count, dtype=np.int32))
    tree = (*schedule_of(likelihood), values, jax.random.key_data(key), numbers)
    if under_trace() or is_traced(tree):
        tree = tree if has_gradient(likelihood) else when_differentiated(tree, _refuse)
        return run_sharded(_estimates, particles, tree)
    if rows is not None:
        tree = map_marked(lambda x: PerReplicate(x[rows]), tree)
    return run_sharded(_estimates, particles, tree, (replicate_count(tree) or 1) * particles)


def _estimates(particles: int, tree: PyTree) -> Estimate:
    def one(tree: PyTree) -> Estimate:
        likelihood, schedule, values, words, row = tree
        key = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(words), row), 0)
        return Dynamics.at(likelihood, values).estimate(key, schedule, particles)

    return map_replicates(one, tree)


def has_gradient(likelihood: Likelihood) -> bool:
    return isinstance(likelihood.engine, SDE)


def _refuse(_: Any) -> None:
    raise InputError(
        "This filter's estimate has no gradient, since its particles are not smooth in the "
        "parameters. Differentiate the method 'sde' or 'lna', or use jaxepi.fit or jaxepi.sample."
    )


def _with_score(chosen: Resampled, log_weights: Array, past: Array) -> tuple[Array, Array]:
    """The same increment, with the derivative that MOP-α gives it (Tan, Hooker & Ionides 2024).

    Resampling is held fixed, and each particle carries the weight that would make up for that: its
    `past` log weights less their values. That is 0, but has a derivative, which fades by α a stop.
    """
    fixed = lax.stop_gradient(log_weights)
    possible, past = jnp.isfinite(fixed), _ALPHA * past
    now = past + jnp.where(possible, log_weights, 0) - jnp.where(possible, fixed, 0)
    shares = jnp.where(possible, jax.nn.softmax(jnp.where(possible, fixed, -jnp.inf), 0), 0)
    score = jnp.sum(shares * now) - jnp.sum(past) / len(past)
    later = jnp.take_along_axis(now, chosen.ancestors, 0, mode="promise_in_bounds")
    return lax.stop_gradient(chosen.log_likelihood) + score, later


def keys_at(key: Array, stop: TimeStep) -> tuple[Array, Array]:
    moving, choosing = jax.random.split(jax.random.fold_in(key, stop.number))
    return streams.key_words(moving), choosing


def for_each(likelihood: Likelihood, function: Callable[[Any, Array], T], particles: Any) -> T:
    """`function` takes a particle and its number."""
    numbers = jnp.arange(len(jax.tree.leaves(particles)[0]), dtype=jnp.int32)
    rows = jax.tree.map(PerReplicate, (particles, numbers))
    lanes = likelihood.engine._lanes(likelihood.model)
    return map_replicates(lambda row: function(*row), rows, lanes=lanes)


def resampled(key: Array, log_weights: Array, stop: TimeStep) -> Resampled:
    """Systematically. If nothing was seen, or no particle is possible, each stays as it is."""
    if log_weights.ndim > 1:
        keys = jax.random.split(key, log_weights.shape[1])
        each = jax.vmap(resampled, (0, 1, None))(keys, log_weights, stop)
        totals = each.log_likelihood.sum(), each.ess.min(), each.faults.max()
        return Resampled(each.ancestors.T, *totals)
    count, sound = len(log_weights), log_weights < jnp.inf
    log_weights = jnp.where(sound, log_weights, -jnp.inf)
    best = jnp.argmax(log_weights).astype(jnp.int32)
    possible = log_weights[best] > -jnp.inf
    weights = jnp.where(possible, jnp.exp(log_weights - log_weights[best]), 1)
    total, faults = weights.sum(), jnp.sum(~sound, dtype=jnp.int32)
    drawn = systematic(key, weights)
    seen = ~jnp.isnan(stop.values).all()
    ancestors = jnp.where(possible & (seen | (faults > 0)), drawn, jnp.arange(count, dtype="int32"))
    ess = jnp.where(possible, total**2 / (weights**2).sum(), 0)
    return Resampled(ancestors, log_weights[best] + jnp.log(total / count), ess, faults)


def systematic(key: Array, weights: Array) -> Array:
    count = len(weights)
    points = (jnp.arange(count, dtype=weights.dtype) + jax.random.uniform(key)) / count
    method = "scan_unrolled" if wide() else "scan"  # Written out, it is one kernel of a GPU.
    drawn = jnp.searchsorted(jnp.cumsum(weights / weights.sum()), points, method=method)
    # Rounding can leave the weights' sum short of 1, and a GPU's running sum may even fall.
    drawn = jnp.minimum(drawn, count - 1)
    return jnp.where(weights[drawn] == 0, jnp.argmax(weights), drawn).astype(jnp.int32)


def picked(particles: T, numbers: Array) -> T:
    return jax.tree.map(
        lambda x: x.at[numbers].get(mode="promise_in_bounds", wrap_negative_indices=False),
        particles,
    )
