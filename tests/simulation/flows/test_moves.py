import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy import stats
from scipy.linalg import expm, null_space

import jaxepi
from jaxepi import ODE, SDE, ChainBinomial, Flow, InputError, Model, simulate, stratify
from tests.simulation.laws import assert_mean, fit_to_states

AGES = dict(age=list("abcd"))
AGEING = np.diag([0.3, 0.2, 0.1], 1)
TRAVEL = np.array([[9, 0.2, 0.1, 0.3], [0.1, 0, 0, 0], [0, 0.4, 0, 0.1], [0.05, 0, 0.2, 0]])
MOVING = Model(dict(go=Flow("S", "S", lambda t, x, p: 1, moves="rates")), strata=AGES)
PLACES = stratify(jaxepi.sir(), AGES, moves="travel", varying=["beta"])


def generator(rates):
    return rates - np.diag(rates.sum(1))


def multinomial(people, chances):
    rows = [row for row in np.ndindex((people + 1,) * len(chances)) if sum(row) == people]
    chances = np.maximum(chances, 0) / np.maximum(chances, 0).sum()
    return dict(zip(rows, stats.multinomial.pmf(rows, people, chances), strict=True))


@pytest.mark.parametrize("rates", [AGEING, TRAVEL], ids=["ageing", "travel"])
def test_moves_alone_follow_the_matrix_exponential(rates):
    run = simulate(
        MOVING, dict(rates=rates), dict(S=[70, 30, 0, 0]), days=8, method=ODE(rtol=1e-10)
    )
    wanted = [[70, 30, 0, 0] @ expm(generator(rates) * day) for day in range(9)]
    np.testing.assert_allclose(run["S"], wanted, rtol=1e-7, atol=1e-9)
    net = run.incidence["go_in"] - run.incidence["go"]
    np.testing.assert_allclose(net[1:], np.diff(run["S"], axis=0), atol=1e-9)


@pytest.mark.parametrize("rates", [AGEING, TRAVEL], ids=["ageing", "travel"])
@pytest.mark.parametrize("method", ["gillespie", ChainBinomial(step=1)], ids=["jump", "chain"])
def test_random_moves_are_multinomial(rates, method):
    options = dict(times=[0, 4], method=method, replicates=10_000)
    ends = simulate(MOVING, dict(rates=rates), dict(S=[3, 0, 0, 0]), **options)["S"][:, -1]
    moves = generator(rates)
    out = np.maximum(-np.diag(moves), 1e-9)[:, None]
    laws = expm(4 * moves), np.linalg.matrix_power(np.eye(4) - np.expm1(-out) / out * moves, 4)
    right, wrong = laws if method == "gillespie" else laws[::-1]
    assert fit_to_states(ends, multinomial(3, right[0])) > 1e-3
    assert fit_to_states(ends, multinomial(3, wrong[0])) < 1e-3


