"""What the engines that count people one by one ask of their inputs and outputs."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.models.dynamics import Arrays
from jaxepi.models.model import Model
from jaxepi.runtime.batching import is_marked
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.simulation import status
from jaxepi.simulation.process import Job, Output, check_start
from jaxepi.simulation.status import Failure

_MOST_FLOAT32_COUNT = 10_000  # Beyond this, rounding in a log density passes 0.01.


def exact_limit() -> float:
    """Floats hold every whole number below this."""
    return 2.0 ** (np.finfo(float_type()).nmant + 1)


def check_float32(counts: Any) -> None:
    """Refuse a likelihood that float32 would get wrong."""
    known = [x for x in jax.tree.leaves(counts) if not is_traced(x)]
    if float_type() != jnp.float64 and any(np.any(x > _MOST_FLOAT32_COUNT) for x in known):
        raise InputError(
            f"The likelihood of counts above {_MOST_FLOAT32_COUNT:,} needs float64. Call "
            "jaxepi.configure() first."
        )


def check_initial(model: Model, initial: tuple[Any, ...]) -> None:
    """Raise for a count, among those not being traced, that is fractional or too large."""
    people: Any = 0.0
    for name, count in zip(model.compartments, initial, strict=True):
        if is_traced(count):
            continue
        rows = np.asarray(count.values if is_marked(count) else count[None], float)
        if (fractions := rows[rows != np.floor(rows)]).size:
            raise InputError(
                f"The initial count of {name!r} is {float(fractions[0])!r}, but this method counts "
                "whole people. Round it, or use the method 'ode' or 'sde', which take fractions."
            )
        people = people + rows.reshape(len(rows), -1).sum(1)
    if np.max(people) >= exact_limit():
        fix = (
            "float64 counts exactly only below 2**53. Use the method 'ode' or 'sde'."
            if float_type() == jnp.float64
            else "float32 counts exactly only below 2**24. Call jaxepi.configure() first."
        )
        raise InputError(f"The population is about {np.max(people):.4g}, and {fix}")


def check_whole_start(model: Model, job: Job) -> Array:
    """The status of one replicate's inputs, under a trace."""
    counts = jnp.stack(job.inputs.initial)
    fractional = status.when((counts != jnp.floor(counts)).any(), Failure.BAD_INPUT)
    return status.first(check_start(model, job), fractional, check_size((counts,)))


def check_size(counts: Arrays) -> Array:
    largest = functools.reduce(jnp.maximum, (count.max() for count in counts))
    return status.when(~(largest < exact_limit()), Failure.TOO_LARGE)


def nan_if_failed(outcome: Array, output: Output) -> Output:
    """These engines have no derivative to spoil, so a choice will do."""
    return jax.tree.map(lambda x: jnp.where(outcome == status.OK, x, jnp.nan), output)


@jax.custom_jvp
def without_gradient(job: Job) -> Job:
    """`job`, with an error in place of a derivative that would be zero in silence."""
    return job


@without_gradient.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise InputError(
        "Whole counts have no gradient. Differentiate the method 'ode' or 'sde', or "
        "ChainBinomial().log_likelihood; or wrap the inputs in jax.lax.stop_gradient."
    )
