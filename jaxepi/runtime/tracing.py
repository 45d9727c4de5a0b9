"""Questions about the JAX context that code is running in, and hints to its compiler."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.runtime.devices import wide
from jaxepi.runtime.xla.trace_state import is_tracer
from jaxepi.runtime.xla.trace_state import under_trace as under_trace

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def outside_trace(function: Callable[..., T], *args: Any) -> T:
    """Compute concrete values in the middle of tracing, at the caller's precision.

    JAX's context is per thread, so a new thread has none of the caller's transformations.
    """
    double = float_type() == np.float64

    def run() -> T:
        with jax.enable_x64(double):
            return function(*args)

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(run).result()


def float_type() -> np.dtype:
    return jnp.result_type(float)


def computed_once(tree: T) -> T:
    """Stop XLA from working these values out again in each expression that reads them.

    A GPU's kernels share such values by themselves, and a barrier would cut a kernel in two.
    """
    return tree if wide() else rounded_once(tree)


def rounded_once(tree: T) -> T:
    """For values that every reader must see alike, to the last bit, on any device."""
    return jax.tree.map(lax.optimization_barrier, tree)


@functools.cache
def blackjax() -> ModuleType:
    """BlackJAX computes a number as it is imported, which starts a backend and may be traced."""
    with jax.ensure_compile_time_eval():
        import blackjax

    return blackjax
