"""Match every label in a problem's inputs to the groups, the times or the strata, once.

What comes out is the problem's own copy. It holds pandas only where a label may name a stratum.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxepi.data import calendar
from jaxepi.errors import InputError, listed
from jaxepi.models.free import Free, Pooled, RandomWalk, is_prior
from jaxepi.models.model import Model
from jaxepi.models.schedules import Interpolated, Steps
from jaxepi.models.strata.labels import by_label, is_labelled, labels_of, places_of
from jaxepi.observation.delays import Delay
from jaxepi.observation.observed import SETTINGS, Observed, as_observations
from jaxepi.runtime.batching import PerReplicate, is_marked, map_marked

_HOLDERS = Free | RandomWalk | Pooled | Delay  # Their fields are hidden from JAX.


@dataclass(frozen=True)
class Labels:
    """What the labels of an input may name."""

    model: Model
    groups: tuple[str, ...]

    def of_entries(self, inputs: Any, kind: str) -> Any:
        """For the parameters or the initial counts."""
        if not isinstance(inputs, Mapping):
            return inputs
        return {
            name: self.resolved(f"The {kind} {name!r}", x, listing=bool(self.model._axes.get(name)))
            for name, x in inputs.items()
        }

    def in_order(self, name: str, value: Any) -> Any:
        """For the value of an unknown."""
        if not is_labelled(value):
            return value
        what, axes = f"The value of {name}", axes_of(self.model, name)
        return by_label(what, self.resolved(what, value), axes, self.model.strata)

    def resolved(
        self, what: str, value: Any, series: Observed | None = None, listing: bool = False
    ) -> Any:
        """`series` has the times that a setting may have. A `listing` may have any labels."""

        def node(x: Any) -> Any:
            if isinstance(x, _HOLDERS):
                fields = {n: self.resolved(what, y, series, listing) for n, y in vars(x).items()}
                return replace(x, **fields)
            if isinstance(x, Steps | Interpolated):
                return self._table(what, x, listing)
            if is_marked(x):
                inner = self.resolved(what, x.values, series, listing and not is_labelled(x.values))
                return inner if is_marked(inner) else PerReplicate(inner)
            if is_labelled(x):
                return self._array(what, x, series, listing)
            return x.copy() if isinstance(x, np.ndarray) else x

        def is_node(x: object) -> bool:
            return isinstance(x, _HOLDERS | Steps | Interpolated | PerReplicate) or is_prior(x)

        return jax.tree.map(node, value, is_leaf=is_node)

    def _table(self, what: str, table: Steps | Interpolated, listing: bool) -> Steps | Interpolated:
        """A whole column lists the times or the values, unless its labels name the groups."""
        times, values = table.times, table.values
        dated = isinstance(table, Interpolated) and calendar.is_date(times) and is_labelled(values)
        if dated and _is_dated(values):
            values = _at_times(what, values, calendar.read_times("times", times))
        times, values = (
            self._by_group(what, x) if is_labelled(x) else self.resolved(what, x, None, listing)
            for x in (times, values)
        )
        return replace(table, times=times, values=values)

    def _array(self, what: str, array: Any, series: Observed | None, listing: bool) -> Any:
        if series is not None and (timed := _time_axis(array, series, self.groups)) is not None:
            array = self._by_group(what, _at_times(what, timed, series._times), whole=True)
            return (
                map_marked(lambda x: PerReplicate(x.to_numpy()), array)
                if is_marked(array)
                else (array.to_numpy())
            )
        if is_marked(found := self._by_group(what, array)) or listing or self._names_strata(array):
            return found
        labels = labels_of(array)[0][1] if array.ndim else None
        if labels and _is_dated(array):
            raise InputError(
                f"{what} has a value for each date. Say how it goes on between them, as in "
                "jaxepi.Interpolated(series.index, series)."
            )
        if labels and len(labels) == len(self.groups):
            places_of(what, labels, self.groups, "the groups")
        return found if self.model.strata and series is None else found.to_numpy()

    def _by_group(self, what: str, array: Any, whole: bool = False) -> Any:
        """With the groups first and in order, if an axis names any. Other labels are left out."""
        for axis, (name, labels) in enumerate(labels_of(array)):
            if set(labels or ()) & set(self.groups) or (whole and axis and self.groups):
                labels = labels or list(map(str, range(array.shape[axis])))
                rows = np.flatnonzero(np.isin(labels, self.groups))
                rows = rows[places_of(what, [labels[i] for i in rows], self.groups, "the groups")]
                if hasattr(array, "iloc"):
                    array = (array.T if axis else array).iloc[rows]
                else:
                    array = array.isel({name: rows}).transpose(name, ...)
                return PerReplicate(array if array.ndim > 1 else array.to_numpy())
        return array.copy()

    def _names_strata(self, array: Any) -> bool:
        strata = {label for labels in self.model.strata.values() for label in labels}
        stacked = getattr(getattr(array, "index", None), "nlevels", 1) > 1
        return any(stacked or strata & set(labels or ()) for _, labels in labels_of(array))


def axes_of(model: Model, unknown: str) -> Sequence[str | int] | None:
    return (
        tuple(model.strata) if unknown.endswith("(0)") else model._axes.get(unknown.split(".")[0])
    )


def resolved_series(model: Model, observed: Any) -> tuple[tuple[Observed, ...], Labels]:
    """Copies with their settings resolved, and with a series for each group that is a stratum."""
    given, series = as_observations(observed), list[Observed]()
    known = next((one._groups for one in given if one._groups and not _axis_of(model, one)), ())
    for one in given:
        labels = Labels(model, one._groups or known)
        settings = {
            name: labels.resolved(
                f"`{name[1:]}` for {one._name!r}",
                np.asarray(x) if type(x := vars(one)[name]) in (list, tuple) else x,
                series=one if name in ("_reporting", "_noise", "_baseline") else None,
                listing=name in ("_delay", "_weekday"),
            )
            for name in SETTINGS
        }
        prefix = f"{one._name}." * (len(given) > 1) if one._prefix is None else one._prefix
        series += _by_stratum(model, one._with(**settings, _prefix=prefix))
    if len({one._groups for one in series} - {None}) > 1:
        raise InputError("The series have different groups. Give all the same, in one order.")
    return tuple(series), Labels(model, known)


def _axis_of(model: Model, one: Observed) -> str | None:
    """The axis whose strata are the series' groups."""
    groups = set(one._groups or ())
    axes = [n for n, x in model.strata.items() if groups & set(x) and n not in one._stratum]
    whole = [axis for axis in axes if groups <= set(model.strata[axis])]
    if axes and len(whole) != 1:
        strangers = listed(map(repr, sorted(groups - set(model.strata[axes[0]]))))
        fault = f"fit both {' and '.join(whole)}" if whole else f"are strata, but not {strangers}"
        raise InputError(
            f"The groups of {one._name!r} {fault}. Give each stratum its own Observed with "
            "`stratum`, or rename the groups if they are separate epidemics."
        )
    return whole[0] if whole else None


