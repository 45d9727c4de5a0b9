"""The result of `particle_filter`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from scipy import special

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_names, recorded_warnings, warn
from jaxepi.inference.particle import checks
from jaxepi.inference.particle.recording import Record, Recorded, Recording
from jaxepi.inference.problem.estimate import Estimate, by_series, observations
from jaxepi.inference.problem.paths import Hidden, as_path, onward
from jaxepi.inference.problem.setup import Setup
from jaxepi.observation import misfit
from jaxepi.observation.observed import Observed, as_observations
from jaxepi.plotting import plots
from jaxepi.random.keys import as_key
from jaxepi.results.draws import evenly_spaced
from jaxepi.runtime.batching import replicate_count
from jaxepi.runtime.blocks import progress_bar
from jaxepi.simulation.timing import output_times
from jaxepi.simulation.trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_FEWEST_LINEAGES = 20


class Filtered(Estimate):
    """What `particle_filter` found. With many data sets, every array has the data set first.

    `to_xarray()` also holds each filter's own numbers, the draws of each value given those before
    it (`predicted`), and the residuals from those.
    """

    _recordings: Sequence[Recording] = ()

    def __init__(
        self,
        setup: Setup,
        recordings: Sequence[Recording],
        prepared: Callable[[Any], Setup],
        settings: Mapping[str, Any],
        cautions: Sequence[str],
        progress: bool | None,
    ) -> None:
        """It runs the `recordings` to their end. `prepared` sets the same call up for new data."""
        import xarray as xr

        rows, batched = len(recordings), replicate_count(setup.problem) is not None
        with progress_bar("Filtering", rows * len(setup.problem.times), progress) as advance:
            self._recordings, found = zip(*(one.run(advance) for one in recordings), strict=True)
        labels = setup.dataset_labels(rows)
        with recorded_warnings() as warnings:
            for label, own, one in zip(labels, recordings, found, strict=True):
                where = f"Data set {label}: " * batched
                checks.check_filters(own.setup, one.records, own.particles, where)
        parts = [_described(own.setup, one) for own, one in zip(recordings, found, strict=True)]
        data = xr.concat(parts, "dataset").assign_coords(dataset=labels) if batched else parts[0]
        self._setup, self._prepared, self._found, self._own = setup, prepared, found, settings
        for kind in ("filtered", "smoothed") * (found[0].paths is not None):
            each = [_path(setup, getattr(one.paths, kind)) for one in found]
            path = jax.tree.map(lambda *x: np.stack(x), *each) if batched else each[0]
            data = setup.trajectory(path)._stored_in(data, kind)
        super().__init__(data, setup.settings() | dict(settings), [*cautions, *warnings])

    @property
    def log_likelihood(self) -> np.ndarray:
        """The log of the filters' mean likelihood, which is unbiased for the likelihood."""
        return self._data["log_likelihood"].values.copy()[()]

    @property
    def error(self) -> np.ndarray:
        """The Monte Carlo standard error of that, by the jackknife. It needs two filters."""
        return self._data["error"].values.copy()[()]

    @property
    def filtered(self) -> Trajectory:
        """At each time, draws of the state given the data so far. A replicate is not a path."""
        return self._stored("filtered")

    @property
    def smoothed(self) -> Trajectory:
        """Whole paths given all the data. It warns where these descend from a few particles."""
        paths = self._stored("smoothed")
        lineages = self._data["lineages"].values.reshape(-1, self._data.sizes["stop"]).min(0)
        few = lineages < min(_FEWEST_LINEAGES, paths.ok.shape[-1] / 2)
        if few.any():
            warn(
                f"Up to time {calendar.label(self._data['stop'].values[few][-1])}, the smoothed "
                f"paths descend from as few as {lineages.min()} particles, so their bands may not "
                f"cover. Give filters={_FEWEST_LINEAGES}, or more `particles`."
            )
        return paths

    def table(self) -> "pd.DataFrame":
        """For each time, the log likelihood of its values given those before, and `ess`.

        That is the effective number of particles, averaged over the filters.
        """
        data = self._data
        columns = data[["conditional"]].assign(ess=data["ess"].mean("filter"))
        columns = columns.isel(stop=np.isin(data["stop"], data["time"])).rename(stop="time")
        return columns.to_dataframe().rename(columns=dict(conditional="log_likelihood"))

    def update(self, observed: Observed | Sequence[Observed]) -> "Filtered":
        """Go on with new data. The result is that of filtering all the data at once.

        Args:
            observed: The same series, with only their new values or with all. Where times repeat,
                the new values hold. If an old value was revised, the filters start again.
        """
        setup, new = self._live(), {one._name: one for one in as_observations(observed)}
        check_names("series", new, [one._name for one in setup.observed])
        joined = [x._followed_by(new[x._name]) if x._name in new else x for x in setup.observed]
        with recorded_warnings() as warnings:
            setup = self._prepared(joined)
        recordings = [one.on_to(setup.dataset(row)) for row, one in enumerate(self._recordings)]
        return Filtered(setup, recordings, self._prepared, self._own, warnings, None)

    def simulate(
        self,
        *,
        days: int | None = None,
        times: Any = None,
        replicates: int | None = None,
        key: Any = 0,
    ) -> Trajectory:
        """Simulate on from the filtered state at the last time.

        Args:
            days: Record daily for this long. The first output is that state.
            times: Or record at these later days or dates.
            replicates: The default is one for each path that was kept.
            key: A JAX key or a seed.
        """
        setup, paths = self._live(), []
        last = float(setup.problem.times[-1])
        if days is not None and times is None:
            line = output_times(days, None, last)
        elif (line := output_times(days, times, setup.start)).times[0] < last:
            raise InputError("`times` begin before the data end. For the past, read `smoothed`.")
        for row in range(len(self._recordings)):
            state = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), self._alive(row).last)
            count = len(state.counts[0])
            draws = evenly_spaced(count if replicates is None else replicates, count)
            ends = jax.tree.map(lambda x, draws=draws: x[draws], (state.counts, state.memory))
            vectors, own = np.zeros((len(draws), 0)), jax.random.fold_in(as_key(key), row)
            paths.append(onward(setup.dataset(row), vectors, line.times, own, (last, *ends)))
        path = paths[0] if self._groups() is None else jax.tree.map(lambda *x: np.stack(x), *paths)
        return setup.trajectory(path, line.times, last)

    def predict(
        self, times: Any = None, *, ahead: Any = 0, noise: bool = True, key: Any = 0
    ) -> "xr.Dataset":
        """Draws of the observations along the smoothed paths, and on past the data.

        The arguments and the result are those of `Fit.predict`.
        """
        return by_series(self._predictive(times, ahead, key)["predicted" if noise else "expected"])

    def plot(
        self, kind: Literal["filter", "residuals"] = "filter", *, ahead: Any = 0, log: bool = False
    ) -> "Figure":
        """The data under what was predicted a step before, over the filters' health.

        With `ahead` it draws the bands of `predict`. `log` gives a logarithmic scale.
        """
        check_names("plot", [kind], ("filter", "residuals"))
        if kind == "residuals":
            return self._residual_plot()
        level = self.settings["level"]
        if not ahead:
            return plots("fit").filtered(self._data, self.table(), level, log)
        draws = self._predictive(None, ahead, 0, most=plots("fit").MOST_DATASETS)
        return plots("fit").predictive(self._data, draws, level, "smoothed", log)

    def __repr__(self) -> str:
        settings, data = self.settings, self._data
        title = (
            f"Particle filter of {settings['model']}: {settings['filters']} × "
            f"{settings['particles']:,} particles"
        )
        if "dataset" in data.dims:
            return f"{title}\n{data[['log_likelihood', 'error']].to_dataframe()}"
        ess = self.table()["ess"]
        worst = calendar.label(ess.index.values[ess.argmin()])
        return (
            f"{title}\nlog likelihood {self.log_likelihood:.2f}, Monte Carlo error {self.error:.2g}"
            f"\nleast effective size {ess.min():.0f}, at time {worst}"
        )

    def _stored(self, kind: str) -> Trajectory:
        if (paths := Trajectory._stored(self._data, kind)) is None:
            raise InputError("This filter kept no paths. Run it with `paths` above 0.")
        return paths

    def _alive(self, row: int) -> Recorded:
        self._live()
        alive = (found := self._found[row]).records.log_likelihood.sum(1) > -np.inf
        if not alive.any():
            raise InputError(str(checks.failure(self._recordings[row].setup, found.records)))
        return jax.tree.map(lambda x: x[alive], found)

    def _given_data(self, row: int, random: np.random.Generator, prior: bool) -> Any:
        if (found := self._alive(row)).paths is None:
            self._stored("smoothed")
        hidden = hidden_in(self._live(), found)
        return np.zeros((len(hidden.path.status), 0)), hidden


