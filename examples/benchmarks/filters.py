"""What blocks and a gradient cost, beside our own plain filter.

python examples/benchmarks/filters.py [blocks] [gradient]

Each ratio is the plain filter's time over ours, so 0.5 means that ours takes twice as long.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from harness import Row, Timed, main

import jaxepi

SIR, RATES, INITIAL = jaxepi.sir(), np.array([0.5, 0.25]), dict(S=1990, I=10)
PATCHES, PARTICLES, DAYS = 20, 1000, np.arange(2, 61, 2)
REPORTS = dict(incidence="infection", reporting=0.5, noise=jaxepi.NegativeBinomial(20))
CHAIN = jaxepi.ChainBinomial(step=0.25)


def counts() -> np.ndarray:
    run = jaxepi.simulate(SIR, dict(beta=0.5, gamma=0.25), INITIAL, times=DAYS, start=0)
    return np.random.default_rng(0).poisson(0.5 * np.asarray(run.incidence["infection"]))


def of_one_patch(method: Any, particles: int, transform: Any = lambda f: f) -> Timed:
    seen, how = jaxepi.Observed(counts(), DAYS, **REPORTS), dict(start=0, method=method)

    def estimate(x: jax.Array) -> jax.Array:
        rates = dict(beta=x[0], gamma=x[1])
        return jaxepi.log_likelihood(SIR, rates, INITIAL, seen, **how, particles=particles)

    return Timed(partial(jax.jit(transform(estimate)), RATES))


def of_blocks(size: int) -> Timed:
    """Every patch has the same counts and rates, and a tenth of its contacts with the others."""
    model = jaxepi.stratify(SIR, dict(patch=range(PATCHES)))
    seen = jaxepi.Observed(np.tile(counts(), (PATCHES, 1)), DAYS, by="patch", **REPORTS)
    initial = {name: np.full(PATCHES, x) for name, x in INITIAL.items()}
    how = dict(start=0, method=CHAIN, blocks="patch", particles=PARTICLES * size)

    def estimate(x: jax.Array) -> jax.Array:
        rates = dict(beta=x[0], gamma=x[1], contacts=0.9 * np.eye(PATCHES) + 0.1 / PATCHES)
        return jaxepi.log_likelihood(model, rates, initial, seen, **how) / PATCHES

    return Timed(partial(jax.jit(estimate), RATES))


def described(name: str, result: Any) -> str:
    value = np.ravel(jax.tree.leaves(result)[0])[0]
    assert np.isfinite(value)
    return f"log likelihood of a patch {value:.1f}"


ROWS = dict(
    blocks=Row(
        of_blocks, {"one patch": partial(of_one_patch, CHAIN, PATCHES * PARTICLES)}, described
    ),
    gradient=Row(
        lambda size: of_one_patch("sde", PARTICLES * size, jax.value_and_grad),
        {"the filter": partial(of_one_patch, "sde", PARTICLES)},
        described,
    ),
)

if __name__ == "__main__":
    main(ROWS)
