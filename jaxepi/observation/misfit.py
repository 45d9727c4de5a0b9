"""Whether residuals look like the noise. Arrays have shape `(dataset, time)`; NaN is left out.

Residuals are normal scores (Dunn & Smyth 1996), so that the checks hold for small counts too.
"""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxepi.data import calendar
from jaxepi.observation.noise import FromFunction, has_variance, is_survey
from jaxepi.observation.observed import Observed

CHANCE = 0.05  # That a right model fails one of a fit's checks, at most.
_FEWEST = 8
_POWERS = (0.25, 0.5, 1, 2)  # Of the count, for a variance that grows.
_RESOLVED = 1e-3  # Errors below this share of the largest value are the solver's, or rounding.
_FREE_NOISE = "noise=NegativeBinomial(dispersion), with the dispersion unknown"
_SUMMED = (
    "its residuals come in runs, as errors in running totals add up. Fit the new cases instead, "
    "with `incidence`"
)


class Check(NamedTuple):
    chances: np.ndarray  # For each data set, of so bad a result if the model is right.
    fault: str


def normal_scores(
    one: Observed, values: np.ndarray, means: np.ndarray, scatters: np.ndarray
) -> np.ndarray:
    """From each value's variance or, where that is not enough, its rank among draws."""
    assert one._noise is not None
    with np.errstate(divide="ignore", invalid="ignore"):
        if not has_variance(one._noise, one._below):
            return from_ranks(one, values, means, scatters)
        if not one._noise.discrete:
            return (values - means) / np.sqrt(scatters)
        below, upto = (_up_to(count, means, scatters) for count in (values - 1, values))
    shares = tie_breaker(values).random(values.shape)
    return from_ranks(one, values, means, below + shares * (upto - below))


def tie_breaker(values: np.ndarray) -> np.random.Generator:
    """One seed for all data would break ties alike in each, and bias the checks of small counts."""
    return np.random.default_rng(zlib.crc32(np.nan_to_num(values).tobytes()))


def from_ranks(
    one: Observed, values: np.ndarray, means: np.ndarray, ranks: np.ndarray
) -> np.ndarray:
    """A zero where nothing is expected would have a score that is all chance."""
    idle = (values == 0) & (means < 0.05) & bool(one._noise and one._noise.discrete)
    scores = special.ndtri(np.clip(ranks, 1e-12, 1 - 1e-12))
    return np.where(idle | np.isnan(values + means), np.nan, scores)


def from_draws(
    observed: Sequence[Observed],
    values: np.ndarray,
    means: np.ndarray,
    draws: np.ndarray,
    random: np.random.Generator,
) -> np.ndarray:
    """Of all the series end to end, from each value's rank on `(dataset, draw, observation)`."""
    ties = random.random(values.shape) * (1 + (draws == values[:, None]).sum(1))
    ranks = ((draws < values[:, None]).sum(1) + ties) / (draws.shape[1] + 1)
    ends = np.cumsum([len(one._times) for one in observed])[:-1]
    parts = zip(observed, *(np.split(x, ends, 1) for x in (values, means, ranks)), strict=True)
    return np.column_stack([from_ranks(*part) for part in parts])


