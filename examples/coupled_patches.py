"""Recover beta and the coupling of 20 towns in a ring, by the iterated block filter.

The outbreak is simulated by Gillespie's method. It starts in four towns, and half of each week's
cases are reported.
"""

import argparse
from pathlib import Path

import numpy as np

import jaxepi
from jaxepi import Derived, Free

TOWNS, WEEKS = 20, np.arange(7, 85, 7)
NEIGHBOURS = (np.roll(np.eye(TOWNS), 1, 0) + np.roll(np.eye(TOWNS), -1, 0)) / 2
TRUTH = dict(beta=0.5, coupling=0.1)

model = jaxepi.stratify(jaxepi.sir(), dict(patch=range(TOWNS)))
contacts = Derived(lambda p: (1 - p.coupling) * np.eye(TOWNS) + p.coupling * NEIGHBOURS)
known = dict(gamma=0.25, contacts=contacts)
initial = dict(S=np.full(TOWNS, 2000), I=10 * (np.arange(TOWNS) % 5 == 0))


def reports(weeks: np.ndarray) -> jaxepi.Observed:
    run = jaxepi.simulate(model, known | TRUTH, initial, times=weeks, start=0, method="gillespie")
    table = np.random.default_rng(0).poisson(0.5 * np.asarray(run.incidence["infection"])).T
    how = dict(incidence="infection", reporting=0.5, noise=jaxepi.Poisson())
    return jaxepi.Observed(table, weeks, by="patch", **how)


def main(out: Path, quick: bool) -> None:
    out.mkdir(parents=True, exist_ok=True)
    rates, seen = (
        known | dict(beta=Free(1), coupling=Free(0.3, 0, 1)),
        reports(WEEKS[: 2 if quick else None]),
    )
    how = dict(start=0, method="binomial", blocks="patch", starts=4, max_steps=25)
    fitted = jaxepi.fit(model, rates, initial, seen, **how)
    print(f"The truth is {TRUTH}.")
    print(fitted.table().loc[list(TRUTH)])
    fitted.plot().savefig(out / "fitted.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/coupled_patches"))
    parser.add_argument("--quick", action="store_true", help="only the first two weeks")
    jaxepi.configure()
    main(**vars(parser.parse_args()))
