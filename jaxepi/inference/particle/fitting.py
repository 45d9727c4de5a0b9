"""`fit` for a stochastic model: IF2 from each start, and then fresh filters about the best end."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxepi.errors import InputError, SimulationError, check_count, held_warnings, warn
from jaxepi.inference.checks import check_residuals
from jaxepi.inference.optimize import fit_checks
from jaxepi.inference.optimize.estimates import Numbers, Solved
from jaxepi.inference.optimize.optimisers import Optimum
from jaxepi.inference.optimize.search import Box, Curve, Fitting, Search, coordinates_of
from jaxepi.inference.particle import checks
from jaxepi.inference.particle.filtering import draws_in, one_step_ahead
from jaxepi.inference.particle.iterated import PASSES, if2
from jaxepi.inference.particle.recording import (
    Recording,
    checked_particles,
    particle_counts,
    records_at,
)
from jaxepi.inference.particle.surface import Profile, Surface, profile_of, surface_near
from jaxepi.inference.particle.target import Filters, Target
from jaxepi.inference.problem.base import Local
from jaxepi.inference.problem.density import Fitted
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.predictive import Hidden
from jaxepi.inference.problem.unknowns import DRAWS
from jaxepi.random.streams import numpy_random
from jaxepi.runtime.blocks import Report, progress_bar

_RANKING, _REPORTING, _PREDICTING = 4, 16, 50  # Filters.
_MOST_PARTICLES, _MOST_CLIMBS = 16_000, 3
_MOST_MISFIT = 0.15
_WORTH_A_CLIMB = 0.25  # A gain in the log likelihood.


class _Maximum(NamedTuple):
    """Of one data set."""

    top: Surface
    log_likelihood: float
    error: float
    ends: np.ndarray  # The log likelihood at the end of each start.
    particles: int
    fitted: np.ndarray
    residual: np.ndarray
    profiles: Sequence[Profile] = ()  # Of each searched unknown in turn, about each likely top.


@dataclass(frozen=True)
class Iterated(Solved):
    particles: int = 0

    def given_data(
        self, row: int, vectors: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, Hidden | None]:
        """Some of the vectors, each with several paths from its own filter."""
        problem, key = self.problem._group(row), jax.random.key(random.integers(2**31))
        if self.failed[row]:
            raise InputError("Some data sets have no estimates. Fit again without those.")
        return _given_data(problem, vectors[:_PREDICTING], key, self.particles)

    def degrees_of_freedom(self) -> np.ndarray:
        """The likelihood has the levels of walks integrated out."""
        shares = np.where(self.problem._shared(), 1 / self.problem._rows, 1)
        return np.full(self.problem._rows, shares @ ~self.problem._among(self.problem._carried))

    def _logged(self, count: int) -> np.ndarray:
        """The surface is a quadratic in logarithms."""
        more = ((0, 0), (0, count - len(self.problem._names)))
        positive = np.pad(self.box.lower >= 0, more) | self.problem._among(["R0"], count)
        return positive | super()._logged(count)


@dataclass(frozen=True)
class IF2(Search):
    """The method of `fit` for a stochastic model. Its `max_steps` are passes through the data.

    Attributes:
        particles: As the user gave them, if at all.
        more_passes: Whether a search that is in doubt may go on past `max_steps`.
    """

    particles: int | None
    more_passes: bool = False
    starts: ClassVar[int] = 8

    @classmethod
    def suiting(
        cls,
        problem: ModelProblem,
        loss: str | None,
        optimizer: Any,
        max_steps: int | None,
        particles: int | None,
    ) -> Self:
        fit_checks.check_has_unknowns(problem)
        if loss not in (None, "likelihood") or optimizer is not None:
            raise InputError(
                "A stochastic model is fitted by its likelihood, with a search of its own. Leave "
                "out `loss` and `optimizer`."
            )
        if problem._among(problem._carried).all():
            raise InputError("Only a walk's levels are unknown. Use jaxepi.particle_filter.")
        problem._check_noise()
        check_count("max_steps", passes := PASSES if max_steps is None else max_steps)
        checked_particles(problem, particles)
        return cls("likelihood", "IF2", passes, particles, max_steps is None)

    def under_trace(self, *_: Any) -> NoReturn:
        raise InputError("Under jit, vmap or grad, fit needs method='ode'. Call it outside them.")

    def settings(self, solved: Any) -> dict[str, Any]:
        first = checked_particles(solved.problem, self.particles)
        particles = dict(particles=first, fresh_particles=solved.particles)
        return dict(loss=self.loss, optimizer=self.optimizer, max_steps=self.max_steps) | particles

    def fit(self, run: Fitting, key: Array, progress: bool | None) -> tuple[Solved, Numbers]:
        """The end of each data set's search, and the numbers of a `Fit`."""
        problem, box = run.problem, run.box
        rows, passes, searched = problem._rows, self.max_steps, ~problem._among(problem._carried)
        profiled = searched @ np.where(problem._shared(), 1, rows) * run.profiles
        work = len(_panels(problem)) * (passes + 1) + passes * int(profiled)
        with progress_bar("Fitting", work, progress) as report:
            parts = self._each_data_set(run, key, report)
        most = max(len(part.ends) for part in parts)
        ends = (np.append(x.ends, np.full(most - len(x.ends), np.nan)) for x in parts)
        alike = (x._replace(ends=own, profiles=()) for x, own in zip(parts, ends, strict=True))
        each = jax.tree.map(lambda *x: np.stack(x), *alike)
        curvature = np.linalg.inv(each.top.covariance + each.top.error)
        loss, fitted = -each.log_likelihood, Fitted(each.fitted)
        local = Local(loss, 0 * box.start, curvature, np.ones(rows), fitted)
        best = Optimum(each.top.centre, local, each.top.settled, np.full(rows, passes))
        solved = Iterated(problem, self, box, best, run.level, particles=int(each.particles.max()))
        numbers = solved.numbers(False, lambda _: None)
        _by_profiles(solved, parts, numbers)
        unknowns = solved.degrees_of_freedom()
        misfit = check_residuals(problem, each.residual, each.fitted, unknowns)
        checked = dict(residual=each.residual, misfit=misfit)
        return solved, numbers | checked | dict(error=each.error, start_loss=-each.ends)

    def profile(self, solved: Any, index: int, row: int, key: Array) -> Curve:
        """At 16 or more values, by filters like those that gave the estimates."""
        problem, rows = next(x for x in _panels(solved.problem) if row in x[1])
        box, centres = Box(*(x[rows] for x in solved.box)), solved.best.position[rows]
        filters, place = _filters(problem, box, key, solved.particles), rows.index(row)
        target, own = filters.target, np.linalg.inv(solved.best.local.curvature[row])[index]
        if (entry := np.atleast_2d(target.places)[place, index]) < 0:
            raise InputError("The levels of a walk are integrated out, and have no profile.")
        ties = target.joined(own * (problem._shared() | (np.c_[rows] == row)))
        covariance = np.tile(ties, (len(ties), 1))  # A profile reads only its own row.
        top = Surface(target.joined(centres), covariance, 0 * covariance, True, 0)
        one = profile_of(filters, top, entry, solved.level, self.max_steps)
        limits = box.values(one.limits[:, None, None] + 0 * centres)[:, place, index]
        values = box.values(target.apart(one.points, centres))[:, place]
        return Curve(values, one.deviances, one.cutoff, limits, _rival(filters, top, [one])[1] > 0)

    def _each_data_set(self, run: Fitting, key: Array, report: Report) -> list[_Maximum]:
        """One that fails spoils no other, unless they share an unknown."""
        panels, parts, errors = _panels(run.problem), [], []
        particles = checked_particles(run.problem, self.particles)
        for number, (one, rows) in enumerate(panels):
            own = run._replace(problem=one, box=Box(*(x[rows] for x in run.box)))
            filters = _filters(one, own.box, jax.random.fold_in(key, number), particles)
            starts = own.box.position(np.array([*run.points, *run.spare])[:, rows])
            with held_warnings() as cautions:
                try:
                    parts += self._search(own, filters, starts, report)
                except (InputError, SimulationError) as error:
                    errors.append(error)
                    parts.append(_nothing(one, starts[:, 0], particles))
                    warn(f"The estimates are NaN. {error}")
            if len(errors) == len(panels):
                raise errors[0]
            for caution in cautions:
                run.problem._warn(np.arange(len(panels)) == number, caution)
        return parts

    def _search(
        self, run: Fitting, filters: Filters, starts: np.ndarray, report: Report
    ) -> list[_Maximum]:
        """`starts` has the positions of the run's points, and then of its spare ones."""
        problem, box, count = run.problem, run.box, len(run.points)
        if not problem._likelihood.seen(problem._rows).any():
            raise InputError(
                "There are no values to fit: each is missing, or comes before `start`."
            )
        counts, passes = particle_counts(problem, self.particles, _MOST_PARTICLES), self.max_steps
        target = filters.target
        starts = np.array([*map(target.joined, starts)])
        ends, spare = if2(filters, starts[:count, None], passes, report=report), starts[count:]
        for again in (self.more_passes or len(spare) > 0, False):
            heights = filters.heights(ends, _RANKING)[0]
            fresh, noise = filters.sized(
                ends[heights.argmax()], counts, _REPORTING, checks.SOUND_VARIANCE
            )
            if noise > checks.MOST_VARIANCE and self.particles is None:
                checks.refuse_without_blocks(problem, fresh.particles)
            if fresh.particles > filters.particles:
                heights = fresh.heights(ends, _RANKING)[0]
            if not np.isfinite(heights).any():
                vectors = box.values(target.apart(ends[0]))
                checks.explain_failure(problem, vectors, filters.key, fresh.particles)
            top = _top_near(fresh, ends[heights.argmax()])
            alone = len(ends) >= 4 and np.sum(heights > heights.max() - 3 - 2 * noise**0.5) == 1
            if not again or (top.settled and not alone):
                break
            filters = filters.with_particles(max(filters.particles, fresh.particles // 4))
            # A lone best end stays as it is, for the others to confirm.
            going = self.more_passes & ~(alone & (heights == heights.max()))
            onward = if2(filters, np.vstack([ends[going], spare])[:, None], passes)
            ends = np.vstack([ends[~going], onward])
        if alone:
            warn(fit_checks.ALONE.format(len(ends)))
        report(1)
        profiles: list[Profile] = []
        # Wald intervals may not cover where the log likelihood is far from a quadratic.
        lopsided = top.settled and top.misfit > 2 * noise + _MOST_MISFIT * len(top.centre)
        values = box.values(target.apart(top.centre))
        sd = box.stretch(values) * target.apart(np.diag(top.covariance + top.error) ** 0.5)
        if run.profiles or lopsided or fit_checks.any_loose(problem, box, values, sd):
            top, profiles = _profiled(fresh, top, run.level, passes, report)
        if not top.settled:
            warn(
                "The fit did not converge: fresh filters show no clear top to the likelihood. Fix "
                "an unknown that the data cannot tell, or give priors to jaxepi.sample."
                + " Or leave out `particles`, so that enough are chosen."
                * (noise > 1 == len(counts))
            )
        return [_of_group(run, row, fresh, top, heights, profiles) for row in range(problem._rows)]


def _of_group(
    run: Fitting,
    row: int,
    filters: Filters,
    top: Surface,
    ends: np.ndarray,
    profiles: list[Profile],
) -> _Maximum:
    """Its part of the `top`, and what fresh filters say there."""
    whole, target = run.problem, filters.target
    problem, box = whole._group(row), Box(*(x[row] for x in run.box))
    places = np.atleast_2d(target.places)[row]
    key = jax.random.fold_in(filters.key, next(filters.calls))
    own = (places[:, None] == np.arange(len(top.centre))).astype(float)
    covariance, error = (own @ x @ own.T for x in (top.covariance, top.error))
    top = top._replace(centre=target.apart(top.centre)[row], covariance=covariance, error=error)
    records = records_at(problem, box.values(top.centre), _REPORTING, key, filters.particles)
    where = f"Data set {whole._groups[row]}: " if whole._count else ""
    checks.check_filters(problem, records, filters.particles, where)
    of_weights = checks.variance_of_weights(records, filters.particles)
    value, error = checks.mean_likelihood(records.log_likelihood.sum(1), of_weights)
    if problem._carried:
        top = _with_walks(problem, box, top, jax.random.fold_in(key, 2**31), filters.particles)
    rounds = [profiles[i : i + own.shape[1]] for i in range(0, len(profiles), own.shape[1])]
    each = (some[place] for some in rounds for place in places[places >= 0])
    profiles = [x._replace(points=target.apart(x.points, top.centre)[:, row]) for x in each]
    ahead = one_step_ahead(problem, records)
    fitted = ahead["fitted"], ahead["residual"]
    return _Maximum(top, value, error, ends, filters.particles, *fitted, profiles)


def _with_walks(
    problem: ModelProblem, box: Box, top: Surface, key: Array, particles: int
) -> Surface:
    """With their levels given all the data, by a regression on draws of the other unknowns."""
    carried, random = problem._among(problem._carried), numpy_random(key)
    drawn = random.multivariate_normal(top.centre, top.covariance, _PREDICTING, method="eigh")
    positions = box.position(_given_data(problem, box.values(drawn), key, particles)[0])
    terms = np.insert((positions - top.centre)[:, ~carried], 0, 1, 1)
    slopes = np.linalg.lstsq(terms, positions[:, carried])[0]
    centre, effects, rest = top.centre.copy(), np.diag(1.0 * ~carried), np.zeros_like(top.error)
    centre[carried], effects[np.ix_(carried, ~carried)] = slopes[0], slopes[1:].T
    left = np.cov((positions[:, carried] - terms @ slopes).T)
    rest[np.ix_(carried, carried)] = left + 1e-8 * np.eye(carried.sum())  # Few paths may differ.
    covariance, error = (effects @ x @ effects.T for x in (top.covariance, top.error))
    return top._replace(centre=centre, covariance=covariance + rest, error=error)


def _given_data(
    problem: ModelProblem, vectors: np.ndarray, key: Array, particles: int
) -> tuple[np.ndarray, Hidden]:
    found = Recording(problem, vectors, key, particles, DRAWS // len(vectors)).run()[1]
    heights, size = found.records.log_likelihood.sum(1), np.sum(~problem._among(problem._carried))
    # Normal draws leave a curved ridge, or are cut at a bound, and the data rule those out.
    alive = np.flatnonzero(heights > heights.max() - special.chdtri(size, 1e-4) / 2)
    if not alive.size:
        raise InputError(str(checks.failure(problem, found.records)))
    alive = np.resize(alive, len(vectors))
    return draws_in(problem, vectors[alive], jax.tree.map(lambda x: x[alive], found))


def _panels(problem: ModelProblem) -> list[tuple[ModelProblem, list[int]]]:
    """The data sets that are searched together: all if they share an unknown, or else each."""
    if problem._shared().any():
        return [(problem, list(range(problem._rows)))]
    return [(problem._group(row), [row]) for row in range(problem._rows)]


def _filters(problem: ModelProblem, box: Box, key: Array, particles: int) -> Filters:
    space = coordinates_of(problem, box)
    target = Target.of(problem, space, box.position(box.lower), box.position(box.upper))
    return Filters(target, key, particles)


def _top_near(filters: Filters, position: np.ndarray) -> Surface:
    bounds = filters.target.lower.astype(float), filters.target.upper.astype(float)
    top = surface_near(filters, position, bounds, numpy_random(filters.key), effort=3)
    (before, after), (doubt, _) = filters.heights(np.stack([position, top.centre]), _REPORTING)
    # The quadratic's top need not be the likelihood's.
    return top._replace(centre=position) if after < before - 2 * doubt else top


def _profiled(
    filters: Filters, top: Surface, level: float, passes: int, report: Report
) -> tuple[Surface, list[Profile]]:
    """The profile of each unknown, and again from any better fit that these come upon."""
    likely: list[Profile] = []
    for left in reversed(range(_MOST_CLIMBS)):
        for index in range(size := len(top.centre)):
            likely.append(profile_of(filters, top, index, level, passes))
            report(passes)
        rival, gain = _rival(filters, top, likely[-size:])
        if not (gain and left):
            break
        top, likely = _top_near(filters, rival), likely * bool(2 * gain < likely[-1].cutoff)
    if gain:
        warn(
            f"The profiles found a better fit {_MOST_CLIMBS} times over, so there may be another. "
            "Give starts nearer the data, or narrower bounds."
        )
    return top, likely


def _rival(filters: Filters, top: Surface, profiles: Sequence[Profile]) -> tuple[np.ndarray, float]:
    """The best of the profiles' points, and its gain on the top if new filters confirm one."""
    best = [x.points[x.deviances.argmin()] for x in profiles]
    (own, *others), (doubt, *doubts) = filters.heights(np.stack([top.centre, *best]), _REPORTING)
    gain = max(others) - own
    clear = gain > _WORTH_A_CLIMB + 2 * np.hypot(doubt, doubts[np.argmax(others)])
    return best[np.argmax(others)], gain if clear else 0


def _nothing(problem: ModelProblem, starts: np.ndarray, particles: int) -> _Maximum:
    unit, blank = np.eye(starts.shape[1]), np.nan * problem._likelihood.data(1)[0]
    top = Surface(starts[0], unit, unit, False, np.nan)
    return _Maximum(top, -np.inf, np.nan, np.zeros(0), particles, blank, blank)


def _by_profiles(solved: Solved, parts: Sequence[_Maximum], numbers: Numbers) -> None:
    """An interval also holds its likely values along every profile, since one can miss a ridge.

    What is derived starts from its Wald interval.
    """
    problem = solved.problem
    searched = np.flatnonzero(~problem._among(problem._carried))
    profiled = np.array([bool(part.profiles) for part in parts])
    for row in np.flatnonzero(profiled).tolist():
        box, part = Box(*(x[row] for x in solved.box)), parts[row]
        limits = np.reshape([one.limits for one in part.profiles], (-1, len(searched), 2))
        inside = [one.points[one.deviances <= one.cutoff] for one in part.profiles]
        values = box.values(np.vstack([part.top.centre, *inside]))
        values = np.column_stack([values, problem._group(row)._derived(values)])
        lower, upper = numbers["lower"][row], numbers["upper"][row]
        own = Box(*(x[searched] for x in box))
        lower[searched], upper[searched] = map(own.values, (limits.min((0, 2)), limits.max((0, 2))))
        lower[:], upper[:] = np.fmin(lower, values.min(0)), np.fmax(upper, values.max(0))
    if (profiled | solved.failed).all():
        kinds = numbers["interval"]
        numbers["interval"] = np.where(np.isin(range(len(kinds)), searched), "profile", kinds)
    for index, name in enumerate(problem._names):
        limits = np.array([numbers["lower"][:, index], numbers["upper"][:, index]])
        fit_checks.check_profile(problem, name, limits, ~profiled)
