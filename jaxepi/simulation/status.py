"""How a run or an analysis ended, as one integer that can leave a compiled loop.

A status is `OK`, or the code of a `Failure` together with the flow or compartment at fault.
"""

import enum
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.data import calendar
from jaxepi.models.model import Model

T = TypeVar("T")

OK = 0
# A status is a code, plus a stride times the index of the flow or compartment at fault. The codes
# below the short stride are used up, so later ones are its multiples and have the long stride.
_SHORT_STRIDE, _LONG_STRIDE = 16, 1024


class Failure(enum.Enum):
    """Each with its code, and its cause and fix. Saved files hold the codes, so they stay."""

    BAD_INPUT = (
        1,
        "An input is invalid: a value is not finite, a count is negative (or not whole, in a "
        "discrete engine), or times are not sorted (or not on its steps). Make the same call "
        "outside jit, vmap and grad to see which.",
    )
    BAD_RATE = (
        2,
        "The rate of the flow {flow!r} is negative, NaN or infinite{at}. Check its formula and "
        "its parameters.",
    )
    NEGATIVE_COUNT = (
        3,
        "The compartment {compartment!r} fell below zero{by}. Use a smaller `step`, or the "
        "adaptive solver with a smaller `rtol`.",
    )
    OUT_OF_STEPS = (
        4,
        "The solver ran out of steps{at}. Raise `max_steps` in jaxepi.ODE or, if some rates are "
        "far faster than others, use a stiff solver: jaxepi.ODE(diffrax.Kvaerno5()).",
    )
    OUT_OF_EVENTS = (
        5,
        "The run passed its limit of events{at}. Raise `max_events` in jaxepi.Gillespie, or use "
        "the method 'binomial' or 'sde', whose cost does not grow with the population.",
    )
    UNBOUNDED_RATE = (
        6,
        "A rate changes too sharply{near} to be bounded, so the run would not be exact. Give "
        "jaxepi.Gillespie a smaller `max_step`, or declare the jumps with Steps or "
        "Varying(function, jumps=times).",
    )
    TOO_LARGE = (
        7,
        "A count grew too large to hold exactly{by}: the limit is 2**24 in float32 and 2**53 in "
        "float64. Call jaxepi.configure() first for float64, or check the rates of the flows that "
        "add people.",
    )
    ENDLESS_STAY = (
        8,
        "Nobody leaves the compartment {compartment!r}{at}, so a Reed-Frost generation has no "
        "end. Give its exits a rate above zero.",
    )
    SKIPPED = (9, "The replicate only fills up a block, and was not run.")
    IMPORTED = (
        10,
        "The model has no disease-free point, and so no R0: people become infected even when "
        "nobody is infectious. Set the rate of such importation to zero.",
    )
    UNSETTLED = (
        11,
        "The model has no disease-free point, and so no R0: without infection its population "
        "never settles. Balance births and deaths. jaxepi.analysis.effective_r gives the "
        "reproduction number at any state.",
    )
    NO_ENDEMIC = (
        12,
        "No endemic equilibrium was found. One needs R0 above 1 as a rule, new susceptibles "
        "(births or waning immunity), and a population that does not grow or shrink for ever.",
    )
    UNFINISHED = (
        13,
        "There is no final size: the outbreak has not ended within `days`. Raise `days`, unless "
        "births, waning immunity or importation keep the infection going.",
    )
    NO_EIGENVALUE = (
        160,
        "The iterations over so many strata did not converge. That happens if people drift along "
        "a single line of hundreds of strata. Merge some strata or, in float32, call "
        "jaxepi.configure() first.",
    )
    OVERDRAWN = (
        14,
        "The engine took more people from {compartment!r} than it held{by}. Limit the flows that "
        "its `advance` gives to those present, or take shorter steps.",
    )
    OVERDRAWING_RATE = (
        15,
        "The flow {flow!r} takes people from its source however few are left, and the run "
        "failed{near}. Bound its rate for one person, as in jnp.minimum(p.doses / x.S, 1), or give "
        "people a day with Flow(..., per_capita=False).",
    )
    SOLVER_FAILED = (
        16,
        "The solver could not take a step{near}, as when its root finder does not converge. Give "
        "it a smaller `step` or none, another root finder, or a larger `rtol`.",
    )
    BAD_PULSE = (
        32,
        "The pulse {flow!r} has an impossible size{near}: a `share` must lie between 0 and 1, and "
        "`people` must be finite and not negative. Check its formula and its parameters.",
    )
    ENDLESS_SWITCHING = (
        48,
        "The Triggered value of {parameter!r} switched too often{by}. If `on` and `off` share a "
        "threshold, it switches without end: leave a gap between them, as in on=x.I - 500 and "
        "off=400 - x.I. If the switches are meant, raise `max_switches`.",
    )
    TOO_FAST = (
        80,
        "People leave {compartment!r} faster than the SDE's steps can follow{near}. Leave out any "
        "`step`, so that the rates choose it. If the rate grows without bound, as p.doses / x.S "
        "does, give people a day with Flow(..., per_capita=False).",
    )
    TOO_MANY_STEPS = (
        96,
        "The rates{near} are too fast for binomial steps to follow: thousands a day for one "
        "person. Check them, give people a day with Flow(..., per_capita=False), or use the "
        "method 'gillespie'.",
    )
    TOO_MANY_JUMPS = (
        112,
        "The schedules jump over 100 times within the step{at}. Give a smaller `step`, or none.",
    )

    def __init__(self, code: int, message: str) -> None:
        self.code, self.message = code, message

    def at(self, index: Any) -> Array:
        return jnp.int32(self.code + _stride(self.code) * index)


def _stride(status: int) -> int:
    return _SHORT_STRIDE if status % _SHORT_STRIDE else _LONG_STRIDE


def when(failed: Array, failure: Failure, index: Any = 0) -> Array:
    return jnp.where(failed, failure.at(index), jnp.int32(OK))


def first(*statuses: Array) -> Array:
    """The first of them that is a failure."""
    return functools.reduce(lambda a, b: jnp.where(a != OK, a, b), statuses)


def is_rate(x: Array) -> Array:
    return (x >= 0) & (x <= jnp.finfo(x.dtype).max)  # With infinity, this compiles to slower code.


def nan_unless(sound: Any, tree: T) -> T:
    """A product, not a choice, so that the derivatives of what failed are NaN as well."""
    factor = jnp.where(sound, 1, jnp.nan)
    return jax.tree.map(lambda x: x * factor, tree)


def explain(
    status: int, model: Model, time: Any = None, origin: np.datetime64 | None = None
) -> str:
    """The cause and the fix. `time` is in days after `origin`."""
    index, code = divmod(status, _stride(status))
    words = dict(flow=dict(enumerate(model.flows)).get(index))
    words["compartment"] = dict(enumerate(model.compartments)).get(index)
    words["parameter"] = dict(enumerate(model.parameters)).get(index)
    if time is not None:
        time = calendar.label(calendar.as_given(time, origin if np.isfinite(time) else None))
    words |= {word: "" if time is None else f" {word} time {time}" for word in ("at", "by", "near")}
    return next(one for one in Failure if one.code == code).message.format(**words)
