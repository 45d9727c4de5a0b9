"""The renewal method for each series in turn, laid out by the date of infection."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage, special
from threadpoolctl import threadpool_limits

from jaxepi.data import calendar
from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, warn, warn_of
from jaxepi.inference.rt.notes import Note, first_note, is_estimated, is_wide, spans, where
from jaxepi.observation.delays import lags_of, trimmed
from jaxepi.random.streams import seed_of
from jaxepi.reproduction.rt.counts import Arrays, Estimated, Incidence, RtInputs, weekly_totals
from jaxepi.reproduction.rt.hidden import Hidden, Renewing, Reported, hidden_draws
from jaxepi.results.base import tails
from jaxepi.runtime.blocks import progress_bar

_DRAWS = 2000
_TAIL = 1e-3  # Cut from the delay and the interval, since the work grows with their length.
_LONGEST = 250  # Days in those two together.
_FEWEST_COUNTS, _FEWEST_FOR_WEEKDAYS = 4, 21
_FEW_INFECTIONS = 0.2  # A day.


def by_infection(
    inputs: RtInputs, serial_interval: Any, delay: Any, weekday: bool | None, key: Any
) -> Estimated:
    """On every day that the counts cover, with each count shared among its days."""
    cases, interval = inputs.cases, inputs.serial_interval(serial_interval)
    members, lags = interval._mixture(1.0), np.ones(1) if delay is None else lags_of("delay", delay)
    model = Renewing(None, trimmed(members.mean(0), _TAIL), trimmed(lags, _TAIL))  # type: ignore[arg-type]
    if model.before > _LONGEST:
        raise InputError(
            f"The serial interval and the delay together reach {model.before:,} days, and the "
            f"renewal method takes {_LONGEST}. Check that they are in days, or use 'cori'."
        )
    if weekday not in (None, True, False) or (weekday and cases.spacing != 1):
        raise InputError("`weekday` is True or False, and can be True only for daily counts.")
    incidence, (days, first, last) = Incidence.of(cases, inputs.revisions), _periods(cases)
    inputs.warn_if_not_whole()
    places = np.floor(calendar.days_since(np.datetime64("2001-01-01"), days)).astype(int) % 7
    seed, parts = seed_of(key), []
    show = inputs.progress if len(incidence.new) > 1 else False
    # On bands this narrow, the threads of BLAS only wait for each other.
    with threadpool_limits(1), progress_bar("Estimating Rt", len(incidence.new), show) as advance:
        for row, counts in enumerate(incidence.new):
            others = None if inputs.others is None else inputs.others[row]
            seen = _known(Reported(counts, first, last, places[first], others), cases, weekday)
            own = replace(model, seen=seen)
            parts.append(_estimated(own, len(days), members, inputs, np.random.default_rng(seed)))
            advance(1)
    arrays = {name: np.stack([part[name] for part in parts]) for name in parts[0]}
    arrays["cases"] = np.repeat(incidence.new / (last - first + 1), last - first + 1, axis=1)
    unknown = np.isnan(arrays["cases"]) & spans(arrays["cases"])
    arrays["note"][unknown & (arrays["note"] <= Note.IMPRECISE)] = Note.GAP
    _warn(arrays, arrays.pop("converged"), cases.groups)
    if (backlogs := _backlogs(incidence.new)).any():
        warn(
            f"A count is over ten times any near it {where(backlogs, cases.times, cases.groups)}. "
            "If it is a backlog, make it unknown, since Rt takes it for a burst of infections."
        )
    settings = dict(serial_interval=interval._settings(), delay=model.delay, weekday=weekday)
    settings |= dict(seed=seed, nowcast=inputs.others is not None)
    return Estimated(arrays, settings, cases._with(times=days, spacing=1.0))


def _periods(cases: Cases) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every day that the counts cover, and each count's first and last among those."""
    if cases.spacing % 1 and cases.spacing != calendar.MONTH:
        raise InputError(
            f"The renewal method needs counts of whole days, not of {cases.spacing:g}. Sum them."
        )
    origin = cases.times[0] if calendar.is_date(cases.times) else None
    times = calendar.days_since(origin, cases.times)
    if cases.dated_by == "first":
        ends = calendar.days_since(origin, calendar.period_ends(cases.times[-1:], cases.spacing))
        edges = np.append(times, ends)
    else:
        edges = np.append(times[0] - round(cases.spacing), times) + 1
    places = np.round(edges - edges[0]).astype(int)
    return calendar.as_given(edges[0] + np.arange(places[-1]), origin), places[:-1], places[1:] - 1


def _known(seen: Reported, cases: Cases, weekday: bool | None) -> Reported:
    """Without what is unknown, or long before the first case."""
    kept, first, daily = ~np.isnan(seen.values), seen.first, cases.spacing == 1
    weekly = weekly_totals(seen.values[None])[0] if daily else np.zeros_like(kept)
    kept &= ~weekly | (seen.values > 0)
    kept &= seen.last >= seen.first[np.argmax(seen.values > 0)] - 7
    weekday = (
        daily and (kept & ~weekly).sum() >= _FEWEST_FOR_WEEKDAYS if weekday is None else weekday
    )
    seen = seen._replace(
        first=np.where(weekly, np.maximum(first - 6, 0), first),
        weekdays=np.where(bool(weekday) & ~weekly, seen.weekdays, -1),
    )
    return Reported._make(None if x is None else x[kept] for x in seen)


