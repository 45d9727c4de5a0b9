"""`jaxepi forecast`."""

from typing import Annotated, Literal

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions, population_from
from jaxepi.cli.options.text import described
from jaxepi.cli.output import Level, Seed
from jaxepi.errors import InputError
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
    """Forecast the next counts. `--out x.csv` writes the hubverse quantile format.

    FILE may be a nowcast, from `jaxepi nowcast --out x.nc`, whose uncertainty is carried on.
    """
    from jaxepi.data.cases import Cases
    from jaxepi.forecasting import forecasts, scores
    from jaxepi.inference.predictions import Nowcast
    from jaxepi.loading import load

    given = load(source.file) if source.file.suffix.lower() == ".nc" else source.read()
    if isinstance(given, Nowcast) and not backtest:
        cases = given._completed()[0]
    elif not isinstance(cases := given, Cases):
        raise InputError(
            f"{source.file} is a saved {type(given).__name__}. Give a file of counts, or a nowcast "
            "without --backtest."
        )
    people = population_from(population, source, cases)
    if backtest:
        rows = scores.backtest(cases, horizon=horizon, population=people, method=method, key=seed)
        settings = dict(horizon=horizon, method=method, seed=seed)
        return scores_answer(rows, source.settings() | settings)
    ahead = forecasts.forecast(given, horizon, population=people, method=method, key=seed)
    return predicted_answer(ahead, level, source.settings())
