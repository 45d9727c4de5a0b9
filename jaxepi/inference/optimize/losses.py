"""The losses that `fit` minimises, for one data set, with their slopes and curvatures."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.problem.base import Local, Problem
from jaxepi.inference.problem.model_problem import ModelProblem, Prediction
from jaxepi.inference.problem.series import Series
from jaxepi.inference.problem.unknowns import Shapes, unpack
from jaxepi.observation.noise import BuiltInNoise, Signal, floored
from jaxepi.simulation.status import nan_unless

LOSSES = ("squares", "pearson", "likelihood")
_SIMULATED_VALUES, _LEAST_SIMULATED_SERIES = 20_000, 200  # Standard errors good to about 2%.
_INPUTS_AN_ADJOINT = 6  # A reverse pass costs about as much as this many forward ones in lanes.


class Loss(Problem):
    """Minus a loss, over `arcsinh(value / scale)` for each unknown.

    The loss is half the sum of squares, or minus the log likelihood. `upper` bounds the position.
    """

    problem: ModelProblem
    kind: str = eqx.field(static=True)
    shapes: Shapes = eqx.field(static=True)
    scale: Array
    upper: Array

    def log_density(self, unknowns: Array) -> Array:
        prediction = self._predict(unknowns)
        if self.kind == "likelihood":
            return prediction.log_likelihood()
        return -jnp.sum(_residuals(self.kind, prediction) ** 2) / 2

    def _local(self, position: Array) -> Local:
        """`extra` holds the fitted values."""
        jacobian: Any = jax.jacfwd
        if len(position) > _INPUTS_AN_ADJOINT**2:
            scores = jax.eval_shape(lambda x: self._terms(x), position)[0][1]
            if len(position) > _INPUTS_AN_ADJOINT * (scores.size + 1):
                jacobian = jax.jacrev
        (gradient, slopes), (value, unit, fitted) = jacobian(self._terms, has_aux=True)(position)
        return Local(value, gradient, slopes.T @ slopes, unit, fitted)

    def _slope(self, position: Array) -> Local:
        def loss(position: Array) -> tuple[Array, Any]:
            (value, _), known = self._terms(position)
            return value, known

        gradient, (value, unit, fitted) = jax.grad(loss, has_aux=True)(position)
        return Local(value, gradient, None, unit, fitted)

    def _residuals(self, position: Array) -> Array:
        return _residuals(self.kind, self._predict(position))

    def _predict(self, position: Array) -> Prediction:
        values, most = self.scale * jnp.sinh(position), self.scale * jnp.sinh(self.upper)
        # Rounding must not carry a proportion past 1.
        rounding = 32 * jnp.finfo(most.dtype).eps * jnp.abs(most)
        values -= lax.stop_gradient(jnp.where(position >= self.upper, rounding, 0))
        return self.problem.predict(unpack(self.shapes, values))

    def _terms(self, position: Array) -> tuple[tuple[Array, Array], Any]:
        prediction = self._predict(position)
        if self.kind == "likelihood":
            value, unit = -prediction.log_likelihood(), jnp.ones((), position.dtype)
            scores = jnp.concatenate([_standardised(*pair) for pair in prediction.pairs()])
        else:
            scores = _residuals(self.kind, prediction)
            value = jnp.sum(scores**2) / 2
            unit = 2 * value / scores.size
        return (value, scores), (value, unit, prediction.means())


def _residuals(loss: str, prediction: Prediction) -> Array:
    """Of every series in turn: 0 where a value is missing, and NaN if the solve failed."""

    def of_series(series: Series, signal: Signal) -> Array:
        mean = series.mean(signal)
        scale = jnp.sqrt(floored(mean)) if loss == "pearson" else 1
        return jnp.where(jnp.isnan(series.values), 0, (mean - series.values) / scale)

    errors = jnp.concatenate([of_series(*pair) for pair in prediction.pairs()])
    return nan_unless(prediction.ok, errors)


def _standardised(series: Series, signal: Signal) -> Array:
    """Terms whose slopes J give the Fisher information, JᵀJ.

    A built-in noise's own setting is orthogonal to the mean, so one more term with its observed
    information serves for it.
    """
    noise, mean = series.law(signal)
    if not isinstance(noise, BuiltInNoise):
        return _simulated_scores(series, signal)
    sd = jnp.sqrt(lax.stop_gradient(noise._variance(mean)))
    scores = jnp.where(jnp.isnan(series.values), 0, mean / sd)
    if (field := noise._scatter) is None:
        return scores

    def setting(series: Series) -> Array:
        return getattr(series.noise, field)

    def rescaled(by: Array) -> Array:
        fixed, at = lax.stop_gradient((series, signal))
        return eqx.tree_at(setting, fixed, setting(fixed) * jnp.exp(by)).log_densities(at).sum()

    information = jnp.abs(jax.jacfwd(jax.jacfwd(rescaled))(jnp.zeros((), mean.dtype)))
    return jnp.append(scores, jnp.sqrt(information) * jnp.log(setting(series)).mean())


def _simulated_scores(series: Series, signal: Signal) -> Array:
    """For a user's noise: the information is the mean squared score of data drawn from it."""
    fixed, at = lax.stop_gradient((series, signal))

    def of_draw(key: Array) -> Array:
        drawn = jnp.where(jnp.isnan(series.values), jnp.nan, fixed.sample(key, at))
        return replace(series, values=drawn).log_densities(signal)

    count = max(_LEAST_SIMULATED_SERIES, _SIMULATED_VALUES // len(series.values))
    return jax.vmap(of_draw)(jax.random.split(jax.random.key(0), count)).ravel() / count**0.5
