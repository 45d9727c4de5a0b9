"""A call to simulate: its checks, its run, and the report of any runs that failed.

Many replicates run block by block, so that memory is bounded and progress can be shown.
"""

import json
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.data import calendar
from jaxepi.errors import InputError, SimulationError, check_count, check_names, warn
from jaxepi.models.dynamics import schedules_in
from jaxepi.models.inputs import bind
from jaxepi.models.model import Model
from jaxepi.random.streams import as_key
from jaxepi.runtime import hosts
from jaxepi.runtime.batching import PerReplicate, map_marked, replicate_count
from jaxepi.runtime.blocks import Report, dealt, in_blocks, progress_bar
from jaxepi.runtime.devices import Device, block_bytes, devices_for, is_accelerator
from jaxepi.runtime.sharding import run_sharded, shares
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation import status
from jaxepi.simulation.chain.binomial import ChainBinomial
from jaxepi.simulation.chain.reed_frost import ReedFrost
from jaxepi.simulation.engine import Engine, check_engine, run_engine
from jaxepi.simulation.gillespie import FEWEST_BUSY, LANES, Gillespie
from jaxepi.simulation.linear_noise import LNA
from jaxepi.simulation.ode.engine import ODE
from jaxepi.simulation.ode.equations import least_followed
from jaxepi.simulation.process import Job, Path, Trial
from jaxepi.simulation.sde import SDE
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import as_count, as_time
from jaxepi.simulation.trajectories.runs import infection_roles
from jaxepi.simulation.trajectories.trajectory import Trajectory

METHODS: dict[str, Callable[..., Engine]] = {
    "ode": ODE,
    "sde": SDE,
    "lna": LNA,
    "gillespie": Gillespie,
    "binomial": ChainBinomial,
    "reed-frost": ReedFrost,
}
_MOST_REPLICATES = 2**31 - 1
_CPU_SHARE = 16_384  # The most replicates a device takes at once.
_TRIAL_SHARE = 2
_SPARE_BYTES = 2**21
_BLOCK_SECONDS = 2.0
_TELLING_SECONDS = 0.01  # A shorter block may have held only early extinctions.
_PATIENCE = 100
_MOST_FUTILE_EVENTS = 1e9  # Some seconds of work.


@dataclass(frozen=True)
class Call:
    """`count` is the number of replicates, or `None` for one run with no replicate axis."""

    engine: Engine
    model: Model
    job: Job
    origin: np.datetime64 | None
    count: int | None
    key: Any = None  # Only a stochastic engine has these two.
    settings: Any = None

    @property
    def bytes_a_run(self) -> int:
        series = len(self.model.compartments) + len(self.model.flows)
        return series * math.prod(self.model._shape) * len(self.job.times) * float_type().itemsize

    @property
    def devices(self) -> list[Device]:
        return devices_for(self.count or 1)

    @property
    def accelerated(self) -> bool:
        return is_accelerator(self.devices[0])

    def fingerprint(self) -> Any:
        """What two processes must share for their replicates to belong together."""
        key = None if self.key is None else jax.random.key_data(self.key)
        return repr(self.engine), repr(self.model), self.job, key, self.settings

    def trajectory(self, path: Path, warnings: Iterable[str] = ()) -> Trajectory:
        return Trajectory(
            self.model,
            self.job.times,
            path,
            self.job.start,
            None if self.key is None else jax.random.key_data(self.key),
            None if self.origin is None else str(self.origin),
            json.dumps(dict(method=" ".join(repr(self.engine).split()))),
            tuple(dict.fromkeys(warnings)),
        )

    def run(self, index: np.ndarray | None = None) -> Path:
        """Run the replicates with these numbers, or all of them."""
        job = self.job
        if index is not None:
            job = map_marked(lambda rows: PerReplicate(rows[index]), job)
        elif self.count is not None:
            index = np.arange(self.count, dtype=np.int32)
        work: Any = job
        if self.engine.stochastic:
            numbers = np.int32(0) if index is None else PerReplicate(index)
            work = Trial(job, self.key, numbers, self.settings)
        elif index is not None and replicate_count(job) is None:
            first, *others = job.inputs.initial
            copies = PerReplicate(jnp.broadcast_to(first, (len(index), *first.shape)))
            work = job._replace(inputs=job.inputs._replace(initial=(copies, *others)))
        return run_sharded(run_engine, (self.engine._program(), self.model), work, self.count)


