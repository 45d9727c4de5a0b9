"""A fit's numbers: each quantity's value and interval, and draws with that uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import jax
import numpy as np
from scipy import special

from jaxepi.errors import InputError, warn
from jaxepi.inference.marginal.mode import Arrow, straightened
from jaxepi.inference.optimize import fit_checks
from jaxepi.inference.optimize.intervals import Spread, along_ridge, profile_limit, spread_of
from jaxepi.inference.optimize.optimisers import MOST_CURVED, Optimum
from jaxepi.inference.optimize.sandwich import Meat
from jaxepi.inference.optimize.search import Box, Search, better_of
from jaxepi.inference.optimize.switches import Scan
from jaxepi.inference.problem.likelihood import declared
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.predictive import Hidden, expected
from jaxepi.inference.problem.unknowns import Latent, slots_in
from jaxepi.runtime.blocks import Report

_LOPSIDED = 0.07  # A relative error in R0.
_WORTH_A_SEARCH = 0.005  # A gain in the loss, in its units.
_MOST_PROFILED = 20  # Unknowns that get profiles unasked.
_OPEN_END = 4.0  # The e-folds for which a curve is followed, at most.
_WIDEST = 2.0  # Standard errors of a logarithm.

Numbers = dict[str, np.ndarray]


@dataclass(frozen=True)
class Solved:
    """The end of a search. Every array has the data set first.

    Attributes:
        scans: Of the times of switches.
        earlier: Fits that a profile has since beaten, in some data sets.
        refits: The best of those made for profiles so far, if there are any.
    """

    problem: ModelProblem
    search: Search
    box: Box
    best: Optimum
    level: float
    scans: Sequence[Scan] = ()
    earlier: Sequence[Optimum] = ()
    refits: list[Optimum] = field(default_factory=list, init=False)

    @property
    def values(self) -> np.ndarray:
        return self.box.values(self.best.position)

    @cached_property
    def failed(self) -> np.ndarray:
        empty = self.problem._likelihood.seen(len(self.box.start)) == 0
        return ~np.isfinite(self.best.local.loss) | empty

    @property
    def variances(self) -> np.ndarray:
        """Which unknowns come from the marginal likelihood."""
        mode = self.best.local.extra.mode
        return np.zeros(self.box.start.shape, bool) if mode is None else mode.variances

    def degrees_of_freedom(self) -> np.ndarray:
        """The effective number of unknowns, with a share for each group of those in common."""
        shares = np.where(self.problem._shared(), 1 / self.problem._rows, 1)
        if not (steps := sum(np.prod(latent.shape, dtype=int) for latent in self._penalised)):
            return np.full(self.problem._rows, shares.sum())
        mode = self.best.local.extra.mode
        return mode.leverages[:, :-steps].sum(1) + mode.variances @ shares

    @cached_property
    def meat(self) -> Meat | None:
        """For least squares, whose intervals cannot rest on a stated noise."""
        if self.search.loss == "likelihood" or self.best.local.curvature is None:
            return None
        held = self._held(self.best)
        free = np.eye(held.shape[1]) * ~held[:, None]
        ones = self.best._replace(local=self.best.local._replace(loss=np.ones(len(held))))
        inverse = np.nan_to_num(spread_of(ones, free, held, None, self.level).covariance, posinf=0)
        meat = self.search.meat(self.problem, self.box, self.best.position, inverse, self.unit())
        if (shared := self.problem._shared()).any():
            arrow = Arrow(self.best.local.extra.mode.curvature, shared, held)
            meat = meat._replace(variance=meat.variance + arrow.from_the_others(meat.variance))
        return meat

    def beaten(self) -> np.ndarray | None:
        """Where to search again, if a profile has found a better fit."""
        best = reduce(better_of, self.refits, self.best)
        gains = self.best.local.loss - np.where(self.failed, 0, best.local.loss)
        if not (better := ~self.failed & (gains > _WORTH_A_SEARCH * self.best.local.unit)).any():
            return None
        values = np.where(better[:, None], self.box.values(best.position), self.values)
        common = values[np.argmax(np.where(better, gains, 0))]
        return np.where(self.problem._shared(), common, values)

    def refit(self, box: Box) -> Optimum:
        refitted = self._refit(box)
        self.refits[:] = [reduce(better_of, self.refits, refitted)]
        return refitted

    def _refit(self, box: Box) -> Optimum:
        """Groups that share unknowns have one loss, so each holds its own unknown in turn."""
        problem, shared = self.problem, self.problem._shared()
        own = (box.lower == box.upper) & ~shared & ~self.variances
        if not (shared.any() and own.any()):
            return self.search.run(problem, box)
        rest, fits = self.box.holding(self.variances, self.values), []
        for row in range(problem._rows):
            mine = (np.arange(problem._rows) == row)[:, None] | shared
            alone = Box(*(np.where(mine, x[row], y) for x, y in zip(box, rest, strict=True)))
            fits.append(jax.tree.map(lambda x, row=row: x[row], self.search.run(problem, alone)))
        return jax.tree.map(lambda *rows: np.stack(rows), *fits)

    def rise(self, best: Optimum, index: int) -> np.ndarray:
        """In the loss, from `best` to the end of an unknown's interval."""
        return np.nan_to_num(replace(self, best=best).spread().rise[:, index])

    def spread(self) -> Spread:
        """Of the unknowns' positions."""
        held = self._held(self.best)
        return self._spread(self.best, np.eye(held.shape[1]) * ~held[:, None], held, self.meat)

    def profile(
        self, index: int, wanted: np.ndarray, rise: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[Optimum]]:
        """An unknown's limits in the `wanted` data sets, shape `(2, dataset)`, and the refits."""
        spread, box = self.spread(), self.box.holding(self.variances, self.values)
        rise = np.where(wanted, spread.rise[:, index] if rise is None else rise, np.nan)
        guess, likelihood = spread.reach * spread.sd[:, index], self.problem._likelihood
        rates = slots_in(declared(likelihood.model, likelihood.parameters))
        is_rate = self.problem._among(rates)[index]
        (lower, below), (upper, above) = (
            profile_limit(self.refit, box, self.best, index, side, rise, guess, is_rate)
            for side in (-1, 1)
        )
        return np.array([lower, upper]), below + above

    def curve(self, index: int, limits: np.ndarray, count: int) -> list[Optimum]:
        """Refits at `count` even steps on each side, to a quarter beyond the `limits`."""
        box, fits = self.box.holding(self.variances, self.values), []
        fixed, centre = np.arange(box.start.shape[1]) == index, self.best.position
        for limit in limits:
            span = np.clip(box.position(limit[:, None]) - centre, -_OPEN_END, _OPEN_END)
            step, earlier, last = 1.25 * np.nan_to_num(span[:, index]) / count, centre, centre
            for _ in range(count):
                start = along_ridge(box, earlier, last, index, step)
                fits.append(self.refit(box.holding(fixed, start)))
                earlier, last = last, fits[-1].position
        return fits

    def numbers(self, by_profile: bool, advance: Report) -> Numbers:
        """Of each unknown, and then of what is derived. `interval` has the kind of each."""
        problem, best, held = self.problem, self.best, self._held(self.best)
        if best.local.curvature is None:
            return self._without_errors()
        values, spread = self._quantities(best, held, self.meat)
        lower, upper = self._within(values, spread.reach[:, None] * spread.sd)
        refittable = self.search.optimizer is None and not best.local.extra.mode
        few = refittable and held.shape[1] <= _MOST_PROFILED
        doubtful = fit_checks.check_estimates(
            problem, self.box, values, spread, held, self.failed, few
        )
        losses = np.reshape([x.local.loss for x in self.earlier], (-1, len(held)))
        moved = (losses > best.local.loss + _WORTH_A_SEARCH * best.local.unit).any(0)
        doubtful |= moved & few
        for scan in self.scans:
            lower, upper = self._widened(lower, upper, scan.index, scan.fits, spread.rise)
        kinds = np.full(values.shape[1], "wald", object)
        if problem._quantities[values.shape[1] - 1] == "R0" and refittable and not self.scans:
            # The error of R0 grows with it, so a wide symmetric interval ends too low too often.
            plain = spread.sd[:, -1] / np.sqrt(spread.inflation[:, -1])
            wide = (plain > _LOPSIDED * values[:, -1]) & np.isfinite(plain)
            if wide.any() and self.box.start.shape[1] > 1:
                limits = self._r0_by_profile(spread, wide)
                wide &= np.isfinite(limits[0])
                lower[wide, -1], upper[wide, -1] = limits[:, wide]
                kinds[-1] = "profile" if wide.all() else "wald"
        scans = {scan.index: scan for scan in self.scans}
        skipped = problem._among(problem._hidden) | self.variances.any(0)
        for index, name in enumerate(problem._names):
            wanted = (by_profile or index in scans) | doubtful
            if index in scans:
                limits = scans[index].limits(best.local.loss, spread.rise[:, index])
                limits = np.clip(limits, self.box.lower[:, index], self.box.upper[:, index])
            elif wanted.any() and not skipped[index]:
                limits, fits = self.profile(index, wanted)
                if doubtful.any() and values.shape[1] > len(problem._names):
                    derived = doubtful[:, None] & (np.arange(values.shape[1]) >= held.shape[1])
                    rise = np.where(derived, spread.rise, np.nan)
                    lower, upper = self._widened(lower, upper, index, fits, rise)
            else:
                continue
            lower[wanted, index], upper[wanted, index] = limits[:, wanted]
            kinds[index] = "profile" if wanted.all() else "wald"
            excused = self.failed | (doubtful & np.isinf(spread.sd).any(1)) | ~wanted
            fit_checks.check_profile(problem, name, limits, excused)
            advance(2 * by_profile)
        # Another mode may be likely enough to count, though no profile crosses the valley to it.
        rise = np.where(moved[:, None], spread.rise, np.nan)
        lower, upper = self._widened(lower, upper, None, self.earlier, rise)
        numbers = dict(value=values, lower=lower, upper=upper, sd=spread.sd)
        return self._blank_if_failed(numbers | dict(covariance=spread.covariance), kinds)

    def draws(
        self, row: int, count: int, random: np.random.Generator, common: np.random.Generator
    ) -> np.ndarray:
        """Of one data set's unknowns, shape `(count, unknown)`. `common` is the same for all."""
        common = common if (shared := self.problem._shared()).any() else random
        if self.best.local.curvature is None:
            raise InputError("This fit has too many unknowns for intervals. Use its `simulate`.")
        box, fits, shares = Box(*(x[row] for x in self.box)), [self.best], np.ones(1)
        held, unit = self._held(self.best)[row], self.unit()[row]
        for profile in self.scans[:1]:
            order, held = np.argsort(profile.times[:, row]), held.copy()
            fits, held[profile.index] = [profile.fits[i] for i in order], True
            scale = max(unit * self.spread().inflation[row, profile.index], 1e-300)
            rises = (profile.losses[order, row] - self.best.local.loss[row]) / scale
            shares = np.exp(-np.maximum(rises, 0)) * np.gradient(profile.times[order, row])
        chosen = common.choice(len(fits), count, p=shares / shares.sum())
        common_ones = shared & ~held
        together = common.normal(size=(count, sum(common_ones)))
        errors = np.column_stack([together, random.normal(size=(count, sum(~common_ones)))])
        if self.search.loss != "likelihood":
            freedom = self._freedom(self._held(self.best))[row]
            errors *= np.sqrt(freedom / common.chisquare(max(freedom, 1), (count, 1)))
        for index in np.unique(chosen):
            meat = None if self.meat is None else self.meat.variance[row]
            root = _root(fits[index].local.curvature[row], held, shared, meat)
            errors[chosen == index] = fits[index].position[row] + errors[chosen == index] @ root.T
        likelihood, mode = self.problem._likelihood.group(row), self.best.local.extra.mode
        if likelihood.walks and not self.scans and self.problem._has_built_in_noise():
            errors = straightened(
                errors,
                mode.position[row],
                jax.tree.map(lambda x: x[row], mode.linear),
                Arrow(mode.curvature[row][None], shared, held).within[0],
                lambda positions: expected(likelihood, box.values(positions)),
            )
        return box.values(errors)

    def given_data(
        self, row: int, vectors: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, Hidden | None]:
        """Under an ODE the unknowns fix the path."""
        return vectors, None

    def unit(self) -> np.ndarray:
        """The variance of a residual, or 1 for a likelihood."""
        if self.search.loss == "likelihood":
            return np.ones(len(self.box.start))
        freedom = self._freedom(self._held(self.best))
        return 2 * self.best.local.loss / np.where(freedom > 0, freedom, np.nan)

    @property
    def _penalised(self) -> list[Latent]:
        return [latent for latent in self.problem._likelihood.latents if latent.penalised]

    def _freedom(self, held: np.ndarray) -> np.ndarray:
        """The values less the unknowns that are not `held`, over all groups if they share any."""
        shared = self.problem._shared()
        own = self.problem._likelihood.seen(len(held)) - (~held & ~shared).sum(1)
        return np.full_like(own, own.sum() - (~held[0] & shared).sum()) if shared.any() else own

    def _held(self, found: Optimum) -> np.ndarray:
        values = self.box.values(found.position)
        return (values == self.box.lower) | (values == self.box.upper)

    def _spread(
        self, found: Optimum, slopes: np.ndarray, held: np.ndarray, meat: Meat | None
    ) -> Spread:
        freedom = None if self.search.loss == "likelihood" else self._freedom(held)
        spread = spread_of(found, slopes, held, freedom, self.level, meat and meat.variance)
        noises = [one.noise for one in self.problem._likelihood.series]
        scatters = self.problem._among(slots_in(noises))
        if not scatters.any() or self._penalised:
            return spread
        # Maximum likelihood understates a scatter, as dividing a sum of squares by n would.
        freedom = np.maximum(self._freedom(held | scatters), 1)
        wider = np.sqrt(self._freedom(held | True) / freedom)
        return spread._replace(reach=wider * special.stdtrit(freedom, (1 + self.level) / 2))

    def _quantities(
        self, found: Optimum, held: np.ndarray, meat: Meat | None = None
    ) -> tuple[np.ndarray, Spread]:
        stretch = self.box.stretch(values := self.box.values(found.position))[:, None]
        derived, gradients = self.problem._derived(values, slopes=True)
        slopes = np.concatenate([stretch * np.eye(values.shape[1]), gradients * stretch], axis=1)
        return np.column_stack([values, derived]), self._spread(found, slopes, held, meat)

    def _logged(self, count: int) -> np.ndarray:
        """Walks, weekdays, what is marginal, and R0 by least squares go by their logarithms."""
        latents, more = self.problem._likelihood.latents, count - self.box.start.shape[1]
        names = [latent.name for latent in latents] + slots_in(latents)
        named = self.problem._among(names + ["R0"] * (self.search.loss != "likelihood"), count)
        return named | np.pad(self.variances, ((0, 0), (0, more)))

    def _within(self, values: np.ndarray, half: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Cut at the bounds."""
        problem, count = self.problem, values.shape[1]
        more = ((0, 0), (0, count - self.box.start.shape[1]))
        logged = self._logged(count) & (values > 0)
        with np.errstate(over="ignore"):
            ratio = np.exp(np.where(logged, half / np.where(logged, values, 1), 0))
        lower = np.where(logged, values / ratio, values - half)
        upper = np.where(logged, values * ratio, values + half)
        lowest = np.pad(self.box.lower, more, constant_values=-np.inf)
        lowest[:, problem._among(["R0"], count) & (np.arange(count) >= self.box.start.shape[1])] = 0
        highest = np.pad(self.box.upper, more, constant_values=np.inf)
        return np.maximum(lower, lowest), np.minimum(upper, highest)

    def _r0_by_profile(self, spread: Spread, wanted: np.ndarray) -> np.ndarray:
        """Its limits, from refits along the profile of the unknown that it follows most."""
        with np.errstate(invalid="ignore", divide="ignore"):
            ties = abs(spread.covariance[:, -1] / spread.sd / spread.sd[:, -1:])
        index = int(np.argmax(np.nan_to_num(ties[wanted, : self.box.start.shape[1]]).sum(0)))
        limits, fits = self.profile(index, wanted, spread.rise[:, -1])
        fits += [self.best, *self.curve(index, limits, 8)]
        none = np.full(spread.sd.shape, np.inf)
        lower, upper = (x[:, -1] for x in self._widened(none, -none, index, fits, spread.rise))
        # What is left of a ridge that has no end takes R0 far beyond any epidemic's.
        return np.array([lower, np.where(np.isinf(limits[1]) & (upper > 1e4), np.inf, upper)])

    def _widened(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        index: int | None,
        fits: Sequence[Optimum],
        rise: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """To hold what each likely value at `index` allows, with the rise that is left there."""
        for found in fits:
            with np.errstate(invalid="ignore"):
                left = rise - (found.local.loss - self.best.local.loss)[:, None]
            if not (left > 0).any():
                continue
            held = self._held(found) | (np.arange(self.box.start.shape[1]) == index)
            values, spread = self._quantities(found, held)
            if values.shape != lower.shape:  # R0 is infinite here, as when nobody recovers.
                r0 = np.where(left[:, -1] > 0, np.inf, upper[:, -1])
                upper = np.column_stack([upper[:, :-1], r0])
                continue
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = np.sqrt(2 * np.where(left > 0, left, np.nan) / spread.unit[:, None])
                low, high = self._within(values, reach * spread.sd)
            lower, upper = np.where(low < lower, low, lower), np.where(high > upper, high, upper)
        return lower, upper

    def _without_errors(self) -> Numbers:
        if not self.problem._in_trees().all():
            warn(
                f"With over {MOST_CURVED:,} unknowns there are no standard errors or intervals. "
                "Fit fewer, or use jaxepi.sample."
            )
        values = np.column_stack([self.values, self.problem._derived(self.values)])
        blanks = {name: np.full_like(values, np.nan) for name in ("lower", "upper", "sd")}
        return self._blank_if_failed(dict(value=values) | blanks, np.full(values.shape[1], "wald"))

    def _blank_if_failed(self, numbers: Numbers, kinds: np.ndarray) -> Numbers:
        numbers = numbers | dict(fitted=self.best.local.extra.means)
        blanked = {name: np.where(self.failed, np.nan, x.T).T for name, x in numbers.items()}
        return blanked | dict(interval=kinds.astype(str))


def _root(
    curvature: np.ndarray, held: np.ndarray, shared: np.ndarray, meat: np.ndarray | None
) -> np.ndarray:
    """Of the covariance. It has nothing along what is held, or not identified.

    Only its first columns move the `shared` unknowns, and those are the same in every group.
    """
    curvature = np.where(held | held[:, None], 0, curvature)
    size = np.sqrt(np.where(np.diag(curvature) > 0, np.diag(curvature), np.inf))
    strengths, directions = np.linalg.eigh(curvature / size / size[:, None])
    # Symmetric roots, since rounding can flip an eigenvector, and with it every draw.
    root = directions / np.sqrt(np.where(strengths > 1e-11, strengths, np.inf)) @ directions.T
    root /= size[:, None]
    if meat is not None:
        sizes, axes = np.linalg.eigh(root.T @ np.nan_to_num(meat) @ root)
        root = root @ (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T
    # A dispersion far out on the flat of its likelihood would otherwise be drawn near zero.
    root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True) / _WIDEST, 1)
    if not shared.any():
        return root
    turn, triangle = np.linalg.qr(root[np.argsort(~shared | held, kind="stable")].T)
    return root @ (turn * np.where(np.diag(triangle) < 0, -1, 1))