def test_the_diffusion_has_the_multinomial_mean_and_covariance():
    start = np.array([4000, 3000, 2000, 1000])
    options = dict(times=[0, 3], method=SDE(step=0.01), replicates=2000)
    ends = np.asarray(simulate(MOVING, dict(rates=TRAVEL), dict(S=start), **options)["S"][:, -1])
    chances = expm(3 * generator(TRAVEL))
    mean, spread = start @ chances, np.diag(start @ chances) - (chances.T * start) @ chances
    assert_mean(ends, mean)
    assert_mean((ends - mean)[:, :, None] * (ends - mean)[:, None], spread, bias=0.01)
    np.testing.assert_allclose(ends.sum(1), 10_000, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ode", "gillespie", ChainBinomial(step=0.02), "sde"], ids=str)
def test_a_flow_may_change_compartment_along_the_first_of_two_axes(method):
    flow = Flow("I", "H", lambda t, x, p: p.share, moves="referral")
    axes = dict(share=("place", "age"), referral=("place", "place"))
    model = Model(dict(admission=flow), axes, strata=dict(place=list("xyz"), age=["young", "old"]))
    referral = np.array([[0.2, 0, 0.6], [0, 0, 0.5], [0, 0, 0]])
    values, ill = dict(share=np.tile([0.5, 1], (3, 1)), referral=referral), np.full((3, 2), 200)
    runs = simulate(model, values, dict(I=ill), days=2, method=method, replicates=200)
    leaving = -200 * np.expm1(-2 * values["share"] * referral.sum(1)[:, None])
    assert_mean(runs["H"][:, -1], np.array([[0.25, 0, 0], [0, 0, 0], [0.75, 1, 0]]) @ leaving, 0.01)
    np.testing.assert_allclose((runs["I"] + runs["H"]).sum(2), 600, rtol=1e-12)


def test_r0_with_migration_matches_a_matrix_built_by_hand():
    beta, contacts = np.array([0.2, 0.5, 0.9, 0.3]), np.random.default_rng(0).random((4, 4))
    people = null_space(generator(TRAVEL).T)[:, 0]  # Where travel settles.
    new = contacts * beta * people[:, None] / people
    matrix = new @ np.linalg.inv(0.25 * np.eye(4) - generator(TRAVEL).T)
    given = (
        PLACES,
        dict(beta=beta, gamma=0.25, contacts=contacts, travel=TRAVEL),
        dict(S=[90, 5, 5, 9]),
    )
    assert jaxepi.r0(*given) == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_r0_keeps_the_given_ages_if_ageing_would_leave_only_the_old(traced):
    people, contacts = np.array([10, 20, 30, 40]), np.random.default_rng(0).random((4, 4))
    matrix = 0.5 * contacts * people[:, None] / people
    matrix = matrix @ np.linalg.inv(0.25 * np.eye(4) - generator(AGEING).T)

    def number(rates):
        values = dict(beta=0.5, gamma=0.25, contacts=contacts, travel=rates)
        return jaxepi.r0(PLACES, values, dict(S=people))

    found = (jax.jit(number) if traced else number)(AGEING)
    assert found == pytest.approx(np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-8)


@pytest.mark.parametrize(("option", "born"), [("vital_dynamics", 1.0), ("recruitment", 3.0)])
def test_births_enter_one_stratum(option, born):
    model = stratify(jaxepi.sir(**{option: True}), AGES, contacts=None, moves="ageing", births="a")
    values = dict(beta=0.5, gamma=0.2, mu=0.01, Pi=3, ageing=AGEING)
    state = jaxepi.ODE().init(model, dict(S=[10, 20, 30, 40]))
    rates = state.rates({name: values[name] for name in model.parameters})
    np.testing.assert_allclose(rates["birth"], [born, 0, 0, 0])


def ring(count):
    return scipy.sparse.diags([0.02, 0.01], [1, -1], (count, count)).tolil()


@pytest.mark.slow
def test_sparse_matrices_give_the_dense_answer_and_gradient_at_a_cost_by_entries():
    count = 60
    model = stratify(jaxepi.sir(), dict(patch=range(count)), moves="travel")
    start = dict(S=np.full(count, 1000), I=10 * (np.arange(count) == 0))
    travel = ring(count)
    travel[5, 20:50] = 0.001  # A hub.

    def removed(beta, travel, contacts):
        values = dict(beta=beta, gamma=0.2, travel=travel, contacts=contacts)
        return simulate(model, values, start, days=30)["R"][-1] @ np.arange(count)

    dense = jax.jit(jax.value_and_grad(removed, (0, 1)))(0.5, travel.toarray(), np.eye(count))
    entries = BCOO.from_scipy_sparse(travel.tocoo())

    def of_entries(beta, values):
        return removed(beta, BCOO((values, entries.indices), shape=entries.shape), np.eye(count))

    value, (by_beta, by_entry) = jax.value_and_grad(of_entries, (0, 1))(0.5, entries.data)
    np.testing.assert_allclose([value, by_beta], [dense[0], dense[1][0]], rtol=1e-5)
    np.testing.assert_allclose(by_entry, dense[1][1][tuple(entries.indices.T)], rtol=1e-4, atol=1)
    for given in (travel, travel.toarray()):
        program = jax.make_jaxpr(lambda beta, given=given: removed(beta, given, np.eye(count)))(0.5)
        assert f"{count},{count}]" not in str(program)


@pytest.mark.slow
def test_scenarios_may_differ_in_their_routes():
    values = dict(beta=0.5, gamma=0.2, contacts=np.eye(4), travel=AGEING)
    start, changes = dict(S=[100] * 4, I=[0, 5, 0, 0]), dict(back=AGEING.T, shut=0 * AGEING)
    scenarios = {name: dict(travel=rates) for name, rates in changes.items()}
    found = jaxepi.compare(PLACES, values, start, scenarios, days=20)["cases"]
    for name, rates in changes.items():
        run = simulate(PLACES, values | dict(travel=jnp.asarray(rates)), start, days=20)
        assert found[name] == pytest.approx(float(run.incidence["infection"].sum()), rel=1e-6)


@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csr_array, lambda x: jaxepi.Steps([1], [0 * x, x])]
)
def test_a_negative_rate_is_named(form):
    with pytest.raises(InputError, match=r"no rate in rates may be negative. Here rates is -0.3"):
        simulate(MOVING, dict(rates=form(-AGEING)), dict(S=[1, 1, 1, 1]), days=2)


def test_a_wrong_declaration_is_refused():
    with pytest.raises(InputError, match="must be a matrix over one axis"):
        Model(dict(MOVING.flows))
    with pytest.raises(InputError, match="needs a source, a target and a rate for each person"):
        Flow("S", "V", lambda t, x, p: 1, moves="rates", per_capita=False)
    with pytest.raises(InputError, match="`moves` is the name of the new parameter"):
        stratify(jaxepi.sir(), AGES, moves=AGEING)
    with pytest.raises(InputError, match="has no births"):
        stratify(jaxepi.sir(), AGES, births="a")
