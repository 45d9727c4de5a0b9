"""The time from one case's onset to the onset of a case it causes, and its discrete forms."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from jaxepi.errors import InputError, checked_number
from jaxepi.observation.delays import Delay, gamma_lags, is_distribution, lags_of
from jaxepi.observation.line_lists import DelayEstimate

_MIXTURE_SIZE = 233  # Consecutive Fibonacci numbers give the most even lattice on a square.
_LATTICE_STRIDE = 144


class SerialInterval:
    """A serial or generation interval. Every argument is in days, also for weekly counts.

    Give it in one of four ways:

        SerialInterval([0, 0.2, 0.5, 0.3])
        SerialInterval(scipy.stats.lognorm(0.5, scale=4))
        SerialInterval(mean=2.6, sd=1.5)
        SerialInterval(mean=2.6, sd=1.5, mean_error=0.5, sd_error=0.3)

    A mean and sd describe one time step plus a gamma variate, discretised as by Cori et al.
    (2013), so that no case infects another in its own time step.

    Args:
        probabilities: For lags 0, 1, 2, ..., shape `(lag,)`. The first is 0 and the sum is 1.
            Or a `Delay`, or a SciPy or NumPyro distribution, whose share at lag 0 goes to lag 1.
        step: The days from one of those lags to the next: 7 if they are weeks.
        mean: The mean of the interval.
        sd: Its standard deviation.
        mean_error: The standard error of `mean`, which is then taken to be normal.
        sd_error: The standard error of `sd`, likewise.
        mean_range: Bounds on the uncertain mean. The default is 3 errors either side, or less
            where that is needed to keep the range symmetric and above one time step.
        sd_range: Bounds on the uncertain sd, likewise kept above 0.

    Attributes:
        mean: In days.
        sd: In days.
    """

    def __init__(
        self,
        probabilities: Any = None,
        *,
        step: float = 1.0,
        mean: float | None = None,
        sd: float | None = None,
        mean_error: float = 0.0,
        sd_error: float = 0.0,
        mean_range: tuple[float, float] | None = None,
        sd_range: tuple[float, float] | None = None,
    ) -> None:
        self._step = _number("step", step)
        self._mean_error = _number("mean_error", mean_error, zero=True)
        self._sd_error = _number("sd_error", sd_error, zero=True)
        self._given: np.ndarray | None = None
        if probabilities is not None:
            if mean is not None or sd is not None or self._uncertain:
                raise InputError(
                    "Give a serial interval by its probabilities, or by its mean and sd, not both."
                )
            self._given = _checked_probabilities(probabilities)
            days = self._step * np.arange(len(self._given))
            self.mean = float(days @ self._given)
            self.sd = math.sqrt((days - self.mean) ** 2 @ self._given)
        elif mean is None or sd is None:
            raise InputError("A serial interval needs both a mean and an sd, or its probabilities.")
        elif self._step != 1:
            raise InputError("`step` goes with probabilities. Give `mean` and `sd` in days.")
        else:
            self.mean, self.sd = _number("mean", mean), _number("sd", sd)
        self._mean_range = _checked_range("mean", mean_range, self.mean, self._mean_error)
        self._sd_range = _checked_range("sd", sd_range, self.sd, self._sd_error)

    def probabilities(self, spacing: float = 1.0) -> np.ndarray:
        """The probability of each lag from 0, shape `(lag,)`, for counts `spacing` days apart.

        An uncertain interval gives those of its central mean and sd. Probabilities given on a
        finer step are shared between the two nearest lags, and lag 0's share goes to lag 1.
        """
        self._check_spacing(spacing)
        if self._given is None:
            return _shifted_gamma(self.mean / spacing, self.sd / spacing)
        if spacing == self._step:
            return self._given.copy()
        lags = np.arange(len(self._given)) * self._step / spacing
        coarse = np.arange(math.ceil(lags[-1]) + 1)
        return np.maximum(1 - np.abs(coarse[:, None] - np.maximum(lags, 1)), 0) @ self._given

    def __repr__(self) -> str:
        if self._given is not None:
            lags = len(self._given)
            return f"<SerialInterval of {lags} lags: mean {self.mean:.3g} days, sd {self.sd:.3g}>"
        arguments = ", ".join(f"{name}={value}" for name, value in self._settings().items())
        return f"SerialInterval({arguments})"

    @property
    def _uncertain(self) -> bool:
        return self._mean_error > 0 or self._sd_error > 0

    def _settings(self) -> dict[str, Any]:
        """The arguments that make this again, fit for JSON."""
        if self._given is not None:
            return dict(probabilities=self._given.tolist(), step=self._step)
        optional = dict(
            mean_error=self._mean_error,
            sd_error=self._sd_error,
            mean_range=self._mean_range and list(self._mean_range),
            sd_range=self._sd_range and list(self._sd_range),
        )
        return dict(mean=self.mean, sd=self.sd) | {k: v for k, v in optional.items() if v}

    def _mixture(self, spacing: float) -> np.ndarray:
        """Equally likely sets of probabilities, shape `(member, lag)`: one set if it is certain.

        A lattice covers the means and sds more evenly than random draws, and needs no seed.
        """
        if not self._uncertain:
            return self.probabilities(spacing)[None]
        self._check_spacing(spacing)
        if self._mean_range and self._mean_range[0] < spacing:
            raise InputError(
                f"`mean_range` starts at {self._mean_range[0]:g} days, but no mean can be below "
                f"the {spacing:g} day(s) between counts. Raise its lower bound."
            )
        index = np.arange(_MIXTURE_SIZE)
        ranks = np.stack([index, (index * _LATTICE_STRIDE + _LATTICE_STRIDE // 2) % _MIXTURE_SIZE])
        across, up = (ranks + 0.5) / _MIXTURE_SIZE
        means = _cut_normal(across, self.mean, self._mean_error, self._mean_range, floor=spacing)
        sds = _cut_normal(up, self.sd, self._sd_error, self._sd_range, floor=0)
        members = list(map(_shifted_gamma, means / spacing, sds / spacing))
        longest = max(map(len, members))
        return np.stack([np.pad(member, (0, longest - len(member))) for member in members])

    def _check_spacing(self, spacing: float) -> None:
        spacing = _number("spacing", spacing)
        if self._given is not None and spacing <= self._step:
            if spacing == self._step:
                return
            raise InputError(
                f"The serial interval's lags are {self._step:g} days apart, but the counts are "
                f"only {spacing:g} apart. Give finer probabilities, or a mean and sd."
            )
        if self.mean > spacing:
            return
        problem = (
            f"The serial interval's mean, {self.mean:.4g} days, must exceed the {spacing:g} day(s) "
            "between counts, since no case is taken to infect another in its own row."
        )
        if spacing == 1:
            raise InputError(f"{problem} Check that it is in days.")
        fix = (
            f"If you meant rows, give a mean of {self.mean * spacing:g} and an sd of "
            f"{self.sd * spacing:g} days"
            if self._given is None
            else f"If its lags are rows, give step={spacing:g}"
        )
        raise InputError(f"{problem} {fix}; otherwise use daily counts.")


def as_serial_interval(value: Any) -> SerialInterval:
    """Accept also any form of a delay, or a mapping of the constructor's arguments."""
    if isinstance(value, SerialInterval):
        return value
    if value is None or isinstance(value, Real | str):
        raise InputError(
            "A serial interval is needed, in days: SerialInterval(mean=2.6, sd=1.5), or the "
            f"probabilities of lags 0, 1, 2, ... It was given as {value!r}."
        )
    if not isinstance(value, Mapping):
        return SerialInterval(value)
    try:
        return SerialInterval(**value)
    except TypeError as error:
        raise InputError(f"These are not a serial interval's arguments: {error}") from None


