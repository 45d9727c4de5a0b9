import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxepi.reproduction.rt.running_sums import Windows, future_sums, past_sums


@given(st.integers(1, 200), st.integers(1, 150))
def test_weighted_sums_are_convolutions(times, lags):
    rng = np.random.default_rng(times)
    row, weights = rng.random(times), rng.random(lags)
    np.testing.assert_allclose(past_sums(row, weights), np.convolve(row, weights)[:times])
    wanted = np.convolve(row[::-1], weights)[:times][::-1]
    np.testing.assert_allclose(future_sums(row, weights), wanted)


@given(st.integers(1, 80), st.integers(1, 100))
def test_a_sliding_window_sums_its_own_rows(times, length):
    row = np.random.default_rng(times).random(times)
    wanted = np.convolve(row, np.ones(length))[:times]
    np.testing.assert_allclose(Windows.sliding(length, times).sums(row), wanted)


def test_a_small_sum_after_a_large_wave_keeps_its_digits():
    row = np.r_[np.full(50, 1e15), np.zeros(20), 1e-3, np.zeros(9)]
    assert Windows.sliding(7, 80).sums(row)[[69, 70]].tolist() == [0, 1e-3]
    assert past_sums(row, np.array([0, 1.0]))[[70, 71]].tolist() == [0, 1e-3]
