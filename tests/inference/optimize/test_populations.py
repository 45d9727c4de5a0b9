import numpy as np
import pytest

import jaxepi

SIZES = np.array([500.0, 1000, 4000])


@pytest.mark.parametrize(
    ("initial", "own"),
    [
        (lambda p: dict(S=p.N - p.seed, I=p.seed), dict(N=SIZES)),
        pytest.param(lambda p: dict(S=SIZES - p.seed, I=p.seed), {}, marks=pytest.mark.slow),
    ],
    ids=["named", "closed over"],
)
@pytest.mark.medium
def test_a_plain_array_gives_each_data_set_its_population(initial, own):
    sir = jaxepi.sir()
    ill = jaxepi.simulate(sir, dict(beta=0.6, gamma=0.2), dict(S=SIZES - 5, I=5), days=30)["I"]
    free = dict(beta=jaxepi.Free(0.5), gamma=0.2, seed=jaxepi.Free(3))
    found = jaxepi.fit(sir, free | own, initial, jaxepi.Observed(ill, prevalence="I"))
    np.testing.assert_allclose([found["beta"], found["seed"]], [[0.6] * 3, [5] * 3], rtol=1e-5)
    np.testing.assert_allclose(found.simulate()["I"], ill, rtol=1e-5)
