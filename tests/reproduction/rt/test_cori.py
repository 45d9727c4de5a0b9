from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxepi import Cases, SerialInterval, estimate_rt
from tests.reproduction.rt import rt_twins

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")

GIVEN = [0, 0.2, 0.4, 0.3, 0.1]
cori = partial(estimate_rt, method="cori", overdispersion=False)


@given(
    seed=st.integers(0, 999),
    window=st.integers(1, 20),
    prior=st.tuples(st.floats(0.5, 6), st.floats(0.5, 6)),
    level=st.floats(0.5, 0.999),
    gaps=st.lists(st.integers(1, 38), max_size=2),
)
def test_the_posterior_matches_a_plain_twin(seed, window, prior, level, gaps):
    local, imported = np.random.default_rng(seed).poisson([[9], [1]], (2, 40)).astype(float)
    local[0], imported[0], local[gaps] = 0, 3, np.nan
    options = dict(window=window, prior_mean=prior[0], prior_sd=prior[1], level=level)
    table = cori(local, GIVEN, imported=imported, **options).table().dropna(subset="value")
    assert len(table) >= 15
    for end, row in table.iloc[::5].iterrows():
        wanted = rt_twins.cori(local, imported, GIVEN, end - window + 1, end, *prior)
        found = row[["value", "sd", "lower", "upper", "q25"]].to_numpy(float)
        expected = [wanted.mean(), wanted.std(), *wanted.interval(level), wanted.ppf(0.25)]
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_exponential_growth_gives_the_euler_lotka_value():
    interval = SerialInterval(mean=4.7, sd=2.9)
    weights = interval.probabilities()
    wanted = 1 / (weights @ np.exp(-0.1 * np.arange(len(weights))))
    found = cori(1e5 * np.exp(0.1 * np.arange(90)), interval).value[-1]
    assert found == pytest.approx(wanted, rel=1e-8)


@pytest.mark.parametrize("level", [0.5, 0.95])
def test_the_interval_covers_a_known_rt_at_its_level(level):
    truth = np.where(np.arange(40) < 20, 1.5, 0.8)
    cases = rt_twins.renewal_outbreaks(truth, GIVEN, 2000, np.random.default_rng(0))
    estimate = cori(cases, GIVEN, level=level)
    for day in 19, 39:
        covered = (estimate.lower[:, day] < truth[day]) & (truth[day] < estimate.upper[:, day])
        assert stats.binomtest(int(covered.sum()), 2000, level).pvalue > 1e-3


def test_an_uncertain_interval_matches_epiestims_way_of_sampling_it():
    rng, cases = np.random.default_rng(0), np.round(5 * np.exp(0.15 * np.arange(30)))
    means = stats.truncnorm(-2, 2, loc=4, scale=1).rvs(1500, rng)
    sds = stats.truncnorm(-2, 2, loc=1.5, scale=0.5).rvs(1500, rng)
    draws = []
    for mean, sd in zip(means, sds, strict=True):
        pressure = np.convolve(cases, SerialInterval(mean=mean, sd=sd).probabilities())[23:30]
        draws.append(rng.gamma(1 + cases[-7:].sum(), 1 / (0.2 + pressure.sum()), 40))
    interval = SerialInterval(
        mean=4, sd=1.5, mean_error=1, sd_error=0.5, mean_range=(2, 6), sd_range=(0.5, 2.5)
    )
    found = cori(cases, interval).table().iloc[-1]
    # Four standard errors, each from 1,500 intervals.
    error = 4 * np.std(draws) / np.sqrt(1500)
    assert found["value"] == pytest.approx(np.mean(draws), abs=error)
    assert found["sd"] == pytest.approx(np.std(draws), abs=error)
    for name, share in dict(q025=0.025, median=0.5, q975=0.975).items():
        limit = 4 * np.sqrt(share * (1 - share) / 1500)
        assert np.mean(np.array(draws) < found[name]) == pytest.approx(share, abs=limit)
    assert found["sd"] > 4 * cori(cases, dict(mean=4, sd=1.5)).table()["sd"].iloc[-1]


def test_chosen_windows_are_dated_by_their_ends():
    counts = np.random.default_rng(0).poisson(8, 31).astype(float)
    cases = Cases(counts, np.arange("2020-03-01", "2020-04-01", dtype="datetime64[D]"))
    windows = [("2020-03-10", "2020-03-31"), ("2020-03-02", "2020-03-12")]
    estimate = cori(cases, GIVEN, window=windows)
    assert np.flatnonzero(estimate.reliable).tolist() == [11, 30]
    wanted = [rt_twins.cori(counts, 0, GIVEN, *rows).mean() for rows in ((1, 11), (9, 30))]
    np.testing.assert_allclose(estimate.value[[11, 30]], wanted)
    assert estimate.table()["note"][12] == "no window"
    as_array = cori(cases, GIVEN, window=np.array(windows, "datetime64[ns]"))
    np.testing.assert_array_equal(as_array.value, estimate.value)


def test_imported_cases_infect_but_need_no_infector():
    estimate = cori(np.full(40, 1000), GIVEN, imported=np.full(40, 3000))
    assert estimate.value[-1] == pytest.approx(0.25, rel=1e-3)
