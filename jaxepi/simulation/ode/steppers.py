"""One step of an ODE solver.

A stepper integrates the amounts that pass along each flow, `F' = field(s, F)` with `F(0) = 0`, over
a step of length `h` on which `s` runs from 0 to 1. Compartments follow from the amounts, so totals
are conserved and incidence is never a difference of large numbers.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.models.dynamics import Arrays, sum_of
from jaxepi.runtime.tracing import outside_trace
from jaxepi.runtime.xla.fusion import computed_once

Field = Callable[[Any, Arrays], Arrays]
Weights = tuple[float, ...]


class Step(NamedTuple):
    amounts: Arrays
    error: Arrays  # Empty if the solver has no estimate.
    dense: Any  # What `between` needs to give the amounts part-way through.


@dataclass(frozen=True)
class Tableau:
    """An explicit Runge-Kutta method, with its stages written out in full.

    Diffrax loops over the stages, which compiles faster but runs several times slower.
    """

    order: int
    stages: tuple[Weights, ...]
    weights: Weights
    polynomial: tuple[Weights, ...]  # The stages' weights in the terms s, s², ... of the amounts.
    error: Weights | None = None

    def step(self, field: Field, first: Arrays, h: Array) -> Step:
        def over_step(flows: Arrays) -> Arrays:
            return computed_once(tuple(h * flow for flow in flows))

        slopes = [over_step(first)]

        def combined(weights: Weights) -> Arrays:
            return tuple(
                sum_of(w * k for w, k in zip(weights, flow, strict=False) if w)
                for flow in zip(*slopes, strict=True)
            )

        def shared(amounts: Arrays) -> Arrays:
            # A fixed-step method's short sums are cheaper to repeat than to store.
            return amounts if self.error is None else computed_once(amounts)

        for row in self.stages:
            slopes.append(over_step(field(sum(row), shared(combined(row)))))
        error = () if self.error is None else combined(self.error)
        amounts = shared(combined(self.weights))
        # Fixed steps outnumber the outputs, so their polynomial is only made where it is read.
        dense = slopes if self.error is None else map(combined, self.polynomial)
        return Step(amounts, error, tuple(dense))

    def between(self, dense: Any, s: Array) -> Arrays:
        def at_s(terms: Any) -> Array:
            return s * functools.reduce(lambda higher, term: term + s * higher, reversed(terms))

        flows = zip(*dense, strict=True)
        if self.error is not None:
            return tuple(map(at_s, flows))
        weights = [at_s(stage) for stage in itertools.zip_longest(*self.polynomial, fillvalue=0.0)]
        weights = computed_once(weights)
        return tuple(sum_of(map(jnp.multiply, weights, flow)) for flow in flows)


def _with_parabola(order: int, stages: tuple[Weights, ...], weights: Weights) -> Tableau:
    """Interpolate by the parabola with the first slope, which keeps orders up to three."""
    return Tableau(order, stages, weights, ((1.0,), (weights[0] - 1, *weights[1:])))


FIXED_STEP = dict(
    euler=Tableau(1, (), (1.0,), ((1.0,),)),
    heun=_with_parabola(2, ((1.0,),), (1 / 2, 1 / 2)),
    midpoint=_with_parabola(2, ((1 / 2,),), (0.0, 1.0)),
    ralston=_with_parabola(2, ((2 / 3,),), (1 / 4, 3 / 4)),
    kutta3=_with_parabola(3, ((1 / 2,), (-1.0, 2.0)), (1 / 6, 2 / 3, 1 / 6)),
    rk4=Tableau(
        4,
        ((1 / 2,), (0.0, 1 / 2), (0.0, 0.0, 1.0)),
        (1 / 6, 1 / 3, 1 / 3, 1 / 6),
        ((1.0,), (-3 / 2, 1.0, 1.0, -1 / 2), (2 / 3, -2 / 3, -2 / 3, 2 / 3)),
    ),
)


@dataclass(frozen=True)
class DiffraxStepper:
    """Any other Diffrax solver, through its own `init` and `step`."""

    solver: diffrax.AbstractSolver
    order: float

    def step(self, field: Field, first: Arrays, h: Array) -> Step:
        term: Any = diffrax.ODETerm(lambda s, amounts, _: h * jnp.stack(field(s, tuple(amounts))))
        if isinstance(self.solver, diffrax.AbstractRungeKutta) and _is_split(self.solver):
            term = diffrax.MultiTerm(diffrax.ODETerm(lambda s, y, _: jnp.zeros_like(y)), term)
        begin, end, none = jnp.zeros_like(h), jnp.ones_like(h), jnp.zeros_like(jnp.stack(first))
        memory = self.solver.init(term, begin, end, none, None)
        amounts, error, dense, _, result = self.solver.step(
            term, begin, end, none, None, memory, False
        )
        # An implicit stage that did not converge spoils the step, so that it is tried shorter.
        spoil = jnp.where(result == diffrax.RESULTS.successful, 1, jnp.nan)
        return Step(tuple(amounts * spoil), () if error is None else tuple(error), dense)

    def between(self, dense: Any, s: Array) -> Arrays:
        interpolation: Any = self.solver.interpolation_cls
        return tuple(interpolation(t0=0.0, t1=1.0, **dense).evaluate(s))


Stepper = Tableau | DiffraxStepper
_WRITTEN_OUT = (diffrax.Tsit5, diffrax.Dopri5, diffrax.Bosh3)


def _is_split(solver: diffrax.AbstractRungeKutta) -> bool:
    return isinstance(solver.tableau, diffrax.MultiButcherTableau)


def check_solver(solver: object) -> None:
    # These keep a history or need a second-order system, and neither survives a break.
    unsuited = (diffrax.LeapfrogMidpoint, diffrax.SemiImplicitEuler, diffrax.AbstractSRK)
    if not isinstance(solver, diffrax.AbstractSolver) or isinstance(solver, unsuited):
        raise InputError(
            f"`solver` must be one of {', '.join(FIXED_STEP)}, or a one-step Diffrax ODE solver "
            f"such as diffrax.Kvaerno5(), not {solver!r}."
        )


def stepper_for(solver: str | diffrax.AbstractSolver, rtol: float, atol: Array) -> Stepper:
    if isinstance(solver, str):
        return FIXED_STEP[solver]
    if type(solver) in _WRITTEN_OUT:
        return _tableau_of(type(solver))
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        solver = _with_tolerances(solver, rtol, atol)
    order = solver.order(diffrax.ODETerm(lambda t, y, _: y))
    return DiffraxStepper(solver, order or 1)


def _with_tolerances(solver: Any, rtol: float, atol: Array) -> diffrax.AbstractSolver:
    """Fill in what an implicit solver's root finder leaves to the step-size control."""
    if isinstance(solver.root_finder.rtol, float):
        return solver
    return eqx.tree_at(
        lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
        solver,
        (rtol, atol, lambda x: jnp.max(jnp.abs(x))),
    )


