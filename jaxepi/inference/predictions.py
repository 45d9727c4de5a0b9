"""Nowcasts and forecasts: draws of counts that are not yet known."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxepi.data import calendar
from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, check_level, check_names
from jaxepi.plotting import plots
from jaxepi.results.base import Result, output_kind, tails
from jaxepi.results.writing import write_csv

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

DRAWS = 2000
HUB_LEVELS = (0.01, 0.025, *(round(0.05 * i, 2) for i in range(1, 20)), 0.975, 0.99)


class Predicted(Result):
    @classmethod
    def _of(
        cls,
        draws: np.ndarray,
        times: np.ndarray,
        known: Any,
        settings: Mapping[str, Any],
        warnings: Iterable[str],
    ) -> Self:
        """`draws` is on `(draw, group, time)`. `known` is like `Cases`."""
        import xarray as xr

        data = xr.Dataset(
            dict(
                draws=(("draw", "group", "time"), draws),
                known=(("group", "past"), np.atleast_2d(known.counts)),
            ),
            dict(time=times, past=known.times),
            dict(name=known.name, spacing=known.spacing, dated_by=known.dated_by),
        )
        if known.groups is None:
            return cls(data.isel(group=0), settings, warnings)
        return cls(data.assign_coords(group=np.array(known.groups, object)), settings, warnings)

    @property
    def times(self) -> np.ndarray:
        """Dates or days, as in the data."""
        return self._data["time"].values.copy()

    @property
    def groups(self) -> tuple[str, ...] | None:
        """The names of the series, or None if there is only one."""
        return tuple(map(str, self._data["group"].values)) if "group" in self._data.dims else None

    @property
    def draws(self) -> np.ndarray:
        """Whole paths, shape `(draw, [group,] time)`. Add them up before taking quantiles."""
        return self._data["draws"].values.copy()

    def quantiles(self, levels: Any = HUB_LEVELS) -> np.ndarray:
        """Shape `([group,] time, level)`. The default levels are the 23 of the forecast hubs."""
        return np.moveaxis(self._quantiles(checked_levels(levels)), 0, -1)

    def table(self, *, level: float = 0.95) -> "pd.DataFrame":
        """A row for each time, or group and time: the median (`value`), `lower` and `upper`."""
        check_level(level)
        band = self.quantiles([0.5, *tails(level)]).reshape(-1, 3)
        return self._rows().assign(**dict(zip(("value", "lower", "upper"), band.T, strict=True)))

    def to_hub(
        self, levels: Any = HUB_LEVELS, *, target: str | None = None, reference_date: Any = None
    ) -> "pd.DataFrame":
        """The quantiles in the hubverse format, which `.save("name.csv")` also writes.

        A week or a month is dated by its last day, however the data date it.

        Args:
            levels: The quantiles' probabilities.
            target: The default is the name of the counts.
            reference_date: Where `horizon` is 0. It must be the last day of a period, as a hub's
                Saturday is. The default is the end of the data, or a nowcast's `as_of`.
        """
        import pandas as pd

        levels, rows, spacing = checked_levels(levels), self._rows(), self._data.attrs["spacing"]
        ends = self._ends(np.tile(self.times, len(self.groups or [""])))
        origin = self._origin()
        if reference_date is not None:
            origin = calendar.read_times("reference_date", reference_date)[()]
            if np.ndim(origin) or calendar.is_date(origin) != calendar.is_date(self.times):
                raise InputError(f"`reference_date` must be like {calendar.label(self.times[0])}.")
        days = calendar.days_since(origin, ends) if calendar.is_date(ends) else ends - origin
        steps, slack = days / spacing, 0.11 if spacing == calendar.MONTH else 1e-6
        if reference_date is not None and not abs(steps[0] - np.round(steps[0])) <= slack:
            raise InputError(
                f"`reference_date` must be a whole number of steps of {spacing:g} days from the "
                f"targets, as {calendar.label(ends[-1])} is, but {calendar.label(origin)} is not."
            )
        columns = dict(
            reference_date=origin,
            target=target or self._data.attrs["name"],
            horizon=np.floor(steps + slack).astype(int),
            target_end_date=ends,
            location=rows.get("group", "all"),
            output_type="quantile",
        )
        table = pd.DataFrame(columns).loc[rows.index.repeat(len(levels))]
        table["output_type_id"] = np.tile(levels, len(rows))
        table["value"] = self.quantiles(levels).ravel()
        table = table[table["target_end_date"] >= self._ends(self._data["time"].values)[0]]
        return table.dropna(subset="value").reset_index(drop=True)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to `.nc` (for `jaxepi.load`), or `to_hub()` to `.csv`."""
        return write_csv(self.to_hub(), path) if output_kind(path) == ".csv" else super().save(path)

    def plot(self, *, groups: Iterable[str] | None = None, log: bool = False) -> "Figure":
        """A fan chart over the latest counts.

        Args:
            groups: Which to draw. The default is all, or the 24 with the most cases.
            log: Whether the scale is logarithmic.
        """
        names = [groups] if isinstance(groups, str) else list(groups or ())
        check_names("group", names, self.groups or ())
        return plots("predictions").fans(self, names, log)

    def __getitem__(self, group: str) -> Self:
        check_names("group", [group], self.groups or ())
        return self._from_xarray(self._data.sel(group=group, drop=True))

    __iter__ = None  # Otherwise Python would iterate by indexing with 0, 1, ...

    def __repr__(self) -> str:
        table, name = self.table(), self._data.attrs["name"]
        table = table[table[self._axis] >= self._data["time"].values[-8:][0]]
        title = f"{type(self).__name__} of {name} from {calendar.label(self._origin())}"
        rows = table.to_string(index=False, max_rows=24, float_format="{:.5g}".format)
        return f"{title}: medians and 95% intervals\n{rows}"

    @property
    def _axis(self) -> str:
        return "date" if calendar.is_date(self.times) else "time"

    def _origin(self) -> Any:
        return self._ends(self._data["past"].values)[-1]

    def _ends(self, times: np.ndarray) -> np.ndarray:
        return calendar.end_dates(times, self._data.attrs["spacing"], self._data.attrs["dated_by"])

    def _known(self) -> np.ndarray:
        """The counts to draw beside it, on the times `past`."""
        return self._data["known"].values

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.quantile(self.draws, levels, 0)

    def _rows(self) -> "pd.DataFrame":
        import pandas as pd

        times, groups = self.times, self.groups
        names = {} if groups is None else dict(group=np.repeat(groups, len(times)))
        return pd.DataFrame(names | {self._axis: np.tile(times, len(groups or [""]))})


