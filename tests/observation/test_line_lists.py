import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.distributions import LogNormal
from scipy import integrate, optimize, stats

import jaxepi
from jaxepi import Delay, Free, InputError, JaxepiWarning, Observed, Poisson

SIR, RATES, START = jaxepi.sir(), dict(beta=0.5, gamma=0.2), dict(S=9990, I=10)


def gamma(mean, sd):
    return stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)


def line_list(seed, cases=600, growth=0.15, days=40, law=None):
    """The days of both events, in continuous time. Those still to come are NaN."""
    random = np.random.default_rng(seed)
    first = np.log1p(random.random(cases) * np.expm1(growth * days)) / growth
    second = first + (law or gamma(7, 4)).rvs(cases, random)
    return np.floor(first), np.where(second < days, np.floor(second), np.nan)


def as_dates(days):
    return pd.Series(pd.Timestamp("2020-03-01") + pd.to_timedelta(days, unit="D"))


FIRST, SECOND = line_list(0)


@pytest.fixture(scope="module")
def estimate():
    return Delay.from_dates(FIRST, SECOND)


def log_likelihood(mean, sd, today=39):
    """Over where in its day the first event fell."""
    law, seen = gamma(mean, sd), ~np.isnan(SECOND)
    lags, windows = (SECOND - FIRST)[seen].astype(int), (today - FIRST)[seen].astype(int)
    by_end = integrate.quad_vec(lambda u: law.cdf(np.arange(today + 2) - u), 0, 1, epsrel=1e-10)[0]
    return np.log((by_end[lags + 1] - by_end[lags]) / by_end[windows + 1]).sum()


def test_the_estimate_and_its_limits_are_those_of_the_likelihood_by_quadrature(estimate):
    table, best = estimate.table(), log_likelihood(estimate.mean, estimate.sd)
    for step in 1e-3 * np.array([[1, 0], [0, 1], [1, 1], [-1, 0], [0, -1], [-1, -1]]):
        assert log_likelihood(*table["value"] * (1 + step)) < best
    mean, sd = table.loc["mean", "upper"], table.loc["sd", "lower"]
    for profile in (lambda x: log_likelihood(mean, x), lambda x: log_likelihood(x, sd)):
        lowest = optimize.minimize_scalar(lambda x, f=profile: -f(x), bounds=(3, 9)).fun
        assert 2 * (best + lowest) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
    exact = Delay(estimate.mean, estimate.sd).probabilities()
    np.testing.assert_array_equal(estimate.probabilities()[: len(exact)], exact)
    assert f"average {np.nanmean(SECOND - FIRST):.3g} days" in repr(estimate)
    assert estimate.to_xarray()["expected"].sum() == pytest.approx(np.isfinite(SECOND).sum())


def test_a_large_list_gives_the_truth_where_the_naive_mean_is_far_short():
    first, second = line_list(1, 50_000)
    table = Delay.from_dates(first, second, level=0.999).table()
    assert (table["lower"] < [7, 4]).all() and (table["upper"] > [7, 4]).all()
    assert (table["upper"] - table["lower"] < 0.4).all() and np.nanmean(second - first) < 5.3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cases", "growth", "days", "mean", "sd"),
    [(600, 0.15, 40, 7, 4), (150, 0.2, 30, 7, 4), (40, 0.05, 60, 5, 2), (300, 0.2, 30, 1.5, 2)],
)
def test_intervals_cover_in_growing_epidemics(cases, growth, days, mean, sd):
    rows, truth = [], np.array([mean, sd])
    for seed in range(400):
        first, second = line_list(seed, cases, growth, days, gamma(mean, sd))
        try:
            with warnings.catch_warnings(record=True, action="always") as cautions:
                estimate = Delay.from_dates(first, second)
        except InputError as error:
            assert "cannot bound" in str(error)
            continue
        table, prior, lags = estimate.table(), estimate.to_xarray(), second - first
        gap = np.log(truth) - prior["log_mean"].values
        jointly = gap @ np.linalg.solve(prior["log_covariance"], gap) < stats.chi2.ppf(0.95, 2)
        naive = abs(np.nanmean(lags) - mean) < 1.96 * stats.sem(lags, nan_policy="omit")
        covered = (table["lower"] < truth) & (truth < table["upper"])
        means = estimate.mean, np.nanmean(lags), np.isfinite(lags).sum()
        rows.append([*covered, jointly, naive, len(cautions), *means])
    names = ["mean", "sd", "prior", "naive", "warned", "estimate", "naive estimate", "pairs"]
    shares = pd.DataFrame(rows, columns=names, dtype=float).mean()
    print(len(rows), shares.round(3).to_dict())
    assert len(rows) > 360 and shares["warned"] < 0.01
    assert shares[["mean", "sd", "prior"]].between(0.92, 0.98).all()
    assert abs(shares["estimate"] - mean) < abs(shares["naive estimate"] - mean) / 2


