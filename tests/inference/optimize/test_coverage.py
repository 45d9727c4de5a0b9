"""Intervals cover, or the fit says why they may not."""

import numpy as np
import pytest

import jaxepi
from jaxepi import Delay, Free, NegativeBinomial, Observed, Poisson, RandomWalk, Steps
from tests.inference.outbreaks import GAMMA, START, WEEK, infections, late, scattered, walks

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
SIR, SERIES, DAYS = jaxepi.sir(), 1000, np.arange(1, 71)
NEW = infections(np.full((1, 70), 0.5))


def fitted(values, beta=None, kind="incidence", times=DAYS, **how):
    observed = Observed(values, times, **{kind: "infection"}, **how)
    free = dict(beta=beta, gamma=GAMMA) if beta else dict(beta=Free(0.45), gamma=Free(0.2))
    return jaxepi.fit(SIR, free, START, observed, start=0)


def covers(found, name, truth):
    data = found.to_xarray()
    data = data.isel(
        quantity=[x == name or x.startswith(f"{name}[") for x in data["quantity"].values]
    )
    return ((data["lower"] <= truth) & (truth <= data["upper"])).values


def assert_honest(found, truths):
    cover = {name: covers(found, name, truth).mean() for name, truth in truths.items()}
    misfit = found.to_xarray()["misfit"].values.mean()
    print(cover, misfit, found.converged.mean())
    assert cover == pytest.approx(dict.fromkeys(truths, 0.95), abs=0.03)
    assert misfit <= 1 / 15 and found.converged.mean() > 0.99


@pytest.mark.parametrize(
    ("case", "fix"),
    [
        ("overdispersed", "NegativeBinomial"),
        pytest.param("totals", "Fit the new cases", marks=pytest.mark.slow),
    ],
)
def test_a_wrong_noise_is_named_with_its_mend(case, fix):
    random, mean = np.random.default_rng(0), np.repeat(0.01 * NEW, SERIES, 0)
    counts = scattered(random, mean, 10) if case == "overdispersed" else random.poisson(mean)
    how = dict(noise=Poisson(), kind="cumulative" if case == "totals" else "incidence")
    found = fitted(counts.cumsum(1) if case == "totals" else counts, reporting=0.01, **how)
    covered, misfit = covers(found, "R0", 2)[:, 0], found.to_xarray()["misfit"].values
    print(covered.mean(), misfit.mean())
    assert (covered | misfit).mean() >= 0.9 and misfit.mean() >= 0.9
    assert fix in " ".join(found.warnings)


@pytest.mark.parametrize(
    "case", ["squares", *(pytest.param(x, marks=pytest.mark.slow) for x in ("few", "scattered"))]
)
def test_a_right_model_covers_and_seldom_warns(case):
    random, share = np.random.default_rng(1), 1e-4 if case == "few" else 0.01
    mean = np.repeat(share * NEW, SERIES, 0)
    if case == "squares":  # Far from zero, since counts cannot be negative.
        values = (mean + random.normal(0, 1, mean.shape))[:, 22:]
        values = np.where(DAYS > 22, np.pad(values, ((0, 0), (22, 0))), np.nan)
        # In fractions of the population, the epidemic has no chance of its own to allow for.
        size = sum(START.values())
        seen = Observed(values / size, DAYS, incidence="infection", reporting=share)
        free, shares = (
            dict(beta=Free(0.45), gamma=Free(0.2)),
            {n: x / size for n, x in START.items()},
        )
        found = jaxepi.fit(SIR, free, shares, seen, start=0)
    elif case == "few":
        found = fitted(random.poisson(mean), reporting=share, noise=Poisson())
    else:
        found = fitted(
            scattered(random, mean, 3), reporting=share, noise=NegativeBinomial(Free(10))
        )
    assert_honest(found, dict(beta=0.5, R0=2))
    assert not [warning for warning in found.warnings if "lack of fit" in warning]


@pytest.mark.slow
def test_a_delay_and_weekdays_are_covered_and_missed_weekdays_are_named():
    mean = np.repeat(0.05 * late(NEW, 6, 3) * WEEK[DAYS % 7], SERIES, 0)
    counts = scattered(np.random.default_rng(2), mean, 30)
    how = dict(reporting=0.05, noise=NegativeBinomial(Free(10)), delay=Delay(Free(4), 3))
    found = fitted(counts, Free(0.45), weekday=True, **how)
    assert_honest(found, {"beta": 0.5, "delay.mean": 6, "weekday": WEEK})
    assert "weekday=True" in " ".join(fitted(counts[0], Free(0.45), **how).warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("reporting", "period"), [(1.0, 1), (0.05, 1), (1.0, 7)])
def test_a_walk_is_covered_and_its_sd_is_not_driven_to_zero(reporting, period):
    random = np.random.default_rng(3)
    beta = walks(random, 0.35, 0.12, 300, 20)
    mean = reporting * infections(np.repeat(beta, 7, 1)).reshape(300, -1, period).sum(2)
    walk, times = RandomWalk(Free(0.3), Free(0.3)), np.arange(period, 141, period)
    noise = NegativeBinomial(Free(10)) if period == 1 else NegativeBinomial(30)
    found = fitted(scattered(random, mean, 30), walk, times=times, reporting=reporting, noise=noise)
    assert (
        np.median(found["beta.sd"]) == pytest.approx(0.12, rel=0.15)
        and found["beta.sd"].min() > 0.01
    )
    assert_honest(found, {"beta": beta})


@pytest.mark.slow
def test_a_switch_is_found_from_afar_and_covered():
    days = np.arange(1, 101)
    true = dict(beta=Steps([24.4], [0.4, 0.22]), gamma=GAMMA)
    mean = 0.05 * np.asarray(jaxepi.simulate(SIR, true, START, days=100).incidence["infection"][1:])
    counts = scattered(np.random.default_rng(4), np.tile(mean, (400, 1)), 10)
    beta = Steps([Free(95.0)], [Free(0.3), Free(0.3)])
    found = fitted(counts, beta, times=days, reporting=0.05, noise=NegativeBinomial(10))
    assert abs(found["beta.times[0]"] - 24.4).max() < 6
    assert_honest(found, {"beta.times[0]": 24.4, "beta.values[0]": 0.4, "beta.values[1]": 0.22})
