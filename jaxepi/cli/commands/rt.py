"""`jaxepi rt`: the reproduction number over time."""

from dataclasses import replace
from typing import Annotated

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.rt import KernelOptions, RenewalOptions
from jaxepi.cli.output import Level, OutputOptions
from jaxepi.errors import InputError, check_names, recorded_warnings
from jaxepi.report.answer import Answer
from jaxepi.report.rt_answer import rt_answer


@command(uses_jax=False)
def rt(
    source: FileOptions,
    method: Annotated[
        str, typer.Option(metavar="cori|renewal|wallinga-teunis|kernel", help="The estimator.")
    ] = "cori",
    *,
    renewal: RenewalOptions,
    kernel: KernelOptions,
    revisions: Annotated[
        str | None,
        typer.Option(
            metavar="backward|forward|missing|error",
            help="Where a running total falls: take the fall off the counts before it (the "
            "default) or after it (the default with --one-sided), drop that count, or stop.",
        ),
    ] = None,
    level: Level = 0.95,
    output: OutputOptions,
) -> Answer:
    """Estimate Rt over time, for one series or for every group at once."""
    from jaxepi.reproduction.rt.estimate import METHODS, estimate_rt

    check_names("method", [method], METHODS)
    columns = dict(imported=renewal.imported, deaths=kernel.deaths, recovered=kernel.recovered)
    named = {name: column for name, column in columns.items() if column}
    with recorded_warnings() as cautions:
        cases, *others = source.read_together(None, *named.values())
    companions = dict(zip(named, others, strict=True))
    if same := [name for name, other in companions.items() if other.name == cases.name]:
        raise InputError(f"--column and --{same[0]} are the same column. Give each its own.")
    options = renewal.arguments(cases, method) | kernel.arguments(source, cases)
    options.update(companions)
    estimate = estimate_rt(cases, method=method, revisions=revisions, level=level, **options)
    answer = rt_answer(estimate, every_row=output.json)
    return replace(
        answer,
        assumptions=[*answer.assumptions, *(x for x in cases.notes if x not in cautions)],
        settings=source.settings() | named | dict(answer.settings),
    )
