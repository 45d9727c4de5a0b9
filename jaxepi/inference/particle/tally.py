"""`Series.signal`, a stop at a time, so that a particle need not remember its path."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.inference.particle.agenda import Due
from jaxepi.inference.problem.series import Series
from jaxepi.models.dynamics import Arrays
from jaxepi.models.model import Model
from jaxepi.models.schedules import Schedule
from jaxepi.observation.noise import Binomial, BuiltInNoise, Signal
from jaxepi.simulation.process import Path


class Tally(NamedTuple):
    """What one particle carries for one series.

    Attributes:
        people: In each open period.
        counted: Those of them who are reported, if that share varies.
        today: With `Reports`, the people since the last day ended.
        past: With a delay, those of each day that it reaches back to, the latest first.
    """

    people: Any
    counted: Any = None
    today: Any = None
    past: Any = None


def first_tally(series: Series, due: Due) -> Tally:
    none, reports = jnp.zeros(due.opens.shape[-1], due.value.dtype), series.reports
    if reports is None:
        return Tally(none)
    past = None if reports.delay is None else jnp.full_like(reports.lags(), reports.pipeline)
    return Tally(none, none if isinstance(series.reporting, Schedule) else None, none[0], past)


def tallied(series: Series, due: Due, tally: Tally, path: Path) -> Tally:
    """`path` has one output."""
    new, reports = series.people(path)[0], series.reports
    if reports is not None:
        new += 0 if series.kind == "prevalence" else tally.today
        tally = tally._replace(today=jnp.where(due.day_ends, 0, new))
        if reports.delay is not None:
            past = jnp.concatenate([reports.entering(new, due.moment)[None], tally.past[:-1]])
            tally = tally._replace(past=jnp.where(due.day_ends, past, tally.past))
            new = (past * reports.lags()).sum()
        new = jnp.where(due.day_ends, reports.by_weekday(new, due.weekday), 0)
    if tally.counted is not None:
        counted = jnp.where(due.opens, 0, tally.counted) + new * series.shares(due.moment)
        tally = tally._replace(counted=counted)
    return tally._replace(people=jnp.where(due.opens, 0, tally.people) + new)


def now(series: Series, due: Due) -> Series:
    """The series as if it had only the value that is due."""

    def current(setting: Any) -> Any:
        return jax.tree.map(lambda x: x[due.index] if jnp.ndim(x) else x, setting)

    varies = isinstance(series.reporting, Schedule)
    return replace(
        series,
        values=due.value[None],
        noise=current(series.noise),
        baseline=current(series.baseline),
        reporting=series.reporting if varies else current(series.reporting),
    )


def signal_of(series: Series, model: Model, due: Due, tally: Tally, counts: Arrays) -> Signal:
    """For a series as `now` gives it."""

    def closing(slots: Array) -> Array:
        return slots if len(slots) == 1 else slots[due.slot][None]

    size = series.population(model, tuple(x[None] for x in counts))
    if tally.counted is None:
        return series.reported(closing(tally.people), size)
    shares = closing(tally.counted), series.shares(due.moment)
    return series.reported(closing(tally.people), size, *shares)


def log_density(series: Series, signal: Signal) -> Array:
    """Unlike an ODE's, a random epidemic's zero is exact, and rules out any count."""
    density = series.log_densities(signal)
    if isinstance(series.noise, BuiltInNoise | Binomial) and series.noise.discrete:
        density = jnp.where((series.values > 0) & (series.mean(signal) == 0), -jnp.inf, density)
    return density[0]
