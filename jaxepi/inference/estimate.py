"""What every result of a `ModelProblem` can do, written once on draws of its unknowns."""

import functools
import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxepi.analysis.scenarios import Comparison, changes_of, compared, finished, in_scenario
from jaxepi.analysis.settings import recorded
from jaxepi.analysis.threshold.next_generation import effective_r
from jaxepi.data import calendar
from jaxepi.data.calendar import Days, Time
from jaxepi.errors import (
    InputError,
    check_count,
    check_names,
    checked_number,
    held_warnings,
    listed,
    recorded_warnings,
)
from jaxepi.inference.particle.kalman import paths_given_data
from jaxepi.inference.predictions import Forecast
from jaxepi.inference.problem.model_problem import ModelProblem, by_series, group_key
from jaxepi.inference.problem.predictive import (
    Hidden,
    Predictive,
    Restart,
    onward,
    paths_at,
    predictive,
)
from jaxepi.inference.problem.unknowns import DRAWS, Shapes, fill, marks, unpack
from jaxepi.inference.provenance import check_is_its_problem, differing_functions
from jaxepi.inference.rt.notes import Note, first_note, is_wide
from jaxepi.inference.rt.result import RtEstimate, quantile_probabilities
from jaxepi.models.free import is_unknown
from jaxepi.models.inputs import as_floats
from jaxepi.plotting import plots
from jaxepi.random.streams import Seed, as_key, seed_of
from jaxepi.results.base import Result
from jaxepi.results.draws import evenly_spaced
from jaxepi.runtime.batching import is_marked
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation.call import engine_for, patient
from jaxepi.simulation.engine import Engine
from jaxepi.simulation.timing import output_times
from jaxepi.simulation.trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

Method = TypeVar("Method", bound=Callable[..., Any])

R0_AT_THE_START = "The rates vary with time, and R0 is at their values at the start."


class Drawn(NamedTuple):
    """One group's problem, draws of its unknowns on `(draw, unknown)`, and any hidden paths."""

    problem: ModelProblem
    vectors: np.ndarray
    hidden: Hidden | None


def in_own_precision(method: Method) -> Method:
    @functools.wraps(method)
    def wrapped(self: "Estimate", *args: Any, **options: Any) -> Any:
        with jax.enable_x64(self._wide or float_type() == np.float64):
            return method(self, *args, **options)

    return wrapped  # type: ignore[return-value]


