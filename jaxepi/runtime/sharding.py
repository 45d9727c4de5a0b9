"""Share the replicates of a call among this process's devices."""

import atexit
import os
import sys
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jaxepi.errors import INTERRUPTED
from jaxepi.runtime.batching import PerReplicate, is_marked, map_marked, replicate_count
from jaxepi.runtime.programs import run_compiled
from jaxepi.runtime.tracing import is_traced, under_trace

Result = TypeVar("Result")
_AXIS = "replicate"


def run_sharded(function: Callable[[Any, Any], Result], settings: Hashable, tree: Any) -> Result:
    """Compile `function(settings, tree)` once, and run it with a share of replicates a device.

    Every result must have the replicate axis first. Inside a caller's own transformation nothing
    is sharded, since the placement of arrays is then the caller's.
    """
    devices = tuple(jax.local_devices()[: replicate_count(tree) or 1])
    if under_trace() or is_traced(tree):
        return run_compiled(function, settings, tree)
    if len(devices) == 1:
        return _awaited(run_compiled(function, settings, tree))
    return _awaited(run_compiled(_on_devices, (function, settings, devices), jax.device_get(tree)))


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
    count = replicate_count(tree)
    assert count is not None
    spare = -count % len(devices)
    padded = map_marked(lambda rows: PerReplicate(jnp.concatenate([rows, rows[:spare]])), tree)
    shares = jax.tree.map(
        lambda node: PartitionSpec(_AXIS) if is_marked(node) else PartitionSpec(),
        tree,
        is_leaf=is_marked,
    )
    results = jax.shard_map(
        partial(function, settings),
        mesh=Mesh(devices, (_AXIS,)),
        in_specs=(shares,),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )(padded)
    return jax.tree.map(lambda rows: rows[:count], results)
