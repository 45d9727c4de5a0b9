import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxepi
from jaxepi import Free, InputError, JaxepiWarning, Observed
from jaxepi.inference.optimize.search import box_of, coordinates_of
from jaxepi.inference.particle import fitting, iterated, surface
from jaxepi.inference.particle.iterated import Target
from tests.inference.particle.exact import DAILY

DEATH = jaxepi.Model(dict(recovery=jaxepi.Flow("I", "R", lambda t, x, p: p.gamma)), ["gamma"])
COUNTS, TIMES, PEOPLE = np.array([37, 25, 24, 13, 12, 9, 4, 5]), np.arange(1, 9), 300


def reports(reporting, counts=COUNTS):
    return Observed(
        counts, TIMES, incidence="recovery", reporting=reporting, noise=jaxepi.Binomial()
    )


def exact(gamma, reporting):
    """Each person is reported on one of the days, or never."""
    chances = -np.diff(np.exp(-gamma * np.arange(9))) * reporting
    return stats.multinomial.logpmf(
        [*COUNTS, PEOPLE - COUNTS.sum()], PEOPLE, [*chances, 1 - chances.sum()]
    )


INPUTS = DEATH, dict(gamma=Free(0.05)), dict(I=PEOPLE), reports(Free(0.2))
TOP = optimize.minimize(lambda x: -exact(*x), [0.3, 0.5], method="Nelder-Mead", tol=1e-9)


@pytest.fixture(scope="module")
def found():
    return jaxepi.fit(*INPUTS, **DAILY, interval="profile")


@pytest.mark.medium
def test_it_finds_the_exact_maximum_and_curvature_from_starts_where_every_particle_fails(found):
    table, data = found.table(), found.to_xarray()
    assert found.converged and exact(*table["value"]) > -TOP.fun - 0.02
    assert abs(found.loss + exact(*table["value"])) < 4 * data["error"] < 0.1
    hessian = optimize.approx_fprime(
        TOP.x, lambda x: optimize.approx_fprime(x, lambda x: -exact(*x), 1e-5), 1e-5
    )
    np.testing.assert_allclose(table["sd"], np.diag(np.linalg.inv(hessian)) ** 0.5, rtol=0.1)
    assert (data["start_loss"] < TOP.fun + 1).all() and "Monte Carlo error" in repr(found)


@pytest.mark.medium
def test_its_profile_intervals_are_the_exact_ones(found):
    def excess(gamma):
        best = optimize.minimize_scalar(lambda x: -exact(gamma, x), bounds=(0.1, 1))
        return best.fun - TOP.fun - stats.chi2.ppf(0.95, 1) / 2

    limits = [optimize.brentq(excess, TOP.x[0], end) for end in (0.1, 1)]
    row = found.table().loc["gamma"]
    np.testing.assert_allclose([row["lower"], row["upper"]], limits, atol=0.2 * row["sd"])
    assert row["interval"] == "profile"


@pytest.mark.medium
def test_its_profile_is_the_exact_curve_also_once_loaded(found, tmp_path):
    found.save(tmp_path / "fit.nc")
    problem = jaxepi.ModelProblem(*INPUTS, **DAILY)
    for fit in (found, jaxepi.load(tmp_path / "fit.nc", problem=problem)):
        profile, row = fit.profile("gamma"), found.table().loc["gamma"]
        table = profile.table()
        best = [
            optimize.minimize_scalar(lambda x, y=y: -exact(y, x), bounds=(0.1, 1))
            for y in table.index
        ]
        np.testing.assert_allclose(
            table["deviance"], [2 * (x.fun - TOP.fun) for x in best], atol=0.6
        )
        np.testing.assert_allclose(table["reporting"], [x.x for x in best], rtol=0.1)
        np.testing.assert_allclose(
            profile.interval, [row["lower"], row["upper"]], atol=0.3 * row["sd"]
        )
    assert profile.plot().axes


