import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import jaxepi

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning"),
]

EXAMPLES = Path(__file__).parents[3] / "examples"


def main_of(name):
    return runpy.run_path(str(EXAMPLES / name))["main"]


def test_kosovo_comes_under_control_where_epiestim_says(shared_data, tmp_path, capsys):
    main_of("rt_kosovo.py")(tmp_path)
    table = pd.read_csv(shared_data / "reference/epiestim_nonparametric_smallpox_kosovo_1972.csv")
    assert (
        f"below 1 first on day {table['t_end'][table['q975'] < 1].min()}" in capsys.readouterr().out
    )


def test_mpox_in_brazil_turns_in_august(shared_data, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("JAXEPI_DATA", str(shared_data / "upstream"))
    main_of("rt_mpox_weekly.py")(tmp_path)
    assert "1-week windows: clearly below 1 first in the week of 2022-08" in capsys.readouterr().out


def test_all_27_states_get_both_estimates(shared_data, tmp_path):
    files = (shared_data / "series" / x for x in ("covid_brazil_states.csv", "populations.csv"))
    main_of("rt_brazil_states.py")(*files, tmp_path, quick=False)
    for method in "cori", "kernel":
        assert jaxepi.load(tmp_path / f"rt_states_{method}.nc").latest()["value"].count() == 27


def test_the_benchmark_agrees_with_epiestim():
    try:
        subprocess.run(
            ["Rscript", "-e", "find.package('EpiEstim')"], check=True, capture_output=True
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("R with EpiEstim is not installed.")
    script = EXAMPLES / "benchmarks" / "rt.py"
    assert "quantiles agree" in subprocess.check_output(
        [sys.executable, script, "cori", "--quick"], text=True
    )
