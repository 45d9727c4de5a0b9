"""The demo, from an installed copy that cannot see the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxepi

ROOT = Path(__file__).parent.parent
TUNED = """
import jax, jaxepi
def run(beta):
    return jaxepi.simulate(jaxepi.sir(), dict(beta=beta, gamma=1), dict(S=9, I=1), days=2)
print("xla_cpu_small_call" in jax.jit(run).lower(2.0).as_text())
"""


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_a_fresh_install(source, tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    tools, package = tmp_path / "venv" / "bin", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(tools / "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    run(tools / "pip", "install", package)
    alone = os.environ | dict(PYTHONPATH="", XDG_CACHE_HOME=str(tmp_path / "cache"))
    printed = run(tools / "jaxepi", "demo", "--out", "tour", cwd=tmp_path, env=alone)
    assert "public interface" not in printed
    assert run(tools / "python", "-c", TUNED, cwd=tmp_path, env=alone).split() == ["True"]
    assert "R0 is 3.09," in printed and "10,000 posterior trajectories" in printed
    page = (tmp_path / "tour" / "index.html").read_text("utf-8")
    assert page.count("<section>") == 7 and "SARS in Hong Kong, 2003: a forecast" in page
    assert "Warnings" not in page
    assert jaxepi.load(tmp_path / "tour" / "posterior.nc")["R0"].size == 10_000
