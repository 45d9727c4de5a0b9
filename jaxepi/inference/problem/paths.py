"""The hidden paths of a random epidemic, and how they go on."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxepi.data import calendar
from jaxepi.errors import InputError
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.setup import Setup
from jaxepi.inference.problem.unknowns import Shapes, unpack
from jaxepi.random import streams
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation import status
from jaxepi.simulation.process import Job, Path, Trial, lanes_for


class Hidden(NamedTuple):
    """Draws given the data, with the draw first. `memory` is that of a user's engine at the end."""

    times: np.ndarray
    path: Path
    memory: Any


def as_path(problem: ModelProblem, values: np.ndarray) -> Path:
    """From an array on `(compartment or flow, draw, time, *strata)`."""
    count, draws = len(problem.model.compartments), values.shape[1]
    ending: Any = np.full(draws, status.OK, np.int32), np.zeros(draws, values.dtype)
    return Path(tuple(values[:count]), tuple(values[count:]), *ending)


def paths_at(
    setup: Setup, vectors: np.ndarray, times: np.ndarray, key: Array, hidden: Hidden | None
) -> Path:
    """A path for each of `vectors`: the hidden one carried on, or else a new one from the start."""
    if hidden is None:
        return onward(setup, vectors, times, key)
    last, path, times = hidden.times[-1], hidden.path, times.astype(float_type())
    if (unknown := times[(times <= last) & ~np.isin(times, hidden.times)]).size:
        when = calendar.label(calendar.as_given(unknown[0], setup.origin))
        raise InputError(
            f"The filter did not stop at time {when}, so the epidemic's state then is not known. "
            "Add that time to an Observed, with NaN as its value."
        )
    if (later := times[times > last]).size:
        ends = last, tuple(x[:, -1] for x in path.counts), hidden.memory
        new = onward(setup, vectors, later, key, ends)
        counts, flows = jax.tree.map(lambda *x: np.concatenate(x, 1), path[:2], new[:2])
        path = new._replace(counts=counts, incidence=flows)
    stops = np.searchsorted(np.append(hidden.times, later), times)
    sums: Any = (np.diff(x.cumsum(1)[:, stops], axis=1, prepend=0) for x in path.incidence)
    return path._replace(counts=tuple(x[:, stops] for x in path.counts), incidence=tuple(sums))


def onward(
    setup: Setup, vectors: np.ndarray, times: np.ndarray, key: Array, ends: Any = None
) -> Path:
    """`ends` has the time to go on from, and each draw's counts and memory then."""
    problem, times = setup.problem, np.asarray(times, float_type())
    since, *state = (problem.start, None, None) if ends is None else ends
    since = np.asarray(since, float_type())
    setup.prepared(unpack(setup.shapes, vectors[0]), since, times)
    rows = (vectors.astype(float_type()), np.arange(len(vectors), dtype=np.int32), state)
    shared = problem, since, times, streams.key_words(key)
    tree = (*shared, *jax.tree.map(PerReplicate, rows))
    return jax.device_get(run_sharded(_onward, setup.shapes, tree))


def _onward(shapes: Shapes, tree: Any) -> Path:
    def one(tree: Any) -> Path:
        problem, since, times, words, vector, number, (counts, memory) = tree
        inputs, engine = problem.inputs(unpack(shapes, vector)), problem.engine
        if counts is None:
            counts, memory = inputs.initial, engine._memory(problem.model, inputs.initial, since)
        job = Job(inputs._replace(initial=counts), since, times, since > problem.start)
        return engine._resume(problem.model, Trial(job, words, number, problem.settings), memory)[0]

    return map_replicates(one, tree, lanes=lanes_for(tree[0].model))
