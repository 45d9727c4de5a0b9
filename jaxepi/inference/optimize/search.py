"""Search the box of the unknowns for the least loss, in the coordinates of `Bounded`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from jaxepi.inference.marginal.mode import Arrow, find_mode, following_the_data
from jaxepi.inference.optimize.optimisers import MOST_CURVED, Optimum, maximise, with_derivatives
from jaxepi.inference.optimize.sandwich import Meat, meat_of_each
from jaxepi.inference.problem.base import Local
from jaxepi.inference.problem.building import fractions_of
from jaxepi.inference.problem.coordinates import Bounded, spreads_of
from jaxepi.inference.problem.density import Density
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.priors import Flat, support_of
from jaxepi.inference.problem.unknowns import completed, slots_in, unpack
from jaxepi.models.triggers import triggers_in
from jaxepi.runtime.batching import PerReplicate, map_marked, map_replicates
from jaxepi.runtime.derivatives import without_derivative
from jaxepi.runtime.sharding import run_sharded, vmap_each
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.simulation.status import nan_unless

_LANES = 32


class Box(NamedTuple):
    """In the unknowns' own units, each of shape `(dataset, unknown)`."""

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    scale: np.ndarray

    def position(self, values: Any) -> Any:
        return (jnp if is_traced((values, self.scale)) else np).arcsinh(values / self.scale)

    def values(self, position: np.ndarray) -> np.ndarray:
        """What reached a bound lies exactly on it."""
        margin = 8 * np.finfo(float_type()).eps * np.abs(position)
        values = self.scale * np.sinh(position.astype(float))
        values = np.where(position - margin <= self.position(self.lower), self.lower, values)
        return np.where(position + margin >= self.position(self.upper), self.upper, values)

    def holding(self, fixed: Any, values: np.ndarray) -> "Box":
        """It starts from `values`, and keeps those that are `fixed`."""
        lower, upper = (np.where(fixed, values, bound) for bound in (self.lower, self.upper))
        return Box(values, lower, upper, self.scale)

    def stretch(self, values: np.ndarray) -> np.ndarray:
        """The change in a value for a unit change in its position."""
        return np.hypot(self.scale, values)


class Curve(NamedTuple):
    """The profile of one unknown in one data set.

    Attributes:
        values: Of all the unknowns, shape `(point, unknown)`.
        cutoff: The deviance at the `limits`.
        beaten: Whether it came upon a better fit.
    """

    values: np.ndarray
    deviances: np.ndarray
    cutoff: float
    limits: np.ndarray
    beaten: bool


class Fitting(NamedTuple):
    """What to search, from which `points`. The `spare` starts are for a search that is in doubt."""

    problem: ModelProblem
    box: Box
    level: float
    points: Sequence[np.ndarray]
    spare: Sequence[np.ndarray] = ()
    profiles: bool = False


class AtLeast(int):
    """A number of starts that nobody asked for, so that a search in doubt may try more."""


def box_of(problem: ModelProblem) -> Box:
    """A prior's bounds are those of its support."""
    priors, fractions = problem._priors.by_name(), fractions_of(problem._likelihood)

    def columns(name: str, shape: tuple[int, ...]) -> list[Any]:
        bounds: Any = 0, np.inf  # Of a latent's levels.
        if isinstance(prior := priors.get(name), Flat):
            bounds = prior.lower, prior.upper
        elif prior is not None:
            bounds = support_of(name, prior)
        given = map_marked(lambda rows: rows, (problem._guess[name], *bounds))
        xp: Any = jnp if is_traced(given) else np
        whole = (xp.broadcast_to(xp.asarray(x, float), (problem._rows, *shape)) for x in given)
        start, lower, upper = (x.reshape(problem._rows, -1) for x in whole)
        upper = xp.minimum(upper, 1) if name in fractions else upper
        weights = isinstance(prior, Flat) and prior.weights
        size = xp.where(lower >= 0, 1e-3 * start, abs(start)) * (not weights)
        scale = xp.where(size > 0, size, xp.minimum(upper - lower, 1))
        return [xp.minimum(start, upper), lower, upper, scale]

    parts = [columns(*pair) for pair in problem._shapes]
    joined: Any = jnp.concatenate if is_traced(parts) else np.concatenate
    return Box(*(joined(field, axis=1) for field in zip(*parts, strict=True)))


def coordinates_of(problem: ModelProblem, box: Box) -> Bounded:
    latents = tuple(latent for latent in problem._likelihood.latents if latent.penalised)
    scale, upper = _rows(problem, box.scale, box.position(box.upper))
    spreads = spreads_of(latents, problem._priors)
    return Bounded(problem._priors.informative(), latents, problem._shapes, scale, upper, spreads)


def _rows(problem: ModelProblem, *arrays: Any) -> list[Any]:
    arrays = tuple(x.astype(float_type()) for x in arrays)
    return [PerReplicate(x) if problem._count else x[0] for x in arrays]


