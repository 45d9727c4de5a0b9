"""Exact binomial, multinomial, Poisson and gamma variates that compile into a fused loop.

Each takes a typed JAX key, one stream, or a stream for each element, and gives floats, or NaN for
an invalid argument. Counts with means below 10 are drawn by inversion, and others by
transformed rejection (Hörmann 1993). An element's draw depends only on its own stream and
arguments, so it is the same however it is batched.

A vector of lanes needs several rounds of rejection until all have accepted. So each round first
tries float32, with a bound on its error, and works in full precision only if a lane is in doubt.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxepi.random import streams
from jaxepi.random.elementary import chance, log_ratio, sine, stirling_error
from jaxepi.random.streams import Stream
from jaxepi.runtime.batching import in_one_row
from jaxepi.runtime.devices import wide
from jaxepi.runtime.tracing import computed_once, float_type, rounded_once
from jaxepi.runtime.xla.unstable import in_any_lane

LEAST_REJECTION_MEAN = 10
_TERMS_A_TURN = 6
_MOST_TERMS = 72  # With a mean below 10, the last is less than the least that counts.
_UNROLLED = 18  # The terms in one kernel of a GPU. More take longer to compile.
_ROUNDING = 2e-6  # Of a float32 term, relative to its size: about 30 roundings.
_ROUNDS = 12  # At least 7 in 10 accept, so these seldom leave one of a million lanes waiting.
_LEAST_TRIALS = 1.05  # A single trial gives all or nothing, which has no slope.
_FEWER_TRIALS = 0.3  # Two or three trials make up the variance that a fraction of one cannot have.
_NORMAL_ROOM = 7  # With the root of 3, it exceeds the 8.3 standard deviations of any normal draw.

Rough = Callable[[Array], tuple[Array, Array]]
"""From a count less the mode, in float32, to its log mass and a bound on the error in that."""


def binomial(source: Array | Stream, n: ArrayLike, p: ArrayLike) -> Array:
    """Successes in `n` trials of probability `p`. `n` is whole, up to 2**53 (2**24 in float32)."""
    n, p = _floats(n, p)
    return in_one_row(_binomial, streams.several(source, n.shape), n, p)


def _binomial(stream: Stream, n: Array, p: Array) -> Array:
    valid = (n >= 0) & (n == jnp.floor(n)) & (n < jnp.inf) & (p >= 0) & (p <= 1)
    rare = computed_once(jnp.where(valid & (n > 0), jnp.minimum(p, 1 - p), 0))
    large = n * rare >= LEAST_REJECTION_MEAN

    def first_terms() -> tuple[Array, Callable[[Array], Array]]:
        odds = computed_once(rare / (1 - rare))
        return n * log_ratio(1.0, 1 - rare, rare), lambda k: odds * (n + 1 - k)

    few = _if_any(~large & (rare > 0), lambda wanted: _inversion(stream, wanted, first_terms))
    many = _if_any(large, lambda wanted: _binomial_by_rejection(stream, wanted, n, rare))
    count = jnp.where(large, many, few)
    return jnp.where(valid, jnp.where(p > 0.5, n - count, count), jnp.nan)


def poisson(source: Array | Stream, mean: ArrayLike) -> Array:
    """A count with this mean, which is at most 2**53 (2**24 in float32) for every digit to hold."""
    (mean,) = _floats(mean)
    stream = streams.several(source, mean.shape)
    valid = (mean >= 0) & (mean < jnp.finfo(mean.dtype).max ** 0.5)
    large = valid & (mean >= LEAST_REJECTION_MEAN)
    small = valid & ~large & (mean > 0)
    few = _if_any(small, lambda wanted: _inversion(stream, wanted, lambda: (mean, lambda _: mean)))
    many = _if_any(large, lambda wanted: _poisson_by_rejection(stream, wanted, mean))
    return jnp.where(valid, jnp.where(large, many, few), jnp.nan)


def multinomial(source: Array | Stream, n: ArrayLike, weights: ArrayLike) -> Array:
    """Share out `n` in proportion to `weights`, whose last axis is the categories."""
    n, weights = jnp.asarray(n, float_type()), jnp.asarray(weights, float_type())
    shape = jnp.broadcast_shapes(n.shape, weights.shape[:-1])
    n, stream = jnp.broadcast_to(n, shape), streams.several(source, shape)
    weights = jnp.moveaxis(jnp.broadcast_to(weights, shape + weights.shape[-1:]), -1, 0)
    # Sums from the far end, since subtracting from the total would lose a small remainder.
    total, onward = lax.scan(lambda s, w: (s + w, s + w), jnp.zeros_like(n), weights, reverse=True)

    def take(left: Array, category: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, weight, rest = category
        share = jnp.where(weight == rest, 1, weight / rest)
        count = binomial(streams.child(stream, index), left, share)
        return left - count, count

    last, counts = lax.scan(take, n, (jnp.arange(len(weights) - 1), weights[:-1], onward[:-1]))
    valid = (weights >= 0).all(0) & (total < jnp.inf) & ((total > 0) | (n == 0))
    valid &= (n >= 0) & (n == jnp.floor(n))
    return jnp.moveaxis(jnp.where(valid, jnp.concatenate([counts, last[None]]), jnp.nan), 0, -1)


def gamma(source: Array | Stream, shape: ArrayLike) -> Array:
    """With scale 1 (Marsaglia & Tsang 2000)."""
    (shape,) = _floats(shape)
    stream, valid = streams.several(source, shape.shape), (shape > 0) & (shape < jnp.inf)
    d = jnp.where(valid, shape + (shape < 1), 1) - 1 / 3

    def attempt(stream: Stream, _: Array) -> Array:
        z = computed_once(_box_muller(stream))
        w = computed_once(z / jnp.sqrt(9 * d))
        excess = w * (3 + w * (3 + w))  # (1 + w)³ - 1, whose digits a large shape needs.
        level = z * z / 2 + d * (3 * log_ratio(1 + w, 1.0, w) - excess)
        return jnp.where((w > -1) & (-streams.exponential(stream, 2) < level), d * (1 + w) ** 3, -1)

    found = _first_accepted(attempt, streams.skip(stream, 1), -jnp.ones_like(d), draws=3, rounds=5)
    # A shape below 1 is drawn as one higher, and then scaled down.
    scale = jnp.where(shape < 1, jnp.exp(-streams.exponential(stream) / shape), 1)
    return jnp.where(valid, found * scale, jnp.nan)


def binomial_share(source: Array | Stream, n: Array, p: Array) -> Array:
    """A share from 0 to 1 that is continuous in `n` and `p`, so that it can be differentiated.

    Its mean is `p`, and for `n` above 1 its variance is about a binomial's, `p (1 - p) / n`. It is
    a straight line in one uniform draw, held within 0 and 1, so mostly 0 if successes are rare. As
    they become many, the line bends into the normal's quantile function.
    """
    n, p = jnp.broadcast_arrays(n, p)
    stream, mirrored = streams.several(source, n.shape), p > 0.5
    u, z = computed_once((streams.uniform(stream), streams.normal(stream)))
    rare = jnp.where(mirrored, 1 - p, p)
    random = rare > jnp.finfo(p.dtype).tiny ** (1 / 3)  # Less could overflow a derivative.
    rare = jnp.where(random, rare, 0.5)
    dispersion = (1 - rare) / jnp.maximum(n - _FEWER_TRIALS, _LEAST_TRIALS)  # Variance over mean.
    # The line reaches 0, and if its top would pass 1 it reaches that too.
    top, place = 1.5 * (rare + dispersion), jnp.where(mirrored, 1 - u, u) / rare
    line = jnp.where(top > 1, 0.5 + (1 - place) / (6 - 4 * top), top * (1 - place * top / 2))
    line = jnp.where(line < 0, 0, jnp.where(line > 1, 1, line))
    # Or it reaches neither, and has room for as much of a normal as cannot take it below 0.
    sd = jnp.sqrt(rare * dispersion)
    room = rare / sd - math.sqrt(3)
    bend = jnp.clip(room / _NORMAL_ROOM, 0, 1)
    norm = lax.rsqrt(1 - 2 * (1 - math.sqrt(3 / math.pi)) * bend * (1 - bend))
    curve = p - sd * norm * ((1 - bend) * math.sqrt(3) * (2 * u - 1) + bend * z)
    return jnp.where(random, jnp.where(room > 0, curve, jnp.where(mirrored, 1 - line, line)), p)


def _box_muller(stream: Stream) -> Array:
    """A normal from two draws, at a fifth of the cost of inverting one."""
    angle = math.pi * (streams.uniform(stream, 1) - 0.5)
    return jnp.sqrt(2 * streams.exponential(stream)) * sine(angle)


def _floats(*values: ArrayLike) -> list[Array]:
    return jnp.broadcast_arrays(*(lax.stop_gradient(jnp.asarray(x, float_type())) for x in values))


def _if_any(wanted: Array, draw: Callable[[Array], Array]) -> Array:
    """Skip a sampler, with all its setting up, if no lane of a CPU needs it."""
    if wide():
        return draw(wanted)
    return lax.cond(
        in_any_lane(wanted), draw, lambda _: jnp.zeros(wanted.shape, float_type()), wanted
    )


def _inversion(stream: Stream, wanted: Array, first_terms: Callable[[], Any]) -> Array:
    """Count up while the probability of a larger count is above a uniform draw.

    `first_terms` gives `-log P(0)` and a function for `k P(k) / P(k - 1)`.
    """
    hazard, growth = first_terms()
    hazard = computed_once(jnp.where(wanted, hazard, 0))
    # Working down from P(count > 0) keeps a tiny probability of any success exact.
    excess = chance(hazard) - streams.uniform(stream)

    def term(carry: tuple[Array, ...], k: Array, inverse: Array) -> tuple[Array, ...]:
        count, mass, excess = carry
        mass *= growth(k) * inverse
        return count + ((excess > 0) & (mass > least)), mass, excess - mass

    def more(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        for _ in range(_TERMS_A_TURN):
            carry = (k := carry[0] + 1), *term(carry[1:], k, 1 / k)
        return carry

    def unfinished(carry: tuple[Array, ...]) -> Array:
        return in_any_lane((carry[3] > 0) & (carry[2] > least))

    least = jnp.finfo(hazard.dtype).eps ** 2  # Rounding can leave an excess that no term uses up.
    first: tuple[Array, ...] = jnp.zeros_like(hazard), jnp.exp(-hazard), excess
    if not wide():
        return lax.while_loop(unfinished, more, (jnp.zeros((), hazard.dtype), *first))[1]
    ks = jnp.arange(1, _MOST_TERMS + 1, dtype=hazard.dtype)
    return lax.scan(lambda x, k: (term(x, *k), None), first, (ks, 1 / ks), unroll=_UNROLLED)[0][0]


class Hat(NamedTuple):
    """A proposal `mode + floor((2a / (½ - |u|) + b) u + shift)`, for `u` uniform about zero.

    It is accepted with probability `exp(log_mass(k)) * slope(u) / height`.
    """

    a: Array
    b: Array
    mode: Array
    shift: Array
    height: Array

    def proposal(self, u: Array) -> tuple[Array, Array]:
        inverse = 1 / (0.5 - jnp.abs(u))
        k = self.mode + jnp.floor((2 * self.a * inverse + self.b) * u + self.shift)
        return k, self.a * inverse * inverse + self.b


def _binomial_by_rejection(stream: Stream, wanted: Array, n: Array, p: Array) -> Array:
    hat = computed_once(binomial_hat(n, p))
    return _accepted(stream, wanted, hat, *binomial_log_mass(hat.mode, n, p))


def _poisson_by_rejection(stream: Stream, wanted: Array, mean: Array) -> Array:
    return _accepted(stream, wanted, computed_once(poisson_hat(mean)), *poisson_log_mass(mean))


def binomial_hat(n: Array, p: Array) -> Hat:
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    mode = jnp.floor((n + 1) * p)
    a = -0.0873 + 0.0248 * b + 0.01 * p
    return Hat(a, b, mode, n * p - mode + 0.5, (2.83 + 5.1 / b) * spread)


def binomial_log_mass(mode: Array, n: Array, p: Array) -> tuple[Callable[[Array], Array], Rough]:
    """Relative to the mode, in a form whose large terms do not cancel."""
    tilt = log_ratio(p * (n - mode + 1), (1 - p) * (mode + 1))
    at_mode = stirling_error(mode, large=True) + stirling_error(n - mode, large=True)
    tilt, at_mode = computed_once((tilt, at_mode))
    narrow = _narrowed(mode + 1, n - mode + 1, tilt, at_mode)

    def exact(k: Array) -> Array:
        log_mass = (
            (k + 0.5) * log_ratio(mode + 1, k + 1)
            + (n - k + 0.5) * log_ratio(n - mode + 1, n - k + 1)
            + ((k - mode) * tilt + at_mode - stirling_error(k) - stirling_error(n - k))
        )
        return jnp.where((k >= 0) & (k <= n), log_mass, -jnp.inf)

    def rough(step: Array) -> tuple[Array, Array]:
        successes, failures, tilt, at_mode = narrow
        a, b = successes + step, failures - step
        first = (a - 0.5) * log_ratio(successes, a, -step, jnp.float32)
        second = (b - 0.5) * log_ratio(failures, b, step, jnp.float32)
        terms = first + second + step * tilt + at_mode
        return _bounded((a >= 1) & (b >= 1), terms, abs(first) + abs(second), (a + b) / (a * b))

    return exact, rough


def poisson_hat(mean: Array) -> Hat:
    spread = jnp.sqrt(mean)
    b = 0.931 + 2.53 * spread
    mode = jnp.floor(mean)
    height = (1.1239 + 1.1328 / (b - 3.4)) * math.sqrt(2 * math.pi) * spread
    # A shift of 0.43 would leave the hat up to 0.6% below the masses. This one clears them.
    return Hat(-0.059 + 0.02483 * b, b, mode, mean - mode + 0.445, 1.001 * height)


def poisson_log_mass(mean: Array) -> tuple[Callable[[Array], Array], Rough]:
    """Relative to the peak of the normal density with the same variance."""
    narrow = _narrowed(mean, jnp.floor(mean) + 1, jnp.floor(mean) + 1 - mean)

    def exact(k: Array) -> Array:
        log_mass = (k + 0.5) * log_ratio(mean, k + 1) + (k + 1 - mean) - stirling_error(k)
        return jnp.where(k >= 0, log_mass, -jnp.inf)

    def rough(step: Array) -> tuple[Array, Array]:
        a, gap = narrow[1] + step, narrow[2] + step
        first = (a - 0.5) * log_ratio(narrow[0], a, -gap, jnp.float32)
        return _bounded(a >= 1, first + gap, abs(first) + abs(gap), 1 / a)

    return exact, rough


def _narrowed(*values: Array) -> tuple[Array, ...]:
    return computed_once(tuple(x.astype(jnp.float32) for x in values))


def _bounded(possible: Array, terms: Array, size: Array, inverse: Array) -> tuple[Array, Array]:
    """With one term of Stirling's series, whose error is less than the next."""
    error = _ROUNDING * (size + 10) + inverse**3 / 360
    return jnp.where(possible, terms - inverse / 12, -jnp.inf), jnp.where(possible, error, 0)


