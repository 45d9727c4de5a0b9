"""Share the replicates of a call among this process's devices."""

import atexit
import os
import sys
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import PyTree

from jaxepi.errors import INTERRUPTED
from jaxepi.runtime.batching import (
    PerReplicate,
    is_marked,
    map_marked,
    map_replicates,
    replicate_count,
    vmap_replicates,
)
from jaxepi.runtime.devices import devices_for, is_accelerator, placed
from jaxepi.runtime.memory import aligned
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.tracing import is_traced, under_trace

Result = TypeVar("Result")
_AXIS = "replicate"


def run_sharded(
    function: Callable[[Any, Any], Result], settings: Hashable, tree: Any, width: int | None = None
) -> Result:
    """Compile `function(settings, tree)` once, and run it with a share of replicates a device.

    Every result must have the replicate axis first. Inside a caller's own transformation nothing
    is sharded, since the placement of arrays is then the caller's. `width` is as for
    `devices_for`, and by default the number of replicates.
    """
    if under_trace() or is_traced(tree):
        return run_compiled(function, settings, tree)
    count = replicate_count(tree) or 0
    width = width or count
    devices = tuple(devices_for(width)[: count or 1])
    if not count or (len(devices) == 1 and not is_accelerator(devices[0])):
        return _awaited(run_compiled(function, settings, tree, width))
    # Rows are added and dropped on the host. On the devices, each would wait for all the others.
    tree, spare = jax.device_get(tree), -count % len(devices)
    if spare:
        tree = map_marked(lambda rows: PerReplicate(np.concatenate([rows, rows[:spare]])), tree)
    found = _awaited(run_compiled(_on_devices, (function, settings, devices), tree, width))
    return jax.tree.map(partial(_first_rows, count), found) if spare else found


def run_each(
    function: Callable[..., Result], *arguments: PyTree, static: tuple = (), lanes: int = 1
) -> Result:
    """`function(*static, *arguments)`, by `map_replicates` within `run_sharded`."""
    return run_sharded(_looped, (function, static, lanes), arguments)


def vmap_each(function: Callable[..., Result], *arguments: PyTree, static: tuple = ()) -> Result:
    """Likewise by a compiled `vmap`. The replicate comes first if any argument is marked."""
    return run_compiled(_vmapped, (function, static), arguments)


def shares(rows: jax.Array) -> list[jax.Array]:
    """Each device's own rows, in order."""
    in_order = sorted(rows.addressable_shards, key=lambda shard: shard.index[0].start or 0)
    return [shard.data for shard in in_order]


def _first_rows(count: int, rows: jax.Array) -> jax.Array:
    parts = list(map(np.asarray, shares(rows)))
    whole = aligned((sum(map(len, parts)), *rows.shape[1:]), rows.dtype)
    with placed():
        return jax.device_put(np.concatenate(parts, out=whole)[:count])


def _awaited(result: Result) -> Result:
    """Ctrl-C ends this wait, unlike NumPy's, but not XLA's work, which must not hold up exit."""
    first = jax.tree.leaves(result)[:1]
    if not first or is_traced(result):
        return result
    try:
        first[0].block_until_ready()
    except KeyboardInterrupt:
        atexit.register(_leave_running, first[0])
        raise
    return result


def _leave_running(array: Any) -> None:
    if not array.is_ready():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(INTERRUPTED)


def _on_devices(static: tuple[Callable[..., Any], Hashable, Any], tree: Any) -> Any:
    function, settings, devices = static
    axes = jax.tree.map(
        lambda node: PartitionSpec(_AXIS) if is_marked(node) else PartitionSpec(),
        tree,
        is_leaf=is_marked,
    )
    return jax.shard_map(
        partial(function, settings),
        mesh=Mesh(devices, (_AXIS,)),
        in_specs=(axes,),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )(tree)


def _looped(program: tuple[Any, ...], arguments: PyTree) -> PyTree:
    function, static, lanes = program
    return map_replicates(lambda own: function(*static, *own), arguments, lanes=lanes)


def _vmapped(program: tuple[Any, ...], arguments: PyTree) -> PyTree:
    function, static = program
    marked = vmap_replicates(lambda own: function(*static, *own), arguments)
    return map_marked(lambda rows: rows, marked)
