"""A fit or a posterior, as a command's answer."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxepi.errors import InputError, SimulationError, held_warnings, warn
from jaxepi.inference.estimate import R0_AT_THE_START, Estimate, approximation_in, pipeline_of
from jaxepi.inference.mcmc.posterior import Posterior
from jaxepi.inference.optimize.fit_result import Fit
from jaxepi.report.answer import Answer, Findings, shown
from jaxepi.results.base import tails

_LOSSES = dict(
    squares="least squares",
    pearson="Pearson's least squares",
    likelihood="maximum likelihood",
)
_KINDS = dict(
    prevalence="the size of", incidence="the new cases along", cumulative="the running total along"
)
_MOST_PLOTTED = 12


def fit_answer(fit: Fit, ahead: float = 0) -> Answer:
    data, settings, table = fit._data, fit.settings, fit.table()

    def findings(one: xr.Dataset, later: pd.DataFrame | None) -> Findings:
        columns = ("value", "lower", "upper", "sd")
        estimates = {
            name: {column: one[column].values[i] for column in columns}
            for i, name in enumerate(one["quantity"].values.tolist())
        }
        details = dict(converged=one["converged"].item(), loss=one["loss"].item())
        details |= dict(monte_carlo_error=one["error"].item()) if "error" in one else {}
        return Findings(
            estimates, pd.concat([_rows(one, value=one["fitted"].values), later]), details
        )

    found: Any
    later = _later(fit, ahead)
    if "dataset" in data.dims:
        groups = data["dataset"].values
        found = {
            str(group): findings(data.isel(dataset=i), later.get(i))
            for i, group in enumerate(groups)
        }
        sentence = f"The fits of {fit.converged.sum():,} of {len(groups):,} groups converged."
    else:
        found = findings(data, later.get(0))
        sentence = _sentence(table, settings["level"], "confidence")
        sentence += "" if fit.converged else " The fit did NOT converge."
    assumptions = _assumptions(settings)
    way = "the posterior mode" if settings["priors"] else _LOSSES[settings["loss"]]
    if settings["priors"]:
        assumptions.append(f"{_priors(settings)} The estimates are the posterior mode.")
    if "allows_for" in settings:
        assumptions.append(f"The intervals allow for {settings['allows_for']}.")
    return Answer(
        f"{settings['model']} fitted by {way}",
        sentence,
        found,
        result=fit,
        summary=later[0] if len(later) == 1 else pd.DataFrame(),
        figures=lambda: (
            {"The fitted values over the data": fit.plot(ahead=ahead)} | _more(fit, ahead)
        ),
        assumptions=assumptions,
        settings=settings,
    )


def posterior_answer(posterior: Posterior, ahead: float = 0) -> Answer:
    settings, table, data = posterior.settings, posterior.table(), posterior._data
    limits, later = tails(settings["level"]), _later(posterior, ahead)

    def rows(one: xr.Dataset, row: int) -> pd.DataFrame:
        lower, upper = np.quantile(expected := one["expected"].values, limits, axis=(0, 1))
        fitted = _rows(one, value=expected.mean((0, 1)), lower=lower, upper=upper)
        return pd.concat([fitted, later.get(row)])

    if (groups := posterior._groups()) is None:
        values = rows(data, 0)
    else:
        each = {str(group): rows(data.isel(group=i), i) for i, group in enumerate(groups)}
        values = pd.concat(each, names=["group"]).reset_index(0)
    estimates: Any = table[["value", "lower", "upper", "sd", "ess", "rhat"]].to_dict("index")

    def figures() -> dict[str, Any]:
        found = {"The posterior over the data": posterior.plot(ahead=ahead)}
        found["Each posterior over its prior"] = posterior.plot("marginals")
        if settings["sampler"] != "laplace":
            found["The chains, which should overlap"] = posterior.plot("traces")
        if settings["sampler"] == "pmmh":
            found["The hidden epidemic"] = posterior.paths.plot()
        return found | _more(posterior, ahead)

    return Answer(
        f"Posterior of {settings['model']}",
        _sentence(table, settings["level"], "equal-tailed credible"),
        Findings(estimates, values),
        result=posterior,
        summary=values[values["observed"].isna()] if ahead else pd.DataFrame(),
        figures=figures,
        assumptions=[*_assumptions(settings), _priors(settings)],
        settings=settings,
    )


def _later(result: Estimate, ahead: float) -> dict[int, pd.DataFrame]:
    """For each group, the median and the interval of each observation to come."""
    if not ahead:
        return {}
    draws, level = result._predictive(None, ahead, 0)["predicted"], result.settings["level"]
    times, names = result._data["time"].values, result._data["series"].values
    ends = np.array([times[names == name][-1] for name in draws["series"].values])
    draws = draws.isel(observation=draws["time"].values > ends)
    if not draws.size:
        raise InputError(f"--ahead {ahead:g} is less than the days between counts. Raise it.")
    ends = np.quantile(draws.values, [0.5, *tails(level)], axis=0)
    blank = xr.Dataset(dict(observed=np.nan * draws["time"].isnull()))
    return {
        row: _rows(blank, value=value, lower=lower, upper=upper)
        for row, (value, lower, upper) in enumerate(
            ends.reshape(3, -1, ends.shape[-1]).swapaxes(0, 1)
        )
    }


def _more(result: Estimate, ahead: float) -> dict[str, Any]:
    figures = {"The residuals, of which 95% should lie in the band": result._residual_plot()}
    likelihood = result._live()._likelihood
    if likelihood.walks and any(flow.new_infection for flow in likelihood.model.flows.values()):
        figures["The reproduction number"] = result.rt(ahead=ahead).plot()
    return figures


def posteriors_answer(
    groups: Sequence[str], sample: Callable[[str], Posterior], ahead: float = 0
) -> Answer:
    """Sample each group in turn. One that fails spoils no other."""
    answers: dict[str, Any] = {}
    failures: dict[str, Exception] = {}
    for group in groups:
        with held_warnings() as cautions:
            try:
                answers[group] = posterior_answer(sample(group), ahead)
            except (InputError, SimulationError) as error:
                failures[group] = error
                cautions.append(f"There is no posterior. {error}")
        for caution in cautions:
            warn(f"{group}: {caution}")
    if not answers:
        raise failures[groups[0]]
    first = next(iter(answers.values()))
    results = {group: answer.result for group, answer in answers.items()}
    plotted = list(results)[:_MOST_PLOTTED]
    return Answer(
        first.title,
        f"Each of {len(answers):,} groups was sampled apart.",
        {group: answers[group].findings if group in answers else Findings() for group in groups},
        csv=lambda: pd.concat({g: one.table() for g, one in results.items()}, names=["group"]),
        summary=pd.DataFrame(),
        figures=lambda: {group: results[group].plot(ahead=ahead) for group in plotted},
        assumptions=first.assumptions,
        settings=first.settings,
    )


def _rows(data: xr.Dataset, **columns: np.ndarray) -> pd.DataFrame:
    times, series = data["time"].values, data["series"].values
    lead = {"date" if times.dtype.kind == "M" else "time": times, "series": series}
    return pd.DataFrame(lead | dict(observed=data["observed"].values) | columns)


def _sentence(table: pd.DataFrame, level: float, kind: str) -> str:
    name = "R0" if "R0" in table.index else table.index[0]
    value, lower, upper = (shown(float(table.loc[name, c])) for c in ("value", "lower", "upper"))
    return f"{name} is {value}, with a {100 * level:.4g}% {kind} interval of {lower} to {upper}."


def _assumptions(settings: Mapping[str, Any]) -> list[str]:
    def listed(values: Mapping[str, Any]) -> str:
        return ", ".join(f"{name} = {_exact(value)}" for name, value in values.items())

    when = settings["start"] if isinstance(settings["start"], str) else f"day {settings['start']:g}"
    law = (
        f"is random, by {settings['method']},"
        if "particles" in settings or settings["method"].startswith("LNA")
        else "follows the model's ODE"
    )
    lines = [f"The epidemic {law} from {listed(settings['initial'])} on {when}."]
    if fixed := {name: v for name, v in settings["parameters"].items() if v != "unknown"}:
        lines.append(f"Held fixed: {listed(fixed)}.")
    lines += approximation_in(settings)
    if "instead_of" in settings:
        lines.append("Laplace's approximation failed its check, so the draws are by NUTS.")
    if settings.get("rates_vary"):
        lines.append(R0_AT_THE_START)
    for series in settings["observed"]:
        parts = " + ".join(series["parts"]) or series["name"]
        line = f"The data are {_KINDS[series['kind']]} {parts}"
        line += f", out of {' + '.join(series['out_of'])}" if "out_of" in series else ""
        line += f", in the bands {', '.join(series['bands'])}" if "bands" in series else ""
        line += f", censored at {_exact(series['below'])}" if "below" in series else ""
        if series["reporting"] != 1:
            line += f", with the fraction reported {_exact(series['reporting'])}"
        lines.append(line + (f", with {series['noise']} noise." if series["noise"] else "."))
        if "delay" in series:
            lines.append(
                f"They come after a delay with {listed(series['delay'])}. {pipeline_of(series)}"
            )
        if "weekday" in series:
            lines.append("Each day of the week has its own factor.")
        if series["kind"] == "cumulative" and series["noise"]:
            lines.append("Errors in running totals add up, so the intervals are too narrow.")
    return lines


def _priors(settings: Mapping[str, Any]) -> str:
    return f"Priors: {'; '.join(f'{name} ~ {x}' for name, x in settings['priors'].items())}."


def _exact(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
