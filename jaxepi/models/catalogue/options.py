"""The options that the standard models share. Each one turns a draft into a new draft."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax.numpy as jnp

from jaxepi.errors import InputError, check_count
from jaxepi.models.flows import Flow
from jaxepi.models.model import Model
from jaxepi.models.staging import staged
from jaxepi.runtime.memory import check_room

Exit = tuple[str, str, str]
"""A way out of I: the flow's name, its target and its rate."""


@dataclass(frozen=True)
class Options:
    latent_stages: int = 1
    infectious_stages: int = 1
    density_dependent: bool = False
    per_contact: bool = False
    vital_dynamics: bool = False
    recruitment: bool = False
    disease_deaths: bool = False
    waning: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name.endswith("_stages"):
                check_count(name, value)
                check_room(name, value, 10**6)
            elif value not in (True, False):
                raise InputError(
                    f"`{name}` is True or False, not {value!r}. It only shapes the model: give "
                    "rates with the other parameters, when you simulate or fit."
                )


@dataclass(frozen=True)
class Outline:
    """S → (E →) I, and the ways out of I."""

    name: str
    exits: tuple[Exit, ...] = ()
    latent: bool = False


@dataclass(frozen=True)
class _Draft:
    flows: dict[str, Flow]
    parameters: tuple[str, ...]

    def plus(self, flows: dict[str, Flow], *parameters: str) -> "_Draft":
        return replace(self, flows=self.flows | flows, parameters=self.parameters + parameters)

    def compartments(self) -> list[str]:
        ends = (end for flow in self.flows.values() for end in (flow.source, flow.target))
        return [end for end in dict.fromkeys(ends) if end is not None]


@cache
def standard(outline: Outline, options: Options) -> Model:
    draft = _infection("E" if outline.latent else "I", options)
    if outline.latent:
        draft = draft.plus(dict(onset=Flow("E", "I", _constant("sigma"))), "sigma")
    for name, target, rate in outline.exits:
        draft = draft.plus({name: Flow("I", target, _constant(rate))}, rate)
    if options.waning:
        draft = draft.plus(dict(waning=Flow("R", "S", _constant("omega"))), "omega")
    if options.disease_deaths:
        draft = draft.plus(dict(disease_death=Flow("I", "D", _constant("delta"))), "delta")
    if turnover := options.vital_dynamics or options.recruitment:
        draft = _turnover(draft, options.recruitment)
    dead = "D" in draft.compartments() and (turnover or options.disease_deaths)
    model = Model(
        draft.flows,
        draft.parameters,
        outside=["D"] if dead else [],
        proportions=["c"] if options.per_contact else [],
        name=outline.name,
    )
    stages = dict(I=options.infectious_stages) | (
        {"E": options.latent_stages} if outline.latent else {}
    )
    deaths = ["disease_death"] * options.disease_deaths
    return staged(model, throughout=deaths, **stages)._made_by(standard, outline, options)


def births_and_deaths(living: list[str], rate: str = "mu") -> dict[str, Flow]:
    """Births into S that balance the deaths from every living compartment."""
    deaths = {f"death_{name}": Flow(name, None, _constant(rate)) for name in living}
    return dict(birth=Flow(None, "S", lambda t, x, p: p[rate] * x.N)) | deaths


def _constant(name: str) -> Callable[[Any, Any, Any], Any]:
    return lambda t, x, p: p[name]


def _infection(target: str, options: Options) -> _Draft:
    def force(t: Any, x: Any, p: Any) -> Any:
        pressure = (-p.kappa * jnp.log1p(-p.c) if options.per_contact else p.beta) * x.I
        return pressure if options.density_dependent else pressure / x.N

    parameters = ("kappa", "c") if options.per_contact else ("beta",)
    return _Draft(dict(infection=Flow("S", target, force, new_infection=True)), parameters)


def _turnover(draft: _Draft, recruitment: bool) -> _Draft:
    rate = "mu0" if "mu" in draft.parameters else "mu"
    flows = births_and_deaths([name for name in draft.compartments() if name != "D"], rate)
    if not recruitment:
        return draft.plus(flows, rate)
    return draft.plus(flows | dict(birth=Flow(None, "S", _constant("Pi"))), rate, "Pi")
