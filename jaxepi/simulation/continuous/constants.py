"""What stays the same throughout one replicate, and the part of it that a single step reads.

A step reads one or two rows of a schedule's table. Cutting those out first is what lets a reverse
pass add to their gradient at a cost that does not grow with the table.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Pieces
from jaxepi.models.inputs import conditions_hold
from jaxepi.models.inspection.switches import guarding_switch_times
from jaxepi.models.schedules import as_table, rows_read
from jaxepi.models.triggers import triggers_in
from jaxepi.runtime.batching import first_replicate
from jaxepi.runtime.trees import read_row, write_row
from jaxepi.runtime.xla.jaxprs import Operation, hoisted, interpret
from jaxepi.simulation import pulses, switching
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Trial

FACTORS = f"{dynamics.PULSE}factors"
"""Names `Steps` among the parameters, by which each rate but those of moves is multiplied."""


class Work(NamedTuple):
    """Every array of a call. `captured` are those that a user's functions close over."""

    trial: Trial
    captured: list[Array]


class Clock(NamedTuple):
    start: Any
    breaks: dict[str, Any]


class Constants(NamedTuple):
    parameters: dict[str, Any]
    captured: list[Array]
    size: Any  # The population at the start.
    settings: Any
    clock: Clock


@dataclass(frozen=True)
class Rows:
    """The rows of one leaf that a step reads. With none, it reads the whole."""

    indices: tuple[Array, ...] = ()

    def read(self, leaf: Array) -> Any:
        return tuple(read_row(leaf, index) for index in self.indices) or leaf

    def added(self, total: Array, change: Any) -> Array:
        """The transpose of `read`, added to `total`."""
        if not self.indices:
            return total + change
        for index, row in zip(self.indices, change, strict=True):
            total = write_row(total, index, read_row(total, index) + row)
        return total


def constants_of(network: Network, work: Work) -> Constants:
    job = work.trial.job
    parameters = {name: as_table(value) for name, value in job.inputs.parameters.items()}
    # The endless last entry spares each step a test for the end of the list.
    breaks = {name: jnp.append(x, jnp.inf) for name, x in _breaks(network, parameters, job.start)}
    size = network.population(network.packed(job.inputs.initial))
    return Constants(parameters, work.captured, size, work.trial.settings, Clock(job.start, breaks))


def _breaks(network: Network, parameters: Any, start: Array) -> Iterator[tuple[str, Array]]:
    """A jump at the time of a pulse comes as early as the pulse does, which then sees it."""
    keys = pulses.families(network.model)
    for name, times in dynamics.breaks_in(parameters).items():
        yield name, pulses.just_before(times, start) if keys and name not in keys else times


def rows_of(constants: Constants, pieces: Pieces) -> Constants:
    """The same tree, with `Rows` for each leaf."""

    def of_parameter(name: str, value: Any) -> Any:
        def of_leaf(leaf: Array) -> Rows:
            offsets, piece = rows_read(value), pieces.get(name, jnp.int32(0))
            offsets = offsets if offsets and len(leaf) else ()
            return Rows(tuple(jnp.clip(piece + offset, 0, len(leaf) - 1) for offset in offsets))

        return jax.tree.map(of_leaf, value)

    def of_breaks(name: str, times: Any) -> Any:
        return jax.tree.map(lambda _: Rows((pieces[name],)), times)

    whole = jax.tree.map(lambda _: Rows(), constants)
    return whole._replace(
        parameters={name: of_parameter(name, x) for name, x in constants.parameters.items()},
        clock=whole.clock._replace(
            breaks={name: of_breaks(name, x) for name, x in constants.clock.breaks.items()}
        ),
    )


def local(constants: Constants, pieces: Pieces) -> Constants:
    return jax.tree.map(Rows.read, rows_of(constants, pieces), constants)


def step_end(near: Constants, pieces: Pieces, limit: Array) -> tuple[Array, Pieces]:
    upcoming = {name: rows[0] for name, rows in near.clock.breaks.items()}
    return dynamics.earliest(upcoming, pieces, limit)


