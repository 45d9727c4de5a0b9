"""The times of a run: its outputs, its steps, and whether those steps resolve the rates."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_count, checked_number
from jaxepi.models import dynamics
from jaxepi.models.dynamics import Arrays, Parameters
from jaxepi.models.inputs import check_schedules
from jaxepi.models.model import Model
from jaxepi.runtime import memory
from jaxepi.runtime.batching import choose, first_replicate, map_replicates
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.tracing import float_type, is_traced, outside_trace
from jaxepi.runtime.xla.intervals import enclose
from jaxepi.simulation.process import Job

MOST_STEPS = 10**9

_MOST_BEND, _MOST_BEYOND = 0.01, 0.1  # In one step, as shares of the rate.
_NEGLIGIBLE = 1e-12  # A rate times a step.
_MOST_MISSED = 0.1  # By a step that the user gave, as a share of the rate's highest mean over one.

Rates = Callable[[Array], Arrays]
"""Each flow's rate as a function of time alone, on one smooth piece of the schedules."""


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


def checked_step(step: float) -> float:
    return checked_number("step", step, "a positive number of days")


def check_steps(job: Job, step: float) -> None:
    if is_traced((job.start, job.times)):
        return
    if (span := float(job.times[-1] - job.start)) / step > MOST_STEPS:
        raise InputError(f"{span:g} days are too many steps of {step:g}. Raise `step`.")


def shortest_step(t: Array) -> Array:
    return 4 * jnp.finfo(t.dtype).eps * jnp.maximum(abs(t), 1e-3)


def hides_a_pulse(rates: Rates, begin: Array, end: Array, samples: Sequence[Arrays]) -> Array:
    """Whether a rate goes far beyond its `samples` between two times, however briefly.

    Interval arithmetic says where that may be. Its bounds can be loose, so bisection follows the
    worse half until a rate itself is out of range, or the bounds no longer are.
    """
    seen = [jnp.stack(own) for own in zip(*samples, strict=True)]

    def excess(lows: Arrays, highs: Arrays) -> Array:
        def of_rate(low: Array, high: Array, seen: Array) -> Array:
            least, most = seen.min(0), seen.max(0)
            beyond = jnp.maximum(high - most, least - jnp.maximum(low, 0))
            return (beyond - (most - least) - _MOST_BEYOND * most).max()

        return functools.reduce(jnp.fmax, map(of_rate, lows, highs, seen))

    def halved(carry: Arrays) -> Arrays:
        left, width = carry[0], carry[1] / 2
        starts = jnp.stack([left, left + width])
        first, second = jax.vmap(lambda t: excess(*enclose(rates, t, t + width)))(starts)
        hides = excess(middle := rates(left + width), middle) * width > _NEGLIGIBLE
        may = (jnp.fmax(first, second) * width > _NEGLIGIBLE) & (width > shortest_step(left))
        return jnp.where(second > first, left + width, left), width, hides, may & ~hides

    first: Arrays = begin, end - begin, jnp.array(False), jnp.array(True)
    return lax.while_loop(lambda carry: carry[3], halved, first)[2]


def resolved(
    model: Model, parameters: Parameters, rates: Rates, t: Array, end: Array, ends: bool = False
) -> Array:
    """The end of a step from `t`, brought forward until the `rates` are nearly linear in time.

    No break may lie between the two. So steps close in on a jump, and cross a pulse in many.
    A jump at the very start or end counts only if the method reads the rates at those `ends`.
    """
    if not dynamics.varies_smoothly(model, parameters):
        return end
    rates = jax.jit(rates)  # Traced once, or a rate that draws from NumPy would never settle.
    rounding, whole = shortest_step(jnp.maximum(abs(t), abs(end))), end - t
    longest = jnp.minimum(whole, dynamics.longest_step(model, parameters))

    def halved(carry: tuple[Array, Arrays, Array]) -> tuple[Array, Arrays, Array]:
        width, inside = carry[0] / 2, 0 if ends else jnp.minimum(rounding, carry[0] / 4)
        times = t + inside, t + width / 3, t + width * 2 / 3, t + width - inside
        samples, slight, missed = list(map(rates, times)), [], jnp.array(False)
        for before, first, early, late, last in zip(carry[1], *samples, strict=True):
            # A jump that is cornered closely enough no longer matters beside the rest of the step.
            rest = longest * jnp.minimum(first, last)
            slight.append(jnp.where(width < longest, before, _NEGLIGIBLE + 1e-3 * abs(rest)))
            bend = jnp.maximum(abs(first - 2 * early + late), abs(early - 2 * late + last))
            bend -= _MOST_BEND * jnp.maximum(abs(first), abs(last))
            missed |= (bend * width > slight[-1]).any()
        if dynamics.has_opaque_time(model, parameters):
            missed |= hides_a_pulse(rates, times[0], times[-1], samples)
        return width, tuple(slight), missed & (width > 4 * rounding)

    unset = tuple(jnp.zeros(x.shape, x.dtype) for x in jax.eval_shape(rates, t))
    width = lax.while_loop(lambda x: x[2], halved, (2 * longest, unset, jnp.array(True)))[0]
    return jnp.where(width < whole - rounding, t + width, end)


