"""Lay a posterior's draws out as one data set, and check its residuals."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.inference.mcmc.joint import Evaluated
from jaxepi.inference.problem.checking import check_residuals
from jaxepi.inference.problem.derived import derived_quantities
from jaxepi.inference.problem.estimate import attributes, observations
from jaxepi.inference.problem.setup import Setup
from jaxepi.inference.problem.unknowns import Shapes, element_names, unpack
from jaxepi.observation import misfit
from jaxepi.runtime.batching import replicate_count

if TYPE_CHECKING:
    import xarray as xr


def gathered(
    setup: Setup,
    before: Evaluated,
    after: Evaluated,
    statistics: Mapping[str, np.ndarray],
    random: np.random.Generator,
    residuals: np.ndarray | None = None,
) -> "xr.Dataset":
    """`statistics` have shape `(chain, draw)`."""
    import xarray as xr

    (rows, first, _), lead = before.vectors.shape, statistics["lp"].shape
    shapes, names, values = _reported(setup, np.concatenate([before.vectors, after.vectors], 1))
    observed, series = setup.data(rows), ("group", "observation")
    variables: dict[str, Any] = dict(
        value=(("chain", "draw", "quantity"), values[first:].reshape(*lead, -1)),
        prior_value=(("prior_draw", "quantity"), values[:first]),
        observed=(series, observed),
    )
    for kind in ("expected", "predicted", "log_likelihood"):
        draws = getattr(after.predictive, kind).swapaxes(0, 1)
        variables[kind] = (("chain", "draw", *series), draws.reshape(*lead, *observed.shape))
    for kind in ("expected", "predicted"):
        draws = getattr(before.predictive, kind).swapaxes(0, 1)
        variables[f"prior_{kind}"] = (("prior_draw", *series), draws)
    variables |= {name: (("chain", "draw"), x) for name, x in statistics.items()}
    means = after.predictive.expected.mean(1)
    if residuals is None:
        draws = after.predictive.predicted
        residuals = misfit.from_draws(setup.observed, observed, means, draws, random)
    variables["residual"] = (series, residuals)
    variables["misfit"] = ("group", check_residuals(setup, "likelihood", residuals, means, 0))
    coords = dict(quantity=names, group=setup.dataset_labels(rows)) | observations(setup)
    data = xr.Dataset(variables, coords, attributes(setup, shapes))
    return data if replicate_count(setup.problem) else data.isel(group=0, drop=True)


def _reported(setup: Setup, vectors: np.ndarray) -> tuple[Shapes, list[str], np.ndarray]:
    """The quantities' shapes and names, and a row of them for each draw.

    Whatever differs among groups has the group as its first axis.
    """
    derived = [derived_quantities(setup.dataset(row), x) for row, x in enumerate(vectors)]
    width = max(x.shape[1] for x in derived)  # A group whose R0 is never finite has none.
    derived = [
        np.pad(x, ((0, 0), (0, width - x.shape[1])), constant_values=np.nan) for x in derived
    ]
    whole, shapes = np.concatenate([vectors, derived], axis=2), setup.shapes + setup.derived
    shapes += (("R0", ()),) * (whole.shape[2] == len(setup.quantities))
    labels, found = setup.axis_labels(), {}
    for name, draws in unpack(shapes, whole).items():
        differs = name in setup.own or not np.array_equal(draws[1:], draws[:-1], equal_nan=True)
        if name in setup.hidden:
            continue
        if replicate_count(setup.problem) and differs:
            inner = labels.get(name) or map(range, draws.shape[2:])
            labels[name] = [setup.dataset_labels(len(draws)), *inner]
            found[name] = draws.swapaxes(0, 1)
        else:
            found[name] = draws[0]
    shapes = tuple((name, draws.shape[1:]) for name, draws in found.items())
    values = np.column_stack([draws.reshape(len(draws), -1) for draws in found.values()])
    return shapes, element_names(shapes, labels), values
