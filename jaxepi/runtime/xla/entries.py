"""Read an entry of JAX's compilation cache as JAX would."""

from pathlib import Path


def is_whole(entry: Path) -> bool:
    """Whether it can be unpacked. If this JAX gives no way to tell, it is taken to be."""
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:
        return True

    packed = entry.read_bytes()
    try:
        return bool(decompress_executable(packed))
    except Exception:  # Each of its three libraries has its own error.
        return False
