"""One explicit Runge-Kutta step, for the ODE, the SDE and the curve fits.

A step integrates amounts, `F' = field(s, F)` with `F(0) = 0`, over a length `h` on which `s` runs
from 0 to 1. They are the people who pass along each flow, and compartments follow from them, so
totals are conserved and incidence is never a difference of large numbers.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.models.dynamics import Arrays, sum_of
from jaxepi.runtime.tracing import computed_once, outside_trace

Field = Callable[[Any, Arrays], Arrays]
Weights = tuple[float, ...]


class Step(NamedTuple):
    amounts: Arrays
    error: Arrays  # Empty if the solver has no estimate.
    dense: Any  # What `remaining` needs.


@dataclass(frozen=True)
class Tableau:
    """An explicit Runge-Kutta method, with its stages written out in full.

    Diffrax loops over the stages, which compiles faster but runs several times slower.
    """

    order: int
    stages: tuple[Weights, ...]
    weights: Weights
    polynomial: tuple[Weights, ...]  # The stages' weights in the terms s, s², ... of `remaining`.
    error: Weights | None = None

    @property
    def ends_on_a_stage(self) -> bool:
        return bool(self.stages) and self.weights == (*self.stages[-1], 0)

    def step(self, field: Field, first: Arrays, h: Any) -> Step:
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
            amounts = shared(combined(row))
            slopes.append(over_step(field(sum(row), amounts)))
        error = () if self.error is None else combined(self.error)
        if not self.ends_on_a_stage:
            amounts = computed_once(combined(self.weights))
        # Fixed steps outnumber the outputs, so their polynomial is only made where it is read.
        dense = slopes if self.error is None else map(combined, self.polynomial)
        return Step(amounts, error, tuple(dense))

    def remaining(self, dense: Any, s: Array) -> Arrays:
        """The amounts that flow in the last share `s` of the step."""

        def at_s(terms: Any) -> Array:
            return s * functools.reduce(lambda higher, term: term + s * higher, reversed(terms))

        flows = zip(*dense, strict=True)
        if self.error is not None:
            return tuple(map(at_s, flows))
        weights = [at_s(stage) for stage in itertools.zip_longest(*self.polynomial, fillvalue=0.0)]
        weights = computed_once(weights)
        return tuple(sum_of(map(jnp.multiply, weights, flow)) for flow in flows)


def _from_the_end(polynomial: Any) -> tuple[Weights, ...]:
    """From the terms of the amounts in a step's first share, those in its last."""
    rows = np.array(list(itertools.zip_longest(*polynomial, fillvalue=0.0))).T
    powers = np.arange(1, len(rows) + 1)
    rows = [[-((-1) ** j) * math.comb(k, j) for k in powers] for j in powers] @ rows
    return tuple(
        tuple(row.tolist()) for row in np.where(np.abs(rows) < 1e-10, 0, rows) if row.any()
    )


def _with_parabola(order: int, stages: tuple[Weights, ...], weights: Weights) -> Tableau:
    """Interpolate by the parabola with the first slope, which keeps orders up to three."""
    return Tableau(order, stages, weights, _from_the_end([(1.0,), (weights[0] - 1, *weights[1:])]))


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
        _from_the_end([(1.0,), (-3 / 2, 1.0, 1.0, -1 / 2), (2 / 3, -2 / 3, -2 / 3, 2 / 3)]),
    ),
)


def tableau_of(solver: diffrax.Euler | diffrax.AbstractERK) -> Tableau:
    """Diffrax's stages and weights, without its error estimate or its interpolation."""
    if isinstance(solver, diffrax.Euler):
        return FIXED_STEP["euler"]
    butcher: Any = solver.tableau
    stages = tuple(tuple(row.tolist()) for row in butcher.a_lower)
    order = solver.order(diffrax.ODETerm(lambda t, y, _: y)) or 1
    return Tableau(order, stages, tuple(butcher.b_sol.tolist()), ())


WRITTEN_OUT = (diffrax.Tsit5, diffrax.Dopri5, diffrax.Bosh3)


@functools.cache
def adaptive_tableau(kind: type[diffrax.AbstractERK]) -> Tableau:
    solver: Any = kind()
    polynomial = _from_the_end(outside_trace(_interpolation_weights, solver))
    return replace(
        tableau_of(solver), polynomial=polynomial, error=tuple(solver.tableau.b_error.tolist())
    )


def _interpolation_weights(solver: Any) -> np.ndarray:
    """Read the coefficients off Diffrax's interpolation, a quartic that is linear in the slopes."""
    weights, points = solver.tableau.b_sol, np.arange(1, 5) / 4

    def basis(s: Array) -> Array:
        unit = dict(y0=jnp.zeros(len(weights)), y1=jnp.asarray(weights), k=jnp.eye(len(weights)))
        return solver.interpolation_cls(t0=0.0, t1=1.0, **unit).evaluate(s)

    with jax.enable_x64(True):
        values = np.asarray(jax.jit(jax.vmap(basis))(points))
    return np.linalg.solve(points[:, None] ** np.arange(1, 5), values)
