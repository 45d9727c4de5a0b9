"""Whether this JAX's private names can be relied on. Nothing here touches one."""

import os
import re

import jax

from jaxepi.errors import warn

TESTED = ("0.10.2", "0.12.2")
"""The oldest and the newest release of JAX on which the tuned path has passed the tests."""

_given_up = False
_fusing = True


def _release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)))


def is_tested(version: str) -> bool:
    return _release(TESTED[0]) <= _release(version) <= _release(TESTED[1])


def trusted() -> bool:
    """Whether private names may be used. If not, every caller has a public way."""
    return not _given_up and is_tested(jax.__version__)


def give_up(cause: str) -> None:
    """Keep to public JAX from now on, and say so once."""
    global _given_up
    if not _given_up:
        _given_up = True
        warn(
            f"{cause}, so jaxepi uses only JAX's public interface. Results are right, but can take "
            f"many times as long. For full speed, upgrade jaxepi or install jax=={TESTED[1]}."
        )


def use_wide_vectors() -> None:
    """XLA stops at 256 bits by default. It aborts on an unknown flag, so this too needs trust."""
    flags, name = os.environ.get("XLA_FLAGS", ""), "--xla_cpu_prefer_vector_width"
    if trusted() and name not in flags and (not flags or flags.lstrip().startswith("--")):
        os.environ["XLA_FLAGS"] = f"{flags} {name}=512".strip()


def fusing() -> bool:
    return _fusing


def allow_fusing(allowed: bool) -> None:
    global _fusing
    if allowed != _fusing:
        _fusing = allowed
        jax.clear_caches()
