"""What each simulated outbreak came to."""

import numpy as np

from jaxepi.models.dynamics import sum_of
from jaxepi.simulation.trajectories import saved_model
from jaxepi.simulation.trajectories.runs import Runs

NAMES = ("final_size", "peak_size", "peak_time", "duration", "extinction", "early_extinction")


def outcomes(runs: Runs, major_size: float | None) -> dict[str, np.ndarray]:
    """One number a run for each of `NAMES` that has a meaning for these runs. See `Ensemble`."""
    model, times = runs.model, runs._days().astype(float)
    infectious, infected = saved_model.infection_roles(model)
    if not infected:
        return {}
    flows = (name for name, flow in model.flows.items() if flow.new_infection)
    final_size = sum_of(runs._totals(name).sum(1, dtype=float) for name in flows)
    prevalence = sum_of(map(runs._totals, infectious))
    found = dict(
        final_size=final_size,
        peak_size=prevalence.max(1).astype(float),
        peak_time=times[prevalence.argmax(1)],
    )
    if "seed" not in runs.settings:  # An ODE's infection fades but never ends.
        return found
    present = sum_of(map(runs._totals, infected)) > 0
    over = np.where(present.any(1), len(times) - present[:, ::-1].argmax(1), 0)
    if major_size is None:
        inside = (name for name in model.compartments if name not in model.outside)
        major_size = sum_of(runs._totals(name)[:, 0] for name in inside) ** (2 / 3)
    return found | dict(
        duration=np.append(times - runs._timeline().start, np.inf)[over],
        extinction=~present[:, -1],
        early_extinction=~present[:, -1] & (final_size < major_size),
    )
