"""The options of `jaxepi rt`, and the two small files that they may name."""

import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.options.files import FileOptions
from jaxepi.cli.options.text import described
from jaxepi.errors import InputError

if TYPE_CHECKING:
    from jaxepi.data.cases import Cases

Pair = tuple[float, float]


@dataclass(frozen=True)
class RenewalOptions:
    si_mean: Annotated[
        float | None, described("The serial interval's mean, in days even for weekly counts.")
    ] = None
    si_sd: Annotated[float | None, described("Its standard deviation, in days.")] = None
    si_mean_error: Annotated[float | None, described("The standard error of --si-mean.")] = None
    si_sd_error: Annotated[float | None, described("The standard error of --si-sd.")] = None
    si_mean_range: Annotated[Pair | None, described("Bounds on the mean.", "LOW HIGH")] = None
    si_sd_range: Annotated[Pair | None, described("Bounds on the sd.", "LOW HIGH")] = None
    si: Annotated[
        str | None,
        described(
            "Or its probabilities: a CSV file of lags in days and their probabilities, or a list "
            "from lag 0, such as 0,0.3,0.7.",
            "FILE|LIST",
        ),
    ] = None
    window: Annotated[
        list[str] | None,
        described(
            "The rows over which Rt is constant; a week's worth by default. Or, repeated, a "
            "window's first and last date.",
            "ROWS|FIRST:LAST",
        ),
    ] = None
    imported: Annotated[
        str | None, described("The column of imported cases; --column is then local.", "COLUMN")
    ] = None
    prior_mean: Annotated[float, described("The mean of the prior on Rt (cori).")] = 5.0
    prior_sd: Annotated[float, described("Its standard deviation.")] = 5.0

    def arguments(self, cases: "Cases", method: str) -> dict[str, Any]:
        interval = self._serial_interval()
        if interval is None and cases.serial_interval is None and method != "kernel":
            raise InputError(
                "A serial interval is needed. Give --si-mean and --si-sd in days, or its "
                "probabilities with --si."
            )
        return dict(
            serial_interval=interval,
            window=self._window(),
            prior_mean=self.prior_mean,
            prior_sd=self.prior_sd,
        )

    def _serial_interval(self) -> dict[str, Any] | None:
        given = {
            name.removeprefix("si_"): value
            for name, value in vars(self).items()
            if name.startswith("si_") and value is not None
        }
        if self.si is not None:
            return given | _probabilities(self.si)
        if given and not given.keys() >= {"mean", "sd"}:
            raise InputError("A serial interval needs both --si-mean and --si-sd.")
        return given or None

    def _window(self) -> Any:
        if not self.window:
            return None
        if len(self.window) == 1 and ":" not in self.window[0]:
            rows = _as_number(self.window[0])
            return int(rows) if rows is not None and rows.is_integer() else self.window[0]
        pairs = [text.split(":") for text in self.window]
        if any(len(pair) != 2 for pair in pairs):
            raise InputError(
                "Give --window once with a number of rows, or once for each window as FIRST:LAST, "
                "such as 2020-03-01:2020-03-14."
            )
        days = [[_as_number(end) for end in pair] for pair in pairs]
        return pairs if any(None in pair for pair in days) else days