class Forecast(Predicted):
    """Counts to come, from `forecast`, or from the `.forecast()` of a fit, posterior or filter.

    Arrays have shape `(time,)` or `(group, time)`, with NaN for a series that has no forecast.
    `forecast["Ohio"]` is one group.
    """


def checked_levels(levels: Any) -> np.ndarray:
    try:
        shares = np.atleast_1d(np.asarray(levels, float))
    except (TypeError, ValueError):
        shares = np.zeros(1)
    if shares.ndim != 1 or not shares.size or not ((shares > 0) & (shares < 1)).all():
        raise InputError(f"`levels` must be a list of numbers between 0 and 1, not {levels!r}.")
    return shares


class Nowcast(Predicted):
    """What each date's count will be once its reports are in. `nowcast` makes these.

    Arrays have shape `(time,)` or `(group, time)`, over every date, and hold sums over the `window`
    that ends there. `forecast` and `estimate_rt(..., method="renewal")` take the dates' own counts.
    """

    @property
    def times(self) -> np.ndarray:
        """Every reference date up to `as_of`."""
        return self._data["past"].values.copy()

    @property
    def reported(self) -> np.ndarray:
        """What was known on `as_of`."""
        return self._known()

    @property
    def draws(self) -> np.ndarray:
        """Whole paths, shape `(draw, [group,] time)`. Add them up before taking quantiles."""
        return self._summed(self._whole(len(self.times)))

    def table(self, *, level: float = 0.95) -> "pd.DataFrame":
        """A row for each time, or group and time: `reported`, the median, `lower` and `upper`."""
        table = super().table(level=level)
        table.insert(table.shape[1] - 3, "reported", self.reported.ravel())
        return table

    def _origin(self) -> Any:
        return calendar.read_times("as_of", self.settings["as_of"])[()]

    def _known(self) -> np.ndarray:
        return self._summed(self._data["known"].values)

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        count = self._data.sizes["time"]
        recent = self._summed(self._whole(count + self.settings["window"] - 1))[..., -count:]
        quantiles = np.repeat(self._known()[None], len(levels), 0)
        quantiles[..., -count:] = np.quantile(recent, levels, 0)
        return quantiles

    def _whole(self, length: int) -> np.ndarray:
        """Draws of the last dates' own counts. Only those that are still open are stored."""
        draws = self._data["draws"].values
        whole = np.repeat(self._data["known"].values[None, ..., -length:], len(draws), 0)
        whole[..., -draws.shape[-1] :] = draws
        return whole

    def _summed(self, counts: np.ndarray) -> np.ndarray:
        window = self.settings["window"]
        padding = [(0, 0)] * (counts.ndim - 1) + [(window - 1, 0)]
        padded = np.pad(counts, padding, constant_values=np.nan)
        return sliding_window_view(padded, window, -1).sum(-1)

    def _completed(self) -> tuple[Cases, np.ndarray]:
        """The mean counts, and some draws of them on `(group, time, draw)`."""
        few = self._from_xarray(self._data.isel(draw=slice(500)))._whole(len(self.times))
        about = {name: self._data.attrs[name] for name in ("name", "spacing", "dated_by")}
        cases = Cases(few.mean(0), self.times, groups=self.groups, **about)
        return cases, np.moveaxis(few, 0, -1).reshape(-1, len(cases), len(few))
