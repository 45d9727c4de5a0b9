"""Rt in windows of rows, from a serial interval: Cori's method, and Wallinga and Teunis's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from jaxepi.data.calendar import is_date, label, read_times
from jaxepi.data.cases import Cases, warn_if_monthly
from jaxepi.errors import InputError, check_count, checked_number
from jaxepi.inference.rt.notes import (
    MANY_AT_THE_START,
    Note,
    first_note,
    is_estimated,
    is_wide,
    spans,
)
from jaxepi.reproduction.rt.counts import (
    TOO_MANY_FOR_CHANCE,
    WEEK,
    Arrays,
    Estimated,
    Incidence,
    RtInputs,
    mark_revised,
    weekly_totals,
)
from jaxepi.reproduction.rt.dispersion import Scatter, weekday_effects
from jaxepi.reproduction.rt.gamma_quantiles import gamma_quantiles, mixture_quantiles
from jaxepi.reproduction.rt.running_sums import Windows, bridged, delayed, future_sums, past_sums

_NOTICEABLE = 0.05
"""The share of the serial interval that may fall on unseen rows without a note."""

Window = int | Sequence[tuple[Any, Any]] | None

_IMPLAUSIBLE = 100  # Cases for each unit of infectiousness; no known disease comes near.
_SILENT = 3.0  # With less infectiousness, a window with no case cannot show that Rt is below 1.
_LONG = 200  # Rows, beyond which a third of them is enough for a test against Poisson.

_LEAST_PRESSURE = 1e-150  # Its square is still a float.
_SHARPEST = 1e24  # The shape of a gamma that stands for a certain value.


@dataclass(frozen=True)
class Renewal:
    """The settings of either method.

    Attributes:
        intervals: Equally likely serial intervals in rows, shape `(member, lag)`.
        mean_lag: Their mean, in rows. None of Cori's windows may end within it.
        probabilities: The quantiles wanted.
        daily: Whether the rows are days.
    """

    intervals: np.ndarray
    mean_lag: float
    windows: Windows
    probabilities: tuple[float, ...]
    daily: bool

    @property
    def interval(self) -> np.ndarray:
        return self.intervals.mean(0)

    @property
    def reach(self) -> int:
        """The lag within which all but a noticeable share of the interval lies."""
        return int(np.argmax(np.cumsum(self.interval) >= 1 - _NOTICEABLE))


@dataclass(frozen=True)
class Counts:
    """Local and imported cases, shape `(series, time)`, with gaps bridged.

    Attributes:
        local: The cases that need a source. Those in a series' first row count as imported.
        infectors: All cases.
        gaps: Where the local count is missing.
        any_gaps: Where either count is.
        first: The first row that has a count, shape `(series, 1)`; past the end if none has.
        last: The last such row.
    """

    local: np.ndarray
    infectors: np.ndarray
    gaps: np.ndarray
    any_gaps: np.ndarray
    first: np.ndarray
    last: np.ndarray

    @classmethod
    def of(
        cls, cases: np.ndarray, imported: np.ndarray | None, stand_ins: np.ndarray | None = None
    ) -> "Counts":
        """`stand_ins` take the place of the line across a gap, except where they are NaN."""
        absent, times, own = np.isnan(cases), np.arange(cases.shape[-1]), bridged(cases)
        first = np.where(absent.all(-1), len(times), absent.argmin(-1))[:, None]
        last = times[-1] - absent[:, ::-1].argmin(-1)[:, None]
        inside = (times >= first) & (times <= last)
        if stand_ins is not None:
            own = np.where(absent & ~np.isnan(stand_ins), stand_ins, own)
        infectors, any_gaps = own, absent & inside
        if imported is not None:
            infectors, any_gaps = own + bridged(imported), any_gaps | (np.isnan(imported) & inside)
        local = np.where(times == first, 0, own)
        return cls(local, infectors, absent & inside, any_gaps, first, last)

    def before(self, windows: Windows) -> np.ndarray:
        """Windows that begin too soon. A sliding one begins in the second row at the earliest."""
        return windows.starts < self.first + (windows.length is not None)

    def known(self, skipped: int) -> np.ndarray:
        """The rows that have a count, but for so many at the start."""
        times = np.arange(self.gaps.shape[1])
        return (times >= self.first + skipped) & (times <= self.last) & ~self.gaps

    def unseen_past(self, renewal: Renewal) -> np.ndarray:
        """Windows whose sources may well have come before the series."""
        # Cases so soon after the first can hardly be its own.
        rows = self.first + np.arange(max(round(renewal.mean_lag / 2), 1))
        opening = np.take_along_axis(self.infectors, np.minimum(rows, self.last), -1)
        opening = opening.sum(-1, keepdims=True, where=rows <= self.last)
        return (opening >= MANY_AT_THE_START) & (
            renewal.windows.starts < self.first + renewal.reach
        )


def cori(
    inputs: RtInputs,
    *,
    serial_interval: Any = None,
    window: Window = None,
    imported: Any = None,
    prior_mean: float = 5.0,
    prior_sd: float = 5.0,
    overdispersion: bool = True,
) -> Estimated:
    """The instantaneous reproduction number of Cori et al. (2013) and Thompson et al. (2019)."""
    mean, sd = checked_number("prior_mean", prior_mean), checked_number("prior_sd", prior_sd)
    if not isinstance(overdispersion, bool | np.bool_):
        raise InputError(f"`overdispersion` must be True or False, not {overdispersion!r}.")
    prior = (mean / sd) ** 2, mean / sd**2
    posterior = partial(_cori_posterior, prior=prior, overdispersion=overdispersion)
    estimated = _in_windows(posterior, inputs, serial_interval, window, imported)
    estimated.settings.update(prior_mean=mean, prior_sd=sd, overdispersion=bool(overdispersion))
    return estimated


def wallinga_teunis(
    inputs: RtInputs, *, serial_interval: Any = None, window: Window = None, imported: Any = None
) -> Estimated:
    """The case reproduction number of Wallinga & Teunis (2004)."""
    return _in_windows(_case_reproduction, inputs, serial_interval, window, imported)


def _in_windows(
    method: Callable[[Counts, Renewal], Arrays],
    inputs: RtInputs,
    serial_interval: Any,
    window: Window,
    imported: Any,
) -> Estimated:
    cases, interval = inputs.cases, inputs.serial_interval(serial_interval)
    windows, window = _windows(window, cases)
    members = interval._mixture(cases.spacing)
    mean_lag = float(members.mean(0) @ np.arange(members.shape[1]))
    if interval._given is None:  # A whole mean falls just short, as EpiEstim's cut tail makes it.
        mean_lag -= 1e-9
    renewal = Renewal(members, mean_lag, windows, inputs.probabilities, daily=cases.spacing == 1)
    own, brought = Incidence.of(cases, inputs.revisions), None
    warn_if_monthly(cases)
    inputs.warn_if_not_whole()
    if imported is not None:
        brought = Incidence.of(inputs.aligned("imported", imported), inputs.revisions)

    def work(rows: np.ndarray) -> Arrays:
        local = own.new[rows]
        weekly = weekly_totals(local) if renewal.daily else np.zeros(local.shape, bool)
        stand_ins, torn = None, np.zeros((), bool)
        if weekly.any() or np.isnan(local).any():
            torn = ~np.isnan(stand_ins := _among_batches(local))
            if own.bridge is not None:
                stand_ins = np.where(np.isnan(own.bridge[rows]), stand_ins, own.bridge[rows])
            stand_ins = np.where(weekly, np.nan_to_num(local), stand_ins)
        local[weekly] = np.nan
        part = method(Counts.of(local, brought.new[rows] if brought else None, stand_ins), renewal)
        if torn.any():
            part["note"][windows.sums(torn) > 0] = Note.MISSING
        if weekly.any():
            part["note"][windows.sums(weekly) > 0] = Note.WEEKLY_TOTALS
        for incidence in own, brought:
            if incidence and incidence.changed is not None:
                mark_revised(part["note"], windows.sums(incidence.changed[rows]) > 0)
        return part if windows.length else _at_ends(part, windows, len(cases))

    arrays = inputs.in_pieces(work, np.arange(len(own.new)), copies=len(members)) | own.arrays()
    if brought:
        arrays["imported"] = brought.new
    return Estimated(arrays, dict(serial_interval=interval._settings(), window=window), cases)


def _windows(window: Any, cases: Cases) -> tuple[Windows, Any]:
    """The windows in rows, and what to record of them."""
    if window is None:
        window = max(round(WEEK / cases.spacing), 1)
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


def _among_batches(new: np.ndarray) -> np.ndarray:
    """A line between the weeks' means, over each gap among reports in batches. Elsewhere NaN.

    A line between the gap's two ends would be far off, and so would a window with part of a batch.
    """
    lines, gaps = np.full(new.shape, np.nan), np.isnan(new) & spans(new)
    for row in np.flatnonzero(gaps.any(axis=1) & (new == 0).any(axis=1)):
        for first, stop in np.flatnonzero(np.diff(gaps[row], prepend=0, append=0)).reshape(-1, 2):
            weeks = new[row, max(first - WEEK, 0) : first], new[row, stop : stop + WEEK]
            if any((x == 0).sum() > 2 and np.nansum(x) >= TOO_MANY_FOR_CHANCE for x in weeks):
                ends = [np.nanmean(x) for x in weeks]
                lines[row, first:stop] = np.linspace(ends[0], ends[1], stop - first + 2)[1:-1]
    return lines


def _at_ends(part: Arrays, windows: Windows, length: int) -> Arrays:
    """Put each window's answer at its last row."""
    arrays = {name: values for name, values in part.items() if values.ndim == 1}
    for name, values in part.items():
        if name in arrays:
            continue
        blank = Note.NO_WINDOW if name == "note" else np.nan
        arrays[name] = np.full((len(values), length, *values.shape[2:]), blank, values.dtype)
        arrays[name][:, windows.ends] = values
    return arrays


