"""Functions for samplers' inner loops, in plain arithmetic.

XLA's CPU code calls the C library for each float64 logarithm, which keeps a loop from being
vectorised. These are good to a few roundings, and are not meant to be differentiated.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.runtime.tracing import float_type

_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_STIRLING_TABLE = tuple(
    math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + (k + 1) - 0.5 * math.log(2 * math.pi)
    for k in range(10)
)


def _polynomial(x: Array, coefficients: Sequence[float]) -> Any:
    """Constant term first. Splitting odd from even powers shortens the chain of dependence."""
    if len(coefficients) == 1:
        return coefficients[0]
    square = x * x
    return _polynomial(square, coefficients[::2]) + x * _polynomial(square, coefficients[1::2])


def log_ratio(above: Any, below: Any, difference: Any = None, dtype: Any = None) -> Array:
    """`log(above / below)` for positive normal numbers, accurate also when they are close.

    Give `difference` if `above - below` is known better than the two are.
    """
    above, below = (jnp.asarray(x, dtype or float_type()) for x in (above, below))
    places, whole = (52, jnp.int64) if above.dtype == jnp.float64 else (23, jnp.int32)
    above_bits, below_bits = (lax.bitcast_convert_type(x, whole) for x in (above, below))
    # Doubling `below` this often brings the ratio between 2/3 and 3/2.
    doublings = above_bits - below_bits + (1 << places - 1) >> places
    near = lax.bitcast_convert_type(below_bits + (doublings << places), above.dtype)
    gap = above - near if difference is None else jnp.where(doublings, above - near, difference)
    s = gap / (above + near)
    series = _polynomial(s * s, [2 / (2 * i + 1) for i in range(11 if places == 52 else 5)])
    return doublings.astype(above.dtype) * math.log(2) + s * series


def chance(hazard: Array) -> Array:
    """`1 - exp(-hazard)`, accurate also for a tiny hazard."""
    series = _polynomial(-hazard, [1 / math.factorial(i + 1) for i in range(12)])
    return jnp.where(hazard < 0.25, hazard * series, 1 - jnp.exp(-hazard))


def sine(angle: Array) -> Array:
    """Within a right angle of zero."""
    return angle * _polynomial(-angle * angle, [1 / math.factorial(2 * i + 1) for i in range(11)])


def stirling_error(k: Array, *, large: bool = False) -> Array:
    """`log k! - (k + ½) log(k + 1) + (k + 1) - ½ log 2π`. `large` promises that `k >= 10`."""
    inverse = 1 / (k + 1)
    error = inverse * _polynomial(inverse * inverse, _STIRLING_SERIES)
    for small, exact in enumerate(() if large else _STIRLING_TABLE):
        error = jnp.where(k == small, exact, error)
    return error
