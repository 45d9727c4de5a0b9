"""ODE solves, gradients, posteriors and least squares, beside their peers.

python examples/benchmarks/core.py [ode] [rk4] [gradient] [posterior] [squares] [--quick]
"""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from harness import Row, Timed, main
from scipy import integrate, optimize

import jaxepi

POPULATION, SIGMA, GAMMA, DAYS, SOLVES = 1e6, 1 / 3, 0.2, 159, 10_000
SEEDED = dict(S=POPULATION - 10, I=10.0)
TIMES = np.arange(DAYS + 1.0)
SAMPLE = 100  # A slow peer is timed on every hundredth job.
# For each solver, the loosest setting among 1, 2 and 5 times a power of ten that meets the error.
RTOL, ODEINT_RTOL, STEPS_A_DAY = 5e-6, 5e-7, 4

SEIR, SIR = jaxepi.seir(), jaxepi.sir()
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])
SCHOOL, FITS = dict(S=760.0, I=3.0), 10_000


def betas(size: int = 1) -> np.ndarray:
    return np.linspace(0.3, 0.9, SOLVES * size)


def seir_slopes(y: Any, t: Any, beta: Any) -> tuple[Any, ...]:
    infection, onset, recovery = beta * y[0] * y[2] / POPULATION, SIGMA * y[1], GAMMA * y[2]
    return -infection, infection - onset, onset - recovery, recovery


def by_odeint(beta: float, rtol: float) -> np.ndarray:
    state = [SEEDED["S"], 0, SEEDED["I"], 0]
    return integrate.odeint(seir_slopes, state, TIMES, (beta,), rtol=rtol, atol=rtol)


def by_diffrax(slopes: Any, state: Any, times: Any, rates: Any, rtol: float) -> jax.Array:
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rates: jnp.stack(slopes(y, t, rates))),
        diffrax.Tsit5(),
        times[0],
        times[-1],
        None,
        jnp.asarray(state),
        rates,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol),
        throw=False,
    ).ys


def diffrax_seir(beta: Any) -> jax.Array:
    return by_diffrax(seir_slopes, [SEEDED["S"], 0, SEEDED["I"], 0], TIMES, beta, RTOL)


def our_seir(beta: Any, method: jaxepi.ODE) -> jaxepi.Trajectory:
    parameters = dict(beta=beta, sigma=SIGMA, gamma=GAMMA)
    return jaxepi.simulate(SEIR, parameters, SEEDED, days=DAYS, method=method)


def our_solves(method: jaxepi.ODE, size: int) -> Timed:
    return Timed(functools.partial(our_seir, betas(size), method))


def diffrax_solves() -> Timed:
    return Timed(functools.partial(jax.jit(jax.vmap(diffrax_seir)), betas()))


def odeint_solves() -> Timed:
    return Timed(lambda: [by_odeint(beta, ODEINT_RTOL) for beta in betas()[::SAMPLE]], 1 / SAMPLE)


def numba_solves() -> Timed:
    import numba

    slopes = numba.njit(seir_slopes, fastmath=True, inline="always")
    first = (SEEDED["S"], 0.0, SEEDED["I"], 0.0)

    @numba.njit(fastmath=True, inline="always")
    def moved(y: Any, k: Any, h: float) -> Any:
        return y[0] + h * k[0], y[1] + h * k[1], y[2] + h * k[2], y[3] + h * k[3]

    @numba.njit(parallel=True, fastmath=True)
    def solve(betas: np.ndarray) -> np.ndarray:
        counts, h = np.empty((len(betas), DAYS + 1, 4)), 1 / STEPS_A_DAY
        for run in numba.prange(len(betas)):
            y, beta = first, betas[run]
            for day in range(DAYS + 1):
                for compartment in range(4):
                    counts[run, day, compartment] = y[compartment]
                for _ in range(STEPS_A_DAY):
                    a = slopes(y, 0, beta)
                    b = slopes(moved(y, a, h / 2), 0, beta)
                    c = slopes(moved(y, b, h / 2), 0, beta)
                    d = slopes(moved(y, c, h), 0, beta)
                    y = moved(y, moved(moved(a, d, 1), moved(b, c, 1), 2), h / 6)
        return counts

    return Timed(functools.partial(solve, betas()))


