"""Tell the user of runs that failed."""

from typing import Any

import jax
import numpy as np

from jaxepi.errors import SimulationError, warn
from jaxepi.models.dynamics import schedules_in
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation import status
from jaxepi.simulation.call import Call
from jaxepi.simulation.ode.engine import ODE
from jaxepi.simulation.ode.equations import least_followed
from jaxepi.simulation.process import Path
from jaxepi.simulation.trajectories.saved_model import infection_roles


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


def report_underflow(call: Call, path: Path) -> None:
    """Warn if the infected fell below what a float holds, where they might have grown again."""
    model = call.model
    if float_type() == np.float64 or not isinstance(call.engine, ODE):
        return
    susceptible = {flow.source for flow in model.flows.values() if flow.new_infection}
    refilled = any(flow.target in susceptible for flow in model.flows.values())
    if not (refilled or model._reads_time or schedules_in(call.job.inputs.parameters)):
        return
    if not (infected := infection_roles(model)[1]):
        return
    counts = np.sum([path.counts[model.compartments.index(name)] for name in infected], 0)
    least, axis = 100 * least_followed(), path.status.ndim
    if ((counts.take(0, axis) > least) & (counts.take(-1, axis) < least)).any():
        warn(
            f"The infected fall below {least:.0e}, where float32 cannot follow them, so a "
            "later wave would be missed. Call jaxepi.configure() first for float64."
        )
