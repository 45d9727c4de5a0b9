import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi
from jaxepi import Flow, JaxepiWarning, Model, Seasonal, analysis

RATES, START = dict(beta=0.5, gamma=0.2), dict(S=990, I=10)


def sir(force=lambda x: x.I, recovery=lambda x: 1.0):
    infection = Flow("S", "I", lambda t, x, p: p.beta * force(x) / x.N, new_infection=True)
    flows = dict(
        infection=infection, recovery=Flow("I", "R", lambda t, x, p: p.gamma * recovery(x))
    )
    return Model(flows, ["beta", "gamma"])


@pytest.mark.parametrize(
    "guards",
    [
        dict(force=lambda x: jnp.maximum(x.I, 0)),
        dict(force=lambda x: jnp.where(x.I > 0, x.I, 0)),
        pytest.param(
            dict(force=lambda x: x.I * x.I / jnp.abs(x.I), recovery=lambda x: jnp.sign(x.I)),
            marks=pytest.mark.slow,
        ),
        dict(recovery=lambda x: jnp.minimum(1, 50 / x.I)),
    ],
    ids=["maximum", "where", "sign", "capacity"],
)
def test_a_guard_at_zero_changes_nothing(guards):
    model = sir(**guards)
    found = jax.value_and_grad(lambda beta: jaxepi.r0(model, RATES | dict(beta=beta), START))(0.5)
    np.testing.assert_allclose(found, [2.5, 5], rtol=1e-12)
    point = analysis.disease_free_equilibrium(model, RATES, START)
    np.testing.assert_allclose([point.leading, point.eigenvalues[0].real], 0.3, rtol=1e-12)


def test_a_guard_is_passed_in_float32_and_during_an_outbreak():
    model = sir(force=lambda x: jnp.maximum(x.I, 0))
    assert analysis.effective_r(model, RATES, START) == pytest.approx(2.475)
    with jax.enable_x64(False):
        assert jaxepi.r0(model, RATES, dict(S=1e9, I=1)) == pytest.approx(2.5)


def test_a_power_of_the_infected_has_no_threshold():
    assert jaxepi.r0(sir(force=lambda x: x.I**1.1), RATES, START) == 0
    with pytest.warns(JaxepiWarning, match="infinite"):
        assert jaxepi.r0(sir(force=lambda x: x.I**0.9), RATES, START) == np.inf


def test_a_rate_that_varies_is_held_with_a_warning_unless_the_day_is_chosen():
    rates = RATES | dict(beta=jaxepi.Steps([10], [0.5, 0.1]))
    with pytest.warns(JaxepiWarning, match="'beta' varies.*day 0"):
        assert jaxepi.r0(jaxepi.sir(), rates, START) == pytest.approx(2.5)
    assert jaxepi.r0(jaxepi.sir(), rates, START, start=0) == pytest.approx(2.5)


@pytest.mark.parametrize("follows_time", [analysis.final_size, analysis.peak])
def test_an_outbreak_needs_a_day_to_start_on(follows_time):
    with pytest.raises(jaxepi.InputError, match="`start` must be a number"):
        follows_time(jaxepi.sir(), RATES, START, start=None)


@pytest.mark.slow
def test_over_a_period_sir_has_the_mean_rate_and_its_gradient():
    def number(mean):
        return jaxepi.r0(jaxepi.sir(), RATES | dict(beta=Seasonal(mean, 0.9)), START, period=365.25)

    np.testing.assert_allclose(jax.value_and_grad(number)(0.5), [2.5, 5], rtol=1e-8)


def by_floquet(force, sigma, gamma, period):
    def growth(number):
        def slopes(t, y):
            return (
                np.array([[-sigma, force(t) / number], [sigma, -gamma]]) @ y.reshape(2, 2)
            ).ravel()

        end = solve_ivp(slopes, (0, period), [1, 0, 0, 1], "DOP853", rtol=1e-10, atol=1e-30).y[
            :, -1
        ]
        return np.log(np.linalg.eigvals(end.reshape(2, 2)).real.max())

    return brentq(growth, 0.5, 20)


def test_over_a_period_seir_has_the_floquet_threshold():
    rates = dict(beta=Seasonal(0.5, 0.9, 100), sigma=0.1, gamma=0.2)
    exact = by_floquet(lambda t: 0.5 * (1 + 0.9 * np.cos(2 * np.pi * t / 100)), 0.1, 0.2, 100)
    assert exact < 2.4
    assert jaxepi.r0(jaxepi.seir(), rates, START, period=100) == pytest.approx(exact, rel=1e-5)


@pytest.mark.slow
def test_analyze_follows_a_population_that_is_seasonal_itself():
    flows = dict(
        birth=Flow(None, "S", lambda t, x, p: p.births),
        death=Flow("S", None, lambda t, x, p: 0.1),
        infection=Flow("S", "E", lambda t, x, p: 0.005 * x.I, new_infection=True),
        onset=Flow("E", "I", lambda t, x, p: 0.1),
        removal=Flow("I", None, lambda t, x, p: 0.2),
    )
    turn = 2 * np.pi / 100

    def force(t):
        return 0.05 * (
            10 + 0.9 * (0.1 * np.cos(turn * t) + turn * np.sin(turn * t)) / (0.01 + turn**2)
        )

    found = jaxepi.analyze(Model(flows, ["births"]), dict(births=Seasonal(10, 0.9, 100)), START)
    assert found["R0_periodic"] == pytest.approx(by_floquet(force, 0.1, 0.2, 100), rel=1e-5)
    assert "on day 0" in repr(found)
