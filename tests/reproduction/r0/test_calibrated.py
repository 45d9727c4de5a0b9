import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

from jaxepi import Cases, JaxepiWarning, estimate_r0
from jaxepi.random.densities import rough_negative_binomial
from jaxepi.reproduction.r0 import branching
from jaxepi.reproduction.r0.branching import Belief, Process
from jaxepi.reproduction.r0.calibrated import GridSettings, advanced, first_grid
from tests.reproduction.r0.r0_twins import OUTBREAK, PERIODS


def calibrated(counts, **options):
    return estimate_r0(counts, **PERIODS | options)


def test_the_count_density_is_scipys_negative_binomial():
    count, mean, size = np.meshgrid([0, 1, 3, 50, 4000.0], [1e-3, 4, 60, 4100], [1e-3, 1, 30, 1e6])
    expected = stats.nbinom.logpmf(count, size, size / (size + mean))
    found = jax.jit(rough_negative_binomial)(count, mean, size)
    assert found + stats.poisson.logpmf(count, count) == pytest.approx(expected, abs=4e-4)


def test_the_predicted_moments_are_those_of_the_master_equation():
    beta, sigma, gamma, size = 0.6, 0.5, 0.25, 30
    e, i, c = (x.ravel() for x in np.indices((size,) * 3))
    moves = (beta * i, size**2), (sigma * e, -(size**2) + size + 1), (gamma * i, -size)
    rates = sum(sparse.dia_array((rate, -step), (size**3,) * 2) for rate, step in moves)
    rates = rates - sparse.diags_array(sum(rate for rate, _ in moves))
    chances = sparse.linalg.expm_multiply(2 * rates, ((e == 1) & (i == 2) & (c == 0)) * 1.0)
    values = {name: x - chances @ x for name, x in dict(e=e, i=i, c=c).items()}
    hidden = dict(e=1.0, i=2.0, ee=0.0, ei=0.0, ii=0.0)
    belief = jax.tree.map(jnp.atleast_1d, Belief(hidden, 2.0))
    found = branching.predict(Process(gamma, sigma, 2.0, 1e18), belief, jnp.array([beta / gamma]))
    for name, moment in found.items():
        terms = dict(e=e, i=i, c=c)[name] if len(name) == 1 else values[name[0]] * values[name[1]]
        assert moment[0] == pytest.approx(chances @ terms, rel=2e-3), name


def exact_log_likelihood(counts, r0, gamma, most=250):
    """For SIR, by summing over the hidden number of infectious people."""
    people, total = np.arange(most), 0.0
    belief = (people == counts[0]) * 1.0
    for count in counts[1:]:
        table = np.zeros((count + 1, most))
        table[0] = belief
        for _ in range(40):  # Short steps of the master equation, each by its Taylor series.
            term = table
            for order in range(1, 14):
                moving = term * people * gamma / 40 / order
                term = -(1 + r0) * moving
                term[1:, 1:] += r0 * moving[:-1, :-1]
                term[:, :-1] += moving[:, 1:]
                table = table + term
        total, belief = total + np.log(table[-1].sum()), table[-1] / table[-1].sum()
    return total


@pytest.mark.slow
def test_the_filter_gives_nearly_the_exact_posterior_of_a_small_sir_outbreak():
    counts = np.array([5, 2, 4, 3, 7, 5, 6, 11, 9, 15, 14, 22])
    levels = jnp.zeros((1, 1)), jnp.ones((1, 1), bool), jnp.zeros((1, 1))
    known = GridSettings(Process(0.25, None, 1.0, 1e18), *levels, 4.0)
    rows = jnp.asarray(counts, float)
    grid = advanced(known, rows, first_grid(known, rows[0]), 1, 12)
    r0 = np.asarray(grid.roots[0]) ** 2

    def moments(logs):
        weights = np.exp(logs - np.max(logs))
        mean = np.average(r0, weights=weights)
        return mean, np.average((r0 - mean) ** 2, weights=weights) ** 0.5

    mean, sd = moments([exact_log_likelihood(counts, x, 0.25) for x in r0])
    assert moments(grid.log_likelihood[0]) == pytest.approx((mean, sd), abs=0.1 * sd)


def test_the_window_ends_just_before_the_intervention_and_later_counts_have_no_say():
    found = calibrated(OUTBREAK, population=550_000)
    assert 28 <= found.window <= 31
    assert found.lower < 2.747 < found.upper < found.lower + 0.25
    assert calibrated(OUTBREAK, population=550_000, window=found.window).value == found.value
    second_wave = np.append(OUTBREAK, 10 * OUTBREAK[20:35])
    assert calibrated(second_wave, population=550_000).value == found.value


