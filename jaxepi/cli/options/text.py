"""Values as they are typed on a command line."""

import ast
from typing import Any

import typer

from jaxepi.errors import InputError


def described(help: str, metavar: str | None = None) -> typer.models.OptionInfo:
    return typer.Option(help=help, metavar=metavar)


def day_or_date(flag: str, text: str | None) -> Any:
    from jaxepi.data.calendar import read_times

    if text is None:
        return None
    if text.count("-") > 1:
        return read_times(flag, text)[()]
    try:
        day = float(number(flag, text))
    except (InputError, TypeError):
        raise InputError(
            f"{flag} must be a day's number, or a date as YYYY-MM-DD, not {text!r}."
        ) from None
    return int(day) if day.is_integer() else day


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    by_name: dict[str, str] = {}
    for pair in given or ():
        name, _, value = (part.strip() for part in pair.partition("="))
        if not (name and value):
            raise InputError(f"{flag} takes NAME=VALUE, not {pair!r}.")
        if name in by_name:
            raise InputError(f"{flag} gives {name} twice. Give it once.")
        by_name[name] = value
    return by_name


def numbers(flag: str, given: list[str] | None) -> dict[str, Any]:
    return {name: number(f"{flag} {name}", text) for name, text in pairs(flag, given).items()}


def number(what: str, text: str) -> Any:
    """A number, a ratio such as `1/4.1`, or a bracketed list for strata."""
    try:
        if text.startswith("["):
            return ast.literal_eval(text)
        above, divided, below = text.partition("/")
        return float(above) / float(below) if divided else float(text)
    except (ValueError, SyntaxError, ZeroDivisionError):
        raise InputError(
            f"{what} must be a number such as 0.25 or 1/4, or a list such as [1,2], not {text!r}."
        ) from None
