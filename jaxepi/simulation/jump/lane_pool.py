"""Gillespie replicates on a CPU: a few vector lanes that take runs from a queue.

Runs differ in length by orders of magnitude, so lanes that moved in step would mostly wait. Here
each lane has its own clock and takes the next run when its own ends. Only events are vectorised;
outputs, restarts and new runs are served one lane at a time, once enough lanes stand idle.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.runtime.batching import (
    PerReplicate,
    is_marked,
    map_marked,
    map_replicates,
    replicate_count,
)
from jaxepi.runtime.trees import read_row
from jaxepi.simulation.jump.events import JumpProcess, Run, Walk, is_due
from jaxepi.simulation.jump.together import lanes_last, step_together
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Output, Path, Trial, unpacked
from jaxepi.simulation.status import Failure

LANES = 64  # The compiler unrolls shorter loops in place of vectorising them.
_PATIENCE = 2 * LANES  # The idle turns that cost about as much as a round of service.
_TURNS_UNWATCHED = 4  # Counting the idle lanes costs a good part of a turn.
FEWEST_BUSY = 12  # Fewer runs than this finish sooner one by one.


class _Lane(NamedTuple):
    run: Run
    row: Array  # The replicate. Past the last one, the lane has retired.
    slot: Array  # The next output.
    until: Array  # Its time.


class _Shared(NamedTuple):
    queue: Array  # The first replicate that no lane has taken.
    path: Path


def run_pooled(network: Network, trial: Trial) -> Path:
    nodes, structure = jax.tree.flatten(trial, is_leaf=is_marked)

    def run(leaves: list[Array]) -> Path:
        pairs = zip(leaves, map(is_marked, nodes), strict=True)
        marked = (PerReplicate(x) if has_rows else x for x, has_rows in pairs)
        return unpacked(network, _Pool(network, jax.tree.unflatten(structure, marked)).run())

    # With no marks, the whole pool is one compiled loop.
    return map_replicates(run, [node.values if is_marked(node) else node for node in nodes])


class _Pool:
    def __init__(self, network: Network, trial: Trial) -> None:
        self.network, self.trial, self.times = network, trial, trial.job.times
        self.count = replicate_count(trial) or 0

    def run(self) -> Path:
        def busy(carry: tuple[_Lane, _Shared]) -> Array:
            return (carry[0].row < self.count).any()

        def round_(carry: tuple[_Lane, _Shared]) -> tuple[_Lane, _Shared]:
            lanes, shared = self._served(*carry)
            return self._advanced(lanes), shared

        def series(row: Array) -> Array:
            return lax.empty((self.count, len(self.times), *row.shape), row.dtype)

        walk = jax.eval_shape(self._fresh, jnp.int32(0)).run.walk
        ends = (jnp.zeros(self.count, jnp.int32), jnp.zeros(self.count, self.times.dtype))
        path = Path(tuple(map(series, walk.counts)), tuple(map(series, walk.tallies)), *ends)
        rows = jnp.arange(LANES, dtype=jnp.int32)
        first = (jax.vmap(self._fresh)(rows), _Shared(jnp.int32(LANES), path))
        return lax.while_loop(busy, round_, first)[1].path

    def _process(self, row: Array) -> JumpProcess:
        return JumpProcess(self.network, map_marked(lambda rows: read_row(rows, row), self.trial))

    def _fresh(self, row: Array) -> _Lane:
        run = self._process(row).init()
        # A retired lane waits for a time that never comes.
        until = jnp.where(row < self.count, self.times[0], -jnp.inf)
        slot = jnp.where(run.status == Failure.SKIPPED.code, len(self.times), 0).astype(jnp.int32)
        return _Lane(run, row, slot, until)

    def _advanced(self, lanes: _Lane) -> _Lane:
        """Take events in all lanes together, until too many turns have been spent waiting."""
        together = step_together(self.network, self.trial, lanes.row)
        walk, window = lanes_last(lanes.run.walk), lanes.run.window
        limit, alive = lanes.run.limit(lanes.until), (lanes.row < self.count).sum(dtype=jnp.int32)

        def turns(carry: tuple[Walk, Array]) -> tuple[Walk, Array]:
            walk = lax.fori_loop(
                0, _TURNS_UNWATCHED, lambda _, walk: together(walk, window, limit), carry[0]
            )
            idle = alive - is_due(walk, limit).sum(dtype=jnp.int32)
            return walk, carry[1] + idle * _TURNS_UNWATCHED

        first = (walk, jnp.where(alive > 0, jnp.int32(0), _PATIENCE))
        walk = lax.while_loop(lambda carry: carry[1] < _PATIENCE, turns, first)[0]
        return lanes._replace(run=lanes.run._replace(walk=lanes_last(walk)))

    def _served(self, lanes: _Lane, shared: _Shared) -> tuple[_Lane, _Shared]:
        """Bring every lane that has stopped to its next event, or to retirement."""
        alone = (shared.queue >= self.count) & (jnp.sum(lanes.row < self.count) < FEWEST_BUSY)

        def wanting(lane: _Lane) -> Array:
            return (lane.row < self.count) & (
                alone | ~is_due(lane.run.walk, lane.run.limit(lane.until))
            )

        def serve(index: Array, carry: tuple[_Lane, _Shared]) -> tuple[_Lane, _Shared]:
            def lane_of(lanes: _Lane) -> _Lane:
                return jax.tree.map(lambda x: read_row(x, index), lanes)

            def once(carry: tuple[_Lane, _Shared]) -> tuple[_Lane, _Shared]:
                lane, shared = self._onward(lane_of(carry[0]), carry[1])
                return jax.tree.map(lambda x, y: _put(x, y, index), carry[0], lane), shared

            return lax.while_loop(lambda carry: wanting(lane_of(carry[0])), once, carry)

        return lax.fori_loop(0, LANES, serve, (lanes, shared))

    def _onward(self, lane: _Lane, shared: _Shared) -> tuple[_Lane, _Shared]:
        process, row = self._process(lane.row), lane.row
        run = process.onward(lane.run, lane.until)

        def ready(carry: tuple[Run, Array, Any]) -> Array:
            run, slot, _ = carry
            return (slot < len(self.times)) & ~process.short_of(run, read_row(self.times, slot))

        def write(carry: tuple[Run, Array, Any]) -> tuple[Run, Array, Any]:
            run, slot, series = carry
            run, output = process.report(run, read_row(self.times, slot))
            return run, slot + 1, jax.tree.map(lambda x, y: _put(x, y, row, slot), series, output)

        path = shared.path
        run, slot, series = lax.while_loop(ready, write, (run, lane.slot, Output(*path[:2])))
        ends = (_put(x, end, row) for x, end in zip(path[2:], process.ending(run), strict=True))
        over = slot == len(self.times)
        lane = _Lane(run, row, slot, read_row(self.times, slot))
        lane = lax.cond(over, lambda: self._fresh(shared.queue), lambda: lane)
        return lane, _Shared(shared.queue + over, Path(*series, *ends))


def _put(rows: Array, value: Array, *index: Array) -> Array:
    place = (*index, *[jnp.zeros_like(index[0])] * value.ndim)
    value = value.reshape((1,) * len(index) + value.shape)
    return lax.dynamic_update_slice(rows, value, place, allow_negative_indices=False)
