"""What a fit and a posterior share: named quantities, and the series they were fitted to."""

import json
from typing import Any

import numpy as np

from jaxepi.errors import check_names
from jaxepi.inference.problem.model_problem import Setup
from jaxepi.inference.problem.unknowns import Shapes, fill, unpack
from jaxepi.results.base import Result, live

R0_AT_THE_START = "The rates vary with time, and R0 is at their values at the start."


class Estimate(Result):
    _setup: Setup | None = None

    def _live(self) -> Setup:
        return live(self._setup)

    def _about_r0(self) -> list[str]:
        varies = self.settings.get("rates_vary") and "R0" in self._data["quantity"].values
        return [R0_AT_THE_START] * bool(varies)

    def _shapes(self) -> Shapes:
        return tuple((name, tuple(shape)) for name, shape in json.loads(self._data.attrs["shapes"]))

    def _trees(self) -> dict[str, list[str]]:
        return json.loads(self._data.attrs.get("trees", "{}"))

    def _named(self, name: str, variable: str) -> Any:
        """One unknown, whole or by element, from a variable whose last axis is `quantity`."""
        array, names = self._data[variable].values, self._data["quantity"].values.tolist()
        found = unpack(self._shapes(), array)
        found |= dict(zip(names, np.moveaxis(array, -1, 0), strict=True))
        if name in (trees := self._trees()):
            arrays = {slot: np.array(found[slot]) for slot in trees[name]}
            return (
                arrays
                if self._setup is None
                else fill(self._setup.problem.parameters[name], arrays).whole()
            )
        check_names("quantity", [name], [*trees, *found])
        return np.array(found[name])[()]


def labels(setup: Setup, quantities: int) -> dict[str, Any]:
    """The coordinates and attributes of a data set. The series lie end to end on `observation`."""
    names = [one._name for one in setup.observed for _ in one._times]
    coords = dict(
        quantity=setup.quantities[:quantities],
        series=("observation", names),
        time=("observation", np.concatenate([one._times for one in setup.observed])),
    )
    trees = dict(trees=json.dumps(setup.trees())) if setup.trees() else {}
    return dict(coords=coords, attrs=dict(shapes=json.dumps(setup.shapes + setup.derived)) | trees)
