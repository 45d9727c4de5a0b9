"""Run a function that is written for one group, draw or chain on each of many."""

from collections.abc import Callable
from typing import Any, TypeVar

from jaxtyping import PyTree

from jaxepi.runtime.batching import map_marked, map_replicates, vmap_replicates
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.sharding import run_sharded

T = TypeVar("T")


def run_each(
    function: Callable[..., T], *arguments: PyTree, static: tuple = (), lanes: int = 1
) -> T:
    """`function(*static, *arguments)`, by `map_replicates` within `run_sharded`."""
    return run_sharded(_looped, (function, static, lanes), arguments)


def vmap_each(function: Callable[..., T], *arguments: PyTree, static: tuple = ()) -> T:
    """Likewise by a compiled `vmap`. The replicate comes first if any argument is marked."""
    return run_compiled(_vmapped, (function, static), arguments)


def _looped(program: tuple[Any, ...], arguments: PyTree) -> PyTree:
    function, static, lanes = program
    return map_replicates(lambda own: function(*static, *own), arguments, lanes=lanes)


def _vmapped(program: tuple[Any, ...], arguments: PyTree) -> PyTree:
    function, static = program
    marked = vmap_replicates(lambda own: function(*static, *own), arguments)
    return map_marked(lambda rows: rows, marked)