class Estimate(Result):
    """A fit, a posterior, a filter or a reconstruction. Each kind writes `_draws`."""

    _problem: ModelProblem | None = None
    _wide: ClassVar[bool] = False  # Whether it computes in float64 whatever JAX is set to.
    _effective_r: ClassVar[Callable[..., jax.Array]] = staticmethod(effective_r)

    @in_own_precision
    def simulate(
        self,
        *,
        start: Time | None = None,
        replicates: int | None = None,
        prior: bool = False,
        group: str | int | None = None,
        **options: Any,
    ) -> Trajectory:
        """Simulate with a replicate for each draw of the unknowns. Walks go on at random.

        It takes the keywords of `jaxepi.simulate`, such as `days`, `method` and `key`. The default
        is this result's own engine, at the times of the data.

        Args:
            start: For a stochastic model, go on from each draw's hidden state at this day or date.
                By default a filter goes on from the end of its data, and other results simulate
                new epidemics from the initial state.
            replicates: Use this many draws, evenly spaced. More than there are repeats them.
            prior: Use the priors' draws.
            group: The label of one group. Without it, groups lie on a first axis.
        """
        runs = [
            self._runner(row, start, replicates, prior, options)() for row in self._chosen(group)
        ]
        if group is not None or self._groups() is None:
            return runs[0]
        count = min(len(one.ok) for one in runs)
        paths = (one.select(evenly_spaced(count, len(one.ok)))._path for one in runs)
        return runs[0]._with(_path=jax.tree.map(lambda *x: np.stack(x), *paths))

    @in_own_precision
    def compare(
        self,
        scenarios: Mapping[str, Mapping[str, Any]],
        *,
        days: int | None = None,
        times: ArrayLike | None = None,
        start: Time | None = None,
        incidence: str | Sequence[str] | None = None,
        prevalence: str | Sequence[str] | None = None,
        baseline: str = "baseline",
        method: str | Engine | None = None,
        replicates: int = DRAWS,
        group: str | int | None = None,
        level: float | None = None,
        key: Seed = 0,
    ) -> Comparison:
        """Run scenarios on the same draws and random numbers, and say what each averts.

        The arguments are those of `jaxepi.compare`, with `start`, `replicates` and `group` as in
        this result's `simulate`. Without `group`, the counts are totals over all groups.

        Args:
            scenarios: For each name, the values that differ from this result's, as in
                `{"no measures": dict(cut=0)}`. One may be of any entry of `parameters`, any
                unknown or any initial count. All else keeps each draw's own value.
        """
        problem, rows = self._live(), self._chosen(group)
        engine = patient(method or problem._statement.method)
        options, changed, runs = dict(days=days, times=times, key=key, method=engine), {}, {}
        with recorded_warnings() as cautions:
            for name, changes in changes_of(scenarios, baseline).items():
                with in_scenario(name):
                    if any(map(is_unknown, jax.tree.leaves(dict(changes), is_unknown))):
                        raise InputError("A scenario takes values, not unknowns. Give a number.")
                    changed[name] = scenario_of(problem, changes)
            runners = [self._runner(row, start, replicates, False, options) for row in rows]
            for name, scenario in changed.items():
                with in_scenario(name):
                    runs[name] = [finished(functools.partial(run, scenario)) for run in runners]
        settings = dict(scenarios=recorded(scenarios), group=group, seed=seed_of(key))
        settings |= {name: runs[str(baseline)][0].settings[name] for name in ("start", "method")}
        level, model = self._level(level), problem._likelihood.model
        cautions = self.warnings + cautions
        return compared(model, runs, incidence, prevalence, level, settings, cautions)

    @in_own_precision
    def predict(
        self,
        times: ArrayLike | None = None,
        *,
        ahead: Days = 0,
        prior: bool = False,
        noise: bool = True,
        key: Seed = 0,
    ) -> "xr.Dataset":
        """Draws of the observations: a variable for each series, on `(draw, [group,] time)`.

        They have the uncertainty of the unknowns. A stochastic model follows its hidden paths, and
        goes on from their ends. A count at a new time covers the same period as those observed.

        Args:
            times: Increasing days or dates, which may run past the data. The default is the times
                of the data.
            ahead: Or carry those on for this many days. Walks go on at random.
            prior: Draw from the prior predictive distribution.
            noise: Whether to add the observation noise, or give the expected values.
            key: A JAX key or a seed.
        """
        draws = self._predictive(times, ahead, key, prior)
        return by_series(draws["predicted" if noise else "expected"])

    @in_own_precision
    def forecast(self, horizon: int = 4, *, series: str | None = None, key: Seed = 0) -> Forecast:
        """The next values of one observed series, with their noise and the unknowns' uncertainty.

        Args:
            horizon: How many steps of that series to go past its last time.
            series: Its name, if several were observed.
            key: A JAX key or a seed.
        """
        check_count("horizon", horizon)
        problem = self._live()
        names, groups = [one._name for one in problem._observed], self._groups()
        if series is None and len(names) > 1:
            raise InputError(f"Choose the `series` to forecast, from {', '.join(names)}.")
        check_names("series", [series := series or names[0]], names)
        one = problem._observed[place := names.index(series)]
        spacing = calendar.MONTH if calendar.are_months(one._times) else one._step()
        times = calendar.following(one._times, spacing, horizon)
        span = calendar.days_since(problem._line.origin, np.append(one._times[-1], times))
        draws = self.predict(ahead=float(np.ptp(span)), key=key)[series].sel(time=times)
        known = SimpleNamespace(
            counts=problem._by_series(problem._likelihood.data(problem._rows))[place],
            times=one._times,
            groups=None if groups is None else list(map(str, groups)),
            name=series,
            spacing=spacing,
            dated_by="first" if one._from_its_time and spacing > 1 else "last",
        )
        settings = dict(method="model", model=self.settings["model"], horizon=horizon)
        settings["kind"] = one._kind
        values = draws.values.reshape(-1, problem._rows, horizon)
        return Forecast._of(values, times, known, settings | dict(seed=seed_of(key)), self.warnings)

    @in_own_precision
    def rt(
        self,
        times: ArrayLike | None = None,
        *,
        ahead: Days = 0,
        level: float | None = None,
        key: Seed = 0,
    ) -> RtEstimate:
        """The model's reproduction number over time, with the uncertainty of the unknowns.

        It is `analysis.effective_r` along each of up to 1,000 draws, by the date of infection.
        Past the data, walks go on at random, and the estimates are not marked `reliable`.

        Args:
            times: Increasing days or dates. The default is each day up to the last data or, for a
                stochastic model, each time at which its state is known.
            ahead: Or add this many days to those.
            level: The level of the intervals. The default is that of this result.
            key: A JAX key or a seed.
        """
        problem, level = self._live(), self._level(level)
        (_, first, origin), known = problem._line, problem._likelihood.times
        days = np.arange(first, float(known[-1]) + _checked_ahead(ahead, times) + 1e-9)
        if problem._engine.stochastic:
            days = np.append(known, known[-1] + np.arange(1, days[-1] - known[-1] + 1e-9))
        if times is not None:
            days = self._outputs(None, times, first)
        ends = np.concatenate([one.ends for one in problem._likelihood.series])
        seen = ~np.isnan(problem._likelihood.data(problem._rows))
        parts = [
            (*self._rt_along(row, days, key), days > last)
            for row, last in enumerate(np.where(seen, ends, -np.inf).max(1))
        ]
        return self._as_rt(parts, calendar.as_given(days, origin), level, seed_of(key))

    def _draws(self, row: int, seed: list[int]) -> tuple[np.ndarray, Hidden | None]:
        """Of one group's unknowns given the data, and for a stochastic model a path with each."""
        raise NotImplementedError

    def _prior_draws(self, row: int, seed: list[int]) -> np.ndarray:
        problem = self._live()
        problem._check_proper()
        key, random = jax.random.key(seed[-1]), np.random.default_rng(seed)
        return problem._vectors(row, problem._prior_positions(key, random)[row])[0]

    def _default_start(self) -> float | None:
        """The time from which `simulate` goes on, if that is not the problem's start."""
        return None

    def _noisy(self, row: int, draws: Predictive, random: np.random.Generator) -> np.ndarray:
        return draws.predicted

    def _restore(self, problem: ModelProblem) -> None:
        """Give a loaded result its problem back."""
        check_is_its_problem(self._data, problem)
        self._problem = problem

    @in_own_precision
    def _live(self) -> ModelProblem:
        if self._problem is None:
            raise InputError(
                "A loaded result cannot simulate without its problem, since a model's code is not "
                "saved. Open it with jaxepi.load(path, problem=jaxepi.ModelProblem(...))."
            )
        finished = "_data" in vars(self)
        if finished and (changed := differing_functions(self._data, self._problem)):
            raise InputError(
                "A variable that this result's functions read has changed, and with it "
                f"{listed(changed)}. Restore it, or give each function its own value, as in "
                "`lambda p, people=people: ...`."
            )
        return self._problem

    def _groups(self) -> Any:
        """The labels of the data sets or groups, or `None` if there is one series."""
        dims = (x for x in ("dataset", "group") if x in self._data.dims)
        return next((self._data[x].values for x in dims), None)

    def _chosen(self, group: str | int | None) -> Sequence[int]:
        problem = self._live()
        labels = list(map(str, problem._groups)) if problem._count else []
        if group is None:
            _ = problem._start  # Groups that start apart have no common times.
            return range(problem._rows)
        check_names("group", [str(group)], labels)
        return [labels.index(str(group))]

    def _reaching(self, row: int, until: float, key: Seed, prior: bool = False) -> Drawn:
        """One group's draws, with its walks carried on to this time."""
        seed = np.ravel(seed_of(key)).tolist()
        vectors, hidden = (self._prior_draws(row, seed), None) if prior else self._draws(row, seed)
        random = np.random.default_rng([row, *seed, 2])
        problem = self._live()._group(row)
        if problem._engine._smooth and not (prior or np.isnan(vectors).any()):
            own = jax.random.fold_in(group_key(as_key(key), row), 3)
            path = paths_given_data(problem._likelihood, vectors, own)
            hidden = Hidden(problem._likelihood.times, problem._line.origin, path)
        engine = engine_for(problem._statement.method)  # A sampler's own gives up sooner.
        problem = problem._with(_likelihood=replace(problem._likelihood, engine=engine))
        return Drawn(*problem._walked_on(vectors, float(until), random), hidden)

    def _outputs(self, days: int | None, times: ArrayLike | None, since: float) -> np.ndarray:
        """In the model's time. `days` count from `since`."""
        problem = self._live()
        if days is None and times is None:
            if (known := problem._likelihood.times)[-1] <= since:
                raise InputError("The data end there. Give either `days` or `times`.")
            return known[known >= known.dtype.type(since)]
        if days is None:
            calendar.check_increasing("times", times := calendar.read_times("times", times))
            if calendar.is_date(times) and problem._line.origin is not None:
                calendar.timeline(times, calendar.as_given(since, problem._line.origin))
            times = calendar.days_since(problem._line.origin, times)
        return output_times(days, times, since).times

    def _runner(
        self, row: int, start: Any, replicates: int | None, prior: bool, options: Mapping[str, Any]
    ) -> Callable[..., Trajectory]:
        """What gives one group's runs from the same draws, as things are or under a `Scenario`."""
        whole, options = self._live(), dict(options)
        first = since = whole._group(row)._start
        if start is not None:
            given = calendar.days_since(whole._line.origin, calendar.read_times("start", start))
            since = checked_number("start", given[()], "one day or date of the data", least=first)
        elif not prior:
            since = first if (last := self._default_start()) is None else last
        times = self._outputs(options.pop("days", None), options.pop("times", None), since)
        drawn = self._reaching(row, times[-1], options.get("key", 0), prior)
        if np.isnan(drawn.vectors).any():
            raise InputError("Some data sets have no estimates. Fit again without those.")
        count = len(drawn.vectors)
        draws = evenly_spaced(count if replicates is None else replicates, count)
        key = options["key"] = group_key(as_key(options.get("key", 0)), row)

        def run(scenario: Scenario | None = None) -> Trajectory:
            problem, vectors = drawn.problem, drawn.vectors[draws]
            if scenario is not None:
                problem, vectors = scenario.of_group(row, problem, vectors)
            if since == first:
                return problem._simulate(vectors, times, replicates=len(draws), **options)
            if drawn.hidden is None:
                raise InputError(
                    "The unknowns fix this model's whole path, so it has no hidden state to go on "
                    "from. Leave out `start`, and give `times`."
                )
            check_names("keyword", options, ("days", "times", "method", "key", "progress"))
            likelihood, restart = problem._likelihood, drawn.hidden.state_at(since)
            if "method" in options:
                likelihood = replace(likelihood, engine=engine_for(options["method"]))
            restart = Restart(since, *jax.tree.map(lambda x: x[draws], restart[1:]))
            path = onward(likelihood, vectors, times, key, restart)
            return problem._with(_likelihood=likelihood)._trajectory(path, times, since)

        return run

    def _predictive(
        self,
        times: ArrayLike | None,
        ahead: Days,
        key: Seed,
        prior: bool = False,
        most: int | None = None,
    ) -> "xr.Dataset":
        """`expected` and `predicted`, on `(draw, [group,] observation)`, for `most` groups."""
        import xarray as xr

        whole, ahead, parts = self._live(), _checked_ahead(ahead, times), []
        observed = whole._statement.observed
        each = [one._carried_on(ahead) if times is None else times for one in observed]
        same, rows = times is None and not ahead, range(whole._rows)[:most]
        sizes = (np.size(x) * (len(one._bands) or 1) for x, one in zip(each, observed, strict=True))
        check_room("times", sum(sizes), 64_000 * len(rows))
        last = (whole if same else whole._group(0)._at_times(each))._likelihood.times[-1]
        for row in rows:
            problem, vectors, hidden = self._reaching(row, last, key, prior)
            problem = problem if same else problem._at_times(each)
            draws = predictive(problem._likelihood, vectors, group_key(as_key(key), row), hidden)
            random = np.random.default_rng([row, *np.ravel(seed_of(key)), 1])
            parts.append((draws.expected, self._noisy(row, draws, random)))
        count = min(len(x) for x, _ in parts)
        named = whole._with(_statement=replace(whole._statement, observed=problem._observed))
        stacks = (np.stack([x[:count] for x in kind], 1) for kind in zip(*parts, strict=True))
        expected, noisy = map(named._labelled, stacks)
        return xr.Dataset(dict(expected=expected, predicted=noisy))

    def _rt_along(self, row: int, days: np.ndarray, key: Seed) -> tuple[np.ndarray, np.ndarray]:
        """Rt and the infections a day, each of shape `(draw, time)`, and NaN before the start."""
        problem, vectors, hidden = self._reaching(row, days[-1], key)
        likelihood, begun = problem._likelihood, days >= problem._start
        if np.isnan(vectors).any() or not begun.any():
            return np.full((1, len(days)), np.nan), np.full((1, len(days)), np.nan)
        draws, days = evenly_spaced(DRAWS, len(vectors)), days[begun]
        if hidden is None:
            engine = patient(self._live()._statement.method)
            runs = problem._simulate(vectors[draws], days, replicates=DRAWS, method=engine)
        else:
            path = paths_at(likelihood, vectors, days, as_key(key), hidden)
            runs = problem._trajectory(path, days, problem._start).select(draws)
        model, parameters = likelihood.model, likelihood.arguments(vectors[draws])[0]
        numbers = np.asarray(self._effective_r(model, parameters, runs))
        new = sum(np.asarray(runs.incidence[n]) for n, x in model.flows.items() if x.new_infection)
        gaps = np.diff(days, prepend=problem._start)
        daily = np.reshape(new, (*numbers.shape, -1)).sum(2) / np.where(gaps > 0, gaps, np.nan)
        before = ((0, 0), (int(np.sum(~begun)), 0))
        numbers, daily = (np.pad(x, before, constant_values=np.nan) for x in (numbers, daily))
        return numbers, daily

    def _as_rt(
        self,
        parts: Sequence[tuple[np.ndarray, ...]],
        times: np.ndarray,
        level: float,
        seed: Any,
        cautions: Sequence[str] = (),
    ) -> RtEstimate:
        """Each group has draws of Rt, draws of its infections, and which times are forecasts."""
        probabilities, rows = quantile_probabilities(level), []
        for numbers, infections, later in parts:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                value, sd = np.nanmean(numbers, 0), np.nanstd(numbers, 0)
                row = dict(value=value, sd=sd, cases=np.nanmedian(infections, 0))
                row["quantiles"] = np.nanquantile(numbers, probabilities, axis=0).T
                row["below_one"] = (numbers < 1).sum(0) / np.isfinite(numbers).sum(0)
            notes = (Note.MISSING, np.isnan(value)), (Note.FORECAST, later)
            note = first_note(times.shape, *notes, (Note.IMPRECISE, is_wide(value, sd)))
            rows.append(row | dict(note=note))
        groups = None if self._groups() is None else tuple(map(str, self._groups()))
        gaps = np.diff(calendar.days_since(times[0], times))
        about = dict(name="modelled infections", spacing=float(gaps.min(initial=1)))
        axes: Any = SimpleNamespace(times=times, groups=groups, **about)
        settings = dict(method="model", model=self.settings["model"], level=level, seed=seed)
        arrays = {name: np.stack([row[name] for row in rows]) for name in rows[0]}
        return RtEstimate._of(arrays, axes, probabilities, settings, [*self.warnings, *cautions])

    def _residual_plot(self) -> "Figure":
        if "residual" not in self._data:
            raise InputError("This result was saved without its residuals. Fit it again.")
        return plots("fit").residuals(self._data)

    def _remarks(self) -> list[str]:
        """What a printed result must say beside its numbers."""
        settings, names = self.settings, self._data["quantity"].values.tolist()
        has_r0 = any(x.split("[")[0] == "R0" for x in names)
        worked_out = has_r0 and "R0" not in settings["parameters"]
        return [
            *[R0_AT_THE_START] * bool(settings.get("rates_vary") and worked_out),
            *(pipeline_of(series) for series in settings["observed"] if "delay" in series),
            *approximation_in(settings),
        ]

    def _shapes(self) -> Shapes:
        return tuple((name, tuple(shape)) for name, shape in json.loads(self._data.attrs["shapes"]))

    def _trees(self) -> dict[str, list[str]]:
        return json.loads(self._data.attrs.get("trees", "{}"))

    def _named(self, name: str, variable: str) -> Any:
        """One unknown, whole or by element, from a variable whose last axis is `quantity`."""
        array, names = self._data[variable].values, self._data["quantity"].values.tolist()
        named = unpack(self._shapes(), array)
        named |= dict(zip(names, np.moveaxis(array, -1, 0), strict=True))
        if name in (trees := self._trees()):
            arrays = {slot: np.array(named[slot]) for slot in trees[name]}
            if self._problem is None:
                return arrays
            return fill(self._problem._likelihood.parameters[name], arrays).whole()
        check_names("quantity", [name], [*trees, *named])
        return np.array(named[name])[()]

    def _vectors(self, quantities: np.ndarray, row: int) -> np.ndarray:
        """One group's unknowns, from rows of the quantities that are reported."""
        likelihood = self._live()._likelihood
        named = unpack(self._shapes(), quantities.reshape(-1, quantities.shape[-1]))
        latents, columns = {x.levels: x for x in likelihood.latents}, []
        for name, shape in likelihood.shapes:
            draws = named[latents[name].name if name in latents else name]
            draws = draws[:, row] if draws.ndim > 1 + len(shape) else draws
            draws = latents[name].levels_in(draws) if name in latents else draws
            columns.append(draws.reshape(len(draws), -1))
        return np.column_stack(columns)


