"""R0 from the early counts of an outbreak."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from jaxepi.data.accepting import as_cases
from jaxepi.data.calendar import is_date
from jaxepi.data.cases import Cases, warn_if_monthly
from jaxepi.errors import InputError, check_count, check_level, listed, recorded_warnings, warn
from jaxepi.inference.optimize.resampling import TOO_NARROW
from jaxepi.plotting import plots
from jaxepi.reproduction.arguments import populations
from jaxepi.reproduction.r0 import sequential
from jaxepi.reproduction.r0.generation import stretched
from jaxepi.reproduction.r0.methods import CUT_SHORT, Estimates, estimated, widened
from jaxepi.reproduction.r0.plan import ARRAYS, Plan, period, plan_of
from jaxepi.results.base import Result
from jaxepi.runtime.blocks import progress_bar
from jaxepi.runtime.tracing import under_trace

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_COLUMNS = ("value", "lower", "upper")
_FACTORS = (0.5, 0.75, 1.0, 1.25, 1.5)
_PRIORS = {"flat": "flat", "Normal(1, 0.5)": (1, 0.5), "Normal(3, 0.5)": (3, 0.5)}


class R0Estimate(Result):
    """R0 with its interval. With groups, each attribute has shape `(group,)`, and NaN for a
    series that has no estimate.
    """

    def __init__(
        self,
        plan: Plan,
        cases: Cases,
        population: np.ndarray,
        estimates: Estimates,
        level: float,
        warnings: Sequence[str],
    ) -> None:
        import xarray as xr

        numbers = np.stack(list(estimates.numbers.values()), axis=1)
        details = dict(estimates.details, population=population)
        details["note"] = details.pop("refusal").astype(str)
        variables: dict[str, Any] = {
            name: (("group", "quantity"), numbers[..., i]) for i, name in enumerate(_COLUMNS)
        }
        variables |= {name: ("group", values) for name, values in details.items()}
        variables["counts"] = (("group", "time"), np.atleast_2d(cases.counts))
        for name, axes in ARRAYS.items():
            if (array := getattr(plan, name)) is not None:
                variables[name] = (axes[: array.ndim], array)
        coords = dict(group=list(cases.groups or [""]), quantity=list(estimates.numbers))
        data = xr.Dataset(variables, dict(coords, time=cases.times), dict(name=cases.name))
        settings = plan.settings() | dict(level=level, start=cases.times[0])
        if np.isfinite(population).all():
            settings["population"] = population if cases.groups else population[0]
        super().__init__(
            data if cases.groups else data.isel(group=0, drop=True), settings, warnings
        )

    @property
    def value(self) -> np.ndarray:
        """R0: the best fit, the calibrated posterior's median, or the sequential one's mode."""
        return self._data["value"].values[..., 0].copy()[()]

    @property
    def lower(self) -> np.ndarray:
        """The lower end of R0's interval."""
        return self._data["lower"].values[..., 0].copy()[()]

    @property
    def upper(self) -> np.ndarray:
        """The upper end of R0's interval."""
        return self._data["upper"].values[..., 0].copy()[()]

    @property
    def window(self) -> np.ndarray:
        """How many rows were used, from the first case on; 0 where there is no estimate."""
        return self._data["window"].values.copy()[()]

    def table(self) -> "pd.DataFrame":
        """R0, the growth rate per day and whatever else was fitted, each with its interval."""
        dims = self._data["value"].dims
        columns = [*_COLUMNS, "window", *(["note"] if "group" in dims else [])]
        table = self._data[columns].to_dataframe(dims)
        table.insert(3, "level", self.settings["level"])
        return table

    def by_window(self, longest: int | None = None) -> "pd.DataFrame":
        """R0 under each fixed window, dated by the window's last row.

        For the sequential method these are the posteriors day by day, and `tail` is the two-sided
        probability of so extreme a count, given those before. A small one is an alarm that
        transmission changed. For the extended method there are no intervals.

        Args:
            longest: The last window. The default is twice the one that was used, or 30 rows if
                that is more.
        """
        import pandas as pd

        if longest is not None:
            check_count("longest", longest, self._plan.fewest_rows)
        plan, times, frames = self._plan, self._data["time"].values, []
        plan = replace(plan, resamples=0) if plan.method == "extended" else plan
        for group, counts, population, first, window in self._series():
            last = min(longest or max(2 * window, 30), len(counts) - first)
            windows = np.arange(2 if plan.method == "sequential" else plan.fewest_rows, last + 1)
            columns = {"date" if is_date(times) else "time": times[first + windows - 1]}
            columns |= dict(window=windows, count=counts[first + windows - 1])
            if plan.method == "sequential":
                columns |= self._day_by_day(counts[first : first + last])
            else:
                copies = np.tile(counts, (len(windows), 1)), np.full(len(windows), population)
                columns |= zip(_COLUMNS, self._again(plan, *copies, windows), strict=True)
            frames.append(pd.DataFrame(group | columns))
        return pd.concat(frames, ignore_index=True)

    def sensitivity(
        self,
        *,
        infectious_period: Sequence[float] | None = None,
        latent_period: Sequence[float] | None = None,
        prior: Mapping[str, Any] | None = None,
    ) -> "pd.DataFrame":
        """R0 in the same window, with one `assumption` at a time changed to another `setting`.

        With no arguments, each period runs from half to one and a half times its value, and the
        sequential method tries three other priors. A generation interval or a model is stretched
        in time by those factors.

        Args:
            infectious_period: The values to try, in days.
            latent_period: Likewise. 0 means none.
            prior: Priors as for `estimate_r0`, each under a name.
        """
        import pandas as pd

        groups, *own = zip(*self._series(), strict=True)
        counts, population, _, windows = map(np.array, own)
        rows = []
        for assumption, setting, plan in self._variants(infectious_period, latent_period, prior):
            numbers = self._again(plan, counts, population, windows)
            for group, one in zip(groups, numbers.T, strict=True):
                changed = dict(assumption=assumption, setting=setting)
                rows.append(group | changed | dict(zip(_COLUMNS, one, strict=True)))
        return pd.DataFrame(rows)

    def plot(self) -> "Figure":
        """The counts with their window, and R0 against the window, for the first six groups."""
        few = self._first(6)
        return plots("r0").against_window(few._data, few.by_window(), self.settings["level"])

    def plot_sensitivity(self, **changes: Any) -> "Figure":
        """A panel for each assumption in `sensitivity`, which takes the same keywords."""
        table = self._first(6).sensitivity(**changes)
        return plots("r0").against_assumptions(table, self.settings)

    def __repr__(self) -> str:
        method, level = self.settings["method"], self.settings["level"]
        title = f"R0 by the {method} method, with {100 * level:g}% intervals"
        table = self.table().drop(columns=["level", "note"], errors="ignore")
        if "group" in self._data.dims:
            table = table.xs("R0", level="quantity")
        rows = table.to_string(max_rows=20, float_format="{:.4g}".format)
        return f"{title}\n{rows}\n{self._assumption()}"

    def _assumption(self) -> str:
        plan, stays = self._plan, []
        if plan.generation is not None:
            return "It assumes that the generation interval is as given, and takes that as certain."
        for kind in ("latent", "infectious"):
            if mean := getattr(plan, f"{kind}_period"):
                shape = getattr(plan, f"{kind}_shape") or 1
                form = "exponential" if shape == 1 else f"gamma with shape {shape:g}"
                stays.append(f"{kind} for {mean:g} day{'s' * (mean != 1)} on average ({form})")
        advice = plan.exponential and plan.method in ("calibrated", "growth")
        return f"It takes as certain that people are {' and '.join(stays)}." + advice * (
            " If the stays vary less, the interval may not cover: give their shapes."
        )

    @property
    def _plan(self) -> Plan:
        arrays = {name: self._data[name].values for name in ARRAYS if name in self._data}
        return Plan.restored(self.settings, **arrays)

    def _first(self, count: int) -> "R0Estimate":
        if "group" not in self._data.dims:
            return self
        return self._from_xarray(self._data.isel(group=np.flatnonzero(self.window)[:count]))

    def _series(self) -> list[tuple[dict[str, str], np.ndarray, float, int, int]]:
        """The group, counts, population, first row and window of each series with an estimate."""
        grouped = "group" in self._data.dims
        groups = [dict(group=name) for name in self._data["group"].values] if grouped else [{}]
        own = [self._data[name].values for name in ("counts", "population", "first", "window")]
        rows = zip(groups, *(x if grouped else x[None] for x in own), strict=True)
        return [row for row in rows if row[-1]]

    def _again(
        self, plan: Plan, counts: np.ndarray, population: np.ndarray, windows: np.ndarray
    ) -> np.ndarray:
        given: Any = dict(levels=[self.settings["level"]], windows=windows, checks=False)
        _, estimates = widened(plan, lambda plan: estimated(plan, counts, population, **given))
        if np.any(estimates.cautions.get(CUT_SHORT)):
            warn(CUT_SHORT)
        return estimates.numbers["R0"].T

    def _day_by_day(self, counts: np.ndarray) -> dict[str, np.ndarray]:
        plan, level = self._plan, self.settings["level"]
        with jax.enable_x64(True):
            noise = float(plan.overdispersion or 0)
            numbers = sequential.day_by_day(plan.process, plan.log_prior, noise, counts, level)
        return dict(zip((*_COLUMNS, "tail"), numbers, strict=True))

    def _variants(self, infectious: Any, latent: Any, priors: Any) -> list[tuple[str, Any, Plan]]:
        plan, usual = self._plan, infectious is None and latent is None and priors is None
        if plan.generation is not None:
            if not usual:
                raise InputError("This estimate rests on no periods or prior. Give no arguments.")
            return [
                ("time_scale", f, replace(plan, generation=stretched(plan.generation, f)))
                for f in _FACTORS
            ]
        if priors is not None and not (plan.method == "sequential" and isinstance(priors, Mapping)):
            raise InputError("`prior` is for the sequential method, as in dict(wide=(2, 3)).")
        variants: list[tuple[str, Any, Plan]] = []
        for name, values in dict(infectious_period=infectious, latent_period=latent).items():
            if usual and getattr(plan, name):
                values = [factor * getattr(plan, name) for factor in _FACTORS]
            for value in np.ravel(() if values is None else values).tolist():
                none = name == "latent_period" and value == 0 and plan.method != "extended"
                change: Any = {name: None if none else period(name, value)}
                variants.append((name, value, replace(plan, **change)))
        if usual and plan.method == "sequential":
            variants.append(("prior", "as given", plan))
            priors = _PRIORS
        for name, one in (priors or {}).items():
            largest = sequential.grid_of(plan.log_prior)[-1]
            variants.append(("prior", name, plan.with_prior(one, largest)))
        return variants


