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
from jaxepi.inference.particle.observing import Accumulator, TimeStep, schedule_of
from jaxepi.inference.problem.likelihood import Likelihood
from jaxepi.inference.problem.series import Series
from jaxepi.inference.problem.unknowns import Values
from jaxepi.models.dynamics import Arrays, sum_of
from jaxepi.models.inputs import Inputs
from jaxepi.observation.noise import Signal
from jaxepi.random import streams
from jaxepi.runtime.batching import PerReplicate, map_marked, map_replicates, replicate_count
from jaxepi.runtime.derivatives import when_differentiated
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import blackjax, is_traced, under_trace
from jaxepi.simulation import status
from jaxepi.simulation.process import Trial, lanes_for

T = TypeVar("T")

PARTICLES = 1000


class Particle(NamedTuple):
    counts: Arrays
    memory: Any  # Of a user's engine.
    accumulators: tuple[Accumulator, ...]


class Moved(NamedTuple):
    """A particle at a stop, before resampling. `densities` has one for each series, by band."""

    particle: Particle
    flows: Arrays
    status: Array
    densities: Arrays

    @property
    def log_weight(self) -> Array:
        return jnp.where(
            self.status == status.OK, sum_of(x.sum(-1) for x in self.densities), jnp.nan
        )


class Resampled(NamedTuple):
    """`faults` counts the weights that were NaN or infinite. Those particles are never picked."""

    ancestors: Array
    log_likelihood: Array
    ess: Array
    faults: Array


class Dynamics(NamedTuple):
    """A problem at one value of its unknowns."""

    likelihood: Likelihood
    inputs: Inputs
    series: tuple[Series, ...]

    @classmethod
    def at(cls, likelihood: Likelihood, values: Values) -> "Dynamics":
        parameters = likelihood.named(values)
        return cls(
            likelihood, likelihood.inputs(values, parameters), likelihood.filled(values, parameters)
        )

    def first(self, schedule: TimeStep) -> Particle:
        likelihood = self.likelihood
        memory = likelihood.engine._memory(likelihood.model, self.inputs, likelihood.start)
        accumulators = tuple(map(observing.first_accumulator, self.series, schedule.dues))
        return Particle(tuple(map(jnp.asarray, self.inputs.initial)), memory, accumulators)

    def initial_particles(self, schedule: TimeStep, count: int) -> Particle:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), self.first(schedule))

    def moved(self, stop: TimeStep, words: Array, particle: Particle, index: Array) -> Moved:
        likelihood, inputs = self.likelihood, self.inputs._replace(initial=particle.counts)
        job = likelihood.job(inputs, stop.since, stop.time[None], stop.since > likelihood.start)
        trial = Trial(job, words, index, likelihood.settings)
        path, memory = likelihood.engine._resume(likelihood.model, trial, particle.memory)
        counts, flows = jax.tree.map(lambda x: x[0], (path.counts, path.incidence))
        parts = zip(self.series, stop.dues, particle.accumulators, strict=True)
        particle = Particle(
            counts, memory, tuple(observing.accumulated(*part, path) for part in parts)
        )
        densities = tuple(observing.log_density(*pair) for pair in self.signals(stop, particle))
        return Moved(particle, flows, path.status, densities)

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
        chosen = resampled(key, moved.log_weight, stop)
        return picked(moved.particle, chosen.ancestors), moved, chosen

    def run(
        self, key: Array, schedule: TimeStep, count: int, keep: Callable[[Moved, Resampled], T]
    ) -> tuple["Estimate", Particle, T]:
        """A whole filter, the last particles, and what `keep` gives at each stop."""

        def step(carry: tuple[Particle, Estimate], stop: TimeStep) -> tuple[Any, T]:
            particles, so_far = carry
            lost = so_far.log_likelihood == -jnp.inf
            stop = stop._replace(time=jnp.where(lost, stop.since, stop.time))  # To spare the work.
            particles, moved, chosen = self.step(key, particles, stop)
            so_far = Estimate(
                so_far.log_likelihood + chosen.log_likelihood,
                so_far.variance + 1 / chosen.ess - 1 / count,
                so_far.faulty | (chosen.faults > 0) & ~lost,
            )
            return (particles, so_far), keep(moved, chosen)

        zero = jnp.zeros((), schedule.time.dtype)
        first = self.initial_particles(schedule, count), Estimate(zero, zero, jnp.bool_(False))
        (particles, found), kept = lax.scan(step, first, schedule)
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
        return run_sharded(_estimates, particles, when_differentiated(tree, _refuse))
    if rows is not None:
        tree = map_marked(lambda x: PerReplicate(x[rows]), tree)
    return run_sharded(_estimates, particles, tree, (replicate_count(tree) or 1) * particles)


def _estimates(particles: int, tree: PyTree) -> Estimate:
    def one(tree: PyTree) -> Estimate:
        likelihood, schedule, values, words, row = tree
        key = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(words), row), 0)
        return Dynamics.at(likelihood, values).estimate(key, schedule, particles)

    return map_replicates(one, tree)


def _refuse(_: Any) -> None:
    raise InputError(
        "A filter's estimate has no gradient, since it resamples. Use jaxepi.fit or jaxepi.sample "
        "with this method, or differentiate the method 'ode'."
    )


def keys_at(key: Array, stop: TimeStep) -> tuple[Array, Array]:
    moving, choosing = jax.random.split(jax.random.fold_in(key, stop.number))
    return streams.key_words(moving), choosing


def for_each(likelihood: Likelihood, function: Callable[[Any, Array], T], particles: Any) -> T:
    """`function` takes a particle and its number."""
    numbers = jnp.arange(len(jax.tree.leaves(particles)[0]), dtype=jnp.int32)
    rows = jax.tree.map(PerReplicate, (particles, numbers))
    return map_replicates(lambda row: function(*row), rows, lanes=lanes_for(likelihood.model))


def resampled(key: Array, log_weights: Array, stop: TimeStep) -> Resampled:
    """Systematically. If nothing was seen, or no particle is possible, each stays as it is."""
    count, sound = len(log_weights), log_weights < jnp.inf
    log_weights = jnp.where(sound, log_weights, -jnp.inf)
    best = jnp.argmax(log_weights).astype(jnp.int32)
    possible = log_weights[best] > -jnp.inf
    weights = jnp.where(possible, jnp.exp(log_weights - log_weights[best]), 1)
    total, faults = weights.sum(), jnp.sum(~sound, dtype=jnp.int32)
    drawn = blackjax().smc.resampling.systematic(key, weights / total, count).astype(jnp.int32)
    # Rounding can leave the weights' sum short of 1, and the last particle is then picked.
    drawn = jnp.where((drawn == count - 1) & (weights[-1] == 0), best, drawn)
    seen = ~jnp.isnan(stop.values).all()
    ancestors = jnp.where(possible & (seen | (faults > 0)), drawn, jnp.arange(count, dtype="int32"))
    ess = jnp.where(possible, total**2 / (weights**2).sum(), 0)
    return Resampled(ancestors, log_weights[best] + jnp.log(total / count), ess, faults)


def picked(particles: T, numbers: Array) -> T:
    return jax.tree.map(
        lambda x: x.at[numbers].get(mode="promise_in_bounds", wrap_negative_indices=False),
        particles,
    )
