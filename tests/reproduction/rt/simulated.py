"""Outbreaks from the renewal equation, by plain loops that share nothing with the estimators."""

import numpy as np
from scipy import stats

import jaxepi

INTERVAL = np.append(0, np.diff(stats.gamma(4, scale=1.1).cdf(np.arange(20))))
INTERVAL /= INTERVAL.sum()
DELAY = np.diff(stats.gamma(4, scale=1.5).cdf(np.arange(31)))
DELAY /= DELAY.sum()
WEEK = np.array([1.3, 1.2, 1.1, 1.1, 1.0, 0.8, 0.5])
DAYS, LEAD = 119, 50


def paths(kind, count, random):
    """Rt on `(outbreak, day)`, from `LEAD` days before the first count."""
    day, each = np.arange(-LEAD, DAYS), (count, 1)
    if kind == "steady":
        return random.uniform(0.92, 1.12, each) + 0 * day
    if kind == "drifting":
        phase = 2 * np.pi * (day / random.uniform(60, 150, each) + random.random(each))
        return np.exp(0.22 * np.sin(phase))
    first, second = random.integers(20, 45, each), random.integers(65, 100, each)
    return np.select([day < 0, day < first, day < second], [1.0, 1.3, 0.75], 1.15)


def outbreaks(rt, random, level=200, dispersion=10, delay=DELAY, week=WEEK):
    """The reports, and the infections of the same days. With no `dispersion` they are Poisson."""
    infections = np.full((len(rt), len(INTERVAL) + rt.shape[1]), float(level))
    for day in range(rt.shape[1]):
        past = infections[:, day + 1 : day + len(INTERVAL)] @ INTERVAL[:0:-1]
        infections[:, day + len(INTERVAL)] = random.poisson(rt[:, day] * past)
    days = rt.shape[1] - LEAD
    means = np.array([np.convolve(x, delay)[: len(x)][-days:] for x in infections])
    means *= np.resize(week, days)
    if dispersion:
        means *= random.gamma(dispersion, 1 / dispersion, means.shape)
    return random.poisson(means).astype(float), infections[:, -days:]


def by_week(counts):
    sums = counts.reshape(len(counts), -1, 7).sum(2)
    return jaxepi.Cases(sums, 6 + 7 * np.arange(sums.shape[1]))


def branching(rt, random, seeds=0, imported=0, k=None, interval=INTERVAL):
    """Local cases on `(outbreak, day)`. The `seeds` are the first day's, and `k` superspreads."""
    cases, infectious = np.zeros(rt.shape), np.zeros(rt.shape)
    imported = np.broadcast_to(imported, rt.shape)
    for day in range(rt.shape[1]):
        lags = np.arange(1, min(day + 1, len(interval)))
        cases[:, day] = random.poisson(rt[:, day] * (infectious[:, day - lags] @ interval[lags]))
        cases[:, day] += seeds * (day == 0)
        new = cases[:, day] + imported[:, day]
        infectious[:, day] = new if k is None else random.gamma(k * new, 1 / k)
    return cases


_PLAIN = dict(delay=[1], week=[1], dispersion=None)
REPORTS = {
    "Poisson": _PLAIN,
    "Poisson reports": _PLAIN,
    "dispersion 10": _PLAIN | dict(dispersion=10),
    "dispersion 3": _PLAIN | dict(dispersion=3),
    "weekdays": dict(delay=[1], dispersion=None, level=5000),
    "weekdays and dispersion 10": dict(delay=[1]),
    "five a day": dict(delay=[1], level=5),
    "a million a day": dict(delay=[1], dispersion=100, level=1e6),
}
OUTBREAKS = ("mid-outbreak", "after the last case", "weekly", "ten days", "sparse", "imported")


def scenario(name, count, random):
    """Counts, the true Rt on their days, and the further arguments of `estimate_rt`."""

    def steady(value, days=DAYS):
        return np.full((count, days), float(value))

    if name in REPORTS:
        rt = paths("steady", count, random)
        reports, infections = outbreaks(rt, random, **REPORTS[name])
        return infections if name == "Poisson" else reports, rt[:, LEAD:], {}
    if name == "mid-outbreak":
        return random.poisson(steady(100, 42)), steady(1, 42), {}
    if name == "after the last case":
        return branching(steady(0.6), random, 100), steady(0.6), {}
    if name == "weekly":
        return by_week(branching(steady(2.5, 49), random, 10)), steady(2.5, 49), {}
    if name == "ten days":
        counts = outbreaks(steady(1.3, LEAD + 10), random, level=10, delay=[1])[0]
        return counts, steady(1.3, 10), {}
    if name == "sparse":
        return branching(steady(1), random, 5), steady(1), {}
    if name == "imported":
        imported = random.poisson(steady(5))
        return branching(steady(0.7), random, 0, imported), steady(0.7), dict(imported=imported)
    if name == "superspreading":
        return branching(steady(1.1), random, 200, k=0.2), steady(1.1), {}
    assert name == "a sudden end"
    rt = np.where(np.arange(DAYS) < 20, steady(2), 0.3)
    return branching(rt, random, 5), rt, {}


def cover_and_width(found, rt):
    """Over the reliable estimates: the share that hold the truth, and their median width."""
    inside = (found.lower < rt) & (rt < found.upper)
    return inside[found.reliable].mean(), np.median((found.upper - found.lower)[found.reliable])
