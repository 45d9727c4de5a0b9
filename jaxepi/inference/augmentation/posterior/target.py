"""The posterior that the kernels sample, as one pytree.

Events are held as running totals of shape `(flow, day + 1)`: column `t` counts what happened
before day `t`. A day's counts and its opening state both follow from those with no long sums.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.inference.augmentation.posterior.arithmetic import log_factorial
from jaxepi.inference.augmentation.posterior.structure import stoichiometry
from jaxepi.inference.problem.priors import Priors
from jaxepi.inference.problem.unknowns import fill
from jaxepi.models import dynamics
from jaxepi.models.conditions import conditions_hold
from jaxepi.models.dynamics import Arrays
from jaxepi.models.model import Model
from jaxepi.runtime.tracing import computed_once

Values = Mapping[str, Array]
"""The unknowns, by name."""


class Record(NamedTuple):
    """What is known of the events. Unless noted, shapes are `(flow, day)`.

    Attributes:
        dated: The least count.
        open: Whether the count may be greater.
        sampled: The dated events that are a random sample of the day's events, else 0.
        watched: Whether each event was reported with the flow's reporting probability.
        pinned: Whether the flow's total enters a known sum, shape `(flow,)`.
    """

    dated: Any
    open: Any
    sampled: Any
    watched: Any
    pinned: Any


class Switches(eqx.Module):
    """A parameter that steps from level to level on unknown days.

    Attributes:
        parameter: The model's name for it.
        names: The unknown that each switch is, or None for a known day.
        levels: For each level its own prior, or None if it is known or is used elsewhere too.
        chances: The prior of each switch over the days, shape `(switch, day)`.
        weights: For 0, 1, ... switches, the prior probability over the sum of `chances` across
            all the ordered positions.
    """

    parameter: str = eqx.field(static=True)
    names: tuple[str | None, ...] = eqx.field(static=True)
    levels: tuple[Priors | None, ...]
    chances: Any
    weights: Any


class Position(NamedTuple):
    """The unknowns, other than events.

    Attributes:
        free: The continuous ones on the whole real line, but for the levels.
        levels: The levels between switches, likewise.
        days: The index of the first day after each switch; the number of days if it is absent.
    """

    free: Any
    levels: Any
    days: Any


class Target(eqx.Module):
    """A model, its priors and a record of events.

    Attributes:
        parameters: By the model's names, with slots for the unknowns.
        reporting: For each flow, a probability or a slot.
        times: The start of each day in the model's time.
        factorials: The logarithms of -1! (huge), 0!, 1!, ..., if no count can pass the last.
    """

    model: Model
    parameters: dict[str, Any]
    reporting: tuple[Any, ...]
    priors: Priors
    switches: Switches | None
    initial: Any
    times: Any
    record: Record
    factorials: Any

    def log_factorial(self, n: Array, compartment: int | None = None) -> Array:
        """Of a count of events, or of people in a compartment. If negative, it is huge."""
        filled = compartment is None or (stoichiometry(self.model)[compartment] > 0).any()
        if self.factorials is None or not filled:
            return log_factorial(n)
        # Fused with its neighbors, a look-up would keep their loops from being vectorized.
        index = computed_once(jnp.clip(n + 1, 0, len(self.factorials) - 1).astype(jnp.int32))
        entries = jnp.asarray(self.factorials).at[index]
        return computed_once(entries.get(mode="promise_in_bounds", wrap_negative_indices=False))

    def values(self, position: Position) -> tuple[dict[str, Array], Array]:
        """The unknowns by name, and the prior's log density of the continuous ones."""
        values, density = self.priors.at(position.free)
        if self.switches is not None:
            for index, prior in enumerate(self.switches.levels):
                level, own = prior.at(position.levels[index, None]) if prior else ({}, 0.0)
                values, density = values | level, density + own
            for index, name in enumerate(self.switches.names):
                values |= {name: self.times[0] + position.days[index]} if name else {}
        return values, density

    def daily(self, values: Values) -> dict[str, Array]:
        """Each of the model's parameters on each day."""
        parameters = fill(self.parameters, values)
        return jax.vmap(lambda t: dynamics.values_on(self.model, parameters, t))(self.times)

    def states(self, totals: Any) -> Arrays:
        """Each compartment at the start of each day and at the end, shape `(day + 1,)`."""
        first = tuple(jnp.broadcast_to(count, totals[0].shape) for count in self.initial)
        return dynamics.moved(self.model, first, tuple(totals))

    def rates(self, daily: Values, state: Arrays) -> Arrays:
        """Each flow's rate on each day: NaN where the parameters break the model's rules."""
        model = self.model
        size = dynamics.population(model, tuple(self.initial))

        def at(t: Array, values: Values, state: Arrays) -> Arrays:
            state = tuple(jnp.maximum(count, 0) for count in state)
            constant = size if dynamics.keeps_population(model) else None
            rates = dynamics.per_capita_rates(model, t, state, values, constant)
            if not (model.proportions or model._conditions):
                return rates
            return tuple(jnp.where(conditions_hold(model, values), r, jnp.nan) for r in rates)

        return jax.vmap(at)(self.times, daily, state)


def counts_of(totals: Any) -> Any:
    return totals[..., 1:] - totals[..., :-1]
