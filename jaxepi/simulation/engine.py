"""What an engine is: the state it carries, the protocol for users, and the built-in base."""

import abc
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from jaxepi.errors import InputError, SimulationError, check_names
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays
from jaxepi.models.inputs import Inputs, as_floats, bind_initial, bind_one, check_schedules
from jaxepi.models.inspection.thresholds import refusing_jumps
from jaxepi.models.model import Model
from jaxepi.models.triggers import refuse_triggers, resumed, triggers_in
from jaxepi.random import streams
from jaxepi.random.streams import as_key
from jaxepi.runtime.batching import choose, first_replicate, map_replicates, replicate_count
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.traces import Extensible
from jaxepi.runtime.tracing import is_traced
from jaxepi.simulation import status
from jaxepi.simulation.network import Network, not_below_zero
from jaxepi.simulation.process import (
    Job,
    Output,
    Path,
    Process,
    Trial,
    check_start,
    drive,
    lanes_for,
)
from jaxepi.simulation.status import Failure
from jaxepi.simulation.timing import as_time

_OWN_LANES = 32
_NESTED_TRIGGERS = 4


class State(eqx.Module):
    """One replicate at one time, as `Engine.init` and `Engine.advance` give it.

    It is a pytree, so `jax.vmap` makes many of them and indexing their arrays resamples them.
    `state["I"]` is a compartment, of the strata's shape.

    Attributes:
        model: The declaration.
        time: In days.
        memory: Any pytree of arrays that an engine of your own carries from step to step.
    """

    model: Model
    time: Float[Array, ""]
    _counts: Arrays
    _status: Int[Array, ""]
    memory: PyTree = None
    _resumed: Any = False  # Whether time has passed since `init`.
    _phases: Any = None  # Of the triggers, at their `_phase_places`.

    def __getitem__(self, name: str) -> Float[Array, " *strata"]:
        check_names("compartment", parts := self.model._parts([name]), self.model.compartments)
        return dynamics.sum_of(self.counts[part] for part in parts)

    @property
    def counts(self) -> dict[str, Float[Array, " *strata"]]:
        """Every compartment by name."""
        return dict(zip(self.model.compartments, self._counts, strict=True))

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether no step has failed. Under `jit`, `vmap` or `grad`, this replaces an error."""
        return self._status == status.OK

    def rates(self, parameters: Mapping[str, Any]) -> dict[str, Float[Array, " *strata"]]:
        """Each flow's rate now: per day for each person in its source, or people a day."""
        bound, counts = bind_one(self.model, parameters, self.counts)
        rates = dynamics.rates_at(self.model, self.time, counts, self._in_phase(bound))
        return dict(zip(self.model.flows, rates, strict=True))

    def _in_phase(self, bound: dict[str, Any]) -> dict[str, Any]:
        places = _phase_places(self.model, bound)
        return resumed(bound, {name: self._phases[place] for name, place in places.items()})

    def moved(self, flows: Mapping[str, ArrayLike], until: ArrayLike) -> Self:
        """The state at time `until`, after this many people have passed along each flow.

        Flows left out move nobody. It is not `ok` if an amount is not finite or a count negative.
        """
        network, amounts = Network(self.model), amounts_of(self.model, flows, self.time.dtype)
        counts = network.moved(self._counts, amounts)
        rounding = 8 * jnp.finfo(self.time.dtype).eps * dynamics.sum_of(map(jnp.abs, amounts))
        lost = network.blame([~jnp.isfinite(x) for x in amounts], Failure.BAD_RATE)
        overdrawn = network.blame([x < -rounding for x in counts], Failure.OVERDRAWN)
        return replace(
            self,
            time=jnp.asarray(until, self.time.dtype),
            _counts=tuple(map(not_below_zero, counts)),
            _status=status.first(self._status, lost, overdrawn),
        )

    def remembering(self, memory: PyTree) -> Self:
        """The same state with another `memory`."""
        return replace(self, memory=memory)

    def __repr__(self) -> str:
        counts = ", ".join(f"{name}={count}" for name, count in self.counts.items())
        return f"State of {self.model.name} at time {self.time}: {counts}"


