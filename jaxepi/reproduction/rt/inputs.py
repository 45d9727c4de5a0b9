"""Check the arguments of `estimate_rt`, and line them up with the cases."""

import math
import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from jaxepi.data.calendar import is_date, label, read_times
from jaxepi.data.cases import Cases, as_cases
from jaxepi.errors import InputError, check_count
from jaxepi.reproduction.rt.notes import listed
from jaxepi.reproduction.rt.running_sums import Windows

_WEEK = 7


def number(
    name: str, value: Any, *, least: float = 0, most: float = math.inf, above: bool = False
) -> float:
    """A finite setting from `least`, or from just `above` it, to `most`."""
    real = isinstance(value, Real) or (getattr(value, "shape", None) == () and not is_date(value))
    found = float(value) if real and not isinstance(value, bool) else math.nan
    if not (math.isfinite(found) and least <= found <= most) or (above and found == least):
        rule = f"above {least:g}" if above else f"of at least {least:g}"
        rule = f"from {least:g} to {most:g}" if most < math.inf else rule
        raise InputError(f"`{name}` must be a number {rule}, not {value!r}.")
    return found


def windows_for(window: Any, cases: Cases) -> tuple[Windows, Any]:
    """The windows in rows, and what to record of them."""
    if window is None:
        window = max(round(_WEEK / cases.spacing), 1)
    if isinstance(window, Real | str) or getattr(window, "shape", None) == ():
        check_count("window", window)
        return Windows.sliding(int(window), len(cases)), int(window)  # type: ignore[arg-type]
    example = f"[({label(cases.times[0])!r}, {label(cases.times[-1])!r})]"
    example = example if is_date(cases.times) else example.replace("'", "")
    pairs = np.array(window, object)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise InputError(
            f"`window` must be a number of rows, or a list of (first, last) such as {example}."
        )
    if np.asarray(window).dtype.kind == "M":
        pairs = np.asarray(window)
    times = read_times("window", list(pairs.ravel())).reshape(-1, 2)
    if is_date(times) != is_date(cases.times):
        raise InputError(f"`window` must give times as the counts do, such as {example}.")
    rows = np.searchsorted(cases.times, times).clip(max=len(cases) - 1)
    if (stray := cases.times[rows] != times).any():
        raise InputError(
            f"`window` names {label(times[stray][0])}, which is no time of the counts. They run "
            f"{cases._span()}, {cases.spacing:g} day(s) apart."
        )
    starts, ends = rows[np.argsort(rows[:, 1], kind="stable")].T
    if (backward := starts > ends).any():
        end = label(cases.times[ends[backward][0]])
        raise InputError(f"The window that ends on {end} begins after that. Swap its two times.")
    if (twice := np.diff(ends) == 0).any():
        raise InputError(
            f"Two windows end on {label(cases.times[ends[1:][twice][0]])}, but an estimate is "
            "dated by its window's end. Estimate them in separate calls."
        )
    return Windows(starts, ends), cases.times[np.stack([starts, ends], axis=1)]


def beside(name: str, data: Any, cases: Cases, cumulative: bool) -> Cases:
    """Another series on the times and groups of `cases`, unknown wherever it has no row.

    A bare array is taken to be laid out as the cases are, and to be running totals if they are.
    """
    if isinstance(data, Cases):
        other = as_cases(data, cumulative)
    elif isinstance(data, str | os.PathLike) or _has_own_times(data):
        other = as_cases(data, cases.cumulative)
    else:
        counts = Cases(data).counts
        if counts.shape != cases.counts.shape:
            raise InputError(
                f"`{name}` has shape {counts.shape}, but the cases have {cases.counts.shape}. "
                "Give one count for each of theirs, with NaN for unknown ones."
            )
        return cases._with(counts=counts, name=name)
    counts = np.atleast_2d(other.counts)[_matching_groups(name, other, cases)]
    if is_date(other.times) == is_date(cases.times) and other.spacing == cases.spacing:
        rows = np.searchsorted(other.times, cases.times).clip(max=len(other) - 1)
        if (shared := other.times[rows] == cases.times).any():
            counts = np.where(shared, counts[:, rows], np.nan).reshape(cases.counts.shape)
            title = name if other.name == cases.name else other.name
            return cases._with(counts=counts, name=title, cumulative=other.cumulative)
    raise InputError(
        f"`{name}` runs {other._span()}, {other.spacing:g} day(s) apart, but the cases run "
        f"{cases._span()}, {cases.spacing:g} apart. Give both on the same times."
    )


def _has_own_times(data: Any) -> bool:
    """Whether it is a DataFrame, or a Series whose index says more than its order."""
    if hasattr(data, "columns"):
        return True
    return hasattr(data, "iloc") and type(data.index).__name__ != "RangeIndex"


def _matching_groups(name: str, other: Cases, cases: Cases) -> list[int]:
    if (other.groups is None) != (cases.groups is None):
        raise InputError(f"Either both the cases and `{name}` have groups, or neither does.")
    rows = {group: row for row, group in enumerate(other.groups or [""])}
    if absent := [group for group in cases.groups or () if group not in rows]:
        raise InputError(f"`{name}` has no series for {listed(absent)}. Every group needs one.")
    return [rows[group] for group in cases.groups or [""]]


def populations(population: Any, cases: Cases, most_cases: np.ndarray) -> np.ndarray:
    """One size for each series, shape `(series,)`, each above its `most_cases`."""
    population = cases.population if population is None else population
    if population is None:
        raise InputError("The kernel method needs `population`, the number of people.")
    if hasattr(population, "iloc") and _has_own_times(population):
        population = dict(population.items())
    if isinstance(population, Mapping):
        if cases.groups is None:
            raise InputError("These cases have no groups, so `population` must be one number.")
        by_name = {str(group): size for group, size in population.items()}
        if absent := [group for group in cases.groups if group not in by_name]:
            raise InputError(f"`population` has no entry for {listed(absent)}. Add one for each.")
        population = [by_name[group] for group in cases.groups]
    if np.shape(population) not in ((), most_cases.shape):
        raise InputError(
            f"`population` has shape {np.shape(population)} for {len(most_cases)} series. Give "
            "one number, one for each series, or a mapping from group to number."
        )
    given = np.broadcast_to(np.array(population, object), most_cases.shape)
    sizes = np.array([number("population", size, above=True) for size in given])
    if (over := most_cases >= sizes).any():
        row = int(np.argmax(over))
        place = f" in {cases.groups[row]}" if cases.groups else ""
        hint = "" if cases.cumulative else " If the counts are running totals, set `cumulative`."
        raise InputError(
            f"The cases{place} add up to {most_cases[row]:,.0f}, which leaves nobody susceptible "
            f"in a `population` of {sizes[row]:,.0f}. Check the population.{hint}"
        )
    return sizes