@dataclass(frozen=True)
class KernelOptions:
    deaths: Annotated[str | None, described("Kernel: the column of deaths.", "COLUMN")] = None
    recovered: Annotated[
        str | None, described("Kernel: the column of recoveries, in place of the proxy.", "COLUMN")
    ] = None
    population: Annotated[
        str | None,
        described(
            "Kernel: the number of people, a column that holds it, or a CSV file with a row for "
            "each group.",
            "N|COLUMN|FILE",
        ),
    ] = None
    recovery_delay: Annotated[int, described("Kernel: days until a case recovers or dies.")] = 14
    min_cases: Annotated[float, described("Kernel: use the days from this total on.")] = 50
    bandwidth: Annotated[
        float | None, described("Kernel: its sd in days. By default, days ** 0.4.")
    ] = None
    one_sided: Annotated[
        bool, typer.Option("--one-sided", help="Kernel: use no later day for any estimate.")
    ] = False
    shrinkage: Annotated[
        float | None,
        described(
            "Kernel: the weight of the clinical rates. By default 0.5, or 0 with --recovered."
        ),
    ] = None
    recovery_rate: Annotated[
        float | None,
        described("Kernel: the clinical rate of recovery a day. By default, 1 / delay."),
    ] = None
    death_rate: Annotated[
        float | None, described("Kernel: the clinical rate of death a day. By default, 1 / delay.")
    ] = None
    recovery_probability: Annotated[float, described("Kernel: the share who recover.")] = 0.98

    def arguments(self, source: FileOptions, cases: "Cases") -> dict[str, Any]:
        given = {name: value for name, value in vars(self).items() if value is not None}
        return given | dict(population=self._population(source, cases))

    def _population(self, source: FileOptions, cases: "Cases") -> Any:
        import numpy as np

        text = self.population
        if text is None:
            return None
        if text[:1] in "+-.0123456789" and not Path(text).is_file():
            if (size := _as_number(text)) is None:
                raise InputError(f"--population {text} is no number. Write it as in 83783945.")
            return size
        if Path(text).suffix.lower() in (".csv", ".tsv", ".txt") or Path(text).is_file():
            return _populations(Path(text), cases)
        return np.fmax.reduce(replace(source, cumulative=False).read(text).counts, axis=-1)


def _probabilities(text: str) -> dict[str, Any]:
    listed = [_as_number(entry) for entry in text.split(",")]
    if None not in listed:
        return dict(probabilities=listed)
    rows = [[_as_number(cell) for cell in row] for row in _cells(Path(text))]
    rows = rows[1:] if rows and None in rows[0] else rows
    if not rows or any(None in row or len(row) != len(rows[0]) or len(row) > 2 for row in rows):
        raise InputError(f"{text} must have two columns of numbers: lag in days, and probability.")
    columns: list[Any] = list(zip(*rows, strict=True))
    if len(columns) == 1:
        return dict(probabilities=columns[0])
    lags, probabilities = columns
    if lags[0] > 0:
        lags, probabilities = (0, *lags), (0, *probabilities)
    steps = [later - lag for lag, later in itertools.pairwise(lags)]
    if steps and min(steps) > 0 and all(math.isclose(step, steps[0]) for step in steps):
        return dict(probabilities=probabilities, step=steps[0])
    raise InputError(f"The lags in {text} must rise evenly from 0. Give each lag a row.")


def _populations(path: Path, cases: "Cases") -> dict[str, Any]:
    """Each group's size, from the row that has its name in any column."""
    if cases.groups is None:
        raise InputError("A file of populations goes with --by. Give --population as a number.")
    rows = _cells(path)
    header = [cell.lower() for cell in rows[0]] if rows else []
    place = next((i for i, name in enumerate(header) if name.startswith("pop")), -1)
    sizes: dict[str, Any] = {}
    wanted = set(cases.groups)
    for row in rows:
        for group in wanted.intersection(row):
            size = _as_number(row[place]) if len(row) == len(header) else None
            if size is None or sizes.setdefault(group, size) != size:
                raise InputError(f"{path} must give {group!r} one population, as a plain number.")
    return sizes


def _cells(path: Path) -> list[list[str]]:
    """A small table, split as any file of counts is."""
    from jaxepi.data.cases import Cases
    from jaxepi.data.reading.cells.words import text_of
    from jaxepi.data.reading.formats.files import open_file
    from jaxepi.data.reading.options import ReadOptions

    if isinstance(grid := open_file(path, ReadOptions(flags=True)), Cases):
        raise InputError(f"{path} is not a text table. Save it as CSV.")
    rows = [[text_of(grid.cells[code]) for code in row] for row in grid.codes if row.any()]
    if grid.separator != ",":  # Among commas, "50,000" is not fifty.
        rows = [[_with_decimal_point(cell) for cell in row] for row in rows]
    return rows


def _with_decimal_point(cell: str) -> str:
    return pointed if _as_number(pointed := cell.replace(",", ".")) is not None else cell


def _as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None
