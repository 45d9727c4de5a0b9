"""What a fit and a posterior share: named quantities, and the series they were fitted to."""

import json
from collections.abc import Iterator
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_count, check_level, check_names, checked_number
from jaxepi.inference.predictions.base import Forecast
from jaxepi.inference.problem.paths import Hidden
from jaxepi.inference.problem.predictive import Predictive, predictive
from jaxepi.inference.problem.setup import Setup
from jaxepi.inference.problem.unknowns import Shapes, fill, unpack
from jaxepi.inference.rt.modelled import modelled_rt
from jaxepi.inference.rt.result import RtEstimate
from jaxepi.plotting import plots
from jaxepi.random.keys import as_key, seed_of
from jaxepi.results.base import Result, live
from jaxepi.runtime.memory import check_room

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

R0_AT_THE_START = "The rates vary with time, and R0 is at their values at the start."


class Estimate(Result):
    _setup: Setup | None = None

    def rt(
        self, times: Any = None, *, ahead: Any = 0, level: float | None = None, key: Any = 0
    ) -> RtEstimate:
        """The model's reproduction number over time, with the uncertainty of the unknowns.

        It is `analysis.effective_r` along each of up to 1,000 draws, by the date of infection.
        Past the data, walks go on at random, and the estimates are not marked `reliable`.

        Args:
            times: Increasing days or dates. The default is each day up to the last data or,
                under a random engine, each time at which its filter stopped.
            ahead: Or add this many days to those.
            level: The level of the intervals. The default is that of this result.
            key: A JAX key or a seed.
        """
        setup, level = self._live(), self.settings["level"] if level is None else level
        check_level(level)
        first, last = float(setup.problem.start), float(setup.problem.times[-1])
        days = np.arange(first, last + _checked_ahead(ahead, times) + 1e-9)
        if setup.problem.engine.stochastic:
            days = np.append(setup.problem.times, last + np.arange(1, days[-1] - last + 1e-9))
        if times is not None:
            calendar.check_increasing("times", times := calendar.read_times("times", times))
            days = calendar.timeline(times, setup.start).times
        groups = None if self._groups() is None else tuple(map(str, self._groups()))
        settings = dict(
            method="model", model=self.settings["model"], level=level, seed=seed_of(key)
        )
        return modelled_rt(
            self._onward(days[-1], key), days, groups, settings, self.warnings, as_key(key)
        )

    def forecast(self, horizon: int = 4, *, series: str | None = None, key: Any = 0) -> Forecast:
        """The next values of one observed series, with their noise and the unknowns' uncertainty.

        Args:
            horizon: How many steps of that series to go past its last time.
            series: Its name, if several were observed.
            key: A JAX key or a seed.
        """
        check_count("horizon", horizon)
        setup = self._live()
        names, groups = [one._name for one in setup.observed], self._groups()
        if series is None and len(names) > 1:
            raise InputError(f"Choose the `series` to forecast, from {', '.join(names)}.")
        check_names("series", [series := series or names[0]], names)
        one = setup.observed[place := names.index(series)]
        spacing = calendar.MONTH if calendar.are_months(one._times) else one._step()
        times = calendar.following(one._times, spacing, horizon)
        ahead = float(np.ptp(calendar.days_since(setup.origin, np.append(one._times[-1], times))))
        draws = by_series(self._predictive(None, ahead, key)["predicted"])[series].sel(time=times)
        rows = 1 if groups is None else len(groups)
        known = SimpleNamespace(
            counts=setup.by_series(setup.data(rows))[place],
            times=one._times,
            groups=None if groups is None else list(map(str, groups)),
            name=series,
            spacing=spacing,
            dated_by="last",
        )
        settings = dict(
            method="model", model=self.settings["model"], horizon=horizon, seed=seed_of(key)
        )
        return Forecast._of(
            draws.values.reshape(-1, rows, horizon), times, known, settings, self.warnings
        )

    def _live(self) -> Setup:
        return live(self._setup)

    def _groups(self) -> Any:
        """The labels of the data sets or groups, or `None` if there is one series."""
        return next(
            (self._data[x].values for x in ("dataset", "group") if x in self._data.dims), None
        )

    def _vectors(self, row: int, random: np.random.Generator, prior: bool) -> np.ndarray:
        """Draws of one data set's unknowns, shape `(draw, unknown)`."""
        raise NotImplementedError

    def _given_data(
        self, row: int, random: np.random.Generator, prior: bool
    ) -> tuple[np.ndarray, Hidden | None]:
        """`_vectors`, and under a random engine a hidden path for each."""
        return self._vectors(row, random, prior), None

    def _predicted(self, row: int, found: Predictive, random: np.random.Generator) -> np.ndarray:
        return found.predicted

    def _onward(
        self, until: float, key: Any, prior: bool = False, rows: Any = None
    ) -> Iterator[tuple[Setup, np.ndarray, Hidden | None]]:
        """Each data set, and draws of its unknowns that reach this time."""
        groups = self._groups()
        for row in range(1 if groups is None else len(groups)) if rows is None else rows:
            random = np.random.default_rng([row, *np.ravel(seed_of(key))])
            vectors, hidden = self._given_data(row, random, prior)
            setup = self._live().dataset(row)
            yield (
                *(setup.walked_on(vectors, until, random) if setup.walks else (setup, vectors)),
                hidden,
            )

    def _predictive(
        self, times: Any, ahead: Any, key: Any, prior: bool = False, most: int | None = None
    ) -> "xr.Dataset":
        """`expected` and `predicted`, on `(draw, [group,] observation)`, for `most` groups."""
        import xarray as xr

        setup, ahead, groups = self._live(), _checked_ahead(ahead, times), self._groups()
        each = [one._carried_on(ahead) if times is None else times for one in setup.observed]
        same = times is None and not ahead
        last = (setup if same else setup.dataset(0).at_times(each)).problem.times[-1]
        rows, parts = range(1 if groups is None else len(groups[:most])), []
        check_room("times", sum(map(np.size, each)), 64_000 * len(rows))
        for row, (one, vectors, hidden) in enumerate(self._onward(float(last), key, prior, rows)):
            one, own = one if same else one.at_times(each), group_key(as_key(key), row)
            found = predictive(one, vectors, own, hidden)
            random = np.random.default_rng([row, *np.ravel(seed_of(key)), 1])
            parts.append((found.expected, self._predicted(row, found, random)))
        arrays = (np.stack(x, axis=1) for x in zip(*parts, strict=True))
        variables = zip(("expected", "predicted"), arrays, strict=True)
        data = xr.Dataset(
            {kind: (("draw", "group", "observation"), x) for kind, x in variables},
            observations(one),
        )
        return data.isel(group=0) if groups is None else data.assign_coords(group=groups[:most])

    def _residual_plot(self) -> "Figure":
        if "residual" not in self._data:
            raise InputError("This result was saved without its residuals. Fit it again.")
        return plots("fit").residuals(self._data)

    def _remarks(self) -> list[str]:
        """What a printed result must say beside its numbers."""
        settings, names = self.settings, self._data["quantity"].values.tolist()
        worked_out = "R0" not in settings["parameters"] and any(
            x.split("[")[0] == "R0" for x in names
        )
        return [R0_AT_THE_START] * bool(settings.get("rates_vary") and worked_out) + [
            pipeline_of(series) for series in settings["observed"] if "delay" in series
        ]

    def _shapes(self) -> Shapes:
        return tuple((name, tuple(shape)) for name, shape in json.loads(self._data.attrs["shapes"]))

    def _trees(self) -> dict[str, list[str]]:
        return json.loads(self._data.attrs.get("trees", "{}"))

    def _named(self, name: str, variable: str) -> Any:
        """One unknown, whole or by element, from a variable whose last axis is `quantity`."""
        array, names = self._data[variable].values, self._data["quantity"].values.tolist()
        found = unpack(self._shapes(), array)
        found |= dict(zip(names, np.moveaxis(array, -1, 0), strict=True))
        if name in (trees := self._trees()):
            arrays = {slot: np.array(found[slot]) for slot in trees[name]}
            return (
                arrays
                if self._setup is None
                else fill(self._setup.problem.parameters[name], arrays).whole()
            )
        check_names("quantity", [name], [*trees, *found])
        return np.array(found[name])[()]


