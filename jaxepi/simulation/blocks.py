"""Run many replicates block by block, so that memory is bounded and progress can be shown."""

import math
import time
from collections.abc import Iterator

import jax
import numpy as np

from jaxepi.errors import SimulationError
from jaxepi.runtime.batching import replicate_count
from jaxepi.runtime.blocks import Report, dealt, in_blocks
from jaxepi.simulation import status
from jaxepi.simulation.call import Call
from jaxepi.simulation.jump.lane_pool import FEWEST_BUSY, LANES
from jaxepi.simulation.process import Path
from jaxepi.simulation.status import Failure

_CPU_SHARE, _ACCELERATOR_SHARE = 16_384, 65_536  # The most replicates a device takes at once.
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
    block starts mostly empty and is filled further as the clock allows.
    """
    devices = jax.local_device_count()
    capacity = _capacity(call, len(rows), most_bytes)
    size = _first_size(call, most_bytes)
    order, done, spent = dealt(capacity, devices), 0, 0

    def next_size(left: int) -> int:
        # Each block ends with idle lanes, so a short remainder joins the block before.
        return min(left if left < 1.5 * size else size, capacity)

    for taken in in_blocks(rows, next_size, report):
        places = order[: len(taken)] if call.engine._uneven else slice(len(taken))
        index = np.full(capacity, -1, np.int32)
        index[places] = taken
        began = time.perf_counter()
        path = jax.tree.map(lambda x, places=places: np.asarray(x)[places], call.run(index))
        if call.engine._uneven:
            reached = path.reached[path.status == Failure.OUT_OF_EVENTS.code]
            done, spent = done + len(taken), spent + len(reached)
            if len(reached) and spent > 1:
                _stop_if_futile(call, spent, done, len(rows) - done, reached[0])
            size = devices * _next_share(len(taken) / devices, time.perf_counter() - began)
        yield taken, path


def _next_share(share: float, seconds: float) -> int:
    """How many replicates a device takes next, after `share` of them took this long."""
    in_lanes = 4 if share < FEWEST_BUSY and seconds < _BLOCK_SECONDS / 4 else 1
    growth = in_lanes * _BLOCK_SECONDS / seconds if seconds > _TELLING_SECONDS else 4
    wanted = math.ceil(share * max(growth, 1))
    return wanted if wanted < FEWEST_BUSY else LANES * math.ceil(wanted / LANES)


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _capacity(call: Call, count: int, most_bytes: int) -> int:
    """The size of equal blocks, which share evenly among the devices."""
    devices = jax.local_device_count()
    share = _CPU_SHARE if _on_cpu() else _ACCELERATOR_SHARE
    if (
        _on_cpu() and call.engine._uneven
    ):  # Its first blocks pay for the rows that they leave empty.
        share = min(share, max(16 * LANES, _SPARE_BYTES // call.bytes_a_run))
    share = min(share, most_bytes // call.bytes_a_run // devices)
    rounds = -(-max(count, 1) // (max(share, 1) * devices))
    return devices * -(-max(count, 1) // (rounds * devices))


def _first_size(call: Call, most_bytes: int) -> int:
    capacity = _capacity(call, call.count or 1, most_bytes)
    trial = _TRIAL_SHARE * jax.local_device_count()
    return min(capacity, trial) if call.engine._uneven and _on_cpu() else capacity


def _stop_if_futile(call: Call, spent: int, done: int, left: int, time: float) -> None:
    """Where replicates are alike, those that passed the event limit say how many more would."""
    futile = spent / done * left * float(call.settings.events)
    if futile > _MOST_FUTILE_EVENTS and replicate_count(call.job) is None:
        cause = status.explain(Failure.OUT_OF_EVENTS.code, call.model, time, call.origin)
        raise SimulationError(
            f"{spent} of the first {done} replicates failed, so the other {left:,} were not run. "
            + cause
        )
