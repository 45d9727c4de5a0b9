"""How an engine holds the compartments and the flows, and moves people between them.

Counts and amounts are tuples of arrays, on which engines work entry by entry. A small model has an
array for each name, since those stay in registers. A large one has a single array with the names
first, since its program would otherwise take minutes to compile.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Parameters, sum_of
from jaxepi.models.model import Model
from jaxepi.random import streams
from jaxepi.runtime.tracing import computed_once, float_type
from jaxepi.simulation import status
from jaxepi.simulation.status import Failure

End = Literal["source", "target"]
MOST_FLOWS_APART = 12
_MOST_HUBS, _MOST_RUNS = 3, 4
_VECTOR = 8


@dataclass(frozen=True)
class Network:
    """An array for each compartment and for each flow."""

    model: Model

    @property
    def width(self) -> int:
        """The entries in each array of one replicate."""
        return math.prod(self.model._shape)

    @property
    def flow_arrays(self) -> int:
        return len(self.model.flows)

    @property
    def fills_vectors(self) -> bool:
        return self.width >= _VECTOR

    def no_flows(self) -> Arrays:
        return self.packed([jnp.zeros(self.model._shape, float_type())] * len(self.model.flows))

    def packed(self, arrays: Sequence[Array]) -> Arrays:
        return tuple(arrays)

    def unpacked(self, packed: Arrays) -> Arrays:
        """It may have further axes first, such as time."""
        return packed

    def apart(self, packed: Arrays) -> Arrays:
        """`unpacked`, at one time."""
        return packed

    def joined(self, *parts: Arrays) -> Arrays:
        return tuple(itertools.chain(*parts))

    def taken(self, arrays: Arrays, places: Sequence[int | None], otherwise: Any = 0.0) -> Arrays:
        """The rows at these places, of compartments, flows or anything else that is packed."""
        return tuple(otherwise if place is None else arrays[place] for place in places)

    def as_rows(self, arrays: Arrays) -> Array:
        return jnp.stack(arrays)

    def from_rows(self, rows: Array) -> Arrays:
        return tuple(rows)

    def each_flow(self, values: Any) -> Arrays:
        """A number for each flow, the same in every stratum."""
        return tuple(values)

    def running_sums(self, arrays: Arrays) -> Arrays:
        return tuple(itertools.accumulate(arrays))

    def population(self, state: Arrays) -> Array:
        return dynamics.population(self.model, state)

    def rates(
        self, t: Array, state: Arrays, values: Parameters, size: Any = None, *, whole: bool = False
    ) -> Arrays:
        """Unless counts are `whole`, rounding or a trial step may have taken one below zero."""
        return self.for_each_flow(*self.distinct_rates(t, state, values, size, whole))

    def distinct_rates(
        self, t: Array, state: Arrays, values: Parameters, size: Any, whole: bool
    ) -> tuple[list[Array], list[int]]:
        size = self.population(state) if size is None else size
        counts = dict(self.named(state if whole else tuple(map(not_below_zero, state))), N=size)
        return dynamics.distinct_rates(self.model, t, counts, values, self.named(state))

    def people_per_day(self, rates: Arrays, state: Arrays) -> Arrays:
        """Before any are `rationed`."""
        return dynamics.wanted_per_day(self.model, rates, state)

    def rationed(self, people: Arrays, spare: Callable[[int], Array]) -> Arrays:
        """See `dynamics.rationed`. Further arrays may follow the flows'."""
        return self.with_rows(people, dynamics.rationed(self.model, self.indexable(people), spare))

    def indexable(self, arrays: Arrays) -> Any:
        """What gives a compartment's or a flow's array by its number."""
        return arrays

    def with_rows(self, arrays: Arrays, rows: Mapping[int, Any]) -> Arrays:
        return tuple(
            jnp.broadcast_to(rows[i], x.shape) if i in rows else x for i, x in enumerate(arrays)
        )

    def moved(self, state: Arrays, amounts: Arrays) -> Arrays:
        return dynamics.moved(self.model, state, amounts)

    def at(self, end: End, state: Arrays, otherwise: Any) -> Arrays:
        """For each flow the value at this end or, if it has none, its entry in `otherwise`."""
        pairs = zip(self._ends(end), otherwise, strict=False)
        return tuple(other if place is None else state[place] for place, other in pairs)

    def summed(self, end: End, amounts: Arrays) -> Arrays:
        """For each compartment, the sum over the flows that have it as this end."""
        return tuple(sum_of(amounts[i] for i in flows) for flows in self._meeting(end))

    def added(self, state: Arrays, changes: Mapping[str, Array]) -> Arrays:
        pairs = zip(self.model.compartments, state, strict=True)
        return tuple(x + changes[name] if name in changes else x for name, x in pairs)

    def total(self, arrays: Sequence[Array]) -> Array:
        """The sum over compartments or flows, in each stratum."""
        return sum_of(arrays)

    def streams(self, stream: streams.Stream) -> list[streams.Stream]:
        """For each flow, the stream after as many draws as flows come before it."""
        return [streams.skip(stream, index) for index in range(len(self.model.flows))]

    def blame(self, faults: Sequence[Array], failure: Failure) -> Array:
        """A failure that names the first flow or compartment with a fault in any stratum."""
        none = jnp.iinfo(jnp.int32).max if any(map(jnp.ndim, faults)) else status.OK
        code = jnp.int32(none)
        for index, fault in reversed(list(enumerate(faults))):
            code = jnp.where(fault, failure.at(index), code)
        # One reduction over the strata costs less than one for each fault.
        return jnp.where(code.min() == none, status.OK, code.min()) if code.ndim else code

    def check_rates(self, rates: Arrays) -> Array:
        return self.blame([~status.is_rate(rate) for rate in rates], Failure.BAD_RATE)

    def named(self, state: Arrays) -> Parameters:
        return dict(zip(self.model.compartments, self.apart(state), strict=True))

    def for_each_flow(self, rates: list[Array], places: list[int]) -> Arrays:
        return tuple(rates[place] for place in places)

    def _ends(self, end: End) -> list[int | None]:
        places = {name: place for place, name in enumerate(self.model.compartments)}
        return [places.get(getattr(flow, end)) for flow in self.model.flows.values()]

    def _meeting(self, end: End) -> list[list[int]]:
        found: list[list[int]] = [[] for _ in self.model.compartments]
        for flow, place in enumerate(self._ends(end)):
            if place is not None:
                found[place].append(flow)
        return found


