"""Values as people read them."""

import math
import unicodedata
from typing import Any

_DIRECTION_OVERRIDES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: object) -> str:
    """Text with its control characters spelt out, so that it cannot command a terminal."""
    return "".join(
        c.encode("unicode_escape").decode()
        if (unicodedata.category(c) in ("Cc", "Cs") and c != "\n") or c in _DIRECTION_OVERRIDES
        else c
        for c in str(text)
    )


def shown(value: Any) -> str:
    """A table cell: numbers to four figures, whole counts in full, and a dash for none."""
    from jaxepi.results.base import plain  # It brings NumPy, which `--help` need not wait for.

    if isinstance(value, float) and math.isinf(value):
        return "∞" if value > 0 else "-∞"
    value = plain(value)
    if value is None:
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    return printable(value)
