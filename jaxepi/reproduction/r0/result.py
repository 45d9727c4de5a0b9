"""The result of `estimate_r0`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi.data.calendar import is_date
from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, check_count
from jaxepi.plotting import plots
from jaxepi.reproduction.r0.generation import stretched
from jaxepi.reproduction.r0.likelihood import sequential
from jaxepi.reproduction.r0.methods import Estimates, estimated
from jaxepi.reproduction.r0.plan import Plan, period
from jaxepi.results.base import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_COLUMNS = ("value", "lower", "upper")
_FACTORS = (0.5, 0.75, 1.0, 1.25, 1.5)
_PRIORS = {"flat": "flat", "Normal(1, 0.5)": (1, 0.5), "Normal(3, 0.5)": (3, 0.5)}
_ARRAYS = dict(generation=("part", "row", "column"), log_prior=("grid",))


class R0Estimate(Result):
    """R0 with its interval. With groups, each attribute has shape `(group,)`, and NaN for a
    series that has no estimate.
    """

    def __init__(
        self,
        plan: Plan,
        cases: Cases,
        population: np.ndarray,
        found: Estimates,
        level: float,
        warnings: Sequence[str],
    ) -> None:
        import xarray as xr

        numbers = np.stack(list(found.numbers.values()), axis=1)
        details = dict(found.details, population=population)
        details["note"] = details.pop("refusal").astype(str)
        variables: dict[str, Any] = {
            name: (("group", "quantity"), numbers[..., i]) for i, name in enumerate(_COLUMNS)
        }
        variables |= {name: ("group", values) for name, values in details.items()}
        variables["counts"] = (("group", "time"), np.atleast_2d(cases.counts))
        for name, axes in _ARRAYS.items():
            if (array := getattr(plan, name)) is not None:
                variables[name] = (axes[: array.ndim], array)
        coords = dict(group=list(cases.groups or [""]), quantity=list(found.numbers))
        data = xr.Dataset(variables, dict(coords, time=cases.times), dict(name=cases.name))
        settings = plan.settings() | dict(level=level, start=cases.times[0])
        if np.isfinite(population).all():
            settings["population"] = population if cases.groups else population[0]
        super().__init__(
            data if cases.groups else data.isel(group=0, drop=True), settings, warnings
        )

    @property
    def value(self) -> np.ndarray:
        """R0: the best fit, the calibrated posterior's median, or the sequential one's mode."""
        return self._data["value"].values[..., 0].copy()[()]

    @property
    def lower(self) -> np.ndarray:
        """The lower end of R0's interval."""
        return self._data["lower"].values[..., 0].copy()[()]

    @property
    def upper(self) -> np.ndarray:
        """The upper end of R0's interval."""
        return self._data["upper"].values[..., 0].copy()[()]

    @property
    def window(self) -> np.ndarray:
        """How many rows were used, from the first case on; 0 where there is no estimate."""
        return self._data["window"].values.copy()[()]

    def table(self) -> "pd.DataFrame":
        """R0, the growth rate per day and whatever else was fitted, each with its interval."""
        dims = self._data["value"].dims
        columns = [*_COLUMNS, "window", *(["note"] if "group" in dims else [])]
        table = self._data[columns].to_dataframe(dims)
        table.insert(3, "level", self.settings["level"])
        return table

    def by_window(self, longest: int | None = None) -> "pd.DataFrame":
        """R0 under each fixed window, dated by the window's last row.

        For the sequential method these are the posteriors day by day, and `tail` is the two-sided
        chance of so extreme a count, given those before. A small one is an alarm that
        transmission changed. For the extended method there are no intervals.

        Args:
            longest: The last window. The default is twice the one that was used, or 30 rows if
                that is more.
        """
        import pandas as pd

        if longest is not None:
            check_count("longest", longest, self._plan.fewest_rows)
        plan, times, frames = self._plan, self._data["time"].values, []
        plan = replace(plan, resamples=0) if plan.method == "extended" else plan
        for group, counts, population, first, window in self._series():
            last = min(longest or max(2 * window, 30), len(counts) - first)
            windows = np.arange(2 if plan.method == "sequential" else plan.fewest_rows, last + 1)
            columns = {"date" if is_date(times) else "time": times[first + windows - 1]}
            columns |= dict(window=windows, count=counts[first + windows - 1])
            if plan.method == "sequential":
                columns |= self._day_by_day(counts[first : first + last])
            else:
                copies = np.tile(counts, (len(windows), 1)), np.full(len(windows), population)
                columns |= zip(_COLUMNS, self._again(plan, *copies, windows), strict=True)
            frames.append(pd.DataFrame(group | columns))
        return pd.concat(frames, ignore_index=True)

    def sensitivity(
        self,
        *,
        infectious_period: Sequence[float] | None = None,
        latent_period: Sequence[float] | None = None,
        prior: Mapping[str, Any] | None = None,
    ) -> "pd.DataFrame":
        """R0 in the same window, with one `assumption` at a time changed to another `setting`.

        With no arguments, each period runs from half to one and a half times its value, and the
        sequential method tries three other priors. A generation interval or a model is stretched
        in time by those factors.

        Args:
            infectious_period: The values to try, in days.
            latent_period: Likewise. 0 means none.
            prior: Priors as for `estimate_r0`, each under a name.
        """
        import pandas as pd

        groups, *own = zip(*self._series(), strict=True)
        counts, population, _, windows = map(np.array, own)
        rows = []
        for assumption, setting, plan in self._variants(infectious_period, latent_period, prior):
            numbers = self._again(plan, counts, population, windows)
            for group, one in zip(groups, numbers.T, strict=True):
                changed = dict(assumption=assumption, setting=setting)
                rows.append(group | changed | dict(zip(_COLUMNS, one, strict=True)))
        return pd.DataFrame(rows)

    def plot(self) -> "Figure":
        """The counts with their window, and R0 against the window, for the first six groups."""
        few = self._first(6)
        return plots("early").against_window(few._data, few.by_window(), self.settings["level"])

    def plot_sensitivity(self, **changes: Any) -> "Figure":
        """A panel for each assumption in `sensitivity`, which takes the same keywords."""
        table = self._first(6).sensitivity(**changes)
        return plots("early").against_assumptions(table, self.settings)

    def __repr__(self) -> str:
        settings, table = (
            self.settings,
            self.table().drop(columns=["level", "note"], errors="ignore"),
        )
        title = (
            f"R0 by the {settings['method']} method, with {100 * settings['level']:g}% intervals"
        )
        if "group" in self._data.dims:
            table = table.xs("R0", level="quantity")
        rows = table.to_string(max_rows=20, float_format="{:.4g}".format)
        return f"{title}\n{rows}\n{self._assumption()}"

    def _assumption(self) -> str:
        plan, stays = self._plan, []
        if plan.generation is not None:
            return "It assumes that the generation interval is as given, and takes that as certain."
        for kind in ("latent", "infectious"):
            if mean := getattr(plan, f"{kind}_period"):
                shape = getattr(plan, f"{kind}_shape") or 1
                law = "exponential" if shape == 1 else f"gamma with shape {shape:g}"
                stays.append(f"{kind} for {mean:g} day{'s' * (mean != 1)} on average ({law})")
        advice = plan.exponential and plan.method in ("calibrated", "growth")
        return f"It takes as certain that people are {' and '.join(stays)}." + advice * (
            " If the stays vary less, the interval may not cover: give their shapes."
        )

    @property
    def _plan(self) -> Plan:
        arrays = {name: self._data[name].values for name in _ARRAYS if name in self._data}
        return Plan.restored(self.settings, **arrays)

    def _first(self, count: int) -> "R0Estimate":
        if "group" not in self._data.dims:
            return self
        return self._from_xarray(self._data.isel(group=np.flatnonzero(self.window)[:count]))

    def _series(self) -> list[tuple[dict[str, str], np.ndarray, float, int, int]]:
        """The group, counts, population, first row and window of each series with an estimate."""
        grouped = "group" in self._data.dims
        groups = [dict(group=name) for name in self._data["group"].values] if grouped else [{}]
        own = [self._data[name].values for name in ("counts", "population", "first", "window")]
        rows = zip(groups, *(x if grouped else x[None] for x in own), strict=True)
        return [row for row in rows if row[-1]]

    def _again(
        self, plan: Plan, counts: np.ndarray, population: np.ndarray, windows: np.ndarray
    ) -> np.ndarray:
        levels = [self.settings["level"]]
        found = estimated(plan, counts, population, levels, windows=windows, checks=False)
        return found.numbers["R0"].T

    def _day_by_day(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        plan, level = self._plan, self.settings["level"]
        with jax.enable_x64(True):
            noise = float(plan.overdispersion or 0)
            numbers = sequential.day_by_day(plan.process, plan.log_prior, noise, counts, level)
        return dict(zip((*_COLUMNS, "tail"), numbers, strict=True))

    def _variants(self, infectious: Any, latent: Any, priors: Any) -> list[tuple[str, Any, Plan]]:
        plan, usual = self._plan, infectious is None and latent is None and priors is None
        if plan.generation is not None:
            if not usual:
                raise InputError("This estimate rests on no periods or prior. Give no arguments.")
            return [
                ("time_scale", f, replace(plan, generation=stretched(plan.generation, f)))
                for f in _FACTORS
            ]
        if priors is not None and not (plan.method == "sequential" and isinstance(priors, Mapping)):
            raise InputError("`prior` is for the sequential method, as in dict(wide=(2, 3)).")
        variants: list[tuple[str, Any, Plan]] = []
        for name, values in dict(infectious_period=infectious, latent_period=latent).items():
            if usual and getattr(plan, name):
                values = [factor * getattr(plan, name) for factor in _FACTORS]
            for value in np.ravel(() if values is None else values).tolist():
                none = name == "latent_period" and value == 0 and plan.method != "extended"
                change: Any = {name: None if none else period(name, value)}
                variants.append((name, value, replace(plan, **change)))
        if usual and plan.method == "sequential":
            variants.append(("prior", "as given", plan))
            priors = _PRIORS
        for name, one in (priors or {}).items():
            logs = sequential.log_prior_of(one, sequential.grid_of(plan.log_prior)[-1])
            variants.append(("prior", name, replace(plan, log_prior=logs)))
        return variants
