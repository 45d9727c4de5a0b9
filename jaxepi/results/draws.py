"""The result of anything that is sampled."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import InputError, check_count, check_level, check_names, warn
from jaxepi.plotting import plots
from jaxepi.results import diagnostics
from jaxepi.results.base import Result, abridged
from jaxepi.runtime.memory import check_room

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

CHAIN_PLOTS = ("traces", "marginals", "autocorrelation")


class Draws(Result):
    """Draws of Markov chains, with their summaries, checks, plots and saving.

    `Posterior` and `Reconstruction` are kinds of this. `draws["beta"]` has shape `(chain, draw)`.
    It warns of chains that disagree, and of too few effective draws.

    Args:
        values: Each unknown's draws, shape `(chain, draw, ...)`, as `run_chains` gives them. The
            entries of an array are named as in `beta[0]`.
        level: The level of the equal-tailed intervals.
    """

    def __init__(self, values: Mapping[str, Any], *, level: float = 0.95) -> None:
        import xarray as xr

        columns = _columns(values)
        value = (("chain", "draw", "quantity"), np.stack(list(columns.values()), axis=-1))
        check_level(level)
        for message in (warnings := list(map(str, diagnostics.doubts_of(columns)))):
            warn(message)
        settings = dict(chains=value[1].shape[0], draws=value[1].shape[1], level=level)
        super().__init__(
            xr.Dataset(dict(value=value), dict(quantity=list(columns))), settings, warnings
        )

    def __getitem__(self, name: str) -> np.ndarray:
        check_names("quantity", [name], found := by_name(self._data))
        return found[name].copy()

    def table(self, *, level: float | None = None) -> "pd.DataFrame":
        """For each quantity its mean (`value`), equal-tailed interval, sd and checks.

        `ess` and `tail_ess` are effective draws, and `rhat` should be at most 1.01 (Vehtari et
        al. 2021). The default `level` is the one that the draws were made with.
        """
        level = self._level(level)
        return diagnostics.summary(self._summarized(), level).assign(
            interval="equal-tailed", level=level
        )

    def plot(self, kind: Any = "traces") -> "Figure":
        """The chains (`"traces"`), their `"autocorrelation"`, or the `"marginals"`."""
        check_names("plot", [kind], CHAIN_PLOTS)
        if not (draws := self._summarized()):
            raise InputError("Every parameter was given a value, so there is none to plot.")
        if kind == "marginals":
            return plots("chains").prior_and_posterior(draws, self._prior())
        return getattr(plots("chains"), kind)(draws)

    def to_arviz(self) -> Any:
        """`InferenceData` under ArviZ 0.23, or a `DataTree` under 1.x."""
        return diagnostics.to_arviz(dict(posterior=by_name(self._data)))

    def __repr__(self) -> str:
        return self._described("Draws", whole=False)

    def _described(self, title: str, whole: bool = True) -> str:
        settings, table = self.settings, self.table().drop(columns=["interval", "level"])
        title += (
            f": {settings['chains']} × {settings['draws']:,} draws, means and equal-tailed "
            f"{100 * settings['level']:.4g}% intervals"
        )
        return "\n".join([title, *(abridged(table, np.inf) if whole else abridged(table))])

    def _summarized(self) -> dict[str, np.ndarray]:
        return by_name(self._data)

    def _prior(self) -> dict[str, np.ndarray]:
        prior = by_name(self._data, "prior_value") if "prior_value" in self._data else {}
        return {name: draws for name, draws in prior.items() if np.isfinite(draws).any()}


def by_name(data: "xr.Dataset", variable: str = "value") -> dict[str, np.ndarray]:
    columns = np.moveaxis(data[variable].values, -1, 0)
    return dict(zip(data["quantity"].values.tolist(), columns, strict=True))


def evenly_spaced(replicates: int, draws: int) -> np.ndarray:
    """Which draws to use. More replicates than draws repeats them."""
    check_count("replicates", replicates)
    check_room("replicates", replicates, 100)
    return np.arange(replicates) * draws // replicates


def _columns(values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    named = values if isinstance(values, Mapping) else {}
    arrays = {name: np.asarray(x, float) for name, x in named.items()}
    shapes = {x.shape[:2] for x in arrays.values()}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 2 or shape[1] < 4:
        raise InputError(
            "`values` must map names to arrays of shape (chain, draw, ...), all with the same "
            "chains and at least 4 draws."
        )
    return {
        f"{name}{list(index) or ''}": x[:, :, *index]
        for name, x in arrays.items()
        for index in np.ndindex(x.shape[2:])
    }
