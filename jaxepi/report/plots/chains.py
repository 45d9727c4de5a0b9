"""Plots of Markov chains. Each takes draws by name, of shape `(chain, draw)`."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from jaxepi.report.plots.style import COLOURS, FAINT, panels, text

_MOST_PANELS = 24
_MOST_POINTS = 1000
_MOST_LAGS = 50


def traces(draws: Mapping[str, np.ndarray]) -> Figure:
    names = list(draws)[:_MOST_PANELS]
    figure, grid = panels(len(names), columns=2, size=(4.2, 1.9))
    for axes, name in zip(grid, names, strict=True):
        chains = np.asarray(draws[name])
        shown = np.arange(0, chains.shape[1], -(-chains.shape[1] // _MOST_POINTS))
        axes.plot(shown, chains[:, shown].T, linewidth=0.5, alpha=0.7)
        axes.set_ylabel(text(name))
    figure.supxlabel("Draw, with a colour for each chain", fontsize="medium")
    return figure


def autocorrelation(draws: Mapping[str, np.ndarray]) -> Figure:
    from numpyro.diagnostics import autocorrelation as by_lag

    names = list(draws)[:_MOST_PANELS]
    figure, grid = panels(len(names), columns=2, size=(4.2, 1.9))
    for axes, name in zip(grid, names, strict=True):
        chains = np.asarray(draws[name], float)
        lags = by_lag(chains, axis=1)[:, : min(_MOST_LAGS, chains.shape[1] // 2) + 1]
        lags[np.ptp(chains, axis=1) == 0] = 1  # A stuck chain forgets nothing.
        axes.plot(lags.T, linewidth=1)
        axes.axhline(0, color=FAINT, linewidth=0.8)
        axes.set(ylabel=text(name), ylim=(min(-0.2, lags.min()), 1.05))
    figure.supxlabel("Lag in kept draws, with a colour for each chain", fontsize="medium")
    return figure


def prior_and_posterior(draws: Mapping[str, np.ndarray], prior: Mapping[str, np.ndarray]) -> Figure:
    """`prior` has draws of any shape, for some or all of the names."""
    names = list(draws)[:_MOST_PANELS]
    figure, grid = panels(len(names), columns=2 if len(names) == 4 else 3, size=(2.9, 2.3))
    for axes, name in zip(grid, names, strict=True):
        after = np.ravel(draws[name])
        edges = _bins(after, margin=0.75)
        axes.stairs(_density(after, edges), edges, fill=True, color=COLOURS[0], label="posterior")
        if name in prior:
            before = np.ravel(prior[name])
            edges = edges[::3]  # Fewer of the prior's draws fall in view.
            axes.stairs(_density(before, edges), edges, color=FAINT, linewidth=2, label="prior")
        axes.set_xlabel(text(name))
        axes.set_yticks([])
    grid[0].legend(frameon=False, fontsize="small")
    return figure


def _bins(values: np.ndarray, margin: float) -> np.ndarray:
    low, high = np.nanquantile(values, [0.001, 0.999])
    room = margin * (high - low) or 1.0
    low, high = max(low - room, 0) if low >= 0 else low - room, high + room
    if (values == np.round(values)).all():
        width = np.ceil((high - low) / 60)
        return np.arange(np.floor(low) - 0.5, high + 3 * width, width)
    return np.linspace(low, high, 61)


def _density(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.histogram(values, edges)[0] / values.size / np.diff(edges)
