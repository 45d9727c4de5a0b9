"""The mode of a hierarchical problem, with its scales from the marginal likelihood.

A joint mode would take a walk's sd to zero, or let the walk absorb the noise. So the unknowns that
set standard deviations maximise Laplace's approximation to the integral over the others. Its log
determinant adds each term's leverage to their gradient, as in restricted maximum likelihood.

The steps are Levenberg and Marquardt's, made on the host so that groups can share unknowns.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.inference.problem.density import Density, Linear
from jaxepi.models.triggers import triggers_in
from jaxepi.runtime.batching import PerReplicate, map_marked, replicate_count
from jaxepi.runtime.sharding import run_each
from jaxepi.runtime.tracing import float_type

_CLOSE, _ROUGH = 1e-5, 1e-2  # Gains in log density that are not worth a step, or a warning.
_STEPS_A_STAGE, _MOST_STAGES, _WALKS_A_STAGE = 6, 30, 3


class Arrow:
    """A normal distribution from each group's curvature, shape `(group, unknown, unknown)`.

    The `shared` unknowns are the same in every group, and the `held` ones do not vary. The cost
    is linear in the number of groups.

    Attributes:
        within: Each group's covariance given the shared unknowns.
        carry: How its mean follows those, shape `(group, unknown, shared)`.
        between: Their own covariance.
    """

    def __init__(self, curvature: np.ndarray, shared: np.ndarray, held: np.ndarray) -> None:
        self.shared, held = shared, np.broadcast_to(held, curvature.shape[:2])
        self.within = _inverse(curvature, ~held & ~shared)
        self.carry = np.eye(len(shared))[:, shared] - self.within @ curvature[..., shared]
        left = self.carry.mT @ curvature @ self.carry
        self.between = _inverse(left.sum(0), np.logical_not(held[:, shared].any(0)))

    def from_the_others(self, matrices: np.ndarray) -> np.ndarray:
        """What the other groups add to each one's curvature, once their own unknowns are free.

        Or likewise to the variance of its gradient.
        """
        places = np.eye(len(self.shared))[:, self.shared]
        left = self.carry.mT @ matrices @ self.carry
        return places @ (left.sum(0) - left) @ places.T

    def covariance(self) -> np.ndarray:
        return self.within + self.carry @ self.between @ self.carry.mT

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Newton's step uphill, for the sum of the groups' gradients."""
        common = self.between @ np.einsum("gus,gu->s", self.carry, gradient)
        return np.einsum("guv,gv->gu", self.within, gradient) + self.carry @ common

    def roots(self) -> np.ndarray:
        """From independent normals, of which the shared come first, to each group's unknowns."""
        own = np.linalg.cholesky(self.within[:, ~self.shared][..., ~self.shared])
        placed = np.eye(len(self.shared))[:, ~self.shared] @ own
        return np.concatenate([self.carry @ np.linalg.cholesky(self.between), placed], axis=2)


