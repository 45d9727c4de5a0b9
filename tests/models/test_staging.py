import pickle

import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi import Flow, InputError, Model, Pulse, simulate, staged

OWN = Model(
    dict(
        infection=Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N, new_infection=True),
        recovery=Flow("I", "R", lambda t, x, p: 0.15),
        death=Flow("I", "D", lambda t, x, p: 0.05),
    ),
    ["beta"],
    outside=["D"],
)


def test_the_stay_is_erlang_with_the_same_mean_shares_and_r0():
    model = staged(OWN, I=4)
    run = simulate(model, dict(beta=0), dict(I=100), days=12)
    left = 100 * stats.gamma.sf(np.arange(13), 4, scale=5 / 4)
    np.testing.assert_allclose(run["I"], left, rtol=1e-6)
    np.testing.assert_allclose(run["D"], (100 - left) / 4, rtol=1e-5)
    assert jaxepi.r0(model, dict(beta=0.5), dict(S=99, I=1)) == pytest.approx(2.5)
    assert model.compartments == ("S", "I1", "I2", "I3", "I4", "R", "D")
    assert "beta * (I1 + I2 + I3 + I4) * S / N" in model.equations()
    assert run.plot(["I", "death"]).axes and staged(OWN, I=4) is model and staged(OWN, I=1) is OWN
    seen = jaxepi.Observed(left, prevalence="I", noise=jaxepi.Gaussian(1.0))
    found = jaxepi.log_likelihood(model, dict(beta=0), dict(I=100), seen)
    assert found == pytest.approx(13 * stats.norm.logpdf(0))


def test_natural_deaths_act_on_every_stage():
    model = staged(jaxepi.seir(vital_dynamics=True), E=3, I=2)
    values = dict(beta=0.5, sigma=0.3, gamma=0.2, mu=0.01)
    days = (1 - (0.4 / 0.41) ** 2) / 0.01
    assert jaxepi.r0(model, values, dict(S=9)) == pytest.approx(0.5 * (0.9 / 0.91) ** 3 * days)


def test_the_catalogue_keeps_its_names_and_their_order():
    model = jaxepi.seir(latent_stages=2, infectious_stages=2, disease_deaths=True, recruitment=True)
    assert " ".join(model.flows) == (
        "infection E1_to_E2 onset I1_to_I2 recovery disease_death1 disease_death2 birth death_S "
        "death_E1 death_E2 death_I1 death_I2 death_R"
    )


def test_stages_and_strata_commute_and_pickle():
    ages = dict(age=["young", "old"])
    model = staged(jaxepi.stratify(jaxepi.sir(), ages, moves="ageing"), I=2)
    other = jaxepi.stratify(staged(jaxepi.sir(), I=2), ages, moves="ageing")
    assert model.equations() == other.equations() == pickle.loads(pickle.dumps(model)).equations()
    assert model.flows["ageing_I2_in"].target == "I2"


def test_a_pulse_of_people_is_exact_over_the_stages():
    isolation = Pulse("I", "Q", [2], people=lambda t, x, p: 17)
    model = staged(Model(dict(OWN.flows, isolation=isolation), ["beta"]), I=3)
    options = dict(days=2, method=jaxepi.ChainBinomial(step=1), replicates=50)
    runs = simulate(model, dict(beta=0), dict(I=40), **options)
    assert (runs.incidence["isolation"][:, 2] == 17).all() and runs["I3"].min() >= 0


def test_what_cannot_be_staged_is_refused():
    with pytest.raises(InputError, match="No flow ends a stay in 'R'"):
        staged(OWN, R=2)
    with pytest.raises(InputError, match="compartment"):
        staged(OWN, E=2)
    with pytest.raises(InputError, match="both I and one of its stages"):
        simulate(staged(OWN, I=2), dict(beta=1), dict(I=1, I2=1), days=1)


@pytest.mark.parametrize("arrivals", [0, 300, 800])
def test_people_a_day_can_empty_a_staged_compartment_that_others_enter(arrivals):
    flows = dict(
        arrival=jaxepi.Flow(None, "I", lambda t, x, p: p.arrivals),
        recovery=jaxepi.Flow("I", "R", lambda t, x, p: 1e-3),
        treatment=jaxepi.Flow("I", "T", lambda t, x, p: 1000, per_capita=False),
    )
    model = jaxepi.staged(jaxepi.Model(flows, ["arrivals"]), I=2)
    run = jaxepi.simulate(model, dict(arrivals=arrivals), dict(I1=600, I2=600), days=30)
    np.testing.assert_allclose(
        run.incidence["treatment"][np.array([1, 30])], [1000, arrivals], 1e-3, 1e-6
    )
    assert run["I"][-1] < 20  # A fiftieth of a day's treatments.
