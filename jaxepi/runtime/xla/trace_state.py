"""Ask JAX whether a transformation is running."""

import functools

import jax
from jax.extend.core import get_opaque_trace_state


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def under_trace() -> bool:
    """Whether a JAX transformation is running, though perhaps not on our arguments."""
    return not get_opaque_trace_state() == _untraced()  # noqa: SIM201 (it defines only `==`)


@functools.cache
def _untraced() -> object:
    with jax.core.eval_context():
        return get_opaque_trace_state()
