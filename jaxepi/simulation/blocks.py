"""Run many replicates block by block, so that memory is bounded and progress can be shown."""

import math
import time
from collections.abc import Iterator

import jax
import numpy as np

from jaxepi.errors import SimulationError
from jaxepi.runtime.batching import replicate_count
from jaxepi.runtime.blocks import Report, dealt, in_blocks
from jaxepi.runtime.devices import block_bytes
from jaxepi.runtime.sharding import shares
from jaxepi.simulation import status
from jaxepi.simulation.call import Call
from jaxepi.simulation.jump.lane_pool import FEWEST_BUSY, LANES
from jaxepi.simulation.process import Path
from jaxepi.simulation.status import Failure

_CPU_SHARE = 16_384  # The most replicates a device takes at once.
_TRIAL_SHARE = 2
_SPARE_BYTES = 2**21
_BLOCK_SECONDS = 2.0
_TELLING_SECONDS = 0.01  # A shorter block may have held only early extinctions.
_MOST_FUTILE_EVENTS = 1e9  # Some seconds of work.


def is_one_block(call: Call, most_bytes: int) -> bool:
    return call.count is None or call.count <= _first_size(call, most_bytes)


def blocks(
    call: Call, rows: range, most_bytes: int, report: Report
) -> Iterator[tuple[range, Path]]:
    """The replicates `rows` in order, as NumPy arrays of at most about `most_bytes` a block.

    Every block has one shape, so one program serves. Where the cost of a run is unknown, a
    block starts mostly empty and is filled further as the clock allows. On an accelerator
    the arrays stay there, and its memory sets their size.
    """
    devices = len(call.devices)
    capacity = _capacity(call, len(rows), most_bytes)
    size = _first_size(call, most_bytes)
    dealing = call.engine._uneven and not call.accelerated
    order, done, spent = dealt(capacity, devices), 0, 0

    def next_size(left: int) -> int:
        # Each block ends with idle lanes, so a short remainder joins the block before.
        return min(left if left < 1.5 * size else size, capacity)

    for taken in in_blocks(rows, next_size, report):
        places = order[: len(taken)] if dealing else slice(len(taken))
        index = np.full(capacity, -1, np.int32)
        index[places] = taken
        began, path = time.perf_counter(), call.run(index)
        if not call.accelerated:
            path = jax.tree.map(lambda x, places=places: np.asarray(x)[places], path)
        if call.engine._uneven:
            codes, reached = jax.device_get(path[2:])
            reached = reached[codes == Failure.OUT_OF_EVENTS.code]
            done, spent = done + len(taken), spent + len(reached)
            if len(reached) and spent > 1:
                _stop_if_futile(call, spent, done, len(rows) - done, reached[0])
        if dealing:
            size = devices * _next_share(len(taken) / devices, time.perf_counter() - began)
        yield from _by_device(taken, path) if call.accelerated else [(taken, path)]


def _by_device(rows: range, path: Path) -> Iterator[tuple[range, Path]]:
    leaves, structure = jax.tree.flatten(path)
    parts = list(zip(*map(shares, leaves), strict=True))
    for own, part in zip(in_blocks(rows, len(parts[0][0])), parts, strict=False):
        yield own, jax.tree.unflatten(structure, [x[: len(own)] for x in part])


def _next_share(share: float, seconds: float) -> int:
    """How many replicates a device takes next, after `share` of them took this long."""
    in_lanes = 4 if share < FEWEST_BUSY and seconds < _BLOCK_SECONDS / 4 else 1
    growth = in_lanes * _BLOCK_SECONDS / seconds if seconds > _TELLING_SECONDS else 4
    wanted = math.ceil(share * max(growth, 1))
    return wanted if wanted < FEWEST_BUSY else LANES * math.ceil(wanted / LANES)


def _capacity(call: Call, count: int, most_bytes: int) -> int:
    """The size of equal blocks, which share evenly among the devices."""
    devices = len(call.devices)
    share = min(_CPU_SHARE, most_bytes // call.bytes_a_run // devices)
    if call.accelerated:
        share = block_bytes() // call.bytes_a_run
    elif call.engine._uneven:  # Its first blocks pay for the rows that they leave empty.
        share = min(share, max(16 * LANES, _SPARE_BYTES // call.bytes_a_run))
    rounds = -(-max(count, 1) // (max(share, 1) * devices))
    return devices * -(-max(count, 1) // (rounds * devices))


def _first_size(call: Call, most_bytes: int) -> int:
    capacity = _capacity(call, call.count or 1, most_bytes)
    trial = _TRIAL_SHARE * len(call.devices)
    return min(capacity, trial) if call.engine._uneven and not call.accelerated else capacity


def _stop_if_futile(call: Call, spent: int, done: int, left: int, time: float) -> None:
    """Where replicates are alike, those that passed the event limit say how many more would."""
    futile = spent / done * left * float(call.settings.events)
    if futile > _MOST_FUTILE_EVENTS and replicate_count(call.job) is None:
        cause = status.explain(Failure.OUT_OF_EVENTS.code, call.model, time, call.origin)
        raise SimulationError(
            f"{spent} of the first {done} replicates failed, so the other {left:,} were not run. "
            + cause
        )
