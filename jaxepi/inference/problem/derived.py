"""R0 as a function of the unknowns, for the models that have one."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi.analysis.threshold.next_generation import r0
from jaxepi.errors import InputError
from jaxepi.inference.problem.model_problem import ModelProblem, Setup
from jaxepi.inference.problem.unknowns import Shapes, unpack
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type


def basic_number(setup: Setup, vectors: np.ndarray, *, slopes: bool = False) -> Any:
    """R0 for each row of `vectors`, or that and its gradient; `None` if there is no finite R0."""
    if "R0" in setup.problem.parameters:
        return None
    tree = (setup.problem, PerReplicate(vectors.astype(float_type())))
    try:
        found = jax.device_get(run_sharded(_for_each, (setup.shapes, slopes), tree))
    except InputError:
        return None  # The model marks no flow as infection.
    return found if np.isfinite(found[0] if slopes else found).any() else None


def _for_each(settings: tuple[Shapes, bool], tree: Any) -> Any:
    shapes, slopes = settings

    def one(tree: tuple[ModelProblem, Array]) -> Any:
        problem, model = tree[0], tree[0].model

        def number(vector: Array) -> tuple[Array, Array]:
            parameters, initial = problem.inputs(unpack(shapes, vector))
            counts = dict(zip(model.compartments, initial, strict=True))
            return (r0(model, parameters, counts, start=problem.start),) * 2

        return jax.jacfwd(number, has_aux=True)(tree[1])[::-1] if slopes else number(tree[1])[0]

    return map_replicates(one, tree)
