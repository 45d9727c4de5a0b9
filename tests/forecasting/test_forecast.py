from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.distributions import LogNormal
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import Cases, InputError, JaxepiWarning, backtest, forecast, score
from jaxepi.errors import warn

WEEKS = pd.date_range("2022-01-01", periods=70, freq="7D")


def waves(groups, seed=0, steps=70, week=1):
    random, time = np.random.default_rng(seed), np.arange(steps) / week
    phase = time / random.uniform(4, 6) + random.normal(0, 0.3, (groups, 1))
    drift = random.normal(0, 0.1 / week**0.5, (groups, steps)).cumsum(1)
    means = 10 ** random.uniform(1.5, 3, (groups, 1)) * np.exp(1.5 * np.sin(phase) + drift)
    means *= np.resize([1.4, 1.2, 1.1, 1, 1, 0.8, 0.3][:week], steps)
    return random.poisson(means * random.gamma(60, 1 / 60, means.shape)).astype(float)


CASES = Cases(waves(8), WEEKS)


@pytest.mark.parametrize(("groups", "week", "runs"), [(1, 1, 24), (10, 1, 4), (4, 7, 4)])
def test_it_covers_and_beats_the_baseline(groups, week, runs):
    series = (Cases(waves(groups, seed, 70 * week, week), spacing=7 / week) for seed in range(runs))
    scores = [
        backtest(x, x.times[30 * week : -1 : 8 * week], horizon=4 + 3 * (week > 1)) for x in series
    ]
    means = pd.concat(scores).mean(numeric_only=True)
    assert 0.42 < means["coverage_50"] < 0.62 and 0.9 < means["coverage_95"] < 0.995
    assert means["log_wis"] < 0.8 * means["baseline_log_wis"]


def single_wave(seed):
    """Daily onsets in an SEIR epidemic, with or without weekdays and extra noise; and the peak."""
    random = np.random.default_rng(seed)
    r0, latent, infectious = random.uniform([1.4, 1, 1.5], [3, 4, 5])

    def slopes(_, state):
        flows = r0 * state[0] * state[2] / infectious, state[1] / latent, state[2] / infectious
        return -flows[0], flows[0] - flows[1], flows[1] - flows[2]

    states = solve_ivp(
        slopes, (0, 300), [1, 1e-4, 1e-4], t_eval=range(300), rtol=1e-6, atol=1e-12
    ).y
    means = 10 ** random.uniform(3.5, 5.5) * states[1].clip(0) / latent
    weekdays = np.resize([1.3, 1.2, 1.1, 1, 1, 0.8, 0.6], 300) ** (seed % 2)
    size = random.choice([10, 50, 1e6])
    return Cases(
        random.poisson(means * weekdays * random.gamma(size, 1 / size, 300))
    ), means.argmax()


