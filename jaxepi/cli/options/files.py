"""The files that a command line names: one of counts and how to read it, and small tables."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.options.text import Texts, described
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.data.cases import Cases
    from jaxepi.data.reading.columns import Columns
    from jaxepi.data.reading.grid import Grid
    from jaxepi.data.reading.options import ReadOptions


@dataclass(frozen=True)
class FileOptions:
    file: Annotated[
        Path, typer.Argument(help="A file of counts, such as CSV or xlsx, or a data set's name.")
    ]
    column: Annotated[
        Texts, described("The column of counts. Repeat it to add several.", "NAME")
    ] = None
    date_column: Annotated[str | None, described("The column of dates, weeks or days.", "NAME")] = (
        None
    )
    cumulative: Annotated[bool | None, described("Whether the counts are running totals.")] = None
    rolling: Annotated[
        int | None, described("How many days each value is the sum of, as in a 7-day sum.", "DAYS")
    ] = None
    by: Annotated[
        str | None,
        described("One series for each value of a column, or `columns` for each column.", "COLUMN"),
    ] = None
    where: Annotated[Texts, described("Keep only these rows. May be repeated.", "COLUMN=VALUE")] = (
        None
    )
    absent: Annotated[
        str | None,
        described("What a day with no row, an empty cell or a dash means.", "zero|unknown"),
    ] = None
    date_order: Annotated[str | None, described("How to read 01/02/2020.", "dmy|mdy|ymd")] = None
    decimal: Annotated[str | None, described("The decimal mark.", "point|comma")] = None
    weeks: Annotated[
        str | None, described("Weeks from Monday (iso) or from Sunday (epi).", "iso|epi")
    ] = None
    dated_by: Annotated[
        str | None, described("Which of its days a week is dated by.", "first|last")
    ] = None
    year: Annotated[int | None, described("The earliest year, if the times lack it.", "YYYY")] = (
        None
    )
    line_list: Annotated[bool, typer.Option("--line-list", help="Each row is one case.")] = False
    sum_rows: Annotated[
        bool, typer.Option("--sum-rows", help="Add up rows of the same time and group.")
    ] = False
    sheet: Annotated[str | None, described("The sheet of a workbook.", "NAME")] = None
    encoding: Annotated[str | None, described("The text's encoding, such as cp1250.", "NAME")] = (
        None
    )
    separator: Annotated[
        str | None, described("What lies between cells; also `tab` or `space`.", "CHARACTER")
    ] = None

    def read(self, column: str | None = None, *, preview: bool = False) -> "Cases":
        """The counts of `column`, or else of `--column`. The file is opened only once.

        All columns have the same times, except in a list of cases: see `read_together`.
        """
        from jaxepi.data.datasets import DATASETS, dataset
        from jaxepi.data.reading.reader import added, understood

        columns: Any = [column] if column else self.column or [None]
        if str(self.file) in DATASETS and not self.file.exists():
            series = [dataset(str(self.file), column=name) for name in columns]
            whole = added(series) if series[1:] else series[0]
            return understood(whole, self._read_options(column=None))
        source, options = self._opened
        return understood(source, replace(options, column=columns, preview=preview))

    def read_together(self, *columns: str | None) -> "list[Cases]":
        """Several columns on the same times, even if they are the dates of a list of cases."""
        from jaxepi.data.cases import on_shared_times

        series = [self.read(column) for column in columns]
        return on_shared_times(series) if self.line_list else series

    def settings(self) -> dict[str, Any]:
        defaults = {field.name: field.default for field in fields(self)}
        given = {name: getattr(self, name) for name in defaults}
        changed = {name: value for name, value in given.items() if value != defaults[name]}
        if self.column and len(self.column) == 1:
            changed["column"] = self.column[0]
        return changed | dict(file=str(self.file))

    @cached_property
    def _opened(self) -> "tuple[Grid | Cases, ReadOptions]":
        from jaxepi.data.reading.reader import opened

        options = self._read_options()
        return opened(self.file, options), options

    def _read_options(self, **changes: Any) -> "ReadOptions":
        from jaxepi.data.reading.options import ReadOptions

        where: dict[str, list[str]] = {}
        for condition in self.where or ():
            name, equals, value = condition.partition("=")
            if not equals:
                raise InputError(f"--where needs COLUMN=VALUE, such as state=MG: {condition!r}.")
            where.setdefault(name.strip(), []).append(value.strip())
        options = {name: value for name, value in self.settings().items() if name != "file"}
        options.update(changes, where=where, flags=True)
        return ReadOptions(**options)


def as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def population_from(text: str | None, source: FileOptions, cases: "Cases") -> Any:
    """`--population`, as a number, a column or a file."""
    import numpy as np

    if text is None:
        return None
    if text[:1] in "+-.0123456789" and not Path(text).is_file():
        if (size := as_number(text)) is None:
            raise InputError(f"--population {text} is no number. Write it as in 83783945.")
        return size
    if Path(text).suffix.lower() in (".csv", ".tsv", ".txt") or Path(text).is_file():
        return _populations(Path(text), source, cases)
    return np.fmax.reduce(replace(source, cumulative=False).read(text).counts, axis=-1)


def _populations(path: Path, source: FileOptions, cases: "Cases") -> dict[str, float]:
    """Each group's size, from the row that has its name.

    A code is looked for only in the column that names most groups, as others may hold its number.
    """
    import numpy as np

    from jaxepi.data.reading.cells import words

    if cases.groups is None:
        raise InputError("A file of populations goes with --by. Give --population as a number.")
    with _small_table(path, source.decimal) as table:
        wanted, texts = set(cases.groups), {name: table.texts(name) for name in table.headings}
        key = max(texts, key=lambda name: len(wanted.intersection(texts[name])))
        named = [name for name in texts if words.says(words.POPULATION, name)]
        if len(choices := named or [x for x in table.of_numbers() if x != key]) != 1:
            raise InputError(
                f"It is not clear which of {table.names()} has the sizes. Head that column, and no "
                "other, 'population'."
            )
        elsewhere = {group for group in wanted.difference(texts[key]) if as_number(group) is None}
        rows = zip(texts[key], zip(*texts.values(), strict=True), strict=True)
        owners = [wanted & {name} | elsewhere.intersection(row) for name, row in rows]
        if not any(owners):
            raise InputError(
                f"No row names a group, such as {cases.groups[0]!r}. Add one for each."
            )
        table.only(np.array(owners, bool))
        sizes: dict[str, float] = {}
        for groups, size in zip(filter(None, owners), table.numbers(choices[0]), strict=True):
            for group in groups:
                if sizes.setdefault(group, float(size)) != size:
                    raise InputError(f"Give {group!r} one population, as a number.")
    return sizes


def probabilities_from(text: str) -> dict[str, Any]:
    """`--si`, as a list or a file."""
    import numpy as np

    listed = [as_number(entry) for entry in text.split(",")]
    if None not in listed:
        return dict(probabilities=listed)
    with _small_table(Path(text)) as table:
        if len(table.headings) > 2 or not any(table.texts(table.headings[0])):
            raise InputError("It must have two columns of numbers: lag in days, and probability.")
        if not table.texts(table.headings[0])[0]:  # pandas heads a Series with a blank and a 0.
            table.only(np.arange(len(table)) > 0)
        *timed, probabilities = map(table.numbers, table.headings)
        if not timed:
            return dict(probabilities=probabilities.tolist())
        if (lags := timed[0])[0] > 0:
            if lags[0] == 1 and table.has_row_names():
                raise InputError(
                    "Its first column has no heading, so it may number the rows, as R's write.csv "
                    "does. If those are lags, head them 'lag'. If the first row is lag 0, remove "
                    "the column."
                )
            lags, probabilities = np.append(0, lags), np.append(0, probabilities)
        steps = np.diff(lags)
        if not (len(steps) and steps.min() > 0 and np.allclose(steps, steps[0], 1e-9, 0)):
            raise InputError("The lags must rise evenly from 0. Give each lag a row.")
    return dict(probabilities=probabilities.tolist(), step=float(steps[0]))


@contextmanager
def _small_table(path: Path, decimal: str | None = None) -> Iterator["Columns"]:
    """Its errors name it, as they might be taken for those of the file of counts."""
    from jaxepi.data.reading.columns import Columns
    from jaxepi.data.reading.options import ReadOptions

    try:
        yield Columns(path, ReadOptions(absent="unknown", decimal=decimal, flags=True))
    except InputError as error:
        raise InputError(f"In {path}: {error}" if path.exists() else error) from None
