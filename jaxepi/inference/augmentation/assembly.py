"""Put a run's draws, and all that follows from them, into one data set, and check the chains."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.data import calendar
from jaxepi.errors import warn
from jaxepi.inference.augmentation import posterior
from jaxepi.inference.augmentation.chains import Run
from jaxepi.inference.augmentation.inputs.outbreak import Outbreak
from jaxepi.inference.augmentation.numbers import Daily, r0_of, rt_of
from jaxepi.inference.augmentation.posterior import Record, Target, Values, running, stoichiometry
from jaxepi.inference.problem.unknowns import DRAWS, fill
from jaxepi.models.roles import roles
from jaxepi.random.streams import numpy_random
from jaxepi.results import diagnostics
from jaxepi.results.diagnostics import Doubt
from jaxepi.results.draws import by_name
from jaxepi.runtime.batching import PerReplicate
from jaxepi.runtime.programs import compiled
from jaxepi.runtime.sharding import run_each
from jaxepi.simulation.linearization import System

if TYPE_CHECKING:
    import xarray as xr

_WEEK = 7
_PREDICTED_DRAWS = 1000
_MANY_REPORTS = 1000


class Derived(NamedTuple):
    """For each draw. `r0` and `rt` have the chain's numbers, and then those of its rates."""

    r0: Any
    rt: Any
    chances: Any  # Each flow's, for one person on each day.


def _derive(target: Target, values: Values, totals: Array) -> Derived:
    """For one draw. Without infections, R is NaN."""
    model, state = target.model, tuple(x[:-1] for x in target.states(totals))
    each = jnp.stack(posterior.chances(model, target.rates(target.daily(values), state)))
    if not any(flow.new_infection for flow in model.flows.values()):
        return Derived([jnp.nan] * 2, [jnp.nan * target.times] * 2, each)
    parameters, initial = fill(target.parameters, values), tuple(target.initial)
    r0 = [r0_of(kind(model, parameters, target.times[0]), initial) for kind in (Daily, System)]
    rt = [rt_of(kind, model, parameters, target.times, state) for kind in (Daily, System)]
    return Derived(r0, rt, each)


