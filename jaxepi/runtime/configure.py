"""The only place that changes global JAX settings, among them the folder of compiled programs.

Those programs are code, so that folder must be the user's own.
"""

import contextlib
import math
import os
import re
import stat
import time
from pathlib import Path

import jax

from jaxepi.errors import InputError, check_count, check_names, warn
from jaxepi.runtime import memory
from jaxepi.runtime.devices import Device
from jaxepi.runtime.xla import support
from jaxepi.runtime.xla.unstable import is_whole

_CGROUP = Path("/sys/fs/cgroup")
_QUOTAS = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])

MOST_CACHE_BYTES = 10**9
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"  # JAX's default is 1.
_CHECKED = "checked"  # An empty file, as old as the last look through the entries.


def configure(
    *,
    float64: bool = True,
    device: str | Device | None = None,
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
        device: Run everything on `"cpu"`, `"gpu"`, `"tpu"` or one JAX device. It becomes JAX's
            default device. Without one, only large batches go to an accelerator.
        cpu_devices: How many CPU devices share a batch. The default is what JAX is already set to,
            or one for each core, within a container's quota.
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
    if cpu_devices or not (flagged or jax.config.values["jax_num_cpu_devices"] >= 0):
        _set_cpu_devices(cpu_devices or _usable_cores())
    if cache:
        use_cache(cache)
    if device is not None:
        _set_device(device)


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    for names in _QUOTAS:
        with contextlib.suppress(OSError, ValueError):  # Without a limit, it is "max" or -1.
            quota, period = map(int, " ".join((_CGROUP / x).read_text() for x in names).split())
            cores = min(cores or 1, math.ceil(quota / period)) if quota > 0 else cores
    return cores or 1


def _set_device(device: str | Device) -> None:
    if not isinstance(device, jax.Device):
        check_names("device", [device], ["cpu", "gpu", "tpu"])
    if device in ("gpu", "tpu"):
        try:
            jax.local_devices(backend=device)
        except RuntimeError:
            raise InputError(
                f"JAX finds no {device.upper()}. Install its build for one, such as "
                "jax[cuda12] for an NVIDIA GPU, or leave `device` out."
            ) from None
    jax.config.update("jax_default_device", device)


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


def use_cache(cache: bool | str | os.PathLike[str]) -> None:
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if cache is not True or not settings["jax_compilation_cache_dir"]:
        try:
            jax.config.update("jax_compilation_cache_dir", _prepared(cache))
        except (OSError, RuntimeError) as error:  # The second is for want of a home folder.
            warn(f"Compiled programs will not be kept ({error}). Pass another folder as `cache`.")
            return
    if settings[_LEAST_TIME] == 1 and _LEAST_TIME.upper() not in os.environ:
        jax.config.update(_LEAST_TIME, 0.2)


def _prepared(cache: bool | str | os.PathLike[str]) -> str:
    """Only our own folder is tidied, since any other may hold the programs of other projects."""
    if isinstance(cache, bool):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxepi/compiled")
    elif "://" in os.fspath(cache):
        return os.fspath(cache)
    else:
        folder = Path(cache).expanduser()
    _make_private(folder, ours=cache is True)
    if cache is True:
        with contextlib.suppress(OSError):  # Another process may be tidying too.
            _tidy(folder, bounded=jax.config.values["jax_compilation_cache_max_size"] < 0)
    return str(folder.absolute())


def _make_private(folder: Path, ours: bool) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if not hasattr(os, "getuid"):
        return
    about = folder.stat()
    if about.st_uid != os.getuid() or (about.st_mode & stat.S_IWOTH and not ours):
        raise PermissionError(f"other users can write to {folder}")
    if ours:
        folder.chmod(0o700)


def _tidy(folder: Path, bounded: bool) -> None:
    """Drop damaged entries, which JAX would warn of for ever, and then the least used."""
    stamp, now = folder / _CHECKED, time.time()
    since = stamp.stat().st_mtime if stamp.exists() else 0
    entries = [(path, path.stat()) for path in folder.glob("*-cache") if path.is_file()]
    entries.sort(key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime))
    total = 0
    for path, about in entries:
        if not re.search(r"-[0-9a-f]{64}-cache$", path.name):
            continue  # It is not JAX's.
        total += about.st_size
        if (bounded and total > MOST_CACHE_BYTES) or (
            about.st_ctime >= since - 1 and not is_whole(path)
        ):
            path.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, (now, now))
