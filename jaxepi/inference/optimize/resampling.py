"""The three ways to redraw a series of counts."""

import jax.numpy as jnp
from jax import Array

from jaxepi.random import streams, variates
from jaxepi.random.elementary import log_ratio
from jaxepi.random.streams import Stream

SCHEMES = ("poisson-gamma", "poisson-poisson", "poisson")
TOO_NARROW = (
    "The poisson bootstrap ignores process noise, so its intervals are far too "
    'narrow: on simulated SIR outbreaks a "90%" interval for R0 covers 20 to 45% of the time. Use '
    "poisson-gamma, unless counting is the only noise."
)


def redrawn(scheme: str, stream: Stream, counts: Array) -> Array:
    """New counts with these means. `stream` has the shape of `counts`, and NaN stays NaN."""
    if scheme == "poisson-gamma":
        # A gamma whose sd equals its mean is exponential, and its Poisson mixture is geometric.
        hazard = log_ratio(counts + 1, jnp.where(counts > 0, counts, 1), 1.0)
        return jnp.where(counts > 0, jnp.floor(streams.exponential(stream) / hazard), counts)
    if scheme == "poisson-poisson":
        counts = variates.poisson(streams.child(stream, 0), counts)
    return variates.poisson(stream, counts)