def approximation_in(settings: Mapping[str, Any]) -> list[str]:
    if (axis := settings.get("blocks")) is None:
        return []
    return [f"This is an approximation, since each {axis} was filtered as a block of its own."]


def pipeline_of(series: dict[str, Any]) -> str:
    people = {0: "nobody", "unknown": "an estimated number a day", None: "its first level"}.get(
        str(x) if isinstance(x := series["pipeline"], list) else x, f"{x} a day"
    )
    return f"The delay of {series['name']!r} holds {people} from before the start (`pipeline`)."


class Scenario(NamedTuple):
    """The problem as a scenario states it, and the values that it gives to unknowns."""

    problem: ModelProblem
    fixed: dict[str, Any]

    def of_group(
        self, row: int, problem: ModelProblem, vectors: np.ndarray
    ) -> tuple[ModelProblem, np.ndarray]:
        """From that group's own `problem` and draws, which it writes over."""
        for name, value in self.fixed.items():
            value = value.values[row] if is_marked(value) else value
            vectors[:, marks(problem._shapes, [name])] = np.ravel(value)
        kept = {name: vars(problem._likelihood)[name] for name in ("engine", "shapes", "latents")}
        likelihood = replace(self.problem._likelihood.group(row), **kept)
        return problem._with(_likelihood=likelihood), vectors


