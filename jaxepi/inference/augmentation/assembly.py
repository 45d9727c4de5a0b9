"""Put a run's draws, and all that follows from them, into one data set."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxepi.data import calendar
from jaxepi.inference.augmentation.chains import Run
from jaxepi.inference.augmentation.derived import day_ahead, derive, deviances
from jaxepi.inference.augmentation.inputs.outbreak import Outbreak, numpy_random
from jaxepi.inference.augmentation.posterior.structure import stoichiometry
from jaxepi.inference.problem.unknowns import DRAWS
from jaxepi.models.roles import roles

if TYPE_CHECKING:
    import xarray as xr

_PREDICTED_DRAWS = 1000


def assemble(outbreak: Outbreak, run: Run, names: Mapping[str, str], key: Array) -> "xr.Dataset":
    """`names` has what to call each unknown."""
    import xarray as xr

    target, draws, days = outbreak.target, run.draws, outbreak.known.days
    model, shape = target.model, draws.counts.shape[:2]
    values, counts = jax.tree.map(np.concatenate, (draws.values, draws.counts))
    derived = derive(target, values, counts)
    kept = np.unique(np.arange(_PREDICTED_DRAWS) * len(counts) // _PREDICTED_DRAWS)
    predicted, tails = day_ahead(target, counts[kept], derived.chances[kept], numpy_random(key))
    found = {names[name]: np.array(draws.values[name]) for name in outbreak.priors}
    if np.isfinite(derived.r0).any():
        found.setdefault("R0", derived.r0.reshape(shape))
    if (size := _outbreak_size(outbreak, draws.counts)) is not None and np.ptp(size):
        found["outbreak_size"] = size
    variables: dict[str, Any] = {}
    if (switches := target.switches) is not None:
        present = draws.positions.days < days.count
        for index, (day, level) in enumerate(zip(switches.names, switches.levels[1:], strict=True)):
            for name in filter(None, (day, level.names[0] if level else None)):
                found[names[name]][~present[..., index]] = np.nan
        if np.count_nonzero(switches.weights) > 1:
            found["change_points"] = present.sum(-1).astype(float)
        chances = np.bincount(present.sum(-1).ravel(), minlength=len(switches.weights))
        variables["change_point_probability"] = ("change_points", chances / chances.sum())
    prior = {names[name]: draws for name, draws in run.prior.items()}
    acceptance = _acceptance(outbreak, run)
    variables |= dict(
        value=(("chain", "draw", "quantity"), _columns(list(found.values()), shape)),
        prior_value=(
            ("prior_draw", "quantity"),
            _columns([prior.get(name, np.nan) for name in found], (DRAWS,)),
        ),
        events=(("chain", "draw", "flow", "time"), draws.counts),
        rt=(("chain", "draw", "time"), derived.rt.reshape(*shape, -1).astype(np.float32)),
        dated=(("flow", "time"), target.record.dated),
        predicted=(("predicted_draw", "flow", "time"), predicted),
        p_value=("flow", tails),
        infection=("flow", np.array([flow.new_infection for flow in model.flows.values()])),
        initial=("compartment", target.initial),
        stoichiometry=(("compartment", "flow"), stoichiometry(model)),
        acceptance=("update", np.array(list(acceptance.values()), float)),
    )
    if values and not target.record.open.any() and "change_points" not in found:
        variables["deviance"] = ("deviance_at", list(deviances(target, values, counts[0])))
    coords = dict(
        quantity=np.array(list(found), str),
        flow=list(model.flows),
        compartment=list(model.compartments),
        update=np.array(list(acceptance), str),
        time=calendar.as_given(days.times, days.origin),
        day=("time", days.times),
    )
    if not (lag := outbreak.statement.observed[0]._lag):  # The days are dated as in the data.
        coords["time"] = calendar.as_given(days.times + 1, days.origin)
    return xr.Dataset(variables, coords, dict(dated_by_end=1 - lag))


def _columns(columns: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    filled = np.array([np.broadcast_to(column, shape) for column in columns], float)
    return np.moveaxis(filled.reshape(len(columns), *shape), 0, -1)


def _outbreak_size(outbreak: Outbreak, counts: np.ndarray) -> np.ndarray | None:
    model = outbreak.target.model
    if not any(infections := [flow.new_infection for flow in model.flows.values()]):
        return None
    infected = outbreak.target.initial[np.isin(model.compartments, roles(model).infected)]
    return infected.sum() + counts[..., infections, :].sum((-1, -2))


def _acceptance(outbreak: Outbreak, run: Run) -> dict[str, float]:
    rates, target = run.draws.acceptance, outbreak.target
    found = {"parameters": rates.parameters.mean()} if target.priors.names else {}
    for index, name in enumerate(target.model.flows):
        if target.record.open[index].any():
            found[name] = 1.0 if index == run.scheme.summed else rates.series[..., index].mean()
    return found | ({"whole people": rates.people.mean()} if run.trading else {})
