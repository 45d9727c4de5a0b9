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
_CHECKED = "checked"  # An empty file, as old as the last look through the entries.


def use_cache(cache: bool | str | os.PathLike[str]) -> None:
    settings = jax.config.values
    if not settings["jax_enable_compilation_cache"]:
        return
    if cache is True:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        name = settings["jax_compilation_cache_dir"] or str(home / "jaxepi" / "compiled")
    else:
        name = os.fspath(cache)  # type: ignore[arg-type]
    if "://" not in name:
        folder = Path(name).expanduser().absolute()
        try:
            _make_private(folder, ours=folder.parts[-2:] == ("jaxepi", "compiled"))
        except OSError as error:
            warn(f"Compiled programs will not be kept ({error}). Pass another folder as `cache`.")
            return
        with contextlib.suppress(OSError):  # Another process may be tidying too.
            _tidy(folder, bounded=settings["jax_compilation_cache_max_size"] < 0)
        name = str(folder)
    jax.config.update("jax_compilation_cache_dir", name)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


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
