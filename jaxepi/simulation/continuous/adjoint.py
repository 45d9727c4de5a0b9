"""The discrete adjoint: the exact transpose of the derivative of the steps that were taken.

A forward pass notes where each step begins. A backward pass takes each step again under `jax.vjp`.
A long run is cut into blocks, of which only the first points are kept, so memory is bounded.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models.dynamics import Arrays
from jaxepi.runtime.batching import choose
from jaxepi.runtime.derivatives import Moving, moved_by, picked, replaced
from jaxepi.simulation import status
from jaxepi.simulation.continuous.constants import Constants, Rows, Work, rows_of
from jaxepi.simulation.continuous.stepping import Point, Stepping
from jaxepi.simulation.process import Output

_BLOCK_BYTES = 2**16
_MOST_CHECKPOINTS = 256  # Past these, a block is reached by stepping on from the last.


class _Cotangents(NamedTuple):
    """Of the point reached on the way back, and the sums for the inputs."""

    time: Any
    state: Arrays
    output: Array  # The last one that is yet to be met.
    constants: list[Array]
    times: Any


class _Place(NamedTuple):
    point: Point
    memory: Any
    tries: Array


def pulled_back(
    process_of: Callable[[Work, Moving], Stepping], work: Work, moving: Moving, weights: Output
) -> list[Array]:
    """The gradient, in the moving leaves, of the outputs' sum with these weights (or `None`)."""

    def given(work: Work) -> tuple[Constants, Arrays, Array]:
        process = process_of(work, ())
        return process.constants, process.initial, process.job.times

    plain, reached = process_of(work, ()), moved_by(given, work, moving)
    wanted = tuple(i for i in reached if i < len(jax.tree.leaves(plain.constants)))
    timed = bool(moved_by(lambda work: (given(work)[0].clock, given(work)[2]), work, moving))
    found, sound = _Adjoint(process_of(work, moving), plain, wanted, timed, weights).run()

    def of_moving(*values: Array) -> tuple[Any, ...]:
        constants, initial, times = given(replaced(work, moving, values))
        clock = (constants.clock.start, times) if timed else (None, None)
        return picked(constants, wanted), initial, *clock

    back = jax.vjp(of_moving, *picked(work, moving))[1]
    return status.nan_unless(
        sound, list(back((found.constants, found.state, found.time, found.times)))
    )


