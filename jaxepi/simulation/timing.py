"""The times of a run: its outputs and its steps."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_count
from jaxepi.runtime import memory
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.simulation.process import Job

MOST_STEPS = 10**9


def output_times(days: int | None, times: Any, start: Any) -> calendar.Timeline:
    if (days is None) == (times is None):
        raise InputError("Give either `days` or `times`.")
    start = calendar.in_days("start", start)
    if days is not None:
        days = as_count(calendar.in_days("days", days))
        check_count("days", days)
        if days > 10**6:
            memory.check_fits(64 * days, f"{days:,} days", "Give fewer outputs with `times`.")
        if start is None or calendar.is_date(start):
            return calendar.timeline(np.arange(days + 1.0), start)
        times = start + np.arange(days + 1.0)
    if is_traced((times, start)):
        times = jnp.asarray(times)
        return calendar.Timeline(times, times[0] if start is None else start, None)
    times = calendar.read_times("times", times)
    calendar.check_increasing("times", times)
    return calendar.timeline(times, start)


def as_time(value: Any) -> Any:
    return (jnp if is_traced(value) else np).asarray(value, float_type())


def as_count(number: Any) -> Any:
    """Take 1e6 for a million."""
    return int(number) if isinstance(number, float) and number.is_integer() else number


def check_steps(job: Job, step: float) -> None:
    if is_traced((job.start, job.times)):
        return
    if (span := float(job.times[-1] - job.start)) / step > MOST_STEPS:
        raise InputError(f"{span:g} days are too many steps of {step:g}. Raise `step`.")
