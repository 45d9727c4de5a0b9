"""Check each `Observed` against the model, and place them all on one grid of output times."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from jaxepi.data import calendar
from jaxepi.errors import InputError, warn
from jaxepi.inference.problem.measures import measure_of
from jaxepi.inference.problem.series import Series
from jaxepi.inference.problem.unknowns import Unknowns, fill, is_slot
from jaxepi.models.free import Free, is_prior, is_unknown
from jaxepi.models.inputs import as_floats
from jaxepi.models.model import Model
from jaxepi.models.schedules import Schedule, Varying, rows_read
from jaxepi.models.strata.labels import is_labelled, labels_of, places_of
from jaxepi.observation.delays import Delay, is_distribution, lags_of
from jaxepi.observation.line_lists import DelayEstimate
from jaxepi.observation.noise import Binomial, BuiltInNoise, Multinomial, Noise, is_ours, is_survey
from jaxepi.observation.observed import DECIMALS, Observed
from jaxepi.observation.reports import Reports, UncertainDelay, VaryingDelay
from jaxepi.runtime.batching import PerReplicate, first_replicate, is_marked, map_marked
from jaxepi.runtime.tracing import float_type, is_traced

_LEAST_DAYS, _MOST_TRACED_DAYS = 60, 365
_MOST_CUT, _LONGEST_DELAY = 1e-3, 3600
_EARLY_EXCESS = 1.25  # The first reports may be this much above their share, as in a decline.
_MOST_CENSORED = 1000  # Counts under a limit, whose probabilities are summed.
_MOST_DAYS = 200_000  # Of a series that is worked out day by day: over 500 years.
_OR_FROM_ITS_DATE = (
    " If each count covers the days from its date on, read it with dated_by='first' (--dated-by "
    "first)."
)


def reports_of(one: Observed, prefix: str, unknowns: Unknowns, varies: bool) -> Reports | None:
    """`varies` says that the share reported may be a schedule."""
    if one._delay is None and one._weekday is None and not varies:
        return None

    def taken(setting: str, value: Any, shape: tuple[int, ...]) -> Any:
        value = unknowns.take(prefix + setting, value)
        if is_slot(value):
            return value
        what = f"`{setting}` for {one._name!r}"
        array = first_replicate(value := as_floats(what, _in_order(one, value)))
        least = map_marked(lambda rows: rows, value).min()
        negative = setting in ("pipeline", "weekday") and not is_traced(least) and least < 0
        by_band = setting == "pipeline" and one._bands and array.shape == (len(one._bands),)
        if (array.shape != shape and not by_band) or negative:
            wanted = "True, or 7 factors of 0 or more" if shape else "one number in range"
            raise InputError(f"{what} must be {wanted}, not {array!r}.")
        return value

    delay, effects = one._delay, one._weekday
    if isinstance(delay, UncertainDelay):
        delay = VaryingDelay(dict(moments=unknowns.take(delay.name, delay.prior)), delay.family)
    elif any(_is_open(x) for x in _fields(delay).values()):
        fields = {name: taken(f"delay.{name}", x, ()) for name, x in _fields(delay).items()}
        delay = VaryingDelay(fields, None if isinstance(delay, Delay) else type(delay))
    elif delay is not None:
        given = not isinstance(delay, Delay) and not is_distribution(delay) and is_traced(delay)
        delay = as_floats("`delay`", delay if given else lags_of("delay", delay))
    if effects is not None:
        name = f"{prefix}weekday"
        effects = unknowns.weekdays(name) if effects is True else taken("weekday", effects, (7,))
    pipeline = taken("pipeline", 0.0 if one._pipeline is None else one._pipeline, ())
    steady = one._pipeline is None and one._kind == "prevalence"
    return Reports(delay, None if steady else pipeline, effects)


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
    if not isinstance(reports.delay, VaryingDelay):
        return series
    wanted = min(2 * span, _MOST_TRACED_DAYS)
    if lags is not None:
        wanted = min(_wanted(lags), 4 * span)
    delay = replace(reports.delay, days=_room(wanted))
    return replace(series, reports=replace(reports, delay=delay))


def with_pipeline(series: Series, one: Observed, examples: dict[str, Any], start: Any) -> Observed:
    """With its pipeline unknown, if the first reports are too many to be of events since the start.

    Without one, steady infections give reports that rise as the delay's distribution function does.
    Growth only makes the first ones fewer.
    """
    if one._delay is None or one._pipeline is not None or one._kind != "incidence":
        return one
    if one._out_of or isinstance(one._noise, Multinomial):
        return one
    assert series.reports is not None
    if is_traced(series.values) or (lags := _lags_at(series.reports.delay, examples)) is None:
        return one
    values, bands = map_marked(np.asarray, series.values), series.bands or 1
    values = values.reshape(*values.shape[:-1], *[bands] * one._is_table, -1)
    if one._below is not None:
        values = np.where(values <= one._as_values(series.below), 0, values)
    values, step = values.reshape(-1, len(one._times)), one._step()
    starts = np.broadcast_to(_column(one, start), one._values.shape)[..., :1]
    days = series.times - starts.reshape(-1, 1)
    days = np.where(np.isnan(values), np.inf, days)
    filled = np.interp(days - (step + 1) / 2, np.arange(len(lags)), np.cumsum(lags))
    first = days.min(1, keepdims=True)
    early = (days <= first) | (filled < 0.25)
    last = np.where(early, days, 0).max(1, keepdims=True)
    later = ~early & np.isfinite(days) & ((filled < 0.75) | (days <= last + step))
    counts, shares = (
        [np.sum(x, 1, where=part) for part in (early, later)] for x in (values, filled)
    )
    with np.errstate(invalid="ignore"):
        share = shares[0] / (shares[0] + shares[1] / _EARLY_EXCESS)
        chances = special.betainc(counts[0], counts[1] + 1, share)
    if not ((chances < 1e-3 / len(values)) & (shares[0] < 0.75 * early.sum(1))).any():
        return one
    guess = np.mean((counts[0] / early.sum(1)).reshape(-1, *[bands] * one._is_table), 0) / step
    return one._with(_pipeline=Free(guess, 0, 1e4 * np.nanmax(values)))


def with_uncertain_delays(observed: tuple[Observed, ...]) -> tuple[Observed, ...]:
    """Each estimated delay becomes one unknown, however many series have it."""
    unknowns = {
        id(one._delay): UncertainDelay(f"{one._prefix}delay", one._delay._prior())
        for one in reversed(observed)
        if isinstance(one._delay, DelayEstimate)
    }
    return tuple(
        one._with(_delay=unknowns[id(one._delay)]) if id(one._delay) in unknowns else one
        for one in observed
    )


def with_longer_delay(series: Series, estimates: dict[str, Any]) -> Series:
    """With room for its lags at the `estimates`, if they were cut."""
    if series.reports is None or not isinstance(delay := series.reports.delay, VaryingDelay):
        return series
    # Where lags were cut, the estimates may be wild, so it looks only so far.
    estimated = first_replicate(fill(delay, estimates))
    lags = np.asarray(replace(estimated, days=4 * delay.days).probabilities())
    if lags[delay.days :].sum() <= _MOST_CUT or delay.days >= _LONGEST_DELAY:
        return series
    longer = replace(delay, days=_room(max(_wanted(lags), 2 * delay.days)))
    return replace(series, reports=replace(series.reports, delay=longer))


def _wanted(lags: np.ndarray) -> float:
    return 1.5 * np.sum(np.cumsum(lags) < 1 - _MOST_CUT)


def _room(days: float) -> int:
    return _LEAST_DAYS * int(np.ceil(days / _LEAST_DAYS))  # Like delays share a program.


def timeline_of(observed: Sequence[Observed], start: Any) -> tuple[calendar.Timeline, Any]:
    """The ends of the values' periods from the earliest start on, and each group's own start."""
    times = np.unique(np.concatenate([one._times for one in observed]))
    starts = calendar.read_times("start", start.values) if is_marked(start) else None
    if start is None and any(one._from_its_time and one._times[0] == times[0] for one in observed):
        start = calendar.period_ends(times[0], -1)  # The first day's cases come after it.
    line = calendar.timeline(times, start if starts is None else np.min(starts))
    line = ending(observed, line._replace(start=np.round(line.start, DECIMALS)))
    if starts is None or (starts == starts[0]).all():
        return line, line.start
    return line, PerReplicate(np.round(calendar.days_since(line.origin, starts), DECIMALS))


def ending(observed: Sequence[Observed], line: calendar.Timeline) -> calendar.Timeline:
    return line._replace(times=np.unique(np.concatenate([x._periods(line)[1] for x in observed])))


def place(
    model: Model,
    observed: Sequence[Observed],
    line: calendar.Timeline,
    start: Any,
    unknowns: Unknowns,
) -> tuple[np.ndarray, tuple[Series, ...]]:
    """The output times that all the series need, and each series on them."""
    series = []
    for one in observed:
        prefix, (opens, ends) = one._prefix or "", one._periods(line)
        _check_first_total(one, ends[0], line.origin, begin := _column(one, start))
        if is_traced(below := one._below):
            raise InputError("`below` cannot be traced. Give it as NumPy's.")
        below = below if below is None else _setting(one, "`below`", below, -np.inf)
        values, baseline = _usable(one, opens >= begin, ends == begin, below)
        # With no groups to be pooled over, a table's settings are pooled over its bands.
        unknowns.bands = len(one._bands) * (not is_marked(values))
        reporting = _reporting(one, prefix, unknowns, line.origin)
        derived = is_slot(reporting) and reporting.name in unknowns.derived
        varies = isinstance(reporting, Schedule) or (derived and _by_whole_days(opens, ends, line))
        reports = reports_of(one, prefix, unknowns, varies)
        baseline = unknowns.take(f"{prefix}baseline", baseline)
        noise = _checked_noise(one, unknowns.take(prefix[:-1], one._noise))
        if reports is not None and is_marked(start):
            reports = replace(reports, start=as_floats("`start`", start))
        baseline, measure = _setting(one, "`baseline`", baseline), measure_of(model, one)
        settings = reporting, baseline, noise, reports, len(one._bands)
        series.append(Series(one._kind, measure, values, *settings, below=below))
    return _on_one_grid(series, observed, line, start)


def retimed(
    series: Sequence[Series], observed: Sequence[Observed], line: calendar.Timeline, start: Any
) -> tuple[np.ndarray, tuple[Series, ...]]:
    """The output times that `observed` needs, and each of one group's `series` on them."""
    moved = []
    for old, one in zip(series, observed, strict=True):
        reporting, noise = None if isinstance(old.reporting, Schedule) else old.reporting, old.noise
        others = replace(noise, tested=None) if is_survey(noise) else noise
        if any(map(old.is_by_time, jax.tree.leaves((reporting, old.baseline, others)))):
            raise InputError(
                f"{one._name!r} has a setting for each of its times, so it has none for new "
                "times. Add those times to its Observed, with NaN as their values."
            )
        calendar.timeline(one._times, calendar.as_given(line.start, line.origin))
        carried = partial(_carried, old, one._periods(line)[1].astype(float_type()))
        noise = replace(noise, tested=carried(noise.tested)) if is_survey(noise) else noise
        values = one._values.astype(float_type()).ravel()
        moved.append(replace(old, values=values, noise=noise, below=carried(old.below)))
    return _on_one_grid(moved, observed, ending(observed, line), start)


