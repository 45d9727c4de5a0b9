"""Moves between strata in one step of the SDE, with a noise for each route."""

import jax.numpy as jnp
from jax import Array

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Parameters
from jaxepi.models.strata import matrices
from jaxepi.random import streams
from jaxepi.simulation.network import Network, not_below_zero
from jaxepi.simulation.pulses import own_stream


def root(x: Array) -> Array:
    """A square root with a finite derivative at zero."""
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def affordable_share(held: Array, leaving: Array) -> Array:
    return jnp.where(leaving > held, held / jnp.where(leaving > held, leaving, 1), 1)


def crossed(
    network: Network,
    state: Arrays,
    drift: Arrays,
    variances: Arrays,
    values: Parameters,
    stream: streams.Stream,
) -> tuple[Arrays, dict[int, Array]]:
    """The state after the moves, and the people along each of their flows.

    `drift` and `variances` are of those who leave each stratum.
    """
    model, amounts = network.model, dict[int, Array]()
    for index, flow in model._of_kind("departure").items():
        matrix, axis = dynamics.routes(model, flow, values)
        ends = [model.compartments.index(name) for name in (flow.source, flow.whole.target)]
        source, target, mean, variance = (
            jnp.moveaxis(network.indexable(arrays)[row], axis, -1)
            for arrays, row in zip(
                (state, state, drift, variances), (*ends, index, index), strict=True
            )
        )
        routes = matrices.by_entry(matrix)
        people = _proposed(routes, mean, variance, own_stream(stream, index))
        people = _affordable(routes.pattern, people, source, None if ends[0] == ends[1] else target)
        left, arrived = (
            jnp.moveaxis(matrices.summed_by(people, places, routes.pattern.size), -1, axis)
            for places in (routes.pattern.rows, routes.pattern.columns)
        )
        amounts |= {index: left, index + 1: arrived}
        state = network.added(
            network.added(state, {flow.whole.target: arrived}), {flow.source: -left}
        )
        state = tuple(map(not_below_zero, state))
    return state, amounts


def _proposed(
    routes: matrices.Sparse, mean: Array, variance: Array, stream: streams.Stream
) -> Array:
    rows = routes.pattern.rows
    whole = matrices.picked(matrices.row_sums(routes), rows)
    shares = routes.values / jnp.where(whole > 0, whole, 1)
    mean, variance = (shares * matrices.picked(x, rows) for x in (mean, variance))
    return mean + root(variance) * streams.normal(streams.several(stream, mean.shape))


def _affordable(
    pattern: matrices.Pattern, people: Array, source: Array, target: Array | None
) -> Array:
    """Noise can run a route backward. `target` is `None` if it is the source itself."""
    ahead = matrices.summed_by(jnp.maximum(people, 0), pattern.rows, pattern.size)
    back = matrices.summed_by(jnp.maximum(-people, 0), pattern.columns, pattern.size)
    if target is None:
        shares = (affordable_share(source, ahead + back),) * 2
    else:
        shares = affordable_share(source, ahead), affordable_share(target, back)
    cuts = matrices.picked(shares[0], pattern.rows), matrices.picked(shares[1], pattern.columns)
    return people * jnp.where(people > 0, *cuts)
