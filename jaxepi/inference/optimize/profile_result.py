"""The result of `Fit.profile`."""

from typing import TYPE_CHECKING

from jaxepi.plotting import plots
from jaxepi.results.base import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Profile(Result):
    """The best fit at each of many values of one unknown (Venzon & Moolgavkar 1988).

    The `deviance` is twice the fall in the log likelihood or, for least squares, the rise in the
    loss on the same scale. The interval holds the values whose deviance is below the cut-off.
    """

    @property
    def interval(self) -> tuple[float, float]:
        """Its limits. An end that the data leave open is the unknown's bound, which may be inf."""
        return self._data["lower"].item(), self._data["upper"].item()

    def table(self) -> "pd.DataFrame":
        """A row for each value, with its deviance and the other quantities as they are refitted."""
        table = self._data["value"].to_pandas().rename_axis(columns=None)
        table = table.assign(deviance=self._data["deviance"].values)
        return table.set_index(self.settings["name"])

    def plot(self) -> "Figure":
        """The deviance over the values, with the cut-off and the interval."""
        return plots("fit").profile(self.table(), self._data["cutoff"].item(), self.interval)

    def __repr__(self) -> str:
        settings, (lower, upper) = self.settings, self.interval
        return (
            f"Profile of {settings['name']} at {self._data.sizes['point']} values: the "
            f"{100 * settings['level']:.4g}% interval is {lower:.5g} to {upper:.5g}"
        )
