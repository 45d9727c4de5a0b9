"""The result of `study`."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import check_count
from jaxepi.plotting import plots
from jaxepi.results.base import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Split = int | Sequence[int] | None


class Study(Result):
    """How estimators fared on simulated outbreaks.

    `to_xarray()` holds every series' counts, estimates, intervals and windows. Each method takes
    `split`, the window lengths at which to divide an estimator's series: `split=20` gives those
    with a window of at most 20 rows, and the rest.
    """

    def __init__(
        self,
        counts: np.ndarray,
        found: Mapping[str, tuple[np.ndarray, np.ndarray]],
        settings: Mapping[str, Any],
        warnings: Sequence[str],
    ) -> None:
        import xarray as xr

        numbers, windows = map(np.stack, zip(*found.values(), strict=True))
        each = ("estimator", "replicate")
        variables = dict(
            counts=(("replicate", "time"), counts),
            value=(each, numbers[..., 0]),
            lower=((*each, "level"), numbers[..., 1::2]),
            upper=((*each, "level"), numbers[..., 2::2]),
            window=(each, windows),
        )
        coords = dict(
            estimator=list(found), level=settings["levels"], time=np.arange(counts.shape[1])
        )
        super().__init__(xr.Dataset(variables, coords), settings, warnings)

    @property
    def truth(self) -> float:
        """What the estimators should find."""
        return self.settings["truth"]

    def table(self, *, split: Split = None) -> "pd.DataFrame":
        """For each estimator: how many `series` it estimated, their quartiles, `bias` and `mse`.

        Each level adds columns such as `coverage_95`, the share of intervals that hold the truth;
        `error_95`, its Monte Carlo standard error; and `width_95`, the mean width.
        """
        import pandas as pd

        rows, truth = {}, self.truth
        for label, index, chosen in self._parts(split):
            part = self._data.isel(estimator=index, replicate=chosen)
            values = pd.Series(part["value"].values)
            row = dict(series=len(values), q25=values.quantile(0.25), median=values.quantile(0.5))
            row |= dict(q75=values.quantile(0.75), bias=values.mean() - truth)
            row["mse"] = ((values - truth) ** 2).mean()
            for level in part["level"].values:
                lower, upper = (
                    pd.Series(part[x].sel(level=level).values) for x in ("lower", "upper")
                )
                holds = ((lower <= truth) & (truth <= upper))[lower.notna() & upper.notna()]
                share, name = holds.mean(), f"{100 * level:g}"
                row[f"coverage_{name}"] = share
                row[f"error_{name}"] = np.sqrt(share * (1 - share) / max(len(holds), 1))
                row[f"width_{name}"] = (upper - lower).mean()
            rows[label] = row
        return _frame(rows, split)

    def correlation(self, *, split: Split = None) -> "pd.DataFrame":
        """Pearson's correlation of each pair of estimators. `split` goes by the row's windows."""
        values = self._data["value"].to_pandas().T
        values = values.where(np.isfinite(values))
        rows = {
            label: values.iloc[chosen].corr().iloc[index].to_dict()
            for label, index, chosen in self._parts(split)
        }
        return _frame(rows, split)

    def plot(self, *, split: Split = None) -> "Figure":
        """Box plots of the estimates, beside the coverage of the intervals."""
        values = [
            self._data["value"].values[index, chosen] for _, index, chosen in self._parts(split)
        ]
        return plots("study").boxes(
            self.table(split=split), values, self.truth, self.settings["levels"]
        )

    def __repr__(self) -> str:
        outbreaks = "{replicates:,} {model} outbreaks".format(**self.settings)
        title = f"Study of {outbreaks}; the truth is {self.truth:.4g}"
        return f"{title}\n{self.table().to_string(float_format='{:.3f}'.format)}"

    def _parts(self, split: Split) -> Iterator[tuple[Any, int, np.ndarray]]:
        """The label, the estimator's place and the series of each row that has any."""
        edges = [] if split is None else sorted(set(np.ravel(split).tolist()))
        for edge in edges:
            check_count("split", edge)
        for index, name in enumerate(self._data["estimator"].values.tolist()):
            sound, windows = (
                np.isfinite(self._data["value"].values[index]),
                self._data["window"].values[index],
            )
            if split is None:
                yield name, index, np.flatnonzero(sound)
                continue
            for low, high in pairwise([0, *edges, np.inf]):
                span = (
                    f"over {low}"
                    if high == np.inf
                    else f"{low + 1} to {high}"
                    if low
                    else f"up to {high}"
                )
                if (chosen := np.flatnonzero(sound & (windows > low) & (windows <= high))).size:
                    yield (name, span), index, chosen


def _frame(rows: Mapping[Any, Mapping[str, Any]], split: Split) -> "pd.DataFrame":
    import pandas as pd

    if split is None:
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="estimator"))
    index = pd.MultiIndex.from_tuples(list(rows), names=["estimator", "window"])
    return pd.DataFrame(list(rows.values()), index)
