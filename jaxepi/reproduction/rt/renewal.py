"""The renewal method for each series in turn, laid out by the date of infection."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import ndimage, special
from threadpoolctl import threadpool_limits

from jaxepi.data import calendar
from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, warn, warn_of
from jaxepi.inference.rt.notes import Note, first_note, is_estimated, is_wide, spans, where
from jaxepi.observation.delays import lags_of, trimmed
from jaxepi.reproduction.rt.counts import (
    WEEK,
    Arrays,
    Estimated,
    Incidence,
    RtInputs,
    mark_revised,
    weekly_totals,
)
from jaxepi.reproduction.rt.hidden import (
    NO_WEEKDAY,
    Hidden,
    Renewal,
    hidden_series,
    renewal_problem,
)
from jaxepi.reproduction.rt.running_sums import future_sums
from jaxepi.results.base import tails
from jaxepi.runtime.blocks import Gathered, progress_bar

_TAIL = 1e-3  # Cut from the delay and the interval, since the work grows with their length.
_LONGEST = 250  # Days in those two together.
_FEWEST_COUNTS, _FEWEST_FOR_WEEKDAYS = 4, 21
_FEW_INFECTIONS = 0.2  # A day.
_TO_SHOW = 2.5  # The days after which a change in Rt shows in the infections, at most.
_GROWTH_RATES = np.sinh(np.linspace(-6, 6, 1201)) / 100


def by_infection(
    inputs: RtInputs, serial_interval: Any, delay: Any, weekday: bool | None, imported: Any
) -> Estimated:
    """On every day that the counts cover, with each count shared among its days."""
    cases, interval = inputs.cases, inputs.serial_interval(serial_interval)
    lags = np.ones(1) if delay is None else trimmed(lags_of("delay", delay), _TAIL)
    if weekday not in (None, True, False) or (weekday and cases.spacing != 1):
        raise InputError("`weekday` is True or False, and can be True only for daily counts.")
    days, first, last = _periods(cases)
    places = np.floor(calendar.days_since(np.datetime64("2001-01-01"), days)).astype(int) % WEEK
    model = Layout(interval._mixture(1.0), lags, first, last, places, weekday)
    if model.before > _LONGEST:
        raise InputError(
            f"The serial interval and the delay together reach {model.before:,} days, and the "
            f"renewal method takes {_LONGEST}. Check that they are in days, or use 'cori'."
        )
    counts = (incidence := Incidence.of(cases, inputs.revisions)).new
    weekly = weekly_totals(counts) if cases.spacing == 1 else np.zeros(counts.shape, bool)
    arrays, local = Gathered(len(counts)), counts
    arrays["cases"] = model.by_day(counts)
    if imported is None:
        seeds = _seeds(counts) * (cases.spacing == 1 and inputs.others is None) * ~weekly
        local, brought = counts - seeds, model.by_day(seeds)
    else:
        other = Incidence.of(inputs.aligned("imported", imported), inputs.revisions)
        brought = arrays["imported"] = model.by_day(other.new)
    inputs.warn_if_not_whole()
    show = inputs.progress if len(counts) > 1 else False
    # On bands this narrow, the threads of BLAS only wait for each other.
    with threadpool_limits(1), progress_bar("Estimating Rt", len(counts), show) as advance:
        for row in range(len(counts)):
            others = None if inputs.others is None else inputs.others[row]
            part = model.estimated(local[row], weekly[row], brought[row], others, inputs)
            arrays.put(range(row, row + 1), {name: np.asarray(x)[None] for name, x in part.items()})
            advance(1)
    unknown = np.isnan(arrays["cases"] + brought) & spans(arrays["cases"])
    arrays["note"][unknown & (arrays["note"] <= Note.IMPRECISE)] = Note.GAP
    if incidence.changed is not None:
        mark_revised(arrays["note"], model.by_day(incidence.changed) > 0)
    if incidence.falls is not None:
        arrays["fall"] = np.zeros(unknown.shape)
        arrays["fall"][:, first if cases.dated_by == "first" else last] = incidence.falls
    _warn(arrays, arrays.pop("converged"), cases.groups)
    if (backlogs := _backlogs(counts)).any():
        warn(
            f"A count is over ten times any near it {where(backlogs, cases.times, cases.groups)}. "
            "If it is a backlog, make it unknown, since Rt takes it for a burst of infections."
        )
    settings: dict[str, Any] = dict(serial_interval=interval._settings(), weekday=weekday)
    settings |= {} if delay is None else dict(delay=lags)
    settings |= {} if inputs.others is None else dict(nowcast=True)
    return Estimated(dict(arrays), settings, cases._with(times=days, spacing=1.0))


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


@dataclass(frozen=True)
class Layout:
    """What all series share.

    Attributes:
        members: Equally likely serial intervals, shape `(member, lag)`.
        first: The first day of each count.
        last: Its last day.
        weekdays: Of each day, from Monday.
    """

    members: np.ndarray
    delay: np.ndarray
    first: np.ndarray
    last: np.ndarray
    weekdays: np.ndarray
    by_weekday: bool | None

    @cached_property
    def interval(self) -> np.ndarray:
        return trimmed(self.members.mean(0), _TAIL)

    @property
    def before(self) -> int:
        """The days of infection that are needed before the first count."""
        return len(self.interval) + len(self.delay) - 1

    def by_day(self, counts: np.ndarray) -> np.ndarray:
        lengths = self.last - self.first + 1
        return np.repeat(counts / lengths, lengths, axis=-1)

    def problem(
        self, counts: np.ndarray, weekly: np.ndarray, imported: np.ndarray
    ) -> tuple[Renewal, np.ndarray, np.ndarray] | None:
        """The problem, the counts that it has, and their days in it. `None` if they are too few.

        `weekly` marks daily rows that hold a week's total, and `imported` is by day.
        """
        kept = ~np.isnan(counts) & (~weekly | (counts > 0))
        if not (cases := np.append(self.first[counts > 0], np.flatnonzero(imported > 0))).size:
            return None
        kept &= self.last >= cases.min() - WEEK  # Earlier zeros say nothing of Rt.
        if kept.sum() < _FEWEST_COUNTS or not (counts > 0).any():
            return None
        last, lengths = self.last[kept], np.where(weekly, WEEK, self.last - self.first + 1)[kept]
        lengths[0] = min(lengths[0], last[0] + 1)
        start = last[0] - lengths[0] + 1 - self.before
        places, days = last - start, last[-1] - start + 1
        values, periods = np.full(days, np.nan), np.zeros(days, int)
        values[places], periods[places] = counts[kept], lengths
        weekdays, daily = np.full(days, NO_WEEKDAY), lengths == 1
        if daily.sum() >= _FEWEST_FOR_WEEKDAYS if self.by_weekday is None else self.by_weekday:
            weekdays[places[daily]] = self.weekdays[last[daily]]
        brought = self._infected_elsewhere(imported, start + np.arange(days))
        problem = renewal_problem(values, periods, weekdays, brought, self.interval, self.delay)
        return problem, kept, places

    def _infected_elsewhere(self, imported: np.ndarray, days: np.ndarray) -> np.ndarray:
        """Moved back by the delay. Beyond their known days, they go on as they typically were."""
        if not (imported > 0).any():
            return np.zeros(len(days))
        known = np.flatnonzero(~np.isnan(imported))
        ends = np.median(imported[known[:WEEK]]), imported[known[-WEEK:]].mean()
        times = days[0] + np.arange(len(days) + len(self.delay))
        longer = np.interp(times, known, imported[known], *ends)
        return future_sums(longer, self.delay)[: len(days)]

    def guess(self, problem: Renewal, places: np.ndarray) -> np.ndarray:
        """Of each day's infections: the counts, moved back by the mean delay."""
        rows = problem.series.rows
        lengths = 1 if rows is None else (rows[places] >= 0).sum(1)
        middles = places - (lengths - 1) / 2 - self.delay @ np.arange(len(self.delay))
        return np.interp(np.arange(problem.days), middles, problem.series.values[places] / lengths)

    def estimated(
        self,
        counts: np.ndarray,
        weekly: np.ndarray,
        imported: np.ndarray,
        others: np.ndarray | None,
        inputs: RtInputs,
    ) -> dict[str, Any]:
        """One series' arrays. They are blank if it fails, so that it spoils no other."""
        day, none = np.arange(len(self.weekdays)), np.zeros((2, self.before, 1))
        hidden = Hidden(none, none, np.ones(1), np.full(WEEK, np.nan), np.nan, True)
        known, stated = ~np.isnan(counts), self.problem(counts, weekly, imported)
        last = self.last[known if stated is None else stated[1]].max(initial=-1)
        if stated is not None:
            problem, kept, places = stated
            if others is not None:
                others, drawn = np.full((others.shape[1], problem.days), np.nan), others
                others[:, places] = drawn[kept].T
            try:
                with np.errstate(all="ignore"):
                    hidden = hidden_series(problem, self.guess(problem, places), others)
            except np.linalg.LinAlgError:
                hidden = hidden._replace(converged=False)
        first, arrays = last + 1 - (hidden.means.shape[1] - self.before), {}
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            for name, values in self._summaries(hidden, inputs).items():
                arrays[name] = np.full((len(day), *values.shape[1:]), np.nan)
                arrays[name][first : last + 1] = values
        left = last - day - min(self.interval @ np.arange(len(self.interval)) / 2, _TO_SHOW)
        reported = np.interp(
            left, np.arange(-1, len(self.delay)), np.append(0, self.delay.cumsum())
        )
        sources = np.convolve(np.nan_to_num(imported), self.interval)[: len(day)]
        sources += arrays["infections"]
        arrays["note"] = first_note(
            day.shape,
            (Note.MISSING, day > last),
            (Note.NO_CASES, not (counts > 0).any()),
            (Note.TOO_EARLY, stated is None),
            (Note.MISSING, not hidden.converged and first > last),
            (Note.NO_CASES, day < first),
            (Note.PRIOR, sources < _FEW_INFECTIONS),
            (Note.LITTLE_DATA, reported < 0.5),
            (Note.PROVISIONAL, (reported < 0.9) | (day > last - WEEK)),
            (Note.IMPRECISE, is_wide(arrays["value"], arrays["sd"])),
        )
        own = dict(weekday=hidden.weekday, dispersion=hidden.dispersion, converged=hidden.converged)
        return arrays | own

    @cached_property
    def _euler_lotka(self) -> np.ndarray:
        """Log Rt at each of the growth rates: under the mean interval, and then each member."""
        own = [trimmed(x, _TAIL) for x in self.members if len(self.members) > 1]
        exponents = -np.outer(_GROWTH_RATES, np.arange(self.members.shape[1]))
        logs = [special.logsumexp(exponents[:, : len(x)], 1, x) for x in (self.interval, *own)]
        return -np.array(logs)

    def _summaries(self, hidden: Hidden, inputs: RtInputs) -> Arrays:
        (means, infections), (sds, spread) = (x[:, self.before :] for x in hidden[:2])
        weights, shares = hidden.weights, inputs.probabilities
        central, *members = self._euler_lotka
        ends = (0.5, *tails(inputs.level))
        logs = _quantiles(means, sds, weights, shares)
        middle = logs[:, [np.abs(np.subtract(shares, x)).argmin() for x in ends]]
        bands = dict(
            infections=np.exp(_quantiles(infections, spread, weights, ends)),
            growth_rate=np.interp(middle, central, _GROWTH_RATES),
        )
        if members:  # The counts fix the growth, so an uncertain interval widens Rt.
            low, high = (
                np.hstack([np.interp(x, central, member) for member in members])
                for x in (means - sds, means + sds)
            )
            means, sds = (low + high) / 2, np.maximum(high - low, 1e-9) / 2
            weights = np.tile(weights, len(members)) / len(members)
            logs = _quantiles(means, sds, weights, shares)
        each = np.exp(means + sds**2 / 2)
        value = each @ weights
        variance = (each**2 * np.expm1(sds**2) + (each - value[:, None]) ** 2) @ weights
        arrays = dict(value=value, sd=np.sqrt(variance), quantiles=np.exp(logs))
        for name, band in bands.items():
            arrays |= dict(zip((name, f"{name}_lower", f"{name}_upper"), band.T, strict=True))
        return arrays | dict(doubling_time=np.log(2) / arrays["growth_rate"])