@dataclass(frozen=True)
class Stacked(Network):
    """One array for all the compartments, and one for all the flows."""

    @property
    def width(self) -> int:
        return super().width * len(self.model.flows)

    @property
    def flow_arrays(self) -> int:
        return 1

    def packed(self, arrays: Sequence[Array]) -> Arrays:
        return (jnp.stack(arrays),)

    def unpacked(self, packed: Arrays) -> Arrays:
        # Slices of whole rows compile far faster than slices with a stride.
        return tuple(computed_once(jnp.moveaxis(packed[0], -1 - len(self.model.strata), 0)))

    def apart(self, packed: Arrays) -> Arrays:
        return tuple(packed[0])

    def joined(self, *parts: Arrays) -> Arrays:
        return (jnp.concatenate(super().joined(*parts)),) if any(parts) else ()

    def taken(self, arrays: Arrays, places: Sequence[int | None], otherwise: Any = 0.0) -> Arrays:
        return (self._rows(arrays[0], places, otherwise),) if places else ()

    def as_rows(self, arrays: Arrays) -> Array:
        return arrays[0]

    def from_rows(self, rows: Array) -> Arrays:
        return (rows,)

    def each_flow(self, values: Any) -> Arrays:
        return (jnp.asarray(self._column(values)),)

    def running_sums(self, arrays: Arrays) -> Arrays:
        return (running_sum(arrays[0]),)

    def population(self, state: Arrays) -> Array:
        counted = [name not in self.model.outside for name in self.model.compartments]
        return dynamics.never_zero(jnp.where(self._column(counted), state[0], 0).sum(0))

    def for_each_flow(self, rates: list[Array], places: list[int]) -> Arrays:
        return computed_once((self._rows(jnp.stack(computed_once(rates)), places, 0),))

    def people_per_day(self, rates: Arrays, state: Arrays) -> Arrays:
        pairs = zip(self._ends("source"), self.model.flows.values(), strict=True)
        places = [place if flow.per_capita else None for place, flow in pairs]
        return (rates[0] * self._rows(state[0], places, 1),)

    def indexable(self, arrays: Arrays) -> Any:
        return arrays[0]

    def with_rows(self, arrays: Arrays, rows: Mapping[int, Any]) -> Arrays:
        found = arrays[0]
        for index, row in rows.items():
            found = jnp.where(self._column(np.arange(len(found)) == index), row, found)
        return (found, *arrays[1:])

    def moved(self, state: Arrays, amounts: Arrays) -> Arrays:
        amounts = computed_once(amounts)
        gains, losses = self.summed("target", amounts)[0], self.summed("source", amounts)[0]
        return computed_once((state[0] + (gains - losses),))

    def at(self, end: End, state: Arrays, otherwise: Any) -> Arrays:
        return (self._rows(state[0], self._ends(end), next(iter(otherwise))),)

    def summed(self, end: End, amounts: Arrays) -> Arrays:
        """Each round takes one flow of every compartment. The few with far more sum their own."""
        meeting, terms = self._meeting(end), []
        rounds = sorted([1] * (_MOST_HUBS + 1) + list(map(len, meeting)))[-1 - _MOST_HUBS]
        for turn in range(rounds):
            places = [flows[turn] if turn < len(flows) else None for flows in meeting]
            terms.append(self._rows(amounts[0], places, 0))
        for place, flows in enumerate(meeting):
            if rest := flows[rounds:]:
                here = self._column(np.arange(len(meeting)) == place)
                terms.append(jnp.where(here, self._rows(amounts[0], rest, 0).sum(0), 0))
        return (sum_of(terms),)

    def added(self, state: Arrays, changes: Mapping[str, Array]) -> Arrays:
        names = np.array(self.model.compartments)
        terms = (jnp.where(self._column(names == name), x, 0) for name, x in changes.items())
        return (sum_of([state[0], *terms]),)

    def total(self, arrays: Sequence[Array]) -> Array:
        return sum_of(array.sum(0) for array in arrays)

    def streams(self, stream: streams.Stream) -> list[streams.Stream]:
        draws = self._column(np.arange(len(self.model.flows), dtype=np.uint32))
        return [streams.skip(stream, 1, times=jnp.asarray(draws))]

    def blame(self, faults: Sequence[Array], failure: Failure) -> Array:
        count = len(faults[0])
        first = jnp.where(faults[0], self._column(np.arange(count, dtype=np.int32)), count).min()
        return status.when(first < count, failure, first)

    def _column(self, values: Any) -> np.ndarray:
        return np.reshape(values, (-1,) + (1,) * len(self.model.strata))

    def _rows(self, array: Array, places: Sequence[int | None], otherwise: Any) -> Array:
        """Rows in a few runs are slices, which vectorise."""
        runs: list[list[Any]] = []
        for place in places:
            if runs and _continues(runs[-1], place):
                runs[-1].append(place)
            else:
                runs.append([place])
        if len(runs) > _MOST_RUNS:
            found = array.at[np.array([place or 0 for place in places])].get(
                mode="promise_in_bounds"
            )
        else:
            found = jnp.concatenate([_run(array, run) for run in runs])
        missing = [place is None for place in places]
        return jnp.where(self._column(missing), otherwise, found) if any(missing) else found


def _continues(run: list[Any], place: int | None) -> bool:
    """A run repeats one row, or takes rows in order."""
    if place is None or run[-1] is None:
        return place is run[-1]
    return place - run[-1] in ((0, 1) if len(run) == 1 else (run[1] - run[0],))


def _run(array: Array, run: list[Any]) -> Array:
    rows = array[run[0] or 0 : (run[-1] or 0) + 1]
    return jnp.broadcast_to(rows, (len(run), *array.shape[1:]))


def running_sum(rows: Array) -> Array:
    """Added strictly in order, so that an entry of zero repeats the sum before it."""

    def add(so_far: Array, row: Array) -> tuple[Array, Array]:
        return so_far + row, so_far + row

    return lax.scan(add, jnp.zeros_like(rows[0]), rows)[1]


def not_below_zero(x: Array) -> Array:
    return jnp.where(x < 0, 0, x)  # Unlike `maximum`, this has slope 1 at zero.


def network_of(model: Model) -> Network:
    return Stacked(model) if len(model.flows) > MOST_FLOWS_APART else Network(model)