def day_ahead(
    target: Target, counts: np.ndarray, each: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each day's counts drawn afresh from that day's reconstructed state, and a test of them.

    Returns:
        The new counts, of the shape of `counts`; and for each flow the share of draws in which
        their weekly sums stray at least as far from expectation as the reconstructed ones do.
    """
    change = stoichiometry(target.model)
    states = target.initial[:, None] + change @ running(counts)[..., :-1]
    people, arriving = (change < 0).T @ states, (change >= 0).all(0, keepdims=True).T
    arrivals = random.poisson(each * arriving)
    leavers = random.binomial(people.astype(np.int64), np.clip(each, 0, 1))
    fresh = np.where(arriving, arrivals, leavers)
    weeks = np.arange(0, counts.shape[-1], _WEEK)
    expected = np.add.reduceat(np.where(arriving, each, people * each), weeks, -1)

    def misfit(daily: np.ndarray) -> np.ndarray:
        # On the scale of square roots, weeks with few events cannot dominate.
        return ((np.sqrt(np.add.reduceat(daily, weeks, -1)) - np.sqrt(expected)) ** 2).sum(-1)

    return fresh.astype(np.int32), (misfit(fresh) >= misfit(counts)).mean(0)


def deviances(target: Target, values: Values, counts: np.ndarray) -> tuple[float, float]:
    """For complete `counts`: the mean deviance, and the deviance at the posterior's center.

    The center is the mean, but for a change point, where it is the most probable day.
    """
    days = () if target.switches is None else target.switches.names

    def with_center(name: str, draws: np.ndarray) -> np.ndarray:
        seen, often = np.unique(draws, return_counts=True)
        return np.append(draws, seen[often.argmax()] if name in days else draws.mean())

    rows = {name: with_center(name, np.asarray(draws)) for name, draws in values.items()}
    found = -2 * np.asarray(_likelihoods(target, rows, running(counts)))
    return float(found[:-1].mean()), float(found[-1])


@compiled
def _likelihoods(target: Target, rows: Values, totals: Array) -> Array:
    return lax.map(lambda values: posterior.log_likelihood(target, values, totals), rows)


def assemble(outbreak: Outbreak, run: Run, names: Mapping[str, str], key: Array) -> "xr.Dataset":
    """`names` has what to call each unknown."""
    import xarray as xr

    target, draws, days = outbreak.target, run.draws, outbreak.known.days
    model, shape = target.model, draws.counts.shape[:2]
    values, counts = jax.tree.map(np.concatenate, (draws.values, draws.counts))
    rows = jax.tree.map(PerReplicate, (values, running(counts)))
    derived = jax.device_get(run_each(_derive, target, *rows))
    kept = np.unique(np.arange(_PREDICTED_DRAWS) * len(counts) // _PREDICTED_DRAWS)
    predicted, tails = day_ahead(target, counts[kept], derived.chances[kept], numpy_random(key))
    found = {names[name]: np.array(draws.values[name]) for name in outbreak.priors}
    if np.isfinite(derived.r0).any():
        found["R0_of_chain" if "R0" in found else "R0"] = derived.r0[0].reshape(shape)
        found["R0_of_rates"] = derived.r0[1].reshape(shape)
        for name in roles(model).infected:
            leaving = derived.chances[:, [flow.source == name for flow in model.flows.values()], 0]
            if (leaving := leaving.sum(1)).all() and np.ptp(leaving):
                found[f"mean_stay[{name}]"] = 1 / leaving.reshape(shape)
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
    priors = [prior.get(name, np.nan) for name in found]
    acceptance, rt = _acceptance(outbreak, run), np.float32(derived.rt).reshape(2, *shape, -1)
    variables |= dict(
        value=(("chain", "draw", "quantity"), _columns(list(found.values()), shape)),
        prior_value=(("prior_draw", "quantity"), _columns(priors, (DRAWS,))),
        events=(("chain", "draw", "flow", "time"), draws.counts),
        rt=(("chain", "draw", "time"), rt[0]),
        rt_of_rates=(("chain", "draw", "time"), rt[1]),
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


def where_present(draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """A change point and its level exist only in some draws. Those are dealt out, in order, into
    as many chains as before. A quantity with hardly any is left out."""
    found = {}
    for name, values in draws.items():
        present = values[np.isfinite(values)]
        if (length := len(present) // len(values)) >= 4:
            found[name] = present[: length * len(values)].reshape(len(values), length)
    return found


def suggest_filters(record: Record) -> None:
    """Before the wait: the sweeps that a chain needs grow with the unreported events."""
    if (count := int((record.dated * record.watched).sum())) > _MANY_REPORTS:
        warn(
            f"With {count:,} reported events and others unreported, the chains may take hours to "
            "converge. Particle MCMC suits this: use jaxepi.sample with method='binomial', or "
            "`jaxepi fit --method binomial --bayes`."
        )


def doubts_of(data: "xr.Dataset") -> list[Doubt]:
    usual = {name: x for name, x in by_name(data).items() if np.isfinite(x).mean() >= 0.5}
    doubts = diagnostics.doubts_of(where_present(usual))
    timings = data["events"].values @ np.arange(data.sizes["time"], 0, -1.0)
    for index, flow in enumerate(data["flow"].values.tolist()):
        if (rhat := diagnostics.rhat(timings[..., index])) > diagnostics.GRAVE_RHAT:
            finding = (
                f"The chains have not converged: they disagree on when the {flow!r} events "
                f"happened (R-hat {rhat:.2f})."
            )
            doubts.append(Doubt(finding, "Raise `warmup` and `thin`.", grave=True))
    return doubts
