"""The posterior of a model's unknowns."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
from jax import Array

from jaxepi.errors import (
    InputError,
    check_count,
    check_level,
    check_names,
    held_warnings,
    recorded_warnings,
    warn,
)
from jaxepi.inference.mcmc.driver import Budget
from jaxepi.inference.mcmc.laplace import evaluate
from jaxepi.inference.mcmc.nuts import TREE_DEPTH, check_settings
from jaxepi.inference.mcmc.posterior import Posterior, gathered
from jaxepi.inference.mcmc.samplers import (
    NUTS,
    Laplace,
    Sampled,
    Sampler,
    Sampling,
    with_fewer_steps,
)
from jaxepi.inference.particle.pmmh import PMMH
from jaxepi.inference.particle.recording import check_no_particles
from jaxepi.inference.problem.likelihood import Initial, Start
from jaxepi.inference.problem.model_problem import ModelProblem, as_problem
from jaxepi.inference.problem.priors import described
from jaxepi.inference.problem.unknowns import Values
from jaxepi.inference.provenance import settings_of
from jaxepi.models.model import Model
from jaxepi.observation.observed import Observed
from jaxepi.random.streams import Seed, as_key, seed_of
from jaxepi.results.diagnostics import Doubt, doubts_of
from jaxepi.results.draws import by_name
from jaxepi.runtime.batching import map_marked, replicate_count
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.traces import one_request
from jaxepi.runtime.tracing import under_trace
from jaxepi.simulation.engine import Engine

if TYPE_CHECKING:
    import xarray as xr

_DEEPEST = 30  # The count of steps is a 32-bit integer.


def sample(
    model: Model | ModelProblem,
    parameters: Values | None = None,
    initial: Initial | None = None,
    observed: Observed | Sequence[Observed] | None = None,
    *,
    start: Start | None = None,
    method: str | Engine | None = None,
    sampler: Literal["nuts", "laplace", "pmmh"] | Sampler | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    init: Values | Sequence[Values] | None = None,
    target_accept: float | None = None,
    max_tree_depth: int | None = None,
    metric: Literal["dense", "diagonal"] | None = None,
    particles: int | None = None,
    level: float = 0.95,
    key: Seed = 0,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior by NUTS (Hoffman & Gelman 2014), or for a stochastic model by PMMH.

    It is called as `fit` is, with a NumPyro distribution in the place of each `Free`. It goes on
    until R-hat is at most 1.01, each quantity has 400 effective draws, and at most 1 transition in
    1,000 diverges, for up to 20,000 more draws a chain. It keeps 1,000 of each, evenly spaced. If
    you give `draws` or `warmup`, the run has that length, and warns if that was too short.

    If the data have groups, a plain prior is one value for them all. `Pooled` gives each its own
    about a common centre, and `PerReplicate(prior)` gives each its own, independently.

    PMMH is particle marginal Metropolis-Hastings (Andrieu et al. 2010). It tunes its proposals,
    thins its chains as needed, and gives the hidden `paths` too.

    Args:
        model: A `ModelProblem`. Or a model, with `parameters`, `initial`, `observed`, `start` and
            `method` as for that class. Each series needs its `noise`. The method `"ode"` gives up
            on a solve after 10,000 steps, or more for a series longer than a year.
        sampler: `"nuts"`, `"pmmh"`, a `Sampler` of your own, or `"laplace"` for `chains * draws`
            from a normal approximation, in seconds. Those are corrected by importance weights, and
            if that fails it goes on to NUTS. The default is NUTS, or PMMH for a stochastic model.
        chains: How many chains. They share the devices.
        draws: The draws kept from each chain, by default 1,000.
        warmup: The draws before those, which tune the sampler, by default 500.
        init: Where the chains start: some or all values of the unknowns, named as in a
            `ModelProblem`'s `guess`, or a list with those of each chain. By default NUTS starts
            from dispersed draws about the mode.
        target_accept: The mean acceptance to tune for. The default is 0.8, and then 0.95 and 0.99
            if transitions diverge or chains stick.
        max_tree_depth: A transition of NUTS takes up to 2 to this power leapfrog steps. The
            default is 10.
        metric: `"dense"` or `"diagonal"`: how warm-up corrects the Fisher information at the
            mode. The default is dense for up to 100 unknowns.
        particles: For PMMH. The default is as many as give the log likelihood a
            variance just under 1.
        level: The level of the equal-tailed intervals.
        key: A JAX key or a seed.
        progress: Whether to show a progress bar. The default is to show it on a terminal.

    Raises:
        InputError: If an input is wrong, or the data are impossible under the priors' draws.
        SimulationError: If the model cannot be solved at any of those draws.
        ConvergenceError: If R-hat is still above 1.05 when the budget is spent.
    """
    persistent = draws is None and warmup is None
    draws, warmup = 1000 if draws is None else draws, 500 if warmup is None else warmup
    check_count("chains", chains)
    check_settings(draws, warmup, target_accept, metric)
    check_level(level)
    if under_trace():
        raise InputError("sample cannot run under jit, vmap or grad. Use jaxepi.log_likelihood.")
    problem = as_problem(model, parameters, initial, observed, start=start, method=method)
    with one_request(), recorded_warnings() as warnings:
        sampler = _sampler_for(problem, sampler, target_accept, max_tree_depth, metric, particles)
        _check(problem, chains, warmup, draws)
        sampler._check(problem)
        random = np.random.default_rng(seed_of(key))
        prior_key, chain_key = jax.random.split(as_key(key))
        noise_keys = jax.random.split(jax.random.fold_in(as_key(key), 2))
        positions = problem._prior_positions(prior_key, random), _positions(problem, init, chains)
        longer: ModelProblem | None = with_fewer_steps(problem)
        while longer is not None:
            problem, budget = longer, Budget(persistent, progress)
            lengths = chains, warmup, draws
            run = Sampling(problem, *positions, *lengths, chain_key, noise_keys[1], random, budget)
            with held_warnings() as cautions:
                sampled, data, doubts, longer = _converged(run, sampler, noise_keys[0])
        for caution in (*cautions, *doubts):
            warn(str(caution))
    priors = {name: described(x) for name, x in problem._priors.by_name().items()}
    settings = dict(chains=chains, draws=draws, seed=seed_of(key), level=level, priors=priors)
    settings = settings_of(problem) | sampled.settings | settings
    warnings = [*problem._statement.warnings, *warnings]
    budget.check(doubts, posterior := Posterior(problem, data, settings, warnings, sampled.hidden))
    return posterior


