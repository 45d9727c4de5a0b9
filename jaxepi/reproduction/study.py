"""Try estimators of R0 on simulated outbreaks, whose R0 is known."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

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
from jaxepi.models.declaration import as_tuple
from jaxepi.models.model import Model
from jaxepi.models.roles import infection_flows, roles
from jaxepi.plotting import plots
from jaxepi.random.streams import as_key, numpy_random, seed_of
from jaxepi.reproduction.arguments import checked_sizes
from jaxepi.reproduction.r0.methods import Estimates, estimated, widened
from jaxepi.reproduction.r0.plan import FEWEST_ROWS, SETTINGS, Plan, plan_of
from jaxepi.results.base import Result
from jaxepi.runtime.blocks import Report, progress_bar
from jaxepi.runtime.memory import check_room
from jaxepi.simulation.simulate import simulate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Split = int | Sequence[int] | None

Runner = Callable[[np.ndarray, Report], tuple[np.ndarray, np.ndarray, str]]
"""Gives the estimate and its limits for each series, its window, and why any series failed."""

_BLOCK = 1024
_MOST_TRIES = 100  # For each series that is wanted.


class Study(Result):
    """How estimators fared on simulated outbreaks.

    `to_xarray()` holds every series' counts, estimates, intervals and windows. Each method takes
    `split`, the window lengths at which to divide an estimator's series: `split=20` gives those
    with a window of at most 20 rows, and the rest.
    """

    def __init__(
        self,
        counts: np.ndarray,
        estimates: Mapping[str, tuple[np.ndarray, np.ndarray]],
        settings: Mapping[str, Any],
        warnings: Sequence[str],
    ) -> None:
        import xarray as xr

        numbers, windows = map(np.stack, zip(*estimates.values(), strict=True))
        each = ("estimator", "replicate")
        variables = dict(
            counts=(("replicate", "time"), counts),
            value=(each, numbers[..., 0]),
            lower=((*each, "level"), numbers[..., 1::2]),
            upper=((*each, "level"), numbers[..., 2::2]),
            window=(each, windows),
        )
        days = np.arange(counts.shape[1])
        coords = dict(estimator=list(estimates), level=settings["levels"], time=days)
        super().__init__(xr.Dataset(variables, coords), settings, warnings)

    @property
    def truth(self) -> float:
        """What the estimators should find."""
        return self.settings["truth"]

    def table(self, *, split: Split = None) -> "pd.DataFrame":
        """For each estimator: how many `series` it estimated, their quartiles, `bias` and `mse`.

        Each level adds columns such as `coverage_95`, the share of intervals that hold the truth;
        `error_95`, its Monte Carlo standard error; and `width_95`, the mean width.
        """
        import pandas as pd

        rows, truth = {}, self.truth
        for label, index, chosen in self._parts(split):
            part = self._data.isel(estimator=index, replicate=chosen)
            values = pd.Series(part["value"].values)
            row = dict(series=len(values), q25=values.quantile(0.25), median=values.quantile(0.5))
            row |= dict(q75=values.quantile(0.75), bias=values.mean() - truth)
            row["mse"] = ((values - truth) ** 2).mean()
            for level in part["level"].values:
                lower, upper = (part[x].sel(level=level).to_series() for x in ("lower", "upper"))
                holds = ((lower <= truth) & (truth <= upper))[lower.notna() & upper.notna()]
                share, name = holds.mean(), f"{100 * level:g}"
                row[f"coverage_{name}"] = share
                row[f"error_{name}"] = np.sqrt(share * (1 - share) / max(len(holds), 1))
                row[f"width_{name}"] = (upper - lower).mean()
            rows[label] = row
        return _frame(rows, split)

    def correlation(self, *, split: Split = None) -> "pd.DataFrame":
        """Pearson's correlation of each pair of estimators. `split` goes by the row's windows."""
        values = self._data["value"].to_pandas().T
        values = values.where(np.isfinite(values))
        rows = {
            label: values.iloc[chosen].corr().iloc[index].to_dict()
            for label, index, chosen in self._parts(split)
        }
        return _frame(rows, split)

    def plot(self, *, split: Split = None) -> "Figure":
        """Box plots of the estimates, beside the coverage of the intervals."""
        every, levels = self._data["value"].values, self.settings["levels"]
        values = [every[index, chosen] for _, index, chosen in self._parts(split)]
        return plots("r0").boxes(self.table(split=split), values, self.truth, levels)

    def __repr__(self) -> str:
        outbreaks = "{replicates:,} {model} outbreaks".format(**self.settings)
        title = f"Study of {outbreaks}; the truth is {self.truth:.4g}"
        return f"{title}\n{self.table().to_string(float_format='{:.3f}'.format)}"

    def _parts(self, split: Split) -> Iterator[tuple[Any, int, np.ndarray]]:
        """The label, the estimator's place and the series of each row that has any."""
        edges = [] if split is None else sorted(set(np.ravel(split).tolist()))
        for edge in edges:
            check_count("split", edge)
        for index, name in enumerate(self._data["estimator"].values.tolist()):
            sound = np.isfinite(self._data["value"].values[index])
            windows = self._data["window"].values[index]
            if split is None:
                yield name, index, np.flatnonzero(sound)
                continue
            for low, high in pairwise([0, *edges, np.inf]):
                span = f"{low + 1} to {high}" if low else f"up to {high}"
                if (chosen := np.flatnonzero(sound & (windows > low) & (windows <= high))).size:
                    yield (name, f"over {low}" if high == np.inf else span), index, chosen