def _phase_places(model: Model, bound: Mapping[str, Any]) -> dict[str, tuple[int, int]]:
    """`init` does not see the parameters, so a state has room for triggers in each of them."""
    places: dict[str, tuple[int, int]] = {}
    for row, parameter in enumerate(model.parameters):
        if len(names := triggers_in({parameter: bound[parameter]})) > _NESTED_TRIGGERS:
            raise InputError(
                f"A state remembers at most {_NESTED_TRIGGERS} triggers within {parameter!r}. Use "
                "jaxepi.simulate."
            )
        places |= {name: (row, column) for column, name in enumerate(names)}
    return places


def amounts_of(model: Model, flows: Mapping[str, ArrayLike], dtype: Any) -> Arrays:
    """An array for each of the model's flows, in its order."""
    if not isinstance(flows, Mapping):
        raise InputError(f"`flows` must map the names of flows to people, not {flows!r}.")
    check_names("flow", flows, model.flows)
    for name, amount in flows.items():
        if jnp.shape(amount) not in ((), model._shape):
            raise InputError(
                f"The people along {name!r} have shape {jnp.shape(amount)}, but the model "
                f"declares {model._shape or 'one number'}."
            )
    amounts = (jnp.asarray(flows.get(name, 0), dtype) for name in model.flows)
    return tuple(jnp.broadcast_to(amount, model._shape) for amount in amounts)


@dataclass(frozen=True)
class Engine(abc.ABC, Extensible):
    """A way to simulate: `init` makes a `State`, and `advance` carries it to a later time.

    Every engine can be stepped by hand like that. For an engine of your own, subclass this and
    write `advance`; `simulate`, `summarize` and `compare` then take it as `method`. Its settings
    are the fields of a frozen dataclass.

    Attributes:
        stochastic: Whether it draws random numbers. If so, `fit` and `sample` use filters.
    """

    stochastic: ClassVar[bool] = True
    _smooth: ClassVar[bool] = False  # Whether it has an exact likelihood, though stochastic.
    _whole: ClassVar[bool] = False  # Whether it counts whole people.
    _uneven: ClassVar[bool] = False  # Whether the cost of a run is unknown until it has run.

    def init(self, model: Model, initial: Mapping[str, Any], start: ArrayLike = 0.0) -> State:
        """The state with these counts on the day `start`. Compartments left out are empty."""
        counts = bind_initial(model, initial)
        if replicate_count(counts) is not None:
            raise InputError("A state is one replicate. For many, use jax.vmap.")
        return State(
            model,
            jnp.asarray(_day("start", start)),
            tuple(map(jnp.asarray, counts)),
            jnp.int32(status.OK),
            _resumed=jnp.bool_(False),
            _phases=jnp.zeros((len(model.parameters), _NESTED_TRIGGERS), jnp.int32),
        )

    @abc.abstractmethod
    def advance(
        self, key: Any, state: State, until: ArrayLike, parameters: Mapping[str, Any]
    ) -> tuple[State, dict[str, Array]]:
        """Carry one replicate to the day `until`. It is a pure function, for `jit` and `vmap`.

        Args:
            key: A JAX key. The built-in engines take a seed too, and mix in the state's time, so
                that a continued run draws fresh noise even from the same key.
            state: Where to go on from.
            until: The time to reach, in days.
            parameters: As for `simulate`, for one replicate. They may differ from call to call.

        Returns:
            The new state, and the people who passed along each flow meanwhile.
        """

    @property
    def _needs_particles(self) -> bool:
        return self.stochastic and not self._smooth

    def _program(self) -> "Engine":
        """This engine without the settings that travel as arrays, to key its compiled program."""
        return self

    def _lanes(self, model: Model) -> int:
        return lanes_for(model)

    def _prepare(self, model: Model, job: Job) -> Any:
        """Check the values that are not being traced, and give `Trial.settings`."""
        return None

    def _run(self, model: Model, work: Any) -> Path:
        """Run every replicate of a `Job`, or of a `Trial` if stochastic. This is always traced."""

        def one(work: Any) -> Path:
            trial = work if self.stochastic else Trial(work, np.zeros(2, np.uint32), 0, None)
            return drive(_OwnProcess(self, model, trial), trial.job.times)

        return map_replicates(one, work, lanes=_OWN_LANES)

    def _memory(self, model: Model, inputs: Inputs, start: Any) -> Any:
        """What `_resume` needs beyond the counts, at the start."""
        counts = dict(zip(model.compartments, inputs.initial, strict=True))
        return self.init(model, counts, start).memory

    def _resume(self, model: Model, trial: Trial, memory: Any) -> tuple[Path, Any]:
        """Run one replicate that has this memory, and give the memory that it ends with."""
        process = _OwnProcess(self, model, trial)
        first = process.init()
        first = first._replace(state=first.state.remembering(memory))
        last, outputs = lax.scan(process.advance, first, trial.job.times)
        return Path(*outputs, *process.ending(last)), last.state.memory