def check_solves(name: str, result: Any) -> str:
    if name == "jaxepi":
        result = np.stack([result[compartment] for compartment in "SEIR"], -1)
    result = np.asarray(result)[:: len(result) * SAMPLE // SOLVES]
    exact = np.array([by_odeint(beta, 1e-12) for beta in betas()[::SAMPLE]])
    error = np.abs(result - exact).max() / POPULATION
    assert error <= 1e-6, (name, error)
    return f"error {error:.1e}·N"


def misfit(infectious: Any) -> Any:
    return ((infectious / POPULATION - 0.02) ** 2).sum()


def repeated(loss: Any, count: int) -> Timed:
    """One gradient at a time, each waited for, as an optimiser would call it."""
    gradient, beta = jax.jit(jax.grad(loss)), jnp.asarray(0.5)
    return Timed(lambda: [gradient(beta).block_until_ready() for _ in range(count)][-1], count)


def our_gradient(size: int) -> Timed:
    method = jaxepi.ODE(rtol=RTOL)
    beside = np.linspace(1, 1.1, size) if size > 1 else 1
    return repeated(lambda beta: misfit(our_seir(beta * beside, method)["I"]), 1000)


def check_gradient(name: str, result: Any) -> str:
    above, below = (misfit(by_odeint(0.5 + h, 1e-12)[:, 2]) for h in (1e-5, -1e-5))
    error = abs(float(result) / ((above - below) / 2e-5) - 1)
    assert error < 1e-4, (name, error)
    return f"relative error {error:.1e}"


def sir_slopes(y: Any, t: Any, rates: Any) -> tuple[Any, ...]:
    infection = rates[0] * y[0] * y[1] / 763
    return -infection, infection - rates[1] * y[1]


def priors() -> dict[str, Any]:
    from numpyro.distributions import LogNormal

    return dict(beta=LogNormal(0.5, 0.5), gamma=LogNormal(-1, 0.5), dispersion=LogNormal(2, 1))


def least_effective_draws(draws: Any) -> float:
    from numpyro.diagnostics import effective_sample_size

    return min(float(effective_sample_size(np.asarray(draws[name]))) for name in priors())


def our_posterior(size: int) -> Timed:
    rates = priors()
    noise = jaxepi.NegativeBinomial(rates.pop("dispersion"))
    data = jaxepi.Observed(IN_BED, prevalence="I", noise=noise)
    options: Any = dict(chains=2, warmup=500, draws=1500 * size - 500, progress=False)
    options["method"] = jaxepi.ODE(rtol=RTOL)
    return Timed(lambda: jaxepi.sample(SIR, rates, SCHOOL, data, **options), least_effective_draws)


def numpyro_posterior() -> Timed:
    import numpyro
    from numpyro.infer import MCMC, NUTS, init_to_median

    def program() -> None:
        beta, gamma, dispersion = (numpyro.sample(*pair) for pair in priors().items())
        days, state = np.arange(len(IN_BED), dtype=float), list(SCHOOL.values())
        ill = by_diffrax(sir_slopes, state, days, (beta, gamma), RTOL)[:, 1]
        noise = numpyro.distributions.NegativeBinomial2(ill, dispersion, validate_args=False)
        numpyro.sample("in_bed", noise, obs=IN_BED)

    def chain(key: jax.Array) -> Any:
        kernel = NUTS(program, dense_mass=True, init_strategy=init_to_median)
        sampler = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
        sampler.run(key)
        return sampler.get_samples()

    # MCMC.run compiles on each call. Wrapped like this it does not, and each chain has a core.
    compiled = jax.jit(chain)

    def on_own_core(index: int) -> Any:
        key = jax.device_put(jax.random.PRNGKey(index), jax.devices()[index % jax.device_count()])
        return jax.device_get(compiled(key))

    def chains() -> Any:
        with ThreadPoolExecutor(2) as threads:
            return jax.tree.map(lambda *rows: np.stack(rows), *threads.map(on_own_core, range(2)))

    return Timed(chains, least_effective_draws)


def check_posterior(name: str, draws: Any) -> str:
    means = ", ".join(f"{rate} {np.mean(draws[rate]):.3f}" for rate in ("beta", "gamma"))
    return f"for each effective draw, of {least_effective_draws(draws):.0f}; {means}"


def outbreaks(size: int = 1) -> np.ndarray:
    return np.random.default_rng(0).poisson(IN_BED, (FITS * size, len(IN_BED))).astype(float)


def our_fits(size: int) -> Timed:
    data = jaxepi.Observed(outbreaks(size), prevalence="I")
    free = dict(beta=jaxepi.Free(1.5), gamma=jaxepi.Free(0.5))
    options: Any = dict(method=jaxepi.ODE(rtol=RTOL), progress=False)
    return Timed(lambda: jaxepi.fit(SIR, free, SCHOOL, data, **options))


def by_scipy(counts: np.ndarray, **tolerance: float) -> np.ndarray:
    def errors(rates: np.ndarray) -> np.ndarray:
        days, state = np.arange(len(counts)), list(SCHOOL.values())
        solved = integrate.odeint(sir_slopes, state, days, (rates.tolist(),), **tolerance)
        return solved[:, 1] - counts

    return optimize.least_squares(errors, [1.5, 0.5], method="lm").x


def scipy_fits() -> Timed:
    sample = outbreaks()[::SAMPLE]
    return Timed(lambda: [by_scipy(counts) for counts in sample], 1 / SAMPLE)


def check_fits(name: str, result: Any) -> str:
    if name == "jaxepi":
        result = np.column_stack([result["beta"], result["gamma"]])[::SAMPLE]
    exact = [by_scipy(counts, rtol=1e-12, atol=1e-12) for counts in outbreaks()[::SAMPLE]]
    error = np.abs(np.divide(result, exact) - 1).max()
    assert error < 1e-4, (name, error)
    return f"relative error {error:.1e}"


if __name__ == "__main__":
    adaptive, fixed = jaxepi.ODE(rtol=RTOL), jaxepi.ODE("rk4", step=1 / STEPS_A_DAY)
    solvers = dict(diffrax=diffrax_solves, odeint=odeint_solves)
    reverse = dict(diffrax=lambda: repeated(lambda beta: misfit(diffrax_seir(beta)[:, 2]), 100))
    main(
        dict(
            ode=Row(functools.partial(our_solves, adaptive), solvers, check_solves, 15),
            rk4=Row(
                functools.partial(our_solves, fixed), dict(numba=numba_solves), check_solves, 25
            ),
            gradient=Row(our_gradient, reverse, check_gradient),
            posterior=Row(our_posterior, dict(numpyro=numpyro_posterior), check_posterior, 3),
            squares=Row(our_fits, dict(scipy=scipy_fits), check_fits),
        )
    )
