"""The result of `reconstruct`."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from jaxepi.data import calendar
from jaxepi.data.calendar import Days
from jaxepi.errors import InputError, check_names, recorded_warnings, warn
from jaxepi.inference.augmentation.assembly import where_present
from jaxepi.inference.augmentation.inputs.problems import DAILY, as_events
from jaxepi.inference.augmentation.inputs.strata import statement_without_strata
from jaxepi.inference.augmentation.numbers import chain_rt_along
from jaxepi.inference.augmentation.posterior import running
from jaxepi.inference.estimate import Estimate, in_own_precision, scenario_of
from jaxepi.inference.problem.building import Statement
from jaxepi.inference.problem.model_problem import ModelProblem
from jaxepi.inference.problem.predictive import Hidden, as_path
from jaxepi.inference.problem.unknowns import DRAWS, Values, is_slot
from jaxepi.inference.provenance import attributes, differing_checksums, refuse, settings_of
from jaxepi.inference.rt.result import RtEstimate
from jaxepi.models.roles import infection_flows, roles
from jaxepi.models.schedules import Decay
from jaxepi.plotting import plots
from jaxepi.random.streams import Seed
from jaxepi.results import diagnostics
from jaxepi.results.base import Result, tails
from jaxepi.results.draws import CHAIN_PLOTS, Draws, by_name, evenly_spaced
from jaxepi.simulation.trajectories.trajectory import Trajectory

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

_NEVER = 1e9  # The time of a change point that a draw does not have.
_DAYS_TO_END = 730
_MOST_STILL_GOING = 0.025
_PLOTS = ("events", "rt", "predictive", *CHAIN_PLOTS)


class Reconstruction(Estimate, Draws):
    """Draws from `reconstruct`.

    `found["sigma"]` has shape `(chain, draw)`. Unknowns are named as in `Fit`. A change point and
    the level after it are NaN in the draws that lack it, and are summarized over the others.

    - `R0`: the fitted daily chain's, β / (1 - exp(-γ)) in SEIR, at the first day's values. If an
      unknown has that name, it is `R0_of_chain`.
    - `R0_of_rates`: that of the same rates in continuous time, β / γ, as in Lekone & Finkenstädt.
    - `mean_stay[I]`: the chain's days in each infected compartment, 1 / (1 - exp(-γ)), likewise.
    - `outbreak_size` and `change_points`. These two and the stays are left out if they are known.
    """

    _wide: ClassVar[bool] = True
    _names: Mapping[str, str] | None = None  # What the table calls each unknown.
    _evidence: Callable[[], tuple[float, float]] | None = None
    _effective_r = staticmethod(chain_rt_along)

    def __init__(
        self,
        problem: ModelProblem,
        names: Mapping[str, str],
        data: "xr.Dataset",
        settings: Mapping[str, Any],
        warnings: Sequence[str],
    ) -> None:
        warnings = [*problem._statement.warnings, *warnings]
        Result.__init__(self, data.assign_attrs(attributes(problem)), settings, warnings)
        self._problem, self._names = problem, names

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
        counts, tables = np.concatenate(data["events"].values), []
        for index, name in enumerate(data["flow"].values.tolist()):
            band = self._band(counts[:, index], level, series=name)
            tables.append(band.assign(dated=data["dated"].values[index]))
        states = self._states()[..., :-1].swapaxes(0, 1)
        for name, draws in zip(data["compartment"].values.tolist(), states, strict=True):
            tables.append(self._band(draws, level, series=name))
        return pd.concat(tables, ignore_index=True)

    def rt(
        self,
        times: ArrayLike | None = None,
        *,
        ahead: Days = 0,
        level: float | None = None,
        key: Seed = 0,
    ) -> RtEstimate:
        """The chain's R(t) as each day begins, or as for a posterior with `times` or `ahead`.

        It is the next-generation radius if the day's conditions held. In SEIR that is the day's
        expected infections for each infectious person, times the mean stay. Draws of
        β(t) S / (γ(t) N) are in `to_xarray()["rt_of_rates"]`.
        """
        if times is not None or ahead:
            return super().rt(times, ahead=ahead, level=level, key=key)
        with recorded_warnings() as cautions:
            counts, numbers = np.concatenate(self._data["events"].values), self._rt_draws()
        new = np.nan * numbers
        if "infection" in self._data:
            new = counts[:, self._data["infection"].values].sum(1)
        parts = numbers, new, np.zeros(counts.shape[-1], bool)
        level, seed = self._level(level), self.settings["seed"]
        return self._as_rt([parts], self._mornings(), level, seed, cautions)

    def below_one(self, *, level: float | None = None) -> dict[str, Any]:
        """The day from which R(t) stays below 1: its median (`value`), `lower` and `upper`.

        They are None where they lie after the last day. `probability` is that of R(t) being below
        1 on the last day.
        """
        times = self._mornings()
        first = len(times) - np.cumprod(self._rt_draws()[:, ::-1] < 1, axis=1).sum(1)
        days = np.quantile(first, [0.5, *tails(self._level(level))], method="inverted_cdf")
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

    @in_own_precision
    def evidence(self) -> dict[str, float]:
        """The log probability of the record under this model: `value`, and Monte Carlo `error`.

        The unknowns and the missing events are integrated out, so it depends on the priors, as any
        Bayes factor does. It takes up to a few minutes, and is then kept, also by `save`.
        `jaxepi.compare_models` ranks reconstructions by it.
        """
        if "evidence" not in self._data.attrs:
            if self._evidence is None:
                raise InputError("This file has no evidence. Call `evidence()` before `save`.")
            self._data.attrs["evidence"] = json.dumps(self._evidence())
        return dict(zip(("value", "error"), json.loads(self._data.attrs["evidence"]), strict=True))

    def dic(self) -> dict[str, float]:
        """The deviance information criterion: `value`, `mean_deviance`, `effective_parameters`.

        It is for complete data only, and tends to favor change points that are not there. Prefer
        `change_points` or `evidence`.
        """
        if "deviance" not in self._data:
            raise InputError(
                "DIC needs every series complete, some unknown parameters, and a fixed number of "
                "change points. To compare numbers of those, use change_points='auto'."
            )
        mean, center = self._data["deviance"].values.tolist()
        return dict(value=2 * mean - center, mean_deviance=mean, effective_parameters=mean - center)

    def check(self) -> "pd.Series":
        """For each flow, a posterior predictive p-value. One under 0.05, say, shows lack of fit.

        Each day's events are drawn afresh from that day's reconstructed state. The p-value is the
        share of draws whose weekly sums stray at least as far from expectation as the
        reconstructed ones. An unseen series is drawn from the model, so it rarely shows any.
        """
        return self._data["p_value"].to_series()

    def simulate(self, *, replicates: int | None = DRAWS, **options: Any) -> Trajectory:  # type: ignore[override]
        """Chain-binomial runs, each with one draw's parameters and from its reconstructed state.

        It is a posterior's `simulate`. By default it replays the whole outbreak. A `start` after
        the last day gives a forecast.
        """
        if options.get("days") is None and options.get("times") is None:
            days = self._days()
            options["times"] = days[days >= self._day("start", options.get("start"), days[-1])]
        return super().simulate(replicates=replicates, **options)

    @in_own_precision
    def what_if(
        self,
        intervention: Any,
        *,
        replicates: int = 2000,
        level: float | None = None,
        key: Seed = 0,
    ) -> "pd.DataFrame":
        """The final size had control begun on another day: a row for each day or date given.

        Control is the `start` of a `Decay`. Each run keeps a draw's outbreak up to the earlier of
        the real day and the given one, and goes on at random from there. `value` is the mean.
        """
        import pandas as pd

        days = np.ravel(calendar.read_times("intervention", intervention))
        rows = [
            (sizes.mean(), *np.quantile(sizes, [*tails(self._level(level)), 0.5]))
            for sizes in (self._sizes_if(day, replicates, key) for day in days)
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
        series = {f"{name}_events": x for name, x in self.events.items()}
        series[self._rt_name.capitalize()] = data[self._rt_name].values
        prior = {name: draws[None] for name, draws in self._prior().items()}
        dated = dict(zip((f"{n}_dated" for n in self.events), data["dated"].values, strict=True))
        groups = dict(posterior=by_name(data) | series, prior=prior, observed_data=dated)
        dims = {name: ["time"] for name in series | dated}
        return diagnostics.to_arviz(groups, dims, dict(time=data["time"].values))

    def __repr__(self) -> str:
        title = f"Reconstruction of {self.settings['model']} over {self._data.sizes['time']} days"
        priors = [f"  {name} ~ {prior}" for name, prior in self.settings["priors"].items()]
        return "\n".join([self._described(title), *["Priors:"] * bool(priors), *priors])

    @classmethod
    def _from_xarray(cls, data: "xr.Dataset") -> Self:
        """An earlier file has the numbers of the rates under the names of the chain's."""
        if "rt_of_rates" not in data:
            own = json.loads(data.attrs["settings"])["priors"]
            names = data["quantity"].values.tolist()
            names = [f"{x}_of_rates" if x == "R0" and x not in own else x for x in names]
            data = data.rename(rt="rt_of_rates").assign_coords(quantity=np.array(names, str))
        return super()._from_xarray(data)

    @property
    def _rt_name(self) -> str:
        return "rt" if "rt" in self._data else "rt_of_rates"

    def _summarized(self) -> dict[str, np.ndarray]:
        return where_present(by_name(self._data))

    def _band(self, draws: np.ndarray, level: float, **first: Any) -> "pd.DataFrame":
        import pandas as pd

        times = self._data["time"].values
        lower, upper = np.quantile(draws, tails(level), axis=0)
        axis = {"date" if calendar.is_date(times) else "time": times}
        return pd.DataFrame(first | axis | dict(value=draws.mean(0), lower=lower, upper=upper))

    def _rt_draws(self) -> np.ndarray:
        draws = np.concatenate(self._data[self._rt_name].values).astype(float)
        if not np.isfinite(draws).any():
            raise InputError(
                "This model has no finite R(t). It needs flows marked `new_infection=True`, and a "
                "way for infection to end."
            )
        if self._rt_name != "rt":
            warn(
                "This file holds the R(t) of the rates, β S / (γ N) in SEIR, which is below the "
                "fitted chain's. For that, reconstruct again, or load the file with its `problem` "
                "and give `times` to `rt`."
            )
        return draws

    def _mornings(self) -> np.ndarray:
        """When each day begins."""
        dated_by_end = self._data.attrs.get("dated_by_end", 0)
        return calendar.period_ends(self._data["time"].values, -dated_by_end)

    def _days(self) -> np.ndarray:
        """Those times in the model, and the end of the last day."""
        return self._live()._start + np.arange(self._data.sizes["time"] + 1.0)

    def _day(self, what: str, time: Any, last: float = np.inf) -> float:
        """A day or date in the model's time. If there is a `last`, it must have a known state."""
        first, origin = self._live()._start, self._live()._line.origin
        day: Any = first
        if time is not None:
            day = calendar.days_since(origin, calendar.read_times(what, time))
        if np.ndim(day) or (day - first) % 1 or not (last == np.inf or first <= day <= last):
            ends = calendar.as_given(self._days()[[0, -1]], origin)
            span = " to ".join(map(calendar.label, ends))
            raise InputError(f"`{what}` must be one day from {span}, and whole, not {time!r}.")
        return float(day)

    def _states(self) -> np.ndarray:
        """Shape `(draw, compartment, day + 1)`."""
        totals = running(np.concatenate(self._data["events"].values))
        return self._data["initial"].values[:, None] + self._data["stoichiometry"].values @ totals

    def _draws(self, row: int, seed: list[int]) -> tuple[np.ndarray, Hidden]:
        problem, counts = self._live(), np.concatenate(self._data["events"].values)
        values = np.concatenate([self._states(), np.pad(counts, ((0, 0), (0, 0), (1, 0)))], 1)
        path = as_path(problem._likelihood, values.swapaxes(0, 1))
        return self._unknowns("value"), Hidden(self._days(), problem._line.origin, path)

    def _prior_draws(self, row: int, seed: list[int]) -> np.ndarray:
        return self._unknowns("prior_value")

    def _unknowns(self, variable: str) -> np.ndarray:
        """A change point that a draw lacks never comes."""
        problem, draws = self._live(), by_name(self._data, variable)
        switches, count = problem._likelihood.switches(), np.prod(self._data[variable].shape[:-1])
        columns = [
            np.nan_to_num(draws[(self._names or {}).get(name, name)].ravel(), nan=stand_in)
            for name, _ in problem._shapes
            for stand_in in [_NEVER if name in switches else float(problem._guess[name])]
        ]
        return np.reshape(columns, (len(columns), count)).T

    @in_own_precision
    def _restore(self, problem: ModelProblem) -> None:
        statement = statement_without_strata(problem._statement)
        data, settings, events = self._data, self.settings, as_events(statement)[1]
        problem = problem_of(statement, problem._guess)
        flows, given = data["flow"].values.tolist(), settings_of(problem)
        dated = {name: np.nan_to_num(getattr(x, "dated", x)) for name, x in events.items()}
        none = np.zeros(data.sizes["time"])
        same = dict(
            model=given["model"] == settings["model"]
            and list(problem._likelihood.model.flows) == flows,
            data=all(
                np.array_equal(dated.get(name, none), row)
                for name, row in zip(flows, data["dated"].values, strict=True)
            ),
            initial=all(settings["initial"].get(n) == x for n, x in given["initial"].items()),
            priors=given["priors"].items() <= settings["priors"].items(),
        )
        refuse([name for name in same if not same[name]] + differing_checksums(data, problem))
        self._problem = problem

    def _sizes_if(self, day: Any, replicates: int, key: Seed) -> np.ndarray:
        """Each draw's final size had control begun on `day`. Until either day, all is as it was."""
        problem, days, time = self._live(), self._days(), self._day("intervention", day)
        model, given = problem._likelihood.model, problem._statement.parameters
        decays = {n: x for n, x in problem._likelihood.parameters.items() if isinstance(x, Decay)}
        starts = {np.nan if is_slot(x.start) else float(x.start) for x in decays.values()}
        if len(starts) != 1 or np.isnan(actual := starts.pop()):
            raise InputError(
                "`what_if` moves the day on which control began. Give a parameter as "
                "Decay(value, rate, start), with one known `start`."
            )
        names = [name for name in decays if isinstance(given[name], Decay)]
        moved = {name: eqx.tree_at(lambda x: x.start, given[name], time) for name in names}
        # Decay has no effect on the day that it starts.
        fork = int(np.clip(np.floor(min(actual, time) - days[0]) + 1, 0, len(days) - 1))
        options = dict(times=[days[fork], max(days[-1], time) + _DAYS_TO_END], key=key)
        runs = self._runner(0, days[fork], replicates, False, options)(scenario_of(problem, moved))
        infections, infected = infection_flows(model), roles(model).infected
        counts = np.concatenate(self._data["events"].sel(flow=list(infections)).values)
        before = counts[evenly_spaced(replicates, len(counts)), :, :fork].sum((1, 2))
        after = sum(np.asarray(runs.incidence[name]).sum(1) for name in infections)
        going = np.mean(sum(np.asarray(runs[name])[:, -1] for name in infected) > 0)
        if going > _MOST_STILL_GOING:
            when = calendar.label(calendar.as_given(time, problem._line.origin)[()])
            warn(
                f"With control from {when}, {going:.0%} of the runs were still going after two "
                "more years, so their sizes are too small."
            )
        return self._data["initial"].sel(compartment=list(infected)).values.sum() + before + after


def problem_of(statement: Statement, typical: Values) -> ModelProblem:
    """Under float64. A prior that is discrete, as a change point's is, needs a `typical` value."""
    return ModelProblem._of(replace(statement, method=DAILY), statement.parameters, typical)
