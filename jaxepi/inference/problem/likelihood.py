"""The arrays of a problem: a model, its inputs and its data, with slots for the unknowns.

This is what compiled programs take. It has no labels, so new data of one shape share a program.
"""

import abc
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.data.calendar import Time
from jaxepi.inference.particle.blocks import Blocks
from jaxepi.inference.problem.labels import Labels
from jaxepi.inference.problem.series import Series
from jaxepi.inference.problem.unknowns import (
    Latent,
    Shapes,
    Values,
    Walk,
    completed,
    fill,
    is_slot,
    marks,
    slots_in,
    unpack,
)
from jaxepi.models.dynamics import sum_of
from jaxepi.models.inputs import Inputs, bind, derived_values
from jaxepi.models.model import Model
from jaxepi.models.named import Named
from jaxepi.models.schedules import Schedule
from jaxepi.models.triggers import parts_of
from jaxepi.observation.noise import Signal
from jaxepi.runtime.batching import PerReplicate, first_replicate, map_marked, vmap_replicates
from jaxepi.runtime.traces import Function
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.runtime.trees import read_row
from jaxepi.simulation import status
from jaxepi.simulation.engine import Engine, run_engine
from jaxepi.simulation.process import Job, Path

Start = Time | Mapping[str, Time] | PerReplicate  # Or a pandas Series by group.
Initial = Mapping[str, Any] | Callable[[Any], Mapping[str, Any]]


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

    def scatters(self) -> Array:
        return jnp.concatenate([series.scatter(signal) for series, signal in self.pairs()])

    def log_likelihood(self) -> Array:
        """Minus infinity if the solve failed or a setting is impossible."""
        value = sum_of(series.log_densities(signal).sum() for series, signal in self.pairs())
        return jnp.where(self.ok & ~jnp.isnan(value), value, -jnp.inf)


class Filter(eqx.Module):
    @abc.abstractmethod
    def predict(self, likelihood: "Likelihood", values: Values) -> Prediction:
        """Each value's distribution, given those before it."""


