"""With no data, the posterior is the prior."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import transforms as by
from scipy import stats

import jaxepi
from jaxepi.inference.problem.priors import Priors, typical_value
from jaxepi.random.densities import prior_on

SHIFTED = dist.TransformedDistribution(dist.HalfNormal(0.5), by.AffineTransform(2, 1))
FLIPPED = dist.TransformedDistribution(dist.Gamma(2, 9), by.AffineTransform(3, -1))
HALVES = dist.Categorical(np.array([0.5, 0.5]))
SETTINGS = dict(
    AsymmetricLaplace=(1, 2, 0.5), AsymmetricLaplaceQuantile=(1, 2, 0.3), Beta=(2, 3),
    BetaProportion=(0.3, 5), Cauchy=(1, 2), Chi2=(3,), Dagum=(2, 3, 1),
    DoublyTruncatedPowerLaw=(-2, 1, 5), Exponential=(2,), Gamma=(0.5, 2), Gompertz=(1, 2),
    Gumbel=(1, 2), HalfCauchy=(2,), HalfNormal=(2,), InverseGamma=(3, 2), Kumaraswamy=(2, 3),
    Laplace=(1, 2), LogNormal=(1, 0.5), LogUniform=(1, 9), Logistic=(1, 2),
    LowerTruncatedPowerLaw=(-3, 2), Normal=(1, 2), Pareto=(2, 3), RelaxedBernoulliLogits=(0.7, 1),
    SoftLaplace=(1, 2), StudentT=(4, 1, 2), Uniform=(2, 5), VonMises=(1, 2), Weibull=(2, 3),
)  # fmt: skip
COMPOSED = dict(
    shifted=SHIFTED,
    flipped=FLIPPED,
    twice=dist.TransformedDistribution(FLIPPED, [by.ExpTransform(), by.AffineTransform(1, 2)]),
    scaled=dist.TransformedDistribution(dist.Beta(2, 2), by.AffineTransform(1, -4)),
    inverse=dist.TransformedDistribution(dist.Uniform(2, 9), by.PowerTransform(-1)),
    expanded=SHIFTED.expand((1,)).to_event(),
    below=dist.TruncatedNormal(1, 2, low=2),
    above=dist.TruncatedCauchy(1, 2, high=0),
    between=dist.TruncatedDistribution(dist.Logistic(), low=1, high=3),
    folded=dist.FoldedDistribution(dist.Normal(1, 2)),
    mixture=dist.MixtureSameFamily(HALVES, dist.LogNormal(np.array([0, 1.0]), 0.5)),
)


def slowly(names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", ["flipped", "inverse", *slowly([*SETTINGS, *COMPOSED])])
def test_the_density_that_is_sampled_is_the_law_of_the_priors_own_draws(name):
    prior = COMPOSED.get(name) or getattr(dist, name)(*map(float, SETTINGS[name]))
    typical_value(name, prior)
    grid = np.sinh(np.linspace(-12, 12, 200_001))
    values, logs = jax.jit(jax.vmap(Priors(dict(x=prior)).at))(grid[:, None])
    mass = np.nan_to_num(np.exp(logs), posinf=0) * np.gradient(grid)
    values = np.ravel(values["x"])[mass > 0]
    order, draws = np.argsort(values), np.ravel(prior.sample(jax.random.key(1), (20_000,)))
    below = np.interp(draws, values[order], mass[mass > 0][order].cumsum())
    assert mass.sum() == pytest.approx(1, abs=2e-3)
    assert stats.kstest(below, "uniform").statistic < 0.02


@pytest.mark.slow
def test_with_no_data_the_posterior_is_the_prior():
    unseen = jaxepi.Observed([np.nan] * 3, prevalence="I", noise=jaxepi.Poisson())
    shares = dist.Dirichlet(np.array([2.0, 3, 5]))
    priors = dict(
        beta=SHIFTED, gamma=dist.TransformedDistribution(FLIPPED, by.AffineTransform(0, 0.1))
    )

    def initial(p):
        return dict(zip("SIR", 100 * p.shares, strict=True))

    found = jaxepi.sample(
        jaxepi.sir(), priors | dict(shares=shares), initial, unseen, draws=4000, target_accept=0.95
    )
    exact = dict(beta=stats.halfnorm(2, 0.5).cdf, gamma=lambda x: stats.gamma(2).sf(27 - 90 * x))
    for name, cdf in (exact | {"shares[0]": stats.beta(2, 8).cdf}).items():
        assert stats.kstest(found[name].ravel(), cdf).statistic < 0.025


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: dist.Dirichlet(np.array([0.5, 3, 5])),
        lambda: dist.GaussianRandomWalk(0.3, 20),
        lambda: dist.LKJ(3, 2.0),
        lambda: dist.LKJCholesky(3, 2.0),
        lambda: dist.MultivariateNormal(np.ones(2), np.eye(2) + 0.5),
        lambda: dist.MultivariateStudentT(4.0, np.ones(2), np.eye(2)),
        lambda: dist.Wishart(5.0, np.eye(2)),
        lambda: dist.ZeroSumNormal(1.0, (4,)),
    ],
)
def test_a_prior_over_an_array_agrees_with_its_own_draws(make):
    assert typical_value("x", prior := make()).shape == prior.shape()


def test_a_shifted_prior_has_no_mass_below_its_shift():
    assert np.isinf(prior_on(np.array([1.9, 2.1]), SHIFTED)).tolist() == [True, False]


@pytest.mark.parametrize(
    "prior",
    [
        dist.MixtureGeneral(HALVES, [SHIFTED, SHIFTED]),
        dist.MixtureGeneral(
            HALVES, [dist.Uniform(0, 1), dist.Uniform(2, 3)], support=dist.constraints.real
        ),
        dist.Delta(1.0),
        dist.HurdleLogNormal(0.3, 0.0, 1.0),
        dist.Levy(1.0, 2.0),  # NumPyro loses its support under `jit`.
        dist.ImproperUniform(dist.constraints.positive, (), ()),
        dist.TransformedDistribution(dist.Poisson(3.0), by.AffineTransform(0, 0.1)),
    ],
    ids=["unlike supports", "jumps", "point", "an atom", "Levy", "improper", "discrete"],
)
def test_a_prior_that_would_be_sampled_wrongly_is_named(prior):
    with pytest.raises((jaxepi.InputError, jaxepi.JaxepiWarning), match="The prior of beta"):
        typical_value("beta", prior)
