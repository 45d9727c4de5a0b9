"""The published choice of window: the least chi-square distribution function of the loss."""

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.random.elementary import log_ratio


def chi_square_log_odds(loss: Array, freedom: Array) -> Array:
    """log(P / (1 - P)) for the distribution function P, with one number of degrees of freedom.

    The odds order the windows as P does, and still tell them apart where P rounds to 0 or 1.
    """
    a, x = freedom / 2, jnp.clip(loss / 2, 1e-100, 1e100)
    below, above = jnp.minimum(x, a + 1), jnp.maximum(x, a + 1)
    terms = (14 + 6 * jnp.sqrt(a)).astype(jnp.int32)

    def inward(done: Array, tails: tuple[Array, Array]) -> tuple[Array, Array]:
        # The lower incomplete gamma's series, and the upper one's continued fraction.
        n, (series, fraction) = terms - done, tails
        return 1 + series * below * (1 / (a + n)), n * (n - a) / (above + 2 * n + 1 - a - fraction)

    series, fraction = lax.fori_loop(0, terms, inward, (jnp.ones_like(x), jnp.zeros_like(x)))
    lower = x < a + 1
    factor = jnp.where(lower, series / a, 1 / (above + 1 - a - fraction))
    log_tail = a * log_ratio(x, 1.0) - x - lax.lgamma(a) + log_ratio(factor, 1.0)
    log_odds = log_tail - log_ratio(1 - jnp.exp(log_tail), 1.0)
    return jnp.where(jnp.isfinite(loss), jnp.where(lower, log_odds, -log_odds), jnp.inf)
