"""Where a command's answer goes: the terminal, JSON, a file, a report.

On the terminal all text is shown as it is, never as markup.
"""

import json
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.options.text import described
from jaxepi.errors import InputError
from jaxepi.report.answer import Answer, Findings, printable, shown, write_page
from jaxepi.results.writing import check_writable, write_csv
from jaxepi.version import __version__

if TYPE_CHECKING:
    import pandas as pd

Level = Annotated[float, described("The level of intervals.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The random seed.")]

_MOST_ROWS = 30


@dataclass(frozen=True)
class OutputOptions:
    out: Annotated[Path | None, described("Save the table (.csv) or the whole result (.nc).")] = (
        None
    )
    report: Annotated[Path | None, described("Write a self-contained HTML page.")] = None
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False

    def check(self, arguments: Iterable[Any]) -> None:
        """Refuse, before any long work, an output that cannot be written or is an input."""
        from jaxepi.results.base import output_kind

        texts = [str(argument) for argument in arguments if isinstance(argument, str | Path)]
        inputs = {Path(name) for text in texts for name in (text, text.rpartition(":")[0])}
        for path in filter(None, (self.out, self.report)):
            check_writable(path)
            if path.exists() and any(_same_file(path, other) for other in inputs):
                raise InputError(f"{path} is an input. Choose another name for the output.")
        if self.out:
            output_kind(self.out)
        if self.report and self.report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"The report {self.report} must end in .html.")


def _same_file(path: Path, other: Path) -> bool:
    try:
        return path.samefile(other)
    except (OSError, ValueError):
        return False


def deliver(
    answers: list[Answer], output: OutputOptions, warnings: list[str], command: str
) -> None:
    """Print first, so that a full disk does not lose the answer."""
    warnings = list(dict.fromkeys(warnings))
    if output.json:
        print(json.dumps(_as_json(answers[0], warnings, command), allow_nan=False))
    else:
        for answer in answers:
            show(answer)
    for warning in warnings:
        complain("Warning", warning)
    if output.out:
        _save(answers[0], output.out)
        note(f"Saved {output.out}")
    if output.report:
        write_page(output.report, answers, warnings, command)
        note(f"Wrote {output.report}")


def _as_json(answer: Answer, warnings: Sequence[str], command: str) -> Any:
    from jaxepi.results.base import plain

    def numbers(findings: Findings) -> dict[str, Any]:
        rows = [] if findings.table is None else findings.table.to_dict("records")
        return dict(estimates=findings.estimates, table=rows, warnings=[]) | dict(findings.details)

    if isinstance(answer.findings, Findings):
        body = numbers(answer.findings)
    else:
        body = dict(groups={name: numbers(findings) for name, findings in answer.findings.items()})
    repeat = dict(seed=answer.settings.get("seed"), version=__version__, command=command)
    return plain(body | dict(warnings=warnings, settings=answer.settings) | repeat)


def _save(answer: Answer, path: Path) -> None:
    if answer.csv is not None and path.suffix.lower() == ".csv":
        write_csv(answer.csv(), path)
    elif answer.result is not None:
        answer.result.save(path)
    else:
        raise InputError("This answer can only be saved as a table. End `--out` in .csv.")


def show(answer: Answer) -> None:
    blocks = [answer.title, answer.sentence, *map(_table, answer.tables())]
    if answer.assumptions:
        blocks.append("\n".join(f"- {assumption}" for assumption in answer.assumptions))
    text = printable("\n\n".join(blocks))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="\n\n")


def complain(kind: str, message: str) -> None:
    note(f"{kind}: {message}")


def note(message: str) -> None:
    print(printable(message), file=sys.stderr)


def _table(table: "pd.DataFrame") -> str:
    hidden = len(table) - 20 if len(table) > _MOST_ROWS else 0
    kept = table.iloc[[*range(10), *range(-10, 0)]] if hidden else table
    cells = [list(map(printable, table.columns))]
    cells += [list(map(shown, row)) for row in kept.astype(object).values]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    if hidden:
        lines.insert(11, f"... {hidden:,} more rows; --out or --json gives them all")
    return "\n".join(lines)