def _accepted(
    stream: Stream, wanted: Array, hat: Hat, exact: Callable[[Array], Array], rough: Rough
) -> Array:
    def attempt(stream: Stream, waiting: Array) -> Array:
        u, v = computed_once(
            (streams.uniform(stream) - 0.5, streams.uniform(stream, 1) * hat.height)
        )
        k, slope = computed_once(hat.proposal(u))

        def exactly() -> Array:
            return jnp.where(log_ratio(v, slope) <= exact(k), 1, -1).astype(jnp.float32)

        if k.dtype == jnp.float32 or wide():
            room = exactly()
        else:
            step, above, below = _narrowed(k - hat.mode, v, slope)
            (log_mass, error), level = rough(step), log_ratio(above, below, dtype=jnp.float32)
            sure = abs(log_mass - level) > error + _ROUNDING * abs(level)
            guess = computed_once(jnp.where(sure, log_mass - level, 0))
            room = lax.cond(in_any_lane((guess == 0) & waiting), exactly, lambda: guess)
        return jnp.where(room > 0, k, -1)

    first = jnp.where(wanted, -1, jnp.zeros_like(hat.mode))
    return _first_accepted(attempt, stream, first, draws=2, rounds=_ROUNDS)


def _first_accepted(
    attempt: Callable[[Stream, Array], Array], stream: Stream, first: Array, draws: int, rounds: int
) -> Array:
    """Replace each -1 in `first`. An attempt takes this many `draws`, and gives -1 if it fails.

    An accelerator waits for the host at each test of a condition, so it makes `rounds` attempts
    side by side before each test, the first included.
    """

    def again(carry: tuple[Stream, Array]) -> tuple[Stream, Array]:
        stream, found = carry
        if not wide():
            tried = attempt(stream, found < 0)
            return streams.skip(stream, draws), jnp.where(found < 0, tried, found)
        turns = jnp.arange(rounds, dtype=jnp.uint32).reshape(-1, *[1] * found.ndim)
        # The barrier makes all the attempts one kernel, apart from the choice among them.
        for tried in rounded_once(attempt(streams.skip(stream, draws, times=turns), found < 0)):
            found = jnp.where(found < 0, tried, found)
        return streams.skip(stream, draws * rounds), found

    carry = again((stream, first)) if wide() else (stream, first)
    return lax.while_loop(lambda carry: in_any_lane(carry[1] < 0), again, carry)[1]
