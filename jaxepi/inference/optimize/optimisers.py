"""Minimise one loss inside a box. With few unknowns, each loop here fuses with its caller's.

Positions should be scaled so that a change of 1 is large, as logarithms of rates are.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxepi.errors import InputError, check_count, first_line
from jaxepi.inference.problem.base import Local, OnVector, Problem, as_unknowns
from jaxepi.runtime.batching import choose
from jaxepi.runtime.derivatives import without_derivative

_LONGEST_MOVE = 1.0
_MOST_BY_HAND = 32
_LEAST_UNCHECKED = 25
_ROUGH = 1e-3  # In units of the loss: within 0.05 standard errors of the minimum.
MOST_CURVED = 3000  # With more unknowns, their Hessian takes gigabytes and minutes.


class Optimum(NamedTuple):
    """JAX's arrays inside a search, and NumPy's once it is back on the host."""

    position: Any
    local: Local
    converged: Any
    steps: Any


Objective = Callable[[Array], Local]


def solve_positive(matrix: Array, vector: Array) -> Array:
    """Solve a positive definite system. A library's solver stops the loop around it fusing."""
    if len(vector) > _MOST_BY_HAND:
        return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), vector)
    rows = jnp.arange(len(vector))[:, None]

    def eliminate(index: Array, table: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(table, index, axis) for axis in (0, 1))
        row = row / lax.dynamic_index_in_dim(row, index, 1)
        return jnp.where(rows == index, row, table - column * row)

    table = jnp.concatenate([matrix, vector[:, None]], axis=1)
    return lax.fori_loop(0, len(vector), eliminate, table)[:, -1]


def _move(
    local: Local,
    position: Array,
    lower: Array,
    upper: Array,
    damping: Any,
    gradient: Array | None = None,
) -> Array:
    """The damped Newton step, in which whatever is pressed against a bound stays there.

    Another `gradient` may take the place of `local`'s, with the same damping and bounds.
    """
    slope = local.gradient
    free = ~(((position <= lower) & (slope >= 0)) | ((position >= upper) & (slope <= 0)))
    if local.curvature is None:  # As if each standard error were 1, which is large.
        return jnp.where(free, -slope / jnp.maximum(local.unit, 1e-30), 0)
    eye = jnp.eye(len(position), dtype=bool)
    diagonal = jnp.where(eye, local.curvature, 0).sum(0)
    ridge = 100 * jnp.finfo(position.dtype).eps
    # The slope's term keeps a step short along a coordinate that has almost no curvature.
    added = (damping + ridge) * diagonal + jnp.minimum(damping, 1) * jnp.abs(slope) / _LONGEST_MOVE
    added = jnp.where(free & (diagonal + added > 0), added, 1)
    matrix = jnp.where(free & free[:, None], local.curvature, 0) + jnp.where(eye, added, 0)
    return solve_positive(matrix, jnp.where(free, -(slope if gradient is None else gradient), 0))


def is_near_minimum(
    local: Local, position: Array, lower: Array, upper: Array, tolerance: Any = _ROUGH
) -> Array:
    """Whether a Newton step would gain under `tolerance` units, or barely move."""
    step = _move(local, position, lower, upper, 0.0)
    tiny = 1e-7 if position.dtype == jnp.float64 else 1e-4
    gain = -jnp.sum(step * local.gradient) / 2
    near = (gain <= tolerance * local.unit) | (jnp.abs(step).max() <= tiny)
    return near & jnp.isfinite(local.loss)


def _is_sound(local: Local) -> Array:
    return jnp.isfinite(sum(x.sum() for x in jax.tree.leaves(local[:3])))


def _unevaluated(objective: Objective, start: Array) -> Optimum:
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(objective, start))
    return Optimum(start, blank._replace(loss=blank.loss + jnp.inf), jnp.array(False), jnp.int32(0))


class _Plane(NamedTuple):
    position: Array
    loss: Array
    gradient: Array


class _Search(NamedTuple):
    best: Optimum
    trial: Array
    promised: Array
    damping: Array
    stalled: Array
    blended: Array
    across: _Plane | None  # The last point on the other side of a crease.


def _blended(
    here: Local, there: _Plane, position: Array, lower: Array, upper: Array, damping: float | Array
) -> tuple[Local, Array]:
    """Mix in the gradient from across a crease, as bundle methods do (Kiwiel 1983).

    It also gives how far the mixture's plane lies below the loss `here`.
    """
    apart = there.position - position
    bend = jnp.sum(here.curvature * apart, 1)
    change = there.gradient - bend - here.gradient
    gap = jnp.abs(here.loss - there.loss + jnp.sum((there.gradient - bend / 2) * apart))
    along = _move(here, position, lower, upper, damping, change)
    share = (jnp.sum(here.gradient * along) - gap) / jnp.maximum(-jnp.sum(change * along), 1e-30)
    near = jnp.sum(apart * bend) < 4 * here.unit  # Within two standard errors.
    share, change, gap = (jnp.where(near, x, 0) for x in (jnp.clip(share, 0, 1), change, gap))
    return here._replace(gradient=here.gradient + share * change), share * gap