def _up_to(count: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The negative binomial, Poisson or binomial with these moments."""
    mean = np.maximum(mean, 1e-15)
    ratio, found = variance / mean, np.zeros(count.shape)
    size, known = mean / abs(ratio - 1), count >= 0
    wide, narrow = known & (ratio > 1 + 1e-6), known & (ratio < 1 - 1e-6)
    even = known & ~wide & ~narrow
    found[wide] = special.betainc(size[wide], count[wide] + 1, 1 / ratio[wide])
    found[even] = special.gammaincc(count[even] + 1, mean[even])
    missed = np.maximum(size - count, 1e-9)[narrow]
    found[narrow] = special.betainc(missed, count[narrow] + 1, ratio[narrow])
    return found


def checks(
    one: Observed,
    values: np.ndarray,
    means: np.ndarray,
    residuals: np.ndarray,
    spent: np.ndarray,
    remedy: str,
    explained: np.ndarray | None = None,
) -> list[Check]:
    """The intervals of least squares allow for any variance, so it is checked only for runs.

    Args:
        spent: The share of the residuals' freedom that the unknowns took.
        remedy: For residuals that come in runs.
        explained: For least squares, the data sets whose runs its intervals allow for.
    """
    seen = ~np.isnan(residuals)
    count, scores = seen.sum(1), np.where(seen, residuals, 0)
    means, errors = np.where(seen, abs(means), 0), np.where(seen, values - means, 0)
    whole = (np.where(seen, values, 0) % 1 == 0).all(1)
    least = np.where(whole, 0.5 * count**0.5, _RESOLVED * means.max(1))
    judged = (count >= _FEWEST) & (np.sqrt((errors**2).sum(1)) > least)
    runs = f"its residuals come in runs, so the model misses its shape. {remedy}, or add what "
    runs += "the model lacks, such as a delay"
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        order = np.argsort(~seen, axis=1, kind="stable")
        values, packed = (np.take_along_axis(x, order, 1) for x in (values, scores))
        products = packed[:, 1:] * packed[:, :-1]
        if explained is not None:
            chances = special.ndtr(-products.sum(1) / np.sqrt((products**2).sum(1)))
            return [Check(np.where(judged & ~explained & ~np.isnan(chances), chances, 1), runs)]
        correlation = products.sum(1) / (scores**2).sum(1)
        chances = special.ndtr(-correlation * (count + 2) / np.sqrt(count))
        if one._kind == "cumulative":
            # Whole totals that never fall are sums of counts, however few there are to show it.
            summed = whole & ~(np.diff(values) < 0).any(1) & (correlation > -0.2)
            chances, runs = np.where(summed, 0, chances), _SUMMED
        kind = "its" if isinstance(one._noise, FromFunction) else type(one._noise).__name__
        allows = f"more than {kind} noise allows. Give it"
        grown = _FREE_NOISE if whole.all() else "a noise that grows"
        grown = _wider(one) if is_survey(one._noise) else grown
        found = [
            Check(_excess(scores, count * (1 - spent)), f"it varies {allows} {_wider(one)}"),
            Check(
                _growing(scores, seen, means),
                f"its variance grows with the count, {allows} {grown}",
            ),
            Check(chances, runs),
        ]
        if one._weekday is None and one._kind != "cumulative" and (one._gaps() == 1).any():
            fault = "its residuals follow the days of the week. Give it weekday=True"
            found.append(Check(_by_weekday(one, scores, seen), fault))
    return [Check(np.where(judged & ~np.isnan(x), x, 1), fault) for x, fault in found]


def _wider(one: Observed) -> str:
    kind = type(one._noise).__name__
    if is_survey(one._noise) and kind in ("Binomial", "Multinomial"):
        wider = "BetaBinomial" if kind == "Binomial" else "DirichletMultinomial"
        return f"noise={wider}(tested, concentration), with the concentration unknown"
    if kind in ("Poisson", "Binomial"):
        return _FREE_NOISE
    setting = getattr(one._noise, "_scatter", None) or "scale"
    return f"an unknown {setting} or, if it has one, a noise with heavier tails"


def _excess(scores: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    return special.chdtrc(np.maximum(freedom, 1), (scores**2).sum(1))


def _growing(scores: np.ndarray, seen: np.ndarray, means: np.ndarray) -> np.ndarray:
    """From the mean ratio of likelihoods, of variances that grow to one that does not.

    Markov's inequality bounds the p-value by its inverse. On simulated fits the p-value is under a
    fifth of that.
    """
    logs = np.log(means / means.max(1, keepdims=True) + 0.01)
    logs = np.where(seen, logs - (logs * seen).sum(1, keepdims=True) / seen.sum(1)[:, None], 0)
    squares = scores**2
    ratios = [(squares.sum(1) / (squares * np.exp(-power * logs)).sum(1)) for power in _POWERS]
    return np.minimum(0.2 / np.mean(np.array(ratios) ** (seen.sum(1) / 2), 0), 1)


def _by_weekday(one: Observed, scores: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """An analysis of variance."""
    origin = one._times[0] if calendar.is_date(one._times) else None
    days = np.floor(calendar.days_since(origin, one._times))[:, None] % 7 == np.arange(7)
    sizes, total = seen @ days.astype(float), scores.sum(1) ** 2 / seen.sum(1)
    between = ((scores @ days) ** 2 / np.maximum(sizes, 1)).sum(1) - total
    kinds, chances = (sizes > 0).sum(1), np.ones(len(scores))
    if (enough := seen.sum(1) >= 21).any():
        share = np.clip(between / ((scores**2).sum(1) - total), 0, 1)
        chances = special.betainc((seen.sum(1) - kinds) / 2, (kinds - 1) / 2, 1 - share)
    return np.where(enough, chances, 1)
