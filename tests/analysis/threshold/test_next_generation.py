from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxepi
from jaxepi import Flow, InputError, JaxepiWarning, Model, analysis
from tests.analysis.declared import GROWING, IMPORTED, INFLUENZA, MALARIA, random_values

PEOPLE = dict(S=990, I=10)
SIR = dict(beta=0.5, gamma=0.2)


def influenza(p):
    gamma2 = 1 / (1 / p.gamma1 - 1 / p.alpha)
    delta = (p.mu + gamma2) * p.cfp / (1 - p.cfp)
    ill = p.gamma1 + p.alpha + p.mu
    days = p.rho * (1 / ill + p.alpha / (ill * (gamma2 + delta + p.mu)))
    return p.beta * p.kappa / (p.kappa + p.mu) * (days + (1 - p.rho) * p.q / (p.gamma1 + p.mu))


def seir(p):
    return p.sigma * p.beta / ((p.sigma + p.mu) * (p.gamma + p.mu))


CLOSED_FORMS = {
    "sis": (jaxepi.sis(), lambda p: p.beta / p.gamma),
    "sir": (jaxepi.sir(), lambda p: p.beta / p.gamma),
    "seir": (jaxepi.seir(), lambda p: p.beta / p.gamma),
    "sird": (jaxepi.sird(), lambda p: p.beta / (p.nu + p.mu)),
    "sir, births": (jaxepi.sir(vital_dynamics=True), lambda p: p.beta / (p.gamma + p.mu)),
    "seir, births": (jaxepi.seir(vital_dynamics=True), seir),
    "recruitment": (
        jaxepi.seir(recruitment=True, density_dependent=True),
        lambda p: seir(p) * p.Pi / p.mu,
    ),
    "contacts, deaths, waning": (
        jaxepi.sir(per_contact=True, disease_deaths=True, waning=True),
        lambda p: -p.kappa * np.log(1 - p.c) / (p.gamma + p.delta),
    ),
    "influenza": (jaxepi.influenza(), influenza),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_r0_matches_the_closed_form_over_random_parameters(name):
    model, formula = CLOSED_FORMS[name]
    values = random_values(model, beta=(0.01, 20), mu=(1e-5, 0.5), Pi=(0.01, 1e4), alpha=(1, 3))
    expected = formula(SimpleNamespace(**values))
    np.testing.assert_allclose(jaxepi.r0(model, values, PEOPLE), expected, rtol=1e-9)


def test_smallpox_under_control_matches_its_closed_form():
    p = SimpleNamespace(**random_values(jaxepi.smallpox(), R0=(0.5, 20)))
    beta = p.R0 * p.gamma / (p.phi * 2_200_000)
    found = jaxepi.r0(jaxepi.smallpox(), vars(p), dict(S=1_099_999, I=1, V=1_100_000))
    expected = beta * p.phi * (1 - p.rho) * (1 - p.theta) * 1_100_000 / p.gamma
    np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_stages_leave_r0_as_it_is():
    model = jaxepi.seir(latent_stages=2, infectious_stages=3)
    assert jaxepi.r0(model, SIR | dict(sigma=0.3), dict(S=99, I2=1)) == pytest.approx(2.5, 1e-12)


@pytest.mark.slow
def test_a_host_and_vector_model_needs_no_hint_but_its_new_infections():
    p = SimpleNamespace(**random_values(MALARIA, Lambda=(10, 1e4)))
    people = dict(Sh=999, Ih=1, Sv=50)  # The mosquitoes are far from their balance.
    squared = p.a**2 * p.b * p.c * (p.Lambda / p.g / 1000) * p.nu / ((p.nu + p.g) * p.g * p.r)
    np.testing.assert_allclose(jaxepi.r0(MALARIA, vars(p), people), np.sqrt(squared), rtol=1e-9)
    hosts_only = analysis.herd_immunity_threshold(MALARIA, vars(p), people, of="bite")
    np.testing.assert_allclose(hosts_only, np.maximum(1 - 1 / squared, 0), rtol=1e-8)


def force(t, x, p):
    return p.beta * x.I / x.N


def rate(name):
    return lambda t, x, p: p[name]


OTHERS = {
    "a reservoir in water": (
        dict(
            drink=Flow("S", "I", lambda t, x, p: p.beta * x.W / (p.k + x.W), new_infection=True),
            recovery=Flow("I", "R", rate("gamma")),
            shedding=Flow(None, "W", lambda t, x, p: p.a * x.I),
            decay=Flow("W", None, rate("b")),
        ),
        lambda p: p.beta * 1000 * p.a / (p.k * p.gamma * p.b),
    ),
    "a leaky vaccine that wanes": (
        dict(
            infection=Flow("S", "I", force, new_infection=True),
            leak=Flow("V", "I", lambda t, x, p: p.k * force(t, x, p), new_infection=True),
            recovery=Flow("I", "S", rate("gamma")),
            vaccination=Flow("S", "V", rate("a")),
            waning=Flow("V", "S", rate("b")),
        ),
        lambda p: p.beta / p.gamma * (p.b + p.k * p.a) / (p.a + p.b),
    ),
    "relapse": (
        dict(
            infection=Flow("S", "I", force, new_infection=True),
            remission=Flow("I", "L", rate("gamma")),
            relapse=Flow("L", "I", rate("a")),
            cure=Flow("L", "R", rate("b")),
        ),
        lambda p: p.beta / p.gamma * (p.a + p.b) / p.b,
    ),
    "two strains": (
        dict(
            first=Flow("S", "I", force, new_infection=True),
            second=Flow("S", "J", lambda t, x, p: p.a * x.J / x.N, new_infection=True),
            recovery=Flow("I", "R", rate("gamma")),
            clearance=Flow("J", "R", rate("b")),
        ),
        lambda p: np.maximum(p.beta / p.gamma, p.a / p.b),
    ),
    "infection from birth": (
        dict(
            infection=Flow("S", "I", force, new_infection=True),
            vertical=Flow(None, "I", lambda t, x, p: p.a * p.k * x.I, new_infection=True),
            birth=Flow(None, "S", lambda t, x, p: p.a * (x.N - p.k * x.I)),
            recovery=Flow("I", "S", rate("gamma")),
            death_S=Flow("S", None, rate("a")),
            death_I=Flow("I", None, rate("a")),
        ),
        lambda p: (p.beta + p.a * p.k) / (p.gamma + p.a),
    ),
    "logistic hosts": (
        dict(
            infection=Flow("S", "I", lambda t, x, p: p.beta * x.I, new_infection=True),
            birth=Flow(None, "S", lambda t, x, p: p.a * x.S),
            crowding=Flow("S", None, lambda t, x, p: p.a * x.N * p.k / 1000),
            death=Flow("I", None, rate("gamma")),
        ),
        lambda p: p.beta * 1000 / p.k / p.gamma,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_other_kinds_of_model_get_their_textbook_r0(name):
    flows, formula = OTHERS[name]
    model = Model(flows, ("beta", "gamma", "a", "b", "k"))
    values = random_values(model)
    expected = formula(SimpleNamespace(**values))
    np.testing.assert_allclose(jaxepi.r0(model, values, PEOPLE), expected, rtol=1e-9)


def test_jit_vmap_and_grad_work_from_outside():
    def number(gamma):
        return jaxepi.r0(jaxepi.sir(), dict(beta=0.5, gamma=gamma), PEOPLE)

    gamma = np.array([0.1, 0.4])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(number)))(gamma), -0.5 / gamma**2)