# These histories are short, and 5 of the 1,000 end in a fall that is steep enough for a warning.
@pytest.mark.filterwarnings("ignore:.*(too few to learn|under a quarter):jaxepi.JaxepiWarning")
@pytest.mark.parametrize(
    ("after", "runs"),
    [(6, 20), *(pytest.param(x, 200, marks=pytest.mark.slow) for x in (-14, -7, 0, 6, 14))],
)
def test_it_sees_a_single_wave_turn(after, runs):
    waves = map(single_wave, range(runs))
    scores = pd.concat(backtest(x, x.times[max(peak + after, 9)], horizon=14) for x, peak in waves)
    means = scores.mean(numeric_only=True)
    print(after, means["coverage_95"], skill := means["log_wis"] / means["baseline_log_wis"])
    assert means["coverage_95"] > 0.9 and skill < (0.7 if after > 0 else 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*too few to learn:jaxepi.JaxepiWarning")
@pytest.mark.parametrize("city", ["baltimore", "san_francisco"])
@pytest.mark.parametrize("horizon", [4, 14])
def test_it_beats_the_baseline_over_the_days_of_1918(shared_data, city, horizon):
    cases = jaxepi.read(shared_data / "series" / f"flu_{city}_1918.csv")
    means = backtest(cases, cases.times[14:-1], horizon=horizon).mean(numeric_only=True)
    print(city, horizon, skill := means["wis"] / means["baseline_wis"], means["coverage_95"])
    assert skill < 0.9


def test_a_short_series_borrows_from_the_others():
    errors = []
    for seed in range(12):
        counts = waves(12, seed)
        known = np.where(np.arange(12)[:, None] + (np.arange(60) > 55), counts[:, :60], np.nan)
        with pytest.warns(JaxepiWarning, match="too few to learn"):
            alone = forecast(Cases(known[0], spacing=7))
        truth = Cases(counts[0], spacing=7)
        errors.append(
            [
                score(x, truth)["log_wis"].mean()
                for x in (forecast(Cases(known, spacing=7))["0"], alone)
            ]
        )
    assert np.mean(errors, 0)[0] < 0.9 * np.mean(errors, 0)[1]


def test_a_few_rising_days_go_on_rising_with_a_warning():
    with pytest.warns(JaxepiWarning, match="too few to learn"):
        lower, median = forecast([10, 20, 30, 45], 2).quantiles([0.05, 0.5]).T
    assert (lower < 45).all() and (median > 45).all()


def test_changing_the_future_changes_no_forecast():
    def seen(counts):
        made = []
        totals = Cases(counts.cumsum(1), WEEKS, cumulative=True)
        backtest(
            totals,
            WEEKS[[40, 50]],
            truth=CASES,
            forecaster=lambda *x, **y: made.append(forecast(*x, **y)) or made[-1],
        )
        return [x.to_xarray() for x in made]

    for pair in zip(
        seen(CASES.counts), seen(np.where(np.arange(70) > 50, -9, CASES.counts)), strict=True
    ):
        xr.testing.assert_identical(*pair)


def test_a_backtest_passes_on_every_warning():
    def grumbling(cases, horizon):
        warn(f"There are {len(cases)} counts.")
        return forecast(cases, horizon, method="baseline")

    with pytest.warns(JaxepiWarning) as said:
        backtest(CASES, WEEKS[30:38], forecaster=grumbling)
    assert sum("There are" in str(one.message) for one in said) == 8


def test_a_backtest_takes_each_version_as_it_was():
    early = Cases(CASES.counts[:, :50] * 0.5, WEEKS[:50])
    found = backtest({"2022-12-13": early, "2023-05-01": CASES}, ["2022-12-20"])
    pd.testing.assert_series_equal(found["wis"], score(forecast(early), CASES)["wis"])


def test_a_backtest_of_totals_scores_their_new_counts():
    counts = CASES.counts[0].copy()
    counts[0] = 5  # A large first total would be taken to hold earlier cases.
    totals, dates = Cases(counts.cumsum(), WEEKS), WEEKS[[40, 50]]
    wanted = backtest(new := Cases(counts, WEEKS), dates)
    for truth in (None, totals, new):
        pd.testing.assert_frame_equal(backtest(totals, dates, truth=truth, cumulative=True), wanted)


def test_weeks_dated_by_their_sundays_go_to_a_hub_by_their_saturdays():
    sundays = Cases(CASES.counts[0], WEEKS - pd.Timedelta(days=6), dated_by="first")
    ahead = forecast(sundays.between(end=WEEKS[59]), 2)
    table = ahead.to_hub([0.5], reference_date=WEEKS[60])
    assert table["horizon"].tolist() == [0, 1] and (table["target_end_date"] == WEEKS[60:62]).all()
    assert (ahead.to_hub()["reference_date"] == WEEKS[59]).all()
    with pytest.raises(InputError, match="whole number of steps of 7 days"):
        ahead.to_hub(reference_date=WEEKS[60] - pd.Timedelta(days=3))
    days = Cases(sundays.counts.repeat(7) / 7, pd.date_range(end=WEEKS[-1], periods=490))
    for truth in (sundays, Cases(sundays.counts, sundays.times), CASES["0"], days):
        np.testing.assert_allclose(score(ahead, truth)["observed"], sundays.counts[60:62])


def test_the_result_has_its_shapes_and_its_hub_file(tmp_path):
    found = forecast(CASES, horizon=3, population=np.full(8, 1e6))
    assert found.quantiles([0.1, 0.9]).shape == (8, 3, 2) and found["2"].quantiles().shape == (
        3,
        23,
    )
    assert found.times[0] == WEEKS[-1] + pd.Timedelta(days=7) and found.plot().axes
    assert np.corrcoef(found.draws[:, 0, 1], found.draws[:, 0, 2])[0, 1] > 0.6
    found.save(tmp_path / "hub.csv")
    header, first = (tmp_path / "hub.csv").read_text().splitlines()[:2]
    assert (
        header
        == "reference_date,target,horizon,target_end_date,location,output_type,output_type_id,value"
    )
    assert first.startswith("2023-04-29,cases,1,2023-05-06,0,quantile,0.01,")
    assert found.to_hub(reference_date="2023-05-06")["horizon"].min() == 0
    truth = Cases(waves(8, steps=3), found.times)
    pd.testing.assert_frame_equal(
        score(tmp_path / "hub.csv", truth), score(found, truth), check_dtype=False
    )


def test_the_baseline_is_flat_with_the_past_changes_as_its_spread():
    found = forecast(Cases(np.resize([500, 510], 21), spacing=7), method="baseline")
    assert found.quantiles([0.5])[:, 0].tolist() == [500] * 4
    np.testing.assert_allclose(found.draws.std(0), 10 * np.sqrt([1, 2, 3, 4]), rtol=0.06)


def test_bad_regions_get_honest_answers_and_spoil_no_other():
    counts = np.vstack([CASES.counts, np.tile(CASES.counts[:1], (5, 1))])
    counts[8], counts[9], counts[10, -1], counts[11, -1], counts[12, 60] = 0, np.nan, np.nan, 9, -5
    counts[11, :-1] += 100
    counts[12, 40] = 1e7
    with pytest.warns(JaxepiWarning) as said:
        found = forecast(Cases(counts, WEEKS))
    for part in (
        "no cases in 8",
        "no forecast in 9",
        "counts in 10 are unknown",
        "in 11 is under",
        "-5",
    ):
        assert any(part in str(x.message) for x in said), part
    median, width = found.quantiles([0.5])[..., 0], np.ptp(found.quantiles([0.1, 0.9]), axis=-1)
    assert not median[8].any() and np.isnan(median[9]).all() and width[10, 0] > width[0, 0]
    np.testing.assert_allclose(median[:8], forecast(CASES).quantiles([0.5])[..., 0], rtol=0.25)


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@settings(max_examples=40)
@given(st.lists(st.integers(0, 10**6), min_size=3, max_size=30), st.sampled_from([1, 7]))
def test_any_counts_give_ordered_finite_quantiles(counts, spacing):
    found = forecast(Cases(counts, spacing=spacing)).quantiles()
    assert np.isfinite(found).all() and (np.diff(found, prepend=0) >= 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: forecast([3, 4]), "needs 3 known counts"),
        (lambda: forecast(CASES, 0), "horizon"),
        (lambda: forecast(CASES, population=dict(a=5)), "no entry"),
        (lambda: forecast(CASES).quantiles([50]), "between 0 and 1"),
        (lambda: backtest(CASES, [3]), "`dates` must be times like"),
        (lambda: backtest(CASES, WEEKS[:1]), "On 2022-01-01: A forecast needs"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize(
    "kind", ["fit", "filter", pytest.param("posterior", marks=pytest.mark.slow)]
)
@pytest.mark.medium
def test_models_forecast_into_the_same_result(kind):
    seen = jaxepi.Observed([11, 15, 19, 30], [1, 2, 3, 4], prevalence="I", noise=jaxepi.Poisson())
    call, beta = dict(
        fit=(jaxepi.fit, jaxepi.Free(1)),
        filter=(partial(jaxepi.particle_filter, method=jaxepi.ChainBinomial(step=1)), 0.6),
        posterior=(jaxepi.sample, LogNormal()),
    )[kind]
    estimate = call(jaxepi.sir(), dict(beta=beta, gamma=0.3), dict(S=990, I=10), seen, start=0)
    found = estimate.forecast(3)
    assert (
        type(found) is jaxepi.Forecast and found.times.tolist() == [5, 6, 7] and found.plot().axes
    )
    np.testing.assert_array_equal(found.draws, estimate.predict(ahead=3)["I"][:, 4:])


@pytest.mark.medium
def test_a_models_forecast_of_totals_is_scored_against_totals():
    totals = Cases([7, 16, 27, 43, 64, 92], np.arange(1, 7), cumulative=True)
    seen = jaxepi.Observed(totals.between(end=4), cumulative="infection", noise=jaxepi.Poisson())
    parameters = dict(beta=jaxepi.Free(1), gamma=0.3)
    ahead = jaxepi.fit(jaxepi.sir(), parameters, dict(S=990, I=10), seen, start=0).forecast(2)
    assert score(ahead, totals)["observed"].tolist() == [64, 92]
    with pytest.raises(InputError, match="running totals"):
        score(ahead, totals.incidence())
