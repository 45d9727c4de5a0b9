"""The result of `nowcast`."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxepi.data import calendar
from jaxepi.data.cases import Cases
from jaxepi.inference.predictions.base import Predicted

if TYPE_CHECKING:
    import pandas as pd


class Nowcast(Predicted):
    """What each date's count will be once its reports are in. `nowcast` makes these.

    Arrays have shape `(time,)` or `(group, time)`, over every date, and hold sums over the `window`
    that ends there. `estimate_rt(found, ..., method="renewal")` takes the dates' own counts.
    """

    @property
    def times(self) -> np.ndarray:
        """Every reference date up to `as_of`."""
        return self._data["past"].values.copy()

    @property
    def reported(self) -> np.ndarray:
        """What was known on `as_of`."""
        return self._known()

    @property
    def draws(self) -> np.ndarray:
        """Whole paths, shape `(draw, [group,] time)`. Add them up before taking quantiles."""
        return self._summed(self._whole(len(self.times)))

    def table(self, *, level: float = 0.95) -> "pd.DataFrame":
        """A row for each time, or group and time: `reported`, the median, `lower` and `upper`."""
        table = super().table(level=level)
        table.insert(table.shape[1] - 3, "reported", self.reported.ravel())
        return table

    def _origin(self) -> Any:
        return calendar.read_times("as_of", self.settings["as_of"])[()]

    def _known(self) -> np.ndarray:
        return self._summed(self._data["known"].values)

    def _quantiles(self, levels: np.ndarray) -> np.ndarray:
        count = self._data.sizes["time"]
        recent = self._summed(self._whole(count + self.settings["window"] - 1))[..., -count:]
        found = np.repeat(self._known()[None], len(levels), 0)
        found[..., -count:] = np.quantile(recent, levels, 0)
        return found

    def _whole(self, length: int) -> np.ndarray:
        """Draws of the last dates' own counts. Only those that are still open are stored."""
        draws = self._data["draws"].values
        found = np.repeat(self._data["known"].values[None, ..., -length:], len(draws), 0)
        found[..., -draws.shape[-1] :] = draws
        return found

    def _summed(self, counts: np.ndarray) -> np.ndarray:
        window = self.settings["window"]
        padding = [(0, 0)] * (counts.ndim - 1) + [(window - 1, 0)]
        padded = np.pad(counts, padding, constant_values=np.nan)
        return sliding_window_view(padded, window, -1).sum(-1)

    def _completed(self) -> tuple[Cases, np.ndarray]:
        """The mean counts, and some draws of them on `(group, time, draw)`."""
        few = self._from_xarray(self._data.isel(draw=slice(500)))._whole(len(self.times))
        about = {name: self._data.attrs[name] for name in ("name", "spacing", "dated_by")}
        cases = Cases(few.mean(0), self.times, groups=self.groups, **about)
        return cases, np.moveaxis(few, 0, -1).reshape(-1, len(cases), len(few))
