"""What a saved trajectory keeps of its model: names and structure, but no code."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxepi.errors import InputError
from jaxepi.models.flows import Flow
from jaxepi.models.model import Model
from jaxepi.models.roles import roles

Roles = tuple[Sequence[str], Sequence[str]]


@dataclass(eq=False)
class _MissingRate:
    roles: Roles
    declared: bool = False

    def __call__(self, t: Any, x: Any, p: Any) -> float:
        if self.declared:
            raise InputError(
                "This model came from a saved result, and rate functions are not saved. Use the "
                "original model."
            )
        return 0.0


def infection_roles(model: Model) -> Roles:
    """The infectious and the infected compartments, or none if the model has no infection."""
    if isinstance(rate := next(iter(model.flows.values())).rate, _MissingRate):
        return rate.roles
    try:
        return roles(model).infectious, roles(model).infected
    except InputError:
        return (), ()


def describe(model: Model) -> str:
    return json.dumps(
        dict(
            flows={name: [f.source, f.target, f.new_infection] for name, f in model.flows.items()},
            parameters=dict(model._axes),
            compartments=model.compartments,
            strata=dict(model.strata),
            outside=model.outside,
            name=model.name,
            roles=infection_roles(model),
        )
        | (dict(wholes=model._wholes) if model._wholes else {})
    )


def restore(description: str) -> Model:
    parts = json.loads(description)
    rate = _MissingRate(parts.pop("roles"))
    flows = {
        name: Flow(source, target, rate, new_infection=infects)
        for name, (source, target, infects) in parts.pop("flows").items()
    }
    wholes = {name: tuple(stages) for name, stages in parts.pop("wholes", {}).items()}
    model = Model(flows, **parts)._with(_wholes=wholes)
    rate.declared = True
    return model
