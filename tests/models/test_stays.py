import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import distributions
from scipy import integrate, optimize, stats

import jaxepi
from jaxepi import Events, Flow, Free, InputError, Model, simulate, staged
from jaxepi.results.diagnostics import bulk_ess
from tests.inference.augmentation import oracle

SIRD = Model(
    dict(
        infection=Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N, new_infection=True),
        recovery=Flow("I", "R", lambda t, x, p: 0.75 * p.gamma),
        death=Flow("I", "D", lambda t, x, p: 0.25 * p.gamma),
    ),
    ["beta", "gamma"],
)
RATES, ALONE = dict(beta=0.4, gamma=0.2), dict(beta=0, gamma=0.2)
SHAPES = dict(narrow=stats.weibull_min(2), wide=stats.weibull_min(0.7), skewed=stats.lognorm(0.8))
each_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
both_sides = pytest.mark.parametrize("shape", [*SHAPES.values()][:2], ids=[*SHAPES][:2])


def survival(shape, days, mean=5):
    return shape.sf(np.asarray(days) * shape.mean() / mean)


def stated(model):
    """The printed area, largest gap, and sd over the mean."""
    area, *rest = map(float, re.findall(r"\d+\.\d+", repr(model).splitlines()[-1]))
    return area / 100, *rest


@each_shape
def test_the_stay_is_as_close_as_it_says_and_keeps_its_mean_and_its_exits_shares(shape):
    model, days = staged(SIRD, I=shape), np.append(0, np.geomspace(1e-3, 1000, 2000))
    run = simulate(model, ALONE, dict(I=1e4), times=days)
    left, (area, gap, spread, wanted) = np.asarray(run["I"]) / 1e4, stated(model)
    gaps = abs(left - survival(shape, days))
    assert integrate.simpson(gaps, x=days) / 5 == pytest.approx(area, abs=6e-4) and area <= 0.02
    assert gaps.max() == pytest.approx(gap, abs=6e-4)
    assert integrate.simpson(left, x=days) == pytest.approx(5, rel=1e-5)
    variance = integrate.simpson(2 * days * left, x=days) - 25
    assert np.sqrt(variance) / 5 == pytest.approx(spread, abs=6e-3)
    assert shape.std() / shape.mean() == pytest.approx(wanted, abs=6e-3)
    np.testing.assert_allclose(run["R"], 3 * run["D"], rtol=1e-9)


@pytest.mark.medium
@each_shape
def test_r0_the_final_size_and_the_growth_rate_are_the_shapes(shape):
    model, initial = staged(SIRD, I=shape), dict(S=9990, I=10)
    assert jaxepi.r0(model, RATES, dict(S=1)) == pytest.approx(2, rel=1e-9)
    escaped = optimize.brentq(lambda s: s - 9990 * np.exp(-2 * (1 - s / 1e4)), 1, 9000)
    assert simulate(model, RATES, initial, days=900)["S"][-1] == pytest.approx(escaped, rel=1e-5)

    def lotka(r):
        return 0.4 * integrate.quad(lambda t: np.exp(-r * t) * survival(shape, t), 0, np.inf)[0] - 1

    growth = jaxepi.analysis.growth_rate(model, RATES, dict(S=1))
    assert growth == pytest.approx(optimize.brentq(lotka, 0.01, 1), rel=0.015)


@both_sides
@pytest.mark.parametrize(
    "method",
    ["gillespie", *(pytest.param(x, marks=pytest.mark.medium) for x in ("binomial", "sde"))],
)
def test_random_stays_have_the_shape(shape, method):
    model = staged(SIRD, I=shape)
    runs = simulate(model, ALONE, dict(I=5000), days=30, method=method, replicates=20)
    left = np.asarray(runs["I"]).mean(0) / 5000
    assert abs(left - survival(shape, range(31))).max() < stated(model)[1] + 2 / np.sqrt(1e5)
    assert (
        stats.binomtest(int(runs["D"][:, -1].sum()), round(1e5 * (1 - left[-1])), 0.25).pvalue
        > 1e-3
    )


@pytest.mark.medium
@both_sides
def test_reed_frost_keeps_the_final_size(shape):
    model, initial = staged(SIRD, I=shape), dict(S=99_000, I=1000)
    runs = simulate(model, RATES, initial, days=400, method="reed-frost", replicates=20)
    escaped = optimize.brentq(lambda s: s - 99_000 * np.exp(-2 * (1 - s / 1e5)), 1, 90_000)
    assert np.mean(runs["S"][:, -1]) == pytest.approx(escaped, rel=0.02)


@both_sides
def test_deaths_throughout_compete_with_the_stay(shape):
    model = staged(SIRD, I=shape, throughout=["death"])
    days = integrate.quad(lambda t: np.exp(-0.05 * t) * survival(shape, t, 1 / 0.15), 0, np.inf)[0]
    assert jaxepi.r0(model, RATES, dict(S=1)) == pytest.approx(0.4 * days, rel=5e-3)


