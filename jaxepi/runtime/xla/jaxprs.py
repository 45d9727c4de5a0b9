"""Read what a JAX function does from its trace, in terms that are the same on every release."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxepi.runtime.tracing import is_traced
from jaxepi.runtime.xla import support

_CALLS = ("jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call")


class Unreadable(Exception):
    """This JAX's traces cannot be relied on, so the caller must take its public way."""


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

    def names_within(self) -> Iterator[str]:
        """Its own name, and those of the operations in its calls, loops and branches."""
        from jax.extend.core import jaxprs_in_params

        yield self.name
        for body in jaxprs_in_params(self.settings):
            for equation in body.eqns:
                yield from Operation(equation).names_within()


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
    if not support.trusted():
        raise Unreadable
    from jax.extend.core import Literal

    def run(program: Any, arguments: Sequence[Any]) -> list[Any]:
        body = program.jaxpr
        known = dict(zip(body.constvars, map(constant, program.consts), strict=True))
        known.update(zip(body.invars, arguments, strict=True))

        def read(var: Any) -> Any:
            return constant(var.val) if isinstance(var, Literal) else known[var]

        for equation in body.eqns:
            operation, given = Operation(equation), list(map(read, equation.invars))
            if enter_calls and operation.name in _CALLS:
                results = run(equation.params.get("jaxpr") or equation.params["call_jaxpr"], given)
            else:
                results = list(rule(operation, given))
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, body.outvars))

    program, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    return jax.tree.unflatten(jax.tree.structure(shapes), run(program, leaves))


def hoisted(
    function: Callable[..., Any], *examples: Any, integers: bool = False
) -> tuple[Callable[..., Any], list[jax.Array]]:
    """`function` with the traced floats that it closes over as further arguments, and those.

    This is `jax.closure_convert` without its cache, which keeps every function that it has seen.
    """
    if not support.trusted():
        return jax.closure_convert(function, *examples)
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
    if not support.trusted():
        return text, list(program.consts)
    from jax.extend.core import Literal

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
