"""The folder in which JAX keeps compiled programs. They are code, so it must be the user's own."""

import contextlib
import os
import re
import stat
import time
from pathlib import Path

import jax

from jaxepi.errors import warn
from jaxepi.runtime.xla.entries import is_whole

MOST_BYTES = 10**9
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"  # JAX's default is 1.
_CHECKED = "checked"  # An empty file, as old as the last look through the entries.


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
        if (bounded and total > MOST_BYTES) or (about.st_ctime >= since - 1 and not is_whole(path)):
            path.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, (now, now))
