"""Pin the interface that the manual shows, so that no change to it is an accident.

`python tests/test_public_api.py > tests/public_api.txt` accepts a change. If it could break a
program, give the upgrade step in CHANGELOG.md.
"""

import dataclasses
import inspect
import re
from importlib import import_module
from pathlib import Path

import typer

import jaxepi
from jaxepi.cli.app import COMMANDS

HERE = Path(__file__).parent


def public_objects():
    for space in (jaxepi, jaxepi.analysis):
        for name in space.__all__:
            if name not in ("analysis", "__version__"):
                yield f"{space.__name__}.{name}", getattr(space, name)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return str(inspect.Signature([p for p in bare if not p.name.startswith("_")]))


def class_lines(name, kind):
    if issubclass(kind, Exception):
        yield f"{name} is a {kind.__base__.__name__}"
        return
    made_for_users = hasattr(kind, "save") and kind is not jaxepi.Cases
    yield name if made_for_users else name + signature(kind.__init__)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxepi")]
    members = {key for base in ours for key in (*vars(base), *inspect.get_annotations(base))}
    for key in sorted(
        key for key in members if key[0] != "_" or key in ("__getitem__", "__call__")
    ):
        member = getattr(kind, key, None)
        is_field = dataclasses.is_dataclass(kind) and key in kind.__dataclass_fields__
        yield f"{name}.{key}" + (signature(member) if callable(member) and not is_field else "")


def command_lines(name):
    app = typer.Typer(add_completion=False)
    app.command(name)(getattr(import_module(f"jaxepi.cli.commands.{name}"), name))
    for option in typer.main.get_command(app).params:
        default = "" if option.default in (None, False) else f" = {option.default}"
        yield f"jaxepi {name} {' '.join([*option.opts, *option.secondary_opts])}{default}"


def interface():
    for name, value in public_objects():
        yield from class_lines(name, value) if inspect.isclass(value) else [name + signature(value)]
    for name in COMMANDS:
        yield from command_lines(name)


def test_the_interface_is_the_pinned_one():
    assert list(interface()) == (HERE / "public_api.txt").read_text().splitlines()


def test_every_public_name_has_a_docstring_and_a_place_in_the_reference():
    listed = re.findall(r"^::: (\S+)", (HERE.parent / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(name for name, _ in public_objects())
    assert not [name for name, value in public_objects() if not value.__doc__]


if __name__ == "__main__":
    print("\n".join(interface()))
