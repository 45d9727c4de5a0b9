"""The losses that `fit` minimises, for one data set, with their slopes and curvatures."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.marginal import information
from jaxepi.inference.marginal.mode import Hierarchical, Linear, linearised
from jaxepi.inference.problem.base import Local
from jaxepi.inference.problem.model_problem import Prediction, Values
from jaxepi.inference.problem.series import Series
from jaxepi.inference.problem.unknowns import Shapes, is_slot, unpack
from jaxepi.observation.noise import Signal, floored
from jaxepi.simulation.status import nan_unless

LOSSES = ("squares", "pearson", "likelihood")
_INPUTS_AN_ADJOINT = 6  # A reverse pass costs about as much as this many forward ones in lanes.


class Fitted(NamedTuple):
    """What a fit keeps of its best position.

    Attributes:
        scatters: Under a likelihood; see `Series.scatter`.
        penalty: With a walk, the part of the loss that is not from the data.
        mode: With a walk, what the search of the marginal likelihood found.
    """

    means: Any
    scatters: Any = None
    penalty: Any = None
    mode: Any = None


class Loss(Hierarchical):
    """Minus a loss, over `arcsinh(value / scale)` for each unknown.

    The loss is half the sum of squares, or minus the log likelihood with any walk's penalty.
    `upper` bounds the position.
    """

    kind: str = eqx.field(static=True)
    shapes: Shapes = eqx.field(static=True)
    scale: Array
    upper: Array

    def log_density(self, unknowns: Array) -> Array:
        prediction = self._predict(unknowns)
        if self.kind == "likelihood":
            return prediction.log_likelihood() - sum(x.loss for x in self._penalties(unknowns))
        return -jnp.sum(_residuals(self.kind, prediction) ** 2) / 2

    def _linearised(self, position: Array) -> Linear:
        def terms(position: Array) -> tuple[information.Terms, Fitted]:
            prediction, values = self._predict(position), self._values(position)
            data = information.of_data(prediction)
            found = information.joined([data, *self._penalties(position)])
            # As in Chung et al. (2013), this keeps an estimate of a spread off zero.
            spreads = dict.fromkeys(x.sd.name for x in self.problem.latents if is_slot(x.sd))
            loss = found.loss - sum(jnp.log(values[name]) for name in spreads)
            fitted = Fitted(prediction.means(), prediction.scatters(), loss - data.loss)
            return found._replace(loss=loss), fitted

        return linearised(terms, position)

    def _penalties(self, position: Array) -> list[information.Terms]:
        latents = [latent for latent in self.problem.latents if latent.penalised]
        return [information.of_latent(latent, self._values(position)) for latent in latents]

    def _local(self, position: Array) -> Local:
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

    def _values(self, position: Array) -> Values:
        values, most = self.scale * jnp.sinh(position), self.scale * jnp.sinh(self.upper)
        # Rounding must not carry a proportion past 1.
        rounding = 32 * jnp.finfo(most.dtype).eps * jnp.abs(most)
        values -= lax.stop_gradient(jnp.where(position >= self.upper, rounding, 0))
        return unpack(self.shapes, values)

    def _predict(self, position: Array) -> Prediction:
        return self.problem.predict(self._values(position))

    def _terms(self, position: Array) -> tuple[tuple[Array, Array], Any]:
        prediction = self._predict(position)
        fitted = Fitted(prediction.means())
        if self.kind == "likelihood":
            penalties, unit = self._penalties(position), jnp.ones((), position.dtype)
            value = sum((x.loss for x in penalties), -prediction.log_likelihood())
            rows = [information.with_scatter(*pair) for pair in prediction.pairs()]
            scores = jnp.concatenate(rows + [x.scores for x in penalties])
            fitted = fitted._replace(scatters=prediction.scatters())
        else:
            scores = _residuals(self.kind, prediction)
            value = jnp.sum(scores**2) / 2
            unit = 2 * value / scores.size
        return (value, scores), (value, unit, fitted)


def _residuals(loss: str, prediction: Prediction) -> Array:
    """Of every series in turn: 0 where a value is missing, and NaN if the solve failed."""

    def of_series(series: Series, signal: Signal) -> Array:
        mean = series.mean(signal)
        scale = jnp.sqrt(floored(mean)) if loss == "pearson" else 1
        return jnp.where(jnp.isnan(series.values), 0, (mean - series.values) / scale)

    errors = jnp.concatenate([of_series(*pair) for pair in prediction.pairs()])
    return nan_unless(prediction.ok, errors)
