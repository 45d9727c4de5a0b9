"""What priors, missing data and the wrong model do to estimates from a simulated outbreak.

These are the experiments of the dissertation "Modelos SEIR com taxa de remoção não homogênea"
(Universidade Estadual de Campinas, 2011). The disease is like Ebola, and its removal rate
is constant or doubles on day 130.
"""

import argparse
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from numpyro.distributions import DiscreteUniform, Gamma

import jaxepi

DAYS, CONTROL, INITIAL = 200, 130, dict(S=5_363_499, E=1)
REMOVAL = dict(constant=1 / 7.2, changing=jaxepi.Steps([130], [1 / 7.2, 2 / 7.2]))
DAILY = dict(method=jaxepi.ChainBinomial(step=1), start=0)
TYPICAL_SIZE = dict(constant=72, changing=121)
PRIORS = {  # Shapes and rates for beta, q, sigma, gamma, and gamma after a change.
    "vague": [(2, 10), (2, 10), (2, 12), (2, 14), (4, 14)],
    "informative": [(20, 100), (2, 10), (20, 120), (20, 140), (4, 14)],
    "off-center": [(20, 40)] * 5,
}
NAMES = {"beta.value": "beta", "beta.rate": "q", "gamma.times[0]": "s1"}
NAMES |= {"gamma.values[0]": "gamma1", "gamma.values[1]": "gamma2"}


def truth(kind: str) -> dict[str, object]:
    return dict(beta=jaxepi.Decay(0.2, 0.2, CONTROL), sigma=1 / 6.1, gamma=REMOVAL[kind])


def outbreaks(kind: str) -> dict[str, np.ndarray]:
    """Each flow's daily events, shape (outbreak, day), in those of 3,000 runs that have ended."""
    runs = jaxepi.simulate(jaxepi.seir(), truth(kind), INITIAL, days=DAYS, **DAILY, replicates=3000)
    over = np.asarray(runs["E"][:, -1] + runs["I"][:, -1] == 0)
    # A trajectory's incidence at time t + 1 is what happened on day t.
    return {name: np.asarray(x, int)[over, 1:] for name, x in runs.incidence.items()}


def typical_outbreak(kind: str) -> dict[str, np.ndarray]:
    """One whose size is nearest to that of the dissertation's."""
    events = outbreaks(kind)
    chosen = np.argmin(np.abs(events["recovery"].sum(1) - TYPICAL_SIZE[kind]))
    return {name: x[chosen] for name, x in events.items()}


def last_day(outbreak: dict[str, np.ndarray]) -> int:
    return int(np.flatnonzero(outbreak["recovery"])[-1])


def records(outbreak: dict[str, np.ndarray]) -> dict[str, dict[str, object]]:
    random = np.random.default_rng(0)
    return {
        "complete": outbreak,
        "infections unseen": {name: outbreak[name] for name in ("onset", "recovery")},
        "dates lost too": dict(
            onset=jaxepi.Events(random.binomial(outbreak["onset"], 0.92)),
            recovery=jaxepi.Events(random.binomial(outbreak["recovery"], 0.75)),
        ),
    }


def unknowns(model: str, priors: str, days: tuple[int, int] = (1, DAYS - 1)) -> dict[str, object]:
    """`days` is the range of the change point, if the model has one."""
    beta, q, sigma, gamma, later = (Gamma(*pair) for pair in PRIORS[priors])
    if model == "changing":
        gamma = jaxepi.Steps([DiscreteUniform(*days)], [gamma, later])
    return dict(beta=jaxepi.Decay(beta, q, CONTROL), sigma=sigma, gamma=gamma)


def fit(
    parameters: dict[str, object], events: dict[str, object], size: int, **options: object
) -> jaxepi.Reconstruction:
    options = dict(chains=2, warmup=500) | options
    return jaxepi.reconstruct(
        jaxepi.seir(), parameters, INITIAL, events, final_size=size, **options
    )


def trials(kind: str, last: int) -> Iterator[tuple[str, str, str, dict[str, object]]]:
    """The model, the record, the name of the priors, and the unknowns."""
    for record in "complete", "infections unseen", "dates lost too":
        for priors in PRIORS:
            yield kind, record, priors, unknowns(kind, priors, (1, last))
    for record in "complete", "dates lost too":
        other = "constant" if kind == "changing" else "changing"
        yield other, record, "vague", unknowns(other, "vague", (1, last))
        yield "changing", record, "vague, s1 from 100", unknowns("changing", "vague", (100, last))


def main(out: Path, quick: bool) -> None:
    tables = {}
    for kind in list(REMOVAL)[: 1 if quick else 2]:
        outbreak = typical_outbreak(kind)
        size, known = int(outbreak["recovery"].sum()), records(outbreak)
        print(f"A {kind} removal rate: {size} cases in {last_day(outbreak) + 1} days")
        for model, record, priors, parameters in islice(
            trials(kind, last_day(outbreak)), 3 if quick else None
        ):
            found = fit(parameters, known[record], size)
            table = found.table().rename(NAMES)
            tables[f"{kind}, {size} cases", model, record, priors] = table
            means = (f"{name} {row.value:.3f} ({row.sd:.3f})" for name, row in table.iterrows())
            dic = f"; DIC {found.dic()['value']:.1f}" if record == "complete" else ""
            print(f"  {model} model, {record}, {priors}: {', '.join(means)}{dic}", flush=True)
    pd.concat(tables, names=["truth", "model", "record", "priors"]).to_csv(
        out / "ebola_experiments.csv"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="The folder for the results.")
    parser.add_argument("--quick", action="store_true", help="Only the priors, on complete data.")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    main(arguments.out, arguments.quick)
