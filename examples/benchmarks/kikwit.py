"""The Kikwit posterior: seconds for each effective draw of the slowest parameter.

The peer is single-event Metropolis in Numba on every core, in two forms. The plain one moves an
event to any day and works out the whole likelihood again. The tuned one moves it a short way and
revisits only the days in between, with each day's logarithms kept. Warm-up counts on all sides.
With `--cpu-time` all three run on one core and are charged their CPU time, which suits a busy
machine. `--gemlib PYTHON` compares with gemlib, given the Python of an environment that has it.
"""

import math
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numba
import numpy as np
from harness import Row, Timed, main
from numpyro.distributions import Gamma

import jaxepi
from jaxepi.results.diagnostics import bulk_ess

POPULATION, CASES, DAYS, CONTROL = 5_363_500, 316, 198, 129
NAMES = ("beta.value", "beta.rate", "sigma", "gamma")
PRIOR_RATES = np.array([10.0, 10.0, 12.0, 14.0])  # Every shape is 2.
FIRST_OPEN = (7, 8, 7)  # Undated infections and removals lie from day 8, and onsets from day 9.


def dated_events() -> np.ndarray:
    """Infections, onsets and removals from 1994-12-31 on, shape `(3, DAYS)`."""
    dated = np.zeros((3, DAYS), int)
    for row, column in (1, "onsets"), (2, "deaths"):
        dated[row, 6:] = np.nan_to_num(jaxepi.dataset("ebola_kikwit_1995", column=column).counts)
    return dated


def least_effective(draws: np.ndarray) -> float:
    return min(bulk_ess(one) for one in draws)


def describe(name: str, draws: np.ndarray) -> str:
    expected, sd = np.array([[0.2505, 0.376, 0.0869, 0.1302], [0.030, 0.169, 0.011, 0.015]])
    gap, size = np.abs((draws.mean((1, 2)) - expected) / sd).max(), least_effective(draws)
    assert gap < 0.1 + 4 / math.sqrt(size), f"{name} is {gap:.2f} sd from the reference."
    return f"{size:.0f} effective draws, means within {gap:.2f} sd of the reference"


def ours(size: int, draws: int = 5000) -> Timed:
    """At ten times the size, every count and the population are ten times as large."""
    _, onsets, removals = size * dated_events()
    beta, q, sigma, gamma = (Gamma(2.0, rate) for rate in PRIOR_RATES)
    parameters = dict(beta=jaxepi.Decay(beta, q, CONTROL), sigma=sigma, gamma=gamma)
    events = dict(
        onset=jaxepi.Events(onsets, missing="lower-bound", undated_on=slice(8, None)),
        recovery=jaxepi.Events(removals, missing="lower-bound"),
    )
    initial = dict(S=size * (POPULATION - 1), E=size)

    # The peers keep every sweep. Keeping most of them here too wastes little on thinning.
    options = dict(final_size=size * CASES, chains=2, draws=draws, thin=4)

    def call() -> np.ndarray:
        began = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxepi.JaxepiWarning)
            found = jaxepi.reconstruct(jaxepi.seir(), parameters, initial, events, **options)
        spent, table = time.perf_counter() - began, found.table()
        print(
            f"{size * CASES:,} cases: {spent:.1f} s, {found.settings['thin']} sweeps a draw, "
            f"{table['ess'].min():.0f} effective draws, R-hat {table['rhat'].max():.3f}, "
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB so far",
            file=sys.stderr,
        )
        return np.array([found[name] for name in NAMES])

    return Timed(call, least_effective)


@numba.njit(fastmath=True, inline="always")
def _log_choose(n: int, k: int, table: np.ndarray) -> float:
    return table[n] - table[k] - table[n - k]


