"""A model's evidence, against enumeration, and the models that it tells apart."""

import math

import numpy as np
import pytest
from numpyro.distributions import DiscreteUniform, Gamma

import jaxepi
from jaxepi import Events, InputError, Steps
from tests.inference.augmentation import oracle
from tests.inference.augmentation.test_exact import CASES, VALUES, gamma_nodes, parameters

pytestmark = pytest.mark.slow
SEIR, SIR = jaxepi.seir(), jaxepi.sir()


@pytest.mark.parametrize("name", CASES)
def test_the_evidence_is_the_sum_over_every_outbreak(name):
    case, (grid, weights) = CASES[name], gamma_nodes(12, dict(gamma=(4.0, 8.0)))
    exact = np.log(sum(case.exact((VALUES | grid).values()).values()) @ weights)
    if case.missing == "at-random" and not case.reporting:
        exact -= sum(
            np.log(math.comb(case.final_size, sum(x))) for x in (case.onsets, case.removals)
        )
    rates = parameters(**VALUES | dict(gamma=Gamma(4, 8)))
    outbreak = jaxepi.reconstruct(SEIR, rates, *case.arguments(), final_size=case.final_size)
    value, error = outbreak.evidence().values()
    print(name, value, error, exact)
    assert error < 0.15 and value == pytest.approx(exact, abs=3.5 * error)


def test_change_points_are_summed_over_and_the_ranking_is_saved(tmp_path):
    death = jaxepi.Model(dict(death=jaxepi.Flow("I", "D", lambda t, x, p: p.mu)), ["mu"])
    counts = np.array([[2, 1, 2, 9, 6, 4]])
    grid, weights = gamma_nodes(40, dict(a=(2.0, 10.0), b=(2.0, 5.0)))

    def exact(day):
        flows = [("I", "D", lambda t, x: grid["a" if t < day else "b"])]
        return oracle.probability(flows, dict(I=30, D=0), counts) @ weights

    odds = np.array([exact(9), np.mean([exact(day) for day in range(1, 6)])])
    stepping = dict(mu=Steps([DiscreteUniform(1, 5)], [Gamma(2, 10), Gamma(2, 5)]))
    inputs = dict(I=30), dict(death=counts[0])
    none, one = (jaxepi.reconstruct(death, x, *inputs) for x in (dict(mu=Gamma(2, 10)), stepping))
    either = jaxepi.reconstruct(death, stepping, *inputs, change_points=[0.9, 0.1])
    for outbreak, value in (none, odds[0]), (one, odds[1]), (either, odds @ [0.9, 0.1]):
        assert outbreak.evidence()["value"] == pytest.approx(np.log(value), abs=0.35)
    one.save(tmp_path / "one.nc")
    table = jaxepi.compare_models(dict(none=none, one=jaxepi.load(tmp_path / "one.nc")))
    assert table.loc["one", "weight"] == pytest.approx(odds[1] / odds.sum(), abs=0.05)
    other = jaxepi.reconstruct(death, stepping, dict(I=30), dict(death=counts[0, ::-1]))
    with pytest.raises(InputError, match="different values"):
        jaxepi.compare_models(dict(one=one, other=other))


def records(model, rates, count, stages):
    """Of finished outbreaks with 150 cases or more, in which a tenth of the events have no date."""
    runs = jaxepi.simulate(
        model, rates, dict(S=300, I=3), days=120, method=jaxepi.ChainBinomial(step=1), replicates=40
    )
    events = np.stack(
        [np.asarray(runs.incidence[x])[:, 1:] for x in ("infection", "recovery")], 1
    ).astype(int)
    random, sizes = np.random.default_rng(0), events.sum(2)
    possible = ~events[:, 1, : stages - 1].any(1)  # Each stage takes a day, in every rival.
    for own in events[possible & (sizes[:, 0] >= 150) & (sizes[:, 1] == sizes[:, 0] + 3)][:count]:
        dated = dict(
            zip(("infection", "recovery"), map(Events, random.binomial(own, 0.9)), strict=True)
        )
        yield dict(initial=dict(S=300, I=3), events=dated, final_size=int(own[1].sum()))


def winners(rivals, truth, rates, stages=1):
    for record in records(rivals[truth][0], rates, 3, stages):
        table = jaxepi.compare_models(
            {name: jaxepi.reconstruct(*x, **record) for name, x in rivals.items()}
        )
        print(truth, table[["difference", "error", "weight"]], sep="\n")
        yield table.index[0]


def test_it_tells_one_change_point_from_none():
    priors = dict(beta=Gamma(2, 5), gamma=Gamma(2, 10))
    later = Steps([DiscreteUniform(5, 60)], [Gamma(2, 10), Gamma(2, 10)])
    rivals = dict(none=(SIR, priors), one=(SIR, priors | dict(gamma=later)))
    assert [*winners(rivals, "none", dict(beta=0.35, gamma=0.15))] == ["none"] * 3
    assert [*winners(rivals, "one", dict(beta=0.35, gamma=Steps([22], [0.12, 0.3])))] == ["one"] * 3


def test_it_tells_an_erlang_stay_from_an_exponential_one():
    priors, rates = dict(beta=Gamma(2, 5), gamma=Gamma(2, 10)), dict(beta=0.35, gamma=0.15)
    rivals = dict(exponential=(SIR, priors), erlang=(jaxepi.staged(SIR, I=3), priors))
    for truth in rivals:
        assert [*winners(rivals, truth, rates, stages=3)] == [truth] * 3
