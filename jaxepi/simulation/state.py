"""All that one replicate needs to go on from a moment."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PyTree

from jaxepi.errors import InputError, check_names
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays
from jaxepi.models.inputs import bind_one
from jaxepi.models.model import Model
from jaxepi.simulation import status
from jaxepi.simulation.status import Failure


class State(eqx.Module):
    """One replicate at one time, as `Engine.init` and `Engine.advance` give it.

    It is a pytree, so `jax.vmap` makes many of them and indexing their arrays resamples them.
    `state["I"]` is a compartment, of the strata's shape.

    Attributes:
        model: The declaration.
        time: In days.
        memory: Any pytree of arrays that an engine of your own carries from step to step.
    """

    model: Model
    time: Float[Array, ""]
    _counts: Arrays
    _status: Int[Array, ""]
    memory: PyTree = None
    _resumed: Any = False  # Whether time has passed since `init`.

    def __getitem__(self, name: str) -> Float[Array, " *strata"]:
        check_names("compartment", parts := self.model._parts([name]), self.model.compartments)
        return dynamics.sum_of(self.counts[part] for part in parts)

    @property
    def counts(self) -> dict[str, Float[Array, " *strata"]]:
        """Every compartment by name."""
        return dict(zip(self.model.compartments, self._counts, strict=True))

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether no step has failed. Under `jit`, `vmap` or `grad`, this replaces an error."""
        return self._status == status.OK

    def rates(self, parameters: Mapping[str, Any]) -> dict[str, Float[Array, " *strata"]]:
        """Each flow's rate now: per day for each person in its source, or people a day."""
        bound, counts = bind_one(self.model, parameters, self.counts)
        rates = dynamics.rates_at(self.model, self.time, counts, bound)
        return dict(zip(self.model.flows, rates, strict=True))

    def moved(self, flows: Mapping[str, ArrayLike], until: ArrayLike) -> Self:
        """The state at time `until`, after this many people have passed along each flow.

        Flows left out move nobody. It is not `ok` if an amount is not finite or a count negative.
        """
        amounts = amounts_of(self.model, flows, self.time.dtype)
        counts = dynamics.moved(self.model, self._counts, amounts)
        rounding = 8 * jnp.finfo(self.time.dtype).eps * dynamics.sum_of(map(jnp.abs, amounts))
        lost = status.blame([~jnp.isfinite(x) for x in amounts], Failure.BAD_RATE)
        overdrawn = status.blame([x < -rounding for x in counts], Failure.OVERDRAWN)
        return replace(
            self,
            time=jnp.asarray(until, self.time.dtype),
            _counts=tuple(jnp.where(x < 0, 0, x) for x in counts),
            _status=status.first(self._status, lost, overdrawn),
        )

    def remembering(self, memory: PyTree) -> Self:
        """The same state with another `memory`."""
        return replace(self, memory=memory)

    def __repr__(self) -> str:
        counts = ", ".join(f"{name}={count}" for name, count in self.counts.items())
        return f"State of {self.model.name} at time {self.time}: {counts}"


def amounts_of(model: Model, flows: Mapping[str, ArrayLike], dtype: Any) -> Arrays:
    """An array for each of the model's flows, in its order."""
    if not isinstance(flows, Mapping):
        raise InputError(f"`flows` must map the names of flows to people, not {flows!r}.")
    check_names("flow", flows, model.flows)
    for name, amount in flows.items():
        if jnp.shape(amount) not in ((), model._shape):
            raise InputError(
                f"The people along {name!r} have shape {jnp.shape(amount)}, but the model "
                f"declares {model._shape or 'one number'}."
            )
    amounts = (jnp.asarray(flows.get(name, 0), dtype) for name in model.flows)
    return tuple(jnp.broadcast_to(amount, model._shape) for amount in amounts)
