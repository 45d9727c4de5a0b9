"""R0 under rates that repeat (Bacaër & Guernaoui 2006; Wang & Zhao 2008).

It is the number by which every transmission must be divided for infection to neither grow nor fall
over a period.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.analysis import steady
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays
from jaxepi.models.inputs import Inputs
from jaxepi.models.inspection.reads import reads
from jaxepi.models.model import Model
from jaxepi.models.schedules import Seasonal
from jaxepi.simulation import status
from jaxepi.simulation.linear.linearization import leading_eigenvalue, linearize
from jaxepi.simulation.linear.system import System
from jaxepi.simulation.status import Failure

_STEPS, _MOST_TRIES, _LONGEST_MOVE = 1024, 30, 1.0


def common_period(model: Model, parameters: dynamics.Parameters) -> float | None:
    """If all that varies is `Seasonal`, and the longest period is a multiple of the others."""
    schedules = list(dynamics.schedules_in(parameters).values())
    seasons = [one for one in schedules if isinstance(one, Seasonal)]
    if model._reads_time or not seasons or len(seasons) < len(schedules):
        return None
    periods = np.abs(np.concatenate([np.ravel(one.period) for one in seasons]))
    cycles = periods.max() / periods
    return float(periods.max()) if np.allclose(cycles, cycles.round()) else None


def periodic_number(
    model: Model, inputs: Inputs, start: Array, period: float
) -> tuple[Array, Array]:
    breaks = [
        jnp.clip(x, start, start + period) for x in dynamics.breaks_in(inputs.parameters).values()
    ]
    edges = jnp.sort(jnp.concatenate([start + np.linspace(0, period, _STEPS + 1), *breaks]))
    middles, lengths = (edges[1:] + edges[:-1]) / 2, jnp.diff(edges)

    def system_at(t: Array) -> System:
        return System(model, inputs.parameters, t)

    def matrices(t: Array, state: Arrays) -> tuple[Array, Array, Array]:
        system = system_at(t)
        found, code = linearize(system, state), steady.check_disease_free(system, state)
        return found.transmissions, found.transitions, code

    states, code = _disease_free_cycle(system_at, inputs, middles, lengths)
    transmissions, transitions, codes = jax.vmap(matrices)(middles, states)

    def growth(log_number: Array) -> Array:
        rates = transmissions * jnp.exp(-log_number) - transitions
        return _log_growth(lengths[:, None, None] * rates)

    traces = [abs(x).sum((1, 2)) @ lengths for x in lax.stop_gradient((transmissions, transitions))]
    guess = jnp.log(jnp.where((traces[0] > 0) & (traces[1] > 0), traces[0] / traces[1], 1))
    root = lax.custom_root(
        growth, guess, _newton, lambda line, right: right / line(jnp.ones_like(right))
    )
    left = lax.stop_gradient(growth(root))
    # With no root, infection grows or falls however much transmission is scaled.
    number = jnp.where(abs(left) < 1e-3, jnp.exp(root), jnp.where(left > 0, jnp.inf, 0))
    return number, status.first(code, codes[jnp.argmax(codes != status.OK)])


def _newton(growth: Callable[[Array], Array], guess: Array) -> Array:
    """The growth is convex in the logarithm of the number (Kingman 1961), so this converges."""
    tolerance = jnp.finfo(guess.dtype).eps ** 0.5

    def advance(search: steady.Search) -> steady.Search:
        value, slope = jax.jvp(growth, (search.point,), (jnp.ones_like(guess),))
        step = jnp.clip(value / jnp.maximum(-slope, 1e-30), -_LONGEST_MOVE, _LONGEST_MOVE)
        return steady.Search(search.point + step, abs(step), search.tries + 1)

    first = steady.Search(guess, jnp.ones_like(guess), jnp.int32(0))
    return lax.while_loop(
        lambda s: (s.step > tolerance) & (s.tries < _MOST_TRIES), advance, first
    ).point


def _log_growth(exponents: Array) -> Array:
    """Of the product of their exponentials, whose size is kept apart so that it cannot overflow."""
    identity = jnp.eye(exponents.shape[-1], dtype=exponents.dtype)

    def through(product: Array, exponent: Array) -> tuple[Array, Array]:
        shift = lax.stop_gradient(jnp.diagonal(exponent).max())
        product = jnp.maximum(jax.scipy.linalg.expm(exponent - shift * identity), 0) @ product
        size = lax.stop_gradient(product.sum())
        return product / size, jnp.log(size) + shift

    product, sizes = lax.scan(through, identity, exponents)
    return sizes.sum() + jnp.log(leading_eigenvalue(product))


def _disease_free_cycle(
    system_at: Callable[[Array], System], inputs: Inputs, middles: Array, lengths: Array
) -> tuple[Arrays, Array]:
    """The uninfected in the middle of each step, once they repeat, as seasonal mosquitoes do."""
    system = system_at(middles[0])
    model, roles, varying = (
        system.model,
        system.roles,
        set(dynamics.schedules_in(inputs.parameters)),
    )
    state, code = steady.disease_free(system, inputs.initial)
    driven = any(
        flow.source not in roles.homes
        and not flow.new_infection
        and (model._reads_time or varying & reads(model)[name].parameters)
        for name, flow in model.flows.items()
    )
    if not driven:
        return tuple(jnp.broadcast_to(x, (len(middles), *x.shape)) for x in state), code
    state = system.cleared(inputs.initial, list(roles.homes))
    names = [name for name in roles.unexposed if name not in roles.sinks]

    def step(x: Array, when: tuple[Array, Array]) -> tuple[Array, Array]:
        """The implicit midpoint rule, linearised, which stiff rates do not upset."""
        change, h = steady.restricted(system_at(when[0]), state, names)[0], when[1]
        matrix = jnp.eye(len(x), dtype=x.dtype) - h / 2 * jax.jacfwd(change)(x)
        move = h * jnp.linalg.solve(matrix, change(x))
        return x + move, x + move / 2

    def over_a_period(x: Array) -> tuple[Array, Array]:
        return lax.scan(step, x, (middles, lengths))

    first, settled = steady.settle(
        lambda x: over_a_period(x)[0] - x, lambda x: 10 * x.max(), system.vector(state, names)
    )
    states = jax.vmap(lambda x: system.with_vector(state, names, x))(over_a_period(first)[1])
    return states, status.first(
        system.check(inputs.initial), status.when(~settled, Failure.UNSETTLED)
    )
