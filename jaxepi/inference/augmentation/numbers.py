"""The reproduction numbers of the daily chain.

Its means follow the declared equations with each rate replaced by one person's chance of taking
that flow in a day. So its next-generation matrix is the usual one, of those chances. For SEIR,
R0 is β / (1 - exp(-γ)).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.analysis import steady
from jaxepi.inference.augmentation.posterior import chances
from jaxepi.models.dynamics import Arrays, Parameters
from jaxepi.models.inputs import bind
from jaxepi.models.model import Model
from jaxepi.runtime.batching import PerReplicate
from jaxepi.runtime.sharding import run_each
from jaxepi.simulation import status
from jaxepi.simulation.linearization import System, linearize
from jaxepi.simulation.trajectories.trajectory import Trajectory


class Daily(System):
    def rates(self, state: Arrays) -> Arrays:
        return tuple(chances(self.model, super().rates(state)))


def r0_of(system: System, initial: Arrays) -> Array:
    state, code = steady.disease_free(system, initial)
    return status.nan_unless(code == status.OK, linearize(system, state).reproduction_number())


def rt_of(
    kind: type[System], model: Model, parameters: Parameters, times: Array, states: Arrays
) -> Array:
    """At each time, of one run."""

    def at(day: tuple[Array, Arrays]) -> Array:
        system, state = kind(model, parameters, day[0]), day[1]
        number = linearize(system, state, during_outbreak=True).reproduction_number()
        return jnp.where(system.check(state) == status.OK, number, jnp.nan)

    return lax.map(at, (times, states))


def chain_rt_along(model: Model, parameters: Parameters, runs: Trajectory) -> Array:
    """In the place of `effective_r`."""
    states = tuple(PerReplicate(runs[name].astype(float)) for name in model.compartments)
    bound = bind(model, parameters, {}).parameters
    return run_each(rt_of, bound, runs.times, states, static=(Daily, model))
