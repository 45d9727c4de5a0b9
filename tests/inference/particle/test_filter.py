from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxepi
from jaxepi import InputError, JaxepiWarning, Observed, SimulationError
from jaxepi.inference.particle import bootstrap, observing
from jaxepi.inference.particle.observing import schedule_of
from jaxepi.inference.particle.recording import Genealogy
from jaxepi.simulation.process import Path
from tests.inference.particle import exact
from tests.inference.particle.exact import DAILY

SIR, RATES = jaxepi.sir(), dict(beta=0.8, gamma=0.25)
SMALL = SIR, RATES, exact.INITIAL, exact.observed()


@pytest.fixture(scope="module")
def filtered():
    return jaxepi.particle_filter(*SMALL, **DAILY, particles=2000, paths=4000)


def bias_in_standard_errors():
    """With so few particles the logarithm is far from unbiased, but the likelihood still is."""

    def estimate(key):
        return jaxepi.log_likelihood(*SMALL, **DAILY, particles=16, key=key)

    logs = jax.jit(jax.vmap(estimate))(jax.random.split(jax.random.key(0), 20_000))
    ratios = np.exp(logs - exact.log_likelihood(**RATES))
    assert np.isinf(logs).any() and stats.sem(ratios) < 0.01 * ratios.mean()
    return (ratios.mean() - 1) / stats.sem(ratios)


def test_the_likelihood_is_unbiased_with_missing_and_irregular_data():
    assert abs(bias_in_standard_errors()) < 3.5


@pytest.mark.slow
def test_that_check_catches_a_wrong_normalisation(wrongly_normalised):
    assert bias_in_standard_errors() > 10


def test_the_full_result_has_the_exact_terms_and_an_honest_error(filtered):
    so_far = np.log(exact.forward(**RATES).sum(1))
    assert abs(filtered.log_likelihood - so_far[-1]) < 4 * filtered.error < 0.1
    table = filtered.table()
    assert table.index.tolist() == exact.TIMES.tolist()
    np.testing.assert_allclose(table["log_likelihood"], np.diff(so_far, prepend=0), atol=0.05)
    assert table["ess"].iloc[2] == 2000 > table["ess"].iloc[1]
    first = jaxepi.log_likelihood(*SMALL, **DAILY, particles=2000)
    assert first == pytest.approx(filtered.to_xarray()["estimate"][0].item())


@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_the_states_have_their_exact_laws(filtered, kind):
    chances = dict(filtered=exact.forward, smoothed=exact.smoothed)[kind](**RATES)
    chances /= chances.sum(1, keepdims=True)
    paths = getattr(filtered, kind)
    for name, counts in dict(S=exact.S, I=exact.I).items():
        np.testing.assert_allclose(paths[name].mean(0), chances @ counts, atol=0.15)
        np.testing.assert_allclose((paths[name] ** 2).mean(0), chances @ counts**2, rtol=0.1)


def test_smoothed_paths_are_paths_that_allow_the_data(filtered):
    paths = filtered.smoothed
    np.testing.assert_array_equal(paths.incidence["recovery"].cumsum(1), paths["R"])
    assert not (paths.incidence["recovery"] < exact.COUNTS).any()


def test_going_on_with_new_data_is_filtering_them_all(filtered):
    early, late = (exact.observed(exact.COUNTS[x], exact.TIMES[x]) for x in np.s_[:4, 4:])
    first = jaxepi.particle_filter(*SMALL[:3], early, **DAILY, particles=2000, paths=4000)
    wrong = exact.observed(exact.COUNTS[:4] * 0, exact.TIMES[:4])
    for found in (first.update(late), first.update(SMALL[3]), first.update(wrong).update(SMALL[3])):
        xr.testing.assert_identical(found.to_xarray(), filtered.to_xarray())


@pytest.mark.medium
def test_it_simulates_on_from_the_filtered_state(filtered):
    later = filtered.simulate(days=3)
    chances = exact.forward(**RATES, counts=[*exact.COUNTS, np.nan], times=[*exact.TIMES, 15])
    means = chances[-2:] @ exact.I / chances[-1].sum()
    np.testing.assert_allclose(later["I"].mean(0)[np.array([0, -1])], means, atol=0.1)
    assert later.times.tolist() == [12, 13, 14, 15]
    reports = filtered.predict(ahead=3)["recovery"].sel(time=15)
    recoveries = -np.diff(chances[-2:] @ (exact.S + exact.I)) / chances[-1].sum()
    assert reports.mean() == pytest.approx(exact.REPORTING * recoveries[0], abs=0.06)
    assert filtered.rt(ahead=2).table()["value"].is_monotonic_decreasing


