"""Outbreak sizes, the published move's acceptance and memory, and whether DIC finds a change.

These go with `ebola_experiments.py`, and repeat Figures 4, 11 to 13 and 27 and Tables 3 and 14 of
"Modelos SEIR com taxa de remoção não homogênea" (Universidade Estadual de Campinas, 2011).
"""

import argparse
from pathlib import Path

import ebola_experiments as design
import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jaxepi

PUBLISHED_QUANTILE = dict(constant=0.655, changing=0.684)  # Of its typical outbreak's size.
PUBLISHED_ACCEPTANCE = {2: 0.13, 5: 0.03, 7: 0.01}  # By the number of events moved.


def sizes(runs: int, out: Path) -> pd.DataFrame:
    figure, rows = Figure(figsize=(8, 3), layout="constrained"), {}
    for axes, (kind, typical) in zip(
        figure.subplots(1, 2), design.TYPICAL_SIZE.items(), strict=True
    ):
        given = dict(design.DAILY, times=[2 * design.DAYS], replicates=runs)
        ends = jaxepi.simulate(jaxepi.seir(), design.truth(kind), design.INITIAL, **given)
        size = np.asarray(ends["R"][:, 0])
        rows[kind] = dict(size=typical, quantile=np.mean(size <= typical))
        rows[kind] |= dict(published=PUBLISHED_QUANTILE[kind], under_10=np.mean(size < 10))
        rows[kind] |= dict(q75=np.quantile(size, 0.75), q95=np.quantile(size, 0.95))
        axes.hist(size, np.arange(0.5, np.quantile(size, 0.75) + 5, 5), log=True)
        axes.axvline(typical, color="C1")
        axes.set(title=f"A {kind} removal rate", xlabel="Final size, up to its third quartile")
        axes.set_ylabel("Outbreaks")
    figure.savefig(out / "ebola_sizes.png", dpi=130)
    return pd.DataFrame(rows).T


def acceptance(out: Path, quick: bool) -> pd.DataFrame:
    """With the infections unseen. Each move starts from a posterior draw, so none is warm-up."""
    outbreak = design.typical_outbreak("constant")
    # The move proposes any day of the record, which in the dissertation ends with the outbreak.
    outbreak = {name: x[: design.last_day(outbreak) + 1] for name, x in outbreak.items()}
    seen, size = design.records(outbreak)["infections unseen"], int(outbreak["recovery"].sum())
    parameters = design.unknowns("constant", "vague")
    for method in ["gibbs"] if quick else ["metropolis", "gibbs"]:
        found = design.fit(parameters, seen, size, method=method, draws=4000, thin=1)
        found.plot("autocorrelation").savefig(out / f"ebola_autocorrelation_{method}.png", dpi=130)
        print(f"{method}: {found.table()['ess'].min():.0f} effective draws in 8,000 sweeps")
    pieces = jaxepi.Augmentation(jaxepi.seir(), parameters, design.INITIAL, seen, final_size=size)
    values = {name: found[name].ravel()[::8] for name in pieces.priors}
    events = np.stack([np.concatenate(x)[::8] for x in found.events.values()], axis=1)

    def accepted(moved: int) -> float:
        def step(draw: tuple) -> jax.Array:
            key, values, events = draw
            kernel = pieces.kernel(values, method="metropolis", moved=moved)
            return kernel.step(key, kernel.init(events))[1].acceptance_rate[0]

        keys = jax.random.split(jax.random.key(0), len(events))
        return float(jax.lax.map(step, (keys, values, events)).mean())

    table = pd.DataFrame(dict(published=PUBLISHED_ACCEPTANCE)).rename_axis("events moved")
    table = table.head(1) if quick else table
    return table.assign(accepted=[accepted(moved) for moved in table.index])


def dic_study(count: int) -> pd.DataFrame:
    """On complete records of outbreaks that outlast the start of control."""
    rows = {}
    for kind in design.REMOVAL:
        events, gains = design.outbreaks(kind), []
        for index in np.flatnonzero(events["recovery"][:, design.CONTROL :].any(1))[:count]:
            outbreak = {name: x[index] for name, x in events.items()}
            size, days = int(outbreak["recovery"].sum()), (1, design.last_day(outbreak))
            constant, changing = (
                design.fit(design.unknowns(model, "vague", days), outbreak, size).dic()["value"]
                for model in design.REMOVAL
            )
            gains.append(constant - changing)
        gain = pd.Series(gains)
        rows[kind] = dict(outbreaks=len(gain), change_wins=(gain > 0).mean())
        rows[kind] |= dict(by_over_2=(gain > 2).mean(), median_gain=gain.median())
    return pd.DataFrame(rows).T.rename_axis("true removal rate")


def main(out: Path, quick: bool) -> None:
    def show(name: str, table: pd.DataFrame) -> None:
        print(f"{table.round(3).to_string()}\n", flush=True)
        table.to_csv(out / f"ebola_{name}.csv")

    show("sizes", sizes(3000 if quick else 100_000, out))
    show("acceptance", acceptance(out, quick))
    if not quick:
        show("dic", dic_study(200))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="The folder for the results.")
    parser.add_argument("--quick", action="store_true", help="Fewer runs, and no DIC study.")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    main(arguments.out, arguments.quick)
