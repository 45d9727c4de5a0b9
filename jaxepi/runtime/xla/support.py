"""Which path is in use. `probe.py` decides that, and nothing here touches a private name."""

import os
import re

import jax

from jaxepi.errors import warn

TESTED = ("0.10.2", "0.12.2")
"""The oldest and the newest release of JAX on which the tuned path has passed the tests."""

_fusing, _declined = True, False


def warn_of_speed(cause: str) -> None:
    warn(
        f"On JAX {jax.__version__}, {cause}. Results are the same, but can take many times as "
        f"long. For full speed, upgrade jaxepi or install jax=={TESTED[1]}."
    )


def use_wide_vectors() -> None:
    """XLA stops at 256 bits by default. It aborts on an unknown flag, which no trial survives."""
    oldest, this, newest = (
        tuple(map(int, re.findall(r"\d+", x))) for x in (TESTED[0], jax.__version__, TESTED[1])
    )
    flags, name = os.environ.get("XLA_FLAGS", ""), "--xla_cpu_prefer_vector_width"
    if oldest <= this <= newest and name not in flags and flags.lstrip()[:2] in ("", "--"):
        os.environ["XLA_FLAGS"] = f"{flags} {name}=512".strip()


def fusing() -> bool:
    return _fusing and not _declined


def give_up_fusing() -> None:
    global _declined
    _declined = True
    warn_of_speed("XLA does not compile a marked loop as one kernel")


def allow_fusing(allowed: bool) -> None:
    global _fusing
    if allowed != _fusing:
        _fusing = allowed
        jax.clear_caches()