def test_it_saves_and_plots(filtered, tmp_path):
    filtered.save(tmp_path / "filter.nc")
    again = jaxepi.load(tmp_path / "filter.nc")
    np.testing.assert_array_equal(again.smoothed["I"], filtered.smoothed["I"])
    assert repr(again) == repr(filtered) and "Monte Carlo error" in repr(again)
    assert again.plot().axes and again.plot("residuals").axes and filtered.plot(ahead=6).axes
    with pytest.raises(InputError, match="fits or posteriors"):
        jaxepi.compare_models(dict(a=filtered))


DAYS = np.arange(1, 29)
KINDS = dict(
    weekly=dict(times=DAYS[6::7], incidence="infection", reporting=np.linspace(0.2, 0.5, 4)),
    overlapping=dict(times=DAYS[6::2], incidence="infection", period=7),
    apart=dict(times=DAYS[6::7], incidence=["infection", "recovery"], period=2),
    totals=dict(times=DAYS[::3], cumulative="recovery", baseline=5.0),
    present=dict(times=DAYS[::5], prevalence="I", stratum=dict(age="old")),
    delayed=dict(times=DAYS[6::7], incidence="infection", delay=[0.2, 0.5, 0.3], pipeline=4.0),
    weekdays=dict(
        times=DAYS,
        incidence="infection",
        weekday=np.linspace(0.7, 1.3, 7),
        reporting=jaxepi.Steps([10], [0.2, 0.6]),
    ),
    survey=dict(times=DAYS[::4], prevalence="I", noise=jaxepi.Binomial(tested=100)),
    shed=dict(times=DAYS[::3], prevalence=lambda t, x, p: p.gamma * x.I / t, delay=[0.2, 0.5, 0.3]),
    share=dict(
        times=DAYS[6::7],
        incidence="recovery",
        out_of=["infection", "recovery"],
        delay=[0.5, 0.5],
        noise=jaxepi.BetaBinomial([20, 30, 40, 50], 9),
    ),
    ages=dict(
        times=DAYS[6::2],
        by="age",
        incidence="infection",
        period=7,
        delay=[0.2, 0.8],
        pipeline=[1, 2],
        reporting=jaxepi.Steps([10], [[0.2, 0.3], 0.6]),
    ),
    surveys=dict(
        times=DAYS[::10], by="age", prevalence="R", noise=jaxepi.Binomial([[9, 8, 7], [10, 20, 30]])
    ),
    sample=dict(
        times=DAYS[::4], by="age", prevalence="I", noise=jaxepi.Multinomial(), reporting=[1, 0.5]
    ),
)


@pytest.mark.medium
def test_a_stop_at_a_time_every_kind_of_series_means_what_it_does_on_a_whole_path():
    model = jaxepi.stratify(SIR, dict(age=["young", "old"]))
    observed = [
        Observed(
            np.full([2] * ("by" in how) + [len(how["times"])], 7),
            name=name,
            **dict(noise=jaxepi.Poisson()) | how,
        )
        for name, how in KINDS.items()
    ]
    inputs = model, RATES | dict(contacts=np.eye(2)), dict(S=[500, 300], I=[5, 5])
    problem = jaxepi.ModelProblem(*inputs, observed, **DAILY)._likelihood
    run = jaxepi.simulate(*inputs, times=problem.times, **DAILY)
    flows = tuple(run.incidence[name] for name in model.flows)
    path = Path(tuple(run[name] for name in model.compartments), flows, 0, 0)
    schedule = schedule_of(problem)[1]

    def streamed(series, dues):
        def step(held, stop):
            due, counts, flows = stop
            held = observing.accumulated(
                series, due, held, Path(*jax.tree.map(lambda x: x[None], (counts, flows)), 0, 0)
            )
            now = observing.now(series, due)
            return held, now.mean(observing.signal_of(now, due, held, counts))

        return jax.lax.scan(step, observing.first_accumulator(series, dues), (dues, *path[:2]))[1]

    for series, dues in zip(problem.filled({}, problem.named({})), schedule.dues, strict=True):
        found = jax.jit(streamed)(series, dues).T.ravel()[~np.isnan(dues.value.T.ravel())]
        np.testing.assert_allclose(
            found, series.mean(series.signal(path, problem.times)), rtol=1e-12
        )


