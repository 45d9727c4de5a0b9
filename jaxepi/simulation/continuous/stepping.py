"""A process whose steps do not depend on the output times, which are read off inside a step."""

import abc
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Pieces
from jaxepi.runtime.tracing import computed_once
from jaxepi.runtime.trees import blank_rows, read_row, write_row
from jaxepi.simulation import status
from jaxepi.simulation.continuous.constants import Constants, Rates, Work, constants_of, local
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Output, Path, Stepwise, check_job
from jaxepi.simulation.status import Failure


class Point(NamedTuple):
    """All that fixes the next step. It ends at `limit`, or at a break before that."""

    time: Array
    state: Arrays
    pieces: Pieces
    limit: Array
    stream: Any = None
    ahead: Arrays = ()  # The flows here, if the last step's last stage gave them.


class Taken(NamedTuple):
    """A step, by where it ends."""

    time: Array
    state: Arrays
    amounts: Arrays
    dense: Any  # What `earlier` needs.
    pieces: Pieces
    ahead: Arrays = ()


class Attempt(NamedTuple):
    point: Point
    memory: Any  # What plans later steps. It has no derivative.
    amounts: Arrays
    dense: Any
    fault: Array
    accepted: Any = True
    known: Any = ()  # What spares `retake` work.


class Trail(NamedTuple):
    rows: tuple[Point, Any]  # For each step, where it began and what is `known` of it.
    steps: Array  # They exceed the rows if they were too few.


class Progress(NamedTuple):
    point: Point
    memory: Any
    begin: Array  # Of the latest step.
    dense: Any
    unreported: Arrays  # What flowed between the last output and `point`.
    tries: Array
    status: Array
    sound_until: Array
    trail: Trail | None = None


