"""What a result records of its problem, and whether a problem is the one that it records."""

import json
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jaxepi.data import calendar
from jaxepi.errors import InputError, listed
from jaxepi.inference.problem.likelihood import Likelihood
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.predictive import expected
from jaxepi.inference.problem.priors import described
from jaxepi.inference.problem.series import at_time
from jaxepi.inference.problem.unknowns import Shapes, is_slot, size_of, slots_in, unpack
from jaxepi.models.dynamics import population, schedules_in, sum_of, values_on
from jaxepi.models.triggers import triggers_in
from jaxepi.observation.noise import FromFunction, Signal, is_ours
from jaxepi.observation.reports import Reports, VaryingDelay
from jaxepi.results.base import plain
from jaxepi.runtime.batching import first_replicate, is_marked
from jaxepi.runtime.programs import compiled
from jaxepi.runtime.traces import Function, is_code
from jaxepi.runtime.tracing import float_type

if TYPE_CHECKING:
    import xarray as xr

_SHARES = (1e-3, 0.1, 1.0)  # Of the population, which are added to the initial counts.


def settings_of(problem: ModelProblem) -> dict[str, Any]:
    """For people to read."""
    likelihood, start = problem._likelihood, problem._statement.start

    def shown(value: Any) -> Any:
        if is_slot(value) or set(slots_in(value)) & {walk.name for walk in likelihood.walks}:
            return "unknown"
        small = isinstance(value, np.ndarray) and value.size <= 100
        return value if small else type(value).__name__

    def delay_of(reports: Reports) -> dict[str, Any]:
        if isinstance(lags := reports.delay, VaryingDelay):
            fields = {name: shown(x) for name, x in lags.fields.items()}
        else:
            mean = float(lags @ (days := np.arange(len(lags))))
            fields = dict(mean=round(mean, 3), sd=round(float(lags @ (days - mean) ** 2) ** 0.5, 3))
        pipeline = None if reports.pipeline is None else shown(reports.pipeline)
        return dict(delay=fields, pipeline=pipeline)

    def kind_of(noise: Any) -> str | None:
        return "a function's" if isinstance(noise, FromFunction) else noise and type(noise).__name__

    series: Any = likelihood.series
    priors = problem._priors.informative().by_name()
    return dict(
        model=likelihood.model.name,
        parameters={name: shown(value) for name, value in likelihood.parameters.items()},
        initial={name: shown(value) for name, value in likelihood.initial.items()},
        start=calendar.as_given(start.values if is_marked(start) else start, problem._line.origin),
        rates_vary=bool(schedules_in(likelihood.parameters)) or likelihood.model._reads_time,
        method=repr(likelihood.engine),
        **(dict(blocks=likelihood.blocks.name) if likelihood.blocks else {}),
        priors={name: described(prior) for name, prior in priors.items()},
        observed=[
            dict(name=one._name, kind=one._kind, parts=one._parts, stratum=one._stratum)
            | dict(noise=kind_of(one._noise), reporting=shown(x.reporting))
            | ({} if one._weekday is None else dict(weekday=shown(x.reports.effects)))
            | ({} if one._delay is None else delay_of(x.reports))
            | ({} if one._below is None else dict(below=shown(x.below)))
            | (dict(out_of=one._out_of) if one._out_of else {})
            | (dict(by=one._by, bands=one._members) if one._is_table else {})
            for one, x in zip(problem._statement.observed, series, strict=True)
        ],
    )


def attributes(problem: ModelProblem, shapes: Shapes = ()) -> dict[str, str]:
    """For the library to read. `shapes` are those of the quantities."""
    shared = [n for n, _ in problem._shapes if n not in problem._statement.own and problem._count]
    parts = dict(shapes=[x for x in shapes if x[0] not in problem._hidden], shared=shared)
    whole = parts | dict(trees=problem._likelihood.trees(), checksums=_checksums(problem))
    codes = filter(is_code, jax.tree.leaves(problem._likelihood, is_code))
    # A deterministic model of the catalogue has nothing to change, and `load` checks its fit.
    if problem._engine.stochastic or any(isinstance(x, Function) or x._calls() for x in codes):
        guess = first_replicate(problem._guess)
        at = [x for name, _ in problem._shapes for x in np.ravel(guess[name]).tolist()]
        whole["functions"] = dict(at=at, values=_function_values(problem, at))
    return {name: json.dumps(value) for name, value in whole.items() if value}


def check_is_its_problem(data: "xr.Dataset", problem: ModelProblem) -> None:
    """By its data, its settings and its checksums, as far as the file has those."""
    then, now = json.loads(data.attrs["settings"]), plain(settings_of(problem))
    for settings in (then, now):  # Steps that the rates choose make another model than fixed ones.
        settings["method"] = settings["method"].partition("(")[0], "step=None" in settings["method"]
    if "chain" in data.dims:  # A posterior lists the flat priors too.
        now["priors"] = {name: described(x) for name, x in problem._priors.by_name().items()}
    differing = [name for name in now if not _agree(then.get(name, now[name]), now[name])]
    values, times = problem._likelihood.data(problem._rows), problem._observations()["time"][1]
    groups = next((data[x].values for x in ("dataset", "group") if x in data.dims), [0])
    same_data = (
        list(map(str, groups)) == list(map(str, problem._groups))
        and np.array_equal(data["time"].values, times)
        and np.allclose(np.atleast_2d(data["observed"].values), values, 1e-6, 0, equal_nan=True)
    )
    refuse([*["data"] * (not same_data), *differing, *differing_checksums(data, problem)])


