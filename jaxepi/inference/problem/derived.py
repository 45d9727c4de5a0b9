"""What results report beside the unknowns: walks, weekdays, `Derived` values, and any R0."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analysis.threshold.next_generation import r0
from jaxepi.errors import InputError
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.setup import Setup
from jaxepi.inference.problem.unknowns import Shapes, completed, unpack
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type


def derived_quantities(setup: Setup, vectors: np.ndarray, *, slopes: bool = False) -> Any:
    """For each row of `vectors`, shape `(row, quantity)`; or those and their gradients."""
    tree = (setup.problem, PerReplicate(vectors.astype(float_type())))
    parts = [(np.zeros((len(vectors), 0)), np.zeros((len(vectors), 0, vectors.shape[1])))]

    def evaluated(names: tuple[str, ...] | None) -> Any:
        return jax.device_get(run_sharded(_for_each, (setup.shapes, names, slopes), tree))

    if setup.derived:
        parts.append(evaluated(tuple(name for name, _ in setup.derived)))
    if "R0" not in setup.problem.parameters:
        with contextlib.suppress(InputError):  # The model marks no flow as infection.
            found = evaluated(None)
            parts += [found] * bool(np.isfinite(found[0]).any())
    values = np.concatenate([part[0] for part in parts], axis=1)
    return (values, np.concatenate([part[1] for part in parts], axis=1)) if slopes else values


def _for_each(settings: tuple[Shapes, tuple[str, ...] | None, bool], tree: Any) -> Any:
    """The values of `names`, or R0 if there are none."""
    shapes, names, slopes = settings

    def one(tree: tuple[ModelProblem, Array]) -> Any:
        problem, model = tree[0], tree[0].model

        def numbers(vector: Array) -> tuple[Array, Array]:
            values = unpack(shapes, vector)
            if names:
                named = problem.named(values) | completed(problem.latents, values)
                return (jnp.concatenate([jnp.ravel(named[name]) for name in names]),) * 2
            parameters, initial = problem.inputs(values)
            counts = dict(zip(model.compartments, initial, strict=True))
            return (r0(model, parameters, counts, start=problem.start)[None],) * 2

        return jax.jacfwd(numbers, has_aux=True)(tree[1])[::-1] if slopes else numbers(tree[1])[:1]

    return map_replicates(one, tree)
