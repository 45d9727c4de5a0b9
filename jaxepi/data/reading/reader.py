"""The one reader behind the library and every command."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxepi.data.cases import Cases, on_shared_times
from jaxepi.data.reading.assembly import assembled
from jaxepi.data.reading.formats.files import open_file
from jaxepi.data.reading.formats.frames import frame_grid
from jaxepi.data.reading.grid import Grid
from jaxepi.data.reading.layouts.long import long_records
from jaxepi.data.reading.layouts.wide import wide_records
from jaxepi.data.reading.options import ReadOptions
from jaxepi.data.reading.table import find_table
from jaxepi.errors import InputError, listed, warn

_FOR_ANY_SOURCE = ("cumulative", "dated_by", "flags", "preview", "notes", "cautions")


def read(
    source: Any,
    *,
    column: str | Sequence[str] | None = None,
    date_column: str | None = None,
    by: str | None = None,
    where: Mapping[str, Any] | None = None,
    cumulative: bool | None = None,
    rolling: int | None = None,
    absent: Literal["zero", "unknown"] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    weeks: Literal["iso", "epi"] | None = None,
    dated_by: Literal["first", "last"] | None = None,
    year: int | None = None,
    line_list: bool = False,
    sum_rows: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
) -> Cases:
    """Read counts from a file (CSV, TSV, xlsx, Parquet, JSON, RData, RDS), pandas or an array.

    The table may be long, wide or one row a case, with titles, footnotes and totals. No option is
    needed where the file shows the answer. Where it does not, the error names the option. The
    result's `.notes` say what was understood and what was left out.

    Args:
        source: A path, an open file, a DataFrame or a dict of columns, a Series indexed by time,
            or an array of shape `(time,)` or `(group, time)`.
        column: The column of counts or, in a wide table, the name of a row. Letter case and
            accents do not matter. Columns with no header are named "1", "2", ... Several are added.
        date_column: The column of dates, weeks or day numbers.
        by: A column with one series for each of its values, or "columns" for one series from
            each column of counts.
        where: Keeps the rows that have a value, or one of a list: `{"state": ["MG", "SP"]}`.
        cumulative: Whether the counts are running totals. By default the column's name and its
            numbers decide, where they can. Either value also accepts a column of rates.
        rolling: How many days each daily value is the sum of. With 7, every seventh value back
            from the last is kept, which gives weekly counts. With 1, all are taken as they are.
        absent: What a time with no row, an empty cell or a dash means.
        date_order: The order of day, month and year in dates such as 01/02/2020.
        decimal: The decimal mark, for numbers such as 1.234.
        weeks: "iso" weeks start on Monday, and "epi" (MMWR) weeks on Sunday.
        dated_by: Whether a week's date is its "first" or its "last" day. Numbered weeks, months and
            a heading such as `week_start` mean the first, and otherwise the default is the last.
        year: The earliest year, for times that have no year or only two digits of it.
        line_list: Whether each row is one case.
        sum_rows: Whether to add up rows of the same time and group.
        sheet: The name of a workbook's sheet, or of a table in a JSON or R file.
        encoding: A text file's encoding, such as "cp1250".
        separator: The character between cells, or "tab" or "space".

    Raises:
        InputError: If the file is ambiguous or damaged, or is past a limit: 2 GB or 250 million
            cells of text, 1 GB unpacked or 50 million cells of xlsx, or 150 years.
    """
    given = dict(locals())
    options = ReadOptions(**{name: value for name, value in given.items() if name != "source"})
    return understood(opened(source, options), options)


def opened(source: Any, options: ReadOptions) -> Grid | Cases:
    """The slow half of reading, which serves for any number of columns."""
    if isinstance(source, Cases):
        return source
    if isinstance(source, Mapping):
        try:
            source = pd.DataFrame(dict(source))
        except ValueError as error:
            raise InputError(f"A dict must map names to columns of one length: {error}") from None
    if isinstance(source, pd.DataFrame | pd.Series):
        return frame_grid(source, options)
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        return open_file(source, options)
    return Cases(source)


def understood(source: Grid | Cases, options: ReadOptions) -> Cases:
    if isinstance(options.column, list | tuple):
        each = (dataclasses.replace(options, column=name) for name in options.column)
        return added([understood(source, one) for one in each])
    if isinstance(source, Cases):
        return _as_it_is(source, options)
    options = dataclasses.replace(options, notes=[*options.notes], cautions=[*options.cautions])
    table = find_table(source, options)
    records = (wide_records if table.time_columns else long_records)(table, options)
    cases = assembled(table, records, options)
    for caution in options.cautions:
        warn(caution)
    return cases._with(notes=(*options.notes, *options.cautions))


def added(series: list[Cases]) -> Cases:
    names = [cases.name for cases in series]
    first, *others = on_shared_times(series)
    if any(cases.cumulative != first.cumulative for cases in others):
        raise InputError(
            f"Only some of {listed(names)} are running totals, so they cannot be added."
        )
    if any(np.array_equal(x.counts, first.counts) and x.name == first.name for x in others):
        raise InputError(f"The column {first.name!r} is named twice. Name it once.")
    notes = (note for cases in series for note in cases.notes if not note.startswith("Columns not"))
    return first._with(
        counts=first.counts + sum(cases.counts for cases in others),
        name="+".join(dict.fromkeys(names)),
        notes=(*dict.fromkeys(notes), f"{len(series)} columns were added up."),
    )


def _as_it_is(cases: Cases, options: ReadOptions) -> Cases:
    for name, value in vars(options).items():
        met = (name, value) == ("column", cases.name) or (name == "by" and cases.groups)
        if value and name not in _FOR_ANY_SOURCE and not met:
            raise InputError(
                f"{options.option(name)} is for files and tables, and these counts are already a "
                "series. Leave it out."
            )
    cases = cases._with(dated_by=options.dated_by) if options.dated_by else cases
    if options.cumulative is None:
        return cases
    return cases._with(cumulative=bool(options.cumulative))