def _shifted_gamma(mean: float, sd: float) -> np.ndarray:
    """One step plus a gamma variate. Units are steps."""
    return np.append(0, gamma_lags(mean - 1, sd))


def _cut_normal(
    shares: np.ndarray,
    centre: float,
    error: float,
    bounds: tuple[float, float] | None,
    floor: float,
) -> np.ndarray:
    if error == 0:
        return np.full(len(shares), centre)
    reach = min(3 * error, centre - floor)
    low, high = special.ndtr(
        (np.array(bounds or (centre - reach, centre + reach)) - centre) / error
    )
    return centre + error * special.ndtri(low + shares * (high - low))


def _number(name: str, value: Any, *, zero: bool = False) -> float:
    rule = f"days, {'0 or more' if zero else 'above 0'}"
    return checked_number(name, value, rule, least=0 if zero else None)


def _checked_range(
    name: str, bounds: Any, centre: float, error: float
) -> tuple[float, float] | None:
    if bounds is None:
        return None
    if error == 0:
        raise InputError(f"`{name}_range` bounds an uncertain {name}. Give `{name}_error` too.")
    if np.shape(bounds) != (2,):
        raise InputError(f"`{name}_range` must be a pair (low, high), not {bounds!r}.")
    low, high = (_number(f"{name}_range", bound, zero=True) for bound in bounds)
    if not low < centre < high:
        raise InputError(f"`{name}_range`, {low:g} to {high:g}, must surround {centre:g}.")
    return low, high


def _checked_probabilities(given: Any) -> np.ndarray:
    lags = lags_of("serial interval", given)
    if isinstance(given, Delay | DelayEstimate) or is_distribution(given):
        return np.concatenate([[0, lags[:2].sum()], lags[2:]])
    if lags[0] != 0:
        raise InputError(
            "The serial interval's probabilities start at lag 0, which must have probability 0, "
            f"not {lags[0]:g}. If your list starts at lag 1, put a 0 before it."
        )
    return lags
