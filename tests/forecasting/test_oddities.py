"""Reports with pauses, spikes, backlogs and corrections, and the forms in which hubs give them."""

import numpy as np
import pandas as pd
import pytest

from jaxepi import Cases, InputError, JaxepiWarning, backtest, forecast, nowcast, score
from jaxepi.forecasting import nowcasting
from tests.forecasting.test_nowcast import DATES, TODAY, reported, table_of

FIRST, DAY = pd.Timestamp("2024-01-01"), pd.Timedelta(days=1)
WEEKS = pd.date_range("2024-01-06", periods=20, freq="7D")
EVENTS = ["stray", "spike", "cell", "backlog", "pause", "trickle", "silence", "dip", "doubling"]


def rows(dates, days, counts):
    columns = np.broadcast_arrays(np.atleast_1d(dates), days, counts)
    return pd.DataFrame(dict(zip(("reference_date", "report_date", "count"), columns, strict=True)))


def steady(days, by_delay):
    dates, delays = np.indices((days, len(by_delay))).reshape(2, -1)
    return rows(dates, dates + delays, np.tile(by_delay, days)).query(f"report_date < {days}")


def dated(table):
    return table.assign(**{x: FIRST + table[x] * DAY for x in ("reference_date", "report_date")})


def with_event(table, event, random, today):
    dates, days, counts = table.to_numpy().T
    day, length = today - random.integers(4, 12), random.integers(2, 6)
    end = today + 1 if event == "silence" else day + 4 - random.integers(4)
    held, moved = (days >= end - length) & (days < end), np.arange(day - 3 * length, day + 1)
    so_far = np.bincount(dates.clip(0), counts * (days <= day))[moved].astype(int)
    change, late = so_far if event == "doubling" else -so_far // 2, counts * held * 9 // 10
    undone = [rows(moved, day, change), rows(moved, day + 1 + length % 2, -change)]
    return pd.concat(
        dict(
            stray=[table, rows(-random.integers(20, 100, 2), random.integers(today, size=2), 1)],
            spike=[table, rows(dates, days, 29 * counts * (dates == day))],
            cell=[table, rows(day, day + length - 2, 9000)],
            backlog=[table, rows(np.arange(day - 60, day - 5), day + 3, 30)],
            pause=[rows(dates, np.where(held, end, days), counts)],
            silence=[rows(dates, np.where(held, end, days), counts)],
            trickle=[rows(dates, days, counts - late), rows(dates[held], end, late[held])],
            dip=[table, *undone],
            doubling=[table, *undone],
        )[event]
    )


def beside_clean(events, seed, level=300):
    """For the sum of the last three dates, with the events and without them.

    It gives the log of the medians' ratio, the ratio of the widths, and the first one's cover.
    """
    cells, today = reported(seed, level)[:84], 83 - seed % 7
    dates, delays = np.indices(cells.shape).reshape(2, -1)
    table = clean = rows(dates, dates + delays, cells.ravel())
    random, truth = np.random.default_rng(seed), cells[today - 2 : today + 1].sum()
    for event in events:
        table = with_event(table, event, random, today)
    (lower, median, upper), (low, middle, high) = (
        last(nowcast(dated(x), as_of=FIRST + today * DAY, window=3)) + 1 for x in (table, clean)
    )
    widths = np.log(upper / lower) / np.log(high / low)
    return abs(np.log(median / middle)), widths, lower <= truth + 1 <= upper


def is_thrown(event, seeds=range(5)):
    shift, widths, _ = np.max([beside_clean([event], seed) for seed in seeds], 0)
    # Silence truly withholds the last dates' reports.
    return shift > 0.5 or widths > 3 if event == "silence" else shift > 0.25 or widths > 2


@pytest.mark.parametrize("event", EVENTS)
def test_an_event_at_random_does_not_throw_the_nowcast(event):
    assert not is_thrown(event)


