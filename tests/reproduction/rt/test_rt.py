"""Batches, awkward counts and wrong arguments."""

import subprocess
import sys
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxepi
from jaxepi import Cases, InputError, JaxepiWarning, SerialInterval, estimate_rt

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxepi.errors.JaxepiWarning", "error::RuntimeWarning"
)

INTERVAL = SerialInterval(mean=4.7, sd=2.9)
METHODS = ("cori", "wallinga-teunis", "kernel")
each_method = pytest.mark.parametrize("method", METHODS)
with_renewal = pytest.mark.parametrize("method", (*METHODS, "renewal"))


def dated(counts, step=1, **options):
    days = np.datetime64("2020-03-01") + step * np.arange(np.shape(counts)[-1])
    return Cases(counts, days, **options)


def run(method, cases, **options):
    if method != "kernel":
        return estimate_rt(cases, INTERVAL, method=method, **options)
    options = dict(population=1e9, deaths=0 * np.asarray(cases)) | options
    return estimate_rt(cases, method=method, **options)


def warned(estimate, words):
    return any(words in warning for warning in estimate.warnings)


@each_method
def test_a_batch_gives_each_state_what_it_would_get_alone(shared_data, method):
    table = pd.read_csv(shared_data / "series" / "covid_brazil_states.csv")
    sizes = pd.read_csv(shared_data / "series" / "populations.csv").set_index("code")["population"]

    def estimate(rows, population, **grouping):
        def read(column):
            return jaxepi.read(rows, column=column, cumulative=True, **grouping)

        extra = dict(deaths=read("cum_deaths"), population=population)
        return run(method, read("cum_cases"), **(extra if method == "kernel" else {}))

    batch = estimate(table, sizes, by="state")
    assert len(batch.groups) == 27
    for state in "AC", "RN", "SP":
        alone = estimate(table[table["state"] == state].drop(columns="state"), sizes[state]).table()
        within = batch[state].table()
        assert within["value"][: -len(alone)].isna().all()
        pd.testing.assert_frame_equal(
            within[-len(alone) :].reset_index(drop=True), alone, rtol=1e-9
        )


@each_method
def test_series_keep_their_places_in_a_batch_of_many_pieces(method):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.uniform(1, 9, (300, 1)), (300, 500)).astype(float)
    counts[np.arange(500) < rng.integers(0, 5, (300, 1)) * 40] = np.nan
    counts[150, 400:] = np.nan
    batch = run(method, counts)
    for row in 0, 150, 299:
        span = ~np.isnan(counts[row])
        alone = run(method, counts[row, span])
        np.testing.assert_allclose(batch.upper[row, span], alone.upper, rtol=1e-9)
        assert np.isnan(batch.value[row, ~span]).all()


@each_method
def test_memory_grows_in_proportion_to_the_length(method):
    def peak(days):
        counts = np.random.default_rng(0).poisson(5, (2, days))
        tracemalloc.start()
        run(method, counts)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(3000)  # Imports and tables.
    assert peak(30_000) < 11 * peak(3000)


def test_weekly_totals_are_read_on_their_own_time_scale():
    interval, daily = SerialInterval(mean=14, sd=5), 1000 * np.exp(0.02 * np.arange(210))
    weekly = estimate_rt(dated(daily.reshape(-1, 7).sum(1), step=7), interval, method="cori")
    assert weekly.settings["window"] == 1
    assert weekly.value[-1] == pytest.approx(
        estimate_rt(daily, interval, method="cori").value[-1], rel=0.01
    )


def test_a_serial_interval_in_weeks_is_refused_with_its_value_in_days():
    with pytest.raises(InputError, match=r"mean of 10\.5 and an sd of 5\.6 days"):
        estimate_rt(dated(np.full(20, 9), step=7), SerialInterval(mean=1.5, sd=0.8), method="cori")


