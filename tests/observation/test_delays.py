import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpyro import distributions
from scipy import integrate, stats

import jaxepi
from jaxepi import Delay, Free, InputError, Observed, Pooled, RandomWalk, Steps
from jaxepi.observation.delays import lags_of
from jaxepi.observation.reports import VaryingDelay, delayed

SIR, RATES, START = jaxepi.sir(), dict(beta=0.5, gamma=0.2), dict(S=9990, I=10)
DATES = pd.date_range("2020-03-04", periods=43)  # From a Wednesday.
WEEK = np.array([0.7, 1.1, 1.3, 1.2, 1.2, 0.9, 0.6])


def censored(law, count):
    def share(u, lag):
        return law.cdf(lag + 1 - u) - law.cdf(lag - u)

    return np.array([integrate.quad(share, 0, 1, (lag,))[0] for lag in range(count)])


@pytest.mark.parametrize(
    ("delay", "law"),
    [
        (Delay(6, 3), stats.gamma(4, scale=1.5)),
        (stats.gamma(0.7, scale=3), stats.gamma(0.7, scale=3)),
        (distributions.LogNormal(1.5, 0.4), stats.lognorm(0.4, scale=np.exp(1.5))),
    ],
)
def test_every_form_is_censored_at_both_ends(delay, law):
    lags = lags_of("delay", delay)
    np.testing.assert_allclose(lags[:12], censored(law, 12), atol=2e-6)
    interval = jaxepi.SerialInterval(delay).probabilities()
    np.testing.assert_allclose(interval, [0, lags[0] + lags[1], *lags[2:]])


def test_a_law_of_whole_days_is_taken_as_it_is():
    for law in (stats.poisson(3), distributions.Poisson(3.0)):
        np.testing.assert_allclose(lags_of("delay", law)[:9], stats.poisson.pmf(range(9), 3), 1e-6)


@given(st.floats(1, 15), st.floats(0.4, 1.2))
def test_an_unknown_delay_has_the_closed_forms_probabilities(mean, spread):
    found = VaryingDelay(dict(mean=mean, sd=spread * mean), None, 400).probabilities()
    exact = Delay(mean, spread * mean).probabilities()[:400]
    np.testing.assert_allclose(found[: len(exact)], exact, atol=2e-4)


def test_the_convolution_and_its_gradients_match_the_librarys():
    people, lags, weights = map(np.random.default_rng(0).random, (11, 6, 11))
    ours = jax.value_and_grad(lambda *both: delayed(*both) @ weights, (0, 1))(people, lags)
    theirs = jax.value_and_grad(lambda *x: jax.numpy.convolve(*x)[:11] @ weights, (0, 1))(
        people, lags
    )
    jax.tree.map(np.testing.assert_allclose, ours, theirs)


@pytest.mark.parametrize("kind", ["daily", "weekly", "totals"])
def test_the_likelihood_matches_one_written_out(kind):
    new = np.asarray(jaxepi.simulate(SIR, RATES, START, days=42).incidence["infection"][1:])
    lags = censored(stats.gamma(4, scale=1.5), 60)
    mean = np.convolve(np.append(np.full(60, 2.0), new), lags)[60:102]
    mean *= np.where(np.arange(1, 43) <= 17, 0.2, 0.5)
    how = dict(delay=Delay(6, 3), pipeline=2, reporting=Steps(["2020-03-21"], [0.2, 0.5]))
    if kind == "weekly":
        mean, dates = mean.reshape(6, 7).sum(1), DATES[7::7]
    else:
        mean, dates, how = mean * WEEK[DATES[1:].day_of_week], DATES[1:], how | dict(weekday=WEEK)
    mean = mean.cumsum() if kind == "totals" else mean
    counts = np.random.default_rng(0).poisson(mean)
    how["cumulative" if kind == "totals" else "incidence"] = "infection"
    observed = Observed(counts, dates, noise=jaxepi.Poisson(), **how)
    found = jaxepi.log_likelihood(SIR, RATES, START, observed, start=DATES[0])
    assert found == pytest.approx(stats.poisson.logpmf(counts, mean).sum(), rel=1e-5)


def flow(values=(1.0,) * 20, times=None, **how):
    return Observed(np.array(values), times, incidence="infection", noise=jaxepi.Poisson(), **how)


@pytest.mark.parametrize(
    ("beta", "observed", "message"),
    [
        (0.5, lambda: flow(times=7 * np.arange(20), weekday=True), "needs daily values"),
        (0.5, lambda: flow(delay=Delay(30, 5)), "mean of 30 days, but the series ends 20"),
        (Pooled(0.5, 0.1), flow, "Pooled, but the data have no groups"),
        (0.5, lambda: flow(delay=[6, 3]), r"name them: Delay\(mean"),
        (0.5, lambda: flow(delay=stats.norm(2, 2)), "cannot be negative"),
        (0.5, lambda: flow(times=np.arange(20) / 2, delay=Delay(2, 1)), "must be whole days"),
        (0.5, lambda: flow(weekday=[1, 2]), "7 factors"),
        (0.5, lambda: flow(reporting=Steps([3], [0.5, 2])), "must lie from 0 to 1"),
        (RandomWalk(0.5, 0.1, every=30), flow, "the data span only 20"),
        (RandomWalk(0.5, -1), flow, "beta.sd is -1, but must be positive"),
        (jaxepi.Seasonal(RandomWalk(0.5, 0.1), 0.1), flow, "stands for a whole parameter"),
    ],
)
@pytest.mark.parametrize("call", [jaxepi.fit, jaxepi.sample, jaxepi.log_likelihood])
def test_bad_input_is_refused_before_any_compiling(call, beta, observed, message, compilations):
    with pytest.raises(InputError, match=message):
        call(SIR, RATES | dict(beta=beta), START, observed(), start=-1)
    assert not compilations


def test_reports_that_need_a_pipeline_say_so():
    with pytest.raises(InputError, match=r"a value for delay.mean, pipeline"):
        observed = flow([50] * 20, delay=Delay(Free(8), 2))
        jaxepi.log_likelihood(SIR, RATES, START, observed, start=-1)


@pytest.mark.slow
def test_a_distributions_field_is_estimated_and_its_gradient_lowers_for_cuda():
    new = np.asarray(jaxepi.simulate(SIR, RATES, START, days=42).incidence["infection"][1:])
    counts = np.convolve(new, censored(stats.lognorm(0.4, scale=np.exp(1.5)), 42))[:42].round()

    def observed(log_median):
        delay = distributions.LogNormal(log_median, 0.4, validate_args=False)
        return flow(counts, np.arange(1, 43), delay=delay)

    found = jaxepi.fit(SIR, RATES, START, observed(Free(1.0)), start=0)
    assert found["delay.loc"] == pytest.approx(1.5, abs=0.01)
    slope = jax.jit(
        jax.grad(lambda x: jaxepi.log_likelihood(SIR, RATES, START, observed(x), start=0))
    )
    assert abs(slope(found["delay.loc"])) < 1e-3 * slope(1.4)
    assert slope.trace(1.4).lower(lowering_platforms=("cuda",)).as_text()
