"""The methods of `sample` that need no filter, and the base for a user's own."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, warn
from jaxepi.inference.marginal.mode import Mode
from jaxepi.inference.mcmc import laplace
from jaxepi.inference.mcmc.driver import Budget, Chains, hiding_groups, with_groups
from jaxepi.inference.mcmc.laplace import Evaluated, evaluate
from jaxepi.inference.mcmc.nuts import NutsChains, Transition
from jaxepi.inference.mcmc.ridges import SEARCHES, ridge_of
from jaxepi.inference.mcmc.whitening import Whitened, Whitening, whitening
from jaxepi.inference.problem.density import Density
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.predictive import BLOCK, Hidden
from jaxepi.inference.problem.unknowns import DRAWS, size_of
from jaxepi.results.diagnostics import GRAVE_RHAT, LEAST_ESS, Doubt, rhat
from jaxepi.runtime.batching import map_marked
from jaxepi.runtime.blocks import progress_bar
from jaxepi.runtime.traces import Extensible
from jaxepi.simulation.ode.engine import ODE

_LONGEST_BLOCK = 500
_ACCEPTANCES = 0.8, 0.95, 0.99
_MOST_DIVERGENT = 0.001
_CURVED = 10.0  # A range of log importance weights that is a sign of a curved ridge.


@dataclass(frozen=True)
class Sampling:
    """One call of `sample`. `prior` and `init` are positions on `(group, draw or chain)`."""

    problem: ModelProblem
    prior: np.ndarray
    init: np.ndarray | None
    chains: int
    warmup: int
    draws: int
    key: Array
    noise_key: Array
    random: np.random.Generator
    budget: Budget

    def evaluated(self, positions: np.ndarray, hidden: Hidden | None = None) -> Evaluated:
        return evaluate(self.problem, positions, self.noise_key, hidden)

    def starts(self, count: int) -> np.ndarray:
        """On `(group, start)`: the user's, or else the best of a few of the priors' draws."""
        given = self.init is not None
        for positions in [self.init] if given else [self.prior[:, :BLOCK], self.prior]:
            tried = self.evaluated(np.asarray(positions))
            if (np.all if given else np.any)(np.isfinite(tried.densities), axis=1).all():
                break
        else:
            row = int(np.isfinite(tried.densities).sum(1).argmin())
            if not tried.predictive.ok[row].any():
                self.problem._group(row)._simulate(tried.vectors[row, 0])  # It names the cause.
            where = "at `init`" if given else f"under each of {DRAWS:,} draws from the priors"
            raise InputError(
                f"The data are impossible {where}. Check the noise and `reporting`, and give "
                "priors or an `init` nearer the data."
            )
        if self.init is not None:
            return self.init
        rows = zip(tried.positions, tried.densities, strict=True)
        return np.array([x[_best_of_shares(densities, count)] for x, densities in rows])

    @cached_property
    def modes(self) -> list[Mode]:
        problem = self.problem
        starts = self.starts(1 if problem._statement.own else SEARCHES - 1)
        if self.init is None:
            middle = np.median(self.prior, axis=1, keepdims=True)
            middle[..., middle.shape[-1] - size_of(problem._unconstrained.levels) :] = 0
            middle = problem._centred(np.broadcast_to(middle, self.prior.shape))[:, :1]
            shared = problem._shared(problem._unconstrained.shapes) & bool(problem._statement.own)
            starts = np.concatenate([middle, np.where(shared, middle, starts)], 1)
        return laplace.modes_from(problem, starts, self.prior)


class Sampled(NamedTuple):
    """`statistics` have shape `(chain, draw)`, and `settings` are for the result to record."""

    draws: Evaluated
    statistics: dict[str, np.ndarray]
    settings: dict[str, Any]
    doubts: Sequence[Doubt] = ()
    hidden: Hidden | None = None
    residuals: np.ndarray | None = None


class Sampler(eqx.Module, Extensible):
    """A Markov chain for `sample`, which then gives its checks, predictions and saving.

    Subclass this, declare its settings as fields as in a dataclass, and write `init` and `step` in
    JAX. A state is any pytree with the attribute `position`, as BlackJAX's are. The chains start
    apart, from the best of some draws from the priors, and their first `warmup` steps are dropped.
    """

    def check(self, problem: ModelProblem) -> None:
        """Raise `InputError` if the problem does not suit. By default any with an ODE does."""

    def init(self, problem: ModelProblem, position: Array) -> Any:
        """The state of a chain that starts at this position."""
        raise InputError(f"{type(self).__name__} needs the methods `init` and `step`. Write both.")

    def step(self, key: Array, problem: ModelProblem, state: Any) -> Any:
        """The next state."""
        return self.init(problem, state.position)

    def _check(self, problem: ModelProblem) -> None:
        if problem._engine._needs_particles:
            raise InputError(
                "A stochastic model has no exact density or gradient, so it needs another "
                "algorithm, particle MCMC. Leave out `sampler`."
            )
        problem._check_smooth()
        self.check(problem)

    def _rounds(self, run: Sampling) -> Iterator[Sampled]:
        """The draws, and then better ones for as long as more are asked for and can be had."""
        problem = run.problem
        starts = jnp.stack([problem._joined(x) for x in run.starts(run.chains).swapaxes(0, 1)])
        states = jax.vmap(lambda position: self.init(problem, position))(starts)
        if np.shape(getattr(states, "position", ())) != starts.shape:
            raise InputError(f"{type(self).__name__}.init must give a state with its `position`.")
        words = jax.random.key_data(jax.random.split(run.key, run.chains))
        chains = Chains(_own_step, _position, None, jax.device_get((words, states)), _LONGEST_BLOCK)
        more = partial(chains.run, hiding_groups((self, problem)))
        with progress_bar("Sampling", run.warmup + run.draws, run.budget.progress) as report:
            first = more(run.warmup + run.draws, report)[:, run.warmup :]
        for steps, thinning in run.budget.doubling(first, more):
            kept = steps.reshape(run.chains * run.draws, -1)
            rows = map_marked(np.asarray, jax.vmap(lambda x: problem._rows_of(x))(kept))
            draws = run.evaluated(np.reshape(rows, (len(kept), problem._rows, -1)).swapaxes(0, 1))
            statistics = dict(lp=draws.densities.sum(0).reshape(run.chains, run.draws))
            settings = dict(sampler=type(self).__name__, warmup=run.warmup, thinning=thinning)
            yield Sampled(draws, statistics, settings)


class NUTS(Sampler):
    """The No-U-Turn Sampler (Hoffman & Gelman 2014), whitened by the Fisher information."""

    target_accept: float | None
    metric: str | None
    max_tree_depth: int

    def _rounds(self, run: Sampling, label: str = "Sampling") -> Iterator[Sampled]:
        budget, warmup, earlier = run.budget, run.warmup, None
        target, starts, densities = _nuts_start(run)
        chains = NutsChains(target, starts, densities, run.key, self.metric, self.max_tree_depth)
        acceptances = [self.target_accept] if self.target_accept else _ACCEPTANCES
        length = warmup + run.draws
        for accept in acceptances:
            with (
                progress_bar(label, length, budget.progress)
                if earlier is None
                else budget.spend(length, "Again with shorter steps")
            ) as report:
                chains.warm_up(warmup, accept, report, earlier)
                first = chains.run(run.draws, report)
            settings = dict(sampler="nuts", warmup=warmup, target_accept=accept)
            for steps, thinning in budget.doubling(first, chains.run):
                statistics = steps._asdict()
                earlier = statistics.pop("position")
                draws = run.evaluated(target.whitening.positions(np.concatenate(earlier))[0])
                tuned = dict(max_tree_depth=self.max_tree_depth, thinning=thinning)
                yield Sampled(draws, statistics, settings | tuned, diverged := _divergences(steps))
                # A chain sticks where its step is too long, and more draws would not free it.
                stuck = max(map(rhat, np.moveaxis(earlier, -1, 0))) > GRAVE_RHAT
                affordable = budget.allows(length)
                retune = affordable and (stuck or diverged) if budget.persistent else diverged
                if retune and accept != acceptances[-1]:
                    break
                if diverged and thinning > 1 and not stuck:
                    return
            else:
                return


def _nuts_start(run: Sampling) -> tuple[Whitened, np.ndarray, np.ndarray]:
    """What NUTS samples, each chain's coordinates, and the log density there."""
    problem, (mode, *others) = run.problem, run.modes
    density = Density(problem._likelihood, problem._unconstrained)
    white = whitening(problem, mode)
    whites = (1 + white.size**-0.5) * run.random.normal(size=(BLOCK, white.size))
    whites[0] = 0  # In case no other is possible.

    def weights(white: Whitening, whites: np.ndarray) -> np.ndarray:
        positions, stretches = white.positions(whites)
        return run.evaluated(positions).densities.sum(0) + stretches + (whites**2).sum(1) / 2

    def spread(logs: np.ndarray) -> float:
        return np.ptp(np.quantile(logs.clip(-1e30), [0.25, 0.75]))

    logs, plain = weights(white, whites), not (problem._count or problem._likelihood.latents)
    curved = plain and not others and spread(logs) > _CURVED
    if curved and (ridge := ridge_of(density, mode, white.root[0], run.random)):
        ridge = jax.tree.map(lambda x: x[None].astype(white.root.dtype), ridge)
        bent = replace(white, ridge=ridge)
        if spread(straight := weights(bent, whites)) < spread(logs) / 2:
            logs, white = straight, bent
    # The weights favour where the posterior reaches beyond its normal approximation. A chain in
    # each other mode shows whether they can pass between them.
    chosen = _best_of_shares(logs, run.chains)
    starts, logs = whites[chosen], logs[chosen]
    given = [x.position for x in others[: run.chains - 1]]
    given = given if run.init is None else list(run.init.swapaxes(0, 1))
    if given:
        starts[-len(given) :] = [white.whitened(x) for x in given]
        logs = weights(white, starts)
    if others and run.chains == 1:
        warn("The posterior has another mode about as high, which one chain misses. Run several.")
    return Whitened(density, white), starts, logs - (starts**2).sum(1) / 2


