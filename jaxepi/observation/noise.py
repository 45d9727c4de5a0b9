"""How observed counts scatter around the model's. Each series has shape `(time,)` here."""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

LEAST_MEAN = 1e-15
"""A smaller mean is the solver's rounding, and must not make a count impossible."""


class Signal(NamedTuple):
    """What the model says of one series."""

    people: Any
    population: Any
    reporting: Any
    baseline: Any


def _array(value: Any) -> Any:
    return np.asarray(value, float) if isinstance(value, list | tuple) else value


class Noise(eqx.Module):
    _counts: ClassVar[bool] = True
    _spread: ClassVar[str | None] = None  # The field that sets the scatter, and may be unknown.

    def _mean(self, signal: Signal) -> Any:
        return signal.baseline + signal.reporting * signal.people

    @abc.abstractmethod
    def _variance(self, mean: Array, signal: Signal) -> Array: ...

    @abc.abstractmethod
    def _log_density(self, seen: Array, mean: Array, signal: Signal) -> Array: ...

    @abc.abstractmethod
    def _draw(self, random: np.random.Generator, mean: np.ndarray, signal: Signal) -> np.ndarray:
        """One draw for each entry of `mean`, on the host."""


class Gaussian(Noise):
    """Normal errors with standard deviation `sd`: one number, or one for each time."""

    sd: Any = eqx.field(converter=_array)
    _counts: ClassVar[bool] = False
    _spread: ClassVar[str | None] = "sd"

    def _variance(self, mean: Array, signal: Signal) -> Array:
        return self.sd**2 * jnp.ones_like(mean)

    def _log_density(self, seen: Array, mean: Array, signal: Signal) -> Array:
        return -(((seen - mean) / self.sd) ** 2) / 2 - jnp.log(self.sd) - math.log(2 * math.pi) / 2

    def _draw(self, random: np.random.Generator, mean: np.ndarray, signal: Signal) -> np.ndarray:
        return random.normal(mean, self.sd)


class Poisson(Noise):
    """Counts whose variance equals their mean."""

    def _variance(self, mean: Array, signal: Signal) -> Array:
        return floored(mean)

    def _log_density(self, seen: Array, mean: Array, signal: Signal) -> Array:
        return seen * jnp.log(floored(mean)) - mean - gammaln(seen + 1)

    def _draw(self, random: np.random.Generator, mean: np.ndarray, signal: Signal) -> np.ndarray:
        return random.poisson(mean)


class NegativeBinomial(Noise):
    """Counts with variance `mean + mean**2 / dispersion`. A large `dispersion` gives Poisson."""

    dispersion: Any = eqx.field(converter=_array)
    _spread: ClassVar[str | None] = "dispersion"

    def _variance(self, mean: Array, signal: Signal) -> Array:
        return floored(mean) + mean**2 / self.dispersion

    def _log_density(self, seen: Array, mean: Array, signal: Signal) -> Array:
        k = jnp.where(self.dispersion > 0, self.dispersion, jnp.nan)
        poisson = seen * jnp.log(floored(mean)) - gammaln(seen + 1)
        return poisson + _log_rising(k, seen) - (k + seen) * jnp.log1p(mean / k)

    def _draw(self, random: np.random.Generator, mean: np.ndarray, signal: Signal) -> np.ndarray:
        return random.poisson(random.gamma(self.dispersion, mean / self.dispersion))


class Binomial(Noise):
    """Each modelled person is counted with probability `reporting`; or a survey's positives.

    Args:
        tested: For a survey, the people tested at each time. Each is positive with probability
            `reporting` times the observed quantity's share of the population.
    """

    tested: Any = eqx.field(default=None, converter=_array)

    def _trials(self, signal: Signal) -> tuple[Any, Any]:
        if self.tested is None:
            return signal.people, signal.reporting
        return self.tested, signal.reporting * signal.people / signal.population

    def _mean(self, signal: Signal) -> Any:
        trials, chance = self._trials(signal)
        return signal.baseline + trials * chance

    def _variance(self, mean: Array, signal: Signal) -> Array:
        trials, chance = self._trials(signal)
        return floored(trials * chance * (1 - chance))

    def _log_density(self, seen: Array, mean: Array, signal: Signal) -> Array:
        # The gamma function extends this to the ODE's fractional people, down to seen - 1.
        (trials, chance), seen = self._trials(signal), seen - signal.baseline
        possible = (seen >= 0) & (seen < trials + 1) & (chance <= 1 + 1e-6)
        missed = jnp.where(possible, trials - seen, 0)
        ways = gammaln(trials + 1) - gammaln(seen + 1) - gammaln(missed + 1)
        chances = seen * jnp.log(floored(chance)) + missed * jnp.log(floored(1 - chance))
        return jnp.where(possible, ways + chances, -jnp.inf)

    def _draw(self, random: np.random.Generator, mean: np.ndarray, signal: Signal) -> np.ndarray:
        trials, chance = self._trials(signal)
        whole = np.floor(trials + random.random(mean.shape)).astype(np.int64)
        return signal.baseline + random.binomial(whole, np.clip(chance, 0, 1))


def floored(mean: Array) -> Array:
    return jnp.where(mean < LEAST_MEAN, LEAST_MEAN, mean)


def _log_rising(k: Array, n: Array) -> Array:
    """log(Γ(k + n) / (Γ(k) kⁿ)), without the cancellation that spoils it for large k.

    This is Stirling's series after a shift by 8, and is good to 1e-12.
    """

    def remainder(x: Array) -> Array:
        s = 1 / x**2
        return (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / x

    x = k + 8
    shifted = (x + n - 0.5) * jnp.log1p(n / x) - n + remainder(x + n) - remainder(x)
    halves = (math.prod(1 + n / (k + j) for j in range(half, 8, 2)) for half in (0, 1))
    return shifted + n * jnp.log1p(8 / k) - sum(map(jnp.log, halves))
