"""The losses that `fit` minimises, for one data set, with their slopes and curvatures."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.optimize.optimisers import Local, Objective
from jaxepi.inference.problem.model_problem import Prediction
from jaxepi.inference.problem.series import Series
from jaxepi.observation.noise import Signal, floored

LOSSES = ("squares", "pearson", "likelihood")


def residuals(loss: str, prediction: Prediction) -> Array:
    """Of every series in turn: 0 where a value is missing, and NaN if the solve failed."""

    def of_series(series: Series, signal: Signal) -> Array:
        mean = series.mean(signal)
        scale = jnp.sqrt(floored(mean)) if loss == "pearson" else 1
        return jnp.where(jnp.isnan(series.values), 0, (mean - series.values) / scale)

    errors = jnp.concatenate([of_series(*pair) for pair in prediction.pairs()])
    return errors * jnp.where(prediction.ok, 1, jnp.nan)


def objective(loss: str, predict: Callable[[Array], Prediction]) -> Objective:
    """Half the sum of squares, or minus the log likelihood. `extra` holds the fitted values."""

    def terms(position: Array) -> tuple[tuple[Array, Array], Any]:
        prediction = predict(position)
        if loss == "likelihood":
            value, unit = -prediction.log_likelihood(), jnp.ones((), position.dtype)
            scores = jnp.concatenate([_standardised(*pair) for pair in prediction.pairs()])
        else:
            scores = residuals(loss, prediction)
            value = jnp.sum(scores**2) / 2
            unit = 2 * value / scores.size
        return (value, scores), (value, unit, prediction.means())

    def local(position: Array) -> Local:
        (gradient, slopes), (value, unit, fitted) = jax.jacfwd(terms, has_aux=True)(position)
        return Local(value, gradient, slopes.T @ slopes, unit, fitted)

    return local


def _standardised(series: Series, signal: Signal) -> Array:
    """Terms whose slopes J give the Fisher information, JᵀJ.

    A noise's own setting is orthogonal to the mean, so one more term with its observed
    information serves for it.
    """
    noise, mean = series.noise, series.mean(signal)
    assert noise is not None
    sd = jnp.sqrt(lax.stop_gradient(noise._variance(mean, signal)))
    scores = jnp.where(jnp.isnan(series.values), 0, mean / sd)
    if noise._spread is None:
        return scores

    def setting(series: Series) -> Array:
        return getattr(series.noise, noise._spread)  # type: ignore[arg-type]

    def rescaled(by: Array) -> Array:
        fixed, at = lax.stop_gradient((series, signal))
        return eqx.tree_at(setting, fixed, setting(fixed) * jnp.exp(by)).log_densities(at).sum()

    information = jnp.abs(jax.jacfwd(jax.jacfwd(rescaled))(jnp.zeros((), mean.dtype)))
    return jnp.append(scores, jnp.sqrt(information) * jnp.log(setting(series)).mean())
