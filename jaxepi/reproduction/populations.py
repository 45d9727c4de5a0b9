"""The `population` of each series, as every estimator takes it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, listed


def populations(population: Any, cases: Cases) -> np.ndarray:
    """One for each series, and NaN where it is infinite or not given."""
    count = len(cases.groups or [None])
    population = cases.population if population is None else population
    if is_labelled(population):
        population = dict(population.items())
    if isinstance(population, Mapping):
        if cases.groups is None:
            raise InputError("These cases have no groups, so `population` must be one number.")
        by_name = {str(group): size for group, size in population.items()}
        if absent := [group for group in cases.groups if group not in by_name]:
            raise InputError(f"`population` has no entry for {listed(absent)}. Add one for each.")
        population = [by_name[group] for group in cases.groups]
    return checked_sizes(population, count)


def checked_sizes(population: Any, count: int) -> np.ndarray:
    try:
        sizes = np.asarray(np.inf if population is None else population, float)
    except (TypeError, ValueError):
        sizes = np.zeros(())
    if sizes.shape not in ((), (1,), (count,)):
        raise InputError(
            f"`population` has shape {sizes.shape} for {count} series. Give one number, one for "
            "each series, or a mapping from group to number."
        )
    if not (sizes >= 2).all():
        raise InputError(
            f"`population` must be a number of people, or one for each group, not {population!r}."
        )
    return np.broadcast_to(np.where(np.isinf(sizes), np.nan, sizes), count).copy()


def is_labelled(data: Any) -> bool:
    """Whether it is a DataFrame, or a Series whose index says more than its order."""
    if hasattr(data, "columns"):
        return True
    return hasattr(data, "iloc") and type(data.index).__name__ != "RangeIndex"