@dataclass(frozen=True)
class Thinning(jaxepi.Engine):
    def advance(self, key, state, until, parameters):
        chance = -jnp.expm1(-parameters["gamma"] * (until - state.time))
        flows = dict(recovery=jax.random.binomial(key, state["I"], chance, dtype=float))
        return state.moved(flows, until), flows


DEATH = jaxepi.Model(dict(recovery=jaxepi.Flow("I", "R", lambda t, x, p: p.gamma)), ["gamma"])


@pytest.mark.parametrize("method", ["gillespie", "binomial", Thinning()], ids=str)
def test_any_random_engine_gives_the_multinomial_likelihood_of_a_pure_death(method):
    counts, times = [3, 4, 1], np.array([1, 2, 3])
    chances = -np.diff(np.exp(-0.3 * np.arange(4))) * exact.REPORTING
    wanted = stats.multinomial.logpmf([*counts, 12], 20, [*chances, 1 - chances.sum()])
    inputs = DEATH, dict(gamma=0.3), dict(I=20), exact.observed(counts, times)
    found = jaxepi.log_likelihood(*inputs, start=0, method=method, particles=20_000)
    assert found == pytest.approx(wanted, abs=0.04)


def test_the_sde_with_gaussian_noise_gives_the_kalman_filters_likelihood():
    model = jaxepi.Model(dict(arrival=jaxepi.Flow(None, "I", lambda t, x, p: p.rate)), ["rate"])
    times, values = np.array([1, 2.5, 4]), np.array([1110, 1240, 1395])
    seen = Observed(values, times, prevalence="I", noise=jaxepi.Gaussian(8))
    covariance = 100 * np.minimum.outer(times, times) + 64 * np.eye(3)
    wanted = stats.multivariate_normal(1000 + 100 * times, covariance).logpdf(values)
    how = dict(start=0, method="sde", particles=20_000)
    found = jaxepi.log_likelihood(model, dict(rate=100), dict(I=1000), seen, **how)
    assert found == pytest.approx(wanted, abs=0.05)


def test_each_data_set_of_a_batch_has_its_own_filter():
    rates = RATES | dict(beta=np.array([0.5, 0.8, 0.8]))
    found = jaxepi.log_likelihood(SIR, rates, *SMALL[2:], **DAILY, particles=2000)
    wanted = [exact.log_likelihood(beta, 0.25) for beta in rates["beta"]]
    np.testing.assert_allclose(found, wanted, atol=0.25)
    whole = jaxepi.particle_filter(SIR, rates, *SMALL[2:], **DAILY, particles=2000)
    np.testing.assert_allclose(whole.to_xarray()["estimate"][:, 0], found)
    assert found[1] != found[2] and whole.smoothed["I"].shape == (3, 1000, 6)


def test_memory_does_not_grow_with_time_and_the_filter_lowers_for_cuda():
    def lowered(days, platform):
        seen = Observed(
            np.ones(days), np.arange(1, days + 1), incidence="recovery", noise=jaxepi.Poisson()
        )
        run = jax.jit(lambda key: jaxepi.log_likelihood(*SMALL[:3], seen, **DAILY, key=key))
        return run.trace(jax.random.key(0)).lower(lowering_platforms=(platform,))

    assert "callback" not in lowered(10, "cuda").as_text()
    short, long = (lowered(x, "cpu").compile().memory_analysis() for x in (10, 1000))
    assert long.temp_size_in_bytes < short.temp_size_in_bytes + 100 * 1000


def test_the_pruned_tree_gives_the_paths_of_the_whole_one():
    random = np.random.default_rng(0)
    values, ancestors = random.random((300, 1, 40)), random.integers(40, size=(300, 40))
    tree = Genealogy(np.zeros(40, np.int32))
    for stops in np.split(np.arange(300), 60):
        tree = tree.extended(values[stops], ancestors[stops])
    places, wanted = np.arange(40), []
    for stop in reversed(range(300)):
        wanted.insert(0, values[stop, 0, places := ancestors[stop, places]])
    np.testing.assert_array_equal(tree.paths(np.arange(40))[0][0], np.transpose(wanted))
    assert sum(map(len, tree.parents)) < 300 * 40 / 5


