"""A model over the data that it was fitted to."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.report.plots.style import COLOURS, DATA, FAINT, band, data_end, panels, text, time_axis
from jaxepi.results.base import tails

MOST_DATASETS = 24
_MOST_GROUPS, _MOST_PANELS = 36, 72


def _panels(data: xr.Dataset) -> list[tuple[str | None, str, xr.Dataset]]:
    """The data set or group, the name and the values of each series that is shown."""
    groups: list[tuple[str | None, xr.Dataset]] = [(None, data)]
    names = data["series"].values
    for axis, most in dict(dataset=MOST_DATASETS, group=_MOST_GROUPS).items():
        if axis in data.dims:
            labels = enumerate(data[axis].values[:most])
            groups = [(label, data.isel({axis: index})) for index, label in labels]
    return [
        (label, name, one.isel(observation=names == name))
        for label, one in groups
        for name in list(dict.fromkeys(names))[:_MOST_PANELS]
    ][:_MOST_PANELS]


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    if count <= 2:
        return panels(count, size=(7.5, 4.0 if count == 1 else 3.0))
    return panels(count, columns=2 if count <= 4 else 3 if count <= 12 else 4, size=(3.8, 2.6))


def _legend(grid: list[Axes], **options: Any) -> None:
    """A small panel has no room for it."""
    if len(grid) <= 2:
        grid[0].legend(frameon=False, **options)
    else:
        entries = grid[0].get_legend_handles_labels()
        grid[0].figure.legend(*entries, loc="outside upper center", ncols=4, frameon=False)


def _label(axes: Axes, group: str | None, name: str, times: np.ndarray) -> None:
    axes.set_ylabel(text(name))
    time_axis(axes, times)
    if group is not None:
        axes.set_title(text(group), fontsize="medium")


def _points(axes: Axes, series: xr.Dataset, times: np.ndarray, log: bool) -> None:
    """`times` are those of the model's curve."""
    size, values = 4 if series.sizes["observation"] < 100 else 2, series["observed"].values
    axes.plot(series["time"], values, "o", color=DATA, markersize=size, label="data")
    seen = series["time"].values[~np.isnan(values)]
    if len(seen) and times.dtype.kind == seen.dtype.kind and times[-1] > seen[-1]:
        data_end(axes, seen[-1])
    if log and (values > 0).any():
        # Unlike a plain logarithm, this shows the zeros.
        axes.set_yscale("symlog", linthresh=min(values[values > 0].min(), 1), linscale=0.4)
        axes.set_ylim(0 if np.nanmin(values) <= 0 else np.nanmin(values) / 2, None)


def fitted(data: xr.Dataset, log: bool) -> Figure:
    figure, grid = _grid(len(shown := _panels(data)))
    for axes, (group, name, series) in zip(grid, shown, strict=True):
        axes.plot(times := series["time"].values, series["fitted"], color=COLOURS[0], label="fit")
        _points(axes, series, times, log)
        _label(axes, group, name, times)
    _legend(grid)
    return figure


def profile(table: pd.DataFrame, cutoff: float, interval: tuple[float, float]) -> Figure:
    figure, (axes,) = panels()
    values = table.index.to_numpy()
    axes.plot(values, table["deviance"], ".-", color=COLOURS[0], label="profile")
    axes.axhline(cutoff, color=DATA, linestyle=":", label="cut-off")
    ends = np.clip(interval, values[0], values[-1])
    axes.axvspan(*ends, color=COLOURS[0], alpha=0.1, linewidth=0, label="interval")
    axes.set(xlabel=text(table.index.name), ylabel="Deviance", ylim=(0, 2 * cutoff))
    if values[-1] > 10 * values[0] > 0:
        axes.set_xscale("log")
    axes.legend(frameon=False)
    return figure


def predictive(data: xr.Dataset, draws: xr.Dataset, level: float, source: str, log: bool) -> Figure:
    """`draws` has `expected` and `predicted` by observation, perhaps at other times than `data`."""
    figure, grid = _grid(len(_panels(data)))
    _bands(grid, data, draws, level, source, log)
    return figure


def filtered(data: xr.Dataset, table: pd.DataFrame, level: float, log: bool) -> Figure:
    """Of the first data set."""
    if "dataset" in data.dims:
        data, table = data.isel(dataset=0), table.loc[data["dataset"].values[0]]
    stacked = (count := len(_panels(data)) + 2) <= 5
    figure, grid = panels(count, size=(7.5, 2.4), sharex=True) if stacked else _grid(count)
    _bands(grid[:-2], data, data, level, "one step ahead:", log)
    labels = dict(ess="Effective particles", log_likelihood="Log likelihood")
    for axes, (column, label) in zip(grid[-2:], labels.items(), strict=True):
        axes.plot(table.index.values, table[column].values, ".-", color=COLOURS[0], linewidth=0.8)
        _label(axes, None, label, table.index.values)
    grid[-2].set_yscale("symlog", linthresh=1)
    grid[-2].set_ylim(0, 2 * table["ess"].max())
    for axes in grid[:-1] * stacked:
        axes.set_xlabel("")
    return figure


def _bands(
    grid: list[Axes], data: xr.Dataset, draws: xr.Dataset, level: float, source: str, log: bool
) -> None:
    observed, shares = _panels(data), sorted([0.5, *tails(level)])
    for axes, (group, name, seen), (*_, series) in zip(grid, observed, _panels(draws), strict=True):
        times = series["time"].values
        wide, narrow = (
            _quantiles(series[kind].values.reshape(-1, len(times)), shares)
            for kind in ("predicted", "expected")
        )
        label = f"{100 * level:g}% of new observations"
        axes.fill_between(times, wide[0], wide[2], color=COLOURS[5], alpha=0.25, lw=0, label=label)
        label = f"{source} median and {100 * level:g}% interval"
        band(axes, times, narrow[1], narrow[0], narrow[2], COLOURS[0], label)
        _points(axes, seen, times, log)
        _label(axes, group, name, seen["time"].values)
    _legend(grid, fontsize="small")


def residuals(data: xr.Dataset) -> Figure:
    """Over time and against the fitted value. A right model's are like standard normals."""
    shown = _panels(data)[: max(MOST_DATASETS // 2, len(set(data["series"].values)))]
    figure, grid = panels(2 * len(shown), columns=2, size=(4.2, 2.4), sharey="row")
    for left, right, (group, name, series) in zip(grid[::2], grid[1::2], shown, strict=True):
        means = (
            series["fitted"] if "fitted" in series else series["expected"].median(["chain", "draw"])
        )
        for axes, x in ((left, series["time"]), (right, means)):
            axes.axhspan(-2, 2, color=FAINT, alpha=0.15, linewidth=0)
            axes.axhline(0, color=DATA, linewidth=0.8)
            axes.plot(x, series["residual"], "o", color=COLOURS[0], markersize=3)
        _label(left, group, f"Residual of {name}", series["time"].values)
        right.set_xlabel("Fitted value")
        if float(means.max()) > 100 * max(float(means.min()), 1):
            right.set_xscale("symlog", linthresh=1)
    return figure


def _quantiles(draws: np.ndarray, shares: list[float]) -> np.ndarray:
    known = ~np.isnan(draws).all(0)
    return np.where(known, np.nanquantile(np.where(known, draws, 0), shares, axis=0), np.nan)
