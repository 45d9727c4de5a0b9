"""Fan charts of nowcasts and forecasts, and their scores."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from jaxepi.inference.predictions import Nowcast, Predicted
from jaxepi.report.plots.style import COLOURS, DATA, panels, text, time_axis

_MOST_GROUPS = 24
_LEVELS = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


def fans(result: Predicted, names: list[str], log: bool) -> Figure:
    data, groups = result._data, result.groups or ("",)
    known, past = np.atleast_2d(result._known()), data["past"].values
    quantiles = result.quantiles(_LEVELS).reshape(len(groups), -1, len(_LEVELS))
    largest = np.sort(np.argsort(-np.nansum(known, 1), kind="stable")[:_MOST_GROUPS])
    rows = [groups.index(name) for name in names] or largest.tolist()
    columns, late = min(math.ceil(math.sqrt(len(rows))), 4), isinstance(result, Nowcast)
    figure, grid = panels(len(rows), columns=columns, size=(7.5, 4) if len(rows) == 1 else (3, 2))
    count = data.sizes["time"]
    shown = slice(-(count + 14 if late else max(6 * count, 26)), None)
    for axes, row in zip(grid, rows, strict=True):
        times, fan = result.times[-count:], quantiles[row, -count:]
        if not late and np.isfinite(known[row, -1]):  # So that one step ahead is a shape too.
            times, fan = np.append(past[-1], times), np.vstack([0 * fan[0] + known[row, -1], fan])
        for side, percent in enumerate((95, 80, 50)):
            style: Any = dict(color=COLOURS[0], alpha=0.14 + 0.08 * side, linewidth=0)
            axes.fill_between(times, fan[:, side], fan[:, -1 - side], label=f"{percent}%", **style)
        axes.plot(times, fan[:, 3], color=COLOURS[0], label="median")
        label = "reported so far" if late else "data"
        axes.plot(past[shown], known[row, shown], ".-", color=DATA, linewidth=0.6, label=label)
        axes.set_yscale("symlog" if log else "linear")
        axes.set_ylim(bottom=0)
        axes.set_title(text(groups[row] or data.attrs["name"]), fontsize="medium", loc="left")
        time_axis(axes, past, narrow=len(rows) > 1)
    grid[0].legend(frameon=False, fontsize="small" if len(rows) == 1 else "x-small")
    window = result.settings.get("window", 1)
    figure.supylabel(f"Sum over {window} dates" if window > 1 else "Count", fontsize="medium")
    if not names and len(rows) < len(groups):
        figure.suptitle(f"The {len(rows)} of {len(groups):,} groups with the most cases")
    return figure


def by_horizon(means: pd.DataFrame) -> Figure:
    """`means` has the mean scores, indexed by horizon."""
    figure, (left, right) = panels(2, columns=2, size=(3.9, 3))
    below = np.zeros(len(means))
    for part in ("underprediction", "dispersion", "overprediction"):
        left.bar(means.index, means[part], bottom=below, label=part)
        below = below + means[part]
    for percent, colour in zip((50, 95), COLOURS, strict=False):
        coverage = 100 * means[f"coverage_{percent}"]
        right.plot(means.index, coverage, "o-", label=f"{percent}% interval")
        right.axhline(percent, color=colour, linestyle="--", linewidth=0.9)
    right.set_ylim(0, 100)
    for axes, label in ((left, "Weighted interval score"), (right, "Coverage (%)")):
        axes.set(xlabel="Horizon", ylabel=label)
        axes.locator_params(axis="x", integer=True)
        axes.legend(frameon=False, fontsize="small")
    return figure
