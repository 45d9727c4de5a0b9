"""Read what a JAX function does from its trace, in terms that are the same on every release."""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxepi.runtime.tracing import is_traced
from jaxepi.runtime.trees import with_items
from jaxepi.runtime.xla.trace_state import is_tracer

_CALLS = (
    "custom_vmap_call",
    "jit",
    "closed_call",
    "eval_jaxpr",
    "custom_jvp_call",
    "custom_vjp_call",
)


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
        return (
            self.settings.get("jaxpr") or self.settings.get("call") or self.settings["call_jaxpr"]
        )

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

    def closed(*args: Any) -> Any:
        consts = with_items(program.consts, captured, args[count:])
        results = jax.core.eval_jaxpr(body, consts, *jax.tree.leaves(args[:count]))
        return jax.tree.unflatten(structure, results)

    return closed, list(captured.values())


def on_own_arrays(function: Callable[[], Any]) -> Any:
    """The array `function()`, from copies of the NumPy arrays that it reads.

    JAX narrows such an array to float32 once, and sees no change in it while a program holds that.
    """
    program = jax.make_jaxpr(function)()
    consts = [np.array(x) if isinstance(x, np.ndarray) else x for x in program.consts]
    return jax.core.eval_jaxpr(program.jaxpr, consts)[0]


@dataclass(frozen=True)
class Fingerprint:
    """A digest of values and traces, which is the same in every process that runs this JAX.

    Attributes:
        partial: Whether there is code that it cannot see into, as in a callback or a custom rule.
        tracers: They count by their addresses, which must not be used again.
    """

    digest: bytes
    partial: bool = field(compare=False)
    tracers: list[Any] = field(compare=False)


_nested: WeakKeyDictionary[Any, Fingerprint] = WeakKeyDictionary()


def fingerprint(value: Any) -> Fingerprint:
    """Of arrays, traces with their constants, and containers of those. Names play no part."""
    digest, hidden, tracers = hashlib.sha256(), [False], []

    def add(x: Any) -> None:
        if isinstance(x, Fingerprint):
            digest.update(x.digest)
            hidden.append(x.partial)
            tracers.extend(x.tracers)
        elif isinstance(x, tuple | list | Mapping):
            digest.update(b"(%d" % len(x))
            for part in x.items() if isinstance(x, Mapping) else x:
                add(part)
        elif isinstance(x, str | int | float | np.dtype | type | None):
            digest.update(ascii(x).encode() + b",")
        elif is_tracer(x):
            add(id(x))
            tracers.append(x)
        elif hasattr(x, "eqns"):
            if (known := _nested.get(x)) is None and not (known := fingerprint(_steps(x))).tracers:
                _nested[x] = known
            add(known)
        elif hasattr(x, "to_dict") or hasattr(x, "tocoo"):  # Labelled, or sparse.
            add(x.to_dict() if hasattr(x, "to_dict") else x.toarray())
        elif hasattr(x, "__array__") and not isinstance(x, jax.ShapeDtypeStruct):
            keys = isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)
            add([(array := np.asarray(jax.random.key_data(x) if keys else x)).dtype, array.shape])
            digest.update(array.tobytes())
        else:
            text, addresses = re.subn(" at 0x[0-9a-f]+", "", repr(x))
            hidden.append(callable(x) or addresses > 0 or hasattr(x, "call_wrapped"))
            add([text, getattr(x, "params", None)])

    add(value)
    return Fingerprint(digest.digest(), any(hidden), tracers)


def _steps(program: Any) -> list[Any]:
    body = getattr(program, "jaxpr", program)
    made = [*body.constvars, *body.invars, *(var for one in body.eqns for var in one.outvars)]
    places = {var: place for place, var in enumerate(made)}

    def read(variables: Sequence[Any]) -> list[Any]:
        return [(x.val, str(x.aval)) if isinstance(x, Literal) else places[x] for x in variables]

    def settings(one: Any) -> Any:
        return one.params["jaxpr"] if one.primitive.name == "jit" else one.params

    steps = [(one.primitive.name, read(one.invars), settings(one)) for one in body.eqns]
    types = " ".join(f"{x.aval.dtype}{x.aval.shape}" for x in body.invars)
    return [types, getattr(program, "consts", ()), steps, read(body.outvars)]
