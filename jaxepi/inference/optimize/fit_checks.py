"""Say in plain words when a fit should not be trusted."""

import numpy as np

from jaxepi.errors import InputError, listed
from jaxepi.inference.optimize.intervals import Spread
from jaxepi.inference.optimize.optimisers import Optimum
from jaxepi.inference.optimize.search import Box, Search
from jaxepi.inference.problem.building import fractions_of
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.unknowns import slots_in
from jaxepi.observation.noise import BetaBinomial, DirichletMultinomial, NegativeBinomial

ALONE = "Only one of {} starts found the best fit, so there may be a better. Raise `starts`."
_IMPOSSIBLE = (
    "The loss is not finite at the start: the data are impossible there, or a setting such as "
    "`reporting` is out of range. Give each Free a start, "
    "or each prior a median, nearer the data."
)


def check_has_unknowns(problem: ModelProblem) -> None:
    if not problem._shapes:
        raise InputError("There is nothing to fit. Give a value to estimate as jaxepi.Free(start).")


def check_starts(problem: ModelProblem, box: Box, best: Optimum, losses: np.ndarray) -> None:
    """`losses` has the least loss from each start, shape `(start, dataset)`."""
    failed, empty = ~np.isfinite(best.local.loss), problem._likelihood.seen(len(box.start)) == 0
    if empty.all():
        raise InputError("There are no values to fit: each is missing, or comes before `start`.")
    if failed.all():
        problem._group(0)._simulate(box.start[0])  # It names the cause.
        raise InputError(_IMPOSSIBLE)
    problem._warn(empty, "There are no values to fit, so the estimates are NaN.")
    problem._warn(failed, f"The model cannot be solved, so the estimates are NaN. {_IMPOSSIBLE}")
    problem._warn(found_once(best, losses) & ~failed & ~empty, ALONE.format(len(losses)))


def found_once(best: Optimum, losses: np.ndarray) -> np.ndarray:
    """The data sets whose best fit came from just one of several starts."""
    near = losses <= best.local.loss + 0.05 * best.local.unit + 1e-12
    return (near.sum(0) == 1) & (len(losses) >= 4)


def check_search(problem: ModelProblem, search: Search, best: Optimum) -> None:
    unfinished = ~best.converged & np.isfinite(best.local.loss)
    problem._warn(
        unfinished & (best.steps >= search.max_steps),
        f"The fit did not converge in {best.steps.max()} steps. Raise `max_steps`, or try more "
        "`starts`.",
    )
    problem._warn(
        unfinished & (best.steps < search.max_steps),
        "The fit did not converge: it stopped where the gradient is not zero. Try more `starts`, "
        "bounds that keep the model valid, or a smaller `rtol` for the ODE.",
    )


def _dispersions(problem: ModelProblem) -> list[str]:
    """Counts that are no wider than Poisson's put no upper limit on these, and need none."""
    noises = (series.noise for series in problem._likelihood.series)
    wider = NegativeBinomial | BetaBinomial | DirichletMultinomial
    return slots_in([x for x in noises if isinstance(x, wider)])


def any_loose(problem: ModelProblem, box: Box, values: np.ndarray, sd: np.ndarray) -> bool:
    """Whether an unknown of one data set lies on a bound, or has an error above its value."""
    loose = ((sd > values) & (box.lower >= 0)) | (values == box.lower) | (values == box.upper)
    return bool((loose & ~problem._among([*problem._hidden, *_dispersions(problem)])).any())


def check_estimates(
    problem: ModelProblem,
    box: Box,
    values: np.ndarray,
    spread: Spread,
    held: np.ndarray,
    failed: np.ndarray,
    profiled: bool,
) -> np.ndarray:
    """Gives the data sets to be `profiled`, since their standard errors say little."""
    names = np.array(problem._quantities)
    # Nobody expects the data to fix each weight of a network.
    named = ~problem._in_trees() & ~problem._among([*problem._hidden, *_dispersions(problem)])
    named = np.pad(named, (0, values.shape[1] - held.shape[1]), constant_values=True)
    flat = np.isinf(spread.sd)
    loose = (spread.sd > values)[:, : held.shape[1]] & (box.lower >= 0) & ~flat[:, : held.shape[1]]
    own = values[:, : held.shape[1]]
    fractions = problem._among(fractions_of(problem._likelihood))
    chosen = (own != 0) & ~(fractions & (own == 1))
    by_wald = not (profiled or problem._engine._needs_particles)  # Filters profile `any_loose`.
    remedy = "Fix one of the unknowns, add data, or give priors to jaxepi.sample."
    for marks, message in (
        (flat, f"The data do not identify {{}}: other values fit as well. {remedy}"),
        (
            loose & by_wald,
            f"The data barely identify {{}}: the standard error exceeds the value. {remedy}",
        ),
        (
            held & chosen,
            "The estimate of {} lies on its bound. Widen the bound, unless the model needs it.",
        ),
        (
            held & ~chosen & by_wald,
            "The estimate of {} lies on its bound, and the other intervals take it as known.",
        ),
    ):
        marks = marks & ~failed[:, None] & named[: marks.shape[1]]
        problem._warn(marks.any(1), message.format(listed(names[np.flatnonzero(marks.any(0))], 10)))
    problem._warn(
        np.isnan(spread.unit) & ~failed & named.any(),
        "There are no more values than unknowns, so there are no standard errors. Add data.",
    )
    return ((held | loose) & named[: held.shape[1]]).any(1) & ~failed & profiled


def check_profile(
    problem: ModelProblem, name: str, limits: np.ndarray, excused: np.ndarray
) -> None:
    problem._warn(
        ~np.isfinite(limits[1] - limits[0]) & ~excused & (name not in _dispersions(problem)),
        f"The profile of {name} has no end on one side: the data do not bound it. Add data, or "
        "fix another unknown.",
    )
