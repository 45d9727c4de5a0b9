"""Default intervals, on simulated data whose truth is known."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxepi
from jaxepi import Delay, Free, InputError, NegativeBinomial, Observed, Poisson, fit, simulate

SIR, TRUTH, FREE = jaxepi.sir(), dict(beta=0.4, gamma=0.2), dict(beta=Free(0.5), gamma=Free(0.25))
DAYS, SETS = np.arange(1, 81), 400
DRAIN = jaxepi.Model(dict(exit=jaxepi.Flow("A", "B", lambda t, x, p: p.rate)), ["rate"])


def new_cases(initial, **options):
    return np.asarray(simulate(SIR, TRUTH, initial, days=80, **options).incidence["infection"])[
        ..., 1:
    ]


def cover(fits, **truth):
    rows = {name: fits.table().xs(name, level="quantity") for name in truth}
    shares = [((x["lower"] <= truth[n]) & (truth[n] <= x["upper"])).mean() for n, x in rows.items()]
    print(np.array(shares), np.array([(x["upper"] - x["lower"]).median() for x in rows.values()]))
    return shares


def noted(call, *arguments, **options):
    """Among hundreds of sound fits a few may warn, and the callers count them."""
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", jaxepi.JaxepiWarning)
        result = call(*arguments, **options)
    return result, sum(int(str(x.message).split()[1]) for x in given)


def test_the_errors_of_fractions_are_those_of_hc3_on_the_rises_of_totals():
    times = np.arange(1.0, 16)
    rises = -np.diff(np.exp(-0.2 * times), prepend=1) * np.random.default_rng(0).gamma(9, 1 / 9, 15)
    totals = np.where(times == 4, np.nan, rises.cumsum())
    fitted = fit(
        DRAIN, dict(rate=Free(0.3)), dict(A=1), Observed(totals, times, cumulative="exit"), start=0
    )

    def errors(rate):
        return np.diff((1 - np.exp(-rate * times) - totals)[times != 4], prepend=0)

    best = optimize.least_squares(errors, 0.3, "3-point", xtol=1e-14, gtol=1e-14)
    slopes = best.jac[:, 0] / (best.jac**2).sum()
    sd = np.sqrt(((slopes * best.fun / (1 - slopes * best.jac[:, 0])) ** 2).sum())
    assert fitted.table().loc["rate", ["value", "sd"]].tolist() == pytest.approx(
        [*best.x, sd], 1e-4
    )
    assert "allow for independent errors of any size." in repr(fitted)


def test_the_error_of_exact_counts_is_that_of_a_death_process():
    times = np.arange(1.0, 11)
    left = np.exp(-0.2 * times)
    seen = Observed(500 * left, times, prevalence="A")
    fitted = fit(DRAIN, dict(rate=Free(0.3)), dict(A=500), seen, start=0)
    covariance = 500 * (np.minimum.outer(left, left) - np.outer(left, left))
    slopes = 500 * times * left / ((500 * times * left) ** 2).sum()
    assert fitted.table()["sd"]["rate"] == pytest.approx(
        (slopes @ covariance @ slopes) ** 0.5, 0.02
    )
    assert "and process noise" in repr(fitted)
    draws = fitted.predict([10], noise=False)["A"].values.ravel()
    students = fitted.table()["sd"]["rate"] * stats.t(9).std()
    assert (-np.log(draws / 500) / 10).std() == pytest.approx(students, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [10, 1000])
@pytest.mark.parametrize("kind", ["poisson", "overdispersed", "totals", "epidemics"])
def test_least_squares_covers(kind, seed):
    initial, random = dict(S=999 * seed, I=seed), np.random.default_rng(1)
    means = new_cases(initial) * (
        random.gamma(5, 0.2, (SETS, 80)) if kind == "overdispersed" else 1
    )
    counts, how = random.poisson(means, (SETS, 80)), dict(incidence="infection")
    if kind == "epidemics":
        counts = new_cases(initial, method="gillespie", replicates=SETS)
    if kind == "totals":
        counts, how = counts.cumsum(1), dict(cumulative="infection")
    fits, warned = noted(fit, SIR, FREE, initial, Observed(counts, DAYS, **how), start=0)
    assert min(cover(fits, R0=2, **TRUTH)) >= (0.87 if kind == "epidemics" else 0.9)
    assert warned <= SETS / 15


@pytest.mark.slow
def test_groups_that_share_an_unknown_add_their_information():
    def sd(counts):
        seen = Observed(counts, DAYS, incidence="infection")
        free = dict(beta=Free(0.5, shared=True), gamma=Free(0.25))
        return np.ravel(fit(SIR, free, initial, seen, start=0).to_xarray()["sd"])[0]

    initial = dict(S=9990, I=10)
    assert sd(np.tile(new_cases(initial), (4, 1))) == pytest.approx(
        sd(new_cases(initial)) / 2, 0.01
    )


@pytest.mark.slow
def test_least_squares_still_warns_of_a_shape_that_chance_cannot_explain():
    initial, measures = dict(S=999_000, I=1000), jaxepi.Steps([15, 35], [0.4, 0.15, 0.45])
    run = simulate(SIR, dict(beta=measures, gamma=0.2), initial, days=80)
    counts = np.random.default_rng(0).poisson(run.incidence["infection"][1:])
    with pytest.warns(jaxepi.JaxepiWarning, match="come in runs"):
        fit(SIR, FREE, initial, Observed(counts, DAYS, incidence="infection"), start=0)


@pytest.mark.slow
def test_poisson_counts_under_a_free_dispersion_seldom_warn():
    initial = dict(S=9990, I=10)
    counts = np.random.default_rng(1).poisson(new_cases(initial), (SETS, 80))
    seen = Observed(counts, DAYS, incidence="infection", noise=NegativeBinomial(Free(10)))
    fits, warned = noted(fit, SIR, FREE, initial, seen, start=0)
    assert min(cover(fits, R0=2, **TRUTH)) >= 0.9
    assert warned <= SETS / 15


def delayed_reports(delay, first):
    """From the day `first` of an outbreak on, with the state of that day."""
    initial = dict(S=99_990, I=10)
    means = np.convolve(new_cases(initial), delay)[first:80]
    run = simulate(SIR, TRUTH, initial, days=80)
    counts = np.random.default_rng(1).poisson(means, (SETS, len(means)))
    seen = Observed(counts, DAYS[: len(means)], incidence="infection", noise=Poisson(), delay=delay)
    return {name: float(run[name][first]) for name in "SIR"}, seen


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "first"), [(7, 20), (2, 20), (4, 15), (7, 0)])
def test_data_that_begin_in_mid_outbreak_get_their_pipeline_estimated(mean, first):
    lags = np.diff(stats.gamma(5, scale=mean / 5).cdf(np.arange(40) - 0.5))
    state, seen = delayed_reports(lags / lags.sum(), first)
    fits = noted(fit, SIR, FREE, state, seen, start=0)[0]
    assert ("pipeline" in fits.to_xarray()["quantity"]) == (first > 0)
    assert min(cover(fits, R0=2, **TRUTH)) >= 0.9


def test_a_likelihood_asks_for_the_pipeline_that_it_cannot_estimate():
    seen = Observed(
        [90, 110, 130, 160], [1, 2, 3, 4], incidence="infection", delay=Delay(3, 1), noise=Poisson()
    )
    with pytest.raises(InputError, match="needs a value for pipeline"):
        jaxepi.log_likelihood(SIR, TRUTH, dict(S=9000, I=500), seen, start=0)


@pytest.mark.slow
def test_a_delay_that_outgrows_its_start_is_lengthened():
    initial, times = dict(S=99_990, I=10), np.arange(1, 241)
    cases = simulate(SIR, TRUTH, initial, days=240).incidence["infection"][1:]
    lags = np.diff(stats.gamma(9, scale=60 / 9).cdf(np.arange(400) - 0.5))
    counts = np.random.default_rng(0).poisson(np.convolve(cases, lags)[:240])
    delay = Delay(Free(15), Free(5))
    seen = Observed(counts, times, incidence="infection", delay=delay, noise=Poisson())
    fitted = fit(SIR, TRUTH, initial, seen, start=0)
    assert [fitted["delay.mean"], fitted["delay.sd"]] == pytest.approx([60, 20], rel=0.02)


@pytest.mark.medium
def test_the_bootstrap_of_a_likelihood_redraws_from_its_noise():
    initial = dict(S=9990, I=10)
    counts = np.random.default_rng(0).poisson(new_cases(initial))
    fitted = fit(
        SIR, FREE, initial, Observed(counts, DAYS, incidence="infection", noise=Poisson()), start=0
    )
    np.testing.assert_allclose(jaxepi.bootstrap(fitted).table()["sd"], fitted.table()["sd"], 0.1)


@pytest.mark.slow
def test_the_bootstrap_of_a_likelihood_covers():
    initial = dict(S=9990, I=10)
    counts = np.random.default_rng(1).poisson(new_cases(initial), (200, 80))
    seen = Observed(counts, DAYS, incidence="infection", noise=Poisson())
    fits = noted(fit, SIR, FREE, initial, seen, start=0)[0]
    assert min(cover(jaxepi.bootstrap(fits), R0=2, **TRUTH)) >= 0.9


@pytest.mark.slow
def test_intervals_cover_along_the_ridge_of_early_growth():
    means = 0.3 * new_cases(dict(S=1e6, I=20))[:30]
    counts = np.random.default_rng(1).poisson(means, (200, 30))
    seen = Observed(counts, DAYS[:30], incidence="infection", reporting=Free(0.5), noise=Poisson())
    fits = noted(fit, SIR, FREE, dict(S=1e6, I=Free(10)), seen, start=0)[0]
    assert min(cover(fits, R0=2, **TRUTH)) >= 0.9


@pytest.mark.slow
def test_a_profile_follows_a_ridge_to_where_scipy_ends_it(tmp_path):
    def means(beta, growth, seed, reporting):
        def field(t, y):
            new = beta * (1e6 - y[0]) * y[1] / (1e6 + seed)
            return new, new - (beta - growth) * y[1]

        path = integrate.solve_ivp(
            field, (0, 25), [0, seed], t_eval=range(26), rtol=1e-9, atol=1e-9
        )
        return reporting * np.diff(path.y[0])

    counts = np.random.default_rng(3).poisson(means(0.5, 0.25, 20, 0.3))
    seen = Observed(counts, DAYS[:25], incidence="infection", reporting=Free(0.5), noise=Poisson())
    fitted = fit(SIR, FREE, dict(S=1e6, I=Free(10)), seen, start=0)
    profile = fitted.profile("beta")
    lower, upper = profile.interval
    assert fitted.table().loc["beta", ["lower", "upper"]].tolist() == pytest.approx(
        [lower, upper], 1e-3
    )

    def loss(x):
        return -stats.poisson.logpmf(counts, means(upper, *x)).sum()

    bounds, options = [(0, 1), (0.01, 9), (0, 1)], dict(fatol=1e-6, maxiter=3000)
    end = optimize.minimize(
        loss, [0.25, 0.2, 0.9], method="Nelder-Mead", bounds=bounds, options=options
    )
    assert 2 * (end.fun - fitted.loss) == pytest.approx(stats.chi2(1).ppf(0.95), abs=0.02)
    table = profile.table()
    assert (
        (table["deviance"] < 3.84) == ((table.index > lower * 1.001) & (table.index < upper))
    ).mean() > 0.95
    assert profile.plot().axes
    with pytest.raises(InputError, match="Did you mean 'beta'"):
        fitted.profile("bet")


@pytest.mark.slow
def test_a_fit_carries_on_from_a_better_one_that_its_profile_finds():
    rate = jaxepi.Derived(
        lambda p: 0.2 + (jnp.log(p.x) - 3) ** 2 * (jnp.log(p.x) ** 2 + 0.3) / 1200
    )
    counts = np.round(1000 * np.exp(-0.2 * DAYS[:8]))
    seen = Observed(counts, DAYS[:8], prevalence="A", noise=Poisson())
    arguments = DRAIN, dict(rate=rate, x=Free(1.0)), dict(A=1000), seen
    assert jax.jit(lambda: fit(*arguments, start=0)["x"])() < 1.5  # It makes no profile.
    for how in dict(starts=1, interval="profile"), {}:  # Spare starts find it too.
        assert fit(*arguments, start=0, **how)["x"] == pytest.approx(np.e**3, 0.3)
