"""A `ModelProblem`'s densities against SciPy, and under other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import jaxepi
from jaxepi import Flow, Free, InputError, Model, ModelProblem, Observed, PerReplicate, Pooled

DECAY = Model(dict(recovery=Flow("I", "R", lambda t, x, p: p.gamma)), ("gamma",))
TIMES = np.arange(1.0, 7)
COUNTS = np.array([[80, 69, 52, 47, 36, 30], [70, 52, 35, 27, 20, 12]])


def seen(counts=COUNTS[0], **more):
    return Observed(counts, TIMES, prevalence="I", **dict(noise=jaxepi.Poisson()) | more)


def exact(gamma, first=100, counts=COUNTS[0], share=1):
    return stats.poisson.logpmf(counts, share * first * np.exp(-gamma * TIMES)).sum()


def test_the_density_is_the_prior_the_likelihood_and_the_jacobian():
    unknown = dict(gamma=dist.Gamma(2, 8)), dict(I=Free(90, 50))
    problem = ModelProblem(DECAY, *unknown, seen(reporting=Free(0.9)), start=0)
    values = {"gamma": 0.2, "I(0)": 110.0, "reporting": 0.8}
    prior, likelihood = stats.gamma(2, scale=1 / 8).logpdf(0.2), exact(0.2, 110, share=0.8)
    position = problem.unconstrain(values)
    np.testing.assert_allclose(position, np.log([0.2, 60, 4]))
    assert problem.constrain(position) == pytest.approx(values)
    assert problem.log_prior(values) == pytest.approx(prior)
    assert problem.log_likelihood(values) == pytest.approx(likelihood, rel=1e-5)
    whole = prior + likelihood + np.log(0.2 * 60 * 0.8 * 0.2)
    assert jax.jit(problem.log_density)(position) == pytest.approx(whole, rel=1e-5)
    assert problem.log_prior(values | {"I(0)": 49}) == -np.inf
    with pytest.raises(InputError, match="reporting lies on or beyond a bound"):
        problem.unconstrain(values | dict(reporting=1.0))
    with pytest.raises(InputError, match=r"shape \(3,\), not \(2,\)"):
        problem.constrain(np.zeros(2))


@pytest.mark.medium
def test_groups_have_their_own_values_and_count_a_shared_prior_once():
    cases = jaxepi.Cases(COUNTS, TIMES, groups=["a", "b"])
    gamma = Pooled(dist.LogNormal(-1, 1), 0.5)
    data = Observed(cases, prevalence="I", noise=jaxepi.Poisson(), reporting=dist.Beta(8, 2))
    problem = ModelProblem(DECAY, dict(gamma=gamma), dict(I=Free(100)), data, start=0)
    shapes = {name: x.shape for name, x in problem.guess.items()}
    assert shapes == {"gamma.centre": (), "I(0)": (2,), "reporting": (), "gamma": (2,)}
    values = {"gamma.centre": 0.3, "I(0)": np.array([100.0, 105]), "reporting": 0.9}
    position = problem.unconstrain(values | dict(gamma=pd.Series(dict(b=0.35, a=0.2))))
    back = problem.constrain(position)
    np.testing.assert_allclose([back["gamma"], back["I(0)"]], [[0.2, 0.35], [100, 105]])
    prior = stats.lognorm(1, scale=np.exp(-1)).logpdf(0.3) + stats.beta(8, 2).logpdf(0.9)
    prior += stats.lognorm(0.5, scale=0.3).logpdf([0.2, 0.35]).sum()
    likelihood = exact(0.2, 100, COUNTS[0], 0.9) + exact(0.35, 105, COUNTS[1], 0.9)
    assert problem.log_prior(back) == pytest.approx(prior)
    flat = jax.jacfwd(lambda x: jnp.hstack(list(problem.constrain(x).values())))(position)
    whole = prior + likelihood + np.linalg.slogdet(flat)[1]
    assert problem.log_density(position) == pytest.approx(whole, rel=1e-5)


@pytest.mark.medium
def test_it_is_a_pytree_that_new_data_do_not_compile_again(compilations):
    def problem(counts):
        return ModelProblem(DECAY, dict(gamma=Free(0.2)), dict(I=100), seen(counts), start=0)

    slope, position = jax.jit(jax.grad(ModelProblem.log_density, 1)), np.log([0.2])
    slope(problem(COUNTS[0]), position)
    compilations.clear()
    means = 100 * np.exp(-0.2 * TIMES)
    wanted = 1 - 0.2 * TIMES @ (COUNTS[1] - means)
    assert slope(problem(COUNTS[1]), position)[0] == pytest.approx(wanted, rel=1e-4)
    assert "log_density" not in compilations
    both = jax.tree.map(lambda *x: np.stack(x), *map(problem, COUNTS))
    each = jax.vmap(lambda one: one.log_likelihood(dict(gamma=0.2)))(both)
    np.testing.assert_allclose(each, [exact(0.2, counts=x) for x in COUNTS], rtol=1e-5)


@pytest.mark.slow
def test_the_priors_predictions_have_the_mean_that_quadrature_gives():
    problem = ModelProblem(DECAY, dict(gamma=dist.Gamma(2, 8)), dict(I=100), seen(), start=0)
    draws = problem.prior_predictive(draws=2500)["I"]
    assert draws.shape == (2500, 6) and len(np.unique(draws.sum("time"))) > 300
    error = draws.mean("draw") - 100 * (1 + TIMES / 8) ** -2
    assert (abs(error) < 4 * draws.std("draw") / 50).all()


@pytest.mark.slow
def test_a_stochastic_models_likelihood_is_a_filters_and_needs_a_key():
    inputs, daily = (dict(I=100), seen()), dict(start=0, method=jaxepi.ChainBinomial(step=1))
    problem = ModelProblem(DECAY, dict(gamma=Free(0.3)), *inputs, **daily)
    known = jaxepi.log_likelihood(DECAY, dict(gamma=0.2), *inputs, **daily, key=3)
    assert problem.log_likelihood(dict(gamma=0.2), 3) == pytest.approx(float(known))
    with pytest.raises(InputError, match="Give a `key`"):
        problem.log_density(problem.unconstrain(problem.guess))


def test_a_problem_is_the_whole_statement():
    problem = ModelProblem(DECAY, dict(gamma=PerReplicate(Free(0.2))), dict(I=100), seen())
    assert "unknowns gamma" in repr(problem)
    for call in jaxepi.fit, jaxepi.sample, jaxepi.particle_filter, jaxepi.reconstruct:
        with pytest.raises(InputError, match="has its own parameters"):
            call(problem, start=0)
    with pytest.raises(InputError, match="gamma needs a prior"):
        problem.prior_predictive()


@pytest.mark.slow
def test_the_pure_cores_take_a_problem_with_as_many_groups_as_chains():
    problem = ModelProblem(DECAY, dict(gamma=dist.Gamma(2, 8)), dict(I=100), seen(COUNTS), start=0)
    grid = np.linspace(0.15, 0.4, 501)
    logs = [exact(x) + exact(x, counts=COUNTS[1]) for x in grid] + stats.gamma(2, 0, 1 / 8).logpdf(
        grid
    )
    best = jaxepi.optimize(problem, problem.unconstrain(problem.guess))
    assert np.exp(best.unknowns[0]) == pytest.approx(grid[np.argmax(logs + np.log(grid))], abs=5e-4)
    draws = np.exp(jaxepi.run_chains(problem, np.log([[0.2], [0.3]])).unknowns)
    mean = np.average(grid, weights=np.exp(logs))
    np.testing.assert_allclose(draws.mean((1, 2)), mean, atol=4 * draws.std() / 300**0.5)
