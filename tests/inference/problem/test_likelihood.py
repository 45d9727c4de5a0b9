import jax
import numpy as np
import numpyro
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import Binomial, Gaussian, InputError, NegativeBinomial, Observed, Poisson

SIR, RATES, START = jaxepi.sir(), dict(beta=0.6, gamma=0.2), dict(S=990, I=10)
DAYS, COUNTS = np.array([1, 2.5, 7, 20]), np.array([5, 0, np.nan, 60])


def slopes(t, y):
    return -0.6 * y[0] * y[1] / 1000, 0.6 * y[0] * y[1] / 1000 - 0.2 * y[1]


EXACT = solve_ivp(slopes, (0, 40), [990, 10], "DOP853", dense_output=True, rtol=1e-12).sol
ILL = EXACT(DAYS)[1]


def infected_by(days):
    return 990 - EXACT(days)[0]


def score(observed, start=0):
    method = jaxepi.ODE(rtol=1e-11)
    return jaxepi.log_likelihood(SIR, RATES, START, observed, start=start, method=method)


@pytest.mark.parametrize(
    ("noise", "exact"),
    [
        (Gaussian([1, 2, 3, 4]), stats.norm.logpdf(COUNTS, 0.4 * ILL, [1, 2, 3, 4])),
        (Poisson(), stats.poisson.logpmf(COUNTS, 0.4 * ILL)),
        (Binomial([90, 9, 9, 700]), stats.binom.logpmf(COUNTS, [90, 9, 9, 700], 0.4 * ILL / 1000)),
    ],
    ids=["gaussian", "poisson", "survey"],
)
def test_each_noise_matches_scipy_with_gaps_irregular_times_and_reporting(noise, exact):
    observed = Observed(COUNTS, DAYS, prevalence="I", noise=noise, reporting=0.4)
    assert score(observed) == pytest.approx(np.nansum(exact), rel=1e-7)


@given(power=st.floats(-3, 5), count=st.integers(0, 10**6))
def test_the_negative_binomial_matches_scipy(power, count):
    k, counts = 10**power, np.nan_to_num(COUNTS, nan=count)
    observed = Observed(counts, DAYS, prevalence="I", noise=NegativeBinomial(k))
    exact = stats.nbinom.logpmf(counts, k, k / (k + ILL)).sum()
    assert score(observed) == pytest.approx(exact, rel=1e-7)


def test_the_negative_binomial_tends_to_the_poisson():
    observed = Observed(COUNTS, DAYS, prevalence="I", noise=NegativeBinomial(1e15))
    assert score(observed) == pytest.approx(np.nansum(stats.poisson.logpmf(COUNTS, ILL)), rel=1e-7)


def test_binomial_reporting_thins_the_modelled_people():
    def thinned(count):
        return score(Observed([count], [0], prevalence="I", noise=Binomial(), reporting=0.3))

    assert thinned(4) == pytest.approx(stats.binom.logpmf(4, 10, 0.3))
    assert thinned(11) == -np.inf


def test_weekly_incidence_prevalence_and_totals_combine_on_dates():
    sundays = pd.date_range("2020-03-08", periods=3, freq="7D")
    weekly = pd.Series([150, np.nan, 200], sundays)
    observed = [
        Observed(weekly, incidence="infection", noise=Poisson()),
        Observed([30, 280], ["2020-03-04", "2020-03-17"], prevalence="I", noise=Poisson()),
        Observed([400], ["2020-03-12"], cumulative="infection", baseline=50, noise=Gaussian(9)),
    ]
    exact = np.nansum(stats.poisson.logpmf(weekly, np.diff(infected_by([0, 7, 14, 21]))))
    exact += stats.poisson.logpmf([30, 280], EXACT([3, 16])[1]).sum()
    exact += stats.norm.logpdf(400, 50 + infected_by(11), 9)
    assert score(observed, "2020-03-01") == pytest.approx(exact, rel=1e-7)


def test_a_count_from_before_the_initial_state_is_left_out_with_a_warning():
    with pytest.warns(jaxepi.JaxepiWarning, match="before the initial state"):
        found = score(Observed([4, 7, 9], incidence="infection", noise=Poisson()))
    assert found == pytest.approx(
        stats.poisson.logpmf([7, 9], np.diff(infected_by([0, 1, 2]))).sum()
    )


def test_totals_run_on_from_the_one_observed_at_the_start():
    found = score(Observed([100, 107, 119], cumulative="infection", noise=Gaussian(2)))
    assert found == pytest.approx(stats.norm.logpdf([7, 19], infected_by([1, 2]), 2).sum())


def test_one_stratum_can_be_observed():
    model = jaxepi.Model(
        dict(exit=jaxepi.Flow("A", "B", lambda t, x, p: p.rate)),
        dict(rate="age"),
        strata=dict(age=["child", "adult"]),
    )
    observed = [
        Observed([3], [2], prevalence="A", stratum=dict(age="adult"), noise=Poisson()),
        Observed([9], [2], incidence="exit", noise=Poisson()),
    ]
    found = jaxepi.log_likelihood(model, dict(rate=[0.1, 0.5]), dict(A=[20, 10]), observed, start=0)
    left = np.exp([-0.2, -1]) * [20, 10]
    assert found == pytest.approx(stats.poisson.logpmf([3, 9], [left[1], 30 - left.sum()]).sum())


def test_it_serves_in_a_users_numpyro_program_where_a_failure_is_impossible():
    def program():
        beta = numpyro.sample("beta", numpyro.distributions.Normal(0, 1))
        observed = Observed(COUNTS, DAYS, prevalence="I", noise=Poisson())
        rates = RATES | dict(beta=beta)
        numpyro.factor("data", jaxepi.log_likelihood(SIR, rates, START, observed, start=0))

    density = jax.jit(lambda b: numpyro.infer.util.log_density(program, (), {}, dict(beta=b))[0])
    exact = stats.norm.logpdf(0.6) + np.nansum(stats.poisson.logpmf(COUNTS, ILL))
    assert density(0.6) == pytest.approx(exact, rel=1e-6)
    assert density(-0.6) == -np.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(values=[1, -2, 3]), "is -2 at time 1. A count cannot be negative"),
        (dict(values=[1, 2.5, 3]), "whole counts"),
        (dict(values=[1, np.inf, 3]), "NaN"),
        (dict(times=[0, 2, 1]), "sorted"),
        (dict(times=[0, 1]), "3 values but 2 times"),
        (dict(prevalence="i"), "Did you mean 'I'"),
        (dict(prevalence="infection"), "is a flow"),
        (dict(incidence="infection"), "exactly one"),
        (dict(reporting=1.5), "from 0 to 1"),
        (dict(noise=None), "needs the noise"),
        (dict(noise=Gaussian(0)), "must be positive"),
        (dict(noise=Binomial(2)), "more than were `tested`"),
    ],
)
def test_bad_observations_name_their_cause(change, message):
    with pytest.raises(InputError, match=message):
        score(Observed(**dict(values=[1, 2, 3], prevalence="I", noise=Poisson()) | change))


def test_large_counts_in_float32_are_refused():
    with jax.enable_x64(False), pytest.raises(InputError, match="float64"):
        score(Observed([1, 2, 3e6], prevalence="I", noise=Poisson()))
