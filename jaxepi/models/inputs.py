"""Check a user's parameters and initial state, and put them in the form that engines take."""

import functools
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_names
from jaxepi.models.dated import Dated
from jaxepi.models.declaration import Declaration, NotNegative
from jaxepi.models.derived import Resolved, holds_derived, resolve
from jaxepi.models.dynamics import Arrays, breaks_in
from jaxepi.models.free import is_unknown
from jaxepi.models.named import Named
from jaxepi.models.schedules import Decay, Interpolated, Schedule, Seasonal, Steps, Varying
from jaxepi.models.strata.labels import by_label
from jaxepi.models.strata.matrices import Sparse, from_foreign, sparsely
from jaxepi.models.trees import as_tree, check_like
from jaxepi.models.triggers import Alternating, levels_read_time, parts_of
from jaxepi.runtime.batching import PerReplicate, is_marked, map_marked, replicate_counts
from jaxepi.runtime.tracing import float_type, is_traced

_MOST_FILLED = 1 / 8  # A fuller matrix is multiplied faster as a whole.
_LEAST_SPARSE_MIXING = 40


class Inputs(NamedTuple):
    """Float arrays and schedules, with every replicate axis marked."""

    parameters: dict[str, Any]
    initial: tuple[Any, ...]


def bind(
    model: Declaration,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    origin: np.datetime64 | None = None,
) -> Inputs:
    """Check names, shapes and every value that is not being traced. `origin` dates time 0."""
    check_model(model)
    if isinstance(parameters, Mapping) and any(map(holds_derived, parameters.values())):
        found = derived_values(model, parameters, origin)
        helping = set().union(*found.reads.values(), found.values) - set(model.parameters)
        parameters = {n: found.values.get(n, x) for n, x in parameters.items() if n not in helping}
    check_parameter_names(model, parameters)
    counts = bind_initial(model, initial)
    inputs = Inputs(
        {name: _parameter(model, name, parameters[name], origin) for name in model.parameters},
        counts,
    )
    if len(set(replicate_counts(inputs))) > 1:
        named = inputs.parameters | dict(zip(model.compartments, inputs.initial, strict=True))
        sizes = (f"{name} has {n}" for name in named for n in replicate_counts(named[name]))
        raise InputError(f"Arrays over replicates must be equally long, but {', '.join(sizes)}.")
    check_conditions(model, inputs.parameters)
    return inputs


def derived_values(
    model: Declaration, parameters: Mapping[str, Any], origin: np.datetime64 | None = None
) -> Resolved:
    return resolve(model, parameters, partial(as_arrays, model, origin=origin))


def bind_initial(model: Declaration, initial: Mapping[str, Any]) -> tuple[Any, ...]:
    check_model(model)
    initial = by_compartment(model, initial)
    return tuple(_count(model, name, initial.get(name)) for name in model.compartments)


def by_compartment(model: Declaration, initial: Mapping[str, Any]) -> dict[str, Any]:
    """The initial counts, with that of a staged whole in its first stage."""
    if not isinstance(initial, Mapping):
        raise InputError("`initial` must map compartments to counts, as in dict(S=762, I=1).")
    staged = [name for name, parts in model._wholes.items() if parts[0] in model.compartments]
    check_names("compartment", initial, (*model.compartments, *staged))
    twice = [name for name in staged if name in initial and {*model._wholes[name]} & {*initial}]
    if twice:
        raise InputError(f"`initial` has both {twice[0]} and one of its stages. Give either.")
    return {model._parts([name])[0]: count for name, count in initial.items()}


def bind_one(
    model: Declaration, parameters: Mapping[str, Any], state: Mapping[str, Any]
) -> tuple[dict[str, Any], Arrays]:
    """One replicate's parameters, and a count for every compartment, which may be any number."""
    if not isinstance(state, Mapping):
        raise InputError("`state` must map every compartment to its count, as in dict(S=9, I=1).")
    check_names("compartment", state, model.compartments)
    if missing := [name for name in model.compartments if name not in state]:
        raise InputError(f"`state` lacks {', '.join(missing)}. Give every compartment a count.")
    counts = tuple(jnp.asarray(state[name], float_type()) for name in model.compartments)
    for name, count in zip(model.compartments, counts, strict=True):
        if count.shape != model._shape:
            raise InputError(
                f"The count of {name!r} has shape {count.shape}, but the model declares "
                f"{model._shape or 'one number'}. For many replicates, use jax.vmap."
            )
    bound = bind(model, parameters, {}).parameters
    if replicate_counts(bound):
        raise InputError("This takes one value for each parameter. For many, use jax.vmap.")
    return bound, counts


