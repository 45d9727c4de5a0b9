"""The one driver of Markov chains. A sampler is a pure kernel, and what it adapts between runs."""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.inference.replicates import run_each
from jaxepi.runtime.batching import PerReplicate, map_marked
from jaxepi.runtime.blocks import Report, in_blocks
from jaxepi.runtime.tracing import is_traced, under_trace

Chain = TypeVar("Chain")
Draw = TypeVar("Draw")

Kernel = Callable[[Any, Any, Chain, Array], tuple[Chain, Draw]]
"""`(settings, shared, chain, number) -> (chain, draw)`. A chain carries its own random stream."""

_BLOCK_SECONDS = 0.3  # Between updates of the progress bar, and chances to interrupt.
_FIRST_BLOCK = 5


class Chains(Generic[Chain, Draw]):
    """Chains that share the devices. They go on in blocks, or in one loop under a trace.

    Attributes:
        state: Every chain, with the chain first on each array.
        done: The draws that each has made, and so the `number` of its next.
    """

    def __init__(
        self,
        kernel: Kernel[Chain, Draw],
        blank: Callable[[Any, Chain], Draw],
        settings: Hashable,
        state: Chain,
        longest_block: int,
    ) -> None:
        """`blank(shared, chain)` has the types of a draw, which spares a trace of the kernel."""
        self.state, self.done = state, 0
        self._program, self._longest = (kernel, blank, settings), longest_block
        self._size = _FIRST_BLOCK

    def run(self, shared: Any, count: int, report: Report | None = None) -> Draw:
        """`count` more draws, on `(chain, draw)`. What differs by chain in `shared` is marked."""
        if under_trace() or is_traced((shared, self.state)):
            return self._block(shared, count, max(count, self._longest))
        parts = []
        for block in in_blocks(range(count), lambda _: self._size, report):
            began = time.perf_counter()
            parts.append(self._block(shared, len(block), self._longest))
            pace = len(block) / (time.perf_counter() - began)
            self._size = int(np.clip(pace * _BLOCK_SECONDS, 1, self._longest))
        return jax.tree.map(lambda *blocks: np.concatenate(blocks, axis=1), *parts)

    def _block(self, shared: Any, count: int, room: int) -> Draw:
        state, turns = jax.tree.map(PerReplicate, self.state), map(np.int32, (self.done, count))
        found = run_each(_advance, shared, state, *turns, static=(self._program, room))
        self.state, draws = found if is_traced(found) else jax.device_get(found)
        self.done += count
        return jax.tree.map(lambda x: x[:, :count], draws)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _ByGroup:
    rows: Any


def hiding_groups(shared: Any) -> Any:
    """`Chains` would take what differs among a problem's groups for a value of each chain."""
    return map_marked(_ByGroup, shared)


def with_groups(shared: Any) -> Any:
    def is_hidden(node: object) -> bool:
        return isinstance(node, _ByGroup)

    return jax.tree.map(
        lambda x: PerReplicate(x.rows) if is_hidden(x) else x, shared, is_leaf=is_hidden
    )


def _advance(program: tuple, room: int, shared: Any, chain: Any, first: Array, count: Array) -> Any:
    kernel, blank, settings = program

    def transition(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        def write(rows: Array, x: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, x.astype(rows.dtype), index, 0)

        chain, draw = kernel(settings, shared, carry[0], first + index)
        return chain, jax.tree.map(write, carry[1], draw)

    types = jax.eval_shape(blank, shared, chain)
    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), types)
    return lax.fori_loop(jnp.int32(0), count, transition, (chain, empty))
