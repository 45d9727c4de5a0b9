"""The tuned path is in use on this JAX, and the package works without it."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpyro.distributions import Gamma

import jaxepi
from jaxepi.runtime.xla import fusion, probe, support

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
    burst = lambda t, x, p: 40 * jax.numpy.exp(-(((t - 30.2) / 0.01) ** 2))
    model = jaxepi.Model(dict(dose=jaxepi.Flow("S", "V", burst)), [])
    numbers.append(jaxepi.simulate(model, {{}}, dict(S=1000), days=60)["V"][-1])
    from jaxepi.runtime.xla.probe import path_in_use
    path, text = path_in_use(), jax.jit(infectious).lower(0.9).as_text()
assert ("xla_cpu" in text) == (path == "tuned")
print(json.dumps([list(map(float, numbers)), [str(w.message) for w in caught], path]))
"""
UNKNOWN = 'jax.__version__ = "9.0.0"\n'
CHANGED = UNKNOWN + "import jax.experimental.xla_metadata as module; del module.set_xla_metadata"
IGNORED = UNKNOWN + "from jaxepi.runtime.xla import fusion; fusion.MARK = 'xla_cpu_unheeded'"


def test_this_jax_passes_the_probe():
    assert probe.path_in_use() == "tuned"


@pytest.mark.parametrize("version", [*support.TESTED, "0.11.2", "0.10.1", "0.12.2.1", "1.0.0"])
def test_the_flag_that_could_abort_is_set_only_on_tested_releases(version, monkeypatch):
    monkeypatch.setattr(jax, "__version__", version)
    monkeypatch.setenv("XLA_FLAGS", "")
    support.use_wide_vectors()
    assert bool(os.environ["XLA_FLAGS"]) == (version in (*support.TESTED, "0.11.2"))


@pytest.fixture
def refused(monkeypatch):
    """For each loop that is lowered for a CPU, the operation that kept it from fusing, or None."""
    found, fused = [], fusion.fused

    def noting(program):
        found.append(fusion.obstacle(program))
        return fused(program)

    monkeypatch.setattr(fusion, "fused", noting)
    return found


def fresh():
    """A model that no compiled program knows."""
    return jaxepi.Model(jaxepi.sir().flows, jaxepi.sir().parameters)


@pytest.mark.parametrize("method", ["ode", "sde", "gillespie", "binomial", "reed-frost"])
def test_every_engine_is_one_kernel(method):
    """The batch is large enough for XLA to want threads, which can make it ignore a mark."""

    def run(key):
        rates = RATES | dict(beta=np.linspace(0.3, 0.9, 3000))
        return jaxepi.simulate(fresh(), rates, START, days=100, method=method, key=key)

    assert fusion.dispatched_loops(jax.jit(run).lower(jax.random.key(0)).compile()) == 0


def test_the_adjoint_of_coupled_patches_is_one_kernel_and_a_loop_outside_is_seen():
    model = jaxepi.stratify(jaxepi.sir(), dict(patch=range(150)), varying=["beta"])
    rates = RATES | dict(contacts=np.eye(150) + 0.01)
    start = dict(S=np.full(150, 990), I=np.ones(150))

    def peak(beta):
        return jaxepi.simulate(model, rates | dict(beta=beta), start, days=150)["I"].max()

    def outside(x):
        return jax.lax.fori_loop(0, 9, lambda _, x: jax.numpy.fft.fft(x).real, x)

    programs = (jax.jit(f).lower(np.full(150, 0.5)).compile() for f in (jax.grad(peak), outside))
    assert list(map(fusion.dispatched_loops, programs)) == [0, 1]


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
    ("before", "path", "causes"),
    [
        (UNKNOWN, "tuned", []),
        (IGNORED, "unfused", ["does not compile a marked loop as one kernel"]),
        (CHANGED, "public", ["a trial of the tuned path failed"]),
    ],
    ids=["unknown", "ignored", "changed"],
)
@pytest.mark.medium
def test_another_jax_gives_the_same_numbers_and_says_once_if_it_is_slower(before, path, causes):
    code = SCRIPT.format(before=before)
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    (*numbers, dosed), warnings, found = json.loads(done.stdout)
    assert found == path and all(
        cause in text for cause, text in zip(causes, warnings, strict=True)
    )
    assert dosed == pytest.approx(-1000 * np.expm1(-0.4 * np.sqrt(np.pi)), rel=1e-6)

    def infectious(beta):
        return jaxepi.simulate(jaxepi.sir(), RATES | dict(beta=beta), START, days=5)["I"][-1]

    daily = jaxepi.ChainBinomial(step=1)
    runs = jaxepi.simulate(jaxepi.sir(), RATES, START, days=5, method=daily, replicates=3)
    slopes = jax.vmap(jax.grad(infectious))(np.array([0.5, 0.9]))
    np.testing.assert_allclose(numbers, [*runs["I"][:, -1], *slopes, slopes[1]], rtol=1e-9)
