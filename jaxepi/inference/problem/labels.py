"""Match every label in a problem's inputs to the groups, the bands, the times or the strata, once.

What comes out is the problem's own copy. It holds pandas only where a label may name a stratum.
"""

import itertools
import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_names, listed
from jaxepi.models.free import Free, Pooled, RandomWalk, is_prior, is_unknown
from jaxepi.models.model import Model
from jaxepi.models.schedules import Interpolated, Schedule, Steps
from jaxepi.models.strata.labels import by_label, is_labelled, labels_of, places_of
from jaxepi.observation.delays import Delay
from jaxepi.observation.noise import Multinomial
from jaxepi.observation.observed import SETTINGS, Observed, as_observations
from jaxepi.runtime.batching import PerReplicate, is_marked

_HOLDERS = Free | RandomWalk | Pooled | Delay  # Their fields are hidden from JAX.
_BY_TIME = ("_reporting", "_noise", "_baseline", "_below")  # These may have a value for each.


@dataclass(frozen=True)
class Labels:
    """What the labels of an input may name."""

    model: Model
    groups: tuple[str, ...]
    bands: tuple[str, ...] = ()  # For the settings of a table.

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
        if is_labelled(values) and (by_band := self._by_band(what, values)) is not None:
            values = by_band.T
        times, values = (
            self._by_group(what, x) if is_labelled(x) else self.resolved(what, x, None, listing)
            for x in (times, values)
        )
        return replace(table, times=times, values=values)

    def _by_band(self, what: str, array: Any, whole: bool = False) -> np.ndarray | None:
        """With the bands first and in order, if an axis names any."""
        rows = Labels(self.model, self.bands)._by_group(what, array, whole, "the bands")
        return np.asarray(rows.values) if is_marked(rows) else None

    def _in_table(self, what: str, array: Any, table: Observed | None) -> Any:
        timed = table and _time_axis(array, table, self.bands)
        if table and timed is not None:
            array = _at_times(what, timed, table._times)
        if (by_band := self._by_band(what, array, timed is not None)) is not None:
            return by_band
        if timed is not None:
            return array.to_numpy()[None]
        if is_marked(by_group := self._by_group(what, array)) or not array.ndim:
            return by_group if array.ndim else array.to_numpy()
        if table and table._index is not None and table._index.equals(_index(array)):
            return np.atleast_2d(array.to_numpy().T)
        places_of(what, labels_of(array)[-1][1] or [], self.bands, "the bands")

    def _array(self, what: str, array: Any, series: Observed | None, listing: bool) -> Any:
        if self.bands and not listing:
            return self._in_table(what, array, series)
        if series is not None and (timed := _time_axis(array, series, self.groups)) is not None:
            array = self._by_group(what, _at_times(what, timed, series._times), whole=True)
            return PerReplicate(array.values.to_numpy()) if is_marked(array) else array.to_numpy()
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

    def _by_group(self, what: str, array: Any, whole: bool = False, of: str = "the groups") -> Any:
        """With the groups first and in order, if an axis names any. Other labels are left out."""
        for axis, (name, labels) in enumerate(labels_of(array)):
            if set(labels or ()) & set(self.groups) or (whole and axis and self.groups):
                labels = labels or list(map(str, range(array.shape[axis])))
                rows = np.flatnonzero(np.isin(labels, self.groups))
                rows = rows[places_of(what, [labels[i] for i in rows], self.groups, of)]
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
    initial = unknown.endswith("(0)")
    return tuple(model.strata) if initial else model._axes.get(unknown.split(".")[0])


def resolved_series(model: Model, observed: Any) -> tuple[tuple[Observed, ...], Labels]:
    """Copies with their bands and their settings resolved."""
    given, series = [_with_bands(model, one) for one in as_observations(observed)], []
    known = next((one._groups for one in given if one._groups), ())
    for one in given:
        labels = Labels(model, one._groups or known, one._bands)
        settings = {
            name: labels.resolved(
                f"`{name[1:]}` for {one._name!r}",
                np.asarray(x) if type(x := vars(one)[name]) in (list, tuple) else x,
                series=one if name in _BY_TIME else None,
                listing=name in ("_delay", "_weekday"),
            )
            for name in SETTINGS
        }
        prefix = f"{one._name}." * (len(given) > 1) if one._prefix is None else one._prefix
        series.append(one._with(**settings, _prefix=prefix))
    if len({one._groups for one in series} - {None}) > 1:
        raise InputError("The series have different groups. Give all the same, in one order.")
    return tuple(series), Labels(model, known)


def axes_naming(model: Model, labels: Collection[str] | None) -> list[str]:
    """Those in which some of these labels are strata, or ranges of them."""
    strata = model.strata.items()
    return [axis for axis, own in strata if any(_strata_in(x, own) for x in labels or ())]


