"""Share the replicates of a call among this process's devices."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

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
    if len(devices) == 1 or under_trace() or is_traced(tree):
        return run_compiled(function, settings, tree)
    return run_compiled(_on_devices, (function, settings, devices), jax.device_get(tree))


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
