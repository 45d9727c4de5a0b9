"""Check a user's inputs once, and hold all that the kernels and the results need of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array
from scipy.special import gammaln

from jaxepi.data import calendar
from jaxepi.errors import InputError
from jaxepi.inference.augmentation.inputs.events import Events, Knowledge, gather
from jaxepi.inference.augmentation.inputs.priors import sort_unknowns
from jaxepi.inference.augmentation.inputs.problems import of_events
from jaxepi.inference.augmentation.inputs.start import (
    Drivers,
    check_possible,
    find_drivers,
    starting_counts,
)
from jaxepi.inference.augmentation.inputs.strata import events_by_stratum, without_strata
from jaxepi.inference.augmentation.posterior import NEVER, Target, stoichiometry
from jaxepi.inference.problem.building import Statement
from jaxepi.inference.problem.unknowns import is_slot
from jaxepi.models.derived import holds_derived
from jaxepi.models.free import is_unknown
from jaxepi.models.inputs import as_floats, by_compartment, check_model
from jaxepi.models.model import Model
from jaxepi.models.schedules import Schedule
from jaxepi.models.triggers import refuse_triggers
from jaxepi.random.streams import numpy_random
from jaxepi.simulation.chain.likelihood import check_plain_flows

_TABLE_SIZES = (2**12, 2**18)


@dataclass(frozen=True)
class Outbreak:
    """`priors` and `typical` have an entry for each unknown, in the order of the tables."""

    target: Target
    known: Knowledge
    drivers: Drivers
    priors: dict[str, Any]
    typical: dict[str, Any]
    settings: dict[str, Any]
    statement: Statement  # The same, as results take it.

    def starting_counts(self, key: Array) -> np.ndarray:
        return starting_counts(self.target, self.known, self.drivers, numpy_random(key))


def set_up(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    events: Mapping[str, Any],
    *,
    start: Any = None,
    final_size: int | None = None,
    finished: bool | None = None,
    change_points: Any = None,
    first_day: float = 0.0,
    statement: Statement | None = None,
) -> Outbreak:
    check_model(model)
    if model.strata and isinstance(parameters, Mapping) and isinstance(events, Mapping):
        events = events_by_stratum(model, events)
        model, parameters, initial = without_strata(model, parameters, initial)
    check_plain_flows(model)
    if isinstance(parameters, Mapping):
        refuse_triggers(parameters, "A reconstruction", "Use Steps, or jaxepi.sample.")
    if isinstance(parameters, Mapping) and any(map(holds_derived, parameters.values())):
        raise InputError(
            "A reconstruction updates each rate on its own, so a Derived needs another algorithm. "
            "Give the rates priors, or write the formula into the model's flows."
        )
    counts = _initial_counts(model, initial)
    finished = final_size is not None if finished is None else bool(finished)
    known = gather(model, counts, events, start, final_size, finished, first_day)
    reporting = {
        name: given.reporting
        for name, given in events.items()
        if isinstance(given, Events) and given.reporting is not None
    }
    unknowns = sort_unknowns(model, parameters, reporting, known.days, change_points)
    factorials = _factorials(model, counts, known)
    target = Target(model, *unknowns[:4], counts, known.days.times, known.record, factorials)
    drivers = find_drivers(target, unknowns.typical)
    check_possible(target, known, drivers)
    described = {name: _described_events(events.get(name)) for name in model.flows}
    settings = dict(
        model=model.name,
        parameters={name: _described(value) for name, value in target.parameters.items()},
        initial=dict(zip(model.compartments, counts, strict=True)),
        start=calendar.as_given(known.days.first, known.days.origin),
        events=described,
        final_size=final_size,
        finished=finished,
        change_points=change_points,
    )
    rows = zip(model.flows, known.record.dated, strict=True)
    dated = {name: row for name, row in rows if described[name]["dated"] != "none"}
    statement = statement or of_events(model, parameters, initial, dated, known.days)
    return Outbreak(target, known, drivers, unknowns.found, unknowns.typical, settings, statement)


def _described(value: Any) -> Any:
    if is_slot(value) or is_unknown(value):
        return "unknown"
    if isinstance(value, tuple):
        return list(map(_described, value))
    if isinstance(value, Schedule):
        fields = {name: _described(x) for name, x in vars(value).items() if name[0] != "_"}
        return dict(schedule=type(value).__name__) | fields
    return value if np.size(value) <= 100 else "an array"


def _described_events(given: Any) -> dict[str, Any]:
    if not isinstance(given, Events):
        return dict(dated="none" if given is None else "all")
    if given.dated is None:
        return dict(dated="none", total=given.total)
    reporting = _described(given.reporting)
    return dict(dated="some", total=given.total, missing=given.missing, reporting=reporting)


def _factorials(model: Model, initial: np.ndarray, known: Knowledge) -> np.ndarray | None:
    """A table, if the counts of events and of the compartments they fill are bounded and small."""
    change = stoichiometry(model)
    by_people = np.inf if (change.sum(0) > 0).any() else initial.sum()
    totals = np.where(np.isnan(known.totals), np.inf, known.totals)
    most = min(by_people, initial[(change > 0).any(1)].sum() + totals.sum())
    sizes = [size for size in _TABLE_SIZES if most < size]
    return np.append(-NEVER, gammaln(np.arange(sizes[0]) + 1.0)) if sizes else None


def _initial_counts(model: Model, initial: Mapping[str, Any]) -> np.ndarray:
    initial = by_compartment(model, initial)
    for name, given in initial.items():
        what = f"The initial count of {name!r}"
        count = np.nan if is_unknown(given) else as_floats(what, given)
        if np.ndim(count) or not (0 <= count < 2**40 and count == np.round(count)):
            raise InputError(f"{what} must be a known whole number from 0 up, not {given!r}.")
    return np.array([float(initial.get(name, 0)) for name in model.compartments])
