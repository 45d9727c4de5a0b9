"""The log likelihood as a JAX function, for a user's own optimiser or NumPyro program."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import warn
from jaxepi.inference.particle import checks
from jaxepi.inference.particle.bootstrap import Estimate, estimates
from jaxepi.inference.particle.kalman import judged
from jaxepi.inference.particle.recording import check_no_particles, particle_counts, records_at
from jaxepi.inference.problem.building import stated
from jaxepi.inference.problem.likelihood import Initial, Likelihood, Start
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.unknowns import Values
from jaxepi.models.inspection.thresholds import refusing_jumps
from jaxepi.models.model import Model
from jaxepi.random.streams import Seed, as_key
from jaxepi.runtime import hosts
from jaxepi.runtime.batching import is_marked
from jaxepi.runtime.sharding import run_each, vmap_each
from jaxepi.runtime.tracing import float_type, is_traced, under_trace
from jaxepi.simulation.ode.engine import LANES

_PILOTS = 5
_MOST_RAISED = 256_000  # Particles over all the rows of a batch that get more than at first.


def log_likelihood(
    model: Model,
    parameters: Values,
    initial: Initial,
    observed: Any,
    *,
    start: Start | None = None,
    method: Any = "ode",
    particles: int | None = None,
    blocks: str | None = None,
    key: Seed = 0,
) -> Array:
    """The log probability of the observations under the model.

    `jit`, `vmap` and `grad` work on it, so a NumPyro program can add it with `numpyro.factor`.
    Under those, a failed solve or an impossible value gives minus infinity in place of an error.

    For a stochastic model it is one particle filter's estimate, whose exponential is unbiased.
    `particle_filter` gives its Monte Carlo error, and the paths. Of those, only `method="sde"` has
    a gradient: that of MOP-α with α = 0.97 (Tan, Hooker & Ionides 2024), which is an estimate too.
    `method="lna"` needs no particles, and its value and gradient have no Monte Carlo error.

    Args:
        model: The declaration.
        parameters: As for `simulate`.
        initial: As for `ModelProblem`.
        observed: An `Observed` with its `noise`, or a list of them.
        start: The day or date of the initial state. The default is the first observation's.
        method: An engine, as for `simulate`.
        particles: For a stochastic model. By default five other filters choose the number as
            `particle_filter` does, from 1,000 to 64,000. The replicates that need more than 1,000
            may have 256,000 among them. Under `jit` or `vmap` it is 1,000.
        blocks: As for `particle_filter`.
        key: For a stochastic model, a JAX key or a seed.

    Returns:
        One number, or shape `(replicate,)` if the inputs or the data have that axis.
    """
    statement = stated(model, parameters, initial, observed, start, method)
    problem = ModelProblem._of(statement, (), tune=False)._in_blocks(blocks)
    problem._check_known("log_likelihood")
    problem._check_noise()
    if problem._engine._needs_particles:
        return _estimated(problem, particle_counts(problem, particles), as_key(key))
    check_no_particles(particles)
    if is_traced(problem) or under_trace():
        # A loop around the solve would be differentiated in forward mode, whatever the engine says.
        value, ok = vmap_each(_of_one, problem._likelihood)
    elif problem._likelihood.kalman is None:
        value, ok = run_each(_of_one, problem._likelihood, lanes=LANES)
    else:
        finer: Likelihood | None = problem._likelihood
        while finer is not None:
            finer, (value, ok) = judged(finer, {}, True)  # It refuses counts that are too small.
    if not is_traced(ok) and not np.all(ok):
        row, apart = int(np.argmin(ok)), is_marked(problem._statement.start)
        (problem._group(row) if apart else problem)._simulate(np.zeros(0))  # It names the cause.
    return refusing_jumps(model, value)


def _estimated(problem: ModelProblem, counts: list[int], key: Array) -> Array:
    """One filter for each data set. Others choose its particles, so that it stays unbiased."""
    likelihood, rows = problem._likelihood, problem._rows
    if under_trace() or is_traced((likelihood, key)):
        return estimates(likelihood, {}, key, counts[0]).log_likelihood

    def run(key: Array, particles: int, chosen: np.ndarray) -> Estimate:
        def share(own: range) -> Estimate:
            filters = estimates(likelihood, {}, key, particles, chosen[own])
            return jax.tree.map(np.atleast_1d, jax.device_get(filters))

        return hosts.shared(share, len(chosen), lambda: (likelihood, jax.random.key_data(key)))

    values, variances = np.zeros((2, rows), float_type())
    faulty, used, left = np.zeros(rows, bool), np.zeros(rows, int), np.arange(rows)
    for particles in counts:
        values[left], variances[left], faulty[left] = run(key, particles, left)
        used[left] = particles
        if counts[1:]:
            keys = (jax.random.fold_in(key, 2**31 + i) for i in range(_PILOTS))
            logs, of_weights, faults = np.stack([run(x, particles, left) for x in keys], 2)
            variances[left] = np.maximum(of_weights.mean(1), list(map(checks.variance_of, logs)))
            left = left[(variances[left] > checks.SOUND_VARIANCE) & ~faults.any(1)]
        if not 0 < 4 * particles * len(left) <= _MOST_RAISED:
            break
    if (failed := np.flatnonzero(values == -np.inf)).size:
        row = int(np.argmax(faulty) if faulty.any() else failed[0])
        one, key = problem._group(row), jax.random.fold_in(key, row)
        records = records_at(one, np.zeros(len(one._names)), 1, key, int(used[row]))
        checks.check_faults(one, records)
        if counts[1:] and failed.size == rows:
            checks.refuse_without_blocks(problem, particles)
        which = f"{failed.size} of {rows} replicates give minus infinity. Replicate {row}: "
        warn(which * bool(problem._count) + str(checks.failure(one, records)))
    elif counts[1:]:
        noisy = variances > checks.MOST_VARIANCE
        if noisy.all():
            checks.refuse_without_blocks(problem, particles)
        problem._warn(noisy, checks.too_few(particles, max(variances[noisy], default=1)))
    # The weights alone show less than all the variance. A grid's far corners are no reason to warn.
    elif (variance := float(np.median(variances))) > checks.MOST_VARIANCE / 2:
        warn(checks.too_few(particles, variance))
    return jnp.asarray(values if problem._count else values[0])


def _of_one(likelihood: Likelihood) -> tuple[Array, Array]:
    prediction = likelihood.predict({})
    return prediction.log_likelihood(), prediction.ok
