"""Which compartments are infected, worked out from the marks on the flows.

The rates are probed once for each model, at generic parameters: a few people are added to one
compartment at a time, and the flows that grow show what that compartment feeds.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.models import dynamics
from jaxepi.models.declaration import Declaration, remembered
from jaxepi.models.flows import as_declared
from jaxepi.runtime.tracing import float_type, outside_trace
from jaxepi.runtime.xla.jaxprs import hoisted

Graph = Mapping[str, set[str]]
_TIMES = (0.0, 0.0, 37.0, 200.0, 5000.0)  # A rate may be switched off for part of the time.
_MANY, _SOME, _TRACE = 1000.0, 100.0, 1e-25


@dataclass(frozen=True)
class Roles:
    """Groups of compartments, each in the model's order.

    Attributes:
        infectious: They make new infections directly.
        infected: They are infectious or lead there. The next-generation matrix is over these.
        unexposed: People can be in them without ever having been infected.
        homes: For each compartment that is not unexposed, the susceptible ones it is filled from.
        sinks: Nobody leaves them and no rate depends on them, as with the dead.
        at_rest: Whether, without infection, the unexposed always stay as they are.
        at_rest_if_held: The same, but for moves between strata and flows of people a day.
    """

    infectious: tuple[str, ...]
    infected: tuple[str, ...]
    unexposed: tuple[str, ...]
    homes: Mapping[str, tuple[str, ...]]
    sinks: tuple[str, ...]
    at_rest: bool
    at_rest_if_held: bool


def infection_flows(model: Declaration) -> tuple[str, ...]:
    names = tuple(name for name, flow in model.flows.items() if flow.new_infection)
    if not names:
        raise InputError(
            f"No flow of {model.name!r} is marked as infection. Declare the flows that infect "
            "people as Flow(..., new_infection=True)."
        )
    return names


@remembered
def roles(model: Declaration) -> Roles:
    flows = list(as_declared(model.flows).values())
    infections = [model.flows[name] for name in infection_flows(model)]
    entries = {flow.target for flow in infections if flow.target is not None}
    sources = {flow.source for flow in infections if flow.source is not None} - entries
    probe = _Probe(model)
    grows = probe.growth(sources)

    moves: dict[str, set[str]] = {name: set() for name in model.compartments}
    for flow in flows:
        if flow.source and flow.target and not (flow.new_infection or flow.source == flow.target):
            moves[flow.source].add(flow.target)
    feeds = {
        name: moves[name] | {f.target for f in grows[name] if f.target and not f.new_infection}
        for name in model.compartments
    }
    infectious = {c for c in moves if c not in sources and set(infections) & set(grows[c])}
    susceptible = sources - _relapsing(model, sources, moves, infectious)
    after = _reached(entries, feeds, susceptible)
    infected = {name for name in after if _reached([name], feeds, susceptible) & infectious}
    infected = infected if model._infected is None else set(model._infected)
    if not infected:
        raise InputError(
            f"In {model.name!r}, no compartment that infection fills makes new infections. Check "
            "the rates of the flows marked `new_infection`, or name the compartments in "
            "Model(..., infected=...)."
        )

    born = {flow.target for flow in flows if flow.source is None and flow.target}
    past = _reached(entries | infected, moves, susceptible)
    unexposed = _reached((set(moves) - past) | born, moves, infected | entries)
    homes: dict[str, set[Any]] = {name: set() for name in moves if name not in unexposed}
    for flow in infections:
        for name in _reached([flow.target] if flow.target else [], moves, unexposed):
            homes[name] |= {flow.source} & unexposed

    def ordered(names: Iterable[Any]) -> tuple[str, ...]:
        return tuple(filter(set(names).__contains__, model.compartments))

    return Roles(
        infectious=ordered(infectious & infected or infected),
        infected=ordered(infected),
        unexposed=ordered(unexposed),
        homes={name: ordered(() if name in model.outside else to) for name, to in homes.items()},
        sinks=ordered(probe.inert() - infected),
        at_rest=probe.at_rest(unexposed),
        at_rest_if_held=probe.at_rest(unexposed, held=True),
    )


def _reached(starts: Iterable[str], graph: Graph, barred: Iterable[str] = ()) -> set[str]:
    barred = set(barred)
    found: set[str] = set()
    frontier = set(starts) - barred
    while frontier:
        found |= frontier
        frontier = {name for here in frontier for name in graph[here]} - found - barred
    return found


def _relapsing(
    model: Declaration, sources: set[str], moves: Graph, infectious: set[str]
) -> set[str]:
    """Those who can be infected again but also relapse, as after treatment for tuberculosis.

    Unlike susceptibles with an imported infection, they lie downstream of other susceptibles.
    """
    flows = as_declared(model.flows).values()
    every = {name: {f.target for f in flows if f.source == name} for name in moves}
    links = {name: {to for to in targets if to} for name, targets in every.items()}
    reach = {name: _reached([name], links) for name in sources}
    return {
        name
        for name in sources
        if _reached([name], moves, sources - {name}) & infectious
        and any(name in reach[other] and other not in reach[name] for other in sources)
    }


class _Probe:
    """The model's flows at several generic parameters and times."""

    def __init__(self, model: Declaration) -> None:
        self.model, self.random = model, np.random.default_rng(0)
        values = model._stand_in_values(lambda shape: self._generic(len(_TIMES), *shape))
        axes = {name: None if name in model._examples else 0 for name in values}

        def amounts(state: Array, t: Array, values: dict[str, Array]) -> Array:
            rates = dynamics.per_capita_rates(model, t, tuple(state), values)
            return jnp.stack(dynamics.people_per_day(model, rates, tuple(state)))

        every = jax.vmap(jax.vmap(amounts, (None, 0, axes)), (0, None, None))
        self.states = self._generic(len(model.compartments), *model._shape)
        given = (np.asarray(_TIMES, float_type()), values)
        closed, traced = hoisted(
            every, self._one_by_one(self.states, self.states), *given, integers=True
        )
        # A rate may close over a value that is being traced. Any generic value will do for it.
        generic, compiled = [self._generic(*x.shape) for x in traced], jax.jit(closed)
        self.run = lambda states: np.asarray(compiled(states, *given, *generic))

    def growth(self, crowded: set[str]) -> dict[str, list[Any]]:
        """For each compartment, the flows that grow when people are added to it."""
        base = self._filled(crowded, _TRACE)
        amounts = np.abs(self._amounts(base, base + _SOME * self.states))
        grew = amounts[1:] > amounts[:1] * (1 + 1e-5) + 1e-15
        grew = grew.reshape(*grew.shape[:3], -1).any(axis=(1, 3))
        flows = list(self.model.flows.values())
        rows = zip(self.model.compartments, grew, strict=True)
        return {name: [flows[i] for i in np.flatnonzero(row)] for name, row in rows}

    def inert(self) -> set[str]:
        """The compartments that are not left, and on which no flow depends."""
        amounts = self._amounts(_MANY * self.states, 2 * _MANY * self.states)
        same = np.isclose(amounts[1:], amounts[:1], rtol=1e-6, atol=0, equal_nan=True)
        return {name for name, row in zip(self.model.compartments, same, strict=True) if row.all()}

    def at_rest(self, present: set[str], held: bool = False) -> bool:
        state = self._filled(present, 0.0)
        amounts = np.moveaxis(self._amounts(state, state)[0], 1, 0)
        if held:
            amounts = amounts.copy()
            amounts[[flow._kind != "plain" for flow in self.model.flows.values()]] = 0
        zeros = tuple(np.zeros_like(amounts[0]) for _ in self.model.compartments)
        net = dynamics.moved(self.model, zeros, tuple(amounts))  # type: ignore[arg-type]
        kept = [x for name, x in zip(self.model.compartments, net, strict=True) if name in present]
        return bool(np.all(np.abs(kept) <= 1e-5 * np.abs(amounts).max(axis=0)))

    def _amounts(self, base: np.ndarray, changed: np.ndarray) -> np.ndarray:
        """Shape `(1 + compartment, probe, flow, *strata)`: at `base`, then with one changed."""
        return outside_trace(self.run, self._one_by_one(base, changed))

    def _one_by_one(self, base: np.ndarray, changed: np.ndarray) -> np.ndarray:
        states = np.repeat(base[None], len(base) + 1, axis=0)
        states[np.arange(len(base)) + 1, np.arange(len(base))] = changed
        return states

    def _filled(self, names: set[str], elsewhere: float) -> np.ndarray:
        sizes = [_MANY if name in names else elsewhere for name in self.model.compartments]
        return (self.states.T * np.asarray(sizes, self.states.dtype)).T

    def _generic(self, *shape: int) -> np.ndarray:
        return np.asarray(self.random.uniform(0.1, 0.9, shape), float_type())
