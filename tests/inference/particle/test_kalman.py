"""The linear noise approximation, against closed forms, a plain twin and the particle filter."""

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import integrate, linalg, stats

import jaxepi
from jaxepi import LNA, Flow, Free, Gaussian, InputError, Observed, Poisson, RandomWalk, Steps
from jaxepi.runtime import sharding

SIR, TRUTH, INITIAL = jaxepi.sir(), dict(beta=0.5, gamma=0.25), dict(S=99_950, I=50)
DAYS, HOW = np.arange(1, 61.0), dict(start=0, method="lna")
FREE = dict(beta=Free(0.6), gamma=Free(0.2))
QUEUE = jaxepi.Model(
    dict(
        arrival=Flow(None, "X", lambda t, x, p: p.inflow),
        exit=Flow("X", None, lambda t, x, p: p.mu),
    ),
    ["inflow", "mu"],
)
TIMES, COUNTS = np.array([1, 2, 4.5, 5, 9]), np.array([1020, 985, np.nan, 960, 1010])


def outbreaks(count, rates=TRUTH, initial=INITIAL):
    how = dict(times=DAYS, start=0, method="gillespie", replicates=count)
    return np.asarray(jaxepi.simulate(SIR, rates, initial, **how).incidence["infection"])


def reported(counts, **how):
    return Observed(
        counts, DAYS, **dict(incidence="infection", reporting=0.5, noise=Poisson()) | how
    )


def queue():
    """At its equilibrium, an immigration-death process has these covariances."""
    seen = Observed(COUNTS, TIMES, prevalence="X", noise=Gaussian(10))
    kept = np.exp(-0.3 * np.minimum.outer(TIMES, TIMES))
    covariance = 1000 * (1 - kept**2) * np.exp(-0.3 * abs(TIMES - TIMES[:, None]))
    return (QUEUE, dict(inflow=300, mu=0.3), dict(X=1000), seen), covariance


def test_a_linear_model_has_the_likelihood_of_its_exact_moments():
    mean, variance, exact = 1000, 0, 0
    for count, kept in zip(COUNTS, np.exp(-0.3 * np.diff(TIMES, prepend=0)), strict=True):
        variance = kept**2 * variance + mean * kept * (1 - kept) + 1000 * (1 - kept)
        mean = kept * mean + 1000 * (1 - kept)
        if not np.isnan(count):
            exact += stats.norm.logpdf(count, mean, (variance + 100) ** 0.5)
            gain = variance / (variance + 100)
            mean, variance = mean + gain * (count - mean), variance * (1 - gain)
    assert jaxepi.log_likelihood(*queue()[0], **HOW) == pytest.approx(exact, abs=1e-3)


@pytest.mark.slow
def test_paths_given_the_data_are_those_of_a_gaussian_process():
    (model, rates, *rest), covariance = queue()
    fitted = jaxepi.fit(model, rates | dict(mu=dist.LogNormal(np.log(0.3), 1e-5)), *rest, **HOW)
    draws, seen = fitted.predict(noise=False)["X"].values, ~np.isnan(COUNTS)
    gains = covariance[:, seen] @ linalg.inv(covariance[seen][:, seen] + 100 * np.eye(4))
    left = covariance - gains @ covariance[seen]
    errors = draws.mean(0) - 1000 - gains @ (COUNTS[seen] - 1000)
    assert abs(errors / np.sqrt(np.diag(left) / len(draws))).max() < 4
    np.testing.assert_allclose(draws.var(0), np.diag(left), rtol=0.15)
    assert np.corrcoef(draws.T)[2, 3] == pytest.approx(
        left[2, 3] / (left[2, 2] * left[3, 3]) ** 0.5, abs=0.1
    )


