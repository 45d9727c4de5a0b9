"""Two wards, against the enumeration of every outbreak in them."""

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Gamma

import jaxepi
from jaxepi import InputError, Observed
from tests.inference.augmentation import oracle
from tests.inference.augmentation.test_exact import LEAST_P, assert_mean, gamma_nodes

WARDS = jaxepi.stratify(jaxepi.sir(), dict(ward=["a", "b"]), varying=["gamma"])
INITIAL, REMOVALS = dict(S=[2, 2], I=[1, 0]), np.array([[0, 1, 0, 1, 0], [0, 0, 0, 1, 0]])
RATES = dict(
    beta=1.5, gamma=[0.5, Gamma(4, 8)], contacts=[[1, "mixing"], [0.3, 1]], mixing=Gamma(3, 6)
)


@pytest.mark.slow
def test_the_events_and_the_rates_of_two_wards_have_their_exact_posterior():
    grid, weights = gamma_nodes(10, dict(gamma=(4.0, 8.0), mixing=(3.0, 6.0)))
    flows = [
        ("Sa", "Ia", lambda t, x: 1.5 * (x["Ia"] / 3 + grid["mixing"] * x["Ib"] / 2)),
        ("Sb", "Ib", lambda t, x: 1.5 * (0.3 * x["Ia"] / 3 + x["Ib"] / 2)),
        ("Ia", "Ra", lambda t, x: 0.5),
        ("Ib", "Rb", lambda t, x: grid["gamma"]),
    ]
    first, none = dict(Sa=2, Sb=2, Ia=1, Ib=0, Ra=0, Rb=0), np.zeros((2, 5), int)
    bounds = (np.vstack([none + most, REMOVALS]) for most in (0, 2))
    exact = {days: x * weights for days, _, x in oracle.outbreaks(flows, first, *bounds)}
    table = pd.DataFrame(dict(day=range(5), b=REMOVALS[1], a=REMOVALS[0]))
    events = dict(recovery=jaxepi.read(table, by="columns"))
    outbreak = jaxepi.reconstruct(WARDS, RATES, INITIAL, events, thin=10)
    draws = np.concatenate(np.stack(list(outbreak.events.values()), 2))
    assert oracle.fit({days: x.sum() for days, x in exact.items()}, draws) > LEAST_P
    assert_mean(outbreak["gamma[b]"], grid["gamma"], joint := sum(exact.values()))
    assert_mean(outbreak["mixing"], grid["mixing"], joint)
    assert outbreak.evidence()["value"] == pytest.approx(np.log(joint.sum()), abs=0.3)
    runs = outbreak.simulate()
    np.testing.assert_array_equal(runs["I"], runs["I[a]"] + runs["I[b]"])


@pytest.mark.slow
def test_a_table_of_an_observed_gives_the_same_and_loads_with_its_problem(tmp_path):
    rates = dict(beta=Gamma(6, 4), gamma=[0.5, 0.5], contacts=[[1, 0.5], [0.3, 1]])
    seen = Observed(REMOVALS, np.arange(1, 6), incidence="recovery", by="ward")
    problem = jaxepi.ModelProblem(WARDS, rates, INITIAL, seen, 0, "binomial")
    jaxepi.reconstruct(problem).save(tmp_path / "wards.nc")
    loaded = jaxepi.load(tmp_path / "wards.nc", problem=problem)
    events = dict(recovery=dict(b=REMOVALS[1], a=REMOVALS[0]))
    np.testing.assert_array_equal(
        loaded["beta"], jaxepi.reconstruct(WARDS, rates, INITIAL, events)["beta"]
    )
    assert loaded.simulate(days=3)["I[b]"].shape == (1000, 4)


@pytest.mark.parametrize(
    ("events", "said"),
    [
        (dict(recovery=dict(c=REMOVALS[0])), "Unknown stratum 'c'"),
        (dict(recovery=jaxepi.Events(REMOVALS, total=4)), "any total, for each"),
        (Observed(REMOVALS.sum(0), np.arange(1, 6), incidence="recovery"), "adds up several"),
    ],
)
def test_events_that_are_of_no_one_stratum_are_refused(events, said):
    with pytest.raises(InputError, match=said):
        jaxepi.reconstruct(WARDS, RATES, INITIAL, events)
