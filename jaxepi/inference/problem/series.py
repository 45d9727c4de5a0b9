"""Read one series of observations off a solved path."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.errors import InputError
from jaxepi.models.dynamics import population, sum_of
from jaxepi.models.model import Model
from jaxepi.models.schedules import Schedule
from jaxepi.observation.noise import LEAST_MEAN, Binomial, BuiltInNoise, Noise, Signal
from jaxepi.observation.reports import Reports
from jaxepi.simulation.process import Path

_RANKED_AMONG = 400


class Series(eqx.Module):
    """One `Observed`, as arrays. Values that are left out have become NaN.

    Attributes:
        rows: The outputs, or the days of `reports`, that add up to each value, shape
            `(time, width)`; -1 adds nothing. `None` if each value is its own row.
        modelled: Whether the model covers each value's period.
        ends: When each value's period ends.
        strata: 1 for each stratum that is counted.
    """

    kind: str = eqx.field(static=True)
    parts: tuple[int, ...] = eqx.field(static=True)
    values: Any
    strata: Any
    reporting: Any
    baseline: Any
    noise: Noise | None
    reports: Reports | None
    rows: Any = None
    modelled: Any = None
    ends: Any = None

    def signal(self, model: Model, path: Path) -> Signal:
        source = path.counts if self.kind == "prevalence" else path.incidence
        people = self._within(sum_of(source[index] for index in self.parts))
        if self.reports is not None:
            people = self.reports(_summed(people, self.reports.rows))
        size: Any = 1.0
        if isinstance(self.noise, Binomial) and self.noise.tested is not None:
            size = self._within(population(model, path.counts))
            size = _summed(_summed(size, self.reports and self.reports.rows, 1), self.rows, 1)
            size = jnp.where(size > 0, size, 1)  # No day ends at the start.
        if not isinstance(self.reporting, Schedule):
            return Signal(self._totals(people), size, _fraction(self.reporting), self.baseline)
        if self.reports is None:
            raise InputError(
                "A schedule of reporting needs periods of whole days. Round the times."
            )
        self.reporting._check("the schedule for `reporting`")
        shares = _fraction(self.reporting(self.reports.moments))
        counted, people = self._totals(shares * people), self._totals(people)
        some = people > LEAST_MEAN
        share = jnp.where(some, counted / jnp.where(some, people, 1), shares[0])
        return Signal(people, size, share, self.baseline)

    def law(self, signal: Signal) -> tuple[Noise, Array]:
        """The noise, and its mean."""
        assert self.noise is not None
        return self.noise._given(signal)

    def mean(self, signal: Signal) -> Array:
        return signal.mean if self.noise is None else self.law(signal)[1]

    def log_densities(self, signal: Signal) -> Array:
        """The log density of each value, and 0 where it is missing."""
        (noise, mean), seen = self.law(signal), ~jnp.isnan(self.values)
        # A missing value's stand-in must be possible, or its slope would spoil the others'.
        stand_in = 0 if isinstance(noise, BuiltInNoise) else _like(mean, noise.discrete)
        values = jnp.where(seen, self.values, stand_in)
        densities = _for_each_time(noise, "log_prob", noise.log_prob(values, mean), mean)
        if self.noise.discrete:  # type: ignore[union-attr]
            densities = jnp.where((values >= 0) & (values % 1 == 0), densities, -jnp.inf)
        return jnp.where(seen, densities, 0)

    def sample(self, key: Array, signal: Signal) -> Array:
        noise, mean = self.law(signal)
        return _for_each_time(noise, "sample", noise.sample(key, mean), mean)

    def scatter(self, signal: Signal) -> Array:
        """Each value's variance or, under a user's noise, its rank among draws, from 0 to 1."""
        noise, mean = self.law(signal)
        if isinstance(noise, BuiltInNoise):
            return noise._variance(mean)
        keys = jax.random.split(jax.random.key(0), _RANKED_AMONG + 1)
        draws = jax.vmap(lambda key: self.sample(key, signal))(keys[1:])
        ties = jax.random.uniform(keys[0], mean.shape, mean.dtype) * (
            1 + (draws == self.values).sum(0)
        )
        return ((draws < self.values).sum(0) + ties) / (_RANKED_AMONG + 1)

    def _within(self, by_stratum: Array) -> Array:
        if self.strata is None:
            return by_stratum
        return (by_stratum * self.strata).reshape(len(by_stratum), -1).sum(1)

    def _totals(self, people: Array) -> Array:
        if self.kind == "cumulative":
            people = lax.scan(lambda so_far, new: (so_far + new,) * 2, 0 * people[0], people)[1]
        return _summed(people, self.rows)


def _summed(outputs: Array, rows: Any, width: int | None = None) -> Array:
    if rows is None:
        return outputs
    rows = rows[:, :width]
    return jnp.where(rows >= 0, jnp.take(outputs, rows, mode="clip"), 0).sum(1)


def _fraction(share: Any) -> Array:
    return share * jnp.where((share >= 0) & (share <= 1), 1, jnp.nan)


def _like(mean: Array, discrete: bool) -> Array:
    return lax.stop_gradient(jnp.round(mean) if discrete else mean)


def _for_each_time(noise: Noise, method: str, found: Any, mean: Array) -> Array:
    if jnp.shape(found) != mean.shape:
        raise InputError(
            f"{type(noise).__name__}.{method} must give one number for each time, shape "
            f"{mean.shape}, not {jnp.shape(found)}."
        )
    return jnp.asarray(found, mean.dtype)
