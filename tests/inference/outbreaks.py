"""Surveillance data from a plain NumPy model, many series at once."""

import numpy as np
from scipy import special

PEOPLE, SEED, GAMMA = 1e6, 50.0, 0.25
START = dict(S=PEOPLE - SEED, I=SEED)
WEEK = np.array([0.7, 1.1, 1.3, 1.2, 1.2, 0.9, 0.6])


def infections(beta, people=PEOPLE, seed=SEED):
    """On days 1, 2, ..., from each day's beta, shape `(series, day)`. By RK4."""
    state, new = np.stack(np.broadcast_arrays(people - seed + 0 * beta[:, 0], seed)), []

    def slope(state, rate):
        flow = rate * state[0] * state[1] / people
        return np.stack([-flow, flow - GAMMA * state[1]])

    for rate in beta.T:
        before = state[0]
        for _ in range(8):
            a = slope(state, rate)
            b = slope(state + a / 16, rate)
            c = slope(state + b / 16, rate)
            state = state + (a + 2 * b + 2 * c + slope(state + c / 8, rate)) / 48
        new.append(before - state[0])
    return np.array(new).T


def late(new, mean, sd):
    edges = np.arange(new.shape[1])[:, None] - (np.arange(200) + 0.5) / 200
    shares = [
        special.gammainc((mean / sd) ** 2, np.maximum(edges + x, 0) * mean / sd**2) for x in (0, 1)
    ]
    return np.convolve(new[0], (shares[1] - shares[0]).mean(1))[None, : new.shape[1]]


def walks(random, first, sd, series, weeks):
    steps = np.reshape(sd, (-1, 1)) * random.normal(size=(series, weeks)) * (np.arange(weeks) > 0)
    return np.reshape(first, (-1, 1)) * np.exp(steps.cumsum(1))


def scattered(random, mean, dispersion):
    return random.negative_binomial(dispersion, dispersion / (dispersion + mean))