def estimate_r0(
    cases: Any,
    *,
    method: Literal["calibrated", "growth", "curve", "extended", "sequential"] = "calibrated",
    infectious_period: float | None = None,
    latent_period: float | None = None,
    population: Any = None,
    window: int | Literal["auto", "growth", "curve", "extended"] = "auto",
    min_window: int | None = None,
    start: Any = None,
    cumulative: bool = False,
    level: float = 0.95,
    key: Any = 0,
    progress: bool | None = None,
    **settings: Any,
) -> R0Estimate:
    """Estimate R0 from the new cases at the beginning of an outbreak, or of each of many.

    A series begins at its first case, and its first `window` rows are used. The work is done in
    float64, whatever JAX is set to.

    Args:
        cases: `Cases`, a file's path, a Series, or an array of shape `(time,)` or `(group, time)`.
            NaN is an unknown count. For weekly counts, give dates or `Cases(counts, spacing=7)`.
        method: `"calibrated"` uses the likelihood of each count given the past under a branching
            process, and its intervals cover as they claim. `"growth"`, `"curve"` and `"extended"`
            fit an exponential, the SIR or SEIR equations, and the `influenza` model to the running
            sums (Chowell, Nishiura & Bettencourt 2007). `"sequential"` is the Bayesian update of
            Bettencourt & Ribeiro (2008).
        infectious_period: The mean days from becoming infectious to recovery or death.
        latent_period: The mean days from infection to becoming infectious. Without it the model is
            SIR, and with it SEIR.
        population: Its size, or one for each group, so as to allow for the loss of susceptibles.
            The default is a data set's own, or else no limit.
        window: A number of rows, `"auto"` for the method's own rule, or the name of a published
            method for its chi-square rule. The sequential method's own rule is that of `"growth"`.
        min_window: The fewest rows that a rule may choose. The default is 10 days, or 4 rows.
        start: Leave out the counts before this day or date.
        cumulative: Whether the counts are running totals.
        level: The level of the equal-tailed intervals.
        key: A JAX key or a seed, for the resamples.
        progress: Whether to show a progress bar. The default is to show it on a terminal.
        **settings: The method's own, from those below. Another method's is refused.

    Keyword Args:
        infectious_shape: For `"calibrated"` and `"growth"`, the gamma shape of the infectious
            period, which is (mean / sd)². The default, 1, is exponential.
        latent_shape: That of the latent period.
        overdispersion: Noise in reporting: a true count m is reported with the variance
            `m + overdispersion * m**2`, so it is 1 over `NegativeBinomial`'s `dispersion`.
            By default the calibrated method weighs exact counts against noisy ones; `True`
            estimates the noise and `False` rules it out. For the sequential method, a number
            gives the negative binomial.
        superspreading: For `"calibrated"`, whether to integrate over how much people differ in
            infectiousness (Lloyd-Smith et al. 2005). The default is to do so.
        gradual_decline: For `"calibrated"`, whether transmission may decline gradually within the
            window, so that R0 is its value before that. The default is that it may.
        bootstrap: How `"growth"`, `"curve"` and `"extended"` redraw the counts. The default is
            `"poisson-gamma"`, and the others are `"poisson-poisson"` and `"poisson"`. A rule
            chooses the window afresh in each resample.
        resamples: How many: by default 1,000, or 200 with the extended model. 0 gives no interval.
        hold_window: Let the rule choose the window once, on the counts themselves, and use it in
            every resample, as Chowell et al. did. The interval then leaves out that choice.
        prior: For the sequential method: `(mean, sd)` of a normal, by default `(2, 1)`; `"flat"`;
            a SciPy or NumPyro distribution; or a function that gives the density of R0.
        max_r0: The end of the sequential method's grid, which runs from 0. By default it is 4, and
            is widened if the posterior touches it.
        generation_interval: For `"calibrated"` and `"growth"`, in place of the periods: a
            `SerialInterval`, daily probabilities, or a SciPy distribution of days.
        model: For `"growth"`, in place of the periods: any declaration, whose infection flows are
            scaled together until it grows as the counts do.
        parameters: Those of `model`. For the extended model, a number fixes and a `Free` bounds
            `beta`, `q`, `rho`, `gamma1`, `alpha`, `E(0)` or `I(0)`; `cfp` and `mu` default to 0.
        initial: The population of `model`, as for `jaxepi.r0`.

    Raises:
        InputError: If an option is wrong, or no series has an estimate. If only some have none,
            they hold NaN, and a warning says why.
    """
    check_level(level)
    if under_trace():
        raise InputError(
            "estimate_r0 cannot run under jit or vmap. Give counts of shape (group, time)."
        )
    with recorded_warnings() as warnings:
        series = as_cases(cases, cumulative).incidence().between(start)
        warn_if_monthly(series)
        settings |= dict(infectious_period=infectious_period, latent_period=latent_period)
        settings |= dict(method=method, window=window, min_window=min_window)
        counts, people = np.atleast_2d(series.counts), populations(population, series)
        with jax.enable_x64(True):
            plan = plan_of(series.spacing, key, **settings)

        def run(plan: Plan) -> Estimates:
            with progress_bar("Estimating R0", len(counts), progress) as advance:
                return estimated(plan, counts, people, [level], advance=advance)

        plan, estimates = widened(plan, run)
        _report(estimates.details["refusal"], estimates.cautions, series.groups)
        if plan.bootstrap == "poisson" and plan.resamples:
            warn(TOO_NARROW)
    return R0Estimate(plan, series, people, estimates, level, warnings)


def _report(
    refusals: np.ndarray, cautions: Mapping[str, np.ndarray], groups: tuple[str, ...] | None
) -> None:
    def about(which: np.ndarray) -> str:
        if groups is None:
            return ""
        return f"Series {listed([groups[i] for i in np.flatnonzero(which)])}: "

    if all(refusals):
        raise InputError(about(refusals == refusals[0]) + refusals[0])
    for reason in dict.fromkeys(filter(None, refusals)):
        warn(f"{about(refusals == reason)}no estimate. {reason}")
    for text, which in cautions.items():
        if which.any():
            warn(about(which) + text)
