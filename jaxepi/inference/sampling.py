"""The posterior of a model's unknowns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_count, check_level, check_names, recorded_warnings, warn
from jaxepi.inference.marginal.mode import Mode
from jaxepi.inference.mcmc import laplace
from jaxepi.inference.mcmc.gathering import gathered
from jaxepi.inference.mcmc.joint import Evaluated, Groups
from jaxepi.inference.mcmc.nuts import MOST_DOUBLINGS, Starts, Transition, check_settings, run_nuts
from jaxepi.inference.mcmc.posterior import Posterior
from jaxepi.inference.mcmc.whitening import Whitened, whitening
from jaxepi.inference.particle.filtering import checked_particles
from jaxepi.inference.particle.parameters.sampled import SEARCH, check_suits, sampled
from jaxepi.inference.problem.base import Problem
from jaxepi.inference.problem.checking import check_delays, check_noise, set_up
from jaxepi.inference.problem.model_problem import Initial, Values
from jaxepi.inference.problem.priors import described
from jaxepi.inference.problem.setup import Setup
from jaxepi.models.free import Free, Levels, Weights
from jaxepi.models.model import Model
from jaxepi.observation.observed import Observed
from jaxepi.random.keys import as_key, seed_of
from jaxepi.results import diagnostics
from jaxepi.results.draws import by_name
from jaxepi.runtime.batching import replicate_count
from jaxepi.runtime.blocks import progress_bar
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.tracing import under_trace
from jaxepi.simulation.ode.engine import ODE

_TRIED = 25  # Normal draws, of which a chain starts from the best.


def sample(
    model: Model,
    parameters: Values,
    initial: Initial,
    observed: Observed | Sequence[Observed],
    *,
    start: Any = None,
    method: Any = "ode",
    sampler: Literal["nuts", "laplace"] = "nuts",
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    target_accept: float = 0.8,
    metric: Literal["dense", "diagonal"] | None = None,
    particles: int | None = None,
    level: float = 0.95,
    key: Any = 0,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior by NUTS (Hoffman & Gelman 2014), or under a random engine by PMMH.

    It is called as `fit` is, with a NumPyro distribution in the place of each `Free`. It warns of
    chains that disagree, too few effective draws, divergences and misfit.

    If the data have groups, a plain prior is one value for them all. `Pooled` gives each its own
    about a common centre, and `PerReplicate(prior)` gives each its own, independently.

    PMMH is particle marginal Metropolis-Hastings (Andrieu et al. 2010). It takes one data set,
    tunes its proposals, thins its chains as needed, and gives the hidden `paths` too.

    Args:
        model: The declaration.
        parameters: As for `fit`.
        initial: As for `fit`.
        observed: An `Observed` with its `noise`, or a list of them.
        start: The day or date of the initial state. The default is the first observation's.
        method: An engine, as for `simulate`. `"ode"` gives up on a solve after 10,000
            steps, or more for a series longer than a year.
        sampler: `"nuts"`, or `"laplace"` for `chains * draws` from a normal approximation, in
            seconds. Those are corrected by importance weights, or else come with a warning.
        chains: How many chains. They share the devices.
        draws: The draws kept from each chain.
        warmup: The draws before those, which tune the sampler.
        target_accept: The mean acceptance to tune for. Raise it toward 1 against divergences.
        metric: `"dense"` or `"diagonal"`. The default is dense for up to 100 unknowns.
        particles: For a random engine. The default is as many as give the log likelihood a
            variance just under 1.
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
    check_names("sampler", [sampler], ("nuts", "laplace"))
    with recorded_warnings() as warnings:
        setup = set_up(model, parameters, initial, observed, start, method)
        _check_setup(setup)
        rows = replicate_count(setup.problem) or 1
        each = 24 * (len(setup.quantities) * rows + 3 * setup.data(rows).size + 8)
        check_room("chains", chains, each * 4)
        check_room("draws", draws, each * chains)
        check_room("warmup", warmup, 24 * (len(setup.names) * rows + 8) * chains)
        checked_particles(setup, particles)
        if by_filters := setup.problem.engine.stochastic:
            check_suits(setup, sampler, metric, chains * draws)
        else:
            setup.check_smooth()
            setup = _with_fewer_steps(setup) if isinstance(method, str) else setup
        seed, (prior_key, chain_key) = seed_of(key), jax.random.split(as_key(key))
        noise_keys = jax.random.split(jax.random.fold_in(as_key(key), 2))
        random = np.random.default_rng(seed)
        groups = Groups(setup)
        before = groups.evaluated(groups.prior_positions(prior_key, random), noise_keys[0])
        _check_prior_draws(setup, before)
        hidden = residuals = None
        settings: dict[str, Any] = dict(sampler=sampler, chains=chains, draws=draws, seed=seed)
        if by_filters:
            with progress_bar("Sampling", SEARCH + warmup + draws, progress) as advance:
                shape = chains, warmup, draws
                drawn = sampled(groups, before, particles, shape, chain_key, random, advance)
            positions, hidden, statistics, residuals, chosen = drawn
            after, settings = (
                groups.evaluated(positions[None], noise_keys[1], hidden),
                settings | chosen,
            )
        elif sampler == "laplace":
            mode = _mode(groups, before, _starting_draws(before, chains))
            after, check = laplace.checked_draws(
                groups, mode, whitening(groups, mode), chains * draws, random, noise_keys[1]
            )
            statistics = dict(lp=after.densities.sum(0).reshape(chains, draws))
            settings |= check
        else:
            best = _starting_draws(before, chains)
            with progress_bar("Sampling", warmup + draws, progress) as advance:
                target, start_at, positions_of = _start(groups, before, best, random, noise_keys[1])
                found = run_nuts(
                    target,
                    start_at,
                    chain_key,
                    warmup,
                    draws,
                    target_accept,
                    advance,
                    metric=metric,
                )
            positions = positions_of(found.position.reshape(chains * draws, -1))
            after, statistics = groups.evaluated(positions, noise_keys[1]), found._asdict()
            del statistics["position"]
            settings |= dict(warmup=warmup, target_accept=target_accept)
        data = gathered(setup, before, after, statistics, random, residuals)
        if sampler == "nuts":
            diagnostics.warn_if_unconverged(diagnostics.summary(by_name(data), level))
        if settings["sampler"] == "nuts":
            _check_transitions(found)
        check_delays(setup, np.median(after.vectors[0], axis=0))
    priors = {n: described(x) for n, x in setup.unknowns.items() if not isinstance(x, Levels)}
    settings = setup.settings() | settings | dict(level=level, priors=priors)
    return Posterior(setup, data, before.vectors, after.vectors, settings, warnings, hidden)


def _mode(groups: Groups, before: Evaluated, best: np.ndarray) -> Mode:
    """From the priors' medians, and from their best draws. Groups agree on what they share."""
    starts = [before.positions[np.arange(groups.count), draws] for draws in best.T]
    middle = groups.medians(before.positions)
    starts = [np.where(groups.shared, middle, start) for start in starts]
    return laplace.best_mode(groups, [middle, *starts[: 1 if groups.setup.own else None]])


