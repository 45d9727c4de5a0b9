"""`jaxepi forecast`."""

from typing import Annotated, Literal

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions, population_from
from jaxepi.cli.options.text import described
from jaxepi.cli.output import Level, Seed
from jaxepi.report.answer import Answer
from jaxepi.report.forecast_answer import predicted_answer, scores_answer


@command(uses_jax=False)
def forecast(
    source: FileOptions,
    horizon: Annotated[int, typer.Option(min=1, help="How many steps of the data ahead.")] = 4,
    population: Annotated[
        str | None,
        described(
            "The number of people, a column that holds it, or a CSV file with a row for each "
            "group.",
            "N|COLUMN|FILE",
        ),
    ] = None,
    method: Annotated[
        Literal["autoregression", "baseline"], described("The baseline is flat.")
    ] = "autoregression",
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Score it over the second half of the data instead.")
    ] = False,
    level: Level = 0.95,
    seed: Seed = 0,
) -> Answer:
    """Forecast the next counts. `--out x.csv` writes the hubverse quantile format."""
    from jaxepi.forecasting import forecasts, scores

    cases = source.read()
    people = population_from(population, source, cases)
    if backtest:
        rows = scores.backtest(cases, horizon=horizon, population=people, method=method, key=seed)
        settings = dict(horizon=horizon, method=method, seed=seed)
        return scores_answer(rows, source.settings() | settings)
    ahead = forecasts.forecast(cases, horizon, population=people, method=method, key=seed)
    return predicted_answer(ahead, level, source.settings())
