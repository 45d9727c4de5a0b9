"""How sure a fit is: standard errors, what is not identified, and profile intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxepi.inference.optimize.optimisers import Optimum
from jaxepi.inference.optimize.search import Box
from jaxepi.runtime.tracing import float_type

_MOST_PROFILE_STEPS = 60
_SHORTEST_HEADING, _LONGEST_LEAP = 1e-3, 3.0  # In e-folds.
_FARTHEST = 25.0  # A profile that is still flat this many e-folds away has no end.
_FASTEST = 6.0  # Or this many above a rate's estimate and start, past which solves are too stiff.


class Spread(NamedTuple):
    """With the data set first.

    Attributes:
        covariance: Of the quantities. It is NaN for one on a bound, and infinite on the diagonal
            for one that the data do not identify.
        unit: The variance of a residual, or 1 for a likelihood.
        reach: The standard errors that an interval spans on each side.
        inflation: For each quantity, its variance over what the Hessian alone would give.
    """

    covariance: np.ndarray
    unit: np.ndarray
    reach: np.ndarray
    inflation: np.ndarray

    @property
    def rise(self) -> np.ndarray:
        """In the loss, from the best fit to the end of each quantity's interval."""
        return (self.reach**2 * self.unit / 2)[:, None] * self.inflation

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.einsum("...ii->...i", self.covariance))


def spread_of(
    best: Optimum,
    slopes: np.ndarray,
    held: np.ndarray,
    freedom: np.ndarray | None,
    level: float,
    meat: np.ndarray | None = None,
) -> Spread:
    """Invert the information, and carry it to each quantity by the delta method.

    Args:
        slopes: Of the quantities in the positions, shape `(dataset, quantity, unknown)`.
        held: The unknowns on a bound, which count as known.
        freedom: The residual degrees of freedom, or `None` for a likelihood.
        meat: The variance of the gradient, for a sandwich in the place of the plain inverse.
    """
    pairs = ~held[:, :, None] & ~held[:, None]
    information = np.where(pairs, best.local.curvature, np.eye(held.shape[1])).astype(float)
    size = np.sqrt(np.einsum("...ii->...i", information))
    size = np.where(size > 0, size, 1)
    strengths, directions = np.linalg.eigh(information / size[:, :, None] / size[:, None])
    flat = (strengths < (1e-11 if float_type() == np.float64 else 1e-6))[:, None]
    along = (np.where(held[:, None], 0, slopes) / size[:, None]) @ directions
    solved = along / np.where(flat, np.inf, strengths[:, None])
    covariance, inflation = solved @ along.mT, np.ones(slopes.shape[:2])
    if freedom is None:
        unit, reach = np.ones(len(held)), np.full(len(held), special.ndtri((1 + level) / 2))
    else:
        counts, which = np.unique(np.where(freedom > 0, freedom, np.nan), return_inverse=True)
        unit = 2 * best.local.loss / counts[which]
        reach = special.stdtrit(counts, (1 + level) / 2)[which]
    with np.errstate(invalid="ignore"):
        covariance *= unit[:, None, None]
        if meat is not None:
            bread = np.where(held[:, None], 0, solved @ directions.mT / size[:, None])
            plain, covariance = np.einsum("...ii->...i", covariance), bread @ meat @ bread.mT
            inflation = np.einsum("...ii->...i", covariance) / np.where(plain > 0, plain, np.nan)
            # What has no error of its own takes the largest of the others'.
            largest = np.fmax.reduce(inflation, 1, initial=1)[:, None]
            inflation = np.where(inflation > 0, inflation, largest)
    unidentified = (along**2 * flat).sum(2) > 1e-6 * (along**2).sum(2)
    void = unidentified | np.pad(held, ((0, 0), (0, slopes.shape[1] - held.shape[1])))
    covariance[void[:, :, None] | void[:, None]] = np.nan
    np.einsum("...ii->...i", covariance)[unidentified] = np.inf
    return Spread(covariance, unit, reach, inflation)


