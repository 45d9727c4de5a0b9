from itertools import pairwise

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

from jaxepi import Cases, JaxepiWarning, estimate_r0, load
from tests.reproduction.r0.r0_twins import OUTBREAK

GRID = np.arange(4001) / 1000


def sequential(counts, **options):
    return estimate_r0(counts, **dict(method="sequential", infectious_period=4.1) | options)


def plain(counts, spacing=1, noise=None):
    """Each day's posterior, and the two-sided tail of each count."""
    posterior, days = stats.norm.pdf(GRID, 2, 1), []
    for before, count in pairwise(counts):
        tail, posterior = np.nan, posterior / posterior.sum()
        if before > 0 and count >= 0:
            mean = before * np.exp(spacing * (GRID - 1) / 4.1)
            law = stats.nbinom(1 / noise, 1 / (1 + noise * mean)) if noise else stats.poisson(mean)
            tail = min(1, 2 * posterior @ law.cdf(count), 2 * posterior @ law.sf(count - 1))
            posterior = posterior * law.pmf(count)
        limits = GRID[np.searchsorted(posterior.cumsum() / posterior.sum(), [0.025, 0.975])]
        days.append([GRID[posterior.argmax()], *limits, tail])
    return np.array(days)


@pytest.mark.parametrize(("spacing", "noise"), [(1, None), (1, 0.1), (2, None)])
def test_every_day_matches_a_plain_update_through_a_zero_and_a_gap(spacing, noise):
    counts = OUTBREAK[:25].copy()
    counts[[3, 9]] = 0, np.nan
    found = sequential(Cases(counts, spacing=spacing), window=25, overdispersion=noise)
    table, expected = found.by_window(), plain(counts, spacing, noise)
    assert table[["value", "lower", "upper"]].to_numpy() == pytest.approx(expected[:, :3], abs=1e-3)
    np.testing.assert_allclose(table["tail"], expected[:, 3], rtol=1e-6)
    assert [found.value, found.lower, found.upper] == pytest.approx(expected[-1, :3], abs=1e-3)


def test_the_alarm_sounds_for_four_days_and_then_fades_as_the_estimate_follows_the_counts():
    table = sequential(OUTBREAK, window=30).by_window().set_index("window")
    np.testing.assert_allclose(table["tail"], plain(OUTBREAK)[:, 3], rtol=1e-6)
    assert table.index[table["tail"] < 1e-8].tolist() == [32, 33, 34, 35]
    assert table.loc[31, "value"] > 1.9 and table.loc[36:, "value"].max() < 1.2


def test_its_own_window_is_the_one_growth_chooses():
    growth = estimate_r0(OUTBREAK, method="growth", infectious_period=4.1, resamples=0)
    assert sequential(OUTBREAK).window == growth.window


def test_a_prior_may_be_given_in_four_ways():
    priors = (1.5, 0.1), stats.norm(1.5, 0.1), dist.Normal(1.5, 0.1), stats.norm(1.5, 0.1).pdf
    values = [sequential(OUTBREAK, window=12, prior=prior).upper for prior in priors]
    assert values == pytest.approx([values[0]] * 4)
    assert values[0] < 1.8 < sequential(OUTBREAK, window=12).upper


def test_other_assumptions_widen_the_grid_also_after_loading(tmp_path):
    found = sequential(OUTBREAK, window=30, prior="flat")
    found.save(tmp_path / "r0.nc")
    expected = 1 + 20 * np.log(OUTBREAK[1:30].sum() / OUTBREAK[:29].sum())
    assert found.upper < 3 and expected > 4
    for one in found, load(tmp_path / "r0.nc"):
        value = one.sensitivity(infectious_period=[20])["value"].item()
        assert value == pytest.approx(expected, abs=1e-3)
    assert found.sensitivity(prior=dict(high=stats.norm(6, 0.01)))["value"].item() > 4.5


@pytest.mark.parametrize("options", [dict(max_r0=4), dict(prior=stats.uniform(0, 9))])
def test_other_assumptions_warn_of_a_grid_that_cannot_be_widened(options):
    found = sequential(OUTBREAK, window=30, **options)
    with pytest.warns(JaxepiWarning, match="raise `max_r0`"):
        assert found.sensitivity(infectious_period=[20])["value"].item() == 4


def test_a_grid_that_the_posterior_touches_is_widened_unless_it_was_given():
    options = dict(window=30, infectious_period=20, prior="flat")
    with pytest.warns(JaxepiWarning, match="raise `max_r0`"):
        assert sequential(OUTBREAK, max_r0=4, **options).value == 4
    ratio = OUTBREAK[1:30].sum() / OUTBREAK[:29].sum()
    expected = 1 + 20 * np.log(ratio)
    assert sequential(OUTBREAK, **options).value == pytest.approx(expected, abs=1e-3)


@pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
def test_the_modes_match_the_r0_package(shared_data):
    counts = pd.read_csv(shared_data / "series/flu_prussia_1918.csv").iloc[:, 1].to_numpy()
    expected = pd.read_csv(shared_data / "reference/r0pkg_sb_flu_prussia_1918.csv")["R"]
    lags = pd.read_csv(shared_data / "reference/r0pkg_generation_time.csv").query("gt_mean == 3")
    mean = lags["lag_days"] @ lags["probability"]
    found = sequential(counts, window=30, infectious_period=mean, prior="flat", max_r0=6)
    assert found.by_window(len(expected) + 1)["value"].to_numpy() == pytest.approx(
        expected, abs=6e-3
    )
