"""R0 without a compartment model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, warn
from jaxepi.models.inputs import as_floats
from jaxepi.runtime.tracing import float_type, is_traced

# Double-exponential quadrature. Every other node gives a coarser rule.
_STEP = 1 / 512
_NODES = np.arange(-1792, 1793) * _STEP
_ODDS = np.exp(np.pi / 2 * np.sinh(_NODES))
_LOG_WEIGHTS = _STEP * np.pi / 2 * np.cosh(_NODES)


def r0_from_infectivity(
    infectivity: Callable[[Array], Any], survival: Callable[[Array], Any], *, jumps: Any = ()
) -> Array:
    """R0 = ∫ b(a) F(a) da over the age of infection a, in days from 0 to infinity.

    Args:
        infectivity: b, a JAX function of one age: the infections a day by someone still infected.
        survival: F, likewise: the probability of still being infected. Either may give an array,
            such as one over replicates, and the answer then has its shape.
        jumps: The ages at which either is not smooth.

    Raises:
        InputError: If a value is out of range or the integral diverges. Under a JAX transformation
            the answer is then NaN.
    """
    if not (callable(infectivity) and callable(survival)):
        raise InputError("`infectivity` and `survival` must be functions, such as `lambda a: 0.5`.")
    ages, weights = _rule(_positive("`jumps`", jumps, "ages above 0"))

    def at(age: Array) -> tuple[Array, Array]:
        b, f = jnp.asarray(infectivity(age), float), jnp.asarray(survival(age), float)
        return jnp.where(f == 0, 0, b) * f, ((b < 0) & (f > 0)) | (f < 0) | (f > 1 + 1e-6)

    try:
        values, wrong = jax.vmap(jax.vmap(at))(ages)
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise InputError(
            f"`infectivity` and `survival` must be JAX functions: {str(error).splitlines()[0]} "
            "Use jax.numpy in place of NumPy or math, and jnp.where in place of `if`."
        ) from error
    terms = values * weights.reshape(weights.shape + (1,) * (values.ndim - 2))
    number, rough = terms.sum(axis=(0, 1)), 2 * terms[:, ::2].sum(axis=(0, 1))
    wrong = wrong.any(axis=(0, 1)) | ~jnp.isfinite(number)
    diverges = terms[-1, -1] > 1e-7 * number
    if is_traced(number):
        return number * jnp.where(wrong | diverges, jnp.nan, 1)
    if wrong.any():
        raise InputError(
            "At every age, `infectivity` must be finite and not negative, and `survival` must lie "
            "between 0 and 1."
        )
    if diverges.any():
        raise InputError("There is no finite R0: infectivity times survival does not die away.")
    if (jnp.abs(rough - number) > 1e-5 * number).any():
        warn("The integral is rough. Pass the ages at which a function jumps or bends as `jumps`.")
    return number


def r0_from_susceptibles(share: Any) -> Array:
    """R0 = 1 / s*, from the share still susceptible at an endemic equilibrium with even mixing."""
    share = _positive("`share`", share, "above 0 and at most 1, such as 0.07", most=1)
    return 1 / share


def r0_from_age(life_expectancy: Any, mean_age: Any) -> Array:
    """R0 = L / A, from life expectancy and the mean age at infection, in the same unit.

    It holds for an endemic infection with lifelong immunity and even mixing.
    """
    life = _positive("`life_expectancy`", life_expectancy, "above 0")
    return life / _positive("`mean_age`", mean_age, "above 0 and at most the life expectancy", life)


def _positive(what: str, value: Any, rule: str, most: Any = np.inf) -> Array:
    value = as_floats(what, value)
    valid = (value > 0) & (value <= most)
    if not is_traced(valid) and not np.all(valid):
        raise InputError(f"{what} must be {rule}, not {value}.")
    return value * jnp.where(valid, 1, jnp.nan)


def _rule(jumps: Array) -> tuple[Array, Array]:
    """Ages and weights, shape `(piece, node)`. The last piece runs to infinity."""
    edges = jnp.concatenate([jnp.zeros(1), jnp.sort(jnp.ravel(jumps))])[:, None]
    widths, share = jnp.diff(edges, axis=0), 1 / (1 + _ODDS**-2)
    ages = jnp.concatenate([edges[:-1] + widths * share, edges[-1:] + _ODDS**1.25])
    inner = widths * (2 * share * (1 - share) * _LOG_WEIGHTS)
    weights = jnp.concatenate([inner, 1.25 * (_ODDS**1.25 * _LOG_WEIGHTS)[None]])
    return ages.astype(float_type()), weights.astype(float_type())
