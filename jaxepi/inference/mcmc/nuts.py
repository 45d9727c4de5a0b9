"""BlackJAX's NUTS as a kernel for the driver, for any problem, and the adaptation of its metric.

Chains move in whitened coordinates. That gives a dense metric without the matrix factorisation
that would stop the loop from fusing. A diagonal metric is held as a vector.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxepi.errors import InputError, check_count, check_names
from jaxepi.inference.mcmc.driver import Chains, hiding_groups, with_groups
from jaxepi.inference.problem.base import OnVector, Problem, as_unknowns
from jaxepi.random.streams import as_key
from jaxepi.runtime.batching import choose
from jaxepi.runtime.blocks import Report
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.tracing import blackjax, float_type, is_traced, under_trace
from jaxepi.simulation.continuous.modes import MOST_FORWARD_INPUTS

TREE_DEPTH = 10
_LONGEST_BLOCK = 500
_MOST_DENSE = 100  # Warm-up has too few draws to find a larger covariance.


class Transition(NamedTuple):
    """Gathered, each has shape `(chain, draw, ...)`. The statistics have ArviZ's names."""

    position: Any
    lp: Any
    diverging: Any
    energy: Any
    n_steps: Any
    acceptance_rate: Any
    step_size: Any


class _Chain(NamedTuple):
    key: Any
    state: Any  # BlackJAX's: the position, its log density and its gradient.
    tuning: Any


class _Window(NamedTuple):
    """What all chains share for a run of transitions."""

    problem: Problem
    root: Any  # A square root of the metric's covariance.
    target_accept: Any
    first: Any  # The transition that restarts the step size, or -1 once that is fixed.


