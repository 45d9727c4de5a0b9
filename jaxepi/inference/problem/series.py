"""Read one series of observations off a solved path.

A table's arrays are on `(time, band)` while they are worked out. Its values, and all that is
compared with those, lie along one axis, with the bands end to end.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.errors import InputError
from jaxepi.models.dynamics import Arrays, population, sum_of
from jaxepi.models.model import Model
from jaxepi.models.named import Named
from jaxepi.models.schedules import Schedule
from jaxepi.observation.noise import (
    LEAST_MEAN,
    FromFunction,
    Multinomial,
    Noise,
    Signal,
    has_variance,
    is_ours,
)
from jaxepi.observation.reports import Reports, over_bands
from jaxepi.runtime.traces import Function
from jaxepi.simulation.network import not_below_zero
from jaxepi.simulation.process import Path

_RANKED_AMONG = 400


class Measure(eqx.Module):
    """What a series counts at each output of a path.

    Attributes:
        parts: The flows, or else the compartments, that are summed: one tuple, or one a band.
        strata: 1 for each stratum that is counted.
        members: If the bands are strata, the flat indices of each one's, shape `(band, width)`;
            -1 adds nothing.
        function: Of the state of `model`, in the place of `parts`.
    """

    of_flows: bool = eqx.field(static=True)
    parts: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    strata: Any
    members: Any = None
    function: Function | None = None
    model: Model | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its value at one time."""
        bands = self.parts if self.members is None else self.members
        return (len(bands),) * (self.members is not None or len(bands) > 1)

    def __call__(self, path: Path, times: Any = None, parameters: Any = None) -> Array:
        """On `(time,)` or `(time, band)`. Only a function needs the `times` and `parameters`."""
        if self.function is not None:
            each = jax.vmap(lambda t, state: self.of_state(t, state, at_time(parameters, t)))
            return self._within(each(times, path.counts))
        return self.summed(path.incidence if self.of_flows else path.counts)

    def summed(self, source: Arrays) -> Array:
        bands = [self._within(sum_of(source[index] for index in part)) for part in self.parts]
        return jnp.stack(bands, 1) if len(bands) > 1 else bands[0]

    def of_state(self, t: Array, state: Arrays, p: Mapping[str, Any], seen: Any = dict) -> Array:
        """What the function gives at one time. It reads the counts from `seen(counts)`."""
        assert self.function is not None and self.model is not None
        model, state = self.model, tuple(map(not_below_zero, state))
        x = dict(zip(model.compartments, state, strict=True), N=population(model, state))
        x |= {n: sum_of(map(x.get, parts)) for n, parts in model._wholes.items() if parts[0] in x}
        value = self.function(t, Named("compartment", seen(x)), Named("parameter", p))
        return jnp.asarray(value, float)

    def _within(self, by_stratum: Array) -> Array:
        if by_stratum.ndim == 1:
            return by_stratum
        if self.members is not None:
            return _summed(by_stratum.reshape(len(by_stratum), -1).T, self.members).T
        return (by_stratum * self.strata).reshape(len(by_stratum), -1).sum(1)


def at_time(parameters: Mapping[str, Any], t: Array) -> dict[str, Any]:
    return {name: x(t) if isinstance(x, Schedule) else x for name, x in parameters.items()}


