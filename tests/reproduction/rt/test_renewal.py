import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jaxepi
from jaxepi import Cases, InputError, JaxepiWarning, estimate_rt
from jaxepi.inference.marginal.banded import Banded
from jaxepi.reproduction.rt.hidden import fitted, terms_of
from jaxepi.reproduction.rt.renewal import Layout
from tests.reproduction.rt.simulated import (
    DAYS,
    DELAY,
    INTERVAL,
    LEAD,
    OUTBREAKS,
    REPORTS,
    WEEK,
    branching,
    by_week,
    cover_and_width,
    outbreaks,
    paths,
    scenario,
)

KINDS = ("steady", "drifting", "stepping")
STEADY = np.full((1, LEAD + DAYS), 1.1)
COUNTS = outbreaks(STEADY, np.random.default_rng(0))[0][0]


def renewal(cases, interval=INTERVAL, **options):
    return estimate_rt(cases, interval, method="renewal", **dict(delay=DELAY) | options)


def covered(found, truth):
    return (found.lower < truth) & (truth < found.upper)


@pytest.mark.parametrize("count", [8, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("weekly", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_cover(kind, weekly, count):
    rt = paths(kind, count, random := np.random.default_rng(1))
    counts, infections = outbreaks(rt, random)
    found = renewal(by_week(counts) if weekly else counts)
    inside, data = covered(found, rt[:, LEAD:]), found.to_xarray()
    hidden = (
        ((data["infections_lower"] < infections) & (infections < data["infections_upper"]))
        .mean()
        .item()
    )
    print(
        kind,
        weekly,
        inside.mean(),
        inside[:, -7:].mean(),
        np.median(found.upper - found.lower),
        hidden,
    )
    assert inside.mean() > 0.9 and hidden > 0.85


def test_that_check_catches_a_forgotten_delay():
    rt = paths("stepping", 8, random := np.random.default_rng(1))
    assert covered(renewal(outbreaks(rt, random)[0], delay=None), rt[:, LEAD:]).mean() < 0.9


def test_it_tells_growth_of_a_fifth_from_none_at_200_cases_a_day():
    rt = np.where(np.arange(-LEAD, DAYS) < DAYS - 35, 1.0, 1.2) + np.zeros((12, 1))
    found = renewal(outbreaks(rt, np.random.default_rng(2))[0])
    assert (found.lower[:, -18] > 1).mean() > 0.8 and (found.upper[:, 20:60] < 1.2).mean() > 0.9


def test_it_gives_the_growth_the_weekdays_and_the_dispersion_and_marks_the_last_days(tmp_path):
    found = renewal(Cases(COUNTS, pd.date_range("2024-01-01", periods=DAYS)))
    table, data = found.table(), found.to_xarray()
    row = table.iloc[60]
    assert row["median"] * (
        INTERVAL @ np.exp(-row["growth_rate"] * np.arange(20))
    ) == pytest.approx(1, abs=1e-3)
    assert row["doubling_time"] == np.log(2) / row["growth_rate"]
    np.testing.assert_allclose(data["weekday"], WEEK, rtol=0.2)
    assert (
        7 < data["dispersion"] < 15 and found.reliable[:-9].all() and not found.reliable[-7:].any()
    )
    assert table["note"].iloc[[-1, -11]].tolist() == ["little data", "provisional"]
    found.save(tmp_path / "rt.nc")
    assert repr(again := jaxepi.load(tmp_path / "rt.nc")) == repr(found) and again.plot().axes


def stated(counts, weekly=False, imported=0.0, interval=INTERVAL, delay=DELAY):
    days = np.arange(len(counts))
    layout = Layout(
        interval[None] / interval.sum(), delay / delay.sum(), days, days, days % 7, None
    )
    problem, _, places = layout.problem(counts, weekly | (days < 0), imported + 0 * days)
    return fitted(problem, layout.guess(problem, places))


def dense(band, border):
    size = len(band)
    whole = np.zeros((len(border),) * 2)
    for lag in range(band.shape[1]):
        whole[:size, :size] += np.diag(band[: size - lag, lag], lag)
    whole[:, size:] = border
    return np.triu(whole) + np.triu(whole, 1).T


def unpadded(problem):
    """Its log density, over the days that are not padding."""

    def log_density(position, log_scales):
        spare = jnp.zeros(2 * (len(problem.shape) - problem.days))
        return problem.log_density((jnp.r_[position[:-6], spare, position[-6:]], log_scales))

    return log_density


@pytest.mark.slow
@pytest.mark.parametrize("weeks", [0, 2])
def test_the_information_is_the_hessian_where_the_data_fit_exactly(weeks):
    """Weekday effects and infections are steady, since then every residual can be zero."""
    day = np.arange(42)
    weekly = day < 7 * weeks
    counts = np.where(weekly, 700.0 * (day % 7 == 6), 100)
    problem = stated(counts, weekly, 25.0, INTERVAL[:9], DELAY[:5])[0]
    position = np.r_[np.tile(np.log([0.8, 100]), problem.days), np.zeros(6)]
    log_scales = np.log([0.05, 0.3])
    hessian = -jax.jit(jax.hessian(unpadded(problem)))(position, log_scales)
    local = terms_of(problem)(position, log_scales)
    np.testing.assert_allclose(dense(*local.curvature), hessian, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("level", "days"), [(200, 56), (8, 56), (1.5, 56), (30, 10)])
def test_the_approximation_is_near_the_posterior_that_nuts_draws(level, days):
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    rt = np.exp(0.25 * np.sin(np.arange(-LEAD, days) / 9) * (np.arange(-LEAD, days) > 0))[None]
    delay = DELAY[:8] / DELAY[:8].sum()
    counts = outbreaks(rt, np.random.default_rng(4), level, delay=delay)[0][0]
    problem, (centre, *_), _ = stated(counts, delay=delay)
    # The chain's coordinates follow the walk's sd, which takes the funnel out of the posterior.
    terms, log_density = terms_of(problem), unpadded(problem)
    here, halved = (
        dense(*terms(centre.position, centre.log_scales - [x, 0]).curvature) for x in (0, np.log(2))
    )
    shares, axes = linalg.eigh((halved - here) / 3, here)

    def placed(z):
        sds = (1 + shares * jnp.expm1(-2 * z[-2])) ** -0.5
        return centre.position + axes @ (sds * z[:-2]), centre.log_scales + z[-2:], sds

    def potential(z):
        position, log_scales, sds = placed(z)
        return -log_density(position, log_scales) - jnp.log(sds).sum()

    kernel = NUTS(potential_fn=potential, target_accept_prob=0.9, max_tree_depth=8)
    chain = MCMC(kernel, num_warmup=500, num_samples=3000, progress_bar=False)
    chain.run(jax.random.key(0), init_params=jnp.zeros(len(shares) + 2))
    with warnings.catch_warnings(action="ignore", category=JaxepiWarning):
        found = renewal(counts, delay=delay)
    ours = np.log([found.lower, found.table()["median"], found.upper])
    draws = np.asarray(jax.vmap(placed)(chain.get_samples())[0])[:, :-6:2][:, -days:]
    exact = np.quantile(draws, [0.025, 0.5, 0.975], 0)
    shift = np.nanmax(abs(ours - exact)[1] / draws.std(0))
    ratios = (ours[2] - ours[0]) / (exact[2] - exact[0])
    held = np.nanmean(((ours[0] < draws) & (draws < ours[2]))[:, ~np.isnan(ratios)])
    effective = effective_sample_size(draws[None]).min()
    print(level, days, shift, np.nanmin(ratios), np.nanmax(ratios), held, effective)
    assert effective > 300 and held > 0.9 and shift < 0.5
    assert np.nanmin(ratios) > 0.8 and np.nanmax(ratios) < 1.25


@pytest.mark.parametrize("size", [30, 42, 47])
def test_the_banded_normal_is_the_dense_one(size):
    random = np.random.default_rng(0)
    slopes = np.triu(np.tril(random.normal(size=(size + 10, size)), 2), -11)
    slopes = np.column_stack([slopes, random.normal(size=(size + 10, 3))])
    precision = slopes.T @ slopes
    diagonals = [np.diag(precision[:size, :size], lag) for lag in range(14)]
    band = np.column_stack([np.pad(x, (0, size - len(x)), constant_values=9) for x in diagonals])
    normal, covariance = Banded(band, precision[:, size:]), np.linalg.inv(precision)
    np.testing.assert_allclose(normal.solve(np.eye(size + 3)), covariance, atol=1e-8)
    np.testing.assert_allclose(normal.variances(), np.diag(covariance)[:size])
    assert normal.log_determinant() == pytest.approx(np.linalg.slogdet(precision)[1])


def test_weeks_may_be_dated_by_either_end_or_lie_in_daily_rows():
    weeks = by_week(COUNTS[None])["0"]
    wanted, rows = renewal(weeks), np.zeros(DAYS)
    rows[6::7] = weeks.counts
    for cases in (Cases(weeks.counts, weeks.times - 6, dated_by="first"), rows):
        found = renewal(cases)
        np.testing.assert_array_equal(found.times, np.arange(DAYS))
        np.testing.assert_allclose(found.value, wanted.value)


def test_an_uncertain_interval_widens_rt():
    steep = outbreaks(np.full((1, LEAD + 42), 1.5), np.random.default_rng(0), level=5)[0][0]
    sure, unsure = (renewal(steep, dict(mean=4, sd=2, mean_error=x)) for x in (0, 1))
    assert (unsure.upper - unsure.lower)[20] > 1.5 * (sure.upper - sure.lower)[20]


def test_a_backlog_is_named():
    with pytest.warns(JaxepiWarning) as said:
        renewal(np.where(np.arange(DAYS) == 40, 10**6, COUNTS))
    assert any("ten times any near it on day 40" in str(x.message) for x in said)


def test_gaps_and_bad_regions_spoil_nothing_else():
    counts = np.tile(COUNTS, (7, 1))
    counts[1], counts[2], counts[3, :-2], counts[4, 40:54], counts[5, -7:] = 0, *[np.nan] * 4
    counts[6, 50] = -20
    with pytest.warns(JaxepiWarning) as said:
        found = renewal(counts)
    for part in (
        "for 1: there are no cases",
        "for 2: every count",
        "for 3: it needs four",
        "unknown counts",
        "-20",
    ):
        assert any(part in str(x.message) for x in said), part
    np.testing.assert_array_equal(found.value[0], renewal(COUNTS).value)
    assert np.isnan(found.value[1:4]).all() and np.isnan(found.value[5, -7:]).all()
    assert covered(found, 1.1)[[4, 6]].mean() > 0.95


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(window=7), "means nothing to 'renewal'"),
        (dict(cases=by_week(COUNTS[None]), weekday=True), "only for daily counts"),
        (dict(delay=jaxepi.Delay(200, 100)), "together reach"),
        (dict(cases=Cases(COUNTS, spacing=0.5)), "whole days"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        renewal(**dict(cases=COUNTS) | change)


@pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")
@pytest.mark.parametrize("count", [6, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", [*REPORTS, *OUTBREAKS])
def test_the_default_covers(name, count):
    counts, rt, options = scenario(name, count, np.random.default_rng(6))
    found = estimate_rt(counts, INTERVAL, **options)
    share, width = cover_and_width(found, rt)
    print(f"{name}: {share:.3f} {width:.3f}")
    assert share > 0.9 and found.reliable.any(1).mean() > 0.8
    assert not any("converge" in warning for warning in found.warnings)


def test_imported_cases_infect_but_need_no_infector():
    for spacing in 1, 7:
        local, imported = (Cases(np.full(20, x), spacing=spacing) for x in (1000, 3000))
        np.testing.assert_allclose(renewal(local, imported=imported).value, 0.25, rtol=0.03)


def test_first_cases_that_come_at_once_are_the_seeds():
    counts = branching(np.full((1, 30), 1.5), np.random.default_rng(0), 200)[0]
    np.testing.assert_allclose(renewal(counts, delay=None).value, 1.5, rtol=0.1)
