"""What every engine takes and gives."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.models.conditions import conditions_hold
from jaxepi.models.dynamics import Arrays, pieces_at, values_at
from jaxepi.models.inputs import Inputs, is_valid
from jaxepi.models.model import Model
from jaxepi.random import streams
from jaxepi.simulation import status


class Job(NamedTuple):
    """The arrays of one call. Those with a replicate axis are marked."""

    inputs: Inputs
    start: Any
    times: Any


class Path(NamedTuple):
    """An engine's output. Series have shape `([replicate,] time, *strata)`."""

    counts: Arrays
    incidence: Arrays
    status: Array
    reached: Array  # The time at which a failed run stopped.


class Trial(NamedTuple):
    """A job for a random engine. A replicate's draws depend only on `key` and its `index`."""

    job: Job
    key: Any  # A JAX key, which reaches the engine as `streams.key_words` gives it.
    index: Any  # Below zero for a replicate that only fills up a block.
    settings: Any  # Those of the engine's settings that can change without compiling again.

    def stream(self) -> streams.Stream:
        return streams.child(streams.from_words(self.key), self.index)


class Engine(abc.ABC):
    """A way to simulate. Subclasses are frozen dataclasses, so they can key a compiled program."""

    _whole: ClassVar[bool] = False  # Whether it counts whole people.

    def _program(self) -> "Engine":
        """This engine without the settings that travel as arrays, to key its compiled program."""
        return self

    @abc.abstractmethod
    def _run(self, model: Model, job: Any) -> Path:
        """Run every replicate of a `Job`, or of a `Trial` if random. This is always traced."""


class RandomEngine(Engine):
    _uneven: ClassVar[bool] = False  # Whether the cost of a run is unknown until it has run.

    @abc.abstractmethod
    def _prepare(self, model: Model, job: Job) -> Any:
        """Check the values that are not being traced, and give `Trial.settings`."""


def check_job(job: Job) -> Array:
    """The status of one replicate's inputs, which could not be checked if they were traced."""
    ordered = (jnp.diff(job.times) > 0).all() & (job.times[0] >= job.start)
    finite = jnp.isfinite(job.times[-1] - job.start)
    return status.when(~(is_valid(job.inputs) & ordered & finite), status.BAD_INPUT)


def check_start(model: Model, job: Job) -> Array:
    """`check_job`, and the model's conditions at the start."""
    parameters = job.inputs.parameters
    values = values_at(model, parameters, job.start, pieces_at(parameters, job.start))
    return status.first(
        check_job(job), status.when(~conditions_hold(model, values), status.BAD_INPUT)
    )


def nan_if_failed(outcome: Array, series: Any) -> Any:
    """NaN in place of the outputs of a run that has failed."""
    return jax.tree.map(lambda x: jnp.where(outcome == status.OK, x, jnp.nan), series)


def exits(model: Model) -> dict[str | None, list[int]]:
    """The numbers of the flows out of each compartment, and under `None` those with no source."""
    found: dict[str | None, list[int]] = {}
    for index, flow in enumerate(model.flows.values()):
        found.setdefault(flow.source, []).append(index)
    return found


def lanes_for(model: Model) -> int:
    """How many fixed-step replicates advance together on a CPU. Strata fill vectors too."""
    strata = math.prod(model._shape)
    return 1 if strata >= 16 else 128 // strata
