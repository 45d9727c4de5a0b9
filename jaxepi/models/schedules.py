"""Parameters that change with time.

A schedule is smooth between its breaks. Engines stop at each break and count the ones they have
passed, so the side of a jump never depends on how a time was rounded.
"""

import abc
import operator
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_names
from jaxepi.models.free import is_unknown
from jaxepi.models.inspection.switches import inspect_use
from jaxepi.runtime.batching import is_marked
from jaxepi.runtime.traces import Extensible, Function, noted

OPAQUE_STEP = 0.5
"""The longest adaptive step, in days, when nothing is known of how a rate varies with time."""


def _sequence(entries: Any) -> Any:
    """Plain numbers become one array. Other entries stay apart, so that each can be fitted."""
    entries = calendar.in_days("times", entries)
    if isinstance(entries, list | tuple | range):
        plain = all(isinstance(entry, Real) for entry in entries)
        return np.asarray(entries, float) if plain else tuple(map(_entry, entries))
    return entries


def _entry(value: Any) -> Any:
    value = calendar.in_days("times", value)
    return np.asarray(value, float) if isinstance(value, list | tuple) else value


def _stacked(entries: Any) -> Array:
    if isinstance(entries, tuple):
        return jnp.stack(jnp.broadcast_arrays(*entries)) if entries else jnp.zeros(0)
    return jnp.atleast_1d(entries)


def _at(entries: Any, index: Array) -> Array:
    """The entry at `index`; beyond either end, the nearest one."""
    if isinstance(entries, tuple) and isinstance(index, int):
        return entries[min(max(index, 0), len(entries) - 1)]
    entries = _stacked(entries)
    return lax.dynamic_index_in_dim(entries, jnp.clip(index, 0, len(entries) - 1), keepdims=False)


class Schedule(eqx.Module, Extensible):
    """A value over time, in days. Call it with one time or an array of times to see it.

    For a schedule of your own, subclass this, declare its fields as in a dataclass, and write
    `evaluate`. Fields are numbers or arrays, which can be differentiated or left unknown in a fit.
    """

    def __call__(self, t: ArrayLike) -> Array:
        def at(t: Array) -> Array:
            return jnp.asarray(self.evaluate(t, jnp.sum(self._breaks() <= t)))

        t = jnp.asarray(calendar.in_days("t", t), float)
        values = jax.vmap(at)(t.ravel())
        return values.reshape(t.shape + values.shape[1:])

    @abc.abstractmethod
    def evaluate(self, t: Array, piece: Array) -> Array:
        """The value at one time `t`, on the smooth piece that follows this many breaks.

        Choose the side of a jump by `piece`, never by comparing `t`, which is rounded.
        """

    def break_times(self) -> Any:
        """The days, in order, at which it jumps or has a corner: a tuple or an array.

        Engines stop at each. By default there are none.
        """
        return np.zeros(0)

    def longest_step(self) -> ArrayLike:
        """The longest step, in days, that cannot pass over a feature between breaks.

        The default is half a day.
        """
        return OPAQUE_STEP

    def _with_floats(self, as_floats: Callable[[Any], Any]) -> "Schedule":
        return jax.tree.map(as_floats, self, is_leaf=_is_value)

    def _breaks(self) -> Array:
        times = self.break_times()
        return _stacked(tuple(times) if isinstance(times, list) else times)

    def _check(self, what: str) -> None:
        """Check the shapes of one replicate's fields."""
        if self._breaks().ndim != 1:
            raise InputError(
                f"The times of {what} must be a list of numbers. To vary them by replicate, "
                "wrap them in jaxepi.PerReplicate."
            )


class Plain(Schedule):
    """A schedule with no feature between its breaks."""

    def longest_step(self) -> ArrayLike:
        return np.inf


class _Table(Plain):
    _more_values: ClassVar[int] = 0  # Than there are times.

    times: Any = eqx.field(converter=_sequence)
    values: Any = eqx.field(converter=_sequence)

    def break_times(self) -> Any:
        return self.times

    def _check(self, what: str) -> None:
        super()._check(what)
        given, wanted = len(_stacked(self.values)), len(self._breaks()) + self._more_values
        if given != wanted or wanted == 0:
            rule = "one more than its times" if self._more_values else "one for each of its times"
            raise InputError(f"{what} has {given} values, but needs {rule}: {wanted}.")


class Steps(_Table):
    """`values[0]` until `times[0]`, then `values[1]` from that time on, and so on.

    Args:
        times: The switches in days, in order, shape `(k,)`.
        values: One more than there are switches, shape `(k + 1, ...)`.
    """

    _more_values: ClassVar[int] = 1

    def evaluate(self, t: Array, piece: Array) -> Array:
        return _at(self.values, piece)


