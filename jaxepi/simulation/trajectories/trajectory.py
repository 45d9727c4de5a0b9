"""The result of every engine."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxepi.simulation.ensemble.result import Ensemble, summary_of
from jaxepi.simulation.trajectories.runs import Runs


class Trajectory(Runs):
    """Simulated epidemics, as a pytree. Each series has shape `([replicate,] time, *strata)`.

    `runs["I"]` is a compartment. A run that failed is NaN from its failure on.

    Attributes:
        model: The model that was simulated.
        times: The output times in days, shape `(time,)`.
    """

    def summarize(
        self,
        *,
        keep: Callable[["Trajectory"], Any] | None = None,
        reduce: Mapping[str, Callable[["Trajectory"], Any]] | None = None,
        major_size: float | None = None,
        level: float = 0.95,
    ) -> Ensemble:
        """Bands, final size, peak, duration and extinction. The arguments are `summarize`'s."""
        return summary_of(self, keep, reduce, major_size, level)
