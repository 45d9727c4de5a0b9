"""Chains that go on until they converge, within a budget."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TypeVar

import jax
import numpy as np

from jaxepi.errors import ConvergenceError
from jaxepi.results.base import Result
from jaxepi.results.diagnostics import Doubt
from jaxepi.runtime.blocks import Report, progress_bar

Draw = TypeVar("Draw")

RESERVE = 20_000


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
