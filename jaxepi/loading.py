"""Open a saved result of any kind. It stands above them all, and imports only the one it needs."""

import os
from typing import Any

from jaxepi.results.base import Saveable, not_a_result, read_saved


def load(path: str | os.PathLike[str]) -> Any:
    """Open a result that `.save()` or `--out` wrote as NetCDF. No code in the file is run.

    The result has its numbers, table, plots and settings. A model's rate functions are code and
    are not saved, so whatever needs a new simulation needs the original result.
    """
    name, data = read_saved(path)
    kind: type[Saveable]
    match name:
        case "Analysis":
            from jaxepi.analysis.overview_result import Analysis as kind
        case "Cases":
            from jaxepi.data.cases import Cases as kind
        case "Comparison":
            from jaxepi.analysis.scenarios.comparison import Comparison as kind
        case "Draws":
            from jaxepi.results.draws import Draws as kind
        case "Ensemble":
            from jaxepi.simulation.ensemble.result import Ensemble as kind
        case "Filtered":
            from jaxepi.inference.particle.result import Filtered as kind
        case "Fit":
            from jaxepi.inference.optimize.fit_result import Fit as kind
        case "Forecast":
            from jaxepi.inference.predictions.base import Forecast as kind
        case "Nowcast":
            from jaxepi.inference.predictions.base import Nowcast as kind
        case "Posterior":
            from jaxepi.inference.mcmc.posterior import Posterior as kind
        case "R0Estimate":
            from jaxepi.reproduction.r0.estimate import R0Estimate as kind
        case "Reconstruction":
            from jaxepi.inference.augmentation.reconstruction import Reconstruction as kind
        case "RtEstimate":
            from jaxepi.inference.rt.result import RtEstimate as kind
        case "Study":
            from jaxepi.reproduction.study import Study as kind
        case "Trajectory":
            from jaxepi.simulation.trajectories.trajectory import Trajectory as kind
        case _:
            raise not_a_result(path)
    return kind._from_xarray(data)
