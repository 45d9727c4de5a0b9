import numpy as np
import pytest
from scipy import stats

from jaxepi.reproduction.rt.gamma_quantiles import gamma_quantiles, mixture_quantiles

PROBABILITIES = (0.0005, 0.025, 0.5, 0.975, 0.9995)


def test_the_table_agrees_with_scipy_for_every_shape():
    shapes = np.geomspace(0.05, 1e6, 6000).reshape(3, -1)
    wanted = stats.gamma.ppf(PROBABILITIES, shapes[..., None])
    np.testing.assert_allclose(gamma_quantiles(shapes, PROBABILITIES), wanted, rtol=1e-10)


@pytest.mark.parametrize("spread", [0, 0.01, 0.3, 2])
def test_a_mixture_has_the_stated_mass_below_each_quantile(spread):
    shapes = np.geomspace(0.3, 1e5, 70)
    rates = np.random.default_rng(0).lognormal(0, spread, (70, 50))
    found = mixture_quantiles(shapes, rates, PROBABILITIES)
    below = stats.gamma.cdf(found[..., None] * rates[:, None], shapes[:, None, None]).mean(-1)
    np.testing.assert_allclose(below, np.tile(PROBABILITIES, (70, 1)), atol=1e-7)
