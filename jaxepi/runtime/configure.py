"""The only place that changes global JAX settings."""

import os

import jax

from jaxepi.errors import check_count, warn
from jaxepi.runtime import memory
from jaxepi.runtime.cache import use_cache
from jaxepi.runtime.xla import support


def configure(
    *,
    float64: bool = True,
    cpu_devices: int | None = None,
    cache: bool | str | os.PathLike[str] = True,
    fuse: bool = True,
) -> None:
    """Set JAX up for this library. Call it once, before any other JAX work.

    With glibc it also lets each thread's heap keep up to 128 MB of freed memory for the next
    batch, unless a `MALLOC_` variable or `GLIBC_TUNABLES` is set. It lets XLA use AVX-512, unless
    `XLA_FLAGS` sets a vector width.

    Args:
        float64: Compute in double precision.
        cpu_devices: How many CPU devices share a batch. The default is `JAX_NUM_CPU_DEVICES`, or
            one for each core.
        cache: Keep compiled programs on disk: `True` for `~/.cache/jaxepi/compiled` (or the
            folder that JAX is already set to), a folder or URL, or `False` to leave JAX's setting
            alone.
        fuse: Compile each CPU loop as one function. `False` gives the same numbers, slower.
    """
    if cpu_devices is not None:
        check_count("cpu_devices", cpu_devices)
    jax.config.update("jax_enable_x64", float64)
    support.allow_fusing(fuse)
    support.use_wide_vectors()
    memory.keep_freed_memory()
    flagged = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if cpu_devices or not (flagged or "JAX_NUM_CPU_DEVICES" in os.environ):
        _set_cpu_devices(cpu_devices or _usable_cores())
    if cache:
        use_cache(cache)


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _set_cpu_devices(count: int) -> None:
    try:
        jax.config.update("jax_num_cpu_devices", count)
    except RuntimeError:
        present = len(jax.local_devices(backend="cpu"))
        if present != count:
            warn(
                f"JAX has already started with {present} CPU device(s), so batches cannot use "
                f"{count}. Call jaxepi.configure() before any other JAX work."
            )
