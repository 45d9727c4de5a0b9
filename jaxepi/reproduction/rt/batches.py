"""Work through many series in pieces that stay in the processor's cache."""

from collections.abc import Callable

import numpy as np

from jaxepi.inference.rt.notes import is_estimated
from jaxepi.runtime.blocks import Gathered, in_blocks, progress_bar

Arrays = dict[str, np.ndarray]

_CELLS = 2**16
_FEWEST_ROWS = 32  # With fewer, the matrix products of long series are mostly overhead.
_WORTH_A_BAR = 100  # Pieces.
_ESTIMATES = ("value", "sd", "quantiles")


def in_pieces(
    work: Callable[[np.ndarray], Arrays],
    order: np.ndarray,
    length: int,
    progress: bool | None,
    copies: int = 1,
) -> Arrays:
    """Gather what `work` gives for some rows at a time, blank where its notes say so.

    Args:
        order: All the rows, with those that share work next to each other.
        length: The number of times.
        copies: How many arrays of that length one series needs at once.
    """
    size = max(max(_CELLS // length, _FEWEST_ROWS) // copies, 1)
    show = False if progress is None and len(order) < _WORTH_A_BAR * size else progress
    whole = Gathered(len(order))
    with progress_bar("Estimating Rt", len(order), show) as advance:
        for rows in in_blocks(order, size, advance):
            part = work(rows)
            absent = ~is_estimated(part["note"])
            for name in part.keys() & _ESTIMATES:
                part[name][absent] = np.nan
            whole.put(rows, part)
    return dict(whole)