def other_starts(box: Box, count: int, random: np.random.Generator) -> list[np.ndarray]:
    """A Latin hypercube: between two finite bounds, or within a factor of ten of the start."""
    strata = random.permuted(np.tile(np.arange(count), (box.start.shape[1], 1)), axis=1).T
    centre, bounded = box.position(box.start), np.isfinite(box.upper - box.lower)
    low = np.maximum(centre - math.log(10), box.position(box.lower))
    high = np.minimum(centre + math.log(10), box.position(box.upper))
    lower, upper = np.where(bounded, box.lower, 0), np.where(bounded, box.upper, 0)
    return [
        np.where(bounded, lower + share * (upper - lower), box.values(low + share * (high - low)))
        for share in (strata + random.random(strata.shape)) / max(count, 1)
    ]


@dataclass(frozen=True)
class Search:
    """The settings of a compiled search. New data, starts and bounds reuse the program."""

    loss: str
    optimizer: Any
    max_steps: int

    def run(self, problem: ModelProblem, box: Box) -> Optimum:
        """NumPy arrays with the data set first, even if there is only one.

        If the groups share an unknown, each has the loss of them all.
        """
        density, (start, *bounds) = self._density(problem, box), map(box.position, box[:3])
        shared = problem._shared()
        if not (density.coordinates.latents or shared.any()):
            tree = density, *_rows(problem, start, *bounds)
            best = jax.device_get(run_sharded(_search_each, self, tree))
            return best if problem._count else jax.tree.map(lambda x: x[None], best)
        mode = find_mode(density, start, tuple(bounds), shared, self.max_steps)
        linear, curvature = mode.linear, mode.curvature
        loss, fitted = linear.loss, linear.extra._replace(mode=mode)
        if shared.any():
            held = (mode.position <= bounds[0]) | (mode.position >= bounds[1])
            curvature = curvature + Arrow(curvature, shared, held).from_the_others(curvature)
            own = 0 if fitted.penalty is None else fitted.penalty
            loss = np.full_like(loss, loss.sum())
            with np.errstate(invalid="ignore"):
                fitted = fitted._replace(penalty=loss - linear.loss + own)
        unit = np.where(shared.any(), linear.unit.mean(), linear.unit)
        local = Local(loss, linear.gradient, curvature, unit, fitted)
        return Optimum(mode.position, local, mode.converged, mode.steps)

    def meat(self, problem: ModelProblem, box: Box, *arrays: np.ndarray) -> Meat:
        """`arrays` are the rest of `sandwich.Fitted`."""
        fits = self._density(problem, box), *_rows(problem, *arrays)
        meat = jax.device_get(run_sharded(meat_of_each, None, fits))
        return meat if problem._count else jax.tree.map(lambda x: x[None], meat)

    def started(self, problem: ModelProblem, box: Box, point: np.ndarray) -> np.ndarray:
        """The start of each walk, or with triggers of every unknown, led along the data."""
        walks, triggered = problem._likelihood.walks, triggers_in(problem._likelihood.parameters)
        if not (walks or (triggered and box.start.shape[1] <= MOST_CURVED)):
            return point
        moving = problem._among([n for x in walks for n in (x.levels, *slots_in(x.first))])
        moving = (moving | (not walks)) & ~problem._shared()
        density, bounds = self._density(problem, box), tuple(map(box.position, box[1:3]))
        start = following_the_data(density, box.position(point), bounds, moving)
        return box.values(start)

    def traced(self, problem: ModelProblem, box: Box, starts: list[Any]) -> Any:
        """The unknowns, the loss and `converged`, from the best start. They have derivatives."""
        density = self._density(problem, lax.stop_gradient(box))
        rows = _rows(problem, jnp.stack(starts, 1), box.lower, box.upper)
        return vmap_each(_differentiable, density, *rows, static=(self,))

    def _density(self, problem: ModelProblem, box: Box) -> Density:
        return Density(problem._likelihood, coordinates_of(problem, box), self.loss)


def better_of(best: Optimum, found: Optimum) -> Optimum:
    """For each data set the lower loss; of two as low, the one that converged."""
    margin = 1e-3 * found.local.unit * (found.converged.astype(int) - best.converged)
    wins = found.local.loss - margin < best.local.loss
    return jax.tree.map(lambda new, old: np.where(wins, new.T, old.T).T, found, best)


def _differentiable(search: Search, density: Density, starts: Array, *bounds: Array) -> Any:
    likelihood, space = density.likelihood, density.coordinates
    assert isinstance(space, Bounded)
    # An infinite bound has no slope, and would make that of the others NaN.
    lower, upper = (
        jnp.where(jnp.isinf(x), x, jnp.arcsinh(jnp.where(jnp.isinf(x), 0, x) / space.scale))
        for x in bounds
    )
    fixed = density, PerReplicate(jnp.arcsinh(starts / space.scale)), lower, upper
    ends = without_derivative(partial(_search_each, search), lax.stop_gradient(fixed))
    best = jax.tree.map(lambda x: x[jnp.argmin(ends.local.loss)], ends)
    position = with_derivatives(density, best.position, lower, upper)
    least = space.with_prior(position)[1] - density.log_density(position)
    least *= 1 if search.loss == "likelihood" else 2
    values = completed(likelihood.latents, unpack(space.shapes, space.scale * jnp.sinh(position)))
    return *nan_unless(jnp.isfinite(best.local.loss), (values, least)), best.converged


def _search_each(search: Search, tree: PyTree) -> Optimum:
    def one(tree: tuple[Density, Array, Array, Array]) -> Optimum:
        return maximise(*tree, search.optimizer, search.max_steps)

    return map_replicates(one, tree, lanes=_LANES)
