"""Engines that move whole people in fixed steps. They differ only in each step's chances."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError, warn
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays
from jaxepi.models.model import Model
from jaxepi.models.schedules import Varying, is_stepwise
from jaxepi.random import streams
from jaxepi.runtime.batching import map_marked, map_replicates
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.simulation import status
from jaxepi.simulation.chain.draws import draw_step
from jaxepi.simulation.engine import BuiltInEngine
from jaxepi.simulation.network import Network, network_of
from jaxepi.simulation.process import Job, Output, Path, Process, Trial, drive, lanes_for, unpacked
from jaxepi.simulation.resolution import check_resolution
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import MOST_STEPS, check_steps
from jaxepi.simulation.whole_counts import (
    check_initial,
    check_size,
    check_whole_start,
    nan_if_failed,
    without_gradient,
)


class Hazards(NamedTuple):
    """What one step holds for each person.

    They leave with chance `1 - exp(-sum)` of the amounts of their exits, or surely if their
    compartment is emptied, and take an exit in proportion to its amount. For a flow with no
    source, the amount is the mean number who arrive.
    """

    amounts: Arrays
    status: Array


class ChainSteps(BuiltInEngine):
    step: float
    _whole: ClassVar[bool] = True

    def _emptied(self, model: Model) -> tuple[str, ...]:
        """The compartments that everyone leaves in each step."""
        return ()

    @abc.abstractmethod
    def _hazards(self, network: Network, t: Array, counts: Arrays, values: Any) -> Hazards: ...

    @property
    def _poisson_leavers(self) -> bool:
        return False

    def _hazards_of_step(
        self, network: Network, job: Job, number: Array, counts: Arrays
    ) -> Hazards:
        t, parameters = job.start + number * self.step, job.inputs.parameters
        # A jump that rounding puts just after the step's start belongs to this step.
        pieces = dynamics.pieces_at(parameters, t + _slack(t, self.step))
        values = dynamics.values_at(network.model, parameters, t, pieces)
        return self._hazards(network, t, counts, values)

    def _prepare(self, model: Model, job: Job) -> None:
        check_initial(model, job.inputs.initial)
        if is_traced((job.start, job.times)):
            return
        check_steps(job, self.step)
        name = type(self).__name__
        check_resolution(model, job, self.step, f"Give jaxepi.{name} a smaller `step`")
        if (off := job.times[_off_grid(np, job.times, job.start, self.step)]).size:
            raise InputError(
                f"The output time {off[0]:g} is not a whole number of steps of {self.step:g} "
                f"after the start, {job.start:g}. Give jaxepi.{name} a `step` that divides it."
            )
        for parameter, schedule in dynamics.schedules_in(job.inputs.parameters).items():
            jumps = schedule.break_times()
            if is_traced(jumps) or not (is_stepwise(schedule) or isinstance(schedule, Varying)):
                continue
            jumps = map_marked(np.ravel, jumps if isinstance(jumps, tuple) else (jumps,))
            jumps = np.concatenate([np.zeros(0, float_type()), *map(np.ravel, jumps)])
            jumps = jumps[(jumps > job.start) & (jumps < job.times[-1])]
            if (off := jumps[_off_grid(np, jumps, job.start, self.step)]).size:
                warn(
                    f"The schedule for {parameter!r} jumps at time {off[0]:g}, inside a step, and "
                    f"takes effect only at the next. Give jaxepi.{name} a `step` that divides it."
                )

    def _run(self, model: Model, trial: Trial) -> Path:
        trial = trial._replace(job=without_gradient(trial.job))
        network = network_of(model)

        def one(trial: Trial) -> Path:
            return unpacked(network, drive(_ChainProcess(self, network, trial), trial.job.times))

        return map_replicates(one, trial, lanes=lanes_for(model))


def _slack(t: Any, step: float) -> Any:
    return 1e-6 * step + 4 * np.finfo(float_type()).eps * abs(t)


def _off_grid(xp: Any, times: Any, start: Any, step: float) -> Any:
    gap = times - start - xp.round((times - start) / step) * step
    return abs(gap) > _slack(abs(times) + abs(start), step)


class _Progress(NamedTuple):
    steps: Array
    counts: Arrays
    tallies: Arrays
    status: Array
    sound_steps: Array


class _ChainProcess(Process[_Progress]):
    def __init__(self, engine: ChainSteps, network: Network, trial: Trial) -> None:
        self.engine, self.network, self.job = engine, network, trial.job
        self.stream, self.none = trial.stream(), network.no_flows()
        off_grid = _off_grid(jnp, self.job.times, self.job.start, engine.step).any()
        self.possible = ~off_grid & (jnp.abs(self._due(self.job.times)) <= MOST_STEPS).all()

    def init(self) -> _Progress:
        impossible = status.when(~self.possible, Failure.BAD_INPUT)
        outcome = status.first(check_whole_start(self.network.model, self.job), impossible)
        counts = self.network.packed(self.job.inputs.initial)
        return _Progress(jnp.int32(0), counts, self.none, outcome, jnp.int32(0))

    def advance(self, progress: _Progress, until: Array) -> tuple[_Progress, Output]:
        steps = jnp.where(self.possible, self._due(until), 0).astype(jnp.int32)
        # Steps go on after a failure, so that lanes keep a common clock.
        p = lax.while_loop(lambda p: p.steps < steps, self._step, progress)
        return p._replace(tallies=self.none), nan_if_failed(p.status, Output(p.counts, p.tallies))

    def ending(self, progress: _Progress) -> tuple[Array, Array]:
        return progress.status, self.job.start + progress.sound_steps * self.engine.step

    def _due(self, times: Array) -> Array:
        return jnp.round((times - self.job.start) / self.engine.step)

    def _step(self, p: _Progress) -> _Progress:
        engine, network = self.engine, self.network
        hazards = engine._hazards_of_step(network, self.job, p.steps, p.counts)
        amounts = draw_step(
            network,
            streams.child(self.stream, p.steps),
            p.counts,
            hazards.amounts,
            emptied=engine._emptied(network.model),
            poisson=engine._poisson_leavers,
        )
        counts = network.moved(p.counts, amounts)
        tallies = tuple(map(jnp.add, p.tallies, amounts))
        outcome = status.first(p.status, hazards.status, check_size(counts + tallies))
        sound_steps = p.sound_steps + (outcome == status.OK)
        return _Progress(p.steps + 1, counts, tallies, outcome, sound_steps)
