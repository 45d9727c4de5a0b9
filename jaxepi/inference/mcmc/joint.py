"""The posterior density of one group, over a vector that ranges over the whole real line.

The vector holds the priors' unconstrained values, and then the logarithms of the latents' levels.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.inference.marginal import information
from jaxepi.inference.marginal.mode import Hierarchical, Linear, linearised
from jaxepi.inference.problem.estimate import group_key
from jaxepi.inference.problem.latents import Latent
from jaxepi.inference.problem.predictive import Predictive, predictive
from jaxepi.inference.problem.priors import Priors
from jaxepi.inference.problem.setup import Setup
from jaxepi.inference.problem.unknowns import DRAWS, Shapes, fill, unpack
from jaxepi.models.free import Levels
from jaxepi.runtime.batching import map_marked, replicate_count
from jaxepi.runtime.tracing import float_type


class Hierarchy(eqx.Module):
    """All that comes before the data."""

    priors: Priors
    latents: tuple[Latent, ...]
    levels: Shapes = eqx.field(static=True)

    def at(self, position: Array) -> tuple[dict[str, Array], Array, list[information.Terms]]:
        """The values, the priors' log density, and the latents' terms."""
        values, density = self.priors.at(position)
        values |= unpack(self.levels, jnp.exp(position[len(position) - _size(self.levels) :]))
        return values, density, [information.of_latent(latent, values) for latent in self.latents]

    def before(self, position: Array) -> tuple[dict[str, Array], Array]:
        """The values, and their whole log density."""
        values, density, latents = self.at(position)
        return values, density - sum(x.loss for x in latents)

    def shapes(self) -> Shapes:
        return self.priors.free_shapes() + self.levels

    def drawn(self, position: Array) -> Array:
        """A position, from one that has standard normals in the places of the levels."""
        first = len(position) - _size(self.levels)
        values, normals = self.priors.at(position)[0], unpack(self.levels, position[first:])
        for latent in self.latents:
            latent = fill(latent, values)
            values[latent.levels] = latent.from_innovations(latent.sd * normals[latent.levels])
        logs = [jnp.log(values[name]).ravel() for name in normals]
        return jnp.concatenate([position[:first], *logs])


class Joint(Hierarchical):
    hierarchy: Hierarchy

    def log_density(self, unknowns: Array) -> Array:
        values, density = self.hierarchy.before(unknowns)
        return density + self.problem.log_density(values)

    def _linearised(self, position: Array) -> Linear:
        def terms(position: Array) -> tuple[information.Terms, None]:
            values, density, latents = self.hierarchy.at(position)
            found = information.joined(
                [information.of_data(self.problem.predict(values)), *latents]
            )
            return found._replace(loss=found.loss - density), None

        prior = jax.hessian(lambda x: -self.hierarchy.priors.at(x)[1])(position)
        return linearised(terms, position)._replace(prior=prior)


class Evaluated(NamedTuple):
    """Draws, on `(group, draw)`."""

    positions: np.ndarray
    vectors: np.ndarray
    predictive: Predictive
    densities: np.ndarray


class Groups:
    """A posterior's groups, as the host sees them. A single series is one group.

    Attributes:
        shared: Which entries of a position are the same in every group.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup, self.count = setup, replicate_count(setup.problem) or 1
        plain = {n: x for n, x in setup.unknowns.items() if not isinstance(x, Levels)}
        priors = Priors(plain, {n: 1 if n in setup.own else 1 / self.count for n in plain})
        levels = tuple(pair for pair in setup.shapes if pair[0] not in plain)
        self.joint = Joint(setup.problem, Hierarchy(priors, setup.problem.latents, levels))
        shapes = self.joint.hierarchy.shapes()
        common = [name not in setup.own and self.count > 1 for name, _ in shapes]
        self.shared = np.repeat(common, [math.prod(shape) for _, shape in shapes])

    def prior_positions(self, key: Array, random: np.random.Generator) -> np.ndarray:
        """Shape `(group, draw, position)`."""
        hierarchy = self.joint.hierarchy
        own = [hierarchy.priors.positions(group_key(key, row)) for row in range(self.count)]
        normals = random.normal(size=(self.count, DRAWS, _size(hierarchy.levels)))
        positions = np.concatenate([own, normals], axis=2)
        return self.with_levels(np.where(self.shared, positions[0], positions))

    def with_levels(self, positions: np.ndarray) -> np.ndarray:
        """See `Hierarchy.drawn`."""
        positions = positions.astype(float_type())
        if not self.joint.hierarchy.levels:
            return positions
        return np.stack([_drawn(self._hierarchy(row), x) for row, x in enumerate(positions)])

    def medians(self, positions: np.ndarray) -> np.ndarray:
        """Of the priors' draws, with every innovation at zero; shape `(group, position)`."""
        middle = np.median(positions, axis=1, keepdims=True)
        middle[..., middle.shape[-1] - _size(self.joint.hierarchy.levels) :] = 0
        return self.with_levels(np.broadcast_to(middle, positions.shape))[:, 0]

    def vectors(self, row: int, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One group's unknowns, and the log density before the data."""
        return jax.device_get(_vectors(self._hierarchy(row), positions.astype(float_type())))

    def evaluated(self, positions: np.ndarray, key: Array, hidden: Any = None) -> Evaluated:
        parts = []
        for row, own in enumerate(positions):
            (vectors, densities), setup = self.vectors(row, own), self.setup.dataset(row)
            found = predictive(setup, vectors, group_key(key, row), hidden)
            densities = np.where(found.ok, densities, -np.inf) + found.log_likelihood.sum(1)
            parts.append((vectors, found, np.where(np.isnan(densities), -np.inf, densities)))
        return Evaluated(positions, *jax.tree.map(lambda *rows: np.stack(rows), *parts))

    def _hierarchy(self, row: int) -> Hierarchy:
        return map_marked(lambda rows: rows[row], self.joint.hierarchy)


def _size(shapes: Shapes) -> int:
    return sum(math.prod(shape) for _, shape in shapes)


@jax.jit
def _drawn(hierarchy: Hierarchy, positions: Array) -> Array:
    return jax.vmap(lambda position: hierarchy.drawn(position))(positions)


@jax.jit
def _vectors(hierarchy: Hierarchy, positions: Array) -> Any:
    def one(position: Array) -> tuple[Array, Array]:
        values, density = hierarchy.before(position)
        return jnp.concatenate([value.ravel() for value in values.values()]), density

    return jax.vmap(one)(positions)
