"""How sure a fit is: standard errors, what is not identified, and profile intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxepi.inference.optimize.optimisers import Optimum
from jaxepi.inference.optimize.search import Box
from jaxepi.runtime.tracing import float_type

_MOST_PROFILE_STEPS = 40
_FARTHEST = 25.0  # A profile that is still flat this many e-folds away has no end.


class Spread(NamedTuple):
    """With the data set first.

    Attributes:
        covariance: Of the quantities. It is NaN for one on a bound, and infinite on the diagonal
            for one that the data do not identify.
        unit: The variance of a residual, or 1 for a likelihood.
        reach: The standard errors that an interval spans on each side.
    """

    covariance: np.ndarray
    unit: np.ndarray
    reach: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.einsum("...ii->...i", self.covariance))


def spread_of(
    best: Optimum, slopes: np.ndarray, held: np.ndarray, freedom: np.ndarray | None, level: float
) -> Spread:
    """Invert the information, and carry it to each quantity by the delta method.

    Args:
        slopes: Of the quantities in the positions, shape `(dataset, quantity, unknown)`.
        held: The unknowns on a bound, which count as known.
        freedom: The residual degrees of freedom, or `None` for a likelihood.
    """
    pairs = ~held[:, :, None] & ~held[:, None]
    information = np.where(pairs, best.local.curvature, np.eye(held.shape[1])).astype(float)
    size = np.sqrt(np.einsum("...ii->...i", information))
    size = np.where(size > 0, size, 1)
    strengths, directions = np.linalg.eigh(information / size[:, :, None] / size[:, None])
    flat = (strengths < (1e-11 if float_type() == np.float64 else 1e-6))[:, None]
    along = (np.where(held[:, None], 0, slopes) / size[:, None]) @ directions
    covariance = (along / np.where(flat, np.inf, strengths[:, None])) @ along.swapaxes(1, 2)
    if freedom is None:
        unit, reach = np.ones(len(held)), np.full(len(held), special.ndtri((1 + level) / 2))
    else:
        counts, which = np.unique(np.where(freedom > 0, freedom, np.nan), return_inverse=True)
        unit = 2 * best.local.loss / counts[which]
        reach = special.stdtrit(counts, (1 + level) / 2)[which]
    with np.errstate(invalid="ignore"):
        covariance *= unit[:, None, None]
    unidentified = (along**2 * flat).sum(2) > 1e-6 * (along**2).sum(2)
    void = unidentified | np.pad(held, ((0, 0), (0, slopes.shape[1] - held.shape[1])))
    covariance[void[:, :, None] | void[:, None]] = np.nan
    np.einsum("...ii->...i", covariance)[unidentified] = np.inf
    return Spread(covariance, unit, reach)


def profile_limit(
    refit: Callable[[Box], Optimum], box: Box, best: Optimum, spread: Spread, index: int, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where the profile of one unknown leaves the interval, below (`side` -1) or above (1).

    The root of the rise in the loss is nearly linear in the position, so secants find it in a few
    refits. Returns the limits, and whether a refit beat the fit itself.
    """
    edge = (box.upper if side > 0 else box.lower)[:, index]
    centre, scale = best.position[:, index].astype(float), box.scale[:, index]
    room = np.minimum(side * (np.arcsinh(edge / scale) - centre), _FARTHEST)
    values = box.values(best.position)
    guess = spread.reach * spread.sd[:, index] / box.stretch(values)[:, index]
    distance = np.minimum(np.where(guess < 1, np.maximum(guess, 1e-9), 1), room)
    inside, outside = np.zeros_like(room), np.full_like(room, np.inf)
    before, root_before = np.zeros_like(room), np.zeros_like(room)
    limit, beaten = np.full_like(room, np.nan), np.zeros(len(room), bool)
    done = ~np.isfinite(best.local.loss * spread.reach)
    for _ in range(_MOST_PROFILE_STEPS):
        if done.all():
            break
        at = scale * np.sinh(centre + side * distance)
        at = np.clip(at, box.lower[:, index], box.upper[:, index])
        fixed = np.arange(values.shape[1]) == index
        found = refit(box.holding(fixed, np.where(fixed, at[:, None], values)))
        with np.errstate(divide="ignore", invalid="ignore"):
            rise = 2 * (found.local.loss - best.local.loss) / spread.unit
            root = np.sqrt(np.maximum(rise, 0))
            secant = distance + (spread.reach - root) * (distance - before) / (root - root_before)
        within = root < spread.reach
        beaten |= ~done & (rise < -0.01)
        values = np.where(within[:, None], box.values(found.position), values)
        inside, outside = np.where(within, distance, inside), np.where(within, outside, distance)
        endless = within & (distance >= room)
        met = (np.abs(root - spread.reach) < 1e-4) | (outside - inside < 1e-7)
        limit = np.where(done, limit, np.where(endless, edge, np.where(met, at, np.nan)))
        done |= endless | met
        onward = np.where(secant > distance, np.minimum(secant, 3 * distance), 3 * distance)
        between = np.where((inside < secant) & (secant < outside), secant, (inside + outside) / 2)
        before, root_before = distance, root
        distance = np.where(
            done, distance, np.minimum(np.where(outside < np.inf, between, onward), room)
        )
    return limit, beaten