def test_the_kernel_method_refuses_weekly_totals():
    with pytest.raises(InputError, match="needs daily counts"):
        run("kernel", dated(np.full(20, 90), step=7))


@pytest.mark.parametrize("between", [0, np.nan])
@each_method
def test_weekly_totals_in_daily_rows_are_not_taken_for_daily_counts(method, between):
    counts = np.r_[np.full(42, 9.0), np.tile([*[between] * 6, 63], 6)]
    estimate = run(method, dated(counts))
    assert warned(estimate, "hold weekly totals at 42 times from 2020-04-12")
    assert np.isnan(estimate.value[42:]).all()
    assert estimate.reliable[16:25].all()


def test_a_missing_day_is_not_a_zero():
    counts = np.full(80, 1000.0)
    counts[60] = np.nan
    with pytest.warns(JaxepiWarning, match="unknown counts .* from 2020-04-30"):
        estimate = run("cori", dated(counts))
    np.testing.assert_allclose(estimate.value[50:], 1, atol=1e-3)
    assert estimate.table()["note"][60] == "gap"
    assert run("cori", np.nan_to_num(counts)).value[60] < 0.9


def test_a_long_gap_has_no_estimate():
    estimate = run("cori", np.r_[np.full(30, 9), np.full(20, np.nan), np.full(30, 9)])
    assert (estimate.table()["note"][36:53] == "missing").all()
    assert warned(estimate, "Too many counts are unknown")


@with_renewal
@pytest.mark.parametrize("rule", ["backward", "forward", "missing"])
def test_a_falling_total_is_mended_by_the_chosen_rule_and_dated(method, rule):
    totals = 9.0 * np.arange(1, 101)
    totals[60:] -= 100
    with pytest.warns(JaxepiWarning, match="-91 on 2020-04-30"):
        estimate = run(method, dated(totals, cumulative=True), revisions=rule)
    table = estimate.table()
    assert warned(estimate, "2020-04-30")
    assert table["note"][60] != ""
    assert (table["lower"].dropna() >= 0).all()
    assert (table["note"][table["value"].isna()] != "").all()
    wanted = dict(backward=[0, 0, 9], forward=[9, 0, 0], missing=[9, np.nan, 9])[rule]
    np.testing.assert_array_equal(table["cases"][59:62], wanted)


def test_a_falling_total_can_be_refused():
    with pytest.raises(InputError, match="-1 on 2020-03-04"):
        run("cori", dated([1, 2, 5, 4, 6], cumulative=True), revisions="error")


@with_renewal
@pytest.mark.parametrize(("count", "words"), [(0, "there are no cases"), (np.nan, "is unknown")])
def test_a_series_without_cases_has_no_rt(method, count, words):
    with pytest.warns(JaxepiWarning, match=words):
        estimate = run(method, np.full(60, count))
    assert np.isnan(estimate.value).all()
    assert "no reliable estimate" in repr(estimate)


@each_method
@pytest.mark.parametrize("length", [1, 3, 7])
def test_a_series_shorter_than_the_window_says_what_it_needs(method, length):
    estimate = run(method, np.full(length, 5))
    assert np.isnan(estimate.value).all()
    assert warned(estimate, "`min_cases`" if method == "kernel" else "needs at least 8 rows")


def test_months_of_sparse_imports_never_show_spread():
    arrivals = (np.arange(180) % 25 == 0).astype(float)
    for estimate in run("cori", arrivals), run("cori", 0 * arrivals, imported=arrivals):
        assert warned(estimate, "mostly the prior")
        assert not (estimate.lower[estimate.reliable] > 1).any()
        assert (estimate.table()["note"] != "").all()


def test_cases_from_nowhere_are_marked():
    estimate = run("cori", np.r_[1, np.zeros(60), 5, np.zeros(9)])
    assert estimate.table()["note"][61] == "no source"
    assert warned(estimate, "give them as `imported`")


