"""Summaries and convergence checks of Markov chains, on arrays of shape `(chain, draw)`.

R-hat and effective sizes are the rank-normalised, split-chain ones of Vehtari et al. (2021).
BlackJAX gives the same numbers, but first compiles for some seconds for each shape of draws.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxepi.errors import check_level, listed
from jaxepi.results.base import tails

if TYPE_CHECKING:
    import pandas as pd

MOST_RHAT, GRAVE_RHAT = 1.01, 1.05
LEAST_ESS = 400


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, which, ties = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[which].reshape(draws.shape)


def _uninformative(draws: np.ndarray) -> bool:
    return draws.shape[1] < 4 or not np.isfinite(draws).all() or draws.min() == draws.max()


def rhat(draws: np.ndarray) -> float:
    """The worse of the values for location and for scale. NaN if all draws are the same."""
    from numpyro.diagnostics import gelman_rubin

    if _uninformative(draws):
        return np.nan
    both = (draws, np.abs(draws - np.median(draws)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.fmax(*(gelman_rubin(_normal_scores(_halves(x))) for x in both)))


def _ess(halves: np.ndarray) -> float:
    from numpyro.diagnostics import effective_sample_size

    if _uninformative(halves):
        return np.nan
    if (np.ptp(halves, axis=1) == 0).any():  # A stuck chain has no autocorrelation to measure.
        halves = halves + 1e-9 * (np.arange(halves.shape[1]) == 0)
    size, most = float(effective_sample_size(halves)), halves.size * np.log10(halves.size)
    return min(size, most) if size > 0 else most  # Strongly alternating draws overflow it.


def bulk_ess(draws: np.ndarray) -> float:
    return np.nan if _uninformative(draws) else _ess(_normal_scores(_halves(draws)))


def tail_ess(draws: np.ndarray) -> float:
    if _uninformative(draws):
        return np.nan
    cuts = np.quantile(draws, [0.05, 0.95])
    return float(np.fmin.reduce([_ess(_halves(draws <= cut).astype(float)) for cut in cuts]))


def summary(draws: Mapping[str, np.ndarray], level: float) -> "pd.DataFrame":
    """A row for each quantity: the mean as `value`, an equal-tailed interval, and the checks."""
    import pandas as pd

    check_level(level)

    def row(x: np.ndarray) -> dict[str, float]:
        lower, upper = np.quantile(x, tails(level))
        moments = dict(value=x.mean(), lower=lower, upper=upper, sd=x.std(ddof=1))
        return moments | dict(ess=bulk_ess(x), tail_ess=tail_ess(x), rhat=rhat(x))

    rows = [row(np.asarray(x, float)) for x in draws.values()]
    columns = ["value", "lower", "upper", "sd", "ess", "tail_ess", "rhat"]
    return pd.DataFrame(rows, pd.Index(list(draws), name="quantity"), columns)


class Doubt(NamedTuple):
    """A reason to sample further. If it is `grave`, the draws are of no use as they are."""

    finding: str
    advice: str
    grave: bool = False

    def __str__(self) -> str:
        return f"{self.finding} {self.advice}"


def doubts_of(draws: Mapping[str, np.ndarray]) -> list[Doubt]:
    """Of chains that disagree, and of too few effective draws."""

    def named(values: "pd.Series", form: str) -> str:
        return listed((f"{name} ({value:{form}})" for name, value in values.items()), 6)

    table, doubts = summary(draws, 0.95), []
    if len(apart := table["rhat"][table["rhat"] > MOST_RHAT]):
        finding = (
            f"The chains have not converged: R-hat is above {MOST_RHAT} for {named(apart, '.3f')}."
        )
        advice = "Raise `warmup` and `draws`, and look at the traces."
        doubts.append(Doubt(finding, advice, apart.max() > GRAVE_RHAT))
    sizes = table[["ess", "tail_ess"]].min(axis=1)
    if len(few := sizes[sizes < LEAST_ESS]):
        finding = (
            f"There are fewer than {LEAST_ESS} effective draws of {named(few, '.0f')}, so "
            "intervals are rough."
        )
        doubts.append(Doubt(finding, "Raise `draws`."))
    return doubts


def to_arviz(
    groups: Mapping[str, Mapping[str, np.ndarray]],
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Any:
    """`InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x.

    Args:
        groups: ArviZ's groups (`posterior`, `sample_stats`, `observed_data`, ...) by name.
        dims: For each variable, the names of its axes after `(chain, draw)`.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.x on import.
        import arviz

    names: Any = dict(dims={k: list(v) for k, v in (dims or {}).items()}, coords=dict(coords or {}))
    data: Any = {group: dict(values) for group, values in groups.items() if values}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**data, **names)
    return arviz.from_dict(data, **names)