def levenberg_marquardt(
    objective: Objective,
    start: Array,
    lower: Array,
    upper: Array,
    max_steps: Any = 200,
    tolerance: float = 1e-9,
    corners: bool = False,
) -> Optimum:
    """Levenberg-Marquardt with an active set, so that an estimate can lie exactly on a bound.

    Equal bounds fix a coordinate. If the start has no finite loss, the result's loss is infinite.
    With `corners`, it can also follow a crease in the loss, and end on one.
    """
    tolerance = max(tolerance, 100 * float(jnp.finfo(start.dtype).eps))

    def advance(search: _Search) -> _Search:
        best, new = search.best, objective(search.trial)
        gain = best.local.loss - new.loss
        better = _is_sound(new) & (gain > 0)
        position, local = choose(better, (search.trial, new), (best.position, best.local))
        # Nielsen's (1999) rule, but quicker to trust a model that predicts well.
        agreement = jnp.clip(gain / search.promised, 0, 1)
        eased = search.damping * jnp.maximum(0.1, 1 - (2 * agreement - 1) ** 3)
        model, gap, blended, on_corner = local, jnp.zeros_like(gain), search.blended, False
        if (across := search.across) is not None:
            # A step that failed across a crease is tried once more, with the gradient from there.
            blended = _is_sound(new) & ~better & ~search.blended
            jump = across.gradient - best.local.gradient
            crossed = jnp.sum((new.gradient - best.local.gradient - jump / 2) * jump) > 0
            left = _Plane(best.position, *best.local[:2])
            across = choose(better & crossed & _is_sound(best.local), left, across)
            across = choose(_is_sound(new) & ~better, _Plane(search.trial, *new[:2]), across)
            blend = partial(_blended, local, across, position, lower, upper)
            (model, gap), (level, below) = blend(search.damping), blend(0.0)
            on_corner = ~better & (below < _ROUGH * local.unit)
            on_corner &= is_near_minimum(level, position, lower, upper)
        raised = jnp.where(blended, search.damping, jnp.maximum(8 * search.damping, 1e-4))
        damping = jnp.where(better, eased, raised)
        step = _move(local, position, lower, upper, damping, model.gradient)
        step = step / jnp.maximum(1, jnp.abs(step).max() / _LONGEST_MOVE)
        trial = jnp.clip(position + step, lower, upper)
        step = trial - position
        promised = gap - jnp.sum(step * (model.gradient + jnp.sum(local.curvature * step, 1) / 2))
        # The solver's own error can hide the last small gains.
        hidden = ~better & (search.promised <= 1e3 * tolerance * local.unit)
        stalled = ~jnp.isfinite(local.loss) | (damping > 1e9)
        enough = jnp.where(hidden | stalled, max(_ROUGH, tolerance), tolerance)
        converged = is_near_minimum(local, position, lower, upper, enough) | on_corner
        best = Optimum(position, local, converged, best.steps + 1)
        return _Search(best, trial, jnp.maximum(promised, 1e-30), damping, stalled, blended, across)

    def unfinished(search: _Search) -> Array:
        return ~search.best.converged & ~search.stalled & (search.best.steps < max_steps)

    start, one, no = jnp.clip(start, lower, upper), jnp.ones((), start.dtype), jnp.array(False)
    far = _Plane(start + jnp.inf, one, jnp.zeros_like(start)) if corners else None
    first = _Search(_unevaluated(objective, start), start, one, 0.1 * one, no, no, far)
    return lax.while_loop(unfinished, advance, first).best


def _objective(problem: Problem, position: Array) -> Local:
    return problem._local(position) if len(position) <= MOST_CURVED else problem._slope(position)


def with_optax(
    optimizer: Any, problem: Problem, start: Array, lower: Array, upper: Array, max_steps: int
) -> Optimum:
    """Projected descent by an Optax optimiser. It keeps the best position that it meets.

    A step costs one gradient. The test of convergence needs the curvature, so it is made only
    after many steps for each unknown.
    """
    import optax

    optimizer, objective = optax.with_extra_args_support(optimizer), partial(_objective, problem)

    def step(_: Array, state: tuple[Array, Array, Array, Any]) -> tuple[Array, Array, Array, Any]:
        kept, least, position, memory = state
        value, slope = jax.value_and_grad(lambda z: -problem.log_density(z))(position)
        better = jnp.isfinite(value + slope.sum()) & (value < least)
        pressed = jnp.where(slope > 0, position <= lower, position >= upper)
        slope = jnp.where(pressed, 0, slope)

        def within(z: Array) -> Array:
            return -problem.log_density(jnp.where(pressed, position, jnp.clip(z, lower, upper)))

        change, memory = optimizer.update(
            slope, memory, position, value=value, grad=slope, value_fn=within
        )
        kept, least = choose(better, (position, value), (kept, least))
        return kept, least, jnp.clip(position + change, lower, upper), memory

    def advance(state: tuple[Optimum, Array, Any]) -> tuple[Optimum, Array, Any]:
        best, *going = state
        count = jnp.minimum(max(_LEAST_UNCHECKED, 4 * len(start)), max_steps - best.steps)
        kept, _, position, memory = lax.fori_loop(
            0, count, step, (best.position, best.local.loss, *going)
        )
        local = _infinite_unless_sound(objective(kept))
        converged = is_near_minimum(local, kept, lower, upper, 1e-7)
        return Optimum(kept, local, converged, best.steps + count), position, memory

    def unfinished(state: tuple[Optimum, Array, Any]) -> Array:
        best, position, _ = state
        return ~best.converged & (best.steps < max_steps) & jnp.isfinite(position).all()

    start = jnp.clip(start, lower, upper)
    first = (_unevaluated(objective, start), start, optimizer.init(start))
    best = lax.while_loop(unfinished, advance, first)[0]
    return best._replace(converged=is_near_minimum(best.local, best.position, lower, upper))


