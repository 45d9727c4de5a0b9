"""From the people of each day to the reports of each day: the delay, and the weekdays."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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
    """What happens to a series day by day or, for a prevalence with no delay, time by time.

    Attributes:
        pipeline: The level before the first day. If `None`, it is that of the first day.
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
        """On `(day,)` or `(day, band)`."""
        if self.delay is not None:
            before = people[0] if self.pipeline is None else self.pipeline
            each = delayed if people.ndim == 1 else jax.vmap(delayed, (1, None, 0), 1)
            before = jnp.broadcast_to(before, people.shape[1:])
            people = each(self.entering(people, self.moments), self.lags(), before)
        return self.by_weekday(people, self.weekdays)

    def entering(self, people: Array, moments: Array) -> Array:
        if self.start is None or self.pipeline is None:
            return people
        return jnp.where(over_bands(moments < self.start, people), self.pipeline, people)

    def lags(self) -> Array:
        return self.delay.probabilities() if isinstance(self.delay, VaryingDelay) else self.delay

    def by_weekday(self, people: Array, weekdays: Any) -> Array:
        if self.effects is None:
            return people
        effects = jnp.asarray(self.effects).at[weekdays].get(mode="promise_in_bounds")
        return people * over_bands(effects, people)


def over_bands(by_time: Array | np.ndarray, like: Array) -> Any:
    """With an axis of length 1 for the bands, if `like` has bands and it has none."""
    return by_time[..., None] if jnp.ndim(by_time) < jnp.ndim(like) else by_time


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
