import numpy as np
import pytest
from scipy import integrate, stats

from jaxepi import InputError, estimate_r0
from jaxepi.reproduction.r0.generation import r0_of_periods

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.JaxepiWarning")


def onsets(r0, latent, infectious, days, random):
    """A branching process, a person at a time, with gamma periods of shape 4."""
    times = new = np.zeros(10)
    while len(new):
        stays = random.gamma(4, infectious / 4, len(new))
        parents = np.repeat(np.arange(len(new)), random.poisson(r0 * stays / infectious))
        new = new[parents] + stays[parents] * random.random(len(parents))
        new = new + random.gamma(4, latent / 4, len(new))
        times = np.append(times, new := new[new < days - 1])
    return np.bincount(np.ceil(times).astype(int), minlength=days)


@pytest.mark.parametrize("count", [60, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("r0", "latent", "days"), [(2.0, 0, 18), (2.5, 3, 32)])
def test_intervals_cover_once_the_shapes_or_the_generation_interval_are_given(
    r0, latent, days, count
):
    random = np.random.default_rng(0)
    counts = [onsets(r0, latent, 5, days, random) for _ in range(count)]
    periods = dict(infectious_period=5, latent_period=latent)
    shapes = periods | dict(infectious_shape=4, latent_shape=4 if latent else None)
    ages = random.gamma(5, 5 / 4, 10**5) * random.random(10**5) + random.gamma(4, latent / 4, 10**5)
    interval = dict(generation_interval=stats.rv_histogram(np.histogram(ages, 200), density=False))
    plain = dict(superspreading=False, gradual_decline=False)  # They would hide a narrow interval.
    found = [estimate_r0(counts, **how, **plain) for how in (periods, shapes, interval)]
    print(shares := [((x.lower < r0) & (r0 < x.upper)).mean() for x in found])
    assert shares[0] < 0.85 and min(shares[1:]) > 0.9
    assert "(exponential)" in repr(found[0]) and "gamma with shape 4" in repr(found[1])


@pytest.mark.parametrize("rate", [-0.2, 0, 0.3])
def test_r0_follows_from_growth_by_the_euler_lotka_equation(rate):
    infectious, latent = stats.gamma(2.5, scale=2), stats.gamma(4, scale=0.75)
    parts = (lambda x: infectious.sf(x) / 5, latent.pdf)
    discounts = [integrate.quad(lambda x, f=f: f(x) * np.exp(-rate * x), 0, 200)[0] for f in parts]
    assert r0_of_periods(np.array(rate), (5, 3), (2.5, 4)) == pytest.approx(1 / np.prod(discounts))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(latent_shape=2), "needs a `latent_period`"),
        (dict(infectious_shape=0), "infectious_shape"),
        (dict(infectious_shape=2, method="curve"), "goes with the method 'calibrated' or 'growth'"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        estimate_r0(np.arange(1, 20), infectious_period=4, **change)
