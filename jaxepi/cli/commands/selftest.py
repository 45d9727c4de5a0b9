"""`jaxepi selftest`."""

import shlex
from typing import Annotated

import typer

from jaxepi.cli import command as commands
from jaxepi.cli.output import OutputOptions, deliver, note
from jaxepi.errors import held_warnings
from jaxepi.report.answer import Answer, Findings

_PATHS = dict(
    tuned="the tuned path, where each loop is one kernel",
    unfused="the unfused path, which is slower than the tuned one",
    public="the public path, which is slower than the tuned one",
    accelerator="the accelerator layout",
)


def selftest(
    context: typer.Context,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Check the engines and the inference on this device, and exit with 1 on a mismatch."""
    import jax
    import pandas as pd

    commands._configure()
    from jaxepi.report.selftest import RUNS, results
    from jaxepi.runtime.devices import devices_for, is_accelerator
    from jaxepi.runtime.xla.probe import path_in_use

    devices, rows = devices_for(RUNS), []
    with held_warnings() as warnings, jax.default_device(devices[0].platform):
        path = path_in_use()
        path = "accelerator" if is_accelerator(devices[0]) and path != "public" else path
        for row in results():
            note(f"{row['check']} in {row['precision']}: {row['result']}")
            rows.append(row)
    wrong, device = sum(row["result"] != "ok" for row in rows), devices[0].device_kind
    answer = Answer(
        "Self-test",
        f"{len(rows) - wrong} of {len(rows)} checks match their exact answers. They ran on "
        f"{len(devices)} {device} device(s) with JAX {jax.__version__}, on {_PATHS[path]}.",
        Findings(table=pd.DataFrame(rows), details=dict(ok=not wrong)),
        assumptions=[f"Each engine makes {RUNS:,} runs. A first call includes compiling."],
        settings=dict(path=path, device=device, devices=len(devices), jax=jax.__version__),
    )
    deliver([answer], OutputOptions(json=json), warnings, shlex.join(["jaxepi", *context.obj]))
    raise typer.Exit(int(wrong > 0))
