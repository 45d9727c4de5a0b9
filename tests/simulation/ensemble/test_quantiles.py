import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi.simulation.ensemble.quantiles import Binned

SHARES = [0, 0.025, 0.3, 0.5, 0.975, 1]


def binned(blocks, whole):
    found = Binned(blocks[0].shape[1], whole)
    for block in blocks:
        found.add(block, np.ones(len(block), bool))
    return found


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(1, 3000), st.floats(-8, 12), st.booleans())
def test_quantiles_keep_their_stated_error_in_any_order_and_blocks(seed, count, power, whole):
    random = np.random.default_rng(seed)
    z = random.normal(size=count)
    columns = [z, np.exp(3 * z), (z > 0) * (100 + z), 0 * z, 1000 + z * 1e-4]
    values = np.stack(columns, 1) * 10**power
    values = np.round(values) if whole else values
    at_once = binned([values], whole)
    in_order = values[np.argsort(np.abs(z))]  # The range then grows with every block.
    found = binned(np.array_split(in_order, 9), whole).quantiles(SHARES)
    np.testing.assert_array_equal(found, at_once.quantiles(SHARES))
    exact = np.quantile(values, SHARES, axis=0)
    assert (np.abs(found - exact) <= np.ptp(values, axis=0) / 2000 + 1e-15 * np.abs(exact)).all()
    np.testing.assert_array_equal(found[[0, -1]], exact[[0, -1]])
    np.testing.assert_allclose(at_once.mean(), values.mean(0), atol=1e-9 * 10**power)


def test_counts_in_a_narrow_range_and_a_mass_of_extinct_runs_are_exact():
    random = np.random.default_rng(0)
    narrow = 10**9 + random.integers(0, 4094, 5000)
    values = np.stack([narrow, (random.random(5000) > 0.4) * narrow], 1).astype(float)
    found = binned(np.array_split(values, 7), whole=True).quantiles(SHARES)
    np.testing.assert_allclose(found[:, 0], np.quantile(narrow, SHARES), rtol=1e-15)
    assert not found[:3, 1].any()
