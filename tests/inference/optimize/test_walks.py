from functools import partial

import jax
import numpy as np
import pytest
from numpyro.distributions import LogNormal
from scipy import optimize, stats

import jaxepi
from jaxepi import Flow, Free, Gaussian, InputError, Observed, RandomWalk
from tests.inference.outbreaks import GAMMA, START, infections, scattered, walks

BETA = walks(np.random.default_rng(0), 0.35, 0.1, 1, 35)
COUNTS = scattered(np.random.default_rng(1), infections(np.repeat(BETA, 7, 1))[0], 30)


@pytest.mark.slow
def test_the_spreads_are_those_of_the_exact_marginal_likelihood_of_a_linear_model():
    """Arrivals with small errors are nearly a local level model, whose likelihood is known."""
    random = np.random.default_rng(0)
    logs = np.repeat(random.normal(0, 1e-4, 40).cumsum(), 2) + random.normal(0, 2e-4, 80)
    model = jaxepi.Model(dict(arrival=Flow(None, "A", lambda t, x, p: p.rate)), ["rate"])
    values = 1e6 * (1 + logs)
    seen = Observed(values, np.arange(1, 81), incidence="arrival", noise=Gaussian(Free(500)))
    found = jaxepi.fit(model, dict(rate=RandomWalk(Free(1e6), Free(1e-3), 2)), {}, seen, start=0)
    steps, change = np.arange(80) // 2, np.diff(np.eye(80), axis=0)

    def loss(x):
        covariance = np.exp(2 * x[0]) * np.minimum.outer(steps, steps) + np.exp(2 * x[1]) * np.eye(
            80
        )
        law = stats.multivariate_normal(cov=change @ covariance @ change.T)
        return -law.logpdf(np.diff(values)) - x[0]

    exact = np.exp(optimize.minimize(loss, [5, 5], method="Nelder-Mead").x)
    np.testing.assert_allclose([1e6 * found["rate.sd"], found["sd"]], exact, rtol=0.01)


@pytest.fixture(scope="module")
def found():
    seen = Observed(
        COUNTS, np.arange(1, 246), incidence="infection", noise=jaxepi.NegativeBinomial(30)
    )
    free = dict(beta=RandomWalk(Free(0.6), Free(0.2)), gamma=GAMMA)
    return jaxepi.fit(jaxepi.sir(), free, START, seen, start=0)


def test_a_walk_is_found_from_a_start_that_burns_out_and_is_saved(found, tmp_path):
    assert found.converged and np.median(abs(np.log(found["beta"] / BETA[0]))) < 0.06
    exact = stats.nbinom.logpmf(
        COUNTS, 30, 30 / (30 + infections(np.repeat([found["beta"]], 7, 1)))
    )
    assert found.loss == pytest.approx(-exact.sum(), rel=1e-5)
    assert "beta: 35 values, in ['beta'] and .table()" in repr(found) and "beta.sd" in repr(found)
    found.save(tmp_path / "fit.nc")
    loaded = jaxepi.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(found) and len(loaded.plot("residuals").axes) == 2
    assert loaded.plot(log=True).axes[0].get_yscale() == "symlog"


@pytest.mark.slow
def test_rt_and_predictions_go_on_as_the_walk_does(found):
    rt, run = found.rt(ahead=70), found.simulate(days=245)
    exact = found["beta"][np.arange(245) // 7] / GAMMA * run["S"][:245] / 1e6
    table = rt.table()[:245]
    assert (abs(table["median"] - exact) < 0.2 * table["sd"]).all()  # Five Monte Carlo errors.
    assert rt.reliable.tolist() == [True] * 246 + [False] * 70
    before, after = (np.log(rt.upper / rt.lower)[[244, -2]] / 3.92) ** 2
    assert (after - before) ** 0.5 == pytest.approx(found["beta.sd"] * 10**0.5, rel=0.25)
    draws = found.predict(ahead=28)["infection"]
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)[:, :245]
    means = infections(np.repeat(BETA, 7, 1))
    new = scattered(np.random.default_rng(2), np.repeat(means, 200, 0), 30)
    inside = ((low <= new) & (high >= new))[:, means[0] > 50]  # Small counts tie with the limits.
    assert draws.shape == (1000, 273) and 0.87 < inside.mean() < 0.93
    labels = [line.get_label() for line in found.plot(ahead=28).axes[0].lines]
    assert "end of the data" in labels


