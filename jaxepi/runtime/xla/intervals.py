"""Bound a JAX function over a box of arguments, by interval arithmetic on its trace."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.runtime.xla.jaxprs import Operation, interpret

_SAMPLES = 17
_SAMPLED_MARGIN = 0.05

_RISING = """
    add add_any and asinh atan broadcast_in_dim cbrt ceil clamp concatenate copy cumsum erf exp exp2
    expm1 floor logistic max min optimization_barrier or pad reduce_and reduce_max reduce_min
    reduce_or reduce_sum reshape rev round sign sinh slice squeeze stack stop_gradient tanh tile
    transpose
"""
_DOMAIN_STARTS = dict(log=0.0, log1p=-1.0, sqrt=0.0)


class _Range(NamedTuple):
    low: Any
    high: Any


class _NoRule(Exception):
    pass


def enclose(function: Callable[[Any], Any], low: Any, high: Any) -> tuple[Any, Any]:
    """Bounds below and above on `function(x)` for all `low <= x <= high`, which are pytrees.

    They are certain, up to rounding, if every operation on `x` has a rule here. Otherwise they
    are a widened range of samples between the two corners, which the caller must verify.
    """
    box = list(map(_Range, jax.tree.leaves(low), jax.tree.leaves(high)))
    try:
        found = interpret(function, [low], box, _rule)
    except _NoRule:
        return _sampled(function, low, high)

    def side(which: int) -> Any:
        return jax.tree.map(lambda x: jnp.asarray(_as_range(x)[which]), found, is_leaf=_is_range)

    return side(0), side(1)


def _sampled(function: Callable[[Any], Any], low: Any, high: Any) -> tuple[Any, Any]:
    def at(share: Array) -> Any:
        return function(jax.tree.map(lambda a, b: a + share * (b - a), low, high))

    def widened(samples: Array, side: int) -> Array:
        least, most = samples.min(0), samples.max(0)
        edge = most if side > 0 else least
        return edge + side * ((most - least) / 2 + _SAMPLED_MARGIN * jnp.abs(edge))

    samples = jax.vmap(at)(jnp.linspace(0, 1, _SAMPLES))
    below, above = (jax.tree.map(functools.partial(widened, side=s), samples) for s in (-1, 1))
    return below, above


def _is_range(x: Any) -> bool:
    return isinstance(x, _Range)


def _as_range(x: Any) -> _Range:
    return x if _is_range(x) else _Range(x, x)


def _rule(operation: Operation, inputs: list[Any]) -> list[Any]:
    return [_bound(operation, inputs)] if any(map(_is_range, inputs)) else operation(*inputs)


def _bound(operation: Operation, inputs: list[Any]) -> _Range:
    def f(*args: Any) -> Array:
        return operation(*args)[0]

    name = operation.name
    ranges = list(map(_as_range, inputs))
    x, y = ranges[0], ranges[-1]
    fixed_rest = not any(isinstance(other, _Range) for other in inputs[1:])
    bitwise = name in ("and", "or", "not") and operation.results[0].dtype != bool
    if bitwise or len(operation.results) > 1:
        raise _NoRule(name)
    if (
        name in _RISING.split()
        or (name == "convert_element_type" and operation.settings["new_dtype"].kind != "b")
        or (name in ("dynamic_slice", "gather") and fixed_rest)
        or (name == "scatter-add" and not _is_range(inputs[1]))
    ):
        return _Range(f(*(r.low for r in ranges)), f(*(r.high for r in ranges)))
    if name in _DOMAIN_STARTS:
        return _Range(f(jnp.maximum(x.low, _DOMAIN_STARTS[name])), f(x.high))
    if name in ("neg", "not", "erfc"):
        return _Range(f(x.high), f(x.low))
    if name in ("sub", "gt", "ge"):
        return _Range(f(x.low, y.high), f(x.high, y.low))
    if name in ("lt", "le"):
        return _Range(f(x.high, y.low), f(x.low, y.high))
    if name in ("eq", "ne"):
        always, ever = (x.low == y.high) & (x.high == y.low), (x.low <= y.high) & (y.low <= x.high)
        return _Range(always, ever) if name == "eq" else _Range(~ever, ~always)
    if name == "select_n" and len(inputs) == 3:
        return _hull(*(f(pick, a, b) for pick in x for a, b in zip(*ranges[1:], strict=True)))
    if name == "mul":
        return _corners(f, *inputs)
    if not jnp.issubdtype(jnp.result_type(x.low), jnp.floating):
        raise _NoRule(name)
    if name == "div":
        return _corners(f, *inputs) if fixed_rest else _unless_pole(y, _corners(f, *inputs))
    if name in ("abs", "square", "cosh", "integer_pow"):
        ends = _hull(f(x.low), f(x.high), f(jnp.clip(0, x.low, x.high)))
        return _unless_pole(x, ends) if operation.settings.get("y", 0) < 0 else ends
    if name == "pow":
        return _hull(*(f(a, b) for a in (*x, jnp.clip(0, x.low, x.high)) for b in y))
    if name in ("sin", "cos"):
        return _wave(f, x, crest=math.pi / 2 if name == "sin" else 0.0)
    if name == "rem" and fixed_rest:
        wraps = jnp.trunc(x.low / y.low) != jnp.trunc(x.high / y.low)
        return _Range(
            jnp.where(wraps, jnp.where(x.low < 0, -jnp.abs(y.low), 0), f(x.low, y.low)),
            jnp.where(wraps, jnp.abs(y.low), f(x.high, y.low)),
        )
    if name == "dot_general":
        (a, da), (b, db) = (((r.low + r.high) / 2, (r.high - r.low) / 2) for r in ranges)
        middle, reach = f(a, b), f(jnp.abs(a), db) + f(da, jnp.abs(b) + db)
        return _Range(middle - reach, middle + reach)
    raise _NoRule(name)


def _hull(*values: Array) -> _Range:
    return _Range(functools.reduce(jnp.minimum, values), functools.reduce(jnp.maximum, values))


def _corners(f: Callable[..., Array], x: Any, y: Any) -> _Range:
    xs, ys = (z if isinstance(z, _Range) else (z,) for z in (x, y))
    return _hull(*(f(a, b) for a in xs for b in ys))


def _unless_pole(divisor: _Range, bounds: _Range) -> _Range:
    pole = (divisor.low <= 0) & (divisor.high >= 0)
    return _Range(jnp.where(pole, -jnp.inf, bounds.low), jnp.where(pole, jnp.inf, bounds.high))


def _wave(f: Callable[[Array], Array], x: _Range, crest: float) -> _Range:
    def passes(phase: float) -> Array:
        return jnp.ceil((x.low - phase) / math.tau) <= jnp.floor((x.high - phase) / math.tau)

    ends = _hull(f(x.low), f(x.high))
    return _Range(
        jnp.where(passes(crest + math.pi), -1, ends.low), jnp.where(passes(crest), 1, ends.high)
    )
