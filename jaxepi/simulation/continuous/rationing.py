"""Flows of people a day within one step, which must stop when their source is empty.

Over a step of length h a source may lose at most its count over h a day. So it ends at zero
exactly, and the step stays a smooth function of its inputs. An adaptive solver closes in on the
moment of running out, which makes that last step so short that its length does not matter.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, sum_of
from jaxepi.simulation.network import Network

_NEARLY = 0.99


def _last_step(like: Array) -> float:
    return 1e-6 if like.dtype == jnp.float64 else 1e-3


def lasting(network: Network, people: Arrays, state: Arrays) -> dict[int, Array]:
    """The days for which each source would last at the present flows."""
    model, counts = network.model, network.indexable(lax.stop_gradient(state))
    wanted = network.indexable(lax.stop_gradient(people))
    given = dynamics.rationed(model, wanted, lambda i: jnp.where(counts[i] > 0, jnp.inf, 0))
    found = {}
    for source, flows in dynamics.counted_exits(model).items():
        loss = -dynamics.gain(model, wanted, source, given)
        drained = (loss > 0) & (sum_of(wanted[index] for index in flows) > 0)
        days = jnp.where(drained, counts[source] / loss, jnp.inf)
        found[source] = jnp.where(counts[source] > 0, days, 0)
    return found


def longest_step(days: dict[int, Array]) -> Array:
    least = functools.reduce(
        jnp.minimum, (jnp.where(x > 0, x, jnp.inf).min() for x in days.values())
    )
    return jnp.maximum(_NEARLY * least, _last_step(least))


def over_step(
    network: Network, state: Arrays, h: Array, days: dict[int, Array] | None = None
) -> Callable[[Arrays], Arrays]:
    """What cuts a stage's flows. With `days`, only sources that run out in this step are held."""
    counts, span = network.indexable(state), jnp.maximum(h, 1e-3 * _last_step(h))

    def spare(source: int) -> Array:
        allowed = counts[source] / span
        return allowed if days is None else jnp.where(days[source] <= h, allowed, jnp.inf)

    return functools.partial(network.rationed, spare=spare)


def emptied(network: Network, state: Arrays, amounts: Arrays) -> Arrays:
    """Without what rounding leaves in a source that has run out."""
    counts, taken, rows = network.indexable(state), network.indexable(amounts), {}
    for source, flows in dynamics.counted_exits(network.model).items():
        rounding = 64 * jnp.finfo(counts[source].dtype).eps * sum_of(abs(taken[i]) for i in flows)
        rows[source] = jnp.where(abs(counts[source]) < rounding, 0, counts[source])
    return network.with_rows(state, rows)