def twin(beta, later, switch, sigma, counts):
    """On S, I and the infections since the last count, with SciPy."""
    changes = np.array([[-1, 0], [1, -1], [1, 0]])

    def slopes(t, y):
        rate, (s, i, _), covariance = (
            (beta if t < switch else later) / 1e5,
            y[:3],
            y[3:].reshape(3, 3),
        )
        flows = np.array([rate * s * i, 0.25 * i])
        growth = changes @ [[rate * i, rate * s, 0], [0, 0.25, 0]] @ covariance
        noise = changes * (flows + (np.array([sigma, 0]) * flows) ** 2) @ changes.T
        return np.append(changes @ flows, growth + growth.T + noise)

    mean, covariance, total = np.array([99_950.0, 50, 0]), np.zeros((3, 3)), 0
    for day, count in enumerate(counts):
        mean[2] = covariance[2] = covariance[:, 2] = 0
        y = integrate.solve_ivp(
            slopes, (day, day + 1), np.append(mean, covariance), rtol=1e-10, atol=1e-9
        ).y
        mean, covariance = y[:3, -1], y[3:, -1].reshape(3, 3)
        expected, column = mean[2] / 2, covariance[2] / 2
        variance = expected + column[2] / 2 + (expected**2 + column[2] / 2) / 50
        total += stats.nbinom.logpmf(
            count, expected**2 / (variance - expected), expected / variance
        )
        mean, covariance = (
            mean + column * (count - expected) / variance,
            covariance - np.outer(column, column) / variance,
        )
    return total


@pytest.mark.slow
def test_a_switch_between_steps_and_a_noisy_rate_match_a_twin_in_value_and_gradient():
    flows = dict(SIR.flows, infection=Flow("S", "I", SIR.flows["infection"].rate, noise="sigma"))
    model = jaxepi.Model(flows, ["beta", "gamma", "sigma"])
    counts = np.random.default_rng(0).poisson(0.5 * outbreaks(1)[0])[:25]
    seen = Observed(
        counts, DAYS[:25], incidence="infection", reporting=0.5, noise=jaxepi.NegativeBinomial(50)
    )

    def ours(x):
        rates = dict(beta=Steps(x[2:3], x[:2]), gamma=0.25, sigma=x[3])
        return jaxepi.log_likelihood(model, rates, INITIAL, seen, start=0, method=LNA(step=0.25))

    at = np.array([0.52, 0.45, 12.3, 0.05])
    value, gradient = jax.jit(jax.value_and_grad(ours))(at)
    assert value == pytest.approx(twin(*at, counts), abs=1e-3)
    slopes = [(twin(*at + h, counts) - twin(*at - h, counts)) / 2e-3 for h in 1e-3 * np.eye(4)]
    np.testing.assert_allclose(gradient, slopes, rtol=2e-3)


def by_patch():
    model = jaxepi.stratify(SIR, dict(patch=["a", "b"]), moves="travel")
    rates = TRUTH | dict(contacts=np.eye(2), travel=[[0, 0.05], [0.02, 0]])
    inputs = model, rates, dict(S=[50_000, 30_000], I=[200, 0])
    run = jaxepi.simulate(*inputs, times=DAYS[3::4], start=0, method="gillespie")
    table = np.random.default_rng(0).poisson(0.2 * np.asarray(run["I"])).T
    return *inputs, Observed(
        table, DAYS[3::4], prevalence="I", by="patch", reporting=0.2, noise=Poisson()
    )


def by_day(**how):
    rates, new = TRUTH | how.pop("rates", {}), 0.5 * outbreaks(1)[0]
    new = np.convolve(new, how.get("delay", [1]))[:60]
    return SIR, rates, INITIAL, reported(np.random.default_rng(0).poisson(new), **how)


@pytest.mark.slow
@pytest.mark.parametrize(
    "inputs",
    [by_day, lambda: by_day(delay=[0.2, 0.5, 0.3], noise=jaxepi.NegativeBinomial(100)), by_patch],
    ids=["daily", "delayed", "travel"],
)
def test_it_agrees_with_the_particle_filter_on_large_counts(inputs):
    exact = jaxepi.particle_filter(*inputs(), start=0, particles=4000, paths=0)
    ours, ode = (jaxepi.log_likelihood(*inputs(), start=0, method=x) for x in ("lna", "ode"))
    print(ours, exact.log_likelihood, exact.error, ode)
    assert ours == pytest.approx(exact.log_likelihood, abs=0.5) and abs(ode - ours) > 1


@pytest.mark.slow
def test_intervals_cover_on_gillespie_epidemics_where_those_of_the_ode_do_not():
    seen = reported(np.random.default_rng(0).poisson(0.5 * outbreaks(200)))

    def cover(fits):
        table, truth = fits.table(), TRUTH | dict(R0=2)
        rows = (table.xs(name, level="quantity") for name in truth)
        return [
            x.eval(f"lower < {y} < upper").mean() for x, y in zip(rows, truth.values(), strict=True)
        ]

    print(ours := cover(jaxepi.fit(SIR, FREE, INITIAL, seen, **HOW)))
    np.testing.assert_allclose(ours, 0.95, atol=0.03)
    with pytest.warns(jaxepi.JaxepiWarning, match="shows lack of fit"):
        print(theirs := cover(jaxepi.fit(SIR, FREE, INITIAL, seen, start=0)))
    assert max(theirs) < 0.6


