import jax
import numpy as np
import pytest
from scipy import stats

from jaxepi.random import streams
from tests.random.goodness import RARE, fit_of_counts

WORDS = np.array([0xDEADBEEF, 0xFFFFFFF1], np.uint32)
COUNT = 200_000


def splitmix(state):
    """SplitMix64 in Python's own integers."""
    while True:
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        yield z ^ z >> 31


@pytest.mark.parametrize("wide", [True, False])
def test_draws_are_those_of_splitmix64(wide):
    twin = splitmix(0xDEADBEEF_FFFFFFF1)
    with jax.enable_x64(wide):
        found = jax.jit(lambda w: [streams.uniform(streams.from_words(w), i) for i in range(6)])
        expected = [next(twin) / 2**64 for _ in range(6)]
        np.testing.assert_allclose(found(WORDS), expected, rtol=0, atol=3e-16 if wide else 1e-7)


@pytest.mark.parametrize("wide", [True, False])
def test_skipping_by_an_array_lands_where_skipping_by_a_number_does(wide):
    with jax.enable_x64(wide):
        stream, times = (
            streams.from_words(jax.numpy.asarray(WORDS)),
            (np.uint64 if wide else np.uint32)(10**9 + 7),
        )
        far = streams.skip(stream, 3, times=jax.numpy.asarray(times))
        assert streams.same(far, streams.skip(stream, 3 * (10**9 + 7)))
        assert not streams.same(far, streams.skip(far, 1))


@jax.jit
def draws(key):
    family = streams.several(key, (COUNT,))
    return dict(
        first=streams.uniform(family),
        second=streams.uniform(family, 1),
        child=streams.uniform(streams.child(family, 0)),
        along=streams.uniform(streams.skip(family[0], 1, times=np.arange(COUNT, dtype=np.uint64))),
        exponential=streams.exponential(family),
        normal=streams.normal(family),
    )


@pytest.mark.parametrize(
    ("name", "law"),
    [("first", "uniform"), ("along", "uniform"), ("exponential", "expon"), ("normal", "norm")],
)
def test_draws_fit_their_law(name, law):
    assert stats.kstest(np.asarray(draws(jax.random.key(1))[name]), law).pvalue > RARE


def test_neighbouring_draws_streams_children_and_keys_are_independent():
    one, other = (jax.device_get(draws(jax.random.key(seed))) for seed in (0, 1))
    pairs = [
        (one["first"], one["second"]),
        (one["first"], one["child"]),
        (one["first"], other["first"]),
        (one["first"][::2], one["first"][1::2]),
        (one["along"][::2], one["along"][1::2]),
    ]
    for (a, b), zoom in zip(pairs * 2, [1] * 5 + [2**30] * 5, strict=True):
        cells = np.histogram2d(a * zoom % 1, b * zoom % 1, 32, [(0, 1)] * 2)[0]
        assert fit_of_counts(cells.ravel(), np.full(1024, 1 / 1024)) > RARE
