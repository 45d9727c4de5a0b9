"""Walks, pools and delays in `sample`, by quadrature and by simulation-based calibration."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import HalfNormal, LogNormal
from scipy import special, stats

import jaxepi
from jaxepi import Delay, Flow, Observed, PerReplicate, Poisson, Pooled, RandomWalk
from jaxepi.inference.marginal.mode import Arrow
from jaxepi.inference.mcmc import whitening
from tests.inference.outbreaks import GAMMA, START, infections, late, walks

ARRIVALS = jaxepi.Model(
    dict(arrival=Flow(None, "A", lambda t, x, p: p.rate * p.size)), ["rate", "size"]
)
SIZES = pd.Series(dict(c=30.0, a=1.0, b=3.0, d=0.5))
COUNTS = np.array([[1, 3, 2], [9, 12, np.nan], [20, np.nan, np.nan], [0, 1, 0]])
GROUPED = Observed(
    jaxepi.Cases(COUNTS, [1, 2, 3], groups=list("abcd")), incidence="arrival", noise=Poisson()
)


def pooled(**options):
    rate = Pooled(LogNormal(0, 1), HalfNormal(1))
    return jaxepi.sample(ARRIVALS, dict(rate=rate, size=SIZES), {}, GROUPED, start=0, **options)


def pooled_error(posterior):
    """Of the means of the logarithms, in Monte Carlo errors."""
    shares, logs = (np.arange(120) + 0.5) / 120, np.linspace(-7, 4, 3000)
    centre, sd = (
        x.ravel() for x in np.meshgrid(stats.norm.ppf(shares), stats.halfnorm.ppf(shares))
    )
    means = np.exp(logs)[:, None, None] * SIZES[list("abcd")].values[:, None]
    likelihoods = np.exp(np.nansum(stats.poisson.logpmf(COUNTS, means), 2))
    kernel = stats.norm.pdf(logs, centre[:, None], sd[:, None])
    weights = (evidence := kernel @ likelihoods).prod(1) + 1e-300
    own = (kernel * logs) @ likelihoods / (evidence + 1e-300)
    exact = weights @ np.column_stack([centre, np.log(sd), own]) / weights.sum()
    draws = np.dstack([posterior["rate.centre"], posterior["rate.sd"], posterior["rate"]])
    batches = np.log(draws).reshape(40, -1, 6).mean(1)
    return np.max(abs(batches.mean(0) - exact) / stats.sem(batches))


def test_the_arrow_solves_the_whole_system():
    random, shared = np.random.default_rng(0), np.array([False, True, False])
    roots, slopes = random.normal(size=(4, 5, 3)), random.normal(size=(4, 3))
    places = [np.eye(9)[[1 + 2 * g, 0, 2 + 2 * g]] for g in range(4)]
    whole = np.linalg.inv(sum(p.T @ r.T @ r @ p for p, r in zip(places, roots, strict=True)))
    arrow = Arrow(roots.mT @ roots, shared, np.zeros(3, bool))
    np.testing.assert_allclose(
        arrow.solve(slopes), places @ whole @ np.einsum("gun,gu", places, slopes)
    )
    np.testing.assert_allclose(arrow.roots() @ arrow.roots().mT, [p @ whole @ p.T for p in places])


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.medium
def test_pooled_groups_of_unlike_sizes_and_lengths_match_quadrature(tmp_path):
    posterior = pooled(draws=3000, target_accept=0.9)
    assert pooled_error(posterior) < 4
    np.testing.assert_array_equal(posterior["rate[c]"], posterior["rate"][..., 2])
    expected = posterior.predict(ahead=2, noise=False)["arrival"].sel(group="c", time=5)
    np.testing.assert_allclose(expected, 30 * posterior["rate[c]"].ravel())
    posterior.save(tmp_path / "pooled.nc")
    loaded = jaxepi.load(tmp_path / "pooled.nc")
    assert repr(loaded) == repr(posterior) and len(loaded.plot().axes) == 4
    assert loaded.to_arviz().log_likelihood["arrival_observed"].shape == (4, 3000, 9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
def test_that_check_catches_a_map_without_its_determinant(monkeypatch):
    right = whitening.Whitening.__call__
    monkeypatch.setattr(
        whitening.Whitening, "__call__", lambda *x: (right(*x)[0], jax.numpy.zeros(()))
    )
    assert pooled_error(pooled(draws=3000, chains=2)) > 8


@pytest.mark.filterwarnings("ignore:.*(lack of fit|criterion)")
def test_laplace_gives_the_conjugate_posterior_of_shared_and_independent_groups():
    from numpyro.distributions import Gamma

    counts, exposure = np.nansum(COUNTS, 1), SIZES[list("abcd")].values * (COUNTS >= 0).sum(1)
    priors = dict(shared=Gamma(5, 3), apart=PerReplicate(Gamma(5, 3)))
    found = {
        name: jaxepi.sample(
            ARRIVALS, dict(rate=x, size=SIZES), {}, GROUPED, start=0, sampler="laplace"
        )
        for name, x in priors.items()
    }
    shape, rate = 5 + counts, 3 + exposure
    np.testing.assert_allclose(found["apart"]["rate"].mean((0, 1)), shape / rate, rtol=0.04)
    assert found["shared"]["rate"].mean() == pytest.approx(
        (5 + counts.sum()) / (3 + exposure.sum()), 0.02
    )
    size = SIZES[list("abcd")].values[:, None]
    left = rate[:, None] - size
    exact = -2 * np.nansum(
        stats.nbinom.logpmf(COUNTS, shape[:, None] - COUNTS, left / (left + size))
    )
    table = jaxepi.compare_models(found)
    assert table.index[0] == "apart" and table["value"]["apart"] == pytest.approx(exact, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("count", [10**4, 10**6])
def test_laplace_goes_on_to_nuts_when_a_posterior_is_far_from_normal(count):
    seen = Observed([count], [1], incidence="arrival", noise=Poisson())
    priors = dict(size=jaxepi.Derived(lambda p: 1 / (1 + p.x)), x=HalfNormal(1))
    priors["rate"] = jaxepi.Derived(lambda p: count * (p.y + 0.5))  # A thin, curved ridge.
    inputs = ARRIVALS, priors | dict(y=HalfNormal(1)), {}, seen
    posterior = jaxepi.sample(*inputs, start=0, sampler="laplace")
    assert "by NUTS, since Laplace's approximation failed its check" in repr(posterior)
    x = np.linspace(0, 5, 5001)  # Along the ridge, y = x + 1/2.
    exact = np.average(x, weights=(1 + x) * stats.norm.pdf(x) * stats.norm.pdf(x + 0.5))
    row = posterior.table().loc["x"]
    assert row["value"] == pytest.approx(exact, abs=4 * row["sd"] / row["ess"] ** 0.5)


def test_whitening_has_an_exact_inverse():
    random, shared = np.random.default_rng(0), 2
    root = np.tril(random.normal(size=(3, 5, 5))) + 3 * np.eye(5)
    root[:, :shared], across = root[0, :shared], random.normal(size=(3, 3, 5))
    back = np.concatenate([np.zeros((3, shared, 3)), np.linalg.inv(across[..., shared:])], 1)
    numbers = *random.uniform(size=(2, 3, 3)), np.tile([0, 0.2, 0, 0, 0], (3, 1))
    directions = whitening._Directions(across, back, *numbers)
    white = whitening.Whitening(random.normal(size=(3, 5)), root, (directions,), shared)
    whites = random.normal(size=(1, white.size))
    np.testing.assert_allclose(white.whitened(white.positions(whites)[0][:, 0]), whites[0])


def simulated(case, random):
    """The truth, the parameters and the data of one draw from the priors."""
    how, size = {}, 1
    first, sd = np.exp(random.normal(-1, 0.1)), np.exp(random.normal(-2.3, 0.4))
    beta, spread = LogNormal(-1, 0.1), LogNormal(-2.3, 0.4)
    if case == "delay":
        mean = np.exp(random.normal(1.6, 0.3))
        new, truth = (
            late(infections(np.full((1, 28), first)), mean, 3),
            {"delay.mean": mean, "beta": first},
        )
        how = dict(delay=Delay(LogNormal(1.6, 0.3), 3))
    elif case == "pool":
        rates, beta, size = first * np.exp(random.normal(0, sd, (4, 1))), Pooled(beta, spread), 4
        new = infections(np.repeat(rates, 10, 1))
        truth = {"beta.centre": first, "beta.sd": sd, "beta[0]": rates[0, 0]}
    else:
        rates, beta = walks(random, first, sd, 1, 6), RandomWalk(beta, spread)
        new, truth = infections(np.repeat(rates, 7, 1)), {"beta.sd": sd, "beta[21]": rates[0, 3]}
    reporting = 1.0 if case == "walk, large counts" else 0.03
    counts = random.poisson(reporting * new)
    times = np.arange(1, new.shape[1] + 1)
    seen = Observed(
        counts if size > 1 else counts[0],
        times,
        incidence="infection",
        reporting=reporting,
        noise=Poisson(),
        **how,
    )
    return truth, dict(beta=beta, gamma=GAMMA), seen


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
@pytest.mark.parametrize("case", ["delay", "pool", "walk, small counts", "walk, large counts"])
def test_the_truths_rank_among_the_draws_is_uniform(case):
    model, random, ranks, misfits = jaxepi.sir(), np.random.default_rng(0), [], []
    for key in range(200):
        truth, priors, seen = simulated(case, random)
        found = jaxepi.sample(
            model, priors, START, seen, start=0, chains=1, draws=300, warmup=150, key=key
        )
        ranks.append(
            [(np.sum(found[name] < x) + random.random()) / 301 for name, x in truth.items()]
        )
        misfits.append(found._data["misfit"].values.mean())
    chances = [stats.kstest(column, "uniform").pvalue for column in np.transpose(ranks)]
    print(chances, np.mean(abs(np.array(ranks) - 0.5) < 0.475, 0), np.mean(misfits))
    assert min(chances) > 1e-3 and np.mean(misfits) <= 1 / 15
    too_sure = special.ndtr(2 * special.ndtri(np.array(ranks)[:, 0]))
    assert stats.kstest(too_sure, "uniform").pvalue < 1e-3
