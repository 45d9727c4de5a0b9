"""Cheap random streams, seeded from a JAX key: SplitMix64 (Steele, Lea & Flood 2014).

A stream is one 64-bit counter, and a draw is a hash of it, so there is no state to share and an
array of streams vectorises. Without float64 JAX has no 64-bit integers, so the same arithmetic is
then done on pairs of 32-bit words.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import InputError
from jaxepi.random.elementary import log_ratio
from jaxepi.runtime.tracing import computed_once, float_type

Stream = Any
"""An array of counters, as `uint64` or as a `_Pair`."""

_DRAW_STRIDE = 0x9E3779B97F4A7C15
_CHILD_STRIDE = 0xD1B54A32D192ED03


Seed: TypeAlias = int | Array | np.ndarray
"""A JAX key of either style, or a whole number."""


def as_key(key: Any) -> Array:
    """A typed JAX key from a key of either style, or from a whole-number seed."""
    if _is_seed(key):
        return jax.random.key(np.uint32(key))
    if isinstance(key, Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jax.numpy.asarray(key))
        if key.shape == () and np.issubdtype(key.dtype, np.integer):
            return jax.random.key(key)
    raise InputError(f"`key` must be one JAX key, or a seed from 0 to 2**32 - 1, not {key!r}.")


def numpy_random(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def seed_of(key: Any) -> int | list[int]:
    """What to record of a key: its seed or, if no seed gives it, its raw words."""
    # Making a key would start JAX's backends, which takes most of a GPU's memory.
    return int(key) if _is_seed(key) else seed_of_words(jax.random.key_data(as_key(key)))


def _is_seed(key: Any) -> bool:
    """Without float64, JAX would drop any higher bits in silence."""
    return isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= int(key) < 2**32


def seed_of_words(data: Any) -> int | list[int]:
    words = np.asarray(data).tolist()
    return words[1] if len(words) == 2 and words[0] == 0 else words


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Pair:
    high: Any
    low: Any

    def __add__(self, other: "_Pair") -> "_Pair":
        low = jnp.add(self.low, other.low)
        return _Pair(jnp.add(self.high, other.high) + (low < other.low), low)

    def __mul__(self, other: "_Pair") -> "_Pair":
        (a, b), (c, d) = (jnp.divmod(x.low, np.uint32(1 << 16)) for x in (self, other))
        middle = a * d + (b * d >> 16)
        carry = a * c + (middle >> 16) + ((middle & 0xFFFF) + b * c >> 16)
        crossed = jnp.multiply(self.high, other.low) + jnp.multiply(self.low, other.high)
        return _Pair(carry + crossed, jnp.multiply(self.low, other.low))

    def __xor__(self, other: "_Pair") -> "_Pair":
        return _Pair(self.high ^ other.high, self.low ^ other.low)

    def __rshift__(self, bits: int) -> "_Pair":
        return _Pair(self.high >> bits, self.low >> bits | self.high << 32 - bits)


def _is_wide() -> bool:
    return float_type() == jnp.float64


def _constant(value: int) -> Stream:
    high, low = divmod(value % 2**64, 2**32)
    return np.uint64(value % 2**64) if _is_wide() else _Pair(np.uint32(high), np.uint32(low))


def _joined(high: Array, low: Array) -> Stream:
    return high.astype(jnp.uint64) << 32 | low if _is_wide() else _Pair(high, low)


def _hashed(z: Stream) -> Stream:
    z = (z ^ z >> 30) * _constant(0xBF58476D1CE4E5B9)
    z = (z ^ z >> 27) * _constant(0x94D049BB133111EB)
    return z ^ z >> 31


def key_words(key: Array) -> Array:
    """Two 32-bit words drawn from a JAX key of any kind."""
    return jax.random.bits(key, (2,), jnp.uint32)


def from_words(words: Array) -> Stream:
    return _joined(words[0], words[1])


def from_key(key: Array) -> Stream:
    return from_words(key_words(key))


def child(stream: Stream, index: Any) -> Stream:
    """An independent stream for each `index` below 2**32. Shapes broadcast."""
    index = jnp.asarray(index).astype(jnp.uint32)
    return _hashed(stream + _joined(jnp.ones_like(index), index) * _constant(_CHILD_STRIDE))


def several(source: Array | Stream, shape: tuple[int, ...]) -> Stream:
    """Independent streams of this shape, from one JAX key or one stream."""
    if not isinstance(source, _Pair) and jax.dtypes.issubdtype(source.dtype, jax.dtypes.prng_key):
        source = from_key(source)
    if jax.tree.leaves(source)[0].shape == shape:
        return source
    return child(source, jnp.arange(np.prod(shape), dtype=jnp.uint32).reshape(shape))


def skip(stream: Stream, draws: int, *, times: Array | None = None) -> Stream:
    """The stream after this many draws, or after `times` as many (an unsigned array)."""
    stride = _constant(draws * _DRAW_STRIDE)
    if times is None:
        return stream + stride
    return stream + (times if _is_wide() else _Pair(jnp.zeros_like(times), times)) * stride


def same(stream: Stream, other: Stream) -> Array:
    if isinstance(stream, _Pair):
        return (stream.high == other.high) & (stream.low == other.low)
    return stream == other


def uniform(stream: Stream, draw: int = 0) -> Array:
    """The stream's draw of this number, strictly between 0 and 1."""
    bits = _hashed(skip(stream, draw + 1))
    if isinstance(bits, _Pair):
        return jnp.minimum((bits.high.astype(jnp.float32) + 0.5) * 2.0**-32, 1 - 2.0**-24)
    one_to_two = lax.bitcast_convert_type(bits >> 12 | np.uint64(0x3FF << 52), jnp.float64)
    return one_to_two - (1 - 2.0**-53)


def exponential(stream: Stream, draw: int = 0) -> Array:
    return log_ratio(1.0, computed_once(uniform(stream, draw)))


def normal(stream: Stream, draw: int = 0) -> Array:
    u = uniform(stream, draw)
    inside = 1 - jnp.finfo(u.dtype).epsneg
    return 2**0.5 * lax.erf_inv(jnp.clip(2 * u - 1, -inside, inside))
