import numpy as np
import pytest
from numpyro import distributions
from scipy import stats
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import InputError, JaxepiWarning, Observed, sample
from jaxepi.inference.problem import priors

SIR, START = jaxepi.sir(), dict(S=97, I=3)
PRIORS = dict(beta=distributions.LogNormal(0, 0.5), gamma=distributions.Uniform(0.05, 0.9))
DAYS, COUNTS = np.array([2, 4, 7, 9]), np.array([2, 7, np.nan, 3])
DATA = Observed(COUNTS, DAYS, prevalence="I", noise=jaxepi.Poisson(), reporting=0.3)


def reported(beta, gamma, days):
    """For many pairs of rates at once, shape `(pair, day)`."""

    def slopes(t, y):
        S, I = y.reshape(2, -1)
        return np.concatenate([-beta * S * I / 100, beta * S * I / 100 - gamma * I])

    state = np.repeat([97.0, 3.0], len(beta))
    return 0.3 * solve_ivp(slopes, (0, days[-1]), state, t_eval=days, rtol=1e-9).y[len(beta) :]


@pytest.fixture(scope="module")
def quadrature():
    """A grid that is even under the priors, and its posterior weights."""
    shares = (np.arange(150) + 0.5) / 150
    grid = np.meshgrid(np.exp(0.5 * stats.norm.ppf(shares)), 0.05 + 0.85 * shares)
    beta, gamma = (axis.ravel() for axis in grid)
    weights = np.exp(np.nansum(stats.poisson.logpmf(COUNTS, reported(beta, gamma, DAYS)), 1))
    return dict(beta=beta, gamma=gamma, R0=beta / gamma), weights / weights.sum()


@pytest.fixture(scope="module")
def posterior():
    return sample(SIR, PRIORS, START, DATA, start=0, draws=4000, target_accept=0.9)


def largest_error(posterior, quadrature):
    """Of the means and variances, in Monte Carlo standard errors."""
    (grid, weights), errors = quadrature, []
    for name, values in grid.items():
        centre = weights @ np.log(values)
        for power in (1, 2):
            batches = ((np.log(posterior[name]) - centre) ** power).reshape(40, -1).mean(1)
            exact = weights @ (np.log(values) - centre) ** power
            errors.append(abs(batches.mean() - exact) / stats.sem(batches))
    return max(errors)


def test_the_posterior_matches_quadrature(posterior, quadrature):
    assert largest_error(posterior, quadrature) < 4


@pytest.mark.slow
def test_that_check_catches_a_density_without_its_jacobian(quadrature, monkeypatch):
    right = priors.Priors.at

    def wrong(self, position):
        values, density = right(self, position)
        return values, density - position[0]

    monkeypatch.setattr(priors.Priors, "at", wrong)
    # Two chains, so that the sound program of the other tests is not used again.
    broken = sample(SIR, PRIORS, START, DATA, start=0, chains=2, draws=8000, target_accept=0.9)
    assert largest_error(broken, quadrature) > 8


def test_predictive_draws_follow_each_draws_curve_into_the_future(posterior):
    days = np.array([3, 9, 15])
    exact = reported(posterior["beta"].ravel(), posterior["gamma"].ravel(), days)
    np.testing.assert_allclose(posterior.predict(days, noise=False)["I"], exact, rtol=1e-4)
    scores = (posterior.predict(days)["I"].values - exact) / np.sqrt(exact)
    assert abs(scores.mean()) < 0.02 and scores.var() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(posterior.predict(noise=False)["I"].sel(time=9), exact[:, 1], 1e-4)
    runs = posterior.simulate(replicates=100, days=15)
    np.testing.assert_allclose(0.3 * runs["I"][:, days], exact[::160], rtol=1e-4)


def test_prior_draws_follow_the_priors(posterior):
    beta, gamma, _ = posterior.to_xarray()["prior_value"].values.T
    assert stats.kstest(beta, stats.lognorm(0.5).cdf).pvalue > 1e-3
    assert stats.kstest(gamma, stats.uniform(0.05, 0.85).cdf).pvalue > 1e-3
    expected = posterior.predict(prior=True, noise=False)["I"]
    np.testing.assert_allclose(expected, reported(beta, gamma, DAYS), rtol=1e-4, atol=1e-6)


def test_arviz_gets_every_group_and_agrees_with_our_diagnostics(posterior):
    data, table = posterior.to_arviz(), posterior.table()
    import arviz

    assert data.log_likelihood["I_observed"].shape == (4, 4000, 3)
    for name in table.index:
        assert table["rhat"][name] == pytest.approx(float(arviz.rhat(data)[name]), abs=1e-4)
        assert table["ess"][name] == pytest.approx(float(arviz.ess(data)[name]), rel=0.05)
    exact = stats.poisson.logpmf(7, posterior.predict(noise=False)["I"].sel(time=4))
    np.testing.assert_allclose(data.log_likelihood["I_observed"][..., 1].values.ravel(), exact)


def test_a_posterior_survives_saving_with_its_plots(posterior, tmp_path):
    posterior.save(tmp_path / "posterior.nc")
    loaded = jaxepi.load(tmp_path / "posterior.nc")
    assert loaded.to_xarray().identical(posterior.to_xarray()) and repr(loaded) == repr(posterior)
    kinds = ("predictive", "prior_predictive", "traces", "marginals")
    assert [len(loaded.plot(kind).axes) for kind in kinds] == [1, 1, 3, 3]


def test_the_seed_fixes_the_draws_and_new_values_do_not_compile_again(posterior, compilations):
    options = dict(start=0, draws=4000, target_accept=0.9)
    again = sample(SIR, PRIORS, START, DATA, **options)
    np.testing.assert_array_equal(again["beta"], posterior["beta"])
    narrow = PRIORS | dict(beta=distributions.LogNormal(0.2, 0.01))
    assert sample(SIR, narrow, START, DATA, key=1, **options)["beta"].std() < 0.02
    assert not compilations


def test_short_and_careless_chains_are_warned_of(posterior):
    with pytest.warns(JaxepiWarning) as caught:
        sample(SIR, PRIORS, START, DATA, start=0, draws=100, target_accept=0.1)
    text = " ".join(str(warning.message) for warning in caught)
    assert "diverged" in text and "R-hat" in text and "effective draws" in text


@pytest.mark.slow
def test_a_given_tree_depth_is_obeyed_and_named_when_it_falls_short():
    with pytest.warns(JaxepiWarning) as caught:
        short = sample(SIR, PRIORS, START, DATA, start=0, draws=100, max_tree_depth=1)
    assert (short.to_xarray()["n_steps"] == 1).all()
    assert "maximum tree depth of 1" in str(caught[-1].message)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(parameters=PRIORS | dict(beta=jaxepi.Free(1))), "beta needs a prior"),
        (dict(parameters=dict(beta=1, gamma=1)), "nothing to sample"),
        (dict(parameters=PRIORS | dict(beta=distributions.Poisson(1))), "discrete"),
        (dict(observed=Observed([1, 2], prevalence="I")), "needs the noise"),
        (dict(initial=dict(S=[9, 8], I=1)), "one data set at a time"),
        (dict(target_accept=80), "between 0 and 1"),
        (dict(init=dict(gamma=1)), "gamma lies on or beyond a bound"),
        (dict(init=dict(betta=1)), "Did you mean 'beta'"),
        (dict(init=[dict(beta=1)]), "a list of 4"),
        (dict(max_tree_depth=0), "`max_tree_depth` must be"),
        (dict(chains=0), "`chains` must be"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        sample(**dict(model=SIR, parameters=PRIORS, initial=START, observed=DATA) | change)
