"""Where work runs: on the device that the user chose, or else where its width pays."""

import contextlib
from typing import Any

import jax

from jaxepi.runtime import memory

Device = Any  # JAX's own name for it is not a type.

LEAST_WIDE = 16_384
"""The runs or particles that go to an accelerator unasked. Fewer leave most of its threads idle."""


def is_accelerator(device: Device) -> bool:
    return device.platform != "cpu"


def devices_for(width: int = 1) -> list[Device]:
    """The devices that share work in which `width` runs or particles can advance together."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if not isinstance(chosen, str | None):
        return [chosen]
    found = jax.local_devices(backend=chosen)
    if chosen is None and width < LEAST_WIDE and is_accelerator(found[0]):
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            return jax.local_devices(backend="cpu")
    return found


def wide() -> bool:
    """Whether what is being traced is for an accelerator. JAX keeps a trace for each default."""
    return is_accelerator(devices_for(LEAST_WIDE)[0])


def placed(width: int = 1) -> contextlib.AbstractContextManager[None]:
    return jax.default_device(devices_for(width)[0]) if wide() else contextlib.nullcontext()


def block_bytes() -> int:
    """What one block of work may take on the accelerator, with room for copies and results."""
    limit = (devices_for(LEAST_WIDE)[0].memory_stats() or {}).get("bytes_limit")
    return int(limit or min(memory.available_bytes(), 2**33)) // 8


def full_precision() -> contextlib.AbstractContextManager[None]:
    """For matrix products, unless the user chose. A GPU's default keeps 10 bits of a float32."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    # A CPU always has it, and would take five times as long if asked.
    return jax.default_matmul_precision(chosen or ("highest" if wide() else None))
