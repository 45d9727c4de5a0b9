"""Tests of fit that the random samplers and engines share."""

import numpy as np
from scipy import stats

RARE = 1e-5
"""A correct sampler gives a p-value below this once in 100,000 tests."""


def fit_of_counts(observed, chances):
    """Pearson's p-value, with neighbouring cells pooled until each expects 10 draws."""
    observed, chances = np.asarray(observed), np.asarray(chances)
    assert abs(chances.sum() - 1) < 1e-6
    if observed[chances == 0].any():
        return 0.0
    expected, starts, held = chances / chances.sum() * observed.sum(), [0], 0.0
    beyond = expected[::-1].cumsum()[::-1]
    for index, value in enumerate(expected):
        if held >= 10 and beyond[index] >= 10:
            starts, held = [*starts, index], 0.0
        held += value
    if len(starts) == 1:  # Nearly all the mass is in one cell, so count the draws outside it.
        mode = chances.argmax()
        outside, chance = observed.sum() - observed[mode], np.delete(chances, mode).sum()
        return stats.binomtest(int(outside), int(observed.sum()), chance).pvalue
    pooled = [np.add.reduceat(x, starts) for x in (observed, expected)]
    return stats.chisquare(*pooled).pvalue


def fit_to_chances(draws, chances):
    """`chances` are those of 0, 1, 2, ..."""
    draws = np.ravel(draws)
    assert (draws == np.floor(draws)).all() and draws.min() >= 0 and draws.max() < len(chances)
    return fit_of_counts(np.bincount(draws.astype(int), minlength=len(chances)), chances)


def fit_to_law(draws, law):
    """`law` is a frozen discrete SciPy distribution, cut into about 200 cells."""
    draws = np.ravel(draws).astype(float)
    assert (draws == np.floor(draws)).all()
    assert law.support()[0] <= draws.min() and draws.max() <= law.support()[1]
    spread = np.linspace(-5, 5, 201) * max(law.std(), 1)
    edges = np.unique(np.floor(law.mean() + spread))
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    below = np.diff(law.cdf(edges), prepend=0, append=1)
    above = -np.diff(law.sf(edges), prepend=1, append=0)
    return fit_of_counts(observed, np.where(np.append(edges, np.inf) < law.mean(), below, above))
