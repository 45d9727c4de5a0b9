"""Run every replicate, and choose how the runs are differentiated.

In forward mode the whole Jacobian is carried along with the solve, which is cheapest for a few
inputs. In reverse mode the derivative is a linear map whose transpose is the adjoint. A tangent
then costs one more solve, and so does a gradient, however many inputs there are.
"""

import abc
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.runtime.batching import (
    PerReplicate,
    first_replicate,
    is_marked,
    map_replicates,
    replicate_count,
)
from jaxepi.runtime.derivatives import Moving, along, moving_in
from jaxepi.runtime.devices import wide
from jaxepi.runtime.rows import Lanes
from jaxepi.runtime.trees import picked
from jaxepi.runtime.xla.probe import tuned_linear_map
from jaxepi.simulation import status
from jaxepi.simulation.continuous.adjoint import Weights, pulled_back, trail_lengths
from jaxepi.simulation.continuous.constants import Work
from jaxepi.simulation.continuous.stepping import Stepping
from jaxepi.simulation.network import Network, Stacked
from jaxepi.simulation.process import Path, drive, lanes_for, unpacked
from jaxepi.simulation.switching import Switches

MODES = ("forward", "reverse")
MOST_FORWARD_INPUTS = 8
_MOST_FORWARD_WITH_STRATA = 3  # Strata leave no room in a vector for the Jacobian's columns.
_MOST_FORWARD_IN_LANES = 12  # The adjoint takes replicates one by one.
_MOST_FORWARD_ON_PUBLIC_JAX = 512  # There, reverse mode gives up `jvp`.
_ONE_BY_ONE = Lanes(unfused=1)


class Solver(abc.ABC):
    """How to run one replicate. `moving` are the leaves of `work` that are being differentiated."""

    def __init__(self, network: Network, lanes: int, mode: str | None) -> None:
        self.network, self.lanes, self.mode = network, lanes, mode

    @abc.abstractmethod
    def path(self, work: Work, moving: Moving = ()) -> Path:
        """Packed as the network has it. Forward mode must work on this."""

    @abc.abstractmethod
    def gradient(self, work: Work, moving: Moving, weights: Weights, trail: Any) -> list[Array]:
        """Of the outputs' sum with these weights. Some of those, and the trail, may be `None`."""

    def alone(self, work: Work, moving: Moving) -> Path:
        """`path`, for a replicate that shares its vectors with no other."""
        return self.path(work, moving)

    def with_trail(self, work: Work, moving: Moving) -> tuple[Path, Any]:
        """The path, and whatever spares `gradient` a solve."""
        return self.path(work), None

    def run(self, work: Work) -> Path:
        return unpacked(self.network, _solve(self, work))


class SteppingSolver(Solver):
    def __init__(self, process_of: Any, network: Network, lanes: int, mode: str | None) -> None:
        apart = isinstance(network, Stacked) or lanes_for(network.model) == 1
        super().__init__(network, 1 if apart else lanes, mode)
        self.process_of = process_of

    def alone(self, work: Work, moving: Moving) -> Path:
        return self.path(work, moving) if wide() else self.process_of(work, moving).alone()[0]

    def path(self, work: Work, moving: Moving = ()) -> Path:
        process: Stepping = self.process_of(work, moving)
        return drive(process, work.trial.job.times)

    def gradient(self, work: Work, moving: Moving, weights: Weights, trail: Any) -> list[Array]:
        return pulled_back(self.process_of, work, moving, weights, trail)

    def with_trail(self, work: Work, moving: Moving) -> tuple[Path, Any]:
        """The path, and its steps if they take about as much memory as it does."""
        planner: Stepping = self.process_of(work, moving)
        return planner.alone(trail_lengths(planner)[0])


def _each(solver: Solver, work: Work, moving: Moving = ()) -> Path:
    lanes = Lanes(solver.lanes, twin=partial(solver.path, moving=moving))
    return map_replicates(partial(solver.alone, moving=moving), work, lanes=lanes)


_solve = jax.custom_jvp(lambda solver, work: _each(solver, work), nondiff_argnums=(0,))


