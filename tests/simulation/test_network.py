"""A large model is held in stacked arrays, which must change no run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi
from jaxepi import Flow, Model
from jaxepi.simulation import network

SLOW = pytest.mark.slow
RATES = dict(beta=0.6, gamma=0.2)
DAILY = jaxepi.ChainBinomial(step=1)


def pulse(t):
    return 0.3 + 30 * jnp.exp(-(((t - 7.123) / 0.003) ** 2))


def outbreak(open_population):
    flows = dict(
        infection=Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N, new_infection=True),
        recovery=Flow("I", "R", lambda t, x, p: p.gamma),
        death=Flow("I", None, lambda t, x, p: p.gamma / 4),
        isolation=Flow("I", "Q", lambda t, x, p: p.gamma / 3),
    )
    if open_population:
        flows["birth"] = Flow(None, "S", lambda t, x, p: 2.0)
    return Model(flows, ["beta", "gamma"])


def in_both_layouts(monkeypatch, run):
    apart = run()
    monkeypatch.setattr(network, "MOST_FLOWS_APART", 0)
    return jax.tree.leaves(apart), jax.tree.leaves(run())


@pytest.mark.parametrize(
    ("method", "changes"),
    [
        pytest.param(DAILY, {}, id="binomial"),
        ("gillespie", dict(beta=jaxepi.Seasonal(0.6, 0.5, 9))),
        pytest.param("sde", {}, marks=SLOW),
        pytest.param("ode", {}, marks=SLOW),
        pytest.param("ode", dict(beta=pulse), marks=SLOW),
        pytest.param("reed-frost", {}, marks=SLOW),
        pytest.param(jaxepi.ChainBinomial(step=1, poisson=True), {}, marks=SLOW),
        pytest.param("gillespie", dict(beta=np.linspace(0.3, 0.9, 40)), marks=SLOW),
    ],
)
@pytest.mark.medium
def test_stacking_changes_no_run(method, changes, monkeypatch):
    def run():
        model, many = outbreak(method != "reed-frost"), None if method == "ode" else 40
        start = dict(S=200, I=5)
        found = jaxepi.simulate(
            model, RATES | changes, start, days=20, method=method, replicates=many
        )
        return [found[name] for name in model.compartments], dict(found.incidence)

    for apart, stacked in zip(*in_both_layouts(monkeypatch, run), strict=True):
        np.testing.assert_allclose(stacked, apart, rtol=1e-8, atol=1e-8)


@SLOW
@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("method", ["ode", "sde", pytest.param(DAILY, id="binomial"), "gillespie"])
def test_stacking_changes_no_run_with_strata(method, wide, monkeypatch):
    def run():
        model = jaxepi.stratify(outbreak(True), dict(age=["young", "old"]))
        rates, start = RATES | dict(contacts=[[1, 0.2], [0.3, 1]]), dict(S=[60, 40], I=[3, 0])
        with jax.enable_x64(wide):
            return np.asarray(jaxepi.simulate(model, rates, start, days=9, method=method)["R"])

    apart, stacked = in_both_layouts(monkeypatch, run)
    np.testing.assert_allclose(stacked, apart, rtol=1e-8 if wide else 1e-3)
