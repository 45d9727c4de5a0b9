"""The result of `analyze`."""

import json
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.analysis.equilibria import Equilibrium
from jaxepi.errors import check_names
from jaxepi.plotting import plots
from jaxepi.results.base import Result

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure


def state_labels(names: Sequence[str], strata: Mapping[str, Sequence[str]]) -> list[str]:
    """Each compartment with each of its strata, as in `I[child]`."""
    within = [", ".join(labels) for labels in product(*strata.values())]
    return [f"{name}[{labels}]" if labels else name for name in names for labels in within]


class Analysis(Result):
    """What `analyze` found. `analysis["R0"]` is one of the quantities in `table()`.

    | Quantity | Meaning |
    |---|---|
    | `R0` | Cases from one case if nobody had been infected |
    | `R0_periodic` | With `Seasonal` parameters: the threshold over a whole period |
    | `R_effective` | The same in the initial state |
    | `growth_rate`, `doubling_time` | Of the outbreak at first, per day and in days |
    | `herd_immunity_threshold` | The share to make immune, at random |
    | `critical_coverage` | The share to vaccinate, given the efficacy |
    | `final_size` | New infections over the whole outbreak |
    | `peak`, `peak_time` | The most infectious at one time, and the day |

    `to_xarray()` also holds the infectious count (`prevalence`) and `R` over time.
    """

    def __getitem__(self, name: str) -> float:
        check_names("quantity", [name], self._data["quantity"].values.tolist())
        return float(self._data["value"].sel(quantity=name))

    def table(self) -> "pd.DataFrame":
        """The value of each quantity. NaN has its reason in `notes`."""
        return self._data["value"].to_dataframe()

    @property
    def elasticities(self) -> "pd.DataFrame":
        """The percentage change in each column's quantity for 1% more of each row's parameter."""
        return self._frame("elasticity")

    @property
    def next_generation_matrix(self) -> "pd.DataFrame":
        """The new infections in each row's state, from one person put in each column's."""
        return self._frame("next_generation")

    @property
    def equilibria(self) -> dict[str, Equilibrium]:
        """Those found: `"disease-free"`, then `"endemic"`, `"endemic 2"`, by falling prevalence."""
        shape = tuple(map(len, self.settings["strata"].values()))
        names = json.loads(self._data.attrs["compartments"])

        def unpacked(point: Any) -> Equilibrium:
            counts = point["count"].values.reshape(len(names), *shape)
            values = point["eigenvalue_real"].values + 1j * point["eigenvalue_imag"].values
            rest = (point["polynomial"].values, point["leading"].values[()])
            return Equilibrium(dict(zip(names, counts, strict=True)), values, *rest)

        data = self.to_xarray()
        return {str(n): unpacked(data.sel(equilibrium=n)) for n in data["equilibrium"].values}

    @property
    def notes(self) -> list[str]:
        """Why a quantity is missing, and how to read the others."""
        return json.loads(self._data.attrs["notes"])

    def plot(self) -> "Figure":
        """Prevalence and R(t) over the outbreak, the elasticities of R0, and the eigenvalues."""
        return plots("analysis").overview(self._data, self._stability())

    def __repr__(self) -> str:
        tables = (self.table()["value"].rename_axis(None), self._equilibrium_table())
        blocks = [t.to_string(float_format="{:.6g}".format, max_rows=24) for t in tables if t.size]
        blocks.append("\n".join(f"- {note}" for note in self.notes))
        return f"Analysis of {self.settings['model']}\n" + "\n\n".join(filter(None, blocks))

    def _frame(self, name: str) -> "pd.DataFrame":
        return self._data[name].to_pandas().copy().rename_axis(columns=None)

    def _stability(self) -> dict[str, str]:
        words = {-1: "stable", 0: "marginal", 1: "unstable"}
        leading = self._data["leading"].to_series()
        return {name: words.get(np.sign(value), "unknown") for name, value in leading.items()}

    def _equilibrium_table(self) -> "pd.DataFrame":
        """A column for each equilibrium: its counts, then its verdict."""
        table = self._frame("count").T.astype(object)
        if table.size:
            table.loc["leading eigenvalue"] = self._data["leading"].values
            table.loc["stability"] = self._stability()
        return table.rename_axis(index=None, columns=None)


def equilibrium_data(points: Mapping[str, Equilibrium], states: Sequence[str]) -> "xr.Dataset":
    import xarray as xr

    def rows(arrays: Any, length: int = len(states)) -> np.ndarray:
        return np.reshape([np.ravel(array) for array in arrays], (len(points), length))

    found = points.values()
    eigenvalues = rows(point.eigenvalues for point in found)
    variables = dict(
        count=(("equilibrium", "state"), rows(list(point.state.values()) for point in found)),
        eigenvalue_real=(("equilibrium", "mode"), eigenvalues.real),
        eigenvalue_imag=(("equilibrium", "mode"), eigenvalues.imag),
        polynomial=(("equilibrium", "power"), rows((p.polynomial for p in found), len(states) + 1)),
        leading=("equilibrium", np.array([point.leading for point in found], float)),
    )
    powers = np.arange(len(states), -1, -1)
    names = np.array(list(points), str)
    return xr.Dataset(variables, dict(equilibrium=names, state=list(states), power=powers))
