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
