"""Which compartments are infected, worked out from the marks on the flows.

A few people are added to one compartment at a time, and the flows that grow show what that
compartment feeds. Only the way in which a rate is built from the counts has a say. What it works
out from the parameters and the time alone might be any number, and so is never taken for zero.
"""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.models import dynamics
from jaxepi.models.declaration import Declaration, remembered
from jaxepi.models.flows import as_declared
from jaxepi.models.inspection.thresholds import reads
from jaxepi.runtime.tracing import float_type, is_traced, outside_trace
from jaxepi.runtime.xla.jaxprs import Operation, evaluate, fingerprint

Graph = Mapping[str, set[str]]
_MANY, _SOME, _TRACE = 1000.0, 100.0, 1e-25
_SIGNED = ("neg", "mul", "div", "broadcast_in_dim", "reshape", "squeeze")


@dataclass(frozen=True)
class Roles:
    """Groups of compartments, each in the model's order.

    Attributes:
        infectious: They make new infections directly.
        infected: They are infectious or lead there. The next-generation matrix is over these.
        unexposed: People can be in them without ever having been infected.
        homes: For each compartment that is not unexposed, the susceptible ones it is filled from.
        sinks: Nobody leaves them and no rate reads them, as with the dead.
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
        sinks=ordered(_inert(model) - infected),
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


def _inert(model: Declaration) -> set[str]:
    """The compartments that are not left, and that no rate reads."""
    flows = {name: flow for name, flow in model.flows.items() if flow._kind != "pulse"}
    used = {c for name, flow in flows.items() for c in (flow.source, *reads(model)[name].counts)}
    return set(model.outside if "N" in used else model.compartments) - used


class _Term(NamedTuple):
    """A value in the trace of the rates."""

    array: Any
    of_state: bool = False
    of_parameters: bool = False  # Or of the time.
    formula: Any = None  # Without the state: the same for terms that are worked out alike.


def _free(formula: Any, like: Any) -> _Term:
    """A term that the parameters may set at will. It is positive, and unlike any other."""
    digest = fingerprint(formula).digest
    value = 0.1 + 0.8 * int.from_bytes(digest[:4]) / 2**32
    return _Term(jnp.full(like.shape, value, like.dtype), False, True, digest)


def _parameter(place: int, example: Any) -> _Term:
    """A network needs weights like those of its example, and a tree may hold indices."""
    if isinstance(example, jax.ShapeDtypeStruct):
        return _free(place, example)
    if jnp.issubdtype(jnp.result_type(example), jnp.floating):
        example = jnp.where(example == 0, _free(place, jax.typeof(example)).array, example)
    return _Term(example, False, True, place)


def _constant(value: Any) -> _Term:
    """A rate may close over a value that is being traced, which is then like a parameter."""
    return _free(id(value), value) if is_traced(value) else _Term(value, formula=value)


def _opened(operation: Operation, terms: list[_Term]) -> list[_Term]:
    """The results of an operation, with no way shut by a threshold in the parameters."""
    name, arrays = operation.name, [term.array for term in terms]
    of_state, free = any(x.of_state for x in terms), any(x.of_parameters for x in terms)
    formula = of_state or fingerprint([name, operation.settings, [x.formula for x in terms]])
    settings = [x.of_parameters and not x.of_state for x in terms]
    if of_state and name == "cond" and settings[0]:
        ways = [evaluate(x, terms[1:], _opened, _constant) for x in operation.settings["branches"]]
        results = [_mixed([x.array for x in alike]) for alike in zip(*ways, strict=True)]
    elif operation.called:
        return evaluate(operation.called, terms, _opened, _constant)
    elif of_state and name == "select_n" and settings[0]:
        results = [_mixed(arrays[1:])]
    elif of_state and name in ("and", "or") and any(settings):
        results = [jnp.broadcast_to(arrays[settings[0]], operation.results[0].shape)]
    elif of_state and ((name == "max" and free) or (name == "select_n" and terms[0].of_parameters)):
        (chosen,) = operation(*arrays)
        results = [jnp.where(chosen == 0, _mixed(arrays[name != "max" :]), chosen)]
    else:
        results = operation(*arrays)
    kept = of_state or not free or name in _SIGNED
    return [
        _Term(x, of_state, free, (formula, index))
        if kept or not jnp.issubdtype(x.dtype, jnp.floating)
        else _free((formula, index), x)
        for index, x in enumerate(results)
    ]


def _mixed(choices: list[Any]) -> Any:
    if not jnp.issubdtype(kind := jnp.result_type(*choices), jnp.floating):
        return functools.reduce(jnp.maximum, choices)
    stacked = jnp.stack(jnp.broadcast_arrays(*choices))
    return jnp.nan_to_num(stacked, posinf=0, neginf=0).mean(0, kind)


class _Probe:
    """The model's flows in several states, whatever the parameters."""

    def __init__(self, model: Declaration) -> None:
        def rates(state: Array, t: Array, values: dict[str, Array]) -> dynamics.Arrays:
            return dynamics.per_capita_rates(model, t, tuple(state), values)

        def amounts(state: Array) -> Array:
            terms = [_parameter(*pair) for pair in enumerate(jax.tree.leaves(given))]
            opened = evaluate(program, [_Term(state, True), *terms], _opened, _constant)
            people = dynamics.people_per_day(model, tuple(x.array for x in opened), tuple(state))
            return jnp.stack(people)

        shape = len(model.compartments), *model._shape
        self.states = np.random.default_rng(0).uniform(0.1, 0.9, shape).astype(float_type())
        kind = functools.partial(jax.ShapeDtypeStruct, dtype=float_type())
        given = kind(()), model._stand_in_values(kind)
        program = jax.make_jaxpr(rates)(self.states, *given)
        self.model, self.run = model, jax.jit(jax.vmap(amounts))

    def growth(self, crowded: set[str]) -> dict[str, list[Any]]:
        """For each compartment, the flows that grow when people are added to it."""
        states = np.repeat(self._filled(crowded, _TRACE)[None], len(self.states) + 1, axis=0)
        each = np.arange(len(self.states))
        states[each + 1, each] += _SOME * self.states
        amounts = np.abs(self._amounts(states))
        grew = amounts[1:] > amounts[:1] * (1 + 1e-5) + 1e-15
        flows = list(self.model.flows.values())
        rows = zip(self.model.compartments, grew.reshape(*grew.shape[:2], -1).any(2), strict=True)
        return {name: [flows[i] for i in np.flatnonzero(row)] for name, row in rows}

    def at_rest(self, present: set[str], held: bool = False) -> bool:
        """In populations large and small, since a flow may set in at some size."""
        sizes = np.geomspace(1e-5, 1e7, len(self.states) + 1, dtype=float_type())
        states = np.multiply.outer(sizes, self._filled(present, 0.0))
        amounts = np.moveaxis(self._amounts(states), 1, 0).copy()
        amounts[[held and flow._kind != "plain" for flow in self.model.flows.values()]] = 0
        zeros = tuple(np.zeros_like(amounts[0]) for _ in self.model.compartments)
        net = dynamics.moved(self.model, zeros, tuple(amounts))  # type: ignore[arg-type]
        kept = [x for name, x in zip(self.model.compartments, net, strict=True) if name in present]
        return bool(np.all(np.abs(kept) <= 1e-5 * np.abs(amounts).max(axis=0)))

    def _amounts(self, states: np.ndarray) -> np.ndarray:
        """Shape `(state, flow, *strata)`."""
        return outside_trace(lambda: np.asarray(self.run(states)))

    def _filled(self, names: set[str], elsewhere: float) -> np.ndarray:
        sizes = [_MANY if name in names else elsewhere for name in self.model.compartments]
        return (self.states.T * np.asarray(sizes, self.states.dtype)).T
