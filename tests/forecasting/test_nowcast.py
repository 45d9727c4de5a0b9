import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxepi
from jaxepi import InputError, JaxepiWarning, nowcast

DAYS, DELAYS = 140, np.arange(11)
DATES = pd.date_range("2024-01-01", periods=DAYS)


def reported(seed, level=100.0, drift=0.0):
    """Cells on `(date, delay)`. Few reports come at weekends, and each day's vary together."""
    random, day = np.random.default_rng(seed), np.arange(DAYS)[:, None]
    busy = np.resize([1.3, 1.2, 1, 1, 1, 0.4, 0.1], DAYS + 11) * random.gamma(40, 1 / 40, DAYS + 11)
    hazards = np.minimum(0.25 * np.exp(drift * (day / DAYS - 1)) * busy[day + DELAYS], 0.9)
    shares = hazards * np.cumprod(np.column_stack([np.ones(DAYS), 1 - hazards[:, :-1]]), 1)
    return random.poisson(level * np.exp(np.sin(day / 20 + seed)) * shares)


def table_of(cells):
    rows = dict(reference_date=DATES.repeat(11), delay=np.tile(DELAYS, DAYS), count=cells.ravel())
    return pd.DataFrame(rows)


CELLS = reported(0)
TABLE, TODAY = table_of(CELLS), DATES[-1]


@pytest.mark.parametrize(("level", "drift"), [(5, 0), (100, 0), (3000, 0), (300, 1)])
def test_intervals_cover_and_beat_the_counts_so_far(level, drift):
    inside, errors = [], []
    for seed in range(40):
        cells = reported(seed, level, drift)
        found = nowcast(
            table_of(cells), as_of=DATES[-1 - seed % 7], window=(window := 1 + 6 * (seed % 2))
        )
        truth = pd.Series(cells.sum(1)).rolling(window).sum().values[: len(found.times)][-5:]
        low, lower, median, upper, high = found.quantiles([0.025, 0.25, 0.5, 0.75, 0.975])[-5:].T
        strictly = (lower < truth) & (truth < upper)
        inside.append(
            [(low <= truth) & (truth <= high), strictly, (lower <= truth) & (truth <= upper)]
        )
        errors.append(abs(np.array([median, found.reported[-5:]]) - truth))
    (wide, least, most), (ours, uncorrected) = np.mean(inside, (0, 2)), np.mean(errors, (0, 2))
    print(wide, least, most, ours / uncorrected)
    assert wide > 0.9 and least < 0.65 and most > 0.35  # Outbreaks are the units.
    assert ours < uncorrected * (0.6 if level < 100 else 0.25)


def test_every_form_of_the_reports_gives_the_same_nowcast(tmp_path):
    wanted = nowcast(TABLE, as_of=TODAY).to_xarray()
    dated = TABLE.assign(report_date=TABLE["reference_date"] + pd.to_timedelta(TABLE["delay"], "D"))
    lines = dated.loc[dated.index.repeat(dated["count"]), ["reference_date", "report_date"]]
    lines.set_axis(["Onset", "Notified"], axis=1).to_csv(
        tmp_path / "cases.csv", sep=";", date_format="%d/%m/%Y"
    )
    versions = {
        day: dated[dated["report_date"] <= day]
        .groupby("reference_date")["count"]
        .sum()
        .rename("cases")
        for day in DATES
    }
    names = dict(reference_date="onset", report_date="notified")
    for found in (
        nowcast(dated.drop(columns="delay").sample(frac=1, random_state=0), as_of=TODAY),
        nowcast(tmp_path / "cases.csv", as_of=str(TODAY.date()), columns=names),
    ):
        xr.testing.assert_identical(found.to_xarray(), wanted)
    for first in (0, 70):
        found = nowcast(dict(list(versions.items())[first:]))
        np.testing.assert_array_equal(found.reported, wanted["known"])
        np.testing.assert_allclose(
            found.draws.mean(0)[-10:], wanted["draws"].mean("draw"), rtol=0.05
        )


def test_changing_the_future_changes_nothing():
    as_of, cells = DATES[100], CELLS.copy()
    cells[np.arange(DAYS)[:, None] + DELAYS > 100] += 77
    late = pd.DataFrame(dict(reference_date=[DATES[90]], delay=[30], count=[9]))
    changed = nowcast(pd.concat([table_of(cells), late]), as_of=as_of)
    xr.testing.assert_identical(changed.to_xarray(), nowcast(TABLE, as_of=as_of).to_xarray())


