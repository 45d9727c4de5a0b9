"""`jaxepi r0`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.models import number, numbers
from jaxepi.cli.output import Level, Seed
from jaxepi.errors import InputError
from jaxepi.report.answer import Answer, Findings

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.reproduction.r0.result import R0Estimate

InfectiousPeriod = Annotated[float | None, typer.Option(help="The mean days spent infectious.")]
LatentPeriod = Annotated[
    float | None, typer.Option(help="The mean days from infection to being infectious.")
]
Bootstrap = Annotated[
    str | None, typer.Option(help="poisson-gamma (the default), poisson-poisson or poisson.")
]
Resamples = Annotated[int | None, typer.Option(help="For the bootstrap: by default 1000.")]

_CAVEATS = dict(
    calibrated="Every case is equally infectious; superspreading makes the interval too narrow.",
    sequential="Each count depends only on the one before, so the interval is often too narrow.",
)
_BOOTSTRAP_CAVEAT = "Bootstrap intervals can miss their level; the calibrated method's keep to it."


@command
def r0(
    source: FileOptions,
    method: Annotated[
        str, typer.Option(help="calibrated, growth, curve, extended or sequential.")
    ] = "calibrated",
    infectious_period: InfectiousPeriod = None,
    latent_period: LatentPeriod = None,
    population: Annotated[
        list[str] | None,
        typer.Option(metavar="[GROUP=]SIZE", help="Allow for the loss of susceptibles."),
    ] = None,
    window: Annotated[
        str, typer.Option(help="Rows from the first case; auto; or growth, curve or extended.")
    ] = "auto",
    min_window: Annotated[int | None, typer.Option(help="The fewest rows to choose.")] = None,
    start: Annotated[str | None, typer.Option(help="Leave out earlier days or dates.")] = None,
    overdispersion: Annotated[
        str, typer.Option(help="Noise in reporting: auto, yes, no, or a number such as 0.1.")
    ] = "auto",
    bootstrap: Bootstrap = None,
    resamples: Resamples = None,
    prior: Annotated[
        str | None, typer.Option(metavar="MEAN,SD|flat", help="For sequential: by default 2,1.")
    ] = None,
    max_r0: Annotated[float | None, typer.Option(help="For sequential: by default 4.")] = None,
    si_mean: Annotated[
        float | None, typer.Option(help="For growth: the generation interval's mean, in days.")
    ] = None,
    si_sd: Annotated[float | None, typer.Option(help="And its sd.")] = None,
    set: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="For extended: a known value.")
    ] = None,
    level: Level = 0.95,
    seed: Seed = 0,
) -> Answer:
    """Estimate R0 from the early counts of an outbreak."""
    from jaxepi.reproduction.r0.estimate import estimate_r0

    interval = None if si_mean is None and si_sd is None else dict(mean=si_mean, sd=si_sd)
    if infectious_period is None and interval is None:
        raise InputError(
            "R0 depends on how long a generation is. Give --infectious-period in days, and "
            "--latent-period if there is one."
        )
    options: dict[str, Any] = dict(method=method, window=window_of(window), prior=_prior(prior))
    estimate = estimate_r0(
        source.read(),
        infectious_period=infectious_period,
        latent_period=latent_period,
        population=_population(population),
        min_window=min_window,
        start=start if start is None or start.count("-") > 1 else number("--start", start),
        level=level,
        overdispersion=_overdispersion(overdispersion),
        bootstrap=bootstrap,  # type: ignore[arg-type]
        resamples=resamples,
        max_r0=max_r0,
        generation_interval=interval,
        parameters=numbers("--set", set) or None,
        key=seed,
        **options,
    )
    given = dict(prior=options["prior"], max_r0=max_r0, generation_interval=interval)
    return r0_answer(estimate, source.settings() | {k: v for k, v in given.items() if v})


def window_of(text: str) -> int | str:
    return int(text) if text.removeprefix("-").isdecimal() else text


def _overdispersion(text: str) -> Any:
    words = dict(auto=None, yes=True, no=False)
    return (
        words[text] if text in words else number("--overdispersion, if not auto, yes or no,", text)
    )


def _prior(text: str | None) -> Any:
    if text is None or text == "flat":
        return text
    return tuple(number("Each part of --prior MEAN,SD", part) for part in text.split(","))


def _population(given: list[str] | None) -> Any:
    if given and len(given) == 1 and "=" not in given[0]:
        return number("--population", given[0])
    return numbers("--population", given) or None


def r0_answer(estimate: "R0Estimate", source: dict[str, Any] | None = None) -> Answer:
    settings, data = estimate.settings, estimate.to_xarray()
    daily = estimate.by_window() if settings["method"] == "sequential" else None
    findings: Any
    if "group" in data.dims:
        findings = {
            name: _findings(
                data.sel(group=name), None if daily is None else daily[daily["group"] == name]
            )
            for name in data["group"].values.tolist()
        }
        sentence = f"R0 was estimated for {(estimate.window > 0).sum()} of {len(findings)} series."
    else:
        findings, sentence = _findings(data, daily), _sentence(estimate, data)
    return Answer(
        f"R0 by the {settings['method']} method",
        sentence,
        findings,
        result=estimate,
        figures=lambda: {
            "The counts, and R0 against the window": estimate.plot(),
            "R0 under other assumptions": estimate.plot_sensitivity(),
        },
        assumptions=_assumptions(settings),
        settings=(source or {}) | settings,
    )


def _findings(data: Any, daily: "pd.DataFrame | None") -> Findings:
    rows = data[["value", "lower", "upper"]].reset_coords(drop=True).to_dataframe()
    window = data["window"].item()
    details = dict(
        window=window, first_case=data["time"].values[data["first"].item()] if window else None
    )
    details |= {name: data[name].item() for name in ("overdispersion", "note") if name in data}
    table = None if daily is None else daily.drop(columns="group", errors="ignore")
    return Findings(rows.to_dict("index"), table, details)


def _sentence(estimate: "R0Estimate", data: Any) -> str:
    from jaxepi.data.calendar import is_date, label

    times, first = data["time"].values, data["first"].item()
    span = " to ".join(label(times[row]) for row in (first, first + estimate.window - 1))
    level = 100 * estimate.settings["level"]
    interval = f"{level:g}% interval {estimate.lower:.2f} to {estimate.upper:.2f}"
    return (
        f"R0 is {estimate.value:.2f}{f' ({interval})' if estimate.lower >= 0 else ''}, from the "
        f"{estimate.window} counts of {'' if is_date(times) else 'days '}{span}."
    )


def _assumptions(settings: dict[str, Any]) -> list[str]:
    periods = [
        f"{kind} for {settings[f'{kind}_period']:g} days"
        for kind in ("latent", "infectious")
        if f"{kind}_period" in settings
    ]
    known = (
        f"People are {' and '.join(periods)} on average"
        if periods
        else "The generation interval is as given"
    )
    depleted = "population" in settings and settings["method"] not in ("growth", "sequential")
    return [
        f"{known}. The interval takes that as certain.",
        "Transmission and the share of cases reported are constant within the window.",
        "Everyone is susceptible at first." if depleted else "Susceptibles do not run short.",
        _CAVEATS.get(settings["method"], _BOOTSTRAP_CAVEAT),
    ]
