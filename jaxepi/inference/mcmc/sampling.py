"""The posterior of a model's ODE."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_count, check_level, recorded_warnings, warn
from jaxepi.inference.mcmc.nuts import MOST_DOUBLINGS, Starts, Transition, check_settings, run_nuts
from jaxepi.inference.mcmc.posterior import Posterior
from jaxepi.inference.problem.base import Problem
from jaxepi.inference.problem.derived import derived_quantities
from jaxepi.inference.problem.model_problem import (
    Initial,
    ModelProblem,
    Setup,
    Values,
    check_noise,
    set_up,
)
from jaxepi.inference.problem.predictive import predictive
from jaxepi.inference.problem.priors import PRIOR_DRAWS, Priors, described
from jaxepi.models.free import Free
from jaxepi.models.model import Model
from jaxepi.observation.observed import Observed
from jaxepi.random.keys import as_key, seed_of
from jaxepi.results import diagnostics
from jaxepi.runtime.batching import replicate_count
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.progress import progress_bar
from jaxepi.runtime.tracing import float_type, under_trace
from jaxepi.simulation.ode.engine import ODE


class _WithPriors(Problem):
    """The posterior, over the priors' unconstrained vector."""

    problem: ModelProblem
    priors: Priors

    def log_density(self, unknowns: Array) -> Array:
        values, density = self.priors.at(unknowns)
        return density + self.problem.log_density(values)