@pytest.mark.slow
def test_nuts_gives_the_posterior_that_quadrature_does():
    prior, grid = dist.LogNormal(-0.7, 0.3), np.linspace(0.48, 0.52, 201)
    problem = jaxepi.ModelProblem(*by_day(rates=dict(beta=prior)), **HOW)
    logs = jax.vmap(lambda beta: problem.log_likelihood(dict(beta=beta)))(grid) + prior.log_prob(
        grid
    )
    mean = np.average(grid, weights=(weights := np.exp(logs - logs.max())))
    posterior = jaxepi.sample(problem)
    row = posterior.table().loc["beta"]
    assert row["value"] == pytest.approx(mean, abs=4 * row["sd"] / row["ess"] ** 0.5)
    assert row["sd"] == pytest.approx(np.average((grid - mean) ** 2, weights=weights) ** 0.5, 0.1)
    assert np.ptp(posterior.predict(prior=True)["infection"].values[:, 30]) > 1000


@pytest.mark.slow
def test_a_walk_finds_a_fall_in_transmission():
    counts = np.random.default_rng(0).poisson(
        0.5 * outbreaks(1, TRUTH | dict(beta=Steps([21], [0.5, 0.3])))[0]
    )
    rates = dict(beta=RandomWalk(Free(0.4), Free(0.1), every=7), gamma=0.25)
    path = jaxepi.fit(SIR, rates, INITIAL, reported(counts), **HOW)["beta"]
    np.testing.assert_allclose(path[1:8], [0.5] * 2 + [0.3] * 5, rtol=0.1)


@pytest.mark.slow
def test_steps_follow_rates_that_are_far_faster_than_the_first_guess():
    counts = np.random.default_rng(0).poisson(1000, 30)
    seen = Observed(counts, DAYS[:30], prevalence="X", noise=Gaussian(1))
    inputs = QUEUE, dict(inflow=9000, mu=Free(1)), dict(X=1000), seen
    assert jaxepi.fit(*inputs, **HOW)["mu"] == pytest.approx(9000 / counts.mean(), 2e-3)
    with pytest.raises(InputError, match="too long"):
        jaxepi.log_likelihood(QUEUE, dict(inflow=9000, mu=9), *inputs[2:], start=0, method=LNA(1))


@pytest.mark.medium
def test_small_counts_are_refused_with_the_filter_named():
    initial = dict(S=100, I=3)
    with pytest.raises(InputError, match=r"too small.*particle filter"):
        jaxepi.log_likelihood(
            SIR, TRUTH, initial, reported(outbreaks(1, initial=initial)[0] // 2), **HOW
        )


@pytest.mark.parametrize(
    ("rates", "how"),
    [
        ({}, dict(below=2)),
        ({}, dict(noise=lambda mean, p: dist.Poisson(mean))),
        (dict(beta=jaxepi.Triggered(0.5, 0.2, on=lambda t, x, p: x.I - 500)), {}),
    ],
)
def test_what_is_not_smooth_or_has_no_variance_is_sent_to_the_filter(rates, how):
    with pytest.raises(InputError, match="particle filter"):
        jaxepi.ModelProblem(SIR, TRUTH | rates, INITIAL, reported(np.ones(60), **how), **HOW)


def test_the_log_likelihood_runs_one_filter_if_its_steps_suit(monkeypatch):
    calls, run = [], sharding.run_sharded
    monkeypatch.setattr(sharding, "run_sharded", lambda *x: (calls.append(x), run(*x))[1])
    value = jaxepi.log_likelihood(*queue()[0], **HOW)
    assert len(calls) == 1
    assert value == pytest.approx(jaxepi.ModelProblem(*queue()[0], **HOW).log_likelihood({}))


def test_the_log_likelihood_halves_its_steps_as_a_problem_does():
    inputs = QUEUE, dict(inflow=9000, mu=9), *queue()[0][2:]
    problem = jaxepi.ModelProblem(*inputs, **HOW)
    assert problem._likelihood.kalman.step < 0.1
    assert jaxepi.log_likelihood(*inputs, **HOW) == pytest.approx(problem.log_likelihood({}))
