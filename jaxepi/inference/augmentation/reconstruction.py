"""The result of `reconstruct`."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxepi.data import calendar
from jaxepi.errors import InputError, check_count, check_names
from jaxepi.inference.augmentation.convergence import where_present
from jaxepi.plotting import plots
from jaxepi.results import diagnostics
from jaxepi.results.base import Result, live
from jaxepi.results.draws import CHAIN_PLOTS, Draws, by_name, evenly_spaced
from jaxepi.runtime.memory import check_room

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from jaxepi.inference.augmentation.inputs.outbreak import Outbreak
    from jaxepi.simulation.trajectories.trajectory import Trajectory

_PLOTS = ("events", "rt", "predictive", *CHAIN_PLOTS)


class Reconstruction(Draws):
    """Draws from `reconstruct`.

    `found["sigma"]` has shape `(chain, draw)`. Quantities are named as in `Fit`, with `R0`, and
    with `outbreak_size` and `change_points` where those are not known. A change point and the
    level after it are NaN in the draws that lack it, and are summarized over the others.
    """

    _outbreak: "Outbreak | None" = None

    def __init__(self, outbreak: "Outbreak", *parts: Any) -> None:
        Result.__init__(self, *parts)
        self._outbreak = outbreak

    @property
    def events(self) -> dict[str, np.ndarray]:
        """Each flow's daily counts, dated or not, shape `(chain, draw, day)`."""
        counts = np.moveaxis(self._data["events"].values.copy(), 2, 0)
        return dict(zip(self._data["flow"].values.tolist(), counts, strict=True))

    @property
    def acceptance(self) -> dict[str, float]:
        """The share of each kind of update that was accepted after the warm-up.

        A Gibbs draw of a series is never refused, so it counts if it changed the series.
        """
        return self._data["acceptance"].to_series().to_dict()

    def curves(self, *, level: float | None = None) -> "pd.DataFrame":
        """A row for each `series` and day: the mean (`value`), its interval, and the `dated` count.

        The series are the flows, and then the compartments as each day begins.
        """
        import pandas as pd

        data, level = self._data, self._level(level)
        counts = np.concatenate(data["events"].values)
        tables = [
            self._band(draws, level, series=name).assign(dated=data["dated"].values[index])
            for index, (name, draws) in enumerate(
                zip(data["flow"].values.tolist(), np.moveaxis(counts, 1, 0), strict=True)
            )
        ]
        before = counts.cumsum(-1, dtype=float) - counts
        for index, name in enumerate(data["compartment"].values.tolist()):
            draws = data["initial"].values[index] + data["stoichiometry"].values[index] @ before
            tables.append(self._band(draws, level, series=name))
        return pd.concat(tables, ignore_index=True)

    def rt(self, *, level: float | None = None) -> "pd.DataFrame":
        """R(t) on each day: its mean (`value`), its interval, and its chance of being `below_one`.

        It is the next-generation radius if the day's conditions held: β(t) S / (γ(t) N) in SEIR.
        """
        draws = self._rt_draws()
        return self._band(draws, self._level(level)).assign(below_one=(draws < 1).mean(0))

    def below_one(self, *, level: float | None = None) -> dict[str, Any]:
        """The day from which R(t) stays below 1: its median (`value`), `lower` and `upper`.

        They are None where they lie after the last day. `probability` is that of R(t) being below
        1 on the last day.
        """
        tail, times = (1 - self._level(level)) / 2, self._data["time"].values
        first = len(times) - np.cumprod(self._rt_draws()[:, ::-1] < 1, axis=1).sum(1)
        days = np.quantile(first, [0.5, tail, 1 - tail], method="inverted_cdf")
        found = [times[day] if day < len(times) else None for day in days]
        chance = float(np.mean(first < len(times)))
        return dict(zip(("value", "lower", "upper"), found, strict=True), probability=chance)

    def change_points(self) -> "pd.Series":
        """The posterior probability of 0, 1, ... change points."""
        if "change_point_probability" not in self._data:
            raise InputError(
                "No parameter has change points. Give one as Steps, with priors for its times."
            )
        return self._data["change_point_probability"].to_series().rename("probability")

    def dic(self) -> dict[str, float]:
        """The deviance information criterion: `value`, `mean_deviance`, `effective_parameters`.

        It is for complete data only, and tends to favor change points that are not there. Prefer
        `change_points` for choosing their number.
        """
        if "deviance" not in self._data:
            raise InputError(
                "DIC needs every series complete, some unknown parameters, and a fixed number of "
                "change points. To compare numbers of those, use change_points='auto'."
            )
        mean, center = self._data["deviance"].values.tolist()
        return dict(value=2 * mean - center, mean_deviance=mean, effective_parameters=mean - center)

    def check(self) -> "pd.Series":
        """For each flow, a posterior predictive p-value. A small one, say under 0.05, is a misfit.

        Each day's events are drawn afresh from that day's reconstructed state. The p-value is the
        share of draws whose weekly sums stray at least as far from expectation as the
        reconstructed ones. An unseen series is drawn from the model, so it rarely shows a misfit.
        """
        return self._data["p_value"].to_series()

    def simulate(
        self, *, start: Any = None, days: int | None = None, replicates: int = 1000, key: Any = 0
    ) -> "Trajectory":
        """Chain-binomial runs, each with one draw's parameters and from its reconstructed state.

        Args:
            start: The day or date to go on from. The default is the first, which replays the whole
                outbreak. The day after the last row gives a forecast.
            days: How long to run. The default is to the end of the data.
            replicates: How many draws to use, evenly spaced. More than there are repeats them.
            key: A seed or a JAX key.
        """
        from jaxepi.inference.augmentation.scenarios import day_index, onward

        outbreak, values, counts = self._live(replicates)
        first = 0 if start is None else day_index(outbreak, "start", start)
        days = counts.shape[-1] - first if days is None else days
        check_count("days", days)
        check_room("days", days, 64)
        return onward(outbreak, values, counts, first, np.arange(days + 1.0), key)

    def what_if(
        self, intervention: Any, *, replicates: int = 2000, level: float | None = None, key: Any = 0
    ) -> "pd.DataFrame":
        """The final size had control begun on another day: a row for each day or date given.

        Control is the `start` of a `Decay`. Each run keeps a draw's outbreak up to the earlier of
        the real day and the given one, and goes on by chance from there. `value` is the mean.
        """
        import pandas as pd

        from jaxepi.inference.augmentation.scenarios import sizes_if

        live, tail = self._live(replicates), (1 - self._level(level)) / 2
        days = np.ravel(calendar.read_times("intervention", intervention))
        rows = [
            (sizes.mean(), *np.quantile(sizes, [tail, 1 - tail, 0.5]))
            for sizes in (sizes_if(*live, day, key) for day in days)
        ]
        columns = ["value", "lower", "upper", "median"]
        return pd.DataFrame(rows, pd.Index(days, name="intervention"), columns)

    def plot(
        self,
        kind: Literal[
            "events", "rt", "predictive", "traces", "marginals", "autocorrelation"
        ] = "events",
    ) -> "Figure":
        """The reconstructed series over the dated events; R(t); the series against day-ahead
        predictions; the chains; each posterior over its prior; or the chains' autocorrelation."""
        check_names("plot", [kind], _PLOTS)
        if kind in _PLOTS[:3]:
            return getattr(plots("reconstruction"), kind)(self)
        return super().plot(kind)

    def to_arviz(self) -> Any:
        """`InferenceData` under ArviZ 0.23, or a `DataTree` under 1.x, with the events and R(t)."""
        data = self._data
        series = {f"{name}_events": x for name, x in self.events.items()} | dict(
            Rt=data["rt"].values
        )
        prior = {name: draws[None] for name, draws in self._prior().items()}
        dated = dict(zip((f"{n}_dated" for n in self.events), data["dated"].values, strict=True))
        groups = dict(posterior=by_name(data) | series, prior=prior, observed_data=dated)
        dims = {name: ["time"] for name in series | dated}
        return diagnostics.to_arviz(groups, dims, dict(time=data["time"].values))

    def __repr__(self) -> str:
        title = f"Reconstruction of {self.settings['model']} over {self._data.sizes['time']} days"
        priors = [f"  {name} ~ {prior}" for name, prior in self.settings["priors"].items()]
        return "\n".join([self._described(title), *["Priors:"] * bool(priors), *priors])

    def _summarized(self) -> dict[str, np.ndarray]:
        return where_present(by_name(self._data))

    def _band(self, draws: np.ndarray, level: float, **first: Any) -> "pd.DataFrame":
        import pandas as pd

        times = self._data["time"].values
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        axis = {"date" if calendar.is_date(times) else "time": times}
        return pd.DataFrame(first | axis | dict(value=draws.mean(0), lower=lower, upper=upper))

    def _rt_draws(self) -> np.ndarray:
        draws = np.concatenate(self._data["rt"].values).astype(float)
        if not np.isfinite(draws).any():
            raise InputError(
                "This model has no finite R(t). It needs flows marked `new_infection=True`, and a "
                "way for infection to end."
            )
        return draws

    def _live(self, replicates: int) -> tuple["Outbreak", dict[str, np.ndarray], np.ndarray]:
        """The inputs, and the unknowns and the counts of some draws."""
        outbreak = live(self._outbreak)
        vectors, counts = (np.concatenate(self._data[name].values) for name in ("value", "events"))
        rows = evenly_spaced(replicates, len(counts))
        return outbreak, dict(zip(outbreak.priors, vectors[rows].T, strict=False)), counts[rows]
