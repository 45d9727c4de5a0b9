"""Every method takes tables, shares, functions and limits, and agrees with a twin in SciPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions
from scipy import optimize, stats

import jaxepi
from jaxepi import Free, InputError, ModelProblem, Observed
from tests.observation.test_observed import ABC, AGES, BY_AGE, DECAY, FIRST, FLOWS, RATES, THREE

pytestmark = pytest.mark.medium

DAYS = np.arange(1, 21)
PEOPLE = np.array([3e4, 5e4, 8e4, 2e5])


def new_cases(people, rates):
    return -np.diff(np.reshape(people, (-1, 1)) * np.exp(-np.outer(rates, np.arange(21))))


def check_against(fitted, log_likelihood, names, errors=0.1):
    """Its estimates are the twin's maximum, and its errors near those from the twin's Hessian."""
    table = fitted.table().loc[names]
    values, sds = (table[column].to_numpy(float) for column in ("value", "sd"))

    def loss(z):
        return -np.nansum(log_likelihood(*values + sds * z))

    best = optimize.minimize(loss, np.full(len(names), 0.3), method="Nelder-Mead", tol=1e-7)
    np.testing.assert_allclose(best.x, 0, atol=0.01)
    steps = 0.05 * np.eye(len(names))
    hessian = [
        [loss(a + b) - loss(a - b) - loss(b - a) + loss(-a - b) for a in steps] for b in steps
    ]
    np.testing.assert_allclose(np.diag(np.linalg.inv(100 * np.array(hessian))) ** 0.5, 1, errors)


def check_reloads(result, problem, folder):
    result.save(folder / "result.nc")
    again = jaxepi.load(folder / "result.nc", problem=problem)
    ahead = again.predict(ahead=2)
    assert all(np.isfinite(x.sel(time=22)).all() for x in ahead.values())
    return ahead


def test_a_table_with_a_share_and_a_dispersion_for_each_band(tmp_path):
    means = new_cases(PEOPLE, RATES) * np.array([[0.2], [0.3], [0.4], [0.5]])
    counts = np.random.default_rng(0).negative_binomial(10, 10 / (10 + means)).astype(float)
    counts[1, 3] = np.nan
    how = dict(
        reporting=Free(np.full(4, 0.5)), noise=jaxepi.NegativeBinomial(Free(np.full(4, 5.0)))
    )
    seen = Observed(pd.DataFrame(counts.T, DAYS, AGES), by="age", incidence="recovery", **how)
    problem = ModelProblem(BY_AGE, dict(gamma=RATES), dict(I=PEOPLE), seen, start=0)
    fitted = jaxepi.fit(problem)
    for row, age in enumerate(AGES):

        def twin(share, size, row=row):
            mean = share * new_cases(PEOPLE, RATES)[row]
            return stats.nbinom.logpmf(counts[row], size, size / (size + mean))

        check_against(fitted, twin, [f"reporting[{age}]", f"dispersion[{age}]"])
    names = [f"recovery {age}" for age in AGES]
    assert list(check_reloads(fitted, problem, tmp_path)) == names
    assert [axes.get_ylabel() for axes in fitted.plot().axes] == names
    assert fitted.forecast(2, series=names[1]).draws.shape[1:] == (2,)
    resampled = jaxepi.bootstrap(fitted, resamples=200).table()["sd"]
    np.testing.assert_allclose(resampled[:4], fitted.table()["sd"][:4], rtol=0.2)


def test_shares_that_are_pooled_over_the_bands_have_the_posterior_on_a_grid():
    means = new_cases(PEOPLE / 2000, RATES)
    counts = np.random.default_rng(0).poisson(means * np.array([[0.1], [0.2], [0.15], [0.3]]))
    pooled = jaxepi.Pooled(distributions.LogNormal(-2, 0.3), 0.3)
    how = dict(by="age", incidence="recovery", reporting=pooled, noise=jaxepi.Poisson())
    inputs = BY_AGE, dict(gamma=RATES), dict(I=PEOPLE / 2000), Observed(counts, DAYS, **how)
    posterior, logs = jaxepi.sample(*inputs, start=0), np.linspace(-5, 0, 500)
    given = stats.poisson.pmf(counts.sum(1)[:, None], np.outer(means.sum(1), np.exp(logs)))
    each = given[:, None] * stats.norm.pdf(logs, logs[:, None], 0.3)  # On (band, centre, share).
    weights = stats.norm.pdf(logs, -2, 0.3) * each[1:].sum(2).prod(0) @ each[0]
    mean = np.average(logs, weights=weights)
    sd, draws = (
        np.average((logs - mean) ** 2, weights=weights) ** 0.5,
        np.log(posterior["reporting[0-4]"]),
    )
    assert abs(draws.mean() - mean) < 0.12 * sd and draws.std() == pytest.approx(sd, rel=0.08)
    assert len(posterior.to_arviz().log_likelihood.data_vars) == 4


@pytest.mark.parametrize("kind", ["incidence", "cumulative"])
def test_least_squares_gives_a_table_the_errors_of_its_bands_apart(kind):
    counts = np.random.default_rng(0).poisson(new_cases(PEOPLE, [0.1] * 4))[:2]
    counts = counts.cumsum(1) if kind == "cumulative" else counts
    model = jaxepi.stratify(DECAY, dict(age=AGES), contacts=None)
    inputs, how = (model, dict(gamma=Free(0.2)), dict(I=PEOPLE)), {kind: "recovery"}
    whole = Observed(pd.DataFrame(counts.T, DAYS, AGES[:2]), by="age", **how)
    apart = [Observed(counts[i], DAYS, stratum=dict(age=AGES[i]), **how) for i in range(2)]
    fits = [jaxepi.fit(*inputs, seen, start=0) for seen in (whole, apart)]
    fits += [jaxepi.bootstrap(fitted, resamples=20) for fitted in fits]
    for first, second in fits[:2], fits[2:]:
        pd.testing.assert_frame_equal(first.table(), second.table(), rtol=1e-5)


def shares_at(b, c=0.3):
    cases = new_cases([100, 200, 300], [0.1, b, c])
    return cases / cases.sum(0)


def test_proportions_by_least_squares_have_errors_that_hold_the_epidemics_own_chance():
    def estimate(shares):
        return optimize.minimize_scalar(
            lambda b: np.sum((shares_at(b)[1] - shares)[:10] ** 2), (0.15, 0.25)
        ).x

    random, estimates = np.random.default_rng(0), []
    chances = new_cases([1, 1, 1], [0.1, 0.2, 0.3])[:, :10]
    for _ in range(400):
        cases = random.multinomial([10_000, 20_000, 30_000], np.pad(chances, ((0, 0), (0, 1))))
        estimates.append(estimate(shares := np.resize(cases[1, :10] / cases[:, :10].sum(0), 20)))
    seen = Observed(shares[:10], DAYS[:10], incidence="from_b", out_of=FLOWS)
    initial = {name: 100 * count for name, count in FIRST.items()}
    fitted = jaxepi.fit(THREE, ABC | dict(b=Free(0.22)), initial, seen, start=0)
    assert fitted["b"] == pytest.approx(estimates[-1], rel=1e-4)
    # The residuals count that chance once more, so the error may be larger, but never smaller.
    assert 0.9 < fitted.table().loc["b", "sd"] / np.std(estimates) < 2.5


@pytest.mark.parametrize("kind", ["beta-binomial", "multinomial", "dirichlet-multinomial"])
def test_a_fit_to_sequences(kind, tmp_path):
    random, tested = np.random.default_rng(0), 200 + 10 * DAYS
    shares = shares_at(0.2).T
    shares = shares if kind == "multinomial" else [random.dirichlet(60 * x) for x in shares]
    counts, names = random.multinomial(tested, shares), ["b", "concentration"]
    if kind == "beta-binomial":
        noise = jaxepi.BetaBinomial(tested, Free(20))
        seen = Observed(counts[:, 1], DAYS, incidence="from_b", out_of=FLOWS, noise=noise)
    else:
        noise = jaxepi.DirichletMultinomial(concentration=Free(20))
        noise, names = (jaxepi.Multinomial(), ["b"]) if kind == "multinomial" else (noise, names)
        seen = Observed(counts.T, DAYS, incidence=FLOWS, noise=noise)

    def twin(b, size=None):
        shares = shares_at(b).T
        if kind == "beta-binomial":
            a = size * shares[:, 1]
            return stats.betabinom.logpmf(counts[:, 1], tested, a, size - a)
        if size is None:
            return stats.multinomial.logpmf(counts, tested, shares)
        return stats.dirichlet_multinomial.logpmf(counts, size * shares, tested)

    problem = ModelProblem(THREE, ABC | dict(b=Free(0.25)), FIRST, seen, start=0)
    check_against(fitted := jaxepi.fit(problem), twin, names)
    ahead = check_reloads(fitted, problem, tmp_path)
    if kind != "beta-binomial":  # At a new time, the usual number are tested.
        assert (sum(ahead.values()) == [*tested, 310, 310]).all()
    if kind == "multinomial":
        resampled = jaxepi.bootstrap(fitted, resamples=400).table()
        assert resampled.loc["b", "sd"] == pytest.approx(fitted.table().loc["b", "sd"], rel=0.12)


def wastewater(load, gamma, sd, scale=1):
    levels = 300 * np.exp(-0.25 * DAYS + 0.3 * np.random.default_rng(0).normal(size=20))
    seen = Observed(
        np.where(levels > 10, levels, 0),
        DAYS,
        prevalence=lambda t, x, p: scale * p.load * x.I / x.N,
        noise=lambda mean, p: distributions.LogNormal(jnp.log(mean), p.sd),
        below=10,
    )

    def twin(load, gamma, sd=0.3):
        law = stats.lognorm(sd, scale=load * np.exp(-gamma * DAYS))
        return np.where(levels > 10, law.logpdf(levels), law.logcdf(10))

    return ModelProblem(DECAY, dict(load=load, gamma=gamma, sd=sd), dict(I=100), seen, 0), twin


def test_a_fit_to_a_censored_function_of_the_state(tmp_path):
    unknowns = Free(200), Free(0.2), Free(0.5)
    problem, twin = wastewater(*unknowns)
    check_against(fitted := jaxepi.fit(problem), twin, ["load", "gamma", "sd"])
    assert check_reloads(fitted, problem, tmp_path)["prevalence"].min() == 10
    with pytest.raises(InputError, match="differ in the function of series 1"):
        jaxepi.load(tmp_path / "result.nc", problem=wastewater(*unknowns, scale=2)[0])
    resampled = jaxepi.bootstrap(fitted, resamples=100).table()["sd"]
    np.testing.assert_allclose(resampled[:2], fitted.table()["sd"][:2], rtol=0.25)
    with pytest.raises(InputError, match="Least squares cannot allow for `below`"):
        jaxepi.fit(wastewater(Free(200), 0.25, 0.3)[0], loss="squares")


def test_a_posterior_of_a_censored_series_is_that_on_a_grid(tmp_path):
    problem, twin = wastewater(300, distributions.Uniform(0.1, 0.4), 0.3)
    posterior, grid = jaxepi.sample(problem), np.linspace(0.1, 0.4, 2000)
    weights = np.exp(twin(300, grid[:, None]).sum(1))
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert abs(posterior["gamma"].mean() - mean) < 0.12 * sd
    assert posterior["gamma"].std() == pytest.approx(sd, rel=0.08)
    check_reloads(posterior, problem, tmp_path)


def test_a_filter_of_a_censored_table_is_the_product_of_exact_ones(tmp_path):
    counts = np.array([[9, 4, np.nan, 3, 0, 2], [14, 8, 7, 1, 2, 0]])
    days, people, exact = DAYS[14:], np.array([25, 40]), 0
    for row, size, rate, share in zip(counts, people, RATES, (0.4, 0.6), strict=False):
        states = np.arange(size + 1)
        belief = states == size
        for count in row:
            belief = belief @ stats.binom.pmf(states, states[:, None], np.exp(-rate))
            law = stats.poisson(share * states)
            belief *= 1 if np.isnan(count) else law.cdf(2) if count <= 2 else law.pmf(count)
        exact += np.log(belief.sum())

    def seen(rows):
        how = dict(prevalence="I", reporting=pd.Series([0.4, 0.6], AGES[:2]), below=2)
        table = pd.DataFrame(counts.T, days, AGES[:2])[rows]
        return Observed(table, by="age", noise=jaxepi.Poisson(), **how)

    def stated(rows):
        inputs = BY_AGE, dict(gamma=RATES), dict(I=[*people, 0, 0]), seen(rows)
        return ModelProblem(*inputs, 14, jaxepi.ChainBinomial(step=1))

    filtered = jaxepi.particle_filter(problem := stated(slice(6)), particles=20_000, paths=20)
    assert abs(filtered.log_likelihood - exact) < 4 * filtered.error < 0.3
    early = jaxepi.particle_filter(stated(slice(4)), particles=20_000, paths=20)
    assert early.update(seen(slice(4, 6))).log_likelihood == filtered.log_likelihood
    assert len(filtered.plot().axes) == 4
    check_reloads(filtered, problem, tmp_path)
