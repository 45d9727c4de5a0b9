"""Repeat a model over ages or places, and couple the copies by a contact matrix."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary

from jaxepi.errors import InputError, check_names
from jaxepi.models.declaration import as_tuple, stratum_labels
from jaxepi.models.inputs import check_model
from jaxepi.models.inspection.reads import reads
from jaxepi.models.model import Model
from jaxepi.models.strata_rates import RateByStratum

_MOST_CHILDREN = 32


def stratify(
    model: Model,
    strata: Mapping[str, Sequence[object]],
    *,
    varying: Sequence[str] = (),
    contacts: str = "contacts",
    mixing: Sequence[str] | None = None,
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
        contacts: The matrix's name. A second axis needs a second name.
        mixing: The flows that contacts drive. The default is the new infections, and any flow
            from the same source whose rate reads all that theirs does, such as contact tracing.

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
    if not isinstance(contacts, str):
        raise InputError(
            "`contacts` is the name of the new parameter. Give the matrix with the other "
            "parameters, when you simulate or fit."
        )
    if contacts in model.parameters:
        raise InputError(f"The model already has {contacts!r}. Pass another name as `contacts`.")
    check_names("parameter", as_tuple(varying), model.parameters)
    if trees := [name for name in as_tuple(varying) if name in model._examples]:
        raise InputError(f"{trees[0]!r} is a tree, which every stratum shares. Vary a number.")
    if mixing is not None:
        check_names("flow", mixing := as_tuple(mixing), model.flows)
    labels = stratum_labels(axis, labels)
    return _stratified(model, axis, labels, frozenset(as_tuple(varying)), contacts, mixing)


_children: WeakKeyDictionary[Model, Callable[..., Model]] = WeakKeyDictionary()


def _stratified(model: Model, *arguments: Any) -> Model:
    """The same object for the same arguments, kept only as long as `model` is."""
    if model not in _children:
        _children[model] = lru_cache(_MOST_CHILDREN)(partial(_repeated, model._stand_in()))
    return _children[model](*arguments)


def _repeated(
    model: Model,
    axis: str,
    labels: tuple[str, ...],
    varying: frozenset[str],
    contacts: str,
    mixing: tuple[str, ...] | None,
) -> Model:
    driven = _driven_by_contact(model) if mixing is None else mixing
    flows = {}
    for name, flow in model.flows.items():
        matrix = contacts if name in driven else None
        reads_state = bool(reads(model)[name].counts)
        flows[name] = replace(
            flow, rate=RateByStratum(model, name, flow, varying, matrix, reads_state)
        )
    axes = {name: own + (axis,) * (name in varying) for name, own in model._axes.items()}
    rule = f"no entry of {contacts} may be negative"
    return Model(
        flows,
        axes | model._examples | {contacts: (axis, axis)},
        compartments=model.compartments,
        strata={**model.strata, axis: labels},
        outside=model.outside,
        proportions=model.proportions,
        conditions={**model._conditions, rule: lambda p: p[contacts] >= 0},
        infected=model._infected,
        name=f"{model.name} by {axis}",
    )._made_by(_stratified, model, axis, labels, varying, contacts, mixing)


def _driven_by_contact(model: Model) -> tuple[str, ...]:
    infections = {n: f for n, f in model.flows.items() if f.new_infection and f.source is not None}
    if not infections:
        raise InputError(
            "No flow out of a compartment is marked `new_infection=True`, so the contact matrix "
            "would drive nothing. Mark one, or name the flows in `mixing`."
        )

    def within(inner: str, outer: str) -> bool:
        return all(map(frozenset.issubset, reads(model)[inner], reads(model)[outer]))

    return tuple(
        name
        for name, flow in model.flows.items()
        if any(f.source == flow.source and within(n, name) for n, f in infections.items())
    )
