"""What stays the same throughout one replicate, and the part of it that a single step reads.

A step reads one or two rows of a schedule's table. Cutting those out first is what lets a reverse
pass add to their gradient at a cost that does not grow with the table.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.models import dynamics
from jaxepi.models.conditions import conditions_hold
from jaxepi.models.dynamics import Arrays, Pieces
from jaxepi.models.schedules import as_table, rows_read
from jaxepi.runtime.batching import first_replicate
from jaxepi.runtime.trees import read_row, write_row
from jaxepi.runtime.xla.jaxprs import Operation, Unreadable, hoisted, interpret
from jaxepi.simulation.network import Network
from jaxepi.simulation.process import Trial

Rates = Callable[..., tuple[Arrays, Array]]
"""`(t, pieces, state, size, parameters, *captured)`, with a step's own rows of the parameters.

It gives each flow's rate, and whether the parameters meet the model's conditions.
"""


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
    breaks = {name: jnp.append(x, jnp.inf) for name, x in dynamics.breaks_in(parameters).items()}
    size = network.population(network.packed(job.inputs.initial))
    return Constants(parameters, work.captured, size, work.trial.settings, Clock(job.start, breaks))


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


def with_rates(network: Network, trial: Trial) -> tuple[Rates, Work]:
    """A user's function may close over a value that is being differentiated.

    A custom derivative would treat that as a constant, so here it is made an argument.
    """

    def rates(t: Array, pieces: Pieces, state: Arrays, size: Any, parameters: Any) -> Any:
        within: Any = {name: -rows_read(x)[0] for name, x in parameters.items() if rows_read(x)}
        values = dynamics.values_at(network.model, parameters, t, pieces | within)
        found = partial(network.rates, t, state, values)
        fixed = dynamics.keeps_population(network.model)
        return _by_reciprocal(found, size) if fixed else found(), conditions_hold(
            network.model, values
        )

    def example(trial: Trial) -> Any:
        job, constants = trial.job, constants_of(network, Work(trial, []))
        pieces, state = dynamics.pieces_at(job.inputs.parameters, job.start), job.inputs.initial
        near = local(constants, pieces)
        return job.start, pieces, network.packed(state), near.size, near.parameters

    closed, captured = hoisted(rates, *example(first_replicate(trial)))
    return closed, Work(trial, captured)


def _by_reciprocal(function: Callable[[Array], Arrays], size: Array) -> Arrays:
    """`function(size)`, in which no stage waits for a division by `size`."""

    def rule(operation: Operation, args: list[Any]) -> list[Any]:
        if operation.name == "div" and args[1] is size:
            return [args[0] * (1 / size)]
        return operation(*args)

    try:
        return interpret(function, [size], [size], rule, enter_calls=False)
    except Unreadable:
        return function(size)
