"""`jaxepi demo`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from jaxepi.cli import command as commands
from jaxepi.cli.options.text import described
from jaxepi.cli.output import Seed, complain, note, show
from jaxepi.errors import InputError, held_warnings
from jaxepi.report.answer import write_page
from jaxepi.results.writing import check_writable

_FOLDER = Path("jaxepi-demo")


def demo(
    context: typer.Context,
    out: Annotated[Path, described("The folder for the page and the results.")] = _FOLDER,
    seed: Seed = 0,
) -> None:
    """Take a tour of the library on bundled data, offline, and write it as an HTML page."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out the name of a folder.")
    out.mkdir(parents=True, exist_ok=True)
    check_writable(page := out / "index.html")
    commands._configure()
    from jaxepi.report.tour import tour

    note("Each step compiles when it first runs, and later runs reuse that.\n")
    answers = []
    with held_warnings() as warnings:
        for name, answer in tour(seed):
            show(answer)
            answers.append(answer)
            if answer.result is not None:
                answer.result.save(out / f"{name}.nc")
    for warning in dict.fromkeys(warnings):
        complain("Warning", warning)
    write_page(page, answers, list(dict.fromkeys(warnings)), shlex.join(["jaxepi", *context.obj]))
    note(f"Wrote {page}. Open it in a browser.")
