"""Engines that move whole people in steps. They differ in each step's length and hazards."""

import abc
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.errors import InputError
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Parameters, Pieces
from jaxepi.models.model import Model
from jaxepi.models.schedules import Decay, Interpolated, Schedule, is_stepwise
from jaxepi.models.triggers import Alternating, resumed
from jaxepi.random import streams
from jaxepi.random.streams import Stream
from jaxepi.runtime.batching import choose, map_marked, map_replicates
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.runtime.xla.unstable import in_any_lane
from jaxepi.simulation import chance, pulses, status, switching
from jaxepi.simulation.chain.draws import draw_step
from jaxepi.simulation.engine import BuiltInEngine
from jaxepi.simulation.network import Network, network_of
from jaxepi.simulation.process import (
    Ending,
    Job,
    Output,
    Path,
    Stepwise,
    Trial,
    drive,
    unpacked,
)
from jaxepi.simulation.status import Failure
from jaxepi.simulation.switching import Switches, Switching
from jaxepi.simulation.timing import MOST_STEPS, check_resolution, check_steps
from jaxepi.simulation.whole_counts import (
    check_initial,
    check_size,
    check_whole_start,
    nan_if_failed,
    without_gradient,
)

Clock = TypeVar("Clock")
_MOST_JUMPS = 100  # Inside one step.


