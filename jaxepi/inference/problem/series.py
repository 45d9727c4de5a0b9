"""Place observations on one grid of output times, and read each off a solved path."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_names, warn
from jaxepi.inference.problem.unknowns import Unknowns, is_slot
from jaxepi.models.dynamics import population, sum_of
from jaxepi.models.inputs import as_floats
from jaxepi.models.model import Model
from jaxepi.observation.noise import Binomial, BuiltInNoise, Noise, Signal
from jaxepi.observation.observed import Observed
from jaxepi.runtime.batching import PerReplicate, is_marked
from jaxepi.runtime.tracing import float_type, is_traced
from jaxepi.simulation.process import Path

_DECIMALS = 9  # Times that agree this far are one time.
_OR_FROM_ITS_DATE = (
    " If each count covers the days from its date on, read it with dated_by='first' (--dated-by "
    "first)."
)


class Series(eqx.Module):
    """One `Observed`, as arrays. Values that are left out have become NaN.

    Attributes:
        rows: The output rows that add up to each value, shape `(time, width)`; -1 adds nothing.
            `None` if each value is its own row.
        modelled: Whether the model covers each value's period.
        strata: 1 for each stratum that is counted.
    """

    kind: str = eqx.field(static=True)
    parts: tuple[int, ...] = eqx.field(static=True)
    values: Any
    rows: Any
    modelled: Any
    strata: Any
    reporting: Any
    baseline: Any
    noise: Noise | None

    def signal(self, model: Model, path: Path) -> Signal:
        source = path.counts if self.kind == "prevalence" else path.incidence
        people = self._within(sum_of(source[index] for index in self.parts))
        if self.kind == "cumulative":
            people = lax.scan(lambda so_far, new: (so_far + new,) * 2, 0 * people[0], people)[1]
        surveyed = isinstance(self.noise, Binomial) and self.noise.tested is not None
        size = self._at_times(self._within(population(model, path.counts)), 1) if surveyed else 1.0
        fraction = (self.reporting >= 0) & (self.reporting <= 1)
        reporting = self.reporting * jnp.where(fraction, 1, jnp.nan)
        return Signal(self._at_times(people), size, reporting, self.baseline)

    def law(self, signal: Signal) -> tuple[Noise, Array]:
        """The noise, and its mean."""
        assert self.noise is not None
        return self.noise._given(signal)

    def mean(self, signal: Signal) -> Array:
        return signal.mean if self.noise is None else self.law(signal)[1]

    def log_densities(self, signal: Signal) -> Array:
        """The log density of each value, and 0 where it is missing."""
        (noise, mean), seen = self.law(signal), ~jnp.isnan(self.values)
        # A missing value's stand-in must be possible, or its slope would spoil the others'.
        stand_in = 0 if isinstance(noise, BuiltInNoise) else _like(mean, noise.discrete)
        values = jnp.where(seen, self.values, stand_in)
        densities = _for_each_time(noise, "log_prob", noise.log_prob(values, mean), mean)
        if self.noise.discrete:  # type: ignore[union-attr]
            densities = jnp.where((values >= 0) & (values % 1 == 0), densities, -jnp.inf)
        return jnp.where(seen, densities, 0)

    def sample(self, key: Array, signal: Signal) -> Array:
        noise, mean = self.law(signal)
        return _for_each_time(noise, "sample", noise.sample(key, mean), mean)

    def _within(self, by_stratum: Array) -> Array:
        if self.strata is None:
            return by_stratum
        return (by_stratum * self.strata).reshape(len(by_stratum), -1).sum(1)

    def _at_times(self, outputs: Array, width: int | None = None) -> Array:
        if self.rows is None:
            return outputs
        rows = self.rows[:, :width]
        return jnp.where(rows >= 0, jnp.take(outputs, rows, mode="clip"), 0).sum(1)


def _like(mean: Array, discrete: bool) -> Array:
    return lax.stop_gradient(jnp.round(mean) if discrete else mean)


def _for_each_time(noise: Noise, method: str, found: Any, mean: Array) -> Array:
    if jnp.shape(found) != mean.shape:
        raise InputError(
            f"{type(noise).__name__}.{method} must give one number for each time, shape "
            f"{mean.shape}, not {jnp.shape(found)}."
        )
    return jnp.asarray(found, mean.dtype)


def place(
    model: Model, observed: Sequence[Observed], start: Any, unknowns: Unknowns
) -> tuple[calendar.Timeline, tuple[Series, ...]]:
    """The output times that all the series need, and each series on them."""
    line, periods = _grid(observed, start)
    grid, begin, series = line.times, line.start, []
    for one, (opens, ends) in zip(observed, periods, strict=True):
        prefix = f"{one._name}." if len(observed) > 1 else ""
        values, baseline = _usable(one, opens >= begin, ends == begin)
        settings = dict(reporting=one._reporting, baseline=baseline)
        settings = {name: unknowns.take(prefix + name, _array(v)) for name, v in settings.items()}
        noise = unknowns.take(prefix[:-1], one._noise)
        series.append(
            Series(
                one._kind,
                _parts(model, one),
                PerReplicate(values) if values.ndim == 2 else values,
                _rows(grid, opens, ends),
                opens >= begin,
                _strata(model, one),
                _setting(one, "`reporting`", settings["reporting"], most=1),
                _setting(one, "`baseline`", settings["baseline"]),
                _checked_noise(one, noise),
            )
        )
    return line, tuple(series)


def retimed(
    series: Sequence[Series], observed: Sequence[Observed], start: Any
) -> tuple[np.ndarray, tuple[Series, ...]]:
    """The output times that `observed` needs, and each of `series` moved onto them."""
    line, periods = _grid(observed, start)
    moved = []
    for old, one, (opens, ends) in zip(series, observed, periods, strict=True):
        if any(map(np.ndim, jax.tree.leaves((old.reporting, old.baseline, old.noise)))):
            raise InputError(
                f"{one._name!r} has a setting for each of its times, so it has none for new "
                "times. Add those times to its Observed, with NaN as their values."
            )
        values, rows = one._values.astype(float_type()), _rows(line.times, opens, ends)
        moved.append(replace(old, values=values, rows=rows, modelled=opens >= line.start))
    return line.times, tuple(moved)


def _grid(observed: Sequence[Observed], start: Any) -> tuple[calendar.Timeline, list[Any]]:
    line = calendar.timeline(np.unique(np.concatenate([one._times for one in observed])), start)
    begin = np.round(line.start, _DECIMALS)
    periods = [_periods(one, line) for one in observed]
    edges = [edge for opens, ends in periods for edge in (opens[opens > begin], ends)]
    return calendar.Timeline(np.unique(np.concatenate(edges)), begin, line.origin), periods


def _array(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, list | tuple) else value


def _periods(one: Observed, line: calendar.Timeline) -> tuple[np.ndarray, np.ndarray]:
    """When each value's period opens and ends. Only a count of new cases has a length."""
    ends = opens = calendar.days_since(line.origin, one._times)
    if one._from_its_time:
        ends = calendar.days_since(line.origin, calendar.period_ends(one._times, one._period))
    elif one._period is not None:
        opens = ends - one._period
    elif one._kind == "incidence":
        first = 2 * ends[0] - ends[1] if len(ends) > 1 else min(line.start, ends[0] - 1)
        opens = np.concatenate([[first], ends[:-1]])
    return np.round(opens, _DECIMALS), np.round(ends, _DECIMALS)


