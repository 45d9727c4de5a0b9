"""Take the delay and the weekdays of an `Observed`, and check them against its data."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.errors import InputError, warn
from jaxepi.inference.problem.series import Series
from jaxepi.inference.problem.unknowns import Unknowns, fill, is_slot
from jaxepi.models.free import is_prior, is_unknown
from jaxepi.models.inputs import as_floats
from jaxepi.observation.delays import Delay, is_distribution, lags_of
from jaxepi.observation.observed import Observed
from jaxepi.observation.reports import Reports, VaryingDelay
from jaxepi.runtime.batching import first_replicate, is_marked, map_marked
from jaxepi.runtime.tracing import is_traced

_LEAST_DAYS, _MOST_TRACED_DAYS = 60, 365
_MOST_CUT = 1e-3


def reports_of(one: Observed, prefix: str, unknowns: Unknowns, varies: bool) -> Reports | None:
    """`varies` says that the share reported may be a schedule."""
    if one._delay is None and one._weekday is None and not varies:
        return None

    def taken(setting: str, value: Any, shape: tuple[int, ...]) -> Any:
        value = unknowns.take(prefix + setting, value)
        if is_slot(value):
            return value
        what = f"`{setting}` for {one._name!r}"
        array = first_replicate(value := as_floats(what, value))
        least = map_marked(lambda rows: rows, value).min()
        negative = setting in ("pipeline", "weekday") and not is_traced(least) and least < 0
        if array.shape != shape or negative:
            wanted = "True, or 7 factors of 0 or more" if shape else "one number in range"
            raise InputError(f"{what} must be {wanted}, not {array!r}.")
        return value

    delay, effects = one._delay, one._weekday
    if any(_is_open(x) for x in _fields(delay).values()):
        fields = {name: taken(f"delay.{name}", x, ()) for name, x in _fields(delay).items()}
        delay = VaryingDelay(fields, None if isinstance(delay, Delay) else type(delay))
    elif delay is not None:
        given = not isinstance(delay, Delay) and not is_distribution(delay) and is_traced(delay)
        delay = as_floats("`delay`", delay if given else lags_of("delay", delay))
    if effects is not None:
        name = f"{prefix}weekday"
        effects = unknowns.weekdays(name) if effects is True else taken("weekday", effects, (7,))
    pipeline = taken("pipeline", 0.0 if one._pipeline is None else one._pipeline, ())
    return Reports(delay, pipeline, effects)


def _fields(delay: Any) -> dict[str, Any]:
    if is_prior(delay):
        return {name: getattr(delay, name) for name in delay.arg_constraints}
    return vars(delay) if isinstance(delay, Delay) else {}


def _is_open(value: Any) -> bool:
    return is_unknown(value) or is_marked(value) or isinstance(value, str) or is_traced(value)


def _lags_at(delay: Any, values: dict[str, Any]) -> np.ndarray | None:
    """For the first data set, or `None` if they are traced."""
    if is_traced(delay := first_replicate(fill(delay, values))):
        return None
    if not isinstance(delay, VaryingDelay):
        return delay
    return lags_of("delay", (delay.family or Delay)(**delay.fields))


def with_checked_delay(
    series: Series, one: Observed, examples: dict[str, Any], start: Any
) -> Series:
    """A delay that varies gets room for half as many lags again as it has at the `examples`."""
    if (reports := series.reports) is None or reports.delay is None:
        return series
    start = map_marked(np.asarray, start)
    lags, span = _lags_at(reports.delay, examples), float(series.ends[-1] - np.min(start))
    if lags is not None and (mean := lags @ np.arange(len(lags))) >= span:
        raise InputError(
            f"The delay of {one._name!r} has a mean of {mean:.3g} days, but the series ends "
            f"{span:g} days after the start. Check that it is in days, or give an earlier `start`."
        )
    if lags is not None and one._pipeline is None and not is_traced(series.values):
        _check_pipeline(series, one, lags, start)
    if not isinstance(reports.delay, VaryingDelay):
        return series
    wanted = min(2 * span, _MOST_TRACED_DAYS)
    if lags is not None:
        wanted = min(1.5 * np.sum(np.cumsum(lags) < 1 - _MOST_CUT), 4 * span)
    days = _LEAST_DAYS * int(np.ceil(wanted / _LEAST_DAYS))  # Like starts share a program.
    return replace(series, reports=replace(reports, delay=replace(reports.delay, days=days)))


def _check_pipeline(series: Series, one: Observed, lags: np.ndarray, start: Any) -> None:
    values = np.atleast_2d(map_marked(np.asarray, series.values))
    days = np.cumsum(lags) < 0.1  # So soon, hardly any report is of an event after the start.
    soon = series.ends - np.reshape(start, (-1, 1)) <= days.sum()
    usual = np.nanmedian(np.where(np.isnan(values), 0, values), axis=1, keepdims=True)
    if series.kind == "incidence" and (soon & (values > np.maximum(usual / 10, 10))).any():
        warn(
            f"{one._name!r} has reports too soon after the start for its delay, and nobody is "
            "taken to be in the pipeline then. Give an earlier `start`, or the people a day "
            "before it as `pipeline`."
        )


def check_delay_fits(series: Series, one: Observed, estimates: dict[str, Any]) -> None:
    if series.reports is not None and isinstance(delay := series.reports.delay, VaryingDelay):
        lags = _lags_at(delay, estimates)
        if lags is not None and lags[delay.days :].sum() > _MOST_CUT:
            warn(
                f"The delay of {one._name!r} was cut at {delay.days} days, which is too short for "
                "its estimate. Give its mean and sd a larger start or prior."
            )