@pytest.mark.parametrize("event", ["cell", "backlog", "pause", "silence", "doubling"])
def test_a_ladder_that_trusts_every_cell_fails_that_test(event, monkeypatch):
    monkeypatch.setattr(nowcasting, "_trusted", lambda totals, _: totals)
    monkeypatch.setattr(nowcasting, "_ordinary", lambda totals, _: np.ones(totals.shape, bool))
    assert is_thrown(event)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 3])
def test_intervals_cover_after_events_at_random(count):
    random = np.random.default_rng(count)
    results = [
        beside_clean(random.choice(EVENTS, count, False), seed, 10 ** random.uniform(1, 3.5))
        for seed in range(300)
    ]
    shifts, widths, covered = np.transpose(results)
    print(np.quantile(np.exp(shifts), [0.5, 0.95, 1]), np.median(widths), covered.mean())
    assert covered.mean() >= 0.9 and np.quantile(shifts, 0.95) < np.log(2)


def last(result, back=1):
    return result.quantiles([0.025, 0.5, 0.975])[..., -back, :].T


def test_one_stray_onset():
    table = pd.concat([steady(35, [4, 10, 6]), rows(-59, 3, 1)])
    assert last(nowcast(dated(table)))[1] == pytest.approx(20, abs=2)


def test_reports_that_stop_are_still_expected():
    table = dated(steady(25, [10, 30, 30, 20, 10]))
    for days in (3, 6):
        result = nowcast(table, as_of=FIRST + (24 + days) * DAY)
        lower, median, upper = result.quantiles([0.025, 0.5, 0.975])[-days - 3 :].T
        assert (lower < 100).all() and (upper > 100).all() and abs(median - 100).max() < 6


def test_an_outbreak_that_dies_away_is_no_pause():
    table = steady(60, [400, 400, 200])
    table["count"] = table["count"] * 0.7 ** np.maximum(table["reference_date"] - 40, 0) // 1
    assert last(nowcast(dated(table)))[2] < 10


@pytest.mark.parametrize("every", [2, 3])
def test_reports_every_few_days(every):
    table = steady(61, [10, 30, 30, 20, 10])
    table["report_date"] += -table["report_date"] % every
    assert last(nowcast(dated(table), window=3))[1] == pytest.approx(300, rel=0.15)


def test_weeks_that_are_dated_by_their_ends_and_reported_as_they_go():
    table = steady(80, [4, 10, 6])
    table["reference_date"] += 6 - table["reference_date"] % 7
    result = nowcast(dated(table))
    assert result.times[-1] == np.datetime64("2024-03-24") and result.reported[-1] == 38
    assert last(result)[1] == pytest.approx(140, rel=0.03)


def snapshots():
    """Each week has 450 at first, and 500 from the next version on."""
    cells = [
        (WEEKS[version] + 4 * DAY, week, 500 - 50 * (week == WEEKS[version]))
        for version in range(10, 20)
        for week in WEEKS[: version + 1]
    ]
    return pd.DataFrame(cells, columns=["as_of", "target_end_date", "observation"])


def test_a_dip_that_is_restored():
    table = snapshots()
    dip = table["as_of"].isin(WEEKS[17:19] + 4 * DAY) & (table["target_end_date"] >= WEEKS[11])
    table.loc[dip, "observation"] //= 2
    versions = dict(list(table.groupby("as_of")))
    lower, median, upper = last(nowcast(versions))
    assert lower > 400 and upper < 600 and median == pytest.approx(500, abs=5)


@pytest.mark.parametrize("lacking", [[], [18]])
def test_a_last_version_that_halves_every_count(lacking):
    table = snapshots().loc[lambda x: ~x["as_of"].isin(WEEKS[lacking] + 4 * DAY)]
    table.loc[table["as_of"] > WEEKS[19], "observation"] //= 2
    assert last(nowcast(table))[1] == pytest.approx(250, rel=0.04)