class Interpolated(_Table):
    """Values on a grid of times. Outside the grid, the nearest value holds.

    Args:
        times: Days in order, shape `(k,)`.
        values: Shape `(k, ...)`.
        kind: `"linear"` joins the values by lines; `"hold"` keeps each until the next time.
    """

    kind: Literal["linear", "hold"] = eqx.field(default="linear", static=True)

    def __check_init__(self) -> None:
        check_names("kind", [self.kind], ("linear", "hold"))

    def evaluate(self, t: Array, piece: Array) -> Array:
        before = _at(self.values, piece - 1)
        if self.kind == "hold":
            return before
        left, right = _at(self.times, piece - 1), _at(self.times, piece)
        share = jnp.where(right > left, (t - left) / jnp.where(right > left, right - left, 1), 0)
        return (1 - share) * before + share * _at(self.values, piece)


def is_stepwise(schedule: Schedule) -> bool:
    held = isinstance(schedule, Interpolated) and schedule.kind == "hold"
    return held or isinstance(schedule, Steps)


def rows_read(schedule: Any) -> tuple[int, ...]:
    """For a table, the only rows of its fields that a piece reads, counted from its own number."""
    if type(schedule) is Interpolated:
        return (-1,) if schedule.kind == "hold" else (-1, 0)
    return (0,) if type(schedule) is Steps else ()


def as_table(schedule: Any) -> Any:
    """A table with each field as one array. Anything else stays as it is."""
    if not rows_read(schedule):
        return schedule
    return replace(schedule, times=_stacked(schedule.times), values=_stacked(schedule.values))


class Decay(Plain):
    """`value * exp(-rate * max(t - start, 0))`: transmission after an intervention.

    The form of Lekone & Finkenstädt (2006). `rate` is per day and `start` is in days.
    """

    value: Any = eqx.field(converter=_entry)
    rate: Any = eqx.field(converter=_entry)
    start: Any

    def evaluate(self, t: Array, piece: Array) -> Array:
        return self.value * jnp.exp(-self.rate * jnp.where(piece > 0, t - self.start, 0))

    def break_times(self) -> Any:
        return (self.start,)


class Seasonal(Schedule):
    """`mean * (1 + amplitude * cos(2π (t - peak) / period))`, with `period` and `peak` in days."""

    mean: Any = eqx.field(converter=_entry)
    amplitude: Any = eqx.field(converter=_entry)
    period: Any = 365.25
    peak: Any = eqx.field(default=0.0, converter=_entry)

    def evaluate(self, t: Array, piece: Array) -> Array:
        phase = 2 * jnp.pi * (t - self.peak) / self.period
        return self.mean * (1 + self.amplitude * jnp.cos(phase))

    def longest_step(self) -> ArrayLike:
        return jnp.min(jnp.abs(self.period)) / 16


def _is_value(node: object) -> bool:
    return eqx.is_array(node) or isinstance(node, float) or is_unknown(node) or is_marked(node)


class Varying(Schedule):
    """Any JAX function of time. A bare function given as a parameter is wrapped in this.

    Args:
        function: Maps a time in days to the value. If it is a pytree (an Equinox module, or a
            `jax.tree_util.Partial`), its arrays can change without compiling again.
        jumps: The days, in order, at which it is not smooth.
    """

    jumps: Any
    _arrays: Any
    _rest: Any = eqx.field(static=True)

    def __init__(self, function: Callable[[Array], ArrayLike], jumps: Any = ()) -> None:
        self.jumps = _sequence(jumps)
        if not any(map(_is_value, jax.tree.leaves(function, is_leaf=_is_value))):
            # As a node, so that its programs end with it and serve others like it.
            self._arrays, self._rest = Function(function), None
        else:
            self._arrays, self._rest = eqx.partition(function, _is_value, is_leaf=_is_value)

    def evaluate(self, t: Array, piece: Array) -> Array:
        if len(jumps := lax.stop_gradient(self._breaks())):
            # Stay a few roundings inside the piece, whichever side of a jump the function gives.
            margin = 4 * jnp.finfo(jumps.dtype).eps * jnp.maximum(jnp.abs(t), 1)
            low = jnp.where(piece > 0, _at(jumps, piece - 1) + margin, -jnp.inf)
            high = jnp.where(piece < len(jumps), _at(jumps, piece) - margin, jnp.inf)
            t = t + lax.stop_gradient(jnp.clip(t, low, high) - t)
        return self._function(t)

    def _with_floats(self, as_floats: Callable[[Any], Any]) -> Schedule:
        def convert(leaf: Any) -> Any:
            indexes = eqx.is_array(leaf) and not eqx.is_inexact_array(leaf)
            return leaf if indexes else as_floats(leaf)

        jumps = jax.tree.map(as_floats, self.jumps, is_leaf=_is_value)
        arrays = jax.tree.map(convert, self._arrays, is_leaf=_is_value)
        return eqx.tree_at(
            lambda s: (s.jumps, s._arrays),
            self,
            (jumps, arrays),
            is_leaf=lambda x: x is None or isinstance(x, Function),
        )

    def _function(self, t: Array) -> Array:
        whole = self._arrays if self._rest is None else eqx.combine(self._arrays, self._rest)
        return jnp.asarray(noted(operator.call, whole, t), float)

    def break_times(self) -> Any:
        return self.jumps

    def _check(self, what: str) -> None:
        super()._check(what)
        inspect_use(what, lambda t, _: self._function(t), ())