@partial(_solve.defjvp, symbolic_zeros=True)
def _differentiate(solver: Solver, primals: tuple[Work], tangents: Any) -> tuple[Path, Path]:
    work, moving = primals[0], moving_in(tangents)
    vector, linear_map = picked(tangents, moving), tuned_linear_map()
    if (solver.mode or _cheaper(solver, work, moving, linear_map is not None)) == "forward":
        return along(partial(_each, solver, moving=moving), work, moving, vector)
    path, trail = _solve_with_trail(solver, moving, work)
    constants, structure = jax.tree.flatten(
        (work, path.status == status.OK, lax.stop_gradient(trail))
    )
    outputs, outline = jax.tree.flatten(Weights(path.counts, path.incidence, path.switches.times))

    def forward(constants: Sequence[Array], vector: Sequence[Array]) -> list[Array]:
        return _tangents(solver, jax.tree.unflatten(structure, constants)[0], moving, vector)

    def backward(constants: Sequence[Array], weights: Sequence[Any]) -> list[Array]:
        work, sound, trail = jax.tree.unflatten(structure, constants)
        return _gradients(
            solver, moving, (work, sound, jax.tree.unflatten(outline, weights)), trail
        )

    if linear_map is None:
        slopes = _reverse_only(backward, constants, vector, outputs)
    else:
        slopes = linear_map(forward, backward, constants, vector, outputs)
    none: Any = np.zeros(path.status.shape, jax.dtypes.float0)
    counts, flows, times = jax.tree.unflatten(outline, slopes)
    switches = Switches(dict.fromkeys(times, none), times)
    return path, Path(counts, flows, none, jnp.zeros_like(path.reached), switches)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve_with_trail(solver: Solver, moving: Moving, work: Work) -> tuple[Path, Any]:
    return map_replicates(partial(solver.with_trail, moving=moving), work, lanes=_ONE_BY_ONE)


@partial(_solve_with_trail.defjvp, symbolic_zeros=True)
def _differentiate_again(solver: Solver, moving: Moving, primals: Any, tangents: Any) -> Any:
    path, slopes = _differentiate(solver, primals, tangents)
    trail = _solve_with_trail(solver, moving, lax.stop_gradient(primals[0]))[1]
    return (path, trail), (slopes, jax.custom_derivatives.zero_from_primal(trail))


def _cheaper(solver: Solver, work: Work, moving: Moving, tuned: bool) -> str:
    inputs = sum(leaf.size for leaf in picked(first_replicate(work), moving))
    if not tuned:
        most = _MOST_FORWARD_ON_PUBLIC_JAX
    elif solver.network.fills_vectors:
        most = _MOST_FORWARD_WITH_STRATA
    elif (replicate_count(work) or 0) >= Lanes().fewest:
        most = _MOST_FORWARD_IN_LANES
    else:
        most = MOST_FORWARD_INPUTS
    return "forward" if inputs <= most else "reverse"


def _marks(work: Work, moving: Moving) -> list[bool]:
    nodes = jax.tree.leaves(work, is_leaf=is_marked)
    return [is_marked(nodes[i]) for i in moving]


def _tangents(solver: Solver, work: Work, moving: Moving, vector: Sequence[Array]) -> list[Array]:
    def one(tree: tuple[Work, list[Array]]) -> list[Array]:
        slopes = along(partial(solver.path, moving=moving), tree[0], moving, tree[1])[1]
        return jax.tree.leaves((slopes.counts, slopes.incidence, slopes.switches.times))

    marked = [
        PerReplicate(x) if mark else x for x, mark in zip(vector, _marks(work, moving), strict=True)
    ]
    # Directions share their solve only in lanes, so even two go together.
    return map_replicates(
        one, (work, marked), lanes=Lanes(max(solver.lanes, Lanes().fewest), fewest=2)
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _gradients(solver: Solver, moving: Moving, given: Any, trail: Any) -> list[Array]:
    """`given` holds the work, whether each run is sound, and the weights."""

    def one(tree: tuple[Work, Array, Weights, Any]) -> list[Array]:
        work, sound, weights, trail = tree
        return status.nan_unless(sound, solver.gradient(work, moving, weights, trail))

    work, rest = given[0], (*given[1:], trail)
    if replicate_count(work) is None:
        return map_replicates(one, (work, *rest), lanes=_ONE_BY_ONE)
    rows = map_replicates(one, (work, *jax.tree.map(PerReplicate, rest)), lanes=_ONE_BY_ONE)
    return [x if mark else x.sum(0) for x, mark in zip(rows, _marks(work, moving), strict=True)]


@partial(_gradients.defjvp, symbolic_zeros=True)
def _without_the_trail(solver: Solver, moving: Moving, primals: Any, tangents: Any) -> Any:
    """The steps' points move too, so a second derivative must work them out again."""
    again = moving_in(tangents[0])
    plain = partial(_gradients.fun, solver, moving, trail=None)
    return along(plain, primals[0], again, picked(tangents[0], again))


def _reverse_only(backward: Any, constants: Any, vector: Any, outputs: Any) -> list[Array]:
    """In public JAX, the linear map is the derivative of a function that has only a transpose."""

    @jax.custom_vjp
    def blank(constants: Any, vector: Any) -> list[Array]:
        return [jnp.zeros(x.shape, x.dtype) for x in outputs]

    blank.defvjp(lambda c, v: (blank(c, v), c), lambda c, weights: (None, backward(c, weights)))
    at = [jnp.zeros(x.shape, x.dtype) for x in vector]
    return jax.jvp(partial(blank, constants), (at,), (vector,))[1]