def two_peaks(t, x, p):
    """The best rate lies at 7.4, and one that is two standard errors from it at 1."""
    u = jnp.log(p.place)
    errors = 2.6 - 0.5 * jnp.exp(-((u / 0.3) ** 2)) - 2.6 * jnp.exp(-(((u - 2) / 0.5) ** 2))
    return TOP.x[0] + 0.045 * errors


PEAKS = (
    jaxepi.Model(dict(recovery=jaxepi.Flow("I", "R", two_peaks)), ["place"]),
    dict(place=Free(1, 0.2, 50)),
    dict(I=PEOPLE),
    reports(TOP.x[1]),
)


@pytest.mark.medium
def test_the_search_goes_on_from_a_better_fit_that_a_profile_finds():
    fit = jaxepi.fit(*PEAKS, **DAILY, starts=1, max_steps=1, interval="profile")
    assert fit.to_xarray()["start_loss"].item() > TOP.fun + 1.5
    assert fit.loss < TOP.fun + 0.2 and 5 < fit["place"] < 11


@pytest.mark.medium
def test_an_estimate_on_its_bound_is_profiled_unasked():
    fit = jaxepi.fit(*INPUTS[:3], reports(Free(0.2), COUNTS * 2 + 2), **DAILY)
    table = fit.table()
    assert table["interval"].tolist() == ["profile"] * 2
    assert table.loc["reporting", "lower"] < 0.99 and table.loc["reporting", "upper"] == 1


@pytest.mark.medium
def test_a_search_in_doubt_goes_on_unless_its_settings_were_given(monkeypatch):
    monkeypatch.setattr(fitting, "PASSES", 3)  # So that the first search is a poor one.
    inputs = DEATH, dict(gamma=Free(0.3, 0, 8)), dict(I=PEOPLE), reports(Free(0.5))
    with pytest.warns(JaxepiWarning, match="Only one of 8 starts"):
        jaxepi.fit(*inputs, **DAILY, max_steps=3, starts=8)
    fit = jaxepi.fit(*inputs, **DAILY)
    assert fit.to_xarray().sizes["start"] == 24 and fit.loss < TOP.fun + 0.2


@pytest.mark.medium
def test_its_predictions_go_on_from_the_data(found, tmp_path):
    later = found.predict(ahead=4)["recovery"].sel(time=slice(9, None)).sum("time")
    gamma, reporting = TOP.x
    chance = reporting * (np.exp(-8 * gamma) - np.exp(-12 * gamma))
    mean = (PEOPLE - COUNTS.sum()) * chance / (1 - reporting * -np.expm1(-8 * gamma))
    assert later.mean() == pytest.approx(mean, rel=0.2) and later.std() > mean**0.5
    found.save(tmp_path / "fit.nc")
    assert repr(jaxepi.load(tmp_path / "fit.nc")) == repr(found) and found.plot().axes
    assert jaxepi.compare_models(dict(a=found))["value"].item() == 2 * found.loss + 4
    errors = jaxepi.compare_models(dict(a=found, b=found))["error"]
    np.testing.assert_allclose(errors, [0, 2 * 2**0.5 * found.to_xarray()["error"]])
    with pytest.raises(InputError, match="already allow for process noise"):
        jaxepi.bootstrap(found)


