"""Parameters that are trees of arrays."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpyro.distributions import Gamma, Normal
from scipy.integrate import solve_ivp

import jaxepi
from jaxepi import Flow, Free, InputError, Model, Observed, PerReplicate, simulate

NET = eqx.nn.MLP(2, "scalar", 6, 1, jnp.tanh, jax.nn.softplus, key=jax.random.key(0))
START = dict(S=990, I=10)


def force(t, x, p):
    return p.net(jnp.array([x.S, x.I]) / x.N) * x.I / x.N


FLOWS = dict(jaxepi.sir().flows, infection=Flow("S", "I", force, new_infection=True))
NEURAL, RATES = Model(FLOWS, dict(gamma=(), net=NET)), dict(gamma=0.2, net=NET)
LINEAR = Model(
    dict(arrival=Flow(None, "A", lambda t, x, p: 50 + p.line["slopes"] @ jnp.array([1, t]))),
    dict(line=dict(slopes=np.zeros(2))),
)


def by_scipy(net):
    rate = eqx.filter_jit(net)

    def slopes(t, y):
        infection = rate(y / 1000) * y[0] * y[1] / 1000
        return -infection, infection - 0.2 * y[1]

    return solve_ivp(slopes, (0, 20), [990, 10], "DOP853", np.arange(21), rtol=1e-11).y[1]


def shifted(by):
    return jax.tree.map(lambda x: x + by if eqx.is_array(x) else x, NET)


def test_a_neural_rate_and_its_gradient_match_scipy():
    def total(net):
        return simulate(NEURAL, dict(gamma=0.2, net=net), START, days=20)["I"].sum()

    np.testing.assert_allclose(total(NET), by_scipy(NET).sum(), rtol=1e-6)
    slope = sum(x.sum() for x in jax.tree.leaves(eqx.filter_jit(eqx.filter_grad(total))(NET)))
    exact = (by_scipy(shifted(1e-5)) - by_scipy(shifted(-1e-5))).sum() / 2e-5
    np.testing.assert_allclose(slope, exact, rtol=1e-5)


@pytest.mark.slow
def test_it_serves_analysis_strata_batches_scenarios_and_random_engines():
    assert jaxepi.r0(NEURAL, RATES, START) == pytest.approx(NET(jnp.array([1.0, 0])) / 0.2)
    assert "infection(" in NEURAL.equations()
    wanted = [by_scipy(NET), by_scipy(shifted(0.1))]
    both = jax.tree.map(lambda a, b: np.stack([a, b]) if eqx.is_array(a) else a, NET, shifted(0.1))
    np.testing.assert_allclose(
        simulate(NEURAL, RATES | dict(net=PerReplicate(both)), START, days=20)["I"],
        wanted,
        rtol=1e-5,
    )
    ages, start = jaxepi.stratify(NEURAL, dict(age=["a", "b"])), dict(S=[990] * 2, I=[10] * 2)
    run = simulate(ages, RATES | dict(contacts=np.eye(2)), start, days=20)
    np.testing.assert_allclose(run["I"][:, 1], wanted[0], rtol=1e-5)
    assert (
        jaxepi.compare(NEURAL, RATES, START, dict(other=dict(net=shifted(0.1))), days=20)
        .table()
        .size
    )
    large = simulate(
        NEURAL, RATES, dict(S=99e6, I=1e6), days=20, method=jaxepi.ChainBinomial(step=0.01)
    )
    np.testing.assert_allclose(large["I"] / 1e5, wanted[0], rtol=0.03)


@pytest.mark.parametrize(
    "optimizer",
    [None, pytest.param(optax.adam(0.02), marks=pytest.mark.slow)],
    ids=["default", "adam"],
)
@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.medium
def test_a_network_is_fitted_and_handed_back_whole(optimizer, tmp_path):
    truth = by_scipy(shifted(0.1))
    seen = Observed(truth, prevalence="I", noise=jaxepi.Gaussian(1.0))
    found = jaxepi.fit(NEURAL, dict(gamma=0.2, net=Free(NET)), START, seen, optimizer=optimizer)
    np.testing.assert_allclose(by_scipy(found["net"]), truth, atol=0.5)
    assert "net: 25 weights" in repr(found) and np.min(found["net"].layers[0].weight) < 0
    found.save(tmp_path / "fit.nc")
    loaded = jaxepi.load(tmp_path / "fit.nc")["net"]
    np.testing.assert_array_equal(loaded["net.layers[1].bias"], found["net"].layers[1].bias)


@pytest.mark.slow
def test_thousands_of_weights_are_fitted_without_their_curvature():
    waves = np.arange(4000) / 400
    arrival = Flow(None, "A", lambda t, x, p: 50 + p.sum["terms"] @ jnp.cos(waves * t) / 100)
    start = dict(terms=np.zeros(4000))
    seen = Observed([51.0, 99, 153], [1, 2, 3], prevalence="A", noise=jaxepi.Gaussian(1.0))
    model = Model(dict(arrival=arrival), dict(sum=start))
    found = jaxepi.fit(model, dict(sum=Free(start)), {}, seen, start=0, max_steps=30)
    np.testing.assert_allclose(found.simulate()["A"], [51, 99, 153], atol=1e-3)
    assert found.converged and "covariance" not in found.to_xarray()
    assert "sum: 4,000 weights" in repr(found)


@pytest.mark.parametrize("metric", ["dense", "diagonal"])
@pytest.mark.medium
def test_one_prior_for_a_whole_tree_gives_the_posterior_of_a_regression(metric):
    days = np.arange(1.0, 5)
    design, excess = np.column_stack([days, days**2 / 2]), np.array([1, 2, 5, 6])
    seen = Observed(50 * days + excess, days, prevalence="A", noise=jaxepi.Gaussian(2.0))
    found = jaxepi.sample(
        LINEAR, dict(line=Normal(0, 1)), {}, seen, start=0, metric=metric, draws=3000
    )
    covariance = np.linalg.inv(np.eye(2) + design.T @ design / 4)
    draws = found["line"]["slopes"].reshape(-1, 2)
    np.testing.assert_allclose(draws.mean(0), covariance @ design.T @ excess / 4, atol=0.05)
    np.testing.assert_allclose(np.cov(draws.T), covariance, rtol=0.12)


def test_a_tree_unlike_its_example_is_named():
    wider = eqx.nn.MLP(2, "scalar", 7, 1, key=jax.random.key(0))
    with pytest.raises(InputError, match=r"net.layers\[0\].weight has shape \(7, 2\)"):
        simulate(NEURAL, RATES | dict(net=wider), START, days=1)
    with pytest.raises(InputError, match="built like the example"):
        simulate(NEURAL, RATES | dict(net=0.5), START, days=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
def test_a_network_is_a_known_part_of_a_reconstruction():
    level = jax.tree.map(lambda x: 0 * x if eqx.is_array(x) else x, NET)  # It gives log 2.
    events, prior = dict(recovery=[1, 3, 5, 6, 11, 15]), dict(gamma=Gamma(2, 8))
    found, plain = (
        jaxepi.reconstruct(model, prior | rates, START, events)["gamma"]
        for model, rates in [(NEURAL, dict(net=level)), (jaxepi.sir(), dict(beta=np.log(2)))]
    )
    assert found.mean() == pytest.approx(plain.mean(), rel=0.03)
