"""The particle filter as a user calls it, and its result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np
from scipy import special

from jaxepi.data import calendar
from jaxepi.data.calendar import Days
from jaxepi.errors import InputError, check_count, check_level, check_names, recorded_warnings, warn
from jaxepi.inference.estimate import Estimate, approximation_in
from jaxepi.inference.particle import checks
from jaxepi.inference.particle.bootstrap import PARTICLES
from jaxepi.inference.particle.recording import Record, Recorded, Recording, particle_counts
from jaxepi.inference.problem.labels import resolved_series
from jaxepi.inference.problem.likelihood import Initial, Start
from jaxepi.inference.problem.model_problem import ModelProblem, as_problem
from jaxepi.inference.problem.placement import ending
from jaxepi.inference.problem.predictive import Hidden, as_path
from jaxepi.inference.problem.unknowns import Values, completed, unpack
from jaxepi.inference.provenance import attributes, settings_of
from jaxepi.models.model import Model
from jaxepi.observation import misfit
from jaxepi.observation.observed import Observed
from jaxepi.plotting import plots
from jaxepi.random.streams import Seed, as_key, seed_of
from jaxepi.results.base import Result
from jaxepi.runtime.blocks import Report, progress_bar
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.tracing import under_trace
from jaxepi.simulation.engine import Engine
from jaxepi.simulation.trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_FEWEST_LINEAGES = 20


class Filtered(Estimate):
    """What `particle_filter` found. With many data sets, every array has the data set first.

    `to_xarray()` also holds each filter's own numbers, the `particles` in each, the draws of each
    value given those before it (`predicted`), and the residuals from those.
    """

    _recordings: Sequence[Recording] = ()
    _recorded: Sequence[Recorded] = ()

    def __init__(
        self,
        problem: ModelProblem,
        settings: Mapping[str, Any],
        progress: bool | None,
        earlier: Sequence[Recording] = (),
    ) -> None:
        """It runs the filters, going on from the `earlier` ones if the data only add to theirs."""
        import xarray as xr

        self._problem, rows = problem, problem._rows
        given = None if settings.get("particles_chosen") else settings["particles"]
        with progress_bar("Filtering", rows * len(problem._likelihood.times), progress) as advance:
            self._filter(settings, [particle_counts(problem, given)] * rows, earlier, advance)
        pairs = list(zip(self._recordings, self._recorded, strict=True))
        with recorded_warnings() as warnings:
            for label, (own, one) in zip(problem._groups, pairs, strict=True):
                where = f"Data set {label}: " if problem._count else ""
                noisy = not checks.are_sound(one.records, own.particles, checks.MOST_VARIANCE)
                if given is None and noisy and not one.records.faults.any():
                    checks.refuse_without_blocks(own.problem, own.particles)
                checks.check_filters(own.problem, one.records, own.particles, where)
        data, *_ = parts = [_described(own.problem, one, own.particles) for own, one in pairs]
        if problem._count:
            data = xr.concat(parts, "dataset").assign_coords(dataset=problem._groups)
        for kind in ("filtered", "smoothed") * (settings["paths"] > 0):
            each = [_path(problem, getattr(one.paths, kind)) for one in self._recorded]
            path = jax.tree.map(lambda *x: np.stack(x), *each) if problem._count else each[0]
            data = problem._trajectory(path)._stored_in(data, kind)
        settings = {**settings, **settings_of(problem), "particles": int(data["particles"].max())}
        data = data.assign_attrs(attributes(problem))
        super().__init__(data, settings, [*problem._statement.warnings, *warnings])

    @property
    def log_likelihood(self) -> np.ndarray:
        """The log of the filters' mean likelihood, which is unbiased for the likelihood."""
        return self._data["log_likelihood"].values.copy()[()]

    @property
    def error(self) -> np.ndarray:
        """The Monte Carlo error of that, with its bias. It needs two or more filters."""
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
        if (few := _are_few(lineages, paths.ok.shape[-1])).any():
            warn(
                f"Up to time {calendar.label(self._data['stop'].values[few][-1])}, the smoothed "
                f"paths descend from as few as {lineages.min()} particles, so their bands may not "
                f"cover. Give filters={_FEWEST_LINEAGES}, or more `particles`."
            )
        return paths

    def __getitem__(self, name: str) -> np.ndarray:
        """Paths of a `RandomWalk` given all the data, shape `([data set,] draw, level, ...)`."""
        problem, paths = self._live(), []
        check_names("walk", [name], [walk.name for walk in problem._likelihood.walks])
        for row in range(problem._rows):
            likelihood, vectors = problem._likelihood.group(row), self._draws(row, [])[0]
            each = (completed(likelihood.walks, unpack(likelihood.shapes, x)) for x in vectors)
            paths.append([values[name] for values in each])
        return np.array([x[: min(map(len, paths))] for x in paths] if problem._count else paths[0])

    def table(self) -> "pd.DataFrame":
        """For each time, the log likelihood of its values given those before, and `ess`.

        That is the effective number of particles, averaged over the filters.
        """
        data = self._data
        columns = data[["conditional"]].assign(ess=data["ess"].mean("filter"))
        columns = columns.isel(stop=np.isin(data["stop"], data["time"])).rename(stop="time")
        return columns.to_dataframe().rename(columns=dict(conditional="log_likelihood"))

    def update(self, observed: Observed | Sequence[Observed]) -> "Filtered":
        """Go on with new data. The result is that of filtering all the data with its particles.

        If their number was not given and the new data need more, the filters start again.

        Args:
            observed: The same series, with only their new values or with all. Where times repeat,
                the new values hold, and the filters start again. A new `reporting` or `noise` is
                for these values alone, and a setting that is left out stays as it was.
        """
        old = (problem := self._live())._statement
        series = resolved_series(problem._likelihood.model, observed)[0]
        new = {one._name: one for one in series}
        check_names("series", new, [one._name for one in old.observed])
        joined = tuple(x._followed_by(new[x._name]) if x._name in new else x for x in old.observed)
        longer = ModelProblem._of(replace(old, observed=joined, line=ending(joined, old.line)), ())
        longer._check_known("particle_filter")
        longer = longer._in_blocks(self.settings.get("blocks"))
        return Filtered(longer, self.settings, None, self._recordings)

    def plot(
        self, kind: Literal["filter", "residuals"] = "filter", *, ahead: Days = 0, log: bool = False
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
        title = "\n".join([title, *approximation_in(settings)])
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

    def _filter(
        self,
        settings: Mapping[str, Any],
        counts: Sequence[Sequence[int]],
        earlier: Sequence[Recording] = (),
        advance: Report | None = None,
    ) -> None:
        """Each data set tries its own `counts` of particles in turn, until they are enough."""
        problem, paths, filters = self._live(), settings["paths"], settings["filters"]
        key = as_key(np.array(settings["seed"], np.uint32)[()])
        vectors = np.zeros((filters, len(problem._names)))
        kept = -(-(paths or PARTICLES) // filters)

        def run(row: int) -> tuple[Recording, Recorded]:
            one, own = problem._group(row), jax.random.fold_in(key, row)
            tries = [Recording(one, vectors, own, count, kept, paths > 0) for count in counts[row]]
            if earlier and (begun := earlier[row].on_to(one)).states is not None:
                tries = [begun, *(x for x in tries if x.particles > begun.particles)]
            for unrun in tries:
                recording, recorded = unrun.run(advance if unrun is tries[0] else None)
                records, pasts = recorded.records, recorded.paths
                thin = pasts and _are_few(pasts.lineages.sum(0), kept * filters).any()
                if records.faults.any() or (
                    checks.are_sound(records, unrun.particles) and not thin
                ):
                    break
            return recording, recorded

        self._recordings, self._recorded = zip(*map(run, range(problem._rows)), strict=True)

    def _restore(self, problem: ModelProblem) -> None:
        super()._restore(problem := problem._in_blocks(self.settings.get("blocks")))
        problem._check_known("This filter")
        paths = Trajectory._stored(self._data, "smoothed")
        settings = self.settings | dict(paths=0 if paths is None else paths.ok.shape[-1])
        Result.__init__(self, self._data, settings, self.warnings)

    def _default_start(self) -> float:
        return float(self._live()._likelihood.times[-1])

    def _draws(self, row: int, seed: list[int]) -> tuple[np.ndarray, Hidden]:
        if not self._recorded:  # A file does not hold the particles.
            used = self._data.get("particles", [self.settings["particles"]] * self._live()._rows)
            self._filter(self.settings, np.reshape(np.array(used), (-1, 1)).tolist())
        problem, recorded = self._recordings[row].problem, self._recorded[row]
        if not (alive := recorded.records.log_likelihood.sum(1) > -np.inf).any():
            raise InputError(str(checks.failure(problem, recorded.records)))
        vectors = self._recordings[row].vectors[alive]
        return draws_in(problem, vectors, jax.tree.map(lambda x: x[alive], recorded))


def _are_few(lineages: np.ndarray, paths: int) -> np.ndarray:
    return lineages < min(_FEWEST_LINEAGES, paths / 2)


def draws_in(
    problem: ModelProblem, vectors: np.ndarray, recorded: Recorded
) -> tuple[np.ndarray, Hidden]:
    """For each path of each filter, the unknowns with the levels of its walks, and the path.

    Filters that kept no paths know the last state alone.
    """
    likelihood, origin = problem._likelihood, problem._line.origin
    last = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), recorded.last)
    vectors = vectors.repeat(recorded.last.counts[0].shape[1], 0)
    vectors = likelihood.with_levels(vectors, last.walks)
    if recorded.paths is not None:
        path = _path(problem, recorded.paths.smoothed)
        return vectors, Hidden(likelihood.times, origin, path, last.memory)
    none = [0 * last.counts[0]] * len(likelihood.model.flows)
    path = as_path(likelihood, np.stack([*last.counts, *none])[:, :, None])
    return vectors, Hidden(likelihood.times[-1:], origin, path, last.memory)