def check_optax(optimizer: Any) -> None:
    """Trace one step on a plain vector."""
    import optax

    def step(position: Array) -> Any:
        driven, slope = optax.with_extra_args_support(optimizer), jnp.cos(position)
        extra = dict(value=position.sum(), grad=slope, value_fn=jnp.sum)

        def once(_: Array, state: Any) -> Any:
            change, memory = driven.update(slope, state[1], state[0], **extra)
            return state[0] + change.reshape(position.shape), memory

        return lax.fori_loop(0, 2, once, (position, driven.init(position)))

    try:
        jax.eval_shape(step, jnp.zeros(3))
    except Exception as error:  # Whatever it is, the cause lies in the optimiser.
        raise InputError(
            "This `optimizer` cannot be driven by a loss and its gradient alone "
            f"({first_line(error)}). Give one such as optax.adam(0.05), or write a loop over "
            "jaxepi.log_likelihood."
        ) from error


def _infinite_unless_sound(local: Local) -> Local:
    return local._replace(loss=jnp.where(_is_sound(local), local.loss, jnp.inf))


def with_optimistix(
    solver: Any, problem: Problem, start: Array, lower: Array, upper: Array, max_steps: int
) -> Optimum:
    """An Optimistix solver. These know no bounds, so the box is unfolded onto the whole line."""
    import optimistix

    low, high = jnp.maximum(lower, start - 30), jnp.minimum(upper, start + 30)
    width = jnp.maximum(high - low, 1e-30)

    def boxed(free: Array) -> Array:
        return low + width * (1 + jnp.sin(2 * free / width)) / 2

    first = width / 2 * jnp.arcsin(jnp.clip(2 * (start - low) / width - 1, -0.999, 0.999))
    squares = isinstance(solver, optimistix.AbstractLeastSquaresSolver)

    def target(free: Array, _: None) -> Array:
        return problem._residuals(boxed(free)) if squares else -problem.log_density(boxed(free))

    solve: Any = optimistix.least_squares if squares else optimistix.minimise
    found = solve(target, solver, first, max_steps=max_steps, throw=False)
    position = boxed(found.value)
    position = jnp.where(position - lower < 1e-6, lower, position)
    position = jnp.where(upper - position < 1e-6, upper, position)
    local = _infinite_unless_sound(_objective(problem, position))
    steps = jnp.asarray(found.stats["num_steps"], jnp.int32)
    return Optimum(position, local, is_near_minimum(local, position, lower, upper), steps)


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
    best = without_derivative(lambda x: maximise(flat, x[0], x[1], x[2], optimizer, steps), box)
    position = with_derivatives(flat, best.position, *box[1:])
    return Maximum(flat.unpacked(position), flat.log_density(position), best.converged, best.steps)


def with_derivatives(problem: Problem, best: Array, lower: Array, upper: Array) -> Array:
    """`best`, differentiated implicitly: there the gradient vanishes or a bound holds."""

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
    """`optimize` over a vector, with the Hessian at the end."""
    where = (start, lower, upper, max_steps)
    if optimizer is None and len(start) > MOST_CURVED:
        import optax

        optimizer = optax.lbfgs()
    if optimizer is None:
        objective = partial(_objective, problem)
        return levenberg_marquardt(objective, *where, corners=problem._has_corners())
    run = with_optax if hasattr(optimizer, "update") else with_optimistix
    return run(optimizer, problem, *where)


def checked_steps(optimizer: Any, max_steps: int | None, *, squares: bool) -> int:
    """Check the optimiser, and give its limit of steps."""
    if hasattr(optimizer, "update"):
        check_optax(optimizer)
    elif optimizer is not None:
        import optimistix

        suits = squares and isinstance(optimizer, optimistix.AbstractLeastSquaresSolver)
        if not (suits or isinstance(optimizer, optimistix.AbstractMinimiser)):
            raise InputError(
                "`optimizer` must be an Optax optimiser such as optax.adam(0.05), an Optimistix "
                f"minimiser or, for least squares only, one of its solvers; not {optimizer!r}."
            )
    if max_steps is None:
        max_steps = 200 if optimizer is None else 5000
    check_count("max_steps", max_steps)
    return max_steps
