"""The `jaxepi` program."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from jaxepi.cli.output import complain
from jaxepi.errors import INTERRUPTED, InputError, SimulationError
from jaxepi.results.writing import unfinished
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
_GRACE_SECONDS = 0.7
_SHOW_CURSOR = b"\x1b[?25h"  # A progress bar hides it.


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
        _end_on_interrupt()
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
        complain("Error", _OUT_OF_MEMORY if isinstance(error, MemoryError) else str(error))
        sys.exit(2)


def _end_on_interrupt() -> None:
    """End the program soon after Ctrl-C, even while XLA compiles or runs and Python cannot act.

    Python notes a signal on a socket at once, where another thread can see it.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(64):
                pass
            time.sleep(_GRACE_SECONDS)
            for scratch in list(unfinished):
                scratch.unlink(missing_ok=True)
            os.write(2, _SHOW_CURSOR * sys.stderr.isatty() + b"\n")
            os._exit(INTERRUPTED)

    threading.Thread(target=watch, daemon=True).start()
