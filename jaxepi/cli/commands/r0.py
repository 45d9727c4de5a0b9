"""`jaxepi r0`."""

from typing import Annotated, Any

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.text import day_or_date, number, numbers
from jaxepi.cli.output import Level, Seed
from jaxepi.errors import InputError
from jaxepi.report.answer import Answer
from jaxepi.report.r0_answer import r0_answer

InfectiousPeriod = Annotated[float | None, typer.Option(help="The mean days spent infectious.")]
LatentPeriod = Annotated[
    float | None, typer.Option(help="The mean days from infection to being infectious.")
]
Bootstrap = Annotated[
    str | None, typer.Option(help="poisson-gamma (the default), poisson-poisson or poisson.")
]
Resamples = Annotated[int | None, typer.Option(help="For the bootstrap: by default 1000.")]


@command
def r0(
    source: FileOptions,
    method: Annotated[
        str, typer.Option(help="calibrated, growth, curve, extended or sequential.")
    ] = "calibrated",
    infectious_period: InfectiousPeriod = None,
    latent_period: LatentPeriod = None,
    infectious_shape: Annotated[
        float | None, typer.Option(help="That period's gamma shape. By default 1, exponential.")
    ] = None,
    latent_shape: Annotated[float | None, typer.Option(help="Likewise.")] = None,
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
    hold_window: Annotated[
        bool, typer.Option("--hold-window", help="Use the chosen window in every resample.")
    ] = False,
    prior: Annotated[
        str | None, typer.Option(metavar="MEAN,SD|flat", help="For sequential: by default 2,1.")
    ] = None,
    max_r0: Annotated[float | None, typer.Option(help="For sequential: by default 4.")] = None,
    si_mean: Annotated[
        float | None, typer.Option(help="Or the generation interval's mean, in days.")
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
        infectious_shape=infectious_shape,
        latent_shape=latent_shape,
        population=_population(population),
        min_window=min_window,
        start=day_or_date("--start", start),
        level=level,
        overdispersion=_overdispersion(overdispersion),
        bootstrap=bootstrap,  # type: ignore[arg-type]
        resamples=resamples,
        hold_window=hold_window,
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
