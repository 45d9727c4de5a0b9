"""The data as a filter meets them: one stop after another."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.inference.problem.likelihood import Likelihood
from jaxepi.inference.problem.series import Series
from jaxepi.runtime.batching import PerReplicate, is_marked, map_marked
from jaxepi.runtime.tracing import is_traced


class Due(NamedTuple):
    """What one series does at a stop. Periods that overlap are summed in separate slots.

    Attributes:
        value: NaN if none is due.
        index: Which of the series' values it is.
        opens: For each slot, whether a new period begins in it.
        day_ends: With `Reports`, whether one of their days ends here.
    """

    value: Any
    index: Any
    slot: Any
    opens: Any
    day_ends: Any = None
    moment: Any = None
    weekday: Any = None


class Stop(NamedTuple):
    """With the stop first on each array, it is a whole agenda."""

    number: Any
    since: Any
    time: Any
    dues: tuple[Due, ...]


def agenda_of(likelihood: Likelihood) -> tuple[Likelihood, Stop]:
    """The problem without its times, so that longer data need no new program, and the stops."""
    times = likelihood.times
    dues = tuple(_dues(one, times) for one in likelihood.series)
    xp: Any = jnp if is_traced(likelihood.start) or is_traced(times) else np
    since = xp.append(map_marked(xp.min, likelihood.start), times[:-1])
    stops = Stop(np.arange(len(times), dtype=np.int32), since, times, dues)

    def timeless(one: Series) -> Series:
        reports = one.reports and replace(one.reports, rows=None, moments=None, weekdays=None)
        return replace(one, values=None, rows=None, modelled=None, ends=None, reports=reports)

    return replace(likelihood, times=None, series=tuple(map(timeless, likelihood.series))), stops


def part_of(agenda: Stop, first: int, length: int) -> Stop:
    """Past the end there are idle stops, at which no time passes and nothing is due."""
    rows = np.arange(first, first + length)
    idle = rows >= len(agenda.time)
    part = jax.tree.map(lambda x: x[np.minimum(rows, len(x) - 1)], agenda)
    dues = tuple(
        due._replace(
            value=np.where(idle, np.nan, due.value),
            opens=due.opens & ~idle[:, None],
            day_ends=None if due.day_ends is None else due.day_ends & ~idle,
        )
        for due in part.dues
    )
    return part._replace(since=np.where(idle, part.time, part.since), dues=dues)


def _dues(series: Series, times: np.ndarray) -> Due:
    last, reports, count = np.searchsorted(times, series.ends), series.reports, len(times)
    units = np.arange(count)  # The stop at which each output, or each day, ends.
    if reports is not None and reports.rows is not None:
        units = reports.rows[:, 0]
    first = last
    if series.rows is not None:
        first = np.minimum(np.where(series.rows >= 0, units[series.rows], count).min(1), last)
    slots = int((np.arange(len(last)) - np.searchsorted(last, first)).max()) + 1
    index, opens = np.zeros(count, np.int32), np.zeros((count, slots), bool)
    index[last] = np.arange(len(last))
    if series.kind != "cumulative":
        opens[first, index[last] % slots] = True
        # As if the series went on, so that a filter can.
        opens[last[-1] + 1 :][:1] = slots == 1 and reports is None
    due = Due(_on_stops(series.values, index, last), index, index % slots, opens)
    if reports is None:
        return due
    day = np.zeros(count, np.int32)
    day[units] = np.arange(len(units))
    ends = np.isin(np.arange(count), units)
    return due._replace(day_ends=ends, moment=reports.moments[day], weekday=reports.weekdays[day])


def _on_stops(values: Any, index: np.ndarray, last: np.ndarray) -> Any:
    if is_marked(values):
        return PerReplicate(_on_stops(values.values, index, last))
    xp: Any = jnp if is_traced(values) else np
    return xp.where(np.isin(np.arange(len(index)), last), values[..., index], np.nan)
