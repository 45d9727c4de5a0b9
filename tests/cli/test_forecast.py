import numpy as np
import pandas as pd
import pytest

import jaxepi
from tests.forecasting.test_forecast import CASES
from tests.forecasting.test_nowcast import CELLS, DATES, TABLE
from tests.forecasting.test_oddities import snapshots
from tests.reproduction.rt.test_renewal import COUNTS


def test_a_forecast_is_written_for_a_hub_and_scored(cli, tmp_path):
    early, whole, hub, page = (
        tmp_path / x for x in ("early.csv", "whole.csv", "hub.csv", "page.html")
    )
    CASES.between(end="2023-04-01").save(early), CASES.save(whole)
    groups = cli(
        "forecast", early, "--by group --horizon 2 --json --out", hub, "--report", page
    ).json()["groups"]
    wanted = jaxepi.forecast(CASES.between(end="2023-04-01"), 2)
    assert (
        groups["3"]["table"][1]["value"] == wanted.quantiles([0.5])[3, 1, 0]
        and "<img" in page.read_text()
    )
    scores = cli("score", whole, hub, "--by group --json --report", page).json()["estimates"]
    assert scores["wis"]["value"] == pytest.approx(jaxepi.score(wanted, CASES)["wis"].mean())
    assert "is an input" in cli("score", whole, hub, "--by group --out", hub).err
    assert "of the flat baseline's" in " ".join(
        cli("forecast", whole, "--where group=1 --backtest").out.split()
    )


def test_a_nowcast_from_a_table_or_from_versions(cli, tmp_path):
    TABLE.set_axis(["onset", "lag", "n"], axis=1).to_csv(
        path := tmp_path / "reports.csv", index=False
    )
    names = "--reference-date onset --delay lag --column n --as-of 2024-05-19 --window 7 --json"
    row = cli("nowcast", path, names, "--report", tmp_path / "page.html").json()["table"][-1]
    assert (
        row["value"] == jaxepi.nowcast(TABLE, as_of="2024-05-19", window=7).quantiles([0.5])[-1, 0]
    )
    paths = [tmp_path / f"cases_{day:%Y%m%d}.csv" for day in DATES[-40:]]
    for day, path in enumerate(paths, 100):
        known = np.where(np.arange(140)[:, None] + np.arange(11) <= day, CELLS, 0).sum(1)
        pd.DataFrame(dict(date=DATES, cases=known))[: day + 1].to_csv(path, index=False)
    again = cli("nowcast", *paths, "--window 7 --json").json()["table"][-1]
    assert again["reported"] == row["reported"] and again["value"] == pytest.approx(
        row["value"], rel=0.05
    )


def test_a_saved_nowcast_of_snapshots_is_forecast(cli, tmp_path):
    snapshots().to_csv(path := tmp_path / "time-series.csv", index=False)
    cli("nowcast", path, "--out", saved := tmp_path / "now.nc")
    row = cli("forecast", saved, "--horizon 1 --json").json()["table"][0]
    assert row["value"] == jaxepi.forecast(jaxepi.nowcast(path), 1).quantiles([0.5])[0, 0]
    assert "is a saved Nowcast" in " ".join(cli("forecast", saved, "--backtest").err.split())


def test_rt_by_the_date_of_infection(cli, tmp_path):
    jaxepi.Cases(COUNTS).save(path := tmp_path / "cases.csv")
    how = "--method renewal --si-mean 4.9 --si-sd 2.2 --delay 5.5,3 --json --report"
    found = cli("rt", path, how, tmp_path / "page.html").json()
    assert found["estimates"]["Rt"]["value"] == pytest.approx(1.1, abs=0.08)
    assert found["table"][-1]["note"] == "little data"
