"""How observed values are distributed about the model's."""

import abc
import contextlib
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, TypeGuard

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln, log_ndtr
from jaxtyping import Float, PRNGKeyArray

from jaxepi.errors import InputError
from jaxepi.models.named import Named
from jaxepi.random import densities, streams, variates
from jaxepi.runtime.traces import Extensible, Function

LEAST_MEAN = 1e-15
"""A smaller mean is the solver's rounding, and must not make a count impossible."""

OverTime = Float[Array, " time"]


class Signal(NamedTuple):
    """What the model says of one series, on `(time,)` or, for a table, `(time, band)`.

    Attributes:
        out_of: The denominator of a share, and otherwise 1.
    """

    people: Any
    out_of: Any
    reporting: Any
    baseline: Any

    @property
    def reported(self) -> OverTime:
        return self.reporting * self.people / self.out_of

    @property
    def mean(self) -> OverTime:
        return self.baseline + self.reported


def _array(value: Any) -> Any:
    return np.asarray(value, float) if isinstance(value, list | tuple) else value


class Noise(eqx.Module, Extensible):
    """The distribution of an observed value, given its mean. Values are independent of each other.

    For a noise of your own, subclass this, declare its fields as in a dataclass, and write both
    methods in JAX. A field is one number or one for each time, and may be left unknown in a fit.

    Attributes:
        discrete: Whether values must be whole and not negative.
    """

    discrete: ClassVar[bool] = False
    _scatter: ClassVar[str | None] = None  # The field that sets it, which must be positive.

    @abc.abstractmethod
    def log_prob(self, seen: OverTime, mean: OverTime) -> OverTime:
        """The log probability, or log density, of each value."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, mean: OverTime) -> OverTime:
        """One draw for each entry of `mean`."""

    def _given(self, signal: Signal) -> tuple["Noise", OverTime]:
        """The noise for this signal, and its mean."""
        return self, signal.mean

    def _log_cdf(self, limit: OverTime, mean: OverTime) -> OverTime:
        """The log probability of a continuous value at or under the limit."""
        raise InputError(
            f"`below` needs a distribution function, which {type(self).__name__} lacks. Give "
            "noise=lambda mean, p: ..., with a NumPyro distribution that has a `cdf`."
        )


class BuiltInNoise(Noise):
    """A noise whose information is known in closed form."""

    @abc.abstractmethod
    def _variance(self, mean: OverTime) -> OverTime: ...


class Gaussian(BuiltInNoise):
    """Normal errors with standard deviation `sd`: one number, or one for each time."""

    sd: Any = eqx.field(converter=_array)
    _scatter: ClassVar[str | None] = "sd"

    def log_prob(self, seen: OverTime, mean: OverTime) -> OverTime:
        return -(((seen - mean) / self.sd) ** 2) / 2 - jnp.log(self.sd) - math.log(2 * math.pi) / 2

    def sample(self, key: PRNGKeyArray, mean: OverTime) -> OverTime:
        errors = streams.normal(streams.several(key, jnp.shape(mean)))
        return mean + jnp.where(self.sd > 0, self.sd, jnp.nan) * errors

    def _variance(self, mean: OverTime) -> OverTime:
        return self.sd**2 * jnp.ones_like(mean)

    def _log_cdf(self, limit: OverTime, mean: OverTime) -> OverTime:
        return log_ndtr((limit - mean) / self.sd)


class Poisson(BuiltInNoise):
    """Counts whose variance equals their mean."""

    discrete: ClassVar[bool] = True

    def log_prob(self, seen: OverTime, mean: OverTime) -> OverTime:
        return densities.poisson(seen, mean, jnp.log(floored(mean)))

    def sample(self, key: PRNGKeyArray, mean: OverTime) -> OverTime:
        return variates.poisson(key, mean)

    def _variance(self, mean: OverTime) -> OverTime:
        return floored(mean)


class NegativeBinomial(BuiltInNoise):
    """Counts with variance `mean + mean**2 / dispersion`. A large `dispersion` gives Poisson."""

    dispersion: Any = eqx.field(converter=_array)
    discrete: ClassVar[bool] = True
    _scatter: ClassVar[str | None] = "dispersion"

    def log_prob(self, seen: OverTime, mean: OverTime) -> OverTime:
        size = jnp.where(self.dispersion > 0, self.dispersion, jnp.nan)
        return densities.negative_binomial(seen, mean, jnp.log(floored(mean)), size)

    def sample(self, key: PRNGKeyArray, mean: OverTime) -> OverTime:
        stream = streams.several(key, jnp.shape(mean))
        size = jnp.broadcast_to(self.dispersion, jnp.shape(mean))
        return variates.poisson(
            stream, mean * variates.gamma(streams.child(stream, 0), size) / size
        )

    def _variance(self, mean: OverTime) -> OverTime:
        return floored(mean) + mean**2 / self.dispersion


class Tested(Noise):
    """The positives among some who were `tested`. Each kind writes `_given`."""

    tested: Any = eqx.field(default=None, converter=_array)
    discrete: ClassVar[bool] = True

    def log_prob(self, seen: OverTime, mean: OverTime) -> OverTime:
        seen, mean = jnp.broadcast_arrays(seen, mean)
        return self._at(mean).log_prob(seen, mean)

    def sample(self, key: PRNGKeyArray, mean: OverTime) -> OverTime:
        return self._at(mean).sample(key, mean)

    def _at(self, mean: OverTime) -> Noise:
        if self.tested is None:
            raise InputError("A mean alone does not fix this noise. Give the number `tested`.")
        return self._given(Signal(mean, jnp.maximum(self.tested, 1), 1.0, 0.0))[0]

    def __check_init__(self) -> None:
        if self._scatter and getattr(self, self._scatter) is None:
            raise InputError(f"{type(self).__name__} needs a `concentration`, such as Free(50).")


class Binomial(Tested):
    """Each modelled person is counted with probability `reporting`; or a survey's positives.

    Args:
        tested: For a survey, the people tested at each time. Each is positive with probability
            `reporting` times the observed quantity's share of `out_of`. By default that is the
            population that it belongs to: the compartments joined to it by flows.
    """

    def _given(self, signal: Signal) -> tuple[Noise, OverTime]:
        trials, chance = signal.people, signal.reporting
        if self.tested is not None:
            trials, chance = self.tested, signal.reported
        return _Trials(trials, chance, signal.baseline), signal.baseline + trials * chance


class BetaBinomial(Tested):
    """As `Binomial(tested)`, with the variance raised by `(tested + c) / (1 + c)`, as by clusters.

    Args:
        tested: The people tested at each time.
        concentration: That c. A large one gives the binomial.
    """

    concentration: Any = eqx.field(default=None, converter=_array)
    _scatter: ClassVar[str | None] = "concentration"

    def _given(self, signal: Signal) -> tuple[Noise, OverTime]:
        shares = signal.reported
        tested, concentration = (jnp.expand_dims(x, -1) for x in (self.tested, self.concentration))
        noise = Categories(tested, shares[..., None], concentration, True, signal.baseline)
        return noise, signal.baseline + self.tested * shares


class Multinomial(Tested):
    """A table whose bands share out one sample, as sequences fall among variants.

    The bands' shares are in proportion to `reporting` times their sizes. With `out_of` they are
    shares of that, and the rest of those tested are in no band. Its own methods take shape
    `(time, band)`, and give each time's log probability in its first band.

    Args:
        tested: The size of the sample at each time. The default is the sum of the bands.
    """

    def _given(self, signal: Signal, seen: Any = True) -> tuple[Noise, OverTime]:
        """A band that was not `seen` joins the rest."""
        shares = signal.reported
        noise = Categories(self.tested, shares, getattr(self, "concentration", None), seen)
        return noise, self.tested * shares

    def _among(self, signal: Signal, values: Array) -> tuple[Noise, OverTime]:
        """Given the sum of the `values` that were seen at each time, or else the number tested."""
        seen = ~jnp.isnan(values)
        some = seen.any(1, keepdims=True)
        tested = jnp.where(some, jnp.nansum(values, 1, keepdims=True), self.tested)
        sizes = floored(signal.reported)
        kept = jnp.where(seen | ~some, sizes, 0)
        total = kept.sum(1, keepdims=True)
        if (concentration := getattr(self, "concentration", None)) is not None:
            concentration = concentration * total / sizes.sum(1, keepdims=True)
        return Categories(tested, kept / total, concentration, seen), tested * kept / total


class DirichletMultinomial(Multinomial):
    """As `Multinomial`, with each variance raised by `(tested + c) / (1 + c)`, as by clusters.

    Args:
        tested: The size of the sample at each time. The default is the sum of the bands.
        concentration: That c. A large one gives the multinomial.
    """

    concentration: Any = eqx.field(default=None, converter=_array)
    _scatter: ClassVar[str | None] = "concentration"


class Categories(Noise):
    """Counts in the categories on the last axis of `shares`, and in one more for the rest.

    `tested` and `concentration` have length 1 on that axis. Values of one category may lack it.
    """

    tested: Any
    shares: Array
    concentration: Any
    seen: Any
    baseline: Any = 0.0

    def log_prob(self, seen: OverTime, mean: OverTime) -> OverTime:
        known = jnp.broadcast_to(self.seen, self.shares.shape)
        counts = jnp.where(known, jnp.reshape(seen - self.baseline, (*known.shape[:-1], -1)), 0)
        counts = _with_rest(counts, self.tested)
        shares = _with_rest(jnp.where(known, self.shares, 0), 1)
        possible = ((counts >= 0) & (shares >= -1e-6)).all(-1)
        size = self.concentration
        size = size if size is None else jnp.atleast_1d(jnp.where(size > 0, size, jnp.nan))[..., 0]
        whole = densities.multinomial(jnp.maximum(counts, 0), floored(shares), size)
        whole = jnp.where(possible, whole, -jnp.inf)
        # A sample is one observation, so that leaving one out leaves out all of it.
        first = jnp.arange(known.shape[-1]) == known.argmax(-1, keepdims=True)
        return jnp.where(first, whole[..., None], 0).reshape(jnp.shape(mean))

    def sample(self, key: PRNGKeyArray, mean: OverTime) -> OverTime:
        stream, weights = streams.several(key, ()), floored(_with_rest(self.shares, 1))
        if self.concentration is not None:  # Gamma variates of a small shape may all round to 0.
            drawn = variates.gamma(streams.child(stream, 0), self.concentration * weights)
            weights = drawn + 1e-20 * weights
        tested = jnp.broadcast_to(self.tested, weights.shape)[..., 0]
        counts = variates.multinomial(streams.child(stream, 1), tested, weights)
        return self.baseline + counts[..., :-1].reshape(jnp.shape(mean))

    def scores(self, seen: Array) -> Array:
        """Their Jacobian J gives the information about the shares, JᵀJ.

        It is Fisher's for a multinomial. With a concentration it is the quasi-likelihood's, which
        is a little less, whether or not that is known (Wedderburn 1974).
        """
        shares = _with_rest(jnp.where(seen.reshape(self.shares.shape), self.shares, 0), 1)
        size, c = self.tested, self.concentration
        weights = (size if c is None else size * (1 + c) / (size + c)) / floored(shares)
        rounding = (jnp.arange(shares.shape[-1]) == self.shares.shape[-1]) & (shares < 1e-6)
        return (shares * lax.stop_gradient(jnp.sqrt(jnp.where(rounding, 0, weights)))).ravel()


def _with_rest(parts: Array, whole: Any) -> Array:
    return jnp.concatenate([parts, whole - parts.sum(-1, keepdims=True)], -1)


class _Trials(BuiltInNoise):
    """A binomial above a baseline. Its fields fix its mean."""

    trials: Any
    chance: Any
    baseline: Any

    def log_prob(self, seen: OverTime, mean: OverTime) -> OverTime:
        # The gamma function extends this to the ODE's fractional people, down to seen - 1.
        trials, chance, seen = self.trials, self.chance, seen - self.baseline
        possible = (seen >= 0) & (seen < trials + 1) & (chance <= 1 + 1e-6)
        missed = jnp.where(possible, trials - seen, 0)
        ways = gammaln(trials + 1) - gammaln(seen + 1) - gammaln(missed + 1)
        chances = seen * jnp.log(floored(chance)) + missed * jnp.log(floored(1 - chance))
        return jnp.where(possible, ways + chances, -jnp.inf)

    def sample(self, key: PRNGKeyArray, mean: OverTime) -> OverTime:
        stream = streams.several(key, jnp.shape(mean))
        whole = jnp.floor(self.trials + streams.uniform(streams.child(stream, 0)))
        return self.baseline + variates.binomial(stream, whole, jnp.clip(self.chance, 0, 1))

    def _variance(self, mean: OverTime) -> OverTime:
        return floored(self.trials * self.chance * (1 - self.chance))


class OneStepAhead(BuiltInNoise):
    """What a Kalman filter predicts: a negative binomial with this variance, or else a normal."""

    variance: Any
    dispersion: Any = None  # The noise's own, if it has one.
    discrete: bool = eqx.field(static=True, default=False, kw_only=True)  # type: ignore[misc]

    def log_prob(self, seen: OverTime, mean: OverTime) -> OverTime:
        return self._matched(mean).log_prob(seen, mean)

    def sample(self, key: PRNGKeyArray, mean: OverTime) -> OverTime:
        return self._matched(mean).sample(key, mean)

    def scores(self, mean: OverTime) -> Array:
        """As those of `Categories`, for the mean and then for the variance."""
        share, log = 1.0, jnp.log(self.variance)
        if isinstance(noise := self._matched(mean), NegativeBinomial):
            share, log = 1 - floored(mean) / self.variance, jnp.log(noise.dispersion)
        weights = lax.stop_gradient((lax.rsqrt(self.variance), share / math.sqrt(2)))
        rows = [weights[0] * mean, weights[1] * log]
        if self.dispersion is not None:
            # Toward Poisson noise the information falls faster than the gradient, and a search
            # would never end. This is about the observed information there, and small elsewhere.
            part = lax.stop_gradient(mean**2 / self.dispersion / self.variance)
            rows.append(jnp.sqrt(part / 2 / (1 + (100 * part) ** 2)) * jnp.log(self.dispersion))
        return jnp.stack(rows)

    def _variance(self, mean: OverTime) -> OverTime:
        return self.variance

    def _matched(self, mean: OverTime) -> Noise:
        if not self.discrete:
            return Gaussian(jnp.sqrt(self.variance))
        excess = (self.variance - floored(mean)) / floored(mean) ** 2
        return NegativeBinomial(1 / jnp.maximum(excess, 1e-12))


class FromFunction(Noise):
    """The NumPyro distribution that a user's function gives. `_with` works that out."""

    function: Function
    discrete: bool = eqx.field(static=True, default=False, kw_only=True)  # type: ignore[misc]
    distribution: Any = None

    def log_prob(self, seen: OverTime, mean: OverTime) -> OverTime:
        return self.distribution.log_prob(seen)

    def sample(self, key: PRNGKeyArray, mean: OverTime) -> OverTime:
        return self.distribution.sample(key)

    def _with(self, mean: OverTime, parameters: Mapping[str, Any]) -> tuple[Noise, OverTime]:
        """The noise, and the distribution's own mean if it has one."""
        mean = jnp.where(abs(mean) < LEAST_MEAN, LEAST_MEAN, mean)
        distribution = self.function(mean, Named("parameter", parameters))
        with contextlib.suppress(NotImplementedError):
            mean = jnp.where(jnp.isfinite(distribution.mean), distribution.mean, mean)
        return replace(self, distribution=distribution), mean

    def _log_cdf(self, limit: OverTime, mean: OverTime) -> OverTime:
        from numpyro.distributions import LogNormal, Normal

        if isinstance(law := self.distribution, Normal | LogNormal):
            limit = jnp.log(limit) if isinstance(law, LogNormal) else limit
            return log_ndtr((limit - law.loc) / law.scale)
        try:
            share = law.cdf(limit)
        except NotImplementedError:
            raise InputError(
                f"`below` needs a distribution function, which NumPyro's {type(law).__name__} "
                "lacks. Choose another distribution."
            ) from None
        # Where that underflows, the density still leads a search toward the data.
        lost = share < jnp.finfo(share.dtype).tiny
        return jnp.where(lost, law.log_prob(limit), jnp.log(jnp.where(lost, 1, share)))


def is_survey(noise: Noise | None) -> TypeGuard[Tested]:
    """Whether it counts positives, so that it needs a share."""
    thinned = isinstance(noise, Binomial) and noise.tested is None
    return isinstance(noise, Tested) and not thinned


def is_ours(noise: Noise | None) -> bool:
    return isinstance(noise, BuiltInNoise | Tested)


def has_variance(noise: Noise | None, below: Any) -> bool:
    """Whether a mean and a variance give its information and its residuals. Otherwise draws do."""
    return isinstance(noise, BuiltInNoise | Binomial) and below is None


def floored(mean: Array) -> Array:
    return jnp.where(mean < LEAST_MEAN, LEAST_MEAN, mean)
