"""The result of `sample`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxepi.data.calendar import label
from jaxepi.errors import InputError, check_names
from jaxepi.inference.problem.estimate import Estimate, by_series
from jaxepi.inference.problem.paths import Hidden
from jaxepi.inference.problem.setup import Setup
from jaxepi.inference.problem.unknowns import unpack
from jaxepi.plotting import plots
from jaxepi.results import diagnostics
from jaxepi.results.base import Result
from jaxepi.results.draws import CHAIN_PLOTS, Draws, evenly_spaced
from jaxepi.simulation.timing import output_times
from jaxepi.simulation.trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_STATISTICS = ("lp", "diverging", "energy", "n_steps", "acceptance_rate", "step_size")
_PLOTS = ("predictive", "prior_predictive", "residuals", *CHAIN_PLOTS)


class Posterior(Estimate, Draws):
    """Draws from `sample`.

    `posterior["beta"]` has shape `(chain, draw, ...)`, and quantities are named as in `Fit`. What
    differs among groups has the group next, and one group's is `posterior["beta[SP]"]`.
    `to_xarray()` also holds the priors' draws, the predictive draws and the sampler's statistics.
    """

    def __init__(
        self,
        setup: Setup,
        data: "xr.Dataset",
        before: np.ndarray,
        after: np.ndarray,
        settings: Mapping[str, Any],
        warnings: Sequence[str],
        hidden: Hidden | None = None,
    ) -> None:
        """`before` and `after` are the unknowns' draws, on `(group, draw, unknown)`."""
        if hidden is not None:
            data = setup.trajectory(hidden.path)._stored_in(data, "paths")
        Result.__init__(self, data, settings, warnings)
        self._setup, self._before, self._after, self._hidden = setup, before, after, hidden

    @property
    def paths(self) -> Trajectory:
        """Under a random engine, the hidden epidemic of each draw, with the chains end to end."""
        if (paths := Trajectory._stored(self._data, "paths")) is None:
            raise InputError(
                "Under an ODE the unknowns fix the path. Use this result's `simulate`."
            )
        return paths

    def __getitem__(self, name: str) -> Any:
        return self._named(name, "value")

    def table(self, *, level: float | None = None) -> "pd.DataFrame":
        """For each quantity its mean (`value`), equal-tailed interval, sd and checks.

        `ess` and `tail_ess` are effective draws, and `rhat` should be at most 1.01 (Vehtari et
        al. 2021). Laplace's draws have no `rhat`, and the `ess` of their importance check.
        """
        table = super().table(level=level)
        if (size := self.settings.get("importance_ess")) is None:
            return table
        return table.assign(ess=size, tail_ess=size, rhat=np.nan)

    def simulate(
        self,
        *,
        replicates: int | None = None,
        prior: bool = False,
        group: Any = None,
        **options: Any,
    ) -> Trajectory:
        """Simulate from `start`, with a replicate for each draw. Walks go on at random.

        It takes the keywords of `jaxepi.simulate` other than `start`, such as `days` and `method`.
        The default is the sampler's own engine, at the times of the data. A random engine gives
        new epidemics; those that led to the data are `paths`.

        Args:
            replicates: Use this many draws, evenly spaced. More than there are repeats them.
            prior: Use the priors' draws.
            group: The label of one group, if there are groups.
        """
        setup, groups = self._live(), self._groups()
        labels = [] if groups is None else list(map(str, groups))
        if group is None and labels:
            raise InputError(f"Name the group to simulate, as in group={labels[0]!r}.")
        check_names("group", [str(group)] * (group is not None), labels)
        until, days, times = setup.problem.times[-1], options.get("days"), options.get("times")
        if setup.walks and (days is not None or times is not None):
            until = output_times(days, times, setup.start).times[-1]
        row = labels.index(str(group)) if labels else 0
        ((setup, vectors, _),) = self._onward(float(until), options.get("key", 0), prior, [row])
        if replicates is not None:
            vectors = vectors[evenly_spaced(replicates, len(vectors))]
        return setup.simulate(setup.values(vectors), **options)

    def predict(
        self,
        times: Any = None,
        *,
        ahead: Any = 0,
        prior: bool = False,
        noise: bool = True,
        key: Any = 0,
    ) -> "xr.Dataset":
        """Draws of the observations: a variable for each series, on `(draw, [group,] time)`.

        Args:
            times: Increasing days or dates, which may run past the data. The default is the times
                of the data, whose draws `sample` has already made.
            ahead: Or carry those on for this many days. Walks go on at random.
            prior: Draw from the prior predictive distribution.
            noise: Whether to add the observation noise, or give the expected values.
            key: A JAX key or a seed, for what is drawn anew.
        """
        return by_series(
            self._draws_at(times, ahead, key, prior)["predicted" if noise else "expected"]
        )

    def plot(
        self,
        kind: Literal[
            "predictive", "prior_predictive", "residuals", "traces", "marginals", "autocorrelation"
        ] = "predictive",
        *,
        times: Any = None,
        ahead: Any = 0,
        log: bool = False,
    ) -> "Figure":
        """Predictive bands over the data, the residuals, or a plot of the chains, as in `Draws`.

        `times` and `ahead` are as in `predict`, and `log` gives a logarithmic scale.
        """
        check_names("plot", [kind], _PLOTS)
        if kind.endswith("predictive"):
            prior = kind == "prior_predictive"
            draws, source = (
                self._draws_at(times, ahead, 0, prior),
                "prior" if prior else "posterior",
            )
            return plots("fit").predictive(self._data, draws, self.settings["level"], source, log)
        if times is not None or ahead or log:
            raise InputError(
                "`times`, `ahead` and `log` are for the predictive plots. Leave them out."
            )
        return self._residual_plot() if kind == "residuals" else super().plot(kind)

    def to_arviz(self) -> Any:
        """`InferenceData` under ArviZ 0.23, or a `DataTree` under 1.x.

        It has the posterior, the prior, both predictive groups, the pointwise log likelihood, the
        sampler's statistics and the data. Missing values are left out, and groups lie end to end.
        """
        data, observed = self._data, self._data["observed"].values
        names, times = (np.broadcast_to(data[x].values, observed.shape) for x in ("series", "time"))
        if (groups := self._groups()) is not None:
            times = np.array([[f"{group} {label(t)}" for t in times[0]] for group in groups])
        masks = {name: (names == name) & ~np.isnan(observed) for name in names.ravel().tolist()}
        masks = {name: mask for name, mask in masks.items() if mask.any()}

        def each(array: np.ndarray) -> dict[str, np.ndarray]:
            return {f"{name}_observed": array[..., mask] for name, mask in masks.items()}

        def whole(array: np.ndarray) -> dict[str, np.ndarray]:
            derived = dict(R0=array[..., -1]) if data["quantity"][-1] == "R0" else {}
            return derived | unpack(self._shapes(), array)

        parts = dict(
            posterior=whole(data["value"].values),
            prior=whole(data["prior_value"].values[None]),
            posterior_predictive=each(data["predicted"].values),
            prior_predictive=each(data["prior_predicted"].values[None]),
            log_likelihood=each(self._log_likelihood()),
            observed_data=each(observed),
            sample_stats={name: data[name].values for name in _STATISTICS if name in data},
        )
        dims = {f"{name}_observed": [f"{name}_time"] for name in masks}
        coords = {f"{name}_time": times[mask] for name, mask in masks.items()}
        return diagnostics.to_arviz(parts, dims, coords)

    def __repr__(self) -> str:
        settings = self.settings
        title = f"Posterior of {settings['model']}"
        if settings.get("sampler") == "laplace":
            title += ", by Laplace" + ("" if settings["resampled"] else ", which FAILS its check")
        return "\n".join([self._described(title, whole=False), *self._remarks()])

    def _vectors(self, row: int, random: np.random.Generator, prior: bool) -> np.ndarray:
        return (self._before if prior else self._after)[row]

    def _given_data(self, row: int, random: np.random.Generator, prior: bool) -> Any:
        return self._vectors(row, random, prior), None if prior else self._hidden

    def _draws_at(self, times: Any, ahead: Any, key: Any, prior: bool) -> "xr.Dataset":
        import xarray as xr

        if times is not None or ahead:
            return self._predictive(times, ahead, key, prior)
        like, variables = self._data["observed"], {}
        for kind in ("expected", "predicted"):
            draws = self._data["prior_" * prior + kind].values.reshape(-1, *like.shape)
            variables[kind] = (("draw", *like.dims), draws)
        return xr.Dataset(variables, like.coords)

    def _log_likelihood(self) -> np.ndarray:
        """ArviZ cannot fit a tail to a term that no unknown moves, as for a count at the start."""
        terms = self._data["log_likelihood"].values
        rows = terms.reshape(terms.shape[0] * terms.shape[1], -1).astype(float)
        ripple = 1e-9 * np.linspace(-1, 1, len(rows))[:, None]
        return (rows + ripple * (rows == rows[0]).all(axis=0)).reshape(terms.shape)
