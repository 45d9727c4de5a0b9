import numpy as np
import optax
import optimistix
import pytest
from scipy import optimize, stats
from scipy.integrate import odeint

import jaxepi
from jaxepi import Free, InputError, JaxepiWarning, Observed, fit

SIR, SCHOOL = jaxepi.sir(), dict(S=760, I=3)
FREE = dict(beta=Free(1.0), gamma=Free(0.3))
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])
DATA = Observed(IN_BED, prevalence="I")


def ill(days, beta, gamma, seed=3):
    def slopes(y, t):
        return -beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]

    return odeint(slopes, [763 - seed, seed], days, rtol=1e-12, atol=1e-12)[:, 1]


def curve(*values):
    return ill(np.arange(14), *values)


def rates(found):
    return np.stack([found["beta"], found["gamma"]], -1)


@pytest.fixture(scope="module")
def school():
    return fit(SIR, FREE, SCHOOL, DATA)


def test_the_boarding_school_gives_the_published_least_squares_estimates(school):
    np.testing.assert_allclose(rates(school), [1.69980, 0.44687], atol=6e-6)
    day_before = fit(SIR, FREE, dict(S=762, I=1), DATA, start=-1)
    np.testing.assert_allclose(rates(day_before), [1.66923, 0.44345], atol=6e-6)
    assert school.converged and school["R0"] == pytest.approx(school["beta"] / school["gamma"])


def by_curve_fit():
    """The estimates, and the standard errors of beta, gamma and R0 under equal normal errors."""
    best, covariance = optimize.curve_fit(ill, np.arange(14), IN_BED, [1.7, 0.45], method="trf")
    slope = np.array([1 / best[1], -best[0] / best[1] ** 2])
    return best, np.sqrt([*np.diag(covariance), slope @ covariance @ slope])


def test_standard_errors_and_intervals_match_scipy(school):
    best, sd = by_curve_fit()
    assert school.loss == pytest.approx(np.sum((curve(*best) - IN_BED) ** 2), rel=1e-5)
    normal = Observed(IN_BED, prevalence="I", noise=jaxepi.Gaussian((school.loss / 12) ** 0.5))
    np.testing.assert_allclose(fit(SIR, FREE, SCHOOL, normal).table()["sd"], sd, rtol=1e-3)
    table = school.table().iloc[:2]
    half = stats.t.ppf(0.975, 12) * table["sd"]
    np.testing.assert_allclose(table["upper"] - table["value"], half, 1e-3)


def test_a_profile_interval_ends_at_the_f_quantile_times_the_sandwichs_inflation():
    found = fit(SIR, FREE, SCHOOL, DATA, interval="profile", level=0.9)
    rise = stats.f.ppf(0.9, 1, 12) * (found.table()["sd"]["beta"] / by_curve_fit()[1][0]) ** 2
    for beta in found.table().loc["beta", ["lower", "upper"]]:
        least = optimize.minimize_scalar(
            lambda gamma, beta=beta: np.sum((curve(beta, gamma) - IN_BED) ** 2), bounds=(0.3, 0.6)
        )
        assert 12 * (least.fun / found.loss - 1) == pytest.approx(rise, rel=1e-3)


def scipy_minimum(loss, start):
    return optimize.minimize(
        loss, start, method="Nelder-Mead", options=dict(xatol=1e-7, fatol=1e-9)
    )


def misfitting():
    """One infectious stage does not explain the school's last days."""
    return pytest.warns(JaxepiWarning, match="'I' shows lack of fit")


def test_pearsons_loss_matches_scipy():
    found = fit(SIR, FREE, SCHOOL, DATA, loss="pearson")
    exact = scipy_minimum(lambda x: np.sum((curve(*x) - IN_BED) ** 2 / curve(*x)), [1.7, 0.45])
    np.testing.assert_allclose([*rates(found), found.loss], [*exact.x, exact.fun], rtol=1e-4)


def test_maximum_likelihood_with_a_free_seed_and_dispersion_matches_scipy():
    data = Observed(IN_BED, prevalence="I", noise=jaxepi.NegativeBinomial(Free(5.0)))
    with misfitting():
        found = fit(
            SIR, FREE | dict(seed=Free(3.0)), lambda p: dict(S=763 - p.seed, I=p.seed), data
        )

    def loss(x):
        return -stats.nbinom.logpmf(IN_BED, x[3], x[3] / (x[3] + curve(*x[:3]))).sum()

    exact = scipy_minimum(loss, [1.8, 0.5, 2, 10])
    np.testing.assert_allclose(found.table()["value"][:4], exact.x, rtol=1e-3)
    assert found.loss == pytest.approx(exact.fun, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [optax.adam(0.05), optimistix.LevenbergMarquardt(1e-8, 1e-8)], ids=["adam", "lm"]
)
def test_other_optimisers_find_the_same_estimates(school, optimizer):
    found = fit(SIR, FREE, SCHOOL, DATA, optimizer=optimizer)
    np.testing.assert_allclose(rates(found), rates(school), rtol=1e-4)


