"""A process whose steps do not depend on the output times, which are read off inside a step."""

import abc
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Pieces
from jaxepi.runtime.batching import choose
from jaxepi.runtime.tracing import computed_once, rounded_once
from jaxepi.runtime.trees import blank_rows, read_row, write_row
from jaxepi.simulation import status, switching
from jaxepi.simulation.continuous.constants import Constants, Rates, Work, constants_of, local
from jaxepi.simulation.network import not_below_zero
from jaxepi.simulation.process import Ending, Output, Path, Stepwise, check_job
from jaxepi.simulation.pulses import own_stream
from jaxepi.simulation.status import Failure
from jaxepi.simulation.switching import Switches, Switching

_AFTER_A_SWITCH = 2**30  # No flow has this number.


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


class _Interrupted(NamedTuple):
    """The `dense` of a step that a switch may cut short, or a pulse end."""

    dense: Any
    state: Arrays  # Where it would have ended without them.
    added: Arrays  # What they add to its amounts.
    cut: Array | None  # The share of it that a switch left out.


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
    switches: dict[str, Array]
    trail: Trail | None = None


class Stepping(Stepwise[Progress]):
    """Counts and amounts are packed as the network has them."""

    max_steps: int
    even: bool  # Whether all replicates take the same steps. Those go on after a failure, together.

    def __init__(self, rates: Rates, work: Work) -> None:
        network = rates.network
        self.network, self.rates, self.work, self.job = network, rates, work, work.trial.job
        self.constants = constants_of(network, work)
        self.initial = network.packed(self.job.inputs.initial)
        self.switching = Switching(network.model, self.job.inputs.parameters)
        self.interrupted = bool(network.model._of_kind("pulse") or self.switching)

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
        """A step as far as the first switch within it, or else with any pulse at its end."""
        tried = self.smooth_attempt(point, memory)
        if not self.interrupted:
            return tried
        near, reached, crossing = local(self.constants, point.pieces), tried.point, None
        step = Taken(reached.time, reached.state, tried.amounts, tried.dense, reached.pieces)
        if self.switching:
            crossing = self._crossing(*lax.stop_gradient((near, point, step)), tried.accepted)
            # The rest of the step is yet to be taken, with draws of its own.
            fresh = None if point.stream is None else own_stream(point.stream, _AFTER_A_SWITCH)
            limit, stream, memory = choose(
                crossing.met,
                (point.limit, fresh, memory),
                (reached.limit, reached.stream, tried.memory),
            )
            reached = reached._replace(limit=limit, stream=stream)
            tried = tried._replace(memory=memory)
        step, fault = self._interrupted(near, point, step, crossing)
        return tried._replace(
            point=reached._replace(time=step.time, state=step.state, pieces=step.pieces),
            amounts=step.amounts,
            dense=step.dense,
            fault=status.first(tried.fault, fault, self.switching.check(step.pieces)),
            known=(tried.known, crossing),
        )

    def retake(self, near: Constants, point: Point, known: Any) -> Taken:
        """An accepted step again, as a pure function of the constants that it reads."""
        if not self.interrupted:
            return self.smooth_retake(near, point, known)
        smooth, crossing = known
        return self._interrupted(near, point, self.smooth_retake(near, point, smooth), crossing)[0]

    def _within(self, point: Point, step: Taken, share: Array) -> tuple[Array, Output]:
        """The time when this share of a step is done, the counts, and what is still to flow."""
        counts, remaining = self.earlier(step.state[: len(self.initial)], step.dense, 1 - share)
        time = point.time + share * (step.time - point.time)
        return time, Output(tuple(map(not_below_zero, counts)), remaining)

    def _levels(self, near: Constants, point: Point, step: Taken, share: Array) -> switching.Levels:
        time, output = self._within(point, step, share)
        return self.rates.levels(near, time, point.pieces, output.counts)

    def _crossing(
        self, near: Constants, point: Point, step: Taken, accepted: Any
    ) -> switching.Crossing:
        crossing = self.switching.crossing(partial(self._levels, near, point, step), point.pieces)
        in_time = self._within(point, step, crossing.share)[0] <= self.job.times[-1]
        return crossing._replace(met=crossing.met & accepted & in_time)

    def _interrupted(
        self, near: Constants, point: Point, step: Taken, crossing: switching.Crossing | None
    ) -> tuple[Taken, Array]:
        smooth, rest = step.state[: len(self.initial)], step.state[len(self.initial) :]
        time, state, pieces, cut, lost = step.time, smooth, step.pieces, None, None
        if crossing is not None:
            share = crossing.moving_share(partial(self._levels, near, point, step), point.pieces)
            when, there = self._within(point, step, share)
            time, (state, lost), pieces, cut = choose(
                crossing.met,
                (when, there, point.pieces | crossing.phases, 1 - share),
                (time, Output(state, self.network.no_flows()), pieces, jnp.zeros_like(share)),
            )
        state, added, fault = self.rates.pulsed(near, point.pieces, pieces, state)
        added = added if lost is None else tuple(map(jnp.subtract, added, lost))
        amounts = tuple(map(jnp.add, step.amounts, added))
        dense = _Interrupted(step.dense, smooth, added, cut)
        return Taken(time, state + rest, amounts, dense, pieces, step.ahead), fault

    def init(self) -> Progress:
        (point, memory), shapes = self.first(), self.outline[1]
        dense, none = jax.tree.map(
            lambda x: jnp.zeros(x.shape, x.dtype), (shapes.dense, shapes.amounts)
        )
        dense = dense._replace(state=self.initial) if self.interrupted else dense
        time, switches = point.time, self.switching.first(self.job.start).times
        return Progress(
            point, memory, time, dense, none, jnp.int32(0), self.check(), time, switches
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

    def ending(self, progress: Progress) -> Ending:
        unfinished = status.when(progress.point.time < self.job.times[-1], Failure.OUT_OF_STEPS)
        switches = Switches(self.switching.phases(progress.point.pieces), progress.switches)
        return status.first(progress.status, unfinished), progress.sound_until, switches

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
        if not self.interrupted:
            return self.earlier(state[: len(self.initial)], dense, share)
        share = share if dense.cut is None else dense.cut + (1 - dense.cut) * share
        counts, remaining = self.earlier(dense.state, dense.dense, share)
        return Output(counts, tuple(map(jnp.add, remaining, dense.added)))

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
            switches=switching.recorded(
                p.switches, p.point.pieces, found.point.pieces, found.point.time
            ),
            trail=p.trail and self.noted(p.trail, p.point, found),
        )


def on_grid(near: Constants, limit: Array) -> Array:
    """A fixed step's limit, which moves with the start."""
    return lax.stop_gradient(limit) + (near.clock.start - lax.stop_gradient(near.clock.start))


def with_rounding(state: Arrays, change: Arrays, lost: Arrays) -> tuple[Arrays, Arrays]:
    """Add the change and what rounding has dropped so far, and give what it drops now (Kahan)."""
    change = rounded_once(tuple(map(jnp.add, change, lost)))
    after = rounded_once(tuple(map(jnp.add, state, change)))
    dropped = (wanted - (new - old) for wanted, new, old in zip(change, after, state, strict=True))
    return after, lax.stop_gradient(tuple(dropped))
