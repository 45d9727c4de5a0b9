"""The result of `fit`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import equinox as eqx
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_names, warn
from jaxepi.inference.optimize.estimates import Solved
from jaxepi.inference.optimize.search import Box, dataset_count
from jaxepi.inference.problem.derived import derived_quantities
from jaxepi.inference.problem.estimate import Estimate, attributes, by_series, observations
from jaxepi.inference.problem.predictive import Predictive
from jaxepi.inference.problem.unknowns import DRAWS
from jaxepi.models.trees import Tree
from jaxepi.plotting import plots
from jaxepi.results.base import abridged
from jaxepi.runtime.batching import PerReplicate
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation.trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_AXES: dict[str, tuple[str, ...]] = dict.fromkeys(
    ("fitted", "observed", "residual"), ("observation",)
)
_AXES |= dict(covariance=("quantity", "other"), start_loss=("start",))


class Fit(Estimate):
    """Estimates from `fit`. With many data sets, every array has the data set first.

    `fit["beta"]` is an estimate. A schedule's field is named as in `beta.rate`, and an initial
    count as in `I(0)`. Each `Derived` is there, and `R0` if the model has one. `to_xarray()` also
    holds the covariance, the fitted values, the residuals, whether they show `misfit`, and the
    steps taken. `fit["net"]` is a whole tree or, once loaded, a dict of arrays.

    Under a random engine, a fitted value is the mean given the values before it. `to_xarray()`
    then has the Monte Carlo `error` of the loss, and `start_loss` for the end of each start.
    """

    _solved: Solved
    _resampled: np.ndarray | None = None  # A bootstrap's unknowns: `(dataset, resample, unknown)`.

    def __init__(
        self,
        solved: Solved,
        numbers: Mapping[str, np.ndarray],
        settings: Mapping[str, Any],
        warnings: Sequence[str],
    ) -> None:
        import xarray as xr

        (rows, count), setup, best = numbers["value"].shape, solved.setup, solved.best
        loss = best.local.loss * (1 if solved.search.loss == "likelihood" else 2)
        if (penalty := best.local.extra.penalty) is not None:
            loss = loss - np.nan_to_num(penalty)
        ends = dict(loss=np.where(solved.failed, np.nan, loss), steps=best.steps)
        ends |= dict(converged=best.converged & ~solved.failed, unknowns=solved.spent())
        variables = {
            name: (("dataset", *_AXES.get(name, ("quantity",))[: array.ndim - 1]), array)
            for name, array in dict(numbers, observed=setup.data(rows), **ends).items()
            if name != "interval"
        }
        coords = dict(quantity=setup.quantities[:count], dataset=setup.dataset_labels(rows))
        kinds = dict(interval=("quantity", numbers["interval"]))
        attrs = attributes(setup, setup.shapes + setup.derived)
        data = xr.Dataset(variables, coords | kinds | observations(setup), attrs)
        if (hidden := setup.among(setup.hidden, count)).any():
            data = data.isel(quantity=~hidden, other=~hidden, missing_dims="ignore")
        single = dataset_count(setup) is None
        super().__init__(data.isel(dataset=0, drop=True) if single else data, settings, warnings)
        self._setup, self._solved = setup, solved

    def __getitem__(self, name: str) -> Any:
        return self._named(name, "value")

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

    def simulate(self, **options: Any) -> Trajectory:
        """Simulate from `start` at the estimates, with a replicate for each data set.

        It takes the keywords of `jaxepi.simulate` other than `start`, such as `days` and `method`.
        The default is the fit's own engine, at the times of the data. A walk keeps its last value.
        """
        setup = self._live()
        if self._solved.failed.any():
            raise InputError("Some data sets have no estimates. Fit again without those.")
        values = self._solved.values
        return setup.simulate(
            setup.values(values[0] if self._groups() is None else values), **options
        )

    def predict(
        self, times: Any = None, *, ahead: Any = 0, noise: bool = True, key: Any = 0
    ) -> "xr.Dataset":
        """1,000 draws of the observations: a variable for each series, on `(draw, [group,] time)`.

        The unknowns are drawn from the fit's uncertainty, and walks go on at random.

        Args:
            times: Increasing days or dates, which may run past the data. The default is the times
                of the data.
            ahead: Or carry those on for this many days.
            noise: Whether to add the observation noise, or give the expected values.
            key: A JAX key or a seed.
        """
        return by_series(self._predictive(times, ahead, key)["predicted" if noise else "expected"])

    def plot(
        self,
        kind: Literal["fitted", "residuals"] = "fitted",
        *,
        times: Any = None,
        ahead: Any = 0,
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
        title = f"Fit of {settings['model']} by {settings['loss']}"
        title += f", {100 * settings['level']:.4g}% intervals"
        if "dataset" in self._data.dims:
            title += f"; {self.converged.sum()} of {len(self.converged)} data sets converged"
        elif not self.converged:
            title += "; NOT converged"
        names, lines = table.index.get_level_values("quantity"), []
        if "error" in self._data and "dataset" not in self._data.dims:
            error = self._data["error"].item()
            lines.append(f"log likelihood {-self.loss:.2f}, Monte Carlo error {error:.2g}")
        for name, slots in self._trees().items():
            inside = names.str.startswith(tuple(slots))
            lines.append(f"{name}: {names[inside].nunique():,} weights, in fit[{name!r}]")
            table, names = table[~inside], names[~inside]
        return "\n".join([title, *abridged(table), *lines, *self._remarks()])

    def _vectors(self, row: int, random: np.random.Generator, prior: bool) -> np.ndarray:
        solved = self._solved
        if solved.failed[row] or np.isnan(solved.unit()[row]):
            return np.full((DRAWS, solved.values.shape[1]), np.nan)
        if self._resampled is not None:
            drawn = self._resampled[row]
            return random.choice(drawn[~np.isnan(drawn).any(1)], DRAWS)
        if np.isinf(np.atleast_2d(self._data["sd"].values)[row]).any():
            warn(
                "Predictions leave out what the data do not identify, so past the data their "
                "intervals may not cover. Give priors to jaxepi.sample."
            )
        return solved.draws(row, DRAWS, random)

    def _given_data(self, row: int, random: np.random.Generator, prior: bool) -> Any:
        return self._solved.given_data(row, self._vectors(row, random, prior), random)

    def _predicted(self, row: int, found: Predictive, random: np.random.Generator) -> np.ndarray:
        if (loss := self.settings["loss"]) == "likelihood":
            return found.predicted
        variances = self._solved.unit()[row] * (abs(found.expected) if loss == "pearson" else 1)
        return found.expected + np.sqrt(variances) * random.normal(size=found.expected.shape)

    def _refit(self, row: int, values: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Fit resamples of one data set, each of shape `(resample, time)`, from its estimates.

        Values that the fit left out stay out. Returns the unknowns, and the quantities in the
        table. Both are NaN for a resample that did not converge.
        """
        setup, solved = self._live().dataset(row), self._solved
        resampled = [
            PerReplicate(np.where(np.isnan(series.values), np.nan, new).astype(float_type()))
            for series, new in zip(setup.problem.series, values, strict=True)
        ]
        problem = eqx.tree_at(lambda p: [s.values for s in p.series], setup.problem, resampled)
        box = solved.box._replace(start=solved.values)
        box = Box(*(np.repeat(x[row : row + 1], len(values[0]), axis=0) for x in box))
        best = solved.search.run(problem, box, batched=True)
        estimates = unknowns = box.values(best.position)
        count = self._data.sizes["quantity"] + setup.among(setup.hidden).sum()
        if count > len(setup.names):
            estimates = np.column_stack([unknowns, derived_quantities(setup, unknowns)])[:, :count]
        shown = estimates[:, ~setup.among(setup.hidden, count)]
        good = (np.isfinite(best.local.loss) & best.converged)[:, None]
        return np.where(good, unknowns, np.nan), np.where(good, shown, np.nan)


class TracedFit(eqx.Module):
    """What `fit` gives under `jit`, `vmap` or `grad`: the estimates by name, and no intervals."""

    _values: dict[str, Any]
    loss: Array
    converged: Array

    def __getitem__(self, name: str) -> Any:
        check_names("quantity", [name], self._values)
        value = self._values[name]
        return value.whole() if isinstance(value, Tree) else value
