"""Large batches on a GPU beside plain JAX on the same GPU, and small jobs beside the host's CPU.

python examples/benchmarks/gpu.py [ode] [bands] [binomial] [gillespie] [filter] ...

Without a GPU, the batches are a hundredth of the size. It needs no network and no data.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import core
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, random

import jaxepi

Call = Callable[[], Any]
"""Gives a number on which the two sides must agree."""

RATES, DAYS, DAILY = (
    dict(beta=0.6, sigma=core.SIGMA, gamma=core.GAMMA),
    160,
    jaxepi.ChainBinomial(step=1),
)
CITY, TOWN = np.array([999_900.0, 0, 100, 0]), np.array([4950.0, 0, 50, 0])
STAGED = jaxepi.staged(core.SIR, I=2)
CHANGES = np.array([[-1.0, 1, 0, 0], [0, -1, 1, 0], [0, 0, -1, 1]])
_PEER_BLOCKS, _SECONDS_A_SIDE, _MOST_REPEATS = 4, 8, 5


def named(state: np.ndarray) -> dict[str, float]:
    return dict(zip("SEIR", state, strict=True))


def hazards(y: jax.Array) -> jax.Array:
    return jnp.stack([RATES["beta"] * y[2] / y.sum(), RATES["sigma"], RATES["gamma"]])


def solves(bands: bool, count: int) -> dict[str, Call]:
    """Both sides keep peaks and means. With `bands`, jaxepi adds quantiles of seven series."""
    betas, method = np.linspace(0.3, 0.9, count), jaxepi.ODE(rtol=core.RTOL)

    @jax.jit
    def block(betas: jax.Array) -> tuple[jax.Array, jax.Array]:
        paths = jax.vmap(core.diffrax_seir)(betas)
        return paths[..., 2].max(1), paths.mean(0)

    def our_block(betas: np.ndarray) -> tuple[jax.Array, list[jax.Array]]:
        runs = core.our_seir(betas, method)
        return runs["I"].max(1), [runs[name].mean(0) for name in "SEIR"]

    def summarized() -> float:
        given = core.SEIR, RATES | dict(beta=betas), core.SEEDED
        return jaxepi.summarize(*given, days=core.DAYS, method=method, progress=False)[
            "peak_size"
        ].mean()

    def peak(block: Callable[[np.ndarray], Any]) -> float:
        return np.mean([jax.device_get(block(x))[0] for x in np.split(betas, _PEER_BLOCKS)])

    ours = summarized if bands else partial(peak, our_block)
    return {"jaxepi": ours, "Diffrax": partial(peak, block)}


def binomial_day(y: jax.Array, key: jax.Array) -> jax.Array:
    return y + random.binomial(key, y[:3], -jnp.expm1(-hazards(y))) @ CHANGES


def gillespie_day(y: jax.Array, key: jax.Array) -> jax.Array:
    def event(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        t, y, key = carry
        key, own = random.split(key)
        u, edges = random.uniform(own, 2), jnp.cumsum(hazards(y) * y[:3])
        t -= jnp.log(u[0]) / edges[-1]
        change = jnp.asarray(CHANGES)[jnp.sum(edges[:2] < u[1] * edges[-1])]
        return t, jnp.where(t < 1, y + change, y), key

    return lax.while_loop(lambda carry: carry[0] < 1, event, (0.0, y, key))[1]


def runs(method: Any, day: Any, first: np.ndarray, count: int) -> dict[str, Call]:
    def path(key: jax.Array) -> jax.Array:
        return lax.scan(lambda y, key: (day(y, key),) * 2, first, random.split(key, DAYS))[1]

    plain, keys = jax.jit(jax.vmap(path)), random.split(random.key(0), count)
    options: Any = dict(days=DAYS, method=method, replicates=count, progress=False)
    return {
        "jaxepi": lambda: (
            jaxepi.simulate(core.SEIR, RATES, named(first), **options)["I"].max(1).mean()
        ),
        "plain JAX": lambda: plain(keys)[..., 2].max(1).mean(),
    }


def filters(count: int) -> dict[str, Call]:
    truth = jaxepi.simulate(core.SEIR, RATES, named(TOWN), days=60, method=DAILY)
    counts = np.random.default_rng(0).poisson(truth["I"][1:])
    seen = jaxepi.Observed(counts, np.arange(1, 61), prevalence="I", noise=jaxepi.Poisson())

    def day(swarm: jax.Array, now: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        keys = random.split(now[1], count + 1)
        swarm = jax.vmap(binomial_day)(swarm, keys[1:])
        logs = jax.scipy.stats.poisson.logpmf(now[0], swarm[:, 2])
        points = (jnp.arange(count) + random.uniform(keys[0])) / count
        picks = jnp.searchsorted(jnp.cumsum(jax.nn.softmax(logs)), points)
        return swarm[picks], jax.nn.logsumexp(logs) - np.log(count)

    @jax.jit
    def plain(key: jax.Array) -> jax.Array:
        return lax.scan(day, jnp.tile(TOWN, (count, 1)), (counts, random.split(key, 60)))[1].sum()

    options: Any = dict(start=0, method=DAILY, particles=count)
    return {
        "jaxepi": partial(jaxepi.log_likelihood, core.SEIR, RATES, named(TOWN), seen, **options),
        "plain JAX": partial(plain, random.key(0)),
    }


def beside_the_cpu(call: Call, _: int) -> dict[str, Call]:
    return {"jaxepi": call, "jaxepi on the CPU": jax.default_device("cpu")(call)}


def one_solve() -> Any:
    return np.asarray(core.our_seir(0.6, jaxepi.ODE())["I"]).max()


def one_fit() -> Any:
    free = dict(beta=jaxepi.Free(1.5), gamma=jaxepi.Free(0.5))
    seen = jaxepi.Observed(core.IN_BED, prevalence="I")
    return jaxepi.fit(core.SIR, free, core.SCHOOL, seen, progress=False)["beta"]


def four_chains() -> Any:
    rates = core.priors()
    noise = jaxepi.NegativeBinomial(rates.pop("dispersion"))
    seen = jaxepi.Observed(core.IN_BED, prevalence="I", noise=noise)
    found = jaxepi.sample(STAGED, rates, core.SCHOOL, seen, chains=4, progress=False)
    return found["beta"].mean()


ROWS: dict[str, tuple[Callable[[int], dict[str, Call]], int]] = dict(
    ode=(partial(solves, False), 1_000_000),
    bands=(partial(solves, True), 1_000_000),
    binomial=(partial(runs, DAILY, binomial_day, CITY), 100_000),
    gillespie=(partial(runs, "gillespie", gillespie_day, TOWN), 65_536),
    filter=(filters, 100_000),
    solve=(partial(beside_the_cpu, one_solve), 1),
    fit=(partial(beside_the_cpu, one_fit), 1),
    chains=(partial(beside_the_cpu, four_chains), 1),
)


def timed(name: str, call: Call) -> tuple[float, float]:
    """The median time after the first call, and the result."""
    spent: list[float] = []
    while len(spent) < 2 or (len(spent) <= _MOST_REPEATS and sum(spent[1:]) < _SECONDS_A_SIDE):
        began, result = time.perf_counter(), float(call())
        spent.append(time.perf_counter() - began)
    seconds = float(np.median(spent[1:]))
    print(
        f"  {name}: {seconds:.4g} s, first call {spent[0]:.1f} s, result {result:.6g}", flush=True
    )
    return seconds, result


if __name__ == "__main__":
    jaxepi.configure(cache=False)
    device = jax.devices()[0]
    print(
        f"JAX {jax.__version__} on {jax.device_count()} {device.device_kind} device(s)", flush=True
    )
    for name in sys.argv[1:] or ROWS:
        build, count = ROWS[name]
        count = max(count // 100, 1) if device.platform == "cpu" else count
        print(f"{name}: {count:,}", flush=True)
        (ours, found), (theirs, wanted) = (timed(*side) for side in build(count).items())
        assert abs(found / wanted - 1) < 0.02, "The two sides disagree."
        print(f"  ratio {theirs / ours:.2f}×", flush=True)
