import jax
import jax.numpy as jnp
import pytest

from jaxepi.runtime.tracing import outside_trace, under_trace


@pytest.mark.parametrize("wide", [False, True])
def test_work_outside_a_trace_is_concrete_and_at_the_callers_precision(wide):
    def traced(x):
        inside = outside_trace(lambda: (under_trace(), jnp.ones(1).dtype.itemsize))
        assert under_trace() and inside == (False, 8 if wide else 4)
        return x

    with jax.enable_x64(wide):
        jax.eval_shape(traced, 1.0)
