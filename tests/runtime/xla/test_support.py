"""The tuned path is in use on this JAX, and the package works without it."""

import json
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpyro.distributions import Gamma

import jaxepi
from jaxepi.runtime.batching import map_replicates
from jaxepi.runtime.xla import fusion, support

RATES, START = dict(beta=0.9, gamma=0.3), dict(S=990, I=10)

SCRIPT = """
import json, warnings, jax, numpy as np
{before}
import jaxepi
jaxepi.configure(cache=False)
sir, rates, start = jaxepi.sir(), dict(beta=0.9, gamma=0.3), dict(S=990, I=10)
daily = jaxepi.ChainBinomial(step=1)
def infectious(beta, **options):
    return jaxepi.simulate(sir, rates | dict(beta=beta), start, days=5, **options)["I"][..., -1]
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    runs = jaxepi.simulate(sir, rates, start, days=5, method=daily, replicates=3)
    numbers = [*runs["I"][:, -1], *jax.vmap(jax.grad(infectious))(np.array([0.5, 0.9]))]
    by_adjoint = jax.grad(lambda beta: infectious(beta, method=jaxepi.ODE(adjoint="reverse")))
    numbers.append(by_adjoint(0.9))
    text = jax.jit(infectious).lower(0.9).as_text()
print(json.dumps([list(map(float, numbers)), [str(w.message) for w in caught], "xla_cpu" in text]))
"""
UNTESTED = """
import sys
jax.__version__ = "9.0.0"
sys.modules["jaxepi.runtime.xla.primitive"] = sys.modules["jaxepi.runtime.xla.fusion"] = None
"""
CHANGED = "import jax.experimental.xla_metadata as module; del module.set_xla_metadata"


def test_this_jax_is_a_tested_one_and_passes_the_probe():
    assert support.is_tested(jax.__version__), "Run every test on it, then extend TESTED."
    map_replicates(lambda x: x, 1.0)
    assert support.trusted()


def test_the_tested_range_holds_its_ends_and_nothing_beyond():
    assert all(map(support.is_tested, [*support.TESTED, "0.11.2"]))
    assert not any(map(support.is_tested, ["0.10.1", "0.9.9", f"{support.TESTED[1]}.1", "1.0.0"]))


@pytest.fixture
def refused(monkeypatch):
    """For each loop that is lowered for a CPU, the operation that kept it from fusing, or None."""
    found, fused = [], fusion.fused

    def noting(program):
        try:
            fusion._without_library_calls(program)
            found.append(None)
        except fusion._Unfusable as cause:
            found.append(str(cause))
        return fused(program)

    monkeypatch.setattr(fusion, "fused", noting)
    return found


def fresh():
    """A model that no compiled program knows."""
    return jaxepi.Model(jaxepi.sir().flows, jaxepi.sir().parameters)


@pytest.mark.parametrize("method", ["ode", "sde", "gillespie", "binomial", "reed-frost"])
def test_every_engine_is_fused(method):
    def run(key):
        return jaxepi.simulate(fresh(), RATES, START, days=3, method=method, replicates=40, key=key)

    assert fusion.MARK in jax.jit(run).lower(jax.random.key(0)).as_text()


@pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
@pytest.mark.slow
def test_every_loop_of_inference_is_fused(refused):
    counts, brief = [3, 5, 6, 11, 15], dict(chains=2, draws=20, warmup=100)
    seen = jaxepi.Observed(counts[1:], prevalence="I", noise=jaxepi.NegativeBinomial(9.0))
    prior = RATES | dict(beta=Gamma(2, 2))
    for call in [
        lambda: jaxepi.fit(fresh(), RATES | dict(beta=jaxepi.Free(1)), START, seen),
        lambda: jaxepi.sample(fresh(), prior, START, seen, **brief),
        lambda: jaxepi.reconstruct(fresh(), prior, START, dict(recovery=counts), **brief),
    ]:
        refused.clear()
        call()
        assert set(refused) == {None}


@pytest.mark.parametrize(
    ("before", "cause"),
    [
        (UNTESTED, "was not tested with JAX 9.0.0"),
        pytest.param(CHANGED, "failed on JAX", marks=pytest.mark.slow),
    ],
    ids=["untested", "changed"],
)
@pytest.mark.medium
def test_on_another_jax_the_public_path_gives_the_same_numbers_and_says_so_once(before, cause):
    code = SCRIPT.format(before=before)
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    numbers, warnings, fused = json.loads(done.stdout)
    assert len(warnings) == 1 and cause in warnings[0] and not fused

    def infectious(beta):
        return jaxepi.simulate(jaxepi.sir(), RATES | dict(beta=beta), START, days=5)["I"][-1]

    runs = jaxepi.simulate(jaxepi.sir(), RATES, START, days=5, method="binomial", replicates=3)
    slopes = jax.vmap(jax.grad(infectious))(np.array([0.5, 0.9]))
    np.testing.assert_allclose(numbers, [*runs["I"][:, -1], *slopes, slopes[1]], rtol=1e-9)
