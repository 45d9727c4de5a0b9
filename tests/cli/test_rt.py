import numpy as np
import pandas as pd
import pytest

import jaxepi

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")

SI = "--si-mean 4.7 --si-sd 2.9"
CORI = f"{SI} --method cori"
INTERVAL = jaxepi.SerialInterval(mean=4.7, sd=2.9)
KERNEL = "--method kernel --column cum_cases --deaths cum_deaths --cumulative"
COUNTS = np.round(np.exp(np.arange(40) / 8)) + np.arange(40) % 3


@pytest.fixture
def daily(tmp_path):
    path = tmp_path / "daily.csv"
    pd.DataFrame(dict(date=pd.date_range("2020-03-01", periods=40), cases=COUNTS)).to_csv(
        path, index=False
    )
    return path


@pytest.fixture
def regions(tmp_path):
    totals = dict(north=9 * np.arange(1, 61), south=np.cumsum(np.arange(1, 51)))
    totals["south"][30:] -= 50
    frames = [
        pd.DataFrame(
            dict(
                date=pd.date_range(end="2020-04-30", periods=len(total)),
                region=name,
                cum_cases=total,
                cum_deaths=np.arange(len(total)) // 20,
                people=1000 * len(total),
            )
        )
        for name, total in totals.items()
    ]
    pd.concat(frames).to_csv(tmp_path / "regions.csv", index=False)
    return tmp_path / "regions.csv"


def values(answer):
    return np.array([row["value"] for row in answer["table"]], float)


def test_the_json_has_a_row_for_each_date_and_the_settings(cli, daily):
    answer = cli("rt", daily, CORI, "--level 0.9 --json").json()
    wanted = jaxepi.estimate_rt(COUNTS, INTERVAL, method="cori", level=0.9)
    np.testing.assert_allclose(values(answer), wanted.value)
    assert answer["table"][7]["date"] == "2020-03-08"
    assert answer["table"][0]["value"] is None
    assert answer["estimates"]["Rt"]["lower"] == pytest.approx(wanted.lower[-1])
    assert answer["settings"]["serial_interval"] == dict(mean=4.7, sd=2.9)


def test_people_get_a_sentence_a_report_and_a_saved_result(cli, daily, tmp_path):
    outcome = cli("rt", daily, CORI, "--out", tmp_path / "rt.nc", "--report", tmp_path / "rt.html")
    assert f"Rt was {jaxepi.load(tmp_path / 'rt.nc').value[-1]:.2f}" in outcome.out
    assert "on 2020-04-09, above 1" in outcome.out
    assert "data:image/png" in (tmp_path / "rt.html").read_text("utf-8")


def test_a_data_set_brings_its_own_serial_interval(cli):
    assert "mean of 22.4 days" in cli("rt smallpox_kosovo_1972").out


@pytest.mark.parametrize(
    "content",
    [
        b"lag,p\n0,0\n1,0.25\n2,0.75\n",
        b"1,0.25\n2,0.75",
        b",0\n0,0\n1,0.25\n2,0.75\n",
        b"Serial interval\n\nlag,p\n0,0\n1,0.25\n2,0.75\n",
        b"probability\n0\n0.25\n0.75\n\n",
        "\ufeffdia;probabilidade\r\n0;0\r\n1;0,25\r\n2;0,75\r\n".encode(),
        "lag\tp\n0\t0\n1\t0.25\n2\t0.75\n".encode("utf-16"),
    ],
)
def test_a_serial_interval_is_read_however_its_file_was_saved(cli, daily, tmp_path, content):
    (tmp_path / "si.csv").write_bytes(content)
    answer = cli("rt", daily, "--json --si", tmp_path / "si.csv").json()
    assert answer["settings"]["serial_interval"] == dict(probabilities=[0, 0.25, 0.75], step=1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('"","x"\n"1",0\n"2",0.25\n"3",0.75\n', "may number the rows"),  # It came a day late.
        ("lag,p\n0,0\n1,\n2,0.75\n", "probabilities"),
        ("lag,p\n0,0\n1,0.25\n3,0.75\n", "rise evenly"),
        ("0,0.25,0.75\n", "two columns"),
        ("lag,p\n,1\n", "two columns"),
    ],
)
def test_a_doubtful_serial_interval_is_refused(cli, daily, tmp_path, text, message):
    (tmp_path / "si.csv").write_text(text)
    outcome = cli("rt", daily, "--si", tmp_path / "si.csv")
    assert outcome.status == 2
    assert message in outcome.err