def _quantiles(
    means: np.ndarray, sds: np.ndarray, weights: np.ndarray, shares: tuple[float, ...]
) -> np.ndarray:
    """Of mixtures of normals on `(day, component)`, by Newton's method on the probit scale."""
    wanted, centre = special.ndtri(shares), (means @ weights)[:, None]
    sd = np.sqrt((sds**2 + (means - centre) ** 2) @ weights)[:, None]
    points, means, inverse = centre + sd * wanted, means[:, None], 1 / sds[:, None]
    for turn in range(40):
        z = (points[..., None] - means) * inverse
        probit = special.ndtri(special.ndtr(z) @ weights)
        slope = (np.exp(-(z**2) / 2) * inverse) @ weights * np.exp(probit**2 / 2)
        move = np.clip((wanted - probit) / (slope * sd), -(0.8**turn), 0.8**turn)
        points += sd * move
        if not (abs(move) > 0.01).any():
            break
    return points


def _seeds(counts: np.ndarray) -> np.ndarray:
    """First cases that came at once, as from one exposure, and so have no source in the series.

    They are a count far above the next two, unless it is so a week later too, as batches are.
    """
    rows, first = np.arange(len(counts)), np.argmax(counts > 0, 1)
    padded = np.pad(counts, ((0, 0), (0, WEEK + 2)), constant_values=np.nan)
    now, later = (padded[rows, first + x + np.arange(3)[:, None]] for x in (0, WEEK))
    burst = (now[0] > 4 * now[1:].mean(0) + 1) & ~(later[0] > 2 * later[1:].mean(0) + 2)
    seeds = np.zeros(counts.shape)
    seeds[rows, first] = np.where(burst, now[0] - now[1:].mean(0), 0)
    return seeds


def _backlogs(counts: np.ndarray) -> np.ndarray:
    counts, others = np.nan_to_num(counts), np.arange(15)[None] != 7
    near = ndimage.maximum_filter(counts, footprint=others, mode="constant")
    return (counts > 10 * near + 50) & (near > 0)


def _warn(arrays: Arrays, converged: np.ndarray, groups: tuple[str, ...] | None) -> None:
    messages = {
        "The search for Rt did not converge{}, so do not rely on it. Look for a count that is far "
        "off, such as a backlog, and make it unknown.": ~converged,
        "The counts{} are more erratic than the noise allows, as when reports come in batches, so "
        "Rt is smoothed heavily. Sum them by week.": arrays["dispersion"] < 1,
    }
    arrays["note"][~converged[:, None] & is_estimated(arrays["note"])] = Note.UNCONVERGED
    for message, rows in messages.items():
        warn_of(rows, groups, message)
