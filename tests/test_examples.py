import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = sorted((Path(__file__).parent.parent / "examples").glob("*.py"))
SHORT = sorted((SCRIPTS[0].parent / "observing").glob("*.py"))
FILES = dict(
    covid_germany=["series/covid_germany_jhu.csv"],
    covid_brazil_pooled=["series/covid_brazil_states.csv", "series/populations.csv"],
    measles=["measles"],
    mpox_brazil=["series/mpox_brazil_2022_regions.csv"],
)


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_every_example_runs_and_writes_its_results(script, shared_data, tmp_path):
    files = [shared_data / name for name in FILES.get(script.stem, ())]
    done = subprocess.run(
        [sys.executable, script, *files, "--quick", "--out", tmp_path / "results"],
        cwd=tmp_path,
        env=os.environ | dict(JAXEPI_DATA=str(shared_data / "upstream")),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout and any((tmp_path / "results").iterdir())


@pytest.mark.parametrize("script", SHORT, ids=lambda script: script.name)
def test_a_short_example_is_short_and_is_what_its_guide_shows(script):
    guide = (SCRIPTS[0].parent.parent / "docs" / "guide" / "observe.md").read_text()
    lines = script.read_text().splitlines()
    body = "\n".join(lines[lines.index("jaxepi.configure()") + 1 :]).partition(".savefig")[0]
    assert len(lines) < 25 and body in guide


@pytest.mark.slow
@pytest.mark.parametrize("script", SHORT, ids=lambda script: script.name)
def test_a_short_example_runs_with_no_warning(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Posterior" in done.stdout and not done.stderr, done.stderr


@pytest.mark.parametrize(
    "rows",
    [
        pytest.param("ode binomial gillespie filter solve", marks=pytest.mark.medium),
        pytest.param("fit chains", marks=pytest.mark.slow),
    ],
)
def test_the_gpu_benchmark_runs_at_a_small_size_and_its_sides_agree(rows):
    command = [sys.executable, SCRIPTS[0].parent / "benchmarks" / "gpu.py", *rows.split()]
    variables = os.environ | dict(JAX_PLATFORMS="cpu")
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.count("ratio") == len(rows.split()), done.stderr
