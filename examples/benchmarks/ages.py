"""The posterior of 16 weekly series by age: from cold, once compiled, and against the bands.

python examples/benchmarks/ages.py [cold] [draws] [bands]

`cold` and `bands` give the peer's time over ours, so 0.25 means that ours takes four times as long.
"""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, Timed, main
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions import Beta, LogNormal, NegativeBinomial2

import jaxepi

AGES, WEEKS, PEOPLE, SEED = 16, np.arange(7.0, 141, 7), 60_000.0, 5.0
BETA, SIGMA, GAMMA, DISPERSION, RTOL = 0.1, 1 / 3, 1 / 4, 20.0, 1e-6
SHARES = np.linspace(0.1, 0.6, AGES)
PEERS_LENGTH = dict(num_warmup=500, num_samples=1000)


def contacts(ages: int) -> np.ndarray:
    return 1.6 / ages + 0.6 ** abs(np.subtract.outer(range(ages), range(ages)))


def slopes(t: Any, y: Any, beta: Any) -> Any:
    infected, exposed, ill = y.reshape(3, AGES)
    new = beta * (PEOPLE - infected) * (contacts(AGES) @ ill) / (PEOPLE + SEED)
    xp = np if isinstance(y, np.ndarray) else jnp
    return xp.concatenate([new, new - SIGMA * exposed, SIGMA * exposed - GAMMA * ill])


def counts() -> np.ndarray:
    """On `(age, week)`. SciPy solves for them, so that a cold run compiles nothing beforehand."""
    from scipy.integrate import solve_ivp

    first, times = np.repeat([0, 0, SEED], AGES), np.append(0, WEEKS)
    totals = solve_ivp(slopes, (0, WEEKS[-1]), first, t_eval=times, args=(BETA,), rtol=1e-8).y
    mean = SHARES[:, None] * np.diff(totals[:AGES])
    return np.random.default_rng(0).negative_binomial(DISPERSION, DISPERSION / (DISPERSION + mean))


def problem(table: np.ndarray, ages: int = AGES, method: Any = "ode") -> jaxepi.ModelProblem:
    model = jaxepi.stratify(jaxepi.seir(), dict(age=range(ages)))
    bands = dict(enumerate(np.arange(ages).reshape(len(table), -1).tolist()))
    shares, noise = Beta(2, 3).expand([len(table)]), jaxepi.NegativeBinomial(LogNormal(3, 1))
    how = dict(incidence="infection", by=dict(age=bands), reporting=shares, noise=noise)
    rates = dict(beta=LogNormal(-2.5, 0.5), sigma=SIGMA, gamma=GAMMA, contacts=contacts(ages))
    initial = dict(S=np.full(ages, PEOPLE), I=np.full(ages, SEED))
    return jaxepi.ModelProblem(
        model, rates, initial, jaxepi.Observed(table, WEEKS, **how), 0, method
    )


def by_age(method: Any = "ode") -> dict[str, np.ndarray]:
    posterior = jaxepi.sample(problem(counts(), method=method), progress=False)
    assert not posterior.warnings
    return {name: posterior[name] for name in ("beta", "reporting", "dispersion")}


def readme() -> None:
    noise = jaxepi.NegativeBinomial(LogNormal(2, 1))
    seen = jaxepi.Observed(jaxepi.dataset("flu_boarding_school_1978"), prevalence="I", noise=noise)
    priors = dict(beta=LogNormal(0.5, 0.5), gamma=LogNormal(-1, 0.5))
    jaxepi.sample(jaxepi.sir(infectious_stages=2), priors, dict(S=760, I=3), seen, progress=False)


def first_gradient(bands: int) -> None:
    """Of a model with 64 ages, however many bands they are observed in."""
    stated = problem(np.resize(counts(), (bands, len(WEEKS))), 64)
    slope = jax.jit(jax.grad(stated.log_density))(stated.unconstrain(stated.guess))
    assert np.isfinite(slope).all()


COLD = dict(ages=by_age, readme=readme) | {str(n): partial(first_gradient, n) for n in (4, 64)}


def cold(name: str) -> Timed:
    return Timed(lambda: subprocess.check_call([sys.executable, __file__, "--cold", name]))


def effective(draws: dict[str, np.ndarray]) -> float:
    return min(effective_sample_size(x).min() for x in draws.values())


def ours(size: int) -> Timed:
    (call := partial(by_age, jaxepi.ODE(rtol=RTOL)))()
    return Timed(call, effective)


def numpyro_over_diffrax() -> Timed:
    """With a dense metric, started from the truth, and a core for each of two chains."""
    import diffrax
    import numpyro
    from numpyro.infer import MCMC, NUTS, init_to_value

    table = counts().T

    def program() -> None:
        beta = numpyro.sample("beta", LogNormal(-2.5, 0.5))
        shares = numpyro.sample("reporting", Beta(2, 3).expand([AGES]))
        dispersion = numpyro.sample("dispersion", LogNormal(3, 1))
        totals = diffrax.diffeqsolve(
            diffrax.ODETerm(slopes),
            diffrax.Tsit5(),
            *(0.0, WEEKS[-1], None, jnp.repeat(jnp.array([0, 0, SEED]), AGES), beta),
            saveat=diffrax.SaveAt(ts=np.append(0, WEEKS)),
            stepsize_controller=diffrax.PIDController(rtol=RTOL, atol=RTOL),
            adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=200),
            max_steps=200,
            throw=False,
        ).ys[:, :AGES]
        mean = shares * jnp.diff(totals, axis=0)
        numpyro.sample(
            "counts", NegativeBinomial2(mean, dispersion, validate_args=False), obs=table
        )

    @jax.jit
    def chain(key: jax.Array) -> Any:
        start = init_to_value(values=dict(beta=BETA, reporting=SHARES, dispersion=DISPERSION))
        kernel = NUTS(program, dense_mass=True, init_strategy=start)
        (sampler := MCMC(kernel, progress_bar=False, **PEERS_LENGTH)).run(key)
        return sampler.get_samples()

    keys = [
        jax.device_put(jax.random.PRNGKey(i), jax.devices()[i % jax.device_count()]) for i in (0, 1)
    ]
    programs = [chain.lower(key).compile() for key in keys]

    def chains() -> Any:
        with ThreadPoolExecutor(2) as threads:
            rows = threads.map(lambda run, key: jax.device_get(run(key)), programs, keys)
            return jax.tree.map(lambda *parts: np.stack(parts), *rows)

    return Timed(chains, effective)


def described(name: str, draws: dict[str, np.ndarray]) -> str:
    beta = draws["beta"]
    assert abs(beta.mean() - BETA) < 4 * beta.std()
    return f"for each of {effective(draws):.0f} effective draws; mean β {beta.mean():.5f}"


ROWS = dict(
    cold=Row(lambda _: cold("ages"), {"the README's posterior": lambda: cold("readme")}, once=True),
    draws=Row(ours, {"NumPyro over Diffrax": numpyro_over_diffrax}, described, once=True),
    bands=Row(lambda _: cold("64"), {"4 bands in place of 64": lambda: cold("4")}, once=True),
)

if __name__ == "__main__":
    if sys.argv[1:2] == ["--cold"]:
        jaxepi.configure(cache=False)
        COLD[sys.argv[2]]()
    else:
        main(ROWS)