def test_the_growth_rate_is_the_leading_eigenvalue_and_not_r0():
    p = SimpleNamespace(**random_values(jaxepi.seir()))
    root = np.sqrt((p.sigma - p.gamma) ** 2 + 4 * p.sigma * p.beta)
    found = analysis.growth_rate(jaxepi.seir(), vars(p), PEOPLE)
    np.testing.assert_allclose(found, (root - p.sigma - p.gamma) / 2, atol=1e-12)


def test_the_next_generation_matrix_has_a_column_for_each_infected_state():
    values = SIR | dict(sigma=0.3, mu=0.1)
    found = analysis.next_generation_matrix(jaxepi.seir(vital_dynamics=True), values, PEOPLE)
    np.testing.assert_allclose(found, [[0.75 * 0.5 / 0.3, 0.5 / 0.3], [0, 0]])


def test_thresholds_follow_from_r0_and_the_efficacy():
    given = (jaxepi.sir(), SIR, PEOPLE)
    assert analysis.herd_immunity_threshold(*given) == pytest.approx(0.6)
    assert analysis.critical_coverage(*given, efficacy=0.8) == pytest.approx(0.75)
    assert analysis.critical_coverage(jaxepi.sir(), SIR | dict(beta=0.1), PEOPLE) == 0
    with pytest.raises(InputError, match="`efficacy` must be above 0 and at most 1"):
        analysis.critical_coverage(*given, efficacy=80)


