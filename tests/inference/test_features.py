"""Every feature of a problem against every method, and all that each result can then do."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import jaxepi
from jaxepi import (
    Cases,
    Derived,
    Free,
    InputError,
    ModelProblem,
    Observed,
    PerReplicate,
    Pooled,
    RandomWalk,
    Steps,
)

# The runs are too brief to converge. What is tested is that they agree with each other.
pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")

SIR, INITIAL, DAILY = jaxepi.sir(), dict(S=990, I=10), jaxepi.ChainBinomial(step=1)
START, DATES = "2024-02-29", pd.date_range("2024-03-01", periods=12)
COUNTS = np.array(
    [[3, 2, 4, 5, 4, 7, 8, 7, 11, 12, 14, 15], [2, 3, 3, 4, 6, 5, 7, 9, 9, 13, 12, 16.0]]
)
LATE = np.where(np.arange(12) < [[0], [2]], np.nan, COUNTS)
PRIOR = dist.LogNormal(-0.8, 0.3)


class Point(NamedTuple):
    position: jax.Array
    density: jax.Array


class Metropolis(jaxepi.Sampler):
    stride: float = 0.1

    def init(self, problem, position):
        return Point(position, problem.log_density(position))

    def step(self, key, problem, state):
        move, choice = jax.random.split(key)
        new = self.init(
            problem, state.position + self.stride * jax.random.normal(move, state.position.shape)
        )
        accept = jax.numpy.log(jax.random.uniform(choice)) < new.density - state.density
        return jax.tree.map(lambda a, b: jax.numpy.where(accept, a, b), new, state)


def stated(method="ode", counts=COUNTS[0], start=START, how=None, initial=INITIAL, **rates):
    cases = Cases(counts, DATES, groups=["a", "b"] if np.ndim(counts) == 2 else None)
    how = dict(incidence="recovery", noise=jaxepi.Poisson()) | (how or {})
    rates = dict(beta=PRIOR, gamma=0.25) | rates
    return ModelProblem(SIR, rates, initial, Observed(cases, **how), start, method)


FEATURES = dict(
    prior={},
    bounds=dict(beta=Free(0.4, 0.1, 1.0)),
    derived=dict(R=dist.LogNormal(0.6, 0.2), beta=Derived(lambda p: p.R * p.gamma)),
    schedule=dict(beta=Steps([6], [PRIOR, dist.LogNormal(-0.9, 0.3)])),
    reporting=dict(how=dict(reporting=dist.Beta(20, 2), noise=jaxepi.Binomial())),
    delay=dict(how=dict(delay=[0.7, 0.3], weekday=True)),
    walk=dict(beta=RandomWalk(PRIOR, 0.1, every=5)),
    own=dict(counts=COUNTS, beta=PerReplicate(PRIOR)),
    shared=dict(counts=COUNTS),
    pooled=dict(counts=COUNTS, beta=Pooled(PRIOR, dist.HalfNormal(0.2))),
    starts=dict(counts=LATE, beta=PerReplicate(PRIOR), start=dict(a=START, b="2024-03-02")),
)
BRIEF = dict(chains=2, draws=40, warmup=60)
METHODS = dict(
    fit=("ode", jaxepi.fit, {}),
    nuts=("ode", jaxepi.sample, BRIEF),
    laplace=("ode", jaxepi.sample, BRIEF | dict(sampler="laplace")),
    own=("ode", jaxepi.sample, BRIEF | dict(sampler=Metropolis(), warmup=500)),
    if2=(DAILY, jaxepi.fit, dict(particles=200, starts=2, max_steps=10)),
    pmmh=(DAILY, jaxepi.sample, BRIEF | dict(particles=200)),
    reconstruct=(DAILY, jaxepi.reconstruct, BRIEF),
)
GROUPED = {"own", "shared", "pooled", "starts"}
REFUSED = dict(
    if2={"pooled"},
    pmmh={"pooled"},
    reconstruct={"derived", "delay", "walk", *GROUPED},
)


def solved(method, feature):
    engine, call, options = METHODS[method]
    given = dict(FEATURES[feature])
    if method == "reconstruct":
        given["how"] = dict(noise=None) | given.get("how", {})
    problem = stated(engine, **given)
    return problem, call(problem, **options)


def check_what_it_can_do(problem, result, path, start=None):
    """Loaded with its problem, it gives what it gave before."""
    result.save(path / "result.nc")
    loaded = jaxepi.load(path / "result.nc", problem=problem)
    one = dict(group="b") if "groups" in repr(problem) else {}
    changes = {"same": {}, "faster": dict(gamma=0.5, **dict(R=0.9) if "R" in problem.guess else {})}

    def outputs(result):
        assert result.simulate(days=3, **one)["I"].shape[-1] == 4
        assert result.predict()["recovery"].sizes["time"] == 12
        averted = result.compare(changes, days=20, replicates=200, start=start, **one)["averted"]
        assert averted["same"] == 0 < averted["faster"]
        forecast, rt = result.forecast(2), result.rt(ahead=2)
        assert (forecast.times == DATES[-1] + pd.to_timedelta([1, 2], "D")).all()
        return averted["faster"], np.median(forecast.draws), rt.value.ravel()[-3]

    numbers = outputs(result)
    assert 8 < numbers[1] < 30 and 1 < numbers[2] < 2.2
    np.testing.assert_allclose(outputs(loaded), numbers, rtol=1e-3)


@pytest.mark.parametrize(
    ("method", "feature"),
    [
        pytest.param(
            *pair, marks=pytest.mark.medium if pair == ("fit", "prior") else pytest.mark.slow
        )
        for method in METHODS
        for feature in FEATURES
        if (pair := (method, feature))[1] not in REFUSED.get(method, ())
    ],
)
def test_a_method_takes_a_feature_and_its_result_can_do_everything(method, feature, tmp_path):
    check_what_it_can_do(*solved(method, feature), tmp_path)


@pytest.mark.parametrize(
    ("method", "feature"), [(m, f) for m, some in REFUSED.items() for f in sorted(some)]
)
def test_what_a_method_refuses_needs_another_algorithm_and_says_so(method, feature):
    with pytest.raises(InputError, match="another algorithm"):
        solved(method, feature)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["prior", "own", "starts", "walk"])
def test_a_filter_can_do_everything(feature, tmp_path):
    beta = RandomWalk(0.45, 0.1, every=5) if feature == "walk" else 0.45
    problem = stated(DAILY, **FEATURES[feature] | dict(beta=beta))
    check_what_it_can_do(problem, jaxepi.particle_filter(problem, filters=2), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["schedule", "delay", "walk", "pooled", "starts"])
@pytest.mark.parametrize("method", ["fit", "nuts"])
def test_the_linear_noise_approximation_can_do_everything(method, feature, tmp_path):
    """The same counts, as a tenth of those in a town ten times the size."""
    given = dict(FEATURES[feature])
    given["how"] = dict(reporting=0.1) | given.get("how", {})
    problem = stated("lna", initial={name: 10 * x for name, x in INITIAL.items()}, **given)
    _, call, options = METHODS[method]
    check_what_it_can_do(problem, call(problem, **options), tmp_path)


@pytest.mark.slow
def test_a_users_sampler_gives_the_posterior_that_quadrature_does():
    problem, grid = stated(), np.linspace(0.3, 0.6, 301)
    logs = jax.vmap(lambda beta: problem.log_likelihood(dict(beta=beta)))(grid)
    weights = np.exp(logs - logs.max()) * stats.lognorm(0.3, scale=np.exp(-0.8)).pdf(grid)
    mean = np.average(grid, weights=weights)
    row = jaxepi.sample(problem, sampler=Metropolis(), draws=2000).table().loc["beta"]
    assert row["value"] == pytest.approx(mean, abs=4 * row["sd"] / row["ess"] ** 0.5)
    assert row["sd"] == pytest.approx(np.average((grid - mean) ** 2, weights=weights) ** 0.5, 0.1)


@pytest.mark.slow
def test_a_scenario_changes_all_that_reads_a_value_and_keeps_each_draws_others():
    rates = dict(first=PRIOR, cut=0.3, later=Derived(lambda p: p.first * (1 - p.cut)))
    posterior = jaxepi.sample(stated(beta=Steps([6], ["first", "later"]), **rates), **BRIEF)
    comparison = posterior.compare({"no measures": dict(cut=0)}, days=140, replicates=80)
    first = posterior["first"].ravel()
    sizes = [
        jaxepi.simulate(SIR, dict(beta=beta, gamma=0.25), INITIAL, days=140)
        .incidence["infection"]
        .sum(1)
        for beta in (Steps([6], [PerReplicate(first), PerReplicate(0.7 * first)]), first)
    ]
    averted = np.asarray(sizes[0] - sizes[1])
    wanted = [averted.mean(), *np.quantile(averted, [0.025, 0.975])]
    np.testing.assert_allclose(comparison.table().loc["no measures", "averted"], wanted, rtol=1e-3)
    assert "no measures averts -" in repr(comparison) and "95% interval" in repr(comparison)
    with pytest.raises(InputError, match="'typo': Unknown parameter or compartment 'cat'"):
        posterior.compare(dict(typo=dict(cat=0)), days=9)


@pytest.mark.slow
def test_a_loaded_result_refuses_any_other_problem(tmp_path):
    beta = Steps([6], [PRIOR, 0.4])
    jaxepi.fit(stated(beta=beta)).save(path := tmp_path / "fit.nc")
    flows = dict(SIR.flows, recovery=jaxepi.Flow("I", "R", lambda t, x, p: 2 * p.gamma))
    twin = jaxepi.Model(flows, SIR.parameters, name=SIR.name)
    seen = Observed(Cases(COUNTS[0], DATES), incidence="recovery", noise=jaxepi.Poisson())
    others = dict(
        data=stated(beta=beta, counts=COUNTS[1]),
        parameters=stated(beta=beta, gamma=0.3),
        beta=stated(beta=Steps([7], [PRIOR, 0.4])),
        priors=stated(beta=Steps([6], [dist.LogNormal(0, 1), 0.4])),
        start=stated(beta=beta, start="2024-02-28"),
        method=stated(DAILY, beta=beta),
        values=ModelProblem(twin, dict(beta=beta, gamma=0.25), INITIAL, seen, START),
    )
    for difference, problem in others.items():
        with pytest.raises(InputError, match=f"not the result's problem.*{difference}"):
            jaxepi.load(path, problem=problem)
    with pytest.raises(InputError, match="problem="):
        jaxepi.load(path).forecast()


@pytest.mark.slow
def test_an_observed_count_is_reconstructed_as_its_events_are_and_keeps_its_dates():
    inputs, cases = (SIR, dict(beta=PRIOR, gamma=0.25), INITIAL), Cases(COUNTS[0], DATES)
    by_events = jaxepi.reconstruct(*inputs, dict(recovery=cases), **BRIEF)
    by_counts = jaxepi.reconstruct(*inputs, Observed(cases, incidence="recovery"), **BRIEF)
    np.testing.assert_array_equal(by_counts["beta"], by_events["beta"])
    pd.testing.assert_frame_equal(by_counts.curves(), by_events.curves())
    np.testing.assert_array_equal(by_events.predict()["recovery"], np.tile(COUNTS[0], (80, 1)))
    forecasts = [x.forecast(3).table() for x in (by_counts, by_events)]
    pd.testing.assert_frame_equal(*forecasts)
