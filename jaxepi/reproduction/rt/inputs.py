"""Check the arguments of `estimate_rt`, and line them up with the cases."""

import os
from numbers import Real
from typing import Any

import numpy as np

from jaxepi.data.accepting import as_cases
from jaxepi.data.calendar import is_date, label, read_times
from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, check_count, listed
from jaxepi.reproduction.populations import is_labelled, populations
from jaxepi.reproduction.rt.running_sums import Windows

_WEEK = 7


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
    elif isinstance(data, str | os.PathLike) or is_labelled(data):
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


def _matching_groups(name: str, other: Cases, cases: Cases) -> list[int]:
    if (other.groups is None) != (cases.groups is None):
        raise InputError(f"Either both the cases and `{name}` have groups, or neither does.")
    rows = {group: row for row, group in enumerate(other.groups or [""])}
    if absent := [group for group in cases.groups or () if group not in rows]:
        raise InputError(f"`{name}` has no series for {listed(absent)}. Every group needs one.")
    return [rows[group] for group in cases.groups or [""]]


def finite_populations(population: Any, cases: Cases, most_cases: np.ndarray) -> np.ndarray:
    """One size for each series, shape `(series,)`, each above its `most_cases`."""
    if np.isnan(sizes := populations(population, cases)).any():
        raise InputError("The kernel method needs `population`, the number of people.")
    if (over := most_cases >= sizes).any():
        row = int(np.argmax(over))
        place = f" in {cases.groups[row]}" if cases.groups else ""
        hint = "" if cases.cumulative else " If the counts are running totals, set `cumulative`."
        raise InputError(
            f"The cases{place} add up to {most_cases[row]:,.0f}, which leaves nobody susceptible "
            f"in a `population` of {sizes[row]:,.0f}. Check the population.{hint}"
        )
    return sizes
