"""Counts in whatever form a user has them."""

import re
from typing import Any

from jaxepi.data.cases import Cases
from jaxepi.errors import InputError


def as_cases(data: Any, cumulative: bool = False) -> Cases:
    """Accept `Cases`, an array, a Series, a DataFrame or a file's path.

    `Cases` that are cumulative stay so, whatever `cumulative` is.
    """
    if isinstance(data, Cases):
        return data._with(cumulative=True) if cumulative else data
    from jaxepi.data.reading.reader import read  # It brings pandas.

    try:
        return read(data, cumulative=cumulative or None)
    except InputError as error:
        if not re.search(r"[a-z]=|`(column|date_column|year|sheet|separator)`", str(error)):
            raise
        raise InputError(f"{error} These are options of jaxepi.read: pass its result.") from None
