"""A model, its inputs and its data, as a function of the unknowns."""

import functools
import math
from collections import UserDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.inference.problem.base import Problem
from jaxepi.inference.problem.series import Series, place, retimed
from jaxepi.inference.problem.unknowns import (
    Shapes,
    Unknowns,
    element_names,
    fill,
    is_slot,
    slots_in,
    unpack,
    with_trees,
)
from jaxepi.models.derived import is_derived
from jaxepi.models.dynamics import has_opaque_time, schedules_in, sum_of
from jaxepi.models.free import Free
from jaxepi.models.inputs import (
    Inputs,
    as_arrays,
    as_floats,
    bind,
    check_model,
    check_parameter_names,
    derived_values,
)
from jaxepi.models.inspection.thresholds import warn_of_jumps
from jaxepi.models.model import Model
from jaxepi.models.named import Named
from jaxepi.models.strata.labels import by_label
from jaxepi.observation.noise import Signal
from jaxepi.observation.observed import Observed, as_observations
from jaxepi.runtime.batching import (
    PerReplicate,
    first_replicate,
    is_marked,
    map_marked,
    replicate_count,
    replicate_counts,
    vmap_replicates,
)
from jaxepi.runtime.programs import Function
from jaxepi.runtime.tracing import float_type, is_traced, under_trace
from jaxepi.runtime.trees import read_row
from jaxepi.simulation import status
from jaxepi.simulation.call import engine_for
from jaxepi.simulation.engine import Engine, run_engine
from jaxepi.simulation.process import Job
from jaxepi.simulation.simulate import simulate
from jaxepi.simulation.trajectories.trajectory import Trajectory
from jaxepi.simulation.whole_counts import check_float32

Initial = Mapping[str, Any] | Callable[[Any], Mapping[str, Any]]
Values = Mapping[str, Any]
_MOST_REPORTED = 1000  # Entries of one derived array.


class Prediction(NamedTuple):
    series: tuple[Series, ...]
    signals: tuple[Signal, ...]
    ok: Array

    def pairs(self) -> list[tuple[Series, Signal]]:
        return list(zip(self.series, self.signals, strict=True))

    def means(self) -> Array:
        """Of every series in turn, and NaN for a period that the model does not cover."""
        means = [jnp.where(s.modelled, s.mean(signal), jnp.nan) for s, signal in self.pairs()]
        return jnp.concatenate(means)

    def log_likelihood(self) -> Array:
        """Minus infinity if the solve failed or a setting is impossible."""
        value = sum_of(series.log_densities(signal).sum() for series, signal in self.pairs())
        return jnp.where(self.ok & ~jnp.isnan(value), value, -jnp.inf)


class ModelProblem(Problem):
    """All the arrays of a fit, with slots for the unknowns. Its methods take one data set."""

    model: Model
    engine: Engine = eqx.field(static=True)
    rule: Function | None  # Gives the initial counts from the parameters.
    parameters: dict[str, Any]
    initial: dict[str, Any]
    series: tuple[Series, ...]
    start: Any
    times: Any
    row: Any = None  # The data set's own, if `rule` gives counts for all of them.

    def named(self, values: Values) -> dict[str, Any]:
        """Every entry of the user's `parameters`, with each `Derived` worked out."""
        parameters = fill(self.parameters, values)
        return parameters | derived_values(self.model, parameters).values

    def inputs(self, values: Values, parameters: Values | None = None) -> Inputs:
        parameters = self.named(values) if parameters is None else parameters
        initial = fill(self.initial, {**parameters, **values})
        if self.rule is not None:
            initial = self.rule(Named("parameter", parameters))
        inputs = bind(self.model, _declared(self.model, parameters), initial)
        return inputs if self.row is None else map_marked(lambda x: read_row(x, self.row), inputs)

    def log_density(self, unknowns: Values) -> Array:
        """The log likelihood."""
        return self.predict(unknowns).log_likelihood()

    def predict(self, values: Values) -> Prediction:
        parameters = self.named(values)
        job = Job(self.inputs(values, parameters), self.start, self.times)
        path = run_engine((self.engine, self.model), job)
        series = fill(self.series, {**parameters, **values})
        signals = tuple(one.signal(self.model, path) for one in series)
        return Prediction(series, signals, path.status == status.OK)


