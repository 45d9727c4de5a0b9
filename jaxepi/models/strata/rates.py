"""The rates of a model that `stratify` has repeated over one more axis."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.models.declaration import Declaration
from jaxepi.models.dynamics import least_source, sum_of
from jaxepi.models.flows import Flow
from jaxepi.models.named import Named
from jaxepi.models.strata.matrices import product


@dataclass(frozen=True, eq=False)
class RateByStratum:
    """The rate of one flow of `base`, in each stratum of a new last axis."""

    base: Declaration
    name: str
    flow: Flow
    varying: frozenset[str]
    contacts: str | None
    reads_state: bool
    entry: int | None = None  # For births, the one stratum that they enter.
    pooled: bool = False  # Whether every stratum adds its own births to those.

    def __call__(self, t: Any, x: Any, p: Any) -> Any:
        state = {name: x[name] for name in (*self.base.compartments, "N")}
        guarded = self.reads_state and self.flow.source is not None
        if guarded:
            # The rate may divide by a total of its own, which is zero in an empty stratum.
            empty = sum_of(x[name] for name in self.base.compartments) <= least_source()
            state = {name: jnp.where(empty, 1, count) for name, count in state.items()}
        shared = {name: p._held(name) for name in self.base.parameters}

        def within(state: dict[str, Any], own: dict[str, Any]) -> Any:
            rate = self.flow.rate(t, Named("compartment", state), Named("parameter", shared | own))
            return jnp.broadcast_to(jnp.asarray(rate, float), self.base._shape)

        rate = jax.vmap(within, -1, -1)(state, {name: p[name] for name in self.varying})
        if guarded:
            rate = jnp.where(empty, 0, rate)
        if self.entry is not None:
            born = rate.sum(-1, keepdims=True) if self.pooled else rate
            return jnp.where(np.arange(rate.shape[-1]) == self.entry, born, 0)
        return rate if self.contacts is None else product(p._held(self.contacts), rate)
