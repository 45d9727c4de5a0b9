"""Transformed rejection for binomial and Poisson counts with means from 10 (Hörmann 1993).

A vector of lanes needs several rounds until all have accepted. So each round first tries float32,
with a bound on its error, and works in full precision only if that leaves a lane in doubt.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.random import streams
from jaxepi.random.elementary import log_ratio, stirling_error
from jaxepi.random.streams import Stream
from jaxepi.runtime.devices import until_done, wide
from jaxepi.runtime.tracing import computed_once
from jaxepi.runtime.xla.unstable import in_any_lane

_ROUNDING = 2e-6  # Of a float32 term, relative to its size: about 30 roundings.
_ROUNDS = 12  # At least 7 in 10 accept, so these seldom leave one of a million lanes waiting.

Rough = Callable[[Array], tuple[Array, Array]]
"""From a count less the mode, in float32, to its log mass and a bound on the error in that."""


class Hat(NamedTuple):
    """A proposal `mode + floor((2a / (½ - |u|) + b) u + shift)`, for `u` uniform about zero.

    It is accepted with probability `exp(log_mass(k)) * slope(u) / height`.
    """

    a: Array
    b: Array
    mode: Array
    shift: Array
    height: Array

    def proposal(self, u: Array) -> tuple[Array, Array]:
        inverse = 1 / (0.5 - jnp.abs(u))
        k = self.mode + jnp.floor((2 * self.a * inverse + self.b) * u + self.shift)
        return k, self.a * inverse * inverse + self.b


def binomial(stream: Stream, wanted: Array, n: Array, p: Array) -> Array:
    hat = computed_once(binomial_hat(n, p))
    return _accepted(stream, wanted, hat, *binomial_log_mass(hat.mode, n, p))


def poisson(stream: Stream, wanted: Array, mean: Array) -> Array:
    return _accepted(stream, wanted, computed_once(poisson_hat(mean)), *poisson_log_mass(mean))


def binomial_hat(n: Array, p: Array) -> Hat:
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    mode = jnp.floor((n + 1) * p)
    a = -0.0873 + 0.0248 * b + 0.01 * p
    return Hat(a, b, mode, n * p - mode + 0.5, (2.83 + 5.1 / b) * spread)


def binomial_log_mass(mode: Array, n: Array, p: Array) -> tuple[Callable[[Array], Array], Rough]:
    """Relative to the mode, in a form whose large terms do not cancel."""
    tilt = log_ratio(p * (n - mode + 1), (1 - p) * (mode + 1))
    at_mode = stirling_error(mode, large=True) + stirling_error(n - mode, large=True)
    tilt, at_mode = computed_once((tilt, at_mode))
    narrow = _narrowed(mode + 1, n - mode + 1, tilt, at_mode)

    def exact(k: Array) -> Array:
        log_mass = (
            (k + 0.5) * log_ratio(mode + 1, k + 1)
            + (n - k + 0.5) * log_ratio(n - mode + 1, n - k + 1)
            + ((k - mode) * tilt + at_mode - stirling_error(k) - stirling_error(n - k))
        )
        return jnp.where((k >= 0) & (k <= n), log_mass, -jnp.inf)

    def rough(step: Array) -> tuple[Array, Array]:
        successes, failures, tilt, at_mode = narrow
        a, b = successes + step, failures - step
        first = (a - 0.5) * log_ratio(successes, a, -step, jnp.float32)
        second = (b - 0.5) * log_ratio(failures, b, step, jnp.float32)
        terms = first + second + step * tilt + at_mode
        return _bounded((a >= 1) & (b >= 1), terms, abs(first) + abs(second), (a + b) / (a * b))

    return exact, rough


def poisson_hat(mean: Array) -> Hat:
    spread = jnp.sqrt(mean)
    b = 0.931 + 2.53 * spread
    mode = jnp.floor(mean)
    height = (1.1239 + 1.1328 / (b - 3.4)) * math.sqrt(2 * math.pi) * spread
    # A shift of 0.43 would leave the hat up to 0.6% below the masses. This one clears them.
    return Hat(-0.059 + 0.02483 * b, b, mode, mean - mode + 0.445, 1.001 * height)


def poisson_log_mass(mean: Array) -> tuple[Callable[[Array], Array], Rough]:
    """Relative to the peak of the normal density with the same variance."""
    narrow = _narrowed(mean, jnp.floor(mean) + 1, jnp.floor(mean) + 1 - mean)

    def exact(k: Array) -> Array:
        log_mass = (k + 0.5) * log_ratio(mean, k + 1) + (k + 1 - mean) - stirling_error(k)
        return jnp.where(k >= 0, log_mass, -jnp.inf)

    def rough(step: Array) -> tuple[Array, Array]:
        a, gap = narrow[1] + step, narrow[2] + step
        first = (a - 0.5) * log_ratio(narrow[0], a, -gap, jnp.float32)
        return _bounded(a >= 1, first + gap, abs(first) + abs(gap), 1 / a)

    return exact, rough


def _narrowed(*values: Array) -> tuple[Array, ...]:
    return computed_once(tuple(x.astype(jnp.float32) for x in values))


def _bounded(possible: Array, terms: Array, size: Array, inverse: Array) -> tuple[Array, Array]:
    """With one term of Stirling's series, whose error is less than the next."""
    error = _ROUNDING * (size + 10) + inverse**3 / 360
    return jnp.where(possible, terms - inverse / 12, -jnp.inf), jnp.where(possible, error, 0)


def _accepted(
    stream: Stream, wanted: Array, hat: Hat, exact: Callable[[Array], Array], rough: Rough
) -> Array:
    def attempt(carry: tuple[Stream, Array]) -> tuple[Stream, Array]:
        stream, count = carry
        u, v = computed_once(
            (streams.uniform(stream) - 0.5, streams.uniform(stream, 1) * hat.height)
        )
        k, slope = computed_once(hat.proposal(u))

        def exactly() -> Array:
            return jnp.where(log_ratio(v, slope) <= exact(k), 1, -1).astype(jnp.float32)

        if k.dtype == jnp.float32 or wide():
            room = exactly()
        else:
            step, above, below = _narrowed(k - hat.mode, v, slope)
            (log_mass, error), level = rough(step), log_ratio(above, below, dtype=jnp.float32)
            sure = abs(log_mass - level) > error + _ROUNDING * abs(level)
            guess = computed_once(jnp.where(sure, log_mass - level, 0))
            room = lax.cond(in_any_lane((guess == 0) & (count < 0)), exactly, lambda: guess)
        return streams.skip(stream, 2), jnp.where((count < 0) & (room > 0), k, count)

    first = (stream, jnp.where(wanted, -1, jnp.zeros_like(hat.mode)))
    return until_done(lambda carry: carry[1] < 0, attempt, first, _ROUNDS)[1]