def check_model(model: object) -> None:
    if not isinstance(model, Declaration):
        hint = " Call the function to get its model." if callable(model) else ""
        raise InputError(f"`model` must be a jaxepi.Model, such as jaxepi.sir().{hint}")


def check_parameter_names(model: Declaration, parameters: Mapping[str, Any]) -> None:
    if not isinstance(parameters, Mapping):
        raise InputError("`parameters` must map names to values, as in dict(beta=0.5, gamma=0.2).")
    check_names("parameter", parameters, model.parameters)
    if missing := [name for name in model.parameters if name not in parameters]:
        raise InputError(f"No value was given for {', '.join(missing)}. Every parameter needs one.")


def check_schedules(model: Declaration, parameters: Mapping[str, Any]) -> None:
    """Check the shapes in one replicate's schedules. It traces them, so call it while compiling."""
    levels_read_time(model, parameters)
    for part, schedule in parts_of(parameters):
        if isinstance(schedule, Alternating):
            continue
        schedule._check(f"The schedule for {part!r}")
        shape = jax.eval_shape(schedule.evaluate, 0.0, 0).shape
        name = part if part in parameters else part.partition(".")[0]
        if shape not in ((), model._parameter_shape(name)):
            raise _wrong_shape(f"Each value in the schedule for {part!r}", shape, model, name)


def is_valid(inputs: Inputs) -> Array:
    """What `bind` checks of values, for one replicate under a trace."""
    counts = jnp.stack(inputs.initial)
    checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(inputs.parameters)]
    checks += [((counts >= 0) & (counts < jnp.inf)).all()]
    checks += [(jnp.diff(times) >= 0).all() for times in breaks_in(inputs.parameters).values()]
    return jnp.stack(checks).all()


def as_floats(what: str, value: Any, origin: np.datetime64 | None = None) -> Any:
    """A float array: NumPy's if the value is concrete, and then checked to be finite.

    Durations become days, and so do dates if there is an `origin`.
    """
    if is_unknown(value):
        raise InputError(f"{what} is an unknown, which only a fit takes. Give a value here.")
    if is_marked(value):
        values = as_floats(what, value.values, origin)
        if values.ndim == 0 or len(values) == 0:
            raise InputError(f"{what} has no replicates. Give an array with at least one row.")
        return PerReplicate(values)
    if not isinstance(value, np.ndarray | float) and is_traced(value):
        return jnp.asarray(value, float_type())
    value = calendar.in_days(what.strip("`"), value)
    if origin is not None and calendar.is_date(value):
        value = calendar.days_since(origin, calendar.read_times(what, value))
    try:
        if value is None or calendar.is_date(value):
            raise TypeError
        array = np.asarray(value, float_type())
    except (TypeError, ValueError):
        dated = calendar.is_date(value) and np.asarray(value).dtype.kind != "U"
        fix = " A schedule takes dates only if `start` is a date." * dated
        raise InputError(f"{what} must be a number or an array, not {value!r}.{fix}") from None
    _require(what, array, np.isfinite(array), "be a finite number")
    return array


def _require(what: str, array: np.ndarray, holds: np.ndarray, rule: str) -> None:
    if not holds.all():
        index = tuple(int(i) for i in np.argwhere(~holds)[0])
        place = f" at index {', '.join(map(str, index))}" if index else ""
        raise InputError(f"{what} is {array[index]:g}{place}, but must {rule}.")