def test_the_recovered_count_as_susceptible_for_r0_but_not_for_growth():
    given = (jaxepi.sir(), SIR, dict(S=490, I=10, R=500))
    assert jaxepi.r0(*given) == pytest.approx(2.5)
    assert analysis.growth_rate(*given) == pytest.approx(0.05)


def test_a_schedule_is_read_at_the_start():
    given = (jaxepi.sir(), SIR | dict(beta=jaxepi.Steps([10], [0.5, 0.1])), PEOPLE)
    assert [jaxepi.r0(*given, start=day) for day in (9.9, 10)] == pytest.approx([2.5, 0.5])


def test_infection_for_life_has_an_infinite_r0_and_says_so():
    with pytest.warns(JaxepiWarning, match="R0 is infinite"):
        assert jaxepi.r0(jaxepi.si(), dict(beta=0.5), PEOPLE) == np.inf


def test_importation_leaves_no_disease_free_point_and_spoils_only_its_replicate():
    with pytest.warns(JaxepiWarning, match="1 of 2 .* no disease-free point.*importation"):
        found = jaxepi.r0(IMPORTED, SIR | dict(eps=np.array([0, 1e-6])), PEOPLE)
    np.testing.assert_allclose(found, [2.5, np.nan])


def test_a_population_that_grows_for_ever_has_no_disease_free_point():
    with pytest.raises(InputError, match=r"no disease-free point.*never settles"):
        jaxepi.r0(GROWING, SIR | dict(b=0.01), PEOPLE)


@pytest.mark.parametrize(
    ("values", "people", "message"),
    [
        (SIR | dict(gamma=-0.2), PEOPLE, "'recovery' is negative"),
        (SIR, dict(S=0), "holds nobody"),
        (dict(beta=0.5), PEOPLE, "No value was given for gamma"),
    ],
)
def test_bad_input_is_refused(values, people, message):
    with pytest.raises(InputError, match=message):
        jaxepi.r0(jaxepi.sir(), values, people)


@pytest.mark.slow
def test_a_broken_condition_is_nan_under_a_trace():
    def number(alpha):
        return jaxepi.r0(jaxepi.influenza(), INFLUENZA | dict(alpha=alpha), PEOPLE)

    assert np.isnan(jax.vmap(number)(np.array([0.5, 0.2]))).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["recruitment", "influenza"])
def test_r0_is_right_in_float32(name):
    model, formula = CLOSED_FORMS[name]
    values = random_values(model, mu=(1e-5, 0.5), Pi=(0.01, 1e4), alpha=(1, 3))
    with jax.enable_x64(False):
        found = jaxepi.r0(model, values, PEOPLE)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, formula(SimpleNamespace(**values)), rtol=1e-4)
