"""The simulation study of a master's dissertation on four estimators of R0, table by table.

Each figure is printed beside the published one. T1 is the window that the chi-square rule of
`growth` chooses, and T2 that of `curve`. `r0_open_questions.py` goes on from where the study stops.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import jaxepi

POPULATION, INFECTIOUS, LATENT = 550_000, 4.1, 1.9
WINDOWS = {"T1": "growth", "T2": "curve", "30": 30}

# Median and MSE, for windows of 4 to 9 days, of 10 to 20, of over 20, and for all.
TABLE_4_2 = {
    "growth T1": [(2.421, 0.345), (2.042, 0.064), (1.984, 0.023), (2.107, 0.190)],
    "growth T2": [(2.461, 0.346), (1.974, 0.070), (1.985, 0.019), (2.201, 0.238)],
    "curve T1": [(2.179, 0.306), (1.913, 0.143), (1.974, 0.042), (1.998, 0.206)],
    "curve T2": [(2.163, 0.261), (1.842, 0.186), (1.989, 0.035), (2.008, 0.223)],
    "sequential T1": [(1.686, 0.239), (1.893, 0.086), (1.961, 0.044), (1.835, 0.152)],
    "sequential T2": [(1.556, 0.341), (1.859, 0.096), (1.963, 0.042), (1.698, 0.244)],
}
# Tables 4.3 and 4.5: median, MSE and 90% coverage, for windows of 10 to 20 days and of over 20.
SPLITS = dict(
    SIR={
        "growth T1": [(2.113, 0.066, 0.699), (1.976, 0.018, 0.888)],
        "growth T2": [(2.082, 0.057, 0.712), (1.980, 0.022, 0.941)],
        "curve T1": [(2.030, 0.122, 0.704), (1.973, 0.032, 0.878)],
        "curve T2": [(1.975, 0.115, 0.789), (1.976, 0.043, 0.776)],
        "sequential T1": [(1.900, 0.080, 0.941), (1.953, 0.035, 0.934)],
        "sequential T2": [(1.870, 0.146, 0.934), (1.990, 0.016, 0.976)],
    },
    SEIR={
        "growth T1": [(3.024, 0.301, 0.861), (2.738, 0.035, 0.970)],
        "growth T2": [(2.768, 0.208, 0.858), (2.736, 0.036, 0.967)],
        "curve T1": [(2.976, 0.412, 0.873), (2.838, 0.051, 0.961)],
        "curve T2": [(2.572, 0.452, 0.801), (2.834, 0.056, 0.784)],
    },
)
# Tables 4.4 and 4.6, above the diagonal. The variances on the diagonal of Table 4.6 match
# Table 4.5 only in the order given here, which is not that of its printed labels.
CORRELATIONS = dict(
    SIR={
        "growth T1": [0.949, 0.144, 0.950, 0.903, 0.014, 0.345, 0.469, 0.474],
        "growth T2": [0.141, 0.912, 0.927, 0.019, 0.384, 0.444, 0.524],
        "growth 30": [0.100, 0.096, 0.083, 0.172, 0.220, 0.232],
        "curve T1": [0.934, 0.023, 0.394, 0.444, 0.509],
        "curve T2": [0.025, 0.389, 0.438, 0.591],
        "curve 30": [0.049, -0.016, 0.049],
        "sequential T1": [0.538, 0.216],
        "sequential T2": [0.246],
        "sequential 30": [],
    },
    SEIR={
        "growth T1": [0.942, 0.852, 0.886, 0.245, 0.595],
        "curve T1": [0.856, 0.902, 0.248, 0.612],
        "growth T2": [0.945, 0.286, 0.627],
        "curve T2": [0.269, 0.618],
        "growth 30": [0.814],
        "curve 30": [],
    },
)
PRIORS = {  # Figure 4.10, each with the end of its grid.
    "normal(2, 1)": (stats.norm(2, 1), 4),
    "normal(1, 1)": (stats.norm(1, 1), 4),
    "normal(3, 2)": (stats.norm(3, 2), 6),
    "gamma, mean 2, sd 2": (stats.expon(scale=2), 6),
}


def run(
    data: str, rows: list[str], replicates: int, seeds: int = 0, **options: object
) -> jaxepi.Study:
    """`options` go to the estimators that resample, and `min_window` to all."""
    latent = data == "SEIR"
    betas, seeds = ((0.67, 0.13), seeds or 11) if latent else ((0.4865, 0.17), 5)
    rates = dict(beta=jaxepi.Steps([30], betas), gamma=1 / INFECTIOUS)
    known = dict(infectious_period=INFECTIOUS, latent_period=LATENT if latent else None)
    known["min_window"] = options.pop("min_window", 10)
    estimators = {}
    for row in rows:
        method, window = row.split()
        own = dict(max_r0=4) if method == "sequential" else options
        estimators[row] = known | own | dict(method=method, window=WINDOWS[window])
    return jaxepi.study(
        jaxepi.seir() if latent else jaxepi.sir(),
        rates | (dict(sigma=1 / LATENT) if latent else {}),
        dict(S=POPULATION - seeds, I=seeds),
        estimators,
        days=60,
        replicates=replicates,
    )


def beside(
    table: pd.DataFrame, published: dict, spans: list[str], columns: list[str]
) -> pd.DataFrame:
    theirs = {
        (row, span): dict(zip(columns, figures, strict=True))
        for row, parts in published.items()
        for span, figures in zip(spans, parts, strict=True)
    }
    theirs = pd.DataFrame(theirs).T.rename_axis(table.index.names).add_prefix("published_")
    return table[["series", *columns]].join(theirs, how="right")


def short_windows(found: jaxepi.Study) -> pd.DataFrame:
    whole = found.table().assign(window="all").set_index("window", append=True)
    table = pd.concat([found.table(split=[9, 20]), whole])
    return beside(table, TABLE_4_2, ["up to 9", "10 to 20", "over 20", "all"], ["median", "mse"])


def correlations(found: jaxepi.Study, published: dict[str, list[float]]) -> pd.DataFrame:
    ours, names = found.correlation(), list(published)
    pairs = {
        (first, second): dict(correlation=ours.loc[first, second], published=figure)
        for place, first in enumerate(names)
        for second, figure in zip(names[place + 1 :], published[first], strict=True)
    }
    return pd.DataFrame(pairs).T


def priors(counts: np.ndarray, out: Path) -> pd.DataFrame:
    """How far the prior moves the sequential estimate: drawn for one series, measured on all."""
    figure, rows = Figure(figsize=(8, 3), layout="constrained"), {}
    for axes, window in zip(figure.subplots(1, 2, sharey=True), (10, 20), strict=True):
        given = dict(method="sequential", infectious_period=INFECTIOUS, window=window)
        # Some of so many series die out or reach the end of a grid, and all are to count.
        with warnings.catch_warnings(action="ignore", category=jaxepi.JaxepiWarning):
            found = [
                jaxepi.estimate_r0(counts, prior=prior, max_r0=end, **given)
                for prior, end in PRIORS.values()
            ]
        for name, one in zip(PRIORS, found, strict=True):
            axes.hlines(name, one.lower[0], one.upper[0])
            axes.plot(one.value[0], name, "o", color="C0")
        axes.set(title=f"The first series, {window} days", xlabel="R0: mode and 95% interval")
        spread = np.ptp([one.value for one in found], axis=0)
        width = found[0].upper - found[0].lower
        rows[window] = dict(
            median_range=np.median(spread),
            q95_range=np.quantile(spread, 0.95),
            median_width=np.median(width),
        )
    figure.savefig(out / "r0_priors.png", dpi=130)
    return pd.DataFrame(rows).T.rename_axis("days")


def main(out: Path, quick: bool) -> None:
    def show(name: str, table: pd.DataFrame) -> None:
        print(f"{name}\n{table.round(3).to_string()}\n", flush=True)
        table.to_csv(out / f"r0_{name.lower().replace(' ', '_')}.csv")

    replicates, resamples = (40, 20) if quick else (1000, 1000)
    found = run("SIR", list(TABLE_4_2), replicates, min_window=4, resamples=0)
    show("Short windows", short_windows(found))
    show("Priors", priors(found.to_xarray()["counts"].values, out))

    schemes = {
        (scheme, "held" if held else "chosen again"): run(
            "SIR",
            ["growth T1"],
            replicates,
            bootstrap=scheme,
            hold_window=held,
            resamples=resamples,
        )
        for scheme in ("poisson", "poisson-gamma")[: 1 if quick else 2]
        for held in (True, False)
    }
    show("Bootstraps", pd.concat({name: one.table() for name, one in schemes.items()}))
    show("Bootstraps split", pd.concat({name: x.table(split=20) for name, x in schemes.items()}))

    for data in ["SIR"] if quick else SPLITS:
        found = run(data, list(CORRELATIONS[data]), replicates, resamples=resamples)
        spans, columns = ["up to 20", "over 20"], ["median", "mse", "coverage_90"]
        show(data, found.table())
        show(f"{data} split", beside(found.table(split=20), SPLITS[data], spans, columns))
        show(f"{data} correlations", correlations(found, CORRELATIONS[data]))
        found.plot(split=20).savefig(out / f"r0_{data.lower()}.png", dpi=130)

    if not quick:
        rows = ["growth T1", "growth 30", "curve T1", "curve 30"]
        seeded = {n: run("SEIR", rows, replicates, n, resamples=resamples) for n in (3, 5, 8)}
        tables = {n: x.table().assign(replaced=x.settings["dropped"]) for n, x in seeded.items()}
        show("SEIR seeds", pd.concat(tables, names=["seeds"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), help="The folder for the results.")
    parser.add_argument("--quick", action="store_true", help="A few SIR series.")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    main(arguments.out, arguments.quick)