def as_arrays(model: Declaration, name: str, value: Any, origin: np.datetime64 | None) -> Any:
    """An entry of `parameters`, declared or not, with floats in the order of the strata."""
    what, axes = f"The parameter {name!r}", model._axes.get(name)
    if name in model._examples:
        tree = as_tree(value).with_reals(lambda path, x: as_floats(f"{name}{path}", x))
        check_like(name, tree, model._examples[name])
        return tree
    if isinstance(value := from_foreign(value), Sparse):
        value = Sparse(as_floats(what, value.values), value.pattern)
        kept = axes is None or model._parameter_shape(name) == (value.pattern.size,) * 2
        return value if kept else value.whole()
    if isinstance(value, Alternating):
        return value._map(lambda side: _side(model, name, side, origin))
    if isinstance(value, Dated):
        value = value._as_schedule(origin, name)
    if not isinstance(value, Schedule):
        if not callable(value) or is_unknown(value):
            timing = axes is None or any(f.times == name for f in _named_pulses(model))
            return as_floats(
                what, by_label(what, value, axes, model.strata), origin if timing else None
            )
        value = Varying(value)
    what = f"A value in the schedule for {name!r}"

    def floats(leaf: Any) -> Any:
        timing = any(
            leaf is x for x in (getattr(value, "times", None), getattr(value, "jumps", None))
        )
        return as_floats(what, leaf if timing else by_label(what, leaf, axes, model.strata), origin)

    schedule = value._with_floats(floats)
    _check_order(name, schedule.break_times())
    return schedule


def _side(model: Declaration, name: str, value: Any, origin: np.datetime64 | None) -> Any:
    """One of a trigger's two values."""
    value = as_arrays(model, name, value, origin)
    value = value.whole() if isinstance(value, Sparse) else value
    if isinstance(value, Schedule) or name not in model.parameters:
        return value
    return _shaped(f"A Triggered value of {name!r}", value, model, name)


def _named_pulses(model: Declaration) -> list[Any]:
    return [flow for flow in model._of_kind("pulse").values() if isinstance(flow.times, str)]


def _parameter(model: Declaration, name: str, value: Any, origin: np.datetime64 | None) -> Any:
    value = as_arrays(model, name, value, origin)
    if name in model._examples or isinstance(value, Schedule | Sparse):
        if isinstance(value, Schedule) and any(f.times == name for f in _named_pulses(model)):
            raise InputError(f"{name!r} holds the times of a pulse. Give days, not a schedule.")
        return value
    value = _shaped(f"The parameter {name!r}", value, model, name)
    if len(shape := model._parameter_shape(name)) != 2:
        return value
    if any(flow.moves == name for flow in model.flows.values()):
        return sparsely(value, max(shape[0], shape[0] ** 2 * _MOST_FILLED))
    wide = name in model._mixing and shape[0] >= _LEAST_SPARSE_MIXING
    return sparsely(value, shape[0] ** 2 * _MOST_FILLED) if wide else value


def _check_order(name: str, times: Any) -> None:
    if is_traced(times):
        return
    times = map_marked(np.asarray, times)
    if isinstance(times, tuple | list) and times:
        times = np.stack(np.broadcast_arrays(*times), axis=-1)
    if np.ndim(times) and (np.diff(times) < 0).any():
        raise InputError(f"The times in the schedule for {name!r} are not sorted. Sort them.")


def _count(model: Declaration, name: str, value: Any) -> Any:
    if value is None:
        return np.zeros(model._shape, float_type())
    what = f"The initial count of {name!r}"
    count = _shaped(
        what, as_floats(what, by_label(what, value, tuple(model.strata), model.strata)), model, None
    )
    array = count.values if is_marked(count) else count
    if isinstance(array, np.ndarray):
        _require(what, array, array >= 0, "not be negative")
        if array.shape == () and array == 0:
            return np.zeros(model._shape, float_type())
    if array.shape[is_marked(count) :] != model._shape:
        raise InputError(f"{what} is one number, but needs one for each stratum: {model._shape}.")
    return count


def _shaped(what: str, value: Any, model: Declaration, parameter: str | None) -> Any:
    wanted = model._shape if parameter is None else model._parameter_shape(parameter)
    shape = value.values.shape[1:] if is_marked(value) else value.shape
    if shape in ((), wanted):
        return value
    if len(shape) == 1 and not (is_marked(value) or wanted or model.strata):
        return as_floats(what, PerReplicate(value))
    raise _wrong_shape(what, shape, model, parameter)


