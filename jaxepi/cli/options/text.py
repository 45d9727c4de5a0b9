"""Values as they are typed on a command line."""

import ast
import math
import re
from collections.abc import Collection
from typing import Any

import typer

from jaxepi.errors import InputError, check_names

Texts = list[str] | None
"""The values of an option that may be repeated."""
_FAMILIES = {
    "Beta": "a, b",
    "Exponential": "rate",
    "Gamma": "shape, rate",
    "HalfNormal": "scale",
    "LogNormal": "log mean, log sd",
    "LogUniform": "low, high",
    "Normal": "mean, sd",
    "Uniform": "low, high",
}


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


def pairs(flag: str, given: Texts) -> dict[str, str]:
    by_name: dict[str, str] = {}
    for pair, (name, value) in zip(given or (), halves(given), strict=True):
        if not (name and value):
            raise InputError(f"{flag} takes NAME=VALUE, not {pair!r}.")
        if name in by_name:
            raise InputError(f"{flag} gives {name} twice. Give it once.")
        by_name[name] = value
    return by_name


def halves(given: Texts) -> list[tuple[str, str]]:
    """Each NAME[=VALUE], with no text for a value that is left out."""
    parts = (text.partition("=") for text in given or ())
    return [(name.strip(), value.strip()) for name, _, value in parts]


def by_series(flag: str, given: Texts, series: Collection[str]) -> dict[str, str]:
    """Each [NAME=]VALUE. A value with no name is for every series that has none of its own."""
    parts = [text.rpartition("=") for text in given or ()]
    values = {name.strip(): value.strip() for name, _, value in parts}
    check_names(f"series, in {flag},", filter(None, values), series)
    if len(values) < len(parts):
        raise InputError(f"{flag} is given twice for one series. Give it once, as NAME=VALUE.")
    if not all(values.values()):
        raise InputError(f"{flag} lacks a value. Give it as VALUE or NAME=VALUE.")
    return {name: value for name in series if (value := values.get(name, values.get("")))}


def mean_and_sd(flag: str, text: str) -> list[float]:
    if len(parts := text.split(",")) != 2:
        raise InputError(f"{flag} takes a mean and an sd in days, as in 7,3, not {text!r}.")
    return [number(f"Each part of {flag}", part.strip()) for part in parts]


def numbers(flag: str, given: Texts) -> dict[str, Any]:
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


def prior_from(flag: str, text: str) -> Any:
    """A NumPyro distribution from text such as `Gamma(2,10)`, in any letter case."""
    from numpyro import distributions

    if not (call := re.fullmatch(r"\s*([\w-]+)\s*\((.+)\)\s*", text)):
        raise InputError(f"{flag} must be a prior such as Gamma(2,10), not {text!r}.")
    spelt = re.sub("[-_]", "", call[1]).lower()
    family = next((name for name in _FAMILIES if name.lower() == spelt), call[1])
    check_names("prior", [family], _FAMILIES)
    values = [number(flag, part.strip()) for part in call[2].split(",")]
    try:
        if len(values) != len(_FAMILIES[family].split(",")) or not all(map(math.isfinite, values)):
            raise ValueError
        if family.endswith("Uniform") and not values[0] < values[1]:
            raise ValueError
        return getattr(distributions, family)(*values, validate_args=True)
    except (ValueError, TypeError):
        form = f"{family}({_FAMILIES[family]})"
        raise InputError(f"{flag} is {text}, which is not a valid {form}.") from None
