"""Refuse data that no outbreak could produce, naming the day and the series."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.errors import InputError
from jaxepi.inference.augmentation.inputs.record import Knowledge
from jaxepi.inference.augmentation.moves.guide import running
from jaxepi.inference.augmentation.posterior.structure import exits, stoichiometry
from jaxepi.inference.augmentation.posterior.target import Target, Values
from jaxepi.runtime.programs import compiled


class Drivers(NamedTuple):
    """When each flow's rate is above zero.

    Attributes:
        rates: With some people in every compartment, shape `(flow, day)`.
        needs: The compartments of which one must hold somebody, shape `(flow, day, compartment)`.
    """

    rates: np.ndarray
    needs: np.ndarray


def find_drivers(target: Target, values: Values) -> Drivers:
    model = target.model
    alone = np.eye(len(model.compartments))
    crowd = np.maximum(target.initial, 1.0)
    pairs = (np.maximum(alone[:, None], alone) * crowd).reshape(-1, len(crowd))
    rates = np.asarray(_rates_at(target, values, np.vstack([pairs, crowd])))
    positive = rates[:-1].reshape(len(crowd), len(crowd), *rates.shape[1:]) > 0
    needs = np.zeros((*rates.shape[1:], len(crowd)), bool)
    for source, flows in exits(model).items():
        for flow in flows:
            needs[flow] = (positive[source, :, flow] & ~positive[source, source, flow]).T
    return Drivers(np.nan_to_num(rates[-1], nan=1.0), needs)


@compiled
def _rates_at(target: Target, values: Values, states: Array) -> Array:
    def at(state: Array) -> Array:
        held = tuple(jnp.broadcast_to(count, target.times.shape) for count in state)
        return jnp.stack(target.rates(target.daily(values), held))

    return jax.vmap(at)(states)


def check_possible(target: Target, known: Knowledge, drivers: Drivers) -> None:
    """Compare the dated events with the most that could have happened by each day."""
    _check_totals(known)
    model, record, label = target.model, known.record, known.days.label
    names, change = known.labels, stoichiometry(model)
    least = running(record.dated)
    spare = np.where(np.isnan(known.totals), np.inf, known.totals - least[:, -1])
    # After a flow's last open day, its undated events have all happened.
    closed = np.append(
        record.open[:, ::-1].cumsum(1)[:, ::-1] == 0, np.ones((len(names), 1), bool), 1
    )
    ceiling, least = (
        least + spare[:, None],
        least + closed * np.where(np.isinf(spare), 0, spare)[:, None],
    )
    most = np.zeros(len(names))
    for day in range(known.days.count):
        room = target.initial + np.where(change > 0, most, 0).sum(1) - (change < 0) @ least[:, day]
        needs = drivers.needs[:, day]
        idle = (drivers.rates[:, day] <= 0) | (needs.any(1) & ~(needs & (room > 0)).any(1))
        if (stuck := idle & (record.dated[:, day] > 0)).any():
            flow = int(np.argmax(stuck))
            drives = " or ".join(np.array(model.compartments)[needs[flow]])
            cause = f"nobody can be in {drives} then" if drives else "its rate is 0 then"
            raise InputError(
                f"On {label(day)} the series {names[flow]} has {record.dated[flow, day]:g} "
                f"event(s), but {cause}. Check the dates and the initial state."
            )
        more = np.where(record.open[:, day] & ~idle, np.inf, record.dated[:, day])
        most = np.minimum(most + more, ceiling[:, day + 1])
        for source, flows in exits(model).items():
            if (leaving := record.dated[flows, day].sum()) > room[source]:
                series = " and ".join(names[f] for f in flows if record.dated[f, day])
                people = f"at most {room[source]:g}" if room[source] > 0 else "nobody"
                raise InputError(
                    f"On {label(day)} the series {series} has {leaving:g} event(s), but {people} "
                    f"can be in {model.compartments[source]} at the start of that day. People "
                    "leave a compartment on the day after they enter it at the earliest. Check "
                    "the dates, the totals and the initial state."
                )
            most[flows] = np.minimum(most[flows], least[flows, day] + room[source])
    if (short := most < known.totals).any():
        flow = int(np.argmax(short))
        raise InputError(
            f"By the last day, {label(known.days.count - 1)}, the series {names[flow]} can hold "
            f"at most {most[flow]:g} events, but its total is {known.totals[flow]:g}. Check the "
            "totals, the final size and the population, or allow undated events on more days."
        )


def _check_totals(known: Knowledge) -> None:
    names, dated = np.array(known.labels), known.record.dated
    singles = [(row, total) for row, total in zip(np.eye(len(names)), known.totals, strict=True)]
    for weights, value in [*singles, *zip(known.sums, known.values, strict=True)]:
        # Totals that are settled move to the other side, unless the sum is of one flow alone.
        settled = ~np.isnan(known.totals) & (np.count_nonzero(weights) > 1)
        left, rest = weights * ~settled, value - weights[settled] @ known.totals[settled]
        if not left.any() and rest != 0:
            parts = [f"{known.totals[f]:g} of {names[f]}" for f in np.flatnonzero(weights)]
            raise InputError(
                f"By the last day, {known.days.label(known.days.count - 1)}, the totals of the "
                f"series ({', '.join(parts)}) do not fit the final size, or leave somebody "
                "infected. Check them, or mark a series as partly dated with jaxepi.Events."
            )
        left, rest = (-left, -rest) if (left <= 0).all() else (left, rest)
        if (left >= 0).all() and (over := (left @ dated).cumsum() > rest).any():
            series = " and ".join(names[left > 0])
            raise InputError(
                f"On {known.days.label(int(np.argmax(over)))} the dated events of the series "
                f"{series} pass the total of {rest:g}; there are {(left @ dated).sum():g} in all. "
                "Raise the final size or the total, or check the counts."
            )
