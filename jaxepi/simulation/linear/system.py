"""One replicate's equations with time frozen, on plain vectors."""

import copy
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models import dynamics
from jaxepi.models.conditions import conditions_hold
from jaxepi.models.dynamics import Arrays, sum_of, with_some_of_each
from jaxepi.models.model import Model
from jaxepi.models.roles import Roles, roles
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation import status
from jaxepi.simulation.status import Failure


def trace_count() -> float:
    """So few people that they change no answer, while their inverse can still be squared."""
    return 1e-60 if float_type() == jnp.float64 else 1e-12


def trace_rate() -> float:
    """A slope below this comes only of those few."""
    return 1e3 * trace_count()


def just_above_zero(state: Arrays) -> Arrays:
    """A guard such as `maximum(x.I, 0)` has a kink at zero, and only its upper side is real."""
    return tuple(x + jnp.where(x == 0, trace_count(), 0).astype(x.dtype) for x in state)


def _with_slopes_of(lifted: Array, exact: Array) -> Array:
    value = jnp.where(jnp.isnan(exact) & (abs(lifted) < 1e6 * trace_count()), 0, exact)
    return lax.stop_gradient(value) + (lifted - lax.stop_gradient(lifted))


class System:
    """A model with each schedule held at its value at time `t`.

    At a jump that is the value afterwards, unless `side` is a time just before.
    """

    def __init__(
        self, model: Model, parameters: dynamics.Parameters, t: Array, side: Array | None = None
    ) -> None:
        pieces = dynamics.pieces_at(parameters, t if side is None else side)
        self.model, self.t, self.is_held = model, t, False
        self.values = dynamics.values_at(model, parameters, t, pieces)

    def held(self) -> "System":
        """The same, with no moves between strata and no flows of people a day."""
        other = copy.copy(self)
        other.is_held = True
        return other

    @property
    def roles(self) -> Roles:
        return roles(self.model)

    def vector(self, state: Sequence[Array], names: Sequence[str]) -> Array:
        """The named compartments one after another, each with all its strata."""
        named = dict(zip(self.model.compartments, state, strict=True))
        return jnp.concatenate([jnp.ravel(named[name]) for name in names])

    def with_vector(self, state: Arrays, names: Sequence[str], vector: Array) -> Arrays:
        parts = vector.reshape(len(names), *self.model._shape)
        named = dict(zip(self.model.compartments, state, strict=True))
        return tuple((named | dict(zip(names, parts, strict=True))).values())

    def rates(self, state: Arrays) -> Arrays:
        size = dynamics.population(self.model, state)
        # Derivatives of I / N overflow in an empty stratum, where any N gives the same rate.
        size = jnp.where(size > 1e3 * trace_count(), size, 1)
        rates = dynamics.per_capita_rates(self.model, self.t, state, self.values, size)
        pairs = zip(self.model.flows.values(), rates, strict=True)
        return tuple(0 * x if self.is_held and flow._kind != "plain" else x for flow, x in pairs)

    def amounts(self, state: Arrays) -> Arrays:
        """People per day along each flow. At a count of zero, slopes are those from above."""

        def amounts(state: Arrays) -> Arrays:
            return dynamics.people_per_day(self.model, self.rates(state), state)

        lifted = amounts(just_above_zero(state))
        return tuple(map(_with_slopes_of, lifted, amounts(lax.stop_gradient(state))))

    def change(self, state: Arrays) -> Arrays:
        return dynamics.net_change(self.model, self.amounts(state))

    def traffic(self, state: Arrays) -> Arrays:
        """People per day who enter or leave each compartment: the scale of its net change."""
        pairs = list(zip(self.model.flows.values(), self.amounts(state), strict=True))
        return tuple(
            sum_of([0 * count, *(jnp.abs(x) for f, x in pairs if name in (f.source, f.target))])
            for name, count in zip(self.model.compartments, state, strict=True)
        )

    def cleared(self, state: Arrays, names: Sequence[str]) -> Arrays:
        """Empty the named compartments back into the susceptible ones that they came from."""
        before = dict(zip(self.model.compartments, state, strict=True))
        after = dict(before)
        for name in names:
            homes = self.roles.homes[name]
            present = sum_of(before[home] for home in homes)
            for i, home in enumerate(homes):
                share = jnp.where(present > 0, before[home], i == 0)
                share /= jnp.where(present > 0, present, 1)
                after[home] += before[name] * (share if len(homes) > 1 else 1)
            after[name] = jnp.zeros_like(before[name])
        return tuple(after.values())

    def check(self, state: Arrays) -> Array:
        """The status of the parameters, and of the rates with a little of every compartment."""
        rates = self.rates(with_some_of_each(state))
        broken = status.when(~conditions_hold(self.model, self.values), Failure.BAD_INPUT)
        return status.first(broken, status.check_rates(rates))
