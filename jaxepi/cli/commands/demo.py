"""`jaxepi demo`."""

import hashlib
import itertools
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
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
_RECORD = ".jaxepi-demo"  # The checksum of each file that a demo wrote in this folder.


def demo(
    context: typer.Context,
    out: Annotated[Path, described("The folder for the page and the results.")] = _FOLDER,
    seed: Seed = 0,
) -> None:
    """Take a tour of the library on bundled data, offline, and write it as an HTML page."""
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out the name of a folder.")
    out.mkdir(parents=True, exist_ok=True)
    check_writable(out / _RECORD)
    commands._configure()
    from jaxepi.report.tour import tour

    note("Each step compiles when it first runs, and later runs reuse that.\n")
    answers = []
    with held_warnings() as warnings:
        for name, answer in tour(seed):
            show(answer)
            answers.append(answer)
            if answer.result is not None:
                with _own(out / f"{name}.nc") as path:
                    answer.result.save(path)
    for warning in dict.fromkeys(warnings):
        complain("Warning", warning)
    command = shlex.join(["jaxepi", *context.obj])
    with _own(out / "index.html") as page:
        write_page(page, answers, list(dict.fromkeys(warnings)), command)
    note(f"Wrote {page}. Open it in a browser.")


@contextmanager
def _own(wanted: Path) -> Iterator[Path]:
    """That path, or a numbered one if it holds anything but the unchanged work of a demo."""

    def checksum(path: Path) -> str:
        return hashlib.sha256(path.read_bytes()).hexdigest()

    with wanted.with_name(_RECORD).open("a+") as record:
        record.seek(0)
        made, path, numbers = record.read().split(), wanted, itertools.count(2)
        while path.exists() and not (path.is_file() and checksum(path) in made):
            path = wanted.with_stem(f"{wanted.stem}-{next(numbers)}")
        yield path
        print(checksum(path), file=record)
