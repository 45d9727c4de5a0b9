"""One replicate as a process, and the one driver that turns any process into a path."""

import abc
import math
from functools import partial
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models.dynamics import Arrays, values_on
from jaxepi.models.inputs import Inputs, conditions_hold, is_valid
from jaxepi.models.model import Model
from jaxepi.random import streams
from jaxepi.runtime.batching import choose
from jaxepi.runtime.devices import wide
from jaxepi.runtime.trees import blank_rows, read_row
from jaxepi.runtime.xla.unstable import in_any_lane
from jaxepi.simulation import status
from jaxepi.simulation.network import Network
from jaxepi.simulation.status import Failure
from jaxepi.simulation.switching import Switches

Progress = TypeVar("Progress")
_TURNS = 8


class Job(NamedTuple):
    """The arrays of one call. Those with a replicate axis are marked."""

    inputs: Inputs
    start: Any
    times: Any
    resumed: Any = None  # Whether the pulses at the very start are already behind.


class Trial(NamedTuple):
    """A job for a stochastic engine. A replicate's draws depend only on `key` and its `index`."""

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
    switches: Switches = Switches({}, {})


Ending = tuple[Array, Array] | tuple[Array, Array, Switches]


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
    def ending(self, progress: Progress) -> Ending:
        """The status, the time at which a failed run stopped, and any switches."""


class Stepwise(Process[Progress]):
    """A process that takes steps until an output is settled."""

    outputs_a_step = 1  # How many one step may be expected to settle.

    @abc.abstractmethod
    def short_of(self, progress: Progress, until: Array) -> Array:
        """Whether the output at `until` needs another step."""

    @abc.abstractmethod
    def onward(self, progress: Progress, until: Array) -> Progress: ...

    @abc.abstractmethod
    def report(self, progress: Progress, until: Array) -> tuple[Progress, Output]: ...

    def advance(self, progress: Progress, until: Array) -> tuple[Progress, Output]:
        going, step = partial(self.short_of, until=until), partial(self.onward, until=until)
        return self.report(lax.while_loop(going, step, progress), until)

    def at_own_pace(self, times: Array) -> tuple[Progress, Output]:
        """For an accelerator: each lane has its own next output, so that none waits for another."""
        count, first = len(times), self.init()
        past_the_end = count + jnp.arange(min(self.outputs_a_step, count), dtype=jnp.int32)

        def show(carry: tuple[Progress, Array], nowhere: Array) -> tuple[tuple, tuple]:
            progress, slot = carry
            due = (slot < count) & ~self.short_of(progress, until := read_row(times, slot))
            later, output = self.report(progress, until)
            place = jnp.where(due, slot, nowhere)
            return (choose(due, later, progress), slot + due), (place, output)

        def turn(carry: tuple[Progress, Array, Output]) -> tuple[Progress, Array, Output]:
            progress, slot, rows = carry
            until = read_row(times, slot)
            progress = choose(
                self.short_of(progress, until), self.onward(progress, until), progress
            )
            # Neighbouring outputs are written together, since they share a line of memory.
            after, (places, shown) = lax.scan(show, (progress, slot), past_the_end, unroll=True)
            rows = jax.tree.map(
                lambda x, y: x.at[places].set(y, mode="drop", unique_indices=True), rows, shown
            )
            return *after, rows

        blank = blank_rows(jax.eval_shape(self.report, first, times[0])[1], count)
        turns = partial(lax.fori_loop, 0, min(_TURNS, count), lambda _, carry: turn(carry))
        carry = first, jnp.int32(0), blank
        last, _, rows = lax.while_loop(lambda x: in_any_lane(x[1] < count), turns, carry)
        return last, rows


def unpacked(network: Network, path: Path) -> Path:
    counts, flows = map(network.unpacked, (path.counts, path.incidence))
    return path._replace(counts=counts, incidence=flows)


def drive(process: Process[Any], times: Array) -> Path:
    if isinstance(process, Stepwise) and wide():
        last, outputs = process.at_own_pace(times)
    else:
        last, outputs = lax.scan(process.advance, process.init(), times)
    return Path(*outputs, *process.ending(last))


def check_job(job: Job) -> Array:
    """The status of one replicate's inputs, which could not be checked if they were traced."""
    waiting = job.times[1:] == job.start  # As a group does that starts later than the others.
    ordered = ((jnp.diff(job.times) > 0) | waiting).all() & (job.times[0] >= job.start)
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