class _Adjoint:
    """`planner` chooses the steps. `process` is the same without what only serves that choice."""

    def __init__(
        self, planner: Stepping, process: Stepping, wanted: Moving, timed: bool, weights: Output
    ) -> None:
        self.planner, self.process, self.wanted = planner, process, wanted
        self.timed, self.weights, self.times = timed, weights, process.job.times
        self.first = _Place(*planner.first(), jnp.int32(0))
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(self._bare(self.first.point)))
        self.block = max(_BLOCK_BYTES // size, min(math.isqrt(process.max_steps), 512))
        self.kept = min(process.max_steps // self.block + 1, _MOST_CHECKPOINTS)

    def run(self) -> tuple[_Cotangents, Array]:
        """Go forward block by block to the end, and then back, going over each block again."""

        def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            number, target, place, checkpoints, record, found, sound = carry
            checkpoints = _written(checkpoints, jnp.minimum(number, self.kept), place)
            place, record, count, fault = self._recorded(place, record)
            ended = place.point.time >= self.times[-1]
            sound &= (fault == status.OK) & (ended | (count == self.block))
            due = ended | (number == target)
            found = lax.fori_loop(
                0,
                jnp.where(due & sound, count, 0),
                lambda i, found: self._back(_read(record, count - 1 - i), found),
                found,
            )
            target = jnp.where(due, number - 1, target)
            number = jnp.where(due, jnp.clip(target, 0, self.kept - 1), number + 1)
            place = choose(due, _read(checkpoints, number), place)
            return number, target, place, checkpoints, record, found, sound

        zeros = jax.tree.map(jnp.zeros_like, picked(self.process.constants, self.wanted))
        time, times = (
            (jnp.zeros_like(self.times[0]), jnp.zeros_like(self.times))
            if self.timed
            else (None, None)
        )
        state = tuple(map(jnp.zeros_like, self.process.initial))
        found = _Cotangents(time, state, jnp.int32(len(self.times) - 1), zeros, times)
        buffers = _rows(self.first, self.kept + 1), _rows(self._bare(self.first.point), self.block)
        first = (jnp.int32(0), jnp.int32(2**31 - 1), self.first, *buffers, found, jnp.array(True))
        *_, found, sound = lax.while_loop(lambda carry: (carry[1] >= 0) & carry[-1], turn, first)
        # An output at the start is the initial state.
        pairs = zip(found.state, self.weights.counts, strict=True)
        state = tuple(
            x if w is None else x + jnp.where(found.output < 0, 0, w[0]) for x, w in pairs
        )
        return found._replace(state=state), sound

    def _bare(self, point: Point) -> Point:
        return point._replace(state=point.state[: len(self.process.initial)])

    def _recorded(self, place: _Place, record: Point) -> tuple[_Place, Point, Array, Array]:
        def going(carry: tuple[_Place, Point, Array, Array]) -> Array:
            place, _, count, fault = carry
            room = (count < self.block) & (place.tries < self.process.max_steps)
            return (place.point.time < self.times[-1]) & room & (fault == status.OK)

        def step(carry: tuple[_Place, Point, Array, Array]) -> tuple[_Place, Point, Array, Array]:
            (point, memory, tries), record, count, _ = carry
            found = self.planner.attempt(point, memory)
            record = _written(record, count, self._bare(point))
            return (
                _Place(found.point, found.memory, tries + 1),
                record,
                count + found.accepted,
                found.fault,
            )

        return lax.while_loop(going, step, (place, record, jnp.int32(0), jnp.int32(status.OK)))

    def _back(self, point: Point, found: _Cotangents) -> _Cotangents:
        constants, timed = self.process.constants, self.timed
        rows = jax.tree.leaves(rows_of(constants, point.pieces))
        leaves, structure = jax.tree.flatten(constants)
        near = list(map(Rows.read, rows, leaves))

        def step(begin: Any, state: Arrays, values: list[Any]) -> Any:
            changed = dict(zip(self.wanted, values, strict=True))
            local = jax.tree.unflatten(structure, [changed.get(i, x) for i, x in enumerate(near)])
            begin = begin if timed else point.time
            taken = self.process.retake(local, point._replace(time=begin, state=state))
            clock = (begin, taken.time)
            return ((clock if timed else None, taken.state, taken.dense), taken.amounts), clock

        def output(fixed: Array, span: Any, time: Any) -> Output:
            (begin, end), time = (span[0], time) if timed else (clock, fixed)
            return self.process.at(begin, end, span[1], span[2], time)

        def meet(carry: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
            """A flow's output is the amounts up to its step, less what remains, less the last."""
            index, total, times = carry
            time = _read(self.times, index)
            shown, back = jax.vjp(partial(output, time), span, time if timed else None)
            counts = _weights(self.weights.counts, index, shown.counts)
            now, next_ = (_weights(self.weights.flows, i, shown.flows) for i in (index, index + 1))
            change, late = back(Output(counts, tuple(map(jnp.subtract, next_, now))))
            times = _written(times, index, late)
            return index - 1, jax.tree.map(jnp.add, total, change), times

        def within(carry: tuple[Array, Any, Any]) -> Array:
            return (carry[0] >= 0) & (_read(self.times, carry[0]) > point.time)

        given = point.time if timed else None, point.state, [near[i] for i in self.wanted]
        (span, amounts), back, clock = jax.vjp(step, *given, has_aux=True)
        ends = (jnp.zeros_like(found.time), found.time) if timed else None
        total = (ends, found.state, jax.tree.map(jnp.zeros_like, span[2]))
        index, total, times = lax.while_loop(within, meet, (found.output, total, found.times))
        time, state, changes = back((total, _weights(self.weights.flows, index + 1, amounts)))
        sums = map(Rows.added, (rows[i] for i in self.wanted), found.constants, changes)
        return _Cotangents(time, state, index, list(sums), times)


def _weights(weights: Any, index: Array, like: Arrays) -> Arrays:
    """Of the output `index`. There are none past the last."""
    return tuple(
        jnp.zeros_like(x) if w is None else jnp.where(index < len(w), _read(w, index), 0)
        for w, x in zip(weights, like, strict=True)
    )


def _rows(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *jnp.shape(x)), jnp.result_type(x)), tree)


def _read(rows: Any, index: Array) -> Any:
    return jax.tree.map(lambda x: Rows((index,)).read(x)[0], rows)


def _written(rows: Any, index: Array, tree: Any) -> Any:
    def write(x: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(x, row, index, 0, allow_negative_indices=False)

    return jax.tree.map(write, rows, tree)
