"""Names that JAX and Equinox export without a promise, and that have no public equal."""

from pathlib import Path

import equinox.internal as eqxi
import numpy as np
from jax import Array


def in_any_lane(mask: Array) -> Array:
    """`any`, over the lanes of a `vmap` too, so that they share one loop and its counters."""
    return eqxi.unvmap_any(mask.any())


def from_every_process(array: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    return np.array(multihost_utils.process_allgather(array))


def is_whole(entry: Path) -> bool:
    """Whether JAX can unpack this entry of its compilation cache; true if it cannot be asked."""
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:
        return True

    packed = entry.read_bytes()
    try:
        return bool(decompress_executable(packed))
    except Exception:  # Each of its three libraries has its own error.
        return False