@dataclass(frozen=True, eq=False)
class Rates:
    """All that runs a user's functions, each with its part of the captured values."""

    network: Network
    functions: dict[str, tuple[Callable[..., Any], slice]]

    def __call__(self, *given: Any) -> tuple[Arrays, Array]:
        """`(t, pieces, state, size, parameters, *captured)`, with a step's rows of the parameters.

        It gives each flow's rate, and whether the parameters meet the model's conditions.
        """
        function, own = self.functions["rates"]
        return function(*given[:5], *given[5:][own])

    def chance_values(self, near: Constants, t: Array, pieces: Pieces, state: Arrays) -> Any:
        """The parameters that flows name as their `noise` or `moves`."""
        return self._at("chance", near, t, pieces, state) if "chance" in self.functions else {}

    def levels(self, near: Constants, t: Array, pieces: Pieces, state: Arrays) -> switching.Levels:
        return self._at("levels", near, t, pieces, state)

    def pulsed(
        self, near: Constants, before: Pieces, after: Pieces, state: Arrays
    ) -> pulses.Pulsed:
        """The pulse at the end of a step that began on the pieces `before`, if there is one."""

        def act(key: str, state: Arrays) -> pulses.Pulsed:
            t = pulses.instant(near.parameters, key, before[key])
            return self._at(key, near, t, before, state)

        return pulses.fire(self.network, state, {x: after[x] > before[x] for x in before}, act)

    def _at(self, name: str, near: Constants, t: Array, pieces: Pieces, state: Arrays) -> Any:
        function, own = self.functions[name]
        return function(t, pieces, state, near.size, near.parameters, *near.captured[own])


def with_rates(network: Network, trial: Trial) -> tuple[Rates, Work]:
    """A user's function may close over a value that is being differentiated.

    A custom derivative would treat that as a constant, so here it is made an argument.
    """
    model, trial = network.model, trial._replace(job=pulses.with_pulses(network.model, trial.job))
    named = {name for flow in model.flows.values() for name in (flow.noise, flow.moves) if name}

    def of_values(name: str, t: Array, pieces: Pieces, state: Arrays, size: Any, given: Any) -> Any:
        within: Any = {name: -rows_read(x)[0] for name, x in given.items() if rows_read(x)}
        values = dynamics.values_at(model, given, t, pieces | within)
        if name == "chance":
            return {name: values[name] for name in named}
        if name == "levels":
            return switching.levels_at(network, given, t, state, values)
        if name != "rates":
            return pulses.pulse(network, name, t, state, values)
        found = partial(network.rates, t, state, values)
        rates = _by_reciprocal(found, size) if dynamics.keeps_population(model) else found()
        if FACTORS in given:
            factors = network.from_rows(given[FACTORS].evaluate(t, within[FACTORS]))
            moving = network.each_flow(
                [x._kind in ("departure", "arrival") for x in model.flows.values()]
            )
            rates = tuple(
                jnp.where(m, x, x * k) for m, x, k in zip(moving, rates, factors, strict=True)
            )
        return rates, conditions_hold(model, values)

    def example(trial: Trial) -> Any:
        job, constants = trial.job, constants_of(network, Work(trial, []))
        pieces, state = dynamics.pieces_at(job.inputs.parameters, job.start), job.inputs.initial
        near = local(constants, pieces)
        return job.start, pieces, network.packed(state), near.size, near.parameters

    functions, examples = {}, example(first_replicate(trial))
    captured: list[Array] = []
    needed = dict(rates=True, chance=named, levels=triggers_in(trial.job.inputs.parameters))
    for name in (*filter(needed.get, needed), *pulses.families(model)):
        closed, own = hoisted(partial(of_values, name), *examples)
        functions[name] = closed, slice(len(captured), len(captured) + len(own))
        captured += own
    rates = Rates(network, functions)
    return rates, _guarded(rates, Work(trial, captured), *examples)


def _guarded(
    rates: Rates, work: Work, t: Array, pieces: Pieces, state: Arrays, size: Array, near: Any
) -> Work:
    """The work, which refuses a gradient in the time of a switch that is not a break."""
    job = work.trial.job
    if not dynamics.has_opaque_time(rates.network.model, job.inputs.parameters):
        return work

    def of_inputs(t: Array, pieces: Pieces, known: Any, inputs: Any) -> Arrays:
        parameters = near | first_replicate(inputs[0])
        return rates(t, pieces, *known, parameters, *inputs[1])[0]

    whole = {name: x for name, x in job.inputs.parameters.items() if not rows_read(x)}
    inputs = whole, work.captured
    whole, captured = guarding_switch_times(of_inputs, t, pieces, (state, size), inputs)
    job = job._replace(inputs=job.inputs._replace(parameters=job.inputs.parameters | whole))
    return Work(work.trial._replace(job=job), captured)


def _by_reciprocal(function: Callable[[Array], Arrays], size: Array) -> Arrays:
    """`function(size)`, in which no stage waits for a division by `size`."""

    def rule(operation: Operation, args: list[Any]) -> list[Any]:
        if operation.name == "div" and args[1] is size:
            return [args[0] * (1 / size)]
        return operation(*args)

    return interpret(function, [size], [size], rule, enter_calls=False)
