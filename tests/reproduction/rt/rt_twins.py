"""Slow, plain versions of the Rt estimators, written straight from their definitions."""

import numpy as np
from scipy import stats


def pressure(cases, interval):
    return np.array(
        [sum(w * cases[t - s] for s, w in enumerate(interval) if s <= t) for t in range(len(cases))]
    )


def cori(local, imported, interval, start, end, prior_mean=5.0, prior_sd=5.0):
    """The posterior on rows `start` to `end`. Unknown rows give no evidence."""
    seen = np.flatnonzero(~np.isnan(local))
    bridged = np.interp(np.arange(len(local)), seen, local[seen])
    rows = [t for t in seen if start <= t <= end]
    shape = (prior_mean / prior_sd) ** 2 + local[rows].sum()
    rate = prior_mean / prior_sd**2 + pressure(bridged + imported, interval)[rows].sum()
    return stats.gamma(shape, scale=1 / rate)


def wallinga_teunis(local, imported, interval, start, end):
    """The mean and sd, over all trees, of the offspring for each case in a window."""
    cases = local + imported
    total, size = pressure(cases, interval), cases[start : end + 1].sum()
    inside = np.where((np.arange(len(cases)) >= start) & (np.arange(len(cases)) <= end), cases, 0)
    chance = np.divide(pressure(inside, interval), total, np.zeros(len(cases)), where=total > 0)
    return local @ chance / size, np.sqrt(max(local @ (chance * (1 - chance)), 0)) / size


def kernel(
    C,
    D,
    N,
    recovered=None,
    *,
    recovery_delay=14,
    min_cases=50,
    bandwidth=None,
    one_sided=False,
    shrinkage=0.0,
    recovery_rate=1 / 14,
    death_rate=1 / 14,
    recovery_probability=0.98,
):
    days = len(C)
    proxy = [(C[t - recovery_delay] if t >= recovery_delay else 0) - D[t] for t in range(days)]
    R = np.array(proxy) if recovered is None else recovered
    S, I = N - C, C - D - R
    first = int(np.argmax(min_cases <= C))
    j = np.array([day for day in range(first, days - 1) if I[day] > 0])
    b = (C[j + 1] - C[j]) / (S[j] * I[j] / N)
    v, m = (R[j + 1] - R[j]) / I[j], (D[j + 1] - D[j]) / I[j]
    beta, nu, mu = np.full((3, days), np.nan)
    for t in range(first + one_sided, days):
        H = bandwidth or ((t + 1 if one_sided else days) - first) ** 0.4
        weights = np.exp(-(((t - j) / H) ** 2) / 2) * ((j < t) if one_sided else 1)
        beta[t], nu[t], mu[t] = (np.average(ratio, weights=weights) for ratio in (b, v, m))
    nu = (1 - shrinkage) * nu + shrinkage * recovery_rate * recovery_probability
    mu = (1 - shrinkage) * mu + shrinkage * death_rate * (1 - recovery_probability)
    with np.errstate(divide="ignore"):
        value = np.where(nu + mu > 1e-15, beta / (nu + mu) * S / N, np.nan)
    return dict(value=value, beta=beta, nu=nu, mu=mu, S=S, I=I, R=R, D=D)


def renewal_outbreaks(rt, interval, count, rng, seeds=30):
    """Poisson counts with a known Rt, shape `(count, time)`."""
    cases = np.zeros((count, len(rt)))
    cases[:, 0] = seeds
    for t in range(1, len(rt)):
        lags = np.arange(1, min(t + 1, len(interval)))
        cases[:, t] = rng.poisson(rt[t] * cases[:, t - lags] @ np.asarray(interval)[lags])
    return cases


def sird_outbreaks(beta, nu, mu, N, count, rng, seeds=2000):
    """Cumulative cases, deaths and recoveries with Poisson steps, each `(count, time)`."""
    C, D, R = np.zeros((3, count, len(beta)))
    C[:, 0] = seeds
    for t in range(len(beta) - 1):
        I = C[:, t] - D[:, t] - R[:, t]
        C[:, t + 1] = C[:, t] + rng.poisson(beta[t] * (N - C[:, t]) * I / N)
        R[:, t + 1] = R[:, t] + rng.poisson(nu * I)
        D[:, t + 1] = D[:, t] + rng.poisson(mu * I)
    return C, D, R