def one_step_ahead(problem: ModelProblem, records: Record) -> dict[str, np.ndarray]:
    """Draws on `(draw, observation)`, their mean, and the residuals from them."""
    likelihood, observed, found = problem._likelihood, problem._likelihood.data(1), {}
    stops = [np.searchsorted(likelihood.times, one.ends) for one in likelihood.series]
    series = np.concatenate([np.full(len(x._times), i) for i, x in enumerate(problem._observed)])
    modelled = np.concatenate([one.modelled for one in likelihood.series])
    for kind in ("expected", "predicted"):
        draws = getattr(records, kind).swapaxes(1, 3)[:, :, series, np.concatenate(stops)]
        found[kind] = np.where(modelled, draws.reshape(-1, len(series)), np.nan)
    means, random = found["expected"].mean(0), misfit.tie_breaker(observed)
    predicted = found["predicted"][None]
    scores = misfit.from_draws(problem._observed, observed, means[None], predicted, random)
    return found | dict(fitted=means, residual=scores[0])


def _path(problem: ModelProblem, values: np.ndarray) -> Any:
    rows = values.swapaxes(0, 1)
    return as_path(problem._likelihood, rows.reshape(len(rows), -1, *rows.shape[3:]))


def _described(problem: ModelProblem, found: Recorded, particles: int) -> "xr.Dataset":
    import xarray as xr

    records, by_filter = found.records, ("filter", "stop")
    so_far = records.log_likelihood.cumsum(1)
    of_weights = checks.variance_of_weights(records, particles)
    value, error = checks.mean_likelihood(so_far[:, -1], of_weights)
    with np.errstate(invalid="ignore"):
        conditional = np.diff(special.logsumexp(so_far, 0) - np.log(len(so_far)), prepend=0)
    variables: dict[str, Any] = dict(
        log_likelihood=value,
        error=error,
        particles=particles,
        estimate=("filter", so_far[:, -1]),
        conditional=("stop", conditional),
        ess=(by_filter, records.ess),
        observed=("observation", problem._likelihood.data(1)[0]),
    )
    for name, x in one_step_ahead(problem, records).items():
        variables[name] = (("draw", "observation")[-x.ndim :], x)
    if found.paths is not None:
        variables["lineages"] = ("stop", found.paths.lineages.sum(0))
    stops = calendar.as_given(problem._likelihood.times, problem._line.origin)
    return xr.Dataset(variables, dict(stop=stops) | problem._observations())


