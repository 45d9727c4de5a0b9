"""The result of `fit`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxepi.errors import InputError, check_names
from jaxepi.inference.optimize.optimisers import Optimum
from jaxepi.inference.optimize.search import Box, Search, dataset_count
from jaxepi.inference.problem.derived import derived_quantities
from jaxepi.inference.problem.estimate import Estimate, labels
from jaxepi.inference.problem.model_problem import Setup
from jaxepi.models.trees import Tree
from jaxepi.observation.observed import Observed
from jaxepi.plotting import plots
from jaxepi.runtime.batching import PerReplicate
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation.trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_AXES = dict(covariance=("quantity", "other"), fitted=("observation",), observed=("observation",))


class Fit(Estimate):
    """Estimates from `fit`. With many data sets, every array has the data set first.

    `fit["beta"]` is an estimate. A schedule's field is named as in `beta.rate`, and an initial
    count as in `I(0)`. Each `Derived` is there, and `R0` if the model has one. `to_xarray()` also
    holds the covariance, the fitted values and the steps taken. `fit["net"]` is a whole tree or,
    once loaded, a dict of its arrays.
    """

    def __init__(
        self,
        setup: Setup,
        search: Search,
        box: Box,
        best: Optimum,
        numbers: Mapping[str, np.ndarray],
        settings: Mapping[str, Any],
        warnings: Sequence[str],
    ) -> None:
        import xarray as xr

        rows, quantities = numbers["value"].shape
        variables = {
            name: (("dataset", *_AXES.get(name, ("quantity",))), array)
            for name, array in dict(numbers, observed=setup.data(rows)).items()
        }
        solved = ~np.isnan(numbers["value"][:, 0])
        loss = best.local.loss * (1 if search.loss == "likelihood" else 2)
        ends = dict(loss=np.where(solved, loss, np.nan), converged=best.converged & solved)
        variables |= {name: (("dataset",), x) for name, x in dict(ends, steps=best.steps).items()}
        names = labels(setup, quantities)
        kinds = ([settings["interval"]] * len(setup.names) + ["wald"] * quantities)[:quantities]
        names["coords"] |= dict(dataset=setup.dataset_labels(rows), interval=("quantity", kinds))
        data = xr.Dataset(variables, **names)
        single = dataset_count(setup) is None
        super().__init__(data.isel(dataset=0, drop=True) if single else data, settings, warnings)
        self._setup, self._search, self._box = setup, search, box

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
        The default is the fit's own engine, at the times of the data.
        """
        setup = self._live()
        values = self._data["value"].values[..., : len(setup.names)]
        if np.isnan(values).any():
            raise InputError("Some data sets have no estimates. Fit again without those.")
        return setup.simulate(setup.values(values), **options)

    def plot(self) -> "Figure":
        """The fitted values over the data: a panel for each series, of the first 24 data sets."""
        return plots("fit").fitted(self._data)

    def __repr__(self) -> str:
        settings, table = self.settings, self.table().drop(columns="level")
        title = f"Fit of {settings['model']} by {settings['loss']}"
        title += f", {100 * settings['level']:.4g}% intervals"
        if "dataset" in self._data.dims:
            title += f"; {self.converged.sum()} of {len(self.converged)} data sets converged"
        elif not self.converged:
            title += "; NOT converged"
        names, lines = table.index.get_level_values("quantity"), []
        for name, slots in self._trees().items():
            inside = names.str.startswith(tuple(slots))
            lines.append(f"{name}: {names[inside].nunique():,} weights, in fit[{name!r}]")
            table, names = table[~inside], names[~inside]
        rows = [table.to_string(max_rows=20, float_format="{:.5g}".format)] * (len(table) > 0)
        return "\n".join([title, *rows, *lines, *self._about_r0()])

    @property
    def _observed(self) -> tuple[Observed, ...]:
        return self._live().observed

    def _refit(self, values: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Fit resamples of one data set, each of shape `(resample, time)`, from its estimates.

        Values that the fit left out stay out. Returns each quantity, and what converged.
        """
        setup = self._live()
        resampled = [
            PerReplicate(np.where(np.isnan(series.values), np.nan, new).astype(float_type()))
            for series, new in zip(setup.problem.series, values, strict=True)
        ]
        problem = eqx.tree_at(lambda p: [s.values for s in p.series], setup.problem, resampled)
        box = self._box._replace(start=self._data["value"].values[None, : len(setup.names)])
        box = Box(*(np.repeat(x, len(values[0]), axis=0) for x in box))
        best = self._search.run(problem, box, batched=True)
        estimates = box.values(best.position)
        if (count := self._data.sizes["quantity"]) > len(setup.names):
            estimates = np.column_stack([estimates, derived_quantities(setup, estimates)])[
                :, :count
            ]
        return np.where(np.isfinite(best.local.loss)[:, None], estimates, np.nan), best.converged


class TracedFit(eqx.Module):
    """What `fit` gives under `jit`, `vmap` or `grad`: the estimates by name, and no intervals."""

    _values: dict[str, Any]
    loss: Array
    converged: Array

    def __getitem__(self, name: str) -> Any:
        check_names("quantity", [name], self._values)
        value = self._values[name]
        return value.whole() if isinstance(value, Tree) else value
