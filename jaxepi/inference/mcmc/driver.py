"""The one driver of Markov chains, which go on until they converge, within a budget.

A sampler is a pure kernel, and what it adapts between runs.
"""

import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.errors import ConvergenceError
from jaxepi.results.base import Result
from jaxepi.results.diagnostics import Doubt
from jaxepi.runtime.batching import PerReplicate, map_marked
from jaxepi.runtime.blocks import Report, in_blocks, progress_bar
from jaxepi.runtime.sharding import run_each
from jaxepi.runtime.tracing import is_traced, under_trace

Chain = TypeVar("Chain")
Draw = TypeVar("Draw")

Kernel = Callable[[Any, Any, Chain, Array], tuple[Chain, Draw]]
"""`(settings, shared, chain, number) -> (chain, draw)`. A chain carries its own random stream."""

_BLOCK_SECONDS = 0.3  # Between updates of the progress bar, and chances to interrupt.
_FIRST_BLOCK = 5
RESERVE = 20_000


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


@dataclass
class Budget:
    """The further draws that each chain may make. It has none if the user gave the run's length."""

    persistent: bool
    progress: bool | None
    spent: int = 0

    def allows(self, draws: int) -> bool:
        return self.persistent and self.spent + draws <= RESERVE

    def spend(self, draws: int, purpose: str) -> AbstractContextManager[Report]:
        self.spent += draws
        share = f", to {self.spent:,} of at most {RESERVE:,} more draws" * self.persistent
        return progress_bar(purpose + share, draws, self.progress)

    def doubling(
        self, kept: Draw, more: Callable[[int, Report], Draw]
    ) -> Iterator[tuple[Draw, int]]:
        """`kept`, and then as many draws from a run of twice the length, each with its thinning.

        Every array in `kept`, and in what `more(count, report)` gives, is on `(chain, draw, ...)`.
        """
        count, thinning = jax.tree.leaves(kept)[0].shape[1], 1

        def halved(first: Draw, second: Draw) -> Draw:
            return jax.tree.map(lambda *x: np.concatenate(x, 1)[:, 1::2], first, second)

        def thinned(by: int, report: Report) -> Draw:
            if by == 1:
                return more(count, report)
            return halved(thinned(by // 2, report), thinned(by // 2, report))

        yield kept, thinning
        while self.allows(count * thinning):
            with self.spend(count * thinning, "Going on") as report:
                kept = halved(kept, thinned(thinning, report))
            yield kept, (thinning := 2 * thinning)

    def check(self, doubts: Sequence[Doubt], result: Result) -> None:
        """Raise if the chains of a run that was left to itself still disagree."""
        if self.persistent and (grave := [x.finding for x in doubts if x.grave]):
            error = ConvergenceError(
                f"{grave[0]} That is after {self.spent:,} more draws in each. The posterior may "
                "have several modes, or a thin ridge: fix an unknown, or give priors that rule "
                "out the rest. The draws are in this error's `result`, whose traces show which. "
                "A run with `draws` given returns its draws with a warning."
            )
            error.result = result
            raise error
