"""`jaxepi analyze`"""

from typing import Annotated, Any

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.models import ModelOptions
from jaxepi.report.analysis_answer import analysis_answer
from jaxepi.report.answer import Answer


@command
def analyze(
    chosen: ModelOptions,
    efficacy: Annotated[float, typer.Option(help="The share of the vaccinated protected.")] = 1.0,
    days: Annotated[float, typer.Option(help="How long to follow the outbreak.")] = 3650,
    all_elasticities: Annotated[
        bool, typer.Option("--all-elasticities", help="Also those of the final size and the peak.")
    ] = False,
) -> Answer:
    """R0, growth, herd immunity, equilibria, stability, final size and peak of a model."""
    from jaxepi.analysis import overview

    model = chosen.load()
    options: dict[str, Any] = dict(efficacy=efficacy, days=days, all_elasticities=all_elasticities)
    found = overview.analyze(model, chosen.parameters(), chosen.state(), **options)
    return analysis_answer(model, found, chosen.settings() | options)
