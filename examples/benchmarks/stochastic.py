"""Gillespie and chain-binomial runs, beside rebop and NumPy.

python examples/benchmarks/stochastic.py [gillespie] [mixed] [gillespie-ages] [binomial]
    [binomial-ages] [--quick]
python examples/benchmarks/stochastic.py --million [--quick]
"""

import resource
import sys
import time
from functools import partial
from typing import Any

import numpy as np
from harness import Row, Timed, main

import jaxepi

SAMPLE = 20  # rebop is timed on one run in twenty.
SIR = dict(beta=0.4865, gamma=1 / 4.1)
SEIR = dict(beta=0.6, sigma=1 / 3, gamma=0.2)
TOWN, CITY, GROUPS = 550_000, 1_000_000, 16
AGES = dict(age=range(GROUPS))


def contacts() -> np.ndarray:
    """Mixing that fades with the gap in age, with spectral radius 1."""
    matrix = 0.2 + np.exp(-np.abs(np.subtract.outer(np.arange(GROUPS), np.arange(GROUPS))))
    return matrix / np.linalg.eigvalsh(matrix).max()


def seeded(population: int, infectives: int, groups: int) -> dict[str, Any]:
    if groups == 1:
        return dict(S=population - infectives, I=infectives)
    first = infectives * (np.arange(groups) == groups // 2)
    return dict(S=population // groups - first, I=first)


def ours(model: jaxepi.Model, parameters: dict, initial: dict, **options: Any) -> Timed:
    groups = np.size(initial["S"])
    if groups > 1:
        model, parameters = jaxepi.stratify(model, AGES), parameters | dict(contacts=contacts())
    return Timed(lambda: jaxepi.simulate(model, parameters, initial, **options))


def gillespie(infectives: int, groups: int, runs: int, size: int) -> Timed:
    initial = seeded(TOWN, infectives, groups)
    return ours(jaxepi.sir(), SIR, initial, days=60, method="gillespie", replicates=runs * size)


def rebop_runs(infectives: int, groups: int, runs: int, sparse: bool) -> Timed:
    import rebop

    system, matrix = rebop.Gillespie(), contacts() if groups > 1 else np.ones((1, 1))
    for i in range(groups):
        for j in range(groups):
            rate = float(SIR["beta"] * matrix[i, j] / (TOWN // groups))
            system.add_reaction(rate, [f"S{i}", f"I{j}"], [f"I{i}", f"I{j}"])
        system.add_reaction(SIR["gamma"], [f"I{i}"], [f"R{i}"])
    initial = {
        f"{name}{i}": int(count)
        for name, counts in seeded(TOWN, infectives, groups).items()
        for i, count in enumerate(np.atleast_1d(counts))
    }

    def run() -> dict[str, np.ndarray]:
        random = np.random.default_rng(0)
        sample = range(max(runs // SAMPLE, 1))
        found = [system.run(initial, 60, 60, rng=random, sparse=sparse) for _ in sample]
        return {
            name: np.array([sum(one[f"{name}{i}"].values for i in range(groups)) for one in found])
            for name in "SIR"
        }

    # A sample has its own luck, so its share of the work is its share of the events.
    whole = events(gillespie(infectives, groups, runs, 1).call()).sum()
    return Timed(run, lambda found: float(events(found).sum() / whole))


def summed(runs: Any, name: str) -> np.ndarray:
    values = np.asarray(runs[name])
    return values.reshape(*values.shape[:2], -1).sum(-1)


def events(runs: Any) -> np.ndarray:
    susceptible = summed(runs, "S")
    return susceptible[:, 0] - susceptible[:, -1] + summed(runs, "R")[:, -1]


def describe_events(name: str, runs: Any) -> str:
    found = events(runs)
    error = found.std() / len(found) ** 0.5
    return f"{found.mean():,.0f} ± {error:,.0f} events a run, {np.mean(found < 1000):.0%} die early"


def binomial(groups: int, runs: int, size: int) -> Timed:
    initial = seeded(CITY, 10, groups)
    return ours(
        jaxepi.seir(),
        SEIR,
        initial,
        days=160,
        method=jaxepi.ChainBinomial(step=1),
        replicates=runs * size,
    )


def numpy_runs(groups: int, runs: int) -> Timed:
    force = SEIR["beta"] / (CITY // groups) * (contacts().T if groups > 1 else 1)
    onset, recovery = -np.expm1([-SEIR["sigma"], -SEIR["gamma"]])

    def run() -> dict[str, np.ndarray]:
        random, initial = np.random.default_rng(0), seeded(CITY, 10, groups)
        s, e, i, r = np.zeros((4, 161, runs, groups), np.int64)
        s[0], i[0] = initial["S"], initial["I"]
        for day in range(160):
            hazard = i[day] @ force if groups > 1 else i[day] * force
            infected = random.binomial(s[day], -np.expm1(-hazard))
            ill, recovered = random.binomial(e[day], onset), random.binomial(i[day], recovery)
            s[day + 1], e[day + 1] = s[day] - infected, e[day] + infected - ill
            i[day + 1], r[day + 1] = i[day] + ill - recovered, r[day] + recovered
        return {name: x.swapaxes(0, 1) for name, x in zip("SEIR", (s, e, i, r), strict=True)}

    return Timed(run)


def describe_peak(name: str, runs: Any) -> str:
    peaks = summed(runs, "I").max(1)
    return f"peak {peaks.mean():,.0f} ± {peaks.std() / len(peaks) ** 0.5:,.0f}"


def gillespie_row(*job: int) -> Row:
    peers = {"rebop, sparse": partial(rebop_runs, *job, True)}
    if job[1] == 1:  # With ages, the dense form is several times slower.
        peers["rebop, dense"] = partial(rebop_runs, *job, False)
    return Row(partial(gillespie, *job), peers, describe_events, repeats=3)


def binomial_row(*job: int) -> Row:
    return Row(partial(binomial, *job), dict(NumPy=partial(numpy_runs, *job)), describe_peak)


def million() -> None:
    """The peak memory as the replicates grow, in one process."""
    jaxepi.configure(cache=False)
    for count in (10**5,) if "--quick" in sys.argv else (10**5, 10**6):
        began, initial = time.perf_counter(), seeded(CITY, 10, 1)
        jaxepi.summarize(
            jaxepi.seir(),
            SEIR,
            initial,
            days=160,
            method=jaxepi.ChainBinomial(step=1),
            replicates=count,
        )
        seconds, peak = (
            time.perf_counter() - began,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
        )
        print(f"{count:,} replicates: {seconds:.1f} s with compiling, peak {peak / 1024:.0f} MB")


if __name__ == "__main__" and "--million" in sys.argv:
    million()
elif __name__ == "__main__":
    main(
        {
            "gillespie": gillespie_row(5, 1, 1000),
            "mixed": gillespie_row(1, 1, 1000),
            "gillespie-ages": gillespie_row(20, GROUPS, 4),
            "binomial": binomial_row(1, 10_000),
            "binomial-ages": binomial_row(GROUPS, 1000),
        }
    )
