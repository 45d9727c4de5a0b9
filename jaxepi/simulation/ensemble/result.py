"""Summaries of many simulated epidemics, and how runs are reduced to them, block by block."""

from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from jaxepi.errors import (
    InputError,
    check_level,
    check_names,
    checked_number,
    recorded_warnings,
    warn,
)
from jaxepi.models.declaration import as_tuple
from jaxepi.models.dynamics import sum_of
from jaxepi.plotting import plots
from jaxepi.results.base import Result, tails
from jaxepi.runtime import hosts, memory
from jaxepi.simulation.ensemble import quantiles
from jaxepi.simulation.trajectories.runs import Runs, infection_roles

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

OfRun = Callable[[Any], Any]
_Row = tuple[float, float, float, float, str]  # Of `Ensemble.table`.

_BY_RUN = "run_"
_STATISTICS = ("lower", "value", "upper", "mean")
_MOST_HELD_BYTES = 2**28
_ENDINGS = ("duration", "extinction", "early_extinction")
_OUTCOMES = ("final_size", "peak_size", "peak_time", *_ENDINGS)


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

    Duration and extinction need an engine of whole people, so the ODE and the SDE give neither.
    """

    @classmethod
    def _of(
        cls,
        runs: Runs,
        by_run: Mapping[str, np.ndarray],
        bands: Mapping[str, Sequence[np.ndarray]],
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
        attrs = dict(failed=0, at_start=int(runs._days()[0] == runs._timeline().start))
        return cls(xr.Dataset(data, coords, attrs), runs.settings | dict(settings), warnings)

    def __getitem__(self, name: str) -> np.ndarray:
        if name in _ENDINGS and not _can_end(self.settings):
            raise InputError(
                f"The ODE and the SDE hold fractions of people, so they cannot give {name!r}. Use "
                "the method 'gillespie' or 'binomial'."
            )
        check_names("summary", [name], self._names())
        return self._data[_BY_RUN + name].values.copy()

    @property
    def replicates(self) -> int:
        """The runs that were made."""
        return self.settings["replicates"]

    @property
    def kept(self) -> int:
        """The runs in the summaries: those that met `keep`."""
        return self._data.sizes["run"]

    @property
    def failed(self) -> int:
        """The runs that failed, which only a result saved by an earlier release can have."""
        return int(self._data.attrs["failed"])

    def table(self) -> "pd.DataFrame":
        """A row for each quantity that is one number a run.

        For a number, `value` is the median, and `lower` and `upper` hold the share `level` of the
        runs. For a truth value, `value` is its probability, with Wilson's confidence interval.
        """
        import pandas as pd

        level, rows = self.settings["level"], {}
        for name in self._names():
            if name != "replicate" and (values := self[name]).ndim == 1:
                rows[name] = (_probability if values.dtype == bool else _distribution)(
                    values, level
                )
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
        names = [x.removeprefix(_BY_RUN) for x in map(str, self._data) if x.startswith(_BY_RUN)]
        return [name for name in names if name not in _ENDINGS or _can_end(self.settings)]


def _can_end(settings: Mapping[str, Any]) -> bool:
    """Whether the engine says when the last infection ends. A saved result has only its name."""
    return "seed" in settings and str(settings["method"]).split("(")[0].lower() not in (
        "ode",
        "sde",
        "lna",
    )


def _probability(happened: np.ndarray, level: float) -> _Row:
    share, weight = happened.mean(), NormalDist().inv_cdf(tails(level)[1]) ** 2 / len(happened)
    middle = (share + weight / 2) / (1 + weight)
    half = np.sqrt(weight * (share * (1 - share) + weight / 4)) / (1 + weight)
    lower, upper = (middle - half if share > 0 else 0.0), (middle + half if share < 1 else 1.0)
    return share, lower, upper, share, "confidence"


def _distribution(values: np.ndarray, level: float) -> _Row:
    values = values[values == values].astype(float)
    if not len(values):
        return np.nan, np.nan, np.nan, np.nan, "of runs"
    # Nothing lies between a number and infinity.
    method: Any = "linear" if np.isfinite(values).all() else "inverted_cdf"
    with np.errstate(invalid="ignore"):
        median, lower, upper = np.quantile(values, [0.5, *tails(level)], method=method)
        return median, lower, upper, values.mean(), "of runs"


class Tally:
    """What is kept of the blocks seen so far."""

    def __init__(
        self,
        count: int,
        keep: OfRun | None,
        reduce: Mapping[str, OfRun] | None,
        major_size: float | None,
        level: float,
        *,
        whole: bool = False,
        held: bool = False,
    ) -> None:
        check_level(level)
        _check_functions(keep, reduce)
        if major_size is not None:
            checked_number("major_size", major_size)
        self.count, self.keep, self.reduce = count, keep, dict(reduce or {})
        self.major_size, self.level, self.whole, self.held = major_size, level, whole, held
        self.series: dict[str, quantiles.Held | quantiles.Binned] = {}
        self.by_run: dict[str, list[np.ndarray]] = {}

    def add(self, rows: range, runs: Runs) -> None:
        runs._check_finished(rows.start)
        kept = np.asarray(runs.ok) if self.keep is None else runs._passing("`keep`", self.keep)
        with jax.enable_x64(True):
            found = jax.device_get(_outcomes(runs, self.major_size))
        numbers = np.arange(rows.start, rows.stop)
        found = dict(replicate=numbers) | {n: found[n] for n in _OUTCOMES if n in found}
        found |= {n: runs._for_each(f"`reduce[{n!r}]`", f) for n, f in self.reduce.items()}
        if not self.series:
            self._begin(runs, found)
        for name, values in found.items():
            self.by_run.setdefault(name, []).append(values[kept])
        for name, series in self.series.items():
            series.add(runs._totals(name), kept)

    def join_hosts(self) -> None:
        for parts in self.by_run.values():
            parts[:] = [hosts.joined(np.concatenate(parts))]
        for series in self.series.values():
            series.join_hosts()

    def ensemble(self, warnings: list[str]) -> Ensemble:
        by_run = {name: np.concatenate(self.by_run.pop(name)) for name in list(self.by_run)}
        if not len(by_run["replicate"]):
            raise InputError(
                f"No run is left to summarize: none of the {self.count:,} met `keep`. Loosen it, "
                "or raise `replicates`."
            )
        shares = sorted([0.5, *tails(self.level)])
        bands = {n: [*series.quantiles(shares), series.mean()] for n, series in self.series.items()}
        with recorded_warnings() as more:
            for name in self.reduce:
                if lost := np.count_nonzero(by_run[name] != by_run[name]):
                    warn(f"`reduce[{name!r}]` gave {lost:,} NaN, which its summary leaves out.")
        settings = dict(replicates=self.count, level=self.level, major_size=self.major_size)
        return Ensemble._of(self.empty, by_run, bands, settings, [*warnings, *more])

    def _begin(self, runs: Runs, found: dict[str, np.ndarray]) -> None:
        self.empty = runs.select(np.zeros(0, int))
        names, times = (*runs.model.compartments, *runs.model.flows), len(runs.times)
        size = 8 * self.count * times * len(names)
        held = self.held or size <= _MOST_HELD_BYTES or 8 * self.count <= quantiles.BYTES_A_TIME
        for_bands = size * (not self.held) if held else quantiles.BYTES_A_TIME * times * len(names)
        a_run = 16 + sum(values[:1].nbytes for values in found.values())
        memory.check_fits(
            for_bands + 2 * a_run * self.count,
            f"The summaries of {self.count:,} runs at {times:,} times",
            "Ask for fewer replicates or output times, or let `reduce` give smaller arrays.",
        )
        for name in names:
            self.series[name] = (
                quantiles.Held(times) if held else quantiles.Binned(times, self.whole)
            )


def _check_functions(keep: Any, reduce: Any) -> None:
    if not (keep is None or callable(keep)):
        raise InputError("`keep` must be a function such as `lambda run: run['I'][10] > 0`.")
    if reduce is None:
        return
    named = isinstance(reduce, Mapping) and all(isinstance(name, str) for name in reduce)
    if not (named and all(map(callable, reduce.values()))):
        raise InputError(
            "`reduce` must map names to functions, as in dict(last=lambda run: run['I'][-1])."
        )
    if taken := [name for name in reduce if name in ("replicate", *_OUTCOMES)]:
        raise InputError(f"{taken[0]!r} is a summary already. Choose another name in `reduce`.")


def _outcomes(runs: Runs, major_size: float | None) -> dict[str, np.ndarray]:
    """One number a run for each outcome that has a meaning for these runs. See `Ensemble`."""
    model, times = runs.model, runs._days().astype(float)
    infectious, infected = infection_roles(model)
    if not infected:
        return {}
    flows = (name for name, flow in model.flows.items() if flow.new_infection)
    final_size = sum_of(runs._totals(name).sum(1, dtype=float) for name in flows)
    prevalence = sum_of(map(runs._totals, infectious))
    found = dict(
        final_size=final_size,
        peak_size=prevalence.max(1).astype(float),
        peak_time=times[prevalence.argmax(1)],
    )
    if not _can_end(runs.settings):
        return found
    present = sum_of(map(runs._totals, infected)) > 0
    over = np.where(present.any(1), len(times) - present[:, ::-1].argmax(1), 0)
    if major_size is None:
        inside = (name for name in model.compartments if name not in model.outside)
        major_size = sum_of(runs._totals(name)[:, 0] for name in inside) ** (2 / 3)
    return found | dict(
        duration=np.append(times - runs._timeline().start, np.inf)[over],
        extinction=~present[:, -1],
        early_extinction=~present[:, -1] & (final_size < major_size),
    )