@each_method
def test_counts_that_begin_in_mid_outbreak_are_marked(method):
    estimate = run(method, np.full(100, 500))
    assert warned(estimate, "begin in mid-outbreak")
    assert estimate.table()["note"][[8, 60]].tolist() == ["unseen past", ""]


@settings(max_examples=60)
@given(
    st.sampled_from((*METHODS, "renewal")),
    st.lists(st.sampled_from([0, 0, 0, 1, 2.5, 60, 1e6, -3, np.nan]), min_size=1, max_size=50),
    st.booleans(),
    st.sampled_from(["backward", "forward", "missing"]),
)
def test_any_counts_give_an_ordered_estimate_or_a_reason(method, counts, cumulative, rule):
    table = run(method, Cases(counts, cumulative=cumulative), revisions=rule).table()
    absent = table["value"].isna()
    reasons = ["too early", "no cases", "missing", "no removals", "weekly totals"]
    assert (absent == table["note"].isin(reasons)).all()
    figures = table.loc[~absent, ["lower", "q25", "median", "q75", "upper"]].to_numpy()
    assert np.isfinite(figures).all()
    assert (np.diff(figures, prepend=0) >= 0).all()
    assert (table.loc[~absent, ["value", "sd"]] >= 0).all(axis=None)


def test_a_plain_outbreak_gives_no_warning_and_uses_its_own_serial_interval():
    cases = jaxepi.dataset("smallpox_kosovo_1972")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimate = estimate_rt(cases)
    np.testing.assert_allclose(
        estimate.value, estimate_rt(cases.counts, cases.serial_interval).value, rtol=1e-9
    )


def test_other_series_are_matched_by_date_and_name():
    local = dated(np.full((2, 40), 100), groups=["a", "b"])
    days = np.datetime64("2020-02-20") + np.arange(60)
    arrivals = np.where(days < np.datetime64("2020-03-01"), 1e6, [[0], [300], [100]])
    estimate = run("cori", local, imported=Cases(arrivals, days, groups=["c", "b", "a"]))
    np.testing.assert_allclose(estimate.value[:, -1], [0.5, 0.25], rtol=2e-3)


def test_a_pandas_series_keeps_its_dates():
    series = pd.Series(np.arange(30.0), pd.date_range("2021-01-01", periods=30))
    assert (run("cori", series, imported=0 * series).table()["date"] == series.index).all()


def test_coris_method_needs_no_jax():
    code = (
        "import sys, jaxepi; jaxepi.estimate_rt([1] * 9, [0, 1], window=7); "
        "assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("corri", {}, "Did you mean 'cori'"),
        ("cori", dict(window=0), "whole number of at least 1"),
        ("cori", dict(window=2.5), "whole number"),
        ("cori", dict(window=(2, 8)), r"list of \(first, last\)"),
        ("cori", dict(window=[(2, 8), (3,)]), r"list of \(first, last\)"),
        ("cori", dict(window=[(2, 8)]), "give times as the counts do"),
        ("cori", dict(window=[("2020-03-02", "2021-01-01")]), "names 2021-01-01"),
        ("cori", dict(window=[("2020-03-09", "2020-03-02")]), "Swap"),
        ("cori", dict(window=[("2020-03-02", "2020-03-09")] * 2), "Two windows end on"),
        ("cori", dict(prior_sd=0), "`prior_sd` must be a positive number"),
        ("cori", dict(overdispersion=0.1), "True or False"),
        ("renewal", dict(overdispersion=False), "goes with the method 'cori'"),
        ("kernel", dict(bandwidth="wide"), "'published'"),
        ("cori", dict(level=95), "`level`"),
        ("cori", dict(windw=3), "Did you mean 'window'"),
        ("cori", dict(key=1), "goes with the method 'renewal'"),
        ("cori", dict(revisions="ignore"), "Unknown rule"),
        ("cori", dict(imported=[1, 2]), r"`imported` has shape \(2,\)"),
        ("cori", dict(imported=Cases(np.ones(30))), "Give both on the same times"),
        ("cori", dict(population=100), "goes with the method 'kernel'"),
        ("wallinga-teunis", dict(prior_mean=2), "goes with the method 'cori'"),
        ("kernel", dict(window=7), "means nothing to 'kernel'"),
        ("kernel", dict(deaths=None), "needs `deaths`"),
        ("kernel", dict(population=None), "needs `population`"),
        ("kernel", dict(population=200), "leaves nobody susceptible"),
        ("kernel", dict(population=[1e6, 1e6]), "for 1 series"),
        ("kernel", dict(population=np.nan), "`population` must be a number"),
        ("kernel", dict(shrinkage=2), "from 0 to 1"),
        ("kernel", dict(bandwidth=0), "at least 0.5"),
        ("kernel", dict(recovery_delay=0), "`recovery_delay`"),
        ("kernel", dict(recovered=np.ones(30), recovery_delay=9), "only one of them"),
        ("kernel", dict(recovered=np.ones(30), death_rate=0.1), "unless you set `shrinkage`"),
    ],
)
def test_a_wrong_argument_is_refused_with_the_mend(method, options, message):
    with pytest.raises(InputError, match=message):
        run(method, dated(np.full(30, 9)), **options)


