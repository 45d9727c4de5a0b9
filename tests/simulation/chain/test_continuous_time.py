"""With no step, the chain binomial follows the declared model in continuous time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi
from jaxepi import ChainBinomial, Flow, Model, Pulse, Steps, simulate
from tests.random.goodness import RARE, fit_to_law
from tests.simulation import laws
from tests.simulation.flows.test_together import random_model

SIR, SEIR, DAILY = jaxepi.sir(), jaxepi.seir(), ChainBinomial(step=1)
# Rates of zero cut this down to SIR, SEIR, SIRS and the rest, with no new program to compile.
GENERAL = Model(
    dict(
        infection=Flow("S", "E", lambda t, x, p: p.latent * p.beta * x.I / x.N, new_infection=True),
        direct=Flow(
            "S", "I", lambda t, x, p: (1 - p.latent) * p.beta * x.I / x.N, new_infection=True
        ),
        onset=Flow("E", "I", lambda t, x, p: p.sigma),
        recovery=Flow("I", "R", lambda t, x, p: p.gamma),
        treatment=Flow("I", "R", lambda t, x, p: p.care / (1 + 30 * x.I / x.N)),
        waning=Flow("R", "S", lambda t, x, p: p.omega),
        birth=Flow(None, "S", lambda t, x, p: p.mu * x.N),
        death=Flow("S", None, lambda t, x, p: p.mu),
    ),
    ("beta", "latent", "sigma", "gamma", "care", "omega", "mu"),
)


def random_rates(seed, count):
    """R0 runs from below 1 to that of measles, and stays from a day to a fortnight."""
    random = np.random.default_rng(seed)

    def between(low, high, chance=1):
        values = np.exp(random.uniform(np.log(low), np.log(high), count))
        return values * (random.random(count) < chance)

    rates = dict(sigma=between(0.07, 2), gamma=between(0.07, 1), latent=between(1, 1, 0.5))
    rates |= dict(care=between(0.01, 0.2, 0.3), omega=between(1e-3, 0.05, 0.3))
    rates |= dict(beta=between(0.8, 18) * (rates["gamma"] + rates["care"]))
    return rates | dict(mu=between(1e-4, 0.01, 0.3))


def errors_from_the_ode(method, rates):
    """Of the size, the peak and the growth, among so many people that chance plays no part."""

    def measured(method):
        runs = simulate(GENERAL, rates, dict(S=10**13, I=10**9), days=150, method=method)
        cases = np.cumsum(runs.incidence["infection"] + runs.incidence["direct"], 1)
        return cases, np.asarray(runs["I"]).max(1)

    (exact, top), (cases, peak) = measured("ode"), measured(method)
    rows, day = np.arange(len(top)), np.maximum((exact < exact[:, -1:] / 10).sum(1), 1)
    growth, true_growth = (np.log1p(x[rows, day] / 10**9) for x in (cases, exact))
    return np.abs(np.array([cases[:, -1] / exact[:, -1], peak / top, growth / true_growth]) - 1)


def test_sizes_peaks_and_growth_are_the_odes_at_random_rates():
    assert errors_from_the_ode("binomial", random_rates(0, 100)).max() < 0.02


@pytest.mark.slow
def test_the_daily_chain_fails_that_comparison():
    assert (np.median(errors_from_the_ode(DAILY, random_rates(0, 100)), 1) > 0.02).all()


@pytest.mark.slow
@pytest.mark.parametrize("initial", [dict(I=1), dict(E=1), dict(I=3)], ids=str)
def test_the_chance_of_extinction_is_the_branching_processes_at_random_rates(initial):
    random = np.random.default_rng(sum(map(ord, str(initial))))
    for r0, sigma, gamma in np.exp(random.uniform(*np.log([[1.5, 0.2, 0.2], [18, 1, 1]]), (4, 3))):
        rates, days = dict(beta=r0 * gamma, sigma=sigma, gamma=gamma), 25 / min(sigma, gamma)
        options = dict(times=[0, days], method="binomial", replicates=40_000)
        runs = simulate(SEIR, rates, dict(S=10**5) | initial, **options)
        died = (runs["E"] + runs["I"] == 0) & (runs["R"] < 1000)
        assert died[:, 1].mean() == pytest.approx(r0 ** -sum(initial.values()), abs=0.01)


@pytest.mark.parametrize(("beta", "gamma"), [(0.171, 0.18), (1.66, 0.45), (3.0, 0.2)])
def test_the_law_of_a_small_outbreaks_size_is_the_exact_one(beta, gamma):
    rates, law = dict(beta=beta, gamma=gamma), laws.markov_final_size(30, 1, beta, gamma)
    runs = simulate(
        SIR, rates, dict(S=30, I=1), times=[0, 20 / gamma], method="binomial", replicates=40_000
    )
    sizes = 30 - np.asarray(runs["S"][:, 1], int)
    assert np.abs(np.cumsum(np.bincount(sizes, minlength=31) / len(sizes) - law)).max() < 0.01
    laws.assert_mean(sizes, law @ np.arange(31), bias=0.005)


@pytest.mark.slow
def test_chains_of_a_few_cases_in_many_stages_keep_r0_just_below_one():
    rates = dict(beta=0.19, sigma=0.5, gamma=0.2)
    inputs = jaxepi.staged(SEIR, E=2, I=5), rates, dict(S=10**9, E=1)
    runs = simulate(*inputs, times=[0, 40], method="binomial", replicates=50_000)
    laws.assert_mean(runs["R"][:, 1], simulate(*inputs, times=[0, 40])["R"][1])


@pytest.mark.medium
def test_a_replicate_depends_on_its_own_rates_alone_and_not_on_daily_outputs():
    def run(beta, **options):
        rates = dict(beta=beta, gamma=0.2)
        return simulate(SIR, rates, dict(S=10**6, I=100), method="binomial", **options)["R"]

    beside_slow = run(np.array([0.5, 0.01]), days=20)
    assert beside_slow[0, -1] > 1000
    np.testing.assert_array_equal(run(np.array([0.5, 40.0]), days=20)[0], beside_slow[0])
    traced = jax.jit(jax.vmap(lambda beta: run(beta, times=[0, 7, 20])))(jnp.array([40.0, 0.5]))
    np.testing.assert_array_equal(traced[1], beside_slow[0, np.array([0, 7, 20])])


@pytest.mark.medium
def test_outputs_jumps_and_pulses_may_fall_at_any_time():
    flows = dict(
        exit=Flow("A", "B", lambda t, x, p: p.rate),
        cull=Pulse("A", None, [0, 1.37], share=lambda t, x, p: 0.2),
    )
    rates, times = dict(rate=Steps([0.3, 0.45], [0.1, 4.0, 0.2])), [0, 0.4, 1.37, np.pi]
    options = dict(times=times, method="binomial", replicates=4000)
    left = simulate(Model(flows, ["rate"]), rates, dict(A=10), **options)["A"]
    hazards = np.array([0.43, 0.63 + 0.2 * 0.92, 0.63 + 0.2 * (np.pi - 0.45)])
    assert (left[:, 0] == 10).all()
    for counts, chance in zip(left.T[1:], np.exp(-hazards) * [0.8, 0.64, 0.64], strict=True):
        assert fit_to_law(counts, stats.binom(10, chance)) > RARE


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_models_with_strata_stages_moves_pulses_and_doses_match_gillespie(seed):
    model, rates, shares = random_model(seed)
    rates |= dict(beta=jaxepi.Seasonal(rates["beta"] + 0.5, 0.8, period=4 + seed), size=20, sigma=0)
    initial = {name: np.round(20 * share) for name, share in shares.items()}
    options = dict(times=[0, 1.3, 3.5], replicates=2500)
    chain, exact = (
        simulate(model, rates, initial, method=x, **options) for x in ("binomial", "gillespie")
    )
    for name in ("infection", "recovery", "doses"):
        ours, theirs = (np.cumsum(np.asarray(x.incidence[name]), 1) for x in (chain, exact))
        error = np.hypot(ours.std(0), theirs.std(0)) / 50
        assert (abs(ours.mean(0) - theirs.mean(0)) <= 4 * error + 0.01 * theirs.mean(0)).all()
        np.testing.assert_allclose(ours[:, -1].std(0), theirs[:, -1].std(0), rtol=0.1)


@pytest.mark.slow
def test_a_queue_that_is_served_at_once_keeps_its_short_stay():
    flows = dict(SIR.flows, care=Flow("I", "R", lambda t, x, p: 5.0, per_capita=False))
    model, rates = Model(flows, SIR.parameters), dict(beta=1.0, gamma=0.2)
    options = dict(times=[0, 30], replicates=100_000)
    chain, exact = (
        simulate(model, rates, dict(S=100, I=2), method=x, **options).incidence["infection"][:, 1]
        for x in ("binomial", "gillespie")
    )
    laws.assert_mean(chain - exact, 0)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.3, 1.0])
def test_gamma_noise_gives_the_limit_of_short_steps(sigma):
    flows = {
        name: Flow(f.source, f.target, f.rate, new_infection=f.new_infection, noise="sigma")
        for name, f in SIR.flows.items()
    }
    model, rates = Model(flows, SIR.parameters), dict(beta=0.8, gamma=0.3, sigma=sigma)
    options = dict(times=[0, 6, 30], replicates=40_000)
    chain, limit = (
        np.log(
            np.asarray(simulate(model, rates, dict(S=10**6, I=1000), method=x, **options)["R"])[
                :, 1:
            ]
            + 1000
        )
        for x in ("binomial", ChainBinomial(step=0.005))
    )
    np.testing.assert_allclose(chain.mean(0), limit.mean(0), atol=0.02)
    np.testing.assert_allclose(chain.std(0), limit.std(0), rtol=0.04)


@pytest.mark.slow
def test_float32_follows_the_ode_far_from_time_zero():
    with jax.enable_x64(False):
        inputs = SEIR, dict(beta=3.6, sigma=0.125, gamma=0.2), dict(S=10**7, I=10**4)
        runs = simulate(*inputs, days=40, start=5000.1, method="binomial", replicates=20)
        np.testing.assert_allclose(runs["I"].mean(0), simulate(*inputs, days=40)["I"], rtol=0.02)


@pytest.mark.slow
def test_steps_by_hand_follow_rates_that_change_from_call_to_call():
    engine, initial = ChainBinomial(), dict(S=10**12, I=10**9)
    state = engine.init(SIR, initial)
    for until, beta in ((2.5, 0.1), (3.2, 9.0)):
        state, _ = engine.advance(0, state, until, dict(beta=beta, gamma=0.4))
    exact = simulate(SIR, dict(beta=Steps([2.5], [0.1, 9]), gamma=0.4), initial, times=[0, 3.2])
    np.testing.assert_allclose(state["I"], exact["I"][-1], rtol=0.02)


@pytest.mark.slow
def test_a_filters_likelihood_peaks_where_gillespies_does():
    def inputs(r0):
        return SIR, dict(beta=0.18 * r0, gamma=0.18), dict(S=20_000, I=40)

    cases = simulate(*inputs(1.3), days=200, method="gillespie").incidence["infection"]
    reported = np.random.default_rng(0).poisson(0.5 * np.asarray(cases)[1:].reshape(-1, 5).sum(1))
    seen = jaxepi.Observed(
        reported, np.arange(5, 201, 5), incidence="infection", reporting=0.5, noise=jaxepi.Poisson()
    )

    def best(method):
        grid, how = np.linspace(1.16, 1.36, 11), dict(start=0, method=method, particles=3000)
        heights = np.array([jaxepi.log_likelihood(*inputs(x), seen, **how) for x in grid])
        near = heights > heights.max() - 8
        curve = np.polyfit(grid[near], heights[near], 2)
        return -curve[1] / (2 * curve[0])

    exact = best("gillespie")
    assert best("binomial") == pytest.approx(exact, abs=0.01)
    assert best(DAILY) < exact - 0.07


def test_rates_too_fast_to_follow_fail_but_not_where_nobody_meets_them():
    rates = random_rates(0, 100) | dict(sigma=np.full(100, 1e9), latent=np.eye(100)[7])
    with pytest.warns(jaxepi.JaxepiWarning, match="1 of 100 .* Replicate 7: .* too fast"):
        simulate(GENERAL, rates, dict(S=10**13, I=10**9), days=150, method="binomial")


def test_runs_in_continuous_time_have_no_likelihood_and_counts_have_the_daily_chains():
    inputs, events = (
        (SIR, dict(beta=1.66, gamma=0.45), dict(S=762, I=1)),
        dict(infection=[2], recovery=[1]),
    )
    exact = stats.binom.logpmf([2, 1], [762, 1], -np.expm1([-1.66 / 763, -0.45])).sum()
    assert ChainBinomial().log_likelihood(*inputs, events) == pytest.approx(exact)
    with pytest.raises(jaxepi.InputError, match=r"continuous time.*ChainBinomial\(step=1\)"):
        ChainBinomial().log_likelihood(*inputs, simulate(*inputs, days=3, method="binomial"))


@pytest.mark.slow
def test_a_given_step_keeps_the_literal_chains_longer_stays():
    """Each of ten stages takes at least a day, which turns an R0 of 0.8 into 1.85."""
    inputs = jaxepi.sir(infectious_stages=10), dict(beta=0.16, gamma=0.2), dict(S=1e6, I1=1000)
    daily, fine, default = (
        jaxepi.simulate(*inputs, days=150, method=method)["R"][-1]
        for method in (DAILY, ChainBinomial(step=0.025), "binomial")
    )
    assert daily > 7e5 and max(fine, default) < 1e4
