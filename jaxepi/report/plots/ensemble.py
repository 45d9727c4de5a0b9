"""Summaries of many simulated epidemics."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.errors import InputError, check_names
from jaxepi.models.declaration import as_tuple
from jaxepi.report.plots.style import COLOURS, band, panels, text
from jaxepi.report.plots.trajectory import over_time
from jaxepi.simulation.ensemble.summarize import Ensemble

_MOST_BARS = 60
_LABELS = dict(
    final_size="Final size (people)",
    peak_size="Peak (people infectious)",
    peak_time="Day of the peak",
    duration="Duration (days)",
)


def bands(ensemble: Ensemble, names: str | Sequence[str] | None) -> Figure:
    data, settings = ensemble._data, ensemble.settings
    times, series, is_flow = (data[name].values for name in ("time", "series", "is_flow"))

    def draw(axes: Axes, name: str, colour: str, first: int) -> None:
        one = data.sel(series=name).isel(time=slice(first, None))
        band(axes, times[first:], one["value"], one["lower"], one["upper"], colour, name)

    title = (
        f"{settings['model']}: median and {settings['level'] * 100:g}% band of "
        f"{ensemble.kept:,} runs"
    )
    groups = series[~is_flow].tolist(), series[is_flow].tolist()
    return over_time(*groups, names, times, bool(data.attrs["at_start"]), title, draw)


def outcomes(ensemble: Ensemble, names: str | Sequence[str] | None) -> Figure:
    numbers = [name for name in ensemble.table().index if ensemble[name].dtype != bool]
    chosen = numbers if names is None else as_tuple(names)
    check_names("quantity", chosen, numbers)
    if not chosen:
        raise InputError("There is no quantity to plot. Name one in `reduce`.")
    figure, grid = panels(len(chosen), columns=2, size=(3.8, 2.7))
    for axes, name in zip(grid, chosen, strict=True):
        values = ensemble[name].astype(float)
        finite = values[np.isfinite(values)]
        if len(finite):
            weights = np.full(len(finite), 1 / len(values))
            axes.hist(finite, _edges(finite).tolist(), weights=weights, color=COLOURS[0])
        if rest := len(values) - len(finite):
            fate = "still going at the end" if name == "duration" else "not finite"
            axes.set_title(f"{rest:,} of {len(values):,} runs {fate}", fontsize="small")
        axes.set(xlabel=text(_LABELS.get(name, name)), ylabel="Share of runs")
        axes.locator_params(axis="x", nbins=5)
    return figure


def _edges(values: np.ndarray) -> np.ndarray:
    """Bars of whole numbers each hold equally many of them, or they would show a false comb."""
    if (values % 1).any():
        return np.histogram_bin_edges(values, _MOST_BARS)
    width = np.ceil((np.ptp(values) + 1) / _MOST_BARS)
    return np.arange(values.min(), values.max() + width + 1, width) - 0.5
