"""Search the box of the unknowns for each data set's least loss.

Searches move in `arcsinh(value / scale)`. That is a logarithm for rates and counts, which suits
exponential growth, but unlike a logarithm it reaches zero.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError
from jaxepi.inference.marginal.mode import find_mode, following_the_data
from jaxepi.inference.optimize.losses import Loss
from jaxepi.inference.optimize.maximum import maximise, with_derivatives
from jaxepi.inference.optimize.optimisers import Optimum
from jaxepi.inference.problem.base import Local
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.setup import Setup
from jaxepi.inference.problem.unknowns import Shapes, completed, is_slot, slots_in, unpack
from jaxepi.models.free import Free, Weights
from jaxepi.models.inputs import as_floats
from jaxepi.models.schedules import rows_read
from jaxepi.runtime.batching import (
    PerReplicate,
    is_marked,
    map_marked,
    map_replicates,
    replicate_count,
    vmap_replicates,
)
from jaxepi.runtime.derivatives import without_derivative
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.sharding import run_sharded
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.simulation.status import nan_unless

_LANES = 32


class Box(NamedTuple):
    """In the unknowns' own units, each of shape `(dataset, unknown)`."""

    start: Any
    lower: Any
    upper: Any
    scale: Any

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


def dataset_count(setup: Setup) -> int | None:
    return replicate_count((setup.problem, [free.start for free in setup.unknowns.values()]))


def box_of(setup: Setup) -> Box:
    problem, rows = setup.problem, dataset_count(setup) or 1
    fractions = [problem.parameters[name] for name in problem.model.proportions]
    fractions += [one.reporting for one in problem.series]
    fractions = slots_in([x.values if rows_read(x) else x if is_slot(x) else () for x in fractions])
    walks = [walk for walk in setup.walks if walk.name in fractions]
    fractions += [name for walk in walks for name in (walk.levels, *slots_in(walk.first))]

    def columns(name: str, shape: tuple[int, ...], free: Free) -> list[np.ndarray]:
        start = as_floats(f"The start of {name}", free.start)
        xp: Any = jnp if is_traced((start, free.lower, free.upper)) else np
        try:
            start, lower, upper = (
                xp.broadcast_to(xp.asarray(x, float), (rows, *shape)).reshape(rows, -1)
                for x in (start.values if is_marked(start) else start, free.lower, free.upper)
            )
        except (TypeError, ValueError):
            raise InputError(f"The bounds of {name} must be numbers, or match its start.") from None
        upper = xp.minimum(upper, 1) if name in fractions else upper
        if xp is np and (wrong := ~((lower <= start) & (start <= upper) & (lower < upper))).any():
            raise InputError(
                f"{name} starts at {start[wrong][0]:g}, with bounds {lower[wrong][0]:g} and "
                f"{upper[wrong][0]:g}. Give Free(start, lower, upper) a start between two "
                "different bounds."
            )
        size = xp.where(lower >= 0, 1e-3 * start, abs(start)) * (not isinstance(free, Weights))
        return [start, lower, upper, xp.where(size > 0, size, xp.minimum(upper - lower, 1))]

    parts = [columns(name, shape, setup.unknowns[name]) for name, shape in setup.shapes]
    joined: Any = jnp.concatenate if is_traced(parts) else np.concatenate
    return Box(*(joined(field, axis=1) for field in zip(*parts, strict=True)))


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

    shapes: Shapes
    loss: str
    optimizer: Any
    max_steps: int

    def run(self, problem: ModelProblem, box: Box, batched: bool) -> Optimum:
        """NumPy arrays with the data set first, even if there is only one."""
        positions = (*map(box.position, (box.start, box.lower, box.upper)), box.scale)
        if any(latent.penalised for latent in problem.latents):
            return self._marginal(problem, box, batched)
        arrays = [x.astype(float_type()) for x in positions]
        rows = [PerReplicate(x) if batched else x[0] for x in arrays]
        found = jax.device_get(run_sharded(_search_each, self, (problem, *rows)))
        return found if batched else jax.tree.map(lambda x: x[None], found)

    def started(self, setup: Setup, box: Box, batched: bool) -> Box:
        """With the start of each walk led along the data."""
        if not setup.walks:
            return box
        moving = setup.among([n for x in setup.walks for n in (x.levels, *slots_in(x.first))])
        loss, start, bounds = self._on_host(setup.problem, box, batched)
        return box._replace(start=box.values(following_the_data(loss, start, bounds, moving)))

    def _on_host(self, problem: ModelProblem, box: Box, batched: bool) -> tuple[Loss, Any, Any]:
        start, *bounds = map(box.position, box[:3])
        arrays = (x.astype(float_type()) for x in (box.scale, bounds[1]))
        scale, upper = (PerReplicate(x) if batched else x[0] for x in arrays)
        return Loss(problem, self.loss, self.shapes, scale, upper), start, bounds  # type: ignore[arg-type]

    def _marginal(self, problem: ModelProblem, box: Box, batched: bool) -> Optimum:
        apart = np.zeros(box.start.shape[1], bool)
        mode = find_mode(*self._on_host(problem, box, batched), apart, self.max_steps)
        loss, fitted = mode.linear.loss, mode.linear.extra._replace(mode=mode)
        local = Local(loss, mode.linear.gradient, mode.curvature, np.ones_like(loss), fitted)
        return Optimum(mode.position, local, mode.converged, mode.steps)

    def traced(self, problem: ModelProblem, box: Box, starts: list[Any], batched: bool) -> Any:
        """The unknowns, the loss and `converged`, from the best start. They have derivatives."""
        box = box._replace(start=jnp.stack(starts, 1), scale=lax.stop_gradient(box.scale))
        arrays = [jnp.asarray(x, float_type()) for x in box]
        rows = [PerReplicate(x) if batched else x[0] for x in arrays]
        return run_compiled(_differentiable, self, (problem, *rows))

    def _one(self, tree: tuple[ModelProblem, Array, Array, Array, Array]) -> Optimum:
        problem, start, lower, upper, scale = tree
        loss = Loss(problem, self.loss, self.shapes, scale, upper)
        return maximise(loss, start, lower, upper, self.optimizer, self.max_steps)


