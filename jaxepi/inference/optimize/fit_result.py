"""The result of `fit`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxepi.data.calendar import Days
from jaxepi.errors import InputError, check_names, held_warnings, recorded_warnings, warn
from jaxepi.inference.estimate import Estimate
from jaxepi.inference.optimize.estimates import Solved
from jaxepi.inference.optimize.gradients import Gradients
from jaxepi.inference.optimize.optimisers import Optimum
from jaxepi.inference.optimize.profile_result import Profile
from jaxepi.inference.optimize.search import Box, Fitting, box_of
from jaxepi.inference.particle.fitting import IF2, Iterated
from jaxepi.inference.problem.base import Local
from jaxepi.inference.problem.density import Fitted
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.predictive import Hidden, Predictive
from jaxepi.inference.problem.unknowns import DRAWS
from jaxepi.inference.provenance import attributes, check_predicts_alike, refuse
from jaxepi.models.trees import Tree
from jaxepi.plotting import plots
from jaxepi.random.streams import as_key
from jaxepi.results.base import abridged
from jaxepi.runtime.batching import PerReplicate
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation.trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_ALLOWANCES = (
    "independent errors of any size",
    "independent errors of any size, and process noise",
)
_AXES: dict[str, tuple[str, ...]] = dict(covariance=("quantity", "other"), start_loss=("start",))
_AXES |= dict.fromkeys(("fitted", "observed", "residual"), ("observation",))


class Fit(Estimate):
    """Estimates from `fit`. With many data sets, every array has the data set first,
    but for an unknown that they share.

    `fit["beta"]` is an estimate. A schedule's field is named as in `beta.rate`, and an initial
    count as in `I(0)`. Each `Derived` is there, and `R0` if the model has one. `to_xarray()` also
    holds the covariance, the fitted values, the residuals, whether they show `misfit`, and the
    steps taken. `fit["net"]` is a whole tree or, once loaded, a dict of arrays.

    For a stochastic model, a fitted value is the mean given the values before it. `to_xarray()`
    then has the Monte Carlo `error` of the loss, and `start_loss` for the end of each start.
    """

    _solved: Solved

    def __init__(
        self,
        solved: Solved,
        numbers: Mapping[str, np.ndarray],
        settings: Mapping[str, Any],
        warnings: Sequence[str],
    ) -> None:
        import xarray as xr

        (rows, count), problem, best = numbers["value"].shape, solved.problem, solved.best
        penalty = 0 if best.local.extra.penalty is None else np.nan_to_num(best.local.extra.penalty)
        loss = (best.local.loss - penalty) * (1 if solved.search.loss == "likelihood" else 2)
        ends = dict(loss=np.where(solved.failed, np.nan, loss), steps=best.steps)
        ends["converged"] = best.converged & ~solved.failed
        ends["unknowns"] = solved.degrees_of_freedom()
        arrays = dict(numbers, observed=problem._likelihood.data(rows), **ends)
        variables = {
            name: (("dataset", *_AXES.get(name, ("quantity",))[: array.ndim - 1]), array)
            for name, array in arrays.items()
            if name != "interval"
        }
        coords = dict(quantity=problem._quantities[:count], dataset=problem._groups)
        if solved.meat is not None:
            settings = dict(settings, allows_for=_ALLOWANCES[bool(solved.meat.counted.any())])
        kinds = dict(interval=("quantity", numbers["interval"]))
        attrs = attributes(problem, problem._shapes + problem._statement.derived)
        data = xr.Dataset(variables, coords | kinds | problem._observations(), attrs)
        if (hidden := problem._among(problem._hidden, count)).any():
            data = data.isel(quantity=~hidden, other=~hidden, missing_dims="ignore")
        single = problem._count is None
        super().__init__(data.isel(dataset=0, drop=True) if single else data, settings, warnings)
        self._problem, self._solved = problem, solved

    def __getitem__(self, name: str) -> Any:
        value = self._named(name, "value")
        return value[0] if self._is_shared(name) and name not in self._trees() else value

    @property
    def converged(self) -> np.ndarray:
        """Whether the search ended at a minimum."""
        return self._data["converged"].values.copy()[()]

    @property
    def loss(self) -> np.ndarray:
        """The least sum of squares, Pearson's statistic, or minus the log likelihood."""
        return self._data["loss"].values.copy()[()]

    def table(self) -> "pd.DataFrame":
        """For each quantity its value, interval and standard error (`sd`), and the interval's kind.

        The standard error is infinite for what the data do not identify, and NaN on a bound.
        """
        columns = ["value", "lower", "upper", "sd"]
        table = self._data[columns].to_dataframe(self._data["value"].dims)
        return table[[*columns, "interval"]].assign(level=self.settings["level"])

    def profile(self, name: str, *, group: str | int | None = None) -> Profile:
        """The profile of one unknown: the best fit at each of 41 values, with their interval.

        If it comes upon a better fit than this one, it warns, and is the profile about that.
        For a stochastic model there are 16 or more values, whose deviances are filters' estimates.
        The cut-off is raised for their noise (Ionides et al. 2017).

        Args:
            name: An unknown, such as `"beta"` or `"gamma[child]"`.
            group: The label of a data set, if there are several.
        """
        import xarray as xr

        problem, rows, solved = self._live(), self._chosen(group), self._solved
        if solved.best.local.curvature is None:
            raise InputError("This fit has too many unknowns for a profile. Fit fewer.")
        if name in problem._quantities and name not in problem._names:
            raise InputError(
                f"{name} is derived, but a profile is of an unknown. Make it the unknown, as "
                "jaxepi.with_r0 does for R0."
            )
        check_names("unknown", [name], problem._names)
        if len(rows) > 1:
            raise InputError("A profile is of one data set. Name it as `group`.")
        index, row = problem._names.index(name), rows[0]
        if solved.failed[row]:
            raise InputError("This data set has no estimates, and so no profile.")
        assert isinstance(solved.search, Gradients | IF2)
        with recorded_warnings() as warnings:
            key = as_key(np.array(self.settings["seed"], np.uint32)[()])
            curve = solved.search.profile(solved, index, row, key)
            if curve.beaten:
                warn(
                    f"The profile of {name} found a better fit. Fit again with interval='profile'."
                )
        values = np.column_stack([curve.values, problem._group(row)._derived(curve.values)])
        points = dict(value=(("point", "quantity"), values), deviance=("point", curve.deviances))
        interval = dict(cutoff=curve.cutoff, lower=curve.limits[0], upper=curve.limits[1])
        data = xr.Dataset(points | interval, dict(quantity=problem._quantities[: values.shape[1]]))
        shown = ~problem._among(problem._hidden, values.shape[1])
        data = data.isel(point=np.unique(values[:, index], return_index=True)[1], quantity=shown)
        return Profile(data, dict(name=name, group=group, level=solved.level), warnings)

    def simulate(self, *, group: str | int | None = None, **options: Any) -> Trajectory:  # type: ignore[override]
        """Simulate at the estimates, with a replicate for each data set or for one `group`.

        It takes the keywords of `jaxepi.simulate`, such as `days` and `method`. The default is the
        fit's own engine, at the times of the data. A walk keeps its last value. With `start` or
        `prior` it is a posterior's `simulate`, on draws from the fit's uncertainty.
        """
        start, prior = options.pop("start", None), options.pop("prior", False)
        if start is not None or prior:
            return super().simulate(start=start, prior=prior, group=group, **options)
        problem, rows = self._live(), list(self._chosen(group))
        if self._solved.failed[rows].any():
            raise InputError("Some data sets have no estimates. Fit again without those.")
        values = self._solved.values
        if group is not None or problem._count is None:
            problem, values = problem._group(rows[0]), values[rows[0]]
        times = self._outputs(options.pop("days", None), options.pop("times", None), problem._start)
        return problem._simulate(values, times, **options)

    def plot(
        self,
        kind: Literal["fitted", "residuals"] = "fitted",
        *,
        times: ArrayLike | None = None,
        ahead: Days = 0,
        log: bool = False,
    ) -> "Figure":
        """The fitted values over the data, or the residuals, for the first 24 data sets.

        With `times` or `ahead` it draws the bands of `predict`. `log` gives a logarithmic scale.
        """
        check_names("plot", [kind], ("fitted", "residuals"))
        if kind == "residuals":
            return self._residual_plot()
        if times is None and not ahead:
            return plots("fit").fitted(self._data, log)
        draws = self._predictive(times, ahead, 0, most=plots("fit").MOST_DATASETS)
        return plots("fit").predictive(self._data, draws, self.settings["level"], "fitted", log)

    def __repr__(self) -> str:
        settings, table = self.settings, self.table().drop(columns="level")
        way = "the posterior mode" if settings.get("priors") else settings["loss"]
        title = f"Fit of {settings['model']} by {way}"
        title += f", {100 * settings['level']:.4g}% intervals"
        if "dataset" in self._data.dims:
            title += f"; {self.converged.sum()} of {len(self.converged)} data sets converged"
        elif not self.converged:
            title += "; NOT converged"
        names, lines = table.index.get_level_values("quantity"), []
        if (shared := np.array(list(map(self._is_shared, names)))).any():
            common = table[shared].droplevel("dataset")
            lines += abridged(common[~common.index.duplicated()].rename_axis("shared"), np.inf)
            table, names = table[~shared], names[~shared]
        if "error" in self._data and "dataset" not in self._data.dims:
            error = self._data["error"].item()
            lines.append(f"log likelihood {-self.loss:.2f}, Monte Carlo error {error:.2g}")
        for name, slots in self._trees().items():
            inside = names.str.startswith(tuple(slots))
            lines.append(f"{name}: {names[inside].nunique():,} weights, in fit[{name!r}]")
            table, names = table[~inside], names[~inside]
        return "\n".join([title, *abridged(table), *lines, *self._remarks()])

    def _remarks(self) -> list[str]:
        allowed = None if "resampled" in self._data else self.settings.get("allows_for")
        return [f"The intervals allow for {allowed}."] * bool(allowed) + super()._remarks()

    def _is_shared(self, name: str) -> bool:
        shared = json.loads(self._data.attrs.get("shared", "[]"))
        return name in shared or name.rpartition("[")[0] in shared

    def _draws(self, row: int, seed: list[int]) -> tuple[np.ndarray, Hidden | None]:
        solved, random = self._solved, np.random.default_rng([row, *seed])
        if solved.failed[row] or np.isnan(solved.unit()[row]):
            vectors = np.full((DRAWS, solved.values.shape[1]), np.nan)
        elif "resampled" in self._data:
            refits = self._data["resampled"].values
            refits = self._vectors(refits[row] if refits.ndim > 2 else refits, 0)
            vectors = random.choice(refits[~np.isnan(refits).any(1)], DRAWS)
        else:
            if np.isinf(np.atleast_2d(self._data["sd"].values)[row]).any():
                warn(
                    "Predictions leave out what the data do not identify, so past the data their "
                    "intervals may not cover. Give priors to jaxepi.sample."
                )
            vectors = solved.draws(row, DRAWS, random, np.random.default_rng([*seed, 0, 3]))
        return solved.given_data(row, vectors, random)

    def _restore(self, problem: ModelProblem) -> None:
        """The Hessian of an ODE's loss is worked out again, at the estimates."""
        super()._restore(problem := problem._in_blocks(self.settings.get("blocks")))
        data, settings, box = self._data, self.settings, box_of(problem)
        reported = [name for name, _ in self._shapes()]
        refuse([name for name, _ in problem._shapes if name not in (*reported, *problem._hidden)])
        values = self._vectors(data["value"].values, 0)
        check_predicts_alike(problem, values[0], np.atleast_2d(data["fitted"].values)[0])
        start, level = np.where(np.isnan(values), box.start, values), settings["level"]
        if not problem._engine._needs_particles:
            search = Gradients(settings["loss"], None, settings["max_steps"])
            brief = search if problem._likelihood.switches() else replace(search, max_steps=1)
            with held_warnings():  # The result has them.
                solved = brief.solved(Fitting(problem, box, level, [start]))
            self._solved = replace(solved, search=search)
            return
        rows, stretch = problem._rows, box.stretch(start)
        quantities = np.atleast_2d(data["value"].values).astype(float)[:, None]
        steps = 1e-6 * (abs(quantities) + 1e-6)
        moved = quantities + steps * np.eye(quantities.size // rows)
        slopes = self._vectors(moved, 0).reshape(rows, -1, values.shape[1]) - values[:, None]
        slopes = np.nan_to_num(slopes / steps.mT / stretch[:, None])
        covariance = slopes.mT @ np.nan_to_num(data["covariance"].values, posinf=0) @ slopes
        # An estimate on a bound has no variance, and is held.
        curvature = np.linalg.inv(covariance + np.eye(values.shape[1]) * (covariance == 0))
        loss = np.nan_to_num(np.ravel(self.loss), nan=np.inf)
        local = Local(loss, 0 * start, curvature, np.ones(rows), Fitted(None))
        best = Optimum(box.position(start), local, np.ravel(self.converged), np.zeros(rows))
        particles = settings.get("fresh_particles", settings["particles"])
        if2 = IF2("likelihood", "IF2", settings["max_steps"], particles)
        self._solved = Iterated(problem, if2, box, best, level, particles=particles)

    def _noisy(self, row: int, found: Predictive, random: np.random.Generator) -> np.ndarray:
        if (loss := self.settings["loss"]) == "likelihood":
            return found.predicted
        variances = self._solved.unit()[row] * (abs(found.expected) if loss == "pearson" else 1)
        return found.expected + np.sqrt(variances) * random.normal(size=found.expected.shape)

    def _refit(self, row: int, values: Sequence[np.ndarray]) -> np.ndarray:
        """Fit resamples of one data set, each of shape `(resample, time)`, from its estimates.

        Values that the fit left out stay out. It gives the quantities in the table, with NaN for a
        resample that did not converge.
        """
        one, solved = self._live()._group(row), self._solved
        ends = np.cumsum([len(series.values) for series in one._likelihood.series])
        values = np.split(np.hstack(values), ends[:-1], 1)  # A table's bands lie end to end.
        resampled = [
            PerReplicate(np.where(np.isnan(series.values), np.nan, new).astype(float_type()))
            for series, new in zip(one._likelihood.series, values, strict=True)
        ]
        many = eqx.tree_at(lambda p: [s.values for s in p._likelihood.series], one, resampled)
        apart = replace(one._statement, own=frozenset(dict(one._shapes)), count=len(values[0]))
        many = many._with(_statement=apart)
        box = solved.box._replace(start=solved.values)
        box = Box(*(np.repeat(x[row : row + 1], len(values[0]), axis=0) for x in box))
        assert isinstance(solved.search, Gradients)
        best = solved.search.finished(many, box, solved.search.run(many, box))
        estimates = box.values(best.position)
        count = self._data.sizes["quantity"] + one._among(one._hidden).sum()
        if count > estimates.shape[1]:
            estimates = np.column_stack([estimates, one._derived(estimates)])[:, :count]
        good = (np.isfinite(best.local.loss) & best.converged)[:, None]
        return np.where(good, estimates[:, ~one._among(one._hidden, count)], np.nan)


class TracedFit(eqx.Module):
    """What `fit` gives under `jit`, `vmap` or `grad`: the estimates by name, and no intervals."""

    _values: dict[str, Any]
    loss: Array
    converged: Array

    def __getitem__(self, name: str) -> Any:
        check_names("quantity", [name], self._values)
        value = self._values[name]
        return value.whole() if isinstance(value, Tree) else value
