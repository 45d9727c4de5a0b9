"""One event in each of many lanes, for a model without strata."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.models.dynamics import Arrays, Pieces
from jaxepi.runtime.batching import is_marked, map_marked
from jaxepi.simulation.jump.events import JumpProcess, Walk, Window, is_due
from jaxepi.simulation.network import Network, Stacked
from jaxepi.simulation.process import Trial


def lanes_last(walk: Walk) -> Walk:
    """From lanes first, or back to that."""
    return jax.tree.map(jnp.transpose, walk)


def step_together(network: Network, trial: Trial, rows: Array) -> Callable[..., Walk]:
    """A function of the replicates' walks with the lanes last, their windows and their limits."""
    trials = map_marked(lambda x: x.take(rows, 0, mode="clip"), trial)
    axes = jax.tree.map(lambda x: 0 if is_marked(x) else None, trial, is_leaf=is_marked)
    wide = _Wide(network.model) if isinstance(network, Stacked) else network
    process = _Together(wide, trials, network, axes)
    return lambda walk, window, limit: process.step(walk, window, is_due(walk, limit))


@dataclass(frozen=True)
class _Wide(Stacked):
    """Its arrays end in an axis of lanes. `vmap` would put that first, which fills no vector."""

    def _column(self, values: Any) -> np.ndarray:
        return np.reshape(values, (-1, 1))


@dataclass(frozen=True)
class _Together(JumpProcess):
    """An event works entry by entry. Only what reads a replicate's inputs needs `vmap`."""

    single: Network
    axes: Any

    def _each(self, method: Callable[..., Any], *args: Any) -> Any:
        def one(trial: Trial, args: Any) -> Any:
            return method(JumpProcess(self.single, trial), *args)

        return jax.vmap(one, (self.axes, 0))(self.trial, args)

    def _scheduled(self, time: Array, pieces: Pieces) -> dict[str, Array]:
        return self._each(JumpProcess._scheduled, time, pieces)

    def _pace_bounds(self, walk: Walk, window: Window) -> tuple[Array, Array]:
        return self._each(JumpProcess._pace_bounds, lanes_last(walk), window)

    def _rates(self, time: Array, counts: Arrays, scheduled: Any, size: Array) -> Arrays:
        places: list[int] = []

        def distinct(one: JumpProcess, time: Array, counts: Arrays, *rest: Any) -> list[Array]:
            values, known = one._inputs(time, *rest)
            rates, places[:] = Network(self.model).distinct_rates(time, counts, values, known, True)
            return rates

        found = self._each(distinct, time, self.network.apart(counts), scheduled, size)
        return self.network.for_each_flow(found, places)
