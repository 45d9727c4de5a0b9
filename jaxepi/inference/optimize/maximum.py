"""The pure core of every fit."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxepi.errors import InputError, check_count
from jaxepi.inference.optimize import optimisers
from jaxepi.inference.optimize.optimisers import Optimum
from jaxepi.inference.problem.base import OnVector, Problem, as_unknowns
from jaxepi.runtime.derivatives import without_derivative

MOST_CURVED = 3000  # With more unknowns, their curvature takes gigabytes and minutes.


class Maximum(NamedTuple):
    unknowns: PyTree
    log_density: Array
    converged: Array
    steps: Array


def optimize(
    problem: Problem,
    start: PyTree,
    *,
    lower: PyTree = -math.inf,
    upper: PyTree = math.inf,
    optimizer: Any = None,
    max_steps: int | None = None,
) -> Maximum:
    """Find where a problem's log density is greatest. It is pure, for `jit`, `vmap` and `grad`.

    It gives no warning, so read `converged`. A step moves each unknown by at most 1, so scale
    them to suit that, as logarithms of rates do.

    Args:
        problem: What to maximise.
        start: The unknowns to begin from: any pytree of numbers or arrays.
        lower: The least values allowed: one number, or a pytree like `start`.
        upper: The greatest, likewise.
        optimizer: An Optax optimiser or an Optimistix minimiser, in place of damped Newton steps
            (or of L-BFGS, with over 3,000 unknowns).
        max_steps: The most steps: by default 200, or 5,000 with an `optimizer`.

    Returns:
        A named tuple of `unknowns` like `start`, their `log_density`, `converged` and `steps`.
    """
    start = as_unknowns(start)
    flat, steps = OnVector(problem, start), checked_steps(optimizer, max_steps, squares=False)

    def vector(name: str, tree: PyTree) -> Array:
        try:
            whole = jax.tree.map(jnp.full_like, start, jax.tree.broadcast(tree, start))
        except ValueError:
            raise InputError(f"`{name}` must be one number, or a pytree like `start`.") from None
        return ravel_pytree(whole)[0]

    box = vector("start", start), vector("lower", lower), vector("upper", upper)
    best = without_derivative(
        lambda box: maximise(flat, box[0], box[1], box[2], optimizer, steps), box
    )
    position = with_derivatives(flat, best.position, *box[1:])
    return Maximum(flat.unpacked(position), flat.log_density(position), best.converged, best.steps)


def with_derivatives(problem: Problem, best: Array, lower: Array, upper: Array) -> Array:
    """`best`, as the point where the slope vanishes or a bound holds (implicit differentiation)."""

    def slope(position: Array) -> Array:
        inside = jax.grad(lambda z: problem.log_density(z))(position)
        return jnp.where(
            best <= lower, position - lower, jnp.where(best >= upper, position - upper, inside)
        )

    def solve(linear: Any, right: Array) -> Array:
        return jnp.linalg.solve(jax.jacfwd(linear)(right), right)

    return lax.custom_root(slope, best, lambda _, found: found, solve)


def maximise(
    problem: Problem, start: Array, lower: Array, upper: Array, optimizer: Any, max_steps: int
) -> Optimum:
    """`optimize` over a vector, with the curvature at the end."""
    where = (start, lower, upper, max_steps)

    def local(position: Array) -> Any:
        return problem._local(position) if len(start) <= MOST_CURVED else problem._slope(position)

    def loss(position: Array) -> Array:
        return -problem.log_density(position)

    if optimizer is None and len(start) > MOST_CURVED:
        import optax

        optimizer = optax.lbfgs()
    if optimizer is None:
        return optimisers.levenberg_marquardt(local, *where)
    if hasattr(optimizer, "update"):
        return optimisers.with_optax(optimizer, local, loss, *where)
    return optimisers.with_optimistix(
        optimizer, local, loss, lambda z: problem._residuals(z), *where
    )


def checked_steps(optimizer: Any, max_steps: int | None, *, squares: bool) -> int:
    """Check the optimiser, and give its limit of steps."""
    if optimizer is not None and not hasattr(optimizer, "update"):
        import optimistix

        suits = squares and isinstance(optimizer, optimistix.AbstractLeastSquaresSolver)
        if not (suits or isinstance(optimizer, optimistix.AbstractMinimiser)):
            raise InputError(
                "`optimizer` must be an Optax optimiser such as optax.adam(0.05), an Optimistix "
                f"minimiser or, for least squares only, one of its solvers; not {optimizer!r}."
            )
    if hasattr(optimizer, "update"):
        optimisers.check_optax(optimizer)
    if max_steps is None:
        max_steps = 200 if optimizer is None else 5000
    check_count("max_steps", max_steps)
    return max_steps
