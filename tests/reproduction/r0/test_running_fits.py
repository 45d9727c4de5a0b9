import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxepi
from jaxepi import Cases, Free, estimate_r0
from jaxepi.reproduction.r0 import ode_curves, running_fits
from jaxepi.reproduction.r0.blocks import Outbreaks
from jaxepi.reproduction.r0.generation import of_interval, r0_of
from jaxepi.reproduction.r0.running_fits import Exponential, chi_square_log_odds
from tests.reproduction.r0 import r0_twins as twins
from tests.reproduction.r0.r0_twins import OUTBREAK, PERIODS

compiled_odds = jax.jit(chi_square_log_odds)
EXACT = np.diff(20 * np.exp(0.2 * np.arange(20)), prepend=0)


@pytest.fixture
def san_francisco(shared_data, monkeypatch):
    monkeypatch.setenv("JAXEPI_DATA", str(shared_data / "upstream"))
    return jaxepi.dataset("flu_san_francisco_1918")


def growth(counts, **options):
    return estimate_r0(counts, **dict(PERIODS, method="growth", resamples=0) | options)


def rate_of(estimate):
    return estimate.table().loc["growth_rate", "value"]


def test_san_francisco_gives_the_figures_that_scipy_gave(san_francisco):
    fitted = growth(san_francisco, window=17)
    assert rate_of(fitted) == pytest.approx(0.218007, abs=1e-6)
    assert fitted.value == pytest.approx(2.6783, abs=1e-4)
    assert growth(san_francisco, window=17, method="curve").value == pytest.approx(2.5250, abs=1e-4)


@given(st.integers(1, 300), st.floats(0.02, 3))
def test_the_window_score_is_the_log_odds_of_chi_square(freedom, ratio):
    loss = freedom * ratio
    expected = stats.chi2.logcdf(loss, freedom) - stats.chi2.logsf(loss, freedom)
    assert compiled_odds(loss, freedom) == pytest.approx(expected, abs=1e-6)


def test_the_window_score_still_orders_losses_whose_probability_rounds_to_one():
    assert compiled_odds(4000.0, 8) < compiled_odds(4001.0, 8) < np.inf


@given(st.lists(st.integers(0, 30), min_size=8, max_size=8))
def test_growth_finds_the_minimum_of_a_search_over_both_unknowns(extra):
    counts = OUTBREAK[10:18] + extra + 10 * np.arange(8)
    assert rate_of(growth(counts, window=8)) == pytest.approx(twins.growth_fit(counts)[0], abs=1e-6)


@pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
@pytest.mark.parametrize("least", [4, 10, 25])
def test_growth_chooses_the_window_that_trying_every_one_does(least):
    expected = twins.chosen_window(lambda c: twins.growth_fit(c)[1], OUTBREAK[:36], least)
    assert growth(OUTBREAK[:36], min_window=least).window == expected


def test_curve_matches_scipy_on_daily_and_weekly_counts_in_a_small_town():
    weekly = OUTBREAK[:28].reshape(4, 7).sum(1)
    for counts, spacing in (OUTBREAK[:28], 1), (weekly, 7):
        cases = Cases(counts, spacing=spacing)
        found = growth(cases, method="curve", window=len(counts), population=20_000)
        expected, _ = twins.curve_fit(counts, 20_000, **PERIODS, spacing=spacing)
        assert found.value == pytest.approx(expected, abs=5e-4)


def test_one_method_can_use_the_window_that_another_chooses():
    sir = dict(latent_period=None, population=550_000)
    counts = OUTBREAK[:22]
    window = twins.chosen_window(lambda c: twins.curve_fit(c, 550_000, 4.1)[1], counts)
    found = growth(counts, window="curve", **sir)
    assert found.window == window
    assert found.value == pytest.approx(1 + 4.1 * twins.growth_fit(counts[:window])[0], abs=1e-5)


@pytest.mark.slow
def test_curve_chooses_the_window_and_r0_that_scipy_does_for_sir():
    window = twins.chosen_window(lambda c: twins.curve_fit(c, 550_000, 4.1)[1], OUTBREAK)
    found = growth(OUTBREAK, method="curve", latent_period=None, population=550_000)
    assert found.window == window
    assert found.value == pytest.approx(
        twins.curve_fit(OUTBREAK[:window], 550_000, 4.1)[0], abs=5e-4
    )


def test_each_resample_is_fitted_in_a_window_of_its_own():
    counts, key = OUTBREAK[None, :24], jax.random.key(0)
    curve, process = Exponential(), growth(OUTBREAK)._plan.process
    outbreaks = Outbreaks(counts, *(np.array([x]) for x in (0, 1e9, 10, 24)))
    _, fits = running_fits.fit_windows(
        (curve, curve), (process, process), outbreaks, "poisson-gamma", 12, key
    )
    job = Outbreaks(jax.numpy.asarray(counts[0]), 0, 1e9, 10, 24)
    totals = running_fits._totals("poisson-gamma", jax.random.key_data(key), job, np.arange(64))
    assert (totals[0] == counts[0, 0]).all() and len(set(fits.window[0])) > 3
    for lane, resample in enumerate(np.diff(totals, axis=0, prepend=0).T[:12]):
        window = twins.chosen_window(lambda c: twins.growth_fit(c)[1], resample)
        assert fits.window[0, lane] == window
        assert fits.position[0, lane, 0] == pytest.approx(
            twins.growth_fit(resample[:window])[0], abs=1e-6
        )


