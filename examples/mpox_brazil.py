"""Mpox in Brazil, 2022: the tracing model under one mean R0, and under Cori's weekly Rt.

One number is fitted to the cumulative cases by least squares, since Santos (2023) does not give
it: the infectives in the first week. Give a file of daily cases by date, with a column for any of
sao_paulo_city, distrito_federal, rio_grande_do_sul and brazil. Without one, the national counts
are downloaded.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

import jaxepi

PLACES = dict(  # The population and the mean R0, from the source's Table 4.
    brazil=(215_000_000, 1.6),
    sao_paulo_city=(12_396_372, 1.2),
    distrito_federal=(3_094_325, 1.4),
    rio_grande_do_sul=(11_000_000, 1.4),
)
ALPHA, GAMMA = 0.0685, 0.116
FIXED = dict(alpha=ALPHA, gamma=GAMMA, phi=0.05, rho=0.02, theta=0.0)
FIXED |= dict(chi1=0.0, chi2=0.0, epsilon1=0.0, epsilon2=0.0)
# Cori's method dates each infection at its case, so cases are compared with infections.
MODEL, CASES = jaxepi.smallpox(), ["infection", "traced_infection"]


def by_week(daily: jaxepi.Cases) -> jaxepi.Cases:
    """Whole weeks from the first case on, each dated by its last day."""
    first = int(np.argmax(daily.counts > 0))
    weeks = (len(daily) - first) // 7
    counts = daily.counts[first : first + 7 * weeks].reshape(weeks, 7).sum(1)
    return jaxepi.Cases(counts, daily.times[first + 6 :: 7])


def compared(place: str, cases: jaxepi.Cases, figure: Figure, solver: str) -> pd.DataFrame:
    population, mean_r0 = PLACES[place]
    days = cases.spacing * np.arange(len(cases))
    # An Rt gives the right growth only with the generation interval that it was estimated with,
    # so this is the model's own: one exponential stay in En, then one in I.
    interval = jaxepi.SerialInterval(mean=1 / ALPHA + 1 / GAMMA, sd=np.hypot(1 / ALPHA, 1 / GAMMA))
    rt = np.asarray(jaxepi.estimate_rt(cases, interval, method="cori").schedule()(days))
    numbers = {f"mean R0 = {mean_r0}": np.full(len(days), mean_r0), "weekly Rt": rt}

    top, above, below = figure.subplots(3, sharex=True, height_ratios=(1, 2, 1))
    top.bar(cases.times, cases.counts, width=np.timedelta64(6, "D"), color="#999999")
    above.plot(cases.times, np.cumsum(cases.counts), "o", color="#222222", markersize=3)
    rows = {}
    for name, values in numbers.items():
        found = jaxepi.fit(
            MODEL,
            FIXED | dict(R0=jaxepi.Interpolated(days, values), infectives=jaxepi.Free(1.0)),
            lambda p: dict(S=population - p.infectives, I=p.infectives),
            # With a noise named, the squares are those of the totals, as the source has them.
            jaxepi.Observed(cases, cumulative=CASES, noise=jaxepi.Gaussian(1)),
            loss="squares",
            method=jaxepi.ODE(solver, step=0.1),
        )
        error = np.sqrt(found.loss / len(days))
        rows[name] = dict(weeks=len(days), cases=cases.counts.sum())
        rows[name] |= dict(infectives=float(found["infectives"]), rmse=error)
        above.plot(cases.times, found.to_xarray()["fitted"], label=f"{name}: error {error:,.0f}")
        below.plot(cases.times, values)
    top.set(title=f"Mpox in {place}. Fitted: first infectives", ylabel="Cases a week")
    above.set(ylabel="Cumulative cases")
    above.legend(frameon=False)
    below.axhline(1, color="#999999", linestyle="--", linewidth=1)
    below.set(ylabel="Reproduction number", ylim=(0, None))
    below.xaxis.set_major_formatter(dates.DateFormatter("%b\n%Y"))
    return pd.DataFrame(rows).T


def main(out: Path, quick: bool, path: Path | None = None) -> None:
    if path is None:
        series = dict(brazil=jaxepi.dataset("mpox_brazil_2022_weekly"))
    else:
        daily = jaxepi.read(path, by="columns")
        series = {place: by_week(daily[place]) for place in PLACES if place in daily.groups}
    if not series:
        raise SystemExit(f"{path} has no column named {' or '.join(PLACES)}. Rename its columns.")
    tables = {}
    for place, cases in list(series.items())[: 2 if quick else None]:
        figure = Figure(figsize=(7.5, 7), layout="constrained")
        tables[place] = compared(place, cases, figure, "euler" if quick else "rk4")
        figure.savefig(out / f"mpox_{place}.png", dpi=130)

    table = pd.concat(tables, names=["place", "transmission"])
    table.to_csv(out / "mpox_brazil.csv")
    print(table.to_string(float_format="{:.5g}".format))
    print("Fitted: the infectives in the first week. All else is fixed.")
    print("rmse is the root mean square error of cumulative cases.")
    print("Rt comes from these same cases, so its smaller error is not a test of a forecast.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, nargs="?", help="Daily cases, by date and place.")
    parser.add_argument("--out", type=Path, default=Path("."), help="The folder to write to.")
    parser.add_argument("--quick", action="store_true", help="Two places, by Euler's method.")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jaxepi.configure()
    main(options.out, options.quick, options.file)
