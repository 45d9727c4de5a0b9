"""Walks that particles carry, and unknowns that data sets share, against exact sums."""

import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import jaxepi
from jaxepi import Free, PerReplicate, RandomWalk
from tests.inference.particle import exact
from tests.inference.particle.exact import DAILY

SIR, SD = jaxepi.sir(), 0.7
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


def switching(first):
    """At each node of the walk's one step, on day 8: the later level, and its weight."""
    early = exact.forward(first, 0.25, exact.COUNTS[:4], exact.TIMES[:4])[-1]
    levels, rest = first * np.exp(SD * NODES), (exact.COUNTS[4:], exact.TIMES[4:] - 8)
    later = [np.linalg.multi_dot([early, *exact.factors(x, 0.25, *rest)]).sum() for x in levels]
    return levels, WEIGHTS / WEIGHTS.sum() * later


@pytest.mark.medium
def test_a_filter_integrates_over_a_walk():
    """People die at a rate that steps once, and a share of the living is counted once."""
    death = jaxepi.Model(dict(death=jaxepi.Flow("I", "D", lambda t, x, p: p.mu)), ["mu"])
    how = dict(prevalence="I", reporting=0.8, noise=jaxepi.Binomial())
    seen = jaxepi.Observed([np.nan, np.nan, np.nan, 9], [1, 2, 3, 4], **how)
    inputs = death, dict(mu=RandomWalk(0.2, SD, every=2)), dict(I=50), seen
    filtered = jaxepi.particle_filter(*inputs, **DAILY, particles=8000, paths=4000)
    logs = np.linspace(-5, 5, 501)
    kept = 0.8 * np.exp(-0.4 - 0.4 * np.exp(logs))
    weights = stats.norm(0, SD).pdf(logs) * stats.binom.pmf(9, 50, kept)
    value = np.log(np.trapezoid(weights, logs))
    assert filtered.log_likelihood == pytest.approx(value, abs=0.1)
    first, later = np.log(filtered["mu"] / 0.2).T
    assert not first.any() and later.mean() == pytest.approx(
        np.average(logs, weights=weights), abs=0.05
    )


@pytest.mark.slow
def test_pmmh_with_a_walk_gives_the_posterior_that_quadrature_does():
    prior, grid = dist.LogNormal(-0.3, 0.5), np.exp(np.linspace(-2.3, 1.7, 41))
    levels, weights = np.transpose([switching(x) for x in grid], (1, 0, 2))
    weights = weights * stats.norm(-0.3, 0.5).pdf(np.log(grid))[:, None]
    rates = dict(beta=RandomWalk(prior, SD, every=8), gamma=0.25)
    draws = np.log(jaxepi.sample(SIR, rates, exact.INITIAL, exact.observed(), **DAILY)["beta"])
    for own, nodes in zip(
        draws.reshape(-1, 2).T, (grid[:, None] + 0 * levels, levels), strict=True
    ):
        mean = np.average(np.log(nodes), weights=weights)
        sd = np.average((np.log(nodes) - mean) ** 2, weights=weights) ** 0.5
        assert (own.mean(), own.std()) == pytest.approx((mean, sd), abs=0.12 * sd)


@pytest.mark.slow
def test_pmmh_with_a_shared_and_an_own_unknown_gives_the_posterior_that_quadrature_does():
    table, logs = np.array([exact.COUNTS, [0, 1, 1, np.nan, 2, 0]]), np.linspace(-3, 3, 13)
    betas, gammas, weights = (
        np.exp(-0.3 + 0.5 * logs),
        np.exp(-1.4 + 0.5 * logs),
        stats.norm.pdf(logs),
    )
    each = np.array(
        [[[exact.forward(b, g, x)[-1].sum() for b in betas] for g in gammas] for x in table]
    )
    of_gamma = weights * (each @ weights).prod(0)
    of_beta = (of_gamma / (each[1] @ weights)) @ each[1] * weights
    rates = dict(beta=PerReplicate(dist.LogNormal(-0.3, 0.5)), gamma=dist.LogNormal(-1.4, 0.5))
    posterior = jaxepi.sample(SIR, rates, exact.INITIAL, exact.observed(table), **DAILY)
    for draws, grid, mass in (
        (posterior["gamma"], gammas, of_gamma),
        (posterior["beta"][..., 1], betas, of_beta),
    ):
        mean = np.average(np.log(grid), weights=mass)
        sd = np.average((np.log(grid) - mean) ** 2, weights=mass) ** 0.5
        assert (np.log(draws).mean(), np.log(draws).std()) == pytest.approx(
            (mean, sd), abs=0.12 * sd
        )
    assert posterior.paths["I"].shape == (2, 4000, 6)


@pytest.mark.slow
def test_if2_finds_a_shared_rate_where_the_closed_form_does():
    """Each is counted among the living once, so that a count is binomial."""
    death = jaxepi.Model(dict(death=jaxepi.Flow("I", "D", lambda t, x, p: p.mu)), ["mu"])
    table = np.array([[240, np.nan, np.nan], [np.nan, np.nan, 130]])
    seen = jaxepi.Observed(table, [1, 2, 3], prevalence="I", reporting=0.6, noise=jaxepi.Binomial())
    fitted = jaxepi.fit(death, dict(mu=Free(1, shared=True)), dict(I=500), seen, **DAILY)
    grid = np.linspace(0.1, 0.5, 2001)
    logs = stats.binom.logpmf([240, 130], 500, 0.6 * np.exp(-grid[:, None] * [1, 3])).sum(1)
    sd = np.average((grid - grid[logs.argmax()]) ** 2, weights=special.softmax(logs)) ** 0.5
    assert fitted["mu"] == pytest.approx(grid[logs.argmax()], abs=0.2 * sd)
    np.testing.assert_allclose(fitted.table().xs("mu", level="quantity")["sd"], sd, rtol=0.15)
    assert -fitted.loss.sum() == pytest.approx(logs.max(), abs=0.1)
    inside = grid[logs > logs.max() - 1.92]
    assert fitted.profile("mu", group=1).interval == pytest.approx(inside[[0, -1]], abs=0.3 * sd)


@pytest.mark.slow
def test_if2_with_a_walk_agrees_with_the_kalman_filter():
    weeks, initial = np.arange(7, 71, 7), dict(S=99_900, I=100)
    truth = dict(
        beta=jaxepi.Steps(weeks[:-1], [0.4, 0.42, 0.36, 0.3, 0.26, 0.28, 0.33, 0.3, 0.35, 0.38]),
        gamma=0.25,
    )
    run = jaxepi.simulate(SIR, truth, initial, times=weeks, start=0, method="gillespie")
    counts = np.random.default_rng(0).poisson(0.05 * np.asarray(run.incidence["infection"]))
    seen = jaxepi.Observed(
        counts, weeks, incidence="infection", reporting=0.05, noise=jaxepi.Poisson()
    )
    inputs = SIR, dict(beta=RandomWalk(Free(0.6), Free(0.1), every=7), gamma=0.25), initial, seen
    ours, theirs = (jaxepi.fit(*inputs, start=0, method=x).table() for x in ("binomial", "lna"))
    print(ours, theirs)
    assert (abs(ours["value"] - theirs["value"]) < 0.6 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.35)
