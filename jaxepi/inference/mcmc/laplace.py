"""Laplace's approximation to a posterior, and the importance check of its draws."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError, warn
from jaxepi.inference.marginal.arrow import Arrow
from jaxepi.inference.marginal.mode import (
    Mode,
    evaluated,
    find_mode,
    following_the_data,
    straightened,
)
from jaxepi.inference.mcmc.joint import Evaluated, Groups
from jaxepi.inference.mcmc.whitening import Whitening
from jaxepi.inference.problem.predictive import expected
from jaxepi.results.diagnostics import LEAST_ESS

_MOST_STEPS = 200
_MOST_SHAPE = 0.7  # Of the weights' tail (Vehtari et al. 2024).
_RIVAL, _APART = 4.0, 5.0  # A mode this few units of log density lower, and so many errors away.


def best_mode(groups: Groups, starts: list[np.ndarray]) -> Mode:
    """The highest that is found from these positions, each of shape `(group, position)`."""
    joint, shared, whole_line = groups.joint, groups.shared, (-np.inf, np.inf)
    modes = []
    for start in starts:
        moving = ~shared & ~evaluated(joint, start).spreads.any((0, 1))
        start = following_the_data(joint, start, whole_line, moving)
        modes.append(find_mode(joint, start, whole_line, shared, _MOST_STEPS))
    losses = [_marginal_loss(mode, shared) for mode in modes]
    if not np.isfinite(min(losses)):
        raise InputError(
            "The posterior has no finite density or slope at the priors' medians, nor at their "
            "best draws. Give priors nearer the data."
        )
    best = modes[int(np.argmin(losses))]
    for mode, loss in zip(modes, losses, strict=True):
        gap = mode.position - best.position
        apart = np.einsum("gu,guv,gv->", gap, best.curvature, gap) > _APART**2 + gap.size
        if apart and mode.converged.all() and loss < min(losses) + _RIVAL:
            warn(
                "The posterior has another mode about as high, which the draws may miss. Give "
                "priors that rule out one of them."
            )
            break
    return best


def _marginal_loss(mode: Mode, shared: np.ndarray) -> float:
    if not np.isfinite(mode.linear.loss).all():
        return np.inf
    arrow = Arrow(mode.curvature, shared, np.zeros_like(shared))
    volumes = (
        np.linalg.slogdet(x)[1].sum()
        for x in (arrow.within[:, ~shared][..., ~shared], arrow.between)
    )
    return mode.linear.loss.sum() - sum(volumes) / 2


def normal_draws(
    groups: Groups, whitening: Whitening, count: int, random: np.random.Generator, key: Array
) -> tuple[np.ndarray, Evaluated, np.ndarray]:
    """Standard normal coordinates, what they give, and the log density in those coordinates."""
    whites = random.normal(size=(count, whitening.size))
    positions, stretches = whitening.positions(whites)
    found = groups.evaluated(positions, key)
    return whites, found, found.densities.sum(0) + stretches


def checked_draws(
    groups: Groups,
    mode: Mode,
    whitening: Whitening,
    count: int,
    random: np.random.Generator,
    key: Array,
) -> tuple[Evaluated, dict[str, Any]]:
    """Resampled by their importance weights, if those can be trusted; and what the check found."""
    whites, found, densities = normal_draws(groups, whitening, count, random, key)
    logs = densities + (whites**2).sum(1) / 2
    if not np.isfinite(logs.max()):
        raise InputError("No draw from the normal approximation is possible. Use sampler='nuts'.")
    weights = np.exp(logs - logs.max())
    shape = _tail_shape(weights)
    weights = np.minimum(weights, weights.mean() * count**0.5)  # Ionides (2008).
    size = weights.sum() ** 2 / (weights**2).sum()
    trusted = size > count / 2 or (shape < _MOST_SHAPE and size > count / 10)
    trusted = trusted and _keep_their_spread(whites, weights, size)
    if trusted:
        edges = np.cumsum(weights) / weights.sum()
        chosen = np.searchsorted(edges, (random.random() + np.arange(count)) / count)
        positions = found.positions[:, random.permutation(chosen.clip(0, count - 1))]
        if size < LEAST_ESS:
            warn(
                f"There are only {size:.0f} effective draws, so intervals are rough. Raise `draws`."
            )
    else:
        warn(
            f"The Laplace approximation fails its importance check (Pareto k = {shape:.2f}, and "
            f"{size:.0f} of {count:,} draws are effective), so its intervals may not cover. Take "
            "it as a first look, and use sampler='nuts' for the answer."
        )
        positions = _straightened(groups, mode, found.positions)
    found = groups.evaluated(positions, key)
    # Those that cannot be solved have no weight.
    possible = np.flatnonzero(found.predictive.ok.all(0))
    found = (
        jax.tree.map(lambda x: x[:, np.resize(possible, count)], found) if len(possible) else found
    )
    return found, dict(pareto_k=shape, importance_ess=size, resampled=bool(trusted))


def _keep_their_spread(whites: np.ndarray, weights: np.ndarray, size: float) -> bool:
    """Along a curved ridge only the draws near the mode have weight, and their tail looks sound."""
    if size < 4 * whites.shape[1]:
        return False
    least = np.linalg.eigvalsh(np.atleast_2d(np.cov(whites.T, aweights=weights)))[0]
    return least > 0.5 * (1 - np.sqrt(whites.shape[1] / size)) ** 2  # Marchenko and Pastur's edge.


def _tail_shape(weights: np.ndarray) -> float:
    """Of a generalised Pareto law for the largest weights."""
    from scipy import stats

    tail = np.sort(weights)[-int(min(len(weights) / 5, 3 * len(weights) ** 0.5)) - 2 :]
    excess = (tail[1:] - tail[0])[tail[1:] > tail[0]]
    if len(excess) < 5:
        return np.inf
    with np.errstate(all="ignore"):
        return float(stats.genpareto.fit(excess / np.median(excess), floc=0)[0])


def _straightened(groups: Groups, mode: Mode, positions: np.ndarray) -> np.ndarray:
    if not groups.setup.has_built_in_noise():
        return positions
    within, found = Arrow(mode.curvature, groups.shared, np.zeros_like(groups.shared)).within, []
    for row, draws in enumerate(positions):

        def means_at(draws: np.ndarray, row: int = row) -> np.ndarray:
            return expected(groups.setup.dataset(row), groups.vectors(row, draws)[0])

        linear = jax.tree.map(lambda x, row=row: x[row], mode.linear)
        found.append(straightened(draws, mode.position[row], linear, within[row], means_at))
    return np.stack(found)
