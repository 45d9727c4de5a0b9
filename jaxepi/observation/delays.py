"""A delay in each of its forms, as the probabilities of whole days. It needs no JAX.

Both ends are censored: the first event falls anywhere within its day, and only the day of the
second is known. So a delay of x days is shared between the two nearest lags.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxepi.data import calendar
from jaxepi.errors import InputError, checked_number
from jaxepi.observation.line_lists import DelayEstimate, estimated, pairs_of

_NEGLECTED_TAIL = 1e-15
_LONGEST = 100_000  # Lags; a longer tail comes only from a mistaken sd.
_ROUNDING = 0.01  # Published probabilities are rounded, so their sum may miss 1 by this much.
_LENGTHS = (64, 512, 4096)  # Tried in turn for a distribution.
_PANELS = 32
TAIL = 1e-7  # What is cut from a distribution, and from any delay in a fit.


@dataclass(frozen=True, eq=False)
class Delay:
    """A gamma-distributed time from an event to its report.

    Args:
        mean: In days. For `Observed`, it may be a `Free` or a prior.
        sd: Its standard deviation in days, likewise.
    """

    mean: Any
    sd: Any

    @staticmethod
    def from_dates(
        first: ArrayLike,
        second: ArrayLike,
        *,
        as_of: calendar.Time | None = None,
        level: float = 0.95,
    ) -> DelayEstimate:
        """Estimate a delay from a line list, by maximum likelihood with profile intervals.

        It allows for both events being known only to the day, and for the long delays of recent
        cases not having ended yet (Park et al. 2024; Charniga et al. 2024). It warns if the delays
        do not look like a gamma's.

        Args:
            first: Each case's first event, such as its onset, shape `(case,)`: dates, text or day
                numbers. Two pandas columns are matched by their labels.
            second: Its second event, such as its report. A row that lacks a date is left out.
            as_of: The last day whose second events are all in the list. Later ones are left out.
                The default is the latest date in the list.
            level: The level of the intervals.

        Raises:
            InputError: If a delay is negative, or the list is too young to bound the delay.
        """
        return estimated(pairs_of(first, second, as_of), gamma_lags, level)

    def probabilities(self) -> np.ndarray:
        """Of a report 0, 1, 2, ... days after the event's own day, shape `(lag,)`."""
        mean, sd = (
            checked_number(name, calendar.in_days(name, value), "a delay in days, above 0")
            for name, value in vars(self).items()
        )
        return gamma_lags(mean, sd)


def gamma_lags(mean: float, sd: float, days: int | None = None) -> np.ndarray:
    """In closed form, for a gamma variate X: the first `days` lags, or all that matter."""
    shape, scale = (mean / sd) ** 2, sd**2 / mean
    reach = scale * special.gammainccinv(shape + 1, _NEGLECTED_TAIL)
    x = np.arange(-1.0, (days or math.ceil(min(reach, _LONGEST)) + 2) + 1)
    z = np.maximum(x, 0) / scale
    # The second difference of either E(x - X)+ or E(X - x)+ is the answer. Each is taken on
    # the side where it is small, so that the tails keep their digits.
    short = x * special.gammainc(shape, z) - mean * special.gammainc(shape + 1, z)
    excess = mean * special.gammaincc(shape + 1, z) - x * special.gammaincc(shape, z)
    return np.maximum(np.where(x[2:] < mean + 1, np.diff(short, 2), np.diff(excess, 2)), 0)


def density_lags(
    log_density: Callable[[np.ndarray], Any], days: int, xp: Any = np, panels: int = 1
) -> Any:
    """By Gauss-Legendre quadrature in `panels` parts of each day. They are not normalised."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    within = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).reshape(-1, 1)
    # A density may be infinite at zero, so the first day's nodes crowd toward it.
    power = np.where(np.arange(days) == 0, 3, 1)
    weights = np.tile(weights, panels)[:, None] / (2 * panels) * power * within ** (power - 1)
    late = within**power
    masses = weights * xp.exp(log_density(np.arange(days) + late))
    return xp.pad((masses * (1 - late)).sum(0), (0, 1)) + xp.pad((masses * late).sum(0), (1, 0))


def is_distribution(value: object) -> bool:
    return any(hasattr(value, name) for name in ("logpdf", "logpmf", "log_prob"))


def lags_of(what: str, delay: Any) -> np.ndarray:
    """`delay` is a `Delay`, a SciPy or NumPyro distribution, or daily probabilities."""
    if isinstance(delay, Delay | DelayEstimate):
        return trimmed(delay.probabilities())
    if not is_distribution(delay):
        return _checked(what, delay)
    for days in _LENGTHS:
        try:
            lags = _first_lags(delay, days)
        except (TypeError, ValueError):
            raise InputError(
                f"The {what} must be one distribution with its parameters, such as "
                "scipy.stats.gamma(3, scale=2)."
            ) from None
        if lags.sum() > 0.5 and lags[days // 2 :].sum() < TAIL:
            break
    if not abs(lags.sum() - 1) < _ROUNDING:
        raise InputError(
            f"Only {lags.sum():.1%} of the {what}'s distribution lies from 0 to {days:,} days. "
            "Give one in days that cannot be negative, such as a gamma or a log-normal."
        )
    return trimmed(lags)


def trimmed(lags: np.ndarray, tail: float = TAIL) -> np.ndarray:
    kept = lags[np.cumsum(lags[::-1])[::-1] > tail]
    return kept / kept.sum()


def _first_lags(law: Any, days: int) -> np.ndarray:
    log_density = getattr(law, "logpdf", None)
    if hasattr(law, "log_prob"):
        from jaxepi.random.densities import prior_on
        from jaxepi.runtime.tracing import outside_trace

        if law.shape():
            raise ValueError

        def log_density(points: np.ndarray) -> np.ndarray:
            return outside_trace(prior_on, points, law)

        if law.support.is_discrete:
            return np.exp(log_density(np.arange(days, dtype=float)))
    elif "discrete" in str(type(law).__mro__).lower():
        return np.exp(law.logpmf(np.arange(days)))
    assert log_density is not None
    return density_lags(log_density, days, panels=_PANELS)


def _checked(what: str, values: Any) -> np.ndarray:
    example = "Delay(mean=7, sd=3)" if what == "delay" else "SerialInterval(mean=2.6, sd=1.5)"
    what, by_name = f"The {what}'s probabilities", f"To give a mean and sd, name them: {example}."
    try:
        given = np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {values!r}.") from None
    if given.ndim != 1 or len(given) < 2:
        raise InputError(
            f"{what} must be a list for lags 0, 1, 2, ..., not shape {given.shape}. {by_name}"
        )
    if not (valid := np.isfinite(given) & (given >= 0)).all():
        lag = int(np.argmin(valid))
        raise InputError(f"{what} must be 0 or more, but that of lag {lag} is {given[lag]:g}.")
    if abs(given.sum() - 1) > _ROUNDING + 1e-12:
        raise InputError(
            f"{what} sum to {given.sum():.4g}, not 1. Divide them by their sum. {by_name}"
        )
    return np.trim_zeros(given, "b") / given.sum()