class Stepping(Stepwise[Progress]):
    """Counts and amounts are packed as the network has them."""

    max_steps: int
    even: bool  # Whether all replicates take the same steps. Those go on after a failure, together.

    def __init__(self, network: Network, rates: Rates, work: Work) -> None:
        self.network, self.rates, self.work, self.job = network, rates, work, work.trial.job
        self.constants = constants_of(network, work)
        self.initial = network.packed(self.job.inputs.initial)
        self.has_pulses = bool(network.model._of_kind("pulse"))

    @abc.abstractmethod
    def first(self) -> tuple[Point, Any]:
        """The point and the memory at the start."""

    @abc.abstractmethod
    def smooth_attempt(self, point: Point, memory: Any) -> Attempt: ...

    @abc.abstractmethod
    def smooth_retake(self, near: Constants, point: Point, known: Any) -> Taken: ...

    @abc.abstractmethod
    def earlier(self, state: Arrays, dense: Any, share: Array) -> Output:
        """The counts this share of a step before its end, and what is still to flow then."""

    def attempt(self, point: Point, memory: Any) -> Attempt:
        """A step, and the pulse at its end if there is one."""
        found = self.smooth_attempt(point, memory)
        if not self.has_pulses:
            return found
        reached = found.point
        step = Taken(reached.time, reached.state, found.amounts, found.dense, reached.pieces)
        step, fault = self._with_pulse(local(self.constants, point.pieces), point, step)
        found = found._replace(point=reached._replace(state=step.state), dense=step.dense)
        return found._replace(amounts=step.amounts, fault=status.first(found.fault, fault))

    def retake(self, near: Constants, point: Point, known: Any) -> Taken:
        """An accepted step again, as a pure function of the constants that it reads."""
        step = self.smooth_retake(near, point, known)
        return self._with_pulse(near, point, step)[0] if self.has_pulses else step

    def _with_pulse(self, near: Constants, point: Point, step: Taken) -> tuple[Taken, Array]:
        before, rest = step.state[: len(self.initial)], step.state[len(self.initial) :]
        after, kicks, fault = self.rates.pulsed(near, point.pieces, step.pieces, before)
        amounts, dense = tuple(map(jnp.add, step.amounts, kicks)), (step.dense, before, kicks)
        return step._replace(state=after + rest, amounts=amounts, dense=dense), fault

    def init(self) -> Progress:
        (point, memory), shapes = self.first(), self.outline[1]
        dense, none = jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype), (shapes.dense, shapes.amounts)
        )
        dense = (dense[0], self.initial, dense[2]) if self.has_pulses else dense
        return Progress(
            point, memory, point.time, dense, none, jnp.int32(0), self.check(), point.time
        )

    def check(self) -> Array:
        """The status of the inputs."""
        start = self.job.start
        pieces = dynamics.pieces_at(self.job.inputs.parameters, self.job.start)
        near = local(self.constants, pieces)
        allowed = self.rates(
            start, pieces, self.initial, near.size, near.parameters, *near.captured
        )[1]
        return status.first(check_job(self.job), status.when(~allowed, Failure.BAD_INPUT))

    def alone(self, room: int | None = None) -> tuple[Path, Trail | None]:
        """The path that `drive` gives, and a trail with this many rows.

        Here the loop over outputs lies within that over steps, which is faster for one replicate.
        """
        times, first = self.job.times, self.init()

        def due(carry: tuple[Progress, Array, Output]) -> Array:
            p, index, _ = carry
            return (index < len(times)) & (read_row(times, index) <= p.point.time)

        def show(carry: tuple[Progress, Array, Output]) -> tuple[Progress, Array, Output]:
            p, output = self.report(carry[0], read_row(times, carry[1]))
            return p, carry[1] + 1, write_row(carry[2], carry[1], output)

        def turn(carry: tuple[Progress, Array, Output]) -> tuple[Progress, Array, Output]:
            p, index, outputs = lax.while_loop(due, show, (self.onward(carry[0]), *carry[1:]))
            return p._replace(dense=None), index, outputs

        blank = blank_rows(Output(self.initial, first.unreported), len(times))
        carry = first, jnp.int32(0), status.nan_unless(False, blank)
        p, index, outputs = lax.cond(due(carry), show, lambda carry: carry, carry)
        if room is not None:
            p = p._replace(trail=self.blank_trail(room))
        last, _, outputs = lax.while_loop(
            lambda carry: self.short_of(carry[0], times[-1]),
            turn,
            (p._replace(dense=None), index, outputs),
        )
        return Path(outputs.counts, outputs.flows, *self.ending(last)), last.trail

    def ending(self, progress: Progress) -> tuple[Array, Array]:
        unfinished = status.when(progress.point.time < self.job.times[-1], Failure.OUT_OF_STEPS)
        return status.first(progress.status, unfinished), progress.sound_until

    def bare(self, point: Point) -> Point:
        """Without what follows the compartments and the flows, which only plans the steps."""
        state = point.state[: len(self.initial)]
        return point._replace(state=state, ahead=point.ahead[: self.network.flow_arrays])

    @cached_property
    def outline(self) -> tuple[Point, Attempt]:
        """The shapes of a bare point and of an attempt."""
        point, memory = jax.eval_shape(self.first)
        return self.bare(point), jax.eval_shape(self.attempt, point, memory)

    def blank_trail(self, room: int) -> Trail:
        return Trail(blank_rows((self.outline[0], self.outline[1].known), room), jnp.int32(0))

    def noted(self, trail: Trail, point: Point, found: Attempt) -> Trail:
        rows = write_row(trail.rows, trail.steps, (self.bare(point), found.known))
        return Trail(rows, trail.steps + found.accepted)

    def at(self, begin: Array, end: Array, state: Arrays, dense: Any, time: Array) -> Output:
        share = (end - time) / jnp.where(end > begin, end - begin, 1)
        if not self.has_pulses:
            return self.earlier(state[: len(self.initial)], dense, share)
        counts, remaining = self.earlier(dense[1], dense[0], share)
        return Output(counts, tuple(map(jnp.add, remaining, dense[2])))

    def reported(self, output: Output) -> tuple[Output, Any]:
        """An output as it is handed over, and its status."""
        return output, jnp.int32(status.OK)

    def short_of(self, p: Progress, until: Array) -> Array:
        going = (p.point.time < until) & (p.tries < self.max_steps)
        return going if self.even else computed_once(going & (p.status == status.OK))

    def report(self, p: Progress, until: Array) -> tuple[Progress, Output]:
        counts, remaining = self.at(p.begin, p.point.time, p.point.state, p.dense, until)
        reached, flows = p.point.time >= until, tuple(map(jnp.subtract, p.unreported, remaining))
        output, fault = self.reported(Output(counts, flows))
        outcome = status.first(p.status, jnp.where(reached, fault, status.OK))
        sound_until = jnp.where(outcome != p.status, until, p.sound_until)
        p = p._replace(unreported=remaining, status=outcome, sound_until=sound_until)
        return p, status.nan_unless((outcome == status.OK) & reached, output)

    def onward(self, p: Progress, until: Array | None = None) -> Progress:
        found = self.attempt(p.point, p.memory)
        return Progress(
            point=found.point,
            memory=found.memory,
            begin=p.point.time,
            dense=found.dense,
            unreported=tuple(map(jnp.add, p.unreported, found.amounts)),
            tries=p.tries + 1,
            status=status.first(p.status, found.fault),
            sound_until=jnp.where(p.status == status.OK, p.point.time, p.sound_until),
            trail=p.trail and self.noted(p.trail, p.point, found),
        )


def on_grid(near: Constants, limit: Array) -> Array:
    """A fixed step's limit, which moves with the start."""
    return lax.stop_gradient(limit) + (near.clock.start - lax.stop_gradient(near.clock.start))


def with_rounding(state: Arrays, change: Arrays, lost: Arrays) -> tuple[Arrays, Arrays]:
    """Add the change and what rounding has dropped so far, and give what it drops now (Kahan)."""
    change = computed_once(tuple(map(jnp.add, change, lost)))
    after = computed_once(tuple(map(jnp.add, state, change)))
    dropped = (wanted - (new - old) for wanted, new, old in zip(change, after, state, strict=True))
    return after, lax.stop_gradient(tuple(dropped))
