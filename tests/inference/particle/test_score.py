"""The gradient of a filter's log likelihood."""

import diffrax
import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi import Flow
from jaxepi.inference.particle import bootstrap

# x' = a x + N(0, 1) from 0, with x as the people above 1,000.
AUTOREGRESSION = jaxepi.Model(
    dict(
        arrival=Flow(None, "X", lambda t, x, p: 1000 * (1 - p.a)),
        exit=Flow("X", None, lambda t, x, p: 1 - p.a),
    ),
    ["a"],
)
TIMES = np.arange(1, 31.0)
SEEN = jaxepi.Observed(
    1000 + 2 * np.sin(TIMES / 3), TIMES, prevalence="X", noise=jaxepi.Gaussian(1)
)
HOW = dict(start=0, method=jaxepi.SDE(diffrax.Euler(), step=1, noise=dict(X=1)), particles=1000)


def exact(a):
    effects = np.tril(a ** abs(TIMES - TIMES[:, None]))
    return stats.multivariate_normal.logpdf(
        2 * np.sin(TIMES / 3), cov=effects @ effects.T + np.eye(30)
    )


def estimate(a, key):
    return jaxepi.log_likelihood(AUTOREGRESSION, dict(a=a), dict(X=1000), SEEN, key=key, **HOW)


def scores():
    keys = jax.random.split(jax.random.key(0), 100)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))(0.5, keys)
    assert values[0] == pytest.approx(float(estimate(0.5, keys[0])), abs=1e-9)
    assert values.mean() == pytest.approx(exact(0.5), abs=0.05)
    print(slopes.mean(), slopes.std())
    return slopes


@pytest.mark.medium
def test_the_gradient_is_the_exact_score_and_the_value_is_the_plain_filters():
    score = (exact(0.5 + 1e-6) - exact(0.5 - 1e-6)) / 2e-6
    assert (exact(0.5), score) == pytest.approx((-45.7922, 11.0995), abs=1e-4)
    slopes = scores()
    assert slopes.mean() == pytest.approx(score, abs=0.25) and slopes.std() < 0.9


@pytest.mark.slow
def test_a_filter_that_forgets_its_resampling_fails_that_check(monkeypatch):
    monkeypatch.setattr(bootstrap, "_ALPHA", 0)
    jax.clear_caches()
    try:
        assert abs(scores().mean() - 11.0995) > 0.25
    finally:
        jax.clear_caches()
