"""The discrete adjoint: the exact transpose of the derivative of the steps that were taken.

The solve notes where each step begins. A backward pass takes each step again under `jax.vjp`. A run
with too many steps to note is solved again in blocks, of which only the first points are kept.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.models.dynamics import Arrays
from jaxepi.runtime.batching import choose
from jaxepi.runtime.derivatives import Moving, moved_by
from jaxepi.runtime.trees import (
    blank_rows,
    bytes_of,
    picked,
    read_row,
    replaced,
    with_items,
    write_row,
)
from jaxepi.simulation import status, switching
from jaxepi.simulation.continuous.constants import Constants, Rows, Work, rows_of
from jaxepi.simulation.continuous.stepping import Point, Stepping, Trail
from jaxepi.simulation.process import Output

_BLOCK_BYTES, _CHECKPOINT_BYTES = 2**16, 2**20
_SPARE_STEPS, _LONGEST_LARGE_BLOCK = 128, 512
_FEWEST_CHECKPOINTS, _MOST_CHECKPOINTS, _LAST_CHECKPOINT = 64, 256, 2000


class Weights(NamedTuple):
    """Of the outputs, and of the times of switches. Any of them may be `None`."""

    counts: Any
    flows: Any
    switches: dict[str, Any]


class _Cotangents(NamedTuple):
    """Of the point reached on the way back, and the sums for the inputs."""

    time: Any
    state: Arrays
    ahead: Arrays
    output: Array  # The last one that is yet to be met.
    constants: list[Array]
    times: Any


class _Place(NamedTuple):
    point: Point
    memory: Any
    tries: Array


def trail_lengths(planner: Stepping) -> tuple[int, int]:
    """The steps in a solve's own trail, and in a block."""
    breaks = sum(map(len, planner.constants.clock.breaks.values()))
    cheap = _BLOCK_BYTES // bytes_of(jax.eval_shape(partial(planner.blank_trail, 1)).rows)
    room = min(breaks + len(planner.job.times) + _SPARE_STEPS, max(cheap, _LONGEST_LARGE_BLOCK))
    return room, max(room, cheap)