def test_when_every_particle_fails_it_says_when_where_and_what_they_held():
    dates = pd.Timestamp("2020-03-01") + pd.to_timedelta(exact.TIMES, "D")
    seen = exact.observed([1, 2, np.nan, 30, 0, 1], dates)
    said = r"failed at time 2020-03-09.*'recovery' was 30.*mean of 0 to .*held S \d+ to \d+, I 0 to"
    how = DAILY | dict(start="2020-03-01", particles=2000)
    with pytest.warns(JaxepiWarning, match=said):
        assert jaxepi.log_likelihood(*SMALL[:3], seen, **how) == -np.inf
    with pytest.warns(JaxepiWarning, match=said):
        found = jaxepi.particle_filter(*SMALL[:3], seen, **how)
    assert found.log_likelihood == -np.inf and found.plot().axes
    with pytest.raises(InputError, match=said):
        found.simulate(days=3)


class Careless(jaxepi.Noise):
    def log_prob(self, seen, mean):
        return seen * jnp.log(mean) - mean

    def sample(self, key, mean):
        return jaxepi.Poisson().sample(key, mean)


@pytest.mark.medium
def test_a_weight_that_is_nan_is_an_error_and_never_picked():
    seen = Observed([0, 1], [1, 2], incidence="recovery", noise=Careless())
    for call in (jaxepi.log_likelihood, jaxepi.particle_filter):
        with pytest.raises(SimulationError, match="time 1, the noise of 'recovery' gave NaN"):
            call(*SMALL[:3], seen, **DAILY)
    assert jax.jit(lambda: jaxepi.log_likelihood(*SMALL[:3], seen, **DAILY))() == -np.inf
    stop = jax.tree.map(
        lambda x: x[0], schedule_of(jaxepi.ModelProblem(*SMALL, **DAILY)._likelihood)[1]
    )
    weights = jnp.array([np.nan, 0, np.inf, -1, np.nan])
    chosen = bootstrap.resampled(jax.random.key(0), weights, stop)
    assert set(chosen.ancestors.tolist()) == {1, 3} and chosen.faults == 3


@pytest.mark.medium
def test_too_few_particles_get_a_number_that_would_do():
    inputs = SIR, dict(beta=0.4, gamma=0.2), dict(S=9990, I=10)
    counts = jaxepi.simulate(*inputs, days=80, **DAILY).incidence["recovery"][1:]
    seen = Observed(counts, np.arange(1, 81), incidence="recovery", noise=jaxepi.Gaussian(2))
    with pytest.warns(JaxepiWarning, match="20 particles are too few") as said:
        jaxepi.particle_filter(*inputs, seen, **DAILY, particles=20, paths=0)
    advised = int(str(said[0].message).split("particles=")[1].split(",")[0])
    found = jaxepi.particle_filter(*inputs, seen, **DAILY, particles=advised, paths=0)
    assert found.to_xarray()["estimate"].std() < 1.5 and advised < 100_000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(method="ode"), "needs a stochastic model"),
        (dict(particles=0), "particles"),
        (dict(particles=10**12), "particles"),
        (dict(parameters=RATES | dict(beta=jaxepi.Free(1))), "needs a value for beta"),
        (dict(initial=dict(S=12.5, I=2)), "whole"),
        (dict(observed=Observed([1], [2], incidence="recovery", period=2)), "needs the noise"),
        (dict(observed=exact.observed([1, 1], [1.5, 3])), "whole number of steps"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    inputs = dict(zip(("model", "parameters", "initial", "observed"), SMALL, strict=True))
    with pytest.raises(InputError, match=message):
        jaxepi.particle_filter(**inputs | DAILY | change)


def test_an_estimate_has_no_gradient_and_an_ode_no_particles():
    with pytest.raises(InputError, match="has no gradient"):
        jax.grad(lambda x: jaxepi.log_likelihood(SIR, RATES | dict(beta=x), *SMALL[2:], **DAILY))(
            1.0
        )
    with pytest.raises(InputError, match="for a stochastic model"):
        jaxepi.log_likelihood(*SMALL, start=0, particles=10)
