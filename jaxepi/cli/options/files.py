"""A file of counts and how to read it, as the command line gives them."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.data.cases import Cases
    from jaxepi.data.reading.grid import Grid
    from jaxepi.data.reading.options import ReadOptions


def _text(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


@dataclass(frozen=True)
class FileOptions:
    file: Annotated[
        Path, typer.Argument(help="A CSV, TSV or xlsx file of counts, or a data set's name.")
    ]
    column: Annotated[str | None, _text("NAME", "The column of counts.")] = None
    date_column: Annotated[str | None, _text("NAME", "The column of dates, weeks or days.")] = None
    cumulative: Annotated[
        bool | None, typer.Option(help="Whether the counts are running totals.")
    ] = None
    by: Annotated[
        str | None,
        _text("COLUMN", "One series for each value of a column, or `columns` for each column."),
    ] = None
    where: Annotated[
        list[str] | None, _text("COLUMN=VALUE", "Keep only these rows. May be repeated.")
    ] = None
    absent: Annotated[
        str | None, _text("zero|unknown", "What a day with no row, an empty cell or a dash means.")
    ] = None
    date_order: Annotated[str | None, _text("dmy|mdy|ymd", "How to read 01/02/2020.")] = None
    decimal: Annotated[str | None, _text("point|comma", "The decimal mark.")] = None
    weeks: Annotated[
        str | None, _text("iso|epi", "Weeks from Monday (iso) or from Sunday (epi).")
    ] = None
    year: Annotated[int | None, _text("YYYY", "The earliest year, if the times lack it.")] = None
    line_list: Annotated[bool, typer.Option("--line-list", help="Each row is one case.")] = False
    sum_rows: Annotated[
        bool, typer.Option("--sum-rows", help="Add up rows of the same time and group.")
    ] = False
    sheet: Annotated[str | None, _text("NAME", "The sheet of a workbook.")] = None
    encoding: Annotated[str | None, _text("NAME", "The text's encoding, such as cp1250.")] = None
    separator: Annotated[
        str | None, _text("CHARACTER", "What lies between cells; also `tab` or `space`.")
    ] = None

    def read(self, column: str | None = None, *, preview: bool = False) -> "Cases":
        """The counts of `column`, or else of `--column`. The file is opened only once.

        All columns have the same times, except in a list of cases: see `read_together`.
        """
        from jaxepi.data.datasets import DATASETS, dataset
        from jaxepi.data.reading.reader import understood

        column = column or self.column
        if str(self.file) in DATASETS and not self.file.exists():
            return understood(dataset(str(self.file), column=column), self._request(column=None))
        source, request = self._opened
        return understood(source, dataclasses.replace(request, column=column, preview=preview))

    def read_together(self, *columns: str | None) -> "list[Cases]":
        """Several columns on the same times, even if they are the dates of a list of cases."""
        from jaxepi.data.cases import on_shared_times

        series = [self.read(column) for column in columns]
        return on_shared_times(series) if self.line_list else series

    def settings(self) -> dict[str, Any]:
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        given = {name: getattr(self, name) for name in defaults}
        changed = {name: value for name, value in given.items() if value != defaults[name]}
        return changed | dict(file=str(self.file))

    @cached_property
    def _opened(self) -> "tuple[Grid | Cases, ReadOptions]":
        from jaxepi.data.reading.reader import opened

        request = self._request()
        return opened(self.file, request), request

    def _request(self, **changes: Any) -> "ReadOptions":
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
