"""Coordinates in which a hierarchical posterior is nearly a standard normal.

They begin as those of Laplace's approximation. As a spread moves from its mode, each direction of
its innovations is then shifted and stretched as it would be under a normal likelihood. So a
direction that the data fix stays centred, and one that they leave free is not, with no funnel.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.inference.marginal.mode import Arrow, Mode
from jaxepi.inference.mcmc.ridges import Ridge
from jaxepi.inference.problem.base import Problem
from jaxepi.inference.problem.density import Density
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.unknowns import is_slot
from jaxepi.runtime.batching import map_marked
from jaxepi.runtime.tracing import float_type
from jaxepi.runtime.trees import read_row


class _Directions(NamedTuple):
    """Of one latent's standardised innovations, chosen to be uncorrelated at the mode.

    Attributes:
        across: How far a change of position moves along each.
        back: The change of position that goes with a move along each.
        anchor: Where the mode lies along each.
        variances: Near 0 where the data fix a direction, and near 1 where they say nothing.
        spread: The slope of the logarithm of the latent's sd.
    """

    across: np.ndarray
    back: np.ndarray
    anchor: np.ndarray
    variances: np.ndarray
    spread: np.ndarray


class Whitening(eqx.Module):
    """On the host its arrays have the group first. It maps one group's coordinates."""

    centre: Any
    root: Any
    directions: tuple[_Directions, ...]
    shared: int = eqx.field(static=True)  # So many coordinates come first, and are common.
    ridge: Ridge | None = None

    def __call__(self, white: Array) -> tuple[Array, Array]:
        """The position, and the log of the map's determinant up to a constant."""
        stretch = jnp.zeros((), white.dtype)
        if self.ridge is not None:
            white, stretch = self.ridge.bent(jnp, white)
        change = self.root @ white
        common = (self.root[:, : self.shared] * white[: self.shared]).sum(1)
        for one in self.directions:
            squared = 1 / (1 + one.variances * jnp.expm1(-2 * jnp.sum(one.spread * change)))
            mean = one.across @ common if self.shared else 0
            shift = (squared - 1) * (one.anchor + mean)
            change += one.back @ (shift + (jnp.sqrt(squared) - 1) * (one.across @ change - mean))
            stretch += jnp.log(squared).sum() / 2
        return self.centre + change, stretch

    @property
    def size(self) -> int:
        """Of the coordinates of all the groups."""
        return self.shared + len(self.centre) * (self.centre.shape[1] - self.shared)

    def by_group(self, white: Any) -> Any:
        own = white[self.shared :].reshape(len(self.centre), -1)
        common = jnp.broadcast_to(white[: self.shared], (len(own), self.shared))
        return jnp.concatenate([common, own], axis=1)

    def positions(self, whites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From shape `(draw, size)` to `(group, draw, position)`, and each draw's stretch."""
        return jax.device_get(_positions(self, whites.astype(float_type())))

    def whitened(self, positions: np.ndarray) -> np.ndarray:
        """The coordinates of one draw, which has shape `(group, position)`."""
        rows = []
        for row, position in enumerate(positions):
            own = jax.tree.map(lambda x, row=row: x[row].astype(float), self)
            change, shared = position - own.centre, slice(self.shared)
            common = own.root[:, shared] @ np.linalg.solve(own.root, change)[shared]
            for one in reversed(own.directions):
                squared = 1 / (1 + one.variances * np.expm1(-2 * one.spread @ change))
                mean = one.across @ common
                moved, shift = one.across @ change - mean, (squared - 1) * (one.anchor + mean)
                change -= one.back @ (moved - (moved - shift) / np.sqrt(squared))
            white = np.linalg.solve(own.root, change)
            rows.append(white if own.ridge is None else own.ridge.straight(white))
        return np.concatenate([rows[0][: self.shared], *(x[self.shared :] for x in rows)])


def whitening(problem: ModelProblem, mode: Mode) -> Whitening:
    linear, space, directions = mode.linear, problem._unconstrained, []
    shared = problem._shared(space.shapes)
    sizes = [int(np.prod(shape)) for _, shape in space.levels]
    ends = linear.scores.shape[1] - sum(sizes) + np.cumsum([0, *sizes])
    for latent, first, end in zip(space.latents, ends, ends[1:], strict=False):
        if not is_slot(latent.sd):
            continue
        slopes, spread = linear.slopes[:, first:end], linear.spreads[:, first]
        # With the sd itself held, the map's determinant is the product of its stretches.
        carried = Arrow(mode.curvature, shared, spread != 0).within @ slopes.mT
        variances, axes = np.linalg.eigh(slopes @ carried)
        back = carried @ axes / np.maximum(variances, 1e-12)[:, None]
        anchor = np.einsum("gk,gkd->gd", linear.scores[:, first:end], axes)
        directions.append(_Directions(axes.mT @ slopes, back, anchor, variances.clip(0, 1), spread))
    root = Arrow(mode.curvature, shared, np.zeros_like(shared)).roots()
    found = Whitening(mode.position, root, tuple(directions), int(shared.sum()))
    return jax.tree.map(lambda x: x.astype(float_type()), found)


@jax.jit
def _positions(whitening: Whitening, whites: Array) -> tuple[Array, Array]:
    def one(white: Array) -> tuple[Array, Array]:
        positions, stretches = jax.vmap(Whitening.__call__)(whitening, whitening.by_group(white))
        return positions, stretches.sum()

    return jax.vmap(one, out_axes=(1, 0))(whites)


class Whitened(Problem):
    """The posterior of all the groups."""

    density: Density
    whitening: Whitening

    def log_density(self, unknowns: Array) -> Array:
        if len(self.whitening.centre) == 1:
            return self._of_group(unknowns, 0)
        return _summed(self.whitening.by_group(unknowns), self)

    def _of_group(self, white: Array, row: Any) -> Array:
        density = map_marked(lambda rows: read_row(rows, row), self.density)
        position, stretch = jax.tree.map(lambda x: read_row(x, row), self.whitening)(white)
        return density.log_density(position) + stretch


def _with_slopes(whites: Array, problem: Whitened) -> tuple[Array, Array]:
    """One group after another, so that each one's reverse pass follows its solve in the cache."""
    one = jax.value_and_grad(lambda white, row: problem._of_group(white, row))
    densities, slopes = lax.map(lambda pair: one(*pair), (whites, jnp.arange(len(whites))))
    return densities.sum(), slopes


_summed = jax.custom_jvp(lambda whites, problem: _with_slopes(whites, problem)[0])


@_summed.defjvp
def _along(primals: Any, tangents: Any) -> tuple[Array, Array]:
    density, slopes = _with_slopes(*primals)
    return density, jnp.sum(slopes * tangents[0])