def _estimated(
    model: Renewing, days: int, members: np.ndarray, inputs: RtInputs, random: np.random.Generator
) -> dict[str, Any]:
    seen, day = model.seen, np.arange(days)
    hidden = _hidden(model, random)
    first, last = (seen.first[0], seen.last[-1]) if len(seen.values) else (0, -1)
    inside = (day >= first) & (day <= last)

    def laid_out(values: np.ndarray) -> np.ndarray:
        daily = np.full((days, *values.shape[1:]), np.nan)
        daily[inside] = values[hidden.before :] if len(values) else np.nan
        return daily

    log_rt, growth = _under_each_interval(hidden, model.interval, members)
    rt, ends = np.exp(log_rt), (0.5, *tails(inputs.level))
    arrays = dict(value=rt.mean(1), sd=rt.std(1), quantiles=_quantiles(rt, inputs.probabilities))
    bands = dict(infections=np.exp(_quantiles(hidden.log_infections, ends)))
    for name, band in (bands | dict(growth_rate=_quantiles(growth, ends))).items():
        arrays |= dict(zip((name, f"{name}_lower", f"{name}_upper"), band.T, strict=True))
    arrays = {name: laid_out(x) for name, x in arrays.items()}
    with np.errstate(divide="ignore"):
        arrays["doubling_time"] = np.log(2) / arrays["growth_rate"]
    left = (last - day - model.interval @ np.arange(len(model.interval)) / 2).astype(float)
    reported = np.interp(left, np.arange(-1, len(model.delay)), np.append(0, model.delay.cumsum()))
    arrays["note"] = note = first_note(
        day.shape,
        (Note.MISSING, day > last),
        (Note.NO_CASES, (day < first) | ~(seen.values > 0).any()),
        (Note.TOO_EARLY, len(seen.values) < _FEWEST_COUNTS),
        (Note.MISSING, np.isnan(arrays["value"])),
        (Note.PRIOR, arrays["infections"] < _FEW_INFECTIONS),
        (Note.LITTLE_DATA, reported < 0.5),
        (Note.PROVISIONAL, (reported < 0.9) | (day > last - 7)),
        (Note.IMPRECISE, is_wide(arrays["value"], arrays["sd"])),
    )
    converged = hidden.converged or (not is_estimated(note).any() and not _is_enough(seen))
    return arrays | dict(weekday=hidden.weekday, dispersion=hidden.dispersion, converged=converged)


def _is_enough(seen: Reported) -> bool:
    return len(seen.values) >= _FEWEST_COUNTS and bool((seen.values > 0).any())


def _hidden(model: Renewing, random: np.random.Generator) -> Hidden:
    """With no days if there is no estimate, so that one bad series spoils no other."""
    seen, none = model.seen, np.zeros((0, _DRAWS))
    if _is_enough(seen):
        moved = seen._replace(first=seen.first - seen.first[0], last=seen.last - seen.first[0])
        try:
            with np.errstate(all="ignore"):
                return hidden_draws(replace(model, seen=moved), _DRAWS, random)
        except (np.linalg.LinAlgError, ValueError):
            pass
    return Hidden(none, none, 0, np.full(7, np.nan), np.nan, False)


def _under_each_interval(
    hidden: Hidden, interval: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Log Rt and the growth rate. The counts fix the growth, so an uncertain interval widens Rt."""
    rates = np.sinh(np.linspace(-6, 6, 1201)) / 100

    def log_rt(lags: np.ndarray) -> np.ndarray:
        return -special.logsumexp(-np.outer(rates, np.arange(len(lags))), 1, lags)

    growth, widened = np.interp(hidden.log_rt, log_rt(interval), rates), hidden.log_rt.copy()
    for index, member in enumerate(members if len(members) > 1 else ()):
        draws = np.s_[:, index :: len(members)]
        widened[draws] = np.interp(growth[draws], rates, log_rt(trimmed(member, _TAIL)))
    return widened, growth


def _quantiles(draws: np.ndarray, shares: tuple[float, ...]) -> np.ndarray:
    return np.quantile(draws, shares, 1).T if len(draws) else np.zeros((0, len(shares)))


def _backlogs(counts: np.ndarray) -> np.ndarray:
    counts, others = np.nan_to_num(counts), np.arange(15)[None] != 7
    near = ndimage.maximum_filter(counts, footprint=others, mode="constant")
    return (counts > 10 * near + 50) & (near > 0)


def _warn(arrays: Arrays, converged: np.ndarray, groups: tuple[str, ...] | None) -> None:
    messages = {
        "The search for Rt did not converge{}, so do not rely on it. Look for a count that is far "
        "off, such as a backlog, and make it unknown.": ~converged,
        "The counts{} are more erratic than chance allows, as when reports come in batches, so Rt "
        "is smoothed heavily. Sum them by week.": arrays["dispersion"] < 1,
    }
    arrays["note"][~converged[:, None] & is_estimated(arrays["note"])] = Note.UNCONVERGED
    for message, rows in messages.items():
        warn_of(rows, groups, message)