@pytest.mark.slow
def test_a_data_set_that_cannot_be_fitted_spoils_no_other():
    both = reports(Free(0.2), np.array([COUNTS * 5, COUNTS]))
    with pytest.warns(JaxepiWarning, match=r"1 of 2 data sets \(0\).*no values that allow"):
        found = jaxepi.fit(*INPUTS[:3], both, **DAILY)
    assert found.converged.tolist() == [False, True] and np.isnan(found["gamma"][0])
    assert found["gamma"][1] == pytest.approx(TOP.x[0], rel=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
def test_intervals_cover_where_those_of_the_ode_do_not():
    sir, truth, initial = jaxepi.sir(), dict(beta=0.5, gamma=0.2), dict(S=992, I=8)
    times, free = np.arange(5, 41, 5), dict(beta=Free(0.8), gamma=0.2)
    runs = jaxepi.simulate(sir, truth, initial, times=times, replicates=150, **DAILY)
    counts = np.random.default_rng(0).poisson(0.5 * runs.incidence["infection"])
    seen = Observed(counts, times, incidence="infection", reporting=0.5, noise=jaxepi.Poisson())

    def coverage(**how):
        rows = jaxepi.fit(sir, free, initial, seen, **how).to_xarray().sel(quantity="beta")
        return ((rows["lower"] < 0.5) & (rows["upper"] > 0.5)).mean().item()

    print(shares := [coverage(**DAILY, starts=2), coverage(start=0)])
    assert 0.9 < shares[0] < 0.995 and shares[1] < 0.6


def test_only_what_acts_at_the_start_alone_is_an_initial_value():
    how = dict(delay=[0.5, 0.5], pipeline=Free(1), noise=jaxepi.NegativeBinomial(Free(5)))
    seen = Observed(COUNTS, TIMES, incidence="recovery", **how)
    rates = dict(gamma=Free(0.1), share=Free(0.5))
    problem = jaxepi.ModelProblem(
        DEATH, rates, lambda p: dict(I=p.share * 500 / p.gamma), seen, **DAILY
    )
    box = box_of(problem)
    target = Target.of(problem, coordinates_of(problem, box), box.lower[0], box.upper[0])
    marked = np.array(problem._names)[iterated._initial_values(target)]
    assert sorted(marked) == ["pipeline", "share"]


def test_the_surface_finds_a_narrow_tilted_ridge_through_noise():
    random, covariance = np.random.default_rng(0), np.array([[0.25, 0.0495], [0.0495, 0.01]])
    law, errors = stats.multivariate_normal([1, 2], covariance), []
    for _ in range(30):
        top = surface.surface_near(
            lambda x: law.logpdf(x) + random.normal(0, 0.5, len(x)),
            np.array([1.3, 2.05]),
            (np.full(2, -np.inf), np.full(2, np.inf)),
            random,
            effort=3,
        )
        np.testing.assert_allclose(
            np.linalg.eigvalsh(top.covariance), np.linalg.eigvalsh(covariance), rtol=0.5
        )
        assert top.settled
        errors.append((top.centre - law.mean) / np.diag(top.error) ** 0.5)
    assert 0.6 < np.std(errors) < 1.6


@pytest.mark.medium
def test_a_noisy_profile_covers_only_with_its_allowance_for_the_noise():
    random, places, covered = np.random.default_rng(0), np.linspace(-3, 3, 16), []
    for estimate in random.normal(size=300):
        heights = -(places**2) / 2 + random.normal(0, 1.5, 16)
        lower, upper = estimate + surface.adjusted(places, heights, 1.92)[0]
        plain = estimate + places[heights > heights.max() - 1.92]
        covered.append([lower < 0 < upper, plain.min() < 0 < plain.max()])
    adjusted, plain = np.mean(covered, 0)
    assert 0.92 < adjusted < 0.99 and plain < 0.85


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(loss="squares"), "fitted by its likelihood"),
        (dict(max_steps=0), "max_steps"),
        (dict(parameters=dict(gamma=jaxepi.Steps(np.arange(60), Free(np.ones(61))))), "50 unkn"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    inputs = dict(zip(("model", "parameters", "initial", "observed"), INPUTS, strict=True))
    with pytest.raises(InputError, match=message):
        jaxepi.fit(**inputs | DAILY | change)


def test_it_cannot_be_traced():
    with pytest.raises(InputError, match="needs method='ode'"):
        jax.jit(lambda: jaxepi.fit(*INPUTS, **DAILY).loss)()
