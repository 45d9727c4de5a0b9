import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxepi.simulation.linearization import leading_eigenvalue, residence_times

leading, inverse = jax.jit(leading_eigenvalue), jax.jit(residence_times)


def rates(seed):
    """Sparse movements between five states, and a way out of each."""
    random = np.random.default_rng(seed)
    moves = random.lognormal(0, 2, (5, 5)) * (random.random((5, 5)) < 0.5) * (1 - np.eye(5))
    return moves, random.lognormal(0, 2, 5)


@given(st.integers(0, 2**32 - 1))
def test_the_leading_eigenvalue_is_lapacks(seed):
    moves, exits = rates(seed)
    matrix = moves - np.diag(exits)
    expected = np.linalg.eigvals(matrix).real.max()
    np.testing.assert_allclose(leading(matrix), expected, atol=1e-11 * np.abs(matrix).max())


@given(st.integers(0, 2**32 - 1))
def test_residence_times_invert_the_transitions(seed):
    moves, exits = rates(seed)
    matrix = np.diag(exits + moves.sum(axis=0)) - moves
    np.testing.assert_allclose(inverse(matrix), np.linalg.inv(matrix), rtol=1e-8, atol=1e-12)


def test_the_derivative_exists_where_another_eigenvalue_lacks_eigenvectors():
    matrix = np.array([[2.0, 1, 1], [0, 0, 1], [0, 0, 0]])
    left = np.array([1, 0.5, 0.75])  # The right eigenvector is the first axis.
    expected = np.outer(left, [1, 0, 0])
    np.testing.assert_allclose(jax.jit(jax.grad(leading_eigenvalue))(matrix), expected, atol=1e-12)
