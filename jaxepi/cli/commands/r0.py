"""`jaxepi r0`: R0 from the early counts of an outbreak."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.text import Texts, day_or_date, described, number, numbers
from jaxepi.cli.output import Level, Seed
from jaxepi.errors import InputError
from jaxepi.report.answer import Answer, Findings

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from jaxepi.reproduction.r0.estimate import R0Estimate

InfectiousPeriod = Annotated[float | None, described("The mean days spent infectious.")]
LatentPeriod = Annotated[
    float | None, described("The mean days from infection to being infectious.")
]
Resamples = Annotated[int | None, described("For the bootstrap: by default 1000.")]

_CAVEATS = dict(
    calibrated="No case is imported after the first.",
    sequential="Each count depends only on the one before, so the interval is often too narrow.",
)
_BOOTSTRAP_CAVEAT = "Bootstrap intervals can miss their level; the calibrated method's keep to it."


@dataclass(frozen=True)
class R0Options:
    """Each is the argument of `estimate_r0` with its name, except where `arguments` reads it."""

    method: Annotated[str, described("calibrated, growth, curve, extended or sequential.")] = (
        "calibrated"
    )
    infectious_period: InfectiousPeriod = None
    latent_period: LatentPeriod = None
    infectious_shape: Annotated[
        float | None, described("That period's gamma shape. By default 1, exponential.")
    ] = None
    latent_shape: Annotated[float | None, described("Likewise.")] = None
    population: Annotated[
        Texts, described("Allow for the loss of susceptibles.", "[GROUP=]SIZE")
    ] = None
    window: Annotated[
        str, described("Rows from the first case; auto; or growth, curve or extended.")
    ] = "auto"
    min_window: Annotated[int | None, described("The fewest rows to choose.")] = None
    start: Annotated[str | None, described("Leave out earlier days or dates.")] = None
    overdispersion: Annotated[
        str, described("Noise in reporting: auto, yes, no, or a number such as 0.1.")
    ] = "auto"
    superspreading: Annotated[
        bool | None, described("For calibrated: allow for it, which is the default.")
    ] = None
    gradual_decline: Annotated[
        bool | None, described("For calibrated: allow for one, which is the default.")
    ] = None
    bootstrap: Annotated[
        str | None, described("poisson-gamma (the default), poisson-poisson or poisson.")
    ] = None
    resamples: Resamples = None
    hold_window: Annotated[
        bool, typer.Option("--hold-window", help="Use the chosen window in every resample.")
    ] = False
    prior: Annotated[str | None, described("For sequential: by default 2,1.", "MEAN,SD|flat")] = (
        None
    )
    max_r0: Annotated[
        float | None, described("For sequential: by default 4, or more if needed.")
    ] = None
    si_mean: Annotated[float | None, described("Or the generation interval's mean, in days.")] = (
        None
    )
    si_sd: Annotated[float | None, described("And its sd.")] = None
    set: Annotated[Texts, described("For extended: a known value.", "NAME=VALUE")] = None
    level: Level = 0.95

    def arguments(self) -> dict[str, Any]:
        options = dict(vars(self))
        interval = dict(mean=options.pop("si_mean"), sd=options.pop("si_sd"))
        if self.si_mean is not None or self.si_sd is not None:
            options["generation_interval"] = interval
        elif self.infectious_period is None:
            raise InputError(
                "R0 depends on how long a generation is. Give --infectious-period in days, and "
                "--latent-period if there is one."
            )
        options["parameters"] = numbers("--set", options.pop("set")) or None
        return options | dict(
            window=window_of(self.window),
            prior=_prior(self.prior),
            population=_population(self.population),
            start=day_or_date("--start", self.start),
            overdispersion=_overdispersion(self.overdispersion),
        )


@command
def r0(source: FileOptions, options: R0Options, seed: Seed = 0) -> Answer:
    """Estimate R0 from the early counts of an outbreak."""
    from jaxepi.reproduction.r0.estimate import estimate_r0

    arguments = options.arguments()
    estimate = estimate_r0(source.read(), key=seed, **arguments)
    given = {name: x for name, x in arguments.items() if name == "generation_interval"}
    return _answer(estimate, source.settings() | given)


def window_of(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _overdispersion(text: str) -> Any:
    words = dict(auto=None, yes=True, no=False)
    what = "--overdispersion, if not auto, yes or no,"
    return words[text] if text in words else number(what, text)


def _prior(text: str | None) -> Any:
    if text is None or text == "flat":
        return text
    return tuple(number("Each part of --prior MEAN,SD", part) for part in text.split(","))


def _population(given: Texts) -> Any:
    if given and len(given) == 1 and "=" not in given[0]:
        return number("--population", given[0])
    return numbers("--population", given) or None


def _answer(estimate: "R0Estimate", given: dict[str, Any]) -> Answer:
    settings, data, table = estimate.settings, estimate.to_xarray(), estimate.table()
    method = settings["method"]
    daily = estimate.by_window() if method == "sequential" else None
    findings: Findings | dict[str, Findings]
    if "group" in data.dims:
        findings = {}
        for name, rows in table.groupby("group", sort=False):
            own = None if daily is None else daily[daily["group"] == name].drop(columns="group")
            findings[name] = _findings(rows.droplevel("group"), data.sel(group=name), own)
        sentence = f"R0 was estimated for {(estimate.window > 0).sum()} of {len(findings)} series."
    else:
        findings, sentence = _findings(table, data, daily), _sentence(estimate, data)
    depleted = "population" in settings and method not in ("growth", "sequential")
    return Answer(
        f"R0 by the {method} method",
        sentence,
        findings,
        result=estimate,
        figures=lambda: {
            "The counts, and R0 against the window": estimate.plot(),
            "R0 under other assumptions": estimate.plot_sensitivity(),
        },
        assumptions=[
            estimate._assumption(),
            "The share of cases reported is constant. So is transmission, or it declines slowly."
            if settings.get("gradual_decline")
            else "Transmission and the share of cases reported are constant within the window.",
            "Everyone is susceptible at first." if depleted else "Susceptibles do not run short.",
            _CAVEATS.get(method, _BOOTSTRAP_CAVEAT),
        ],
        settings=given | settings,
    )


def _findings(rows: "pd.DataFrame", data: "xr.Dataset", daily: "pd.DataFrame | None") -> Findings:
    window, first = data["window"].item(), data["time"].values[data["first"].item()]
    details = dict(window=window, first_case=first if window else None)
    own = ("overdispersion", "gradual_decline", "note")
    details |= {name: data[name].item() for name in own if name in data}
    return Findings(rows[["value", "lower", "upper"]].to_dict("index"), daily, details)


def _sentence(estimate: "R0Estimate", data: "xr.Dataset") -> str:
    from jaxepi.data.calendar import is_date, label

    times, first = data["time"].values, data["first"].item()
    span = " to ".join(label(times[row]) for row in (first, first + estimate.window - 1))
    level = 100 * estimate.settings["level"]
    interval = f"{level:g}% interval {estimate.lower:.2f} to {estimate.upper:.2f}"
    return (
        f"R0 is {estimate.value:.2f}{f' ({interval})' if estimate.lower >= 0 else ''}, from the "
        f"{estimate.window} counts of {'' if is_date(times) else 'days '}{span}."
    )