@pytest.mark.slow
def test_a_plain_fits_predictions_have_its_own_errors_and_aic_picks_the_true_model():
    mean = infections(np.full((1, 30), 0.5))[0]
    counts = np.random.default_rng(0).poisson(mean)
    seen = Observed(counts, np.arange(1, 31), incidence="infection", noise=jaxepi.Poisson())
    right = jaxepi.fit(jaxepi.sir(), dict(beta=Free(0.4), gamma=GAMMA), START, seen, start=0)
    with pytest.warns(jaxepi.JaxepiWarning, match="shows lack of fit"):
        wrong = jaxepi.fit(jaxepi.sir(), dict(beta=Free(0.4), gamma=0.2), START, seen, start=0)
    ends = infections(np.repeat(right.table().loc[["beta"], ["lower", "upper"]].values.T, 35, 1))
    drawn = right.predict(ahead=5, noise=False)["infection"][:, -1].quantile([0.025, 0.975])
    assert np.diff(drawn) == pytest.approx(np.diff(ends[:, -1]), rel=0.1)
    table = jaxepi.compare_models(dict(wrong=wrong, right=right))
    assert table.index[0] == "right" and table["value"]["right"] == pytest.approx(
        2 * right.loss + 2
    )


def test_what_a_walk_cannot_do_is_refused(found):
    free, seen = dict(beta=RandomWalk(0.3, 0.1), gamma=GAMMA), Observed(COUNTS, prevalence="I")
    with pytest.raises(InputError, match="needs a likelihood"):
        jaxepi.fit(jaxepi.sir(), free, START, seen)
    with pytest.raises(InputError, match="needs a value for beta"):
        jaxepi.log_likelihood(jaxepi.sir(), free, START, seen)
    with pytest.raises(InputError, match="not both"):
        found.predict([1, 2], ahead=3)
    with pytest.raises(InputError, match="must map names to fits"):
        jaxepi.compare_models([found])


@pytest.mark.slow
def test_a_walk_in_r0_is_the_walk_in_beta_also_under_jit(found):
    seen = Observed(
        COUNTS, np.arange(1, 246), incidence="infection", noise=jaxepi.NegativeBinomial(30)
    )
    walk = RandomWalk(Free(1.4), float(found["beta.sd"]))
    free = dict(R0=walk, beta=jaxepi.Derived(lambda p: p.R0 * p.gamma), gamma=GAMMA)

    def path():
        return jaxepi.fit(jaxepi.sir(), free, START, seen, start=0)["R0"]

    np.testing.assert_allclose([path(), jax.jit(path)()], [found["beta"] / GAMMA] * 2, rtol=5e-3)


@pytest.mark.slow
def test_a_day_with_no_reports_has_a_factor_of_zero():
    days = np.arange(1, 43)
    counts = np.random.default_rng(0).poisson(
        infections(np.full((1, 42), 0.4))[0] * (days % 7 != 6)
    )
    seen = Observed(
        counts, days, incidence="infection", weekday=True, reporting=6 / 7, noise=jaxepi.Poisson()
    )
    found = jaxepi.fit(jaxepi.sir(), dict(beta=Free(0.5), gamma=GAMMA), START, seen, start=0)
    np.testing.assert_allclose(found["weekday"], [7 / 6] * 6 + [0], atol=0.05)
    resampled = jaxepi.bootstrap(found, resamples=20)
    assert resampled.table().index.equals(found.table().index)
    assert (resampled.predict(ahead=7)["infection"].sel(time=48) == 0).all()


@pytest.mark.medium
@pytest.mark.parametrize("call", [jaxepi.fit, partial(jaxepi.sample, sampler="laplace")])
def test_a_walk_that_misfits_is_not_told_to_become_one(call):
    means = infections(np.repeat([[0.5, 0.3] * 4], 5, 1))[0]
    counts = np.random.default_rng(0).poisson(means)
    seen = jaxepi.Observed(counts, np.arange(1, 41), incidence="infection", noise=jaxepi.Poisson())
    beta = jaxepi.RandomWalk(LogNormal(-1, 0.5), 0.3, every=20)
    with pytest.warns(jaxepi.JaxepiWarning) as said:
        call(jaxepi.sir(), dict(beta=beta, gamma=0.25), START, seen, start=0)
    text = " ".join(str(x.message) for x in said)
    assert "smaller `every`" in text and "RandomWalk" not in text
