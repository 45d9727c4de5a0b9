"""One step of any ODE solver: written out where that pays, and otherwise by Diffrax."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.models.dynamics import Arrays
from jaxepi.runtime.tracing import outside_trace
from jaxepi.simulation.runge_kutta import FIXED_STEP, Field, Step, Tableau, order_of, tableau_of
from jaxepi.simulation.status import nan_unless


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
        amounts = nan_unless(result == diffrax.RESULTS.successful, amounts)
        return Step(tuple(amounts), () if error is None else tuple(error), dense)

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
        return _adaptive_tableau(type(solver))
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        solver = _with_tolerances(solver, rtol, atol)
    return DiffraxStepper(solver, order_of(solver))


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
def _adaptive_tableau(kind: type[diffrax.AbstractERK]) -> Tableau:
    solver: Any = kind()
    polynomial = outside_trace(_interpolation_weights, solver)
    return replace(
        tableau_of(solver),
        polynomial=tuple(tuple(row.tolist()) for row in polynomial if row.any()),
        error=tuple(solver.tableau.b_error.tolist()),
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
