"""One group's log posterior density over a vector, with its gradient and Fisher information.

Every optimiser and every sampler with gradients works on this. Without priors it is the log
likelihood, and under least squares it is minus half the sum of squares.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError
from jaxepi.inference.problem.base import Local, Problem
from jaxepi.inference.problem.coordinates import Bounded, Coordinates, Terms, joined
from jaxepi.inference.problem.likelihood import Likelihood, Prediction
from jaxepi.inference.problem.series import Series, end_to_end
from jaxepi.models.triggers import triggers_in
from jaxepi.observation.noise import (
    BuiltInNoise,
    Categories,
    OneStepAhead,
    Signal,
    floored,
    has_variance,
)
from jaxepi.simulation.status import nan_unless

LOSSES = ("squares", "pearson", "likelihood")
_INPUTS_AN_ADJOINT = 6  # A reverse pass costs about as much as this many forward ones in lanes.
_SIMULATED_VALUES, _LEAST_SIMULATED_SERIES = 20_000, 200  # Standard errors good to about 2%.


class Fitted(NamedTuple):
    """What a fit keeps of its best position.

    Attributes:
        scatters: Under a likelihood, if they need no draws; see `Series.scatter`.
        penalty: The part of the loss that is not from this group's data.
        mode: What the search of a hierarchy found.
    """

    means: Any
    scatters: Any = None
    penalty: Any = None
    mode: Any = None


class Linear(NamedTuple):
    """`Terms` near one position. On the host, each array has the group first.

    Attributes:
        slopes: The Jacobian of the scores, shape `(term, unknown)`.
        spreads: That of the log standard deviations.
        unit: As in `Local`.
        extra: For a fit, its `Fitted`.
        prior: The Hessian of whatever has no terms.
    """

    loss: np.ndarray
    gradient: np.ndarray
    scores: np.ndarray
    slopes: np.ndarray
    spreads: np.ndarray
    unit: np.ndarray
    extra: Any
    prior: Any


class Density(Problem):
    likelihood: Likelihood
    coordinates: Coordinates
    loss: str = eqx.field(static=True, default="likelihood")

    def log_density(self, unknowns: Array) -> Array:
        values, prior = self.coordinates.with_prior(unknowns)
        if self.loss == "likelihood":
            return prior + self.likelihood(values)
        return -jnp.sum(self._residuals(unknowns) ** 2) / 2

    def _has_corners(self) -> bool:
        """One lies wherever a switch meets the time of an observation."""
        return bool(triggers_in(self.likelihood.parameters))

    def linearised(self, position: Array) -> Linear:
        """For a search in which the groups take their steps together."""
        fitting = isinstance(self.coordinates, Bounded)
        marginal = bool(self.coordinates.latents) or not fitting

        def with_values(position: Array) -> tuple[Terms, Any]:
            return (terms := self._terms(position, marginal))[0], terms

        slopes, (terms, unit, fitted) = jax.jacfwd(with_values, has_aux=True)(position)
        near = terms.loss, slopes.loss, terms.scores, slopes.scores, slopes.log_sds, unit
        prior = self.coordinates.prior_hessian(position)
        return Linear._make([*near, fitted if fitting else None, prior])

    def _local(self, position: Array) -> Local:
        def scored(position: Array) -> tuple[tuple[Array, Array], Any]:
            terms, unit, fitted = self._terms(position)
            return (terms.loss, terms.scores), (terms.loss, unit, fitted)

        jacobian: Any = jax.jacfwd
        if len(position) > _INPUTS_AN_ADJOINT**2:
            scores = jax.eval_shape(scored, position)[0][1]
            if len(position) > _INPUTS_AN_ADJOINT * (scores.size + 1):
                jacobian = jax.jacrev
        (gradient, slopes), (value, unit, fitted) = jacobian(scored, has_aux=True)(position)
        information = slopes.T @ slopes
        if (prior := self.coordinates.prior_hessian(position)) is not None:
            information += jnp.where(jnp.eye(len(position), dtype=bool), jnp.abs(prior), prior)
        return Local(value, gradient, information, unit, fitted)

    def _slope(self, position: Array) -> Local:
        def loss(position: Array) -> tuple[Array, Any]:
            terms, *known = self._terms(position)
            return terms.loss, known

        (value, (unit, fitted)), gradient = jax.value_and_grad(loss, has_aux=True)(position)
        return Local(value, gradient, None, unit, fitted)

    def _residuals(self, position: Array) -> Array:
        return residuals_of(self.loss, self.likelihood.predict(self.coordinates.at(position)[0]))

    def _terms(self, position: Array, marginal: bool = False) -> tuple[Terms, Array, Fitted]:
        """If `marginal`, a noise's dispersion is a standard deviation like a walk's."""
        values, prior = self.coordinates.at(position)
        prediction = self.likelihood.predict(values)
        if self.loss != "likelihood":
            scores = residuals_of(self.loss, prediction)
            terms = Terms(jnp.sum(scores**2) / 2, scores, jnp.zeros_like(scores))
            return terms, 2 * terms.loss / scores.size, Fitted(prediction.means())
        plain = [has_variance(one.noise, one.below) for one in prediction.series]
        rows = [
            (_scores if marginal and by_variance else _with_dispersion)(*pair)
            for by_variance, pair in zip(plain, prediction.pairs(), strict=True)
        ]
        data = Terms(-prediction.log_likelihood(), *map(jnp.concatenate, zip(*rows, strict=True)))
        terms = joined([data, *self.coordinates.innovations(values)])
        terms = terms._replace(loss=terms.loss - prior)
        fitting = isinstance(self.coordinates, Bounded)
        scatters = prediction.scatters() if fitting and all(plain) else None
        fitted = Fitted(prediction.means(), scatters, terms.loss - data.loss)
        return terms, jnp.ones((), position.dtype), fitted


def residuals_of(loss: str, prediction: Prediction, moving_scale: bool = True) -> Array:
    """Of every series in turn: 0 where a value is missing, and NaN if the solve failed."""

    def of_series(series: Series, signal: Signal) -> Array:
        values, mean = series.values, series.mean(signal)
        if series.below is not None:
            raise InputError("Least squares cannot allow for `below`. Use loss='likelihood'.")
        if series.kind == "cumulative" and series.noise is None:
            by_band = (x.reshape(series.bands or 1, -1) for x in (values, mean))
            values, mean = map(jnp.ravel, rises(jnp, *by_band))
        scale = jnp.sqrt(floored(mean)) if loss == "pearson" else 1
        scale = scale if moving_scale else lax.stop_gradient(scale)
        return jnp.where(jnp.isnan(values), 0, (mean - values) / scale)

    errors = jnp.concatenate([of_series(*pair) for pair in prediction.pairs()])
    return nan_unless(prediction.ok, errors)


def rises(xp: Any, totals: Any, means: Any) -> tuple[Any, Any]:
    """Of both, since the last total that is known. The errors of the totals themselves add up."""
    places = xp.where(xp.isnan(totals), -1, xp.arange(totals.shape[-1]))
    last = xp.maximum.accumulate(places, axis=-1)
    last = xp.concatenate([xp.full_like(last[..., :1], -1), last[..., :-1]], -1)
    before = (xp.take_along_axis(x, xp.maximum(last, 0), -1) for x in (totals, means))
    return tuple(x - xp.where(last < 0, 0, y) for x, y in zip((totals, means), before, strict=True))


def _with_dispersion(series: Series, signal: Signal) -> tuple[Array, Array]:
    """One series' scores, and one more for the setting of a built-in noise, or for each band's.

    That setting is orthogonal to the mean, so its observed information serves for it.
    """
    scores, field = _scores(series, signal)[0], series.noise and series.noise._scatter
    if not isinstance(field, str) or series.below is not None:
        return scores, jnp.zeros_like(scores)

    def setting(series: Series) -> Array:
        return getattr(series.noise, field)

    def rescaled(by: Array) -> Array:
        fixed, at = lax.stop_gradient((series, signal))
        densities = eqx.tree_at(setting, fixed, setting(fixed) * jnp.exp(by)).log_densities(at)
        return densities.reshape(len(logs), -1).sum(1)

    logs = jnp.log(setting(series))
    logs = logs.reshape(len(logs) if series.bands and logs.ndim else 1, -1).mean(1)
    information = jnp.abs(jax.jacfwd(jax.jacfwd(rescaled))(jnp.zeros((), scores.dtype)))
    scores = jnp.append(scores, jnp.sqrt(information) * logs)
    return scores, jnp.zeros_like(scores)


def _scores(series: Series, signal: Signal) -> tuple[Array, Array]:
    noise, mean = series.distribution(signal)
    if isinstance(noise, OneStepAhead):
        scores = jnp.where(jnp.isnan(series.table), 0, noise.scores(mean)).ravel()
        return scores, jnp.zeros_like(scores)
    if not isinstance(noise, BuiltInNoise) or series.below is not None:
        exact = isinstance(noise, Categories) and series.below is None
        seen = ~jnp.isnan(series.table)
        scores = noise.scores(seen) if exact else _simulated_scores(series, signal)  # type: ignore[attr-defined]
        return scores, jnp.zeros_like(scores)
    sd = jnp.broadcast_to(jnp.sqrt(noise._variance(lax.stop_gradient(mean))), mean.shape)
    mean, sd, missing = end_to_end(mean), end_to_end(sd), jnp.isnan(series.values)
    log_sd = jnp.log(sd) if noise._scatter else jnp.zeros_like(sd)
    return jnp.where(missing, 0, mean / lax.stop_gradient(sd)), jnp.where(missing, 0, log_sd)


def _simulated_scores(series: Series, signal: Signal) -> Array:
    """With no closed form, the information is the mean squared score of data drawn from it."""
    fixed, at = lax.stop_gradient((series, signal))

    def of_draw(key: Array) -> Array:
        drawn = jnp.where(jnp.isnan(series.values), jnp.nan, fixed.sample(key, at))
        return replace(series, values=drawn).log_densities(signal)

    count = max(_LEAST_SIMULATED_SERIES, _SIMULATED_VALUES // len(series.values))
    return jax.vmap(of_draw)(jax.random.split(jax.random.key(0), count)).ravel() / count**0.5
