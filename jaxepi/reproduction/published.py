"""The published simulation study of the early-phase estimators: its design and its figures."""

from typing import TYPE_CHECKING, Any

from jaxepi.models.catalogue import seir, sir
from jaxepi.models.schedules import Steps
from jaxepi.reproduction.study import Study, study

if TYPE_CHECKING:
    import pandas as pd

_POPULATION, _INFECTIOUS, _LATENT, _INTERVENTION, _DAYS = 550_000, 4.1, 1.9, 30, 60
_WINDOWS = {"T1": "growth", "T2": "curve", "30": 30, "auto": "auto"}

_COLUMNS = ("median", "bias", "mse", "coverage_90", "coverage_95", "width_90")
_FIGURES: dict[str, dict[str, tuple[float | None, ...]]] = {
    "SIR": {
        "growth T1": (2.055, 0.039, 0.056, 0.736, 0.819, 0.669),
        "growth T2": (2.057, 0.041, 0.054, 0.732, 0.815, 0.638),
        "growth 30": (1.970, -0.028, 0.002, 0.934, 0.946, 0.912),
        "curve T1": (2.000, -0.066, 0.104, 0.738, 0.818, 0.667),
        "curve T2": (1.976, -0.088, 0.108, 0.788, 0.834, 0.912),
        "curve 30": (1.994, -0.015, 0.008, 0.938, 0.948, 0.370),
        "sequential T1": (1.917, -0.134, 0.071, 0.940, 0.982, 0.862),
        "sequential T2": (1.900, -0.177, 0.135, 0.938, 0.979, 1.066),
        "sequential 30": (1.943, -0.132, 0.070, 0.664, 0.749, 0.147),
        "growth T1 poisson": (None, None, None, 0.388, None, None),
        "growth T1 poisson held": (None, None, None, 0.200, None, None),
    },
    "SEIR": {
        "growth T1": (2.835, 0.092, 0.210, 0.898, 0.926, 1.628),
        "growth T2": (2.750, -0.016, 0.187, 0.894, 0.927, 1.627),
        "growth 30": (2.732, -0.026, 0.010, 0.943, 0.962, 0.694),
        "curve T1": (2.889, 0.027, 0.289, 0.881, 0.924, 1.628),
        "curve T2": (2.636, -0.236, 0.403, 0.798, 0.831, 2.011),
        "curve 30": (2.825, 0.045, 0.028, 0.961, 0.965, 0.825),
    },
}


def rerun(replicates: int, resamples: int, key: Any) -> dict[str, Study]:
    """Every published row, and the calibrated method, on SIR and on SEIR outbreaks."""
    designs = dict(
        SIR=(sir(), (0.4865, 0.17), {}, 5),
        SEIR=(seir(), (0.67, 0.13), dict(sigma=1 / _LATENT), 11),
    )
    studies = {}
    for name, (model, betas, latent, seeds) in designs.items():
        periods = dict(infectious_period=_INFECTIOUS, latent_period=_LATENT if latent else None)
        rows = [*_FIGURES[name], "calibrated auto"]
        studies[name] = study(
            model,
            dict(beta=Steps([_INTERVENTION], betas), gamma=1 / _INFECTIOUS, **latent),
            dict(S=_POPULATION - seeds, I=seeds),
            {row: periods | _options(resamples, *row.split()) for row in rows},
            days=_DAYS,
            replicates=replicates,
            key=key,
        )
    return studies


def _options(
    resamples: int, method: str, window: str, scheme: str = "poisson-gamma", held: str = ""
) -> dict[str, Any]:
    own: dict[str, Any] = dict(bootstrap=scheme, resamples=resamples)
    if method not in ("growth", "curve"):
        own = dict(max_r0=4) if method == "sequential" else {}
    return dict(method=method, window=_WINDOWS[window], hold_window=bool(held), **own)


def beside_published(name: str, result: Study) -> "pd.DataFrame":
    """The study's table, with each published figure in a column that begins `published_`."""
    import pandas as pd

    figures = pd.DataFrame.from_dict(_FIGURES[name], "index", float, list(_COLUMNS))
    return result.table().join(figures.add_prefix("published_"))
