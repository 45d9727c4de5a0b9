"""Positive unknowns whose logarithms differ by normal innovations: walks, pools and weekdays.

Each has its `levels`, which are unknowns like any other. Its other fields are arrays or slots.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.runtime.tracing import is_traced

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_USUAL = 2  # The others are ratios to Wednesday's, which is seldom without reports.
_CONTRASTS = np.delete(np.linalg.svd(np.ones((1, 7)))[2][1:], _USUAL, axis=1)


def _xp(*arrays: Any) -> Any:
    return jnp if is_traced(arrays) else np


class Latent(eqx.Module):
    name: str = eqx.field(static=True)
    sd: Any
    suffix: ClassVar[str] = ""
    penalised: ClassVar[bool] = True  # Whether a point fit heeds its innovations.
    log_volume: ClassVar[float] = 0.0  # Of the map from the levels' logarithms to those.

    @property
    def levels(self) -> str:
        """The name of its unknown."""
        return self.name + self.suffix

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of its levels, and of its innovations."""

    @abc.abstractmethod
    def values(self, levels: Any) -> dict[str, Any]:
        """What fills its slots."""

    def levels_in(self, draws: np.ndarray) -> np.ndarray:
        """The levels in draws of what results report under its `name`."""
        return draws

    @abc.abstractmethod
    def innovations(self, levels: Array) -> Array:
        """Independent, with mean 0 and standard deviation `sd`."""

    @abc.abstractmethod
    def from_innovations(self, innovations: Any) -> Any: ...


class Walk(Latent):
    first: Any
    every: float = eqx.field(static=True)
    times: Any  # Of its steps.
    suffix: ClassVar[str] = ".later"

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.times), *np.shape(self.first))

    def values(self, levels: Any) -> dict[str, Any]:
        xp = _xp(self, levels)
        path = xp.concatenate([xp.asarray(self.first)[None], levels])
        return {self.name: path, f"{self.name}.times": self.times}

    def levels_in(self, draws: np.ndarray) -> np.ndarray:
        return draws[:, 1:]

    def innovations(self, levels: Array) -> Array:
        return jnp.diff(jnp.log(self.values(levels)[self.name]), axis=0)

    def from_innovations(self, innovations: Any) -> Any:
        xp = _xp(self, innovations)
        return self.first * xp.exp(xp.cumsum(innovations, 0))


class Pool(Latent):
    centre: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.centre)

    def values(self, levels: Any) -> dict[str, Any]:
        return {}

    def innovations(self, levels: Array) -> Array:
        return jnp.log(levels) - jnp.log(self.centre)

    def from_innovations(self, innovations: Any) -> Any:
        return self.centre * _xp(self, innovations).exp(innovations)


class Weekdays(Latent):
    suffix: ClassVar[str] = ".ratios"
    penalised: ClassVar[bool] = False
    log_volume: ClassVar[float] = np.linalg.slogdet(_CONTRASTS)[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return (6,)

    def values(self, levels: Any) -> dict[str, Any]:
        xp = _xp(levels)
        ratios = xp.concatenate([levels[:_USUAL], xp.ones(1, levels.dtype), levels[_USUAL:]])
        return {self.name: ratios / ratios.mean()}

    def levels_in(self, draws: np.ndarray) -> np.ndarray:
        return np.delete(draws / draws[:, [_USUAL]], _USUAL, axis=1)

    def innovations(self, levels: Array) -> Array:
        return (_CONTRASTS * jnp.log(levels)).sum(1)

    def from_innovations(self, innovations: Any) -> Any:
        return _xp(innovations).exp(np.linalg.inv(_CONTRASTS) @ innovations)


def step_times(start: float, last: float, every: float) -> np.ndarray:
    return start + every * np.arange(1, np.ceil((last - start) / every - 1e-9))
