import numpy as np
import pandas as pd
import pytest

import jaxepi
from tests.reproduction.r0.r0_twins import OUTBREAK, PERIODS

FLAGS = "--infectious-period 4.1 --latent-period 1.9"
TABLE = pd.DataFrame(dict(date=pd.date_range("2020-03-01", periods=45), cases=OUTBREAK))


@pytest.fixture
def file(tmp_path):
    TABLE.to_csv(tmp_path / "cases.csv", index=False)
    return tmp_path / "cases.csv"


def test_the_default_is_calibrated_and_writes_its_result_and_report(cli, file, tmp_path):
    expected = jaxepi.estimate_r0(OUTBREAK, population=550_000, **PERIODS)
    outputs = "--out", tmp_path / "r0.nc", "--report", tmp_path / "r0.html"
    run = cli("r0", file, FLAGS, "--population 550000", *outputs)
    assert f"R0 is {expected.value:.2f} (95% interval {expected.lower:.2f} to" in run.out
    assert "counts of 2020-03-01 to 2020-03-" in run.out
    assert jaxepi.load(tmp_path / "r0.nc").upper == expected.upper
    assert "R0 under other assumptions" in (tmp_path / "r0.html").read_text("utf-8")


def test_json_has_the_library_numbers_and_the_seed(cli, file):
    flags = "--method growth --window 17 --resamples 60 --seed 5 --level 0.9 --start 2020-03-03"
    found = cli("r0", file, flags, "--si-mean 5 --si-sd 2 --json").json()
    options = dict(
        window=17, resamples=60, key=5, level=0.9, generation_interval=dict(mean=5, sd=2)
    )
    expected = jaxepi.estimate_r0(OUTBREAK[2:], method="growth", **options)
    assert found["estimates"]["R0"] == dict(
        value=expected.value, lower=expected.lower, upper=expected.upper
    )
    assert (found["window"], found["first_case"], found["seed"]) == (17, "2020-03-03", 5)


def test_groups_go_in_one_batch_and_a_hopeless_one_is_null(cli, tmp_path):
    both = pd.concat([TABLE.assign(place="A"), TABLE.assign(place="B", cases=0)])
    both.to_csv(tmp_path / "places.csv", index=False)
    flags = "--by place --method sequential --window 20 --prior 3,0.5 --overdispersion 0.1 --json"
    found = cli(
        "r0", tmp_path / "places.csv", FLAGS, flags, "--population A=1e6 --population B=50"
    ).json()
    options = dict(method="sequential", window=20, prior=(3, 0.5), overdispersion=0.1)
    a, b = found["groups"].values()
    assert a["estimates"]["R0"]["value"] == jaxepi.estimate_r0(OUTBREAK, **PERIODS, **options).value
    assert a["table"][0]["date"] == "2020-03-02" and np.isfinite(a["table"][0]["tail"])
    assert b["estimates"]["R0"]["value"] is None and "zero" in b["note"]
    assert "Series B" in found["warnings"][0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--infectious-period"),
        (f"{FLAGS} --window soon", "Unknown window rule"),
        (f"{FLAGS} --window 99", "shorter than the window"),
        (f"{FLAGS} --overdispersion much", "--overdispersion"),
        (f"{FLAGS} --population many", "--population"),
        (f"{FLAGS} --method sequential --prior 2", "(mean, sd)"),
    ],
)
def test_bad_input_gets_one_message(cli, file, flags, message):
    run = cli("r0", file, flags)
    assert run.status == 2 and message in run.err and "Traceback" not in run.err