def _cori_posterior(
    counts: Counts, renewal: Renewal, prior: tuple[float, float], overdispersion: bool
) -> Arrays:
    """The posterior of Rt in each window, under a gamma prior with this shape and rate.

    With `overdispersion` it is quasi-Poisson: the mean is the same, and the variance is larger.

    Returns:
        `value`, `sd` and `note`, shape `(series, window)`, and `quantiles` with one more axis.
    """
    windows, mean_lag = renewal.windows, renewal.mean_lag
    prior_shape, prior_rate = prior
    # A row with no count leaves the likelihood altogether: its cases and their expectation.
    seen = ~counts.gaps
    local = windows.sums(counts.local * seen)
    by_row = [past_sums(counts.infectors, w) * seen for w in renewal.intervals]
    pressures = np.stack([windows.sums(x) for x in by_row], axis=-1)
    shape, rates = prior_shape + local, prior_rate + pressures
    force, overdispersed = sum(by_row[1:], by_row[0]) / len(by_row), np.zeros(len(local), bool)
    if overdispersion:
        factors = _dispersion(counts, renewal, force, local)
        shape, rates = shape / factors, rates / factors[..., None]
    else:
        sound = counts.known(renewal.reach)
        overdispersed = Scatter.of(counts.local, force, sound, force.shape[1] <= _LONG).exceeds()
    certain = len(renewal.intervals) == 1
    if certain:
        pressure, scale = pressures[..., 0], 1 / rates[..., 0]
        mean, sd = shape * scale, np.sqrt(shape) * scale
    else:
        pressure, scales = pressures.mean(-1), 1 / rates
        mean = shape * scales.mean(-1)
        sd = np.sqrt(shape * (scales**2).mean(-1) + shape**2 * scales.var(-1))

    lost, patched = _gaps(counts, renewal)
    over = np.logical_and.accumulate(local[:, ::-1] == 0, -1)[:, ::-1]  # After the last case.
    notes = first_note(
        mean.shape,
        (Note.MISSING, (windows.ends < counts.first) | (windows.ends > counts.last)),
        (Note.TOO_EARLY, counts.before(windows) | (windows.ends - counts.first + 1 <= mean_lag)),
        (Note.MISSING, lost),
        (Note.NO_CASES, ~np.logical_or.accumulate(counts.infectors > 0, -1)[:, windows.ends]),
        (Note.NO_SOURCE, local > _IMPLAUSIBLE * pressure),
        (Note.PRIOR, (pressure < prior_rate) | (over & (prior_rate + pressure < _SILENT))),
        (Note.GAP, patched),
        (Note.UNSEEN_PAST, counts.unseen_past(renewal)),
        (Note.IMPRECISE, is_wide(mean, sd)),
        (Note.NOT_POISSON, overdispersed[:, None]),
    )
    if certain:
        quantiles = gamma_quantiles(shape, renewal.probabilities)
        quantiles *= scale[..., None]
    else:
        wanted = is_estimated(notes)
        quantiles = np.empty((*shape.shape, len(renewal.probabilities)))
        quantiles[wanted] = mixture_quantiles(shape[wanted], rates[wanted], renewal.probabilities)
    return dict(value=mean, sd=sd, quantiles=quantiles, note=notes, overdispersed=overdispersed)