def _wrong_shape(
    what: str, shape: tuple[int, ...], model: Declaration, name: str | None
) -> InputError:
    wanted = model._shape if name is None else model._parameter_shape(name)
    by_stratum = f" To vary it by stratum, declare its axes in the model: {name}=(...)."
    return InputError(
        f"{what} has shape {shape}, but the model declares {wanted or 'one number'}. If the first "
        "axis is over replicates, wrap the array in jaxepi.PerReplicate."
        + (by_stratum if name and model.strata and not wanted else "")
    )


def check_conditions(model: Declaration, parameters: Mapping[str, Any]) -> None:
    """Raise for any broken rule that shows in values not being traced. Takes bound parameters."""
    known = {name: value for name, value in parameters.items() if not is_traced(value)}
    for name in filter(known.__contains__, model.proportions):
        for values in _extremes(map_marked(np.asarray, known[name])):
            if (wrong := values[(values < 0) | (values > 1)]).size:
                raise InputError(
                    f"The parameter {name!r} is {wrong[0]:g}, but it is a proportion and must "
                    "lie between 0 and 1. Write 30% as 0.3."
                )
    for rule, names in model._condition_reads.items():
        if not set(names) <= set(known) - set(model._examples):
            continue
        # Each value of one schedule meets the constants. Two may never take theirs together.
        varying = [known[name] for name in names if isinstance(known[name], Schedule)]
        if len(varying) <= 1 and all(map(_is_listed, varying)):
            by_entry = isinstance(model._conditions[rule], NotNegative)
            _check_rule(model, rule, {n: _with_cases_last(known[n], by_entry) for n in names})
        elif isinstance(model._conditions[rule], NotNegative):
            for values in _extremes(map_marked(np.asarray, known[names[0]])):
                _check_rule(model, rule, {names[0]: values})


def conditions_hold(model: Declaration, values: Mapping[str, Array]) -> Array:
    """The same rules under a trace, for one replicate's values at one time."""
    checks = [(values[name] >= 0) & (values[name] <= 1) for name in model.proportions]
    checks += [test(Named("parameter", values)) for test in model._conditions.values()]
    # Not an empty array: JAX 0.11.2 crashes on one that a sharded program leaves unread.
    return functools.reduce(jnp.logical_and, map(jnp.all, checks), jnp.bool_(True))


def _extremes(value: Any) -> Iterator[np.ndarray]:
    """Values that a parameter takes, among them its least and greatest where they are known."""
    if isinstance(value, Steps | Interpolated):
        entries = value.values if isinstance(value.values, tuple) else (value.values,)
        yield from map(np.ravel, entries)
    elif isinstance(value, Alternating):
        yield from (*_extremes(value.before), *_extremes(value.after))
    elif isinstance(value, Decay):
        yield np.ravel(value.value)
    elif isinstance(value, Seasonal):
        mean, amplitude = np.transpose(value.mean), np.transpose(value.amplitude)
        yield from (np.ravel(mean * (1 + sign * amplitude)) for sign in (1, -1))
    elif not isinstance(value, Schedule):
        yield np.ravel(value)


def _is_listed(schedule: Schedule) -> bool:
    values = schedule.values if isinstance(schedule, Steps | Interpolated) else None
    return isinstance(values, np.ndarray) and values.ndim > 0


def _with_cases_last(value: Any, by_entry: bool) -> np.ndarray:
    """Two more axes: the replicate, and the place in a schedule's list."""
    if isinstance(value, Sparse):
        value = value.values if by_entry else value.whole()
    if isinstance(value, Steps | Interpolated):
        return np.moveaxis(value.values, 0, -1)[..., None, :]
    if is_marked(value):
        return np.moveaxis(value.values, 0, -1)[..., None]
    return np.asarray(value)[..., None, None]


def _check_rule(model: Declaration, rule: str, values: dict[str, np.ndarray]) -> None:
    with np.errstate(all="ignore"):
        holds = model._conditions[rule](Named("parameter", values))
    if is_traced(holds) or np.all(holds):
        return
    holds, *arrays = np.broadcast_arrays(holds, *values.values())
    found = (f"{name} is {a[~holds][0]:g}" for name, a in zip(values, arrays, strict=True))
    raise InputError(f"In the {model.name} model, {rule}. Here {' and '.join(found)}.")
