"""Slow, plain versions of the early-phase fits, and a series to try them on."""

import numpy as np
from scipy import integrate, optimize, stats

PERIODS = dict(infectious_period=4.1, latent_period=1.9)
# One SEIR outbreak with R0 = 2.747, whose transmission falls by four fifths after 31 rows.
OUTBREAK = np.array(
    [11, 2, 2, 6, 10, 7, 8, 12, 11, 15, 20, 23, 24, 35, 45, 57, 79, 90, 102, 117, 163, 211,
     268, 325, 420, 520, 643, 774, 982, 1282, 1553, 1454, 1058, 820, 683, 589, 519,
     501, 433, 415, 339, 310, 291, 305, 244],
    float,
)  # fmt: skip


def pearson(curve, counts):
    return np.sum((curve - np.cumsum(counts)) ** 2 / curve)


def minimum(loss, start):
    options = dict(xatol=1e-7, fatol=1e-9)
    found = optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    return found.x, found.fun


def growth_fit(counts):
    """The growth in a row, and the loss, by a search over both unknowns."""
    rows = np.arange(len(counts))
    (rate, _), loss = minimum(lambda x: pearson(np.exp(x[0] * rows + x[1]), counts), [0.2, 2])
    return rate, loss


def curve_fit(counts, population, infectious_period, latent_period=None, spacing=1):
    def loss(x):
        r0, seeds = np.exp(x)

        def change(y, t):
            s, e, i = y
            infections = r0 / infectious_period * s * i / population
            onsets = e / latent_period if latent_period else infections
            return -infections, infections - onsets, onsets - i / infectious_period

        times = spacing * np.arange(len(counts))
        s, e, _ = integrate.odeint(change, [population - seeds, 0, seeds], times, rtol=1e-11).T
        return pearson(population - s - e, counts)

    best, least = minimum(loss, [0.7, 2])
    return np.exp(best[0]), least


def chosen_window(loss_of, counts, least=10):
    windows = np.arange(least, len(counts) + 1)
    losses = [loss_of(counts[:window]) for window in windows]
    odds = stats.chi2.logcdf(losses, windows - 2) - stats.chi2.logsf(losses, windows - 2)
    return windows[np.argmin(odds)]
