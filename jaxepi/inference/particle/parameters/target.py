"""A random epidemic's log likelihood as a noisy function of a position, for searches and chains."""

import itertools
from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.inference.particle.agenda import Stop, agenda_of
from jaxepi.inference.particle.swarm import Dynamics, Estimate
from jaxepi.inference.problem.coordinates import Coordinates
from jaxepi.inference.problem.likelihood import Likelihood
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.runtime import hosts
from jaxepi.runtime.batching import PerReplicate, map_replicates
from jaxepi.runtime.blocks import in_blocks
from jaxepi.runtime.devices import devices_for, is_accelerator
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type

_MOST_UNKNOWNS = 50
_ROWS_A_DEVICE = 2


class Target(eqx.Module):
    """Of one data set. `lower` and `upper` bound a position in `space`."""

    likelihood: Likelihood
    agenda: Stop
    space: Coordinates
    lower: Any
    upper: Any

    @classmethod
    def of(
        cls, problem: ModelProblem, space: Coordinates, lower: np.ndarray, upper: np.ndarray
    ) -> "Target":
        if len(lower) > _MOST_UNKNOWNS:
            raise InputError(
                f"Under a stochastic model there can be {_MOST_UNKNOWNS} unknowns, not "
                f"{len(lower):,}, since a filter has no gradient. Fix some, or use method='ode'."
            )
        bounds = (x.astype(float_type()) for x in (lower, upper))
        return cls(*agenda_of(problem._likelihood), space, *bounds)

    def at(self, position: Array) -> tuple[Dynamics, Array]:
        values, density = self.space.with_prior(position)
        return Dynamics.at(self.likelihood, values), density

    def folded(self, positions: Any) -> Any:
        """Reflected at the bounds."""
        xp: Any = np if isinstance(positions, np.ndarray) else jnp
        inside = xp.clip(positions, self.lower, self.upper)
        return xp.clip(2 * inside - positions, self.lower, self.upper)


@dataclass(frozen=True)
class Filters:
    """Runs a filter for each of many rows, and never the same random numbers twice."""

    target: Target
    key: Array
    particles: int
    calls: Any = field(default_factory=itertools.count)

    def with_particles(self, particles: int) -> "Filters":
        return replace(self, particles=particles)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Estimates of the log density. Where a filter failed they are minus infinity."""
        return self.each(_estimates, self.particles, None, positions).log_likelihood.astype(float)

    def each(self, program: Any, settings: Any, common: Any, rows: Any) -> Any:
        """`program(settings, target, key, common, row)`, shared among the hosts and devices."""
        words = np.asarray(jax.random.key_data(jax.random.fold_in(self.key, next(self.calls))))
        rows = jax.tree.map(lambda x: np.asarray(x, float_type()), rows)
        total = len(jax.tree.leaves(rows)[0])
        devices = devices_for(width := total * self.particles)
        whole_share = -(-total // hosts.count())
        size = whole_share if is_accelerator(devices[0]) else _ROWS_A_DEVICE * len(devices)

        def block(numbers: range) -> Any:
            filled = np.resize(np.array(numbers, np.int32), min(size, total))
            own = jax.tree.map(lambda x: PerReplicate(x[filled]), rows)
            tree = self.target, words, PerReplicate(filled), common, own
            found = jax.device_get(run_sharded(_for_each, (program, settings), tree, width))
            return jax.tree.map(lambda x: x[: len(numbers)], found)

        def share(numbers: range) -> Any:
            return jax.tree.map(lambda *x: np.concatenate(x), *map(block, in_blocks(numbers, size)))

        return hosts.shared(share, total, lambda: (self.target, words, common, rows))


def _for_each(static: tuple[Any, Any], tree: Any) -> Any:
    def one(tree: Any) -> Any:
        target, words, number, *rest = tree
        key = jax.random.fold_in(jax.random.wrap_key_data(words), number)
        return static[0](static[1], target, key, *rest)

    return map_replicates(one, tree)


def _estimates(particles: int, target: Target, key: Array, _: None, position: Array) -> Estimate:
    dynamics, density = target.at(position)
    found = dynamics.estimate(key, target.agenda, particles)
    return found._replace(log_likelihood=or_impossible(found.log_likelihood + density))


def or_impossible(density: Array) -> Array:
    return jnp.where(jnp.isnan(density), -jnp.inf, density)
