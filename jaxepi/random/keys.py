"""Random keys as users give them."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxepi.errors import InputError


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
