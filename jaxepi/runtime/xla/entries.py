"""Read an entry of JAX's compilation cache as JAX would."""

from pathlib import Path

from jaxepi.runtime.xla import support


def is_whole(entry: Path) -> bool:
    """Whether it can be unpacked. On an untested JAX, it is taken to be."""
    if not support.trusted():
        return True
    from jax._src.compilation_cache import decompress_executable

    packed = entry.read_bytes()
    try:
        return bool(decompress_executable(packed))
    except Exception:  # Each of its three libraries has its own error.
        return False
