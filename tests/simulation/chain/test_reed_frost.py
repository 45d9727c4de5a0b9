import jax
import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi import Flow, InputError, Model, ReedFrost, SimulationError, simulate
from tests.random.goodness import RARE, fit_to_chances, fit_to_law
from tests.simulation import laws

SIR, RUNS = jaxepi.sir(), 20_000
OPTIONS = dict(times=[0, 1, 2, 30], method="reed-frost", replicates=RUNS)


def rates_for(escape, size):
    return dict(beta=-0.25 * size * np.log(escape), gamma=0.25)


@pytest.mark.parametrize(("s", "i", "escape"), [(2, 1, 0.7), (9, 1, 0.85), (25, 3, 0.95)])
def test_final_sizes_match_the_exact_law(s, i, escape):
    law = laws.reed_frost_final_size(s, i, escape)
    given = (SIR, rates_for(escape, s + i), dict(S=s, I=i))
    np.testing.assert_allclose(ReedFrost().final_size(*given), law, rtol=1e-10)
    runs = simulate(*given, **OPTIONS)
    sizes = s - np.asarray(runs["S"])[:, -1]
    assert fit_to_chances(sizes, law) > RARE
    assert fit_to_chances(sizes, laws.reed_frost_final_size(s, i, escape**1.1)) < RARE
    np.testing.assert_array_equal(runs["I"][:, 2], runs.incidence["infection"][:, 2])


def test_the_household_of_three_has_its_closed_form_and_its_derivative():
    def law(q):
        parameters = dict(beta=-jax.numpy.log(q), gamma=1)
        return ReedFrost().final_size(
            jaxepi.sir(density_dependent=True), parameters, dict(S=2, I=1)
        )

    def closed(q):
        return jax.numpy.array([q**2, 2 * q**2 * (1 - q), (1 - q) ** 2 * (1 + 2 * q)])

    found, expected = (jax.jit(lambda f=f: jax.jvp(f, (0.7,), (1.0,)))() for f in (law, closed))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_the_law_stays_sound_for_hundreds_and_without_infection():
    law = np.asarray(ReedFrost().final_size(SIR, dict(beta=2, gamma=1), dict(S=500, I=1)))
    assert law.min() >= 0 and law.sum() == pytest.approx(1, abs=1e-9)
    assert law[:100].sum() == pytest.approx(0.2032, abs=0.003)  # z = exp(2 (z - 1))
    for beta, infectious in [(0, 1), (2, 0)]:
        law = ReedFrost().final_size(SIR, dict(beta=beta, gamma=1), dict(S=2, I=infectious))
        np.testing.assert_allclose(law, [1, 0, 0], atol=1e-14)


def test_the_likelihood_of_a_chain_is_a_product_of_binomials():
    found = ReedFrost().log_likelihood(
        SIR, rates_for(0.8, 6), dict(S=5, I=1), dict(infection=[2, 1, 0])
    )
    expected = stats.binom.logpmf([2, 1, 0], [5, 3, 2], 1 - 0.8 ** np.array([1, 2, 1])).sum()
    assert found == pytest.approx(expected)


@pytest.mark.slow
def test_each_infective_counts_for_the_stay_of_their_own_stratum():
    model = jaxepi.stratify(SIR, dict(age=["a", "b"]), varying=["gamma"])
    parameters = dict(beta=0.3, gamma=[0.5, 0.1], contacts=[[1, 2], [0, 1]])
    runs = simulate(model, parameters, dict(S=[97, 48], I=[3, 2]), **OPTIONS)
    dose = 0.3 * (3 / 100 / 0.5 + 2 * 2 / 50 / 0.1)
    assert fit_to_law(runs["I"][:, 1, 0], stats.binom(97, -np.expm1(-dose))) > RARE


def test_models_without_generations_are_refused():
    with pytest.raises(InputError, match="no place for the flow 'waning'"):
        simulate(jaxepi.sir(waning=True), dict(beta=1, gamma=1, omega=1), dict(S=9, I=1), **OPTIONS)
    with pytest.raises(InputError, match="Nobody leaves 'I'"):
        simulate(jaxepi.si(), dict(beta=1), dict(S=9, I=1), **OPTIONS)
    with pytest.raises(SimulationError, match="Nobody leaves the compartment 'I'"):
        simulate(SIR, dict(beta=1, gamma=0), dict(S=9, I=1), **OPTIONS)


def test_the_exact_law_is_refused_where_it_would_be_wrong():
    rates, start = dict(beta=1, gamma=1), dict(S=9, I=1)
    saturating = Flow("S", "I", lambda t, x, p: p.beta * x.I / (1 + x.I), new_infection=True)
    for given, message in [
        ((jaxepi.sis(), rates, start), "SIR form"),
        (
            (Model(SIR.flows | dict(infection=saturating), SIR.parameters), rates, start),
            "proportion",
        ),
        ((SIR, rates, dict(S=5000, I=1)), "at most 2,000"),
        ((SIR, rates | dict(beta=[1, 2]), start), "one constant value"),
        ((SIR, rates | dict(beta=-1), start), "negative"),
    ]:
        with pytest.raises(InputError, match=message):
            ReedFrost().final_size(*given)
