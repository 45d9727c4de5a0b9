"""The method of `fit` for a deterministic model."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from jax import Array
from scipy import special

from jaxepi.errors import InputError, check_names, held_warnings, warn
from jaxepi.inference.checks import check_residuals
from jaxepi.inference.optimize import fit_checks
from jaxepi.inference.optimize.estimates import Numbers, Solved
from jaxepi.inference.optimize.optimisers import Optimum, checked_steps
from jaxepi.inference.optimize.search import Box, Curve, Fitting, Search, better_of, other_starts
from jaxepi.inference.optimize.switches import REFITS, scan
from jaxepi.inference.particle.recording import check_no_particles
from jaxepi.inference.problem.density import LOSSES, rises
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.predictive import scatters_at
from jaxepi.inference.problem.unknowns import fill, slots_in
from jaxepi.observation import misfit
from jaxepi.random.streams import Seed, seed_of
from jaxepi.runtime.blocks import Report, progress_bar
from jaxepi.runtime.tracing import is_traced, outside_trace

T = TypeVar("T")
_MOST_SEARCHES, _MORE_ROUNDS = 4, 9
_PROFILE_STEPS = 20
_MOST_RUNS_BY_CHANCE = 4.0  # Standard deviations, in a direction that the residuals chose.


@dataclass(frozen=True)
class Gradients(Search):
    """`more_rounds` of `max_steps` follow a search that has not converged."""

    more_rounds: int = field(default=0, compare=False)
    starts: ClassVar[int] = 1

    @classmethod
    def suiting(
        cls,
        problem: ModelProblem,
        loss: str | None,
        optimizer: Any,
        max_steps: int | None,
        particles: int | None,
    ) -> Self:
        check_no_particles(particles)
        fit_checks.check_has_unknowns(problem)
        likelihood, noisy = problem._likelihood, any(one._noise for one in problem._observed)
        noisy |= problem._engine.stochastic
        check_names("loss", [loss := loss or ("likelihood" if noisy else "squares")], LOSSES)
        if loss != "likelihood" and problem._engine.stochastic:
            raise InputError("A stochastic model is fitted by its likelihood. Leave out `loss`.")
        penalised = [latent.name for latent in likelihood.latents if latent.penalised]
        if loss == "likelihood":
            problem._check_noise()
        elif spreads := slots_in([series.noise for series in likelihood.series]):
            raise InputError(f"Least squares cannot estimate {spreads[0]}. Use loss='likelihood'.")
        elif weighed := [*penalised, *problem._priors.informative().names]:
            raise InputError(
                f"{weighed[0]} has a prior, or is a RandomWalk or Pooled, which needs a likelihood "
                "to weigh the data against. Give each Observed a `noise`, such as "
                "NegativeBinomial(Free(10)), and leave out `loss`."
            )
        if optimizer is not None and (penalised or problem._shared().any()):
            raise InputError(
                "A RandomWalk, a Pooled or a shared unknown has its own search. Leave out "
                "`optimizer`, or give that optimiser the `log_density` of a ModelProblem."
            )
        own = [name for name in likelihood.switches() if name in problem._statement.own]
        if own and problem._shared().any():
            raise InputError(
                f"Each group has its own time {own[0]}, and they share other unknowns. That needs "
                "another algorithm, which tries every combination of times. Share that time too, "
                "or use jaxepi.sample."
            )
        problem._check_smooth()
        steps = checked_steps(optimizer, max_steps, squares=loss != "likelihood")
        return cls(loss, optimizer, steps, _MORE_ROUNDS * (max_steps is None and optimizer is None))

    def fit(self, run: Fitting, key: Array, progress: bool | None) -> tuple[Solved, Numbers]:
        """The end of the search from these starts, and the numbers of a `Fit`."""
        problem, box = run.problem, run.box
        count = int(problem._among(problem._likelihood.switches()).sum())
        refits = 2 * box.start.shape[1] * run.profiles + count * min(count, 2) * REFITS
        with progress_bar("Fitting", len(run.points) + refits, progress) as advance:
            points = [self.started(problem, box, point) for point in run.points]
            solved = self.solved(run._replace(points=points), advance)
            solved, numbers = self.carried_on(solved, lambda x: x.numbers(run.profiles, advance))
        fit_checks.check_search(problem, self, solved.best)
        return solved, numbers | _check_misfit(solved)

    def profile(self, solved: Solved, index: int, row: int, key: Array) -> Curve:
        """At 41 values, about any better fit that it comes upon."""

        def followed(solved: Solved) -> tuple[np.ndarray, list[Optimum]]:
            limits = solved.profile(index, np.arange(solved.problem._rows) == row)[0]
            return limits[:, row], [solved.best, *solved.curve(index, limits, _PROFILE_STEPS)]

        last, (limits, fits) = self.carried_on(solved, followed)
        values = np.array([last.box.values(x.position)[row] for x in fits])
        losses = np.array([x.local.loss[row] for x in fits])
        cutoff = special.ndtri((1 + last.level) / 2) ** 2
        deviances = cutoff * (losses - losses[0]) / last.spread().rise[row, index]
        return Curve(values, deviances, cutoff, limits, last is not solved)

    def finished(self, problem: ModelProblem, box: Box, best: Optimum) -> Optimum:
        """After more rounds, if it has not converged."""
        for _ in range(self.more_rounds):
            if (best.converged | ~np.isfinite(best.local.loss)).all():
                break
            again = self.run(problem, box._replace(start=box.values(best.position)))
            best = better_of(best, again._replace(steps=again.steps + best.steps))
        return best

    def carried_on(self, solved: Solved, work: Callable[[Solved], T]) -> tuple[Solved, T]:
        """`work`, and again from any better fit that its profiles come upon."""
        for left in reversed(range(_MOST_SEARCHES)):
            with held_warnings() as cautions:
                result = work(solved)
            if (better := solved.beaten()) is None or not left:
                break
            again = self.solved(Fitting(solved.problem, solved.box, solved.level, [better]))
            solved = replace(again, earlier=(*solved.earlier, solved.best))
        for caution in cautions:
            warn(caution)
        return solved, result

    def solved(self, fitting: Fitting, advance: Report = lambda _: None) -> Solved:
        """The `spare` starts are for data sets whose best fit is unfinished, or was found once.

        If one start alone has the best fit even then, as many again are spread about that fit.
        """
        problem, box, level, points, spare, _ = fitting

        def run(box: Box) -> Optimum:
            best = self.run(problem, box)
            advance(1)
            return best

        fits = [run(box._replace(start=point)) for point in points]
        best = self.finished(problem, box, reduce(better_of, fits))
        for unfinished in (~best.converged, False):
            doubtful = fit_checks.found_once(best, np.array([x.local.loss for x in fits]))
            doubtful = (doubtful | unfinished) & np.isfinite(best.local.loss)
            if not (self.more_rounds and doubtful.any()):
                break
            for point in spare:
                start = self.started(problem, box, point)
                start = np.where(doubtful[:, None], start, box.values(best.position))
                fits.append(run(box._replace(start=start)))
                best = better_of(best, fits[-1])
            about = box._replace(start=box.values(best.position))
            spare = other_starts(about, len(spare), np.random.default_rng(0))
        solved = Solved(problem, self, box, best, level)
        indices = np.flatnonzero(problem._among(problem._likelihood.switches())).tolist()
        if indices and solved.best.local.curvature is not None and not solved.failed.all():
            # Losses compare only at the same standard deviations.
            fixed = solved.variances
            held = box.holding(fixed, np.where(fixed, solved.values, box.start))
            span = problem._line.start, float(problem._likelihood.times[-1])
            scans = {}
            for index in indices * min(len(indices), 2):  # Each switch in turn.
                scans[index], best = scan(run, held, best, index, indices, span, solved.rise)
            solved, fits = replace(solved, best=best, scans=list(scans.values())), [best]
        losses = np.array([x.local.loss for x in fits])
        fit_checks.check_starts(problem, box, solved.best, losses)
        return solved

    def under_trace(
        self, problem: ModelProblem, box: Box, starts: int, key: Seed
    ) -> tuple[dict[str, Any], Array, Array]:
        """The estimates by name, the loss, and whether it converged."""
        likelihood, points = problem._likelihood, [box.start]
        if spreads := slots_in([walk.sd for walk in likelihood.walks]):
            raise InputError(
                f"Under jit, vmap or grad, {spreads[0]} cannot be estimated. Give a number."
            )
        if problem._shared().any():
            raise InputError(
                "Under jit, vmap or grad, the groups cannot share an unknown, since their search "
                "runs on the host. Give jaxepi.optimize a ModelProblem."
            )
        if starts > 1:
            if is_traced((box, key)):
                raise InputError(
                    "Further `starts` need a `key`, starts and bounds that are not traced."
                )
            random = np.random.default_rng(outside_trace(seed_of, key))
            points += other_starts(box, starts - 1, random)
        values, loss, converged = self.traced(problem, box, points)
        trees = {name: fill(likelihood.parameters[name], values) for name in likelihood.trees()}
        return values | trees, loss, converged

    def settings(self, solved: Solved) -> dict[str, Any]:
        if self.optimizer is None:
            name = "L-BFGS" if solved.best.local.curvature is None else "Levenberg-Marquardt"
        elif hasattr(self.optimizer, "update"):
            name = "Optax"
        else:
            name = f"Optimistix {type(self.optimizer).__name__}"
        return dict(loss=self.loss, optimizer=name, max_steps=self.max_steps)


def _check_misfit(solved: Solved) -> Numbers:
    """Gives the residuals, and whether each data set fails a check."""
    problem, loss, fitted = solved.problem, solved.search.loss, solved.best.local.extra
    means, values = fitted.means, problem._likelihood.data(problem._rows)
    if loss == "likelihood":
        if (scatters := fitted.scatters) is None:
            scatters = scatters_at(problem._likelihood, solved.values)
        parts = problem._each_series(values, means, scatters)
        residuals = np.column_stack([misfit.normal_scores(*part) for part in parts])
    else:
        pairs = (
            rises(np, *pair) if one._kind == "cumulative" and not one._noise else pair
            for one, *pair in problem._each_series(values, means)
        )
        values, means = map(np.column_stack, zip(*pairs, strict=True))
        with np.errstate(divide="ignore", invalid="ignore"):
            variances = solved.unit()[:, None] * (means if loss == "pearson" else 1)
            residuals = (values - means) / np.sqrt(variances)
    residuals = np.where(np.isfinite(residuals), residuals, np.nan)
    explained = None if loss == "likelihood" else np.zeros(problem._rows, bool)
    if solved.meat is not None:
        explained = solved.meat.runs < _MOST_RUNS_BY_CHANCE
    unknowns = solved.degrees_of_freedom()
    marked = check_residuals(problem, residuals, means, unknowns, values, explained)
    return dict(residual=residuals, misfit=marked)
