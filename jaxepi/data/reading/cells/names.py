"""Match a name that the user typed to one in the file."""

import difflib
from collections.abc import Sequence

from jaxepi.data.reading.cells.words import folded
from jaxepi.data.reading.options import listed, quoted
from jaxepi.errors import InputError


def matching(name: object, names: Sequence[str]) -> list[int]:
    """Exact matches, or else those that differ only in case, accents and spacing."""
    exact = [index for index, other in enumerate(names) if other == str(name)]
    wanted = folded(str(name))
    return exact or [index for index, other in enumerate(names) if folded(other) == wanted]


def unknown(kind: str, name: object, names: Sequence[str]) -> InputError:
    by_folded = {folded(other[:100]): other for other in names[:10_000]}
    near = difflib.get_close_matches(folded(str(name)), by_folded, n=1)
    hint = f" Did you mean {quoted(by_folded[near[0]])}?" if near else ""
    choices = listed(map(quoted, names)) or "none"
    return InputError(f"There is no {kind} {quoted(name)}.{hint} Choose from: {choices}.")


def find(kind: str, name: object, names: Sequence[str]) -> int:
    found = matching(name, names)
    if len(found) > 1:
        twins = listed(quoted(names[index]) for index in found)
        raise InputError(f"More than one {kind} is like {quoted(name)}. Choose from: {twins}.")
    if not found:
        raise unknown(kind, name, names)
    return found[0]