@numba.njit(fastmath=True)
def _keep_logs(theta: np.ndarray, force: np.ndarray, rest: np.ndarray) -> None:
    for t in range(DAYS):
        force[t] = theta[0] * math.exp(-theta[1] * max(t - CONTROL, 0)) / POPULATION
    rest[0], rest[1] = math.log(-math.expm1(-theta[2])), theta[2]
    rest[2], rest[3] = math.log(-math.expm1(-theta[3])), theta[3]


@numba.njit(fastmath=True)
def _days(
    first: int, last: int, counts: np.ndarray, state: np.ndarray, kept: tuple, out: np.ndarray
) -> float:
    """The log likelihood of these days, each also written to `out`. The susceptibles' binomial
    coefficients multiply to a constant over the outbreak, apart from the counts' factorials."""
    force, rest, table = kept
    total = 0.0
    for t in range(first, last + 1):
        s, e, i = state[0, t], state[1, t], state[2, t]
        b, c, d = counts[0, t], counts[1, t], counts[2, t]
        if c > e or d > i or (b > 0 and i == 0):
            return -1e300
        term = -(s - b) * force[t] * i
        if b > 0:
            term += b * math.log(-math.expm1(-force[t] * i)) - table[b]
        term += _log_choose(e, c, table) + c * rest[0] - (e - c) * rest[1]
        term += _log_choose(i, d, table) + d * rest[2] - (i - d) * rest[3]
        out[t] = term
        total += term
    return total


@numba.njit(inline="always")
def _shift(flow: int, old: int, new: int, counts: np.ndarray, state: np.ndarray) -> None:
    counts[flow, old] -= 1
    counts[flow, new] += 1
    sign = 1 if new < old else -1
    for t in range(min(old, new) + 1, max(old, new) + 1):
        state[flow, t] -= sign
        state[flow + 1, t] += sign


@numba.njit(fastmath=True)
def _chain(dated: np.ndarray, start: np.ndarray, sweeps: int, tuned: bool, seed: int) -> np.ndarray:
    np.random.seed(seed)
    counts, state = start.copy(), np.zeros((4, DAYS), np.int64)
    state[0, 0], state[1, 0] = POPULATION - 1, 1
    for t in range(DAYS - 1):
        state[:, t + 1] = state[:, t]
        state[:3, t + 1] -= counts[:, t]
        state[1:, t + 1] += counts[:, t]
    spare = counts - dated
    events = np.array([(f, t) for f in range(3) for t in range(DAYS) for _ in range(spare[f, t])])
    table = np.array([math.lgamma(n + 1) for n in range(2 * CASES)])
    kept = (np.zeros(DAYS), np.zeros(4), table)
    theta, steps = np.array([0.25, 0.35, 0.09, 0.13]), np.array([0.14, 0.7, 0.14, 0.14])
    terms, trial, draws = np.zeros(DAYS), np.zeros(DAYS), np.zeros((4, sweeps))
    _keep_logs(theta, kept[0], kept[1])
    _days(0, DAYS - 1, counts, state, kept, terms)
    for sweep in range(sweeps):
        for j in range(len(events)):
            flow, old = events[j]
            new = old + np.random.randint(-20, 21) if tuned else np.random.randint(DAYS)
            if new == old or not FIRST_OPEN[flow] <= new < DAYS:
                continue
            first, last = (min(old, new), max(old, new)) if tuned else (0, DAYS - 1)
            # An event is picked, not a day, so crowded days are left more often.
            odds = (counts[flow, new] - dated[flow, new] + 1) / (
                counts[flow, old] - dated[flow, old]
            )
            _shift(flow, old, new, counts, state)
            gain = _days(first, last, counts, state, kept, trial) - terms[first : last + 1].sum()
            if gain > -700 and np.random.random() < odds * math.exp(min(gain, 700)):
                terms[first : last + 1], events[j, 1] = trial[first : last + 1], new
            else:
                _shift(flow, new, old, counts, state)
        for k in range(4):
            before, step = theta[k], steps[k] * np.random.normal()
            theta[k] *= math.exp(step)
            _keep_logs(theta, kept[0], kept[1])
            gain = _days(0, DAYS - 1, counts, state, kept, trial) - terms.sum()
            if math.log(np.random.random()) < gain + 2 * step - PRIOR_RATES[k] * (
                theta[k] - before
            ):
                terms[:] = trial
            else:
                theta[k] = before
        _keep_logs(theta, kept[0], kept[1])
        draws[:, sweep] = theta
    return draws