def _frame(rows: Mapping[Any, Mapping[str, Any]], split: Split) -> "pd.DataFrame":
    import pandas as pd

    if split is None:
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="estimator"))
    index = pd.MultiIndex.from_tuples(list(rows), names=["estimator", "window"])
    return pd.DataFrame(list(rows.values()), index)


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
        given = r0(model, parameters, initial, start=0) if truth is None else truth
        target = np.asarray(given, float)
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
        flows = _counted_flows(model, flow)
        sizes: dict[str, Any] = dict(days=days, min_days=min_days, replicates=replicates)
        counts, dropped = _simulated_counts(
            model, parameters, initial, flows, method=method, key=outbreaks, **sizes
        )
        counts = _misreported(counts, overdispersion, reports) if overdispersion else counts
        estimates = {}
        for name, run in runners.items():
            with progress_bar("Estimating", replicates, progress) as advance:
                numbers, windows, cause = run(counts, advance)
            estimates[name] = numbers, windows
            if failed := np.count_nonzero(~np.isfinite(numbers[:, 0])):
                warn(
                    f"{name} gave no estimate for {failed} of {replicates} series, which its "
                    f"figures leave out. {cause}".strip()
                )
    settings = dict(model=model.name, parameters=recorded(parameters), initial=initial, flow=flows)
    settings |= sizes
    settings |= dict(method=method, overdispersion=overdispersion, truth=target, levels=levels)
    described = {name: getattr(one, "__name__", one) for name, one in estimators.items()}
    settings |= dict(estimators=described, dropped=dropped, seed=seed_of(key))
    return Study(counts, estimates, settings, warnings)


def _runner(name: str, estimator: Any, levels: list[float], people: float, key: Any) -> Runner:
    if callable(estimator):
        return lambda counts, advance: _own(name, estimator, counts, levels)
    if not isinstance(estimator, Mapping):
        raise InputError(
            f"The estimator {name!r} must be a dict of estimate_r0's options, or a function."
        )
    check_names(f"option of the estimator {name!r}:", estimator, [*SETTINGS, "population"])
    options = dict(estimator)
    size = checked_sizes(options.pop("population", people), 1)
    with jax.enable_x64(True):
        first = plan_of(1.0, key, **options)

    def run(counts: np.ndarray, advance: Report) -> tuple[np.ndarray, np.ndarray, str]:
        def under(plan: Plan) -> Estimates:
            advance(0 if plan is first else -len(counts))  # The progress bar starts again.
            sizes = np.repeat(size, len(counts))
            return estimated(plan, counts, sizes, levels, checks=False, advance=advance)

        numbers, details, _ = widened(first, under)[1]
        return numbers["R0"], details["window"], next(filter(None, details["refusal"]), "")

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


def _counted_flows(model: Model, flow: str | Sequence[str] | None) -> tuple[str, ...]:
    """By default those by which people become infectious."""
    if flow is not None:
        check_names("flow", as_tuple(flow), model.flows)
        return as_tuple(flow)
    infectious = roles(model).infectious
    entries = [
        name
        for name, one in model.flows.items()
        if one.target in infectious and one.source not in infectious
    ]
    return tuple(entries) or infection_flows(model)


def _simulated_counts(
    model: Model,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    flows: Sequence[str],
    *,
    days: int,
    min_days: int,
    replicates: int,
    method: Any,
    key: Array,
) -> tuple[np.ndarray, int]:
    """Shape `(replicates, days)`, and how many runs were dropped on the way.

    The first count is whoever starts at the end of the flows.
    """
    targets = {model.flows[name].target for name in flows} - {None}
    size = min(_BLOCK, replicates + replicates // 8 + 1)
    options = dict(days=days - 1, method=method, replicates=size, progress=False)

    def total(series: Any, names: Iterable[Any]) -> np.ndarray:
        arrays = (np.asarray(series[name], float).reshape(size, days, -1).sum(2) for name in names)
        return sum(arrays, np.zeros((size, days)))

    kept: list[np.ndarray] = []
    lasting = np.zeros(0, bool)
    while lasting.sum() < replicates:
        if len(lasting) >= _MOST_TRIES * replicates:
            raise InputError(
                f"Only {lasting.sum()} of {len(lasting):,} outbreaks lasted {min_days} days. Lower "
                "`min_days`, or start with more infected people."
            )
        block_key = jax.random.fold_in(key, len(kept))
        runs = simulate(model, parameters, initial, key=block_key, **options)
        counts = total(runs.incidence, flows)
        counts[:, 0] = total(runs, targets)[:, 0]
        alive = np.asarray(runs.ok)
        if min_days:
            alive = alive & (total(runs, roles(model).infected)[:, min(min_days, days - 1)] > 0)
        kept.append(counts[alive])
        lasting = np.append(lasting, alive)
    dropped = int(np.flatnonzero(lasting)[replicates - 1] + 1 - replicates)
    return np.concatenate(kept)[:replicates], dropped


def _misreported(counts: np.ndarray, overdispersion: float, key: Array) -> np.ndarray:
    """Negative binomial reports with variance `count + overdispersion * count**2`."""
    random = numpy_random(key)
    factors = random.gamma(1 / overdispersion, overdispersion, counts.shape)
    return random.poisson(counts * factors).astype(float)
