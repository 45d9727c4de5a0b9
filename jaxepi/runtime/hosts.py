"""Share replicates among the processes of a `jax.distributed` job.

Each process works alone on its own range, and they meet only before and after. So every process
must make the same calls in the same order, and every process gets the whole result.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np

from jaxepi.errors import InputError, SimulationError
from jaxepi.runtime.traces import one_request
from jaxepi.runtime.xla.jaxprs import fingerprint
from jaxepi.runtime.xla.unstable import from_every_process

T = TypeVar("T")


def count() -> int:
    return jax.process_count()


@contextmanager
def sharing(total: int, inputs: Callable[[], Any]) -> Iterator[range]:
    """Yields this process's range of `total` rows. If the work fails in one, it fails in all.

    `inputs` gives a pytree, on which the processes must agree. Users' functions are compared
    afterwards, by the traces with which they ran.
    """
    if count() == 1:
        yield range(total)
        return
    digest = fingerprint([str(total), *_contents(inputs())]).digest
    digests = stacked(np.frombuffer(digest, np.uint8))
    if (differ := np.flatnonzero((digests != digests[0]).any(1))).size:
        raise InputError(
            f"Process {differ[0]} was given other inputs than process 0. Every process must make "
            "the same call, with the same key; each then runs its own share of the replicates."
        )
    if total < count():
        yield range(total)  # Too few to share, so each runs them all.
        return
    process = jax.process_index()
    try:
        with one_request() as request:
            yield range(total * process // count(), total * (process + 1) // count())
    except Exception:
        stacked(np.True_)
        raise
    if (failed := np.flatnonzero(stacked(np.False_))).size:
        raise SimulationError(f"The work failed in process {failed[0]}. See its own message.")
    ran = b"".join(fingerprint(x).digest for pair in request.ran.items() for x in pair)
    pairs = np.unique(joined(np.frombuffer(ran, np.uint8).reshape(-1, 2, 32)), axis=0)
    if len(np.unique(pairs[:, 0], axis=0)) < len(pairs):
        raise InputError(
            "The processes were given functions that compute different things. Every process must "
            "make the same call, and the variables that its functions read must be equal."
        )


def shared(work: Callable[[range], T], total: int, inputs: Callable[[], Any]) -> T:
    """What `work` gives for all the rows: a tree of arrays with the row first."""
    with sharing(total, inputs) as rows:
        found = work(rows)
    return jax.tree.map(joined, found) if is_shared(total) else found


def is_shared(total: int) -> bool:
    return 1 < count() <= total


def stacked(array: Any) -> np.ndarray:
    """Every process's `array`, along a new first axis."""
    array = np.asarray(array)
    # As bytes, since JAX would narrow 64-bit numbers unless float64 is on.
    raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    gathered = from_every_process(raw) if raw.size else raw
    return gathered.view(array.dtype).reshape(count(), *array.shape)


def joined(rows: np.ndarray) -> np.ndarray:
    """Every process's `rows` in order. Their numbers may differ."""
    lengths = stacked(len(rows))
    padded = np.zeros((lengths.max(), *rows.shape[1:]), rows.dtype)
    padded[: len(rows)] = rows
    return np.concatenate([x[:n] for x, n in zip(stacked(padded), lengths, strict=True)])


def _contents(tree: Any) -> Iterator[str | np.ndarray]:
    """The leaves of `tree`, in forms that do not depend on the process."""

    def is_distribution(node: Any) -> bool:
        return hasattr(type(node), "gather_pytree_data_fields")

    for leaf in jax.tree.leaves(tree, is_leaf=is_distribution):
        if is_distribution(leaf):  # NumPyro flattens in a set's order, which each process draws.
            fields = {name: vars(leaf).get(name) for name in leaf.gather_pytree_data_fields()}
            yield from _contents((type(leaf).__name__, fields))
        elif (array := np.asarray(leaf)).dtype == object:  # Its bytes would be an address.
            yield getattr(leaf, "__name__", type(leaf).__name__)
        else:
            yield array
