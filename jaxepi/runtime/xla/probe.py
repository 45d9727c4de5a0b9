"""Try the tuned path once on a small loop, before anything relies on it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.runtime.rows import Lanes
from jaxepi.runtime.tracing import computed_once, outside_trace
from jaxepi.runtime.xla import support


def tuned_map_rows() -> Callable[..., Any] | None:
    """The primitive's `map_rows`, or `None` if this JAX must do without it."""
    if not support.is_tested(jax.__version__):
        support.give_up(f"This release of jaxepi was not tested with JAX {jax.__version__}")
    elif support.trusted() and (fault := _fault(support.fusing())):
        support.give_up(f"A trial of the tuned path failed on JAX {jax.__version__} ({fault})")
    if not support.trusted():
        return None
    from jaxepi.runtime.xla.primitive import map_rows

    return map_rows


def tuned_linear_map() -> Callable[..., Any] | None:
    if tuned_map_rows() is None:
        return None
    from jaxepi.runtime.xla.linear import linear_map

    return linear_map


@functools.cache
def _fault(fusing: bool) -> str | None:
    try:
        return outside_trace(_try, fusing)
    except Exception as error:  # However a changed JAX fails, the public path still works.
        return f"{type(error).__name__}: {error}".splitlines()[0]


def _try(fusing: bool) -> str | None:
    from jaxepi.runtime.xla import fusion, linear, primitive

    def cube(x: Array) -> tuple[Array, Array]:
        unit = jnp.eye(len(x), dtype=x.dtype)
        return lax.fori_loop(0, 3, lambda _, y: computed_once(x @ y), unit), -x

    def run(x: Array) -> Array:
        return primitive.map_rows(cube, [x], (False,), Lanes())[0]  # The second result is dropped.

    ones = np.ones((16, 16), np.float32)
    jax.eval_shape(jax.vmap(lambda x: jax.jvp(run, (x,), (x,))), ones[None])

    def doubled(x: Array) -> Array:
        twice = lambda _, vector: [2 * vector[0]]  # noqa: E731
        return linear.linear_map(twice, twice, [], [x], [x])[0]

    jax.eval_shape(jax.jacrev(doubled), ones[0])
    device = _cpu()
    with jax.default_device(device), jax.disable_jit(False):
        lowered = jax.jit(run).lower(ones)
        if fusing and device is not None and fusion.MARK not in lowered.as_text():
            return "the loop was not fused"
        return None if np.all(np.asarray(lowered.compile()(ones)) == 256) else "a wrong result"


def _cpu() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return None