def _axis_of(model: Model, one: Observed) -> str | None:
    """The axis whose strata are the series' groups."""
    axes = [axis for axis in axes_naming(model, one._groups) if axis not in one._stratum]
    strangers = [[x for x in one._groups or () if not _strata_in(x, model.strata[n])] for n in axes]
    whole = [axis for axis, others in zip(axes, strangers, strict=True) if not others]
    if axes and len(whole) != 1:
        some = listed(map(repr, strangers[0]))
        fault = f"fit both {' and '.join(whole)}" if whole else f"are strata, but not {some}"
        raise InputError(
            f"The groups of {one._name!r} {fault}. Say which strata they are with `by`, or rename "
            "the groups if they are separate epidemics."
        )
    return whole[0] if whole else None


def _with_bands(model: Model, one: Observed) -> Observed:
    """A table's bands take the order of the strata, as every other array does."""
    if not one._is_table and (axis := _axis_of(model, one)):
        one = one._with(_by=axis)
    if not one._is_table:
        if isinstance(one._noise, Multinomial):
            raise InputError(
                f"{type(one._noise).__name__} noise is for a table. Name its bands, as in "
                "incidence=dict(alpha='to_a', delta='to_b'), or give `by`."
            )
        return one
    if one._by is None and len(one._members) < 2:
        raise InputError(f"The table {one._name!r} names one band. Give it as a plain series.")
    members = _members(model, one) if one._by else one._members
    given, count = list(one._groups or one._members or members), one._values.shape[-2]
    if count != len(given):
        raise InputError(
            f"{one._name!r} has {count} rows, but needs one for each of its {len(given)} bands: "
            f"{listed(given)}. Give shape (band, time), or a DataFrame with a column for each band."
        )
    order = places_of(f"The table {one._name!r}", given, list(members), "its bands")
    one = one._with(
        _values=one._values[..., order, :], _groups=None, _bands=tuple(members), _members=members
    )
    moved = given != list(members)
    return one._with(**{name: _on_axes(one, name, moved) for name in (*_BY_TIME, "_pipeline")})


def _members(model: Model, one: Observed) -> dict[str, tuple[str, ...]]:
    """The strata in each band."""
    check_names("axis", [axis := str(one._by)], model.strata)
    if axis in one._stratum:
        raise InputError(f"{one._name!r} is by {axis!r}. Leave that axis out of `stratum`.")
    strata, bands = model.strata[axis], one._groups or one._members or model.strata[axis]
    members = {band: one._members.get(band) or _strata_in(band, strata) for band in bands}
    if strangers := [band for band, some in members.items() if not some]:
        raise InputError(
            f"{one._name!r} has the band {listed(map(repr, strangers))}, which is no stratum of "
            f"{axis!r} nor a range of them: {listed(strata, 8)}. Rename it, or list its strata, as "
            f"in by=dict({axis}={{{strangers[0]!r}: [{strata[0]!r}, ...]}})."
        )
    check_names(axis, counted := sorted(itertools.chain(*members.values())), set(strata))
    if twice := [a for a, b in itertools.pairwise(counted) if a == b]:
        raise InputError(
            f"Two bands of {one._name!r} both hold {twice[0]!r}, whose people would count twice. "
            "Leave out one, such as a column of totals."
        )
    return dict(sorted(members.items(), key=lambda band: min(map(strata.index, band[1]))))


def _strata_in(band: str, strata: Sequence[str]) -> tuple[str, ...]:
    """The one of that name, or those whose ranges make up the band's exactly."""
    if band in strata or not (whole := _range(band)):
        return (band,) * (band in strata)
    ranges = sorted((ends, label) for label in strata if (ends := _range(label)))
    inside = {x: label for x, label in ranges if whole[0] <= x[0] and x[1] <= whole[1]}
    joined = all(0 <= b[0] - a[1] <= 1 for a, b in itertools.pairwise(inside))
    covered = inside and joined and (min(inside)[0], max(inside)[1]) == whole
    return tuple(inside.values()) if covered else ()


def _range(label: str) -> tuple[int, float] | None:
    """Of a label such as `5-9`, `75+` or `3`."""
    if not (match := re.fullmatch(r"(\d+) ?(?:(?:-|\u2013|_|to) ?(\d+)|(\+))?", label)):
        return None
    return int(match[1]), math.inf if match[3] else int(match[2] or match[1])


def _on_axes(table: Observed, name: str, moved: bool) -> Any:
    """A table's setting, with a plain vector over the times as `(1, time)`.

    `moved` says that the bands were given in another order.
    """
    what, bands = f"`{name[1:]}` for {table._name!r}", len(table._bands)
    common = name == "_noise" and isinstance(table._noise, Multinomial)

    def array(x: Any) -> Any:
        if not eqx.is_array(x) or not x.ndim:
            return x
        by_time = x.shape == table._times.shape and name in _BY_TIME
        if len(x) == bands > 1 and not common and (moved or by_time):
            doubt = ", or for the times" if by_time else " in the table's order, or in the model's"
            raise InputError(
                f"{what} has {bands} entries with no labels, which may be for the bands{doubt}. "
                "Give it as a pandas object whose labels say which."
            )
        return x[None] if by_time and (common or len(x) != bands) else x

    def is_whole(x: object) -> bool:
        return is_unknown(x) or isinstance(x, Schedule | PerReplicate)

    value = vars(table)[name]
    value = np.asarray(value) if type(value) in (list, tuple) else value
    return jax.tree.map(array, value, is_leaf=is_whole)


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
