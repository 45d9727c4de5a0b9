"""A parameter that the epidemic itself switches, such as a lockdown that full wards set off.

A trigger goes round four phases, each of which ends when one level rises above zero: it waits for
`on` to be positive, for `off` not to be, for `off` to be positive, and for `on` not to be. Engines
count the phases among the pieces of the schedules.
"""

from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_count, first_line
from jaxepi.models.declaration import Declaration
from jaxepi.models.free import is_unknown
from jaxepi.models.inspection.switches import inspect_use
from jaxepi.models.named import Named
from jaxepi.models.schedules import Plain, Schedule, Varying
from jaxepi.runtime.traces import Function

NEVER = 1e30
"""The time of a switch that has not happened."""


class Level(eqx.Module):
    """A trigger's `on` or `off`.

    Attributes:
        inputs: The entries that it reads beyond the model's parameters, once they are known.
    """

    function: Function
    inputs: dict[str, Any] | None = None

    def __call__(
        self, model: Declaration, t: Any, counts: Mapping[str, Any], values: Mapping[str, Any]
    ) -> Array:
        wholes = {
            whole: sum(counts[part] for part in parts)
            for whole, parts in model._wholes.items()
            if parts[0] in counts
        }
        state = Named("compartment", {**counts, **wholes})
        entries = Named("parameter", {**values, **self.inputs} if self.inputs else values)
        return jnp.asarray(self.function(t, state, entries))

    def check(self, model: Declaration, name: str, entries: Mapping[str, Any]) -> None:
        """Try it on these further entries, so that mistakes show early."""
        t, counts, values = model._stand_in_point()
        try:
            with np.errstate(all="ignore"):
                level = self(model, t, counts, ChainMap(values, entries))  # type: ignore[arg-type]
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The trigger of {name!r} cannot be worked out ({first_line(error)}). Give JAX "
                "functions of (t, x, p), such as `lambda t, x, p: x.I - 500`."
            ) from error
        if level.dtype == bool:
            raise InputError(
                f"The trigger of {name!r} gives True or False, but must give a number that rises "
                "through zero. In the place of `x.I > 500`, write `x.I - 500`."
            )
        if level.shape:
            raise InputError(
                f"The trigger of {name!r} gives shape {level.shape}, but must give one number. "
                "Sum over the strata, as in `x.I.sum() - 500`."
            )


def is_unread(node: object) -> bool:
    return isinstance(node, Level) and node.inputs is None


class Alternating(Plain):
    """Two values that take turns. Each may be a schedule."""

    before: Any
    after: Any

    def _map(self, function: Callable[..., Any], *others: "Alternating") -> Self:
        """With `function` of each value, and of the same value of the `others`."""
        sides = [
            function(*(getattr(one, side) for one in (self, *others)))
            for side in ("before", "after")
        ]
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), before=sides[0], after=sides[1])
        return changed

    def evaluate(self, t: Array, piece: Array) -> Array:
        raise InputError(
            "A Triggered depends on the epidemic, so only a parameter of the model can be one. To "
            "see when it switches, read `switches` of a simulation."
        )


class Triggered(Alternating):
    """`before` until the epidemic sets off a measure, and then `after`.

    Each replicate switches at its own times, which are in its trajectory's `switches`.

    Args:
        before: The value while the measure is off: anything that a parameter can be, such as a
            number, a schedule, an unknown or another `Triggered`.
        after: The value while it is on.
        on: A JAX function of `(t, x, p)` that gives one number, such as
            `lambda t, x, p: x.H - 500`. The measure begins when that rises through zero, or at
            once if it starts above zero. `p` has every entry of the parameters, so a threshold
            can be an entry of your own, and be fitted.
        off: Likewise for its end, as in `lambda t, x, p: 100 - x.H`. By default it never ends.
        max_switches: How many times a run may switch before it fails.
    """

    _on: Level
    _off: Level | None
    max_switches: int = eqx.field(static=True)
    _phase: Array | None  # Where a run goes on from an earlier one.

    def __init__(
        self,
        before: Any,
        after: Any,
        *,
        on: Callable[..., Any],
        off: Callable[..., Any] | None = None,
        max_switches: int = 100,
    ) -> None:
        for name, function in dict(on=on, off=on if off is None else off).items():
            if not callable(function):
                raise InputError(
                    f"`{name}` must be a function such as `lambda t, x, p: x.I - 500`, not "
                    f"{function!r}."
                )
        check_count("max_switches", max_switches)
        self.before, self.after = _side(before), _side(after)
        self._on, self._off = Level(Function(on)), None if off is None else Level(Function(off))
        self.max_switches, self._phase = 1 if off is None else max_switches, None