class BuiltInEngine(Engine):
    """An engine that is written as a `Process`. A step by hand is a run with one output."""

    def advance(
        self, key: Any, state: State, until: ArrayLike, parameters: Mapping[str, Any]
    ) -> tuple[State, dict[str, Array]]:
        if not isinstance(state, State):
            raise InputError(f"`state` must come from the engine's `init`, not be {state!r}.")
        model, until = state.model, _day("until", until)
        if not is_traced(state._status) and not np.all(state.ok):
            raise SimulationError(status.explain(int(np.max(state._status)), model))
        bound, counts = bind_one(model, parameters, state.counts)
        inputs = Inputs(state._in_phase(bound), counts)
        job = Job(inputs, as_time(state.time), until[None], state._resumed)
        if not is_traced((job.start, until)) and until < job.start:
            raise InputError(f"`until` is {until:g}, before the state's time, {job.start:g}.")
        settings = self._prepare(model, job)
        work = Trial(job, as_key(key), np.int32(0), settings) if self.stochastic else job
        path = run_compiled(_one_step, (self._program(), model), work)
        if not is_traced(path) and path.status:
            raise SimulationError(status.explain(int(path.status), model, path.reached))
        path, outcome = refusing_jumps(model, path), status.first(state._status, path.status)
        state = replace(state, time=jnp.asarray(until), _counts=path.counts, _status=outcome)
        state = replace(state, _resumed=jnp.logical_or(state._resumed, until > job.start))
        for name, place in _phase_places(model, bound).items():
            state = replace(state, _phases=state._phases.at[place].set(path.switches.phases[name]))
        return state, dict(zip(model.flows, path.incidence, strict=True))

    @abc.abstractmethod
    def _run(self, model: Model, work: Any) -> Path: ...

    def _memory(self, model: Model, inputs: Inputs, start: Any) -> Any:
        return dynamics.first_phases(inputs.parameters)

    def _resume(self, model: Model, trial: Trial, memory: Any) -> tuple[Path, Any]:
        job = trial.job
        check_schedules(model, job.inputs.parameters)
        inputs = job.inputs._replace(parameters=resumed(job.inputs.parameters, memory or {}))
        path = self._run(model, trial._replace(job=job._replace(inputs=inputs)))
        return path, path.switches.phases


def run_engine(settings: tuple[Engine, Model], work: Job | Trial) -> Path:
    engine, model = settings
    job = work.job if isinstance(work, Trial) else work
    check_schedules(model, first_replicate(job.inputs.parameters))
    if isinstance(work, Trial):
        work = work._replace(key=streams.key_words(work.key))
    return engine._run(model, work)


