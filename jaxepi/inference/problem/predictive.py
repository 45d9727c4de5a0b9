"""What the observations would be under each of many values of the unknowns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.paths import Hidden, paths_at
from jaxepi.inference.problem.setup import Setup
from jaxepi.inference.problem.unknowns import DRAWS, Shapes, unpack
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.blocks import Gathered, in_blocks
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation.ode.engine import LANES


class Predictive(NamedTuple):
    """With shape `(draw, observation)`, the series end to end. A failed solve gives NaN."""

    expected: Any
    predicted: Any
    log_likelihood: Any
    ok: Any  # Shape `(draw,)`.


def predictive(
    setup: Setup, vectors: np.ndarray, key: Array, hidden: Hidden | None = None
) -> Predictive:
    """In blocks as long as the priors' draws, so that one program serves them and any posterior."""
    found, problem, path = Gathered(len(vectors)), setup.problem, None
    if problem.engine.stochastic:
        path = paths_at(setup, vectors, problem.times, jax.random.fold_in(key, 2**31 - 1), hidden)
    each = (vectors.astype(float_type()), np.arange(len(vectors), dtype=np.int32), path)
    for rows in in_blocks(range(len(vectors)), DRAWS):
        numbers = np.resize(rows, DRAWS)
        draws = jax.tree.map(lambda x, numbers=numbers: PerReplicate(x[numbers]), each)
        part = run_sharded(_for_each, setup.shapes, (problem, jax.random.key_data(key), *draws))
        found.put(rows, {name: np.asarray(x)[: len(rows)] for name, x in part._asdict().items()})
    return Predictive(**found)


def expected(setup: Setup, vectors: np.ndarray) -> np.ndarray:
    return predictive(setup, vectors, jax.random.key(0)).expected


def _for_each(shapes: Shapes, tree: Any) -> Predictive:
    def one(tree: tuple[ModelProblem, Array, Array, Array, Any]) -> Predictive:
        problem, words, vector, number, path = tree
        prediction = problem.predict(unpack(shapes, vector), path)
        pairs, means = prediction.pairs(), prediction.means()
        if any(series.noise is None for series, _ in pairs):
            return Predictive(means, means, jnp.zeros_like(means), prediction.ok)
        keys = jax.random.split(
            jax.random.fold_in(jax.random.wrap_key_data(words), number), len(pairs)
        )
        noisy = [
            series.sample(key, signal) for key, (series, signal) in zip(keys, pairs, strict=True)
        ]
        densities = jnp.concatenate([series.log_densities(signal) for series, signal in pairs])
        predicted = jnp.where(jnp.isfinite(means), jnp.concatenate(noisy), jnp.nan)
        return Predictive(means, predicted, densities, prediction.ok)

    return map_replicates(one, tree, lanes=LANES)
