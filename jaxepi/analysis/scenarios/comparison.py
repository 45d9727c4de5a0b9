"""The result of `compare`."""

from typing import TYPE_CHECKING

from jaxepi.errors import check_names
from jaxepi.plotting import plots
from jaxepi.results.base import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Comparison(Result):
    """Scenarios beside their baseline. `comparison["averted"]` is a pandas Series by scenario.

    | Quantity | Meaning |
    |---|---|
    | `cases` | People who passed along the flows in `incidence` by the last time |
    | `averted` | The baseline's cases less the scenario's |
    | `averted_share` | That over the baseline's mean cases |
    | `peak`, `peak_time` | The greatest `prevalence` at an output time, and the first such day |

    A value is the mean over replicates. `to_xarray()` also holds the curves.
    """

    def __getitem__(self, name: str) -> "pd.Series":
        check_names("quantity", [name], self._data["quantity"].values.tolist())
        values = self._data["outcome"].sel(quantity=name, statistic="value")
        return values.to_series().rename(name).copy()

    def table(self) -> "pd.DataFrame":
        """A row for each scenario and quantity: `value`, and `lower` and `upper` if replicated.

        The interval is equal-tailed over the replicates. It is not the error of their mean.
        """
        table = self._data["outcome"].to_dataset("statistic")
        return table.to_dataframe(["scenario", "quantity"])

    def plot(self) -> "Figure":
        """Prevalence and cumulative cases in every scenario."""
        return plots("scenarios").scenarios(self._data, self.settings)

    def __repr__(self) -> str:
        settings = self.settings
        title = f"Comparison of {settings['model']} scenarios"
        if (count := settings["replicates"]) > 1:
            title += f": means of {count:,} replicates"
        values = self._data["outcome"].sel(statistic="value").to_pandas()
        table = values.rename_axis(index=None, columns=None).to_string(float_format=_figure)
        return f"{title}\n{table}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
