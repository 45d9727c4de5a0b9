"""`jaxepi simulate`: run a model forward."""

from typing import Annotated, Any

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.models import Method, ModelOptions, Step, engine_from
from jaxepi.cli.options.text import described
from jaxepi.cli.output import Level, OutputOptions, Seed
from jaxepi.errors import InputError, check_level, warn
from jaxepi.report.answer import Answer


@command
def simulate(
    model: ModelOptions,
    *,
    days: Annotated[int, typer.Option(min=1, help="How long to run, with an output each day.")],
    method: Method = "ode",
    replicates: Annotated[int, typer.Option(min=1, help="How many random runs.")] = 1,
    start: Annotated[str | None, described("The date of the initial state.", "YYYY-MM-DD")] = None,
    step: Step = None,
    poisson: Annotated[
        bool, typer.Option("--poisson", help="Poisson in place of binomial, with --step.")
    ] = False,
    max_events: Annotated[
        int | None, typer.Option(min=1, help="The most events in a Gillespie run [1e10].")
    ] = None,
    incidence: Annotated[
        bool, typer.Option("--incidence", help="Add a column for each flow to the CSV of runs.")
    ] = False,
    summary: Annotated[
        bool, typer.Option("--summary", help="Let --out save the summaries, not every run.")
    ] = False,
    level: Level = 0.95,
    seed: Seed = 0,
    output: OutputOptions,
) -> Answer:
    """Simulate a model, once or as many random replicates."""
    from jaxepi.report.simulation_answer import simulation_answer
    from jaxepi.simulation.call import patient
    from jaxepi.simulation.ensemble.summarize import summarize

    check_level(level)
    engine = engine_from(method, step=step, poisson=poisson or None, max_events=max_events)
    if method == "ode" and replicates > 1:
        warn("The ODE is not random, so it ran once. For replicates, choose another --method.")
        replicates = 1
    given = model.load(), model.parameters(), model.state()
    for name, value in (given[1] | given[2]).items():
        if isinstance(value, list) and not (given[0].strata or given[0]._axes.get(name)):
            raise InputError(f"{name} is a list, but the model has no strata. Give one number.")
    options: Any = dict(
        days=days, start=start, method=patient(engine), replicates=replicates, key=seed
    )
    runs = None
    if replicates == 1 or (output.out and not summary):
        runs = _every_run(given, options, output)
        ensemble = runs.summarize(level=level)
    else:
        ensemble = summarize(*given, **options, level=level)
    settings = ensemble.settings | model.settings() | dict(days=days)
    return simulation_answer(
        ensemble, None if summary else runs, method, settings, incidence=incidence
    )


def _every_run(given: Any, options: Any, output: OutputOptions) -> Any:
    from jaxepi.runtime import memory
    from jaxepi.simulation.simulate import simulate

    model, count = given[0], options["replicates"]
    columns = 2 + len(model.compartments) + len(model.flows)
    cells = count * (options["days"] + 1) * columns
    for labels in model.strata.values():
        cells *= len(labels)
    copies = 4 if output.out and output.out.suffix.lower() == ".csv" else 2.5
    memory.check_fits(
        8 * cells * copies,
        f"Keeping {count:,} run(s) of {options['days']:,} days",
        "Add --summary to save only their summaries, or lower --replicates or --days.",
    )
    return simulate(*given, **options)
