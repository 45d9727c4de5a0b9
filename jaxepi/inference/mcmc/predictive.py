"""What the observations would be under each of many values of the unknowns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.inference.problem.model_problem import Problem
from jaxepi.inference.problem.unknowns import Shapes, unpack
from jaxepi.observation.noise import Noise, Signal
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation.ode.engine import LANES


class Predictive(NamedTuple):
    """With shape `(draw, observation)`, the series end to end. A failed solve gives NaN."""

    expected: np.ndarray
    predicted: np.ndarray
    log_likelihood: np.ndarray
    ok: np.ndarray  # Shape `(draw,)`.


def predictive(
    problem: Problem, shapes: Shapes, vectors: np.ndarray, random: np.random.Generator
) -> Predictive:
    rows = PerReplicate(vectors.astype(float_type()))
    means, densities, sources, ok = jax.device_get(run_sharded(_for_each, shapes, (problem, rows)))
    edges = np.cumsum([series.values.shape[-1] for series in problem.series])[:-1]
    parts = zip(np.split(means, edges, axis=1), sources, strict=True)
    noisy = [_with_noise(random, mean, *source) for mean, source in parts]
    return Predictive(means, np.concatenate(noisy, axis=1), densities, ok)


def _for_each(shapes: Shapes, tree: Any) -> Any:
    def one(tree: tuple[Problem, Array]) -> Any:
        prediction = tree[0].predict(unpack(shapes, tree[1]))
        pairs = prediction.pairs()
        densities = jnp.concatenate([series.log_densities(signal) for series, signal in pairs])
        sources = [(series.noise, signal) for series, signal in pairs]
        return prediction.means(), densities, jax.tree.map(jnp.atleast_1d, sources), prediction.ok

    return map_replicates(one, tree, lanes=LANES)


def _with_noise(
    random: np.random.Generator, mean: np.ndarray, noise: Noise, signal: Signal
) -> np.ndarray:
    with np.errstate(all="ignore"):
        drawable = np.abs(mean) < 1e15  # NumPy's generators take nothing much larger.
        if noise._spread:
            drawable &= getattr(noise, noise._spread) > 0
    noise, signal = jax.tree.map(
        lambda x: np.broadcast_to(x, mean.shape)[drawable].astype(float), (noise, signal)
    )
    noisy = np.full(mean.shape, np.nan)
    noisy[drawable] = noise._draw(random, mean[drawable].astype(float), signal)
    return noisy
