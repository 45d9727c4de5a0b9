"""Laplace's approximation to a posterior, and the importance check of its draws."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.inference.marginal.mode import Arrow, Mode, evaluated, find_mode, following_the_data
from jaxepi.inference.mcmc.whitening import whitening
from jaxepi.inference.problem.density import Density
from jaxepi.inference.problem.model_problem import ModelProblem, group_key
from jaxepi.inference.problem.predictive import Hidden, Predictive, predictive

_MOST_STEPS, _NEAR = 200, 1e-3  # A gain in log density that is not worth a step.
_MOST_SHAPE = 0.7  # Of the weights' tail (Vehtari et al. 2024).
_RIVAL, _APART = 4.0, 5.0  # A mode this few units of log density lower, and so many errors away.


class Evaluated(NamedTuple):
    """Draws, on `(group, draw)`, with their predictions and their log posterior densities."""

    positions: np.ndarray
    vectors: np.ndarray
    predictive: Predictive
    densities: np.ndarray


def evaluate(
    problem: ModelProblem,
    positions: np.ndarray,
    key: Array,
    hidden: Hidden | None = None,
    filtered: bool = True,
) -> Evaluated:
    parts = []
    for row, own in enumerate(positions):
        vectors, densities = problem._vectors(row, own)
        path = hidden.of_group(row, problem._count) if hidden else None
        likelihood = problem._likelihood.group(row)
        draws = predictive(likelihood, vectors, group_key(key, row), path, filtered)
        densities = np.where(draws.ok, densities, -np.inf) + draws.log_likelihood.sum(1)
        parts.append((vectors, draws, np.where(np.isnan(densities), -np.inf, densities)))
    return Evaluated(positions, *jax.tree.map(lambda *rows: np.stack(rows), *parts))


def modes_from(problem: ModelProblem, starts: np.ndarray, prior: np.ndarray) -> list[Mode]:
    """The highest mode that `starts` lead to, and then any others that are about as high.

    They and the `prior` draws are positions on `(group, draw)`.
    """
    density = Density(problem._likelihood, space := problem._unconstrained)
    shared, whole_line, modes = problem._shared(space.shapes), (-np.inf, np.inf), []
    # With one data set, the searches take the place of groups, and go on together.
    for start in starts.swapaxes(0, 1) if problem._count else starts:
        start = np.where(shared, start[0], start)
        moving = ~shared & ~evaluated(density, start).spreads.any((0, 1))
        start = following_the_data(density, start, whole_line, moving)
        modes.append(find_mode(density, start, whole_line, shared, _MOST_STEPS, _NEAR))
    if not problem._count:
        rows = range(starts.shape[1])
        modes = [jax.tree.map(lambda x, row=row: x[row : row + 1], modes[0]) for row in rows]
    # Where neither the data nor a prior has curvature, the prior's width sets the scale.
    widths = np.subtract(*np.quantile(prior, [0.9, 0.1], axis=1)).clip(1e-12)
    least = np.eye(len(shared)) * 0.01 / widths[:, None] ** 2
    modes = [mode._replace(curvature=mode.curvature + least) for mode in modes]
    losses = [_marginal_loss(mode, shared) for mode in modes]
    if not np.isfinite(min(losses)):
        raise InputError(
            "The posterior has no finite density or gradient where the search for its mode "
            "begins. Give priors, or an `init`, nearer the data."
        )

    def apart(one: Mode, other: Mode) -> bool:
        gap = one.position - other.position
        return np.einsum("gu,guv,gv->", gap, other.curvature, gap) > _APART**2 + gap.size

    first, *others = np.argsort(losses)
    highest = [modes[first]]
    for index in others:
        high = modes[index].converged.all() and losses[index] < losses[first] + _RIVAL
        if high and all(apart(modes[index], mode) for mode in highest):
            highest.append(modes[index])
    return highest


def _marginal_loss(mode: Mode, shared: np.ndarray) -> float:
    if not np.isfinite(mode.linear.loss).all():
        return np.inf
    arrow = Arrow(mode.curvature, shared, np.zeros_like(shared))
    covariances = arrow.within[:, ~shared][..., ~shared], arrow.between
    return mode.linear.loss.sum() - sum(np.linalg.slogdet(x)[1].sum() for x in covariances) / 2


def checked_draws(
    problem: ModelProblem, mode: Mode, count: int, random: np.random.Generator, key: Array
) -> tuple[Evaluated | None, dict[str, Any]]:
    """Resampled by their importance weights, if those can be trusted; and what the check found."""
    white = whitening(problem, mode)
    positions, stretches = white.positions(whites := random.normal(size=(count, white.size)))
    logs = evaluate(problem, positions, key).densities.sum(0) + stretches + (whites**2).sum(1) / 2
    if not np.isfinite(logs.max()):
        return None, {}
    weights = np.exp(logs - logs.max())
    shape = _tail_shape(weights)
    weights = np.minimum(weights, weights.mean() * count**0.5)  # Ionides (2008).
    size = weights.sum() ** 2 / (weights**2).sum()
    trusted = size > count / 2 or (shape < _MOST_SHAPE and size > count / 10)
    if not (trusted and _keep_their_spread(whites, weights, size)):
        return None, {}
    edges = np.cumsum(weights) / weights.sum()
    chosen = np.searchsorted(edges, (random.random() + np.arange(count)) / count)
    draws = evaluate(problem, positions[:, random.permutation(chosen.clip(0, count - 1))], key)
    return draws, dict(pareto_k=shape, importance_ess=size, resampled=True)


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
