"""The log likelihood as a JAX function, for a user's own optimiser or NumPyro program."""

from typing import Any

import numpy as np
from jax import Array

from jaxepi.inference.particle.filtering import checked_particles, estimated_log_likelihood
from jaxepi.inference.problem.checking import check_known, check_noise, set_up
from jaxepi.inference.problem.model_problem import Initial, ModelProblem, Values
from jaxepi.models.inspection.thresholds import warning_of_jumps
from jaxepi.models.model import Model
from jaxepi.runtime.batching import map_marked, map_replicates, vmap_replicates
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import is_traced, under_trace
from jaxepi.simulation.ode.engine import LANES


def log_likelihood(
    model: Model,
    parameters: Values,
    initial: Initial,
    observed: Any,
    *,
    start: Any = None,
    method: Any = "ode",
    particles: int | None = None,
    key: Any = 0,
) -> Array:
    """The log probability of the observations under the model.

    `jit`, `vmap` and `grad` work on it, so a NumPyro program can add it with `numpyro.factor`.
    Under those, a failed solve or an impossible value gives minus infinity in place of an error.

    Under a random engine it is one particle filter's estimate, which has no gradient. Its
    exponential is unbiased. `particle_filter` gives its Monte Carlo error, and the paths.

    Args:
        model: The declaration.
        parameters: As for `simulate`.
        initial: As for `fit`.
        observed: An `Observed` with its `noise`, or a list of them.
        start: The day or date of the initial state. The default is the first observation's.
        method: An engine, as for `simulate`.
        particles: For a random engine. The default is 1,000.
        key: For a random engine, a JAX key or a seed.

    Returns:
        One number, or shape `(replicate,)` if the inputs or the data have that axis.
    """
    setup = set_up(model, parameters, initial, observed, start, method)
    check_known(setup, "log_likelihood")
    check_noise(setup)
    particles = checked_particles(setup, particles)
    if setup.problem.engine.stochastic:
        return estimated_log_likelihood(setup, particles, key)
    if is_traced(setup.problem) or under_trace():
        value, ok = run_compiled(_differentiable, None, setup.problem)
    else:
        value, ok = run_sharded(_evaluate, None, setup.problem)
    if not is_traced(ok) and not np.all(ok):
        setup.simulate({})  # It names the cause.
    return warning_of_jumps(model, value)


def _of_one(problem: ModelProblem) -> tuple[Array, Array]:
    prediction = problem.predict({})
    return prediction.log_likelihood(), prediction.ok


def _evaluate(_: None, problem: ModelProblem) -> tuple[Array, Array]:
    return map_replicates(_of_one, problem, lanes=LANES)


def _differentiable(_: None, problem: ModelProblem) -> tuple[Array, Array]:
    """A loop around the solve would be differentiated in forward mode, whatever the engine says."""
    return map_marked(lambda rows: rows, vmap_replicates(_of_one, problem))