def checked_call(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    line: calendar.Timeline,
    method: str | Engine,
    replicates: Any,
    key: Any,
) -> Call:
    engine = engine_for(method)
    inputs = bind(model, parameters, initial, line.origin)
    job = Job(inputs, as_time(line.start), as_time(line.times))
    count = replicate_count(job)
    if replicates is not None:
        replicates = as_count(replicates)
        check_count("replicates", replicates)
        if replicates > _MOST_REPLICATES:
            raise InputError(
                f"`replicates` can be at most {_MOST_REPLICATES:,}. Use fewer, or make several "
                "calls with different keys."
            )
        if count not in (None, replicates):
            raise InputError(
                f"`replicates` is {replicates}, but the inputs have {count} replicates. Leave "
                "`replicates` out or, for several runs of each, repeat the rows with numpy.repeat."
            )
        count = int(replicates)
    key = as_key(key) if engine.stochastic else None
    return Call(engine, model, job, line.origin, count, key, engine._prepare(model, job))


def engine_for(method: str | Engine) -> Engine:
    if isinstance(method, Engine):
        check_engine(method)
        return method
    if isinstance(method, type) and issubclass(method, Engine):
        prefix = "jaxepi." * method.__module__.startswith("jaxepi.")
        raise InputError(f"`method` is a class. Call it, as in {prefix}{method.__name__}().")
    check_names("method", [method], list(METHODS))
    return METHODS[method]()


def patient(method: str | Engine) -> Engine:
    """For runs that must all finish. A default limit is raised until it stops only a runaway."""
    engine = engine_for(method)
    if isinstance(engine, ODE) and engine.max_steps == ODE.max_steps:
        return replace(engine, max_steps=_PATIENCE * ODE.max_steps)
    if isinstance(engine, Gillespie) and engine.max_events == Gillespie.max_events:
        most = 2**53 if float_type() == np.float64 else 2**32 - 1
        return replace(engine, max_events=min(_PATIENCE * Gillespie.max_events, most))
    return engine


def is_one_block(call: Call, most_bytes: int) -> bool:
    return call.count is None or call.count <= _first_size(call, most_bytes)


@contextmanager
def shared_blocks(
    call: Call, most_bytes: int, progress: bool | None
) -> Iterator[tuple[range, Iterator[tuple[range, Path]]]]:
    """Yields this process's share of the replicates, and their blocks, which a bar counts."""
    assert call.count is not None
    with (
        hosts.sharing(call.count, call.fingerprint) as rows,
        progress_bar("Simulating", len(rows), progress) as advance,
    ):
        yield rows, _blocks(call, rows, most_bytes, advance)


def _blocks(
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
        index[places] = np.arange(taken.start, taken.stop)
        began, path = time.perf_counter(), call.run(index)
        if not call.accelerated:
            path = jax.tree.map(lambda x, places=places: np.asarray(x)[places], path)
        if call.engine._uneven:
            codes, reached = jax.device_get(path[2:4])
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


def report_failures(call: Call, codes: np.ndarray, reached: np.ndarray | jax.Array) -> None:
    """Raise if every run failed, and warn if some did."""
    if not (failed := np.flatnonzero(codes)).size:
        return
    index = failed[0]
    time = np.ravel(reached)[index]
    cause = status.explain(int(np.ravel(codes)[index]), call.model, time, call.origin)
    negative = [
        name
        for name, value in call.job.inputs.parameters.items()
        if any((leaf < 0).any() for leaf in jax.tree.leaves(value))
    ]
    if negative:
        cause += f" Negative values were given for {', '.join(negative)}."
    if failed.size == codes.size:
        raise SimulationError(cause)
    warn(
        f"{failed.size} of {codes.size} replicates failed and hold NaN; see `.ok` and "
        f"`.failures()`. Replicate {index}: {cause}"
    )


def report_underflow(call: Call, path: Path) -> None:
    """Warn if the infected fell below what a float holds, where they might have grown again."""
    model = call.model
    if float_type() == np.float64 or not isinstance(call.engine, ODE):
        return
    susceptible = {flow.source for flow in model.flows.values() if flow.new_infection}
    refilled = any(flow.target in susceptible for flow in model.flows.values())
    if not (refilled or model._reads_time or schedules_in(call.job.inputs.parameters)):
        return
    if not (infected := infection_roles(model)[1]):
        return
    counts = np.sum([path.counts[model.compartments.index(name)] for name in infected], 0)
    least, axis = 100 * least_followed(), path.status.ndim
    if ((counts.take(0, axis) > least) & (counts.take(-1, axis) < least)).any():
        warn(
            f"The infected fall below {least:.0e}, where float32 cannot follow them, so a "
            "later wave would be missed. Call jaxepi.configure() first for float64."
        )