def _by_stratum(model: Model, one: Observed) -> Sequence[Observed]:
    """They keep one prefix, and so share their unknowns."""
    if (axis := _axis_of(model, one)) is None:
        return [one]

    def own(row: int, value: Any) -> Any:
        if isinstance(value, Delay):
            return replace(value, **{name: own(row, x) for name, x in vars(value).items()})
        return map_marked(lambda rows: rows[row], value) if not is_prior(value) else value

    return [
        one._with(
            **{name: own(row, vars(one)[name]) for name in SETTINGS},
            _values=one._values[row],
            _groups=None,
            _stratum=one._stratum | {axis: (label,)},
            _name=f"{one._name} {label}",
        )
        for row, label in enumerate(one._groups or ())
    ]


def _index(array: Any) -> Any:
    return array.index if hasattr(array, "iloc") else array.indexes.get(array.dims[0], ())


def _is_dated(array: Any) -> bool:
    index = _index(array)
    if getattr(index, "inferred_type", None) == "string":
        return bool(index.str.match(r"\d{4}-\d\d-\d\d").all())
    return calendar.is_date(index)


def _time_axis(array: Any, series: Observed, groups: tuple[str, ...]) -> Any:
    """The array with its times first, if its labels are times and not just the data's own rows."""
    for turned in (array, array.T)[: array.ndim]:
        index, labels = _index(turned), labels_of(turned)[0][1]
        if not labels or set(labels) & set(groups):
            continue
        if _is_dated(turned) and calendar.is_date(series._times):
            return turned
        own_rows = series._index is not None and index.equals(series._index)
        if index.dtype.kind in "iuf" and not (own_rows or calendar.is_date(series._times)):
            return turned
    return None


def _at_times(what: str, array: Any, times: np.ndarray) -> Any:
    given = list(map(calendar.label, calendar.read_times(what, _index(array))))
    wanted = list(map(calendar.label, times))
    rows = np.flatnonzero(np.isin(given, wanted))
    rows = rows[places_of(what, [given[i] for i in rows], wanted, "its times")]
    return array.iloc[rows] if hasattr(array, "iloc") else array[rows]
