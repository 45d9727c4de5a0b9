"""One replicate as a process, and the one driver that turns any process into a path."""

import abc
import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models.conditions import conditions_hold
from jaxepi.models.dynamics import Arrays, values_on
from jaxepi.models.inputs import Inputs, is_valid
from jaxepi.models.model import Model
from jaxepi.random import streams
from jaxepi.simulation import status
from jaxepi.simulation.network import Network
from jaxepi.simulation.status import Failure

Progress = TypeVar("Progress")


class Job(NamedTuple):
    """The arrays of one call. Those with a replicate axis are marked."""

    inputs: Inputs
    start: Any
    times: Any
    resumed: Any = None  # Whether the pulses at the very start are already behind.


class Trial(NamedTuple):
    """A job for a random engine. A replicate's draws depend only on `key` and its `index`."""

    job: Job
    key: Any  # A JAX key, which reaches a built-in engine as `streams.key_words` gives it.
    index: Any  # Below zero for a replicate that only fills up a block.
    settings: Any  # Those of the engine's settings that can change without compiling again.

    def stream(self) -> streams.Stream:
        return streams.child(streams.from_words(self.key), self.index)


class Output(NamedTuple):
    """The counts at one time, and the people who passed along each flow since the time before."""

    counts: Arrays
    flows: Arrays


class Path(NamedTuple):
    """An engine's output. Series have shape `([replicate,] time, *strata)`."""

    counts: Arrays
    incidence: Arrays
    status: Array
    reached: Array  # The time at which a failed run stopped.


class Process(abc.ABC, Generic[Progress]):
    """One replicate, with its parameters and its stream of random numbers bound.

    Its progress may run ahead of the time asked for, as a solver's last step or an event already
    drawn does. That is why a path does not depend on the output times.
    """

    @abc.abstractmethod
    def init(self) -> Progress: ...

    @abc.abstractmethod
    def advance(self, progress: Progress, until: Array) -> tuple[Progress, Output]:
        """The output is NaN once the run has failed."""

    @abc.abstractmethod
    def ending(self, progress: Progress) -> tuple[Array, Array]:
        """The status, and the time at which a failed run stopped."""


def unpacked(network: Network, path: Path) -> Path:
    counts, flows = map(network.unpacked, (path.counts, path.incidence))
    return path._replace(counts=counts, incidence=flows)


def drive(process: Process[Any], times: Array) -> Path:
    last, outputs = lax.scan(process.advance, process.init(), times)
    return Path(*outputs, *process.ending(last))


def check_job(job: Job) -> Array:
    """The status of one replicate's inputs, which could not be checked if they were traced."""
    ordered = (jnp.diff(job.times) > 0).all() & (job.times[0] >= job.start)
    finite = jnp.isfinite(job.times[-1] - job.start)
    return status.when(~(is_valid(job.inputs) & ordered & finite), Failure.BAD_INPUT)


def check_start(model: Model, job: Job) -> Array:
    """`check_job`, and the model's conditions at the start."""
    allowed = conditions_hold(model, values_on(model, job.inputs.parameters, job.start))
    return status.first(check_job(job), status.when(~allowed, Failure.BAD_INPUT))


def lanes_for(model: Model) -> int:
    """How many fixed-step replicates advance together on a CPU. Strata fill vectors too."""
    strata = math.prod(model._shape)
    return 1 if strata >= 16 else 128 // strata
