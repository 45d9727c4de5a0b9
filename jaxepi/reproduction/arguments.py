"""Arguments that several estimators take: a method with its settings, and the population."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, check_names, listed, unknown_name


def defaults_of(method: Callable[..., object]) -> dict[str, object]:
    """A method's settings are the keyword-only arguments of its function."""
    arguments = inspect.signature(method).parameters.values()
    return {x.name: x.default for x in arguments if x.kind is x.KEYWORD_ONLY}


def own_settings(
    method: str, methods: Mapping[str, Callable[..., object]], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of `given` that `method` takes. `None` means not given.

    Another method's setting is refused unless it has its default. It would change nothing, which
    shows that the user expects something else.
    """
    check_names("method", [method], methods)
    taken = defaults_of(methods[method])
    given = {name: value for name, value in given.items() if value is not None}
    for name in (name for name in given if name not in taken):
        users = [other for other in methods if name in defaults_of(methods[other])]
        if not users:
            raise unknown_name(f"setting of the method {method!r}:", name, taken)
        value, default = given[name], defaults_of(methods[users[0]])[name]
        if not (isinstance(value, int | float | np.bool_) and value == default):
            raise InputError(
                f"`{name}` goes with the method {' or '.join(map(repr, users))}, and means nothing "
                f"to {method!r}. Leave it out, or change the method."
            )
    return {name: value for name, value in given.items() if name in taken}


def populations(population: Any, cases: Cases) -> np.ndarray:
    """One for each series, and NaN where it is infinite or not given."""
    count = len(cases.groups or [None])
    population = cases.population if population is None else population
    if isinstance(population, Mapping) or is_labelled(population):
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
