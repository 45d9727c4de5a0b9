"""The exact engine: its settings, and how its replicates are laid out.

Runs differ in length by orders of magnitude, so lanes that moved in step would mostly wait. So on
a CPU each of a few vector lanes has its own clock, and takes the next run from a queue when its own
ends. Only events are vectorised; outputs, restarts and new runs are served one lane at a time, once
enough lanes stand idle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError, check_count, checked_number
from jaxepi.models.dynamics import Arrays, Pieces
from jaxepi.models.model import Model
from jaxepi.models.schedules import OPAQUE_STEP
from jaxepi.runtime.batching import is_marked, map_marked, map_replicates, replicate_count
from jaxepi.runtime.devices import wide
from jaxepi.runtime.tracing import float_type
from jaxepi.runtime.trees import read_row
from jaxepi.simulation.chance import refuse_noise
from jaxepi.simulation.engine import BuiltInEngine
from jaxepi.simulation.jump_process import JumpProcess, Limits, Run, Walk, Window, is_due
from jaxepi.simulation.network import Network, Stacked, network_of
from jaxepi.simulation.process import Job, Output, Path, Trial, drive, unpacked
from jaxepi.simulation.pulses import with_pulses
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import as_count
from jaxepi.simulation.whole_counts import check_initial, without_gradient

LANES = 64  # The compiler unrolls shorter loops in place of vectorising them.
_PATIENCE = 2 * LANES  # The idle turns that cost about as much as a round of service.
_TURNS_UNWATCHED = 4  # Counting the idle lanes costs a good part of a turn.
FEWEST_BUSY = 12  # Fewer runs than this finish sooner one by one.


@dataclass(frozen=True, kw_only=True)
class Gillespie(BuiltInEngine):
    """Exact simulation, event by event (Gillespie 1977). `method="gillespie"` means `Gillespie()`.

    It restarts at each jump of a schedule and thins under smooth ones, so it is exact under
    time-varying rates too. A path does not depend on the output times.

    Args:
        max_events: How many events a run may take before it fails. Under smooth schedules,
            rejected proposals and restarts count too.
        max_step: The longest time, in days, for which one bound on a smooth rate is used.
    """

    max_events: int = 100_000_000
    max_step: float = OPAQUE_STEP
    _whole: ClassVar[bool] = True
    _uneven: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_events", as_count(self.max_events))
        check_count("max_events", self.max_events)
        checked_number("max_step", self.max_step, "a positive number of days")

    def _program(self) -> "Gillespie":
        return Gillespie()

    def _prepare(self, model: Model, job: Job) -> Limits:
        check_initial(model, job.inputs.initial)
        refuse_noise(model, job.inputs.parameters, "Gillespie")
        whole = np.uint64 if float_type() == np.float64 else np.uint32
        if self.max_events > np.iinfo(whole).max:
            raise InputError(
                f"`max_events` can be at most {np.iinfo(whole).max:,} in {float_type()}. Lower "
                "it, or call jaxepi.configure() first for float64."
            )
        return Limits(whole(self.max_events), np.asarray(self.max_step, float_type()))

    def _run(self, model: Model, trial: Trial) -> Path:
        trial = trial._replace(job=without_gradient(with_pulses(model, trial.job)))
        network = network_of(model)
        # Lanes gain nothing with strata, and an accelerator has a lane for every run.
        if model.strata or (replicate_count(trial) or 0) < FEWEST_BUSY or wide():
            return map_replicates(partial(run_alone, network), trial)
        return run_pooled(network, trial)


def run_alone(network: Network, trial: Trial) -> Path:
    return unpacked(network, drive(JumpProcess(network, trial), trial.job.times))


class _Lane(NamedTuple):
    run: Run
    row: Array  # The replicate. Past the last one, the lane has retired.
    slot: Array  # The next output.
    until: Array  # Its time.


class _Shared(NamedTuple):
    queue: Array  # The first replicate that no lane has taken.
    path: Path


def run_pooled(network: Network, trial: Trial) -> Path:
    leaves, structure = jax.tree.flatten(trial)

    def run(leaves: list[Array]) -> Path:
        return unpacked(network, _Pool(network, jax.tree.unflatten(structure, leaves)).run())

    # With no marks, the whole pool is one compiled loop.
    return map_replicates(run, leaves)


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

        process = self._process(jnp.int32(0))
        walk, ending = jax.eval_shape(lambda: ((run := process.init()).walk, process.ending(run)))
        ends = jax.tree.map(lambda x: jnp.zeros((self.count, *x.shape), x.dtype), ending)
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
            def once(carry: tuple[_Lane, _Shared]) -> tuple[_Lane, _Shared]:
                lane, shared = self._onward(read_row(carry[0], index), carry[1])
                return jax.tree.map(lambda x, y: _put(x, y, index), carry[0], lane), shared

            return lax.while_loop(lambda carry: wanting(read_row(carry[0], index)), once, carry)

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
        ends = jax.tree.map(lambda x, end: _put(x, end, row), path[2:], process.ending(run))
        over = slot == len(self.times)
        lane = _Lane(run, row, slot, read_row(self.times, slot))
        lane = lax.cond(over, lambda: self._fresh(shared.queue), lambda: lane)
        return lane, _Shared(shared.queue + over, Path(*series, *ends))


def _put(rows: Array, value: Array, *index: Array) -> Array:
    place = (*index, *[jnp.zeros_like(index[0])] * value.ndim)
    value = value.reshape((1,) * len(index) + value.shape)
    return lax.dynamic_update_slice(rows, value, place, allow_negative_indices=False)


def lanes_last(walk: Walk) -> Walk:
    """From lanes first, or back to that."""
    return jax.tree.map(jnp.transpose, walk)


def step_together(network: Network, trial: Trial, rows: Array) -> Callable[..., Walk]:
    """A function of the replicates' walks with the lanes last, their windows and their limits."""
    trials = map_marked(lambda x: x.take(rows, 0, mode="clip"), trial)
    axes = jax.tree.map(lambda x: 0 if is_marked(x) else None, trial, is_leaf=is_marked)
    wide = _Wide(network.model) if isinstance(network, Stacked) else network
    process = _Together(wide, trials, network, axes)
    return lambda walk, window, limit: process.step(walk, window, is_due(walk, limit))


