"""Estimates of R0: against their window and their assumptions, and on simulated outbreaks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.report.plots.style import COLOURS, DATA, FAINT, band, panels, text, time_axis

_LABELS = dict(
    infectious_period="Infectious period (days)",
    latent_period="Latent period (days)",
    time_scale="Length of a generation, relative to that given",
    prior="Prior",
)


def against_window(data: xr.Dataset, by_window: pd.DataFrame, level: float) -> Figure:
    groups = data["group"].values.tolist() if "group" in data.dims else [None]
    figure, grid = panels(2 * len(groups), columns=2, size=(4.8, 3.6 if len(groups) == 1 else 2.4))
    for group, left, right in zip(groups, grid[::2], grid[1::2], strict=True):
        one = data if group is None else data.sel(group=group)
        rows = by_window if group is None else by_window[by_window["group"] == group]
        _counts(left, one, rows["window"].max())
        _estimates(right, one, rows, level)
        if group is not None:
            left.set_title(text(group), fontsize="medium", loc="left")
    for axes in grid[:2]:
        axes.legend(frameon=False, fontsize="small")
    return figure


def _counts(axes: Axes, one: xr.Dataset, longest: int) -> None:
    first, window = one["first"].item(), one["window"].item()
    times, counts = (one[name].values[first : first + longest] for name in ("time", "counts"))
    axes.plot(times[:window], counts[:window], "o", color=COLOURS[0], ms=4, label="in the window")
    axes.plot(times[window:], counts[window:], "o", color=FAINT, ms=3, label="after it")
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.set_ylim(0, 2 * np.nanmax(counts))
    axes.set_ylabel(text(one.attrs["name"]))
    time_axis(axes, times)


def _estimates(axes: Axes, one: xr.Dataset, rows: pd.DataFrame, level: float) -> None:
    label = "fixed window" + (f", {100 * level:g}% interval" if rows["lower"].notna().any() else "")
    band(axes, rows["window"], rows["value"], rows["lower"], rows["upper"], COLOURS[0], label)
    window = one["window"].item()
    value, lower, upper = (one[name].values[0] for name in ("value", "lower", "upper"))
    axes.plot([window, window], [lower, upper], color=COLOURS[1])
    axes.plot(window, value, "o", color=COLOURS[1], label="the estimate")
    axes.axhline(1, color=DATA, linewidth=0.6, linestyle=":")
    # The shortest windows allow almost anything, and would flatten the rest.
    top = 1.4 * np.nanmax([upper, value, rows["value"].quantile(0.9), 1])
    axes.set(xlabel="Window (rows from the first case)", ylabel="R0", ylim=(0, top))


def against_assumptions(table: pd.DataFrame, settings: Mapping[str, Any]) -> Figure:
    parts = table.groupby("assumption", sort=False)
    figure, grid = panels(len(parts), columns=3, size=(4.0, 3.4), sharey=True)
    for axes, (assumption, part) in zip(grid, parts, strict=True):
        groups = part.groupby("group", sort=False) if "group" in part else [(None, part)]
        for index, (group, rows) in enumerate(groups):
            numbers = [rows[name].to_numpy() for name in ("value", "lower", "upper")]
            if assumption == "prior":
                places = np.arange(len(rows)) + 0.08 * index
                axes.vlines(places, *numbers[1:], color=COLOURS[index])
                axes.plot(places, numbers[0], "o", color=COLOURS[index], label=text(group))
                axes.set_xticks(range(len(rows)), map(text, rows["setting"]), fontsize="x-small")
                axes.margins(x=0.15)
            else:
                order = np.argsort(x := rows["setting"].to_numpy(float))
                value, lower, upper = (y[order] for y in numbers)
                band(axes, x[order], value, lower, upper, COLOURS[index], group)
                axes.plot(x, numbers[0], "o", color=COLOURS[index], ms=3)
        if assumption != "prior":
            assumed = settings.get(assumption, float(assumption == "time_scale"))
            axes.axvline(assumed, color=DATA, linewidth=0.6, linestyle=":")
        axes.set_xlabel(_LABELS[assumption])
    grid[0].set_ylabel(f"R0, with its {100 * settings['level']:g}% interval")
    if "group" in table:
        grid[0].legend(frameon=False, fontsize="small")
    return figure


def boxes(
    table: pd.DataFrame, values: Sequence[np.ndarray], truth: float, levels: Sequence[float]
) -> Figure:
    """A study's estimates beside the coverage of their intervals.

    `values` has the estimates behind each row of `table`.
    """
    size, places = (5.0, 1.4 + 0.36 * len(table)), np.arange(len(table))
    figure, (spread, coverage) = panels(2, columns=2, size=size, sharey=True)
    spread.boxplot(
        values,
        positions=places,
        orientation="horizontal",
        widths=0.6,
        patch_artist=True,
        boxprops=dict(facecolor=COLOURS[5], linewidth=0.8),
        medianprops=dict(color=DATA),
        flierprops=dict(marker=".", markersize=3, markerfacecolor=FAINT, markeredgewidth=0),
    )
    spread.axvline(truth, color=COLOURS[1], linewidth=1)
    spread.set_xlabel(f"Estimate (the truth is {truth:.4g})")
    for index, level in enumerate(levels):
        name, colour = f"{100 * level:g}", COLOURS[index % len(COLOURS)]
        share, error = (
            100 * table[f"{column}_{name}"].to_numpy(float) for column in ("coverage", "error")
        )
        shifted = places + 0.25 * (index - (len(levels) - 1) / 2)
        coverage.errorbar(
            share, shifted, xerr=2 * error, fmt="o", ms=4, color=colour, label=f"{name}%"
        )
        coverage.axvline(100 * level, color=colour, linewidth=0.8, linestyle=":")
    coverage.set_xlabel("Coverage (%), ± 2 Monte Carlo errors")
    coverage.legend(
        frameon=False, fontsize="small", ncols=len(levels), loc="lower left", bbox_to_anchor=(0, 1)
    )
    labels = [", window ".join(row) if isinstance(row, tuple) else row for row in table.index]
    spread.set_yticks(places, list(map(text, labels)))
    spread.set_ylim(len(table) - 0.4, -0.6)
    return figure
