"""The cost of 500 patches with sparse travel against that of 50, and against a dense matrix.

python examples/benchmarks/patches.py [--quick]
"""

import sys
import time
import timeit
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxepi

COUNTS, DAYS = (50, 500), 150


def calls(count: int) -> dict[str, Callable[[], Any]]:
    """Each patch has routes to four others, and all begin with some cases."""
    random = np.random.default_rng(0)
    routes = np.repeat(np.arange(count), 4), random.integers(0, count, 4 * count)
    travel = scipy.sparse.coo_array((np.full(4 * count, 0.005), routes), (count, count))
    patches = dict(patch=range(count))
    model = jaxepi.stratify(jaxepi.sir(), patches, varying=["beta"], contacts=None, moves="travel")
    start = dict(S=np.full(count, 10_000), I=random.integers(1, 20, count))
    beta = random.uniform(0.3, 0.5, count)

    def removed(beta: Any, travel: Any = travel, method: Any = "ode") -> Any:
        values = dict(beta=beta, gamma=0.2, travel=travel)
        return jaxepi.simulate(model, values, start, days=DAYS, method=method)["R"][-1].sum()

    solve, gradient, dense = jax.jit(removed), jax.jit(jax.grad(removed)), travel.toarray()
    chain = jax.jit(lambda beta: removed(beta, method=jaxepi.ChainBinomial(step=1)))
    found = dict(solve=lambda: solve(beta), gradient=lambda: gradient(beta))
    more = {"chain binomial": lambda: chain(beta), "dense solve": lambda: solve(beta, dense)}
    return found if "--quick" in sys.argv else found | more


def seconds(call: Callable[[], Any]) -> tuple[float, float]:
    """Of the first call, and of the fastest later one."""
    began = time.perf_counter()
    jax.block_until_ready(call())
    first = time.perf_counter() - began
    return first, min(timeit.repeat(lambda: jax.block_until_ready(call()), number=1, repeat=15))


if __name__ == "__main__":
    jaxepi.configure(cache=False)
    few, many = map(calls, COUNTS)
    for name in few:
        (_, small), (first, large) = seconds(few[name]), seconds(many[name])
        print(
            f"{name}: {1e3 * small:.2f} ms and {1e3 * large:.2f} ms, ratio {large / small:.1f}×; "
            f"first call {first:.1f} s",
            flush=True,
        )