def _carried(series: Series, times: np.ndarray, setting: Any) -> Any:
    """A number tested or a limit at these times. At a new time it is the usual one."""
    if not isinstance(setting, np.ndarray) or not series.is_by_time(setting):
        return setting
    places = np.minimum(np.searchsorted(series.times, times), len(series.times) - 1)
    return np.where(series.times[places] == times, setting[..., places], _usual(setting))


def _usual(by_time: np.ndarray) -> np.ndarray:
    """The median of those that are neither 0 nor NaN."""
    known = np.sort(np.where(by_time != 0, by_time, np.nan))
    middle = (~np.isnan(known)).sum(-1, keepdims=True) // 2
    return np.nan_to_num(np.take_along_axis(known, middle, -1))


def _column(one: Observed, start: Any) -> Any:
    return one._as_values(start) if is_marked(start) else start


def _marked(one: Observed, cells: Any) -> Any:
    """With any bands end to end."""
    cells = cells.reshape(*cells.shape[:-2], -1) if one._is_table else cells
    return PerReplicate(cells) if cells.ndim == 2 else cells


def _on_one_grid(
    series: Sequence[Series], observed: Sequence[Observed], line: calendar.Timeline, start: Any
) -> tuple[np.ndarray, tuple[Series, ...]]:
    begin, periods = line.start, [one._periods(line) for one in observed]
    days = {
        index: _days(one, *periods[index], line)
        for index, one in enumerate(observed)
        if series[index].reports is not None
        if one._kind != "prevalence" or one._delay is not None
    }
    edges = [edge for opens, ends in periods for edge in (opens[opens > begin], ends)]
    grid, placed = np.unique(np.concatenate([*edges, *days.values()])), []
    for index, (one, (opens, ends)) in enumerate(zip(series, periods, strict=True)):
        rows, reports = _rows(days.get(index, grid), opens, ends), one.reports
        if reports is not None and index in days:
            length = one.kind != "prevalence"
            own = np.maximum(np.round(days[index] - length, DECIMALS), begin), days[index]
            reports = replace(reports, **_over(grid, *own, line.origin))
        elif reports is not None:
            rows, reports = None, replace(reports, **_over(grid, opens, ends, line.origin))
        opens = np.tile(opens, (one.bands, 1)) if one.bands else opens
        modelled = _marked(observed[index], opens >= _column(observed[index], start))
        ends = np.tile(ends, one.bands or 1).astype(float_type())
        placed.append(replace(one, reports=reports, rows=rows, modelled=modelled, ends=ends))
    return grid, tuple(placed)


