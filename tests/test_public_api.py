"""Pin what programs may rely on. Lines may be added to public_api.txt, but a released one stays.

`python tests/test_public_api.py` prints the present interface.
"""

import dataclasses
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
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


def arguments(text):
    """Each argument of a signature: its kind, its place if that matters, and its default."""
    found, named_only = {}, False
    for place, part in enumerate(re.findall(r"(?:[^,(]|\([^)]*\))+", text)):
        name, _, default = part.strip().partition("=")
        named_only |= name.startswith("*")
        if name != "*":
            found[name] = (None if named_only else place, default or name.startswith("*") or None)
    return found


def breaks(released, present):
    """The released lines that a program could no longer rely on."""
    signatures = {line.partition("(")[0]: line for line in present}

    def kept(line):
        name, called, old = line.partition("(")
        if line in present or " " in name or name not in signatures:
            return line in present
        old, new = arguments(old[:-1]), arguments(signatures[name].partition("(")[2][:-1])
        added = [default for argument, (_, default) in new.items() if argument not in old]
        return not called or (old.items() <= new.items() and all(added))

    return [line for line in released if not kept(line)]


def test_every_released_name_and_argument_is_kept():
    assert not breaks((HERE / "public_api.txt").read_text().splitlines(), list(interface()))


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ("f(a, b=(1, 2), *, c='x')", False),
        ("f(a, b=(1, 2), d=0, *, e=None, c='x', **more)", False),
        ("g(a, b=(1, 2), *, c='x')", True),
        ("f(a, b=(1, 2))", True),
        ("f(a, b=(1, 3), *, c='x')", True),
        ("f(a, b=(1, 2), *, c='y')", True),
        ("f(a, b=(1, 2), *, c)", True),
        ("f(a, b=(1, 2), *, c='x', d)", True),
        ("f(a, d=0, b=(1, 2), *, c='x')", True),
        ("f(a, *, b=(1, 2), c='x')", True),
        ("f", True),
    ],
)
def test_additions_are_accepted_and_removals_and_new_defaults_are_not(now, broken):
    assert bool(breaks(["f(a, b=(1, 2), *, c='x')"], [now, "added(x)"])) == broken


def test_a_flag_must_keep_its_default():
    assert breaks(["jaxepi fit --level = 0.95"], ["jaxepi fit --level = 0.9"])
    assert not breaks(
        ["jaxepi fit --level = 0.95"], ["jaxepi fit --level = 0.95", "jaxepi fit --x"]
    )


def test_every_public_name_has_a_docstring_and_a_place_in_the_reference():
    listed = re.findall(r"^::: (\S+)", (HERE.parent / "docs" / "api.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(name for name, _ in public_objects())
    assert not [name for name, value in public_objects() if not value.__doc__]


if __name__ == "__main__":
    print("\n".join(interface()))