def _dispersion(
    counts: Counts, renewal: Renewal, pressure: np.ndarray, local: np.ndarray
) -> np.ndarray:
    """The factor on the Poisson variance of each window's `local` cases."""
    windows, evened, shift = renewal.windows, pressure, 0.0
    if renewal.daily:
        effects, infectors = weekday_effects(counts.infectors, counts.known(0))
        if (effects != 1).any():
            evened = effects * past_sums(infectors, renewal.interval) * ~counts.gaps
            # What weekdays leave in the estimate, as where counts grow, is part of its error.
            plain, even = windows.sums(pressure), windows.sums(evened)
            shift = np.divide(plain - even, even, np.zeros(even.shape), where=even > 1)
    scatter = Scatter.of(counts.local, evened, counts.known(renewal.reach))
    return scatter.dispersion(local / windows.lengths) + local * np.round(shift, 9) ** 2


def _gaps(counts: Counts, renewal: Renewal) -> tuple[np.ndarray | bool, np.ndarray | bool]:
    """The windows that rest mostly on missing rows, and those that rest noticeably on them."""
    if not counts.any_gaps.any():
        return False, False
    windows, seen = renewal.windows, ~counts.gaps
    rows = windows.sums(seen)
    guessed = windows.sums(past_sums(counts.any_gaps.astype(float), renewal.interval) * seen)
    lost = (rows == 0) | (guessed > rows / 2)
    return lost, (rows < windows.lengths) | (guessed > _NOTICEABLE * rows)


