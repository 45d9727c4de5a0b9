import jax
import numpy as np
import pytest

import jaxepi
from jaxepi import Flow, InputError, PerReplicate, stratify
from tests.analysis.declared import MALARIA, SMALLPOX
from tests.models.test_catalogue import field

AGES = dict(age=["child", "adult", "old"])
MODEL = stratify(jaxepi.sir(), AGES, varying=["gamma"])
CONTACTS = np.array([[3.0, 1.0, 0.2], [0.5, 2.0, 0.4], [0.3, 1.2, 0.9]])
VALUES = dict(beta=0.2, gamma=0.25, contacts=CONTACTS)
PEOPLE = dict(S=[200, 600, 150], I=[1, 0, 0])


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max(axis=-1)


def test_r0_by_age_is_beta_over_gamma_times_the_contact_matrixs_spectral_radius():
    random = np.random.default_rng(0)
    matrices = random.uniform(0, 5, (200, 3, 3)) * (random.random((200, 3, 3)) < 0.6)
    matrices[0] = [[0, 2, 0], [0, 0, 3], [1, 0, 0]]  # A cycle: three eigenvalues of one size.
    matrices[1] = [[1, 1, 0], [0, 1, 1], [0, 0, 1]]  # One eigenvector only.
    found = jaxepi.r0(MODEL, VALUES | dict(contacts=PerReplicate(matrices)), PEOPLE)
    np.testing.assert_allclose(found, 0.8 * radius(matrices), rtol=1e-10, atol=1e-12)


def test_contacts_weigh_the_prevalence_of_the_stratum_met():
    S, I, R = np.random.default_rng(1).uniform(1, 100, (3, 3))
    gamma = np.array([0.1, 0.2, 0.3])
    new = 0.2 * S * (CONTACTS @ (I / (S + I + R)))
    found = field(MODEL, dict(S=S, I=I, R=R), VALUES | dict(gamma=gamma))
    np.testing.assert_allclose(found, [-new, new - gamma * I, gamma * I])


def test_two_axes_mix_by_the_product_of_their_matrices():
    model = stratify(MODEL, dict(place=["town", "farm"]), contacts="travel")
    travel = np.array([[0.9, 0.1], [0.4, 0.6]])
    S, I, R = np.random.default_rng(2).uniform(1, 100, (3, 3, 2))
    values = VALUES | dict(travel=travel, gamma=np.full(3, 0.25))
    expected = -0.2 * S.ravel() * (np.kron(CONTACTS, travel) @ (I / (S + I + R)).ravel())
    np.testing.assert_allclose(field(model, dict(S=S, I=I, R=R), values)[0].ravel(), expected)


@pytest.mark.parametrize("base", [jaxepi.smallpox(), MALARIA], ids=["tracing", "a user's"])
def test_equal_strata_with_rows_that_sum_to_one_repeat_the_model(base):
    values = {name: SMALLPOX.get(name, 0.3) for name in base.parameters}
    state = {name: 10.0 + 7 * i for i, name in enumerate(base.compartments)}
    mixed = values | dict(contacts=CONTACTS / CONTACTS.sum(axis=1, keepdims=True))
    found = field(stratify(base, AGES), {c: np.full(3, x) for c, x in state.items()}, mixed)
    np.testing.assert_allclose(found, np.tile(field(base, state, values)[:, None], 3))


def test_contacts_are_traced_in_the_strata_that_met_the_case():
    model = stratify(jaxepi.smallpox(), AGES)
    state = dict.fromkeys(model.compartments, np.zeros(3))
    state |= dict(S=np.full(3, 99.0), I=np.array([1.0, 0, 0]))
    traced = field(model, state, SMALLPOX | dict(contacts=CONTACTS))[3]
    np.testing.assert_allclose(traced / traced[0], CONTACTS[:, 0] / CONTACTS[0, 0])


def test_an_empty_stratum_gives_no_nan_in_a_run_in_r0_or_in_its_gradient():
    people = dict(S=[200, 0, 150], I=[1, 0, 0])
    runs = jaxepi.simulate(MODEL, VALUES, people, days=30)
    assert runs.ok and np.isfinite(runs["I"]).all() and not runs["I"][:, 1].any()
    number, slope = jax.value_and_grad(lambda b: jaxepi.r0(MODEL, VALUES | dict(beta=b), people))(
        0.2
    )
    expected = radius(CONTACTS[::2, ::2]) / 0.25
    np.testing.assert_allclose([number, slope], [0.2 * expected, expected])


def test_an_empty_stratum_gives_no_nan_where_a_rate_has_its_own_denominator():
    model = stratify(MALARIA, AGES)
    values = dict.fromkeys(MALARIA.parameters, 0.3) | dict(contacts=CONTACTS)
    assert np.isfinite(
        field(model, dict.fromkeys(model.compartments, np.arange(3.0)), values)
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    ["sde", "gillespie", jaxepi.ChainBinomial(step=1)],
    ids=["sde", "gillespie", "binomial"],
)
def test_an_empty_stratum_stays_empty_on_every_engine(method):
    people = dict(S=[200, 0, 150], I=[5, 0, 0])
    runs = jaxepi.simulate(MODEL, VALUES, people, days=30, method=method, replicates=4)
    assert runs.ok.all() and runs["R"][:, -1, 2].any() and not runs["R"][:, :, 1].any()


@pytest.mark.parametrize(
    ("contacts", "message"),
    [
        (np.ones((2, 2)), r"'contacts' has shape \(2, 2\), but the model declares \(3, 3\)"),
        (np.ones(3), r"'contacts' has shape \(3,\), but the model declares \(3, 3\)"),
        (-CONTACTS, "no entry of contacts may be negative"),
    ],
)
def test_a_wrong_contact_matrix_is_refused(contacts, message):
    with pytest.raises(InputError, match=message):
        jaxepi.r0(MODEL, VALUES | dict(contacts=contacts), PEOPLE)


UNMARKED = jaxepi.Model(dict(loss=Flow("A", "B", lambda t, x, p: 1.0)))
MISTAKES = {
    "must name one axis": lambda: stratify(jaxepi.sir(), ["child", "adult"]),
    "already split by 'age'": lambda: stratify(MODEL, AGES),
    "already has 'contacts'": lambda: stratify(MODEL, dict(place=["a"])),
    "name of the new parameter": lambda: stratify(jaxepi.sir(), AGES, contacts=CONTACTS),
    "Did you mean 'gamma'": lambda: stratify(jaxepi.sir(), AGES, varying=["gama"]),
    "Unknown flow 'bite'": lambda: stratify(jaxepi.sir(), AGES, mixing=["bite"]),
    "would drive nothing": lambda: stratify(UNMARKED, AGES),
    "Call the function": lambda: stratify(jaxepi.sir, AGES),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_in_stratifying_is_named(message):
    with pytest.raises(InputError, match=message):
        MISTAKES[message]()


def test_equal_arguments_give_the_same_object():
    assert stratify(jaxepi.sir(), dict(age=("child", "adult", "old")), varying="gamma") is MODEL
