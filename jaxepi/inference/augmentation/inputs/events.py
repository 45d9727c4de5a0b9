"""What is known of each flow's events, laid out on one grid of days with the known totals."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np

from jaxepi.data import calendar
from jaxepi.data.accepting import as_cases
from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, check_count, check_names
from jaxepi.inference.augmentation.posterior import Record, stoichiometry
from jaxepi.models.free import is_prior
from jaxepi.models.model import Model
from jaxepi.models.roles import roles

MEANINGS = ("at-random", "lower-bound")
_MOST_DAYS = 20_000


@dataclass(frozen=True, eq=False)
class Events:
    """A series for `reconstruct` in which some or all of the events have no date.

    Args:
        dated: The events with a date, as daily `Cases`, a Series or an array of shape `(day,)`.
            NaN marks a day on which nothing was recorded. The default is none.
        total: How many events there were, dated or not, if that is known.
        missing: `"at-random"` if each event lost its date independently of the others. That needs
            a `total`, a final size or `reporting`. `"lower-bound"` asks only that each day has at
            least its dated events.
        reporting: The probability that an event is reported: a number or a NumPyro prior.
        undated_on: The days or dates on which undated events can lie, or a `slice(first, last)`
            that includes both ends and may leave either open. The default is every day from the
            first row of `dated` on.
    """

    dated: Any = None
    _: KW_ONLY
    total: int | None = None
    missing: str = "at-random"
    reporting: Any = None
    undated_on: Any = None

    def __post_init__(self) -> None:
        check_names("meaning of `missing`", [self.missing], MEANINGS)
        if self.total is not None:
            check_count("total", whole(self.total), least=0)
        if self.reporting is None:
            return
        if self.dated is None or self.missing != "at-random":
            raise InputError(
                "`reporting` says that the dated events are a random sample of all events. Give "
                "`dated`, and leave `missing` as 'at-random'."
            )
        known = isinstance(self.reporting, Real) and 0 < float(self.reporting) <= 1
        if not (known or is_prior(self.reporting) or isinstance(self.reporting, str)):
            raise InputError(
                f"`reporting` must be above 0 and at most 1, or a prior such as Beta(8, 2), not "
                f"{self.reporting!r}."
            )


def whole(value: Any) -> Any:
    """A float such as 316.0 as an integer. Anything else is left for the check that follows."""
    scalar = value.item() if getattr(value, "shape", None) == () else value
    return int(scalar) if isinstance(scalar, float) and scalar.is_integer() else scalar


@dataclass(frozen=True)
class Days:
    """The outbreak's days: the model's time of the first, their number, and the date of time 0."""

    first: float
    count: int
    origin: np.datetime64 | None

    @property
    def times(self) -> np.ndarray:
        return self.first + np.arange(float(self.count))

    def label(self, index: int) -> str:
        text = calendar.label(calendar.as_given(self.first + index, self.origin)[()])
        return f"day {text}" if self.origin is None else text

    def index(self, what: str, times: Any) -> np.ndarray:
        """How many days after the first each of these days or dates is."""
        found = calendar.days_since(self.origin, calendar.read_times(what, times)) - self.first
        if not np.allclose(found, np.round(found), rtol=0, atol=1e-6):
            raise InputError(f"`{what}` must be whole days from the start, {self.label(0)}.")
        return np.round(found).astype(int)


@dataclass(frozen=True)
class Knowledge:
    """All that the data say.

    Attributes:
        sums: Each row weighs the flows' totals, shape `(sum, flow)`.
        values: What each of those sums is.
        totals: Each flow's own total where the sums settle it, else NaN.
        labels: What messages call each flow's series.
    """

    days: Days
    record: Record
    sums: np.ndarray
    values: np.ndarray
    totals: np.ndarray
    labels: list[str]


def gather(
    model: Model,
    initial: np.ndarray,
    events: Mapping[str, Any],
    start: Any,
    final_size: int | None,
    finished: bool,
    first_day: float = 0.0,
) -> Knowledge:
    """`first_day` is the model's time at a `start` that is a date."""
    if not isinstance(events, Mapping):
        raise InputError("`events` must map flows to their series, as in dict(recovery=counts).")
    check_names("flow", events, model.flows)
    days, series, bare = lay_days(events, start, first_day)
    rows = [
        _row(name, events.get(name), series.get(name), name in bare, days) for name in model.flows
    ]
    dated, is_open, sampled, watched = map(np.array, zip(*rows, strict=True))
    labels = [_label(name, series.get(name)) for name in model.flows]
    infected = roles(model).infected if finished or final_size is not None else ()
    sums, values = _known_sums(model, initial, events, final_size, infected, finished)
    totals = _settled(model, sums, values, dated.sum(1), is_open.sum(1) == 0)
    for index, name in enumerate(model.flows):
        known = events.get(name)
        at_random = isinstance(known, Events) and known.missing == "at-random" and name in series
        if at_random and known.reporting is None and np.isnan(totals[index]):  # type: ignore[union-attr]
            raise InputError(
                f"Nothing says how many events of the series {labels[index]} have no date. Give "
                "their total, their reporting probability, or the final size if it settles them. "
                "If all are dated, give the counts without jaxepi.Events."
            )
    is_open &= (totals != dated.sum(1))[:, None]
    record = Record(dated, is_open, sampled, watched, sums.any(0))
    return Knowledge(days, record, sums, values, totals, labels)


