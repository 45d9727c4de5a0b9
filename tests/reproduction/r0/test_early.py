import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxepi
from jaxepi import Cases, Free, InputError, JaxepiWarning, estimate_r0
from tests.reproduction.r0.r0_twins import OUTBREAK, PERIODS

METHODS = ["calibrated", "growth", "curve", "sequential"]
COUNTS = OUTBREAK[:24]
FALLING = np.round(300 * 0.9 ** np.arange(24))


def estimate(counts, method="growth", **options):
    few = dict(resamples=60) if method in ("growth", "curve") else {}
    return estimate_r0(counts, **dict(PERIODS, method=method, **few) | options)


def numbers(found):
    return np.array([found.value, found.lower, found.upper, found.window])


@pytest.mark.parametrize("method", METHODS)
def test_hopeless_series_get_a_message_and_spoil_no_other(method):
    hopeless = dict(
        zeros=0 * COUNTS, unknown=np.nan * COUNTS, short=np.append(np.zeros(21), [1, 2, 4])
    )
    messages = dict(zeros="zero or missing", unknown="zero or missing", short="too short")
    for name in "zeros", "short":
        with pytest.raises(InputError, match=messages[name]):
            estimate(hopeless[name], method)
    with pytest.warns(JaxepiWarning, match="no estimate"):
        found = estimate(Cases([*hopeless.values(), COUNTS], groups=[*hopeless, "good"]), method)
    assert numbers(found)[:, -1] == pytest.approx(numbers(estimate(COUNTS, method)))
    assert np.isnan(found.value[:-1]).all()
    for name, message in messages.items():
        assert message in found.table().loc[(name, "R0"), "note"]
    assert "Series zeros, unknown: no estimate" in found.warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_leading_zeros_running_totals_and_start_change_nothing(method):
    expected = numbers(estimate(COUNTS, method))
    late = np.append([0, np.nan, 0], COUNTS)
    assert numbers(estimate(late, method)) == pytest.approx(expected)
    assert numbers(estimate(COUNTS.cumsum(), method, cumulative=True)) == pytest.approx(expected)
    assert numbers(estimate(np.append([7, 7], COUNTS), method, start=2)) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["growth", "curve"])
def test_running_sums_warn_of_a_falling_series_and_stop_at_a_gap(method):
    with pytest.warns(JaxepiWarning, match="do not grow"):
        estimate(FALLING, method)
    gap = np.where(np.arange(24) == 15, np.nan, COUNTS)
    with pytest.warns(JaxepiWarning, match="only the counts before it"):
        assert estimate(gap, method).value == estimate(COUNTS[:15], method).value
    with pytest.raises(InputError, match="A count is missing"):
        estimate(gap, method, window=20)


def test_weekly_rows_give_a_rate_per_day():
    dates = pd.date_range("2020-03-01", periods=5, freq="7D")
    found = estimate(pd.Series([100, 100, 200, 400, 800], dates))
    assert found.table().loc["growth_rate", "value"] == pytest.approx(np.log(2) / 7)


def test_each_group_can_have_its_own_population():
    sizes = dict(town=5000, city=1e6)
    both = estimate(Cases([COUNTS, COUNTS], groups=sizes), "curve", population=sizes, window=24)
    alone = [estimate(COUNTS, "curve", population=n, window=24).value for n in sizes.values()]
    assert both.value == pytest.approx(alone) and alone[0] > alone[1]


@pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
@pytest.mark.parametrize("method", METHODS)
@given(st.lists(st.sampled_from([0, 0, 1, 3, 40, 5000, 1e7, np.nan]), min_size=1, max_size=16))
def test_any_series_gives_an_ordered_interval_or_an_input_error(method, counts):
    try:
        found = estimate(Cases(counts), method)
    except InputError as error:
        assert "failed" not in str(error)
    else:
        assert 0 <= found.lower <= found.upper < np.inf and 0 <= found.value < np.inf


