"""Write a model with a few strata as one with none, such as `I[child]` and `I[adult]`."""

import itertools
from collections import UserDict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.data.accepting import as_cases
from jaxepi.errors import InputError, check_names
from jaxepi.inference.augmentation.inputs.events import Events, is_bare
from jaxepi.inference.problem.building import Statement
from jaxepi.inference.problem.labels import Labels
from jaxepi.inference.problem.unknowns import element_names
from jaxepi.models import dynamics
from jaxepi.models.free import is_prior, is_unknown
from jaxepi.models.inputs import bind_initial
from jaxepi.models.model import Model, made_from
from jaxepi.models.named import Named
from jaxepi.models.strata.labels import by_label, is_labelled
from jaxepi.observation.observed import Observed
from jaxepi.simulation.chain.likelihood import check_plain_flows

_MOST_FLOWS = 16  # In all strata. Each has its own code in a sweep.


def without_strata(
    model: Model, parameters: Mapping[str, Any], initial: Mapping[str, Any]
) -> tuple[Model, dict[str, Any], dict[str, Any]]:
    """An array with unknowns becomes a parameter for each entry, since each is updated alone."""
    check_plain_flows(model)
    if (count := len(model.flows) * len(_names(model, ""))) > _MOST_FLOWS:
        raise InputError(
            f"A reconstruction takes {_MOST_FLOWS} flows in all strata, and {count} need another "
            "algorithm. Merge some strata, or use jaxepi.sample with method='binomial'."
        )
    values, split = {}, []
    for name, value in parameters.items():
        what, axes = f"The parameter {name!r}", model._axes.get(name)
        ordered = partial(by_label, what, axes=axes, strata=model.strata)
        value = jax.tree.map(ordered, value, is_leaf=lambda x: is_labelled(x) or is_unknown(x))
        if (entries := _entries(model, name, value)) is None:
            values[name] = value
        else:
            values |= dict(zip(_names(model, name, model._axes[name]), entries, strict=True))
            split.append(name)
    flat = made_from(model, _flattened, tuple(split))
    counts = np.ravel(bind_initial(model, initial))
    return flat, values, dict(zip(flat.compartments, counts, strict=True))


def events_by_stratum(model: Model, events: Mapping[str, Any]) -> dict[str, Any]:
    """From a table for each flow, or from a dict with an entry for each stratum."""
    labels, flat = [name[1:-1] for name in _names(model, "")], dict[str, Any]()
    check_names("flow", events, model.flows)
    for flow, given in events.items():
        if not isinstance(given, Mapping):
            table = given.dated if isinstance(given, Events) else given
            bare = is_bare(table)
            rows: Any = table if bare or table is None else as_cases(table)
            in_order = bare and np.shape(rows)[:-1] == (len(labels),)
            groups = labels if in_order else getattr(rows, "groups", None)
            if groups is None or getattr(given, "total", None) is not None:
                raise InputError(
                    f"With strata, the events of {flow!r} need a series, and any total, for each. "
                    f"Give a table, or a dict such as {{{labels[0]!r}: counts}}."
                )
            each = {x: rows[i if bare else x] for i, x in enumerate(groups)}
            partly = isinstance(given, Events)
            given = {x: replace(given, dated=y) if partly else y for x, y in each.items()}
        check_names("stratum", map(str, given), labels)
        flat |= {f"{flow}[{label}]": x for label, x in given.items()}
    return flat