def _start(
    groups: Groups, before: Evaluated, best: np.ndarray, random: np.random.Generator, key: Array
) -> tuple[Problem, Starts, Callable[[np.ndarray], np.ndarray]]:
    """What NUTS samples, where it starts, and the map from its draws to the groups' positions."""
    if not groups.setup.own and replicate_count(groups.joint) is None:
        positions, best = before.positions[0], best[0]
        quartiles = np.quantile(positions, [0.25, 0.75], axis=0)
        scale = np.clip(quartiles[1] - quartiles[0], 1e-12, np.maximum(1, abs(positions[best[0]])))
        start_at = Starts(positions[best], before.densities[0, best], scale)
        return groups.joint, start_at, lambda draws: draws[None]
    white, chains = whitening(groups, _mode(groups, before, best)), best.shape[1]
    whites, _, densities = laplace.normal_draws(groups, white, _TRIED * chains, random, key)
    chosen = _best_of_shares(densities, chains)
    start_at = Starts(whites[chosen], densities[chosen], np.ones(white.size))
    return Whitened(groups, white), start_at, lambda draws: white.positions(draws)[0]


def _check_setup(setup: Setup) -> None:
    if free := [name for name, value in setup.unknowns.items() if type(value) in (Free, Weights)]:
        raise InputError(
            f"{free[0]} needs a prior in place of Free, such as numpyro.distributions.LogNormal."
        )
    if not setup.unknowns:
        raise InputError("There is nothing to sample. Give a NumPyro distribution for a value.")
    data = [series.values for series in setup.problem.series]
    if replicate_count(setup.problem) is not None and replicate_count(data) is None:
        raise InputError(
            "The inputs are arrays over groups, but the data are one series. Give values of shape "
            "(group, time), or sample one data set at a time."
        )
    check_noise(setup)


def _with_fewer_steps(setup: Setup) -> Setup:
    """A wild leapfrog step lands where the ODE is stiff, and should give up early."""
    days = float(setup.problem.times[-1] - setup.problem.start)
    engine = ODE(max_steps=10 ** math.ceil(math.log10(1000 + 20 * days)))
    return replace(setup, problem=replace(setup.problem, engine=engine))


def _check_prior_draws(setup: Setup, before: Evaluated) -> None:
    for row, ok in enumerate(before.predictive.ok):
        if not ok.any():
            setup.dataset(row).simulate(setup.values(before.vectors[row, 0]))  # It names the cause.
    if (failed := (~before.predictive.ok).mean()) > 0.05:
        warn(
            f"The model cannot be solved at {failed:.0%} of the priors' draws, as when a rate is "
            "negative. The posterior leaves such values out. Give priors that avoid them."
        )


def _starting_draws(before: Evaluated, chains: int) -> np.ndarray:
    """For each group and chain, one of the priors' draws."""
    return np.array([_best_of_shares(densities, chains) for densities in before.densities])


def _best_of_shares(densities: np.ndarray, chains: int) -> np.ndarray:
    """Each chain's best among its own share of some draws, so that they start apart."""
    if not len(possible := np.flatnonzero(np.isfinite(densities))):
        raise InputError(
            f"The data are impossible under each of {len(densities):,} draws from the priors. "
            "Check the noise and `reporting`, and give priors nearer the data."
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
