"""What `analyze` found."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.report.plots.style import COLOURS, DATA, FAINT, panels, text

_MOST_BARS = 12


def overview(data: xr.Dataset, stability: Mapping[str, str]) -> Figure:
    figure, (course, bars, number, plane) = panels(4, columns=2, size=(4.6, 3.0))
    value = data["value"].to_series()
    course.plot(data["time"], data["prevalence"])
    if data.sizes["time"] and value["peak_time"] <= data["time"][-1]:
        label = f"peak on day {value['peak_time']:.1f}"
        course.plot(value["peak_time"], value["peak"], "o", color=DATA, markersize=4, label=label)
        course.legend(frameon=False)
    names = " + ".join(json.loads(data.attrs["infectious"]))
    course.set(title="Infectious", xlabel="Day", ylabel=text(names), ylim=(0, None))
    number.plot(data["time"], data["R"])
    number.axhline(1, color=FAINT, linestyle="--", linewidth=1)
    number.set(title="Reproduction number", xlabel="Day", ylabel="R(t)", ylim=(0, None))
    number.sharex(course)
    _elasticities(bars, data, "R0" if np.isfinite(value["R0"]) else "growth_rate")
    _eigenvalues(plane, data, stability)
    return figure


def _elasticities(axes: Axes, data: xr.Dataset, of: str) -> None:
    slopes = data["elasticity"].sel(of=of).to_series().dropna()
    slopes = slopes.sort_values(key=abs).iloc[-_MOST_BARS:]
    colours = [COLOURS[int(slope > 0)] for slope in slopes]
    axes.barh(range(len(slopes)), slopes, color=colours, height=0.6)
    axes.set_yticks(range(len(slopes)), list(map(text, slopes.index)))
    axes.axvline(0, color=DATA, linewidth=0.8)
    axes.locator_params("x", nbins=5)
    axes.set(title=f"Elasticities of {of.replace('_', ' ')}", xlabel="% change for 1% more")


def _eigenvalues(axes: Axes, data: xr.Dataset, stability: Mapping[str, str]) -> None:
    axes.axvline(0, color=FAINT, linestyle="--", linewidth=1)
    for index, (name, verdict) in enumerate(stability.items()):
        point = data.sel(equilibrium=name)
        parts = (point["eigenvalue_real"], point["eigenvalue_imag"])
        axes.plot(*parts, "ox+"[index % 3], fillstyle="none", label=f"{name}: {verdict}")
    axes.set(title="Eigenvalues", xlabel="Real part, per day", ylabel="Imaginary part")
    if stability:
        axes.legend(frameon=False, fontsize="small")
