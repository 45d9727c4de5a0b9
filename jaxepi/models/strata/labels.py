"""Put pandas and xarray objects in the order of a model's strata."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi.errors import InputError, listed
from jaxepi.runtime.batching import PerReplicate, is_marked

Strata = Mapping[str, Sequence[str]]


def is_labelled(value: object) -> bool:
    return hasattr(value, "to_numpy") and (hasattr(value, "iloc") or hasattr(value, "dims"))


def labels_of(value: Any) -> list[tuple[Any, list[str] | None]]:
    """Each axis's name and labels. An index that only counts from zero says nothing."""
    if hasattr(value, "iloc"):
        indexes = {i: (index.name, index) for i, index in enumerate(value.axes)}.values()
    else:
        indexes = {dim: (dim, value.indexes.get(dim)) for dim in value.dims}.values()

    def text(index: Any) -> list[str] | None:
        counting = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
        return None if index is None or counting else list(map(str, index))

    return [(name, text(index)) for name, index in indexes]


def by_label(what: str, value: Any, axes: Sequence[str | int] | None, strata: Strata) -> Any:
    """A labelled value whose last axes are `axes`, as an array. `None` is whichever axes fit."""
    if is_marked(value) and is_labelled(value.values):
        return PerReplicate(by_label(what, value.values, axes, strata))
    if not (strata and is_labelled(value)):
        return value
    if hasattr(value, "iloc") and value.ndim == 1 and value.index.nlevels > 1:
        value = value.to_xarray()
    given, array = labels_of(value), value.to_numpy()
    if axes is None:
        axes = [_axis_with(labels, strata) for _, labels in given]
    if not axes or len(given) < len(axes):
        return array

    def agreement(order: tuple[int, ...]) -> int:
        pairs = zip((given[i] for i in order[-len(axes) :]), axes, strict=True)
        return sum(
            (name == axis) + 2 * (_axis_with(labels, strata, axis) == axis)
            for (name, labels), axis in pairs
        )

    # The rows and columns of a matrix over one axis are told apart by their order alone.
    orders = list(itertools.permutations(range(len(given))))
    order = max(orders, key=agreement) if len(set(axes)) == len(axes) else orders[0]
    array = array.transpose(order)
    for place, axis in enumerate(axes, len(given) - len(axes)):
        if isinstance(axis, str):
            labels, counted = given[order[place]][1], list(map(str, range(array.shape[place])))
            if labels is None or (labels == counted and set(labels) != set(strata[axis])):
                labels = counted if set(counted) == set(strata[axis]) else None
            if labels is not None:
                array = array.take(places_of(what, labels, strata[axis], repr(axis)), place)
    return array


def places_of(what: str, labels: list[str], wanted: Sequence[str], owner: str) -> np.ndarray:
    places, known = {label: place for place, label in enumerate(labels)}, set(wanted)
    faults = {
        "lacks": [label for label in wanted if label not in places],
        "has the unknown": [label for label in labels if label not in known],
        "repeats": [label for place, label in enumerate(labels) if places[label] != place],
    }
    if found := [f"{fault} {listed(map(repr, some))}" for fault, some in faults.items() if some]:
        raise InputError(
            f"{what} has labels that do not match those of {owner}: it {' and '.join(found)}. "
            "Rename them, or pass `.to_numpy()` to match by position."
        )
    return np.array([places[label] for label in wanted])


def _axis_with(labels: list[str] | None, strata: Strata, first: Any = None) -> str | int:
    axes = sorted(strata, key=lambda axis: axis != first)
    return next((axis for axis in axes if set(labels or ()) & set(strata[axis])), 0)
