"""BlackJAX's NUTS, with each chain's loop in one kernel and its metric adapted on the host.

Chains move in whitened coordinates. That gives a dense metric without the matrix factorisation
that would stop the loop from fusing.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.mcmc import nuts
from blackjax.mcmc.hmc import HMCState
from jax import Array, lax

from jaxepi.runtime.batching import PerReplicate, choose, map_replicates
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type

MOST_DOUBLINGS = 10
_LONGEST_BLOCK = 500
_BLOCK_SECONDS = 0.3  # Between updates of the progress bar, and chances to interrupt.


class Target(Protocol):
    """A pytree with a log density over a vector."""

    def log_density(self, position: Array) -> Array: ...


class Starts(NamedTuple):
    positions: np.ndarray  # Shape `(chain, position)`.
    densities: np.ndarray  # Their log densities, roughly.
    scale: np.ndarray  # A first guess at each coordinate's spread.


class Draws(NamedTuple):
    """With shape `(chain, draw, ...)`. The statistics have ArviZ's names."""

    position: Any
    lp: Any
    diverging: Any
    energy: Any
    n_steps: Any
    acceptance_rate: Any
    step_size: Any


class _Chain(NamedTuple):
    key: Any
    state: HMCState
    tuning: Any


class _Block(NamedTuple):
    """What all chains share for a run of transitions."""

    target: Any
    root: Any  # A square root of the metric's covariance.
    target_accept: Any
    first: Any
    count: Any
    age: Any  # Transitions since the step size was restarted, or -1 once it is fixed.


def run_chains(
    target: Target,
    start_at: Starts,
    key: Array,
    warmup: int,
    draws: int,
    target_accept: float,
    advance: Callable[[int], None],
) -> Draws:
    starts, densities, scale = start_at
    real, root = float_type(), np.diag(scale)
    # A low density makes sure that the first move is taken, which brings the true density and
    # slope. Evaluating them here would compile the solver a second time.
    low = densities - 10 - 1e-4 * np.abs(densities)
    state = HMCState(*(x.astype(real) for x in (starts / scale, low, np.zeros_like(starts))))
    chains = _Chain(*jax.device_get(_first_state(key, state)))
    done, length = 0, 5

    def run(count: int, tune: bool) -> Draws:
        nonlocal chains, done, length
        parts, begun = [], done
        while done < begun + count:
            size, began = min(length, begun + count - done), time.perf_counter()
            counts = map(np.int32, (done, size, done - begun if tune else -1))
            block = _Block(target, root.astype(real), real.type(target_accept), *counts)
            rows = jax.tree.map(PerReplicate, chains)
            chains, part = jax.device_get(run_sharded(_advance_each, None, (block, rows)))
            parts.append(Draws(*(x[:, :size] for x in part)))
            done += size
            advance(size)
            pace = size / (time.perf_counter() - began)
            length = int(np.clip(pace * _BLOCK_SECONDS, 1, _LONGEST_BLOCK))
        found = Draws(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))
        return found._replace(position=found.position @ root.T)

    *windows, last = _windows(warmup)
    for size in windows:
        new = _metric_root(run(size, tune=True).position[:, size // 3 :], root)
        change = np.linalg.solve(new, root)
        position, density, slope = chains.state
        moved = (position @ change.T, density, slope @ np.linalg.inv(change))
        chains, root = chains._replace(state=HMCState(*(x.astype(real) for x in moved))), new
    run(last, tune=True)
    return run(draws, tune=False)


def _windows(warmup: int) -> list[int]:
    """Growing windows that each end with a new metric, and a last that settles the step size."""
    ends = np.round(warmup * np.array([0, 0.06, 0.15, 0.35, 0.8, 1])).astype(int)
    return [int(size) for size in np.diff(ends) if size]


def _metric_root(positions: np.ndarray, root: np.ndarray) -> np.ndarray:
    """From the covariance within chains, shrunk toward its diagonal if draws are few."""
    centred = (positions - positions.mean(1, keepdims=True)).reshape(-1, positions.shape[-1])
    covariance = centred.T.astype(float) @ centred / len(centred)
    variances = np.diag(covariance)
    if not (np.isfinite(covariance).all() and (variances > 0).all()):
        return root / 10  # No chain has moved.
    trust = len(centred) / (len(centred) + len(variances) ** 2 / 4)
    return np.linalg.cholesky(trust * covariance + (1 - trust) * np.diag(variances))


@jax.jit
def _first_state(key: Array, state: HMCState) -> tuple[Array, HMCState, Any]:
    def one(index: Array, state: HMCState) -> tuple[Array, HMCState, Any]:
        words = jax.random.key_data(jax.random.fold_in(key, index))
        return words, state, _fresh_tuning(state.position)

    return jax.vmap(one)(jnp.arange(len(state.position)), state)


def _fresh_tuning(position: Array) -> Any:
    step = jnp.asarray(0.25 * len(position) ** -0.25, position.dtype)
    tuning = dual_averaging_adaptation(0.8)[0](step)
    return jax.tree.map(lambda x: jnp.asarray(x, position.dtype), tuning)


def _advance_each(_: None, tree: tuple[_Block, _Chain]) -> tuple[_Chain, Draws]:
    return map_replicates(lambda pair: _advance(*pair), tree)


def _advance(block: _Block, chain: _Chain) -> tuple[_Chain, Draws]:
    density = _by_forward_mode(lambda white: block.target.log_density(block.root @ white))
    _, tune, tuned_step = dual_averaging_adaptation(block.target_accept)
    kernel, unit = nuts.build_kernel(), jnp.ones_like(chain.state.position)

    def transition(index: Array, carry: tuple[_Chain, Draws]) -> tuple[_Chain, Draws]:
        (words, state, tuning), draws = carry
        tuning = choose((block.age == 0) & (index == 0), _fresh_tuning(unit), tuning)
        step = jnp.where(block.age >= 0, jnp.exp(tuning.log_step_size), tuned_step(tuning))
        key = jax.random.fold_in(jax.random.wrap_key_data(words), block.first + index)
        state, info = kernel(key, state, density, step, unit, MOST_DOUBLINGS)
        tuning = choose(block.age >= 0, tune(tuning, info.acceptance_rate), tuning)
        statistics = (info.is_divergent, info.energy, info.num_integration_steps)
        row = Draws(state.position, state.logdensity, *statistics, info.acceptance_rate, step)
        draws = jax.tree.map(
            lambda rows, x: lax.dynamic_update_index_in_dim(rows, x.astype(rows.dtype), index, 0),
            draws,
            row,
        )
        return _Chain(words, state, tuning), draws

    real = jnp.zeros(_LONGEST_BLOCK, unit.dtype)
    positions = jnp.zeros((_LONGEST_BLOCK, len(unit)), unit.dtype)
    empty = Draws(positions, real, real.astype(bool), real, real.astype(jnp.int32), real, real)
    return lax.fori_loop(jnp.int32(0), block.count, transition, (chain, empty))


def _by_forward_mode(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same function. A reverse pass through it would hold scatters, which do not fuse."""

    @jax.jit
    def with_slope(position: Array) -> tuple[Array, Array]:
        slope, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(position)
        sound = jnp.isfinite(value + slope.sum())
        return jnp.where(sound, value, -jnp.inf), jnp.where(sound, slope, 0)

    def along(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, slope = with_slope(*primals)
        return value, jnp.sum(slope * tangents[0])

    wrapped = jax.custom_jvp(lambda position: with_slope(position)[0])
    wrapped.defjvp(along)
    return wrapped
