"""Warn of a model that misfits its data, after any method."""

import numpy as np
from scipy import special

from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.placement import check_delay_fits
from jaxepi.inference.problem.unknowns import slots_in, unpack
from jaxepi.observation import misfit


def check_delays(problem: ModelProblem, vector: np.ndarray) -> None:
    """At the first data set's estimates."""
    likelihood, values = problem._likelihood.group(0), unpack(problem._shapes, vector)
    for series, one in zip(likelihood.series, problem._observed, strict=True):
        if series.reports is not None and slots_in(series.reports.delay):
            check_delay_fits(series, one, likelihood.named(values) | values)


def check_residuals(
    problem: ModelProblem,
    loss: str,
    residuals: np.ndarray,
    means: np.ndarray,
    unknowns: np.ndarray | int,
) -> np.ndarray:
    """Warn of misfit, and say which data sets show it.

    Among many data sets some fail by chance, so those alone give no warning.
    """
    rows, marked = len(means), np.zeros(len(means), bool)
    shares = np.minimum(unknowns / np.maximum(problem._likelihood.seen(rows), 1), 1)
    parts = zip(
        problem._observed,
        *map(problem._by_series, (problem._likelihood.data(rows), means, residuals)),
        strict=True,
    )
    checks = [
        (one, check)
        for one, values, fitted, scores in parts
        for check in misfit.checks(
            one, loss, values, fitted, scores, shares, problem._engine.stochastic
        )
    ]
    level = misfit.CHANCE / len(checks)
    for one, (chances, fault) in checks:
        marked |= (failed := chances < level)
        many = special.bdtrc(failed.sum() - 1, rows, level) < level
        if many or chances.min() < level / rows:
            problem._warn(failed, f"Intervals may not cover, since {one._name!r} misfits: {fault}.")
    return marked
