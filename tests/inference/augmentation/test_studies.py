"""Calibration, and the choice of the number of change points, over many simulated outbreaks."""

import jax
import numpy as np
import pytest
from numpyro.distributions import Beta, DiscreteUniform, Gamma
from scipy import stats

import jaxepi
from jaxepi import Decay, Events, Steps
from jaxepi.inference.augmentation.chains import run_sweeps
from jaxepi.inference.augmentation.inputs.outbreak import set_up
from jaxepi.inference.mcmc.driver import Budget
from tests.inference.augmentation import oracle

pytestmark = pytest.mark.slow
OUTBREAKS = 1000


def sampled(outbreak, index, **options):
    key = jax.random.key(index)
    options |= dict(method="gibbs", chains=2, budget=Budget(False, False))
    return next(run_sweeps(outbreak, key, **options)).draws


def uniformity(ranks):
    """The p-values of Kolmogorov-Smirnov tests on each column, and on its distance from 1/2."""
    both = np.hstack([ranks, np.abs(2 * ranks - 1)])
    return np.array([stats.kstest(column, "uniform").pvalue for column in both.T])


def assert_calibrated(cases, random):
    """The truth's rank among the posterior's draws is uniform."""
    ranks, shifted = [], []
    for index, (outbreak, truth, counts) in enumerate(cases):
        draws = sampled(outbreak, index, draws=50, warmup=200, thin=10)
        timing = np.arange(counts.shape[1], 0, -1)
        pairs = [(draws.values[name].ravel(), value) for name, value in truth.items()]
        pairs += [(np.ravel(draws.counts[:, :, f] @ timing), counts[f] @ timing) for f in (0, 2)]
        for found, move in (ranks, 0.0), (shifted, 0.5):
            moved = [(x + move * x.std(), true) for x, true in pairs]
            found.append(
                [((x < t).sum() + random.random() * ((x == t).sum() + 1)) / 101 for x, t in moved]
            )
    p_values = uniformity(np.array(ranks))
    print(f"{len(ranks)} outbreaks, {len(p_values)} tests, p = {p_values.round(3)}")
    assert p_values.min() > 0.01 / len(p_values)
    assert uniformity(np.array(shifted)).min() < 1e-4, "A bias of half an sd would have passed."


@pytest.mark.parametrize("finished", [True, False])
def test_seir_is_calibrated(finished):
    random = np.random.default_rng(int(finished))
    shapes = {"beta.value": (12, 12), "beta.rate": (4, 20), "sigma": (8, 16), "gamma": (8, 20)}
    beta, q, sigma, gamma = (Gamma(*map(float, pair)) for pair in shapes.values())
    parameters = dict(beta=Decay(beta, q, 12.0), sigma=sigma, gamma=gamma)

    def cases():
        first, made = dict(S=148, E=2, I=0, R=0), 0
        while made < OUTBREAKS:
            truth = {name: random.gamma(a, 1 / b) for name, (a, b) in shapes.items()}
            counts, end = oracle.simulate(oracle.seir(*truth.values(), 12, 150), first, 36, random)
            if finished and end["E"] + end["I"]:
                continue  # Choosing by what is observed leaves the posterior as it is.
            events = {
                name: Events(random.binomial(series, share), reporting=None if finished else share)
                for name, series, share in (("onset", counts[1], 0.8), ("recovery", counts[2], 0.6))
            }
            size, made = end["R"] if finished else None, made + 1
            yield set_up(jaxepi.seir(), parameters, first, events, final_size=size), truth, counts

    assert_calibrated(cases(), random)


def test_competing_exits_with_a_change_point_and_unknown_reporting_are_calibrated():
    random = np.random.default_rng(2)
    nu = Steps([DiscreteUniform(4, 15)], [Gamma(8.0, 40.0), Gamma(8.0, 20.0)])
    parameters = dict(beta=Gamma(12.0, 20.0), nu=nu, mu=Gamma(8.0, 80.0))

    def cases():
        first = dict(S=76, I=4, R=0, D=0)
        for _ in range(OUTBREAKS):
            beta, early, late, mu = random.gamma([12, 8, 8, 8], 1 / np.array([20, 40, 20, 80]))
            day, share = random.integers(4, 16), random.beta(12, 4)
            flows = [
                ("S", "I", lambda t, x, beta=beta: beta * x["I"] / 80),
                ("I", "R", lambda t, x, step=(day, early, late): step[1 + (t >= step[0])]),
                ("I", "D", lambda t, x, mu=mu: mu),
            ]
            counts, _ = oracle.simulate(flows, first, 20, random)
            events = dict(
                recovery=Events(random.binomial(counts[1], share), reporting=Beta(12.0, 4.0)),
                death=Events(random.binomial(counts[2], 0.7), reporting=0.7),
            )
            truth = {"beta": beta, "mu": mu, "nu.values[0]": early, "nu.values[1]": late}
            truth |= {"nu.times[0]": day, "recovery.reporting": share}
            yield set_up(jaxepi.sird(), parameters, first, events), truth, counts

    assert_calibrated(cases(), random)


@pytest.mark.parametrize(("changes", "later"), [(0, 1 / 7.2), (1, 2 / 7.2)])
def test_the_number_of_change_points_is_found(changes, later):
    """The dissertation's outbreaks of 100 cases or more, with infections unseen and dates lost."""
    truth = dict(beta=Decay(0.2, 0.2, 130), sigma=1 / 6.1, gamma=Steps([130], [1 / 7.2, later]))
    first, random = dict(S=5_363_499, E=1), np.random.default_rng(changes)
    daily = jaxepi.ChainBinomial(step=1)
    runs = jaxepi.simulate(
        jaxepi.seir(), truth, first, days=200, method=daily, replicates=2000, key=1
    )
    size, over = np.asarray(runs["R"][:, -1]), np.asarray(runs["E"] + runs["I"])[:, -1] == 0
    chances = []
    for index in np.flatnonzero(over & (size >= 100))[:24]:
        onsets, removals = (
            random.binomial(np.asarray(runs.incidence[name][index, 1:], int), share)
            for name, share in (("onset", 0.92), ("recovery", 0.75))
        )
        last = int(np.flatnonzero(onsets + removals)[-1])
        levels = [Gamma(2.0, 14.0), Gamma(4.0, 14.0), Gamma(4.0, 14.0)]
        parameters = dict(
            beta=Decay(Gamma(2.0, 10.0), Gamma(2.0, 10.0), 130.0),
            sigma=Gamma(2.0, 12.0),
            gamma=Steps([DiscreteUniform(1, last), DiscreteUniform(1, last)], levels),
        )
        events = dict(onset=Events(onsets), recovery=Events(removals))
        outbreak = set_up(
            jaxepi.seir(), parameters, first, events, final_size=size[index], change_points="auto"
        )
        days = sampled(outbreak, index, draws=200, warmup=250, thin=2).positions.days
        chances.append(np.bincount((days < 200).sum(-1).ravel(), minlength=3) / 400)
    chosen = np.bincount(np.argmax(chances, 1), minlength=3)
    print(f"{changes} true: chosen {chosen}, mean probabilities {np.mean(chances, 0).round(2)}")
    assert len(chances) == 24 and chosen[changes] >= 16
