"""Stays of any shape: split a compartment into stages that people pass through in turn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxepi.errors import InputError, check_count, check_names
from jaxepi.models.declaration import as_tuple
from jaxepi.models.dynamics import DRAINING_DAYS, sum_of
from jaxepi.models.flows import Flow, Pulse, Rate, as_declared
from jaxepi.models.inputs import check_model
from jaxepi.models.model import Model, made_from
from jaxepi.models.named import Named
from jaxepi.models.stays import Shape, Stay, erlang, matching
from jaxepi.models.strata.stratification import repeated
from jaxepi.runtime.memory import check_room

Stages = tuple[tuple[str, tuple[str, ...]], ...]


def staged(model: Model, /, *, throughout: Sequence[str] = (), **stages: int | Shape) -> Model:
    """Give compartments of any model a stay of another shape, as in `staged(model, E=3, I=2)`.

    I becomes I1 and I2. The mean stay is kept, and so is each exit's share of those who leave. The
    whole is still `x.I` in a rate and `run["I"]` in a result, and an initial count goes into I1.

    A distribution, as in `I=scipy.stats.weibull_min(2)`, gives only the shape: the rates still set
    the mean. It gets a phase-type stay with enough stages to bring the area between the two
    survival curves within 2% of the mean. Printing the model shows how close it is.

    Args:
        model: The model to change.
        throughout: Exits that act on every stage alike, and so compete with the stay. Pulses,
            moves, infections and flows of people a day always do. So do flows with no target,
            such as natural deaths, unless there is no other exit.
        **stages: For each compartment, the number of stages of an Erlang stay, or a SciPy or
            NumPyro distribution.

    Returns:
        A model. Equal arguments give the same object, so its compiled programs are reused.

    Raises:
        InputError: If 30 stages cannot match a shape, as when its sd is below 15% of its mean.
    """
    check_model(model)
    check_names("compartment", stages, model.compartments)
    check_names("flow", as_tuple(throughout), model.flows)
    stays = tuple((name, _stay(name, given)) for name, given in stages.items())
    stays = tuple((name, stay) for name, stay in stays if stay.stages > 1)
    return made_from(model, _staged, stays, as_tuple(throughout)) if stays else model


def _stay(name: str, given: int | Shape) -> Stay:
    if hasattr(given, "cdf"):
        return matching(name, given)
    check_count(name, given)
    check_room(name, given, 10**6)
    return erlang(int(given))


def _staged(
    model: Model, stays: tuple[tuple[str, Stay], ...], throughout: tuple[str, ...]
) -> Model:
    if model._recipe and model._recipe[1][1:2] == (repeated,):
        base, _, *how = model._recipe[1]
        within = tuple(name for name in throughout if name in base.flows)
        return made_from(made_from(base, _staged, stays, within), repeated, *how)
    flows, wholes = _flows(as_declared(model.flows), dict(stays), throughout)
    notes = (f"{name} has {stay.stages} stages: {stay.note}" for name, stay in stays if stay.note)

    def split(names: Sequence[str]) -> tuple[str, ...]:
        return tuple(part for name in names for part in wholes.get(name, (name,)))

    return Model(
        flows,
        {**model._axes, **model._examples},
        compartments=split(model.compartments),
        strata=model.strata,
        outside=split(model.outside),
        proportions=model.proportions,
        conditions=model._conditions,
        infected=None if model._infected is None else split(model._infected),
        name=model.name,
    )._with(
        _wholes={name: split(old) for name, old in model._wholes.items()} | wholes,
        _mixing=model._mixing,
        _notes=(*model._notes, *notes),
    )


def _flows(
    flows: Mapping[str, Flow], stays: dict[str, Stay], throughout: tuple[str, ...]
) -> tuple[dict[str, Flow], dict[str, tuple[str, ...]]]:
    """The new flows, and the parts of each compartment or flow that is now a whole."""
    parts = {name: tuple(f"{name}{i + 1}" for i in range(x.stages)) for name, x in stays.items()}
    ending = {name: _ending(flows, name, throughout) for name in parts}
    stages, wholes = tuple(parts.items()), dict(parts)
    found: list[tuple[str, Flow]] = []
    seeing = {id(flow.rate): _OfWholes((flow.rate,), stages) for flow in flows.values()}
    for name, flow in flows.items():
        target = parts[flow.target][0] if flow.target in parts else flow.target
        flow = flow._changed(rate=seeing[id(flow.rate)], target=target)
        if flow.source not in parts:
            found.append((name, flow))
            continue
        own, exits, stay = parts[flow.source], ending[flow.source], stays[flow.source]
        if name not in exits:
            copies = {f"{name}{i + 1}": _from_stage(name, flow, own, i) for i in range(len(own))}
            found, wholes[name] = found + list(copies.items()), tuple(copies)
            continue
        if name == exits[0]:
            rates = tuple(flows[way].rate for way in exits)
            onward = {factor: _OfWholes(rates, stages, factor) for *_, factor in stay.steps}
            steps = (Flow(own[a], own[b], onward[x], noise=flow.noise) for a, b, x in stay.steps)
            found += [(f"{step.source}_to_{step.target}", step) for step in steps]
        last = _OfWholes((flows[name].rate,), stages, stay.leaving)
        found.append((name, flow._changed(source=own[stay.last], rate=last)))
    if len(named := dict(found)) < len(found):
        taken = next(name for name, flow in found if named[name] is not flow)
        raise InputError(f"The stages need the name {taken!r} for a flow. Rename your own.")
    return named, wholes


def _ending(flows: Mapping[str, Flow], source: str, throughout: tuple[str, ...]) -> list[str]:
    """The exits that end a stay."""
    exits = [
        name
        for name, flow in flows.items()
        if flow.source == source and flow._kind == "plain"
        if not (flow.moves or flow.new_infection or name in throughout)
    ]
    exits = [name for name in exits if flows[name].target] or exits
    if not exits:
        raise InputError(f"No flow ends a stay in {source!r}, so it has no stages. Leave it out.")
    if len({flows[name].noise for name in exits}) > 1:
        raise InputError(
            f"The exits from {source!r} differ in their `noise`, so its stages would have no one "
            "pace. Give them the same, or list some in `throughout`."
        )
    return exits


def _from_stage(name: str, flow: Flow, stages: tuple[str, ...], index: int) -> Flow:
    stage, stays = stages[index], flow.moves and flow.target == stages[0]
    flow = flow._changed(source=stage, target=stage if stays else flow.target)
    if isinstance(flow, Pulse):
        flow = flow._changed(_family=flow._family or name)
    if flow._kind == "counted" or (isinstance(flow, Pulse) and not flow._of_share):
        return flow._changed(rate=_Shared(flow.rate, stage, stages, flow._kind == "counted"))
    return flow


class _WithWholes(dict[str, Any]):
    """Counts in which a whole is summed only if it is read."""

    def __init__(self, x: Named, stages: Stages) -> None:
        super().__init__(dict.fromkeys([*x._names(), *dict(stages)]))
        self.x, self.stages = x, dict(stages)

    def __getitem__(self, name: str) -> Any:
        return sum_of(self.x[part] for part in self.stages.get(name, (name,)))


@dataclass(frozen=True, eq=False)
class _OfWholes:
    """A multiple of the sum of rates that were written for whole compartments."""

    rates: tuple[Rate, ...]
    stages: Stages
    factor: float = 1

    def __call__(self, t: Any, x: Any, p: Any) -> Any:
        x = Named("compartment", _WithWholes(x, self.stages))
        total = sum_of(jnp.asarray(rate(t, x, p), float) for rate in self.rates)
        return total if self.factor == 1 else self.factor * total


@dataclass(frozen=True, eq=False)
class _Shared:
    """One stage's part of a number of people."""

    people: Rate
    stage: str
    stages: tuple[str, ...]
    daily: bool

    def __call__(self, t: Any, x: Any, p: Any) -> Any:
        people = self.people(t, x, p)
        # The last few are shared more evenly. Otherwise the shares change ever faster as the whole
        # runs out, and no solver can follow them.
        last = DRAINING_DAYS * people if self.daily else 0
        whole = sum_of(x[stage] for stage in self.stages) + last
        some = whole > 1e-12
        share = (x[self.stage] + last / len(self.stages)) / jnp.where(some, whole, 1)
        return people * jnp.where(some, share, self.stage == self.stages[0])
