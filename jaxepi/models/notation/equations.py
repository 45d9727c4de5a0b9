"""A model's equations, read from the traces of its rate functions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.models.declaration import Declaration
from jaxepi.models.named import Named, Recording
from jaxepi.models.notation import symbols
from jaxepi.models.notation.symbols import Formula, add, minus, multiply, node, number, written
from jaxepi.models.strata_rates import RateByStratum
from jaxepi.runtime.tracing import is_traced
from jaxepi.runtime.xla.jaxprs import Operation, Unreadable, interpret

_LARGEST = 120  # Symbols in one rate. Beyond this nobody would read it.
_SAME = ("convert_element_type", "copy", "copy_p", "stop_gradient", "squeeze")
_INFIX = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_INFIX |= {"and": "and", "or": "or"}
_FUNCTIONS = "exp log sqrt sin cos tan tanh abs sign floor ceil max min erf"

_RULES: dict[str, Callable[..., Formula]] = {
    "add": add,
    "sub": lambda a, b: add(a, minus(b)),
    "mul": multiply,
    "div": symbols.divide,
    "neg": minus,
    "pow": partial(node, "power"),
    "square": lambda a: node("power", a, number(2)),
    "log1p": lambda a: node("call", add(symbols.ONE, a), label="log"),
    "expm1": lambda a: add(node("call", a, label="exp"), number(-1)),
    "logistic": partial(node, "call", label="sigmoid"),
    **dict.fromkeys(_SAME, lambda a: a),
    **{name: partial(node, "infix", label=sign) for name, sign in _INFIX.items()},
    **{name: partial(node, "call", label=name) for name in _FUNCTIONS.split()},
}


def equations(model: Declaration, *, latex: bool) -> str:
    """A line for each compartment. With strata, the names stand for arrays."""
    amounts = []
    for name, flow in model.flows.items():
        people = symbols.ONE if flow.source is None else symbols.name(flow.source)
        amounts.append((flow, multiply(rate_formula(model, name), people)))

    show, lines = partial(written, latex=latex), []
    for name in model.compartments:
        gains = (amount for flow, amount in amounts if flow.target == name)
        change = add(*gains, *(minus(amount) for flow, amount in amounts if flow.source == name))
        symbol = show(symbols.name(name))
        lines.append((rf"\frac{{d{symbol}}}{{dt}}" if latex else f"d{symbol}/dt", show(change)))
    if any(_mentions(amount, "N") for _, amount in amounts):
        counted = (symbols.name(name) for name in model.compartments if name not in model.outside)
        lines.append(("N", show(add(*counted))))
    if latex:
        rows = " \\\\\n".join(f"{left} &= {right}" for left, right in lines)
        return f"\\begin{{aligned}}\n{rows}\n\\end{{aligned}}"
    width = max(len(left) for left, _ in lines)
    return "\n".join(f"{left:>{width}} = {right}" for left, right in lines)


def rate_formula(model: Declaration, name: str) -> Formula:
    """A flow's rate. One that has no short formula is a function of the names that it reads."""
    return _formula(model, model.flows[name].rate, name)


def _formula(model: Declaration, rate: Callable[..., Any], name: str) -> Formula:
    if isinstance(rate, RateByStratum):
        within = _formula(rate.base, rate.flow.rate, name)
        if rate.contacts is None:
            return within
        return node("infix", symbols.name(rate.contacts), within, label="@")

    counted, read = (*model.compartments, "N"), {"t"} if model._uses[name].reads_time else set()

    def of_arrays(t: Any, *arrays: Any) -> Any:
        x = Recording(dict(zip(counted, arrays, strict=False)))
        p = Recording(dict(zip(model.parameters, arrays[len(counted) :], strict=True)))
        value = rate(t, Named("compartment", x), Named("parameter", p))
        read.update(x.read, p.read)
        return jnp.asarray(value, float)

    t, counts, values = model._stand_in_point()
    examples, labels = [t, *counts.values(), *values.values()], ("t", *counted, *model.parameters)
    try:
        names = [
            None if label in model._examples else symbols.name(label)
            for label, example in zip(labels, examples, strict=True)
            for _ in jax.tree.leaves(example)
        ]
        formula = interpret(of_arrays, examples, names, _results, constant=_constant)
    except Unreadable:
        formula = None
        jax.eval_shape(of_arrays, *examples)
    return formula or node("call", *(symbols.name(x) for x in labels if x in read), label=name)


def _results(operation: Operation, given: list[Any]) -> list[Formula | None]:
    """A formula for each result, or None where there is none."""
    result = None if None in given else _apply(operation, given)
    return [result if result and result.size <= _LARGEST else None] * len(operation.results)


def _apply(operation: Operation, given: list[Formula]) -> Formula | None:
    kind, settings, shapes = operation.name, operation.settings, operation.shapes
    if kind == "convert_element_type" and not jnp.issubdtype(settings["new_dtype"], jnp.floating):
        return None
    if kind in _RULES:
        return _RULES[kind](*given)
    if kind == "integer_pow":
        return node("power", given[0], number(settings["y"]))
    if kind == "select_n" and len(given) == 3:
        return node("call", given[0], given[2], given[1], label="where")
    if kind == "broadcast_in_dim" and not shapes[0]:
        return given[0]
    if kind == "reduce_sum" and len(settings["axes"]) == len(shapes[0]):
        return node("call", *given, label="sum")
    if kind == "slice" and operation.results[0].size == 1:
        return node("index", *given, label=", ".join(map(str, settings["start_indices"])))
    if kind == "dot_general" and max(map(len, shapes)) <= 2:
        (left, right), (batch, _) = settings["dimension_numbers"]
        if (tuple(left), tuple(right), len(batch)) == ((len(shapes[0]) - 1,), (0,), 0):
            return node("infix", *given, label="@")
    return None


def _constant(value: Any) -> Formula | None:
    return None if is_traced(value) or np.ndim(value) else number(float(value))


def _mentions(formula: Formula, label: str) -> bool:
    return formula == symbols.name(label) or any(_mentions(part, label) for part in formula.parts)
