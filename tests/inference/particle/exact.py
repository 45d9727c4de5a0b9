"""A daily chain-binomial SIR so small that every state can be summed over."""

import numpy as np
from scipy import stats

import jaxepi

PEOPLE, INITIAL, REPORTING = 14, dict(S=12, I=2), 0.7
TIMES = np.array([2, 4, 5, 8, 9, 12])
COUNTS = np.array([1, 2, np.nan, 3, 0, 1])
DAILY = dict(start=0, method=jaxepi.ChainBinomial(step=1))

S, I = np.array([(s, i) for s in range(13) for i in range(PEOPLE - s + 1)]).T
INFECTED = S[:, None] - S
RECOVERED = (S + I)[:, None] - (S + I)


def observed(counts=COUNTS, times=TIMES, reporting=REPORTING):
    how = dict(incidence="recovery", reporting=reporting, noise=jaxepi.Binomial())
    return jaxepi.Observed(counts, times, period="gap", **how)


def factors(beta, gamma, counts, times):
    """For each period, the chance of each change of state together with its count."""
    day = stats.binom.pmf(INFECTED, S[:, None], -np.expm1(-beta * I[:, None] / PEOPLE))
    day *= stats.binom.pmf(RECOVERED, I[:, None], -np.expm1(-gamma))
    for count, days in zip(counts, np.diff(times, prepend=0), strict=True):
        seen = 1 if np.isnan(count) else stats.binom.pmf(count, np.maximum(RECOVERED, 0), REPORTING)
        yield np.linalg.matrix_power(day, days) * seen


def forward(beta, gamma, counts=COUNTS, times=TIMES):
    """The joint chance of each state and the counts so far, on `(time, state)`."""
    rows = [(INITIAL["S"] == S) & (INITIAL["I"] == I)]
    for factor in factors(beta, gamma, counts, times):
        rows.append(rows[-1] @ factor)
    return np.array(rows[1:])


def log_likelihood(beta, gamma):
    return np.log(forward(beta, gamma)[-1].sum())


def smoothed(beta, gamma):
    """The chance of each state given all the counts, times the likelihood."""
    later = [np.ones(len(S))]
    for factor in list(factors(beta, gamma, COUNTS, TIMES))[:0:-1]:
        later.insert(0, factor @ later[0])
    return forward(beta, gamma) * later
