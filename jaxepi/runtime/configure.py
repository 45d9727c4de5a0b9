"""The only place that changes global JAX settings."""

import os
from pathlib import Path

import jax

from jaxepi.errors import check_count, warn
from jaxepi.runtime import memory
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
    batch, unless a `MALLOC_` variable or `GLIBC_TUNABLES` is set.

    Args:
        float64: Compute in double precision.
        cpu_devices: How many CPU devices share a batch. The default is one for each core.
        cache: Keep compiled programs on disk: `True` for the user's cache folder (or the
            one JAX is already set to), a folder, or `False` to leave JAX's setting alone.
        fuse: Compile each CPU loop as one function. `False` gives the same numbers, slower.
    """
    if cpu_devices is not None:
        check_count("cpu_devices", cpu_devices)
    jax.config.update("jax_enable_x64", float64)
    support.allow_fusing(fuse)
    memory.keep_freed_memory()
    _set_cpu_devices(cpu_devices or _usable_cores())
    if cache:
        _set_cache(cache)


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


def _set_cache(cache: bool | str | os.PathLike[str]) -> None:
    if isinstance(cache, bool):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        cache = jax.config.values["jax_compilation_cache_dir"] or home / "jaxepi" / "compiled"
    try:
        Path(cache).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        warn(f"Compiled programs will not be kept ({error}). Pass another folder as `cache`.")
        return
    jax.config.update("jax_compilation_cache_dir", os.fspath(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
