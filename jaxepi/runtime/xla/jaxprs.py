"""Read what a JAX function does from its trace, in terms that are the same on every release."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from jaxepi.runtime.tracing import is_traced

_CALLS = ("jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call")


class Operation(NamedTuple):
    """One step of a trace. It is named after its function in `jax.lax`, whose keywords it has."""

    equation: Any

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def settings(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the arguments."""
        return [getattr(var.aval, "shape", ()) for var in self.equation.invars]

    @property
    def results(self) -> list[Any]:
        """Each with a `shape` and a `dtype`."""
        return [var.aval for var in self.equation.outvars]

    def __call__(self, *args: Any) -> list[Any]:
        primitive = self.equation.primitive
        found = primitive.bind(*args, **primitive.get_bind_params(self.settings))
        return found if primitive.multiple_results else [found]

    @property
    def called(self) -> Any:
        """The program of a call, or `None` for any other operation."""
        if self.name not in _CALLS:
            return None
        return self.settings.get("jaxpr") or self.settings["call_jaxpr"]

    def within(self) -> Iterator["Operation"]:
        """Itself, and the operations in its calls, loops and branches."""
        yield self
        for body in jaxprs_in_params(self.settings):
            yield from operations(body)

    def names_within(self) -> Iterator[str]:
        return (operation.name for operation in self.within())


def operations(program: Any) -> Iterator[Operation]:
    for equation in program.eqns:
        yield from Operation(equation).within()


Rule = Callable[[Operation, list[Any]], Sequence[Any]]


def interpret(
    function: Callable[..., Any],
    examples: Sequence[Any],
    leaves: Sequence[Any],
    rule: Rule,
    *,
    constant: Callable[[Any], Any] = lambda value: value,
    enter_calls: bool = True,
) -> Any:
    """Run `function` on values of another kind, such as intervals or formulas.

    Args:
        examples: Its arguments, as arrays.
        leaves: A value for each leaf of those.
        rule: Gives the values of an operation's results, from those of its arguments.
        constant: Gives the value of an array that is not an argument.
        enter_calls: Whether `rule` sees the operations inside a call, or the call itself.
    """

    def entering(operation: Operation, given: list[Any]) -> Sequence[Any]:
        if enter_calls and operation.called:
            return evaluate(operation.called, given, entering, constant)
        return rule(operation, given)

    program, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    found = evaluate(program, leaves, entering, constant)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def evaluate(
    program: Any, arguments: Sequence[Any], rule: Rule, constant: Callable[[Any], Any] = lambda x: x
) -> list[Any]:
    """`interpret`, for a program that is already traced. `rule` sees its calls whole."""
    body = program.jaxpr
    known = dict(zip(body.constvars, map(constant, program.consts), strict=True))
    known.update(zip(body.invars, arguments, strict=True))

    def read(var: Any) -> Any:
        return constant(var.val) if isinstance(var, Literal) else known[var]

    for equation in body.eqns:
        results = rule(Operation(equation), list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, body.outvars))


def hoisted(
    function: Callable[..., Any], *examples: Any, integers: bool = False
) -> tuple[Callable[..., Any], list[jax.Array]]:
    """`function` with the traced floats that it closes over as further arguments, and those.

    This is `jax.closure_convert` without its cache, which keeps every function that it has seen.
    """
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    body, structure, count = program.jaxpr, jax.tree.structure(shapes), len(examples)
    captured = {
        i: value
        for i, value in enumerate(program.consts)
        if is_traced(value) and (integers or jnp.issubdtype(value.dtype, jnp.inexact))
    }
    places = list(captured)

    def closed(*args: Any) -> Any:
        given = dict(zip(places, args[count:], strict=True))
        consts = [given.get(i, value) for i, value in enumerate(program.consts)]
        results = jax.core.eval_jaxpr(body, consts, *jax.tree.leaves(args[:count]))
        return jax.tree.unflatten(structure, results)

    return closed, list(captured.values())


def contents(function: Callable[..., Any], examples: Sequence[Any]) -> tuple[str, list[Any]]:
    """The text of a new trace of `function`, and the constants in it, which the text shortens."""
    program = jax.make_jaxpr(lambda *args: function(*args))(*examples)
    text = re.sub(r" at 0x\w+", "", str(program))

    def constants(part: Any) -> Iterator[Any]:
        yield from getattr(part, "consts", ())
        body = getattr(part, "jaxpr", part)
        equations = getattr(body, "eqns", ())
        read = [*getattr(body, "outvars", ()), *(var for one in equations for var in one.invars)]
        yield from (var.val for var in read if isinstance(var, Literal))
        for setting in (setting for one in equations for setting in one.params.values()):
            for inner in setting if type(setting) is tuple else (setting,):
                yield from constants(inner)

    return text, list(constants(program))
