"""Against the published scores of three hubs, with default settings."""

import numpy as np
import pandas as pd
import pytest

import jaxepi

pytestmark = pytest.mark.slow

SEASONS = dict(flusight=5720, flu_2024_25=5616, covid_2024_25=7904)


def season(folder, name, forecaster=None):
    """The mean scores of a backtest and of the hub's models, over the hub's targets."""

    def table(part):
        return pd.read_csv(next(folder.glob(f"{part}.*")), dtype=dict(location=str))

    def cases(rows):
        return jaxepi.read(rows[["location", "date", "value"]], by="location")

    theirs = table(f"{name}_scores")
    if name == "flusight":
        versions = dict(list(table("flusight_vintages").groupby("reference_date")))
    else:
        changes = table(f"{name}_changes")
        versions = {
            date: changes[changes["reference_date"] <= date].drop_duplicates(
                ["location", "date"], keep="last"
            )
            for date in {*changes["reference_date"], *theirs["reference_date"]}
        }
    ours = jaxepi.backtest(
        {date: cases(rows) for date, rows in versions.items()},
        sorted(set(theirs["reference_date"])),
        truth=cases(table(f"{name}_truth")),
        population=table("flusight_locations").set_index("location")["population"],
        forecaster=forecaster,
    )
    ours["reference_date"] = ours["as_of"].astype(str)
    ours["horizon"] = (ours["target_end_date"] - ours["as_of"]).dt.days // 7
    both = ours.merge(theirs, on=["reference_date", "location", "horizon"])
    assert len(both) == len(theirs) == SEASONS[name]
    return both.mean(numeric_only=True)


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize(("forecaster", "most"), [(None, 0.97), (jaxepi.forecast, 1)])
def test_three_hub_seasons_from_their_versions(shared_data, forecaster, most):
    means = pd.DataFrame({x: season(shared_data / "forecast", x, forecaster) for x in SEASONS}).T
    for score in ("wis", "log_wis"):
        for model in ("ensemble", "baseline"):
            means[f"{score}/{model}"] = means[score] / means[f"{score}_{model}"]
    overall = np.exp(np.log(means["wis/ensemble"]).mean())
    print(means.filter(regex="/|coverage").round(3).to_string(), overall)
    assert overall <= most and (means["wis/baseline"][:2] < 0.8).all()
    assert means["log_wis/baseline"]["flusight"] < 0.72
    assert (abs(means["coverage_50"] - 0.5) < 0.06).all()
    assert (abs(means["coverage_95"] - 0.95) < 0.06).all()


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
