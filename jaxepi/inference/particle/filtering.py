"""The particle filter, as a user calls it."""

from collections.abc import Sequence
from typing import Any

from jaxepi.errors import InputError, check_count, check_level, recorded_warnings
from jaxepi.inference.particle.recording import checked_particles
from jaxepi.inference.particle.result import Filtered
from jaxepi.inference.particle.swarm import PARTICLES
from jaxepi.inference.problem.likelihood import Initial
from jaxepi.inference.problem.model_problem import ModelProblem, as_problem
from jaxepi.inference.problem.unknowns import Values
from jaxepi.models.model import Model
from jaxepi.observation.observed import Observed
from jaxepi.random.keys import seed_of
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.tracing import under_trace
from jaxepi.simulation.engine import Engine


def particle_filter(
    model: Model | ModelProblem,
    parameters: Values | None = None,
    initial: Initial | None = None,
    observed: Observed | Sequence[Observed] | None = None,
    *,
    start: Any = None,
    method: str | Engine | None = None,
    particles: int = PARTICLES,
    filters: int = 10,
    paths: int = 1000,
    level: float = 0.95,
    key: Any = 0,
    progress: bool | None = None,
) -> Filtered:
    """Follow a stochastic epidemic through its data, by the bootstrap filter (Gordon et al. 1993).

    It warns if every particle fails, or if there are too few. Its first filter is the one that
    `log_likelihood` runs with the same `key`.

    Args:
        model: A `ModelProblem` with a stochastic `method` and no unknowns. Or a model, with
            `parameters`, `initial`, `observed` and `start` as for that class. Each series needs
            its `noise`. Where people are whole, what a function gives as `initial` is rounded.
        method: With a model, a stochastic engine. The default is `"binomial"`.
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
    inputs = model, parameters, initial, observed
    problem = as_problem(*inputs, start=start, method=method, default="binomial")
    problem._check_known("particle_filter")
    problem._check_noise()
    if not problem._engine.stochastic:
        raise InputError(
            "A filter needs a stochastic model, such as method='binomial'. For the ODE, use "
            "jaxepi.log_likelihood."
        )
    particles = checked_particles(problem, particles)
    check_room("filters", filters, 200 * particles)
    with recorded_warnings() as warnings:
        problem._likelihood.check_defaults({})
    settings = dict(particles=particles, filters=filters, paths=paths, level=level)
    return Filtered(problem, settings | dict(seed=seed_of(key)), warnings, progress)