def _checkpoints(place: _Place, blocks: int) -> np.ndarray:
    """The blocks whose first place is kept. Others are reached by stepping on from one of these."""
    count = np.clip(_CHECKPOINT_BYTES // bytes_of(place), _FEWEST_CHECKPOINTS, _MOST_CHECKPOINTS)
    kept = np.maximum(np.arange(count), np.geomspace(1, _LAST_CHECKPOINT, count) - 1)
    return kept[kept <= blocks].astype(np.int32)


def pulled_back(
    process_of: Callable[[Work, Moving], Stepping],
    work: Work,
    moving: Moving,
    weights: Weights,
    trail: Trail | None,
) -> list[Array]:
    """The gradient, in the moving leaves, of the outputs' sum with these weights (or `None`)."""

    def given(work: Work) -> tuple[Constants, Arrays, Array]:
        process = process_of(work, ())
        return process.constants, process.initial, process.job.times

    plain, reached = process_of(work, ()), moved_by(given, work, moving)
    wanted = tuple(i for i in reached if i < len(jax.tree.leaves(plain.constants)))
    clock = moved_by(lambda work: (given(work)[0].clock, given(work)[2]), work, moving)
    timed = bool(clock or plain.switching)
    found, sound = _Adjoint(process_of(work, moving), plain, wanted, timed, weights).run(trail)

    def of_moving(*values: Array) -> tuple[Any, ...]:
        process = process_of(replaced(work, moving, values), ())
        clock = (process.job.start, process.job.times) if timed else (None, None)
        return picked(process.constants, wanted), process.initial, process.first()[0].ahead, *clock

    back = jax.vjp(of_moving, *picked(work, moving))[1]
    return status.nan_unless(
        sound, list(back((found.constants, found.state, found.ahead, found.time, found.times)))
    )


class _Adjoint:
    """`planner` chooses the steps. `process` is the same without what only serves that choice."""

    def __init__(
        self, planner: Stepping, process: Stepping, wanted: Moving, timed: bool, weights: Weights
    ) -> None:
        self.planner, self.process, self.wanted = planner, process, wanted
        self.timed, self.weights, self.times = timed, weights, process.job.times
        self.first = _Place(*planner.first(), jnp.int32(0))
        self.block = trail_lengths(planner)[1]
        self.kept = _checkpoints(self.first, process.max_steps // self.block)

    def run(self, trail: Trail | None) -> tuple[_Cotangents, Array]:
        """Go forward block by block to the end, and then back, going over each block again."""

        def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            number, target, place, checkpoints, trail, found, sound = carry
            slot, start = self._checkpoint_before(number)
            spare = len(self.kept)
            checkpoints = write_row(checkpoints, jnp.where(start == number, slot, spare), place)
            place, (record, count), fault = self._through_block(place, trail)
            ended = place.point.time >= self.times[-1]
            sound &= (fault == status.OK) & (ended | (count == self.block))
            due = ended | (number == target)
            found = lax.fori_loop(
                0,
                jnp.where(due & sound, count, 0),
                lambda i, found: self._back(*read_row(record, count - 1 - i), found),
                found,
            )
            target = jnp.where(due, number - 1, target)
            slot, start = self._checkpoint_before(target)
            number, place = choose(due, (start, read_row(checkpoints, slot)), (number + 1, place))
            return number, target, place, checkpoints, Trail(record, jnp.int32(0)), found, sound

        zeros = jax.tree.map(jnp.zeros_like, picked(self.process.constants, self.wanted))
        time = jnp.zeros_like(self.times[0]) if self.timed else None
        times = jnp.zeros_like(self.times) if self.timed else None
        none = jax.tree.map(jnp.zeros_like, self.process.bare(self.first.point))
        found = _Cotangents(
            time, none.state, none.ahead, jnp.int32(len(self.times) - 1), zeros, times
        )
        checkpoints = blank_rows(self.first, len(self.kept) + 1)
        place, trail = self._resumed(trail)
        number, target = jnp.int32(0), jnp.int32(2**31 - 1)
        first = (number, target, place, checkpoints, trail, found, jnp.array(True))
        *_, found, sound = lax.while_loop(lambda carry: (carry[1] >= 0) & carry[-1], turn, first)
        # An output at the start is the initial state.
        pairs = zip(found.state, self.weights.counts, strict=True)
        state = tuple(
            x if w is None else x + jnp.where(found.output < 0, 0, w[0]) for x, w in pairs
        )
        return found._replace(state=state), sound

    def _checkpoint_before(self, block: Array) -> tuple[Array, Array]:
        """Its row and its block."""
        slot = jnp.sum(self.kept[1:] <= block, dtype=jnp.int32)
        return slot, read_row(jnp.asarray(self.kept), slot)

    def _resumed(self, trail: Trail | None) -> tuple[_Place, Trail]:
        """A trail that holds the whole run is a first block with no step left to take."""
        point, blank = self.first.point, self.planner.blank_trail(self.block)
        if trail is None:
            return self.first, blank
        whole = trail.steps <= len(trail.rows[0].time)
        rows = jax.tree.map(lambda x, y: jnp.concatenate([y, x[len(y) :]]), blank.rows, trail.rows)
        point = point._replace(time=jnp.where(whole, jnp.inf, point.time))
        return self.first._replace(point=point), Trail(rows, jnp.where(whole, trail.steps, 0))

    def _through_block(self, place: _Place, trail: Trail) -> tuple[_Place, Trail, Array]:
        def going(carry: tuple[_Place, Trail, Array]) -> Array:
            place, trail, fault = carry
            room = (trail.steps < self.block) & (place.tries < self.process.max_steps)
            return (place.point.time < self.times[-1]) & room & (fault == status.OK)

        def step(carry: tuple[_Place, Trail, Array]) -> tuple[_Place, Trail, Array]:
            (point, memory, tries), trail, _ = carry
            found = self.planner.attempt(point, memory)
            trail = self.planner.noted(trail, point, found)
            return _Place(found.point, found.memory, tries + 1), trail, found.fault

        return lax.while_loop(going, step, (place, trail, jnp.int32(status.OK)))

    def _back(self, point: Point, known: Any, found: _Cotangents) -> _Cotangents:
        constants, timed = self.process.constants, self.timed
        rows = jax.tree.leaves(rows_of(constants, point.pieces))
        leaves, structure = jax.tree.flatten(constants)
        near = list(map(Rows.read, rows, leaves))

        def step(begin: Any, state: Arrays, ahead: Arrays, values: list[Any]) -> Any:
            local = jax.tree.unflatten(structure, with_items(near, self.wanted, values))
            begin = begin if timed else point.time
            taken = self.process.retake(
                local, point._replace(time=begin, state=state, ahead=ahead), known
            )
            clock = (begin, taken.time)
            span = (clock if timed else None, taken.state, taken.dense)
            return (span, taken.amounts, taken.ahead), (clock, taken.pieces)

        def output(fixed: Array, span: Any, time: Any) -> Output:
            (begin, end), time = (span[0], time) if timed else (clock, fixed)
            return self.process.at(begin, end, span[1], span[2], time)

        def meet(carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            """A flow's output is the amounts up to its step, less what remains, less the last."""
            index, total, times = carry
            time = read_row(self.times, index)
            shown, back = jax.vjp(partial(output, time), span, time if timed else None)
            counts = _weights(self.weights.counts, index, shown.counts)
            now, next_ = (_weights(self.weights.flows, i, shown.flows) for i in (index, index + 1))
            change, late = back(Output(counts, tuple(map(jnp.subtract, next_, now))))
            times = write_row(times, index, late)
            return index - 1, jax.tree.map(jnp.add, total, change), times

        def within(carry: tuple[Array, Any, Any]) -> Array:
            return (carry[0] >= 0) & (read_row(self.times, carry[0]) > point.time)

        given = point.time if timed else None, point.state, point.ahead
        values = [near[i] for i in self.wanted]
        (span, amounts, _), back, (clock, pieces) = jax.vjp(step, *given, values, has_aux=True)
        switched = switching.weight_of_end(self.weights.switches, point.pieces, pieces)
        ends = (jnp.zeros_like(found.time), found.time + switched) if timed else None
        total = (ends, found.state, jax.tree.map(jnp.zeros_like, span[2]))
        index, total, times = lax.while_loop(within, meet, (found.output, total, found.times))
        flows = _weights(self.weights.flows, index + 1, amounts)
        time, state, ahead, changes = back((total, flows, found.ahead))
        sums = map(Rows.added, (rows[i] for i in self.wanted), found.constants, changes)
        return _Cotangents(time, state, ahead, index, list(sums), times)


def _weights(weights: Any, index: Array, like: Arrays) -> Arrays:
    """Of the output `index`. There are none past the last."""
    return tuple(
        jnp.zeros_like(x) if w is None else jnp.where(index < len(w), read_row(w, index), 0)
        for w, x in zip(weights, like, strict=True)
    )
