"""A model's equations, read from the traces of its rate functions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.models.declaration import Declaration
from jaxepi.models.flows import Pulse
from jaxepi.models.named import Named, Recording
from jaxepi.models.notation import symbols
from jaxepi.models.notation.symbols import Formula, add, minus, multiply, node, number, written
from jaxepi.models.strata.rates import RateByStratum
from jaxepi.runtime.tracing import is_traced
from jaxepi.runtime.xla.jaxprs import Operation, interpret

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
    amounts = [
        (flow, _people(model, name)) for name, flow in model.flows.items() if flow._kind != "pulse"
    ]
    show, lines = partial(written, latex=latex), []
    for name in model.compartments:
        gains = (amount for flow, amount in amounts if flow.target == name)
        change = add(*gains, *(minus(amount) for flow, amount in amounts if flow.source == name))
        symbol = show(symbols.name(name))
        lines.append((rf"\frac{{d{symbol}}}{{dt}}" if latex else f"d{symbol}/dt", show(change)))
    if any(_mentions(amount, "N") for _, amount in amounts):
        counted = (symbols.name(name) for name in model.compartments if name not in model.outside)
        lines.append(("N", show(add(*counted))))
    notes = _notes(model, show, latex)
    if latex:
        rows = " \\\\\n".join([*(f"{left} &= {right}" for left, right in lines), *notes])
        return f"\\begin{{aligned}}\n{rows}\n\\end{{aligned}}"
    width = max(len(left) for left, _ in lines)
    return "\n".join([*(f"{left:>{width}} = {right}" for left, right in lines), *notes])


def _people(model: Declaration, name: str) -> Formula:
    """Along a flow, a day."""
    flow, rate = model.flows[name], rate_formula(model, name)
    if flow.noise:
        rate = multiply(rate, noise_formula(flow.noise))
    if (source := flow._declared.source) is None:
        return rate
    if flow._kind == "counted":
        return multiply(rate, node("infix", symbols.name(source), symbols.ZERO, label=">"))
    people, matrix = multiply(rate, symbols.name(source)), symbols.name(flow.moves or "")
    if flow._kind == "arrival":
        return node("infix", people, matrix, label="@")
    return multiply(node("call", matrix, label="rowsum"), people) if flow.moves else people


def noise_formula(sigma: str) -> Formula:
    return node("call", symbols.name(sigma), label="noise")


def pulse_formula(model: Declaration, name: str) -> Formula:
    """The people who move."""
    pulse, size = model.flows[name], rate_formula(model, name)
    assert isinstance(pulse, Pulse)
    if pulse.source is None:
        return size
    present = symbols.name(pulse.source)
    return multiply(size, present) if pulse._of_share else node("call", size, present, label="min")


def pulse_times(pulse: Pulse) -> str:
    if isinstance(pulse.times, str) or is_traced(pulse.times):
        return pulse.times if isinstance(pulse.times, str) else "..."
    days = [f"{day:g}" for day in pulse.times]
    return ", ".join(days if len(days) <= 4 else [*days[:2], "...", days[-1]])


def _notes(model: Declaration, show: Callable[[Formula], str], latex: bool) -> list[str]:
    """A line for each pulse."""
    lines = []
    for name, flow in model.flows.items():
        if isinstance(flow, Pulse):
            size, times = show(pulse_formula(model, name)), pulse_times(flow)
            ends = [
                show(symbols.name(x)) if x else r"\emptyset" for x in (flow.source, flow.target)
            ]
            when = show(symbols.name(times)) if isinstance(flow.times, str) else times
            lines.append(
                rf"{ends[0]} \to {ends[1]} &: {size} \quad \mathrm{{at}}\ t = {when}"
                if latex
                else f"at t = {times}: {size} move {flow}"
            )
    return lines


def rate_formula(model: Declaration, name: str) -> Formula:
    """A flow's rate. One that has no short formula is a function of the names that it reads."""
    rate = model.flows[name].rate
    if isinstance(rate, RateByStratum):
        within = rate_formula(rate.base, name)
        if rate.entry is not None:
            born = node("call", within, label="sum") if rate.pooled else within
            axis, labels = list(model.strata.items())[len(rate.base.strata)]
            here = node("infix", symbols.name(axis), symbols.name(labels[rate.entry]), label="==")
            return multiply(born, here)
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
    names = [
        None if label in model._examples else symbols.name(label)
        for label, example in zip(labels, examples, strict=True)
        for _ in jax.tree.leaves(example)
    ]
    formula = interpret(of_arrays, examples, names, _results, constant=_constant)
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
