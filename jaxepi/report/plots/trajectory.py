"""Simulated epidemics over time."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.errors import InputError, check_level, check_names
from jaxepi.models.declaration import as_tuple
from jaxepi.report.plots.style import COLOURS, band, panels, text, time_axis
from jaxepi.results.base import tails
from jaxepi.simulation.trajectories.trajectory import Trajectory

_RUNS_SHOWN = 12
_DASHES = ("-", "--", ":", "-.")


def trajectory(runs: Trajectory, names: str | Sequence[str] | None, level: float) -> Figure:
    check_level(level)
    ok, times = np.ravel(runs.ok), runs._labels()
    if (ok.size > 1 and not ok.any()) or not ok.size:
        raise InputError("There is no successful run to plot. See `.failures()`.")
    count = int(ok.sum()) if ok.size > 1 else 1

    def draw(axes: Axes, name: str, colour: str, first: int) -> None:
        values = np.asarray(runs._totals(name))[ok if ok.size > 1 else slice(None), first:]
        if count == 1:
            axes.plot(times[first:], values[0], color=colour, label=text(name))
            return
        middle, lower, upper = np.quantile(values, [0.5, *tails(level)], axis=0)
        band(axes, times[first:], middle, lower, upper, colour, name)
        axes.plot(times[first:], values[:_RUNS_SHOWN].T, color=colour, alpha=0.3, linewidth=0.5)

    title = runs.model.name
    if count > 1:
        title += f": median and {level * 100:g}% band of {count:,} runs"
    at_start = bool(runs._days()[0] == runs._timeline().start)
    wholes = [name for name in as_tuple(names or ()) if name in runs.model._wholes]
    flows = [*runs.model.flows, *(name for name in wholes if name in runs.incidence)]
    compartments = [*runs.model.compartments, *(name for name in wholes if name not in flows)]
    return over_time(compartments, flows, names, times, at_start, title, draw)


def over_time(
    compartments: Sequence[str],
    flows: Sequence[str],
    names: str | Sequence[str] | None,
    times: np.ndarray,
    at_start: bool,
    title: str,
    draw: Callable[[Axes, str, str, int], None],
) -> Figure:
    """A panel for counts and one for incidence. `draw` gets the first output worth showing."""
    chosen = tuple(compartments) if names is None else as_tuple(names)
    if not chosen:
        raise InputError("`names` is empty. Name a compartment or a flow, or leave it out.")
    check_names("compartment or flow", chosen, [*compartments, *flows])
    gaps = np.diff(times) / np.timedelta64(1, "D") if times.dtype.kind == "M" else np.diff(times)
    incidence = "New each day" if np.allclose(gaps, 1) else "New since the time before"
    groups = [
        ("People", [name for name in chosen if name in compartments], 0),
        # Nothing has flowed yet at the start, which would show as a false dip.
        (incidence, [name for name in chosen if name in flows], int(at_start)),
    ]
    groups = [group for group in groups if group[1]]
    figure, grid = panels(len(groups), size=(7.5, 4.0 if len(groups) == 1 else 3.0), sharex=True)
    for axes, (label, members, first) in zip(grid, groups, strict=True):
        for name in members:
            turn, colour = divmod(chosen.index(name), len(COLOURS))
            drawn = len(axes.lines)
            draw(axes, name, COLOURS[colour], first)
            axes.lines[drawn].set_linestyle(_DASHES[turn % len(_DASHES)])  # type: ignore[arg-type]
        axes.set_ylabel(label)
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    grid[0].set_title(text(title), fontsize="medium")
    time_axis(grid[-1], times)
    return figure
