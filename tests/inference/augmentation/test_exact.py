"""Every kernel's draws against the exact posterior of outbreaks small enough to enumerate."""

from dataclasses import dataclass, field

import jax
import numpy as np
import pytest
from numpyro.distributions import Beta, DiscreteUniform, Gamma
from numpyro.infer import MCMC, NUTS, HMCGibbs
from scipy import stats

import jaxepi
from jaxepi import Decay, Events, Flow, Model, Steps
from jaxepi.inference.augmentation import chains, kernels
from jaxepi.inference.augmentation.chains import run_sweeps
from jaxepi.inference.augmentation.inputs.outbreak import set_up
from jaxepi.inference.augmentation.moves import sweep
from jaxepi.inference.mcmc.driver import Budget
from jaxepi.results.diagnostics import bulk_ess
from tests.inference.augmentation import oracle

LEAST_P = 1e-3
DAYS = 7


@dataclass
class Case:
    initial: dict
    onsets: list
    removals: list
    missing: str = "at-random"
    final_size: int | None = None
    reporting: float | None = None
    infections: dict = field(default_factory=dict)

    def arguments(self):
        known = dict(missing=self.missing, reporting=self.reporting)
        events = dict(onset=Events(self.onsets, **known), recovery=Events(self.removals, **known))
        return self.initial, events | dict(infection=Events(**self.infections))

    def exact(self, values):
        flows = oracle.seir(*values, 2, sum(self.initial.values()))
        least = np.nan_to_num([[0] * DAYS, self.onsets, self.removals]).astype(int)
        most = np.full((3, DAYS), 9)
        most[0] *= np.isin(range(DAYS), self.infections.get("undated_on", range(DAYS)))
        found, first = {}, dict(I=0, R=0) | self.initial
        for days, end, chance in oracle.outbreaks(flows, first, least, most):
            counts = np.array(days).T
            if self.final_size and (end["E"] + end["I"] or end["R"] != self.final_size):
                continue
            if counts[0].sum() != self.infections.get("total", counts[0].sum()):
                continue
            for series, dated in zip(counts[1:], (self.onsets, self.removals), strict=True):
                if self.missing == "at-random":
                    chance = chance * oracle.dating(series, dated, self.reporting)
            found[days] = chance
        return found


ONSETS, REMOVALS = [1, 0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 1, 0, 1]
CASES = {
    "lower bound": Case(dict(S=4, E=1), ONSETS, REMOVALS, "lower-bound", 4),
    "at random": Case(dict(S=4, E=1), ONSETS, REMOVALS, "at-random", 4),
    "still going": Case(dict(S=3, E=1), ONSETS, [0, 0, 0, np.nan, 1, 0, 0], reporting=0.6),
    "still going, lower bound": Case(dict(S=3, E=1), ONSETS, REMOVALS, "lower-bound"),
    "several exposed at first, and few days open": Case(
        dict(S=2, E=3),
        [1, 0, 0, 1, 0, 1, 0],
        [0, 0, 1, 0, 1, 0, 1],
        reporting=0.8,
        infections=dict(total=1, undated_on=[1, 3, 4]),
    ),
}
SHAPES = dict(beta=(6.0, 4.0), q=(2.0, 10.0), sigma=(4.0, 5.0), gamma=(4.0, 8.0))
VALUES = dict(beta=1.5, q=0.2, sigma=0.8, gamma=0.5)
NAMES = dict(beta="beta.value", q="beta.rate", sigma="sigma", gamma="gamma")


def parameters(beta, q, sigma, gamma):
    return dict(beta=Decay(beta, q, 2.0), sigma=sigma, gamma=gamma)


def priors():
    return parameters(*(Gamma(*pair) for pair in SHAPES.values()))


def gamma_nodes(size, shapes):
    return oracle.nodes(size, **{n: stats.gamma(a, scale=1 / b) for n, (a, b) in shapes.items()})


def sampled(outbreak, method, thin, draws=3000):
    options = dict(chains=2, draws=draws, warmup=200, thin=thin, budget=Budget(False, False))
    return next(run_sweeps(outbreak, jax.random.key(0), method=method, **options))


