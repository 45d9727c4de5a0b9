"""`jaxepi fit`."""

from typing import Annotated, Any, Literal

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.models import Method, ModelOptions, Step, engine_from
from jaxepi.cli.options.observations import ObservationOptions, scatter_of
from jaxepi.cli.options.text import day_or_date, described
from jaxepi.cli.options.unknowns import UnknownOptions
from jaxepi.cli.output import Level, Seed
from jaxepi.errors import InputError
from jaxepi.report.answer import Answer


@command
def fit(
    declared: ModelOptions,
    file: FileOptions,
    seen: ObservationOptions,
    wanted: UnknownOptions,
    start: Annotated[
        str | None, described("The date or day of --initial. [default: the first row]")
    ] = None,
    loss: Annotated[
        Literal["squares", "pearson", "likelihood"] | None,
        described("[default: squares, or the likelihood with --noise]"),
    ] = None,
    method: Method = "ode",
    step: Step = None,
    particles: Annotated[
        int | None, typer.Option(min=1, help="With a stochastic --method. [default: as needed]")
    ] = None,
    blocks: Annotated[
        str | None, described("Filter each label of these strata apart.", "AXIS")
    ] = None,
    starts: Annotated[
        int | None, typer.Option(min=1, help="How many starts to try. [default: 12, or as needed]")
    ] = None,
    interval: Annotated[
        Literal["wald", "profile"], described("How a fit's intervals are made.")
    ] = "wald",
    bayes: Annotated[bool, typer.Option("--bayes", help="Sample the posterior.")] = False,
    sampler: Annotated[
        Literal["nuts", "laplace", "pmmh"] | None,
        described("With --bayes: laplace takes seconds. [default: nuts, or pmmh]"),
    ] = None,
    ahead: Annotated[float, typer.Option(min=0, help="Predict this many days past the data.")] = 0,
    chains: Annotated[int, typer.Option(min=1, help="With --bayes: the chains.")] = 4,
    draws: Annotated[
        int | None,
        typer.Option(
            min=4, help="With --bayes: draws a chain. [default: 1000, of a converged run]"
        ),
    ] = None,
    warmup: Annotated[
        int | None, typer.Option(min=20, help="With --bayes: tuning draws. [default: 500]")
    ] = None,
    target_accept: Annotated[
        float | None, described("With --bayes: for NUTS. [default: 0.8, or as needed]")
    ] = None,
    level: Level = 0.95,
    seed: Seed = 0,
) -> Answer:
    """Fit a model to counts: its ODE or, by particle filters, a stochastic --method."""
    from jaxepi.inference import fitting
    from jaxepi.inference.optimize.search import AtLeast
    from jaxepi.report import fit_answer

    if bayes and (loss not in (None, "likelihood") or interval != "wald"):
        raise InputError("--loss and --interval are for point fits. Leave them out, or --bayes.")
    if blocks and bayes:
        raise InputError("--blocks is for point fits. Leave it out, or --bayes.")
    if sampler and not bayes:
        raise InputError("--sampler is for posteriors. Add --bayes, or leave it out.")
    model, parameters, initial = declared.load(), declared.parameters(), declared.state()
    counts = seen.read(file, model)
    engine = engine_from(method, step=step)
    weighed = loss is None and bool(wanted.walk or wanted.pool or wanted.prior)
    likelihood = bayes or loss == "likelihood" or weighed or engine.stochastic
    groups = next(iter(counts.values())).groups
    by_stratum = seen.is_table(model, groups)
    apart = bool(groups and bayes and not (wanted.pool or wanted.share or by_stratum))
    noise = seen.noises(counts, likelihood)
    given = parameters | initial | dict(reporting=seen.reporting) | (delays := seen.delays(counts))
    together = bool(groups) and not (apart or by_stratum)
    scatter = scatter_of(noise, counts)
    unknowns = wanted.unknowns(
        model, given, scatter, bayes, together, by_stratum, seen.has_functions
    )
    if missing := [name for name in model.parameters if name not in given | unknowns]:
        raise InputError(f"{missing[0]} needs --set {missing[0]}=VALUE, or --free {missing[0]}.")
    others = {*model.compartments, *scatter, *delays, "reporting"} - {*model.parameters}
    parameters |= {name: x for name, x in unknowns.items() if name not in others}
    initial |= {name: unknowns[name] for name in unknowns if name in model.compartments}
    values = dict(reporting=1.0 if seen.reporting is None else seen.reporting) | delays | unknowns
    if "reporting" in unknowns and len(counts) > 1:
        parameters["reporting"], values["reporting"] = unknowns["reporting"], "reporting"
    inputs = (model, parameters, initial)
    options: dict[str, Any] = dict(start=day_or_date("--start", start), level=level, key=seed)
    options |= dict(method=method if step is None else engine, particles=particles)
    if not bayes:
        options["blocks"] = blocks
        observed = seen.observations(model, file, counts, noise, values)
        found = fitting.fit(
            *inputs, observed, loss=loss, starts=starts or AtLeast(12), interval=interval, **options
        )
        answer = fit_answer.fit_answer(found, ahead)
    else:
        from jaxepi.inference import sampling  # Point fits need not load BlackJAX and NumPyro.

        options |= dict(chains=chains, draws=draws, warmup=warmup, target_accept=target_accept)

        def sampled(group: str | None) -> Any:
            observed = seen.observations(model, file, counts, noise, values, group)
            return sampling.sample(*inputs, observed, sampler=sampler, **options)

        if groups and apart:
            answer = fit_answer.posteriors_answer(groups, sampled, ahead)
        else:
            answer = fit_answer.posterior_answer(sampled(None), ahead)
    answer.settings = (
        file.settings() | dict(options=declared.settings()["options"]) | dict(answer.settings)
    )
    return answer
