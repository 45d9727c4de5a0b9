"""Reproduction numbers, the growth rate and the threshold of herd immunity."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.analysis.outcome import DAY_ZERO, evaluate
from jaxepi.analysis.steady import disease_free
from jaxepi.analysis.threshold.periodic import periodic_number
from jaxepi.data.calendar import in_days
from jaxepi.errors import InputError, check_names, checked_number, warn
from jaxepi.models.declaration import as_tuple
from jaxepi.models.inputs import Inputs, as_floats, check_model
from jaxepi.models.model import Model
from jaxepi.models.roles import infection_flows
from jaxepi.runtime.tracing import is_traced
from jaxepi.simulation.linear.linearization import linearize
from jaxepi.simulation.linear.system import System

NO_FINITE_R0 = (
    "R0 is infinite: some infected people stay infectious for ever, or the infection multiplies "
    "along flows that are not marked `new_infection`. The growth rate is still finite."
)


def r0(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    *,
    start: Any = DAY_ZERO,
    period: float | None = None,
) -> Array:
    """The basic reproduction number: the spectral radius of the next-generation matrix.

    It is worked out from the declaration at the disease-free point (Diekmann et al. 1990; van den
    Driessche & Watmough). `jit`, `vmap` and `grad` work on it, and on all of `jaxepi.analysis`.
    With a host and a vector, each passage between them is one generation.

    Args:
        model: A declaration whose infections are marked `new_infection=True`.
        parameters: As for `simulate`: numbers, arrays over replicates, or schedules.
        initial: The population, as for `simulate`. The infected and the recovered count as
            susceptible again, while the vaccinated stay as they are. Births, deaths and other
            flows that need no infection then run until they balance.
        start: The day whose values of the schedules are used. If rates vary and neither this nor
            `period` is given, there is a warning.
        period: The days after which the rates repeat, such as 365.25 for a `Seasonal`. R0 is then
            the threshold over that whole period from `start` (Bacaër & Guernaoui 2006).

    Returns:
        Shape `([replicate])`. It is infinite, with a warning, if infection never ends.

    Raises:
        InputError: If an input is wrong or there is no disease-free point. If that holds only for
            some replicates, or under a JAX transformation, they are NaN.
    """
    if period is None:
        return _noting_infinity(evaluate(basic_number, model, parameters, initial, start, None))
    days, start = checked_number("period", in_days("period", period)), as_floats("`start`", start)
    return _noting_infinity(evaluate(periodic_number, model, parameters, initial, start, days))


def next_generation_matrix(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    *,
    start: Any = DAY_ZERO,
) -> Array:
    """F V⁻¹: the new infections in each row's state from one person put in each column's.

    The arguments are those of `jaxepi.r0`. The shape is `([replicate,] state, state)`. The states
    are the infected compartments in the model's order, each with all its strata; `analyze` gives
    the same matrix with labels.
    """
    return evaluate(generation_matrix, model, parameters, initial, start)


def growth_rate(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    *,
    start: Any = DAY_ZERO,
) -> Array:
    """The rate per day at which an outbreak first grows: the leading eigenvalue of F - V.

    The arguments and the shape are those of `jaxepi.r0`. The infected in `initial` count as
    susceptible, but unlike for R0 the recovered stay immune. The doubling time is ln 2 over this.
    """
    return evaluate(initial_growth, model, parameters, initial, start)


def herd_immunity_threshold(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    *,
    of: str | Sequence[str] | None = None,
    start: Any = DAY_ZERO,
) -> Array:
    """The share of susceptibles to make immune, at random, so that R0 falls to 1: 1 - 1 / R0.

    The other arguments and the shape are those of `jaxepi.r0`. It is 0 if R0 is below 1.

    Args:
        of: The infection flows that immunity blocks, if not all: a host's but not its vector's.
            The type reproduction number (Heesterbeek & Roberts 2007) then takes R0's place.
    """
    check_model(model)
    if of is not None:
        check_names("infection flow", of := as_tuple(of), infection_flows(model))
    number = evaluate(basic_number, model, parameters, initial, start, of)
    if of is None:
        _noting_infinity(number)
    elif not is_traced(number) and np.isinf(number).any():
        warn(f"The infection persists even if nobody passes along {', '.join(of)}.")
    return threshold(number)


def critical_coverage(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    *,
    efficacy: Any = 1.0,
    of: str | Sequence[str] | None = None,
    start: Any = DAY_ZERO,
) -> Array:
    """The share to vaccinate for herd immunity: `herd_immunity_threshold` over `efficacy`.

    `efficacy` is the share of the vaccinated who are fully protected. An answer above 1 means
    that vaccination alone cannot stop the spread.
    """
    efficacy = checked_efficacy(efficacy)
    return herd_immunity_threshold(model, parameters, initial, of=of, start=start) / efficacy


def checked_efficacy(efficacy: Any) -> Any:
    efficacy = as_floats("`efficacy`", efficacy)
    valid = (efficacy > 0) & (efficacy <= 1)
    if is_traced(efficacy):
        return efficacy * jnp.where(valid, 1, jnp.nan)
    if not np.all(valid):
        raise InputError(f"`efficacy` must be above 0 and at most 1, such as 0.9, not {efficacy}.")
    return efficacy


@jax.jit
def threshold(number: Array) -> Array:
    return 1 - 1 / jnp.maximum(number, 1)


def basic_number(
    model: Model, inputs: Inputs, start: Array, infections: tuple[str, ...] | None
) -> tuple[Array, Array]:
    system = System(model, inputs.parameters, start)
    state, code = disease_free(system, inputs.initial)
    return linearize(system, state, infections=infections).reproduction_number(), code


def generation_matrix(model: Model, inputs: Inputs, start: Array) -> tuple[Array, Array]:
    system = System(model, inputs.parameters, start)
    state, code = disease_free(system, inputs.initial)
    return linearize(system, state).next_generation(), code


def initial_growth(model: Model, inputs: Inputs, start: Array) -> tuple[Array, Array]:
    system = System(model, inputs.parameters, start)
    state = system.cleared(inputs.initial, system.roles.infected)
    return linearize(system, state).growth_rate(), system.check(inputs.initial)


def _noting_infinity(number: Array) -> Array:
    if not is_traced(number) and np.isinf(number).any():
        warn(NO_FINITE_R0)
    return number
