"""The noises alone, and a noise of a user's own. Only public names are used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal
from scipy import stats

import jaxepi
from jaxepi import Flow, Free, Model, Observed
from tests.random.goodness import RARE, fit_to_law

DECAY = Model(dict(recovery=Flow("I", "R", lambda t, x, p: p.gamma)), ["gamma"])
DAYS = np.arange(1.0, 31)
LOGS = np.log(1000) - 0.1 * DAYS + 0.2 * np.random.default_rng(0).normal(size=30)
LOGS[7] = np.nan


class LogNormal(jaxepi.Noise):
    sd: float

    def log_prob(self, seen, mean):
        return jax.scipy.stats.norm.logpdf(jnp.log(seen), jnp.log(mean), self.sd) - jnp.log(seen)

    def sample(self, key, mean):
        return mean * jnp.exp(self.sd * jax.random.normal(key, mean.shape))


def regression():
    """On the log scale the model is a line through a known point."""
    days, drop = DAYS[~np.isnan(LOGS)], np.log(1000) - LOGS[~np.isnan(LOGS)]
    slope = days @ drop / (days @ days)
    return slope, np.sqrt(np.mean((drop - slope * days) ** 2)), np.sqrt(days @ days)


def seen(noise):
    return Observed(np.exp(LOGS), DAYS, prevalence="I", noise=noise)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (jaxepi.Poisson(), stats.poisson(12)),
        (jaxepi.NegativeBinomial(0.4), stats.nbinom(0.4, 0.4 / 12.4)),
        (jaxepi.NegativeBinomial(30.0), stats.nbinom(30, 30 / 42)),
        (jaxepi.Binomial(tested=40.0), stats.binom(40, 0.3)),
        (jaxepi.BetaBinomial(40.0, 5.0), stats.betabinom(40, 1.5, 3.5)),
    ],
)
def test_a_noise_of_counts_has_scipys_density_and_draws(noise, law):
    counts = np.arange(40.0)
    np.testing.assert_allclose(noise.log_prob(counts, np.full(40, 12.0)), law.logpmf(counts), 1e-9)
    assert fit_to_law(jax.jit(noise.sample)(jax.random.key(0), np.full(50_000, 12.0)), law) > RARE


@pytest.mark.medium
@pytest.mark.parametrize("concentration", [None, 4.0])
def test_the_draws_of_a_multinomial_have_the_right_sums(concentration):
    noise = (
        jaxepi.DirichletMultinomial(40, concentration) if concentration else jaxepi.Multinomial(40)
    )
    draws = jax.jit(noise.sample)(jax.random.key(0), np.tile([4.0, 12, 16], (50_000, 1)))
    for bands, share in ([0], 0.1), ([2], 0.4), ([0, 1], 0.4), ([0, 1, 2], 0.8):
        law = stats.binom(40, share)
        if concentration:
            law = stats.betabinom(40, concentration * share, concentration * (1 - share))
        assert fit_to_law(np.asarray(draws)[:, bands].sum(1), law) > RARE


def test_gaussian_noise_has_scipys_density_and_draws():
    noise, law = jaxepi.Gaussian(2.0), stats.norm(5, 2)
    draws = noise.sample(jax.random.key(0), np.full(50_000, 5.0))
    assert stats.kstest(draws, law.cdf).pvalue > RARE
    np.testing.assert_allclose(noise.log_prob(draws, 5.0), law.logpdf(draws))


def test_a_fit_with_a_users_noise_is_the_regression_that_it_amounts_to():
    found = jaxepi.fit(
        DECAY, dict(gamma=Free(0.3)), dict(I=1000), seen(LogNormal(Free(1))), start=0
    )
    slope, sd, reach = regression()
    np.testing.assert_allclose([found["gamma"], found["sd"]], [slope, sd], rtol=1e-4)
    errors = found.table().loc[["gamma", "sd"], "sd"]
    np.testing.assert_allclose(errors, [sd / reach, sd / np.sqrt(2 * 29)], rtol=0.04)


def test_a_posterior_with_a_users_noise_is_the_conjugate_one():
    rates = dict(gamma=Normal(0.1, 0.02))
    found = jaxepi.sample(DECAY, rates, dict(I=1000), seen(LogNormal(0.2)), start=0)
    slope, _, reach = regression()
    weights = np.array([0.02**-2, (reach / 0.2) ** 2])
    sd = weights.sum() ** -0.5
    assert abs(found["gamma"].mean() - np.average([0.1, slope], weights=weights)) < 0.12 * sd
    assert found["gamma"].std() == pytest.approx(sd, rel=0.08)
    ratio = found.predict()["I"] / found.predict(noise=False)["I"]
    assert float(np.log(ratio).std()) == pytest.approx(0.2, rel=0.02)


def test_a_noise_that_sums_over_time_is_named():
    class Summed(LogNormal):
        def log_prob(self, seen, mean):
            return super().log_prob(seen, mean).sum()

    with pytest.raises(jaxepi.InputError, match="one number for each time"):
        jaxepi.log_likelihood(DECAY, dict(gamma=0.1), dict(I=1000), seen(Summed(0.2)), start=0)
