import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi import SDE, ChainBinomial, Flow, InputError, Model, simulate
from tests.simulation.laws import assert_mean

DECAY = Model(dict(loss=Flow("A", "B", lambda t, x, p: p.rate, noise="sigma")), ["rate"])
ENGINES = dict(chain=ChainBinomial(step=0.5), sde=SDE(step=0.05, noise={}))


@pytest.mark.parametrize("name", ENGINES)
def test_the_integral_of_the_noise_is_gamma_with_mean_h_and_variance_sigma_squared_h(name):
    options = dict(times=[0, 2], method=ENGINES[name], replicates=3000)
    runs = simulate(DECAY, dict(rate=0.01, sigma=0.6), dict(A=1e12), **options)
    integral = -np.log(runs["A"][:, -1] / 1e12) / 0.01
    assert stats.kstest(integral, stats.gamma(2 / 0.36, scale=0.36).cdf).pvalue > 1e-3
    assert stats.kstest(integral, stats.gamma(2 / 0.6, scale=0.6).cdf).pvalue < 1e-3


def test_each_stratum_has_its_own_noise_and_none_is_allowed():
    model = jaxepi.stratify(DECAY, dict(place=list("xyz")), varying=["sigma"], contacts=None)
    options = dict(times=[0, 2], method=ENGINES["chain"], replicates=2000)
    runs = simulate(model, dict(rate=0.01, sigma=[0.5, 0.5, 0]), dict(A=[1e14] * 3), **options)
    excess = -np.log(runs["A"][:, -1] / 1e14) / 0.01 - 2
    assert_mean(excess[:, :2, None] * excess[:, None, :2], 0.5 * np.eye(2))
    assert abs(excess[:, 2]).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.6, 0.005])
def test_the_diffusion_has_a_gradient_in_sigma(sigma):
    def squared(sigma, key):
        run = simulate(
            DECAY, dict(rate=0.01, sigma=sigma), dict(A=1e6), days=2, method=ENGINES["sde"], key=key
        )
        return (jnp.log(run["A"][-1] / 1e6) / 0.01 + 2) ** 2

    slopes = jax.vmap(jax.grad(squared), (None, 0))(
        sigma, jax.random.split(jax.random.key(0), 4000)
    )
    assert_mean(slopes, 4 * sigma)


def test_the_ode_ignores_it_and_the_exact_engine_refuses_it():
    values = dict(rate=0.3, sigma=2.0)
    assert simulate(DECAY, values, dict(A=1), days=2)["A"][-1] == pytest.approx(np.exp(-0.6))
    with pytest.raises(InputError, match="Gillespie cannot honour the noise on the flow 'loss'"):
        simulate(DECAY, values, dict(A=1), days=2, method="gillespie")
    with pytest.raises(InputError, match="the noise sigma may not be negative"):
        simulate(DECAY, values | dict(sigma=-1), dict(A=1), days=2)
