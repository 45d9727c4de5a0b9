"""The sampler behind `sample`, for any problem."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxepi.errors import InputError
from jaxepi.inference.mcmc.nuts import Starts, check_settings, run_nuts
from jaxepi.inference.problem.base import OnVector, Problem, as_unknowns
from jaxepi.random.keys import as_key
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.tracing import is_traced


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
    start_at = Starts(positions, densities, np.ones(positions.shape[1]))
    found = run_nuts(flat, start_at, as_key(key), warmup, draws, target_accept, metric=metric)
    statistics = {name: jnp.asarray(x) for name, x in found._asdict().items()}
    unpacked = jax.vmap(jax.vmap(lambda position: flat.unpacked(position)))
    return Sampled(unpacked(statistics.pop("position")), statistics)
