"""A fit's numbers: each quantity's value and interval, and draws with that uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np
from scipy import special

from jaxepi.errors import InputError, warn
from jaxepi.inference.marginal.mode import Arrow, straightened
from jaxepi.inference.optimize import fit_checks
from jaxepi.inference.optimize.intervals import Spread, profile_limit, spread_of
from jaxepi.inference.optimize.optimisers import MOST_CURVED, Optimum
from jaxepi.inference.optimize.search import Box, Search
from jaxepi.inference.optimize.switches import Profile
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.predictive import Hidden, expected
from jaxepi.inference.problem.unknowns import Latent, slots_in
from jaxepi.runtime.blocks import Report

_LOPSIDED = 0.07  # A relative error in R0.
_WIDEST = 2.0  # Standard errors of a logarithm.


@dataclass(frozen=True)
class Solved:
    """The end of a search. Every array has the data set first."""

    problem: ModelProblem
    search: Search
    box: Box
    best: Optimum
    level: float
    profiles: Sequence[Profile] = ()

    @property
    def values(self) -> np.ndarray:
        return self.box.values(self.best.position)

    @cached_property
    def failed(self) -> np.ndarray:
        return ~np.isfinite(self.best.local.loss) | (
            self.problem._likelihood.seen(len(self.box.start)) == 0
        )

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

    def refit(self, box: Box) -> Optimum:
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

    def rise(self, best: Optimum) -> np.ndarray:
        """In the loss, from `best` to the end of an interval."""
        held = self._held(best)
        spread = self._spread(best, np.eye(held.shape[1]) * ~held[:, None], held)
        return np.nan_to_num(spread.reach**2 * spread.unit / 2)

    def numbers(self, by_profile: bool, advance: Report) -> dict[str, np.ndarray]:
        """Of each unknown, and then of what is derived. `interval` has the kind of each."""
        problem, best, held = self.problem, self.best, self._held(self.best)
        if best.local.curvature is None:
            return self._without_errors()
        values, spread = self._quantities(best, held)
        lower, upper = self._within(values, spread.reach[:, None] * spread.sd)
        fit_checks.check_estimates(problem, self.box, values, spread, held, self.failed)
        rise = spread.reach**2 * spread.unit / 2
        for profile in self.profiles:
            lower, upper = self._widened(lower, upper, profile.index, profile.fits, rise)
        kinds = np.full(values.shape[1], "wald", object)
        if problem._quantities[values.shape[1] - 1] == "R0" and not (
            best.local.extra.mode or self.profiles
        ):
            # The error of R0 grows with it, so a wide symmetric interval ends too low too often.
            wide = (spread.sd[:, -1] > _LOPSIDED * values[:, -1]) & np.isfinite(spread.sd[:, -1])
            if wide.any() and self.box.start.shape[1] > 1 and self.search.optimizer is None:
                limits = self._r0_by_profile(spread, rise)
                wide &= np.isfinite(limits).all(0)
                lower[wide, -1], upper[wide, -1] = limits[:, wide]
                kinds[-1] = "profile" if wide.all() else "wald"
        switches = {profile.index: profile for profile in self.profiles}
        box = self.box.holding(self.variances, self.values)
        skipped = problem._among(problem._hidden) | self.variances.any(0)
        for index, name in enumerate(problem._names):
            beaten = np.zeros(len(values), bool)
            if index in switches:
                limits = switches[index].limits(best.local.loss, rise)
                limits = np.clip(limits, box.lower[:, index], box.upper[:, index])
            elif by_profile and not skipped[index]:
                ends = [
                    profile_limit(self.refit, box, best, spread, index, side) for side in (-1, 1)
                ]
                limits, beaten = np.array([ends[0][0], ends[1][0]]), ends[0][1] | ends[1][1]
            else:
                continue
            lower[:, index], upper[:, index], kinds[index] = *limits, "profile"
            fit_checks.check_profile(problem, name, limits, beaten, self.failed)
            advance(2 * by_profile)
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
        for profile in self.profiles[:1]:
            order, held = np.argsort(profile.times[:, row]), held.copy()
            fits, held[profile.index] = [profile.fits[i] for i in order], True
            rises = (profile.losses[order, row] - self.best.local.loss[row]) / max(unit, 1e-300)
            shares = np.exp(-np.maximum(rises, 0)) * np.gradient(profile.times[order, row])
        chosen = common.choice(len(fits), count, p=shares / shares.sum())
        common_ones = shared & ~held
        normals = (
            common.normal(size=(count, sum(common_ones))),
            random.normal(size=(count, sum(~common_ones))),
        )
        errors = np.column_stack(normals) * unit**0.5
        if self.search.loss != "likelihood":
            freedom = self._freedom(self._held(self.best))[row]
            errors *= np.sqrt(freedom / common.chisquare(max(freedom, 1), (count, 1)))
        for index in np.unique(chosen):
            root = _root(fits[index].local.curvature[row], held, shared)
            errors[chosen == index] = fits[index].position[row] + errors[chosen == index] @ root.T
        likelihood, mode = self.problem._likelihood.group(row), self.best.local.extra.mode
        if likelihood.walks and not self.profiles and self.problem._has_built_in_noise():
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

    def _spread(self, found: Optimum, slopes: np.ndarray, held: np.ndarray) -> Spread:
        freedom = self._freedom(held)
        by_squares = self.search.loss != "likelihood"
        spread = spread_of(found, slopes, held, freedom if by_squares else None, self.level)
        scatters = self.problem._among(
            slots_in([one.noise for one in self.problem._likelihood.series])
        )
        if not scatters.any() or self._penalised:
            return spread
        # Maximum likelihood understates a scatter, as dividing a sum of squares by n would.
        freedom = np.maximum(self._freedom(held | scatters), 1)
        wider = np.sqrt(self._freedom(held | True) / freedom)
        return spread._replace(reach=wider * special.stdtrit(freedom, (1 + self.level) / 2))

    def _quantities(self, found: Optimum, held: np.ndarray) -> tuple[np.ndarray, Spread]:
        stretch = self.box.stretch(values := self.box.values(found.position))[:, None]
        derived, gradients = self.problem._derived(values, slopes=True)
        slopes = np.concatenate([stretch * np.eye(values.shape[1]), gradients * stretch], axis=1)
        return np.column_stack([values, derived]), self._spread(found, slopes, held)

    def _logged(self, count: int) -> np.ndarray:
        """Walks, weekdays and what is marginal have intervals that go by their logarithms."""
        latents, more = self.problem._likelihood.latents, count - self.box.start.shape[1]
        named = self.problem._among([latent.name for latent in latents] + slots_in(latents), count)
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
        lowest[:, self.box.start.shape[1] :][
            :, problem._among(["R0"], count)[self.box.start.shape[1] :]
        ] = 0
        highest = np.pad(self.box.upper, more, constant_values=np.inf)
        return np.maximum(lower, lowest), np.minimum(upper, highest)

    def _r0_by_profile(self, spread: Spread, rise: np.ndarray) -> np.ndarray:
        """Its limits, from refits along the profile of the unknown that it follows most."""
        values, columns = self.values, np.arange(self.box.start.shape[1])
        with np.errstate(invalid="ignore", divide="ignore"):
            ties = abs(spread.covariance[:, -1] / spread.sd / spread.sd[:, -1:])[:, columns]
        index, fits = int(np.argmax(np.nan_to_num(ties).sum(0))), [self.best]
        for side in (-1, 1):
            end = profile_limit(self.refit, self.box, self.best, spread, index, side)[0][:, None]
            end = np.where(np.isfinite(end), end, values)
            for share in (0.5, 0.8, 0.93, 0.995):
                start = self.box.values(fits[-1].position) if share > 0.5 else values
                start = np.where(columns == index, values + share * (end - values), start)
                fits.append(self.refit(self.box.holding(columns == index, start)))
        none = np.full(spread.sd.shape, np.inf)
        return np.array(self._widened(none, -none, index, fits, rise))[..., -1]

    def _widened(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        index: int,
        fits: list[Optimum],
        rise: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """To hold what each likely value at `index` allows, with the rise that is left there."""
        for found in fits:
            with np.errstate(invalid="ignore"):
                left = rise - (found.local.loss - self.best.local.loss)
            if not (left > 0).any():
                continue
            held = self._held(found) | (np.arange(self.box.start.shape[1]) == index)
            values, spread = self._quantities(found, held)
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = np.sqrt(2 * np.where(left > 0, left, np.nan) / spread.unit)
                low, high = self._within(values, reach[:, None] * spread.sd)
            lower, upper = np.where(low < lower, low, lower), np.where(high > upper, high, upper)
        return lower, upper

    def _without_errors(self) -> dict[str, np.ndarray]:
        if not self.problem._in_trees().all():
            warn(
                f"With over {MOST_CURVED:,} unknowns there are no standard errors or intervals. "
                "Fit fewer, or use jaxepi.sample."
            )
        values = np.column_stack([self.values, self.problem._derived(self.values)])
        blanks = {name: np.full_like(values, np.nan) for name in ("lower", "upper", "sd")}
        return self._blank_if_failed(dict(value=values) | blanks, np.full(values.shape[1], "wald"))

    def _blank_if_failed(
        self, numbers: dict[str, np.ndarray], kinds: np.ndarray
    ) -> dict[str, np.ndarray]:
        numbers = numbers | dict(fitted=self.best.local.extra.means)
        return {name: np.where(self.failed, np.nan, x.T).T for name, x in numbers.items()} | dict(
            interval=kinds.astype(str)
        )


def _root(curvature: np.ndarray, held: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Of the covariance. It has nothing along what is held, or not identified.

    Only its first columns move the `shared` unknowns, and those are the same in every group.
    """
    curvature = np.where(held | held[:, None], 0, curvature)
    size = np.sqrt(np.where(np.diag(curvature) > 0, np.diag(curvature), np.inf))
    strengths, directions = np.linalg.eigh(curvature / size / size[:, None])
    root = directions / np.sqrt(np.where(strengths > 1e-11, strengths, np.inf)) / size[:, None]
    # A dispersion far out on the flat of its likelihood would otherwise be drawn near zero.
    root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True) / _WIDEST, 1)
    if not shared.any():
        return root
    turn, triangle = np.linalg.qr(root[np.argsort(~shared | held, kind="stable")].T)
    return root @ (turn * np.where(np.diag(triangle) < 0, -1, 1))
