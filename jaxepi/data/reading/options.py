"""What the user asked for, how its names match the file's, and a record of what was understood."""

import difflib
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxepi import errors
from jaxepi.data.reading.cells.words import folded
from jaxepi.errors import InputError

_CHOICES: dict[str, tuple[str, ...]] = dict(
    absent=("zero", "unknown"),
    date_order=("dmy", "mdy", "ymd"),
    decimal=("point", "comma"),
    weeks=("iso", "epi"),
    dated_by=("first", "last"),
)
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass
class ReadOptions:
    """The options of `read`, checked.

    Attributes:
        flags: Whether messages spell options as the command line does.
        preview: Whether absent times are shown as unknown with a warning, and not refused.
        notes: What was understood.
        cautions: Warnings, held back until the reading has succeeded.
    """

    column: Any = None  # One name, or several until `understood` takes them in turn.
    date_column: str | None = None
    by: str | None = None
    where: Mapping[str, Any] | None = None
    cumulative: bool | None = None
    rolling: int | None = None
    absent: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    weeks: str | None = None
    dated_by: str | None = None
    year: int | None = None
    line_list: bool = False
    sum_rows: bool = False
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    flags: bool = False
    preview: bool = False
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if isinstance(self.column, list | tuple) and len(self.column) < 2:
            self.column = next(iter(self.column), None)
        self.decimal = {".": "point", ",": "comma"}.get(str(self.decimal), self.decimal)
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                if str(value).lower() not in choices:
                    raise InputError(f"{value!r} is no choice. Give {self.option(name, *choices)}.")
                setattr(self, name, value.lower())
        if self.year is not None and self.year not in range(1000, 3000):
            raise InputError(f"The year needs four digits, as in {self.option('year', 2016)}.")
        if self.rolling is not None:
            errors.check_count("rolling", self.rolling)
            if self.line_list or self.cumulative:
                raise InputError(f"{self.option('rolling')} is only for sums of new counts.")
        if self.separator is not None:
            self.separator = _SEPARATORS.get(self.separator, self.separator)
            if len(str(self.separator)) != 1 or self.separator in '"\r\n':
                example = self.option("separator", ";", "tab")
                raise InputError(f"The separator must be one character, as in {example}.")
        if not isinstance(self.where, Mapping | None):
            raise InputError("`where` maps columns to values, as in where={'state': 'MG'}.")
        if self.line_list and self.cumulative:
            raise InputError(
                f"One row a case gives new counts. Leave out {self.option('cumulative', True)}."
            )

    def option(self, name: str, *values: Any) -> str:
        """An option as the user would type it, once for each value."""
        flag = name.replace("_", "-")

        def spelt(value: Any) -> str:
            if not self.flags:
                return f"{name}={value!r}"
            if isinstance(value, dict):
                value = "=".join(*value.items())
            if isinstance(value, bool):
                return f"--{flag}" if value else f"--no-{flag}"
            return f"--{flag} {shlex.quote(str(value))}"

        if not values:
            return f"--{flag}" if self.flags else f"`{name}`"
        return " or ".join(map(spelt, values))

    def note(self, message: str) -> None:
        self.notes.append(message)

    def caution(self, message: str) -> None:
        self.cautions.append(message)


def quoted(cell: object) -> str:
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(items: Iterable[str], most: int = 20) -> str:
    return errors.listed(items, most)


def counted(number: float, noun: str) -> str:
    return f"{number:,.12g} {noun}{'' if number == 1 else 's'}"


def matching(name: object, names: Sequence[str]) -> list[int]:
    """Exact matches, or else those that differ only in case, accents and spacing."""
    exact = [index for index, other in enumerate(names) if other == str(name)]
    wanted = folded(str(name))
    return exact or [index for index, other in enumerate(names) if folded(other) == wanted]


def unknown(kind: str, name: object, names: Sequence[str]) -> InputError:
    by_folded = {folded(other[:100]): other for other in names[:10_000]}
    near = difflib.get_close_matches(folded(str(name)), by_folded, n=1)
    hint = f" Did you mean {quoted(by_folded[near[0]])}?" if near else ""
    choices = listed(map(quoted, names)) or "none"
    return InputError(f"There is no {kind} {quoted(name)}.{hint} Choose from: {choices}.")


def find(kind: str, name: object, names: Sequence[str]) -> int:
    found = matching(name, names)
    if len(found) > 1:
        twins = listed(quoted(names[index]) for index in found)
        raise InputError(f"More than one {kind} is like {quoted(name)}. Choose from: {twins}.")
    if not found:
        raise unknown(kind, name, names)
    return found[0]