class Series(eqx.Module):
    """One `Observed`, as arrays. Values that are left out have become NaN.

    A setting is one number or one for each time. In a table it is one number, one for each band,
    or on `(band or 1, time)`.

    Attributes:
        bands: How many, or 0 if it is no table.
        out_of: The denominator of a share, which is delayed and summed as the `measure` is.
        population: Or one that is read at the end of each period.
        parameters: The entries that its functions read.
        terms: Under a discrete noise, how many counts may lie at or `below` the limit.
        rows: The outputs, or the days of `reports`, that add up to each time's value, shape
            `(time, width)`; -1 adds nothing. `None` if each time is its own row.
        modelled: Whether the model covers each value's period.
        ends: When each value's period ends.
    """

    kind: str = eqx.field(static=True)
    measure: Measure
    values: Any
    reporting: Any
    baseline: Any
    noise: Noise | None
    reports: Reports | None
    bands: int = eqx.field(static=True, default=0)
    out_of: Measure | None = None
    population: Measure | None = None
    parameters: dict[str, Any] = eqx.field(default_factory=dict)
    below: Any = None
    terms: int = eqx.field(static=True, default=0)
    rows: Any = None
    modelled: Any = None
    ends: Any = None

    def signal(self, path: Path, times: Array) -> Signal:
        people, size = self._daily(path, times), None
        if self.out_of is not None:
            size = self._totals(self.denominator()._daily(path, times))
        elif self.population is not None:
            days = self.reports and self.reports.rows
            size = _summed(_summed(self.population.summed(path.counts), days, 1), self.rows, 1)
        if not isinstance(self.reporting, Schedule):
            return self.reported(self._totals(people), size)
        shares = over_bands(self.shares(self.reports and self.reports.moments), people)
        return self.reported(self._totals(people), size, self._totals(shares * people), shares[0])

    def denominator(self) -> "Series":
        """What it is `out_of`, with its delay and its periods."""
        assert self.out_of is not None
        reports = self.reports and replace(self.reports, effects=None)
        return replace(self, measure=self.out_of, out_of=None, reports=reports, reporting=1.0)

    def shares(self, moments: Any) -> Array:
        """Of a schedule of reporting."""
        if self.reports is None:
            raise InputError(
                "A schedule of reporting needs periods of whole days. Round the times."
            )
        self.reporting._check("the schedule for `reporting`")
        shares = _fraction(self.reporting(moments))
        if (shape := shares.shape[jnp.ndim(moments) :]) not in ((), (self.bands,)):
            raise InputError(
                f"Each value in a schedule of reporting has shape {shape}, but must be one number "
                "or, in a table, one for each band."
            )
        return shares

    def reported(self, people: Array, size: Any, counted: Any = None, usual: Any = None) -> Signal:
        """Under a schedule of reporting, `usual` is the share to use where there is nobody."""
        if size is not None:  # It is 0 if no day ends at the start, or a share is of nobody.
            size = over_bands(jnp.where(size > LEAST_MEAN, size, 1), people)
        size, baseline = 1.0 if size is None else size, _turned(self.baseline)
        if counted is None:
            return Signal(people, size, _fraction(_turned(self.reporting)), baseline)
        some = people > LEAST_MEAN
        share = jnp.where(some, counted / jnp.where(some, people, 1), usual)
        return Signal(people, size, share, baseline)

    def distribution(self, signal: Signal) -> tuple[Noise, Array]:
        """The noise, and its mean, on the signal's axes."""
        assert self.noise is not None
        noise = jax.tree.map(_turned, self.noise) if self.bands else self.noise
        by_function = isinstance(noise, FromFunction)
        if noise.discrete or (by_function and self.measure.function is None):
            signal = signal._replace(people=not_below_zero(signal.people))  # As rounding leaves it.
        if isinstance(noise, FromFunction):
            return noise._with(signal.mean, self.parameters)
        if not isinstance(noise, Multinomial):
            return noise._given(signal)
        if self.out_of is None and self.population is None:
            return noise._among(signal, self.table)
        return noise._given(signal, ~jnp.isnan(self.table))

    @property
    def times(self) -> Any:
        """Its `ends`, once for all the bands."""
        return self.ends.reshape(self.bands or 1, -1)[0]

    def is_by_time(self, setting: Any) -> bool:
        return jnp.ndim(setting) > bool(self.bands)

    @property
    def table(self) -> Array:
        """The values, on the signal's axes."""
        return self.values.reshape(self.bands, -1).T if self.bands else self.values

    def mean(self, signal: Signal) -> Array:
        return end_to_end(signal.mean if self.noise is None else self.distribution(signal)[1])

    def log_densities(self, signal: Signal) -> Array:
        """The log density of each value, and 0 where it is missing."""
        (noise, mean), seen = self.distribution(signal), ~jnp.isnan(self.table)
        values = jnp.where(seen, self.table, self._stand_in(noise, mean))
        densities = _for_each_time(noise, "log_prob", noise.log_prob(values, mean), mean)
        if self.below is not None:
            limit = jnp.broadcast_to(_turned(self.below), mean.shape)
            densities = jnp.where(values <= limit, self._log_cdf(noise, limit, mean), densities)
        if self.noise.discrete:  # type: ignore[union-attr]
            densities = jnp.where((values >= 0) & (values % 1 == 0), densities, -jnp.inf)
        return end_to_end(jnp.where(seen, densities, 0))

    def sample(self, key: Array, signal: Signal) -> Array:
        noise, mean = self.distribution(signal)
        draws = _for_each_time(noise, "sample", noise.sample(key, mean), mean)
        return end_to_end(draws if self.below is None else jnp.maximum(draws, _turned(self.below)))

    def scatter(self, signal: Signal) -> Array:
        """Each value's variance if that says enough, or else its rank among draws, from 0 to 1."""
        if has_variance(self.noise, self.below):
            noise, mean = self.distribution(signal)
            return end_to_end(jnp.broadcast_to(noise._variance(mean), mean.shape))  # type: ignore[attr-defined]
        keys, values = jax.random.split(jax.random.key(0), _RANKED_AMONG + 1), self.values
        draws = jax.vmap(lambda key: self.sample(key, signal))(keys[1:])
        ties = jax.random.uniform(keys[0], values.shape, draws.dtype)
        ranks = (draws < values).sum(0) + ties * (1 + (draws == values).sum(0))
        return ranks / (_RANKED_AMONG + 1)

    def _stand_in(self, noise: Noise, mean: Array) -> Any:
        """For a missing value. It must be possible, or its slope would spoil the others'."""
        if isinstance(noise, FromFunction):
            return lax.stop_gradient(noise.distribution.support.feasible_like(mean))
        if is_ours(self.noise):
            return 0
        return lax.stop_gradient(jnp.round(mean) if noise.discrete else mean)

    def _log_cdf(self, noise: Noise, limit: Array, mean: Array) -> Array:
        """A sum of the counts' probabilities keeps its digits in the tail, and has every slope."""
        if not self.terms:
            return noise._log_cdf(limit, mean)

        def term(count: Array) -> Array:
            density = noise.log_prob(jnp.minimum(count, limit), mean)
            return jnp.where(count <= limit, jnp.maximum(density, -1e30), -jnp.inf)

        return jax.nn.logsumexp(jax.vmap(term)(jnp.arange(self.terms, dtype=mean.dtype)), 0)

    def _daily(self, path: Path, times: Array) -> Array:
        """At each output or, with `reports`, on each of their days."""
        people = self.measure(path, times, self.parameters)
        return people if self.reports is None else self.reports(_summed(people, self.reports.rows))

    def _totals(self, people: Array) -> Array:
        if self.kind == "cumulative":
            people = lax.scan(lambda so_far, new: (so_far + new,) * 2, 0 * people[0], people)[1]
        return _summed(people, self.rows)


def end_to_end(by_time_and_band: Array) -> Array:
    return by_time_and_band.T.ravel()


def _turned(setting: Any) -> Any:
    return setting.T if jnp.ndim(setting) == 2 else setting


def _summed(outputs: Array, rows: Any, width: int | None = None) -> Array:
    if rows is None:
        return outputs
    rows = rows[:, :width]
    taken = jnp.take(outputs, rows, 0, mode="clip")
    return jnp.where(over_bands(rows >= 0, taken), taken, 0).sum(1)


def _fraction(share: Any) -> Array:
    return share * jnp.where((share >= 0) & (share <= 1), 1, jnp.nan)


def _for_each_time(noise: Noise, method: str, result: Any, mean: Array) -> Array:
    if jnp.shape(result) != mean.shape:
        raise InputError(
            f"{type(noise).__name__}.{method} must give one number for each time, shape "
            f"{mean.shape}, not {jnp.shape(result)}."
        )
    return jnp.asarray(result, mean.dtype)
