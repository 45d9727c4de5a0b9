"""Warnings about some of the series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxepi.errors import listed, warn


def warn_of(rows: Any, groups: Sequence[str] | None, message: str) -> None:
    """`message` has `{}` where the series that are marked in `rows` belong."""
    if rows.any():
        names = listed(groups[row] for row in np.flatnonzero(rows).tolist()) if groups else ""
        warn(message.format(f" in {names}" * bool(groups)))
