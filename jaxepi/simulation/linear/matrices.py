"""Linear algebra for matrices of rates, in plain arithmetic.

General eigenvalue routines have no derivative where a matrix lacks a full set of eigenvectors,
which is usual here. These have derivatives of every order, and compile into fused loops.
"""

import jax.numpy as jnp
from jax import Array, lax


def negligible_rate(dtype: jnp.dtype) -> float:
    """What stands for a rate of zero where it divides. Its inverse can still be squared."""
    return 1e-100 if dtype == jnp.float64 else 1e-18


def leading_eigenvalue(matrix: Array) -> Array:
    """The greatest real part of the eigenvalues of a matrix with no negative off its diagonal."""
    if len(matrix) == 1:
        return matrix[0, 0]
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    fixed = lax.stop_gradient(matrix)
    lift = -jnp.minimum(jnp.diagonal(fixed).min(), 0)
    # A shift of about the radius makes the real root the only one of its size, even in a cycle.
    rough = _radius(fixed + lift * identity, 6)
    shift = lift + jnp.where(rough > 0, rough, 1)
    squarings = jnp.finfo(matrix.dtype).nmant + 8
    root = _radius(matrix + shift * identity, squarings) - shift
    return jnp.where((rough > 0) | (lift > 0), root, root - lax.stop_gradient(root))


def _radius(matrix: Array, squarings: int) -> Array:
    """Gelfand's formula: the norm of the n-th power, to the power 1/n, for n = 2**squarings."""

    def normalised(power: Array) -> tuple[Array, Array]:
        norm = power.sum()
        return power / jnp.where(norm > 0, norm, 1), norm

    def square(carry: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
        power, norm = normalised(carry[0] @ carry[0])
        # A power that has underflowed has nothing more to say.
        return (power, carry[1] + weight * jnp.log(jnp.where(norm > 0, norm, 1))), None

    power, norm = normalised(matrix)
    weights = jnp.asarray([0.5 ** (i + 1) for i in range(squarings)], matrix.dtype)
    (_, logarithm), _ = lax.scan(square, (power, jnp.zeros_like(norm)), weights)
    return norm * jnp.exp(logarithm)


def residence_times(transitions: Array) -> Array:
    """The inverse of V: the days spent in each row's state, having started in each column's.

    A state that is never left gets an enormous finite stay, so that it spoils only what leads to
    it. Such matrices need no pivoting, and none of their pivots is negative.
    """
    count, dtype = len(transitions), transitions.dtype
    least = 8 * jnp.finfo(dtype).eps * jnp.abs(jnp.diagonal(transitions))
    rows = jnp.arange(count)

    def eliminate(k: Array, both: Array) -> Array:
        pivot = jnp.where(both[k, k] <= least[k], negligible_rate(dtype), both[k, k])
        row = both[k] / pivot
        return jnp.where((rows == k)[:, None], row, both - both[:, k, None] * row)

    both = jnp.concatenate([transitions, jnp.eye(count, dtype=dtype)], axis=1)
    return lax.fori_loop(0, count, eliminate, both)[:, count:]