@dataclass(frozen=True)
class _Wide(Stacked):
    """Its arrays end in an axis of lanes. `vmap` would put that first, which fills no vector."""

    def _column(self, values: Any) -> np.ndarray:
        return np.reshape(values, (-1, 1))


@dataclass(frozen=True)
class _Together(JumpProcess):
    """An event works entry by entry. Only what reads a replicate's inputs needs `vmap`."""

    single: Network
    axes: Any

    def _each(self, method: Callable[..., Any], *args: Any) -> Any:
        def one(trial: Trial, args: Any) -> Any:
            return method(JumpProcess(self.single, trial), *args)

        return jax.vmap(one, (self.axes, 0))(self.trial, args)

    def _scheduled(self, time: Array, pieces: Pieces) -> dict[str, Array]:
        return self._each(JumpProcess._scheduled, time, pieces)

    def _is_switch_due(self, time: Array, counts: Arrays, scheduled: Any, window: Window) -> Array:
        counts = jax.tree.map(jnp.transpose, counts)
        return self._each(JumpProcess._is_switch_due, time, counts, scheduled, window)

    def _pace_bounds(self, walk: Walk, window: Window) -> tuple[Array, Array]:
        return self._each(JumpProcess._pace_bounds, lanes_last(walk), window)

    def _rates(self, time: Array, counts: Arrays, scheduled: Any, size: Array) -> Arrays:
        places: list[int] = []

        def distinct(one: JumpProcess, time: Array, counts: Arrays, *rest: Any) -> list[Array]:
            values, known = one._inputs(time, *rest)
            rates, places[:] = Network(self.model).distinct_rates(time, counts, values, known, True)
            return rates

        found = self._each(distinct, time, self.network.apart(counts), scheduled, size)
        return self.network.for_each_flow(found, places)
