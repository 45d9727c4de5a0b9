import inspect
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxepi
from jaxepi import InputError
from jaxepi.models import dynamics
from jaxepi.models.catalogue import CATALOGUE
from tests.analysis.declared import INFLUENZA, SMALLPOX


def field(model, state, values):
    state = tuple(np.asarray(state[name]) for name in model.compartments)
    rates = dynamics.per_capita_rates(model, 0.0, state, values)
    return np.array(dynamics.net_change(model, dynamics.people_per_day(model, rates, state)))


def influenza(p, S, E, A, I, J, R, D):
    N = S + E + A + I + J + R
    gamma2 = 1 / (1 / p.gamma1 - 1 / p.alpha)
    delta = (p.mu + gamma2) * p.cfp / (1 - p.cfp)
    new = p.beta * S * (I + J + p.q * A) / N
    return (
        p.mu * N - new - p.mu * S,
        new - (p.kappa + p.mu) * E,
        p.kappa * (1 - p.rho) * E - (p.gamma1 + p.mu) * A,
        p.kappa * p.rho * E - (p.alpha + p.gamma1 + p.mu) * I,
        p.alpha * I - (gamma2 + delta + p.mu) * J,
        p.gamma1 * (A + I) + gamma2 * J - p.mu * R,
        delta * J,
    )


def smallpox(p, S, En, Ei, Ci, I, Q, U, V):
    met = p.R0 * p.gamma / (p.phi * (S + En + Ei + Ci + I + Q + U + V)) * S * I
    return (
        p.chi1 * (1 - p.epsilon1) * Ci - met * (p.phi + p.rho - p.phi * p.rho),
        met * p.phi * (1 - p.rho) - p.alpha * En,
        met * p.phi * p.rho - (p.chi1 * p.epsilon2 + p.alpha * (1 - p.epsilon2)) * Ei,
        met * p.rho * (1 - p.phi) - p.chi1 * Ci,
        p.alpha * (1 - p.theta) * En - p.gamma * I,
        p.alpha * (1 - p.epsilon2) * Ei + p.alpha * p.theta * En - p.chi2 * Q,
        p.gamma * I + p.chi2 * Q,
        p.chi1 * (p.epsilon1 * Ci + p.epsilon2 * Ei),
    )


def sis(p, S, I):
    return np.array([-1, 1]) * (p.beta * S * I / (S + I) - p.gamma * I)


def sird(p, S, I, R, D):
    new = p.beta * S * I / (S + I + R + D)
    return -new, new - (p.nu + p.mu) * I, p.nu * I, p.mu * I


def seirs(p, S, E, I, R, D):
    new = -p.kappa * np.log(1 - p.c) * S * I
    return (
        p.Pi - new + p.omega * R - p.mu * S,
        new - (p.sigma + p.mu) * E,
        p.sigma * E - (p.gamma + p.delta + p.mu) * I,
        p.gamma * I - (p.omega + p.mu) * R,
        p.delta * I,
    )


EVERY_OPTION = dict.fromkeys(
    ("density_dependent", "per_contact", "recruitment", "disease_deaths", "waning"), True
)
BY_HAND = {
    "si": (jaxepi.si(), lambda p, S, I: np.array([-1, 1]) * p.beta * S * I / (S + I)),
    "sis": (jaxepi.sis(), sis),
    "sird": (jaxepi.sird(), sird),
    "seir with every option": (jaxepi.seir(**EVERY_OPTION), seirs),
    "influenza": (jaxepi.influenza(), influenza),
    "smallpox": (jaxepi.smallpox(), smallpox),
}


@pytest.mark.parametrize("name", BY_HAND)
@given(seed=st.integers(0, 2**32 - 1))
def test_a_declaration_gives_the_equations_written_out_by_hand(name, seed):
    (model, equations), random = BY_HAND[name], np.random.default_rng(seed)
    values = {name: random.uniform(0.05, 0.95) for name in model.parameters}
    state = {name: random.uniform(1, 1000) for name in model.compartments}
    expected = equations(SimpleNamespace(**values), **state)
    np.testing.assert_allclose(field(model, state, values), expected, rtol=1e-9)


