"""`jaxepi nowcast`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxepi.cli.command import command
from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.text import day_or_date, described
from jaxepi.cli.output import Level, Seed
from jaxepi.errors import InputError
from jaxepi.report.answer import Answer
from jaxepi.report.forecast_answer import predicted_answer


@command(uses_jax=False)
def nowcast(
    source: FileOptions,
    versions: Annotated[
        list[Path] | None,
        typer.Argument(help="More versions of FILE, each with its date in its name: YYYY-MM-DD."),
    ] = None,
    reference_date: Annotated[
        str | None, described("The column of the events' dates.", "NAME")
    ] = None,
    report_date: Annotated[
        str | None, described("The column of the reports' dates.", "NAME")
    ] = None,
    delay: Annotated[str | None, described("Or the column of the delays, in days.", "NAME")] = None,
    as_of: Annotated[str | None, described("Use only what was known then.", "DATE")] = None,
    window: Annotated[int, typer.Option(min=1, help="Give sums over this many dates.")] = 1,
    max_delay: Annotated[int | None, typer.Option(min=1, help="Count no later reports.")] = None,
    level: Level = 0.95,
    seed: Seed = 0,
) -> Answer:
    """Estimate what the latest counts will be once their late reports are in.

    FILE has the columns reference_date, report_date or delay, and count unless each row is a case.
    With the column as_of, its rows are versions: the whole counts as known then.
    """
    from jaxepi.data.reading.columns import Columns
    from jaxepi.forecasting import nowcasting

    count, *more = source.column or [""]
    named = dict(reference_date=reference_date or source.date_column, report_date=report_date)
    options: dict[str, Any] = dict(as_of=day_or_date("--as-of", as_of), window=window, key=seed)
    if versions:
        if reference_date or report_date or delay:
            raise InputError(
                "Versions need no --reference-date, --report-date or --delay. Leave it out."
            )
        paths = {_date_in(path): path for path in (source.file, *versions)}
        if len(paths) <= len(versions):
            raise InputError(
                "Two versions have the same date in their names. Give one for each date."
            )
        reports: Any = {date: replace(source, file=path).read() for date, path in paths.items()}
    elif more or source.cumulative:
        raise InputError(
            "A table of reports has one column of new counts. Give one --column, and no "
            "--cumulative."
        )
    else:
        reports = Columns(source.file, source._read_options(column=None))
        columns = {x: name for x, name in (named | dict(delay=delay, count=count)).items() if name}
        options |= dict(by=source.by, columns=columns)
    result = nowcasting.nowcast(reports, max_delay=max_delay, **options)
    return predicted_answer(result, level, source.settings())


def _date_in(path: Path) -> str:
    if not (date := re.search(r"(\d{4})[-_]?(\d\d)[-_]?(\d\d)", path.name)):
        raise InputError(
            f"{path.name} has no date in its name. Rename it as in cases_2024-03-01.csv."
        )
    return "-".join(date.groups())
