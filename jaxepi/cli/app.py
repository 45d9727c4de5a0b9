"""The `jaxepi` program."""

import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from jaxepi.cli.interrupts import end_on_interrupt
from jaxepi.errors import InputError, SimulationError
from jaxepi.version import __version__

COMMANDS = (
    "demo",
    "selftest",
    "read",
    "simulate",
    "analyze",
    "fit",
    "r0",
    "rt",
    "nowcast",
    "forecast",
    "score",
    "reconstruct",
    "study",
)
_OUT_OF_MEMORY = "Memory ran out. Give a smaller file, or ask for fewer runs, draws or days."


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jaxepi {__version__}")
        raise typer.Exit


def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Simulate and fit epidemic models, estimate R0 and Rt, and forecast. Try `jaxepi demo`."""


def main(arguments: Sequence[str] | None = None) -> None:
    if arguments is None:  # As a program, not as a part of another.
        end_on_interrupt()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_program)
    for name in [name for name in COMMANDS if [name] == arguments[:1]] or COMMANDS:
        app.command(name)(getattr(import_module(f"jaxepi.cli.commands.{name}"), name))
    try:
        app(arguments, prog_name="jaxepi", obj=arguments)
    except (InputError, SimulationError, OSError, MemoryError) as error:
        from jaxepi.cli.terminal import complain

        complain("Error", _OUT_OF_MEMORY if isinstance(error, MemoryError) else str(error))
        sys.exit(2)
