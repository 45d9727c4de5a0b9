"""Counts over time, and by their delay."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from jaxepi.data.cases import Cases
from jaxepi.report.plots.style import COLOURS, FAINT, bar_edges, panels, text, time_axis

_MOST_PANELS = 12


def counts(cases: Cases) -> Figure:
    rows = np.atleast_2d(cases.counts)
    shown = np.argsort(-np.nan_to_num(cases._totals()), kind="stable")[:_MOST_PANELS]
    size = (7.5, 4.0) if len(shown) == 1 else (4.0, 2.6)
    figure, grid = panels(len(shown), columns=2 if len(shown) <= 4 else 3, size=size)
    for axes, row in zip(grid, shown, strict=True):
        _draw(axes, cases, rows[row])
        if cases.groups is not None:
            axes.set_title(text(cases.groups[row][:40]), fontsize="medium")
    unit = {1.0: ", daily", 7.0: ", weekly"}.get(cases.spacing, "")
    label = text(cases.name[:50]) + (", running total" if cases.cumulative else unit)
    figure.supylabel(label, fontsize="medium")
    if len(rows) > len(shown):
        figure.suptitle(f"The {len(shown)} largest of {len(rows):,} groups")
    if np.isnan(rows[shown]).any():
        marked = next(axes for axes in grid if axes.get_legend_handles_labels()[0])
        marked.legend(frameon=False)
    return figure


def delays(data: xr.Dataset) -> Figure:
    shown = data.isel(lag=(data["probability"] + data["observed"])[::-1].cumsum()[::-1] > 5e-3)
    figure, (axes,) = panels()
    lags, in_the_end = shown["lag"].values, shown["probability"] * data["observed"].sum()
    axes.bar(lags, shown["observed"], color=FAINT, label="seen")
    axes.plot(lags, shown["expected"], marker=".", label="expected so far")
    axes.plot(lags, in_the_end, linestyle="--", label="as many, without truncation")
    axes.set(xlabel="Delay in days", ylabel="Cases")
    axes.legend(frameon=False)
    return figure


def _draw(axes: Axes, cases: Cases, values: np.ndarray) -> None:
    edges = bar_edges(cases.times, cases.spacing)
    if cases.cumulative:
        axes.plot(cases.times, values, color=COLOURS[0], marker=".", markersize=2)
    else:
        axes.fill_between(edges, np.repeat(values, 2), color=COLOURS[0], linewidth=0)
    if (unknown := np.isnan(values)).any():
        shade = dict(color=FAINT, alpha=0.25, linewidth=0, transform=axes.get_xaxis_transform())
        axes.fill_between(edges, 0, 1, np.repeat(unknown, 2), label="unknown", **shade)  # type: ignore[arg-type]
    if not (values < 0).any():
        axes.set_ylim(bottom=0)
    axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    time_axis(axes, cases.times)