def _inverse(matrix: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Of the rows and columns that are `used`, with zeros in the others."""
    both, eye = used[..., :, None] & used[..., None, :], np.eye(used.shape[-1])
    matrix = np.where(both, matrix, eye)
    size = np.sqrt(np.maximum(np.einsum("...ii->...i", matrix), 1e-100))
    sizes = size[..., :, None] * size[..., None, :]
    found = np.linalg.inv(matrix / sizes + 1e-13 * eye) / sizes
    return np.where(both, (found + found.mT) / 2, 0)


class Mode(NamedTuple):
    """With the group first.

    Attributes:
        curvature: With the marginal information for the `variances`.
        variances: Which unknowns set a standard deviation.
        leverages: Each term's share in fitting itself.
    """

    position: np.ndarray
    linear: Linear
    curvature: np.ndarray
    variances: np.ndarray
    leverages: np.ndarray
    converged: np.ndarray
    steps: np.ndarray


def find_mode(
    density: Density,
    start: np.ndarray,
    bounds: tuple[Any, Any],
    shared: np.ndarray,
    max_steps: int,
    tolerance: float = _CLOSE,
) -> Mode:
    """Positions have shape `(group, unknown)`. Equal bounds fix one, and `shared` ties it."""
    lower, upper = (np.broadcast_to(x, start.shape) for x in bounds)
    position, fixed = np.clip(start, lower, upper), lower == upper
    here, eye = evaluated(density, position), np.eye(len(shared))

    def together(x: np.ndarray) -> np.ndarray:
        return np.full(len(x), x.sum()) if (shared & ~fixed).any() else x

    damping, steps = np.full(len(start), 1e-2), np.zeros(len(start), np.int32)
    while True:
        curvature, leverages, _ = _curvature(here, shared, fixed)
        pull = np.einsum("gt,gtu->gu", leverages, here.spreads)
        slope = here.gradient - pull
        slope = np.where(shared, slope.mean(0), slope)
        held = fixed | ((position <= lower) & (slope >= 0)) | ((position >= upper) & (slope <= 0))
        # The slope's term keeps a step short where there is almost no curvature.
        curvature += eye * (here.spreads.any(1) * abs(slope))[:, None]
        gains = slope * Arrow(curvature, shared, held).solve(slope) / 2
        gain, spreading = together(gains.sum(1)), _spreading(here)
        # The spreads and the rest take turns, since moving both at once can swing for ever.
        held |= spreading != (together((gains * spreading).sum(1)) > gain / 2)[:, None]
        sound, unit = np.isfinite(together(here.loss)), together(here.unit) / together(1 + 0 * gain)
        going = sound & (gain > tolerance * unit) & (damping < 1e6) & (steps < max_steps)
        if not going.any():
            break
        added = damping[:, None] * np.einsum("guu->gu", curvature)
        added += np.minimum(damping, 1)[:, None] * abs(slope)
        move = -Arrow(curvature + eye * added[:, None], shared, held).solve(slope)
        longest = abs(move).max(None if (shared & ~fixed).any() else 1, keepdims=True)
        trial = np.clip(position + going[:, None] * move / np.maximum(longest, 1), lower, upper)
        there, move = evaluated(density, trial), trial - position
        promised = -(move * (slope + np.einsum("guv,gv->gu", curvature, move) / 2)).sum(1)
        with np.errstate(invalid="ignore"):
            gained = together(here.loss - there.loss + (pull * move).sum(1))
            agreement = np.clip(gained / np.maximum(together(promised), 1e-30), 0, 1)
        better = going & (gained > 0)
        eased = damping * np.maximum(0.1, 1 - (2 * agreement - 1) ** 3)
        damping = np.where(better, eased, np.where(going, 5 * damping + 1e-9, damping))
        position, here = jax.tree.map(
            lambda new, old, better=better: np.where(better, new.T, old.T).T,
            (trial, there),
            (position, here),
        )
        steps += going
    curvature = _marginal_curvature(here, shared, fixed)
    still = abs(Arrow(curvature, shared, held).solve(slope)).max() < 1e-7  # As with exact data.
    converged = sound & ((gain < max(_ROUGH, tolerance) * unit) | still)
    variances = np.any(here.spreads, axis=1)
    return Mode(position, here, curvature, variances, leverages, converged, steps)


def following_the_data(
    density: Density, start: np.ndarray, bounds: tuple[Any, Any], moving: np.ndarray
) -> np.ndarray:
    """A start for walks or triggers, fitted to ever more of the data.

    From constant rates the epidemic may burn out early, and a search then stays with that story.
    So it does with measures that are a cycle out of step.
    """
    likelihood = density.likelihood
    if not (likelihood.walks or triggers_in(likelihood.parameters)):
        return start
    first, last = float(map_marked(np.min, likelihood.start)), float(likelihood.times[-1])
    stride = min((_WALKS_A_STAGE * x.every for x in likelihood.walks), default=(last - first) / 8)
    stride = max(stride, (last - first) / _MOST_STAGES)
    limits = np.where(moving, bounds[0], start), np.where(moving, bounds[1], start)
    for time in np.arange(last, first + stride / 2, -stride)[::-1]:
        early, apart = replace(density, likelihood=likelihood.until(time)), np.zeros_like(moving)
        start = find_mode(early, start, limits, apart, _STEPS_A_STAGE, 1).position
    return start


def evaluated(density: Density, position: np.ndarray) -> Linear:
    """Where anything is not finite, the loss is infinite and the slopes are zero."""
    rows = position.astype(float_type())
    batched = len(rows) > 1 or replicate_count(density) is not None
    found = run_each(Density.linearised, density, PerReplicate(rows) if batched else rows[0])
    found = jax.tree.map(lambda x: np.array(x, float, ndmin=x.ndim + (not batched)), found)
    if found.prior is None:
        found = found._replace(prior=np.zeros((len(rows), 1, 1)))
    arrays = [found.gradient, found.slopes, found.spreads, found.prior]
    with np.errstate(invalid="ignore"):
        sound = np.isfinite(found.loss + sum(x.reshape(len(x), -1).sum(1) for x in arrays))
    for array in arrays:
        array[~sound] = 0
    return found._replace(loss=np.where(sound, found.loss, np.inf), prior=_positive(found.prior))


def _spreading(here: Linear) -> np.ndarray:
    """The unknowns that move standard deviations, or move no term but those of such unknowns."""
    direct = here.spreads.any((0, 1))
    others = here.slopes[:, ~here.slopes[..., direct].any((0, 2))]
    return np.broadcast_to(direct | ~others.any((0, 1)), here.gradient.shape)


def _curvature(here: Linear, shared: np.ndarray, fixed: np.ndarray) -> tuple[np.ndarray, ...]:
    """One for steps, the terms' leverages, and the covariance that those come from."""
    plain = here.slopes.mT @ here.slopes + here.prior
    covariance = Arrow(plain + here.spreads.mT @ here.spreads, shared, fixed).covariance()
    leverages = np.clip(((here.slopes @ covariance) * here.slopes).sum(2), 0, 1)
    unspent = here.spreads * (1 - leverages)[..., None]
    return plain + 2 * unspent.mT @ here.spreads, leverages, covariance


def _marginal_curvature(here: Linear, shared: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Two spreads' information is twice the sum of their slopes over (I - hat matrix)²."""
    _, leverages, covariance = _curvature(here, shared, fixed)
    curvature = here.slopes.mT @ here.slopes + here.prior
    columns = np.flatnonzero(here.spreads.any((0, 1)))
    own = here.spreads[..., columns]
    if len(columns):
        parts = [
            covariance @ (here.slopes.mT * x[:, None]) @ here.slopes for x in own.transpose(2, 0, 1)
        ]
        information = (own * (1 - 2 * leverages)[..., None]).mT @ own
        information += np.einsum("aguv,bgvu->gab", parts, parts)
        curvature[:, columns[:, None], columns] += 2 * _positive(information)
    return curvature


def _positive(matrices: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(matrices)
    return (axes * abs(sizes)[:, None]) @ axes.mT


def straightened(
    draws: np.ndarray,
    centre: np.ndarray,
    linear: Linear,
    covariance: np.ndarray,
    means_at: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """One group's normal `draws`, moved until their log means are what the linear model says.

    The data fix products of many rates, so the posterior is a thin curved sheet, which normal
    draws leave. Their curves would scatter far too widely.
    """
    middle = means_at(centre[None])
    scores, slopes = linear.scores[: middle.size], linear.slopes[: middle.size]
    wanted = (draws - centre) @ slopes.T

    def misses(draws: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            found = scores * np.log(means_at(draws) / middle) - wanted
        return np.where(scores > 0.1, found, 0)

    errors = misses(draws)
    for share in (1, 1, 0.5, 0.5):
        trial = draws - share * np.nan_to_num(errors, posinf=0, neginf=0) @ slopes @ covariance
        new = misses(trial)
        better = ((new**2).sum(1) < (errors**2).sum(1))[:, None]
        draws, errors = np.where(better, trial, draws), np.where(better, new, errors)
    return draws