def check_resolution(model: Model, job: Job, step: float, fix: str, adapts: bool = False) -> None:
    """Refuse a `step` that would miss what the first replicate's rates do in time.

    `fix` has a place for the step that would do. A solver that `adapts` misses only pulses.
    """
    if is_traced(job) or not dynamics.has_opaque_time(model, job.inputs.parameters):
        return
    job = first_replicate(job)
    tree = job._replace(times=job.times[-1]), float_type().type(step)
    try:
        misses = outside_trace(
            lambda: jax.device_get(run_compiled(_worst_misses, (model, adapts), tree))
        )
    except jax.errors.UnexpectedTracerError:  # A function closes over a value that is being traced.
        return
    for name, error, time, enough, highest in zip(model.flows, *misses, strict=True):
        if error > _MOST_MISSED * highest + _NEGLIGIBLE:
            enough = step / 2 ** max(math.ceil(math.log2(step / enough)), 1)
            raise InputError(
                f"The rate of the flow {name!r} has a pulse or a jump near time {time:.4g} that "
                f"steps of {step:g} days pass over. {fix.format(repr(enough))}. If it jumps, give "
                "the times with Steps or Varying(function, jumps=times)."
            )


class _Misses(NamedTuple):
    """For each flow, the step whose ends and middle tell least of the rate's mean over it."""

    error: Array
    time: Array
    enough: Array  # The length of the part of that step in which most happens.
    highest: Array  # The greatest mean over any step.


def _worst_misses(settings: tuple[Model, bool], tree: tuple[Job, Array]) -> _Misses:
    model, adapts = settings
    check_schedules(model, tree[0].inputs.parameters)

    def look(job: Job, step: Array, carry: tuple[Array, _Misses]) -> tuple[Array, _Misses]:
        (number, worst), (parameters, initial) = carry, job.inputs
        begin, state = job.start + number * step, dynamics.with_some_of_each(initial)
        pieces = dynamics.pieces_at(parameters, begin + shortest_step(begin))

        @jax.jit
        def rates(t: Array) -> Arrays:
            values = dynamics.values_at(model, parameters, t, pieces)
            each = dynamics.per_capita_rates(model, t, state, values)
            return (jnp.stack([x.sum() / x.size for x in each]),)

        def part(carry: Arrays) -> Arrays:
            t, area, largest, width = carry
            reached = resolved(model, parameters, rates, t, end)
            own = rates((t + reached) / 2)[0] * (reached - t)
            width = jnp.where(own > largest, reached - t, width)
            return reached, area + own, jnp.maximum(own, largest), width

        # Short steps are passed many at a time where the rates are smooth.
        limit = dynamics.next_break(dynamics.breaks_in(parameters), pieces, job.times)[0]
        steps = jnp.maximum((resolved(model, parameters, rates, begin, limit) - begin) // step, 1)
        end, none = jnp.minimum(begin + steps * step, limit), jnp.zeros_like(worst.error)
        fresh: Arrays = begin, none, none, none + step
        _, area, _, width = lax.while_loop(lambda x: x[0] < end, part, fresh)
        inside, mean = shortest_step(end), jnp.where(end > begin, area / (end - begin), 0)
        first, middle, last = (
            rates(t)[0] for t in (begin + inside, (begin + end) / 2, end - inside)
        )
        error = jnp.maximum(abs(mean - middle), abs(mean - (first + last) / 2))
        if adapts:
            seen = jnp.stack([first, middle, last])
            error = jnp.maximum(mean - seen.max(0), seen.min(0) - mean)
        here = _Misses(error, none + (begin + end) / 2, width, mean)
        worse = choose((error > worst.error) & (end > begin + 2 * inside), here, worst)
        number += steps.astype(number.dtype)
        return number, worse._replace(highest=jnp.maximum(worst.highest, mean))

    def walk(tree: tuple[Job, Array]) -> _Misses:
        job, step = tree
        first = jnp.int32(0), _Misses(*jnp.zeros((4, len(model.flows)), step.dtype))
        return lax.while_loop(
            lambda x: job.start + x[0] * step < job.times, functools.partial(look, job, step), first
        )[1]

    return map_replicates(walk, tree)