def pipeline_of(series: dict[str, Any]) -> str:
    people = {0: "nobody", "unknown": "an estimated number a day"}.get(
        str(x) if isinstance(x := series["pipeline"], list) else x, f"{x} a day"
    )
    return f"The delay of {series['name']!r} holds {people} from before the start (`pipeline`)."


def group_key(key: Any, row: int) -> Any:
    return jax.random.fold_in(key, 2**31 + row) if row else key


def observations(setup: Setup) -> dict[str, Any]:
    """The coordinates of the series, which lie end to end on `observation`."""
    return dict(
        series=("observation", [one._name for one in setup.observed for _ in one._times]),
        time=("observation", np.concatenate([one._times for one in setup.observed])),
    )


def attributes(setup: Setup, shapes: Shapes) -> dict[str, str]:
    trees = dict(trees=json.dumps(setup.trees())) if setup.trees() else {}
    return dict(shapes=json.dumps([x for x in shapes if x[0] not in setup.hidden])) | trees


def by_series(draws: "xr.DataArray") -> "xr.Dataset":
    """A variable for each series, on their joint times."""
    import xarray as xr

    names = draws["series"].values
    series = {
        name: draws[..., names == name].swap_dims(observation="time").drop_vars("series")
        for name in dict.fromkeys(names.tolist())
    }
    return xr.Dataset(dict(zip(series, xr.align(*series.values(), join="outer"), strict=True)))


def _checked_ahead(ahead: Any, times: Any) -> float:
    ahead = calendar.in_days("ahead", ahead)
    if (ahead := checked_number("ahead", ahead, least=0, most=36_525)) and times is not None:
        raise InputError("Give `times` or `ahead`, not both.")
    return ahead