@numba.njit(parallel=True)
def _chains(dated: np.ndarray, start: np.ndarray, sweeps: int, tuned: bool, cores: int) -> Any:
    draws = np.zeros((4, cores, sweeps))
    for chain in numba.prange(cores):
        draws[:, chain] = _chain(dated, start, sweeps, tuned, chain)
    return draws[:, :, sweeps // 10 :]


def possible_outbreak(dated: np.ndarray) -> np.ndarray:
    """The peers start from one that jaxepi finds, outside the timing."""
    events = dict(
        onset=jaxepi.Events(dated[1], undated_on=slice(8, None)), recovery=jaxepi.Events(dated[2])
    )
    parameters = dict(beta=0.25, sigma=0.09, gamma=0.13)
    initial = dict(S=POPULATION - 1, E=1)
    outbreak = jaxepi.Augmentation(jaxepi.seir(), parameters, initial, events, final_size=CASES)
    return np.asarray(outbreak.initial_events(), int)


def peer(tuned: bool, sweeps: int) -> Timed:
    dated = dated_events()
    start, cores = possible_outbreak(dated), numba.get_num_threads()
    return Timed(lambda: _chains(dated, start, sweeps, tuned, cores), least_effective)


PEERS = {"Numba, plain": lambda: peer(False, 20_000), "Numba, tuned": lambda: peer(True, 50_000)}


def by_cpu_time() -> None:
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    numba.set_num_threads(1)
    jaxepi.configure()
    ours(1, draws=4).call()  # To compile.
    peer(True, 10).call()
    rates = {}
    for name, build in {"jaxepi": lambda: ours(1), **PEERS}.items():
        timed, began = build(), time.process_time()
        draws = timed.call()
        spent = time.process_time() - began
        rates[name] = least_effective(draws) / spent
        print(
            f"{name}: {spent:.1f} s, {rates[name]:.1f} a second, ratio "
            f"{rates['jaxepi'] / rates[name]:.1f}×; {describe(name, draws)}",
            flush=True,
        )


def beside_gemlib(python: str) -> None:
    jaxepi.configure()
    dated, script = dated_events(), Path(__file__).with_name("kikwit_gemlib.py")
    given = dict(dated=dated, start=possible_outbreak(dated), population=POPULATION)
    with tempfile.TemporaryDirectory() as folder:
        problem, *results = (Path(folder, f"{name}.npz") for name in ("problem", 0, 1))
        np.savez(problem, control=CONTROL, prior_rates=PRIOR_RATES, first_open=FIRST_OPEN, **given)
        chains = [subprocess.Popen([python, script, problem, out, out.stem]) for out in results]
        assert not any([chain.wait() for chain in chains])
        found = [dict(np.load(out)) for out in results]
    theirs = np.stack([one["draws"] for one in found], 1), max(one["seconds"] for one in found)
    (call := ours(1).call)()  # To compile.
    began = time.perf_counter()
    both = dict(jaxepi=(call(), time.perf_counter() - began), gemlib=theirs)
    for name, (draws, spent) in both.items():
        rate = least_effective(draws) / spent
        print(f"{name}: {spent:.1f} s, {rate:.2f} a second; {describe(name, draws)}", flush=True)


if __name__ == "__main__":
    if "--gemlib" in sys.argv:
        beside_gemlib(sys.argv[-1])
    elif "--cpu-time" in sys.argv:
        by_cpu_time()
    else:
        main({"kikwit": Row(ours, PEERS, describe, repeats=1)})