@pytest.mark.parametrize(
    "form",
    [
        lambda dates: dates + pd.Timedelta(hours=23),
        lambda dates: dates.dt.tz_localize("Asia/Tokyo").sample(frac=1),
        lambda dates: dates.to_numpy(),
        lambda dates: dates.dt.date.dropna(),
        lambda dates: dates.dt.strftime("%Y-%m-%d").fillna("").tolist(),
        lambda dates: dates.dt.strftime("%d/%m/%Y").fillna("unknown"),
    ],
)
def test_dates_come_in_any_form(estimate, form):
    dated = Delay.from_dates(form(as_dates(FIRST)), form(as_dates(SECOND)))
    pd.testing.assert_frame_equal(dated.table(), estimate.table())
    assert dated.settings == dict(as_of="2020-04-09", left_out=np.isnan(SECOND).sum(), level=0.95)


@settings(max_examples=5)
@given(st.integers(33, 39), st.integers(-50, 50))
def test_as_of_gives_what_was_known_then(today, shift):
    known = today >= SECOND  # Rows enter such a list only with their second event.
    then = Delay.from_dates(FIRST[known] + shift, SECOND[known] + shift, as_of=today + shift)
    date = as_dates([today])[0]
    later = Delay.from_dates(as_dates(FIRST), as_dates(SECOND), as_of=date)
    pd.testing.assert_frame_equal(later.table(), then.table())


def test_a_list_that_is_long_complete_has_no_truncation():
    complete = Delay.from_dates(FIRST, SECOND, as_of=10**6)
    assert complete.mean == pytest.approx(np.nanmean(SECOND - FIRST), rel=2e-3)


def test_delays_that_are_not_gamma_are_warned_of():
    first, second = line_list(2, 2000, 0.05, 60, stats.uniform(0, 10))
    with pytest.warns(JaxepiWarning, match="do not follow a gamma"):
        assert Delay.from_dates(first, second).warnings


@pytest.mark.parametrize(
    ("first", "second", "options", "message"),
    [
        ([1, 5, 2], [3, 4, 9], {}, r"1 delay\(s\) are negative, as in row 1, from day 5 to day 4"),
        (SECOND, FIRST, {}, "earlier event first"),
        ([1, 2, 3], [4, 5], {}, "a date for each case"),
        ("onset", "report", {}, "a date for each case"),
        (0, [4, 5, 9], {}, "a date for each case"),
        ([], [], {}, "No row has both"),
        ([1, 2], [None, None], {}, "No row has both"),
        (["2020-03-01", "2020-03-02"], ["2020-03-04", "2020-02-31"], {}, "row 1 of `second`"),
        (["2020-03-01", "2020-03-02"], ["2020-03-04", 7], {}, "not a day like the others"),
        (["01/03/2020"], ["02/03/2020"], {}, "day first.*to_datetime"),
        (["2002-03-01"], ["2020-03-04"], {}, "years long"),
        ([1, 2, 3], [3, 4, 6], {}, "cannot give a variance"),
        (FIRST, SECOND, dict(as_of=-1), "The 0 pair"),
        (FIRST, SECOND, dict(as_of="2020-04-01"), "like day 39"),
        (FIRST, SECOND, dict(level=95), "level"),
        (np.zeros(15), np.repeat([0, 1, 2, 3, 4], [1, 2, 3, 4, 5]), {}, "cannot bound"),
    ],
)
def test_bad_input_is_refused(first, second, options, message):
    with pytest.raises(InputError, match=message):
        Delay.from_dates(first, second, **options)


def reports(delay, **options):
    infections = np.asarray(jaxepi.simulate(SIR, RATES, START, days=30).incidence["infection"][1:])
    counts = np.round(np.convolve(infections, Delay(7, 4).probabilities())[:30])
    how = dict(incidence="infection", noise=Poisson(), delay=delay) | options
    return Observed(counts, np.arange(1, 31), **how)


def test_it_is_a_known_delay_where_nothing_is_estimated(estimate):
    def uses(delay):
        seen = reports(delay)

        def value(beta):
            return jaxepi.log_likelihood(SIR, RATES | dict(beta=beta), START, seen, start=0)

        return jax.jit(value)(0.5), *jaxepi.SerialInterval(delay).probabilities()

    np.testing.assert_allclose(uses(estimate), uses(Delay(estimate.mean, estimate.sd)), 1e-12)


