"""Laplace's approximation to a posterior, and the importance check of its draws."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError, warn
from jaxepi.inference.marginal.mode import (
    Arrow,
    Mode,
    evaluated,
    find_mode,
    following_the_data,
    straightened,
)
from jaxepi.inference.mcmc.whitening import Whitening, whitening
from jaxepi.inference.problem.density import Density
from jaxepi.inference.problem.model_problem import ModelProblem, group_key
from jaxepi.inference.problem.predictive import Hidden, Predictive, expected, predictive
from jaxepi.inference.problem.unknowns import size_of
from jaxepi.results.diagnostics import LEAST_ESS

_MOST_STEPS = 200
_MOST_SHAPE = 0.7  # Of the weights' tail (Vehtari et al. 2024).
_RIVAL, _APART = 4.0, 5.0  # A mode this few units of log density lower, and so many errors away.


class Evaluated(NamedTuple):
    """Draws, on `(group, draw)`, with their predictions and their log posterior densities."""

    positions: np.ndarray
    vectors: np.ndarray
    predictive: Predictive
    densities: np.ndarray


def evaluate(
    problem: ModelProblem, positions: np.ndarray, key: Array, hidden: Hidden | None = None
) -> Evaluated:
    parts = []
    for row, own in enumerate(positions):
        vectors, densities = problem._vectors(row, own)
        draws = predictive(problem._likelihood.group(row), vectors, group_key(key, row), hidden)
        densities = np.where(draws.ok, densities, -np.inf) + draws.log_likelihood.sum(1)
        parts.append((vectors, draws, np.where(np.isnan(densities), -np.inf, densities)))
    return Evaluated(positions, *jax.tree.map(lambda *rows: np.stack(rows), *parts))


def best_mode(problem: ModelProblem, prior: Evaluated, chosen: np.ndarray) -> Mode:
    """The highest from the priors' medians and from their `chosen` draws, on `(group, start)`."""
    density = Density(problem._likelihood, space := problem._unconstrained)
    shared, whole_line, modes = problem._shared(space.shapes), (-np.inf, np.inf), []
    middle = np.median(prior.positions, axis=1, keepdims=True)
    middle[..., middle.shape[-1] - size_of(space.levels) :] = 0  # Every innovation.
    middle = problem._centred(np.broadcast_to(middle, prior.positions.shape))[:, 0]
    others = [prior.positions[np.arange(problem._rows), draws] for draws in chosen.T]
    for start in [middle, *others[: 1 if problem._statement.own else None]]:
        start = np.where(shared, middle, start)
        moving = ~shared & ~evaluated(density, start).spreads.any((0, 1))
        start = following_the_data(density, start, whole_line, moving)
        modes.append(find_mode(density, start, whole_line, shared, _MOST_STEPS))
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
    problem: ModelProblem, whitening: Whitening, count: int, random: np.random.Generator, key: Array
) -> tuple[np.ndarray, Evaluated, np.ndarray]:
    """Standard normal coordinates, what they give, and the log density in those coordinates."""
    whites = random.normal(size=(count, whitening.size))
    positions, stretches = whitening.positions(whites)
    found = evaluate(problem, positions, key)
    return whites, found, found.densities.sum(0) + stretches


def checked_draws(
    problem: ModelProblem,
    mode: Mode,
    count: int,
    random: np.random.Generator,
    key: Array,
) -> tuple[Evaluated, dict[str, Any]]:
    """Resampled by their importance weights, if those can be trusted; and what the check found."""
    whites, found, densities = normal_draws(problem, whitening(problem, mode), count, random, key)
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
        positions = _straightened(problem, mode, found.positions)
    found = evaluate(problem, positions, key)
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
    """Of a generalised Pareto distribution for the largest weights."""
    from scipy import stats

    tail = np.sort(weights)[-int(min(len(weights) / 5, 3 * len(weights) ** 0.5)) - 2 :]
    excess = (tail[1:] - tail[0])[tail[1:] > tail[0]]
    if len(excess) < 5:
        return np.inf
    with np.errstate(all="ignore"):
        return float(stats.genpareto.fit(excess / np.median(excess), floc=0)[0])


def _straightened(problem: ModelProblem, mode: Mode, positions: np.ndarray) -> np.ndarray:
    if not problem._has_built_in_noise():
        return positions
    shared = problem._shared(problem._unconstrained.shapes)
    within, found = Arrow(mode.curvature, shared, np.zeros_like(shared)).within, []
    for row, draws in enumerate(positions):

        def means_at(draws: np.ndarray, row: int = row) -> np.ndarray:
            return expected(problem._likelihood.group(row), problem._vectors(row, draws)[0])

        linear = jax.tree.map(lambda x, row=row: x[row], mode.linear)
        found.append(straightened(draws, mode.position[row], linear, within[row], means_at))
    return np.stack(found)
