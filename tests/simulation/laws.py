"""Exact laws of small epidemics, by plain enumeration."""

import itertools
from collections import defaultdict

import numpy as np
from scipy import integrate, stats

from tests.random.goodness import fit_of_counts


def markov_final_size(susceptible, infectious, beta, gamma):
    """The chances of 0 to `susceptible` infections in SIR, along its chain of jumps."""
    size = susceptible + infectious
    chance = np.zeros((susceptible + 1, size + 2))
    chance[susceptible, infectious] = 1
    for s in range(susceptible, -1, -1):
        infect = beta * s / size / (beta * s / size + gamma)
        for i in range(size - s, 0, -1):
            chance[s, i - 1] += chance[s, i] * (1 - infect)
            if s:
                chance[s - 1, i + 1] += chance[s, i] * infect
    return chance[::-1, 0]


def reed_frost_final_size(susceptible, infectious, escape):
    """The same for Reed-Frost, generation by generation."""
    law, going = np.zeros(susceptible + 1), {(susceptible, infectious): 1.0}
    while going:
        before, going = going, defaultdict(float)
        for (s, i), chance in before.items():
            masses = stats.binom.pmf(np.arange(s + 1), s, 1 - escape**i)
            law[susceptible - s] += chance * masses[0]
            for new in range(1, s + 1):
                going[s - new, new] += chance * masses[new]
    return law


def master_equation(initial, jumps, end):
    """The law of the state at `end`. `jumps(t, state)` lists each next state with its rate."""
    states = [initial]
    for state in states:
        states += [to for to, _ in jumps(0.0, state) if to not in states and min(to) >= 0]
    number = {state: index for index, state in enumerate(states)}

    def slope(t, chances):
        change = np.zeros(len(states))
        for state, chance in zip(states, chances, strict=True):
            for to, rate in jumps(t, state):
                if rate:
                    change[number[state]] -= rate * chance
                    change[number[to]] += rate * chance
        return change

    first = np.eye(len(states))[0]
    last = integrate.solve_ivp(slope, (0, end), first, rtol=1e-8, atol=1e-12).y[:, -1]
    return dict(zip(states, np.maximum(last, 0), strict=True))


def sird_histories(state, steps, beta, nu, mu, step=1.0, poisson=False):
    """Every chain-binomial history of (infection, recovery, death), with its chance."""
    if not steps:
        yield (), 1.0
        return

    def leavers(n, hazard):
        p, k = -np.expm1(-step * hazard), np.arange(n + 1)
        if not poisson:
            return stats.binom.pmf(k, n, p)
        return np.append(stats.poisson.pmf(k[:-1], n * p), stats.poisson.sf(n - 1, n * p))

    s, i, gone = state
    infected, removed = leavers(s, beta * i / sum(state)), leavers(i, nu + mu)
    for new, out in itertools.product(np.flatnonzero(infected), range(i + 1)):
        after = (s - new, i + new - out, gone + out)
        onward = list(sird_histories(after, steps - 1, beta, nu, mu, step, poisson))
        for dead, split in enumerate(stats.binom.pmf(range(out + 1), out, mu / (nu + mu))):
            for rest, chance in onward:
                here = infected[new] * removed[out] * split
                yield ((new, out - dead, dead), *rest), here * chance


def fit_to_states(rows, law):
    """The p-value of rows of whole numbers under a mapping from tuples to chances."""
    seen, counts = np.unique(np.asarray(rows).astype(int), axis=0, return_counts=True)
    found = dict(zip(map(tuple, seen.tolist()), counts, strict=True))
    assert set(found) <= set(law)
    return fit_of_counts([found.get(state, 0) for state in law], list(law.values()))


def assert_mean(draws, expected, bias=0.0):
    """Within 4.5 standard errors, and a stated relative `bias` of the comparison itself."""
    draws = np.asarray(draws)
    error = draws.std(0) / np.sqrt(len(draws))
    assert (np.abs(draws.mean(0) - expected) <= 4.5 * error + bias * np.abs(expected)).all()
