"""The data as a filter meets them, a time step at a time, so that no particle keeps its path."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.inference.problem.likelihood import Likelihood
from jaxepi.inference.problem.series import Series
from jaxepi.models.dynamics import Arrays
from jaxepi.models.schedules import Schedule
from jaxepi.observation.noise import Signal, is_ours
from jaxepi.observation.reports import over_bands
from jaxepi.runtime.batching import PerReplicate, is_marked, map_marked
from jaxepi.runtime.tracing import is_traced
from jaxepi.simulation.process import Path


class Due(NamedTuple):
    """What one series does at a stop. Periods that overlap are summed in separate slots.

    Attributes:
        value: NaN if none is due. A table has one for each band.
        index: Which of the series' values it is.
        opens: For each slot, whether a new period begins in it.
        day_ends: With `Reports`, whether one of their days ends here.
        time: The stop's, for a function of the state.
    """

    value: Any
    index: Any
    slot: Any
    opens: Any
    day_ends: Any = None
    moment: Any = None
    weekday: Any = None
    first_day: Any = None
    time: Any = None


class TimeStep(NamedTuple):
    """From one output to the next. With the step first on each array, it is the schedule."""

    number: Any
    since: Any
    time: Any
    dues: tuple[Due, ...]

    @property
    def values(self) -> Any:
        """On a last axis, that of each series and of each band of a table."""
        xp: Any = jnp if is_traced(self) else np
        return xp.concatenate([x.value.reshape(*self.time.shape, -1) for x in self.dues], -1)


def schedule_of(likelihood: Likelihood) -> tuple[Likelihood, TimeStep]:
    """The problem without its times, so that longer data need no new program, and the stops."""
    times = likelihood.times
    dues = tuple(_dues(one, times) for one in likelihood.series)
    xp: Any = jnp if is_traced(likelihood.start) or is_traced(times) else np
    since = xp.append(map_marked(xp.min, likelihood.start), times[:-1])
    stops = TimeStep(np.arange(len(times), dtype=np.int32), since, times, dues)

    def timeless(one: Series) -> Series:
        reports = one.reports and replace(one.reports, rows=None, moments=None, weekdays=None)
        return replace(one, values=None, rows=None, modelled=None, ends=None, reports=reports)

    return replace(likelihood, times=None, series=tuple(map(timeless, likelihood.series))), stops


def part_of(schedule: TimeStep, first: int, length: int) -> TimeStep:
    """Past the end there are idle stops, at which no time passes and nothing is due."""
    rows = np.arange(first, first + length)
    idle = rows >= len(schedule.time)
    part = jax.tree.map(lambda x: x[np.minimum(rows, len(x) - 1)], schedule)
    dues = tuple(
        due._replace(
            value=np.where(over_bands(idle, due.value), np.nan, due.value),
            opens=due.opens & ~idle[:, None],
            day_ends=None if due.day_ends is None else due.day_ends & ~idle,
        )
        for due in part.dues
    )
    return part._replace(since=np.where(idle, part.time, part.since), dues=dues)


def _dues(series: Series, times: np.ndarray) -> Due:
    last, reports, count = np.searchsorted(times, series.times), series.reports, len(times)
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
    due = Due(_on_stops(series.values, series.bands, index, last), index, index % slots, opens)
    due = due._replace(time=series.measure.function and times)
    if reports is None:
        return due
    day = np.zeros(count, np.int32)
    day[units] = np.arange(len(units))
    ends = np.isin(np.arange(count), units)
    if reports.delay is not None and reports.pipeline is None:
        due = due._replace(first_day=np.arange(count) == units[0])
    return due._replace(day_ends=ends, moment=reports.moments[day], weekday=reports.weekdays[day])


def _on_stops(values: Any, bands: int, index: np.ndarray, last: np.ndarray) -> Any:
    if is_marked(values):
        return PerReplicate(_on_stops(values.values, bands, index, last))
    xp: Any = jnp if is_traced(values) else np
    values = values.reshape(*values.shape[:-1], bands, -1) if bands else values
    values = xp.where(np.isin(np.arange(len(index)), last), values[..., index], np.nan)
    return values.swapaxes(-1, -2) if bands else values


class Accumulator(NamedTuple):
    """What one particle carries for one series. A table has the band last.

    Attributes:
        people: In each open period.
        counted: Those of them who are reported, if that share varies.
        today: With `Reports`, the people since the last day ended.
        past: With a delay, those of each day that it reaches back to, the latest first.
        out_of: The same for the denominator of a share.
    """

    people: Any
    counted: Any = None
    today: Any = None
    past: Any = None
    out_of: Any = None


def first_accumulator(series: Series, due: Due) -> Accumulator:
    none = jnp.zeros((due.opens.shape[-1], *series.measure.shape), due.value.dtype)
    whole = series.out_of and first_accumulator(series.denominator(), due)
    if (reports := series.reports) is None:
        return Accumulator(none, out_of=whole)
    past, level = None, 0 if reports.pipeline is None else reports.pipeline
    if reports.delay is not None:
        past = jnp.full((len(reports.lags()), *none.shape[1:]), level, none.dtype)
    counted = none if isinstance(series.reporting, Schedule) else None
    return Accumulator(none, counted, none[0], past, whole)


def accumulated(series: Series, due: Due, sums: Accumulator, path: Path) -> Accumulator:
    """`path` has one output."""
    times, reports = None if due.time is None else due.time[None], series.reports
    new = series.measure(path, times, series.parameters)[0]
    opens = over_bands(due.opens, sums.people)
    if series.out_of is not None:
        sums = sums._replace(out_of=accumulated(series.denominator(), due, sums.out_of, path))
    if reports is not None:
        new += 0 if series.kind == "prevalence" else sums.today
        sums = sums._replace(today=jnp.where(due.day_ends, 0, new))
        if reports.delay is not None:
            past = jnp.concatenate([reports.entering(new, due.moment)[None], sums.past[:-1]])
            past = past if due.first_day is None else jnp.where(due.first_day, new, past)
            sums = sums._replace(past=jnp.where(due.day_ends, past, sums.past))
            new = (past * over_bands(reports.lags(), past)).sum(0)
        new = jnp.where(due.day_ends, reports.by_weekday(new, due.weekday), 0)
    if sums.counted is not None:
        counted = jnp.where(opens, 0, sums.counted) + new * series.shares(due.moment)
        sums = sums._replace(counted=counted)
    return sums._replace(people=jnp.where(opens, 0, sums.people) + new)


def now(series: Series, due: Due) -> Series:
    """The series as if it had only the value that is due."""

    def current(setting: Any) -> Any:
        return jax.tree.map(lambda x: x[..., due.index] if series.is_by_time(x) else x, setting)

    varies = isinstance(series.reporting, Schedule)
    return replace(
        series,
        values=due.value.reshape(-1),
        noise=current(series.noise),
        baseline=current(series.baseline),
        below=current(series.below),
        reporting=series.reporting if varies else current(series.reporting),
    )


def signal_of(series: Series, due: Due, sums: Accumulator, counts: Arrays) -> Signal:
    """For a series as `now` gives it."""

    def closing(slots: Array) -> Array:
        return slots if len(slots) == 1 else slots[due.slot][None]

    size = series.out_of and closing(sums.out_of.people)
    if series.population is not None:
        size = series.population.summed(tuple(x[None] for x in counts))
    if sums.counted is None:
        return series.reported(closing(sums.people), size)
    shares = closing(sums.counted), series.shares(due.moment)
    return series.reported(closing(sums.people), size, *shares)


def log_density(series: Series, signal: Signal) -> Array:
    """Shape `(band or 1,)`. Unlike an ODE's, a random epidemic's zero rules out any count."""
    density = series.log_densities(signal)
    if is_ours(series.noise) and series.noise.discrete:  # type: ignore[union-attr]
        some = series.values > (0 if series.below is None else series.below)
        density = jnp.where(some & (series.mean(signal) == 0), -jnp.inf, density)
    return density
