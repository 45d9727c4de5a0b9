"""The block filter, against the exact sums of patches that are not coupled."""

import numpy as np
import pytest

import jaxepi
from jaxepi import Free, InputError, Observed
from tests.inference.particle import exact
from tests.inference.particle.exact import DAILY

PATCHES = 12
MODEL = jaxepi.stratify(jaxepi.sir(), dict(patch=range(PATCHES)), contacts=None, varying=["beta"])
RATES = dict(beta=np.linspace(0.5, 1, PATCHES), gamma=0.25)
INITIAL = {name: np.full(PATCHES, x) for name, x in exact.INITIAL.items()}
TABLE = np.array([np.roll(exact.COUNTS, i % 2) for i in range(PATCHES)])
REPORTS = dict(
    incidence="recovery", period="gap", reporting=exact.REPORTING, noise=jaxepi.Binomial()
)
INPUTS = MODEL, RATES, INITIAL, Observed(TABLE, exact.TIMES, by="patch", **REPORTS)
JOINT = [exact.forward(beta, 0.25, x) for beta, x in zip(RATES["beta"], TABLE, strict=True)]
EXACT = sum(np.log(x[-1].sum()) for x in JOINT)


@pytest.mark.medium
def test_with_no_coupling_it_is_the_sum_of_the_patches_own_filters(tmp_path):
    filtered = jaxepi.particle_filter(*INPUTS, **DAILY, blocks="patch", particles=4000)
    assert filtered.error < 0.1 and filtered.log_likelihood == pytest.approx(EXACT, abs=0.25)
    means = np.transpose([x @ exact.I / x.sum(1) for x in JOINT])
    np.testing.assert_allclose(np.mean(filtered.filtered["I"], 0), means, atol=0.25)
    given_all = exact.smoothed(0.5, 0.25)
    smoothed = np.asarray(filtered.smoothed["I"])
    np.testing.assert_allclose(
        smoothed[..., 0].mean(0), given_all @ exact.I / given_all.sum(1), atol=0.25
    )
    assert (np.diff(filtered.smoothed["S"], axis=1) <= 0).all()
    filtered.save(tmp_path / "blocks.nc")
    loaded = jaxepi.load(tmp_path / "blocks.nc", problem=jaxepi.ModelProblem(*INPUTS, **DAILY))
    assert "approximation" in repr(filtered) and repr(loaded) == repr(filtered)


@pytest.mark.slow
def test_series_of_one_stratum_and_a_second_axis_give_the_same():
    ages = jaxepi.stratify(jaxepi.sir(), dict(age=["a", "b"]), contacts=None)
    model = jaxepi.stratify(ages, dict(patch=range(3)), contacts=None)
    initial = {name: np.full((2, 3), x) for name, x in exact.INITIAL.items()}
    seen = [
        Observed(
            TABLE[i],
            exact.TIMES,
            stratum=dict(age="b", patch=i),
            name=str(i),
            delay=[1, 0],
            **REPORTS,
        )
        for i in (2, 1)
    ]
    value = jaxepi.log_likelihood(
        model, dict(beta=0.8, gamma=0.25), initial, seen, **DAILY, blocks="patch", particles=20_000
    )
    own = sum(np.log(exact.forward(0.8, 0.25, TABLE[i])[-1].sum()) for i in (2, 1))
    assert value == pytest.approx(own, abs=0.15)


@pytest.mark.slow
def test_a_plain_filter_of_many_patches_refuses_and_names_blocks():
    for call in jaxepi.particle_filter, jaxepi.log_likelihood:
        with pytest.raises(InputError, match="blocks='patch'"):
            call(*INPUTS, **DAILY)


@pytest.mark.slow
def test_the_iterated_form_finds_shared_and_own_unknowns_where_the_kalman_filter_does():
    model = jaxepi.stratify(jaxepi.sir(), dict(patch=range(3)), contacts=None, varying=["beta"])
    initial, weeks = dict(S=np.full(3, 5000), I=np.full(3, 30)), np.arange(5, 61, 5)
    how = dict(start=0, method=jaxepi.ChainBinomial())
    run = jaxepi.simulate(
        model, dict(beta=[0.4, 0.5, 0.6], gamma=0.25), initial, times=weeks, **how
    )
    table = np.random.default_rng(0).poisson(0.3 * np.asarray(run.incidence["infection"])).T
    seen = Observed(
        table, weeks, incidence="infection", by="patch", reporting=0.3, noise=jaxepi.Poisson()
    )
    inputs = model, dict(beta=Free(np.full(3, 0.8)), gamma=Free(0.5)), initial, seen
    fitted = jaxepi.fit(*inputs, **how, blocks="patch", particles=500)
    ours, theirs = fitted.table(), jaxepi.fit(*inputs, start=0, method="lna").table()
    print(ours, theirs)
    assert (abs(ours["value"] - theirs["value"]) < 0.5 * theirs["sd"]).all()
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.25)
    assert "approximation" in repr(fitted)


@pytest.mark.parametrize(
    ("seen", "options", "said"),
    [
        (INPUTS[3], dict(blocks="place", **DAILY), "Unknown axis"),
        (INPUTS[3], dict(blocks="patch", start=0), "for a particle filter"),
        (exact.observed(), dict(blocks="patch", **DAILY), "people of one patch"),
    ],
)
def test_blocks_that_cannot_be_are_refused(seen, options, said):
    with pytest.raises(InputError, match=said):
        jaxepi.log_likelihood(*INPUTS[:3], seen, **options)
