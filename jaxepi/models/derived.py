"""A parameter that is worked out from others."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxepi.errors import InputError, first_line
from jaxepi.models.declaration import Declaration
from jaxepi.models.named import Named
from jaxepi.models.schedules import Schedule, as_table, is_stepwise
from jaxepi.models.triggers import Level, Triggered, is_unread
from jaxepi.runtime.batching import first_replicate, replicate_count, vmap_replicates
from jaxepi.runtime.traces import Function


class Derived(eqx.Module):
    """A parameter's value as a function of other entries, such as `lambda p: p.R0 / p.period`.

    The entries may have names of your own, and be unknowns, schedules or `Derived` themselves.
    A fit or a posterior reports the value with its interval.

    Args:
        function: A JAX function of the parameters `p`, for one replicate. If it reads a schedule,
            it gets the value at one time, and follows it. It may give a schedule instead.
    """

    _function: Function
    _follows: ClassVar[tuple[str, ...] | None] = None  # Other schedules are read on day 0.

    def __init__(self, function: Callable[[Any], Any]) -> None:
        if not callable(function):
            raise InputError(
                f"Derived takes a function such as `lambda p: p.R0 / p.period`, not {function!r}."
            )
        self._function = Function(function)


def is_derived(node: object) -> bool:
    return isinstance(node, Derived)


def _reads_entries(node: object) -> bool:
    return is_derived(node) or is_unread(node)


def holds_derived(value: object) -> bool:
    """Or the levels of a trigger, which also read other entries."""
    if not isinstance(value, Schedule):
        return is_derived(value)
    return any(map(_reads_entries, jax.tree.leaves(value, is_leaf=_reads_entries)))


class Resolved(NamedTuple):
    values: dict[str, Any]  # Of the entries that hold a `Derived`.
    reads: dict[str, set[str]]  # For each of those, the names that it reads, directly or not.


def resolve(
    model: Declaration, parameters: Mapping[str, Any], as_arrays: Callable[[str, Any], Any]
) -> Resolved:
    """`as_arrays(name, value)` checks an entry, and gives it as a function should see it."""
    found, ready = Resolved({}, {}), dict[str, Any]()

    def value_of(name: str, waiting: tuple[str, ...]) -> Any:
        if name in waiting:
            circle = " → ".join((*waiting[waiting.index(name) :], name))
            raise InputError(
                f"Derived values read each other in a circle: {circle}. Give one of them a value."
            )
        if name in ready:
            return ready[name]
        if holds_derived(value := parameters[name]):
            reads = found.reads.setdefault(name, set())

            def read(other: str) -> Any:
                given = value_of(other, (*waiting, name))
                reads.update({other}, found.reads.get(other, ()))
                return given

            def worked_out(node: Any) -> Any:
                if is_unread(node):
                    return _with_inputs(model, name, node, _FirstValues(parameters, read))
                return _evaluated(name, node, parameters, read) if is_derived(node) else node

            value = found.values[name] = jax.tree.map(worked_out, value, is_leaf=_reads_entries)
        ready[name] = as_arrays(name, value)
        return ready[name]

    for name in filter(lambda name: holds_derived(parameters[name]), parameters):
        value_of(name, ())
    return found


class _FirstValues(Mapping[str, Any]):
    """The first replicate's values on day 0, worked out as they are asked for."""

    def __init__(self, names: Mapping[str, Any], read: Callable[[str], Any]) -> None:
        self.names, self.read, self.inputs = names, read, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        self.inputs[name] = self.read(name)
        return _on_day_zero(first_replicate(self.inputs[name]))

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def _on_day_zero(value: Any) -> Any:
    if isinstance(value, Triggered):
        return _on_day_zero(value.before)
    return value(0.0) if isinstance(value, Schedule) else value


def _with_inputs(model: Declaration, name: str, level: Level, probe: _FirstValues) -> Level:
    level.check(model, name, probe)
    for other in (other for other, x in probe.inputs.items() if isinstance(x, Schedule)):
        raise InputError(
            f"The trigger of {name!r} reads the schedule {other!r}, which the model does not "
            "declare. Add it to the model's parameters, so that engines stop at its jumps."
        )
    return Level(level.function, probe.inputs)


def _evaluated(
    name: str, derived: Derived, names: Mapping[str, Any], read: Callable[[str], Any]
) -> Any:
    function, probe = derived._function, _FirstValues(names, read)

    def follows(other: str) -> bool:
        allowed = derived._follows is None or other in derived._follows
        return allowed and isinstance(probe.inputs[other], Schedule)

    def of_one(inputs: dict[str, Any]) -> Any:
        inputs = {n: x if n in varying else _on_day_zero(x) for n, x in inputs.items()}
        if not (timed := [n for n, x in inputs.items() if isinstance(x, Schedule)]):
            return function(Named("parameter", inputs))
        for other in (n for n in timed if isinstance(inputs[n], Triggered)):
            return inputs[other]._map(lambda side, other=other: of_one(inputs | {other: side}))
        if len(timed) > 1 or not is_stepwise(table := as_table(inputs[timed[0]])):
            return _Following(function, inputs)
        each = jax.vmap(lambda row: function(Named("parameter", inputs | {timed[0]: row})))
        return replace(table, values=each(table.values))

    try:
        first = function(Named("parameter", probe))
        varying = list(filter(follows, probe.inputs))
        if varying and isinstance(first, Schedule):
            raise InputError(
                f"The Derived value of {name!r} reads the schedule {varying[0]!r}, so it must give "
                "a number, not a schedule."
            )
        if varying or replicate_count(probe.inputs):
            return vmap_replicates(of_one, probe.inputs)
    except InputError:
        raise
    except (jax.errors.JAXTypeError, TypeError, ValueError) as error:
        raise InputError(
            f"The Derived value of {name!r} cannot be worked out ({first_line(error)}). Give a JAX "
            "function of one argument, `p`, and arrays whose shapes agree."
        ) from error
    return first


class _Following(Schedule):
    """A function of several schedules, with the breaks of them all."""

    function: Function
    inputs: dict[str, Any]

    def evaluate(self, t: Array, piece: Array) -> Array:
        values, first = dict(self.inputs), 0
        breaks = self._unsorted()
        passed = jnp.argsort(jnp.argsort(breaks)) < piece if self._several() else None
        for name, schedule in self._schedules().items():
            last = first + len(schedule._breaks())
            own = jnp.minimum(piece, last - first) if passed is None else passed[first:last].sum()
            values[name], first = schedule.evaluate(t, own), last
        return jnp.asarray(self.function(Named("parameter", values)), float)

    def longest_step(self) -> ArrayLike:
        return reduce(jnp.minimum, (one.longest_step() for one in self._schedules().values()))

    def _breaks(self) -> Array:
        return jnp.sort(self._unsorted()) if self._several() else self._unsorted()

    def _with_floats(self, as_floats: Callable[[Any], Any]) -> Schedule:
        return self

    def _check(self, what: str) -> None:
        for schedule in self._schedules().values():
            schedule._check(what)

    def _schedules(self) -> dict[str, Schedule]:
        return {name: x for name, x in sorted(self.inputs.items()) if isinstance(x, Schedule)}

    def _several(self) -> bool:
        return sum(len(one._breaks()) > 0 for one in self._schedules().values()) > 1

    def _unsorted(self) -> Array:
        return jnp.concatenate([one._breaks() for one in self._schedules().values()])
