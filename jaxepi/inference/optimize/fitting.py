"""Point estimates by least squares or maximum likelihood."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from jaxepi.errors import InputError, check_count, check_level, check_names, recorded_warnings, warn
from jaxepi.inference.optimize import fit_checks
from jaxepi.inference.optimize.fit_result import Fit, TracedFit
from jaxepi.inference.optimize.losses import LOSSES
from jaxepi.inference.optimize.maximum import MOST_CURVED, checked_steps
from jaxepi.inference.optimize.optimisers import Optimum
from jaxepi.inference.optimize.search import Box, Search, box_of, dataset_count, other_starts
from jaxepi.inference.optimize.uncertainty import profile_limit, spread_of
from jaxepi.inference.problem.derived import derived_quantities
from jaxepi.inference.problem.model_problem import Initial, Setup, Values, check_noise, set_up
from jaxepi.inference.problem.unknowns import fill, slots_in
from jaxepi.models.free import Free, Weights
from jaxepi.models.model import Model
from jaxepi.observation.observed import Observed
from jaxepi.random.keys import seed_of
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.progress import progress_bar
from jaxepi.runtime.tracing import is_traced, outside_trace, under_trace


def fit(
    model: Model,
    parameters: Values,
    initial: Initial,
    observed: Observed | Sequence[Observed],
    *,
    start: Any = None,
    loss: Literal["squares", "pearson", "likelihood"] | None = None,
    method: Any = "ode",
    optimizer: Any = None,
    max_steps: int | None = None,
    starts: int = 1,
    level: float = 0.95,
    interval: Literal["wald", "profile"] = "wald",
    key: Any = 0,
    progress: bool | None = None,
) -> Fit:
    """Fit the model's ODE to one data set, or to each of thousands.

    Put a `Free` in the place of each value to estimate. Text in the place of a value refers to
    that entry of `parameters`, which may hold names of your own, so places can share an unknown.

    Under `jit`, `vmap` or `grad` it gives a light result, with `found["beta"]`, `.loss` and
    `.converged` only, and does not warn of a poor fit. Derivatives are those of the optimum.

    Args:
        model: The declaration.
        parameters: As for `simulate`. A `Free` may also be a field of a schedule.
        initial: The counts at `start`, or a function of the parameters that gives them, such as
            `lambda p: dict(S=763 - p.seed, I=p.seed)`.
        observed: The data: an `Observed`, or a list of them.
        start: The day or date of the initial state. The default is the first observation's.
        loss: `"squares"` sums (model - data)², `"pearson"` divides each term by the model, and
            `"likelihood"` uses each series' `noise`. The default is the likelihood if a noise is
            given, and otherwise squares.
        method: `"ode"`, an `ODE` with its settings, or an `Engine` that is not stochastic.
        optimizer: An Optax optimiser or an Optimistix solver, in place of the default
            Levenberg-Marquardt. It moves on a logarithmic scale, where 0.05 is a fair Adam step.
            With over 3,000 unknowns the default is L-BFGS, and there are no standard errors.
        max_steps: The most steps from each start: by default 200, or 5,000 with an `optimizer`.
        starts: How many starts to try. Those after the first are spread between finite bounds, or
            within a factor of ten of the first.
        level: The level of the intervals.
        interval: `"wald"` from the standard errors, or `"profile"` from the profile likelihood,
            which follows a lopsided loss.
        key: A JAX key or a seed, for the further starts.
        progress: Whether to show a progress bar. The default is to show it on a terminal.

    Raises:
        InputError: If an input is wrong, or the loss is not finite at any start.
        SimulationError: If the model cannot be solved at any start.
    """
    check_count("starts", starts)
    check_level(level)
    check_names("interval", [interval], ("wald", "profile"))
    with recorded_warnings() as warnings:
        setup = set_up(model, parameters, initial, observed, start, method)
        search, box = _search_for(setup, loss, optimizer, max_steps), box_of(setup)
        setup.check_smooth()
        check_room("starts", starts, 500 + 40 * np.size(box.start))
        if under_trace() or is_traced((setup.problem, box)):
            return _traced(setup, search, box, starts, key)  # type: ignore[return-value]
        seed = seed_of(key)
        run = partial(search.run, setup.problem, batched=dataset_count(setup) is not None)
        profiles = 2 * len(setup.names) * (interval == "profile")
        with progress_bar("Fitting", starts + profiles, progress) as advance:
            best, losses = None, []
            for point in (box.start, *other_starts(box, starts - 1, np.random.default_rng(seed))):
                found = run(box._replace(start=point))
                best = found if best is None else _better(best, found)
                losses.append(found.local.loss)
                advance(1)
            assert best is not None
            fit_checks.check_search(setup, search, box, best, np.array(losses))
            numbers = _estimates(
                setup, search, box, best, level, run if profiles else None, advance
            )
    settings = dict(loss=search.loss, optimizer=_optimizer_name(optimizer, best), starts=starts)
    settings |= dict(max_steps=search.max_steps, level=level, interval=interval, seed=seed)
    settings["free"] = {name: _described(free) for name, free in setup.unknowns.items()}
    return Fit(setup, search, box, best, numbers, setup.settings() | settings, warnings)


def _traced(setup: Setup, search: Search, box: Box, starts: int, key: Any) -> TracedFit:
    points = [box.start]
    if starts > 1:
        if is_traced((box, key)):
            raise InputError(
                "Further `starts` need a `key`, starts and bounds that are not traced."
            )
        points += other_starts(box, starts - 1, np.random.default_rng(outside_trace(seed_of, key)))
    batched = dataset_count(setup) is not None
    values, loss, converged = search.traced(setup.problem, box, points, batched)
    trees = {name: fill(setup.problem.parameters[name], values) for name in setup.trees()}
    return TracedFit(values | trees, loss, converged)


def _search_for(setup: Setup, loss: str | None, optimizer: Any, max_steps: int | None) -> Search:
    if priors := [name for name, value in setup.unknowns.items() if not isinstance(value, Free)]:
        raise InputError(f"{priors[0]} has a prior. Use jaxepi.sample, or give Free(start) here.")
    if not setup.unknowns:
        raise InputError("There is nothing to fit. Give a value to estimate as jaxepi.Free(start).")
    if loss is None:
        loss = "likelihood" if any(one._noise is not None for one in setup.observed) else "squares"
    check_names("loss", [loss], LOSSES)
    if loss == "likelihood":
        check_noise(setup)
    elif spreads := slots_in([series.noise for series in setup.problem.series]):
        raise InputError(f"Least squares cannot estimate {spreads[0]}. Use loss='likelihood'.")
    max_steps = checked_steps(optimizer, max_steps, squares=loss != "likelihood")
    return Search(setup.shapes, loss, optimizer, max_steps)


def _better(best: Optimum, found: Optimum) -> Optimum:
    """For each data set the lower loss; of two as low, the one that converged."""
    margin = 1e-3 * found.local.unit * (found.converged.astype(int) - best.converged)
    wins = found.local.loss - margin < best.local.loss
    return jax.tree.map(lambda new, old: np.where(wins, new.T, old.T).T, found, best)


def _estimates(
    setup: Setup, search: Search, box: Box, best: Optimum, level: float, run: Any, advance: Any
) -> dict[str, np.ndarray]:
    """The value, interval and covariance of each unknown, and then of what is derived."""
    unknowns = values = box.values(best.position)
    if best.local.curvature is None:
        return _without_errors(setup, best, values)
    stretch, lowest, highest = box.stretch(values), box.lower, box.upper
    slopes = stretch[:, None] * np.eye(values.shape[1])
    derived, gradients = derived_quantities(setup, values, slopes=True)
    values = np.column_stack([values, derived])
    slopes = np.concatenate([slopes, gradients * stretch[:, None]], axis=1)
    floors = np.where(np.array(setup.quantities[len(setup.names) :]) == "R0", 0, -np.inf)
    lowest = np.column_stack([lowest, np.broadcast_to(floors[: derived.shape[1]], derived.shape)])
    highest = np.column_stack([highest, np.full_like(derived, np.inf)])
    held = (unknowns == box.lower) | (unknowns == box.upper)
    seen = setup.seen(len(values))
    freedom = None if search.loss == "likelihood" else seen - (~held).sum(1)
    spread = spread_of(best, slopes, held, freedom, level)
    half = spread.reach[:, None] * spread.sd
    lower, upper = np.maximum(values - half, lowest), np.minimum(values + half, highest)
    failed = ~np.isfinite(best.local.loss) | (seen == 0)
    fit_checks.check_estimates(setup, box, values, spread, held, failed)
    for index, name in enumerate(setup.names if run else ()):
        lower[:, index], beaten_below = profile_limit(run, box, best, spread, index, -1)
        upper[:, index], beaten_above = profile_limit(run, box, best, spread, index, 1)
        limits = (lower[:, index], upper[:, index])
        fit_checks.check_profile(setup, name, limits, beaten_below | beaten_above, failed)
        advance(2)
    numbers = dict(value=values, lower=lower, upper=upper, sd=spread.sd)
    numbers |= dict(covariance=spread.covariance, fitted=best.local.extra)
    return {name: np.where(failed, np.nan, x.T).T for name, x in numbers.items()}


def _without_errors(setup: Setup, best: Optimum, values: np.ndarray) -> dict[str, np.ndarray]:
    if not setup.in_trees().all():
        warn(
            f"With over {MOST_CURVED:,} unknowns there are no standard errors or intervals. Fit "
            "fewer, or use jaxepi.sample."
        )
    values = np.column_stack([values, derived_quantities(setup, values)])
    failed = ~np.isfinite(best.local.loss) | (setup.seen(len(values)) == 0)
    numbers = dict(value=values, fitted=best.local.extra)
    numbers |= {name: np.full_like(values, np.nan) for name in ("lower", "upper", "sd")}
    return {name: np.where(failed, np.nan, x.T).T for name, x in numbers.items()}


def _optimizer_name(optimizer: Any, best: Optimum) -> str:
    if optimizer is None:
        return "L-BFGS" if best.local.curvature is None else "Levenberg-Marquardt"
    return "Optax" if hasattr(optimizer, "update") else f"Optimistix {type(optimizer).__name__}"


def _described(free: Free) -> dict[str, Any]:
    start = free.start if isinstance(free.start, int | float | list | np.ndarray) else "by data set"
    start = "weights" if isinstance(free, Weights) else start
    return dict(start=start, lower=free.lower, upper=free.upper)
