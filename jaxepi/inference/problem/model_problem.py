"""A model, its inputs and its data, as a function of the unknowns."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.inference.problem.base import Problem
from jaxepi.inference.problem.latents import Latent
from jaxepi.inference.problem.series import Series
from jaxepi.inference.problem.unknowns import (
    completed,
    fill,
)
from jaxepi.models.dynamics import sum_of
from jaxepi.models.inputs import (
    Inputs,
    bind,
    derived_values,
)
from jaxepi.models.model import Model
from jaxepi.models.named import Named
from jaxepi.observation.noise import Signal
from jaxepi.runtime.batching import (
    map_marked,
)
from jaxepi.runtime.programs import Function
from jaxepi.runtime.trees import read_row
from jaxepi.simulation import status
from jaxepi.simulation.engine import Engine, run_engine
from jaxepi.simulation.process import Job, Path

Initial = Mapping[str, Any] | Callable[[Any], Mapping[str, Any]]
Values = Mapping[str, Any]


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
    latents: tuple[Latent, ...] = ()
    settings: Any = None  # Of a random engine; see `Trial`.

    def named(self, values: Values) -> dict[str, Any]:
        """Every entry of the user's `parameters`, with each `Derived` worked out."""
        parameters = fill(self.parameters, completed(self.latents, values))
        return parameters | derived_values(self.model, parameters).values

    def inputs(self, values: Values, parameters: Values | None = None) -> Inputs:
        parameters = self.named(values) if parameters is None else parameters
        initial = fill(self.initial, {**parameters, **values})
        if self.rule is not None:
            initial = self.rule(Named("parameter", parameters))
        inputs = bind(self.model, declared(self.model, parameters), initial)
        if self.engine._whole:
            inputs = inputs._replace(initial=jax.tree.map(lambda x: x.round(), inputs.initial))
        return inputs if self.row is None else map_marked(lambda x: read_row(x, self.row), inputs)

    def log_density(self, unknowns: Values) -> Array:
        """The log likelihood."""
        return self.predict(unknowns).log_likelihood()

    def until(self, time: float) -> "ModelProblem":
        """With the later values left out. It is for the host."""

        def early(one: Series) -> Series:
            values = jax.tree.map(lambda x: np.where(one.ends <= time, x, np.nan), one.values)
            return replace(one, values=values)

        return replace(self, series=tuple(map(early, self.series)))

    def filled(self, values: Values, parameters: Values) -> tuple[Series, ...]:
        return fill(self.series, {**parameters, **completed(self.latents, values)})

    def predict(self, values: Values, path: Path | None = None) -> Prediction:
        """Under a random engine, it needs the `path`."""
        parameters = self.named(values)
        if path is None:
            job = Job(self.inputs(values, parameters), self.start, self.times)
            path = run_engine((self.engine, self.model), job)
        series = self.filled(values, parameters)
        signals = tuple(one.signal(self.model, path) for one in series)
        return Prediction(series, signals, path.status == status.OK)


def declared(model: Model, parameters: Values) -> dict[str, Any]:
    return {name: parameters[name] for name in model.parameters}
