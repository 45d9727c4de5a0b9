from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxepi
from jaxepi import InputError, JaxepiWarning, analysis
from tests.analysis.declared import MALARIA, random_values

SIR, SEIR = jaxepi.sir(vital_dynamics=True), jaxepi.seir(vital_dynamics=True)
START = dict(S=0.99, I=0.01)


def with_r0(model, number):
    """Random parameters whose R0, by the closed form, is `number`."""
    p = SimpleNamespace(**random_values(model, mu=(2e-5, 0.1)))
    p.beta = number * (p.gamma + p.mu) * (1 + p.mu / getattr(p, "sigma", np.inf))
    return p


@pytest.mark.parametrize("model", [SIR, SEIR], ids=["sir", "seir"])
def test_the_endemic_point_matches_the_closed_form_and_is_stable(model):
    number = np.geomspace(1.001, 30, 200)
    p = with_r0(model, number)
    expected = dict(S=1 / number, I=p.mu * (number - 1) / p.beta, R=p.gamma * (number - 1) / p.beta)
    if model is SEIR:
        expected["E"] = p.mu * (1 - 1 / number) / (p.sigma + p.mu)
    point = analysis.endemic_equilibrium(model, vars(p), START)
    for name in model.compartments:
        np.testing.assert_allclose(point.state[name], expected[name], rtol=1e-6)
    assert point.stable.all()
    np.testing.assert_allclose(analysis.r0_from_susceptibles(point.state["S"]), number, rtol=1e-8)


@pytest.mark.parametrize("model", [SIR, pytest.param(SEIR, marks=pytest.mark.slow)])
def test_stability_flips_at_r0_of_one_whatever_the_conserved_totals_zero(model):
    gaps = np.geomspace(1e-5, 0.9, 100)
    number = 1 + np.concatenate([-gaps, gaps])
    values = vars(with_r0(model, number))
    point = analysis.disease_free_equilibrium(model, values, START)
    np.testing.assert_array_equal(point.stable, number < 1)
    assert (point.eigenvalues == 0).any(axis=1).all()
    np.testing.assert_allclose(point.state["S"], 1)
    with pytest.warns(JaxepiWarning, match="100 of 200 .* No endemic equilibrium"):
        endemic = analysis.endemic_equilibrium(model, values, START)
    np.testing.assert_array_equal(endemic.stable, number > 1)


def test_the_eigenvalues_and_polynomial_are_those_of_the_jacobian_by_hand():
    number = np.geomspace(1.1, 30, 200)
    p = with_r0(SIR, number)
    point = analysis.endemic_equilibrium(SIR, vars(p), START)
    # λ (λ² + μ R0 λ + μ (γ + μ) (R0 − 1)), where the first factor is the conserved total's.
    terms = (1 + 0 * number, p.mu * number, p.mu * (p.gamma + p.mu) * (number - 1), 0 * number)
    np.testing.assert_allclose(point.polynomial, np.stack(terms, axis=1), rtol=1e-7)
    leading = [np.roots(row[:3]).real.max() for row in np.stack(terms, axis=1)]
    np.testing.assert_allclose(point.leading, leading, rtol=1e-6)
    assert (np.diff(point.eigenvalues.real, axis=1) <= 0).all()


def test_a_long_run_settles_on_the_endemic_point():
    values = dict(beta=np.linspace(0.4, 2, 200), gamma=np.full(200, 0.2), mu=np.full(200, 0.005))
    point = analysis.endemic_equilibrium(SIR, values, START)
    runs = jaxepi.simulate(SIR, values, START, times=[0, 8000], method=jaxepi.ODE(rtol=1e-9))
    for name in "SIR":
        np.testing.assert_allclose(runs[name][:, -1], point.state[name], rtol=1e-6)


def test_equilibria_ask_for_float64():
    with jax.enable_x64(False), pytest.raises(InputError, match=r"jaxepi.configure\(\)"):
        analysis.disease_free_equilibrium(SIR, dict(beta=1, gamma=0.2, mu=0.01), START)


@pytest.mark.slow
def test_recruitment_sets_the_size_of_both_points():
    model = jaxepi.seir(recruitment=True, density_dependent=True)
    p = SimpleNamespace(**random_values(model, mu=(1e-4, 0.1), Pi=(1, 1e4)))
    number = np.geomspace(1.01, 30, 200)
    p.beta = number * (p.sigma + p.mu) * (p.gamma + p.mu) * p.mu / (p.sigma * p.Pi)
    free = analysis.disease_free_equilibrium(model, vars(p), dict(S=99, I=1))
    endemic = analysis.endemic_equilibrium(model, vars(p), dict(S=99, I=1))
    np.testing.assert_allclose(free.state["S"], p.Pi / p.mu, rtol=1e-9)
    np.testing.assert_allclose(endemic.state["S"], p.Pi / p.mu / number, rtol=1e-7)
    np.testing.assert_allclose(endemic.state["I"], p.mu * (number - 1) / p.beta, rtol=1e-6)


@pytest.mark.slow
def test_the_endemic_point_has_the_closed_forms_derivatives():
    def infected(beta, people):
        values = dict(beta=beta, gamma=0.2, mu=0.01)
        return analysis.endemic_equilibrium(SIR, values, dict(S=people, I=1)).state["I"]

    slopes = jax.grad(infected, (0, 1))(0.5, 999.0)
    np.testing.assert_allclose(slopes, [1000 * 0.01 / 0.5**2, 0.01 * (1 / 0.21 - 1 / 0.5)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "values", "initial"),
    [
        (
            MALARIA,
            dict(a=0.3, b=0.3, c=0.5, r=0.02, nu=0.1, g=0.1, Lambda=200),
            dict(Sh=999, Ih=1, Sv=50),
        ),
        (
            jaxepi.stratify(jaxepi.sir(waning=True), dict(age=[1, 2, 3])),
            dict(beta=0.3, gamma=0.2, omega=0.02, contacts=np.arange(1, 10).reshape(3, 3) / 9),
            dict(S=[500, 0, 2000], I=[1, 0, 0]),
        ),
    ],
    ids=["host and vector", "ages, one empty"],
)
def test_a_long_run_of_a_model_with_several_totals_settles_there_too(model, values, initial):
    point = analysis.endemic_equilibrium(model, values, initial)
    runs = jaxepi.simulate(model, values, initial, times=[0, 5000], method=jaxepi.ODE(rtol=1e-9))
    assert point.stable
    for name in model.compartments:
        np.testing.assert_allclose(runs[name][-1], point.state[name], rtol=1e-6)
