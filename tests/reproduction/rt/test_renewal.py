import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxepi
from jaxepi import Cases, InputError, JaxepiWarning, estimate_rt
from jaxepi.inference.marginal.banded import Banded
from jaxepi.reproduction.rt.hidden import Renewing, Reported
from tests.reproduction.rt.simulated import (
    DAYS,
    DELAY,
    INTERVAL,
    LEAD,
    WEEK,
    by_week,
    outbreaks,
    paths,
)

KINDS = ("steady", "drifting", "stepping")
STEADY = np.full((1, LEAD + DAYS), 1.1)
COUNTS = outbreaks(STEADY, np.random.default_rng(0))[0][0]


def renewal(cases, interval=INTERVAL, **options):
    return estimate_rt(cases, interval, method="renewal", **dict(delay=DELAY) | options)


def covered(found, truth):
    return (found.lower < truth) & (truth < found.upper)


@pytest.mark.parametrize("count", [8, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("weekly", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_cover(kind, weekly, count):
    rt = paths(kind, count, random := np.random.default_rng(1))
    counts, infections = outbreaks(rt, random)
    found = renewal(by_week(counts) if weekly else counts)
    inside, data = covered(found, rt[:, LEAD:]), found.to_xarray()
    hidden = (
        ((data["infections_lower"] < infections) & (infections < data["infections_upper"]))
        .mean()
        .item()
    )
    print(
        kind,
        weekly,
        inside.mean(),
        inside[:, -7:].mean(),
        np.median(found.upper - found.lower),
        hidden,
    )
    assert inside.mean() > 0.9 and hidden > 0.85


def test_that_check_catches_a_forgotten_delay():
    rt = paths("stepping", 8, random := np.random.default_rng(1))
    assert covered(renewal(outbreaks(rt, random)[0], delay=None), rt[:, LEAD:]).mean() < 0.9


def test_it_tells_growth_of_a_fifth_from_none_at_200_cases_a_day():
    rt = np.where(np.arange(-LEAD, DAYS) < DAYS - 35, 1.0, 1.2) + np.zeros((12, 1))
    found = renewal(outbreaks(rt, np.random.default_rng(2))[0])
    assert (found.lower[:, -18] > 1).mean() > 0.8 and (found.upper[:, 20:60] < 1.2).mean() > 0.9


def test_it_gives_the_growth_the_weekdays_and_the_dispersion_and_marks_the_last_days(tmp_path):
    found = renewal(Cases(COUNTS, pd.date_range("2024-01-01", periods=DAYS)))
    table, data = found.table(), found.to_xarray()
    row = table.iloc[60]
    assert row["median"] * (
        INTERVAL @ np.exp(-row["growth_rate"] * np.arange(20))
    ) == pytest.approx(1, abs=1e-3)
    assert row["doubling_time"] == np.log(2) / row["growth_rate"]
    np.testing.assert_allclose(data["weekday"], WEEK, rtol=0.2)
    assert (
        7 < data["dispersion"] < 15 and found.reliable[:-9].all() and not found.reliable[-7:].any()
    )
    assert table["note"].iloc[[-1, -11]].tolist() == ["little data", "provisional"]
    found.save(tmp_path / "rt.nc")
    assert repr(again := jaxepi.load(tmp_path / "rt.nc")) == repr(found) and again.plot().axes


def test_the_slopes_are_those_of_the_density():
    days = np.arange(20)
    model = Renewing(Reported(COUNTS[:20], days, days, days % 7), INTERVAL[:6], DELAY[:4])
    position = model.guess() + np.random.default_rng(0).normal(0, 0.1, 2 * model.days + 6)
    model, spreads = model.with_chance(position), np.log([0.05, 0.3])
    misses, slopes = model(position, spreads).linear()
    losses = [
        [model(position + side * x, spreads).loss for x in np.eye(len(position))]
        for side in (1e-6, -1e-6)
    ]
    np.testing.assert_allclose(slopes.T @ misses, np.subtract(*losses) / 2e-6, atol=1e-3)


@pytest.mark.parametrize("border", [0, 3])
def test_the_banded_normal_is_the_dense_one(border):
    random = np.random.default_rng(0)
    slopes = np.triu(np.tril(random.normal(size=(40, 30)), 2), -11)
    slopes = np.column_stack([slopes, random.normal(size=(40, border))])
    normal, precision = Banded(sparse.csr_array(slopes), border), slopes.T @ slopes
    root, unit = normal.draws(np.eye(len(precision))), np.eye(len(precision))
    for covariance in (normal.solve(unit), root @ root.T):
        np.testing.assert_allclose(covariance @ precision, unit, atol=1e-8)
    assert normal.log_determinant() == pytest.approx(np.linalg.slogdet(precision)[1])


def test_weeks_may_be_dated_by_either_end_or_lie_in_daily_rows():
    weeks = by_week(COUNTS[None])["0"]
    wanted, rows = renewal(weeks), np.zeros(DAYS)
    rows[6::7] = weeks.counts
    for cases in (Cases(weeks.counts, weeks.times - 6, dated_by="first"), rows):
        found = renewal(cases)
        np.testing.assert_array_equal(found.times, np.arange(DAYS))
        np.testing.assert_allclose(found.value, wanted.value)


def test_an_uncertain_interval_widens_rt():
    steep = outbreaks(np.full((1, LEAD + 42), 1.5), np.random.default_rng(0), level=5)[0][0]
    sure, unsure = (renewal(steep, dict(mean=4, sd=2, mean_error=x)) for x in (0, 1))
    assert (unsure.upper - unsure.lower)[20] > 1.5 * (sure.upper - sure.lower)[20]


def test_a_backlog_is_named():
    with pytest.warns(JaxepiWarning) as said:
        renewal(np.where(np.arange(DAYS) == 40, 10**6, COUNTS))
    assert any("ten times any near it on day 40" in str(x.message) for x in said)


def test_gaps_and_bad_regions_spoil_nothing_else():
    counts = np.tile(COUNTS, (7, 1))
    counts[1], counts[2], counts[3, :-2], counts[4, 40:54], counts[5, -7:] = 0, *[np.nan] * 4
    counts[6, 50] = -20
    with pytest.warns(JaxepiWarning) as said:
        found = renewal(counts)
    for part in (
        "for 1: there are no cases",
        "for 2: every count",
        "for 3: it needs four",
        "unknown counts",
        "-20",
    ):
        assert any(part in str(x.message) for x in said), part
    np.testing.assert_array_equal(found.value[0], renewal(COUNTS).value)
    assert np.isnan(found.value[1:4]).all() and np.isnan(found.value[5, -7:]).all()
    assert covered(found, 1.1)[[4, 6]].mean() > 0.95


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(window=7), "means nothing to 'renewal'"),
        (dict(cases=by_week(COUNTS[None]), weekday=True), "only for daily counts"),
        (dict(delay=jaxepi.Delay(200, 100)), "together reach"),
        (dict(cases=Cases(COUNTS, spacing=0.5)), "whole days"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        renewal(**dict(cases=COUNTS) | change)


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_cori_tells_overdispersed_counts_from_poisson_ones(kind):
    rt = paths(kind, 200, random := np.random.default_rng(3))
    noisy, plain = (outbreaks(rt, random, week=[1], dispersion=x) for x in (10, None))
    series = noisy[0], *plain, outbreaks(rt, random, level=20_000)[1]
    print(shares := [(~estimate_rt(x, INTERVAL).reliable.any(1)).mean() for x in series])
    assert shares[0] > 0.9 and max(shares[1:]) < 1 / 15


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
def test_so_it_does_in_long_series():
    counts = np.random.default_rng(0).negative_binomial(
        [[10], [1e9]], [[10 / 210], [1 - 2e-7]], (2, 400)
    )
    assert estimate_rt(counts, INTERVAL).reliable.any(1).tolist() == [False, True]


@pytest.mark.filterwarnings("ignore:The counts seem to begin")
def test_cori_then_names_the_renewal_method_and_its_values_still_serve():
    with pytest.warns(JaxepiWarning, match="more than the Poisson.*'renewal'"):
        found = estimate_rt(COUNTS, INTERVAL)
    assert not found.reliable.any() and found.table()["note"].iloc[-1] == "not poisson"
    assert found.latest()["value"].item() == found.value[-1] == found.schedule()(DAYS)