def lay_days(
    events: Mapping[str, Any], start: Any, first_day: float
) -> tuple[Days, dict[str, Cases], list[str]]:
    """The days, each flow's dated events, and the flows whose counts came with no times."""
    given = {name: e.dated if isinstance(e, Events) else e for name, e in events.items()}
    series = {name: _daily(name, counts) for name, counts in given.items() if counts is not None}
    if not series:
        raise InputError("No series has dates. Give the daily counts of at least one flow.")
    bare = [name for name in series if is_bare(given[name])]
    series |= {name: _from(start, series[name]) for name in series if name not in bare}
    return _days(series, bare, start, first_day), series, bare


def _label(flow: str, cases: Cases | None) -> str:
    return (
        repr(flow) if cases is None or cases.name in ("cases", flow) else f"{cases.name!r} ({flow})"
    )


def _from(start: Any, cases: Cases) -> Cases:
    """Without the rows before `start`, which must be empty."""
    if start is None or calendar.is_date(start) != calendar.is_date(cases.times):
        return cases
    early = cases.times < _one_time(start)[0]
    if (wrong := early & (cases.counts > 0)).any() or early.all():
        raise InputError(
            f"The series {cases.name!r} has counts on {calendar.label(cases.times[wrong.argmax()])}"
            f", before the start, {calendar.label(_one_time(start)[0])}. Start earlier."
        )
    return cases._with(counts=cases.counts[~early], times=cases.times[~early])


def is_bare(counts: Any) -> bool:
    return isinstance(counts, list | tuple | np.ndarray | jax.Array)


def _daily(name: str, counts: Any) -> Cases:
    cases = as_cases(counts)
    if cases.groups is not None or cases.spacing != 1:
        raise InputError(
            f"The series {name!r} must be one count a day, since the model steps by days. It has "
            + (
                "several groups. Choose one."
                if cases.groups
                else f"one each {cases.spacing:g} days. Use jaxepi.sample with method='binomial', "
                "or `jaxepi fit --method binomial --bayes`."
            )
        )
    cases = cases.incidence(revisions="error") if cases.cumulative else cases
    counts = np.nan_to_num(cases.counts)
    if (wrong := (counts < 0) | (counts != np.round(counts)) | (counts >= 2**31)).any():
        index = int(np.argmax(wrong))
        day = ("" if calendar.is_date(cases.times) else "day ") + calendar.label(cases.times[index])
        raise InputError(
            f"The series {name!r} has {counts[index]:g} on {day}. Counts of events are whole "
            "numbers from 0 up. Correct it, or leave it blank."
        )
    return cases


