"""A problem as the host sees it: its names, its groups and its times."""

import functools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxepi.data import calendar
from jaxepi.errors import warn
from jaxepi.inference.problem.latents import WEEKDAYS, Walk, Weekdays, step_times
from jaxepi.inference.problem.model_problem import ModelProblem, Values
from jaxepi.inference.problem.placement import retimed
from jaxepi.inference.problem.unknowns import (
    Shapes,
    element_names,
    fill,
    is_slot,
    slots_in,
    unpack,
)
from jaxepi.models.dynamics import has_opaque_time, schedules_in
from jaxepi.models.free import Free
from jaxepi.models.inputs import (
    as_floats,
)
from jaxepi.models.inspection.thresholds import warn_of_jumps
from jaxepi.models.schedules import Schedule
from jaxepi.observation.noise import Binomial, BuiltInNoise
from jaxepi.observation.observed import Observed
from jaxepi.observation.reports import VaryingDelay
from jaxepi.runtime.batching import (
    PerReplicate,
    first_replicate,
    map_marked,
    vmap_replicates,
)
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.tracing import float_type, is_traced, under_trace
from jaxepi.simulation.call import Call
from jaxepi.simulation.process import Job, Path
from jaxepi.simulation.simulate import simulate
from jaxepi.simulation.trajectories.trajectory import Trajectory