@pytest.mark.slow
def test_thousands_of_fits_cover_the_truth_and_an_empty_data_set_spoils_none():
    values = np.random.default_rng(0).poisson(curve(1.7, 0.45), (2001, 14)).astype(float)
    values[0], values[1::2, 5] = np.nan, np.nan
    with pytest.warns(JaxepiWarning, match=r"In 1 of 2001 data sets \(0\): There are no values"):
        found = fit(SIR, FREE, SCHOOL, Observed(values, prevalence="I", noise=jaxepi.Poisson()))
    assert np.isnan(found["beta"][0]) and found.converged[1:].all()
    data, truth = found.to_xarray().isel(dataset=slice(1, None)), [1.7, 0.45, 1.7 / 0.45]
    covered = ((data["lower"] < truth) & (data["upper"] > truth)).mean("dataset")
    np.testing.assert_allclose(covered, 0.95, atol=4 * np.sqrt(0.95 * 0.05 / 2000))
    exact = scipy_minimum(
        lambda x: -np.nansum(stats.poisson.logpmf(values[7], curve(*x))), truth[:2]
    )
    np.testing.assert_allclose(rates(found)[7], exact.x, rtol=1e-4)


def test_a_switch_time_an_initial_count_and_reporting_are_recovered_from_two_series():
    true = dict(beta=jaxepi.Steps([10.4], [0.6, 0.15]), gamma=0.2)
    runs = jaxepi.simulate(SIR, true, dict(S=9990, I=10), days=28)
    weekly = 0.4 * np.diff(runs.cumulative["infection"][::7])
    observed = [
        Observed(weekly, [7, 14, 21, 28], incidence="infection", reporting=Free(0.7)),
        Observed(runs["I"], prevalence="I"),
    ]
    free = dict(beta=jaxepi.Steps([Free(8.0)], [0.6, Free(0.3)]), gamma=0.2)
    found = fit(SIR, free, dict(S=9990, I=Free(4.0)), observed).table()["value"]
    wanted = {"beta.times[0]": 10.4, "beta.values[1]": 0.15, "I(0)": 10, "infection.reporting": 0.4}
    assert found[list(wanted)].to_dict() == pytest.approx(wanted, rel=1e-4)


def test_more_starts_escape_a_bad_one(school):
    free = dict(beta=Free(0.01, 0, 5), gamma=Free(4.9, 0, 5))
    np.testing.assert_allclose(rates(fit(SIR, free, SCHOOL, DATA, starts=10)), rates(school), 1e-4)


def test_an_estimate_on_its_bound_says_so():
    with pytest.warns(JaxepiWarning, match="beta lies on its bound"):
        found = fit(SIR, FREE | dict(beta=Free(1.0, 0, 1.5)), SCHOOL, DATA)
    exact = optimize.least_squares(lambda x: curve(1.5, *x) - IN_BED, [0.4]).x[0]
    assert found["beta"] == 1.5 and found["gamma"] == pytest.approx(exact, rel=1e-4)


def test_a_fit_that_did_not_converge_says_so():
    with pytest.warns(JaxepiWarning, match="did not converge in 2 steps"):
        found = fit(SIR, FREE, SCHOOL, DATA, max_steps=2)
    assert not found.converged and "NOT converged" in repr(found) and found.warnings


def test_a_parameter_that_is_not_identified_says_so():
    force = jaxepi.Flow("S", "I", lambda t, x, p: p.contacts * p.chance * x.I / x.N)
    model = jaxepi.Model(dict(SIR.flows, infection=force), ["contacts", "chance", "gamma"])
    with pytest.warns(JaxepiWarning, match="do not identify contacts, chance:"):
        found = fit(model, dict(contacts=Free(5), chance=Free(0.2), gamma=Free(0.3)), SCHOOL, DATA)
    assert np.isinf(found.table()["sd"]).tolist() == [True, True, False]


def test_a_fit_simulates_plots_and_survives_saving(school, tmp_path):
    np.testing.assert_allclose(school.simulate()["I"], curve(*rates(school)), rtol=1e-5)
    school.save(tmp_path / "fit.nc")
    loaded = jaxepi.load(tmp_path / "fit.nc")
    assert loaded.to_xarray().identical(school.to_xarray()) and repr(loaded) == repr(school)
    np.testing.assert_array_equal(loaded.plot().axes[0].lines[1].get_ydata(), IN_BED)
    with pytest.raises(InputError, match="loaded result cannot simulate"):
        loaded.simulate()


def test_a_loaded_fit_has_the_same_profile(school, tmp_path):
    school.save(tmp_path / "fit.nc")
    again = jaxepi.load(tmp_path / "fit.nc", problem=jaxepi.ModelProblem(SIR, FREE, SCHOOL, DATA))
    np.testing.assert_allclose(
        again.profile("beta").table(), school.profile("beta").table(), atol=1e-3
    )


def test_new_data_starts_and_bounds_do_not_compile_again(school, compilations):
    free = dict(beta=Free(2, 0.1, 9), gamma=Free(0.6))
    assert fit(SIR, free, dict(S=700, I=2), Observed(IN_BED + 1, prevalence="I")).converged
    assert not compilations


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(parameters=dict(beta=1, gamma=1)), "nothing to fit"),
        (dict(parameters=FREE | dict(gama=1)), "Did you mean 'gamma'"),
        (dict(parameters=FREE | dict(beta=Free(3, 0, 2))), "beta starts at 3, with bounds 0 and 2"),
        (dict(observed=IN_BED), "must say what the data measure"),
        (dict(observed=Observed(IN_BED * np.nan, prevalence="I")), "no values to fit"),
        (dict(loss="likelihood"), "needs the noise"),
        (dict(method="gillespie"), "needs the noise"),
        (dict(start=3), "before `start`"),
        (dict(optimizer="adam"), "Optax optimiser"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        fit(**dict(model=SIR, parameters=FREE, initial=SCHOOL, observed=DATA) | change)
