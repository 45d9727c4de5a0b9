"""Tell the user of runs that failed."""

from typing import Any

import jax
import numpy as np

from jaxepi.errors import SimulationError, warn
from jaxepi.simulation import status
from jaxepi.simulation.call import Call


def report_failures(
    call: Call,
    codes: np.ndarray,
    reached: Any,
    fate: str = "hold NaN; see `.ok` and `.failures()`",
) -> None:
    """Raise if every run failed, and warn if some did."""
    if not (failed := np.flatnonzero(codes)).size:
        return
    index = failed[0]
    time = np.ravel(reached)[index]
    cause = status.explain(int(np.ravel(codes)[index]), call.model, time, call.origin)
    negative = [
        name
        for name, value in call.job.inputs.parameters.items()
        if any((leaf < 0).any() for leaf in jax.tree.leaves(value))
    ]
    if negative:
        cause += f" Negative values were given for {', '.join(negative)}."
    if failed.size == codes.size:
        raise SimulationError(cause)
    warn(f"{failed.size} of {codes.size} replicates failed and {fate}. Replicate {index}: {cause}")
