"""The variance of a least-squares gradient, when no noise has been stated.

The data's part is HC3's (MacKinnon & White 1985), which holds whatever their variance. The
epidemic's own part is the linear noise approximation's. The people along each flow in each short
stretch of time vary as a Poisson count does, and an adjoint solve says how that moves the gradient.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.problem.density import Density, residuals_of
from jaxepi.inference.problem.likelihood import Likelihood
from jaxepi.models.inputs import Inputs
from jaxepi.models.schedules import Steps
from jaxepi.runtime.batching import PerReplicate, map_replicates, replicate_count
from jaxepi.simulation.continuous.constants import FACTORS
from jaxepi.simulation.ode.engine import LANES, ODE

_FEWEST_STRETCHES, _MOST_STRETCHES = 32, 256
_MOST_IN_FRACTIONS = 1.5  # A state whose sum is larger counts people.
_TOLERANCE = 1e-3  # Of those solves. A standard error needs no more.

Fitted = tuple[Density, Array, Array, Array]
"""With the best position, the inverse Hessian there, and the variance of a residual."""


class Meat(NamedTuple):
    """On the host, each array has the data set first.

    Attributes:
        variance: Of the loss's gradient in the position, shape `(unknown, unknown)`.
        counted: Whether the state counts people, so that the epidemic's own part is in that.
        runs: The part of the residuals that comes in runs, in standard deviations of what the
            epidemic's own randomness gives in that direction.
    """

    variance: Any
    counted: Any
    runs: Any


class _Path(NamedTuple):
    """What the fitted path gives, with no adjoint."""

    residuals: Array
    jacobian: Array
    variance: Array  # The data's part.
    people: Array  # Shape `(stretch, flow, *strata)`.


def meat_of_each(_: None, fits: Fitted) -> Meat:
    """Solves forward share their lanes, and adjoints run one by one."""
    paths = map_replicates(_along_the_path, fits, lanes=LANES)
    if replicate_count(fits) is not None:
        paths = jax.tree.map(PerReplicate, paths)
    return map_replicates(lambda one: _with_the_epidemic(*one), (*fits[:2], paths))


def _along_the_path(fitted: Fitted) -> _Path:
    density, position, inverse, unit = fitted
    jacobian, residuals = jax.jacfwd(lambda x: (density._residuals(x),) * 2, has_aux=True)(position)
    unspent = 1 - jnp.sum(jacobian @ inverse * jacobian, 1)
    # A value that fits itself has no residual to go by.
    variances = jnp.where(unspent > 0.01, (residuals / unspent) ** 2, unit)
    likelihood = density.likelihood
    inputs = likelihood.inputs(density.coordinates.at(position)[0])
    job = likelihood.job(inputs, likelihood.start, _edges(likelihood)[1:])
    people = jnp.stack(_engine(likelihood)._run(likelihood.model, job).incidence, 1)
    return _Path(residuals, jacobian, jacobian.T * variances @ jacobian, people)


def _with_the_epidemic(density: Density, position: Array, path: _Path) -> Meat:
    likelihood, values = density.likelihood, density.coordinates.at(position)[0]
    inputs = likelihood.inputs(values)

    def residuals(factors: Array) -> Array:
        schedule = Steps(_edges(likelihood)[1:-1], factors)
        scaled = Inputs(inputs.parameters | {FACTORS: schedule}, inputs.initial)
        job = likelihood.job(scaled, likelihood.start, likelihood.times)
        solved = _engine(likelihood)._run(likelihood.model, job)
        return residuals_of(density.loss, likelihood.predict(values, solved), moving_scale=False)

    back = jax.vjp(residuals, jnp.ones_like(path.people))[1]
    directions = jnp.vstack([path.jacobian.T, path.residuals])
    effects = lax.map(lambda x: back(x)[0].ravel(), directions)
    people = path.people.ravel()
    effects = jnp.where(people > 0, effects * lax.rsqrt(people), 0)
    variance = effects @ effects.T
    counted = jnp.stack(inputs.initial).sum() > _MOST_IN_FRACTIONS
    variance = jnp.where(counted, variance, 0)
    runs = (path.residuals[1:] * path.residuals[:-1]).sum() * lax.rsqrt(variance[-1, -1])
    return Meat(path.variance + variance[:-1, :-1], counted, runs)


def _edges(likelihood: Likelihood) -> Array:
    count = min(max(len(likelihood.times), _FEWEST_STRETCHES), _MOST_STRETCHES)
    return jnp.linspace(likelihood.start, likelihood.times[-1], count + 1)


def _engine(likelihood: Likelihood) -> ODE:
    engine = likelihood.engine if isinstance(likelihood.engine, ODE) else ODE()
    return replace(engine, adjoint="reverse", rtol=_TOLERANCE)