def scenario_of(whole: ModelProblem, changes: Mapping[str, Any]) -> Scenario | None:
    """The problem is stated anew, so that all that reads a changed value follows it."""
    if not changes:
        return None
    statement, model = whole._statement, whole._likelihood.model
    given, labels = statement.parameters, statement.labels
    counted = (*model.compartments, *(() if callable(statement.initial) else statement.initial))
    compartments = {f"{x}(0)": x for x in counted} | {x: x for x in counted if x not in given}
    known = dict.fromkeys([*given, *compartments, *dict(whole._shapes)])
    check_names("parameter or compartment", changes, known)
    values = labels.of_entries({n: x for n, x in changes.items() if n in given}, "parameter")
    counts = {compartments[n]: x for n, x in changes.items() if n in compartments}
    counts = labels.of_entries(counts, "initial count")
    fixed = {
        name: as_floats(name, labels.resolved(name, changes[name]), whole._line.origin)
        for name in changes.keys() - given.keys() - compartments.keys()
    }

    def initial(p: Any) -> dict[str, Any]:
        return {**statement.initial(p), **counts}  # type: ignore[operator]

    first: Any = statement.initial
    first = (initial if counts else first) if callable(first) else {**first, **counts}
    anew = replace(statement, parameters={**given, **values}, initial=first)
    with held_warnings():  # Those of the data were given before.
        new = ModelProblem._of(anew, given, whole._guess)
    if new._count != whole._count:
        raise InputError("A scenario has one value for all draws. Give a scenario for each value.")
    return Scenario(new, fixed)


def _checked_ahead(ahead: Days, times: ArrayLike | None) -> float:
    ahead = calendar.in_days("ahead", ahead)
    if (ahead := checked_number("ahead", ahead, least=0, most=36_525)) and times is not None:
        raise InputError("Give `times` or `ahead`, not both.")
    return ahead
