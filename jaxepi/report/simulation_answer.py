"""Simulated runs as a command's answer."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxepi.report.answer import Answer, Findings, shown
from jaxepi.results.base import plain
from jaxepi.simulation.ensemble.summarize import Ensemble
from jaxepi.simulation.trajectories.trajectory import Trajectory

_TIMES_SHOWN = 11
_METHODS = {
    "ode": ("ODE", "Counts are real numbers, and the run is deterministic."),
    "sde": ("SDE", "Counts are real numbers. For the probability of extinction, use Gillespie."),
    "lna": ("SDE", "The linear noise approximation is a likelihood, and its runs are the SDE's."),
    "gillespie": ("Gillespie", "Events are exact, and stays in a compartment are exponential."),
    "binomial": ("chain binomial", "A given --step adds about half a step to each stay."),
    "reed-frost": ("Reed-Frost", "Each step is one generation of infection."),
}


def simulation_answer(
    ensemble: Ensemble,
    runs: Trajectory | None,
    method: str,
    settings: Mapping[str, Any],
    *,
    incidence: bool = False,
) -> Answer:
    """`--out` saves `runs` if they are given, and otherwise the summaries."""
    many, (name, assumption) = ensemble.replicates > 1, _METHODS[method]
    columns = ["value", "lower", "upper"] if many else ["value"]
    estimates: Any = ensemble.table()[columns].to_dict("index")
    if not many:
        estimates = {k: v for k, v in estimates.items() if not k.endswith("extinction")}
    table = _by_time(ensemble, columns)
    rows = np.unique(np.linspace(0, len(table) - 1, _TIMES_SHOWN).round().astype(int))
    compartments = ensemble._data["series"].values[~ensemble._data["is_flow"].values]
    assumptions = [assumption, "Peaks and ends are read at the daily outputs."]
    if estimates and (ensemble["peak_time"] == settings["days"]).any():
        assumptions.append("A peak on the last day may be yet to come. Raise --days to see.")
    if np.isinf(estimates.get("duration", {}).get(columns[-1], 0)):
        assumptions.append("A duration of ∞ means that some are still infected on the last day.")
    if many:
        assumptions.append(
            f"Values are medians, with the range of {ensemble.settings['level'] * 100:g}% of the "
            "runs; probabilities have confidence intervals. Parameters are taken as known."
        )

    def figures() -> dict[str, Figure]:
        course = ensemble.plot() if many or runs is None else runs.plot()
        drawn = {"The course of the epidemic": course}
        if many and estimates:
            drawn["How the runs differ"] = ensemble.plot(kind="outcomes")
        return drawn

    own = dict(_settings=json.dumps(plain(settings)))
    return Answer(
        f"{ensemble.settings['model']}, simulated by {name}",
        _sentence(ensemble, estimates, settings["days"]),
        Findings(estimates, table, dict(replicates=ensemble.replicates, failed=ensemble.failed)),
        result=Ensemble(ensemble._data, settings, ensemble.warnings)
        if runs is None
        else runs._with(**own),
        csv=ensemble.bands if runs is None else lambda: _every_run(runs, incidence),
        summary=table.iloc[rows][[table.columns[0], *compartments]],
        figures=figures,
        assumptions=assumptions,
        settings=settings,
    )


def _sentence(ensemble: Ensemble, estimates: Mapping[str, Any], days: int) -> str:
    runs = f"the median of {ensemble.kept:,} runs" if ensemble.replicates > 1 else "this run"
    if not estimates:
        return f"The table shows {runs} over {days:,} days."
    quoted = ("final_size", "peak_size", "peak_time")
    size, peak, day = (shown(estimates[name]["value"]) for name in quoted)
    text = (
        f"In {runs}, {size} are newly infected within {days:,} days, and the most infectious at "
        f"once are {peak}, on day {day}."
    )
    if "early_extinction" in estimates:
        share = estimates["early_extinction"]["value"]
        text += f" Infection dies out early in {share:.1%} of runs."
    return text


def _by_time(ensemble: Ensemble, statistics: list[str]) -> pd.DataFrame:
    columns = {}
    for name, rows in ensemble.bands().groupby("series", sort=False):
        columns["date" if rows["time"].dtype.kind == "M" else "time"] = rows["time"].to_numpy()
        columns |= {name if x == "value" else f"{name}_{x}": rows[x].to_numpy() for x in statistics}
    return pd.DataFrame(columns)


def _every_run(runs: Trajectory, incidence: bool) -> pd.DataFrame:
    """`replicate`, `time` in days and the compartments come first, whatever else follows."""
    table, model = runs.table(), runs.model
    names = ["replicate", "time", *model.compartments, *(model.flows if incidence else ())]
    for name in names[1:]:
        if name == "time" and runs.dates is not None:
            dates = table["time"]
            table["time"] = (dates - runs._origin) / pd.Timedelta(days=1)
        values = table[name].to_numpy()
        if (np.abs(values) < 2**53).all() and (values == np.floor(values)).all():
            table[name] = values.astype(np.int64)
    table = table[[*names, *model.strata]]
    return table if runs.dates is None else table.assign(date=dates)
