"""From the people of each day to the reports of each day: the delay, and the weekdays."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.models.dynamics import sum_of
from jaxepi.observation.delays import density_lags
from jaxepi.runtime.tracing import computed_once
from jaxepi.runtime.xla.bilinear import bilinear

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

_TOGETHER = 4  # Lags that are added in one pass.


class VaryingDelay(eqx.Module):
    """A delay whose fields are unknown or traced.

    Attributes:
        family: A NumPyro class, or `None` for a gamma by its mean and sd.
        days: The longest lag.
    """

    fields: dict[str, Any]
    family: Any = eqx.field(static=True)
    days: int = eqx.field(static=True, default=0)

    def probabilities(self) -> Array:
        lags = density_lags(self._log_density, self.days, jnp)
        return lags / lags.sum()

    def _log_density(self, x: Any) -> Array:
        if self.family is not None:
            return self.family(**self.fields, validate_args=False).log_prob(x)
        mean, sd = self.fields["mean"], self.fields["sd"]
        ratio = jnp.log(x) - jnp.log(jnp.where(sd > 0, mean, jnp.nan))
        return (mean / sd) ** 2 * (ratio + 1 - x / mean) - ratio


@dataclass(frozen=True, eq=False)
class UncertainDelay:
    """An estimated delay, as the unknown `name`, whose prior is over its mean and its sd."""

    name: str
    prior: "Distribution"

    @staticmethod
    def family(moments: Array, validate_args: bool = False) -> "Distribution":
        from numpyro.distributions import Gamma

        mean, sd = moments
        return Gamma((mean / sd) ** 2, mean / sd**2, validate_args=validate_args)


class Reports(eqx.Module):
    """What happens to a series day by day or, for a prevalence, time by time.

    Attributes:
        rows: The outputs that add up to each day, as in `Series`.
        moments: When a schedule of reporting is read for each.
        weekdays: The place of each among the seven `effects`.
        start: If groups start apart, this one's start. The pipeline fills the days before it.
    """

    delay: Any
    pipeline: Any
    effects: Any
    rows: Any = None
    moments: Any = None
    weekdays: Any = None
    start: Any = None

    def __call__(self, people: Array) -> Array:
        if self.delay is not None:
            people = delayed(self.entering(people, self.moments), self.lags(), self.pipeline)
        return self.by_weekday(people, self.weekdays)

    def entering(self, people: Array, moments: Array) -> Array:
        if self.start is None:
            return people
        return jnp.where(moments < self.start, self.pipeline, people)

    def lags(self) -> Array:
        return self.delay.probabilities() if isinstance(self.delay, VaryingDelay) else self.delay

    def by_weekday(self, people: Array, weekdays: Any) -> Array:
        if self.effects is None:
            return people
        return people * jnp.asarray(self.effects).at[weekdays].get(mode="promise_in_bounds")


def delayed(people: Array, lags: Array, before: Any = 0.0) -> Array:
    """A convolution. A library's would stop the loop around it from fusing."""
    padded = jnp.concatenate([jnp.full(len(lags) - 1, before, people.dtype), people])
    return bilinear(_sliding, _transposes, jnp.asarray(lags, people.dtype)[::-1], padded)


def _sliding(weights: Array, values: Array) -> Array:
    """The weighted sum of each window of `values`."""
    count, spare = len(values) - len(weights) + 1, -len(weights) % _TOGETHER
    weights, values = computed_once((jnp.pad(weights, (0, spare)), jnp.pad(values, (0, spare))))

    def add(turn: Array, total: Array) -> Array:
        take = partial(
            lax.dynamic_slice_in_dim, start_index=turn * _TOGETHER, allow_negative_indices=False
        )
        some, near = (
            take(weights, slice_size=_TOGETHER),
            take(values, slice_size=count + _TOGETHER - 1),
        )
        return total + sum_of(some[i] * near[i : i + count] for i in range(_TOGETHER))

    return lax.fori_loop(0, len(weights) // _TOGETHER, add, jnp.zeros(count, values.dtype))


def _transposes(weights: Array, values: Array, sums: Array) -> list[Array]:
    return [_sliding(sums, values), _sliding(weights[::-1], jnp.pad(sums, len(weights) - 1))]
