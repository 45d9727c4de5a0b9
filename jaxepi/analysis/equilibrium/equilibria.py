"""Equilibria and their stability."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analysis import outcome
from jaxepi.analysis.equilibrium.endemic import EndemicSearch
from jaxepi.analysis.outcome import DAY_ZERO
from jaxepi.analysis.steady import disease_free, restricted
from jaxepi.errors import InputError
from jaxepi.models.dynamics import Arrays
from jaxepi.models.inputs import Inputs
from jaxepi.models.model import Model
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation import status
from jaxepi.simulation.linear.linearization import linearize
from jaxepi.simulation.linear.system import System
from jaxepi.simulation.status import Failure

_ZERO = 1e-11  # An eigenvalue this small beside the largest is rounding.


class Equilibrium(NamedTuple):
    """A state at rest. Every array has a leading replicate axis if the inputs had one.

    Attributes:
        state: The count in each compartment. One that only ever fills, like the dead, is infinite.
        eigenvalues: The Jacobian's, per day, by falling real part.
        polynomial: The coefficients of det(λI - J), from the highest power down.
        leading: The greatest real part that bears on stability. The zeros that come of conserved
            totals are left out, but not the zero at R0 = 1.
    """

    state: dict[str, Array]
    eigenvalues: Array
    polynomial: Array
    leading: Array

    @property
    def stable(self) -> Array:
        """Whether small disturbances die away."""
        return self.leading < 0


class Point(NamedTuple):
    state: Arrays
    jacobian: Array
    invasion: Array  # The growth rate of an infection that is absent, or minus infinity.


def disease_free_equilibrium(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    *,
    start: Any = DAY_ZERO,
) -> Equilibrium:
    """The point at which `jaxepi.r0` is evaluated, from the same arguments. It needs float64."""
    _require_float64()
    return described(model, outcome.evaluate(disease_free_point, model, parameters, initial, start))


def endemic_equilibrium(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    *,
    start: Any = DAY_ZERO,
) -> Equilibrium:
    """The equilibrium with infection that has the conserved totals of `initial`.

    The arguments are those of `jaxepi.r0`. If there are several, this is the one with the most
    infected; `analyze` lists them all. It needs float64.

    Raises:
        InputError: If none is found. If that holds only for some replicates, or under a JAX
            transformation, they are NaN.
    """
    _require_float64()
    return described(model, outcome.evaluate(_most_endemic, model, parameters, initial, start))


def described(model: Model, point: Point) -> Equilibrium:
    state = dict(zip(model.compartments, point.state, strict=True))
    return Equilibrium(state, *_spectrum(point.jacobian, point.invasion))


def disease_free_point(model: Model, inputs: Inputs, start: Array) -> tuple[Point, Array]:
    system = System(model, inputs.parameters, start)
    state, code = disease_free(system, inputs.initial)
    return _point(system, state, linearize(system, state).growth_rate()), code


def endemic_points(model: Model, inputs: Inputs, start: Array) -> tuple[Any, Array]:
    """A point from every start of the search, and 1 for each that is a root."""
    system = System(model, inputs.parameters, start)
    search = EndemicSearch(system, inputs.initial)
    roots, found = search.roots()
    points = jax.vmap(lambda root: _point(system, search.state_at(root), -jnp.inf))(roots)
    return (points, found.astype(float)), system.check(inputs.initial)


def _most_endemic(model: Model, inputs: Inputs, start: Array) -> tuple[Point, Array]:
    system = System(model, inputs.parameters, start)
    search = EndemicSearch(system, inputs.initial)
    roots, found = search.roots()
    best = jnp.argmax(jnp.where(found, (roots * search.infected).sum(axis=1), -1))
    code = status.first(system.check(inputs.initial), status.when(~found.any(), Failure.NO_ENDEMIC))
    return _point(system, search.state_at(roots[best]), -jnp.inf), code


def _point(system: System, state: Arrays, invasion: Any) -> Point:
    names = list(system.model.compartments)
    jacobian = jax.jacfwd(restricted(system, state, names)[0])(system.vector(state, names))
    shown = tuple(
        jnp.where(change > 0, jnp.inf, count) if name in system.roles.sinks else count
        for name, count, change in zip(names, state, system.change(state), strict=True)
    )
    return Point(shown, jacobian, jnp.asarray(invasion, jacobian.dtype))


@jax.jit
def _spectrum(jacobian: Array, invasion: Array) -> tuple[Array, Array, Array]:
    def one(jacobian: Array, invasion: Array) -> tuple[Array, Array, Array]:
        values = jnp.linalg.eigvals(jnp.nan_to_num(jacobian))
        rounding = _ZERO * jnp.abs(lax.stop_gradient(values)).max()
        neutral = jnp.abs(values) <= rounding
        values = jnp.where(neutral, values - lax.stop_gradient(values), values)
        leading = jnp.where(neutral, -jnp.inf, values.real).max()
        # Where both are the same eigenvalue, the growth rate has the sounder derivative.
        leading = jnp.where(invasion >= leading - rounding, invasion, leading)
        marginal = (jnp.abs(leading) <= rounding) | jnp.isinf(leading)
        leading = jnp.where(marginal, jnp.nan_to_num(leading - lax.stop_gradient(leading)), leading)
        order = jnp.lexsort(lax.stop_gradient((-values.imag, -values.real)))
        found = values[order], _with_roots(values).real, leading
        return status.nan_unless(jnp.isfinite(jacobian).all(), found)

    return jnp.vectorize(one, signature="(n,n),()->(n),(m),()")(jacobian, invasion)


def _with_roots(roots: Array) -> Array:
    def times_factor(coefficients: Array, root: Array) -> tuple[Array, None]:
        return coefficients - root * jnp.roll(coefficients, 1), None

    return lax.scan(times_factor, jnp.zeros(len(roots) + 1, roots.dtype).at[0].set(1), roots)[0]


def _require_float64() -> None:
    if float_type() != jnp.float64:
        raise InputError(
            "Equilibria need float64, to tell a slow rate from a conserved total. Call "
            "jaxepi.configure() first, or use jaxepi.analyze."
        )
