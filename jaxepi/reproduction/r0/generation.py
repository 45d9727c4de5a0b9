"""From a growth rate to R0, for any generation interval or any declared model.

Either is held as an array, so that a saved result can be worked out again: ages and their
probabilities, shape `(2, age)`, or the matrices F and V, shape `(2, state, state)`.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analysis.outcome import evaluate
from jaxepi.analysis.steady import disease_free
from jaxepi.errors import InputError, warn
from jaxepi.models.inputs import Inputs
from jaxepi.models.model import Model
from jaxepi.reproduction.serial_interval import as_serial_interval
from jaxepi.simulation.linearization import System, linearize


def of_interval(interval: Any) -> np.ndarray:
    """From a `SerialInterval`, daily probabilities, or a continuous SciPy distribution."""
    if hasattr(interval, "ppf"):
        # Double-exponential quadrature over the quantiles (Takahasi & Mori 1974).
        nodes = np.linspace(-3, 3, 301)
        shares = 1 / (1 + np.exp(-np.pi * np.sinh(nodes)))
        ages, weights = interval.ppf(shares), np.cosh(nodes) * shares * (1 - shares)
        if not (np.isfinite(ages).all() and ages.min() >= 0):
            raise InputError("`generation_interval` must be a distribution of days from 0 upward.")
        return np.stack([ages, weights / weights.sum()])
    interval = as_serial_interval(interval)
    if interval._uncertain:
        warn("Only the central mean and sd of the generation interval are used. See `sensitivity`.")
    probabilities = interval.probabilities()
    return np.stack([np.arange(len(probabilities)), probabilities])


def r0_of_periods(rates: np.ndarray, means: Sequence[float], shapes: Sequence[float]) -> np.ndarray:
    """For gamma infectious and latent periods, in that order (Wearing, Rohani & Keeling 2005)."""
    rates = np.where(abs(rates) < 1e-12, 1e-12, rates)
    with np.errstate(divide="ignore"):
        ill, latent = (
            k * np.log1p(np.maximum(rates * x / k, -1)) for x, k in zip(means, shapes, strict=True)
        )
    return rates * means[0] * np.exp(latent) / -np.expm1(-ill)


def like_periods(generation: np.ndarray) -> tuple[float, float | None]:
    """Exponential infectious and latent periods with its mean and, as nearly as can be, its sd."""
    ages, weights = generation
    mean = weights @ ages
    apart = np.sqrt(np.clip(2 * weights @ (ages - mean) ** 2 / mean**2 - 1, 0, 1))
    return (mean, None) if apart > 0.9 else (mean * (1 + apart) / 2, mean * (1 - apart) / 2)


def of_model(model: Model, parameters: Any, initial: Any) -> np.ndarray:
    matrices = np.asarray(evaluate(_matrices, model, parameters, initial, 0.0), float)
    if matrices.ndim != 3:
        raise InputError("Give the model one set of `parameters` and one `initial` state.")
    if np.linalg.eigvals(matrices[1]).real.min() <= 0 or not r0_of(matrices, np.zeros(1))[0] > 0:
        raise InputError(
            "The model must transmit, and its infections must end. Give any transmission rate "
            "above 0, which is then scaled to the growth rate, and a recovery rate above 0."
        )
    return matrices


def _matrices(model: Model, inputs: Inputs, start: Array) -> tuple[Array, Array]:
    system = System(model, inputs.parameters, start)
    state, code = disease_free(system, inputs.initial)
    return jnp.stack(linearize(system, state)[:2]), code


def r0_of(generation: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """1 / M(-r) (Wallinga & Lipsitch 2007), or R0 with F scaled to give each growth rate."""
    known = np.isfinite(rates)
    r = np.where(known, rates, 0)
    if generation.ndim == 2:
        ages, weights = generation
        return np.where(known, 1 / (np.exp(-r[..., None] * ages) @ weights), np.nan)
    transmissions, transitions = generation

    def discounted(r: np.ndarray) -> np.ndarray:
        leaving = transitions + r[..., None, None] * np.eye(len(transitions))
        return np.abs(np.linalg.eigvals(transmissions @ np.linalg.inv(leaving))).max(-1)

    with np.errstate(invalid="ignore"):
        return np.where(known, discounted(np.zeros(())) / discounted(r), np.nan)


def stretched(generation: np.ndarray, factor: float) -> np.ndarray:
    """With every stay `factor` times as long."""
    return generation * [[factor], [1]] if generation.ndim == 2 else generation / factor