def _case_reproduction(counts: Counts, renewal: Renewal) -> Arrays:
    """The mean number of later cases caused by each case in a window.

    The sd is that over all trees of who infected whom, in closed form. The quantiles are those of
    a gamma with that mean and sd. The arrays are as for `_cori_posterior`.
    """
    windows = renewal.windows
    subjects = counts.infectors * ~counts.gaps
    size = windows.sums(subjects)
    # The law of total variance over the serial intervals, by Welford's updates.
    offspring, variance = np.zeros(size.shape), np.zeros(size.shape)
    for done, interval in enumerate(renewal.intervals, 1):
        expected, within = _offspring(counts, subjects, interval, windows)
        step = expected - offspring
        offspring += step / done
        variance += (within + step * (expected - offspring)) / len(renewal.intervals)
    divisor = np.where(size > 0, size, 1)
    mean, sd = offspring / divisor, np.sqrt(variance) / divisor
    shape = np.divide(mean**2, sd**2, np.full(mean.shape, _SHARPEST), where=sd**2 > 0)
    shape = np.clip(shape, 1e-300, _SHARPEST)
    quantiles = gamma_quantiles(shape, renewal.probabilities)
    quantiles *= (mean / shape)[..., None]

    def share_on(rows: np.ndarray) -> np.ndarray:
        """The share of the window's serial intervals that falls on these rows."""
        return windows.sums(subjects * future_sums(rows.astype(float), renewal.interval)) / divisor

    guessed = share_on(counts.gaps) if counts.gaps.any() else np.zeros(size.shape)
    holed = windows.sums(counts.any_gaps) > 0
    notes = first_note(
        mean.shape,
        (Note.MISSING, (windows.ends < counts.first) | (windows.ends > counts.last)),
        (Note.TOO_EARLY, counts.before(windows)),
        (Note.MISSING, (guessed > 0.5) | (holed & (size == 0))),
        (Note.NO_CASES, size == 0),
        (Note.CENSORED, share_on(np.arange(subjects.shape[-1]) <= counts.last) < 1 - _NOTICEABLE),
        (Note.GAP, holed | (guessed > _NOTICEABLE)),
        (Note.UNSEEN_PAST, counts.unseen_past(renewal)),
        # The trees leave out the chance in how many each case infects, which rules for few cases.
        (Note.IMPRECISE, is_wide(mean, np.sqrt(np.maximum(mean, 1) / divisor))),
    )
    return dict(value=mean, sd=sd, quantiles=quantiles, note=notes)


def _offspring(
    counts: Counts, subjects: np.ndarray, interval: np.ndarray, windows: Windows
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the number of cases whose infector is in each window.

    Each later case picks its infector there with some probability p, so these are Σp and
    Σp − Σp². The square expands over pairs of rows in the window, taken by their distance.
    """
    pressure = past_sums(counts.infectors, interval)
    inverse = np.divide(1, pressure, np.zeros(pressure.shape), where=pressure > _LEAST_PRESSURE)
    mean = windows.sums(subjects * future_sums(counts.local * inverse, interval))
    squared, squares = counts.local * inverse**2, np.zeros(mean.shape)
    for apart in range(min(windows.lengths.max(), len(interval))):
        both = future_sums(squared, interval[apart:] * interval[: len(interval) - apart])
        pairs = windows.sums(subjects * delayed(subjects, apart) * both, skip=apart)
        squares += 2 * pairs if apart else pairs
    variance = mean - squares
    return mean, np.where(variance > 1e-13 * mean, variance, 0)  # Less is rounding error.