class Hazards(NamedTuple):
    """What one step holds for each person.

    They leave with probability `1 - exp(-sum)` of the amounts of their exits, or surely if their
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

    def _pieces_at(self, job: Job, number: Array) -> tuple[Array, Pieces]:
        """A step's start. A jump that rounding puts just after it belongs to this step."""
        t = job.start + number * self.step
        return t, dynamics.pieces_at(job.inputs.parameters, t + _slack(t, self.step))

    def _values_at(self, model: Model, job: Job, number: Array) -> Parameters:
        return dynamics.values_at(model, job.inputs.parameters, *self._pieces_at(job, number))

    def _hazards_of_step(
        self, network: Network, job: Job, number: Array, counts: Arrays
    ) -> Hazards:
        """Where a schedule jumps inside the step, each side counts for its share of the time."""
        model, (t, pieces) = network.model, self._pieces_at(job, number)
        values = dynamics.values_at(model, job.inputs.parameters, t, pieces)
        hazards = self._hazards(network, t, counts, values)
        given = {name: job.inputs.parameters[name] for name in model.parameters}
        jumping = {name: x for name, x in dynamics.schedules_in(given).items() if _may_jump(x)}
        if not (breaks := dynamics.breaks_in(jumping)):
            return hazards
        end = t + self.step

        def next_jump(pieces: Pieces) -> tuple[Array, Pieces, Array]:
            time, after = dynamics.next_break(breaks, pieces, end)
            return time, after, time < end - _slack(end, self.step)

        def passed(
            carry: tuple[Pieces, Hazards], _row: None
        ) -> tuple[tuple[Pieces, Hazards], None]:
            (time, after, inside), so_far = next_jump(carry[0]), carry[1]
            later = values | dynamics.values_at(model, jumping, time, after)
            amounts, fault = self._hazards(network, t, counts, later)
            following, _, more = next_jump(after)
            share = (jnp.where(more, following, end) - time) / self.step
            added = tuple(a + share * b for a, b in zip(so_far.amounts, amounts, strict=True))
            summed = Hazards(added, status.first(so_far.status, fault))
            return choose(inside, (after, summed), carry), None

        def weighted() -> Hazards:
            time, _, inside = next_jump(pieces)
            share = jnp.where(inside, (time - t) / self.step, 1)
            first = pieces, hazards._replace(amounts=tuple(share * x for x in hazards.amounts))
            most = min(sum(map(len, breaks.values())), _MOST_JUMPS)
            last, (amounts, fault) = lax.scan(passed, first, length=most)[0]
            unfinished = status.when(next_jump(last)[2], Failure.TOO_MANY_JUMPS)
            return Hazards(amounts, status.first(fault, unfinished))

        return lax.cond(in_any_lane(next_jump(pieces)[2]), weighted, lambda: hazards)

    def _prepare(self, model: Model, job: Job) -> None:
        check_initial(model, job.inputs.initial)
        if is_traced((job.start, job.times)):
            return
        check_steps(job, self.step)
        name = type(self).__name__
        check_resolution(model, job, self.step, f"Give jaxepi.{name} step={{}}, or use 'binomial'")
        if (off := job.times[_off_grid(np, job.times, job.start, self.step)]).size:
            raise InputError(
                f"The output time {off[0]:g} is not a whole number of steps of {self.step:g} "
                f"after the start, {job.start:g}. Give jaxepi.{name} a `step` that divides it."
            )
        self._check_pulses(model, job)

    def _check_pulses(self, model: Model, job: Job) -> None:
        for index, *_ in pulses.families(model).values():
            if is_traced(times := pulses.times_of(model, job.inputs.parameters, index)):
                continue
            name, times = list(model.flows)[index], np.ravel(map_marked(np.asarray, times))
            times = times[(times > job.start) & (times <= job.times[-1])]
            if (off := times[_off_grid(np, times, job.start, self.step)]).size:
                raise InputError(
                    f"The pulse {name!r} at time {off[0]:g} is not a whole number of steps of "
                    f"{self.step:g} after the start, {job.start:g}. Give "
                    f"jaxepi.{type(self).__name__} a `step` that divides it."
                )

    def _process(self, network: Network, trial: Trial) -> "ChainProcess[Any]":
        return _FixedSteps(self, network, trial)

    def _run(self, model: Model, trial: Trial) -> Path:
        trial = trial._replace(job=without_gradient(pulses.with_pulses(model, trial.job)))
        network = network_of(model)

        def one(trial: Trial) -> Path:
            return unpacked(network, drive(self._process(network, trial), trial.job.times))

        return map_replicates(one, trial, lanes=self._lanes(model))

    def _lanes(self, model: Model) -> int:
        """The sampler lays lanes and strata in one row, and fewer than 16 would run apart."""
        strata = Network(model).width
        return 16 * -(-8 // strata) if strata <= 64 else 1


def _may_jump(schedule: Schedule) -> bool:
    """Whether its breaks may be more than corners."""
    parts = jax.tree.leaves(vars(schedule), is_leaf=lambda x: isinstance(x, Schedule))
    if inner := [part for part in parts if isinstance(part, Schedule)]:
        return isinstance(schedule, Alternating) or any(map(_may_jump, inner))
    return is_stepwise(schedule) or not isinstance(schedule, Decay | Interpolated)


def _slack(t: Any, step: float) -> Any:
    return 1e-6 * step + 4 * np.finfo(float_type()).eps * abs(t)


def _off_grid(xp: Any, times: Any, start: Any, step: float) -> Any:
    gap = times - start - xp.round((times - start) / step) * step
    return abs(gap) > _slack(abs(times) + abs(start), step)


class Progress(NamedTuple, Generic[Clock]):
    steps: Array
    clock: Clock
    counts: Arrays
    tallies: Arrays  # The people along each flow since the last output.
    status: Array
    sound_until: Array
    switches: Switches


class Step(NamedTuple, Generic[Clock]):
    """A step, by where it ends."""

    clock: Clock
    counts: Arrays
    amounts: Arrays
    fault: Array

    def then(self, pulsed: pulses.Pulsed) -> "Step[Clock]":
        amounts = tuple(map(jnp.add, self.amounts, pulsed.amounts))
        return Step(self.clock, pulsed.state, amounts, status.first(self.fault, pulsed.fault))


class ChainProcess(Stepwise[Progress[Clock]]):
    """One replicate. A subclass keeps its own kind of clock, and draws each step."""

    possible: Array  # Whether its steps can reach the outputs.
    emptied: tuple[str, ...] = ()  # The compartments that everyone leaves in each step.
    poisson = False  # Whether those who leave are a Poisson count.

    def __init__(self, network: Network, trial: Trial) -> None:
        self.network, self.job = network, trial.job
        self.stream, self.none = trial.stream(), network.no_flows()
        self.switching = Switching(network.model, self.job.inputs.parameters)

    @abc.abstractmethod
    def first_clock(self) -> Clock: ...

    @abc.abstractmethod
    def time(self, clock: Clock) -> Array: ...

    @abc.abstractmethod
    def step(self, p: Progress[Clock], until: Array) -> Step[Clock]: ...

    def init(self) -> Progress[Clock]:
        impossible = status.when(~self.possible, Failure.BAD_INPUT)
        outcome = status.first(check_whole_start(self.network.model, self.job), impossible)
        counts = self.network.packed(self.job.inputs.initial)
        start, clock = self.job.start, self.first_clock()
        switches = self.switching.first(start)
        return self._switched(
            Progress(jnp.int32(0), clock, counts, self.none, outcome, start, switches)
        )

    def onward(self, p: Progress[Clock], until: Array) -> Progress[Clock]:
        clock, counts, amounts, fault = self.step(p, until)
        tallies = tuple(map(jnp.add, p.tallies, amounts))
        outcome = status.first(p.status, fault, check_size(counts + tallies))
        sound_until = jnp.where(outcome == status.OK, self.time(clock), p.sound_until)
        return self._switched(
            Progress(p.steps + 1, clock, counts, tallies, outcome, sound_until, p.switches)
        )

    def levels(self, p: Progress[Clock], t: Array, counts: Arrays) -> switching.Levels:
        parameters = resumed(self.job.inputs.parameters, p.switches.phases)
        values = dynamics.values_on(self.network.model, parameters, t)
        return switching.levels_at(self.network, parameters, t, counts, values)

    def _switched(self, p: Progress[Clock]) -> Progress[Clock]:
        """Triggers act between steps."""
        if not self.switching:
            return p
        t, (before, times) = jnp.maximum(self.time(p.clock), self.job.start), p.switches
        after = self.switching.advanced(before, self.levels(p, t, p.counts))
        switches = Switches(after, switching.recorded(times, before, after, t))
        return p._replace(
            switches=switches, status=status.first(p.status, self.switching.check(after))
        )

    def report(self, p: Progress[Clock], until: Array) -> tuple[Progress[Clock], Output]:
        return p._replace(tallies=self.none), nan_if_failed(p.status, Output(p.counts, p.tallies))

    def ending(self, progress: Progress[Clock]) -> Ending:
        return progress.status, progress.sound_until, progress.switches

    def drawn(
        self, stream: Stream, counts: Arrays, hazards: Arrays, values: Parameters, days: ArrayLike
    ) -> Arrays:
        """The people along each flow in this many `days`, with their noise and their routes."""
        network = self.network
        factors = chance.noise_factors(network.model, values, days, stream)
        hazards = chance.scaled(network, hazards, factors)
        amounts = draw_step(network, stream, counts, hazards, self.emptied, self.poisson)
        return chance.with_arrivals(network, amounts, values, stream)


class _FixedSteps(ChainProcess[Array]):
    """Its clock counts the steps from the start."""

    def __init__(self, engine: ChainSteps, network: Network, trial: Trial) -> None:
        super().__init__(network, trial)
        self.engine = engine
        self.emptied, self.poisson = engine._emptied(network.model), engine._poisson_leavers
        off_grid = _off_grid(jnp, self.job.times, self.job.start, engine.step).any()
        self.possible = ~off_grid & (jnp.abs(self._due(self.job.times)) <= MOST_STEPS).all()
        self.pulse_steps = {key: self._pulse_steps(key) for key in pulses.families(network.model)}

    def _pulse_steps(self, key: str) -> Array:
        job, instants = self.job, self.job.inputs.parameters[key]
        within = (instants.times >= job.start) & (instants.times <= job.times[-1])
        steps = jnp.where(within, self._due(instants.values), -2)
        off_grid = _off_grid(jnp, instants.values, job.start, self.engine.step)
        self.possible &= ~(within & (off_grid | (jnp.diff(steps, prepend=-2) == 0))).any()
        return steps

    def first_clock(self) -> Array:
        # Pulses end a step, so those at the start end one more, in which nothing else happens.
        return jnp.int32(-1 if self.pulse_steps else 0)

    def time(self, clock: Array) -> Array:
        return self.job.start + clock * self.engine.step

    def short_of(self, p: Progress[Array], until: Array) -> Array:
        steps = jnp.where(self.possible, self._due(until), 0).astype(jnp.int32)
        steps = jnp.where(steps > 0, steps, self.first_clock()) if self.pulse_steps else steps
        # Steps go on after a failure, so that lanes keep a common clock.
        return p.clock < steps

    def _due(self, times: Array) -> Array:
        return jnp.round((times - self.job.start) / self.engine.step)

    def step(self, p: Progress[Array], until: Array) -> Step[Array]:
        engine, network = self.engine, self.network
        number = jnp.maximum(p.clock, 0) if self.pulse_steps else p.clock
        parameters = resumed(self.job.inputs.parameters, p.switches.phases)
        job = self.job._replace(inputs=self.job.inputs._replace(parameters=parameters))
        values = engine._values_at(network.model, job, number)
        hazards, fault = engine._hazards_of_step(network, job, number, p.counts)
        stream = streams.child(self.stream, number)
        amounts = self.drawn(stream, p.counts, hazards, values, engine.step)
        if self.pulse_steps:
            amounts = tuple(jnp.where(p.clock < 0, 0, x) for x in amounts)
        step = Step(p.clock + 1, network.moved(p.counts, amounts), amounts, fault)
        return step.then(self._pulsed(job, step.clock, step.counts)) if self.pulse_steps else step

    def _pulsed(self, job: Job, steps: Array, counts: Arrays) -> pulses.Pulsed:
        model = self.network.model

        def act(key: str, counts: Arrays) -> pulses.Pulsed:
            t = pulses.instant(
                self.job.inputs.parameters, key, jnp.argmax(self.pulse_steps[key] == steps)
            )
            values = self.engine._values_at(model, job, steps)
            own = pulses.own_stream(self.stream, pulses.families(model)[key][0])
            return pulses.pulse(self.network, key, t, counts, values, streams.child(own, steps))

        due = {key: (x == steps).any() for key, x in self.pulse_steps.items()}
        return pulses.fire(self.network, counts, due, act)
