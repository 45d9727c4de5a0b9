"""Run each engine and each kind of inference on a device, against exact answers."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Gamma
from scipy import linalg, stats

from jaxepi.errors import InputError, SimulationError
from jaxepi.inference.fitting import fit
from jaxepi.inference.likelihood import log_likelihood
from jaxepi.inference.sampling import sample
from jaxepi.models.catalogue import si, sir
from jaxepi.models.flows import Flow
from jaxepi.models.free import Free
from jaxepi.models.model import Model
from jaxepi.observation.noise import Poisson
from jaxepi.observation.observed import Observed
from jaxepi.runtime.batching import PerReplicate
from jaxepi.runtime.tracing import float_type
from jaxepi.simulation.chain.binomial import ChainBinomial
from jaxepi.simulation.sde import SDE
from jaxepi.simulation.simulate import simulate

Check = Callable[[], float]
"""Gives its error as a share of what is allowed."""

RUNS, _DAYS, _PEOPLE, _RATE = 20_000, np.arange(15), 1000, 0.5
_MOST_STANDARD_ERRORS = 5
_COUNTS = np.array([22, 9, 10, 4, 3, 1])


def checks() -> dict[str, Check]:
    """The models are new, so that each precision has its own."""
    growth, decay = si(), Model(dict(recovery=Flow("I", "R", lambda t, x, p: _RATE)), ())
    arrivals = Model(dict(arrival=Flow(None, "I", lambda t, x, p: p.rate)), ["rate"])
    spread = Flow(None, "I", lambda t, x, p: p.matrix @ x.I)
    linear = Model(dict(spread=spread), dict(matrix=("age", "age")), strata=dict(age=range(16)))
    return {
        "ODE": partial(_solves, growth),
        "SDE": partial(_survivors, decay, SDE(step=0.02), 10**5),
        "Gillespie": partial(_survivors, decay, "gillespie", _PEOPLE),
        "chain binomial": partial(_survivors, decay, ChainBinomial(step=1), _PEOPLE),
        "Reed-Frost": partial(_first_generation, sir()),
        "gradient": partial(_gradient, linear),
        "fit": partial(_fit, growth),
        "NUTS": partial(_posterior, arrivals),
        "filter": partial(_filter, decay),
    }


def results() -> Iterator[dict[str, Any]]:
    """A row for each check in each precision, on JAX's default device."""
    for precision in ("float64", "float32"):
        for name, check in checks().items():
            row: dict[str, Any] = dict(check=name, precision=precision, result="mismatch")
            try:
                for call in ("first call (s)", "again (s)"):
                    with jax.enable_x64(precision == "float64"):
                        began, error = time.perf_counter(), float(check())
                    row |= {"error / allowed": error, call: time.perf_counter() - began}
                row["result"] = "ok" if error <= 1 else "mismatch"
            except (InputError, SimulationError, jax.errors.JaxRuntimeError) as fault:
                row["result"] = f"failed: {str(fault).splitlines()[0]}"
            yield row


def _relative(values: Any, exact: Any) -> float:
    allowed = 1e-6 if float_type() == np.float64 else 1e-4
    return np.max(np.abs(np.asarray(values) / exact - 1)) / allowed


def _moments(draws: Any, exact: Any, count: float | None = None) -> float:
    """Of the mean and the variance along the first axis, from this many independent draws."""
    draws, (mean, variance, excess) = np.asarray(draws, float), exact.stats("mvk")
    errors = draws.mean(0) - mean, (draws.var(0) - variance) / np.sqrt(variance * (excess + 2))
    scores = np.abs(errors) * np.sqrt((count or len(draws)) / variance)
    return np.max(scores) / _MOST_STANDARD_ERRORS


def _logistic(beta: Any) -> np.ndarray:
    return _PEOPLE / (1 + (_PEOPLE - 1) * np.exp(-np.multiply.outer(beta, _DAYS)))


def _solves(model: Model) -> float:
    betas = np.linspace(0.2, 0.9, RUNS)
    runs = simulate(model, dict(beta=betas), dict(S=_PEOPLE - 1, I=1), times=_DAYS)
    return _relative(runs["I"], _logistic(betas))


def _survivors(model: Model, method: Any, people: int) -> float:
    days = _DAYS[1:3] if isinstance(method, SDE) else _DAYS[1:]  # It suits only large counts.
    runs = simulate(model, {}, dict(I=people), times=days, start=0, method=method, replicates=RUNS)
    return _moments(runs["I"], stats.binom(people, np.exp(-_RATE * days)))


def _first_generation(model: Model) -> float:
    rates, start = dict(beta=2, gamma=1), dict(S=_PEOPLE - 50, I=50)
    runs = simulate(model, rates, start, days=1, method="reed-frost", replicates=RUNS)
    return _moments(runs["I"][:, 1], stats.binom(start["S"], -np.expm1(-2 * 50 / _PEOPLE)))


def _gradient(model: Model) -> float:
    """By the adjoint, through a batch of matrix products, which a GPU would like to round."""
    matrix = np.random.default_rng(0).random((16, 16)) / 16

    def last(initial: jax.Array) -> jax.Array:
        runs = simulate(model, dict(matrix=matrix), dict(I=PerReplicate(initial)), days=2)
        return runs["I"][:, -1].sum()

    return _relative(jax.grad(last)(jnp.ones((64, 16))), linalg.expm(2 * matrix).sum(0))


def _fit(model: Model) -> float:
    seen = Observed(_logistic(_RATE), prevalence="I")
    best = fit(model, dict(beta=Free(0.3)), dict(S=_PEOPLE - 1, I=1), seen, progress=False)
    return _relative(best["beta"], _RATE)


def _posterior(model: Model) -> float:
    """A gamma prior on the rate of Poisson counts gives a gamma posterior."""
    seen = Observed(_COUNTS, times=_DAYS[1:7], incidence="arrival", noise=Poisson())
    draws = sample(model, dict(rate=Gamma(2, 0.25)), dict(I=1), seen, start=0, progress=False)
    exact = stats.gamma(2 + _COUNTS.sum(), scale=1 / (0.25 + len(_COUNTS)))
    return _moments(np.ravel(draws["rate"]), exact, np.size(draws["rate"]) / 4)


def _filter(model: Model) -> float:
    """Against the forward algorithm, over every count that there can be."""
    states = np.arange(31)
    forward, step = states == states[-1], stats.binom.pmf(states, states[:, None], np.exp(-_RATE))
    for count in _COUNTS:
        forward = forward @ step * stats.poisson.pmf(count, states)
    seen = Observed(_COUNTS, times=_DAYS[1:7], prevalence="I", noise=Poisson())
    options: Any = dict(start=0, method=ChainBinomial(step=1), particles=10**5)
    estimate = log_likelihood(model, {}, dict(I=30), seen, **options)
    return abs(estimate - np.log(forward.sum())) / 0.02