def particle_filter(
    model: Model | ModelProblem,
    parameters: Values | None = None,
    initial: Initial | None = None,
    observed: Observed | Sequence[Observed] | None = None,
    *,
    start: Start | None = None,
    method: str | Engine | None = None,
    particles: int | None = None,
    blocks: str | None = None,
    filters: int = 10,
    paths: int = 1000,
    level: float = 0.95,
    key: Seed = 0,
    progress: bool | None = None,
) -> Filtered:
    """Follow a stochastic epidemic through its data, by the bootstrap filter (Gordon et al. 1993).

    It warns if every particle fails, or if there are too few. Its first filter is the one that
    `log_likelihood` runs with the same `key` and `particles`.

    Args:
        model: A `ModelProblem` with a stochastic `method`, and no unknowns but the levels of a
            `RandomWalk`, which the particles carry. Or a model, with
            `parameters`, `initial`, `observed` and `start` as for that class. Each series needs
            its `noise`. Where people are whole, what a function gives as `initial` is rounded.
        method: With a model, a stochastic engine. The default is `"binomial"`.
        particles: In each filter. By default each data set gets 1,000, and then four times as many
            until a filter's log likelihood has an sd below 1, up to 64,000.
        blocks: An axis of the strata, such as `"patch"`. Each of its labels is resampled apart, by
            its own data (Rebeschini & van Handel 2015). That is exact only if they are not coupled.
        filters: How many, for the Monte Carlo error. They share the devices and the hosts.
        paths: The filtered and the smoothed paths to keep, rounded up to a multiple of `filters`.
            With 0, memory does not grow with time.
        level: The level of the bands in plots.
        key: A JAX key or a seed.
        progress: Whether to show a progress bar. The default is to show it on a terminal.

    Raises:
        SimulationError: If a particle cannot be simulated, or its weight is NaN.
    """
    check_count("filters", filters)
    check_count("paths", paths, 0)
    check_level(level)
    if under_trace():
        raise InputError("particle_filter cannot run under jit or vmap. Use jaxepi.log_likelihood.")
    inputs = model, parameters, initial, observed
    problem = as_problem(*inputs, start=start, method=method, default="binomial")
    problem._check_known("particle_filter")
    problem._check_noise()
    if not problem._engine._needs_particles:
        raise InputError(
            "A filter needs a stochastic model, such as method='binomial'. For 'ode' or 'lna', use "
            "jaxepi.log_likelihood."
        )
    problem = problem._in_blocks(blocks)
    check_room("filters", filters, 200 * (first := particle_counts(problem, particles)[0]))
    settings = dict(particles=first, filters=filters, paths=paths, level=level, seed=seed_of(key))
    return Filtered(problem, settings | dict(particles_chosen=particles is None), progress)
