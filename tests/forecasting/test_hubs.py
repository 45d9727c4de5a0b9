"""Against the published scores of two hubs, with default settings."""

import pandas as pd
import pytest

import jaxepi

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
def test_flusight_from_its_vintages(shared_data):
    vintages, truth, people, theirs = (
        pd.read_csv(
            next((shared_data / "forecast").glob(f"flusight_{name}.*")), dtype=dict(location=str)
        )
        for name in ("vintages", "truth", "locations", "scores")
    )

    def cases(rows):
        return jaxepi.read(rows[["location", "date", "value"]], by="location")

    versions = {date: cases(rows) for date, rows in vintages.groupby("reference_date")}
    people = people.set_index("location")["population"]
    ours = jaxepi.backtest(versions, truth=cases(truth), population=people)
    ours["reference_date"], ours["horizon"] = ours["as_of"].astype(str), ours["horizon"] - 1
    both = ours.merge(theirs, on=["reference_date", "location", "horizon"])
    means = both.mean(numeric_only=True)
    ratios = means["wis"] / means["wis_baseline"], means["log_wis"] / means["log_wis_baseline"]
    print(ratios, means)
    assert len(both) == 5720 and ratios[0] < 0.8 and ratios[1] < 0.72
    assert abs(means["coverage_50"] - 0.5) < 0.06 and abs(means["coverage_95"] - 0.95) < 0.06


def test_german_hospitalisations(shared_data):
    folder, levels = shared_data / "forecast", [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
    reports = pd.read_csv(folder / "germany_triangle.csv.gz", parse_dates=["reference_date"])
    days = pd.date_range("2021-11-22", "2022-04-29")
    made = [jaxepi.nowcast(reports, as_of=day, window=7) for day in days]
    so_far = pd.concat(x.table()[-29:] for x in made)["reported"].to_numpy()
    published = pd.read_csv(folder / "germany_truth.csv", parse_dates=["date"], index_col="date")
    own = reports.groupby("reference_date")["count"].sum().rolling(7).sum()
    for truth, uncorrected in ((own, 1128.35), (published["truth_40d"], 1164.93)):
        truth = jaxepi.Cases(truth.to_numpy(), truth.index)
        rows = jaxepi.score(made, truth, levels=levels).query("horizon >= -28")
        assert abs(rows["observed"] - so_far).mean() == pytest.approx(uncorrected, abs=0.01)
        ratio, means = rows["wis"].mean() / uncorrected, rows.mean(numeric_only=True)
        print(ratio, means[["coverage_50", "coverage_95"]].tolist())
        assert ratio < 0.09 and abs(means["coverage_50"] - 0.5) < 0.1
