"""Warn of a model that does not fit its data, after any method."""

import numpy as np
from scipy import special

from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.observation import misfit


def check_residuals(
    problem: ModelProblem,
    residuals: np.ndarray,
    means: np.ndarray,
    unknowns: np.ndarray | int,
    values: np.ndarray | None = None,
    explained: np.ndarray | None = None,
) -> np.ndarray:
    """Warn of lack of fit, and say which data sets show it.

    Among many data sets some fail by chance, so those alone give no warning. Least squares
    gives the `values` that it compared, and where the epidemic's randomness has `explained` runs.
    """
    rows, marked = len(means), np.zeros(len(means), bool)
    values = problem._likelihood.data(rows) if values is None else values
    remedy = "Let a rate drift with RandomWalk"
    if problem._engine._needs_particles:
        remedy = "Let a rate fluctuate with Flow(..., noise=...)"
    elif problem._likelihood.walks:
        remedy = "Let the walk step more often, with a smaller `every`"
    shares = np.minimum(unknowns / np.maximum(problem._likelihood.seen(rows), 1), 1)
    checks = [
        (one, check)
        for one, values, fitted, scores in problem._each_series(values, means, residuals)
        for check in misfit.checks(
            one, values, fitted, scores, shares, remedy, None if one._noise else explained
        )
    ]
    level = misfit.CHANCE / len(checks)
    for one, (chances, fault) in checks:
        marked |= (failed := chances < level)
        many = special.bdtrc(failed.sum() - 1, rows, level) < level
        if many or chances.min() < level / rows:
            problem._warn(
                failed, f"Intervals may not cover, since {one._name!r} shows lack of fit: {fault}."
            )
    return marked