def _divergences(steps: Transition) -> list[Doubt]:
    if steps.diverging.mean() <= _MOST_DIVERGENT:
        return []
    finding = (
        f"{steps.diverging.sum():,} of {steps.diverging.size:,} transitions diverged, so part of "
        "the posterior may be missed."
    )
    advice = "Give priors that rule out impossible values, or leave out `target_accept`."
    return [Doubt(finding, advice)]


class Laplace(Sampler):
    """Draws from a normal approximation, corrected by importance weights, or else by NUTS."""

    nuts: NUTS

    def _rounds(self, run: Sampling) -> Iterator[Sampled]:
        count, (mode, *others) = run.chains * run.draws, run.modes
        draws, check = laplace.checked_draws(run.problem, mode, count, run.random, run.noise_key)
        if draws is None or others:
            for sampled in self.nuts._rounds(run, "Laplace failed its check. Sampling by NUTS"):
                yield sampled._replace(settings=sampled.settings | dict(instead_of="laplace"))
            return
        statistics = dict(lp=draws.densities.sum(0).reshape(run.chains, run.draws))
        size = check["importance_ess"]
        finding = f"There are only {size:.0f} effective draws, so intervals are rough."
        doubts = [Doubt(finding, "Raise `draws`.")] * int(size < LEAST_ESS)
        yield Sampled(draws, statistics, dict(sampler="laplace") | check, doubts)


def with_fewer_steps(problem: ModelProblem) -> ModelProblem:
    """A wild leapfrog step lands where the ODE is stiff, and should give up early."""
    if problem._statement.method != "ode":
        return problem
    days = float(problem._likelihood.times[-1]) - problem._line.start
    engine = ODE(max_steps=10 ** math.ceil(math.log10(1000 + 20 * days)))
    return problem._with(_likelihood=replace(problem._likelihood, engine=engine))


def _own_step(_: None, shared: Any, chain: tuple[Array, Any], number: Array) -> tuple[Any, Array]:
    (sampler, problem), (words, state) = with_groups(shared), chain
    key = jax.random.fold_in(jax.random.wrap_key_data(words), number)
    state = sampler.step(key, problem, state)
    return (words, state), state.position


def _position(_: Any, chain: tuple[Array, Any]) -> Array:
    return chain[1].position


def _best_of_shares(scores: np.ndarray, count: int) -> np.ndarray:
    """The best in each of `count` shares of some draws, so that they lie apart."""
    possible = np.flatnonzero(np.isfinite(scores)) if np.isfinite(scores).any() else [0]
    shares = np.array_split(np.resize(possible, max(len(possible), count)), count)
    return np.array([share[np.argmax(scores[share])] for share in shares])