def test_stages_give_an_erlang_stay_with_the_same_mean():
    model = jaxepi.seir(latent_stages=3)
    runs = jaxepi.simulate(model, dict(beta=0, sigma=0.25, gamma=0.2), dict(E1=1), days=15)
    expected = stats.gamma.cdf(np.arange(16), 3, scale=4 / 3)
    np.testing.assert_allclose(runs.cumulative["onset"], expected, atol=1e-6)


def test_sird_by_euler_is_the_daily_difference_equation():
    values, state = dict(beta=0.4, nu=0.1, mu=0.01), np.array([990.0, 10, 0, 0])
    euler = jaxepi.ODE("euler", step=1)
    runs = jaxepi.simulate(jaxepi.sird(), values, dict(S=990, I=10), days=40, method=euler)
    for _ in range(40):
        state = state + sird(SimpleNamespace(**values), *state)
    np.testing.assert_allclose([runs[name][-1] for name in "SIRD"], state, rtol=1e-12)


def test_equal_options_give_the_same_object():
    assert jaxepi.sir(waning=True) is jaxepi.sir(waning=True, infectious_stages=1)
    assert jaxepi.sir(waning=True) is not jaxepi.sir()


@pytest.mark.parametrize(
    ("options", "message"),
    [(dict(latent_stages=0), "at least 1"), (dict(waning=0.01), "True or False, not 0.01")],
)
def test_an_option_of_the_wrong_kind_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        jaxepi.seir(**options)


@pytest.mark.parametrize("alpha", [0.24, 0.1, np.array([0.5, 0.1]), jaxepi.Steps([9], [0.5, 0.1])])
def test_influenza_refuses_diagnosis_that_is_no_faster_than_recovery(alpha):
    with pytest.raises(InputError, match=r"alpha must exceed gamma1.*and gamma1 is 0.24"):
        jaxepi.simulate(jaxepi.influenza(), INFLUENZA | dict(alpha=alpha), dict(S=9, I=1), days=20)


def test_smallpox_refuses_a_percentage_for_a_proportion():
    with pytest.raises(InputError, match=r"'rho' is 97.5.*Write 30% as 0.3"):
        jaxepi.r0(jaxepi.smallpox(), SMALLPOX | dict(rho=97.5), dict(S=9, I=1))


def with_all_options(name):
    accepted = inspect.signature(CATALOGUE[name]).parameters
    options = dict(vital_dynamics=True, disease_deaths=True, waning=True, infectious_stages=2)
    return CATALOGUE[name](**{key: value for key, value in options.items() if key in accepted})


VALUES = dict(beta=0.5, sigma=0.3, gamma=0.2, nu=0.15, mu=0.01, mu0=0.01, delta=0.02, omega=0.05)
VALUES |= dict(kappa=4e-5, c=0.2, Pi=500.0, contacts=np.array([[1.0, 0.3], [0.2, 0.8]]))
RUNNABLE = {name: with_all_options(name) for name in CATALOGUE}
RUNNABLE["density"] = jaxepi.seir(**EVERY_OPTION)
RUNNABLE["ages"] = jaxepi.stratify(jaxepi.sir(), dict(age=["child", "adult"]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sde", "gillespie", "binomial"])
@pytest.mark.parametrize("name", RUNNABLE)
def test_every_model_runs_on_every_engine_and_follows_its_ode_when_large(name, method):
    model = RUNNABLE[name]
    known = dict(influenza=INFLUENZA, smallpox=SMALLPOX).get(name, VALUES)
    values = {parameter: known[parameter] for parameter in model.parameters}
    first = next(c for c in model.compartments if c.startswith("I"))
    initial = {"S": np.full(model._shape, 50_000), first: np.full(model._shape, 2000)}
    engine = dict(sde=lambda: jaxepi.SDE(step=0.02), gillespie=jaxepi.Gillespie)
    engine["binomial"] = lambda: jaxepi.ChainBinomial(step=0.02)
    runs = jaxepi.simulate(model, values, initial, days=8, method=engine[method](), replicates=32)
    exact = jaxepi.simulate(model, values, initial, days=8)
    assert runs.ok.all()
    for compartment in model.compartments:
        ends = np.asarray(runs[compartment])[:, -1]
        # Five standard errors, and 1% for the bias of a step.
        allowed = 5 * ends.std(axis=0) / np.sqrt(32) + 0.01 * exact[compartment][-1]
        assert np.all(np.abs(ends.mean(axis=0) - exact[compartment][-1]) <= allowed)
