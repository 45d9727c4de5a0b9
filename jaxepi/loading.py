"""Open a saved result of any kind. It stands above them all, and imports only the one it needs."""

import os
from typing import TYPE_CHECKING, Any

import jaxepi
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
    kind = getattr(jaxepi, name) if name in dir(jaxepi) else None
    if not (isinstance(kind, type) and issubclass(kind, Saveable)):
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
