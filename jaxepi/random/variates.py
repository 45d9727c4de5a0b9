"""Exact binomial, multinomial, Poisson and gamma variates that compile into a fused loop.

Each takes a typed JAX key, one stream, or a stream for each element, and gives floats, or NaN for
an invalid argument. Counts with means below 10 are drawn by inversion, and others by
transformed rejection (Hörmann 1993). An element's draw depends only on its own stream and
arguments, so it is the same however it is batched.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.random import rejection, streams
from jaxepi.random.elementary import chance, log_ratio, sine
from jaxepi.random.streams import Stream
from jaxepi.runtime.devices import until_done, wide
from jaxepi.runtime.tracing import computed_once, float_type
from jaxepi.runtime.xla.unstable import in_any_lane

LEAST_REJECTION_MEAN = 10
_TERMS_A_TURN = 6
_MOST_TURNS = 12  # With a mean below 10, the 72nd term is less than the least that counts.


def binomial(source: Array | Stream, n: ArrayLike, p: ArrayLike) -> Array:
    """Successes in `n` trials of chance `p`. `n` is whole, and at most 2**53 (2**24 in float32)."""
    n, p = _floats(n, p)
    stream = streams.several(source, n.shape)
    valid = (n >= 0) & (n == jnp.floor(n)) & (n < jnp.inf) & (p >= 0) & (p <= 1)
    rare = computed_once(jnp.where(valid & (n > 0), jnp.minimum(p, 1 - p), 0))
    large = n * rare >= LEAST_REJECTION_MEAN

    def first_terms() -> tuple[Array, Callable[[Array], Array]]:
        odds = computed_once(rare / (1 - rare))
        return n * log_ratio(1.0, 1 - rare, rare), lambda k: odds * (n + 1 - k)

    few = _if_any(~large & (rare > 0), lambda wanted: _inversion(stream, wanted, first_terms))
    many = _if_any(large, lambda wanted: rejection.binomial(stream, wanted, n, rare))
    count = jnp.where(large, many, few)
    return jnp.where(valid, jnp.where(p > 0.5, n - count, count), jnp.nan)


def poisson(source: Array | Stream, mean: ArrayLike) -> Array:
    """A count with this mean, which is at most 2**53 (2**24 in float32) for every digit to hold."""
    (mean,) = _floats(mean)
    stream = streams.several(source, mean.shape)
    valid = (mean >= 0) & (mean < jnp.finfo(mean.dtype).max ** 0.5)
    large = valid & (mean >= LEAST_REJECTION_MEAN)
    small = valid & ~large & (mean > 0)
    few = _if_any(small, lambda wanted: _inversion(stream, wanted, lambda: (mean, lambda _: mean)))
    many = _if_any(large, lambda wanted: rejection.poisson(stream, wanted, mean))
    return jnp.where(valid, jnp.where(large, many, few), jnp.nan)


def multinomial(source: Array | Stream, n: ArrayLike, weights: ArrayLike) -> Array:
    """Share out `n` in proportion to `weights`, whose last axis is the categories."""
    n, weights = jnp.asarray(n, float_type()), jnp.asarray(weights, float_type())
    shape = jnp.broadcast_shapes(n.shape, weights.shape[:-1])
    n, stream = jnp.broadcast_to(n, shape), streams.several(source, shape)
    weights = jnp.moveaxis(jnp.broadcast_to(weights, shape + weights.shape[-1:]), -1, 0)
    # Sums from the far end, since subtracting from the total would lose a small remainder.
    total, onward = lax.scan(lambda s, w: (s + w, s + w), jnp.zeros_like(n), weights, reverse=True)

    def take(left: Array, category: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, weight, rest = category
        share = jnp.where(weight == rest, 1, weight / rest)
        count = binomial(streams.child(stream, index), left, share)
        return left - count, count

    last, counts = lax.scan(take, n, (jnp.arange(len(weights) - 1), weights[:-1], onward[:-1]))
    valid = (weights >= 0).all(0) & (total < jnp.inf) & ((total > 0) | (n == 0))
    valid &= (n >= 0) & (n == jnp.floor(n))
    return jnp.moveaxis(jnp.where(valid, jnp.concatenate([counts, last[None]]), jnp.nan), 0, -1)


def gamma(source: Array | Stream, shape: ArrayLike) -> Array:
    """With scale 1 (Marsaglia & Tsang 2000)."""
    (shape,) = _floats(shape)
    stream, valid = streams.several(source, shape.shape), (shape > 0) & (shape < jnp.inf)
    d = jnp.where(valid, shape + (shape < 1), 1) - 1 / 3

    def attempt(carry: tuple[Stream, Array]) -> tuple[Stream, Array]:
        stream, found = carry
        z = computed_once(_box_muller(stream))
        w = computed_once(z / jnp.sqrt(9 * d))
        excess = w * (3 + w * (3 + w))  # (1 + w)³ - 1, whose digits a large shape needs.
        level = z * z / 2 + d * (3 * log_ratio(1 + w, 1.0, w) - excess)
        accepted = (found < 0) & (w > -1) & (-streams.exponential(stream, 2) < level)
        return streams.skip(stream, 3), jnp.where(accepted, d * (1 + w) ** 3, found)

    first = (streams.skip(stream, 1), -jnp.ones_like(d))
    found = until_done(lambda carry: carry[1] < 0, attempt, first, turns=5)[1]
    # A shape below 1 is drawn as one higher, and then scaled down.
    scale = jnp.where(shape < 1, jnp.exp(-streams.exponential(stream) / shape), 1)
    return jnp.where(valid, found * scale, jnp.nan)


def _box_muller(stream: Stream) -> Array:
    """A normal from two draws, at a fifth of the cost of inverting one."""
    angle = math.pi * (streams.uniform(stream, 1) - 0.5)
    return jnp.sqrt(2 * streams.exponential(stream)) * sine(angle)


def _floats(*values: ArrayLike) -> list[Array]:
    return jnp.broadcast_arrays(*(lax.stop_gradient(jnp.asarray(x, float_type())) for x in values))


def _if_any(wanted: Array, draw: Callable[[Array], Array]) -> Array:
    """Skip a sampler, with all its setting up, if no lane of a CPU needs it."""
    if wide():
        return draw(wanted)
    return lax.cond(
        in_any_lane(wanted), draw, lambda _: jnp.zeros(wanted.shape, float_type()), wanted
    )


def _inversion(stream: Stream, wanted: Array, first_terms: Callable[[], Any]) -> Array:
    """Count up while the chance of a larger count is above a uniform draw.

    `first_terms` gives `-log P(0)` and a function for `k P(k) / P(k - 1)`.
    """
    hazard, growth = first_terms()
    hazard = computed_once(jnp.where(wanted, hazard, 0))
    # Working down from P(count > 0) keeps a tiny chance of any success exact.
    excess = chance(hazard) - streams.uniform(stream)

    def more(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, count, mass, excess = carry
        for _ in range(_TERMS_A_TURN):
            k += 1
            mass *= growth(k) * (1 / k)
            count += (excess > 0) & (mass > least)
            excess -= mass
        return k, count, mass, excess

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return in_any_lane((carry[3] > 0) & (carry[2] > least))

    least = jnp.finfo(hazard.dtype).eps ** 2  # Rounding can leave an excess that no term uses up.
    first: Any = (jnp.zeros((), hazard.dtype), jnp.zeros_like(hazard), jnp.exp(-hazard), excess)
    if wide():
        return lax.fori_loop(0, _MOST_TURNS, lambda _, carry: more(carry), first)[1]
    return lax.while_loop(unfinished, more, first)[1]
