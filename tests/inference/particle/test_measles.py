"""Against an independent filter's log likelihoods at the published estimates."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxepi
from examples import measles
from jaxepi import Free

HOW = dict(start=0, method=measles.DAILY)


def agrees(found, value, error):
    print(f"{found.log_likelihood:.2f} ({found.error:.2f}) against {value} ({error})")
    return abs(found.log_likelihood - value) < 3.5 * np.hypot(found.error, error)


@pytest.mark.slow
def test_consett_has_its_likelihood(shared_data):
    for point, wanted in {
        (3.62925, 2, 0.0556942, 0.612564): (-104.35, 0.01),
        (1.40405, 1.26889, 0.6, 0.826873): (-117.62, 0.04),
    }.items():
        values = dict(zip(("Beta", "mu_IR", "rho", "eta"), point, strict=True))
        inputs = measles.consett(shared_data / "measles", **values)
        found = jaxepi.particle_filter(*inputs, **HOW, particles=10_000, paths=0)
        assert agrees(found, *wanted) and found.error < 0.15


def test_transmission_is_the_papers_in_term_and_out():
    term = measles.school_calendar(400)["term"](np.array([8, 9, 102, 103]))
    p = SimpleNamespace(term=term, R0=56.8, amplitude=0.554, gamma=30.4, mu=0.02)
    mean = 56.8 * (1 - np.exp(-30.42 / 365.25))
    wanted = mean * np.array([0.446, 1 + 0.554 * 0.2411 / 0.7589])[[0, 1, 1, 0]]
    np.testing.assert_allclose(measles.transmission(p), wanted)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*particles are too few")
@pytest.mark.parametrize(
    ("town", "value", "error"),
    [
        ("London", -3800.2, 1.1),
        ("Liverpool", -3403.0, 0.3),
        ("Hastings", -1583.6, 0.9),
        ("Halesworth", -317.4, 0.3),
    ],
)
def test_the_towns_have_their_likelihoods(shared_data, town, value, error):
    inputs = measles.town(shared_data / "measles", town)
    assert agrees(jaxepi.particle_filter(*inputs, **HOW, particles=5000, paths=0), value, error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(far from a quadratic|barely identify|on its bound)")
@pytest.mark.parametrize("key", range(3))
def test_a_fit_from_scattered_starts_finds_the_maximum_for_consett(shared_data, key):
    free = dict(Beta=Free(20, 1, 80), mu_IR=2, rho=Free(0.5, 0, 1), eta=Free(0.1, 0, 1))
    found = jaxepi.fit(*measles.consett(shared_data / "measles", **free), **HOW, key=key)
    assert -found.loss > -104.27 - 0.3
