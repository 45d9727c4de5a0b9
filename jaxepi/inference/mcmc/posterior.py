"""The result of `sample`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxepi.errors import InputError, check_names
from jaxepi.inference.mcmc.nuts import Transition
from jaxepi.inference.problem.estimate import Estimate, labels
from jaxepi.inference.problem.model_problem import Setup
from jaxepi.inference.problem.predictive import Predictive, predictive
from jaxepi.inference.problem.unknowns import unpack
from jaxepi.plotting import plots
from jaxepi.random.keys import as_key
from jaxepi.results import diagnostics
from jaxepi.results.base import Result
from jaxepi.results.draws import Draws, evenly_spaced
from jaxepi.simulation.trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_STATISTICS = ("lp", "diverging", "energy", "n_steps", "acceptance_rate", "step_size")
_PLOTS = ("predictive", "prior_predictive", "traces", "marginals")


class Posterior(Estimate, Draws):
    """Draws from `sample`.

    `posterior["beta"]` has shape `(chain, draw, ...)`, and quantities are named as in `Fit`.
    `to_xarray()` also holds the priors' draws, the predictive draws and the sampler's statistics.
    """

    def __init__(
        self,
        setup: Setup,
        prior: tuple[np.ndarray, Predictive],
        posterior: tuple[np.ndarray, Predictive],
        draws: Transition,
        settings: Mapping[str, Any],
        warnings: Sequence[str],
    ) -> None:
        import xarray as xr

        def by_chain(last: str, rows: np.ndarray) -> tuple[Any, np.ndarray]:
            return ("chain", "draw", last), rows.reshape(*draws.lp.shape, -1)

        variables: dict[str, Any] = dict(
            value=by_chain("quantity", posterior[0]),
            expected=by_chain("observation", posterior[1].expected),
            predicted=by_chain("observation", posterior[1].predicted),
            log_likelihood=by_chain("observation", posterior[1].log_likelihood),
            prior_value=(("prior_draw", "quantity"), prior[0]),
            prior_expected=(("prior_draw", "observation"), prior[1].expected),
            prior_predicted=(("prior_draw", "observation"), prior[1].predicted),
            observed=(("observation",), setup.data(1)[0]),
        )
        variables |= {name: (("chain", "draw"), getattr(draws, name)) for name in _STATISTICS}
        data = xr.Dataset(variables, **labels(setup, posterior[0].shape[1]))
        Result.__init__(self, data, settings, warnings)
        self._setup = setup

    def __getitem__(self, name: str) -> Any:
        return self._named(name, "value")

    def simulate(
        self, *, replicates: int | None = None, prior: bool = False, **options: Any
    ) -> Trajectory:
        """Simulate from `start`, with a replicate for each draw.

        It takes the keywords of `jaxepi.simulate` other than `start`, such as `days` and `method`.
        The default is the sampler's own engine, at the times of the data.

        Args:
            replicates: Use this many draws, evenly spaced. More than there are repeats them.
            prior: Use the priors' draws.
        """
        setup, vectors = self._live(), self._vectors(prior)
        if replicates is not None:
            vectors = vectors[evenly_spaced(replicates, len(vectors))]
        return setup.simulate(setup.values(vectors), **options)

    def predict(
        self, times: Any = None, *, prior: bool = False, noise: bool = True, key: Any = 0
    ) -> "xr.Dataset":
        """Predictive draws of the observations: a variable for each series, on `(draw, time)`.

        Args:
            times: Increasing days or dates, which may run past the data. The default is the times
                of the data, whose draws `sample` has already made.
            prior: Draw from the prior predictive distribution.
            noise: Whether to add the observation noise, or give the expected values.
            key: A JAX key or a seed, for the noise at new `times`.
        """
        import xarray as xr

        draws = self._predictive(times, prior, key)["predicted" if noise else "expected"]
        names = draws["series"].values
        series = {
            name: draws[:, names == name].swap_dims(observation="time").drop_vars("series")
            for name in dict.fromkeys(names.tolist())
        }
        return xr.Dataset(dict(zip(series, xr.align(*series.values(), join="outer"), strict=True)))

    def plot(
        self,
        kind: Literal["predictive", "prior_predictive", "traces", "marginals"] = "predictive",
        *,
        times: Any = None,
    ) -> "Figure":
        """Predictive bands over the data, the chains, or each posterior over its prior.

        `times` gives the bands other times, such as days to come.
        """
        check_names("plot", [kind], _PLOTS)
        if kind.endswith("predictive"):
            prior = kind == "prior_predictive"
            draws, source = self._predictive(times, prior, 0), "prior" if prior else "posterior"
            return plots("fit").predictive(self._data, draws, self.settings["level"], source)
        if times is not None:
            raise InputError("`times` is for the predictive plots only. Leave it out.")
        return super().plot(kind)

    def to_arviz(self) -> Any:
        """`InferenceData` under ArviZ 0.23, or a `DataTree` under 1.x.

        It has the posterior, the prior, both predictive groups, the pointwise log likelihood, the
        sampler's statistics and the data. Missing values are left out.
        """
        data = self._data
        seen = data.isel(observation=~np.isnan(data["observed"].values))
        masks = {name: seen["series"].values == name for name in seen["series"].values.tolist()}

        def by_series(array: np.ndarray) -> dict[str, np.ndarray]:
            return {f"{name}_observed": array[..., mask] for name, mask in masks.items()}

        def whole(array: np.ndarray) -> dict[str, np.ndarray]:
            derived = dict(R0=array[..., -1]) if data["quantity"][-1] == "R0" else {}
            return derived | unpack(self._shapes(), array)

        groups = dict(
            posterior=whole(data["value"].values),
            prior=whole(data["prior_value"].values[None]),
            posterior_predictive=by_series(seen["predicted"].values),
            prior_predictive=by_series(seen["prior_predicted"].values[None]),
            log_likelihood=by_series(_never_constant(seen["log_likelihood"].values)),
            observed_data=by_series(seen["observed"].values),
            sample_stats={name: data[name].values for name in _STATISTICS},
        )
        dims = {f"{name}_observed": [f"{name}_time"] for name in masks}
        coords = {f"{name}_time": seen["time"].values[mask] for name, mask in masks.items()}
        return diagnostics.to_arviz(groups, dims, coords)

    def __repr__(self) -> str:
        table = self._described(f"Posterior of {self.settings['model']}", max_rows=20)
        return "\n".join([table, *self._about_r0()])

    def _vectors(self, prior: bool) -> np.ndarray:
        values = self._data["prior_value" if prior else "value"].values
        return values.reshape(-1, values.shape[-1])[:, : len(self._live().names)]

    def _predictive(self, times: Any, prior: bool, key: Any) -> "xr.Dataset":
        """`expected` and `predicted`, on `(draw, observation)`."""
        import xarray as xr

        kinds, data = ("expected", "predicted"), self._data
        if times is None:
            stored = [data["prior_" * prior + kind].values for kind in kinds]
            arrays = [array.reshape(-1, array.shape[-1]) for array in stored]
            coords = {name: ("observation", data[name].values) for name in ("series", "time")}
        else:
            setup = self._live().at_times(times)
            arrays = list(
                predictive(setup.problem, setup.shapes, self._vectors(prior), as_key(key))[:2]
            )
            coords = labels(setup, 0)["coords"]
        variables = zip(kinds, arrays, strict=True)
        return xr.Dataset({kind: (("draw", "observation"), x) for kind, x in variables}, coords)


def _never_constant(terms: np.ndarray) -> np.ndarray:
    """ArviZ cannot fit a tail to a term that no unknown moves, as for a count at the start."""
    rows = terms.reshape(-1, terms.shape[-1]).astype(float)
    ripple = 1e-9 * np.linspace(-1, 1, len(rows))[:, None]
    return (rows + ripple * (rows == rows[0]).all(axis=0)).reshape(terms.shape)
