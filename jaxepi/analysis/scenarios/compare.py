"""Named variants of one epidemic, simulated together."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi.analysis.outbreak import chosen_names
from jaxepi.analysis.scenarios.comparison import Comparison
from jaxepi.analysis.scenarios.variants import stacked
from jaxepi.analysis.settings import recorded
from jaxepi.data import calendar
from jaxepi.errors import (
    InputError,
    SimulationError,
    check_level,
    recorded_warnings,
    unknown_name,
    warn,
)
from jaxepi.models.inputs import Inputs, check_schedules
from jaxepi.models.model import Model
from jaxepi.models.roles import infection_flows, roles
from jaxepi.random.keys import seed_of
from jaxepi.runtime import memory
from jaxepi.runtime.batching import first_replicate, replicate_count
from jaxepi.runtime.tracing import is_traced, under_trace
from jaxepi.simulation.call import Call, checked_call
from jaxepi.simulation.simulate import simulate
from jaxepi.simulation.timing import output_times
from jaxepi.simulation.trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    import xarray as xr


def compare(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    scenarios: Mapping[str, Mapping[str, Any]],
    *,
    days: int | None = None,
    times: Any = None,
    start: Any = None,
    incidence: str | Sequence[str] | None = None,
    prevalence: str | Sequence[str] | None = None,
    baseline: str = "baseline",
    method: Any = "ode",
    replicates: int | None = None,
    key: Any = 0,
    level: float = 0.95,
) -> Comparison:
    """Simulate variants of an epidemic in one batch: their cases, cases averted and peaks.

    Replicate i has the same random numbers in every scenario, and cases averted are differences
    within a replicate. Arrays over replicates, such as posterior draws, are paired likewise.

    Args:
        model: The declaration.
        parameters: The baseline's, as for `simulate`.
        initial: The baseline's, as for `simulate`.
        scenarios: For each name, what differs from the baseline: parameters, as numbers or any
            schedules, and initial counts. For example `{"masks": dict(beta=0.3), "vaccine":
            dict(S=600, R=390)}`. If a parameter is also called S, write the count as `"S(0)"`.
        days: As for `simulate`, and so are `times`, `start`, `method`, `replicates` and `key`.
        incidence: The flows that count as cases. The default is all new infections.
        prevalence: The compartments whose sum has the peak. The default is the infectious ones.
        baseline: The baseline's name in tables and plots.
        level: The share of replicates within the intervals.

    Raises:
        InputError: If an input is wrong. The message names the scenario.
        SimulationError: If every run of a scenario fails.
    """
    check_level(level)
    line = output_times(days, times, start)
    options = dict(days=days, times=times, start=start, method=method)
    options |= dict(replicates=replicates, key=key)
    with recorded_warnings() as warnings:
        check = partial(checked_call, line=line, method=method, replicates=replicates, key=key)
        bound = _bound(check, model, parameters, initial, scenarios, baseline)
        flows = infection_flows(model) if incidence is None else incidence
        flows = chosen_names("incidence", "flow", flows, model)
        counted = roles(model).infectious if prevalence is None else prevalence
        counted = chosen_names("prevalence", "compartment", counted, model)

        def run(inputs: Inputs) -> Trajectory:
            counts = dict(zip(model.compartments, inputs.initial, strict=True))
            return simulate(model, inputs.parameters, counts, **options)

        runs = jax.vmap(run)(stacked(model, list(bound.values())))
        ok = np.reshape(runs.ok, (len(bound), -1))
        for name in (name for name, row in zip(bound, ok, strict=True) if not row.any()):
            try:
                run(bound[name])  # Outside `vmap` the failure is explained.
            except (InputError, SimulationError) as error:
                raise type(error)(f"In the scenario {name!r}: {error}") from None
        kept = _kept(ok, runs)

        def summed(series: Mapping[str, Any] | Trajectory, names: Sequence[str]) -> np.ndarray:
            total = sum(np.asarray(series[name], float) for name in names)
            return np.reshape(total, (*ok.shape, len(line.times), -1)).sum(axis=-1)[:, kept]

        data = _outcomes(summed(runs.incidence, flows), summed(runs, counted), line.times, level)
        data = data.assign_coords(
            scenario=list(bound), time=calendar.as_given(line.times, line.origin)
        )
    settings = dict(model=model.name, parameters=recorded(parameters), initial=recorded(initial))
    settings |= dict(scenarios=recorded(scenarios), incidence=flows, prevalence=counted)
    settings |= dict(start=start, method=method, replicates=int(kept.sum()), level=level)
    return Comparison(data, settings | dict(seed=seed_of(key)), warnings)


def _bound(
    check: Callable[..., Call],
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    scenarios: Mapping[str, Mapping[str, Any]],
    baseline: str,
) -> dict[str, Inputs]:
    """Each scenario's inputs, checked one by one since values are hidden under `vmap`."""
    named = isinstance(scenarios, Mapping) and scenarios
    if not (named and all(isinstance(changes, Mapping) for changes in scenarios.values())):
        raise InputError(
            "`scenarios` must map each name to what it changes, as in {'masks': dict(beta=0.3)}."
        )
    call = check(model, parameters, initial)
    bound, runs = {str(baseline): call.job.inputs}, call.count or 1
    counted = (*model.compartments, *initial)
    compartments = {f"{name}(0)": name for name in counted}
    compartments |= {name: name for name in counted if name not in parameters}
    for name, changes in scenarios.items():
        if str(name) in bound:
            raise InputError(f"Two scenarios are named {name!r}. Rename one, or pass `baseline`.")
        try:
            if wrong := [x for x in changes if x not in (*parameters, *compartments)]:
                known = (*parameters, *model.compartments)
                raise unknown_name("parameter or compartment", wrong[0], known)
            values = {x: value for x, value in changes.items() if x in parameters}
            counts = {compartments[x]: value for x, value in changes.items() if x in compartments}
            call = check(model, {**parameters, **values}, {**initial, **counts})
            check_schedules(model, first_replicate(call.job.inputs.parameters))
        except InputError as error:
            raise InputError(f"In the scenario {name!r}: {error}") from None
        bound[str(name)], runs = call.job.inputs, max(runs, call.count or 1)
    if under_trace() or is_traced(bound):
        raise InputError(
            "compare cannot run under jit, vmap or grad. For gradients use jaxepi.simulate, or "
            "jaxepi.analysis.peak and final_size."
        )
    lengths = {name: n for name, inputs in bound.items() if (n := replicate_count(inputs))}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name!r} has {n}" for name, n in lengths.items())
        raise InputError(f"Arrays over replicates must be equally long, but {listed}.")
    memory.check_fits(
        2 * len(bound) * runs * call.bytes_a_run,
        f"{len(bound)} scenarios of {runs:,} run(s)",
        "Ask for fewer replicates or output times.",
    )
    return bound


