"""`optimize` and `run_chains` on a problem with no compartment model, by public names only."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import jaxepi


class Rate(jaxepi.Problem):
    """Poisson counts. With a flat prior on its logarithm, the rate's posterior is a gamma."""

    counts: jax.Array

    def log_density(self, unknowns):
        return jnp.sum(self.counts * unknowns["log_rate"] - jnp.exp(unknowns["log_rate"]))


class Correlated(jaxepi.Problem):
    precision: jax.Array

    def log_density(self, unknowns):
        x = jnp.append(unknowns["pair"], unknowns["one"]) - 3
        return -x @ self.precision @ x / 2


COUNTS = np.array([[3.0, 5, 4, 9], [40, 51, 38, 47]])
COVARIANCE = np.array([[1, 1.9, 0], [1.9, 4, 0], [0, 0, 1e-4]])


def test_many_problems_are_maximised_under_jit_and_vmap():
    best = jax.jit(jax.vmap(lambda counts: jaxepi.optimize(Rate(counts), dict(log_rate=0))))(COUNTS)
    assert best.converged.all()
    np.testing.assert_allclose(np.exp(best.unknowns["log_rate"]), COUNTS.mean(1), rtol=1e-5)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)], ids=["default", "adam"])
def test_a_maximum_on_a_bound_moves_the_other_unknowns_as_conditioning_does(optimizer):
    problem, start = Correlated(np.linalg.inv(COVARIANCE)), dict(pair=np.zeros(2), one=2.9)
    upper = dict(pair=np.array([2, np.inf]), one=np.inf)
    best = jaxepi.optimize(problem, start, upper=upper, optimizer=optimizer)
    assert best.converged and best.log_density == pytest.approx(-0.5, abs=1e-5)
    np.testing.assert_allclose(best.unknowns["pair"], [2, 1.1], atol=1e-3)


def test_a_search_that_is_cut_short_says_so():
    assert not jaxepi.optimize(Rate(COUNTS[1]), dict(log_rate=-9), max_steps=3).converged


def test_chains_find_a_correlated_and_badly_scaled_normal():
    starts = dict(pair=np.zeros((4, 2)), one=np.linspace(2.5, 3.5, 4))
    found = jaxepi.run_chains(Correlated(np.linalg.inv(COVARIANCE)), starts, draws=2000)
    draws = jaxepi.Draws(found.unknowns)
    rows = np.array([draws[name].ravel() for name in ("pair[0]", "pair[1]", "one")])
    spread = np.sqrt(np.diag(COVARIANCE))
    assert not found.statistics["diverging"].any()
    np.testing.assert_allclose((rows.mean(1) - 3) / spread, 0, atol=0.06)
    np.testing.assert_allclose((np.cov(rows) - COVARIANCE) / np.outer(spread, spread), 0, atol=0.09)


@pytest.mark.slow
def test_many_problems_are_sampled_under_jit_and_vmap():
    def draws(counts, key):
        starts = dict(log_rate=jnp.zeros(2))
        return jaxepi.run_chains(Rate(counts), starts, key, draws=3000).unknowns["log_rate"]

    found = jax.jit(jax.vmap(draws))(COUNTS, jax.random.split(jax.random.key(0)))
    for logs, total in zip(found, COUNTS.sum(1), strict=True):
        thinned = np.exp(logs[:, ::10]).ravel()
        assert stats.kstest(thinned, stats.gamma(total, scale=1 / 4).cdf).pvalue > 1e-4
        assert logs.var() == pytest.approx(special.polygamma(1, total), rel=0.12)


def test_mistakes_are_named():
    problem = Rate(COUNTS[0])
    for call, words in [
        (lambda: jaxepi.optimize(lambda x: x, 0.0), "subclass of jaxepi.Problem"),
        (lambda: jaxepi.optimize(problem, dict(log_rate=0), lower=dict(x=0)), "like `start`"),
        (lambda: jaxepi.run_chains(problem, dict(log_rate=0)), "a row for each chain"),
        (lambda: jaxepi.run_chains(problem, dict(log_rate=np.array([0, 1e4]))), "chain 1 starts"),
    ]:
        with pytest.raises(jaxepi.InputError, match=words):
            call()
