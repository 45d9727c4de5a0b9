"""Logarithms and discrete draws that vectorize and fuse. Impossible is `NEVER`, not -inf."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.random.elementary import log_ratio, stirling_error
from jaxepi.runtime.tracing import computed_once

NEVER = -1e30
"""The logarithm of zero. Being finite, it gives 0 and not NaN when multiplied by a count of 0."""


def is_possible(log_chance: Array) -> Array:
    return log_chance > NEVER * 1e-10


@jax.custom_jvp
def log(x: Any) -> Array:
    return jnp.where(x > 1e-300, log_ratio(x, 1.0), NEVER)


@log.defjvp
def _log_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return log(x), dx * jnp.where(x > 1e-300, 1 / x, 0)


def log_factorial(n: Array) -> Array:
    """For whole numbers. A negative one gives a huge value, so dividing by it is impossible."""
    stirling = (n + 0.5) * log_ratio(n + 1, 1.0) - (n + 1) + 0.5 * math.log(2 * math.pi)
    return jnp.where(n >= 0, stirling + stirling_error(n), -NEVER)


def pick(weights: Array, uniform: Array) -> Array:
    """An index drawn in proportion to `weights`. If all are zero, it is 0."""
    weights = computed_once(weights)
    level = uniform * weights.sum()

    def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        index, passed, chosen = carry
        weight = row(weights, index)
        return index + 1, passed + weight, jnp.where(weight > 0, index, chosen)

    first = (jnp.zeros((), int), jnp.zeros_like(level), jnp.zeros((), int))
    return lax.while_loop(lambda c: (c[0] < len(weights)) & (c[1] <= level), add, first)[2]


def below(count: Any, uniform: Array) -> Array:
    """A whole number from 0 to `count - 1`, each as likely as the others."""
    return jnp.floor(uniform * count).astype(int)


def row(array: Array, index: Any) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
