import numpy as np
import pytest
from numpyro.distributions import Gamma, LogNormal
from scipy import stats

import jaxepi
from jaxepi import InputError, JaxepiWarning
from tests.inference.particle import exact
from tests.inference.particle.exact import DAILY

SIR, PRIORS = jaxepi.sir(), dict(beta=LogNormal(-1, 0.7), gamma=LogNormal(-1, 0.7))
SMALL = SIR, PRIORS, exact.INITIAL, exact.observed()


@pytest.fixture(scope="module")
def posterior():
    return jaxepi.sample(*SMALL, **DAILY, draws=2000)


@pytest.fixture(scope="module")
def quadrature():
    """The logarithms of the rates, their weights, and the mean number infectious at each time."""
    axis = np.linspace(-3.6, 1.8, 22)
    logs = np.array(np.meshgrid(axis, axis)).reshape(2, -1)
    states = np.array([exact.smoothed(*np.exp(x)) for x in logs.T])
    states *= stats.norm(-1, 0.7).pdf(logs).prod(0)[:, None, None]
    states /= states[:, 0].sum()
    return logs, states[:, 0].sum(1), states.sum(0) @ exact.I


def errors(posterior, quadrature):
    """In the means and the variances of the logarithms, as multiples of their Monte Carlo error."""
    logs, weights, _ = quadrature
    for name, grid in zip(PRIORS, logs, strict=True):
        draws, mean = np.log(posterior[name]), weights @ grid
        for found, wanted in [(draws, mean), ((draws - mean) ** 2, weights @ (grid - mean) ** 2)]:
            yield abs(found.mean() - wanted) / stats.sem(found.reshape(40, -1).mean(1))


@pytest.mark.slow
def test_the_posterior_matches_quadrature(posterior, quadrature):
    assert max(errors(posterior, quadrature)) < 4
    assert posterior.table()["ess"].min() > 1000 and posterior.settings["sampler"] == "pmmh"
    np.testing.assert_allclose(posterior.paths["I"].mean(0), quadrature[2], atol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
def test_that_check_catches_a_wrong_normalisation(quadrature, wrongly_normalised):
    assert max(errors(jaxepi.sample(*SMALL, **DAILY, draws=2000), quadrature)) > 8


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.medium
def test_a_short_run_is_near_it_too(quadrature):
    assert max(errors(jaxepi.sample(*SMALL, **DAILY, draws=200, warmup=100), quadrature)) < 5


@pytest.mark.slow
def test_each_draw_has_its_own_path_which_predictions_carry_on(posterior, tmp_path):
    recoveries = posterior.paths.incidence["recovery"]
    assert recoveries.shape == (8000, 6) and not (recoveries < exact.COUNTS).any()
    expected = posterior.predict(ahead=6, noise=False)["recovery"]
    np.testing.assert_allclose(expected[:, :6], exact.REPORTING * recoveries)
    assert (expected[:, 6:].sum("time").values <= exact.PEOPLE - posterior.paths["R"][:, -1]).all()
    assert np.corrcoef(posterior["gamma"].ravel(), posterior.paths["I"][:, 2])[0, 1] < -0.2
    assert posterior.simulate(days=3, replicates=10)["I"].shape == (10, 4)
    assert posterior.rt().table()["value"].is_monotonic_decreasing
    posterior.save(tmp_path / "posterior.nc")
    again = jaxepi.load(tmp_path / "posterior.nc")
    np.testing.assert_array_equal(again.paths["S"], posterior.paths["S"])
    assert again.to_arviz().posterior["beta"].shape == (4, 2000) and again.plot().axes


@pytest.mark.slow
def test_the_posterior_is_that_of_reconstruct():
    initial, priors = dict(S=195, I=5), dict(beta=Gamma(2, 4), gamma=Gamma(8, 40))
    run = jaxepi.simulate(SIR, dict(beta=0.5, gamma=0.2), initial, days=30, **DAILY)
    counts = np.random.default_rng(0).binomial(np.array(run.incidence["recovery"][1:], int), 0.7)
    events = dict(recovery=jaxepi.Events(counts, reporting=0.7))
    theirs = jaxepi.reconstruct(SIR, priors, initial, events, draws=2000).table()
    seen = exact.observed(counts, np.arange(1, 31))
    ours = jaxepi.sample(SIR, priors, initial, seen, **DAILY, draws=2000).table()
    for name in priors:
        a, b = ours.loc[name], theirs.loc[name]
        error = np.hypot(a["sd"] / a["ess"] ** 0.5, b["sd"] / b["ess"] ** 0.5)
        assert abs(a["value"] - b["value"]) < 4 * error
        assert a["sd"] == pytest.approx(b["sd"], rel=0.1)


def half_reported(key):
    initial = dict(S=9990, I=10)
    run = jaxepi.simulate(SIR, dict(beta=0.4, gamma=0.2), initial, days=80, key=key, **DAILY)
    counts = np.random.default_rng(key).binomial(np.array(run.incidence["recovery"][1:], int), 0.5)
    return SIR, PRIORS, initial, exact.observed(counts, np.arange(1, 81), 0.5)


@pytest.mark.slow
def test_thousands_of_half_reported_cases_converge_with_the_defaults():
    found = jaxepi.sample(*half_reported(0), **DAILY)
    table = found.table()
    assert table["rhat"].max() < 1.01 and table["ess"].min() > 400
    assert abs(table.loc["R0", "value"] - 2) < 4 * table.loc["R0", "sd"] < 0.6


@pytest.mark.filterwarnings("error::jaxepi.JaxepiWarning")
def test_reconstruct_points_here_before_it_begins():
    counts = np.full(30, 50)
    for events, kind in [
        (jaxepi.Events(counts, reporting=0.5), JaxepiWarning),
        (jaxepi.Events(jaxepi.Cases(counts, 7 * np.arange(30))), InputError),
    ]:
        with pytest.raises(kind, match="sample with method='binomial'"):
            jaxepi.reconstruct(SIR, PRIORS, dict(S=9900, I=100), dict(recovery=events))


@pytest.mark.slow
def test_too_few_particles_say_that_the_chains_will_stick():
    with pytest.warns(JaxepiWarning) as said:
        jaxepi.sample(*half_reported(0), **DAILY, particles=16, draws=20, warmup=20)
    assert any("will stick" in str(x.message) and "particles=" in str(x.message) for x in said)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(sampler="laplace"), "needs another algorithm"),
        pytest.param(
            dict(observed=exact.observed(exact.COUNTS * 9)),
            "no values that allow.*'recovery' was",
            marks=pytest.mark.medium,
        ),
    ],
)
def test_bad_input_names_its_cause(change, message):
    inputs = dict(zip(("model", "parameters", "initial", "observed"), SMALL, strict=True))
    with pytest.raises(InputError, match=message):
        jaxepi.sample(**inputs | DAILY | change)