def test_without_a_change_every_count_is_used():
    assert calibrated(OUTBREAK[:28], population=550_000).window == 28


def test_a_fixed_window_over_a_change_warns():
    with pytest.warns(JaxepiWarning, match="changed within the window"):
        calibrated(OUTBREAK, window=40)


def test_a_rise_in_growth_ends_the_window_and_is_named():
    counts = np.round(200 * np.exp(np.cumsum([0.05] * 20 + [0.3] * 10)))
    with pytest.warns(JaxepiWarning, match="sped up"):
        found = calibrated(counts)
    assert found.window <= 20
    assert found.value == pytest.approx((1 + 0.05 * 1.9) * (1 + 0.05 * 4.1), abs=0.02)


@pytest.mark.parametrize("spacing", [1, 7])
def test_a_falling_series_gives_its_number_below_one(spacing):
    counts = np.round(5000 * np.exp(-0.06 * spacing * np.arange(12)))
    with pytest.warns(JaxepiWarning, match="fall from the start"):
        found = calibrated(Cases(counts, spacing=spacing))
    assert found.value == pytest.approx((1 - 0.06 * 1.9) * (1 - 0.06 * 4.1), abs=0.01)


def test_weekly_sums_and_gaps_agree_with_the_daily_counts():
    daily = calibrated(OUTBREAK[:29], population=550_000)
    weekly = calibrated(Cases(OUTBREAK[1:29].reshape(4, 7).sum(1), spacing=7), population=550_000)
    gaps = np.where(np.arange(29) % 7 > 4, np.nan, OUTBREAK[:29])
    for other in weekly, calibrated(gaps, population=550_000):
        assert other.value == pytest.approx(daily.value, abs=(daily.upper - daily.lower) / 2)


def test_noisy_reports_are_noticed_and_widen_the_interval():
    random = np.random.default_rng(0)
    noisy = random.poisson(OUTBREAK[:30] * random.gamma(10, 0.1, 30))
    exact, found = calibrated(OUTBREAK[:30]), calibrated(noisy)
    assert exact.to_xarray()["overdispersion"] < 0.002
    assert 0.04 < found.to_xarray()["overdispersion"] < 0.25
    assert found.window == 30 and found.upper - found.lower > 2 * (exact.upper - exact.lower)
    forced = calibrated(OUTBREAK[:30], overdispersion=True)
    assert forced.upper - forced.lower > exact.upper - exact.lower


def test_reports_in_batches_are_warned_of_and_not_taken_for_fast_growth():
    days = np.arange(56)
    totals = np.round(20 * np.exp(0.08 * days))
    reported = np.maximum.accumulate(np.where(np.isin(days % 7, (0, 1, 3, 4)), totals, 0))
    with pytest.warns(JaxepiWarning, match="erratic"):
        found = calibrated(np.diff(reported, prepend=0))
    assert found.lower < (1 + 0.08 * 1.9) * (1 + 0.08 * 4.1) < found.upper < 2.2


@pytest.mark.slow
def test_a_known_overdispersion_is_taken_as_given():
    fits = [calibrated(OUTBREAK, window=30, overdispersion=x) for x in (False, 0.05, 0.5)]
    assert [fit.to_xarray()["overdispersion"].item() for fit in fits] == pytest.approx(
        [0, 0.05, 0.5]
    )
    assert (np.diff([fit.upper - fit.lower for fit in fits]) > 0.1).all()


@pytest.mark.parametrize("method", ["calibrated", pytest.param("curve", marks=pytest.mark.slow)])
def test_a_search_that_the_estimate_touches_is_widened(method):
    counts, periods = np.round(100 * 1.5 ** np.arange(30)), dict(latent_period=30)
    found = calibrated(counts, infectious_period=30, method=method, window=30, **periods)
    assert found.value == pytest.approx((1 + 30 * np.log(1.5)) ** 2, rel=0.25)


@pytest.mark.slow
def test_a_gradual_decline_is_not_taken_for_a_lower_r0():
    rates = (np.interp(np.arange(50), [10, 60], [1.6, 0.8]) - 1) / 4
    infectious = 1000 * np.exp(rates.cumsum())
    counts = np.round(infectious * (rates + 1 / 4))
    found = estimate_r0(counts, infectious_period=4)
    with warnings.catch_warnings(action="ignore"):
        steady = estimate_r0(
            counts, infectious_period=4, gradual_decline=False, window=found.window
        )
    assert steady.upper < found.lower < 1.6 < found.upper
    assert found.to_xarray()["gradual_decline"] > 0.9
    assert found.sensitivity(infectious_period=[4])["value"].item() == found.value
