"""Fit a declared model's running total of cases, for the `curve` and `extended` methods."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.optimize.optimisers import levenberg_marquardt
from jaxepi.inference.problem.base import Local
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays
from jaxepi.models.model import Model
from jaxepi.simulation.continuous.runge_kutta import FIXED_STEP

_MOST_SLOPES_APART = 2


class Run(NamedTuple):
    """One solve: `counted` is the running total in the state `initial`."""

    parameters: dict[str, Any]
    initial: dict[str, Any]
    counted: Any


class Stepping(NamedTuple):
    """How a model is solved, and which flow is counted.

    Attributes:
        steps: How many a row.
        first_row: The first row that comes after the initial state: 0 or 1.
    """

    model: Model
    flow: str
    population: Any
    spacing: Any
    steps: Any
    first_row: int


def fit_runs(
    stepping: Stepping,
    run_at: Any,
    totals: Array,
    rows: Array,
    box: tuple[Array, Array, Array],
    **options: Any,
) -> tuple[Array, Array]:
    """The best position and its loss in each lane, where `run_at(position)` gives a `Run`.

    `box` is the starts, shape `(free, lane)`, and the lower and upper bounds.
    """
    start, lower, upper = box
    longest = rows.max()

    def one(totals: Array, rows: Array, start: Array) -> tuple[Array, Array]:
        def objective(position: Array) -> Local:
            return _local(stepping, run_at, position, totals, rows, longest)

        best = levenberg_marquardt(objective, start, lower, upper, **options)
        return best.position, best.local.loss

    return jax.vmap(one, (1, 0, 1), (1, 0))(totals, rows, start)


def _local(
    stepping: Stepping, run_at: Any, position: Array, totals: Array, rows: Array, longest: Array
) -> Local:
    """The loss, with the curvature it would have if log f were linear in the position."""
    model, size = stepping.model, len(position)

    def unpacked(position: Array) -> tuple[dict[str, Array], tuple[Array, ...]]:
        run = run_at(position)
        state = (*(run.initial.get(name, 0.0) for name in model.compartments), run.counted)
        return jax.tree.map(lambda x: jnp.asarray(x, float), (run.parameters, state))

    # Every value travels with its slopes. As separate scalars these vectorise best over the lanes,
    # but many would take minutes to compile, so they are then kept as one array.
    values, linear = jax.linearize(unpacked, position)
    apart = size <= _MOST_SLOPES_APART
    along = map(linear, jnp.eye(size)) if apart else [jax.vmap(linear)(jnp.eye(size))]
    parameters, state = zip(values, *along, strict=True)

    def slopes(state: tuple) -> tuple:
        change, linear = jax.linearize(lambda *x: _change(stepping, *x), parameters[0], state[0])
        return (change, *map(linear if apart else jax.vmap(linear), parameters[1:], state[1:]))

    def step(_: Array, state: tuple) -> tuple:
        start, structure = jax.tree.flatten(state)

        def moved(changes: Arrays) -> tuple:
            return jax.tree.unflatten(structure, map(jnp.add, start, changes))

        def field(s: Any, changes: Arrays) -> Arrays:
            return tuple(jax.tree.leaves(slopes(moved(changes))))

        first, length = tuple(jax.tree.leaves(slopes(state))), stepping.spacing / stepping.steps
        return moved(FIXED_STEP["rk4"].step(field, first, length).amounts)

    def add(row: Array, carry: tuple[tuple, tuple]) -> tuple[tuple, tuple]:
        steps = jnp.where(row < stepping.first_row, 0, stepping.steps)
        state = lax.fori_loop(0, steps, step, carry[0])
        f, total = state[0][-1], totals[row]
        relative = jnp.hstack([x[-1] for x in state[1:]]) / f
        loss = jnp.where(f > 0, (f - total) ** 2 / f, jnp.inf)
        curvature = (f + total**2 / f) * relative[:, None] * relative
        terms = (loss, (f - total**2 / f) * relative, curvature)
        return state, jax.tree.map(lambda x, dx: x + jnp.where(row < rows, dx, 0), carry[1], terms)

    sums = (jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size)))
    loss, gradient, curvature = lax.fori_loop(0, longest, add, (state, sums))[1]
    return Local(loss, gradient, curvature, 1 + loss / rows)


def _change(stepping: Stepping, parameters: dict[str, Array], state: tuple) -> tuple[Array, ...]:
    model, people = stepping.model, state[:-1]
    size = stepping.population if dynamics.keeps_population(model) else None
    rates = dynamics.per_capita_rates(model, jnp.zeros(()), people, parameters, size)
    amounts = dynamics.people_per_day(model, rates, people)
    return (*dynamics.net_change(model, amounts), amounts[list(model.flows).index(stepping.flow)])