def test_the_seed_decides_the_resamples_and_float32_changes_nothing():
    first = estimate(COUNTS, key=1)
    with jax.enable_x64(False):
        assert estimate(COUNTS, key=1).upper == first.upper != estimate(COUNTS, key=2).upper
    assert first.settings["seed"] == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(method="grwth"), "Did you mean 'growth'"),
        (dict(infectious_period=None), "Give `infectious_period`"),
        (dict(infectious_period=-1), "mean number of days"),
        (dict(latent_period=np.nan), "mean number of days"),
        (dict(window=3), "at least 4"),
        (dict(window=12.5), "whole number"),
        (dict(window=25), "shorter than the window"),
        (dict(window="best"), "Unknown window rule"),
        (dict(level=95), "between 0 and 1"),
        (dict(population=100), "more cases than people"),
        (dict(population=-5), "number of people"),
        (dict(bootstrap="wild"), "Unknown bootstrap"),
        (dict(spacing=7), "Unknown setting of the method 'growth'"),
        (dict(resample=5), "Did you mean 'resamples'"),
        (dict(prior=(2, 1)), "goes with the method 'sequential', and means nothing to 'growth'"),
        (dict(generation_interval=[0, 1]), "only one of"),
        (dict(parameters=dict(q=0.1)), "Leave it out"),
        (dict(method="sequential", prior=(2, -1)), "must give a density"),
        (dict(method="sequential", overdispersion=True), "Give a number"),
        (dict(method="calibrated", overdispersion=-1), "such as 0.1"),
        (dict(method="extended", latent_period=None), "latent stage"),
        (dict(method="extended", window=7), "at least 8"),
        (dict(method="extended", parameters=dict(rho=Free(2.0))), "from 0 to 1"),
        (dict(method="extended", parameters=dict(alpha=0.3, gamma1=0.3)), "diagnosis comes before"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(InputError, match=message):
        estimate(COUNTS, **options)


@pytest.mark.parametrize(
    ("counts", "options", "message"),
    [
        (COUNTS[8:15], {}, "fewer than the 10 rows"),
        (COUNTS + 0.5, {}, "not whole numbers"),
        ([1, 0, 0, 1, 0, 1, 2, 1, 2, 3], {}, "fewer than 20 cases"),
        (COUNTS, dict(population=5000, window=24), "a tenth of the population"),
    ],
)
def test_a_doubtful_estimate_carries_its_warning(counts, options, message):
    with pytest.warns(JaxepiWarning, match=message):
        assert message in estimate(counts, **options).warnings[0]


@pytest.mark.parametrize("method", METHODS)
def test_by_window_and_sensitivity_are_the_estimates_made_again(method):
    found = estimate(np.append(0, COUNTS), method, window=20)
    row = found.by_window().set_index("window").loc[15]
    assert row["time"] == 15
    assert row[["value", "lower", "upper"]].tolist() == pytest.approx(
        numbers(estimate(COUNTS, method, window=15))[:3]
    )
    changed = found.sensitivity(infectious_period=[3])[["value", "lower", "upper"]].iloc[0]
    assert changed.tolist() == pytest.approx(
        numbers(estimate(COUNTS, method, window=20, infectious_period=3))[:3]
    )


def test_stretching_a_generation_interval_is_the_same_as_giving_a_longer_one():
    def with_lag(lag):
        return estimate_r0(
            COUNTS, method="growth", generation_interval=np.arange(7) == lag, resamples=0
        )

    assert with_lag(4).sensitivity().set_index("setting").loc[1.5, "value"] == pytest.approx(
        with_lag(6).value
    )


@pytest.mark.parametrize("grouped", [False, True])
def test_a_saved_result_keeps_its_tables_and_plots(grouped, tmp_path):
    dates = pd.date_range("2020-03-01", periods=24)
    cases = (
        Cases([COUNTS, 2 * COUNTS], dates, groups=["$a$", "_b"])
        if grouped
        else Cases(COUNTS, dates)
    )
    found = estimate(cases, "sequential", prior=lambda r0: np.exp(-r0), window=20)
    found.save(tmp_path / "r0.nc")
    loaded = jaxepi.load(tmp_path / "r0.nc")
    assert repr(loaded) == repr(found) and loaded.settings == found.settings
    pd.testing.assert_frame_equal(loaded.by_window(), found.by_window())
    line = loaded.plot().axes[1].lines[0]
    assert line.get_ydata().tolist() == found.by_window()["value"][:23].tolist()
    labels = [axes.get_xlabel() for axes in loaded.plot_sensitivity().axes]
    assert labels == ["Infectious period (days)", "Latent period (days)", "Prior"]
    found.save(tmp_path / "r0.csv")
    assert pd.read_csv(tmp_path / "r0.csv")["value"][0] == pytest.approx(np.ravel(found.value)[0])
