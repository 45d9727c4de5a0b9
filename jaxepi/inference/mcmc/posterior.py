"""The result of `sample`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.data.calendar import Days, label
from jaxepi.errors import InputError, check_names
from jaxepi.inference.checks import check_residuals
from jaxepi.inference.estimate import Estimate
from jaxepi.inference.mcmc.laplace import Evaluated
from jaxepi.inference.mcmc.samplers import Sampled, Sampling, with_fewer_steps
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.predictive import Hidden
from jaxepi.inference.problem.unknowns import Shapes, element_names, unpack
from jaxepi.inference.provenance import attributes, check_predicts_alike
from jaxepi.observation import misfit
from jaxepi.plotting import plots
from jaxepi.random.streams import Seed
from jaxepi.results import diagnostics
from jaxepi.results.base import Result
from jaxepi.results.draws import CHAIN_PLOTS, Draws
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

    _memory: Any = None  # Of a user's engine, at the end of each hidden path.

    def __init__(
        self,
        problem: ModelProblem,
        data: "xr.Dataset",
        settings: Mapping[str, Any],
        warnings: Sequence[str],
        hidden: Hidden | None,
    ) -> None:
        if hidden is not None:
            data = problem._trajectory(hidden.path)._stored_in(data, "paths")
            self._memory = hidden.memory
        Result.__init__(self, data, settings, warnings)
        self._problem = problem

    @property
    def paths(self) -> Trajectory:
        """For a stochastic model, the hidden epidemic of each draw, with the chains end to end.

        Any groups lie on a first axis.
        """
        if (paths := Trajectory._stored(self._data, "paths")) is None:
            raise InputError(
                "Only particle MCMC keeps paths. Use this result's `simulate` or `predict`."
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

    def plot(
        self,
        kind: Literal[
            "predictive", "prior_predictive", "residuals", "traces", "marginals", "autocorrelation"
        ] = "predictive",
        *,
        times: ArrayLike | None = None,
        ahead: Days = 0,
        log: bool = False,
    ) -> "Figure":
        """Predictive bands over the data, the residuals, or a plot of the chains, as in `Draws`.

        `times` and `ahead` are as in `predict`, and `log` gives a logarithmic scale.
        """
        check_names("plot", [kind], _PLOTS)
        if kind.endswith("predictive"):
            prior = kind == "prior_predictive"
            draws = self._predictive(times, ahead, 0, prior)
            source = "prior" if prior else "posterior"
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
        if "instead_of" in settings:
            title += ", by NUTS, since Laplace's approximation failed its check"
        return "\n".join([self._described(title, whole=False), *self._remarks()])

    def _draws(self, row: int, seed: list[int]) -> tuple[np.ndarray, Hidden | None]:
        problem, vectors = self._live(), self._vectors(self._data["value"].values, row)
        if not problem._engine._needs_particles:
            return vectors, None
        times, origin = problem._likelihood.times, problem._line.origin
        hidden = Hidden(times, origin, self.paths._path, self._memory)
        return vectors, hidden.of_group(row, problem._count)

    def _prior_draws(self, row: int, seed: list[int]) -> np.ndarray:
        return self._vectors(self._data["prior_value"].values, row)

    def _restore(self, problem: ModelProblem) -> None:
        super()._restore(problem := with_fewer_steps(problem))
        means = self._data["expected"].values[0, 0].reshape(problem._rows, -1)[0]
        check_predicts_alike(problem, self._vectors(self._data["value"].values, 0)[0], means)

    def _predictive(
        self,
        times: ArrayLike | None,
        ahead: Days,
        key: Seed,
        prior: bool = False,
        most: int | None = None,
    ) -> "xr.Dataset":
        """At the times of the data, `sample` has made the draws already."""
        import xarray as xr

        if times is not None or ahead or (self._problem and self._problem._engine._smooth):
            return super()._predictive(times, ahead, key, prior, most)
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


def gathered(run: Sampling, prior: Evaluated, sampled: Sampled) -> "xr.Dataset":
    """The draws as one data set. It checks their residuals."""
    import xarray as xr

    problem, (posterior, statistics, *_, residuals) = run.problem, sampled
    (rows, first, _), lead = prior.vectors.shape, statistics["lp"].shape
    vectors = np.concatenate([prior.vectors, posterior.vectors], 1)
    shapes, names, values = _reported(problem, vectors)
    observed, series = problem._likelihood.data(rows), ("group", "observation")
    variables: dict[str, Any] = dict(
        value=(("chain", "draw", "quantity"), values[first:].reshape(*lead, -1)),
        prior_value=(("prior_draw", "quantity"), values[:first]),
        observed=(series, observed),
    )
    for kind in ("expected", "predicted", "log_likelihood"):
        draws = getattr(posterior.predictive, kind).swapaxes(0, 1)
        variables[kind] = (("chain", "draw", *series), draws.reshape(*lead, *observed.shape))
    for kind in ("expected", "predicted"):
        draws = getattr(prior.predictive, kind).swapaxes(0, 1)
        variables[f"prior_{kind}"] = (("prior_draw", *series), draws)
    variables |= {name: (("chain", "draw"), x) for name, x in statistics.items()}
    means = posterior.predictive.expected.mean(1)
    if residuals is None:
        draws = posterior.predictive.predicted
        residuals = misfit.from_draws(problem._observed, observed, means, draws, run.random)
    variables["residual"] = (series, residuals)
    variables["misfit"] = ("group", check_residuals(problem, residuals, means, 0))
    coords = dict(quantity=names, group=problem._groups) | problem._observations()
    data = xr.Dataset(variables, coords, attributes(problem, shapes))
    return data if problem._count else data.isel(group=0, drop=True)


def _reported(problem: ModelProblem, vectors: np.ndarray) -> tuple[Shapes, list[str], np.ndarray]:
    """The quantities' shapes and names, and a row of them for each draw.

    Whatever differs among groups has the group as its first axis.
    """
    derived = [problem._group(row)._derived(x) for row, x in enumerate(vectors)]
    width = max(x.shape[1] for x in derived)  # A group whose R0 is never finite has none.
    derived = [
        np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=np.nan) for x in derived
    ]
    whole = np.concatenate([vectors, derived], axis=2)
    shapes = problem._shapes + problem._statement.derived
    shapes += (("R0", ()),) * (whole.shape[2] == len(problem._quantities))
    labels, reported = problem._axis_labels(), {}
    for name, draws in unpack(shapes, whole).items():
        if name in problem._hidden:
            continue
        alike = np.array_equal(draws[1:], draws[:-1], equal_nan=True)
        if problem._count and (name in problem._statement.own or not alike):
            inner = labels.get(name) or map(range, draws.shape[2:])
            labels[name] = [problem._groups, *inner]
            reported[name] = draws.swapaxes(0, 1)
        else:
            reported[name] = draws[0]
    shapes = tuple((name, draws.shape[1:]) for name, draws in reported.items())
    values = np.column_stack([draws.reshape(len(draws), -1) for draws in reported.values()])
    return shapes, element_names(shapes, labels), values