def assert_mean(draws, values, weights):
    mean = np.average(values, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    assert abs(draws.mean() - mean) < 4 * sd / np.sqrt(bulk_ess(draws))
    assert draws.std() == pytest.approx(sd, rel=0.1)


def assert_posterior(case, counts, values):
    grid, weights = gamma_nodes(7, SHAPES)
    exact = case.exact(grid.values())
    p_value = oracle.fit({days: p @ weights for days, p in exact.items()}, np.concatenate(counts))
    print(f"{len(exact)} outbreaks, p = {p_value:.3f}")
    assert p_value > LEAST_P
    for name, points in grid.items():
        assert_mean(np.asarray(values[NAMES[name]]), points, sum(exact.values()) * weights)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("method", ["gibbs", pytest.param("metropolis", marks=pytest.mark.slow)])
def test_the_whole_sampler_matches_the_enumerated_posterior(method, case):
    case = CASES[case]
    run = sampled(
        set_up(jaxepi.seir(), priors(), *case.arguments(), final_size=case.final_size),
        method,
        thin=6,
    )
    assert run.scheme.summed == (0 if method == "gibbs" else None)
    assert_posterior(case, run.draws.counts, run.draws.values)


@pytest.fixture
def leaping(monkeypatch):
    """In outbreaks this small the warm-up may see no need for joint moves, so they are forced."""
    found = chains.find_leaps
    monkeypatch.setattr(chains, "find_leaps", lambda *draws: found(*draws) + 0.5)


@pytest.mark.slow
def test_joint_moves_of_the_parameters_and_a_series_keep_the_posterior(leaping):
    case = CASES["lower bound"]
    run = sampled(set_up(jaxepi.seir(), priors(), *case.arguments(), final_size=4), "gibbs", thin=6)
    assert_posterior(case, run.draws.counts, run.draws.values)


def kernel_draws(outbreak, thin, **options):
    """40 draws from each of 100 chains."""
    kernel, found = outbreak.kernel({}, **options), []
    state = jax.tree.map(lambda x: np.stack([x] * 100), kernel.init(outbreak.initial_events()))
    for keys in jax.random.split(jax.random.key(0), (45 * thin, 100)):
        state = jax.vmap(kernel.step)(keys, state)[0]
        found.append(state.position)
    return np.concatenate(found[5 * thin :: thin])


def kernel_fit(case, method, moved=1):
    thin = 8 if method == "gibbs" else 2 * moved
    outbreak = jaxepi.Augmentation(
        jaxepi.seir(), parameters(**VALUES), *case.arguments(), final_size=case.final_size
    )
    exact = case.exact(VALUES.values())
    p_value = oracle.fit(exact, kernel_draws(outbreak, thin, method=method, moved=moved))
    print(f"{len(exact)} outbreaks, p = {p_value:.3g}")
    return p_value


@pytest.mark.parametrize("case", list(CASES)[:3])
@pytest.mark.parametrize(
    ("method", "moved"),
    [("gibbs", 1), ("metropolis", 1), pytest.param("metropolis", 2, marks=pytest.mark.slow)],
)
@pytest.mark.medium
def test_each_kernel_alone_matches_the_enumerated_conditional(method, moved, case):
    assert kernel_fit(CASES[case], method, moved) > LEAST_P


def test_the_published_move_fails_without_its_hastings_term(monkeypatch):
    monkeypatch.setattr(sweep, "hastings_term", lambda before, after: 0.0)
    step = kernels._step  # Wrapped in a fresh function, so that it is compiled again.
    monkeypatch.setattr(kernels, "_step", lambda *args: step(*args))
    assert kernel_fit(CASES["lower bound"], "metropolis") < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gibbs", "metropolis"])
def test_numpyros_hmc_gibbs_matches_the_enumerated_posterior(method):
    case = CASES["at random"]
    outbreak = jaxepi.Augmentation(jaxepi.seir(), priors(), *case.arguments(), final_size=4)
    inner = NUTS(outbreak.numpyro_model)
    kernel = HMCGibbs(inner, outbreak.gibbs_fn(method=method), outbreak.gibbs_sites)
    chain = MCMC(kernel, num_warmup=300, num_samples=12_000, thinning=6, progress_bar=False)
    chain.run(jax.random.key(0))
    draws = chain.get_samples(group_by_chain=True)
    assert_posterior(case, np.asarray(draws["events"]), draws)


COMPETING = Model(
    dict(
        infection=Flow("S", "I", lambda t, x, p: p.beta * x.I / x.N, new_infection=True),
        recovery=Flow("I", "R", lambda t, x, p: 0.3),
        death=Flow("I", "D", lambda t, x, p: p.mu),
    ),
    ("beta", "mu"),
    outside=["D"],
)


@pytest.mark.slow
@pytest.mark.parametrize("final_size", [3, None])
def test_competing_exits_with_unknown_reporting_and_change_points_match_enumeration(
    final_size, leaping
):
    deaths, first = [0, 0, 1, 0, 1], dict(S=2, I=1, R=0, D=0)
    shapes = dict(beta=(6.0, 4.0), mu1=(2.0, 10.0), mu2=(4.0, 4.0))
    beta, *levels = (Gamma(*pair) for pair in shapes.values())
    steps = Steps([DiscreteUniform(1, 3), DiscreteUniform(2, 4)], [*levels, 0.7])
    outbreak = set_up(
        COMPETING,
        dict(beta=beta, mu=steps),
        first,
        dict(death=Events(deaths, reporting=Beta(3.0, 2.0))),
        final_size=final_size,
        change_points=[0.5, 0.3, 0.2],
    )
    draws = sampled(outbreak, "gibbs", thin=8).draws
    gammas = {name: stats.gamma(a, scale=1 / b) for name, (a, b) in shapes.items()}
    grid, weights = oracle.nodes(7, **gammas, reporting=stats.beta(3, 2))
    pairs = [(a, b) for a in (1, 2, 3) for b in (2, 3, 4) if a < b]
    prior = {(5, 5): 0.5} | {(a, 5): 0.3 / 3 for a in (1, 2, 3)} | dict.fromkeys(pairs, 0.2 / 6)
    by_events, by_days, by_node = {}, {}, 0
    for (a, b), chance in prior.items():
        flows = [
            ("S", "I", lambda t, x: grid["beta"] * x["I"] / max(3 - x["D"], 1)),
            ("I", "R", lambda t, x: 0.3),
            (
                "I",
                "D",
                lambda t, x, a=a, b=b: grid["mu1"] if t < a else grid["mu2"] if t < b else 0.7,
            ),
        ]
        least = np.array([[0] * 5, [0] * 5, deaths])
        for days, end, p in oracle.outbreaks(flows, first, least, np.full((3, 5), 3)):
            if not (final_size and end["S"] + end["I"]):
                p = (
                    p
                    * chance
                    * weights
                    * oracle.dating(np.array(days).T[2], deaths, grid["reporting"])
                )
                by_events[days] = by_events.get(days, 0) + p.sum()
                by_days[a, b], by_node = by_days.get((a, b), 0) + p.sum(), by_node + p
    seen = np.array([(draws.positions.days == days).all(-1).sum() for days in by_days])
    p_values = (
        oracle.fit(by_events, np.concatenate(draws.counts)),
        oracle.fit_counts(np.array(list(by_days.values())), seen),
    )
    print(f"{len(by_events)} outbreaks, p = {p_values}")
    assert seen.sum() == 6000 and min(p_values) > LEAST_P
    names = ["beta", "mu.values[0]", "mu.values[1]", "death.reporting"]
    for name, points in zip(names, grid.values(), strict=True):
        assert_mean(draws.values[name], points, by_node)


@pytest.mark.parametrize("total", [130, None])
@pytest.mark.medium
def test_counts_far_wider_than_a_band_match_enumeration(total):
    arriving = Model(
        dict(
            arrival=Flow(None, "I", lambda t, x, p: p.rate + 0.2 * x.I),
            departure=Flow("I", None, lambda t, x, p: 0.5),
        ),
        ["rate"],
    )
    flows = [(None, "I", lambda t, x: 60.0 + 0.2 * x["I"]), ("I", None, lambda t, x: 0.5)]
    events = dict(arrival=Events(total=total), departure=[4, 30])
    outbreak = jaxepi.Augmentation(arriving, dict(rate=60.0), dict(I=10), events)
    draws = kernel_draws(outbreak, thin=8).astype(int)
    bounds = np.array([[20, 30], [4, 30]]), np.array([[110, 130], [4, 30]])
    exact = {
        days: chance
        for days, _, chance in oracle.outbreaks(flows, dict(I=10), *bounds)
        if total in (None, days[0][0] + days[1][0])
    }
    assert np.ptp(draws[:, 0, 0]) > 20
    assert oracle.fit(exact, draws) > LEAST_P