def check_engine(engine: Engine) -> None:
    """A program is compiled for each value of the fields, so no other setting may hide there."""
    name = type(engine).__name__
    if hidden := set(vars(engine)) - {field.name for field in dataclasses.fields(engine)}:
        raise InputError(
            f"{name} has the setting {hidden.pop()!r}, which is not a field. Declare the engine "
            "with @dataclass(frozen=True), and each setting as a field."
        )
    try:
        hash(engine)
    except TypeError:
        raise InputError(
            f"The settings of {name} must be numbers, text or tuples, not lists or arrays. Give "
            "arrays as parameters of the model."
        ) from None


def _check_plain(engine: Engine, model: Model, job: Job) -> None:
    """An engine of a user's own sees only rates, and would get anything else wrong in silence."""
    refuse_triggers(job.inputs.parameters, type(engine).__name__, "Use a built-in engine.")
    for name, flow in model.flows.items():
        random = engine.stochastic and (flow.noise or flow.moves)
        if random or flow._kind in ("pulse", "counted"):
            raise InputError(
                f"{type(engine).__name__} cannot honour the flow {name!r}: pulses, people a day, "
                "and random noise or moves need a built-in engine, such as method='binomial'."
            )


def _day(name: str, value: Any) -> Any:
    if np.ndim(day := as_floats(f"`{name}`", value)):
        raise InputError(f"`{name}` must be one day, such as 0. For many, use jax.vmap.")
    return day


def _one_step(settings: tuple[Engine, Model], work: Job | Trial) -> Path:
    if isinstance(work, Trial):
        words = lax.bitcast_convert_type(lax.stop_gradient(work.job.start), jnp.uint32).ravel()
        work = work._replace(
            key=jax.random.fold_in(work.key, words[0] ^ words[1:].sum(dtype=jnp.uint32))
        )
    path = run_engine(settings, work)
    counts, flows = jax.tree.map(lambda series: series[0], (path.counts, path.incidence))
    return path._replace(counts=counts, incidence=flows)


class _Stepped(NamedTuple):
    state: State
    steps: Array
    sound_until: Array


@dataclass(frozen=True)
class _OwnProcess(Process[_Stepped]):
    """A user's engine, which is advanced once for each output, with a new key."""

    engine: Engine
    model: Model
    trial: Trial

    def init(self) -> _Stepped:
        job = self.trial.job
        _check_plain(self.engine, self.model, job)
        initial = dict(zip(self.model.compartments, job.inputs.initial, strict=True))
        state = self.engine.init(self.model, initial, job.start)
        return _Stepped(
            replace(state, _status=check_start(self.model, job)), jnp.int32(0), job.start
        )

    def advance(self, progress: _Stepped, until: Array) -> tuple[_Stepped, Output]:
        before, key = progress.state, jax.random.wrap_key_data(self.trial.key, impl="threefry2x32")
        key = jax.random.fold_in(jax.random.fold_in(key, self.trial.index), progress.steps)
        found = self.engine.advance(key, before, until, self.trial.job.inputs.parameters)
        if not (isinstance(found, tuple) and len(found) == 2 and isinstance(found[0], State)):
            raise InputError(
                f"{type(self.engine).__name__}.advance must return the new state and the flows, "
                "as in `return state.moved(flows, until), flows`."
            )
        state, flows = replace(found[0], time=until), amounts_of(self.model, found[1], until.dtype)
        # An output at the start is the initial state, whatever the engine makes of no time.
        state, flows = choose(
            until > before.time, (state, flows), (before, tuple(map(jnp.zeros_like, flows)))
        )
        sound_until = jnp.where(before.ok, until, progress.sound_until)
        output = status.nan_unless(state.ok, Output(state._counts, flows))
        return _Stepped(state, progress.steps + 1, sound_until), output

    def ending(self, progress: _Stepped) -> tuple[Array, Array]:
        return progress.state._status, progress.sound_until
