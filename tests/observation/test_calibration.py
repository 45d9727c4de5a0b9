"""Simulation-based calibration (Talts et al. 2018), on data that NumPy draws from closed forms.

Each study also runs on data that are stated wrongly, and must fail there.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Beta, LogNormal
from scipy import special, stats

import jaxepi
from jaxepi import Observed
from tests.observation.test_observed import ABC, AGES, BY_AGE, DECAY, FIRST, FLOWS, RATES, THREE

DAYS, PEOPLE = np.arange(1, 11), np.array([300, 500, 800, 2000])
RARE = 1e-3  # For all the checks of one study together.


def new_cases(people, rates):
    return -np.diff(np.reshape(people, (-1, 1)) * np.exp(-np.outer(rates, np.arange(11))))


def share(random, broken):
    """The broken version counts each sequence five times."""
    b, size, times = random.lognormal(-1.5, 0.3), random.lognormal(4, 0.5), 5 if broken else 1
    cases = new_cases([100, 200, 300], [0.1, b, 0.3])
    chances = random.beta(size * cases[1] / cases.sum(0), size * (1 - cases[1] / cases.sum(0)))
    noise = jaxepi.BetaBinomial(40 * times, LogNormal(4, 0.5))
    positive = times * random.binomial(40, chances)
    seen = Observed(positive, DAYS, incidence="from_b", out_of=FLOWS, noise=noise)
    return (THREE, ABC | dict(b=LogNormal(-1.5, 0.3)), FIRST, seen), dict(b=b, concentration=size)


def log_normal(mean, p):
    return LogNormal(jnp.log(mean), p.sd)


def censored(random, broken):
    """The broken version takes the limit for the value."""
    gamma, sd = random.lognormal(-1, 0.3), random.lognormal(-1, 0.3)
    levels = np.maximum(100 * random.lognormal(-gamma * DAYS, sd), 15)
    seen = Observed(levels, DAYS, prevalence="I", noise=log_normal, below=1 if broken else 15)
    priors = dict(gamma=LogNormal(-1, 0.3), sd=LogNormal(-1, 0.3))
    return (DECAY, priors, dict(I=100), seen), dict(gamma=gamma, sd=sd)


def table(random, broken):
    """The broken version swaps two labels."""
    shares, size = random.beta(4, 6, 3), random.lognormal(3, 0.5)
    means = shares[:, None] * np.add.reduceat(new_cases(PEOPLE, RATES), [0, 2, 3])
    counts = random.negative_binomial(size, size / (size + means))
    counts = np.where(random.random(means.shape) < 0.1, np.nan, counts)
    labels = ["10-19", "0-9", "20+"] if broken else ["0-9", *AGES[2:]]
    how = dict(reporting=Beta(4, 6).expand([3]), noise=jaxepi.NegativeBinomial(LogNormal(3, 0.5)))
    seen = Observed(pd.DataFrame(counts.T, DAYS, labels), by="age", incidence="recovery", **how)
    return (BY_AGE, dict(gamma=RATES), dict(I=PEOPLE), seen), dict(
        reporting=shares, dispersion=size
    )


def chance(study, count, broken=False):
    """That the truths would rank so unevenly among their posteriors' draws."""
    random, ranks = np.random.default_rng(0), []
    for key in range(count):
        inputs, truth = study(random, broken)
        posterior = jaxepi.sample(*inputs, start=0, chains=1, warmup=150, draws=300, key=key)
        below = [(posterior[name][0, ::3] < value).sum(0) for name, value in truth.items()]
        ranks.append(np.hstack(below))
    shares = (np.array(ranks) + random.random(np.shape(ranks))) / 101
    scores = special.ndtri(shares)
    squares = stats.chi2.cdf((scores**2).sum(0), count)
    chances = [
        *stats.kstest(shares, "uniform").pvalue,
        *2 * special.ndtr(-abs(scores.sum(0)) / count**0.5),
        *2 * np.minimum(squares, 1 - squares),
    ]
    return min(chances) * len(chances)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")  # Short runs, and chance misfits.
@pytest.mark.parametrize("study", [share, censored, table])
def test_the_truth_ranks_evenly_among_the_draws(study):
    right, wrong = chance(study, 150), chance(study, 50, broken=True)
    print(f"{study.__name__}: {right:.2g}, and {wrong:.2g} if broken")
    assert wrong < RARE < right