def _over(grid: np.ndarray, opens: np.ndarray, ends: np.ndarray, origin: Any) -> Mapping[str, Any]:
    monday = 0 if origin is None else calendar.days_since(np.datetime64("2001-01-01"), origin)
    return dict(
        rows=_rows(grid, opens, ends),
        moments=((opens + ends) / 2).astype(float_type()),
        weekdays=(np.floor(np.round(ends + monday, DECIMALS)) % 7).astype(np.int32),
    )


def _by_whole_days(opens: np.ndarray, ends: np.ndarray, line: calendar.Timeline) -> bool:
    offsets = np.concatenate([opens[opens > line.start], ends]) - ends[-1]
    return bool(np.allclose(offsets, offsets.round(), rtol=0, atol=1e-8) and ends[-1] > line.start)


def _days(one: Observed, opens: np.ndarray, ends: np.ndarray, line: calendar.Timeline) -> Any:
    """The end of each day from the start on. For a prevalence, the start itself may be one."""
    if not _by_whole_days(opens, ends, line):
        raise InputError(
            f"A delay, weekdays or a schedule of reporting work day by day, so the periods of "
            f"{one._name!r} must be whole days, after the start. Round its times."
        )
    if ends[-1] - line.start > _MOST_DAYS:
        raise InputError(
            f"{one._name!r} ends {ends[-1] - line.start:,.0f} days after the start, and a delay, "
            "weekdays or a schedule of reporting work day by day. Give a `start` near the data."
        )
    span = np.round(ends[-1] - line.start, DECIMALS)
    back = np.arange(np.floor(span) + 1 if one._kind == "prevalence" else np.ceil(span))[::-1]
    return np.round(ends[-1] - back, DECIMALS)