class Likelihood(eqx.Module):
    """What differs among groups is marked. Unless it says otherwise, a method takes one group.

    Attributes:
        shapes: The unknowns, as they lie along a vector.
        rule: A function that gives the initial counts from the parameters.
        row: The group's own, if `rule` gives counts for all of them.
        groups: Their labels, if `rule` gives its counts by label.
        times: The outputs that the series need.
        staggered: Whether the groups start apart, so that some outputs precede `start`.
        settings: Of a stochastic engine; see `Trial`.
        kalman: The filter, under the linear noise approximation.
        blocks: Those of a block filter.
        carries: Whether particles carry the walks, in place of the levels that are given.
    """

    model: Model
    engine: Engine = eqx.field(static=True)
    shapes: Shapes = eqx.field(static=True)
    rule: Function | None
    parameters: dict[str, Any]
    initial: dict[str, Any]
    series: tuple[Series, ...]
    start: Any  # One time, or marked with one for each group.
    times: Any  # A filter takes them out.
    latents: tuple[Latent, ...]
    row: PerReplicate | Array | None = None
    groups: tuple[str, ...] = eqx.field(static=True, default=())
    staggered: bool = eqx.field(static=True, default=False)
    settings: Any = None
    kalman: Filter | None = None
    blocks: Blocks | None = None
    carries: bool = eqx.field(static=True, default=False)

    __getattribute__ = object.__getattribute__  # Equinox's own bound methods are slow to make.

    def __call__(self, values: Values) -> Array:
        """The log likelihood, under an engine that needs no particles."""
        return self.predict(values).log_likelihood()

    def predict(self, values: Values, path: Path | None = None) -> Prediction:
        """An engine that needs particles needs the `path`."""
        if path is None and self.kalman is not None:
            return self.kalman.predict(self, values)
        parameters = self.named(values)
        if path is None:
            job = self.job(self.inputs(values, parameters), self.start, self.times)
            path = run_engine((self.engine, self.model), job)
        series = self.filled(values, parameters)
        signals = tuple(one.signal(path, self.times) for one in series)
        return Prediction(series, signals, path.status == status.OK)

    def named(self, values: Values) -> dict[str, Any]:
        """Every entry of the user's `parameters`, with each `Derived` worked out."""
        parameters = fill(self.parameters, completed(self.latents, values))
        return parameters | derived_values(self.model, parameters).values

    def inputs(self, values: Values, parameters: Values | None = None) -> Inputs:
        parameters = self.named(values) if parameters is None else parameters
        initial = fill(self.initial, {**parameters, **values})
        if self.rule is not None:
            initial = self.rule(Named("parameter", parameters))
        if self.groups:
            initial = Labels(self.model, self.groups).of_entries(initial, "initial count")
        inputs = bind(self.model, declared(self.model, parameters), initial)
        if self.engine._whole:
            inputs = inputs._replace(initial=jax.tree.map(lambda x: x.round(), inputs.initial))
        return inputs if self.row is None else map_marked(lambda x: read_row(x, self.row), inputs)

    def filled(self, values: Values, parameters: Values) -> tuple[Series, ...]:
        series = fill(self.series, {**parameters, **completed(self.latents, values)})
        return tuple(
            replace(one, parameters={name: parameters[name] for name in one.parameters})
            for one in series
        )

    def job(self, inputs: Inputs, since: Any, times: Any, resumed: Any = None) -> Job:
        """No time passes before the group's start."""
        if not self.staggered:
            return Job(inputs, since, times, resumed)
        xp: Any = jnp if is_traced((self.start, since, times)) else np
        return Job(inputs, xp.maximum(since, self.start), xp.maximum(times, self.start), resumed)

    # The methods below are for the host, and take any number of groups.

    @property
    def walks(self) -> list[Walk]:
        return [latent for latent in self.latents if isinstance(latent, Walk)]

    @property
    def carried(self) -> list[Walk]:
        return self.walks * self.carries

    def with_levels(self, vectors: np.ndarray, walks: Values) -> np.ndarray:
        """The rows of unknowns, each with the levels of a particle's `walks`."""
        vectors = vectors.copy()
        for walk in self.carried:
            first = fill(walk.first, unpack(self.shapes, vectors))
            levels = np.expand_dims(first, int(is_slot(walk.first))) * np.exp(walks[walk.levels])
            vectors[:, marks(self.shapes, [walk.levels])] = levels.reshape(len(vectors), -1)
        return vectors

    def group(self, row: int) -> "Likelihood":
        return map_marked(lambda rows: rows[row], self)

    def values(self, vectors: np.ndarray) -> dict[str, Any]:
        """The unknowns by name, from one vector or from a row for each replicate."""
        values = unpack(self.shapes, vectors.astype(float_type()))
        return {name: PerReplicate(x) if vectors.ndim > 1 else x for name, x in values.items()}

    def arguments(self, vectors: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
        """The parameters and the initial counts that `simulate` takes, for these unknowns."""
        tree = self, self.values(vectors)
        parameters, initial = vmap_replicates(lambda pair: pair[0].inputs(pair[1]), tree)
        return parameters, dict(zip(self.model.compartments, initial, strict=True))

    def prepared(self, values: Values, since: Any = None, times: Any = None) -> Any:
        """Check a run of the first group, and give the engine's `settings`."""
        one = first_replicate(self)
        span = (one.start, one.times) if times is None else (since, times)
        return self.engine._prepare(self.model, one.job(one.inputs(first_replicate(values)), *span))

    def until(self, time: float) -> "Likelihood":
        """With the later values left out."""

        def early(one: Series) -> Series:
            values = jax.tree.map(lambda x: np.where(one.ends <= time, x, np.nan), one.values)
            return replace(one, values=values)

        return replace(self, series=tuple(map(early, self.series)))

    def data(self, rows: int) -> np.ndarray:
        """The values in use, of every series in turn, shape `(rows, observation)`."""
        values = map_marked(np.asarray, [series.values for series in self.series])
        return np.concatenate([np.broadcast_to(x, (rows, x.shape[-1])) for x in values], axis=1)

    def seen(self, rows: int) -> np.ndarray:
        return np.count_nonzero(~np.isnan(self.data(rows)), axis=1)

    def switches(self) -> list[str]:
        """The unknowns that are times of a jump, a corner or a pulse."""
        values = [*dict(parts_of(self.parameters)).values(), *(x.reporting for x in self.series)]
        times = [value.break_times() for value in values if isinstance(value, Schedule)]
        pulses = self.model._of_kind("pulse").values()
        times += [self.parameters[x.times] for x in pulses if isinstance(x.times, str)]
        return [name for name in dict.fromkeys(slots_in(times)) if name in dict(self.shapes)]

    def trees(self) -> dict[str, list[str]]:
        """For each parameter that is a tree with unknowns, their names."""
        slots = {name: slots_in(self.parameters[name]) for name in self.model._examples}
        return {name: inside for name, inside in slots.items() if inside}


def declared(model: Model, parameters: Values) -> dict[str, Any]:
    return {name: parameters[name] for name in model.parameters}
