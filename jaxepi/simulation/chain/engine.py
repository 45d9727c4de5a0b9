"""Engines that move whole people in fixed steps. They differ only in each step's chances."""

import abc
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError, warn
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays
from jaxepi.models.model import Model
from jaxepi.models.schedules import Varying
from jaxepi.random import streams
from jaxepi.runtime.batching import map_marked, map_replicates
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.simulation import status
from jaxepi.simulation.chain import likelihood as chain_likelihood
from jaxepi.simulation.chain.draws import draw_step
from jaxepi.simulation.engine import Job, Path, RandomEngine, Trial, lanes_for, nan_if_failed
from jaxepi.simulation.jump.events import is_stepwise
from jaxepi.simulation.timing import MOST_STEPS, check_steps
from jaxepi.simulation.whole_counts import (
    check_initial,
    check_size,
    check_whole_start,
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


class Chain(RandomEngine):
    step: float
    _whole: ClassVar[bool] = True

    def log_likelihood(
        self,
        model: Model,
        parameters: Mapping[str, Any],
        initial: Mapping[str, Any],
        incidence: Any,
        *,
        start: Any = None,
    ) -> Array:
        """The log probability that this engine gives just these events, with all its constants.

        It is minus infinity for events that cannot happen. `jit`, `vmap` and `grad` work on it.

        Args:
            model: The declaration.
            parameters: As for `simulate`.
            initial: The counts before the first step.
            incidence: For each flow the people who passed along it in each step, shape
                `([replicate,] step, *strata)`; or a `Trajectory` with an output at every step.
                Under Reed-Frost, the only exit of an infected compartment may be left out.
            start: The day or date of the initial state, if `incidence` is not a `Trajectory`.

        Returns:
            One number, or shape `(replicate,)`.
        """
        return chain_likelihood.log_likelihood(self, model, parameters, initial, incidence, start)

    def _emptied(self, model: Model) -> tuple[str, ...]:
        """The compartments that everyone leaves in each step."""
        return ()

    @abc.abstractmethod
    def _hazards(self, model: Model, t: Array, counts: Arrays, values: Any) -> Hazards: ...

    @property
    def _poisson_leavers(self) -> bool:
        return False

    def _hazards_of_step(self, model: Model, job: Job, number: Array, counts: Arrays) -> Hazards:
        t, parameters = job.start + number * self.step, job.inputs.parameters
        # A jump that rounding puts just after the step's start belongs to this step.
        pieces = dynamics.pieces_at(parameters, t + _slack(t, self.step))
        return self._hazards(model, t, counts, dynamics.values_at(model, parameters, t, pieces))

    def _prepare(self, model: Model, job: Job) -> None:
        check_initial(model, job.inputs.initial)
        if is_traced((job.start, job.times)):
            return
        check_steps(job, self.step)
        name = type(self).__name__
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
        return map_replicates(partial(_run_one, self, model), trial, lanes=lanes_for(model))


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


def _run_one(engine: Chain, model: Model, trial: Trial) -> Path:
    job, stream = trial.job, trial.stream()
    off_grid = _off_grid(jnp, job.times, job.start, engine.step).any()
    due = jnp.round((job.times - job.start) / engine.step)
    possible = ~off_grid & (jnp.abs(due) <= MOST_STEPS).all()
    none = (jnp.zeros_like(job.inputs.initial[0]),) * len(model.flows)
    draw = partial(
        draw_step, model, emptied=engine._emptied(model), poisson=engine._poisson_leavers
    )

    def advance(p: _Progress) -> _Progress:
        hazards = engine._hazards_of_step(model, job, p.steps, p.counts)
        outcome = status.first(p.status, hazards.status)
        amounts = draw(streams.child(stream, p.steps), p.counts, hazards.amounts)
        counts = dynamics.moved(model, p.counts, amounts)
        tallies = tuple(map(jnp.add, p.tallies, amounts))
        outcome = status.first(outcome, check_size(counts + tallies))
        return _Progress(
            p.steps + 1, counts, tallies, outcome, p.sound_steps + (outcome == status.OK)
        )

    def to_output(p: _Progress, steps: Array) -> tuple[_Progress, Any]:
        # Steps go on after a failure, so that lanes keep a common clock.
        p = lax.while_loop(lambda p: p.steps < steps, advance, p)
        return p._replace(tallies=none), nan_if_failed(p.status, (p.counts, p.tallies))

    outcome = status.first(check_whole_start(model, job), status.when(~possible, status.BAD_INPUT))
    first = _Progress(jnp.int32(0), job.inputs.initial, none, outcome, jnp.int32(0))
    last, series = lax.scan(to_output, first, jnp.where(possible, due, 0).astype(jnp.int32))
    return Path(series[0], series[1], last.status, job.start + last.sound_steps * engine.step)
