"""Summaries of many simulated epidemics."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxepi.errors import check_names
from jaxepi.models.declaration import as_tuple
from jaxepi.plotting import plots
from jaxepi.results.base import Result
from jaxepi.simulation.trajectories.runs import Runs

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_BY_RUN = "run_"
_STATISTICS = ("lower", "value", "upper", "mean")


class Ensemble(Result):
    """What `summarize` and `Trajectory.summarize` give. Strata are summed.

    `ensemble[name]` has an entry for each kept run. Peaks and ends are read at the output times.

    - `"final_size"`: the new infections by the last time, without those present at the start.
    - `"peak_size"`, `"peak_time"`: the most people infectious, and the first day with that many.
    - `"duration"`: the days until nobody is infected, or infinity if some still are at the end.
    - `"extinction"`: whether nobody is infected at the last time.
    - `"early_extinction"`: whether that is so with a final size below `major_size`.
    - `"replicate"`: the run's number.
    - Each name in `reduce`.
    """

    @classmethod
    def _of(
        cls,
        runs: Runs,
        by_run: Mapping[str, np.ndarray],
        bands: Mapping[str, Sequence[np.ndarray]],
        failed: int,
        settings: Mapping[str, Any],
        warnings: Sequence[str],
    ) -> Self:
        import xarray as xr

        data: dict[str, Any] = {
            _BY_RUN + name: (("run", *(f"axis_{i}_of_{name}" for i in range(1, x.ndim))), x)
            for name, x in by_run.items()
        }
        stacked = np.swapaxes(list(bands.values()), 0, 1)
        data |= {s: (("series", "time"), x) for s, x in zip(_STATISTICS, stacked, strict=True)}
        is_flow = [name in runs.model.flows for name in bands]
        coords = dict(series=list(bands), is_flow=("series", is_flow), time=runs._labels())
        attrs = dict(failed=failed, at_start=int(runs._days()[0] == runs._timeline().start))
        return cls(xr.Dataset(data, coords, attrs), runs.settings | dict(settings), warnings)

    def __getitem__(self, name: str) -> np.ndarray:
        check_names("summary", [name], self._names())
        return self._data[_BY_RUN + name].values.copy()

    @property
    def replicates(self) -> int:
        """The runs that were made."""
        return self.settings["replicates"]

    @property
    def kept(self) -> int:
        """The runs in the summaries: those that succeeded and met `keep`."""
        return self._data.sizes["run"]

    @property
    def failed(self) -> int:
        """The runs that failed."""
        return int(self._data.attrs["failed"])

    def table(self) -> "pd.DataFrame":
        """A row for each quantity that is one number a run.

        For a number, `value` is the median, and `lower` and `upper` hold the share `level` of the
        runs. For a truth value, `value` is its chance, with Wilson's confidence interval.
        """
        import pandas as pd

        level, rows = self.settings["level"], {}
        for name in self._names():
            if name != "replicate" and (values := self[name]).ndim == 1:
                rows[name] = (_chance if values.dtype == bool else _spread)(values, level)
        columns = ["value", "lower", "upper", "mean", "interval"]
        return pd.DataFrame(rows.values(), pd.Index(rows, name="quantity"), columns)

    def bands(self, names: str | Sequence[str] | None = None) -> "pd.DataFrame":
        """A row for each series and time: the median (`value`), the band at `level`, the mean.

        A series is a compartment or a flow's incidence. The numbers are exact if all the runs
        fit in 256 MB, and otherwise within 1/2000 of the range of the runs at that time.
        """
        known = self._data["series"].values.tolist()
        chosen = known if names is None else list(as_tuple(names))
        check_names("compartment or flow", chosen, known)
        columns = ["value", "lower", "upper", "mean"]
        return self._data[columns].sel(series=chosen).to_dataframe()[columns].reset_index()

    def plot(self, names: str | Sequence[str] | None = None, *, kind: str = "bands") -> "Figure":
        """Plot series over time (`"bands"`), or histograms of the quantities (`"outcomes"`)."""
        check_names("kind", [kind], ("bands", "outcomes"))
        return getattr(plots("ensemble"), kind)(self, names)

    def __repr__(self) -> str:
        settings, table = self.settings, self.table()
        text = f"Ensemble of {settings['model']}: {self.replicates:,} runs"
        text += f", {self.kept:,} kept" * (self.kept + self.failed < self.replicates)
        text += f", {self.failed:,} failed" * (self.failed > 0)
        if table.empty:
            return text
        rows = table.rename_axis(None).to_string(float_format="{:.6g}".format)
        return f"{text}; {settings['level'] * 100:g}% intervals\n{rows}"

    def _names(self) -> list[str]:
        names = map(str, self._data.data_vars)
        return [name.removeprefix(_BY_RUN) for name in names if name.startswith(_BY_RUN)]


def _chance(happened: np.ndarray, level: float) -> tuple[Any, ...]:
    share, weight = happened.mean(), NormalDist().inv_cdf((1 + level) / 2) ** 2 / len(happened)
    middle = (share + weight / 2) / (1 + weight)
    half = np.sqrt(weight * (share * (1 - share) + weight / 4)) / (1 + weight)
    lower, upper = (middle - half if share > 0 else 0.0), (middle + half if share < 1 else 1.0)
    return share, lower, upper, share, "confidence"


def _spread(values: np.ndarray, level: float) -> tuple[Any, ...]:
    values = values[values == values].astype(float)
    if not len(values):
        return np.nan, np.nan, np.nan, np.nan, "of runs"
    shares = [0.5, (1 - level) / 2, (1 + level) / 2]
    # Nothing lies between a number and infinity.
    method: Any = "linear" if np.isfinite(values).all() else "inverted_cdf"
    with np.errstate(invalid="ignore"):
        return *np.quantile(values, shares, method=method), values.mean(), "of runs"