@pytest.mark.medium
def test_each_stratum_has_the_shape_with_its_own_mean():
    shape, ages = SHAPES["wide"], dict(age=["young", "old"])
    model = staged(jaxepi.stratify(jaxepi.sir(), ages, varying=["gamma"]), I=shape)
    other = jaxepi.stratify(staged(jaxepi.sir(), I=shape), ages, varying=["gamma"])
    assert model is other and repr(pickle.loads(pickle.dumps(model))) == repr(model)
    values = dict(beta=0, gamma=np.array([0.2, 0.1]), contacts=np.eye(2))
    left = simulate(model, values, dict(I=[1, 1]), days=30)["I"]
    exact = survival(shape, np.arange(31)[:, None], np.array([5, 10]))
    np.testing.assert_allclose(left, exact, atol=stated(model)[1] + 5e-4)


@pytest.mark.medium
@both_sides
def test_the_rate_is_fitted_to_the_shapes_own_curve(shape):
    days = np.arange(1, 13)
    counts = np.random.default_rng(0).poisson(2000 * survival(shape, days))
    seen = jaxepi.Observed(counts, days, prevalence="I", noise=jaxepi.Poisson())
    model, free = staged(SIRD, I=shape), dict(beta=0, gamma=Free(0.5))
    rate = jaxepi.fit(model, free, dict(I=2000), seen, start=0).table().loc["gamma"]

    def loss(gamma):
        return -stats.poisson.logpmf(counts, 2000 * survival(shape, days, 1 / gamma)).sum()

    exact = optimize.minimize_scalar(loss, bounds=(0.1, 0.3)).x
    assert rate["value"] == pytest.approx(exact, rel=0.02)


def test_the_scale_and_the_library_do_not_matter():
    model = staged(SIRD, I=stats.weibull_min(2))
    assert staged(SIRD, I=stats.weibull_min(2, scale=9)) is model
    assert staged(SIRD, I=distributions.Weibull(3.0, 2.0)) is model
    assert staged(SIRD, I=stats.expon(scale=4)) is SIRD
    assert staged(SIRD, I=stats.gamma(4)).equations() == staged(SIRD, I=4).equations()


@settings(max_examples=5)
@given(st.sampled_from([stats.gamma, stats.weibull_min, stats.invgauss]), st.floats(0.4, 3))
def test_any_usual_shape_keeps_the_mean(family, shape):
    model = staged(SIRD, I=family(shape))
    stages = [name for name in model.compartments if name[0] == "I"]
    generator = np.zeros((len(stages), len(stages)))
    for row, stage in enumerate(stages):
        state = dict.fromkeys(model.compartments, 0.0) | {stage: 1.0}
        change = model.vector_field(0, state, ALONE)
        generator[row] = [change[name] for name in stages]
    assert np.linalg.inv(-generator)[0].sum() == pytest.approx(5, rel=1e-9)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (stats.lognorm(0.05), r"closest tried is 10\.\d% off"),
        (stats.norm(1, 1), "must be positive"),
        (stats.pareto(0.9), "finite mean"),
        (stats.weibull_min, "with its parameters"),
        (stats.gamma([2, 3]), "one distribution"),
        (2.5, "whole number"),
    ],
)
def test_what_cannot_be_matched_is_refused(shape, message):
    with pytest.raises(InputError, match=message):
        staged(SIRD, I=shape)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [stats.gamma(2.5), stats.weibull_min(0.7)], ids=["skip", "loops"])
def test_a_reconstruction_matches_enumeration(shape):
    model, recoveries = staged(jaxepi.sir(), I=shape), [0, 0, 0, 1, 0, 0, 1]
    grid, weights = oracle.nodes(16, gamma=stats.gamma(4, scale=1 / 16))
    state = dict.fromkeys(model.compartments, 0)

    def twin(flow):
        if flow.new_infection:
            return lambda t, x: 0.8 * (x["I1"] + x["I2"] + x["I3"]) / 2
        pace = model.vector_field(0, state | {flow.source: 1}, dict(beta=0, gamma=1))[flow.target]
        return lambda t, x, pace=float(pace): pace * grid["gamma"]

    flows = [(flow.source, flow.target, twin(flow)) for flow in model.flows.values()]
    least, most = np.zeros((len(flows), 7), int), np.full((len(flows), 7), 9)
    least[-1] = most[-1] = recoveries
    exact = {
        days: chance * weights
        for days, end, chance in oracle.outbreaks(flows, state | dict(S=1, I1=1), least, most)
    }
    values = dict(beta=0.8, gamma=distributions.Gamma(4, 16))
    events = dict(recovery=recoveries, infection=Events())
    how = dict(final_size=2, chains=2, draws=3000, thin=20)
    result = jaxepi.reconstruct(model, values, dict(S=1, I=1), events, **how)
    counts = np.concatenate(result.to_xarray()["events"].values)
    assert oracle.fit({days: chance.sum() for days, chance in exact.items()}, counts) > 1e-3
    mean, draws = np.average(grid["gamma"], weights=sum(exact.values())), result["gamma"]
    assert abs(draws.mean() - mean) < 4 * draws.std() / np.sqrt(bulk_ess(draws))
