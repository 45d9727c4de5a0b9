"""Default runs go on until their draws can be used."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Beta, Gamma, LogNormal, Normal
from scipy import optimize, stats

import jaxepi
from jaxepi import ConvergenceError, JaxepiWarning, Observed, Poisson, sample
from jaxepi.inference.mcmc.driver import RESERVE, Budget
from jaxepi.results import diagnostics

SIR, DAYS = jaxepi.sir(), np.arange(1, 21)
PRIORS = dict(beta=LogNormal(-0.7, 0.5), gamma=LogNormal(-1.6, 0.7), seed=LogNormal(3, 1))
ARRIVALS = jaxepi.Model(
    dict(arrival=jaxepi.Flow(None, "A", lambda t, x, p: jnp.square(p.root))), ["root"]
)


def seeded(p):
    return dict(S=1e12, I=p.seed)


def growing(beta, gamma, seed, reporting):
    """The closed form of new cases while the susceptibles last."""
    return (
        reporting * beta * seed * np.diff(np.exp((beta - gamma) * np.arange(21))) / (beta - gamma)
    )


def early(counts, **options):
    seen = Observed(counts, DAYS, incidence="infection", noise=Poisson(), reporting=Beta(2, 3))
    return sample(SIR, PRIORS, seeded, seen, start=0, **options)


def weighted_r0(counts):
    """By importance sampling of the growth rate and the first day's cases, which the data fix."""
    random, size = np.random.default_rng(0), 400_000
    design = np.column_stack([np.ones(20), DAYS - 1])
    top = optimize.root(lambda x: (counts - np.exp(design @ x)) @ design, [1, 0.3]).x
    near = stats.multivariate_normal(
        top, 2 * np.linalg.inv(design.T * np.exp(design @ top) @ design)
    )
    level, growth = (points := near.rvs(size, random)).T
    gamma, reporting = random.lognormal(-1.6, 0.7, size), random.beta(2, 3, size)
    beta = growth + gamma
    log_seed = level - np.log(reporting * beta * np.expm1(growth) / growth)
    logs = (points @ design.T * counts - np.exp(points @ design.T)).sum(1) - near.logpdf(points)
    logs += stats.lognorm(0.5, scale=np.exp(-0.7)).logpdf(beta) + stats.norm(3).logpdf(log_seed)
    return beta / gamma, np.exp(logs - logs.max())


def test_each_round_keeps_even_draws_of_a_run_twice_as_long_until_the_budget_ends():
    made = [1000]

    def more(count, report):
        made.append(made[-1] + count)
        return dict(number=np.arange(*made[-2:])[None] + 1)

    budget, first = Budget(True, False), dict(number=np.arange(1, 1001)[None])
    rounds = list(budget.doubling(first, more))
    assert [thinning for _, thinning in rounds] == [1, 2, 4, 8, 16]
    for kept, thinning in rounds:
        np.testing.assert_array_equal(kept["number"], thinning * first["number"])
    assert made[-1] - 1000 == budget.spent <= RESERVE
    assert len(list(Budget(False, False).doubling(first, more))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "laplace"])
def test_early_growth_gets_the_posterior_of_its_whole_ridge(sampler):
    counts = np.random.default_rng(0).poisson(growing(0.5, 0.25, 20, 0.4))
    posterior, (r0, weights) = early(counts, sampler=sampler), weighted_r0(counts)
    for share in (0.025, 0.1, 0.5, 0.9, 0.975):
        below = np.average(r0 < np.quantile(posterior["R0"], share), weights=weights)
        assert below == pytest.approx(share, abs=4 * (share * (1 - share) / 400) ** 0.5)
    assert ("Laplace's approximation failed" in repr(posterior)) == (sampler == "laplace")
    assert posterior["R0"].shape == (4, 1000) and posterior.settings["sampler"] == "nuts"


