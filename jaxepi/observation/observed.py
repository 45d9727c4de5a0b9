"""A series of observations, and the part of the model that it measures."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.data import calendar
from jaxepi.data.accepting import as_cases
from jaxepi.data.cases import Cases
from jaxepi.errors import InputError, checked_number, warn
from jaxepi.models.declaration import as_tuple
from jaxepi.models.free import is_prior
from jaxepi.observation.delays import Delay, lags_of
from jaxepi.observation.noise import (
    BetaBinomial,
    Binomial,
    BuiltInNoise,
    FromFunction,
    Multinomial,
    Noise,
    Tested,
)
from jaxepi.runtime.batching import PerReplicate, is_marked, map_marked
from jaxepi.runtime.traces import Function
from jaxepi.runtime.tracing import is_traced

Names = str | Sequence[str]
Bands = Mapping[str, Names]

DECIMALS = 9  # Times that agree this far are one time.
SETTINGS = ("_reporting", "_noise", "_baseline", "_delay", "_pipeline", "_weekday", "_below")


class Observed:
    """Data to compare with a model. Give one of `prevalence`, `incidence` and `cumulative`.

    Several names are summed. `reporting`, `baseline` and the noise's settings may be unknowns.
    A pandas object among them is matched to the groups, the bands or the times by its labels.

    A table has a band for each column: some strata, with `by`, or some flows or compartments, as in
    `incidence=dict(alpha="to_a", delta="to_b")`. Each of those settings is then one value, one for
    each band, or has shape `(band, time)`. Results have a series for each band.

    Args:
        values: Shape `(time,)`, or `(dataset, time)` for many fits at once; or `Cases`, or a
            pandas Series. NaN is a missing value. A table is `Cases` with groups, a DataFrame
            with a row for each time, or has shape `([dataset,] band, time)`.
        times: Increasing days or dates, shape `(time,)`. The default is the times that `values`
            carries, or else days 0, 1, 2, and so on.
        prevalence: The compartment whose size was observed. Or a JAX function `(t, x, p)` of the
            state, as a rate is, such as a concentration. Over strata, what it gives is summed.
        incidence: The flow whose new cases were observed, in the `period` up to each time.
        cumulative: The flow whose running total was observed.
        noise: Such as `Poisson()`, or a function `(mean, p)` that gives a NumPyro distribution, or
            a `Noise` of your own. Least squares needs none.
        reporting: The fraction that is reported: one number, one for each time, or a schedule
            over the times of the reports. The default is 1.
        delay: From the flow to its report: a `Delay`, the probabilities of 0, 1, 2, ... days, or a
            SciPy or NumPyro distribution. The times must be whole days apart. For a prevalence
            it weighs the past days, as a profile of shedding does.
        pipeline: With a delay, the people a day along the flow before the start, whose reports
            are still to come. By default it is an unknown if the first counts come too soon for
            the delay, and otherwise none. For a prevalence it is the level before the start, which
            by default is that at the start.
        weekday: Whether to estimate a factor for each day of the week, with a mean of 1. Or the
            seven factors, from Monday; without dates, from day 0.
        period: The days that each count of new cases covers. The default is the spacing of `Cases`,
            and otherwise `"gap"`: the time since the count before, and for the first count as long
            as the second. A Series that lacks a few of its rows keeps its spacing, with a warning.
        baseline: The running total at the start. The default is the value observed then, or 0.
        stratum: The label or labels to count on each axis, such as `dict(age="child")`. The
            default is the sum over all strata.
        name: A name for tables and plots. The default is what was observed.
        by: The axis whose strata are the table's bands, such as `"age"`. Groups that are named as
            strata need none. A band may be a range that covers several, as `"0-9"` does `"0-4"`
            and `"5-9"`. Or list those: `dict(age=dict(young=["child", "teen"]))`.
        out_of: The flows or compartments of which it is a share. The values are the positives
            among those `tested` under a binomial or multinomial noise, and otherwise proportions.
        below: A limit of detection. Of a value at or under it, only that is known, and results
            show it at the limit.
    """

    def __init__(
        self,
        values: Any,
        times: Any = None,
        *,
        prevalence: Names | Bands | Callable[[Any, Any, Any], Any] | None = None,
        incidence: Names | Bands | None = None,
        cumulative: Names | Bands | None = None,
        noise: Noise | Callable[[Any, Any], Any] | None = None,
        reporting: Any = None,
        period: float | Literal["gap"] | None = None,
        baseline: Any = None,
        stratum: Mapping[str, Any] | None = None,
        name: str | None = None,
        delay: Any = None,
        pipeline: Any = None,
        weekday: Any = False,
        by: str | Mapping[str, Bands] | None = None,
        out_of: Names | None = None,
        below: Any = None,
    ) -> None:
        kinds = dict(prevalence=prevalence, incidence=incidence, cumulative=cumulative)
        given = [(kind, names) for kind, names in kinds.items() if names]
        if len(given) != 1 or isinstance(given[0][1], bool):
            raise InputError(
                "Say what was observed with exactly one of prevalence='I' (a compartment), "
                "incidence='infection' or cumulative='infection' (a flow)."
            )
        self._kind = given[0][0]
        self._measure(given[0][1], by, isinstance(noise, Multinomial))
        self._out_of, self._below = as_tuple(out_of or ()), below
        self._stratum = {axis: as_tuple(labels) for axis, labels in (stratum or {}).items()}
        within = [str(label) for labels in self._stratum.values() for label in labels]
        total = ["total"] * (self._kind == "cumulative")
        what = "+".join(map(str, self._parts)) or self._kind
        self._name = name or " ".join([what, *within, *total])
        if callable(noise) and not (isinstance(noise, Noise | type) or is_prior(noise)):
            noise = FromFunction(Function(noise))
        self._noise: Any = noise
        self._reporting, self._baseline = reporting, baseline
        self._delay, self._pipeline = delay, pipeline
        switch = isinstance(weekday, bool | np.bool_)
        self._weekday = (bool(weekday) or None) if switch else weekday
        self._period: Any = calendar.in_days("period", period)
        self._from_its_time = False  # Whether a count's period begins at its time.
        self._summed_from: np.ndarray | None = None  # When a total made of new counts begins.
        self._lag = 0  # The days from a value's time to the end of its period.
        self._groups: tuple[str, ...] | None = None
        self._prefix: str | None = None  # Of the names of its unknowns, once it is in a problem.
        self._index = getattr(values, "index", None) if hasattr(values, "iloc") else None
        self._values, self._times = self._read(values, times)
        self._bands: tuple[str, ...] = ()  # A table has them once it is in a problem.
        self._known_times = self._times  # A count covers the time since the last of these.
        self._check_settings()
        if self._period is None and self._kind == "incidence":
            self._settle_gaps(own_times=times is None)
        self._by_gaps = self._period == "gap"
        self._period = None if self._by_gaps else self._period
        if self._weekday is not None:
            self._check_daily()
        if not is_traced(self._values):
            self._check_values()

    def __repr__(self) -> str:
        return (
            f"Observed({self._kind} of {self._name}, shape {self._values.shape}, from "
            f"{calendar.label(self._times[0])} to {calendar.label(self._times[-1])})"
        )

    def _measure(self, what: Any, by: Any, apart: bool) -> None:
        """Note what is observed. If `apart`, each name of a list is a band."""
        if isinstance(by, Mapping) and len(by) == 1 and isinstance(*by.values(), Mapping):  # type: ignore[call-arg]
            ((by, bands),) = by.items()
        elif isinstance(by, str | None):
            bands = {}
        else:
            raise InputError(
                "`by` names one axis of the strata, as in by='age', or also the strata in each "
                f"band, as in by=dict(age=dict(young=['child', 'teen'])), not {by!r}."
            )
        self._function = Function(what) if callable(what) else None
        if self._function and self._kind != "prevalence":
            raise InputError("A function of the state is a `prevalence`. Give it as that.")
        names = () if self._function else what
        if apart and not by and not isinstance(what, Mapping) and len(as_tuple(names)) > 1:
            what = {name: name for name in names}
        if isinstance(what, Mapping):
            if by:
                raise InputError(
                    "A table's bands are either strata, with `by`, or flows or compartments. For "
                    "both, give each flow or compartment its own Observed with `by`."
                )
            bands, names = what, [name for some in what.values() for name in as_tuple(some)]
        self._by, self._parts = by, as_tuple(names)
        # The strata in each band or, with no axis, the flows or compartments.
        self._members = {str(band): tuple(map(str, as_tuple(x))) for band, x in bands.items()}

    @property
    def _is_table(self) -> bool:
        return bool(self._by or self._members)

    def _each_band(self) -> list["Observed"]:
        """As series of their own, for results to name and to check."""
        plain: dict[str, Any] = dict(_bands=(), _by=None, _members={})
        return [
            self._with(**plain, _values=self._values[..., row, :], _name=f"{self._name} {band}")
            for row, band in enumerate(self._bands)
        ] or [self]

    def _with(self, **changes: Any) -> "Observed":
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _periods(self, line: calendar.Timeline) -> tuple[np.ndarray, np.ndarray]:
        """When each value's period opens and ends. Only a count of new cases has a length.

        A date stands for the end of its day, so a period opens one day before its first date.
        """
        ends = opens = calendar.days_since(line.origin, self._times)
        if self._from_its_time:
            last_days = calendar.last_days(self._times, self._period)
            opens, ends = opens - 1, calendar.days_since(line.origin, last_days)
        elif self._period is not None:
            opens = ends - self._period
        elif self._kind == "incidence":
            known = calendar.days_since(line.origin, self._known_times)
            first = 2 * known[0] - known[1] if len(known) > 1 else min(line.start, known[0] - 1)
            edges = np.union1d(np.append(first, known), ends)
            opens = np.append(ends[0] - (known[0] - first), edges)[np.searchsorted(edges, ends)]
        return np.round(opens + self._lag, DECIMALS), np.round(ends + self._lag, DECIMALS)

    def _usual_period(self) -> float | None:
        """The days that each count covers, if that is the same for all."""
        if self._period is not None or self._kind != "incidence":
            return self._period
        gaps = np.unique(np.round(self._gaps(), DECIMALS))
        return float(gaps[0]) if len(gaps) == 1 else None

    def _unseen_at(self, times: Any) -> "Observed":
        """A count at a new time covers the same period as those that were seen."""
        shape = (len(self._bands),) * self._is_table + (np.size(times),)
        values, times = self._read(np.full(shape, np.nan), times)
        return self._with(_values=values, _times=times, _period=self._usual_period())

    def _followed_by(self, new: "Observed") -> "Observed":
        """Each value keeps its own settings, and where times repeat the new one holds.

        What `new` leaves unsaid is as before.
        """
        period, later = self._usual_period(), new._usual_period()
        told = ("_kind", "_parts", "_function", "_out_of", "_stratum", "_groups", "_members")
        forms = [(x._values.shape[:-1], *(vars(x)[name] for name in told)) for x in (self, new)]
        if forms[0] != forms[1] or calendar.is_date(new._times) != calendar.is_date(self._times):
            raise InputError(
                f"The new values of {self._name!r} measure something else than the old, or have "
                "other groups, other bands or another kind of time. Give them in the same form."
            )
        if not (old := ~np.isin(self._times, new._times)).any():
            period = later
        elif period and len(new._times) > 1 and new._period not in (None, period):
            raise InputError(
                f"The old counts of {self._name!r} cover {period:g} day(s) each, and the new "
                f"{new._period:g}. Filter all the data again, with period='gap'."
            )
        times = np.concatenate([self._times[old], new._times])
        order = np.argsort(times)

        def joined(before: Any, after: Any) -> Any:
            lasting = is_marked(after) + self._is_table  # The axes of one that is not by time.
            if _same(before, after) and np.ndim(getattr(before, "values", before)) <= lasting:
                return before
            marked = is_marked(before) or is_marked(after)
            rows = self._values.shape[:-1][0 if marked else -1 if self._is_table else 2 :]
            parts = (
                np.broadcast_to(self._as_values(before), (*rows, len(old)))[..., old],
                np.broadcast_to(self._as_values(after), (*rows, len(new._times))),
            )
            whole = np.concatenate(parts, -1)[..., order]
            return PerReplicate(whole) if marked else whole

        def setting(name: str) -> Any:
            before, after = vars(self)[name], vars(new)[name]
            if after is None or not old.any():
                return before if after is None else after
            before = 1.0 if before is None and name == "_reporting" else before
            if isinstance(after, FromFunction) and after.function == vars(before).get("function"):
                return before
            (old_leaves, form), (leaves, new_form) = (
                jax.tree.flatten(x, is_marked) for x in (before, after)
            )
            fixed = any(isinstance(x, str) or callable(x) for x in (before, *old_leaves, *leaves))
            timed = name in ("_reporting", "_noise", "_below")
            if timed and str(form) == str(new_form) and not fixed:
                return jax.tree.map(joined, before, after, is_leaf=is_marked)
            if not _same(before, after):
                raise InputError(
                    f"The new values of {self._name!r} have another `{name[1:]}`, which would "
                    "apply to the old ones too. Leave it out, or filter all the data again."
                )
            return before

        return self._with(
            **{name: setting(name) for name in SETTINGS},
            _values=np.concatenate([self._values[..., old], new._values], -1)[..., order],
            _times=times[order],
            _known_times=times[order],
            _period=None if self._by_gaps or new._by_gaps else period,
        )

    def _as_values(self, setting: Any) -> np.ndarray:
        """A setting's array, with axes that broadcast against the values."""
        array, marked = np.asarray(map_marked(np.asarray, setting)), is_marked(setting)
        return array.reshape(array.shape + (1,) * (marked + self._is_table + 1 - array.ndim))

    def _step(self) -> float:
        """The days from its last time to the one that would follow."""
        step = float(self._gaps()[-1]) if len(self._times) > 1 else 1.0
        return min(step, self._period or step)

    def _carried_on(self, days: float) -> np.ndarray:
        """Its times, and more at its last spacing for this many days."""
        if calendar.are_months(self._times):
            later = calendar.following(self._times, calendar.MONTH, int(days / 28))
            return np.append(
                self._times, later[calendar.days_since(self._times[-1], later) <= days]
            )
        count = int(days / self._step() + 1e-9)
        return np.append(self._times, calendar.following(self._times, self._step(), count))

    def _read(self, values: Any, times: Any) -> tuple[Any, np.ndarray]:
        own = None
        if self._is_table and len(dims := list(getattr(values, "dims", ()))) == 2:
            values = (values.T if dims[0] == self._by or dims[1] == "time" else values).to_pandas()
        if hasattr(values, "columns") and self._is_table:
            values, own = self._table_in(values, by_period=times is None)
        elif hasattr(values, "columns"):
            values = as_cases(values)
        if isinstance(values, Cases):
            own, self._groups, values = (
                self._times_of(values),
                values.groups,
                self._counts_in(values),
            )
        elif hasattr(values, "iloc") and times is None and self._is_by_period(values.index):
            return self._read(as_cases(values), None)
        elif hasattr(values, "iloc"):
            own, values = values.index, values.to_numpy(na_value=np.nan)
        try:
            values = jnp.asarray(values, float) if is_traced(values) else _floats(values)
        except (TypeError, ValueError) as error:
            raise InputError(f"The values of {self._name!r} must be numbers: {error}") from None
        if values.ndim - self._is_table not in (1, 2) or values.size == 0:
            wanted = "(time,) or (dataset, time). For a table by stratum, give `by`"
            raise InputError(
                f"The values of {self._name!r} have shape {values.shape}, but need "
                f"{'(band, time), as a table has' if self._is_table else wanted}."
            )
        if is_traced(times):
            raise InputError("The times of observations cannot be traced. Give them as NumPy's.")
        times = own if times is None else times
        times = calendar.read_times(
            "times", np.arange(values.shape[-1]) if times is None else times
        )
        calendar.check_increasing("times", times)
        if len(times) != values.shape[-1]:
            raise InputError(
                f"{self._name!r} has {values.shape[-1]} values but {len(times)} times. Give a "
                "value for each time, with NaN where it is missing."
            )
        return values, times

    def _table_in(self, frame: Any, by_period: bool) -> tuple[Any, Any]:
        """The values and any times of a DataFrame with a column for each band, or one of labels."""
        from jaxepi.data.reading.reader import read

        long, numbers = self._by in frame.columns, all(x.kind in "iuf" for x in frame.dtypes)
        if long or not numbers or (by_period and self._is_by_period(frame.index)):
            return read(frame, by=self._by if long else "columns"), None
        self._groups = tuple(map(str, frame.columns))
        return frame.to_numpy(float, na_value=np.nan).T, frame.index

    def _is_by_period(self, index: Any) -> bool:
        if self._kind == "prevalence" or self._period is not None or not calendar.is_date(index):
            return False
        weeks = type(index).__name__ == "PeriodIndex" and not index.freqstr.endswith("D")
        return weeks or calendar.are_months(calendar.read_times("times", index))

    def _times_of(self, cases: Cases) -> np.ndarray:
        """A total is known at the end of its period."""
        opening = cases.dated_by == "first" and cases.spacing > 1
        self._from_its_time = opening and self._kind == "incidence" and self._period != "gap"
        if opening and self._kind != "prevalence" and not self._from_its_time:
            return calendar.last_days(cases.times, cases.spacing)
        return cases.times

    def _settle_gaps(self, own_times: bool) -> None:
        """A few longer gaps among even ones are more likely absent rows than longer periods."""
        gaps = self._gaps()
        steps = gaps / gaps.min(initial=np.inf)
        longer = steps > 1.5
        if not (longer.any() and longer.mean() <= 0.15 and np.allclose(steps, steps.round())):
            return
        step, first = float(gaps.min()), int(longer.argmax())
        self._period = step if own_times else None
        taken = f"{step:g} day(s), like the others" if own_times else "the whole gap"
        warn(
            f"{self._name!r} has a count every {step:g} day(s), but none between "
            f"{calendar.label(self._times[first])} and {calendar.label(self._times[first + 1])}. "
            f"The count after a gap was taken to cover {taken}. Settle it with period={step:g} if "
            "rows are absent, or period='gap' if that count holds their cases."
        )

    def _counts_in(self, cases: Cases) -> np.ndarray:
        if self._kind == "incidence":
            self._period = self._period or cases.spacing
            return cases.incidence().counts
        if self._kind == "cumulative" and not cases.cumulative:
            back = 1 if cases.dated_by == "first" else int(cases.spacing)
            self._summed_from = calendar.period_ends(cases.times[:1], -min(back, cases.spacing))
            return running_total(cases.counts)
        if self._kind == "prevalence" and cases.cumulative:
            raise InputError("Running totals are not a prevalence. Name a flow in `cumulative`.")
        return cases.counts

    def _check_settings(self) -> None:
        if self._noise is not None and not isinstance(self._noise, Noise):
            raise InputError(
                "`noise` must be such as jaxepi.Poisson(), or a function such as `lambda mean, p: "
                f"Normal(mean, p.sd)`, not {self._noise!r}."
            )
        if self._period is not None and self._kind != "incidence":
            raise InputError("`period` is for `incidence` only. Leave it out.")
        if self._period not in (None, "gap"):
            checked_number("period", self._period, "a positive number of days, or 'gap'")
        if self._baseline is not None and self._kind != "cumulative":
            raise InputError("`baseline` is for `cumulative` only. Leave it out.")
        if self._pipeline is not None and self._delay is None:
            raise InputError("`pipeline` is for a series with a `delay`. Leave it out.")
        thinned = isinstance(self._noise, Binomial) and self._noise.tested is None
        whole = isinstance(self._reporting, int | float | None) and self._reporting in (1, None)
        if thinned and whole:
            raise InputError("Binomial noise needs `reporting` below 1, or the number `tested`.")
        noise, kind = self._noise, type(self._noise).__name__
        bands, shared = isinstance(noise, Multinomial), bool(self._out_of)
        if isinstance(noise, Tested) and noise.tested is None:
            if isinstance(noise, BetaBinomial) or shared:
                raise InputError(f"{kind} noise needs the number `tested` for this share.")
        elif shared and isinstance(noise, BuiltInNoise) and noise.discrete:
            raise InputError(
                f"`out_of` makes a share, which {kind} noise cannot count. Give Binomial(tested)."
            )
        if (shared or bands) and self._pipeline is not None:
            raise InputError("A share has no `pipeline`. Leave it out, or give an earlier `start`.")
        if bands and (self._kind == "cumulative" or self._below is not None):
            raise InputError(f"{kind} noise takes no running totals and no `below`.")
        if self._below is not None and noise is None:
            raise InputError(
                "`below` needs a `noise`, such as Gaussian(Free(1)), to say how likely a value "
                "under the limit is."
            )

    def _gaps(self) -> np.ndarray:
        origin = self._times[0] if calendar.is_date(self._times) else None
        return np.diff(calendar.days_since(origin, self._times))

    def _check_daily(self) -> None:
        if (spacing := self._period or self._gaps().min(initial=np.inf)) != 1:
            raise InputError(
                f"`weekday` needs daily values, but those of {self._name!r} are {spacing:g} days "
                "apart or long. Leave it out: over whole weeks, the effects cancel."
            )

    def _check_values(self) -> None:
        values, noise = self._values, self._noise
        self._refuse(np.isinf(values), "Mark a missing value with NaN.")
        if noise is None or noise.discrete:
            self._refuse(values < 0, "A count cannot be negative. Correct it, or make it NaN.")
        if noise is not None and noise.discrete:
            fix = "needs whole counts. Round them, or use Gaussian noise."
            self._refuse(np.abs(values - np.round(values)) > 0, f"{type(noise).__name__} {fix}")
        if noise is None and self._out_of:
            fix = "A share cannot exceed 1. For counts, give noise=Binomial(tested)."
            self._refuse(values > 1, fix)

    def _refuse(self, wrong: np.ndarray, fix: str) -> None:
        if wrong.any():
            values, index = np.broadcast_to(self._values, wrong.shape), np.argwhere(wrong)[0]
            place, names = "", self._bands or self._groups
            if wrong.ndim > 1:
                kind = "band" if self._is_table else "data set"
                place = f" in {kind} {(names or range(wrong.shape[-2]))[index[-2]]}"
            raise InputError(
                f"{self._name!r} is {values[*index]:g} at time "
                f"{calendar.label(self._times[index[-1]])}{place}. {fix}"
            )