@pytest.mark.parametrize("column", ["as_of", "published"])
def test_snapshots_are_versions(column, tmp_path):
    snapshots().rename(columns=dict(as_of=column)).to_csv(path := tmp_path / "x.csv", index=False)
    names = dict(reference_date="target_end_date", report_date=column, count="observation")
    result = nowcast(path, columns=names)
    assert last(result)[1] == pytest.approx(500, abs=5) and result.reported[-2] == 500
    np.testing.assert_array_equal(nowcast(snapshots()).draws, result.draws)
    with pytest.raises(InputError, match="two counts for 2024-01-06"):
        nowcast(pd.concat([snapshots(), snapshots()]))


@pytest.mark.parametrize("versions", [[15], [18], [19], [18, 19], range(10, 16)])
def test_a_group_that_a_version_lacks_is_unknown(versions):
    table = snapshots()
    kept = ~table["as_of"].isin(WEEKS[list(versions)] + 4 * DAY)
    both = pd.concat([table.assign(place="a"), table[kept].assign(place="b")])
    result = nowcast(both, by="place")
    np.testing.assert_allclose(result.draws[..., -1].mean(0), 500, rtol=0.06)


def test_a_row_that_a_version_lacks_is_unknown():
    table = snapshots()[:-1].loc[lambda x: x["target_end_date"] != WEEKS[2]]
    result = nowcast(table)
    lower, median, upper = last(result)
    assert lower < 450 and upper > 550 and median == pytest.approx(500, rel=0.06)
    assert np.isnan(result.reported[2]) and nowcast(table, max_delay=14).reported[0] == 500


@pytest.mark.parametrize("pattern", [[1] * 7, [2, 1, 1, 1, 1, 0, 0]])
@pytest.mark.parametrize("after", [0, 1, 5, 9])
def test_a_holiday_and_its_catch_up_do_not_throw_a_forecast(pattern, after):
    means = 300 * np.resize(pattern, 59 + after)
    counts = np.random.default_rng(after).poisson(means)
    counts[56:59] = 0, 0, counts[56:59].sum()
    lower, median, upper = np.quantile(forecast(counts, 7).draws.sum(1), [0.025, 0.5, 0.975])
    week = 300 * sum(pattern)
    assert median == pytest.approx(week, rel=0.08) and week / 2 < lower < upper < 2 * week


def test_sudden_zeros_at_the_end_are_unknown():
    with pytest.warns(JaxepiWarning, match="sudden zeros"):
        ahead = forecast(np.append(np.random.default_rng(0).poisson(300, 60), [0, 0]), 7)
    np.testing.assert_allclose(ahead.quantiles([0.5]), 300, rtol=0.1)


def test_a_forecast_from_a_nowcast_carries_its_uncertainty():
    cells = reported(0, 1000)[:, ::-1]
    now = nowcast(table_of(cells), as_of=TODAY, window=7)
    means = Cases(nowcast(table_of(cells), as_of=TODAY).draws.mean(0).round(), DATES)
    ours, sure, whole = (forecast(x, 3).draws.sum(1) for x in (now, means, cells.sum(1)))
    assert ours.std() > 1.1 * sure.std() and np.median(ours) == pytest.approx(np.median(sure), 0.05)
    assert np.quantile(ours, 0.025) < np.median(whole) < np.quantile(ours, 0.975)


@pytest.mark.parametrize("lag", [0, 3])
def test_a_backtest_of_versions_starts_from_their_nowcast(lag):
    versions = {day + lag * DAY: rows for day, rows in snapshots().groupby("as_of")}
    assert nowcast(versions).times[-1] == WEEKS[-1]
    dates = list(versions)[4:7]
    ours, plain = (backtest(versions, dates, horizon=1, forecaster=x) for x in (None, forecast))
    assert (ours["target_end_date"] == WEEKS[15:18]).all() and (ours["observed"] == 500).all()
    assert ours["underprediction"].sum() < plain["underprediction"].sum() / 2


def test_a_nowcast_of_sums_is_scored_against_sums_or_days():
    cells = reported(0)
    now, days = nowcast(table_of(cells), as_of=TODAY, window=7), pd.Series(cells.sum(1), DATES)
    sums = days.rolling(7).sum()
    for truth in (days, sums):
        assert score(now, Cases(truth, DATES))["observed"].iloc[-1] == sums.iloc[-1]
