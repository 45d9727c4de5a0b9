"""`jaxepi score`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.text import described
from jaxepi.report.answer import Answer
from jaxepi.report.forecast_answer import scores_answer


@command(uses_jax=False)
def score(
    truth: FileOptions,
    forecasts: Annotated[
        list[Path], typer.Argument(help="Files in the hubverse format, or saved forecasts (.nc).")
    ],
    target: Annotated[str | None, described("Which one, if a file has several.", "NAME")] = None,
) -> Answer:
    """Score forecasts or nowcasts against the counts in FILE, which the options are for."""
    from jaxepi.forecasting import scores
    from jaxepi.loading import load

    given = [load(path) if path.suffix.lower() == ".nc" else path for path in forecasts]
    settings = truth.settings() | dict(forecasts=list(map(str, forecasts)), target=target)
    return scores_answer(scores.score(given, truth.read(), target=target), settings)