@pytest.mark.medium
def test_a_problem_has_it_once_as_an_unknown_with_its_intervals_for_a_prior(estimate):
    seen = [reports(estimate, name=name) for name in ("a", "b")]
    problem = jaxepi.ModelProblem(SIR, RATES | dict(beta=Free(0.4)), START, seen, start=0)
    assert list(problem.guess) == ["beta", "a.delay"]
    table, values = estimate.table(), {"beta": 0.5, "a.delay": np.array([7.5, 4.2])}
    logs = np.log(table[["lower", "upper"]].to_numpy())
    steps = 1e-3 * np.array([[1, 0], [0, 1], [1, 1]])
    best = log_likelihood(*table["value"])
    a, b, both = (
        2 * best - sum(log_likelihood(*table["value"] * np.exp(x)) for x in (step, -step))
        for step in steps
    )
    correlation = (a + b - both) / 2 / np.sqrt(a * b)
    sds = np.diff(logs).ravel() / 2 / stats.norm.ppf(0.975)
    covariance = np.outer(sds, sds) * [[1, correlation], [correlation, 1]]
    exact = stats.multivariate_normal.logpdf(np.log([7.5, 4.2]), logs.mean(1), covariance)
    assert problem.log_prior(values) == pytest.approx(exact - np.log(7.5 * 4.2), abs=1e-3)
    known = jaxepi.log_likelihood(SIR, RATES, START, reports(Delay(7.5, 4.2)), start=0)
    assert problem.log_likelihood(values) == pytest.approx(2 * float(known), rel=1e-6)


@pytest.mark.slow
def test_fits_and_posteriors_carry_its_uncertainty(estimate, tmp_path):
    def inputs(delay, beta, seed):
        return SIR, RATES | dict(beta=beta), dict(S=9990, I=seed), reports(delay)

    free, priors = (Free(0.4), Free(5)), (LogNormal(-0.7, 1), LogNormal(2.3, 2))
    problem = jaxepi.ModelProblem(*inputs(estimate, *free), start=0)
    fitted = jaxepi.fit(problem)
    table = fitted.table()
    known = jaxepi.fit(*inputs(Delay(estimate.mean, estimate.sd), *free), start=0).table()
    drawn = jaxepi.sample(*inputs(estimate, *priors), start=0).table()
    assert table.loc["beta", "sd"] > 1.5 * known.loc["beta", "sd"]
    for name, truth in {"beta": 0.5, "I(0)": 10, "delay[mean]": 7, "delay[sd]": 4}.items():
        assert table.loc[name, "lower"] < truth < table.loc[name, "upper"]
        assert drawn.loc[name, "sd"] == pytest.approx(table.loc[name, "sd"], rel=0.15)
    fitted.save(tmp_path / "fit.nc")
    estimate.save(tmp_path / "delay.nc")
    again = jaxepi.ModelProblem(*inputs(jaxepi.load(tmp_path / "delay.nc"), *free), start=0)
    forecast = jaxepi.load(tmp_path / "fit.nc", problem=again).forecast(3)
    np.testing.assert_allclose(forecast.draws, fitted.forecast(3).draws)


@pytest.mark.medium
def test_strata_groups_filters_and_rt_take_it(estimate):
    counts = reports(estimate)._values
    cases = jaxepi.Cases([counts, counts], np.arange(1, 31), groups=["young", "old"])
    seen = Observed(cases, incidence="infection", noise=Poisson(), delay=estimate)
    aged = jaxepi.stratify(SIR, dict(age=["young", "old"]), contacts=None)
    for model, initial in ((SIR, START), (aged, dict(S=[9990] * 2, I=[10] * 2))):
        fitted = jaxepi.fit(model, RATES | dict(beta=Free(0.4)), initial, seen, start=0)
        np.testing.assert_allclose(fitted["beta"], 0.5, rtol=0.02)
        assert np.ptp(np.reshape(fitted["delay"], (-1, 2)), 0).max() == 0

    def uses(delay):
        filtered = jaxepi.particle_filter(SIR, RATES, START, reports(delay), start=0)
        rt = jaxepi.estimate_rt(counts, [0, 0.3, 0.4, 0.3], method="renewal", delay=delay)
        return filtered.log_likelihood, *rt.table()["value"]

    np.testing.assert_allclose(uses(estimate), uses(Delay(estimate.mean, estimate.sd)))
