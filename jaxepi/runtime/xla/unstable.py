"""Names that JAX and Equinox export without a promise, and that have no public equal."""

import equinox.internal as eqxi
import numpy as np
from jax import Array


def in_any_lane(mask: Array) -> Array:
    """`any`, over the lanes of a `vmap` too, so that they share one loop and its counters."""
    return eqxi.unvmap_any(mask.any())


def from_every_process(array: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    return np.array(multihost_utils.process_allgather(array))
