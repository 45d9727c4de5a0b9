"""Find an outbreak that could produce the data, or say why there is none.

Being possible is a set of linear rules on whole numbers, so an integer program finds one for any
declared model, or shows that there is none.
"""

import bisect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, sparse

from jaxepi.errors import InputError
from jaxepi.inference.augmentation.inputs.events import Knowledge
from jaxepi.inference.augmentation.moves.guide import smoothed
from jaxepi.inference.augmentation.posterior import Target, Values, exits, running, stoichiometry
from jaxepi.runtime.programs import compiled

_MOST_EVENTS_A_DRIVER = 1e4  # Any more, and the solver's tolerance would count as a person.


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
    closed = record.open[:, ::-1].cumsum(1)[:, ::-1] == 0
    closed = np.append(closed, np.ones((len(names), 1), bool), 1)
    ceiling = least + spare[:, None]
    least = least + closed * np.where(np.isinf(spare), 0, spare)[:, None]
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
    singles = zip(np.eye(len(names)), known.totals, strict=True)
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


def starting_counts(
    target: Target, known: Knowledge, drivers: Drivers, random: np.random.Generator
) -> np.ndarray:
    """Daily counts of shape `(flow, day)`."""
    record = known.record
    guess = record.dated + _undated_guess(target, known, drivers, random)
    found = _nearest(target, known, drivers, guess, known.days.count)
    if found is None:
        raise _first_impossible_day(target, known, drivers)
    return found


def _undated_guess(
    target: Target, known: Knowledge, drivers: Drivers, random: np.random.Generator
) -> np.ndarray:
    """Infections shaped like the fullest series and moved earlier, and what would follow them."""
    record, days = known.record, np.arange(known.days.count)
    fullest = int(record.dated.sum(1).argmax())
    shape = smoothed(record.dated[fullest], 2.0) + 0.5 / len(days)
    rates = drivers.rates * np.exp(random.normal(0, 0.3, (len(drivers.rates), 1)))
    trial = _following(target, drivers, rates, shape)[fullest] + 1e-9
    delay = np.average(days, weights=trial) - np.average(days, weights=shape)
    earlier = np.interp(days + np.clip(delay, 0, len(days) / 4), days, shape)
    expected = _following(target, drivers, rates, earlier)
    expected *= shape.sum() / max(expected[fullest].sum(), 0.1 * shape.sum())
    guess = np.zeros_like(expected)
    for flow in np.flatnonzero(record.open.any(1)):
        weights = (expected[flow] + 1e-9) * record.open[flow]
        spare = known.totals[flow] - record.dated[flow].sum()
        if np.isnan(spare):
            spare = max(weights.sum() * random.uniform(1, 1.5) - record.dated[flow].sum(), 0)
        guess[flow] = random.multinomial(round(spare), weights / weights.sum())
    return guess


def _following(
    target: Target, drivers: Drivers, rates: np.ndarray, infections: np.ndarray
) -> np.ndarray:
    """The mean counts when the flows that others drive share out `infections`."""
    change, driven = stoichiometry(target.model), drivers.needs.any((1, 2))
    leaves = change < 0
    hazards = leaves.T @ (leaves @ rates)
    chances = rates * -np.expm1(-hazards) / np.maximum(hazards, 1e-300)
    shares = rates * np.reshape(driven, (-1, 1)) / np.maximum(driven @ rates, 1e-300)
    counts, state = np.zeros_like(rates), np.array(target.initial)
    for day, infected in enumerate(infections):
        leavers = np.maximum(state, 0) @ leaves * chances[:, day]
        own = np.where(leaves.any(0), leavers, rates[:, day])
        counts[:, day] = np.where(driven, infected * shares[:, day], own)
        state += change @ counts[:, day]
    return counts


def _nearest(
    target: Target,
    known: Knowledge,
    drivers: Drivers,
    guess: np.ndarray,
    upto: int,
    only: Any = True,
) -> np.ndarray | None:
    """The possible counts nearest to `guess`, or None. The variables are the running totals.

    Args:
        upto: From this day on the dated events are ignored, and so are the known sums.
        only: The flows whose dated events count on the day before that.
    """
    record, (flows, length) = known.record, guess.shape
    change = stoichiometry(target.model)
    step = sparse.eye(length, length + 1, k=1) - (opening := sparse.eye(length, length + 1))
    counts = sparse.kron(sparse.eye(flows), step).tocsr()
    states = sparse.kron(change, opening).tocsr()
    initial = np.repeat(target.initial, length)
    day = np.arange(length)
    binding = (day < upto - 1) | ((day == upto - 1) & np.reshape(only, (-1, 1)))
    free = (record.open | ~binding) & (drivers.rates > 0)
    dated = (record.dated * binding).ravel()
    rules: list[tuple[Any, Any, Any]] = [(counts, dated, np.where(free.ravel(), np.inf, dated))]
    rules.append((states - sparse.kron(change < 0, step), -initial, np.inf))
    for flow, needs in enumerate(drivers.needs):
        if (driven := needs.any(1)).any():
            chosen = sparse.hstack([sparse.diags(x.astype(float)) for x in needs.T]).tocsr()
            most = max(min(_MOST_EVENTS_A_DRIVER, 2 * guess.sum() + 10), record.dated[flow].max())
            room = most * chosen @ states - counts[flow * length : (flow + 1) * length]
            rules.append((room[driven], -most * (chosen @ initial)[driven], np.inf))
    ends = sparse.eye(1, length + 1, k=length)
    if upto >= length and len(known.sums) and np.all(only):
        rules.append((sparse.kron(known.sums, ends), known.values, known.values))
    ceiling = np.full((flows, length + 1), np.inf)
    ceiling[:, 0], ceiling[:, -1] = 0, np.where(np.isnan(known.totals), np.inf, known.totals)
    # Each total has a twin that bounds its distance from the guess.
    size, wanted = ceiling.size, running(guess).ravel()
    same = sparse.eye(size)
    wide = [(sparse.hstack([a, sparse.csr_matrix((a.shape[0], size))]), *b) for a, *b in rules]
    wide += [(sparse.hstack([sign * same, same]), sign * wanted, np.inf) for sign in (1, -1)]
    found = optimize.milp(
        np.repeat([0.0, 1.0], size),
        integrality=np.repeat([1, 0], size),
        bounds=optimize.Bounds(0, np.append(ceiling, np.full(size, np.inf))),
        constraints=[optimize.LinearConstraint(*rule) for rule in wide],
        options=dict(mip_rel_gap=0.95),
    )
    return None if found.x is None else np.diff(np.round(found.x[:size]).reshape(flows, -1))


def _first_impossible_day(target: Target, known: Knowledge, drivers: Drivers) -> InputError:
    names, dated, length = known.labels, known.record.dated, known.days.count

    def possible(upto: int, only: Any = True) -> bool:
        return _nearest(target, known, drivers, dated, upto, only) is not None

    bad = bisect.bisect_left(range(length), True, lo=1, key=lambda upto: not possible(upto))
    each = zip(names, np.eye(len(names), dtype=bool), strict=True)
    alone = [name for name, only in each if not possible(bad, only)]
    series = " and ".join(alone or np.array(names)[dated.any(1)].tolist())
    ending = " and end with the known totals" if bad == length and not alone else ""
    return InputError(
        f"No outbreak of this model can produce the series {series} up to "
        f"{known.days.label(bad - 1)}{ending}. Check the dates, the totals and the initial state, "
        "or allow undated events on more days."
    )
