"""The look that all plots share. Nothing here changes matplotlib's global settings."""

import io
import math
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxepi.report.answer import printable

# Okabe & Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#8C7A00", "#555555")
DATA = "#222222"
FAINT = "#999999"


class _Figure(Figure):
    """Needs no pyplot, and so no window or global list of figures; a notebook still shows it."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def panels(
    count: int = 1, *, columns: int = 1, size: tuple[float, float] = (7.5, 4.0), **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels, each `size` inches. `shared` goes to `Figure.subplots`."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = _Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    grid = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in grid[count:]:
        spare.remove()
    for axes in grid[:count]:
        axes.set_prop_cycle(color=COLOURS)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25, linewidth=0.6)
        axes.set_axisbelow(True)
    return figure, grid[:count]


def text(label: object) -> str:
    """A label that matplotlib shows as it is: never as mathematics, nor hidden from a legend."""
    shown = printable(label).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def time_axis(axes: Axes, times: Any, *, narrow: bool = False) -> None:
    if np.asarray(times).dtype.kind != "M":
        axes.set_xlabel("Day")
        return
    locator = dates.AutoDateLocator(minticks=2 if narrow else 3, maxticks=5 if narrow else 8)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def bar_edges(times: np.ndarray, spacing: float) -> np.ndarray:
    """Both sides of each time's bar. One shape for all is seconds quicker than a patch for each."""
    half = np.timedelta64(round(spacing * 43_200), "s") if times.dtype.kind == "M" else spacing / 2
    return np.column_stack([times - half, times + half]).ravel()


def data_end(axes: Axes, time: Any) -> None:
    axes.axvline(time, color=DATA, linestyle=":", linewidth=1, label="end of the data")


def band(
    axes: Axes, x: Any, middle: Any, lower: Any, upper: Any, colour: str, label: str | None = None
) -> None:
    """A line with a shaded interval."""
    axes.fill_between(x, lower, upper, color=colour, alpha=0.22, linewidth=0)
    axes.plot(x, middle, color=colour, label=None if label is None else text(label))