class NutsChains:
    """On a problem over a vector. Outside a trace NumPy adapts the metric, with no compiling."""

    def __init__(
        self,
        problem: Problem,
        starts: Any,
        densities: Any,
        key: Array,
        metric: str | None,
        max_tree_depth: int = TREE_DEPTH,
    ) -> None:
        """`starts` has shape `(chain, position)`, and its log `densities` may be rough."""
        xp: Any = jnp if under_trace() or is_traced((problem, starts, key)) else np
        size = starts.shape[1]
        self._dense = size <= _MOST_DENSE if metric is None else metric == "dense"
        self._xp, self._problem = xp, hiding_groups(problem)
        self._root = xp.eye(size) if self._dense else xp.ones(size)
        # A low density makes sure that the first move is taken, which brings the true density and
        # slope. Evaluating them here would compile the solver a second time.
        state = _state(starts, densities - 10 - 1e-4 * abs(densities), xp.zeros_like(starts))
        first = _Chain(*_first_state(key, state))
        self._chains = Chains(_transition, _blank, max_tree_depth, first, _LONGEST_BLOCK)

    def warm_up(
        self, count: int, target_accept: float, report: Report | None = None, earlier: Any = None
    ) -> None:
        """In growing windows that each end with a new metric, and a last that settles the step.

        The positions of `earlier` draws take the place of the short windows.
        """
        ends = [0, 0.06, 0.15, 0.35, 0.8, 1] if earlier is None else [0, 0.7, 1]
        *windows, last = (x for x in np.diff(np.round(count * np.array(ends))).astype(int) if x)
        if earlier is not None:
            self._adapt(earlier)
        for size in windows:
            self._adapt(self.run(int(size), report, target_accept).position[:, size // 3 :])
        self.run(int(last), report, target_accept)

    def run(self, count: int, report: Report | None = None, tune_to: float = 0) -> Transition:
        """With an acceptance rate to `tune_to`, the step size begins afresh."""
        real, root = float_type(), self._root
        first = np.int32(self._chains.done if tune_to else -1)
        window = _Window(self._problem, root.astype(real), real.type(tune_to), first)
        steps = self._chains.run(window, count, report)
        position = steps.position @ root.T if self._dense else steps.position * root
        return steps._replace(position=position)

    def _adapt(self, positions: Any) -> None:
        xp, old = self._xp, self._root
        self._root = new = _metric_root(xp, positions, old)
        position, density, slope = self._chains.state.state
        if self._dense:
            change = xp.linalg.solve(new, old)
            moved = (position @ change.T, density, slope @ xp.linalg.inv(change))
        else:
            moved = (position * old / new, density, slope * new / old)
        self._chains.state = self._chains.state._replace(state=_state(*moved))


def check_settings(
    draws: int, warmup: int, target_accept: float | None, metric: str | None
) -> None:
    if metric is not None:
        check_names("metric", [metric], ("dense", "diagonal"))
    check_count("draws", draws, 4)
    check_count("warmup", warmup, 20)
    if target_accept is not None and not 0 < target_accept < 1:
        raise InputError(f"`target_accept` must lie between 0 and 1, not {target_accept!r}.")


def _metric_root(xp: Any, positions: Any, root: Any) -> Any:
    """From the covariance within chains, shrunk toward its diagonal if draws are few."""
    centred = (positions - positions.mean(1, keepdims=True)).reshape(-1, positions.shape[-1])
    if root.ndim == 1:
        spread = xp.sqrt(xp.mean(centred.astype(float) ** 2, 0))
        return xp.where((spread > 0) & xp.isfinite(spread), spread, root / 10)
    covariance = centred.T.astype(float) @ centred / len(centred)
    variances = xp.diag(covariance)
    moved = xp.isfinite(covariance).all() & (variances > 0).all()
    trust = len(centred) / (len(centred) + len(variances) ** 2 / 4)
    shrunk = trust * covariance + (1 - trust) * xp.diag(variances)
    shrunk = xp.where(moved, shrunk, xp.eye(len(root)))
    return xp.where(moved, xp.linalg.cholesky(shrunk), root / 10)


def _state(*parts: Any) -> Any:
    return blackjax().mcmc.hmc.HMCState(*(x.astype(float_type()) for x in parts))


def _step_size_tuner(target_accept: Any) -> Any:
    return blackjax().adaptation.step_size.dual_averaging_adaptation(target_accept)


@jax.jit
def _first_state(key: Array, state: Any) -> tuple[Array, Any, Any]:
    def one(index: Array, state: Any) -> tuple[Array, Any, Any]:
        words = jax.random.key_data(jax.random.fold_in(key, index))
        return words, state, _fresh_tuning(state.position)

    return jax.vmap(one)(jnp.arange(len(state.position)), state)


def _fresh_tuning(position: Array) -> Any:
    step = jnp.asarray(0.25 * len(position) ** -0.25, position.dtype)
    tuning = _step_size_tuner(0.8)[0](step)
    return jax.tree.map(lambda x: jnp.asarray(x, position.dtype), tuning)


def _transition(
    depth: int, window: _Window, chain: _Chain, number: Array
) -> tuple[_Chain, Transition]:
    whiten = jnp.matmul if window.root.ndim == 2 else jnp.multiply
    density = _with_sound_slope(
        lambda white: with_groups(window.problem).log_density(whiten(window.root, white))
    )
    tune, tuned_step = _step_size_tuner(window.target_accept)[1:]
    unit, tuning = jnp.ones_like(chain.state.position), window.first >= 0
    memory = choose(number == window.first, _fresh_tuning(unit), chain.tuning)
    step = jnp.where(tuning, jnp.exp(memory.log_step_size), tuned_step(memory))
    key = jax.random.fold_in(jax.random.wrap_key_data(chain.key), number)
    kernel = blackjax().mcmc.nuts.build_kernel()
    state, info = kernel(key, chain.state, density, step, unit, depth)
    memory = choose(tuning, tune(memory, info.acceptance_rate), memory)
    statistics = (info.is_divergent, info.energy, info.num_integration_steps, info.acceptance_rate)
    return _Chain(chain.key, state, memory), Transition._make((*state[:2], *statistics, step))


def _blank(window: _Window, chain: _Chain) -> Transition:
    real = chain.state.logdensity
    return Transition(chain.state.position, real, jnp.bool_(False), real, jnp.int32(0), real, real)


def _with_sound_slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same function, but minus infinity wherever it or its gradient is not finite."""

    @jax.jit
    def with_slope(position: Array) -> tuple[Array, Array]:
        mode: Any = jax.jacfwd if len(position) <= MOST_FORWARD_INPUTS else jax.grad
        slope, value = mode(lambda x: (function(x),) * 2, has_aux=True)(position)
        sound = jnp.isfinite(value + slope.sum())
        return jnp.where(sound, value, -jnp.inf), jnp.where(sound, slope, 0)

    def along(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, slope = with_slope(*primals)
        return value, jnp.sum(slope * tangents[0])

    wrapped = jax.custom_jvp(lambda position: with_slope(position)[0])
    wrapped.defjvp(along)
    return wrapped


class Sampled(NamedTuple):
    unknowns: PyTree
    statistics: dict[str, Array]


def run_chains(
    problem: Problem,
    starts: PyTree,
    key: Any = 0,
    *,
    draws: int = 1000,
    warmup: int = 500,
    target_accept: float = 0.8,
    metric: Literal["dense", "diagonal"] | None = None,
) -> Sampled:
    """Draw from a problem's density by NUTS (Hoffman & Gelman 2014).

    It is pure, for `jit` and `vmap`, and so gives no warning. Pass the draws to `Draws`, and read
    `statistics["diverging"]`.

    Args:
        problem: The density. Its unknowns should range over the whole real line.
        starts: The unknowns to begin from, with the chain first on every array.
        key: A JAX key or a seed.
        draws: The draws kept from each chain.
        warmup: The draws before those, which tune the step size and the metric.
        target_accept: The mean acceptance to tune for.
        metric: `"dense"` or `"diagonal"`. The default is dense for up to 100 unknowns.

    Returns:
        A named tuple of `unknowns` like `starts`, on `(chain, draw, ...)`, and the sampler's
        `statistics` by ArviZ's names.
    """
    check_settings(draws, warmup, target_accept, metric)
    starts = as_unknowns(starts)
    if len(counts := {x.shape[:1] for x in jax.tree.leaves(starts)}) != 1 or counts == {()}:
        raise InputError("Every array in `starts` needs a row for each chain, as np.zeros(4) has.")
    flat = OnVector(problem, jax.tree.map(lambda rows: rows[0], starts))
    positions = jax.vmap(lambda one: ravel_pytree(one)[0])(starts)
    for name, count in dict(draws=draws, warmup=warmup).items():
        check_room(name, count, 24 * (positions.size + 8 * len(positions)))
    densities = jax.vmap(lambda position: flat.log_density(position))(positions)
    if not is_traced(densities) and not np.isfinite(densities).all():
        chain = np.argmin(np.isfinite(densities))
        raise InputError(f"The log density is not finite where chain {chain} starts. Move it.")
    chains = NutsChains(flat, positions, densities, as_key(key), metric)
    chains.warm_up(warmup, target_accept)
    statistics = {name: jnp.asarray(x) for name, x in chains.run(draws)._asdict().items()}
    unpacked = jax.vmap(jax.vmap(lambda position: flat.unpacked(position)))
    return Sampled(unpacked(statistics.pop("position")), statistics)
