import subprocess
import sys

import pytest


def run(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_library_changes_no_setting_and_loads_nothing_heavy_until_it_is_needed():
    printed = run(
        "import os, sys, jax\n"
        "before = dict(jax.config.values), dict(os.environ)\n"
        "import jaxepi\n"
        "jaxepi.simulate(jaxepi.sir(), dict(beta=1, gamma=0.5), dict(S=99, I=1), days=3)\n"
        "print(all(jax.config.values[name] == value for name, value in before[0].items()))\n"
        "print(os.environ.get('XLA_FLAGS') == before[1].get('XLA_FLAGS'))\n"
        "print({'matplotlib', 'pandas', 'numpyro', 'xarray'} & set(sys.modules))\n"
    )
    assert printed.split() == ["True", "True", "set()"]


def test_importing_declaring_a_model_and_what_numpy_computes_start_no_backend():
    printed = run(
        "from jaxepi import *\n"
        "stratify(seir(), dict(age=['a', 'b'])), ODE(), SDE(), Poisson()\n"
        "counts = [50 + day % 9 for day in range(90)]\n"
        "forecast(counts), estimate_rt(counts, SerialInterval(mean=5, sd=2), window=7)\n"
        "import jax; jax.config.update('jax_num_cpu_devices', 3); print(jax.device_count())\n"
    )
    assert printed.split() == ["3"]


@pytest.mark.parametrize("words", [["--help"], ["fit", "--help"]])
def test_help_does_not_wait_for_jax(words):
    printed = run(
        "import atexit, sys\n"
        "atexit.register(lambda: print({'jax', 'pandas', 'matplotlib'} & set(sys.modules)))\n"
        f"from jaxepi.cli.app import main; main({words})\n"
    )
    assert printed.startswith("Usage: jaxepi") and printed.endswith("set()\n")