def _rows(grid: np.ndarray, opens: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    last = np.searchsorted(grid, ends)
    first = np.minimum(np.searchsorted(grid, opens, side="right"), last)
    rows = last[:, None] - np.arange((last - first).max() + 1)
    if np.array_equal(rows, np.arange(len(grid))[:, None]):
        return None
    return np.where(rows >= first[:, None], rows, -1).astype(np.int32)


def _usable(one: Observed, modelled: np.ndarray, at_start: np.ndarray) -> tuple[Any, Any]:
    """The values to compare, and the baseline."""
    values, baseline = one._values, one._baseline
    xp: Any = jnp if is_traced(values) else np
    if xp is np and (lost := np.nansum(values[..., ~modelled])):
        warn(
            f"The count of {one._name!r} at time {calendar.label(one._times[~modelled][-1])} "
            f"({lost:g} cases) covers time before the initial state, and is left out. To use it, "
            "give an earlier `start`."
            + _OR_FROM_ITS_DATE
            * ((one._period or 0) > 1 and not one._from_its_time)
        )
    if one._kind == "cumulative" and baseline is None and at_start[0]:
        first = xp.nan_to_num(values[..., 0])
        baseline, modelled = PerReplicate(first) if first.ndim else first, ~at_start
    values = xp.where(modelled, values, np.nan).astype(float_type())
    return values, 0.0 if baseline is None else baseline


def _parts(model: Model, one: Observed) -> tuple[int, ...]:
    prevalence = one._kind == "prevalence"
    known = model.compartments if prevalence else tuple(model.flows)
    for name in one._parts:
        if model._parts([name])[0] in (model.flows if prevalence else model.compartments):
            kind, mend = ("flow", "`incidence`") if prevalence else ("compartment", "`prevalence`")
            raise InputError(
                f"{name!r} is a {kind}, so it is observed by {mend}. `{one._kind}` takes one of: "
                f"{', '.join(known)}."
            )
    check_names("compartment" if prevalence else "flow", parts := model._parts(one._parts), known)
    return tuple(map(known.index, parts))


def _strata(model: Model, one: Observed) -> np.ndarray | None:
    check_names("axis", one._stratum, model.strata)
    counted = np.ones((), float_type())
    for axis, labels in model.strata.items():
        chosen = [str(label) for label in one._stratum.get(axis, labels)]
        check_names(axis, chosen, labels)
        counted = np.multiply.outer(counted, np.isin(labels, chosen))
    return counted if model.strata else None


def _checked_noise(one: Observed, noise: Any) -> Noise | None:
    def checked(path: Any, value: Any) -> Any:
        what = f"`{jax.tree_util.keystr(path).lstrip('.')}`"
        least = 0 if isinstance(noise, BuiltInNoise | Binomial) else -np.inf
        return _setting(one, what, value, least, positive=isinstance(noise, BuiltInNoise))

    return jax.tree.map_with_path(checked, noise, is_leaf=is_marked)


def _setting(
    one: Observed,
    what: str,
    value: Any,
    least: float = 0,
    most: float = np.inf,
    positive: bool = False,
) -> Any:
    if is_slot(value):
        return value
    what = f"{what} for {one._name!r}"
    value = as_floats(what, value)
    array = value.values if is_marked(value) else value
    if array.shape[is_marked(value) :] not in ((), one._times.shape):
        raise InputError(
            f"{what} has shape {array.shape}, but must be one number or one for each time. To vary "
            "it by data set, wrap it in jaxepi.PerReplicate."
        )
    if (
        not is_traced(array)
        and (wrong := (array < least) | (array > most) | positive & (array == 0)).any()
    ):
        rule = f"lie from 0 to {most:g}" if most < np.inf else "be positive"
        raise InputError(f"{what} is {array[wrong][0]:g}, but must {rule}.")
    return value
