"""Point estimates by least squares or maximum likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Literal

import numpy as np

from jaxepi.errors import InputError, check_count, check_level, check_names, recorded_warnings
from jaxepi.inference.optimize import fit_checks, switches
from jaxepi.inference.optimize.estimates import Solved
from jaxepi.inference.optimize.fit_result import Fit, TracedFit
from jaxepi.inference.optimize.losses import LOSSES
from jaxepi.inference.optimize.maximum import checked_steps
from jaxepi.inference.optimize.optimisers import Optimum
from jaxepi.inference.optimize.search import (
    Box,
    Search,
    better_of,
    box_of,
    dataset_count,
    other_starts,
)
from jaxepi.inference.particle.filtering import checked_particles
from jaxepi.inference.particle.parameters.iterated import PASSES
from jaxepi.inference.particle.parameters.likeliest import STARTS, likeliest
from jaxepi.inference.problem.checking import check_delays, check_noise, set_up
from jaxepi.inference.problem.latents import Pool
from jaxepi.inference.problem.model_problem import Initial, Values
from jaxepi.inference.problem.setup import Setup
from jaxepi.inference.problem.unknowns import fill, slots_in
from jaxepi.models.free import Free, Weights
from jaxepi.models.model import Model
from jaxepi.observation.observed import Observed
from jaxepi.random.keys import as_key, seed_of
from jaxepi.runtime.blocks import progress_bar
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.tracing import is_traced, outside_trace, under_trace


class _Unchosen(int):
    """A default that can be told from the same number given."""


_UNCHOSEN = _Unchosen(1)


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
    starts: int = _UNCHOSEN,
    particles: int | None = None,
    level: float = 0.95,
    interval: Literal["wald", "profile"] = "wald",
    key: Any = 0,
    progress: bool | None = None,
) -> Fit:
    """Fit the model to one data set, or to each of thousands.

    Put a `Free` in the place of each value to estimate. Text in the place of a value refers to
    that entry of `parameters`, which may hold names of your own, so places can share an unknown.
    A `RandomWalk` is a penalty. A free time of a switch or a pulse is tried all along the data,
    and gets a profile interval. It warns if the residuals do not look like the noise.

    Under a random engine it is iterated filtering (Ionides et al. 2015). The likelihood and the
    intervals come from fresh filters, and allow for their Monte Carlo error.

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
        method: An engine, as for `simulate`.
        optimizer: An Optax optimiser or an Optimistix solver, in place of the default
            Levenberg-Marquardt. It moves on a logarithmic scale, where 0.05 is a fair Adam step.
            With over 3,000 unknowns the default is L-BFGS, and there are no standard errors.
        max_steps: The most steps from each start: by default 200, or 5,000 with an `optimizer`.
            Under a random engine they are passes through the data, by default 50.
        starts: How many starts to try: by default 1, or 8 under a random engine. Those after the
            first are spread between finite bounds, or within a factor of ten of the first.
        particles: For a random engine. The default is 1,000. Fresh filters that are too noisy
            get four times as many.
        level: The level of the intervals.
        interval: `"wald"` from the standard errors, or `"profile"` from the profile likelihood,
            which follows a lopsided loss.
        key: A JAX key or a seed, for the further starts and the filters.
        progress: Whether to show a progress bar. The default is to show it on a terminal.

    Raises:
        InputError: If an input is wrong, or the loss is not finite at any start.
        SimulationError: If the model cannot be solved at any start.
    """
    check_level(level)
    check_names("interval", [interval], ("wald", "profile"))
    with recorded_warnings() as warnings:
        setup = set_up(model, parameters, initial, observed, start, method)
        random = setup.problem.engine.stochastic
        check_count("starts", starts := STARTS if random and starts is _UNCHOSEN else starts)
        particles = checked_particles(setup, particles)
        search, box = _search_for(setup, loss, optimizer, max_steps), box_of(setup)
        if not random:
            setup.check_smooth()
        check_room("starts", starts, 500 + 40 * np.size(box.start))
        if under_trace() or is_traced((setup.problem, box)):
            return _traced(setup, search, box, starts, key)  # type: ignore[return-value]
        seed = seed_of(key)
        points = (box.start, *other_starts(box, starts - 1, np.random.default_rng(seed)))
        inputs = setup, search, box, points, level, interval == "profile", progress
        solved, numbers = (
            likeliest(*inputs, particles, as_key(key)) if random else _by_gradients(*inputs)
        )
        if not solved.failed[0]:
            check_delays(setup, solved.values[0])
    settings = dict(
        loss=search.loss, optimizer=_optimizer_name(search.optimizer, solved.best), starts=starts
    )
    settings |= dict(max_steps=search.max_steps, level=level, interval=interval, seed=seed)
    settings |= dict(particles=particles) if random else {}
    settings["free"] = {
        n: _described(x) for n, x in setup.unknowns.items() if n not in setup.hidden
    }
    return Fit(solved, numbers, setup.settings() | settings, warnings)


def _by_gradients(
    setup: Setup, search: Search, box: Box, points: Any, level: float, profiles: bool, progress: Any
) -> tuple[Solved, dict[str, np.ndarray]]:
    refit = partial(search.run, setup.problem, batched=dataset_count(setup) is not None)
    scans = (count := int(setup.among(setup.switches()).sum())) * min(count, 2)
    refits = 2 * len(setup.names) * profiles + scans * switches.REFITS
    with progress_bar("Fitting", len(points) + refits, progress) as advance:
        solved = _solved(setup, search, box, points, level, advance)
        numbers = solved.numbers(refit, profiles, advance)
    fitted, spent = solved.best.local.extra, solved.spent()
    return solved, numbers | fit_checks.check_misfit(
        setup, search.loss, fitted, solved.unit(), spent
    )


def _traced(setup: Setup, search: Search, box: Box, starts: int, key: Any) -> TracedFit:
    if setup.problem.engine.stochastic:
        raise InputError("Under jit, vmap or grad, fit needs method='ode'. Call it outside them.")
    if spreads := slots_in([walk.sd for walk in setup.walks]):
        raise InputError(
            f"Under jit, vmap or grad, {spreads[0]} cannot be estimated. Give a number."
        )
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
    if pools := [x.name for x in setup.problem.latents if isinstance(x, Pool)]:
        raise InputError(
            f"{pools[0]} is Pooled, but fit takes each group apart. Use jaxepi.sample, which is "
            "quick with sampler='laplace'."
        )
    if priors := [name for name, value in setup.unknowns.items() if not isinstance(value, Free)]:
        raise InputError(f"{priors[0]} has a prior. Use jaxepi.sample, or give Free(start) here.")
    if not setup.unknowns:
        raise InputError("There is nothing to fit. Give a value to estimate as jaxepi.Free(start).")
    if setup.problem.engine.stochastic:
        if loss not in (None, "likelihood") or optimizer is not None:
            raise InputError(
                "A random engine is fitted by its likelihood, with a search of its own. Leave out "
                "`loss` and `optimizer`."
            )
        check_noise(setup)
        check_count("max_steps", max_steps := PASSES if max_steps is None else max_steps)
        return Search(setup.shapes, "likelihood", "IF2", max_steps)
    if loss is None:
        loss = "likelihood" if any(one._noise is not None for one in setup.observed) else "squares"
    check_names("loss", [loss], LOSSES)
    if loss == "likelihood":
        check_noise(setup)
    elif spreads := slots_in([series.noise for series in setup.problem.series]):
        raise InputError(f"Least squares cannot estimate {spreads[0]}. Use loss='likelihood'.")
    if setup.walks and (loss != "likelihood" or optimizer is not None):
        raise InputError(
            "A RandomWalk needs a likelihood to tell drift from scatter, and has its own search. "
            "Give each Observed a `noise`, such as NegativeBinomial(Free(10)), and leave out "
            "`loss` and `optimizer`."
        )
    max_steps = checked_steps(optimizer, max_steps, squares=loss != "likelihood")
    return Search(setup.shapes, loss, optimizer, max_steps)


def _solved(
    setup: Setup, search: Search, box: Box, points: Any, level: float, advance: Any
) -> Solved:
    batched = dataset_count(setup) is not None

    def run(box: Box) -> Optimum:
        found = search.run(setup.problem, box, batched)
        advance(1)
        return found

    fits = [run(search.started(setup, box._replace(start=point), batched)) for point in points]
    solved = Solved(setup, search, box, reduce(better_of, fits), level)
    indices = np.flatnonzero(setup.among(setup.switches())).tolist()
    if indices and solved.best.local.curvature is not None and not solved.failed.all():
        # Losses compare only at the same spreads.
        held = box.holding(solved.variances, np.where(solved.variances, solved.values, box.start))
        span = float(setup.problem.start), float(setup.problem.times[-1])
        best, profiles = switches.scanned(run, held, solved.best, indices, span, solved.rise)
        solved, fits = replace(solved, best=best, profiles=profiles), [best]
    fit_checks.check_search(setup, search, box, solved.best, np.array([x.local.loss for x in fits]))
    return solved


def _optimizer_name(optimizer: Any, best: Optimum) -> str:
    if isinstance(optimizer, str):
        return optimizer
    if optimizer is None:
        return "L-BFGS" if best.local.curvature is None else "Levenberg-Marquardt"
    return "Optax" if hasattr(optimizer, "update") else f"Optimistix {type(optimizer).__name__}"


def _described(free: Free) -> dict[str, Any]:
    start = free.start if isinstance(free.start, int | float | list | np.ndarray) else "by data set"
    start = "weights" if isinstance(free, Weights) else start
    return dict(start=start, lower=free.lower, upper=free.upper)
