import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi
from jaxepi import ODE, Flow, simulate

SIR = jaxepi.sir()
DRAIN = jaxepi.Model(dict(exit=Flow("A", "B", lambda t, x, p: p.rate)), ["rate"])
TIGHT = ODE(rtol=1e-12)


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([function(point + h) - function(point - h) for h in moves]) / (2 * step)


def outcome(point, method):
    before, after, switch, gamma, seed = point
    rates = dict(beta=jaxepi.Steps([switch], [before, after]), gamma=gamma)
    runs = simulate(SIR, rates, dict(S=990, I=seed), days=20, method=method)
    return runs["I"][-1] + jnp.sum(runs.incidence["infection"] ** 2) / 100


@pytest.mark.parametrize(("method", "error"), [(ODE(), 1e-5), (ODE("rk4", step=0.1), 1e-5)])
def test_gradients_in_rates_initial_state_and_switch_time_match_differences(method, error):
    point = np.array([0.6, 0.25, 7.33, 0.2, 10])
    expected = differences(lambda x: outcome(x, TIGHT), point)
    np.testing.assert_allclose(
        jax.jit(jax.grad(outcome), static_argnums=1)(point, method), expected, error
    )


def test_the_gradient_in_a_switch_is_right_when_it_lies_on_an_output_time():
    def left(switch):
        return simulate(DRAIN, dict(rate=jaxepi.Steps([switch], [0.3, 0.1])), dict(A=1), days=9)[
            "A"
        ]

    slope = jax.jit(jax.grad(lambda switch: left(switch)[-1]))
    for switch in (4.0, 4.5, 0.0):
        assert slope(switch) == pytest.approx(-0.2 * np.exp(-0.9 - 0.2 * switch), rel=1e-6)
    assert slope(12.0) == 0


def test_with_no_one_infectious_the_gradient_is_that_of_exponential_growth():
    def last(point):
        rates, start = dict(beta=point[0], gamma=0.2), dict(S=990, I=point[1])
        return simulate(SIR, rates, start, times=[0, 30])["I"][-1]

    slope = jax.jit(jax.grad(last))(np.array([0.6, 0.0]))
    np.testing.assert_allclose(slope, [0, np.exp(0.4 * 30)], rtol=1e-5)
    assert slope[1] == pytest.approx(last([0.6, 1e-10]).item() / 1e-10, rel=1e-5)


def test_a_value_that_a_function_of_time_closes_over_has_a_gradient_and_a_hessian():
    def left(scale):
        return simulate(DRAIN, dict(rate=lambda t: scale * t), dict(A=1), times=[0, 2])["A"][-1]

    assert jax.grad(left)(0.3) == pytest.approx(-2 * np.exp(-0.6), rel=1e-6)
    assert jax.hessian(left)(0.3) == pytest.approx(4 * np.exp(-0.6), rel=1e-5)


def test_a_gradient_in_very_many_inputs_is_right():
    def left(values):
        rate = jaxepi.Interpolated(np.arange(600.0), values, "hold")
        return simulate(DRAIN, dict(rate=rate), dict(A=1), times=[0, 550.5])["A"][-1]

    days = np.clip(550.5 - np.arange(600), 0, 1)
    slope = jax.jit(jax.grad(left))(np.full(600, 1e-3))
    np.testing.assert_allclose(slope, -days * np.exp(-0.5505), rtol=1e-6)


def test_gradients_with_missing_data_match_differences_under_vmap():
    counts = np.array([[10, np.nan, 25, 30, np.nan], [np.nan, 12, 20, np.nan, 60], [np.nan] * 5])

    def score(point, values):
        data = jaxepi.Observed(values, prevalence="I", noise=jaxepi.NegativeBinomial(point[2]))
        rates = dict(beta=point[0], gamma=point[1])
        return jaxepi.log_likelihood(SIR, rates, dict(S=990, I=10), data, method=TIGHT)

    point = np.array([0.6, 0.2, 5.0])
    slopes = jax.jit(jax.vmap(jax.grad(score), (None, 0)))(point, counts)
    expected = [differences(lambda x, row=row: score(x, row), point) for row in counts]
    np.testing.assert_allclose(slopes, expected, rtol=1e-6)
    assert slopes[:2].all() and not slopes[2].any()
