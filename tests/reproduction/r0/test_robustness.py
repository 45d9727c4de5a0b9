"""The default estimate under superspreading, and where transmission declines gradually."""

import numpy as np
import pytest

from jaxepi import estimate_r0

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")


def onsets(random, rt, days, seeds, latent=0, infectious=4, k=None, own_stay=True):
    """A branching process, a person at a time, whose `rt` is a function of time that never rises.

    Offspring are negative binomial with dispersion `k`. A person infects during a stay, or without
    `own_stay` at independent generation intervals.
    """
    times = new = np.zeros(seeds)
    while len(new):
        stays = random.exponential(infectious, len(new))
        if k is None or own_stay:
            spread = 1e-9 if k is None else (1 / k - 1) / 2
            weights = stays / infectious * random.gamma(1 / spread, spread, len(new))
        else:
            weights = random.gamma(k, 1 / k, len(new))
        parents = np.repeat(np.arange(len(new)), random.poisson(rt(0) * weights))
        ages = stays[parents] * random.random(len(parents))
        new = new[parents] + (ages if own_stay else random.exponential(infectious, len(parents)))
        new = new[random.random(len(new)) < rt(new) / rt(0)]
        new = new + random.exponential(latent, len(new))
        times = np.append(times, new := new[new < days - 1])
    return np.bincount(np.ceil(times).astype(int), minlength=days)


def line(days, values):
    return lambda t: np.interp(t, days, values)


CASES = {
    "steady": dict(rt=line([0], [1.6]), days=40, seeds=10),
    "sudden fall": dict(rt=line([30, 30.01], [1.6, 0.7]), days=60, seeds=10),
    "k = 0.2": dict(rt=line([0], [2]), days=25, seeds=10, k=0.2),
    "k = 0.2, SEIR": dict(rt=line([0], [2.5]), days=35, seeds=10, latent=3, k=0.2),
    "k = 0.2, intervals": dict(rt=line([0], [2]), days=25, seeds=10, k=0.2, own_stay=False),
    "k = 0.1, then a fall": dict(rt=line([25, 25.01], [2, 0.7]), days=45, seeds=20, k=0.1),
    "decline from day 20": dict(rt=line([20, 60], [1.6, 0.8]), days=70, seeds=10),
    "decline from day 10": dict(rt=line([10, 70], [1.6, 0.8]), days=70, seeds=20),
    "decline from the start": dict(rt=line([0, 60], [1.6, 0.8]), days=60, seeds=50),
    "logistic decline, SEIR": dict(
        rt=lambda t: 0.8 + 0.8 / (1 + np.exp((t - 45) / 7)), days=90, seeds=30, latent=2
    ),
    "decline, many cases": dict(rt=line([5, 60], [1.6, 0.8]), days=60, seeds=1000),
}


def outbreaks(name, count, random):
    """Those that take off, since nobody estimates R0 from the others."""
    kept = []
    while len(kept) < count:
        if (counts := onsets(random, **CASES[name]))[1:].sum() >= 100:
            kept.append(counts)
    return kept


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_default_interval_covers(name):
    truth, counts = CASES[name]["rt"](0), outbreaks(name, 200, np.random.default_rng(0))
    periods = dict(infectious_period=4, latent_period=CASES[name].get("latent"))
    found = estimate_r0(counts, **periods)
    plain = estimate_r0(counts, **periods, superspreading=False, gradual_decline=False)
    shares = [((x.lower < truth) & (truth < x.upper)).mean() for x in (found, plain)]
    for x, share in zip((found, plain), shares, strict=True):
        print(f"{name}: {share:.3f} {np.median(x.value):.3f} {np.median(x.upper - x.lower):.3f}")
    assert shares[0] >= 0.9
    assert shares[1] < 0.85 or name in ("steady", "sudden fall")
