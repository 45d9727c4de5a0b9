"""Where a command's answer goes: the terminal, JSON, a file, a report."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxepi.errors import InputError
from jaxepi.report.answer import Answer, Findings
from jaxepi.results.writing import check_writable, write_csv
from jaxepi.version import __version__

Level = Annotated[float, typer.Option(help="The level of intervals.")]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The random seed.")]


@dataclass(frozen=True)
class OutputOptions:
    out: Annotated[
        Path | None, typer.Option(help="Save the table (.csv) or the whole result (.nc).")
    ] = None
    report: Annotated[Path | None, typer.Option(help="Write a self-contained HTML page.")] = None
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
    answers: Answer | list[Answer], output: OutputOptions, warnings: list[str], command: str
) -> None:
    """Print first, so that a full disk does not lose the answer."""
    from jaxepi.cli import terminal

    answers = answers if isinstance(answers, list) else [answers]
    warnings = list(dict.fromkeys(warnings))
    if output.json:
        print(json.dumps(as_json(answers[0], warnings, command), allow_nan=False))
    else:
        for answer in answers:
            terminal.show(answer)
    for warning in warnings:
        terminal.complain("Warning", warning)
    if output.out:
        _save(answers[0], output.out)
        terminal.note(f"Saved {output.out}")
    if output.report:
        from jaxepi.report.page import write_page

        write_page(output.report, answers, warnings, command)
        terminal.note(f"Wrote {output.report}")


def as_json(answer: Answer, warnings: Sequence[str], command: str) -> Any:
    from jaxepi.results.base import plain

    def numbers(found: Findings) -> dict[str, Any]:
        rows = [] if found.table is None else found.table.to_dict("records")
        return dict(estimates=found.estimates, table=rows, warnings=[]) | dict(found.details)

    if isinstance(answer.findings, Findings):
        body = numbers(answer.findings)
    else:
        body = dict(groups={name: numbers(found) for name, found in answer.findings.items()})
    repeat = dict(seed=answer.settings.get("seed"), version=__version__, command=command)
    return plain(body | dict(warnings=warnings, settings=answer.settings) | repeat)


def _save(answer: Answer, path: Path) -> None:
    if answer.csv is not None and path.suffix.lower() == ".csv":
        write_csv(answer.csv(), path)
    elif answer.result is not None:
        answer.result.save(path)
    else:
        raise InputError("This answer can only be saved as a table. End `--out` in .csv.")
