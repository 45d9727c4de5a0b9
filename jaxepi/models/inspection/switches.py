"""Find out whether a user's function reads the time, and what it switches on, from its trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxepi.errors import InputError, warn
from jaxepi.runtime.xla.jaxprs import Operation, interpret

JUMPING = frozenset({"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"})


class Use(NamedTuple):
    shape: tuple[int, ...]
    reads_time: bool
    compares_state: bool


def inspect_use(
    what: str, function: Callable[..., Any], state: Any, *others: Any, declared: bool = False
) -> Use:
    """Of `function(t, state, *others)`. Warns if it switches at a time that is not `declared`."""
    try:
        shape = jax.eval_shape(function, 0.0, state, *others).shape
    except InputError as error:
        raise InputError(f"{what} cannot be evaluated. {error}") from None
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise InputError(
            f"{what} is not a JAX function of its arguments: {str(error).splitlines()[0]} "
            "Use jax.numpy in place of NumPy or math, and jnp.where in place of `if`."
        ) from error

    switches: list[set[str]] = []

    def sources(operation: Operation, given: list[set[str]]) -> list[set[str]]:
        read = set().union(*given)
        if JUMPING.intersection(operation.names_within()):
            switches.append(read)
        return [read] * len(operation.results)

    marks = [{"time"}, *({"state"} for _ in jax.tree.leaves(state))]
    marks += [set() for _ in jax.tree.leaves(others)]
    examples = (0.0, state, *others)
    read = interpret(
        function, examples, marks, sources, constant=lambda _: set(), enter_calls=False
    )
    if {"time"} in switches and not declared:
        warn(
            f"{what} switches with time, but the solver is not told when. It may miss a pulse "
            "shorter than its step, and gradients with respect to the time of a switch are lost. "
            "Give the parameter as Steps(times, values) or as Varying(function, jumps=times)."
        )
    return Use(shape, "time" in read, any("state" in one for one in switches))
