"""A prior as the command line spells it."""

import math
import re
from typing import Any

from jaxepi.cli.options.text import number
from jaxepi.errors import InputError, check_names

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