@dataclass(frozen=True)
class Setup:
    """A problem, with what the host needs to name its results."""

    problem: ModelProblem
    unknowns: dict[str, Any]
    shapes: Shapes
    observed: tuple[Observed, ...]
    origin: np.datetime64 | None
    derived: Shapes = ()  # What results report of walks, weekdays and `Derived` values.
    own: frozenset[str] = frozenset()  # The unknowns that no two groups of a posterior share.

    @property
    def start(self) -> Any:
        return float(self.problem.start) if self.origin is None else self.origin

    @functools.cached_property
    def names(self) -> list[str]:
        """A name for each entry in the vector of unknowns."""
        return element_names(self.shapes, self.axis_labels())

    @property
    def quantities(self) -> list[str]:
        """All that is worked out for a result. It has no R0 if the model has none."""
        return [*self.names, *element_names(self.derived, self.axis_labels()), "R0"]

    @property
    def hidden(self) -> set[str]:
        """The unknowns that results show in another form."""
        return {latent.levels for latent in self.problem.latents if latent.levels != latent.name}

    @property
    def walks(self) -> list[Walk]:
        return [latent for latent in self.problem.latents if isinstance(latent, Walk)]

    def among(self, names: Collection[str], count: int | None = None) -> np.ndarray:
        """Which of the unknowns' entries, or of the first `count` quantities, have these names."""
        shapes = (*self.shapes, *self.derived, ("R0", ()))
        marks = np.repeat([name in names for name, _ in shapes], [math.prod(x) for _, x in shapes])
        return marks[: len(self.names) if count is None else count]

    def axis_labels(self) -> dict[str, list[Any]]:
        model = self.problem.model
        labels: dict[str, list[Any]] = {
            f"{name}(0)": list(model.strata.values()) for name in model.compartments
        }
        for name, axes in model._axes.items():
            labels[name] = [model.strata.get(axis, ()) for axis in axes]  # type: ignore[arg-type]
        for latent in self.problem.latents:
            if isinstance(latent, Walk):
                times = calendar.as_given(np.append(self.problem.start, latent.times), self.origin)
                labels[latent.name] = [
                    list(map(calendar.label, times)),
                    *labels.get(latent.name, []),
                ]
            elif isinstance(latent, Weekdays) and self.origin is not None:
                labels[latent.name] = [WEEKDAYS]
        return labels

    def dataset(self, row: int) -> "Setup":
        """One data set or group, as a problem of its own."""
        return replace(self, problem=map_marked(lambda rows: rows[row], self.problem))

    def switches(self) -> list[str]:
        """The unknowns that are times of a jump, a corner or a pulse."""
        problem = self.problem
        values = [*problem.parameters.values(), *(one.reporting for one in problem.series)]
        times = [value.break_times() for value in values if isinstance(value, Schedule)]
        pulses = problem.model._of_kind("pulse").values()
        times += [problem.parameters[x.times] for x in pulses if isinstance(x.times, str)]
        return [name for name in dict.fromkeys(slots_in(times)) if name in self.unknowns]

    def values(self, vectors: np.ndarray) -> dict[str, Any]:
        """The unknowns by name, from one vector or from a row for each replicate."""
        values = unpack(self.shapes, vectors.astype(float_type()))
        return {name: PerReplicate(x) if vectors.ndim > 1 else x for name, x in values.items()}

    def trees(self) -> dict[str, list[str]]:
        """For each parameter that is a tree with unknowns, their names."""
        found = {
            name: slots_in(self.problem.parameters[name]) for name in self.problem.model._examples
        }
        return {name: slots for name, slots in found.items() if slots}

    def in_trees(self) -> np.ndarray:
        """Which entries of the vector of unknowns belong to those."""
        return self.among({slot for names in self.trees().values() for slot in names})

    def check_smooth(self) -> None:
        """Warn of what the solves of a fit would get wrong, as far as its start shows."""
        warn_of_jumps(self.problem.model)
        if not (under_trace() or is_traced(self.problem)):
            values = {name: example_of(name, unknown) for name, unknown in self.unknowns.items()}
            problem = first_replicate(self.problem)
            if has_opaque_time(problem.model, problem.parameters):
                problem.engine._prepare(
                    problem.model, Job(problem.inputs(values), problem.start, problem.times)
                )

    def prepared(self, values: Values, since: Any, times: Any) -> Any:
        """Check a run of a random engine, and give `Trial.settings`."""
        problem = self.problem
        return problem.engine._prepare(problem.model, self._job(values, since, times))

    def check_defaults(self, values: Values) -> None:
        problem = self.problem
        job = self._job(values, problem.start, problem.times)
        problem.engine._check_defaults(problem.model, job)

    def _job(self, values: Values, since: Any, times: Any) -> Job:
        return Job(first_replicate(self.problem).inputs(values), since, times)

    def trajectory(self, path: Path, times: Any = None, since: Any = None) -> Trajectory:
        problem = self.problem
        times, since = (problem.times, problem.start) if times is None else (times, since)
        job: Any = Job(None, since, times)  # type: ignore[arg-type]
        return Call(problem.engine, problem.model, job, self.origin, None).trajectory(path)

    def data(self, rows: int) -> np.ndarray:
        """The values in use, of every series in turn, shape `(rows, observation)`."""
        values = map_marked(np.asarray, [series.values for series in self.problem.series])
        return np.concatenate([np.broadcast_to(x, (rows, x.shape[-1])) for x in values], axis=1)

    def seen(self, rows: int) -> np.ndarray:
        return np.count_nonzero(~np.isnan(self.data(rows)), axis=1)

    def by_series(self, array: np.ndarray) -> list[np.ndarray]:
        return np.split(array, np.cumsum([len(one._times) for one in self.observed])[:-1], -1)

    def has_built_in_noise(self) -> bool:
        return all(isinstance(one._noise, BuiltInNoise | Binomial) for one in self.observed)

    def warn(self, affected: np.ndarray, message: str) -> None:
        """Of the data sets that are `affected`, if any are."""
        if not affected.any():
            return
        if len(affected) > 1:
            labels = self.dataset_labels(len(affected))[affected][:4].astype(str).tolist()
            some = ", ".join(labels[:3] + ["..."] * (len(labels) > 3))
            message = f"In {affected.sum()} of {len(affected)} data sets ({some}): {message}"
        warn(message)

    def dataset_labels(self, rows: int) -> np.ndarray:
        named = [one._groups for one in self.observed if one._groups]
        return np.array(named[0]) if named else np.arange(rows)

    def at_times(self, times: Sequence[Any]) -> "Setup":
        """One data set's series at other times, each its own, with no values."""
        observed = tuple(map(Observed._unseen_at, self.observed, times))
        grid, series = retimed(self.problem.series, observed, self.start)
        problem = replace(self.problem, series=series, times=grid.astype(float_type()))
        return replace(self, problem=problem, observed=observed)

    def walked_on(
        self, vectors: np.ndarray, until: float, random: np.random.Generator
    ) -> tuple["Setup", np.ndarray]:
        """One data set's walks carried on to this time, with new steps in each of `vectors`."""
        values, latents = unpack(self.shapes, vectors), list(self.problem.latents)
        for index, walk in enumerate(latents):
            if not isinstance(walk, Walk):
                continue
            times = step_times(float(self.problem.start), until, walk.every).astype(float_type())
            if (more := len(times) - len(walk.times)) > 0:
                levels = values[walk.levels]
                check_room("ahead", more, 8 * levels[:, 0].size)
                steps = random.normal(size=(len(levels), more, *levels.shape[2:])).cumsum(1)
                later = levels[:, -1:] * np.exp(steps.T * fill(walk.sd, values)).T
                values[walk.levels] = np.concatenate([levels, later], axis=1)
                latents[index] = replace(walk, times=times)
        shapes = tuple((name, x.shape[1:]) for name, x in values.items())
        setup = replace(self, problem=replace(self.problem, latents=tuple(latents)), shapes=shapes)
        return setup, np.column_stack([x.reshape(len(x), -1) for x in values.values()])

    def inputs(self, values: Values) -> tuple[dict[str, Any], dict[str, Any]]:
        """The model's own parameters and initial counts, at these values."""
        parameters, initial = vmap_replicates(
            lambda pair: pair[0].inputs(pair[1]), (self.problem, values)
        )
        return parameters, dict(zip(self.problem.model.compartments, initial, strict=True))

    def simulate(self, values: Values, **options: Any) -> Trajectory:
        """Simulate at these values: by default as the fit did, over the data's times."""
        if options.get("days") is None and options.get("times") is None:
            options["times"] = self.problem.times
        options = dict(method=self.problem.engine) | options
        return simulate(self.problem.model, *self.inputs(values), start=self.start, **options)

    def settings(self) -> dict[str, Any]:
        def described(value: Any) -> Any:
            if is_slot(value):
                return "unknown"
            if set(slots_in(value)) & {walk.name for walk in self.walks}:
                return "unknown"
            small = isinstance(value, np.ndarray) and value.size <= 100
            return value if small else type(value).__name__

        def delay_of(reports: Any) -> dict[str, Any]:
            if isinstance(lags := reports.delay, VaryingDelay):
                fields = {name: described(x) for name, x in lags.fields.items()}
            else:
                mean = lags @ (days := np.arange(len(lags)))
                fields = dict(
                    mean=round(float(mean), 3), sd=round(float(lags @ (days - mean) ** 2) ** 0.5, 3)
                )
            return dict(delay=fields, pipeline=described(reports.pipeline))

        problem: Any = self.problem
        return dict(
            model=problem.model.name,
            parameters={name: described(value) for name, value in problem.parameters.items()},
            initial={name: described(value) for name, value in problem.initial.items()},
            start=self.start,
            rates_vary=bool(schedules_in(problem.parameters)) or problem.model._reads_time,
            method=repr(problem.engine),
            observed=[
                dict(name=one._name, kind=one._kind, parts=one._parts, stratum=one._stratum)
                | dict(noise=one._noise and type(one._noise).__name__)
                | dict(reporting=described(series.reporting))
                | ({} if one._weekday is None else dict(weekday=described(series.reports.effects)))
                | ({} if one._delay is None else delay_of(series.reports))
                for one, series in zip(self.observed, problem.series, strict=True)
            ],
        )


def example_of(name: str, unknown: Any) -> np.ndarray:
    """A value that the unknown can take, for checking the inputs that hold it."""
    if isinstance(unknown, Free):
        return first_replicate(as_floats(f"The start of {name}", unknown.start))
    from jaxepi.inference.problem.priors import typical_value

    return typical_value(name, unknown)