def hidden_in(setup: Setup, found: Recorded) -> Hidden:
    assert found.paths is not None
    memory = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found.last.memory)
    return Hidden(setup.problem.times, _path(setup, found.paths.smoothed), memory)


def one_step_ahead(setup: Setup, records: Record) -> dict[str, np.ndarray]:
    """Draws on `(draw, observation)`, their mean, and the residuals from them."""
    problem, observed, found = setup.problem, setup.data(1), {}
    stops = [np.searchsorted(problem.times, one.ends) for one in problem.series]
    series = np.repeat(np.arange(len(stops)), list(map(len, stops)))
    modelled = np.concatenate([one.modelled for one in problem.series])
    for kind in ("expected", "predicted"):
        draws = getattr(records, kind).swapaxes(1, 3)[:, :, series, np.concatenate(stops)]
        found[kind] = np.where(modelled, draws.reshape(-1, len(series)), np.nan)
    means, random = found["expected"].mean(0), np.random.default_rng(0)
    scores = misfit.from_draws(
        setup.observed, observed, means[None], found["predicted"][None], random
    )
    return found | dict(fitted=means, residual=scores[0])


def _path(setup: Setup, values: np.ndarray) -> Any:
    rows = values.swapaxes(0, 1)
    return as_path(setup.problem, rows.reshape(len(rows), -1, *rows.shape[3:]))


def _described(setup: Setup, found: Recorded) -> "xr.Dataset":
    import xarray as xr

    records, by_filter = found.records, ("filter", "stop")
    so_far = records.log_likelihood.cumsum(1)
    value, error = checks.mean_likelihood(so_far[:, -1])
    with np.errstate(invalid="ignore"):
        conditional = np.diff(special.logsumexp(so_far, 0) - np.log(len(so_far)), prepend=0)
    variables: dict[str, Any] = dict(
        log_likelihood=value,
        error=error,
        estimate=("filter", so_far[:, -1]),
        conditional=("stop", conditional),
        ess=(by_filter, records.ess),
        observed=("observation", setup.data(1)[0]),
    )
    for name, x in one_step_ahead(setup, records).items():
        variables[name] = (("draw", "observation")[-x.ndim :], x)
    if found.paths is not None:
        variables["lineages"] = ("stop", found.paths.lineages.sum(0))
    stops = calendar.as_given(setup.problem.times, setup.origin)
    return xr.Dataset(variables, dict(stop=stops) | observations(setup))