def test_windows_are_sums_of_paths_and_the_result_saves_plots_and_scores(tmp_path):
    daily, weekly = (nowcast(TABLE, as_of=TODAY, window=window) for window in (1, 7))
    np.testing.assert_array_equal(weekly.draws[:, -1], daily.draws[:, -7:].sum(1))
    np.testing.assert_array_equal(
        weekly.quantiles([0.1, 0.9]).T, np.quantile(weekly.draws, [0.1, 0.9], 0)
    )
    assert (daily.draws >= daily.reported).all() and np.isnan(weekly.reported[:6]).all()
    np.testing.assert_array_equal(daily.quantiles([0.5])[:-10, 0], CELLS.sum(1)[:-10])
    weekly.save(tmp_path / "now.nc")
    assert repr(again := jaxepi.load(tmp_path / "now.nc")) == repr(weekly) and again.plot().axes
    scores = jaxepi.score(daily, pd.Series(CELLS.sum(1), DATES))
    assert scores["horizon"].tolist() == list(range(-9, 1))


def test_corrections_that_take_cases_back_are_expected_too():
    cells = CELLS.copy()
    cells[:, 10] = -np.random.default_rng(0).binomial(cells[:, :10].sum(1), 0.2)
    found = nowcast(table_of(cells), as_of=TODAY).quantiles([0.5])[-10:, 0]
    assert found.sum() == pytest.approx(cells[-10:].sum(), rel=0.06)


def test_weekly_dates_with_daily_reports():
    weeks = TABLE.assign(report_date=TABLE["reference_date"] + pd.to_timedelta(TABLE["delay"], "D"))
    weeks["reference_date"] = DATES[::7].repeat(77)
    found = nowcast(weeks.drop(columns="delay"), as_of=TODAY)
    assert len(found.times) == 20 and found.reported[-1] < 0.6 * CELLS[-7:].sum()
    assert found.quantiles([0.5])[-1, 0] == pytest.approx(CELLS[-7:].sum(), rel=0.15)
    with pytest.raises(InputError, match="in weeks or in days"):
        nowcast(weeks.drop(columns="report_date"))


def test_a_region_of_zeros_spoils_no_other():
    both = pd.concat([TABLE.assign(region="01"), TABLE.assign(region="02", count=0)])
    with pytest.warns(JaxepiWarning, match="fewer than 10 reports in 02"):
        found = nowcast(both, as_of=TODAY, by="region")
    np.testing.assert_array_equal(found["01"].draws, nowcast(TABLE, as_of=TODAY).draws)
    assert found.quantiles([0.9]).shape == (2, DAYS, 1) and not found["02"].quantiles([0.9]).any()


def test_its_uncertainty_carries_into_rt():
    now = nowcast(table_of(reported(0, 1000)[:, ::-1]), as_of=TODAY)
    means = jaxepi.Cases(now.draws.mean(0).round(), now.times)
    ours, sure, raw = (
        jaxepi.estimate_rt(x, [0, 0.2, 0.5, 0.3], method="renewal")
        for x in (now, means, now.reported)
    )
    assert (ours.upper - ours.lower)[-4] > 1.1 * (sure.upper - sure.lower)[-4]
    assert raw.upper[-4] < ours.lower[-4] and ours.value[-4] == pytest.approx(
        sure.value[-4], rel=0.05
    )
    with pytest.raises(InputError, match="Only method='renewal'"):
        jaxepi.estimate_rt(now, [0, 1], method="cori")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            dict(reports=pd.concat([TABLE, TABLE[50:51].assign(delay=-3)])),
            "reported before their event, the first on 2024-01-02",
        ),
        (dict(reports=TABLE.replace(dict(count={CELLS[0, 0]: np.nan}))), "first for 2024-01-01"),
        (dict(as_of=DATES[8]), "Reports still come after 6 days"),
        (dict(as_of="2024-06-20"), "The last report is of 2024-05-29"),
        (dict(reports=TABLE.rename(columns=dict(count="n"))), "each row was taken as one case"),
    ],
)
def test_doubts_are_said(change, message):
    with pytest.warns(JaxepiWarning, match=message):
        nowcast(**dict(reports=TABLE, as_of=TODAY) | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(reports=TABLE.drop(columns="delay")), "report_date or delay"),
        (dict(reports=TABLE.assign(delay=-TABLE["delay"])), "not swapped"),
        (dict(reports=[1, 2]), "named columns"),
        (dict(reports={"2024-01-05": [1, 2]}), "at least two"),
        (dict(as_of=DATES[2]), "cover 3 date"),
        (dict(as_of="2020-01-01"), "Nothing was reported"),
        (dict(as_of=5), "a time like"),
        (dict(window=0), "window"),
        (dict(columns=dict(onset="x")), "`columns` renames"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        nowcast(**dict(reports=TABLE, as_of=TODAY) | change)