@pytest.mark.parametrize(("method", "rule"), [("growth", "auto"), ("curve", "growth")])
def test_a_held_window_gives_the_interval_of_that_window_fixed(method, rule):
    options = dict(method=method, resamples=100, population=550_000)
    with pytest.warns(jaxepi.JaxepiWarning, match="leaves out its choice"):
        held = growth(OUTBREAK[:28], window=rule, hold_window=True, **options)
    afresh = growth(OUTBREAK[:28], window=rule, **options)
    fixed = growth(OUTBREAK[:28], window=int(afresh.window), **options)
    pd.testing.assert_frame_equal(held.table(), fixed.table())
    assert held.value == pytest.approx(afresh.value) and abs(held.upper - afresh.upper) > 0.01
    assert held.settings["hold_window"] is True and "hold_window" not in afresh.settings


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(hold_window=20), "give `window`"),
        (dict(hold_window=True), "means nothing to 'calibrated'"),
    ],
)
def test_holding_is_true_or_false_and_for_the_methods_that_resample(options, message):
    with pytest.raises(jaxepi.InputError, match=message):
        estimate_r0(OUTBREAK, **PERIODS, **options)


def test_the_poisson_interval_matches_a_plain_bootstrap_and_comes_with_its_warning():
    with pytest.warns(jaxepi.JaxepiWarning, match="far too narrow"):
        found = growth(OUTBREAK, window=15, bootstrap="poisson", resamples=4000, level=0.8)
    draws = np.random.default_rng(0).poisson(OUTBREAK[:15], (4000, 15))
    draws[:, 0] = OUTBREAK[0]
    rates = np.linspace(0.1, 0.35, 2501)
    curves = np.exp(np.outer(np.arange(15), rates))
    best = rates[np.argmin(curves.sum(0) * (draws.cumsum(1) ** 2.0 @ (1 / curves)), axis=1)]
    limits = found.table().loc["growth_rate", ["lower", "upper"]].to_numpy(float)
    assert limits == pytest.approx(np.quantile(best, [0.1, 0.9]), abs=0.15 * best.std())


@pytest.mark.filterwarnings("ignore:Some counts are not whole")
def test_growth_converts_by_the_periods_an_interval_or_a_model():
    def r0(**known):
        return estimate_r0(EXACT, method="growth", window=20, resamples=0, **known).value

    assert r0(infectious_period=4) == pytest.approx(1.8)
    assert r0(infectious_period=4, latent_period=2) == pytest.approx(1.8 * 1.4)
    assert r0(generation_interval=stats.gamma(3, scale=2)) == pytest.approx(1.4**3)
    assert r0(generation_interval=[0, 0, 0, 1]) == pytest.approx(np.exp(0.6))
    model = jaxepi.seir(latent_stages=2, disease_deaths=True)
    rates = dict(beta=7.0, sigma=0.5, gamma=0.2, delta=0.05)
    assert r0(model=model, parameters=rates, initial=dict(S=99, I=1)) == pytest.approx(1.8 * 1.2**2)


def test_the_conversion_is_the_r0_packages_but_for_its_spreading_of_each_lag_over_a_day(
    shared_data,
):
    row = pd.read_csv(shared_data / "reference/r0pkg_eg_ml_flu_prussia_1918.csv").iloc[0]
    lags = pd.read_csv(shared_data / "reference/r0pkg_generation_time.csv").query("gt_mean == 3")
    rate = row["growth_rate"]
    found = r0_of(of_interval(lags["probability"].to_numpy()), np.array(rate))
    # It spreads lag k evenly from k to k + 1, where jaxepi keeps it at k.
    assert found * rate / -np.expm1(-rate) == pytest.approx(row["R"], abs=1e-9)


FLU = dict(beta=0.9, kappa=1 / 1.9, rho=0.4, q=0.3, alpha=0.6, gamma1=0.25, cfp=0.05, mu=0.001)


@pytest.mark.slow
def test_the_extended_r0_is_that_of_the_declared_model():
    expected = jaxepi.r0(jaxepi.influenza(), FLU, dict(S=999, I=1))
    assert ode_curves.offspring(FLU) == pytest.approx(float(expected))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some counts are not whole")
def test_extended_recovers_the_parameters_that_are_left_free():
    run = jaxepi.simulate(jaxepi.influenza(), FLU, dict(S=99_950, E=30, I=20), days=30)
    known = {name: FLU[name] for name in ("rho", "q", "alpha", "gamma1", "cfp", "mu")}
    counts = np.asarray(run.incidence["diagnosis"][1:])
    options = dict(method="extended", window=30, population=100_000)
    found = growth(counts, parameters=known | dict(beta=Free(0.5, 0.1, 3)), **options).table()[
        "value"
    ]
    assert found[["beta", "E(0)", "I(0)"]].to_numpy() == pytest.approx([0.9, 30, 20], rel=5e-3)
    assert found["R0"] == pytest.approx(ode_curves.offspring(FLU), rel=1e-3)


@pytest.mark.slow
def test_extended_says_what_san_francisco_does_not_identify(san_francisco):
    with pytest.warns(jaxepi.JaxepiWarning, match="do not identify .*rho"):
        found = growth(san_francisco, method="extended", window=17, resamples=32)
    assert 1 < found.lower < found.value < found.upper


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The counts do not identify")
def test_the_extended_rule_stops_before_a_jump():
    counts = np.append(OUTBREAK[5:15], [900, 20])
    found = growth(counts, method="extended")
    assert found.window == 10
    assert found.value == pytest.approx(growth(counts, method="extended", window=10).value)