@functools.cache
def _tableau_of(kind: type[diffrax.AbstractERK]) -> Tableau:
    solver = kind()
    butcher: Any = solver.tableau
    order = solver.order(diffrax.ODETerm(lambda t, y, _: y))
    assert order is not None
    polynomial = outside_trace(_interpolation_weights, solver)
    return Tableau(
        order,
        tuple(tuple(row.tolist()) for row in butcher.a_lower),
        tuple(butcher.b_sol.tolist()),
        tuple(tuple(row.tolist()) for row in polynomial if row.any()),
        tuple(butcher.b_error.tolist()),
    )


def _interpolation_weights(solver: Any) -> np.ndarray:
    """Read the coefficients off Diffrax's interpolation, a quartic that is linear in the slopes."""
    weights, points = solver.tableau.b_sol, np.arange(1, 5) / 4

    def basis(s: Array) -> Array:
        unit = dict(y0=jnp.zeros(len(weights)), y1=jnp.asarray(weights), k=jnp.eye(len(weights)))
        return solver.interpolation_cls(t0=0.0, t1=1.0, **unit).evaluate(s)

    with jax.enable_x64(True):
        values = np.asarray(jax.jit(jax.vmap(basis))(points))
    rows = np.linalg.solve(points[:, None] ** np.arange(1, 5), values)
    return np.where(np.abs(rows) < 1e-10, 0, rows)
