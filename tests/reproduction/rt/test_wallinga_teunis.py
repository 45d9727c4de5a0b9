import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxepi import SerialInterval, estimate_rt
from tests.reproduction.rt import rt_twins

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")

GIVEN = [0, 0.2, 0.4, 0.3, 0.1]


def table(cases, interval=GIVEN, **options):
    return estimate_rt(cases, interval, method="wallinga-teunis", **options).table()


@given(st.integers(0, 999), st.integers(1, 12), st.booleans())
def test_the_mean_and_sd_match_a_plain_twin(seed, window, sliding):
    local, imported = 1.0 + np.random.default_rng(seed).poisson([[6], [0.5]], (2, 30))
    local[0] = 0
    ends = range(window, 30, 4)
    windows = window if sliding else [(end - window + 1, end) for end in ends]
    found = table(local, imported=imported, window=windows).loc[ends, ["value", "sd"]]
    wanted = [rt_twins.wallinga_teunis(local, imported, GIVEN, e - window + 1, e) for e in ends]
    np.testing.assert_allclose(found, wanted, rtol=1e-8, atol=1e-7)


def test_the_interval_is_that_of_randomly_drawn_trees():
    rng, cases = np.random.default_rng(0), np.round(20 * np.exp(0.1 * np.arange(20)))
    offspring = np.zeros(20_000)
    for day in range(1, 20):
        sources = np.arange(max(day - 4, 0), day)
        odds = cases[sources] * np.array(GIVEN)[day - sources]
        infectors = rng.multinomial(cases[day], odds / odds.sum(), 20_000)
        offspring += infectors[:, (sources >= 4) & (sources <= 10)].sum(1)
    draws, found = offspring / cases[4:11].sum(), table(cases).iloc[10]
    assert found["sd"] == pytest.approx(draws.std(), rel=0.02)
    wanted = np.quantile(draws, [0.025, 0.975])
    np.testing.assert_allclose([found["lower"], found["upper"]], wanted, atol=0.2 * draws.std())


def test_every_case_but_the_first_has_one_infector():
    cases = 1.0 + np.random.default_rng(0).poisson(5, 25)
    assert table(cases, window=[(0, 24)])["value"].iloc[-1] == pytest.approx(
        1 - cases[0] / cases.sum()
    )


def test_the_last_windows_are_marked_as_censored():
    found = table(np.full(40, 8), window=1)
    assert found.index[found["note"] == "censored"].tolist() == [36, 37, 38, 39]
    assert found["value"][35] == pytest.approx(1)


def test_an_uncertain_interval_adds_the_variance_between_its_members():
    interval = SerialInterval(mean=4, sd=1.5, mean_error=0.7)
    cases = np.round(9 * np.exp(0.15 * np.arange(30)))
    members = np.array(
        [
            rt_twins.wallinga_teunis(np.r_[0, cases[1:]], np.r_[9, np.zeros(29)], w[:30], 6, 12)
            for w in interval._mixture(1)
        ]
    )
    found = table(cases, interval).iloc[12]
    assert found["value"] == pytest.approx(members[:, 0].mean())
    assert found["sd"] ** 2 == pytest.approx(members[:, 0].var() + (members[:, 1] ** 2).mean())