def _reporting(one: Observed, prefix: str, unknowns: Unknowns, origin: Any) -> Any:
    given = 1.0 if one._reporting is None else one._reporting
    value = unknowns.take(f"{prefix}reporting", given, varying=True)
    if callable(value) and not isinstance(value, Schedule):
        value = Varying(value)
    if not isinstance(value, Schedule):
        return _setting(one, "`reporting`", value, most=1)
    what = f"`reporting` for {one._name!r}"
    floats = partial(as_floats, f"A value of {what}", origin=origin)
    schedule: Any = value._with_floats(lambda x: floats(_in_order(one, x)))
    for shares in jax.tree.leaves(schedule.values) if rows_read(schedule) else ():
        if not is_traced(shares) and (wrong := (shares < 0) | (shares > 1)).any():
            raise InputError(f"{what} reaches {shares[wrong][0]:g}, but must lie from 0 to 1.")
    return schedule


def _rows(grid: np.ndarray, opens: np.ndarray, ends: np.ndarray) -> np.ndarray | None:
    last = np.searchsorted(grid, ends)
    first = np.minimum(np.searchsorted(grid, opens, side="right"), last)
    rows = last[:, None] - np.arange((last - first).max() + 1)
    rows = np.where((rows >= first[:, None]) & (ends >= grid[0])[:, None], rows, -1)
    return None if np.array_equal(rows, np.arange(len(grid))[:, None]) else rows.astype(np.int32)


