"""A model, its parameters, its initial state and its engine, as the command line gives them."""

import ast
import inspect
import runpy
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.options.text import Texts, described, numbers, pairs
from jaxepi.errors import InputError, check_names

if TYPE_CHECKING:
    from jaxepi.models.model import Model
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


@dataclass(frozen=True)
class ModelOptions:
    model: Annotated[
        str, typer.Argument(help="A catalogue name such as sir or seir, or my_file.py:model.")
    ]
    set: Annotated[Texts, described("A parameter, per day.", "NAME=VALUE")] = None
    initial: Annotated[Texts, described("A compartment at the start.", "NAME=COUNT")] = None
    option: Annotated[Texts, described("An option of the model.", "NAME=VALUE")] = None

    def load(self) -> "Model":
        return load_model(self.model, self.option)

    def parameters(self) -> dict[str, Any]:
        return numbers("--set", self.set)

    def state(self) -> dict[str, Any]:
        if not self.initial:
            raise InputError("Give the initial state, as in --initial S=990 --initial I=10.")
        return numbers("--initial", self.initial)

    def settings(self) -> dict[str, Any]:
        given = dict(parameters=self.parameters(), initial=numbers("--initial", self.initial))
        return dict(model=self.model, options=pairs("--option", self.option)) | given


def load_model(name: str, options: Texts = None) -> "Model":
    from jaxepi.models.catalogue import CATALOGUE
    from jaxepi.models.model import Model

    if name.endswith(".py") or ".py:" in name:
        source = from_file(name if ".py:" in name else f"{name}:model")
    else:
        check_names("model", [name.lower()], CATALOGUE)
        source = CATALOGUE[name.lower()]
    chosen = {key.replace("-", "_"): _literal(v) for key, v in pairs("--option", options).items()}
    check_names("option", chosen, inspect.signature(source).parameters if callable(source) else ())
    model = source(**chosen) if callable(source) else source
    if not isinstance(model, Model):
        raise InputError(f"{name} must be a jaxepi.Model, or a function that returns one.")
    return model


def from_file(text: str) -> Any:
    """What my_file.py:name stands for."""
    path, name = text.rsplit(":", 1)
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check its name.")
    try:
        names = runpy.run_path(path)
    except Exception as error:
        raise InputError(f"{path} failed to run. {type(error).__name__}: {error}") from None
    check_names(f"name in {path}", [name], [key for key in names if not key.startswith("__")])
    return names[name]


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false") else text)
    except (ValueError, SyntaxError):
        return text


def engine_from(method: str, **flags: Any) -> "Engine":
    from jaxepi.simulation.call import METHODS

    check_names("method", [method], _FLAGS_TAKEN)
    given = {name: value for name, value in flags.items() if value is not None}
    for name in given:
        if name not in _FLAGS_TAKEN[method]:
            takers = " or ".join(m for m, taken in _FLAGS_TAKEN.items() if name in taken)
            raise InputError(f"--{name.replace('_', '-')} is for --method {takers}, not {method}.")
    return METHODS[method](**given)
