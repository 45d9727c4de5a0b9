import numpy as np
import pytest

import jaxepi
from jaxepi import InputError, analysis
from tests.analysis.declared import GROWING, SATURATED, SMALLPOX

VALUES = dict(beta=0.5, gamma=0.2)


def test_r_along_a_run_is_r0_times_the_susceptible_share_under_any_schedule():
    beta = jaxepi.Steps([10], [0.5, 0.3])
    values = dict(beta=beta, gamma=np.array([0.1, 0.2]))
    runs = jaxepi.simulate(jaxepi.sir(), values, dict(S=990, I=10), days=40)
    expected = beta(runs.times) / values["gamma"][:, None] * runs["S"] / 1000
    np.testing.assert_allclose(analysis.effective_r(jaxepi.sir(), values, runs), expected)


def test_r_at_a_state_needs_no_disease_free_point():
    found = analysis.effective_r(GROWING, VALUES | dict(b=0.01), dict(S=400, I=100, R=500))
    assert found == pytest.approx(1.0)


def test_a_trajectory_of_another_model_is_refused():
    runs = jaxepi.simulate(jaxepi.sir(), VALUES, dict(S=990, I=10), days=400)
    with pytest.raises(InputError, match="trajectory is of 'SIR'"):
        analysis.effective_r(jaxepi.sis(), VALUES, runs)
    with pytest.raises(InputError, match="Leave out `start`"):
        analysis.effective_r(jaxepi.sir(), VALUES, runs, start=3)


@pytest.mark.slow
def test_r_is_one_at_an_endemic_point_even_if_rates_are_not_linear():
    values = dict(beta=0.5, gamma=0.1, c=0.6, k=20)
    point = analysis.endemic_equilibrium(SATURATED, values, dict(S=0.9, I=0.1))
    assert analysis.effective_r(SATURATED, values, point.state) == pytest.approx(1)


@pytest.mark.slow
def test_r_of_smallpox_follows_its_closed_form_on_a_random_run():
    model = jaxepi.smallpox()
    runs = jaxepi.simulate(model, SMALLPOX, dict(S=2990, I=10), days=60, method="binomial")
    expected = 10.8 * 0.4 * 0.7 * runs["S"] / 3000
    np.testing.assert_allclose(analysis.effective_r(model, SMALLPOX, runs), expected)