def _check_first_total(one: Observed, end: float, origin: np.datetime64 | None, start: Any) -> None:
    """Nothing says how many of the first period's cases came before a start within it."""
    if one._summed_from is None or one._baseline is not None:
        return
    if np.any((calendar.days_since(origin, one._summed_from) < start) & (start < end)):
        raise InputError(
            f"The first count of {one._name!r} has cases from before the start. Give "
            f"start={calendar.label(one._summed_from[0])!r}, or those cases as `baseline`."
        )


def _usable(
    one: Observed, modelled: np.ndarray, at_start: np.ndarray, below: Any
) -> tuple[Any, Any]:
    """The values to compare, and the baseline."""
    values, baseline = one._values, one._baseline
    xp: Any = jnp if is_traced(values) else np
    if xp is np and (lost := np.nansum(early := np.where(modelled, 0, values))):
        last = one._times[np.nan_to_num(early).reshape(-1, len(one._times)).any(0)][-1]
        dated_last = (one._period or 0) > 1 and not one._from_its_time
        warn(
            f"The count of {one._name!r} at time {calendar.label(last)} ({lost:g} cases) covers "
            "time before the initial state, and is left out. To use it, give an earlier `start`."
            + _OR_FROM_ITS_DATE
            * dated_last
        )
    if one._kind == "cumulative" and baseline is None and at_start.any():
        first = xp.nan_to_num(xp.where(at_start, values, 0)).sum(-1)
        baseline = PerReplicate(first) if first.ndim > one._is_table else first
        modelled = modelled & ~at_start
    values = xp.where(modelled, values, np.nan).astype(float_type())
    values = values if below is None else xp.maximum(values, one._as_values(below))
    return _marked(one, values), 0.0 if baseline is None else baseline


