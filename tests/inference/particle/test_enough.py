"""The stated Monte Carlo error, and the choice of particles, against an exact likelihood."""

import warnings

import jax
import numpy as np
import pytest
import xarray as xr

import jaxepi
from jaxepi import JaxepiWarning
from tests.inference.particle.exact import DAILY
from tests.inference.particle.test_iterated import DEATH, PEOPLE, TIMES, exact, reports

pytestmark = pytest.mark.medium
EASY, HARD, REPORTING = 0.25, 0.6, 0.7


def inputs(gamma, reporting=REPORTING):
    return DEATH, dict(gamma=gamma), dict(I=PEOPLE), reports(reporting)


def with_counts(counts, first=0):
    how = dict(incidence="recovery", reporting=REPORTING, noise=jaxepi.Binomial())
    seen = jaxepi.Observed(counts, TIMES[first : first + len(counts)], **how)
    return DEATH, dict(gamma=0.8), dict(I=PEOPLE), seen


@pytest.mark.parametrize(("rates", "sound"), [((0.25, 0.55), True), ((0.2, 0.9), False)])
def test_two_errors_cover_the_exact_log_likelihood(rates, sound):
    repeated = inputs(np.full(200, rates[0]), rates[1])
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        many = jaxepi.particle_filter(*repeated, **DAILY, particles=100, paths=0)
    misses = many.log_likelihood - exact(*rates)
    assert np.mean(abs(misses) < 2 * many.error) > 0.9 and bool(many.warnings) != sound
    assert np.median(many.error) < 3 * np.mean(misses**2) ** 0.5


def test_each_data_set_gets_the_particles_that_it_needs(tmp_path):
    problem = jaxepi.ModelProblem(*inputs(np.array([EASY, HARD])), **DAILY)
    filtered = jaxepi.particle_filter(problem)
    easy, hard = filtered.to_xarray()["particles"].values
    assert easy == 1000 < hard == filtered.settings["particles"]
    wanted = [exact(gamma, REPORTING) for gamma in (EASY, HARD)]
    assert (abs(filtered.log_likelihood - wanted) < 3 * filtered.error).all()
    assert (filtered.error < 0.5).all()
    filtered.save(tmp_path / "filter.nc")
    again = jaxepi.load(tmp_path / "filter.nc", problem=problem)
    xr.testing.assert_identical(again.predict(ahead=1), filtered.predict(ahead=1))


def test_an_update_that_needs_more_particles_gets_them_unless_they_were_given():
    early, late = with_counts([110, 52]), with_counts([22, 28], 2)[3]
    first = jaxepi.particle_filter(*early, **DAILY)
    later, at_once = (
        first.update(late),
        jaxepi.particle_filter(*with_counts([110, 52, 22, 28]), **DAILY),
    )
    assert first.settings["particles"] == 1000 < later.settings["particles"]
    xr.testing.assert_identical(later.to_xarray(), at_once.to_xarray())
    with pytest.warns(JaxepiWarning, match="1,000 particles are too few|Every particle failed"):
        jaxepi.particle_filter(*early, **DAILY, particles=1000).update(late)


def test_the_log_likelihood_alone_gets_them_too():
    gammas = np.array([EASY, 0.8])
    chosen = jaxepi.log_likelihood(*inputs(gammas), **DAILY)
    np.testing.assert_allclose(chosen, [exact(x, REPORTING) for x in gammas], atol=2)
    given = jaxepi.log_likelihood(*inputs(gammas), **DAILY, particles=1000)
    traced = jax.jit(lambda: jaxepi.log_likelihood(*inputs(gammas), **DAILY))()
    np.testing.assert_allclose(given, traced)
    assert (chosen == given).tolist() == [True, False]


def test_past_the_budget_it_warns():
    with pytest.warns(JaxepiWarning, match="64,000 particles are too few"):
        jaxepi.particle_filter(*with_counts([110, 52, 22, 32]), **DAILY)
    with pytest.warns(JaxepiWarning, match="of 80 data sets.*1,000 particles are too few"):
        jaxepi.log_likelihood(*inputs(np.full(80, 0.2), 0.9), **DAILY)
