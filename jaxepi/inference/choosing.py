"""Choose among models of the same data."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import InputError, listed, warn
from jaxepi.inference.augmentation.reconstruction import Reconstruction
from jaxepi.inference.estimate import Estimate
from jaxepi.results import diagnostics

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHAPE = 0.7
_MOST_ERROR = 1.0  # Of a log likelihood. It moves AIC as much as one more unknown does.


def compare_models(results: Mapping[str, Any]) -> "pd.DataFrame":
    """Rank fits by AIC, and posteriors by leave-one-out through ArviZ (Vehtari et al. 2017).

    Both estimate minus twice the log probability of new data like these, so lower is better. They
    judge how a model fills in a value that is left out, not how it forecasts. Reconstructions are
    ranked by minus twice their log `evidence`, so that a weight is a model's posterior probability.

    Args:
        results: Fits, posteriors or reconstructions of the same data, by name. Least squares
            counts as Gaussian noise. A batch of fits is summed over its data sets.

    Returns:
        A row for each, best first: the `criterion`, its `value`, the effective number of
        `unknowns`, the `difference` from the best, its `error`, Akaike's `weight`, and whether the
        criterion is `reliable`. Between posteriors the error is that of sampling the data. For a
        filter or a reconstruction it is that of Monte Carlo, and otherwise there is none.
    """
    import pandas as pd

    given = results.values() if isinstance(results, Mapping) else ()
    outbreaks = bool(given) and all(isinstance(x, Reconstruction) for x in given)
    fitted = (isinstance(x, Estimate) and {"value", "observed"} <= set(x._data) for x in given)
    if not given or not (outbreaks or all(fitted)):
        raise InputError(
            "`results` must map names to fits or posteriors, as in dict(sir=a, seir=b), or else to "
            "reconstructions alone."
        )
    first, values = next(iter(results)), {n: _values(x) for n, x in results.items()}
    for name, own in values.items():
        if not np.array_equal(own, values[first]):
            raise InputError(
                f"{name!r} and {first!r} were fitted to different values ({own.size} and "
                f"{values[first].size}), so their criteria do not compare. Give both the same "
                "series in the same order, and a `start` before them all."
            )
    criteria = {name: _loo if "chain" in x._data.dims else _aic for name, x in results.items()}
    rows = {name: (_evidence if outbreaks else criteria[name])(x) for name, x in results.items()}
    terms = {name: row.pop("terms", np.nan) for name, row in rows.items()}
    table = pd.DataFrame.from_dict(rows, "index").sort_values("value").rename_axis("model")
    difference = table["value"] - table["value"].min()
    best, chance = table.index[0], table.pop("chance").to_numpy()
    errors = [np.std(terms[name] - terms[best]) * values[first].size ** 0.5 for name in table.index]
    between = np.hypot(chance, chance[0])
    weights = np.exp(-difference / 2)
    if len(doubtful := table.index[~table["reliable"]]):
        warn(
            f"The criterion is unreliable for {listed(map(repr, doubtful))}: a fit did not "
            "converge, its filters were too noisy, Laplace's draws failed their check, or single "
            "values sway a posterior too much for leave-one-out. A noise with heavier tails often "
            "fixes the last."
        )
    return table.drop(columns="reliable").assign(
        difference=difference,
        error=np.where(between > 0, between * (table.index != best), errors),
        weight=weights / weights.sum(),
        reliable=table["reliable"],
    )


def _values(result: Estimate) -> np.ndarray:
    if isinstance(result, Reconstruction):
        settings, known = result.settings, []
        for about, dated in zip(
            settings["events"].values(), result._data["dated"].values, strict=True
        ):
            kind = about.get("total"), about.get("missing"), about.get("reporting") is None
            known += [*kind, *dated] * (about["dated"] != "none" or kind[0] is not None)
        return np.array([*known, settings["final_size"], settings["finished"]], object)
    observed = result._data["observed"].values
    return observed[~np.isnan(observed)]


def _evidence(outbreak: Reconstruction) -> dict[str, Any]:
    (value, error), unknowns = outbreak.evidence().values(), len(outbreak.settings["priors"])
    numbers = dict(value=-2 * value, unknowns=float(unknowns), reliable=error <= _MOST_ERROR / 2)
    return dict(criterion="evidence") | numbers | dict(chance=2 * error)


def _aic(fit: Any) -> dict[str, Any]:
    data, loss = fit._data, fit.settings["loss"]
    seen = data["observed"].notnull()
    free = sum(np.prod(shape) for name, shape in fit._shapes() if name in fit.settings["free"])
    unknowns, deviance = data.get("unknowns", free + 0 * data["loss"]), 2 * data["loss"]
    if loss != "likelihood":
        count, unknowns = seen.sum("observation"), unknowns + 1
        deviance = count * (np.log(2 * np.pi * data["loss"] / count) + 1)
    if loss == "pearson":
        deviance += np.log(data["fitted"].where(seen, 1).clip(1e-15)).sum("observation")
    value = float((deviance + 2 * unknowns).sum(skipna=False))
    errors = np.array(data.get("error", 0))
    reliable = bool(np.all(fit.converged & (errors <= _MOST_ERROR)))
    numbers = dict(value=value, unknowns=float(unknowns.sum()), reliable=reliable)
    return dict(criterion="AIC") | numbers | dict(chance=2 * np.linalg.norm(errors))


def _loo(posterior: Any) -> dict[str, Any]:
    terms = posterior._log_likelihood()[..., posterior._data["observed"].notnull().values]
    groups = dict(posterior=dict(lp=posterior._data["lp"].values), log_likelihood=dict(all=terms))
    data = diagnostics.to_arviz(groups)
    with warnings.catch_warnings(action="ignore"):
        import arviz

        found = arviz.loo(data, pointwise=True)
    each, spent = (found.loo_i, found.p_loo) if hasattr(found, "loo_i") else (found.elpd_i, found.p)
    each, steady = -2 * np.asarray(each), terms.std((0, 1)) < 1e-6
    reliable = (steady | (np.asarray(found.pareto_k) <= _MOST_SHAPE)).all()
    reliable &= posterior.settings.get("resampled", True)
    numbers = dict(value=float(each.sum()), unknowns=float(spent), reliable=bool(reliable))
    return dict(criterion="LOO") | numbers | dict(terms=each, chance=0.0)