def statement_without_strata(statement: Statement) -> Statement:
    if not (model := statement.labels.model).strata:
        return statement
    flat, parameters, initial = without_strata(model, statement.parameters, statement.initial)  # type: ignore[arg-type]

    def of_one_stratum(one: Observed, chosen: Mapping[str, Any]) -> Observed:
        if any(len(chosen.get(axis, labels)) != 1 for axis, labels in model.strata.items()):
            raise InputError(
                f"A reconstruction takes a series for each stratum, but {one._name!r} adds up "
                "several. That needs another algorithm: use jaxepi.sample with method='binomial'."
            )
        label = ", ".join(str(chosen.get(axis, labels)[0]) for axis, labels in model.strata.items())
        parts = tuple(f"{x}[{label}]" for x in model._parts(one._parts))
        return one._with(_parts=parts, _stratum={})

    observed = tuple(
        of_one_stratum(band, {**one._stratum, **({one._by: members} if one._by else {})})
        for one in statement.observed
        for band, members in itertools.zip_longest(one._each_band(), one._members.values())
    )
    statement = replace(statement, parameters=parameters, initial=initial)
    return replace(statement, observed=observed, labels=Labels(flat, ()))


def _names(model: Model, name: str, axes: Any = None) -> list[str]:
    labels = [model.strata[x] if isinstance(x, str) else range(x) for x in axes or model.strata]
    return element_names(((name, tuple(map(len, labels))),), {name: labels})


def _entries(model: Model, name: str, value: Any) -> list[Any] | None:
    """Of a declared array that holds unknowns: a list of them, or one prior expanded."""
    if not model._axes.get(name):
        return None
    shape = model._parameter_shape(name)
    if is_prior(value) and value.shape() == shape and hasattr(value, "base_dist"):
        return [value.base_dist] * int(np.prod(shape))
    if not isinstance(value, list | tuple) or len(value) != shape[0]:
        return None
    for _ in shape[1:]:
        value = list(itertools.chain(*value))
    return list(value) if len(value) == np.prod(shape) and not all(map(_is_number, value)) else None


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number)


class _Gathered(UserDict[str, Any]):
    """It reads its entries only when they are asked for, so that each rate shows what it needs."""

    def __getitem__(self, name: str) -> Any:
        return self.data[name]()


def _flattened(model: Model, split: tuple[str, ...]) -> Model:
    def stacked(source: Named, name: str, axes: Any = None) -> Any:
        shape = model._parameter_shape(name) if axes else model._shape
        entries = jnp.broadcast_arrays(*(source[x] for x in _names(model, name, axes)))
        return jnp.stack(entries).reshape(shape + entries[0].shape)  # Conditions see many cases.

    def values(p: Named) -> _Gathered:
        whole = {name: partial(p._held, name) for name in model.parameters}
        gathered = {name: partial(stacked, p, name, model._axes[name]) for name in split}
        return _Gathered(whole | gathered)

    def population(x: Named) -> Any:
        return dynamics.population(model, tuple(stacked(x, c) for c in model.compartments))

    def rate(flow: str, index: int, t: Any, x: Named, p: Named) -> Any:
        counts = {c: partial(stacked, x, c) for c in model.compartments}
        counts["N"] = partial(population, x)
        rates = model._rate(flow, t, _Gathered(counts), values(p))  # type: ignore[arg-type]
        return jnp.broadcast_to(rates, model._shape).ravel()[index]

    def parts(names: Any) -> tuple[str, ...]:
        return tuple(part for name in names for part in _names(model, name))

    flows = {
        name + label: flow._changed(
            source=flow.source and flow.source + label,
            target=flow.target and flow.target + label,
            rate=partial(rate, name, index),
        )
        for name, flow in model.flows.items()
        for index, label in enumerate(_names(model, ""))
    }
    own = {x: _names(model, x, model._axes[x]) if x in split else [x] for x in model.parameters}
    shapes = {y: () if x in split else model._parameter_shape(x) for x in own for y in own[x]}
    conditions = {
        rule: lambda p, test=test: test(Named("parameter", values(p)))
        for rule, test in model._conditions.items()
    }
    flat = Model(
        flows,
        shapes | {name: x.whole() for name, x in model._examples.items()},
        compartments=parts(model.compartments),
        outside=parts(model.outside),
        proportions=[y for x in model.proportions for y in own[x]],
        conditions=conditions,
        infected=model._infected and parts(model._infected),
        name=model.name,
    )
    wholes = (*model.compartments, *model.flows, *model._wholes)
    return flat._with(_wholes={name: parts(model._parts([name])) for name in wholes})
