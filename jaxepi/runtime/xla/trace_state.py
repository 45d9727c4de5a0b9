"""Ask JAX whether a transformation is running."""

import functools
from typing import Any

import jax
from jax import lax

from jaxepi.runtime.xla import support


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def under_trace() -> bool:
    """Whether a JAX transformation is running, though perhaps not on our arguments.

    Public JAX shows only those that compile. The others show in their arguments.
    """
    if not support.trusted():
        return is_tracer(lax.neg(0))
    current, untraced = _states()
    return not current() == untraced  # noqa: SIM201 (it defines only `==`)


@functools.cache
def _states() -> tuple[Any, Any]:
    from jax.extend.core import get_opaque_trace_state

    with jax.core.eval_context():
        return get_opaque_trace_state, get_opaque_trace_state()
