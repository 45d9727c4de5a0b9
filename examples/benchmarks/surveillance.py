"""A posterior with 32 weekly rates beside NumPyro over Diffrax, and the wait for a first fit.

python examples/benchmarks/surveillance.py [posterior] [first] [--alone]
"""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import HalfNormal, LogNormal, NegativeBinomial2, Normal

import jaxepi

WEEKS, PEOPLE, SEED, GAMMA, RTOL = 32, 1e8, 500.0, 0.25, 1e-6
DAYS, START = np.arange(7 * WEEKS + 1.0), dict(S=PEOPLE - SEED, I=SEED)
LENGTH = dict(chains=2, warmup=300, draws=500)

FIRST = """
import time; began = time.perf_counter()
import numpy as np, jaxepi
from jaxepi import Delay, Free, NegativeBinomial, Observed, RandomWalk
jaxepi.configure(cache=False)
{}
print(time.perf_counter() - began)
"""
PLAIN = """
in_bed = Observed(jaxepi.dataset("flu_boarding_school_1978"), prevalence="I")
jaxepi.fit(jaxepi.sir(), dict(beta=Free(1), gamma=Free(0.3)), dict(S=760, I=3), in_bed)
"""
WEEKLY = """
days = np.arange(1, 225)
mean = 300 * np.exp(np.sin(days / 25)) * (1 - np.exp(-(days / 8) ** 3)) * (1 + np.cos(days % 7) / 4)
counts = np.random.default_rng(0).negative_binomial(20, 20 / (20 + mean))
how = dict(delay=Delay(7, 3), weekday=True, noise=NegativeBinomial(Free(10)))
free = dict(beta=RandomWalk(Free(0.3), Free(0.2)), sigma=1 / 3, gamma=0.25)
seen = Observed(counts, days, incidence="infection", **how)
assert jaxepi.fit(jaxepi.seir(), free, dict(S=1e7, E=900, I=1200), seen, start=0).converged
"""


def first_results() -> None:
    def seconds(script: str) -> float:
        command = [sys.executable, "-W", "ignore", "-c", FIRST.format(script)]
        return float(subprocess.check_output(command))

    plain, weekly = np.min([[seconds(PLAIN), seconds(WEEKLY)] for _ in range(2)], axis=0)
    print(f"first result: {weekly:.1f} s against {plain:.1f} s, ratio {weekly / plain:.1f}")


def ours(counts: np.ndarray, model: jaxepi.Model) -> dict[str, Any]:
    noise = jaxepi.NegativeBinomial(LogNormal(3, 1))
    seen = jaxepi.Observed(counts, DAYS[1:], incidence="infection", noise=noise)
    priors = dict(beta=jaxepi.RandomWalk(LogNormal(-1.2, 0.5), HalfNormal(0.3)), gamma=GAMMA)
    options: Any = LENGTH | dict(start=0, method=jaxepi.ODE(rtol=RTOL), progress=False)
    found = jaxepi.sample(model, priors, START, seen, **options)
    return dict(beta=found["beta"], sd=found["beta.sd"], dispersion=found["dispersion"])


def theirs(counts: np.ndarray, truth: np.ndarray) -> Any:
    """Centred, as suits large counts, with a dense metric, and started from the truth."""
    import diffrax
    import numpyro
    from numpyro.infer import MCMC, NUTS, init_to_value

    def slopes(t: Any, y: Any, beta: Any) -> jax.Array:
        new = beta[(t // 7).astype(int)] * (PEOPLE - SEED - y[0]) * y[1] / PEOPLE
        return jnp.stack([new, new - GAMMA * y[1]])

    def program() -> None:
        sd = numpyro.sample("sd", HalfNormal(0.3))
        logs = numpyro.sample("logs", Normal(0, 1).expand([WEEKS]).mask(False))
        steps = Normal(0, sd).log_prob(jnp.diff(logs)).sum()
        numpyro.factor("walk", steps + Normal(-1.2, 0.5).log_prob(logs[0]))
        totals = diffrax.diffeqsolve(
            diffrax.ODETerm(slopes),
            diffrax.Tsit5(),
            *(
                0.0,
                DAYS[-1],
                None,
                jnp.array([0, SEED]),
                numpyro.deterministic("beta", jnp.exp(logs)),
            ),
            saveat=diffrax.SaveAt(ts=DAYS),
            stepsize_controller=diffrax.PIDController(rtol=RTOL, atol=RTOL, jump_ts=DAYS[7:-1:7]),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=200),
            max_steps=200,
            throw=False,
        ).ys[:, 0]
        dispersion = numpyro.sample("dispersion", LogNormal(3, 1))
        noise = NegativeBinomial2(jnp.diff(totals), dispersion, validate_args=False)
        numpyro.sample("counts", noise, obs=counts)

    @jax.jit
    def chain(key: jax.Array) -> Any:
        start = init_to_value(values=dict(logs=np.log(truth), sd=0.1, dispersion=20.0))
        kernel = NUTS(program, dense_mass=True, init_strategy=start)
        lengths = dict(num_warmup=LENGTH["warmup"], num_samples=LENGTH["draws"])
        sampler = MCMC(kernel, progress_bar=False, **lengths)
        sampler.run(key)
        return sampler.get_samples()

    keys = [
        jax.device_put(jax.random.PRNGKey(i), jax.devices()[i % jax.device_count()]) for i in (0, 1)
    ]
    programs = [chain.lower(key).compile() for key in keys]

    def chains() -> Any:
        with ThreadPoolExecutor(2) as threads:
            rows = threads.map(lambda run, key: jax.device_get(run(key)), programs, keys)
            return jax.tree.map(lambda *parts: np.stack(parts), *rows)

    return chains


def pace(name: str, call: Any) -> float:
    began, draws = time.perf_counter(), call()
    spent = time.perf_counter() - began
    size = min(effective_sample_size(draws[x]).min() for x in ("beta", "sd", "dispersion"))
    means = f"sd {draws['sd'].mean():.3f}, last beta {draws['beta'][..., -1].mean():.3f}"
    print(f"{name}: {size:.0f} effective draws in {spent:.1f} s; {means}", flush=True)
    return size / spent


def posteriors() -> None:
    jaxepi.configure(cache=False)
    model, truth = jaxepi.sir(), 0.26 * np.exp(0.25 * np.cos(np.arange(WEEKS) / 3))
    rates = dict(beta=jaxepi.Steps(DAYS[7:-1:7], truth), gamma=GAMMA)
    mean = np.asarray(jaxepi.simulate(model, rates, START, times=DAYS).incidence["infection"][1:])
    counts = np.random.default_rng(0).negative_binomial(20, 20 / (20 + mean))
    pace("jaxepi, compiling", lambda: ours(counts, model))
    own = pace("jaxepi", lambda: ours(counts, model))
    if "--alone" not in sys.argv:
        print(f"ratio {own / pace('NumPyro over Diffrax', theirs(counts, truth)):.1f}×")


if __name__ == "__main__":
    for row, measure in dict(first=first_results, posterior=posteriors).items():
        if row in sys.argv or not {"first", "posterior"} & {*sys.argv}:
            measure()
