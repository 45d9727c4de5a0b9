"""The flags that choose an engine."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.options.text import described
from jaxepi.errors import InputError, check_names

if TYPE_CHECKING:
    from jaxepi.simulation.engine import Engine

_FLAGS_TAKEN = {
    "ode": ("step",),
    "sde": ("step",),
    "lna": ("step",),
    "gillespie": ("max_events",),
    "binomial": ("step", "poisson"),
    "reed-frost": ("step",),
}

Method = Annotated[str, typer.Option(metavar="|".join(_FLAGS_TAKEN), help="The engine.")]
Step = Annotated[float | None, described("A fixed step, in days. By default the rates set it.")]


def engine_from(method: str, **flags: Any) -> "Engine":
    from jaxepi.simulation.call import METHODS

    check_names("method", [method], _FLAGS_TAKEN)
    given = {name: value for name, value in flags.items() if value is not None}
    for name in given:
        if name not in _FLAGS_TAKEN[method]:
            takers = " or ".join(m for m, taken in _FLAGS_TAKEN.items() if name in taken)
            raise InputError(f"--{name.replace('_', '-')} is for --method {takers}, not {method}.")
    return METHODS[method](**given)