def _converged(
    run: Sampling, sampler: Sampler, prior_key: Array
) -> tuple[Sampled, "xr.Dataset", list[Doubt], ModelProblem | None]:
    """The first round without doubts, or else the last; and any problem to solve instead."""
    problem, prior = run.problem, None
    for sampled in sampler._rounds(run):
        prior = prior or evaluate(problem, run.prior, prior_key, filtered=False)
        with held_warnings() as cautions:
            data = gathered(run, prior, sampled)
        chained = sampled.settings["sampler"] != "laplace"
        doubts = [*sampled.doubts, *(doubts_of(by_name(data)) if chained else ())]
        longer = problem._refined(np.median(sampled.draws.vectors, 1))
        if longer is not None or not doubts:
            break
    if prior and (failed := (~prior.predictive.ok).mean()) > 0.05:
        warn(
            f"The model cannot be solved at {failed:.0%} of the priors' draws, as when a rate is "
            "negative. The posterior leaves such values out. Give priors that avoid them."
        )
    for caution in cautions:
        warn(caution)
    if doubts and "n_steps" in data:
        depth = sampled.settings["max_tree_depth"]
        if (cut := (data["n_steps"].values >= 2**depth - 1).mean()) > 0.05:
            finding = f"{cut:.0%} of the transitions reached the maximum tree depth of {depth}."
            advice = (
                "Fix an unknown that the data cannot tell from another, or raise `max_tree_depth`."
            )
            doubts.append(Doubt(finding, advice))
    return sampled, data, doubts, longer


def _positions(
    problem: ModelProblem, init: Values | Sequence[Values] | None, chains: int
) -> np.ndarray | None:
    """On `(group, chain)`."""
    if init is None:
        return None
    each = [init] * chains if isinstance(init, Mapping) else init
    if not isinstance(each, Sequence) or [isinstance(x, Mapping) for x in each] != [True] * chains:
        raise InputError(f"`init` must be a dict of values, or a list of {chains}: one a chain.")
    rows = [problem._rows_of(problem.unconstrain(problem.guess | dict(x))) for x in each]
    return np.stack([np.atleast_2d(map_marked(np.asarray, x)) for x in rows], 1)


def _sampler_for(
    problem: ModelProblem,
    sampler: str | Sampler | None,
    target_accept: float | None,
    max_tree_depth: int | None,
    metric: str | None,
    particles: int | None,
) -> Sampler:
    if isinstance(sampler, type) and issubclass(sampler, Sampler):
        raise InputError(f"`sampler` is a class. Call it, as in {sampler.__name__}().")
    check_count("max_tree_depth", depth := TREE_DEPTH if max_tree_depth is None else max_tree_depth)
    if depth > _DEEPEST:
        raise InputError(f"`max_tree_depth` must be at most {_DEEPEST}, not {depth}.")
    if not isinstance(sampler, Sampler):
        nuts = NUTS(target_accept, metric, int(depth))
        named = dict(nuts=nuts, laplace=Laplace(nuts), pmmh=PMMH(particles))
        sampler = sampler or ("pmmh" if problem._engine._needs_particles else "nuts")
        check_names("sampler", [sampler], list(named))
        sampler = named[sampler]
    for name, value in dict(metric=metric, max_tree_depth=max_tree_depth).items():
        if value is not None and not isinstance(sampler, NUTS | Laplace):
            raise InputError(f"`{name}` is for NUTS alone. Leave out `{name}`.")
    if not problem._engine._needs_particles:
        check_no_particles(particles)
    return sampler


def _check(problem: ModelProblem, chains: int, warmup: int, draws: int) -> None:
    problem._check_proper()
    if not problem._shapes:
        raise InputError("There is nothing to sample. Give a NumPyro distribution for a value.")
    data = [series.values for series in problem._likelihood.series]
    if problem._count is not None and replicate_count(data) is None:
        raise InputError(
            "The inputs are arrays over groups, but the data are one series. Give values of shape "
            "(group, time), or sample one data set at a time."
        )
    problem._check_noise()
    rows = problem._rows
    each = 24 * (len(problem._quantities) * rows + 3 * problem._likelihood.data(rows).size + 8)
    check_room("chains", chains, each * 4)
    check_room("draws", draws, each * chains)
    check_room("warmup", warmup, 24 * (len(problem._names) * rows + 8) * chains)