def test_a_group_without_a_population_is_named():
    with pytest.raises(InputError, match="no entry for b"):
        run("kernel", Cases(np.ones((2, 9)), groups="ab"), population=dict(a=1000))


def test_more_deaths_than_cases_are_pointed_out():
    assert warned(run("kernel", np.full(40, 9), deaths=np.arange(40)), "than were ever cases")


def test_blanks_between_weekly_totals_do_not_multiply_the_cases():
    counts = np.r_[np.full(42, 9.0), np.tile([*[np.nan] * 6, 63], 6)]
    assert run("kernel", counts).table()["S"].iloc[-1] == 1e9 - 9 * 84


def test_a_window_may_end_at_a_whole_mean_serial_interval_as_in_epiestim():
    for mean in range(8, 14):
        estimate = estimate_rt(np.full(20, 5), SerialInterval(mean=mean, sd=3), method="cori")
        assert np.flatnonzero(np.isfinite(estimate.value))[0] == mean - 1


@pytest.mark.parametrize(
    "own", [dict(window=7), dict(prior_mean=5), dict(prior_sd=2), dict(overdispersion=True)]
)
def test_an_argument_of_coris_alone_selects_it(own):
    assert estimate_rt(np.arange(30), INTERVAL, **own).settings["method"] == "cori"


def test_the_default_is_the_renewal_method():
    estimate = estimate_rt(np.arange(30), INTERVAL, imported=np.ones(30), window=None)
    assert estimate.settings["method"] == "renewal"


@pytest.mark.parametrize("method", ["cori", "renewal"])
def test_nothing_is_said_of_now_long_after_the_last_case(method):
    counts = np.r_[1, 1, 2, 3, 5, 7, 9, 12, 9, 7, 4, 3, 2, 1, 1, np.zeros(45)]
    estimate = run(method, counts)
    assert estimate.latest()["value"].isna().all() and "no current estimate" in repr(estimate)
    assert estimate.value[estimate.reliable][-1] == estimate.schedule()(60) < 0.5
    assert run(method, counts[:24]).latest()["value"].item() < 0.5


@pytest.mark.parametrize("level", [6, 500])
@pytest.mark.parametrize("method", ["cori", "renewal"])
def test_flat_counts_from_mid_outbreak_never_show_growth(method, level):
    estimate = run(method, np.full(40, level))
    np.testing.assert_allclose(estimate.value[estimate.reliable], 1, atol=0.04)
    np.testing.assert_allclose(estimate.schedule()(np.arange(40)), 1, atol=0.04)
