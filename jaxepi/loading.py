"""Open a saved result of any kind. It stands above them all, and imports only the one it needs."""

import os
from typing import TYPE_CHECKING, Any

from jaxepi.errors import InputError
from jaxepi.results.base import Saveable, not_a_result, read_saved

if TYPE_CHECKING:
    from jaxepi.inference.problem.model_problem import ModelProblem


def load(path: str | os.PathLike[str], *, problem: "ModelProblem | None" = None) -> Any:
    """Open a result that `.save()` or `--out` wrote as NetCDF. No code in the file is run.

    The result has its numbers, table, plots and settings. A model's rate functions are code, and
    are not saved.

    Args:
        path: The file.
        problem: For a fit, a posterior, a filter or a reconstruction, the `ModelProblem` that it
            came from. With that it can simulate, predict, forecast and compare again.

    Raises:
        InputError: If the file is damaged, or `problem` is not the result's.
    """
    name, data = read_saved(path)
    kind: type[Saveable]
    match name:
        case "Analysis":
            from jaxepi.analysis.overview import Analysis as kind
        case "Cases":
            from jaxepi.data.cases import Cases as kind
        case "Comparison":
            from jaxepi.analysis.scenarios import Comparison as kind
        case "DelayEstimate":
            from jaxepi.observation.line_lists import DelayEstimate as kind
        case "Draws":
            from jaxepi.results.draws import Draws as kind
        case "Ensemble":
            from jaxepi.simulation.ensemble.result import Ensemble as kind
        case "Filtered":
            from jaxepi.inference.particle.filtering import Filtered as kind
        case "Fit":
            from jaxepi.inference.optimize.fit_result import Fit as kind
        case "Forecast":
            from jaxepi.inference.predictions import Forecast as kind
        case "Nowcast":
            from jaxepi.inference.predictions import Nowcast as kind
        case "Posterior":
            from jaxepi.inference.mcmc.posterior import Posterior as kind
        case "Profile":
            from jaxepi.inference.optimize.profile_result import Profile as kind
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
    result = kind._from_xarray(data)
    if problem is not None:
        from jaxepi.inference.estimate import Estimate
        from jaxepi.inference.problem.model_problem import ModelProblem

        if not isinstance(result, Estimate):
            raise InputError(f"This file holds {name}, which has no problem. Leave out `problem`.")
        if not isinstance(problem, ModelProblem):
            raise InputError(f"`problem` must be a jaxepi.ModelProblem, not {problem!r}.")
        result._restore(problem)
    return result