def _checked_noise(one: Observed, noise: Any) -> Noise | None:
    def checked(path: Any, value: Any) -> Any:
        what = f"`{jax.tree_util.keystr(path).lstrip('.')}`"
        positive = isinstance(noise, BuiltInNoise) or what == "`concentration`"
        least = 0 if is_ours(noise) else -np.inf
        return _setting(one, what, value, least, positive=positive and is_ours(noise))

    if not is_survey(noise) or is_slot(noise.tested) or is_traced((one._values, noise.tested)):
        unsaid = isinstance(noise, Multinomial) and noise.tested is None
        noise = replace(noise, tested=0.0) if unsaid else noise
        return jax.tree.map_with_path(checked, noise, is_leaf=is_marked)
    tested, sums = _in_order(one, noise.tested), one
    if sample := isinstance(noise, Multinomial):
        seen = ~np.isnan(one._values)
        totals = np.where(seen.any(-2), np.nansum(one._values, -2), np.nan)[..., None, :]
        sums = one._with(_values=totals, _bands=("totals",))
        if tested is None:
            tested = PerReplicate(totals) if totals.ndim > 2 else totals

    def known(x: Any) -> Any:
        """It may be missing where the value is."""
        return np.where(np.isnan(x), _usual(x), x) if np.ndim(x) else x

    noise = replace(noise, tested=jax.tree.map(known, tested))
    noise = jax.tree.map_with_path(checked, noise, is_leaf=is_marked)
    values, tested = sums._values, one._as_values(tested)
    sums._refuse(values > tested, "That is more than were `tested`.")
    sums._refuse(np.isnan(tested) & ~np.isnan(values), "The number `tested` is missing there.")
    if not isinstance(noise, Binomial):
        sums._refuse((tested % 1 > 0) & (values >= 0), "The number `tested` there is not whole.")
    if sample and not one._out_of:
        fix = "More were `tested`. Add a band for the rest, or say what they were `out_of`."
        sums._refuse((values < tested) & seen.all(-2, keepdims=True), fix)
    return noise


def _in_order(one: Observed, value: Any) -> Any:
    """An entry of the parameters, which a table's setting names, may still have its labels."""
    labels = labels_of(value)[-1][1] if is_labelled(value) and value.ndim else None
    if not (labels and set(labels) & set(one._bands)):
        return value
    order = places_of(f"A setting of {one._name!r}", labels, one._bands, "the bands")
    return value.to_numpy()[..., order]


def _check_shape(one: Observed, what: str, shape: tuple[int, ...]) -> None:
    """Of one group's value for a setting."""
    count, bands = len(one._times), len(one._bands)
    shapes: list[tuple[int, ...]] = [(count,)]
    each = "one for each time"
    if bands and isinstance(one._noise, Multinomial) and what.startswith(("`tested`", "`conc")):
        shapes = [(1, count)]
    elif bands:
        shapes = [(bands,), (1, count), (bands, count)]
        each = f"one for each of its {bands} bands, or have shape (band, time)"
    if shape and shape not in shapes:
        raise InputError(
            f"{what} has shape {shape}, but must be one number or {each}. To vary it by data set, "
            "wrap it in jaxepi.PerReplicate."
        )


def with_checked_settings(series: Series, one: Observed, examples: dict[str, Any]) -> Series:
    """Check what needs the `examples` of the unknowns, or a function's distribution."""
    settings = dict(reporting=series.reporting, baseline=series.baseline)
    if series.noise and (is_ours(series.noise) or series.bands):
        settings |= vars(series.noise)
    for name, slot in settings.items():
        if is_slot(slot) and not isinstance(value := examples[slot.name], Schedule):
            _check_shape(one, f"`{name}` for {one._name!r}", np.shape(first_replicate(value)))
    if series.below is None or not series.noise.discrete:  # type: ignore[union-attr]
        return series
    limits = map_marked(np.asarray, series.below)
    if ((limits < 0) | (limits % 1 > 0) | (limits > _MOST_CENSORED)).any():
        raise InputError(
            f"`below` for the counts of {one._name!r} must be a whole number from 0 to "
            f"{_MOST_CENSORED:,}: the largest count that is censored."
        )
    return replace(series, terms=int(limits.max()) + 1)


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
    value = as_floats(what, _in_order(one, value))
    array = value.values if is_marked(value) else value
    _check_shape(one, what, array.shape[is_marked(value) :])
    wrong = not is_traced(array) and (array < least) | (array > most) | positive & (array == 0)
    if np.any(wrong):
        rule = f"lie from 0 to {most:g}" if most < np.inf else "be positive"
        raise InputError(f"{what} is {array[wrong][0]:g}, but must {rule}.")
    return value