@pytest.mark.parametrize(
    ("words", "options"),
    [
        (SI, dict(serial_interval=INTERVAL, method="renewal")),
        (f"{SI} --no-overdispersion", dict(serial_interval=INTERVAL, method="cori")),
        (
            "--si 0,0.3,0.7 --prior-mean 1 --prior-sd 2",
            dict(serial_interval=[0, 0.3, 0.7], prior_mean=1, prior_sd=2),
        ),
        (
            f"{SI} --si-mean-error 0.5 --si-mean-range 4 6",
            dict(serial_interval=dict(mean=4.7, sd=2.9, mean_error=0.5, mean_range=(4, 6))),
        ),
        (
            f"{SI} --window 2020-03-02:2020-03-20 --window 2020-03-21:2020-04-09",
            dict(serial_interval=INTERVAL, window=[(1, 19), (20, 39)]),
        ),
    ],
)
def test_the_options_reach_the_library(cli, daily, words, options):
    found = values(cli("rt", daily, words, "--json").json())
    np.testing.assert_allclose(found, jaxepi.estimate_rt(COUNTS, **options).value)


def test_the_kernel_method_runs_on_the_german_file(cli, shared_data):
    path = shared_data / "series" / "covid_germany_jhu.csv"
    answer = cli(
        "rt", path, KERNEL, "--population 83783945 --shrinkage 0 --bandwidth 5 --json"
    ).json()
    table = pd.read_csv(path)
    wanted = jaxepi.estimate_rt(
        table["cum_cases"].to_numpy(),
        method="kernel",
        deaths=table["cum_deaths"].to_numpy(),
        population=83_783_945,
        cumulative=True,
        shrinkage=0,
        bandwidth=5,
    )
    np.testing.assert_allclose(values(answer), wanted.value)
    assert answer["table"][-1].keys() >= {"beta", "nu", "mu", "S", "I", "R", "D"}


def test_each_group_has_its_own_table_and_warnings(cli, regions):
    answer = cli("rt", regions, SI, "--by region --column cum_cases --cumulative --json").json()
    north, south = answer["groups"].values()
    assert north["estimates"]["Rt"]["value"] == pytest.approx(1, abs=0.02)
    assert north["warnings"] == []
    assert "-19 on 2020-04-11" in south["warnings"][0]
    assert any("2020-04-11 in south" in warning for warning in answer["warnings"])


def test_populations_come_from_a_file_or_a_column(cli, regions, tmp_path):
    (tmp_path / "sizes.csv").write_text("code,name,population\nS,south,50000\nN,north,60000\n")
    for source in tmp_path / "sizes.csv", "people":
        answer = cli("rt", regions, KERNEL, "--by region --json --population", source).json()
        assert answer["settings"]["population"] == dict(north=60_000, south=50_000)


def test_a_batch_is_summed_up_in_a_line_for_each_group(cli, regions):
    outcome = cli("rt", regions, CORI, "--by region --column cum_cases --cumulative")
    assert "above 1 in 0 of 2" in outcome.out
    assert outcome.out.count("2020-04-30") == 2


def test_an_outbreak_that_is_long_over_has_no_current_rt(cli, tmp_path):
    jaxepi.Cases(np.r_[1:9, 9:0:-1, np.zeros(45)]).save(path := tmp_path / "over.csv")
    assert "no current estimate of Rt" in cli("rt", path, SI).out


def test_a_file_without_cases_says_so(cli, tmp_path):
    (tmp_path / "none.csv").write_text("day,cases\n" + "".join(f"{t},0\n" for t in range(30)))
    outcome = cli("rt", tmp_path / "none.csv", SI, "--report", tmp_path / "none.html")
    assert "no reliable estimate" in outcome.out
    assert "there are no cases" in outcome.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "Give --si-mean and --si-sd"),
        ("--si-mean 3", "both --si-mean and --si-sd"),
        ("--si absent.csv", "There is no file absent.csv"),
        (f"{SI} --si 0,1", "not both"),
        (f"{SI} --method kernal", "Did you mean 'kernel'"),
        (f"{SI} --window 0", "at least 1"),
        (f"{SI} --window week", "whole number"),
        (f"{SI} --window 7 --window 14", "FIRST:LAST"),
        (f"{SI} --imported cases", "are the same"),
        ("--method kernel --population 1000000", "needs --deaths"),
        ("--method kernel --population 1.000.000", "is no number"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, daily, words, message):
    outcome = cli("rt", daily, words)
    assert outcome.status == 2
    assert message in outcome.err
