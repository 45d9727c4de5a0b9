"""Rt over time, as every method returns it."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxepi.data.calendar import is_date, label
from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, check_names
from jaxepi.inference.rt.notes import Note, cautions, is_stale, is_usable, last_usable, texts
from jaxepi.models.dated import Dated
from jaxepi.plotting import plots
from jaxepi.results.base import Result, tails

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxepi.models.schedules import Interpolated

QUANTILES = dict(q025=0.025, q05=0.05, q25=0.25, median=0.5, q75=0.75, q95=0.95, q975=0.975)
RATES = ("beta", "nu", "mu")
_BANDS = [name + end for name in ("infections", "growth_rate") for end in ("", "_lower", "_upper")]
_ALONGSIDE = (
    "below_one",
    "cases",
    "imported",
    *RATES,
    "S",
    "I",
    "R",
    "D",
    "bandwidth",
    *_BANDS,
    "doubling_time",
)


def quantile_probabilities(level: float) -> tuple[float, ...]:
    """The quantiles that an estimate holds: the table's, and the ends of its interval."""
    return tuple(sorted({*QUANTILES.values(), *tails(level)}))


class RtEstimate(Result, Dated):
    """The reproduction number at each time of the counts. `estimate_rt` and fits make these.

    Arrays have shape `(time,)` or `(group, time)`, with NaN where there is no estimate.
    `estimate["Bahia"]` is one group. `table()` and `to_xarray()` also hold the quantiles, the
    new cases and, for the kernel method, `beta`, `nu`, `mu` (per day) and `S`, `I`, `R`, `D`,
    with the `bandwidth` (days). For the renewal method they hold `infections` and `growth_rate`
    (per day) with their intervals, and `doubling_time` (days, negative for halving).
    """

    @classmethod
    def _of(
        cls,
        arrays: Mapping[str, np.ndarray],
        cases: Cases,
        probabilities: tuple[float, ...],
        settings: Mapping[str, Any],
        warnings: Iterable[str],
    ) -> Self:
        import xarray as xr

        low, high = (
            np.abs(np.subtract(probabilities, x)).argmin() for x in tails(settings["level"])
        )
        bounds = dict(lower=arrays["quantiles"][..., low], upper=arrays["quantiles"][..., high])
        axes = dict.fromkeys([*arrays, *bounds], ("group", "time", "probability"))
        axes["weekday"] = ("group", "day_of_week", "")
        data = xr.Dataset(
            {name: (axes[name][: x.ndim], x) for name, x in (dict(arrays) | bounds).items()},
            dict(time=cases.times, probability=list(probabilities)),
            dict(name=cases.name, spacing=cases.spacing),
        )
        data["note"].attrs = dict(
            flag_values=np.array(list(Note), np.int8),
            flag_meanings=" ".join(note.name.lower() for note in Note),
        )
        if cases.groups is None:
            return cls(data.isel(group=0), settings, warnings)
        return cls(data.assign_coords(group=np.array(cases.groups, object)), settings, warnings)

    @property
    def times(self) -> np.ndarray:
        """The dates or days of the counts. An estimate belongs to the window that ends there."""
        return self._array("time")

    @property
    def groups(self) -> tuple[str, ...] | None:
        """The names of the series, or None if there is only one."""
        return tuple(map(str, self._data["group"].values)) if "group" in self._data.dims else None

    @property
    def value(self) -> np.ndarray:
        """Rt. For Cori's and the renewal method, its posterior mean."""
        return self._array("value")

    @property
    def lower(self) -> np.ndarray:
        """The lower end of the interval, whose level is in `settings`."""
        return self._array("lower")

    @property
    def upper(self) -> np.ndarray:
        """The upper end of the interval."""
        return self._array("upper")

    @property
    def reliable(self) -> np.ndarray:
        """False where there is no estimate, or where its note says that it should not be used."""
        return is_usable(self._data["note"].values)

    def table(self) -> "pd.DataFrame":
        """A row for each time, or for each group and time.

        The columns are `group`, `date` or `time`, `value`, `lower`, `upper`, `sd`, the quantiles
        `q025`, `q05`, `q25`, `median`, `q75`, `q95` and `q975`, the method's series, and `note`.
        """
        return self._rows(np.arange(self._data["value"].size))

    def latest(self) -> "pd.DataFrame":
        """Each series' last reliable estimate as a row of `table`.

        It is blank if there is none, or if it is stale: if over two weeks that should have had one
        have passed since, as after an outbreak's end.
        """
        notes = np.atleast_2d(self._data["note"].values)
        stale, count = is_stale(notes, self._data.attrs["spacing"]), notes.shape[1]
        last = np.where(stale, count - 1, last_usable(notes))
        rows = self._rows(np.arange(len(notes)) * count + last)
        rows.loc[stale, ["value", "lower", "upper", "sd", *QUANTILES]] = np.nan
        return rows

    def plot(self, *, groups: Iterable[str] | None = None) -> "Figure":
        """The cases above Rt, or a small panel of Rt for each group.

        Args:
            groups: Which to draw. The default is all, or the 36 with the most cases.
        """
        if groups is None:
            return plots("rt").overview(self._data, self.settings)
        names = [groups] if isinstance(groups, str) else list(dict.fromkeys(groups))
        check_names("group", names or [""], self.groups or ())
        return plots("rt").small_multiples(self._data.sel(group=names), self.settings)

    def schedule(
        self, quantity: str = "Rt", *, scale: float = 1.0, start: Any = None
    ) -> "Interpolated":
        """The reliable estimates joined by lines, to give to a model as a parameter.

        An estimate can also be given as it is. Either way it follows the model's own dates, if
        the model's time has any. Before the first estimate and after the last, the nearest holds.

        Args:
            quantity: `"Rt"` or, from the kernel method, `"beta"`, `"nu"` or `"mu"`.
            scale: A factor. While nearly all are susceptible, `scale=gamma` turns Rt into beta.
            start: The date of day 0 in a model without dates. The default is the first date.
        """
        from jaxepi.inference.rt.schedule import schedule_of

        if self.groups is not None:
            raise InputError(f"A schedule is one series. Choose one, as in rt[{self.groups[0]!r}].")
        check_names("quantity", [quantity], ["Rt", *(name for name in RATES if name in self._data)])
        values = self._data["value" if quantity == "Rt" else quantity].values
        kept = self.reliable if quantity == "Rt" else ~np.isnan(values)
        windows = self._data["note"].values != Note.NO_WINDOW
        times = self.times[windows]
        return schedule_of(times, values[windows], kept[windows], scale, start, self.times[0])

    def __getitem__(self, group: str) -> Self:
        if self.groups is None or not isinstance(group, str):
            raise InputError(
                "Only a group's name can index an estimate. Use `.value` or `.table()` for the "
                "numbers."
            )
        check_names("group", [group], self.groups)
        return self._group(self.groups.index(group))

    __iter__ = None  # Otherwise Python would iterate by indexing with 0, 1, ...

    def __repr__(self) -> str:
        settings, times, day = self.settings, self.times, "" if is_date(self.times) else "day "
        parts = [f"{len(times):,} times from {day}{label(times[0])} to {label(times[-1])}"]
        if self.groups is not None:
            parts.append(f"{len(self.groups):,} group{'s' * (len(self.groups) != 1)}")
        elif not is_stale(notes := self._data["note"].values[None], self._data.attrs["spacing"]):
            at = last_usable(notes)[0]
            parts.append(
                f"latest {self.value[at]:.2f} ({100 * settings['level']:g}% interval "
                f"{self.lower[at]:.2f} to {self.upper[at]:.2f}) on {day}{label(times[at])}"
            )
        else:
            parts.append(f"no {'current' if self.reliable.any() else 'reliable'} estimate")
        if count := len(self.warnings):
            parts.append(f"{count} warning{'s' * (count != 1)}")
        return f"<RtEstimate by {settings['method']}: {', '.join(parts)}>"

    def _as_schedule(self, origin: np.datetime64 | None, name: str | None = None) -> "Interpolated":
        """What the parameter `name` of a model takes from this, when time 0 is `origin`."""
        if name in RATES and name not in self._data:
            raise InputError(
                f"The parameter {name!r} is a rate per day, but this estimate holds only Rt. For "
                "beta, give rt.schedule(scale=gamma), where gamma is the rate of removal."
            )
        schedule: Any = self.schedule(name if name in RATES else "Rt")  # type: ignore[arg-type]
        return schedule._as_schedule(origin)

    def _array(self, name: str) -> np.ndarray:
        view = self._data[name].values.view()
        view.flags.writeable = False
        return view

    def _group(self, row: int) -> Self:
        return self._from_xarray(self._data.isel(group=row, drop=True))

    def _own_warnings(self, settings: Mapping[str, Any]) -> list[str]:
        """What a batch's warnings say of this one series, which they may be too long to name."""
        arrays = {str(name): x.values[None] for name, x in self._data.data_vars.items()}
        messages = cautions(arrays, self.times, None, settings)
        if "fall" in arrays and len(places := np.flatnonzero(arrays["fall"])):
            day = "" if is_date(self.times) else "day "
            falls = (f"{arrays['fall'][0, t]:,.12g} on {day}{label(self.times[t])}" for t in places)
            rule = settings["revisions"]
            messages.insert(0, f"Revisions, handled by the rule {rule!r}: {'; '.join(falls)}.")
        return messages

    def _rows(self, cells: np.ndarray) -> "pd.DataFrame":
        """The table at these flat indices into `(group, time)`."""
        import pandas as pd

        data, (series, time) = self._data, np.divmod(cells, len(self.times))

        def at(values: np.ndarray) -> np.ndarray:
            return np.atleast_2d(values)[series, time]

        columns = {} if self.groups is None else dict(group=np.array(self.groups, object)[series])
        columns["date" if is_date(self.times) else "time"] = self.times[time]
        columns |= {name: at(data[name].values) for name in ("value", "lower", "upper", "sd")}
        quantiles, known = data["quantiles"].values, data["probability"].values.tolist()
        columns |= {name: at(quantiles[..., known.index(p)]) for name, p in QUANTILES.items()}
        columns |= {name: at(data[name].values) for name in _ALONGSIDE if name in data}
        return pd.DataFrame(columns | dict(note=texts(at(data["note"].values))), copy=False)
