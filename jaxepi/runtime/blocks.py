"""Work through many rows on the host, a block at a time, which bounds memory and shows progress."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

Rows = TypeVar("Rows", range, np.ndarray)
Report = Callable[[int], None]
"""Takes the number of rows just finished."""


def in_blocks(
    rows: Rows, size: int | Callable[[int], int], report: Report | None = None
) -> Iterator[Rows]:
    """The `rows` in order. `size` may be a function of how many are left."""
    while len(rows):
        count = size(len(rows)) if callable(size) else size
        taken, rows = rows[:count], rows[count:]
        yield taken
        if report is not None:
            report(len(taken))


@contextmanager
def progress_bar(label: str, total: int, show: bool | None) -> Iterator[Report]:
    """Yields a function that adds finished work. `show=None` draws only on a terminal."""
    if not (sys.stderr.isatty() if show is None else show):
        yield lambda done: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=show is None) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done: bar.advance(task, done)


def dealt(places: int, devices: int) -> np.ndarray:
    """An order of a block's places that gives each device a row in turn.

    That balances the devices in a part-filled block, and along a sweep of a parameter.
    """
    return np.arange(places).reshape(devices, -1).T.ravel()


def blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, np.nan if dtype.kind == "f" else 0, dtype)


class Gathered(dict[Any, np.ndarray]):
    """Arrays of `count` rows by name. Each is made when a block first has it."""

    def __init__(self, count: int, allocate: Callable[..., np.ndarray] = np.empty) -> None:
        self.count, self.allocate = count, allocate

    def put(self, rows: range | np.ndarray, part: Mapping[Any, np.ndarray]) -> None:
        places = slice(rows.start, rows.stop) if isinstance(rows, range) else rows
        for name, values in part.items():
            if name not in self:
                self[name] = self.allocate((self.count, *values.shape[1:]), values.dtype)
            self[name][places] = values
