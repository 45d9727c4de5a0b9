import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxepi.random import elementary

log_ratio, chance = jax.jit(elementary.log_ratio), jax.jit(elementary.chance)


@given(st.floats(1e-140, 1e140), st.floats(1e-140, 1e140))
def test_the_log_of_a_ratio_matches_the_c_library(above, below):
    assert log_ratio(above, below) == pytest.approx(math.log(above / below), rel=1e-14, abs=3e-16)


@given(st.floats(1e-300, 0.5))
def test_a_known_difference_keeps_the_digits_of_a_ratio_near_one(p):
    assert log_ratio(1.0, 1 - p, p) == pytest.approx(-math.log1p(-p), rel=1e-14, abs=0)


def test_the_chance_of_a_hazard_is_accurate_from_tiny_to_infinite():
    hazards = np.r_[0, np.geomspace(1e-300, 1e3, 3000), 0.2499999, 0.25, np.inf]
    np.testing.assert_allclose(chance(hazards), -np.expm1(-hazards), rtol=2e-15)


def test_the_stirling_error_completes_the_log_factorial():
    k = np.arange(200.0)
    whole = (k + 0.5) * np.log(k + 1) - (k + 1) + 0.5 * np.log(2 * np.pi)
    exact = [math.lgamma(n + 1) for n in k]
    np.testing.assert_allclose(whole + jax.jit(elementary.stirling_error)(k), exact, 1e-15, 1e-14)