def _kept(ok: np.ndarray, runs: Trajectory) -> np.ndarray:
    """The replicates that succeeded in every scenario, so that differences stay paired."""
    kept = np.asarray(ok.all(axis=0))
    if not kept.all():
        (cause,) = runs.failures(1).values()
        if not kept.any():
            raise SimulationError(f"No replicate succeeded in every scenario. {cause}")
        warn(f"{np.sum(~kept)} of {len(kept)} replicates failed and are left out. {cause}")
    return kept


def _outcomes(
    new: np.ndarray, present: np.ndarray, times: np.ndarray, level: float
) -> "xr.Dataset":
    """Means and intervals, from series of shape `(scenario, replicate, time)`."""
    import xarray as xr

    def summary(runs: np.ndarray) -> np.ndarray:
        limits = np.quantile(runs, [(1 - level) / 2, (1 + level) / 2], axis=1)
        return np.stack([runs.mean(axis=1), *(limits * (1 if runs.shape[1] > 1 else np.nan))], -1)

    cases = new.sum(axis=-1)
    averted, expected = cases[0] - cases, cases[0].mean()
    peaks = dict(peak=present.max(axis=-1), peak_time=times[present.argmax(axis=-1)])
    numbers = dict(cases=cases, averted=averted, averted_share=averted / (expected or np.nan))
    numbers |= peaks
    curves = dict(prevalence=present, cumulative=new.cumsum(axis=-1))
    variables = {
        name: (("scenario", "time", "statistic"), summary(x)) for name, x in curves.items()
    }
    table = np.stack([summary(runs) for runs in numbers.values()], axis=1)
    variables["outcome"] = (("scenario", "quantity", "statistic"), table)
    return xr.Dataset(
        variables, dict(quantity=list(numbers), statistic=["value", "lower", "upper"])
    )