def better_of(best: Optimum, found: Optimum) -> Optimum:
    """For each data set the lower loss; of two as low, the one that converged."""
    margin = 1e-3 * found.local.unit * (found.converged.astype(int) - best.converged)
    wins = found.local.loss - margin < best.local.loss
    return jax.tree.map(lambda new, old: np.where(wins, new.T, old.T).T, found, best)


def _differentiable(search: Search, tree: Any) -> Any:
    def one(tree: tuple[ModelProblem, Array, Array, Array, Array]) -> Any:
        problem, starts, lower, upper, scale = tree
        # An infinite bound has no slope, and would make that of the others NaN.
        bounds = (
            jnp.where(jnp.isinf(x), x, jnp.arcsinh(jnp.where(jnp.isinf(x), 0, x) / scale))
            for x in (lower, upper)
        )
        lower, upper = bounds
        fixed = lax.stop_gradient(
            (problem, PerReplicate(jnp.arcsinh(starts / scale)), lower, upper, scale)
        )
        found = without_derivative(partial(_search_each, search), fixed)
        best = jax.tree.map(lambda x: x[jnp.argmin(found.local.loss)], found)
        loss = Loss(problem, search.loss, search.shapes, scale, lax.stop_gradient(upper))
        position = with_derivatives(loss, best.position, lower, upper)
        least = -loss.log_density(position) * (1 if search.loss == "likelihood" else 2)
        least -= sum(penalty.loss for penalty in loss._penalties(position))
        values = completed(problem.latents, unpack(search.shapes, scale * jnp.sinh(position)))
        return *nan_unless(jnp.isfinite(best.local.loss), (values, least)), best.converged

    return map_marked(lambda rows: rows, vmap_replicates(one, tree))


def _search_each(search: Search, tree: Any) -> Optimum:
    return map_replicates(search._one, tree, lanes=_LANES)
