"""Find out whether a user's function reads the time, and what it switches on, from its trace."""

from collections.abc import Callable, Set
from typing import Any, NamedTuple, TypeVar

import jax

from jaxepi.errors import InputError
from jaxepi.runtime.derivatives import Moving, when_differentiated
from jaxepi.runtime.xla.jaxprs import Operation, interpret

T = TypeVar("T")
Marks = Set[str | int]
JUMPING = frozenset({"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem"})


class Use(NamedTuple):
    shape: tuple[int, ...]
    reads_time: bool
    compares_state: bool


def inspect_use(what: str, function: Callable[..., Any], state: Any, *others: Any) -> Use:
    """Of `function(t, state, *others)`."""
    try:
        shape = jax.eval_shape(function, 0.0, state, *others).shape
    except InputError as error:
        raise InputError(f"{what} cannot be evaluated. {error}") from None
    except (jax.errors.JAXTypeError, TypeError) as error:
        raise InputError(
            f"{what} is not a JAX function of its arguments: {str(error).splitlines()[0]} "
            "Use jax.numpy in place of NumPy or math, and jnp.where in place of `if`."
        ) from error

    marks: list[Marks] = [{"time"}, *({"state"} for _ in jax.tree.leaves(state))]
    marks += [set() for _ in jax.tree.leaves(others)]
    compared, read = _followed(function, (0.0, state, *others), marks)
    return Use(shape, "time" in read, any("state" in one for one in compared))


def guarding_switch_times(
    rates: Callable[..., Any], t: jax.Array, declared: Any, state: Any, inputs: T
) -> T:
    """`inputs`, for `rates(t, declared, state, inputs)`, where `declared` counts the breaks passed.

    Steps close in on a switch at any time, but a gradient follows it only if it is a break.
    """
    marks: list[Marks] = [{"time"}, *({"known"} for _ in jax.tree.leaves((declared, state)))]
    marks += [{place} for place in range(len(jax.tree.leaves(inputs)))]
    compared = _followed(rates, (t, declared, state, inputs), marks)[0]
    undeclared = (one for one in compared if "time" in one and "known" not in one)
    setting = {mark for one in undeclared for mark in one} - {"time"}

    def notice(moving: Moving) -> None:
        if setting.intersection(moving):
            raise InputError(
                "A rate switches at a time whose gradient would be lost. Give the parameter as "
                "Steps(times, values) or Varying(function, jumps=times), which declare that time. "
                "Write a rate that only bends there with jnp.maximum or jnp.minimum."
            )

    return when_differentiated(inputs, notice) if setting else inputs


def _followed(
    function: Callable[..., Any], examples: Any, marks: list[Marks]
) -> tuple[list[Marks], Marks]:
    """The marks that each comparison reads, and those that reach the result.

    A numbered mark stands for a derivative, so it ends at a comparison.
    """
    compared: list[Marks] = []

    def sources(operation: Operation, given: list[Marks]) -> list[Marks]:
        read: Marks = set().union(*given)
        if JUMPING.intersection(operation.names_within()):
            compared.append(read)
        if operation.name in JUMPING - {"rem"}:
            read = {mark for mark in read if isinstance(mark, str)}
        return [read] * len(operation.results)

    results = interpret(function, examples, marks, sources, constant=lambda _: set())
    return compared, set().union(*jax.tree.leaves(results))
