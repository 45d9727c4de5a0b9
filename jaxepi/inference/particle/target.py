"""The density that a search by filters works on, and filters at many values of its unknowns."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxepi.errors import InputError
from jaxepi.inference.mcmc.driver import hiding_groups, with_groups
from jaxepi.inference.particle import checks
from jaxepi.inference.particle.bootstrap import Dynamics
from jaxepi.inference.particle.observing import TimeStep, schedule_of
from jaxepi.inference.problem.coordinates import Coordinates
from jaxepi.inference.problem.likelihood import Likelihood
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.unknowns import Walk, marks
from jaxepi.runtime import hosts
from jaxepi.runtime.batching import PerReplicate, map_marked, map_replicates
from jaxepi.runtime.blocks import in_blocks
from jaxepi.runtime.devices import devices_for, is_accelerator
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type

T = TypeVar("T")
C = TypeVar("C")

_MOST_UNKNOWNS = 50
_ROWS_A_DEVICE = 2


class Target(eqx.Module):
    """Of one data set, or of a panel of them. `lower` and `upper` bound its position.

    That has each shared unknown once, and no walk's levels, which the particles carry.

    Attributes:
        places: For each entry of a group's vector in `space`, its place in the position, or -1. A
            panel has the group first.
        shares: With blocks, each one's say in each entry, on `(block, position)`.
    """

    likelihood: Likelihood
    schedule: TimeStep
    space: Coordinates
    places: Any
    lower: np.ndarray
    upper: np.ndarray
    shares: Any = None

    @classmethod
    def of(
        cls, problem: ModelProblem, space: Coordinates, lower: np.ndarray, upper: np.ndarray
    ) -> "Target":
        """The bounds are those of each group's vector."""
        carried, shared = marks(space.shapes, problem._carried), problem._shared(space.shapes)
        numbers = np.arange(len(carried)) + len(carried) * ~shared * np.c_[: problem._rows]
        places = np.where(carried, -1, np.searchsorted(np.unique(numbers[:, ~carried]), numbers))
        if (size := places.max(initial=-1) + 1) > _MOST_UNKNOWNS:
            raise InputError(
                f"Under a stochastic model there can be {_MOST_UNKNOWNS} unknowns, not {size:,}, "
                "since its search has no gradient. Fix some, or use method='lna'."
            )
        space = replace(space, latents=tuple(x for x in space.latents if not isinstance(x, Walk)))
        places = (places if problem._count else places[0]).astype(np.int32)
        likelihood, schedule, space = hiding_groups((*schedule_of(problem._likelihood), space))
        target = cls(likelihood, schedule, space, places, lower, upper)
        lower, upper = (target.joined(x).astype(float_type()) for x in (lower, upper))
        shares = None if (own := _shares(problem)) is None else np.array([*map(target.joined, own)])
        return replace(target, lower=lower, upper=upper, shares=shares)

    def joined(self, vectors: np.ndarray) -> np.ndarray:
        """The position, from each group's vector or from one for them all."""
        places = np.atleast_2d(self.places)
        kept, first = np.unique(places, return_index=True)
        return np.broadcast_to(vectors, places.shape).ravel()[first[kept >= 0]]

    def apart(self, positions: np.ndarray, carried: Any = 1.0) -> np.ndarray:
        """With `(group, entry)` for their last axis, and `carried` for the levels of walks."""
        places = np.atleast_2d(self.places)
        padded = np.insert(positions, positions.shape[-1], 0, -1)
        return np.where(places < 0, carried, padded[..., places])

    def over_groups(
        self, step: Callable[[C, "Target", Array], tuple[C, T]], carry: C, key: Array
    ) -> tuple[C, T]:
        """A scan with each group's own target and key. A panel's results have the group first."""
        if self.places.ndim == 1:
            return step(carry, self, key)
        return lax.scan(
            lambda carry, row: step(carry, self.group(row), jax.random.fold_in(key, row)),
            carry,
            jnp.arange(len(self.places)),
        )

    def group(self, row: Any) -> "Target":
        if self.places.ndim == 1:
            return self
        whole = with_groups(replace(self, places=PerReplicate(self.places)))
        return map_marked(lambda rows: jnp.asarray(rows)[row], whole)

    def at(self, position: Array) -> tuple[Dynamics, Array]:
        """Of one group."""
        values, density = self.space.with_prior(jnp.append(position, 1)[self.places])
        return Dynamics.at(self.likelihood, values), density

    def folded(self, positions: Any) -> Any:
        """Reflected at the bounds."""
        xp: Any = np if isinstance(positions, np.ndarray) else jnp
        inside = xp.clip(positions, self.lower, self.upper)
        return xp.clip(2 * inside - positions, self.lower, self.upper)


def _shares(problem: ModelProblem) -> np.ndarray | None:
    """An unknown of one block is that block's alone, and all have an equal say in the others."""
    if (blocks := problem._likelihood.blocks) is None:
        return None
    labels = list(problem._likelihood.model.strata[blocks.name])
    axes, owners = problem._axis_labels(), []
    for name, shape in problem._shapes:
        own = [i for i, x in enumerate(axes.get(name, [])[: len(shape)]) if list(x) == labels]
        owners += np.ravel(np.indices(shape)[own[0]] if own else np.full(shape, -1)).tolist()
    mine = np.arange(blocks.count)[:, None] == owners
    return np.where(mine.any(0), mine, 1 / blocks.count).astype(float_type())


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
        return self.each(_estimates, self.particles, None, positions).astype(float)

    def heights(self, positions: np.ndarray, count: int) -> np.ndarray:
        """At each position, the log of the mean of `count` filters' densities and its error."""
        estimates = self(np.repeat(positions, count, 0)).reshape(-1, count)
        return np.array([checks.mean_likelihood(x) for x in estimates]).T

    def sized(
        self, position: np.ndarray, counts: Sequence[int], pilots: int, aim: float
    ) -> tuple["Filters", float]:
        """With the first of the `counts` whose variance there meets the `aim`, and its variance."""
        for filters in map(self.with_particles, counts):
            if (variance := checks.variance_of(filters(np.tile(position, (pilots, 1))))) <= aim:
                break
        return filters, variance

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


def _for_each(static: tuple[Any, Any], tree: PyTree) -> Any:
    def one(tree: PyTree) -> Any:
        target, words, number, *rest = tree
        key = jax.random.fold_in(jax.random.wrap_key_data(words), number)
        return static[0](static[1], target, key, *rest)

    return map_replicates(one, tree)


def _estimates(particles: int, target: Target, key: Array, _: None, position: Array) -> Array:
    def of_group(total: Array, one: Target, key: Array) -> tuple[Array, None]:
        dynamics, density = one.at(position)
        estimate = dynamics.estimate(key, one.schedule, particles)
        return total + density + estimate.log_likelihood, None

    return or_impossible(target.over_groups(of_group, jnp.zeros((), position.dtype), key)[0])


def or_impossible(density: Array) -> Array:
    return jnp.where(jnp.isnan(density), -jnp.inf, density)
