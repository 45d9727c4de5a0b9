"""Try estimators of R0 on simulated outbreaks, whose R0 is known."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxepi.analysis.settings import recorded
from jaxepi.analysis.threshold.next_generation import r0
from jaxepi.errors import (
    InputError,
    check_count,
    check_level,
    check_names,
    checked_number,
    recorded_warnings,
    warn,
)
from jaxepi.models.model import Model
from jaxepi.random.keys import as_key, seed_of
from jaxepi.reproduction.arguments import checked_sizes
from jaxepi.reproduction.r0.estimate import estimate_r0
from jaxepi.reproduction.r0.methods import estimated
from jaxepi.reproduction.r0.plan import FEWEST_ROWS, plan_of
from jaxepi.reproduction.study.result import Study
from jaxepi.reproduction.study.series import counted_flows, misreported, simulated_counts
from jaxepi.runtime.blocks import progress_bar
from jaxepi.runtime.memory import check_room

_SET_BY_THE_STUDY = ("cases", "start", "cumulative", "level", "key", "progress")
_OPTIONS = [x for x in inspect.signature(estimate_r0).parameters if x not in _SET_BY_THE_STUDY]

Advance = Callable[[int], None]
Runner = Callable[[np.ndarray, Advance], tuple[np.ndarray, np.ndarray, str]]
"""Gives the estimate and its limits for each series, its window, and why any series failed."""


def study(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    estimators: Mapping[str, Any],
    *,
    days: int,
    replicates: int = 1000,
    flow: str | Sequence[str] | None = None,
    method: Any = "gillespie",
    min_days: int = 10,
    overdispersion: float = 0.0,
    truth: float | None = None,
    levels: Sequence[float] = (0.9, 0.95),
    key: Any = 0,
    progress: bool | None = None,
) -> Study:
    """Simulate many outbreaks, and measure each estimator's bias, error and coverage on them.

    Args:
        model: Any declaration.
        parameters: As for `simulate`, but one set. A schedule gives an intervention.
        initial: The counts on day 0.
        estimators: By name, either a dict of `estimate_r0`'s options, or your own function
            `f(counts, level)`. The dict's `population` defaults to the model's. The function gets
            all the counts, shape `(replicate, day)`, once for each level. It returns an estimate
            for each series, with NaN for none; or a dict or object with such a `value` and any of
            `lower`, `upper` and `window`.
        days: The length of each series. Its first count is the seeds: whoever starts in the
            compartment that `flow` enters. The others are the people who passed along it each day.
        replicates: How many series.
        flow: The flow or flows that are counted. The default is becoming infectious.
        method: The engine, as for `simulate`.
        min_days: An outbreak that is over by this day is replaced, since nobody would study it.
        overdispersion: Report each count m as a negative binomial with the variance
            `m + overdispersion * m**2`. 0 leaves the counts exact.
        truth: What the estimators should find. The default is the model's R0 on day 0.
        levels: The levels of the intervals.
        key: A JAX key or a seed, for the outbreaks and the resamples.
        progress: Whether to show a progress bar. The default is to show it on a terminal.
    """
    check_count("days", days, FEWEST_ROWS)
    check_count("replicates", replicates, 2)
    check_count("min_days", min_days, 0)
    check_room("days", days, 64)
    check_room("replicates", replicates, 32 * days)
    levels = list(dict.fromkeys(np.ravel(levels).tolist()))
    for level in levels or [0]:
        check_level(level)
    if overdispersion != 0:
        checked_number("overdispersion", overdispersion, "0 or a number such as 0.1")
    if not (isinstance(estimators, Mapping) and estimators):
        raise InputError(
            "`estimators` must name at least one, as in "
            "dict(growth=dict(method='growth', infectious_period=4.1), mine=my_function)."
        )
    with recorded_warnings() as warnings:
        target = np.asarray(
            r0(model, parameters, initial, start=0) if truth is None else truth, float
        )
        if target.ndim or not np.isfinite(target):
            raise InputError(
                "A study needs one finite `truth`. Give one set of parameters, or `truth`."
            )
        outbreaks, reports, resamples = jax.random.split(as_key(key), 3)
        people = sum(np.sum(x) for name, x in initial.items() if name not in model.outside)
        runners = {
            str(name): _runner(str(name), one, levels, float(people), resamples)
            for name, one in estimators.items()
        }
        flows = counted_flows(model, flow)
        sizes: dict[str, Any] = dict(days=days, min_days=min_days, replicates=replicates)
        counts, dropped = simulated_counts(
            model, parameters, initial, flows, method=method, key=outbreaks, **sizes
        )
        counts = misreported(counts, overdispersion, reports) if overdispersion else counts
        found = {}
        for name, run in runners.items():
            with progress_bar("Estimating", replicates, progress) as advance:
                numbers, windows, cause = run(counts, advance)
            found[name] = numbers, windows
            if failed := np.count_nonzero(~np.isfinite(numbers[:, 0])):
                warn(
                    f"{name} gave no estimate for {failed} of {replicates} series, which its "
                    f"figures leave out. {cause}".strip()
                )
    settings = dict(
        model=model.name, parameters=recorded(parameters), initial=initial, flow=flows, **sizes
    )
    settings |= dict(method=method, overdispersion=overdispersion, truth=target, levels=levels)
    described = {name: getattr(one, "__name__", one) for name, one in estimators.items()}
    settings |= dict(estimators=described, dropped=dropped, seed=seed_of(key))
    return Study(counts, found, settings, warnings)


def _runner(name: str, estimator: Any, levels: list[float], people: float, key: Any) -> Runner:
    if callable(estimator):
        return lambda counts, advance: _own(name, estimator, counts, levels)
    if not isinstance(estimator, Mapping):
        raise InputError(
            f"The estimator {name!r} must be a dict of estimate_r0's options, or a function."
        )
    check_names(f"option of the estimator {name!r}:", estimator, _OPTIONS)
    options = dict(estimator)
    method, population = options.pop("method", "calibrated"), options.pop("population", people)
    size = checked_sizes(population, 1)
    with jax.enable_x64(True):
        plan = plan_of(1.0, method, key, **options)

    def run(counts: np.ndarray, advance: Advance) -> tuple[np.ndarray, np.ndarray, str]:
        sizes = np.repeat(size, len(counts))
        found = estimated(plan, counts, sizes, levels, checks=False, advance=advance)
        cause = next(filter(None, found.details["refusal"]), "")
        return found.numbers["R0"], found.details["window"], cause

    return run


def _own(
    name: str, function: Callable[..., Any], counts: np.ndarray, levels: list[float]
) -> tuple[np.ndarray, np.ndarray, str]:
    def part(answer: Any, field: str, otherwise: Any) -> np.ndarray:
        if isinstance(answer, Mapping) or hasattr(answer, "columns"):
            given = answer.get(field, otherwise)
        else:
            given = getattr(answer, field, otherwise) if hasattr(answer, "value") else otherwise
        try:
            values = np.asarray(given, float)
            if given is None or (field == "value" and values.ndim == 0):
                raise ValueError
            return np.broadcast_to(values, len(counts))
        except (TypeError, ValueError):
            raise InputError(
                f"The estimator {name!r} must return a `{field}` for each of the {len(counts)} "
                "series: an array of estimates, or a dict of arrays under value, lower and upper."
            ) from None

    answers = [function(counts.copy(), level) for level in levels]
    limits = [part(answer, side, np.nan) for answer in answers for side in ("lower", "upper")]
    numbers = np.column_stack([part(answers[0], "value", answers[0]), *limits])
    return numbers, np.nan_to_num(part(answers[0], "window", counts.shape[1])).astype(int), ""