def check_predicts_alike(problem: ModelProblem, vector: np.ndarray, means: np.ndarray) -> None:
    """Only the values that it gives can tell whether a function is the same."""
    if not problem._engine._needs_particles and not np.isnan(vector).any():
        now = expected(problem._likelihood.group(0), vector[None])[0]
        same = np.allclose(now, means, 1e-3, 1e-3 * np.nanmax(abs(means)), equal_nan=True)
        refuse(["the values that the model gives"] * (not same))


def differing_checksums(data: "xr.Dataset", problem: ModelProblem) -> list[str]:
    then, now = json.loads(data.attrs.get("checksums", "{}")), _checksums(problem)
    differing = [name for name in then if not _agree(then[name], now.get(name))]
    return differing or differing_functions(data, problem)


def differing_functions(data: "xr.Dataset", problem: ModelProblem) -> list[str]:
    """By their values, which outlast a release of JAX as their traces would not."""
    if not (then := json.loads(data.attrs.get("functions", "{}"))):
        return []
    if len(then["at"]) != size_of(problem._shapes):
        return ["unknowns"]
    now = _function_values(problem, then["at"])
    pairs = ((name, x, now.get(name, np.nan)) for name, x in then["values"].items())
    return [name for name, before, after in pairs if not np.allclose(before, after, 1e-3, 0)]


def refuse(differences: list[str]) -> None:
    if differences:
        raise InputError(
            f"This is not the result's problem: they differ in {listed(differences)}. State the "
            "problem as it was, which the result's `settings` describe."
        )


def _checksums(problem: ModelProblem) -> dict[str, float]:
    """A weighted sum of each input's numbers. Unlike a hash, it survives a change of precision."""
    likelihood = problem._likelihood
    inputs = likelihood.parameters | {f"{name}(0)": x for name, x in likelihood.initial.items()}
    for one, series in zip(problem._statement.observed, likelihood.series, strict=True):
        inputs[f"the settings of {one._name!r}"] = series.reporting, series.baseline, series.noise
    inputs |= {f"the walk or pool {x.name}": x for x in likelihood.latents if x.penalised}
    inputs["the engine's step"] = getattr(likelihood.engine, "step", None)

    def checksum(tree: PyTree) -> float:
        arrays = [np.ravel(x) for x in jax.tree.leaves(tree)]
        numeric = (x for x in arrays if x.dtype.kind in "iuf")
        return float(sum(abs(x) @ np.sqrt(np.arange(1, x.size + 1)) for x in numeric))

    return {name: checksum(x) for name, x in inputs.items()}


def _function_values(problem: ModelProblem, vector: list[float]) -> dict[str, list[float]]:
    given = first_replicate(problem._likelihood), np.array(vector, float_type())
    return {name: np.ravel(x).tolist() for name, x in _exercised(*given).items()}


@compiled
def _exercised(likelihood: Likelihood, vector: Array) -> dict[str, Array]:
    """Weighted sums of what each function gives, at these unknowns and in a few states."""
    model, values = likelihood.model, unpack(likelihood.shapes, vector)
    named = likelihood.named(values)
    parameters, initial = likelihood.inputs(values, named)

    def total(x: Array) -> Array:
        sizes = jnp.where(jnp.isfinite(x), abs(x), 0).ravel()
        return sizes @ jnp.sqrt(jnp.arange(1.0, sizes.size + 1))

    every = likelihood.filled(values, named)

    def rates(share: Array, t: Array) -> dict[str, Array]:
        state = tuple(x + share * sum_of(initial) / (i + 2) for i, x in enumerate(initial))
        counts = dict(zip(model.compartments, state, strict=True), N=population(model, state))
        now = values_on(model, parameters, t)
        given = {f"the rate of {x!r}": model._rate(x, t, counts, now) for x in model.flows}
        for name, trigger in triggers_in(parameters).items():
            levels = [x(model, t, counts, now) for x in (trigger._on, trigger._off) if x]
            given[f"the trigger of {name!r}"] = jnp.stack(levels)
        for index, series in enumerate(every):
            if series.measure.function is not None:
                value = series.measure.of_state(t, state, at_time(series.parameters, t))
                given[f"the function of series {index + 1}"] = value
        return jax.tree.map(total, given)

    by_state = jax.vmap(jax.vmap(rates, (None, 0)), (0, None))(jnp.array(_SHARES), likelihood.times)
    sums = jax.tree.map(jax.vmap(total), by_state)
    sums |= {f"{c}(0)": total(x) for c, x in zip(model.compartments, initial, strict=True)}
    for index, series in enumerate(every):
        if series.noise and not is_ours(series.noise):
            seen = series.table
            mean = seen + 1
            if isinstance(series.noise, FromFunction) and (series.out_of or series.population):
                mean = jnp.full_like(seen, 0.3)
            noise, mean = series.distribution(Signal(mean, 1.0, 1.0, 0.0))
            scores = noise.log_prob(seen, mean)
            sums[f"the noise of series {index + 1}"] = total(scores)
    return sums


def _agree(then: Any, now: Any) -> bool:
    if isinstance(then, dict) and isinstance(now, dict):
        return then.keys() == now.keys() and all(_agree(then[name], now[name]) for name in then)
    if isinstance(then, list) and isinstance(now, list):
        return len(then) == len(now) and all(map(_agree, then, now))
    if isinstance(then, float) and isinstance(now, float):
        return bool(np.isclose(then, now, 1e-6, 0))
    return then == now
