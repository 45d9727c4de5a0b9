"""EpiEstim's answers, and the calls that gave them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

_FLU = "flu_pennsylvania_2009"
_GIVEN = (
    *("smallpox_kosovo_1972", "flu_baltimore_1918", _FLU),
    *("sars_hong_kong_2003", "measles_hagelloch_1861"),
)


@dataclass(frozen=True)
class Reference:
    name: str
    series: str
    window: int = 7
    mean_and_sd: tuple[float, float] | None = None
    method: str = "cori"
    column: str = "cases"
    imported: str | None = None

    def check(self, table, folder):
        """Every figure of EpiEstim's to 1e-8, and no estimate where it has none."""
        wanted = pd.read_csv(folder / "reference" / f"epiestim_{self.name}.csv")
        wanted = wanted.rename(columns=dict(mean="value"))
        assert (wanted["t_end"] - wanted["t_start"] + 1 == self.window).all()
        rows, figures = wanted["t_end"] - 1, list(wanted.columns[2:])
        found = table[figures].to_numpy(float)
        np.testing.assert_allclose(found[rows], wanted[figures], rtol=1e-8, atol=0, equal_nan=True)
        assert np.isnan(np.delete(found, rows, axis=0)).all()


REFERENCES = [
    *(Reference(f"nonparametric_{name}", name) for name in _GIVEN),
    Reference(f"parametric_{_FLU}", _FLU, mean_and_sd=(2.6, 1.5)),
    Reference("window1_mpox_brazil_weekly", "mpox_brazil_2022_weekly", 1, (1.5 * 7, 0.8 * 7)),
    Reference(
        "imported_mers_saudi_2014_15",
        "mers_saudi_2014_15",
        57,
        (6.8, 4.1),
        column="local",
        imported="imported",
    ),
    Reference(f"wallinga_teunis_{_FLU}_weekly", _FLU, method="wallinga-teunis"),
    Reference(f"wallinga_teunis_{_FLU}_daily", _FLU, 1, method="wallinga-teunis"),
]
