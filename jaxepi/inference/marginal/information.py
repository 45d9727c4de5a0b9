"""Scores: terms whose slopes J give the Fisher information, JᵀJ."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.problem.latents import Latent
from jaxepi.inference.problem.model_problem import Prediction, Values
from jaxepi.inference.problem.series import Series
from jaxepi.inference.problem.unknowns import fill
from jaxepi.observation.noise import BuiltInNoise, Signal

_SIMULATED_VALUES, _LEAST_SIMULATED_SERIES = 20_000, 200  # Standard errors good to about 2%.


class Terms(NamedTuple):
    """Minus a log density, with a row for each of its terms.

    Attributes:
        scores: Each term's mean over its standard deviation, which is held fixed.
        log_sds: The logarithms of those, with the means held fixed.
    """

    loss: Array
    scores: Array
    log_sds: Array


def joined(parts: Sequence[Terms]) -> Terms:
    losses, *rows = zip(*parts, strict=True)
    return Terms(sum(losses[1:], losses[0]), *map(jnp.concatenate, rows))


def of_data(prediction: Prediction) -> Terms:
    rows = zip(*(_of_series(*pair) for pair in prediction.pairs()), strict=True)
    return Terms(-prediction.log_likelihood(), *map(jnp.concatenate, rows))


def of_latent(latent: Latent, values: Values) -> Terms:
    latent = fill(latent, values)
    steps, log_sd = latent.innovations(values[latent.levels]).ravel(), jnp.log(latent.sd)
    loss = jnp.sum((steps / latent.sd) ** 2) / 2 + steps.size * log_sd
    return Terms(loss, steps / lax.stop_gradient(latent.sd), jnp.full_like(steps, log_sd))


def with_scatter(series: Series, signal: Signal) -> Array:
    """One series' scores, and one more for the setting of a built-in noise.

    That setting is orthogonal to the mean, so its observed information serves for it.
    """
    scores, noise = _of_series(series, signal)[0], series.law(signal)[0]
    if not isinstance(noise, BuiltInNoise) or (field := noise._scatter) is None:
        return scores

    def setting(series: Series) -> Array:
        return getattr(series.noise, field)

    def rescaled(by: Array) -> Array:
        fixed, at = lax.stop_gradient((series, signal))
        return eqx.tree_at(setting, fixed, setting(fixed) * jnp.exp(by)).log_densities(at).sum()

    information = jnp.abs(jax.jacfwd(jax.jacfwd(rescaled))(jnp.zeros((), scores.dtype)))
    return jnp.append(scores, jnp.sqrt(information) * jnp.log(setting(series)).mean())


def _of_series(series: Series, signal: Signal) -> tuple[Array, Array]:
    noise, mean = series.law(signal)
    if not isinstance(noise, BuiltInNoise):
        scores = _simulated_scores(series, signal)
        return scores, jnp.zeros_like(scores)
    sd, missing = jnp.sqrt(noise._variance(lax.stop_gradient(mean))), jnp.isnan(series.values)
    log_sd = jnp.log(sd) if noise._scatter else jnp.zeros_like(sd)
    return jnp.where(missing, 0, mean / lax.stop_gradient(sd)), jnp.where(missing, 0, log_sd)


def _simulated_scores(series: Series, signal: Signal) -> Array:
    """For a user's noise: the information is the mean squared score of data drawn from it."""
    fixed, at = lax.stop_gradient((series, signal))

    def of_draw(key: Array) -> Array:
        drawn = jnp.where(jnp.isnan(series.values), jnp.nan, fixed.sample(key, at))
        return replace(series, values=drawn).log_densities(signal)

    count = max(_LEAST_SIMULATED_SERIES, _SIMULATED_VALUES // len(series.values))
    return jax.vmap(of_draw)(jax.random.split(jax.random.key(0), count)).ravel() / count**0.5
