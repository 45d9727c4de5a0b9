import pandas as pd
import pytest

import jaxepi

DESIGN = (
    "study seir --set beta=0.67 --set sigma=1/1.9 --set gamma=1/4.1 --initial S=550000 "
    "--initial I=11 --days 26 --replicates 200"
)


def test_a_study_gives_the_library_table_for_our_estimator_and_a_users(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def last(counts, level):\n    return counts[:, -1]\n")
    flags = "--change beta=0.13@20 --infectious-period 4.1 --estimator growth:15 --resamples 60"
    outputs = "--json --out", tmp_path / "study.csv", "--report", tmp_path / "study.html"
    found = cli(DESIGN, flags, f"--estimator {tmp_path}/mine.py:last", *outputs).json()
    rates = dict(beta=jaxepi.Steps([20], [0.67, 0.13]), sigma=1 / 1.9, gamma=1 / 4.1)
    growth = dict(method="growth", window=15, resamples=60, infectious_period=4.1)
    estimators = dict(growth=growth, last=lambda counts, level: counts[:, -1])
    expected = jaxepi.study(
        jaxepi.seir(), rates, dict(S=550_000, I=11), estimators, days=26, replicates=200
    ).table()
    assert [row["mse"] for row in found["table"]] == pytest.approx(expected["mse"].tolist())
    assert pd.read_csv(tmp_path / "study.csv")["coverage_90"][0] == expected["coverage_90"].iloc[0]
    assert "Estimates and coverage" in (tmp_path / "study.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (DESIGN, "--infectious-period"),
        (f"{DESIGN} --change beta=0.1", "NAME=VALUE@DAY"),
        (f"{DESIGN} --infectious-period 4 --estimator groth", "Did you mean 'growth'"),
        ("study published --days 30", "its own design"),
    ],
)
def test_bad_input_gets_one_message(cli, command, message):
    run = cli(command)
    assert run.status == 2 and message in run.err


@pytest.mark.slow
def test_one_command_reruns_every_published_row(cli):
    groups = cli("study published --replicates 20 --resamples 20 --json").json()["groups"]
    rows = [row for group in groups.values() for row in group["table"]]
    assert sum(row["published_median"] is not None for row in rows) == 15
    assert all(row["series"] == 20 for row in rows)
