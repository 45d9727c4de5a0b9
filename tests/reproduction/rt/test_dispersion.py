"""Cori's method on counts that scatter more than Poisson's."""

import numpy as np
import pytest

from jaxepi import JaxepiWarning, estimate_rt
from tests.reproduction.rt.simulated import (
    INTERVAL,
    LEAD,
    REPORTS,
    cover_and_width,
    outbreaks,
    paths,
    scenario,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")


def both(counts, **options):
    return (estimate_rt(counts, INTERVAL, overdispersion=x, **options) for x in (True, False))


def flagged(counts):
    found = estimate_rt(counts, INTERVAL, overdispersion=False)
    return found.to_xarray()["overdispersed"].values


@pytest.mark.parametrize("name", [*REPORTS, "mid-outbreak", "after the last case", "imported"])
def test_the_quasi_poisson_interval_covers(name):
    counts, rt, options = scenario(name, 200, np.random.default_rng(6))
    ours, plain = both(counts, **options)
    (share, width), (bare, narrow) = cover_and_width(ours, rt), cover_and_width(plain, rt)
    print(f"{name}: {share:.3f} {width:.3f}, and as Poisson {bare:.3f} {narrow:.3f}")
    np.testing.assert_allclose(ours.value, plain.value, rtol=1e-12)
    assert 0.9 < share < 0.99
    assert bare < 0.6 or "dispersion" not in name
    assert width < 1.05 * narrow or name != "Poisson"


@pytest.mark.parametrize("window", [3, 7])
@pytest.mark.parametrize("dispersion", [None, 10])
def test_so_it_does_with_weekdays_while_counts_grow(dispersion, window):
    rt, random = np.full((200, LEAD + 56), 1.4), np.random.default_rng(0)
    counts = outbreaks(rt, random, 2, dispersion, delay=[1])[0]
    assert cover_and_width(next(both(counts, window=window)), rt[:, LEAD:])[0] > 0.9


@pytest.mark.parametrize("kind", ["steady", "drifting", "stepping"])
def test_overdispersed_counts_are_told_from_poisson_ones(kind):
    rt = paths(kind, 200, random := np.random.default_rng(3))
    noisy, plain = (outbreaks(rt, random, week=[1], dispersion=x) for x in (10, None))
    series = noisy[0], *plain, outbreaks(rt, random, level=20_000)[1]
    shares = [flagged(x).mean() for x in series]
    assert shares[0] > 0.9 and max(shares[1:]) < 1 / 15


def test_so_they_are_in_long_series():
    counts = np.random.default_rng(0).negative_binomial(
        [[10], [1e9]], [[10 / 210], [1 - 2e-7]], (2, 400)
    )
    assert flagged(counts).tolist() == [True, False]


def test_poisson_intervals_of_such_counts_warn():
    counts = scenario("dispersion 10", 1, np.random.default_rng(0))[0][0]
    with pytest.warns(JaxepiWarning, match="more than the Poisson.*overdispersion=False"):
        found = estimate_rt(counts, INTERVAL, overdispersion=False)
    assert found.table()["note"].iloc[-1] == "not poisson"
    assert found.latest()["value"].item() == found.value[-1] == found.schedule()(len(counts))