def _days(series: Mapping[str, Cases], bare: list[str], start: Any, first_day: float) -> Days:
    """Bare arrays have no times of their own, and begin at the start."""
    timed = [cases.times for name, cases in series.items() if name not in bare]
    if len({calendar.is_date(times) for times in timed}) > 1:
        raise InputError("Some series have dates and some have days. Give all the same way.")
    if timed:
        line = calendar.timeline(np.unique(np.concatenate(timed)), start)
    else:
        line = calendar.timeline(np.zeros(1) if start is None else _one_time(start), None)
    lengths = [len(series[name]) for name in bare]
    count = max([round(line.times[-1] - line.start) + 1, *lengths])
    if not 2 <= count <= _MOST_DAYS:
        raise InputError(
            f"From `start` to the last count is {count:,} day(s), but it must be 2 to "
            f"{_MOST_DAYS:,}. Check `start` and the dates."
        )
    if line.origin is None:
        return Days(line.start, count, None)
    origin: Any = calendar.as_given(-first_day, line.origin)[()]
    return Days(first_day, count, origin)


def _one_time(start: Any) -> np.ndarray:
    times = np.ravel(calendar.read_times("start", start))
    if len(times) != 1:
        raise InputError(f"`start` must be one day or date, not {start!r}.")
    return times


def _row(name: str, given: Any, cases: Cases | None, bare: bool, days: Days) -> tuple:
    """One flow's dated, open, sampled and watched days."""
    counts, first = np.full(days.count, np.nan), 0
    if cases is not None:
        first = 0 if bare else int(days.index(f"the times of {name}", cases.times)[0])
        counts[first : first + len(cases)] = cases.counts
    dated, begun = np.nan_to_num(counts), np.arange(days.count) >= first
    none = np.zeros(days.count, bool)
    if not isinstance(given, Events):
        return dated, begun & np.isnan(counts), 0 * dated, none
    is_open = begun if given.undated_on is None else _named_days(given.undated_on, days)
    if given.reporting == 1:
        return dated, is_open & np.isnan(counts), 0 * dated, none
    watched = none if given.reporting is None else ~np.isnan(counts)
    return dated, is_open, dated * (given.missing == "at-random"), watched


def _named_days(named: Any, days: Days) -> np.ndarray:
    index = np.arange(days.count)
    if not isinstance(named, slice):
        if np.asarray(named).dtype == bool:
            raise InputError("`undated_on` takes days or dates, not a mask. Give `times[mask]`.")
        return np.isin(index, days.index("undated_on", named))
    if named.step is not None:
        raise InputError("A slice for `undated_on` takes no step. List the days instead.")
    first = 0 if named.start is None else days.index("undated_on", named.start)
    last = days.count if named.stop is None else days.index("undated_on", named.stop)
    return (index >= first) & (index <= last)


def _known_sums(
    model: Model,
    initial: np.ndarray,
    events: Mapping[str, Any],
    final_size: int | None,
    infected: tuple[str, ...],
    finished: bool,
) -> tuple[np.ndarray, np.ndarray]:
    known: list[tuple[Any, float]] = [
        ([flow == name for flow in model.flows], whole(given.total))
        for name, given in events.items()
        if isinstance(given, Events) and given.total is not None
    ]
    where = [model.compartments.index(name) for name in infected]
    if final_size is not None:
        check_count("final_size", whole(final_size))
        if not initial[where].sum() <= final_size:
            raise InputError(
                f"The final size, {final_size}, is less than the {initial[where].sum():g} infected "
                "at the start. It counts them too."
            )
        infections = [flow.new_infection for flow in model.flows.values()]
        known.append((infections, final_size - initial[where].sum()))
    if finished:
        known += [(stoichiometry(model)[c], -initial[c]) for c in where]
    sums = np.array([weights for weights, _ in known], float).reshape(-1, len(model.flows))
    return sums, np.array([value for _, value in known], float)


def _settled(
    model: Model, sums: np.ndarray, values: np.ndarray, dated: np.ndarray, complete: np.ndarray
) -> np.ndarray:
    """The totals that follow one by one from the sums, and then from the complete series."""
    totals = np.full(len(model.flows), np.nan)
    for use_complete in (False, True):
        totals = np.where(np.isnan(totals) & complete & use_complete, dated, totals)
        for _ in totals:
            for weights, value in zip(sums, values, strict=True):
                if len(unknown := np.flatnonzero(np.isnan(totals) & (weights != 0))) == 1:
                    totals[unknown] = (value - np.nansum(weights * totals)) / weights[unknown]
    return totals
