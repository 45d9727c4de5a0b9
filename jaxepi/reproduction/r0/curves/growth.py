"""The `growth` method: a exp(r t) fitted to the running sums (Chowell et al. 2007).

With S = Σ exp(r t) and Q = Σ C² exp(-r t), the best a is √(Q / S) and the loss is 2 √(S Q) - 2 Σ C.
So r minimises log S + log Q, which is convex.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.reproduction.r0.curves.running_fits import rough_growth

_MOST_STEPS = 100


@dataclass(frozen=True)
class Exponential:
    """A position is the growth in one row, and a."""

    free: ClassVar[int] = 2
    size: ClassVar[int] = 2
    starts: ClassVar[int] = 1

    def start(self, known: Any, totals: Array, rows: Array, lanes: Array) -> Array:
        return jnp.stack([rough_growth(totals, rows), totals[0]])

    def fit(self, known: Any, totals: Array, rows: Array, start: Array) -> tuple[Array, Array]:
        def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
            rate, *_, steps = state
            s, s1, s2, q, q1, q2, observed = _sums(totals, rows, rate)
            slope, curvature = s1 / s - q1 / q, s2 / s - (s1 / s) ** 2 + q2 / q - (q1 / q) ** 2
            step = jnp.clip(-slope / curvature, -2 / rows, 2 / rows)
            loss = 2 * jnp.sqrt(s * q) * (1 + slope * step / 4) - 2 * observed
            moving = (jnp.abs(step) * rows > 1e-5).any()
            return rate + step, jnp.sqrt(q / s), jnp.maximum(loss, 0), moving, steps + 1

        first: tuple[Array, ...] = (*start, start[1], jnp.array(True), jnp.array(0))
        found = lax.while_loop(lambda s: s[3] & (s[4] < _MOST_STEPS), newton, first)
        return jnp.stack(found[:2]), found[2]


def _sums(totals: Array, rows: Array, rate: Array) -> tuple[Array, ...]:
    """S and Q, each with its sums weighted by t and t², and Σ C."""
    factor, inverse = jnp.exp(rate), jnp.exp(-rate)

    def add(t: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rising, falling, *sums = carry
        total = jnp.where(t < rows, totals[t], 0)
        s, q = jnp.where(t < rows, rising, 0), total * total * falling
        terms = (s, s * t, s * (t * t), q, q * t, q * (t * t), total)
        return rising * factor, falling * inverse, *map(jnp.add, sums, terms)

    one = jnp.ones_like(rate)
    return lax.fori_loop(0, rows.max(), add, (one, one, *[0 * one] * 7))[2:]