@dataclass(frozen=True)
class Setup:
    """A problem, with what the host needs to name its results."""

    problem: ModelProblem
    unknowns: dict[str, Any]
    shapes: Shapes
    observed: tuple[Observed, ...]
    origin: np.datetime64 | None
    derived: Shapes = ()  # The `Derived` values that results report.

    @property
    def start(self) -> Any:
        return float(self.problem.start) if self.origin is None else self.origin

    @functools.cached_property
    def names(self) -> list[str]:
        """A name for each entry in the vector of unknowns."""
        return self._element_names(self.shapes)

    @property
    def quantities(self) -> list[str]:
        """All that a result may report. It has no R0 if the model has none."""
        return [*self.names, *self._element_names(self.derived), "R0"]

    def _element_names(self, shapes: Shapes) -> list[str]:
        model = self.problem.model
        labels = {f"{name}(0)": list(model.strata.values()) for name in model.compartments}
        for name, axes in model._axes.items():
            labels[name] = [model.strata.get(axis, ()) for axis in axes]  # type: ignore[arg-type]
        return element_names(shapes, labels)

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
        slots = {slot for names in self.trees().values() for slot in names}
        return np.repeat(
            [name in slots for name, _ in self.shapes], [math.prod(x) for _, x in self.shapes]
        )

    def check_smooth(self) -> None:
        """Warn of what the solves of a fit would get wrong, as far as its start shows."""
        warn_of_jumps(self.problem.model)
        if not (under_trace() or is_traced(self.problem)):
            values = {name: _example(name, unknown) for name, unknown in self.unknowns.items()}
            problem = first_replicate(self.problem)
            if has_opaque_time(problem.model, problem.parameters):
                problem.engine._prepare(
                    problem.model, Job(problem.inputs(values), problem.start, problem.times)
                )

    def data(self, rows: int) -> np.ndarray:
        """The values in use, of every series in turn, shape `(rows, observation)`."""
        values = map_marked(np.asarray, [series.values for series in self.problem.series])
        return np.concatenate([np.broadcast_to(x, (rows, x.shape[-1])) for x in values], axis=1)

    def seen(self, rows: int) -> np.ndarray:
        return np.count_nonzero(~np.isnan(self.data(rows)), axis=1)

    def dataset_labels(self, rows: int) -> np.ndarray:
        named = [one._groups for one in self.observed if one._groups]
        return np.array(named[0]) if named else np.arange(rows)

    def at_times(self, times: Any) -> "Setup":
        """The same series at other times, with no values."""
        observed = tuple(one._unseen_at(times) for one in self.observed)
        grid, series = retimed(self.problem.series, observed, self.start)
        problem = replace(self.problem, series=series, times=grid.astype(float_type()))
        return replace(self, problem=problem, observed=observed)

    def simulate(self, values: Values, **options: Any) -> Trajectory:
        """Simulate at these values: by default as the fit did, over the data's times."""
        model = self.problem.model
        parameters, initial = vmap_replicates(
            lambda pair: pair[0].inputs(pair[1]), (self.problem, values)
        )
        if options.get("days") is None and options.get("times") is None:
            options["times"] = self.problem.times
        options = dict(method=self.problem.engine) | options
        counts = dict(zip(model.compartments, initial, strict=True))
        return simulate(model, parameters, counts, start=self.start, **options)

    def settings(self) -> dict[str, Any]:
        def described(value: Any) -> Any:
            if is_slot(value):
                return "unknown"
            small = isinstance(value, np.ndarray) and value.size <= 100
            return value if small else type(value).__name__

        problem = self.problem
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
                for one, series in zip(self.observed, problem.series, strict=True)
            ],
        )


class _Watched(UserDict[str, Any]):
    """Notes the names that are read."""

    def __init__(self, values: Values, read: set[str]) -> None:
        super().__init__(values)
        self.read = read

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return self.data[name]