class _Replayed(Alternating):
    """A trigger whose times are known."""

    times: Array

    def break_times(self) -> Array:
        return self.times


def _side(value: Any) -> Any:
    if callable(value) and not (isinstance(value, Schedule) or is_unknown(value)):
        return Varying(value)
    return np.asarray(value, float) if isinstance(value, list | tuple) else value


def switches_by(phase: Array) -> Array:
    return (phase + 1) // 2


def parts_of(parameters: Mapping[str, Any]) -> Iterator[tuple[str, Schedule]]:
    """Each schedule by name, and those within a trigger by names such as `beta.after`."""
    for name, value in parameters.items():
        if isinstance(value, Schedule):
            yield name, value
        if isinstance(value, Alternating):
            yield from parts_of({f"{name}.before": value.before, f"{name}.after": value.after})


def triggers_in(parameters: Mapping[str, Any]) -> dict[str, Triggered]:
    return {name: part for name, part in parts_of(parameters) if isinstance(part, Triggered)}


def refuse_triggers(parameters: Mapping[str, Any], what: str, fix: str) -> None:
    for name in triggers_in(parameters):
        raise InputError(f"{what} cannot follow the Triggered value of {name!r}. {fix}")


def value_at(name: str, value: Any, t: Array, pieces: Mapping[str, Array]) -> Any:
    if not isinstance(value, Schedule):
        return value
    piece = pieces.get(name, jnp.int32(0))
    if not isinstance(value, Alternating):
        return value.evaluate(t, piece)
    before, after = (
        value_at(f"{name}.{x}", vars(value)[x], t, pieces) for x in ("before", "after")
    )
    switches = switches_by(piece) if isinstance(value, Triggered) else piece
    return jnp.where(switches % 2 == 1, after, before)


def _with_each(
    parameters: Mapping[str, Any], change: Callable[[str, Triggered], Alternating]
) -> dict[str, Any]:
    def changed(name: str, value: Any) -> Any:
        if not isinstance(value, Triggered):
            return value
        sides = iter(("before", "after"))
        return change(name, value._map(lambda side: changed(f"{name}.{next(sides)}", side)))

    return {name: changed(name, value) for name, value in parameters.items()}


def resumed(parameters: Mapping[str, Any], phases: Mapping[str, Array]) -> dict[str, Any]:
    """The parameters, for a run that begins in these phases and counts its switches afresh."""

    def begun(name: str, trigger: Triggered) -> Triggered:
        vars(trigger)["_phase"] = (phases[name] + 1) % 4 - 1 if name in phases else None
        return trigger

    return _with_each(parameters, begun)


def replayed(parameters: Mapping[str, Any], times: Mapping[str, Array]) -> dict[str, Any]:
    """The parameters, with each trigger as the plain schedule that it was in one run."""
    return _with_each(parameters, lambda name, x: _Replayed(x.before, x.after, times[name]))


def levels_read_time(model: Declaration, parameters: Mapping[str, Any]) -> bool:
    """It traces them, and so checks that they are JAX functions."""
    uses = [
        inspect_use(
            f"The trigger of {name!r}",
            lambda t, x, p, level: level(model, t, x, p),
            *model._stand_in_point()[1:],
            level,
        )
        for name, trigger in triggers_in(parameters).items()
        for level in filter(None, (trigger._on, trigger._off))
    ]
    return any(use.reads_time for use in uses)