def _same(old: Any, new: Any) -> bool:
    """Whether two settings are equal."""
    if isinstance(old, Delay) and isinstance(new, Delay):
        old, new = vars(old), vars(new)
    elif hasattr(old, "logpdf") or hasattr(new, "logpdf"):
        old, new = (lags_of("delay", x) if x is not None else x for x in (old, new))
    return bool(eqx.tree_equal(old, new))


def running_total(counts: np.ndarray) -> np.ndarray:
    """Totals from the first count on. After a missing count they are unknown."""
    begun = np.cumsum(~np.isnan(counts), -1) > 0
    return np.where(begun, np.cumsum(np.where(begun, counts, 0), -1), np.nan)


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.array(values, float, copy=True), np.nan)


def as_observations(observed: Any) -> tuple[Observed, ...]:
    listed = tuple(observed) if isinstance(observed, list | tuple) else (observed,)
    if not listed or not all(isinstance(one, Observed) for one in listed):
        raise InputError(
            "`observed` must say what the data measure, as in jaxepi.Observed(values, "
            "prevalence='I'), or be a list of those."
        )
    names = [one._name for one in listed]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two series are both named {repeated[0]!r}. Give each its own `name`.")
    if len({calendar.is_date(one._times) for one in listed}) > 1:
        raise InputError("Some series have dates and some have days. Give all the same kind.")
    return listed
