"""Try the tuned path once on a small loop, and rely on it only if XLA made one kernel of that."""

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

_ROWS = 64  # Enough for XLA to want threads, as it does for a real batch.


def tuned_map_rows() -> Callable[..., Any] | None:
    """The primitive's `map_rows`, or `None` if this JAX must do without it."""
    if not _works(support.fusing()):
        return None
    from jaxepi.runtime.xla.primitive import map_rows

    return map_rows


def tuned_linear_map() -> Callable[..., Any] | None:
    if tuned_map_rows() is None:
        return None
    from jaxepi.runtime.xla.linear import linear_map

    return linear_map


def path_in_use() -> str:
    """`"tuned"`, `"unfused"` (the primitives without kernels), or `"public"`."""
    return "public" if tuned_map_rows() is None else "tuned" if support.fusing() else "unfused"


@functools.cache
def _works(fusing: bool) -> bool:
    try:
        dispatched = outside_trace(_try, fusing)
    except Exception as error:  # However a changed JAX fails, the public path still works.
        fault = f"{type(error).__name__}: {error}".splitlines()[0]
        support.warn_of_speed(f"a trial of the tuned path failed ({fault}), so it is not used")
        return False
    if dispatched:
        support.give_up_fusing()
    return True


def _try(fusing: bool) -> bool:
    """Whether the CPU's runtime, and not a kernel, would turn the loop."""
    from jaxepi.runtime.xla import fusion, linear, primitive

    def powers(x: Array) -> tuple[Any, Array]:
        def turn(y: Array, _: None) -> tuple[Array, Any]:
            return computed_once(x @ y), (y, -y)

        return lax.scan(turn, jnp.eye(len(x), dtype=x.dtype), length=8)[1], -x

    def run(x: Array) -> Any:
        return primitive.map_rows(powers, [x], (True,), Lanes())[0]  # The second is dropped.

    even = np.full((_ROWS, 16, 16), 1 / 16, np.float32)  # Each is its own square.
    jax.eval_shape(jax.vmap(lambda x: jax.jvp(run, (x,), (x,))), even[None])

    def doubled(x: Array) -> Array:
        twice = lambda _, vector: [2 * vector[0]]  # noqa: E731
        return linear.linear_map(twice, twice, [], [x], [x])[0]

    jax.eval_shape(jax.jacrev(doubled), even[0, 0])
    if "cpu" not in (jax.config.values["jax_platforms"] or "cpu"):
        return False
    with jax.default_device(jax.local_devices(backend="cpu")[0]), jax.disable_jit(False):
        # No kernel can hold an FFT, so the second loop shows that one outside would be seen.
        outside = functools.partial(lax.fori_loop, 0, 2, lambda _, x: jnp.fft.fft(x).real)
        both = jax.jit(lambda x: (run(x), outside(x))).lower(even).compile()
        (plus, minus), _ = jax.device_get(both(even))
    np.testing.assert_array_equal([plus[:, -1], -minus[:, -1]], [even, even])
    return fusing and fusion.dispatched_loops(both) != 1