def set_up(
    model: Model, parameters: Values, initial: Initial, observed: Any, start: Any, method: Any
) -> Setup:
    """Check everything that can be checked before solving."""
    check_model(model)
    engine, observed = engine_for(method), as_observations(observed)
    if engine.stochastic:
        raise InputError(
            "This needs the ODE: give method='ode' or a jaxepi.ODE. For inference under the chain "
            "binomial, use jaxepi.reconstruct."
        )
    if not isinstance(parameters, Mapping) or not set(model.parameters) <= set(parameters):
        check_parameter_names(model, parameters)
    unknowns = Unknowns(parameters := with_trees(model, parameters))
    given = {name: unknowns.take(name, value) for name, value in parameters.items()}
    unknowns.derived = {name for name, value in given.items() if is_derived(value)}
    rule = Function(initial) if callable(initial) else None
    counts: Any = {} if rule else initial
    if isinstance(counts, Mapping):
        counts = {name: unknowns.take(f"{name}(0)", value) for name, value in counts.items()}
    line, series = place(model, observed, start, unknowns)

    unknowns.found = {name: _by_label(model, name, x) for name, x in unknowns.found.items()}
    examples = {name: _example(name, unknown) for name, unknown in unknowns.found.items()}
    derived = derived_values(model, named := fill(given, examples), line.origin)
    unknowns.referred.update(derived.values, *derived.reads.values())
    named |= derived.values
    checked = bind(model, _declared(model, named), fill(counts, named | examples), line.origin)
    bound = checked.parameters | {
        name: as_arrays(model, name, value, line.origin)
        for name, value in named.items()
        if name not in model.parameters
    }
    rows = None
    if rule is not None:
        seen = _Watched(first_replicate(bound), unknowns.referred)
        rows = replicate_count(
            bind(model, checked.parameters, rule(Named("parameter", seen))).initial
        )
    helping = unknowns.referred - set(model.parameters)
    check_parameter_names(model, {name: None for name in given if name not in helping})
    state = dict(zip(model.compartments, checked.initial, strict=True))
    problem = ModelProblem(
        model,
        engine,
        rule,
        {name: _with_slots(given[name], bound[name]) for name in given},
        {name: _with_slots(counts[name], state[model._parts([name])[0]]) for name in counts},
        series,
        np.asarray(line.start, float_type()),
        np.asarray(line.times, float_type()),
        rows and PerReplicate(np.arange(rows, dtype=np.int32)),
    )
    starts = [u.start for u in unknowns.found.values() if isinstance(u, Free)]
    if len(sizes := set(replicate_counts((problem, starts)))) > 1:
        raise InputError(f"Arrays over data sets must be equally long, not {sorted(sizes)}.")
    shapes = tuple((name, np.shape(example)) for name, example in examples.items())
    if replicate_count([bound[name] for name in derived.values]) and not sizes:
        raise InputError("A Derived gives an array over data sets. Wrap its input in PerReplicate.")
    reported = tuple(
        (name, np.shape(value))
        for name, value in first_replicate({name: bound[name] for name in derived.values}).items()
        if eqx.is_array(value) and value.size <= _MOST_REPORTED
        if slots_in([given[other] for other in derived.reads[name]])
    )
    return Setup(problem, unknowns.found, shapes, observed, line.origin, reported)


def _by_label(model: Model, name: str, unknown: Any) -> Any:
    """A `Free` whose labelled start and bounds are in the order of the strata."""
    if not isinstance(unknown, Free):
        return unknown
    axes = tuple(model.strata) if name.endswith("(0)") else model._axes.get(name.split(".")[0])
    fields = {
        key: by_label(f"The {key} of {name}", x, axes, model.strata)
        for key, x in vars(unknown).items()
    }
    return replace(unknown, **fields)


def check_noise(setup: Setup) -> None:
    """Refuse a likelihood that is not stated, or that float32 would get wrong."""
    for one in setup.observed:
        if one._noise is None:
            raise InputError(
                f"A likelihood needs the noise of {one._name!r}. Give its Observed a `noise`, "
                "such as jaxepi.Poisson()."
            )
        if one._noise.discrete:
            check_float32(one._values)


def _declared(model: Model, parameters: Values) -> dict[str, Any]:
    return {name: parameters[name] for name in model.parameters}


def _example(name: str, unknown: Any) -> np.ndarray:
    """A value that the unknown can take, for checking the inputs that hold it."""
    if isinstance(unknown, Free):
        return first_replicate(as_floats(f"The start of {name}", unknown.start))
    from jaxepi.inference.problem.priors import typical_value

    return typical_value(name, unknown)


def _with_slots(template: Any, checked: Any) -> Any:
    """The checked arrays, with slots put back where `template` has them."""
    if is_derived(template):
        return template
    if is_slot(template):
        if replicate_count(checked) is not None:
            raise InputError(
                f"The model declares {template.name} as one number, but its unknown is an array. "
                "To start each data set elsewhere, wrap the starts in jaxepi.PerReplicate."
            )
        return template
    if not any(map(_is_open, nodes := jax.tree.leaves(template, is_leaf=_is_value))):
        return checked
    arrays, structure = jax.tree.flatten(checked, is_leaf=is_marked)
    return jax.tree.unflatten(
        structure, [n if _is_open(n) else x for n, x in zip(nodes, arrays, strict=True)]
    )


def _is_open(node: object) -> bool:
    return is_slot(node) or is_derived(node)


def _is_value(node: object) -> bool:
    return _is_open(node) or is_marked(node)
