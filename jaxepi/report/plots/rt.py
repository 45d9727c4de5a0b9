"""Rt over time, beneath its cases or side by side for many groups."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.inference.rt.notes import Note, is_estimated, is_usable
from jaxepi.report.plots.style import (
    COLOURS,
    DATA,
    FAINT,
    band,
    bar_edges,
    data_end,
    panels,
    text,
    time_axis,
)

_MOST_GROUPS = 36
_BARS = "#B5B5B5"
_DOUBTS = {
    "cori": "unreliable: too few earlier cases are known",
    "wallinga-teunis": "unreliable: earlier or later cases are unseen",
    "kernel": "unreliable: too few removals are known",
    "model": "past the data",
    "renewal": "rests on little data",
}


def overview(data: xr.Dataset, settings: Mapping[str, Any]) -> Figure:
    if "group" not in data.dims:
        return _one_series(data, settings)
    largest = np.argsort(-np.nansum(data["cases"].values, -1), kind="stable")[:_MOST_GROUPS]
    figure = small_multiples(data.isel(group=np.sort(largest)), settings)
    if len(largest) < data.sizes["group"]:
        title = f"The {len(largest)} of {data.sizes['group']:,} groups with the most cases"
        figure.suptitle(title)
    return figure


def small_multiples(data: xr.Dataset, settings: Mapping[str, Any]) -> Figure:
    count = data.sizes["group"]
    columns = min(math.ceil(math.sqrt(count)), 6)
    size = (2.2, 1.6) if count > 4 else (3.8, 2.6)
    figure, grid = panels(count, columns=columns, size=size, sharex=True, sharey=True)
    top = _top(data)
    for index, axes in enumerate(grid):
        series = data.isel(group=index)
        # The cases fill the foot of the panel, each group on its own scale.
        counts = np.nan_to_num(series["cases"].values)
        peak = np.quantile(counts, 0.99) or counts.max() or 1  # One backlog must not flatten all.
        _bars(axes, series, counts * 0.25 * top / peak, color=_BARS, alpha=0.7)
        _rt(axes, series, settings, top)
        axes.set_title(text(series["group"].item()), fontsize="medium")
        axes.tick_params(labelsize="small", labelbottom=index + columns >= count)
        axes.xaxis.get_offset_text().set_visible(index + columns >= count)
    if data["time"].dtype.kind == "M":
        time_axis(grid[0], data["time"].values, narrow=True)
    else:
        figure.supxlabel("Day", fontsize="medium")
    figure.supylabel(f"{_label(settings)}; cases in grey", fontsize="medium")
    return figure


def rates(data: xr.Dataset) -> Figure:
    """The kernel method's three rates, and the active cases."""
    names = dict(
        beta="Transmission, β (per day)",
        nu="Recovery, ν (per day)",
        mu="Death, μ (per day)",
        I="Active cases, I",
    )
    figure, grid = panels(len(names), columns=2, size=(3.8, 2.4), sharex=True)
    for axes, (name, title), colour in zip(grid, names.items(), COLOURS, strict=False):
        axes.plot(data["time"].values, data[name].values, color=colour)
        axes.set_title(title, fontsize="medium")
    for axes in grid[2:]:
        time_axis(axes, data["time"].values)
    return figure


def _one_series(data: xr.Dataset, settings: Mapping[str, Any]) -> Figure:
    figure, (above, below) = panels(2, size=(7.5, 2.5), sharex=True, height_ratios=(2, 3))
    local = data["cases"].values
    if "imported" in data:
        total = np.nan_to_num(local) + data["imported"].values
        _bars(above, data, total, color=COLOURS[1], label="imported")
        _bars(above, data, local, color=_BARS, label="local")
        above.legend(frameon=False, fontsize="small")
    else:
        _bars(above, data, local, color=_BARS)
    if "infections" in data:
        middle, lower, upper = (data[f"infections{end}"].values for end in ("", "_lower", "_upper"))
        label = "infections that will be counted"
        band(above, data["time"].values, middle, lower, upper, COLOURS[1], label)
        above.set_ylim(top=1.3 * np.nanmax([*local, *data["infections"].values, 1]))
        above.legend(frameon=False, fontsize="small")
    spacing = data.attrs["spacing"]
    period = {1: "a day", 7: "a week"}.get(spacing, f"in {spacing:g} days")
    above.set_ylabel(f"New cases {period}")
    above.set_title(text(data.attrs["name"]), fontsize="medium", loc="left")
    above.set_ylim(bottom=0)
    _rt(below, data, settings, _top(data))
    below.set_ylabel("Rt")
    below.legend(frameon=False, fontsize="small")
    time_axis(below, data["time"].values)
    return figure


def _bars(axes: Axes, data: xr.Dataset, counts: np.ndarray, **style: Any) -> None:
    edges = bar_edges(data["time"].values, data.attrs["spacing"])
    axes.fill_between(edges, np.repeat(counts, 2), linewidth=0, **style)


def _rt(axes: Axes, data: xr.Dataset, settings: Mapping[str, Any], top: float) -> None:
    notes = data["note"].values
    usable = is_usable(notes)
    doubtful = is_estimated(notes) & ~usable
    _estimates(axes, data, settings, usable, COLOURS[0], _label(settings))
    if doubtful.any():
        _estimates(axes, data, settings, doubtful, FAINT, _DOUBTS[settings["method"]])
    if (notes == Note.FORECAST).any() and usable.any():
        data_end(axes, data["time"].values[usable][-1])
    if not (usable | doubtful).any():
        axes.text(0.5, 0.8, "no estimate", color=FAINT, ha="center", transform=axes.transAxes)
    axes.axhline(1, color=DATA, linestyle="--", linewidth=0.9)
    axes.set_ylim(0, top)


def _estimates(
    axes: Axes,
    data: xr.Dataset,
    settings: Mapping[str, Any],
    shown: np.ndarray,
    colour: str,
    label: str,
) -> None:
    times = data["time"].values
    value, lower, upper = (
        np.where(shown, data[name].values, np.nan) for name in ("value", "lower", "upper")
    )
    axes.fill_between(times, lower, upper, color=colour, alpha=0.25, linewidth=0)
    axes.plot(times, value, color=colour, linewidth=1.2, label=label)
    if isinstance(settings.get("window"), list):
        spans = np.array(settings["window"], times.dtype)
        axes.hlines(value[np.searchsorted(times, spans[:, 1])], *spans.T, color=colour)
    padded = np.pad(shown, 1)
    if (alone := shown & ~padded[:-2] & ~padded[2:]).any():  # A line needs two points.
        axes.vlines(times[alone], lower[alone], upper[alone], color=colour, alpha=0.5)
        axes.plot(times[alone], value[alone], "o", color=colour, markersize=3)


def _top(data: xr.Dataset) -> float:
    """High enough for nearly all of it, but not for a few wild early values."""
    usable = is_usable(data["note"].values)
    if not usable.any():
        return 6.0
    value, upper = data["value"].values[usable], data["upper"].values[usable]
    return max(2.0, min(1.05 * upper.max(), 2 * np.quantile(value, 0.9)))


def _label(settings: Mapping[str, Any]) -> str:
    return f"Rt and its {100 * settings['level']:g}% interval"
