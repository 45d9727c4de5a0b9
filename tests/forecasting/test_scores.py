import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi import Cases, InputError, JaxepiWarning, score

LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]


def hub(values=range(10, 80, 10), **changes):
    columns = dict(
        reference_date="2024-01-06", target="flu", horizon=0, target_end_date="2024-01-06"
    )
    columns |= dict(location="01", output_type="quantile", output_type_id=LEVELS, value=values)
    return pd.DataFrame(columns | changes)


def truth(count=45):
    return Cases([[count]], ["2024-01-06"], groups=["01"])


@settings(max_examples=30)
@given(st.lists(st.integers(0, 50), min_size=7, max_size=7).map(sorted), st.integers(0, 60))
def test_the_score_and_its_parts_are_the_papers_sums_over_intervals(values, seen):
    row = score(hub(values), truth(seen)).iloc[0]
    for prefix, scale in (("", np.asarray), ("log_", np.log1p)):
        q, y = scale(values), scale(seen)
        spread = sum(LEVELS[k] * (q[6 - k] - q[k]) for k in range(3))
        over = sum(max(x - y, 0) for x in q[:3]) + max(q[3] - y, 0) / 2
        under = sum(max(y - x, 0) for x in q[4:]) + max(y - q[3], 0) / 2
        found = [
            row[prefix + x] for x in ("dispersion", "overprediction", "underprediction", "wis")
        ]
        np.testing.assert_allclose(
            found, np.array([spread, over, under, spread + over + under]) / 3.5, atol=1e-12
        )
    assert row["coverage_50"] == (values[2] <= seen <= values[4])
    assert row["coverage_95"] == (values[0] <= seen <= values[6])


def test_anyones_file_is_read_with_its_other_rows_and_its_codes(tmp_path):
    others = [hub(output_type="pmf", output_type_id="increase"), hub(target="deaths")]
    pd.concat([hub(), hub(location="US"), *others]).to_csv(tmp_path / "team.csv", index=False)
    with pytest.raises(InputError, match="'flu', 'deaths'"):
        score(tmp_path / "team.csv", truth())
    with pytest.warns(JaxepiWarning, match="no location 'US'"):
        found = score(tmp_path / "team.csv", truth(), target="flu")
    pd.testing.assert_frame_equal(found, score(hub(), truth()))
    assert score([hub(model_id="a"), hub(model_id="b")], truth())["model_id"].tolist() == ["a", "b"]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (hub().drop(columns="value"), "needs the column value"),
        (hub([1, 2, 3, 9, 5, 6, 7]), "'01' on 2024-01-06 fall as the level rises"),
        (hub([1, 2, 3, None, 5, 6, 7]), "is missing in"),
        (hub()[1:], "in pairs"),
        ([hub(), hub()], "given twice"),
        ([hub(), hub(horizon=1)[1:-1]], "lack a level"),
        (hub(target_end_date="2024-01-07"), "date its weeks by the same day"),
        (hub(output_type="mean"), "no rows whose output_type"),
    ],
)
def test_bad_input_names_its_cause(rows, message):
    with pytest.raises(InputError, match=message):
        score(rows, truth())


def test_the_levels_0_and_1_are_scored():
    rows = hub()[:5].assign(output_type_id=np.linspace(0, 1, 5), value=[20, 35, 45, 50, 80])
    rows = rows.assign(horizon=1, reference_date="2023-12-30")
    assert score(rows, truth(52))["wis"][0] == pytest.approx(2 * (17 / 4 + 7 / 2 + 2 * 3 / 4) / 5)


DAYS = pd.date_range("2023-12-01", "2024-01-31")
DAILY = Cases(np.arange(62) % 5 + 4, DAYS)
TOTALS = Cases(DAILY.counts.cumsum(), DAYS, cumulative=True)


@pytest.mark.parametrize(
    "rows",
    [
        hub(target="wk inc flu hosp"),
        hub(horizon=1, reference_date="2023-12-30"),
        pd.concat([hub(), hub(horizon=1, target_end_date="2024-01-13")]),
    ],
)
@pytest.mark.parametrize("counts", [DAILY, TOTALS])
def test_a_week_is_scored_against_its_seven_days(rows, counts):
    assert score(rows, counts)["observed"][0] == DAILY.counts[30:37].sum()


def test_totals_are_scored_against_totals():
    rows = hub(np.arange(190, 260, 10), target="wk cum death")
    assert score(rows, TOTALS)["observed"][0] == DAILY.counts[:37].sum()
    with pytest.raises(InputError, match="of running totals, but the truth has new counts"):
        score(rows, DAILY)


def test_a_poor_forecast_is_not_scored_against_what_suits_it():
    week = hub(np.arange(9, 16), horizon=1, reference_date="2023-12-30")
    assert score(week, DAILY)["observed"][0] == DAILY.counts[30:37].sum()
    assert score(hub(target="wk cum death"), TOTALS)["observed"][0] == DAILY.counts[:37].sum()


def test_days_are_not_scored_against_weeks():
    weeks = Cases([40, 41], ["2023-12-30", "2024-01-06"])
    with pytest.raises(InputError, match="do not add up to"):
        score(hub(horizon=1, reference_date="2024-01-05"), weeks)