@pytest.mark.slow
def test_default_intervals_cover_in_early_growth():
    random, rows, warned = np.random.default_rng(1), [], 0
    while len(rows) < 200:
        truth = [*random.lognormal([-0.7, -1.6, 3], [0.5, 0.7, 1]), random.beta(2, 3)]
        # A rule that reads only the data leaves the posterior as it is.
        counts = random.poisson(np.minimum(growing(*truth), 1e9))
        if not 100 < counts.sum() < 20_000:
            continue
        with warnings.catch_warnings(record=True) as given:
            warnings.simplefilter("always", JaxepiWarning)
            table = early(counts, key=len(rows)).table().loc[["R0", "beta", "gamma", "seed"]]
        wanted, warned = [truth[0] / truth[1], *truth[:3]], warned + bool(given)
        inside = (table["lower"] <= wanted) & (wanted <= table["upper"])
        rows.append([inside, table["upper"] / table["lower"]])
    cover, widths = np.mean(rows, 0)[0], np.median(rows, 0)[1]
    print(cover, widths, warned)
    assert cover.min() >= 0.9 and warned <= 200 / 15


@pytest.mark.slow
def test_chains_in_two_modes_raise_an_error_that_keeps_their_draws(capsys):
    inputs = ARRIVALS, dict(root=Normal(0, 10)), {}
    seen = Observed([400], [1], incidence="arrival", noise=Poisson())
    with pytest.warns(JaxepiWarning), pytest.raises(ConvergenceError, match="R-hat") as raised:
        sample(*inputs, seen, start=0, progress=True)
    roots = raised.value.result["root"]
    assert set(np.round(roots.mean(1))) == {-20, 20} and roots.shape == (4, 1000)
    assert "at most 20,000 more draws" in capsys.readouterr().err
    with pytest.warns(JaxepiWarning, match="R-hat|effective"):
        assert sample(*inputs, seen, start=0, draws=1000).settings["thinning"] == 1
    with pytest.warns(JaxepiWarning, match="R-hat|effective"):
        given = sample(
            *inputs, seen, start=0, draws=100, init=[dict(root=x) for x in (9, -9, -9, 9)]
        )
    assert np.round(given["root"].mean(1)).tolist() == [20, -20, -20, 20]
    assert sample(*inputs, seen, start=0, init=dict(root=-3))["root"].max() < 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "pmmh", "reconstruct"])
def test_every_method_goes_on_for_effective_draws_and_stays_right(method, monkeypatch):
    """Only thinned draws are so nearly independent."""
    monkeypatch.setattr(diagnostics, "LEAST_ESS", 3000)
    model = jaxepi.Model(dict(exit=jaxepi.Flow("A", "B", lambda t, x, p: p.rate)), ["rate"])
    counts, rates = np.array([9, np.nan, np.nan, 4, 2]), np.linspace(1e-3, 1.5, 3000)
    seen = Observed(counts, np.arange(1, 6), incidence="exit", noise=Poisson())
    shares = -np.diff(np.exp(-np.outer(rates, np.arange(6))))[:, [0, 3, 4]]
    inputs = model, dict(rate=Gamma(2, 5)), dict(A=40)
    if method == "nuts":
        result = sample(*inputs, seen, start=0)
        logs = stats.poisson.logpmf([9, 4, 2], 40 * shares).sum(1)
    else:
        shares = np.column_stack([shares / 2, 1 - shares.sum(1) / 2])
        logs = stats.multinomial.logpmf([9, 4, 2, 25], 40, shares)
        seen = Observed(
            counts, np.arange(1, 6), incidence="exit", noise=jaxepi.Binomial(), reporting=0.5
        )
        problem = jaxepi.ModelProblem(*inputs, seen, 0, jaxepi.ChainBinomial(step=1))
        result = sample(problem) if method == "pmmh" else jaxepi.reconstruct(problem)
    exact = np.average(rates, weights=np.exp(logs) * stats.gamma(2, scale=0.2).pdf(rates))
    row = result.table().loc["rate"]
    assert row["ess"] >= 3000 and result["rate"].shape == (4, 1000)
    assert row["value"] == pytest.approx(exact, abs=4 * row["sd"] / row["ess"] ** 0.5)
