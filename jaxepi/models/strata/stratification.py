"""Repeat a model over ages or places, and couple the copies by a contact matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.errors import InputError, check_names
from jaxepi.models.declaration import NotNegative, as_tuple, stratum_labels
from jaxepi.models.flows import Flow, as_declared, everyone
from jaxepi.models.inputs import as_floats, check_model
from jaxepi.models.inspection.thresholds import reads
from jaxepi.models.model import Model, made_from
from jaxepi.models.roles import roles
from jaxepi.models.strata.labels import is_labelled, labels_of, places_of
from jaxepi.models.strata.rates import RateByStratum
from jaxepi.runtime.tracing import is_traced


def stratify(
    model: Model,
    strata: Mapping[str, Sequence[object]],
    *,
    varying: Sequence[str] = (),
    contacts: str | None = "contacts",
    mixing: Sequence[str] | None = None,
    moves: str | None = None,
    births: object = None,
) -> Model:
    """Split every compartment of any model by one more axis, which comes last in every shape.

    The new parameter `contacts` is a matrix whose entry `[i, j]` weighs the contacts that one
    person in stratum i has with stratum j. A mixing flow's rate in stratum i is the sum over j of
    that entry times the original rate in stratum j. For SIR this is
    `beta * contacts @ (I / N)`, so R0 is `beta / gamma` times the matrix's spectral radius.

    Args:
        model: The model to repeat. It may have strata already.
        strata: The axis and its labels, such as `dict(age=["child", "adult"])`.
        varying: Parameters that take a value for each stratum. In a mixing flow the value is
            that of the stratum met, so a varying `beta` is its infectiousness. For
            susceptibility, scale the matrix's rows.
        contacts: The matrix's name. A second axis needs a second name. With `None`, people meet
            only their own stratum.
        mixing: The flows that contacts drive. The default is the new infections, and any flow
            from the same source whose rate reads all that theirs does, such as contact tracing.
        moves: The name of one more matrix, such as `"ageing"`, whose entry `[i, j]` is the daily
            rate at which each person in stratum i moves to stratum j. Those `outside` stay.
        births: The label of the stratum that all births enter. By default each has its own.

    Returns:
        A model. Equal arguments give the same object, so its compiled programs are reused.
    """
    check_model(model)
    if not isinstance(strata, Mapping) or len(strata) != 1:
        raise InputError(
            "`strata` must name one axis, as in dict(age=['child', 'adult']). For a second axis, "
            "stratify the result again."
        )
    ((axis, labels),) = strata.items()
    if axis in model.strata:
        raise InputError(f"The model is already split by {axis!r}. Name another axis.")
    for option, name in dict(contacts=contacts, moves=moves).items():
        if not isinstance(name, str | None):
            raise InputError(
                f"`{option}` is the name of the new parameter. Give the matrix with the other "
                "parameters, when you simulate or fit."
            )
        if name in model.parameters or (option == "moves" and name and name == contacts):
            raise InputError(f"The model already has {name!r}. Pass another name as `{option}`.")
    check_names("parameter", as_tuple(varying), model.parameters)
    if trees := [name for name in as_tuple(varying) if name in model._examples]:
        raise InputError(f"{trees[0]!r} is a tree, which every stratum shares. Vary a number.")
    if mixing is not None:
        check_names("flow", mixing := as_tuple(mixing), model.flows)
    labels = stratum_labels(axis, labels)
    if births is not None:
        check_names(axis, [str(births)], labels)
    entry = None if births is None else labels.index(str(births))
    how = (frozenset(as_tuple(varying)), contacts, mixing, moves, entry)
    return made_from(model, repeated, axis, labels, *how)


def repeated(
    model: Model,
    axis: str,
    labels: tuple[str, ...],
    varying: frozenset[str],
    contacts: str | None,
    mixing: tuple[str, ...] | None,
    moves: str | None,
    entry: int | None,
) -> Model:
    driven = model._parts(mixing or ())
    if contacts and mixing is None:
        driven = _driven_by_contact(model)
    births, flows = () if entry is None else _births(model), {}
    for name, flow in as_declared(model.flows).items():
        read, matrix = reads(model)[name], contacts if name in driven else None
        rate = RateByStratum(model, name, flow, varying, matrix, bool(read.counts))
        if name in births:
            rate = replace(rate, entry=entry, pooled=bool(read.counts or read.parameters & varying))
        flows[name] = flow._changed(rate=rate)
    wholes = dict(model._wholes)
    if moves:
        moving = [name for name in model.compartments if name not in model.outside]
        if taken := [name for c in moving if (name := f"{moves}_{c}") in flows]:
            raise InputError(f"The model already has the flow {taken[0]!r}. Rename `moves`.")
        flows |= {f"{moves}_{c}": Flow(c, c, everyone, moves=moves) for c in moving}
        for name, parts in model._wholes.items():
            for end in ("", "_in") * (parts[0] in moving):
                wholes[f"{moves}_{name}{end}"] = tuple(f"{moves}_{part}{end}" for part in parts)
    axes = {name: own + (axis,) * (name in varying) for name, own in model._axes.items()}
    rules = {f"no entry of {contacts} may be negative": NotNegative(contacts)} if contacts else {}
    return Model(
        flows,
        axes | model._examples | {name: (axis, axis) for name in (contacts, moves) if name},
        compartments=model.compartments,
        strata={**model.strata, axis: labels},
        outside=model.outside,
        proportions=model.proportions,
        conditions={**model._conditions, **rules},
        infected=model._infected,
        name=f"{model.name} by {axis}",
    )._with(
        _wholes=wholes,
        _notes=model._notes,
        _mixing=model._mixing + ((contacts,) if contacts else ()),
    )


def _births(model: Model) -> list[str]:
    """The flows from outside, other than imported infections."""
    infected = roles(model).infected if any(f.new_infection for f in model.flows.values()) else ()
    found = [
        name
        for name, flow in model.flows.items()
        if flow._kind == "plain" and flow.source is None and flow.target not in infected
    ]
    if not found:
        raise InputError(f"The model {model.name!r} has no births. Leave out `births`.")
    return found


def _driven_by_contact(model: Model) -> tuple[str, ...]:
    infections = {n: f for n, f in model.flows.items() if f.new_infection and f.source is not None}
    if not infections:
        raise InputError(
            "No flow out of a compartment is marked `new_infection=True`, so the contact matrix "
            "would drive nothing. Mark one, name the flows in `mixing`, or give contacts=None."
        )

    def within(inner: str, outer: str) -> bool:
        return all(map(frozenset.issubset, reads(model)[inner], reads(model)[outer]))

    return tuple(
        name
        for name, flow in model.flows.items()
        if flow._kind == "plain"
        and any(f.source == flow.source and within(n, name) for n, f in infections.items())
    )


def reciprocal(contacts: Any, population: Any) -> Any:
    """The matrix in which group i has as many contacts in all with j as j has with i.

    It is `(C[i, j] N[i] + C[j, i] N[j]) / (2 N[i])` (Wallinga et al. 2006).

    Args:
        contacts: The daily contacts of one person in each row's group with each column's, shape
            `(group, group)`.
        population: The people in each group, shape `(group,)`. Labels are matched.

    Returns:
        A matrix of the same type and labels as `contacts`.
    """
    matrix, people = as_floats("`contacts`", contacts), as_floats("`population`", population)
    if people.ndim != 1 or matrix.shape != people.shape * 2:
        raise InputError(
            f"`contacts` has shape {matrix.shape} and `population` {people.shape}. Give a square "
            "matrix, and a number for each of its rows."
        )
    columns = np.arange(len(people))
    rows, across = (x for _, x in labels_of(contacts)) if is_labelled(contacts) else (None, None)
    if rows and across:
        columns = places_of("The head of `contacts`", across, rows, "its rows")
    if (rows or across) and is_labelled(population) and (own := labels_of(population)[0][1]):
        people = people[places_of("`population`", own, rows or across or (), "`contacts`")]
    if not is_traced((matrix, people)) and (matrix.min() < 0 or people.min() <= 0):
        raise InputError("`population` must be positive in each group, and no contacts negative.")
    totals = matrix[:, columns] * people[:, None]
    found = ((totals + totals.T) / (2 * people[:, None]))[:, np.argsort(columns)]
    if not is_labelled(contacts):
        return jnp.asarray(found) if is_traced(found) else found
    if hasattr(contacts, "iloc"):
        return type(contacts)(found, contacts.index, contacts.columns)
    return contacts.copy(data=found)
