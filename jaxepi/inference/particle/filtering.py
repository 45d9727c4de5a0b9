"""The particle filter, as a user calls it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_count, check_level, recorded_warnings, warn
from jaxepi.inference.particle import checks
from jaxepi.inference.particle.agenda import agenda_of
from jaxepi.inference.particle.recording import Recording, state_bytes
from jaxepi.inference.particle.result import Filtered
from jaxepi.inference.particle.swarm import Dynamics, Estimate
from jaxepi.inference.problem.checking import check_known, check_noise, set_up
from jaxepi.inference.problem.model_problem import Initial, Values
from jaxepi.inference.problem.setup import Setup
from jaxepi.models.model import Model
from jaxepi.observation.observed import Observed
from jaxepi.random.keys import as_key, seed_of
from jaxepi.runtime import hosts
from jaxepi.runtime.batching import PerReplicate, map_marked, map_replicates, replicate_count
from jaxepi.runtime.derivatives import when_differentiated
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import is_traced, under_trace
from jaxepi.simulation.timing import as_count

PARTICLES = 1000


def particle_filter(
    model: Model,
    parameters: Values,
    initial: Initial,
    observed: Observed | Sequence[Observed],
    *,
    start: Any = None,
    method: Any = "binomial",
    particles: int = PARTICLES,
    filters: int = 10,
    paths: int = 1000,
    level: float = 0.95,
    key: Any = 0,
    progress: bool | None = None,
) -> Filtered:
    """Follow a random epidemic through its data, by the bootstrap filter (Gordon et al. 1993).

    It warns if every particle fails, or if there are too few. Its first filter is the one that
    `log_likelihood` runs with the same `key`.

    Args:
        model: The declaration.
        parameters: As for `simulate`.
        initial: As for `fit`. Where people are whole, what a function gives is rounded.
        observed: An `Observed` with its `noise`, or a list of them.
        start: The day or date of the initial state. The default is the first observation's.
        method: A random engine, as for `simulate`.
        particles: In each filter.
        filters: How many, for the Monte Carlo error. They share the devices and the hosts.
        paths: The filtered and the smoothed paths to keep, rounded up to a multiple of `filters`.
            With 0, memory does not grow with time.
        level: The level of the bands in plots.
        key: A JAX key or a seed.
        progress: Whether to show a progress bar. The default is to show it on a terminal.

    Raises:
        SimulationError: If a particle cannot be simulated, or its weight is NaN.
    """
    check_count("filters", filters)
    check_count("paths", paths, 0)
    check_level(level)
    if under_trace():
        raise InputError("particle_filter cannot run under jit or vmap. Use jaxepi.log_likelihood.")

    with recorded_warnings() as warnings:
        setup = _prepared(model, parameters, initial, start, method, observed)
        if not setup.problem.engine.stochastic:
            raise InputError(
                "A filter needs a random engine, such as method='binomial'. For the ODE, use "
                "jaxepi.log_likelihood."
            )
        particles = checked_particles(setup, particles)
        check_room("filters", filters, 200 * particles)
        setup.check_defaults({})
        kept, vectors = -(-(paths or PARTICLES) // filters), np.zeros((filters, 0))
        recordings = [
            Recording(setup.dataset(row), vectors, _key_of(key, row), particles, kept, paths > 0)
            for row in range(replicate_count(setup.problem) or 1)
        ]
    settings = dict(particles=particles, filters=filters, level=level, seed=seed_of(key))
    prepared = partial(_prepared, model, parameters, initial, setup.start, method)  # It pickles.
    return Filtered(setup, recordings, prepared, settings, warnings, progress)


def checked_particles(setup: Setup, particles: Any) -> int:
    if not setup.problem.engine.stochastic and particles is not None:
        raise InputError("`particles` is for a random engine. Add method='binomial', or drop it.")
    if not setup.problem.engine.stochastic:
        return 0
    check_count("particles", particles := as_count(PARTICLES if particles is None else particles))
    check_room("particles", particles, 8 * state_bytes(setup))
    return int(particles)


def estimated_log_likelihood(setup: Setup, particles: int, key: Any) -> Array:
    """One filter for each data set."""
    rows = replicate_count(setup.problem)
    problem, agenda = agenda_of(setup.problem)
    numbers = np.int32(0) if rows is None else PerReplicate(np.arange(rows, dtype=np.int32))
    tree = (problem, agenda, jax.random.key_data(as_key(key)), numbers)
    if under_trace() or is_traced(tree):
        return run_sharded(_estimates, particles, when_differentiated(tree, _refuse)).log_likelihood

    def share(rows: range) -> Estimate:
        own = map_marked(lambda x: PerReplicate(x[rows.start : rows.stop]), tree)
        return jax.device_get(run_sharded(_estimates, particles, own, len(rows) * particles))

    setup.check_defaults({})
    found = hosts.shared(share, rows or 1, lambda: tree)
    if (failed := np.flatnonzero(found.log_likelihood == -np.inf)).size:
        row = int(np.argmax(found.faulty) if found.faulty.any() else failed[0])
        again = Recording(
            setup.dataset(row), np.zeros((1, 0)), _key_of(key, row), particles, 1, False
        )
        checks.check_faults(again.setup, records := again.run()[1].records)
        which = f"{failed.size} of {rows} replicates give minus infinity. Replicate {row}: "
        warn(which * bool(rows) + str(checks.failure(again.setup, records)))
    elif (variance := float(np.median(found.variance))) > checks.MOST_VARIANCE / 2:
        warn(checks.too_few(particles, variance))
    return jax.numpy.asarray(found.log_likelihood)


def _prepared(
    model: Model, parameters: Values, initial: Initial, start: Any, method: Any, observed: Any
) -> Setup:
    setup = set_up(model, parameters, initial, observed, start, method)
    check_known(setup, "particle_filter")
    check_noise(setup)
    return setup


def _key_of(key: Any, row: int) -> Array:
    return jax.random.fold_in(as_key(key), row)


def _estimates(particles: int, tree: Any) -> Estimate:
    def one(tree: Any) -> Estimate:
        problem, agenda, words, row = tree
        key = jax.random.fold_in(jax.random.fold_in(jax.random.wrap_key_data(words), row), 0)
        return Dynamics.at(problem, {}).estimate(key, agenda, particles)

    return map_replicates(one, tree)


def _refuse(_: Any) -> None:
    raise InputError(
        "A filter's estimate has no gradient, since it resamples. Use jaxepi.fit or jaxepi.sample "
        "with this method, or differentiate the method 'ode'."
    )