def along_ridge(
    box: Box, earlier: np.ndarray, last: np.ndarray, index: int, move: np.ndarray
) -> np.ndarray:
    """The values that two positions on a ridge point to, once one unknown has made this `move`.

    What rises with that unknown keeps a difference, as β - γ does. What falls keeps a product.
    """
    before, here = box.values(earlier), box.values(last)
    with np.errstate(divide="ignore", invalid="ignore"):
        heading, ties = (x / x[:, [index]] for x in (last - earlier, here - before))
    fixed, rising = np.arange(last.shape[1]) == index, np.isfinite(ties) & (ties > 0)
    heading = np.where(fixed, 1, np.where(np.isfinite(heading) & ~rising, heading, 0))
    # What has just left zero seems to race, and would be carried where no solver can follow.
    there = box.values(last + move[:, None] * heading.clip(-1, 1))
    there += np.where(rising & ~fixed, ties, 0) * (there - here)[:, [index]]
    return np.clip(there, box.lower, box.upper)


def profile_limit(
    refit: Callable[[Box], Optimum],
    box: Box,
    best: Optimum,
    index: int,
    side: int,
    rise: np.ndarray,
    guess: np.ndarray,
    is_rate: bool,
) -> tuple[np.ndarray, list[Optimum]]:
    """Where the profile of one unknown has risen by `rise`, below (`side` -1) or above (1).

    The root of the rise is nearly linear in the position, so secants find it in a few refits, from
    a `guess` at its distance. Each refit starts where the ridge leads. Data sets whose `rise` is
    NaN are left alone. Returns the limits, and the refits.
    """
    edge = (box.upper if side > 0 else box.lower)[:, index]
    fixed = np.arange(box.start.shape[1]) == index
    earlier = inner = best.position.astype(float)
    room = np.minimum(side * (np.arcsinh(edge / box.scale[:, index]) - inner[:, index]), _FARTHEST)
    if is_rate and side > 0:  # The start lies at a thousand times the scale.
        room = np.minimum(room, _FASTEST + np.maximum(np.arcsinh(1e3) - inner[:, index], 0))
    inside, outside = np.zeros_like(room), np.full_like(room, np.inf)
    before, root_before, leap = np.zeros((3, len(room)))
    limit, done = np.full_like(room, np.nan), ~np.isfinite(best.local.loss + rise)
    fits: list[Optimum] = []
    distance = np.minimum(np.where(guess < 1, np.maximum(guess, 1e-9), 1), room)
    while not done.all() and len(fits) < _MOST_PROFILE_STEPS:
        ahead = np.where(done, 0, distance - inside)[:, None]
        start = along_ridge(box, earlier, inner, index, side * ahead[:, 0])
        fits.append(refitted := refit(box.holding(fixed, start)))
        with np.errstate(divide="ignore", invalid="ignore"):
            root = np.sqrt(np.maximum(refitted.local.loss - best.local.loss, 0) / rise)
            secant = distance + (1 - root) * (distance - before) / (root - root_before)
            within = (root < 1) & ~done
        earlier = np.where(within[:, None] & (ahead > _SHORTEST_HEADING), inner, earlier)
        inner = np.where(within[:, None], refitted.position, inner)
        inside, outside = np.where(within, distance, inside), np.where(within, outside, distance)
        leap = np.where(within, leap, ahead[:, 0])
        # A refit from far away may have lost the ridge, so its verdict lapses as the search nears.
        outside = np.where(within & (outside - inside < leap / 4), np.inf, outside)
        endless = within & (distance >= room)
        met = (np.abs(root - 1) < 5e-5) | (outside - inside < 1e-7)
        reached = np.where(endless, edge, np.where(met, start[:, index], np.nan))
        limit = np.where(done, limit, reached)
        done |= endless | met
        farthest = distance + np.minimum(2 * distance, _LONGEST_LEAP)
        onward = np.where(secant > distance, np.minimum(secant, farthest), farthest)
        between = np.where((inside < secant) & (secant < outside), secant, (inside + outside) / 2)
        before, root_before = distance, root
        distance = np.minimum(np.where(outside < np.inf, between, onward), room)
    # A search that ends within the interval has not shown that it ends.
    return np.where(done | ~np.isfinite(best.local.loss + rise), limit, edge), fits
