"""Point estimates: by least squares, maximum likelihood, or the posterior mode."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jaxepi.errors import (
    check_count,
    check_level,
    check_names,
    held_warnings,
    recorded_warnings,
    warn,
)
from jaxepi.inference.optimize.fit_result import Fit, TracedFit
from jaxepi.inference.optimize.gradients import Gradients
from jaxepi.inference.optimize.search import AtLeast, Fitting, box_of, other_starts
from jaxepi.inference.particle.fitting import IF2
from jaxepi.inference.problem.likelihood import Initial, Start
from jaxepi.inference.problem.model_problem import ModelProblem, as_problem
from jaxepi.inference.problem.priors import Flat
from jaxepi.inference.problem.unknowns import Values
from jaxepi.inference.provenance import settings_of
from jaxepi.models.model import Model
from jaxepi.observation.observed import Observed
from jaxepi.random.streams import Seed, as_key, seed_of
from jaxepi.runtime.batching import is_marked
from jaxepi.runtime.memory import check_room
from jaxepi.runtime.traces import one_request
from jaxepi.runtime.tracing import is_traced, under_trace
from jaxepi.simulation.engine import Engine


def fit(
    model: Model | ModelProblem,
    parameters: Values | None = None,
    initial: Initial | None = None,
    observed: Observed | Sequence[Observed] | None = None,
    *,
    start: Start | None = None,
    loss: Literal["squares", "pearson", "likelihood"] | None = None,
    method: str | Engine | None = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    starts: int | None = None,
    particles: int | None = None,
    blocks: str | None = None,
    level: float = 0.95,
    interval: Literal["wald", "profile"] = "wald",
    key: Seed = 0,
    progress: bool | None = None,
) -> Fit:
    """Fit a model to one data set, or to thousands, apart or with unknowns in common.

    With priors it gives the posterior mode, and intervals from the Hessian there. A `RandomWalk`
    or a `Pooled` is a penalty, whose sd maximises the marginal likelihood. A free time of a switch
    or a pulse is tried all along the data, and gets a profile interval. It warns if the residuals
    do not look like the noise.

    A stochastic model is fitted by iterated filtering (Ionides et al. 2015). The likelihood and the
    intervals come from fresh filters, and allow for their Monte Carlo error. Under
    `method="lna"` its likelihood is smooth, and is searched as the ODE's is.

    Under `jit`, `vmap` or `grad` it gives a light result, with `found["beta"]`, `.loss` and
    `.converged` only, and does not warn of a poor fit. Derivatives are those of the optimum.

    Args:
        model: A `ModelProblem`. Or a model, with `parameters`, `initial`, `observed`, `start` and
            `method` as for that class.
        loss: `"squares"` sums (model - data)², `"pearson"` divides each term by the model, and
            `"likelihood"` uses each series' `noise`. The default is the likelihood if a noise is
            given, and otherwise squares.
        optimizer: An Optax optimiser or an Optimistix solver, in place of the default
            Levenberg-Marquardt. It moves on a logarithmic scale, where 0.05 is a fair Adam step.
            With over 3,000 unknowns the default is L-BFGS, and there are no standard errors.
        max_steps: The most steps from each start: by default 200, or 5,000 with an `optimizer`.
            For a stochastic model they are passes through the data, by default 50. A search that
            is left in doubt goes on past the default.
        starts: How many starts to try: by default 1, or 8 for a stochastic model, and 7 or 16 more
            if the best has not converged or only one found it. Those after the first are spread
            between finite bounds, or within a factor of ten of the first.
        particles: For a stochastic model. By default the search has 1,000, and the fresh filters as
            many as give the log likelihood an sd below 1, up to 16,000.
        blocks: For a stochastic model, an axis of the strata whose labels are filtered apart, as
            in `particle_filter`. The search is the iterated block filter (Ning & Ionides 2023).
        level: The level of the intervals.
        interval: `"wald"` from the standard errors, or `"profile"` from the profile likelihood,
            which follows a lopsided loss. Where standard errors would mislead, it profiles unasked.
        key: A JAX key or a seed, for the further starts and the filters.
        progress: Whether to show a progress bar. The default is to show it on a terminal.

    Raises:
        InputError: If an input is wrong, or the loss is not finite at any start.
        SimulationError: If the model cannot be solved at any start.
    """
    check_level(level)
    check_names("interval", [interval], ("wald", "profile"))
    problem = as_problem(model, parameters, initial, observed, start=start, method=method)
    problem = problem._in_blocks(blocks)
    with one_request(), recorded_warnings() as warnings:
        kind = IF2 if problem._engine._needs_particles else Gradients
        search = kind.suiting(problem, loss, optimizer, max_steps, particles)
        check_count("starts", starts := AtLeast(kind.starts) if starts is None else starts)
        box = box_of(problem)
        check_room("starts", starts, 500 + 40 * np.size(box.start))
        if under_trace() or is_traced(problem):
            return TracedFit(*search.under_trace(problem, box, starts, key))  # type: ignore[return-value]
        random = np.random.default_rng(seed_of(key))
        points = (box.start, *other_starts(box, starts - 1, random))
        spare = other_starts(box, max(2 * starts, 7) * isinstance(starts, AtLeast), random)
        longer: ModelProblem | None = problem
        while longer is not None:
            problem = longer
            run = Fitting(problem, box, level, points, spare, interval == "profile")
            with held_warnings() as cautions:
                solved, numbers = search.fit(run, as_key(key), progress)
            longer = problem._refined(solved.values)
        for caution in cautions:
            warn(caution)
    settings = settings_of(problem) | search.settings(solved)
    settings |= dict(starts=int(starts), level=level, interval=interval, seed=seed_of(key))
    free = problem._priors.by_name().items()
    settings["free"] = {name: _described(x) for name, x in free if isinstance(x, Flat)}
    return Fit(solved, numbers, settings, [*problem._statement.warnings, *warnings])


def _described(free: Flat) -> dict[str, Any]:
    fields = dict(start=free.start, lower=free.lower, upper=free.upper)
    if free.weights:
        return dict(start="weights", lower=np.min(free.lower), upper=np.max(free.upper))
    return {name: "by data set" if is_marked(x) else x for name, x in fields.items()}