def sample(
    model: Model,
    parameters: Values,
    initial: Initial,
    observed: Observed | Sequence[Observed],
    *,
    start: Any = None,
    method: Any = "ode",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    target_accept: float = 0.8,
    metric: Literal["dense", "diagonal"] | None = None,
    level: float = 0.95,
    key: Any = 0,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior of the model's ODE by NUTS (Hoffman & Gelman 2014).

    It is called as `fit` is, with a NumPyro distribution in the place of each `Free`. It warns of
    chains that disagree, too few effective draws, and divergences.

    Args:
        model: The declaration.
        parameters: As for `fit`.
        initial: As for `fit`.
        observed: One data set: an `Observed` with its `noise`, or a list of them.
        start: The day or date of the initial state. The default is the first observation's.
        method: `"ode"`, or an `ODE` with its settings. `"ode"` gives up on a solve after 10,000
            steps, or more for a series longer than a year.
        chains: How many chains. They share the devices.
        draws: The draws kept from each chain.
        warmup: The draws before those, which tune the sampler.
        target_accept: The mean acceptance to tune for. Raise it toward 1 against divergences.
        metric: `"dense"` or `"diagonal"`. The default is dense for up to 100 unknowns.
        level: The level of the equal-tailed intervals.
        key: A JAX key or a seed.
        progress: Whether to show a progress bar. The default is to show it on a terminal.

    Raises:
        InputError: If an input is wrong, or the data are impossible under the priors' draws.
        SimulationError: If the model cannot be solved at any of those draws.
    """
    check_count("chains", chains)
    check_settings(draws, warmup, target_accept, metric)
    check_level(level)
    if under_trace():
        raise InputError("sample cannot run under jit, vmap or grad. Use jaxepi.log_likelihood.")
    seed, (prior_key, chain_key) = seed_of(key), jax.random.split(as_key(key))
    noise_keys = jax.random.split(jax.random.fold_in(as_key(key), 2))
    with recorded_warnings() as warnings:
        setup = set_up(model, parameters, initial, observed, start, method)
        _check_setup(setup)
        each = 24 * (len(setup.names) + 3 * setup.data(1).size + 8)
        check_room("chains", chains, each * 4)
        check_room("draws", draws, each * chains)
        check_room("warmup", warmup, 24 * (len(setup.names) + 8) * chains)
        setup.check_smooth()
        setup = _with_fewer_steps(setup) if isinstance(method, str) else setup
        priors = Priors(setup.unknowns)
        positions = priors.positions(prior_key)
        before, densities = jax.device_get(_values(priors, positions))
        expected_before = predictive(setup.problem, setup.shapes, before, noise_keys[0])
        densities = np.where(expected_before.ok, densities, -np.inf)
        densities += expected_before.log_likelihood.sum(1)
        best = _starting_draws(setup, before, densities, expected_before.ok, chains)
        quartiles = np.quantile(positions, [0.25, 0.75], axis=0)
        scale = np.clip(
            quartiles[1] - quartiles[0], 1e-12, np.maximum(1, np.abs(positions[best[0]]))
        )
        with progress_bar("Sampling", warmup + draws, progress) as advance:
            target = _WithPriors(setup.problem, priors)
            start_at = Starts(positions[best], densities[best], scale)
            found = run_nuts(
                target, start_at, chain_key, warmup, draws, target_accept, advance, metric=metric
            )
        flat = found.position.reshape(chains * draws, -1).astype(float_type())
        after = np.asarray(_values(priors, flat)[0])
        expected_after = predictive(setup.problem, setup.shapes, after, noise_keys[1])
        numbers = derived_quantities(setup, np.concatenate([before, after]))
        before = np.column_stack([before, numbers[:PRIOR_DRAWS]])
        after = np.column_stack([after, numbers[PRIOR_DRAWS:]])
        by_name = zip(setup.quantities, after.T.reshape(-1, chains, draws), strict=False)
        diagnostics.warn_if_unconverged(diagnostics.summary(dict(by_name), level))
        _check_transitions(found)
    settings = setup.settings() | dict(chains=chains, draws=draws, warmup=warmup, seed=seed)
    settings |= dict(target_accept=target_accept, level=level)
    settings["priors"] = {name: described(prior) for name, prior in setup.unknowns.items()}
    prior, posterior = (before, expected_before), (after, expected_after)
    return Posterior(setup, prior, posterior, found, settings, warnings)


def _check_setup(setup: Setup) -> None:
    if free := [name for name, value in setup.unknowns.items() if isinstance(value, Free)]:
        raise InputError(
            f"{free[0]} needs a prior in place of Free, such as numpyro.distributions.LogNormal."
        )
    if not setup.unknowns:
        raise InputError("There is nothing to sample. Give a NumPyro distribution for a value.")
    if replicate_count(setup.problem) is not None:
        raise InputError("sample takes one data set at a time. Call it for each, or use fit.")
    check_noise(setup)


def _with_fewer_steps(setup: Setup) -> Setup:
    """A wild leapfrog step lands where the ODE is stiff, and should give up early."""
    days = float(setup.problem.times[-1] - setup.problem.start)
    engine = ODE(max_steps=10 ** math.ceil(math.log10(1000 + 20 * days)))
    return replace(setup, problem=replace(setup.problem, engine=engine))


@jax.jit
def _values(priors: Priors, positions: Array) -> tuple[Array, Array]:
    def one(position: Array) -> tuple[Array, Array]:
        values, density = priors.at(position)
        return jnp.concatenate([value.ravel() for value in values.values()]), density

    return jax.vmap(one)(positions)


def _starting_draws(
    setup: Setup, vectors: np.ndarray, densities: np.ndarray, ok: np.ndarray, chains: int
) -> np.ndarray:
    """Each chain's best among its own share of the priors' draws, so that they start apart."""
    possible = np.flatnonzero(np.isfinite(densities))
    if not len(possible):
        if not ok.any():
            setup.simulate(setup.values(vectors[0]))  # It names the cause.
        raise InputError(
            f"The data are impossible under each of {PRIOR_DRAWS:,} draws from the priors. Check "
            "the noise and `reporting`, and give priors nearer the data."
        )
    if (~ok).mean() > 0.05:
        warn(
            f"The model cannot be solved at {(~ok).mean():.0%} of the priors' draws, as when a "
            "rate is negative. The posterior leaves such values out. Give priors that avoid them."
        )
    shares = np.array_split(np.resize(possible, max(len(possible), chains)), chains)
    return np.array([share[np.argmax(densities[share])] for share in shares])


def _check_transitions(found: Transition) -> None:
    if diverged := np.count_nonzero(found.diverging):
        warn(
            f"{diverged:,} of {found.diverging.size:,} transitions diverged, so part of the "
            "posterior may be missed. Raise `target_accept` to 0.95, or give priors that rule out "
            "impossible values."
        )
    if (cut := (found.n_steps >= 2**MOST_DOUBLINGS - 1).mean()) > 0.05:
        warn(
            f"{cut:.0%} of the transitions reached the longest trajectory, a sign that the data "
            "cannot tell some unknowns apart. Fix one, or give it a narrower prior."
        )
