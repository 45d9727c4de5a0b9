import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxepi
from tests.reproduction.rt import rt_twins

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")

POPULATIONS = dict(germany=83_783_945, brazil=212_559_409)
BETA = 0.11 + 0.04 * np.sin(2 * np.pi * np.arange(300) / 200)


def kernel(cases, deaths, population, cumulative=True, **options):
    return jaxepi.estimate_rt(
        cases,
        method="kernel",
        deaths=deaths,
        population=population,
        cumulative=cumulative,
        **options,
    )


def outbreaks(beta, count, seeds=2000):
    return rt_twins.sird_outbreaks(beta, 0.1, 0.005, 1e8, count, np.random.default_rng(0), seeds)


def reported(folder, country):
    table = pd.read_csv(folder / "series" / f"covid_{country}_jhu.csv")
    columns = table[["cum_cases", "cum_deaths", "cum_recovered"]].to_numpy(float).T
    return (table["date"] >= "2020-05-01").to_numpy(), *columns


def assert_matches(estimate, twin):
    table = estimate.table()
    for name, wanted in twin.items():
        np.testing.assert_allclose(table[name], wanted, rtol=1e-9, atol=1e-13, err_msg=name)


@given(
    given_recoveries=st.booleans(),
    options=st.fixed_dictionaries(
        dict(
            min_cases=st.floats(1, 300),
            bandwidth=st.none() | st.floats(1, 30),
            one_sided=st.booleans(),
            shrinkage=st.just(0.0) | st.floats(0.01, 1),
            recovery_rate=st.floats(0.05, 0.3),
            death_rate=st.floats(0.05, 0.3),
            recovery_probability=st.floats(0, 1),
        )
    ),
    delay=st.integers(2, 6),
)
def test_every_series_matches_a_plain_twin(given_recoveries, options, delay):
    C, D, R = (rows[0] for rows in outbreaks(BETA[:100] + 0.05, 1, seeds=40))
    options = options | (dict(recovered=R) if given_recoveries else dict(recovery_delay=delay))
    C = np.r_[0, C[1:]]  # An explicit start, so that the first total is no backlog.
    C[1] = min(C[1], 10)
    twin = rt_twins.kernel(C, D, 1e6, **options)
    found = kernel(
        C, D, 1e6, **options | dict(bandwidth=options["bandwidth"] or "published")
    ).table()
    steady = ~(np.nan_to_num(twin["value"], nan=np.inf) > 1e3)  # Otherwise it is nearly x / 0.
    assert steady.sum() > 50
    for name, wanted in twin.items():
        rows = steady if name == "value" else slice(None)
        np.testing.assert_allclose(found[name][rows], wanted[rows], rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("country", POPULATIONS)
@pytest.mark.parametrize("shrinkage", [0, None])
def test_the_real_series_match_the_twin(shared_data, country, shrinkage):
    _, C, D, _ = reported(shared_data, country)
    steady = [[min(totals[t:]) for t in range(len(totals))] for totals in (C, D)]
    weight = 0.5 if shrinkage is None else shrinkage
    twin = rt_twins.kernel(*np.array(steady), POPULATIONS[country], shrinkage=weight)
    assert_matches(
        kernel(C, D, POPULATIONS[country], shrinkage=shrinkage, bandwidth="published"), twin
    )


def test_a_known_smooth_beta_is_recovered():
    C, D, R = outbreaks(BETA, 50)
    found = kernel(C, D, 1e8, recovered=R, bandwidth="published").to_xarray()
    # A Gaussian kernel damps a sine by exp(-(2πH / period)² / 2), here by 4.6% of 0.04.
    damping = np.exp(-((2 * np.pi * 300**0.4 / 200) ** 2) / 2)
    blurred = (0.11 + damping * (BETA - 0.11))[30:-30]
    np.testing.assert_allclose(found["beta"].values[:, 30:-30].mean(0), blurred, rtol=0.003)
    assert np.abs(found["beta"].values / BETA - 1)[:, 30:-30].max() < 0.06
    np.testing.assert_allclose(found["nu"].values.mean(0), 0.1, rtol=0.01)
    np.testing.assert_allclose(found["mu"].values.mean(0), 0.005, rtol=0.03)


def test_the_rates_of_the_librarys_own_sird_model_are_recovered():
    beta = jaxepi.Seasonal(0.13, 0.3, period=150.0)
    run = jaxepi.simulate(
        jaxepi.sird(),
        dict(beta=beta, nu=0.09, mu=0.01),
        dict(S=999_900, I=100),
        days=300,
        method=jaxepi.ODE("euler", step=1),
    )
    S, I, R, D = (np.asarray(run[name]) for name in "SIRD")
    found = kernel(1e6 - S, D, 1e6, recovered=R, bandwidth=1).table()[5:-5]
    truth = np.asarray(beta(np.arange(301)))
    assert S[-1] < 7e5
    np.testing.assert_allclose(found["beta"], truth[5:-5], rtol=1e-3)
    np.testing.assert_allclose(found["value"], (truth / 0.1 * S / 1e6)[5:-5], rtol=1e-3)
    np.testing.assert_allclose(found["I"], I[5:-5])


def fixed_delay_outbreaks(beta, count):
    """Outbreaks in which the proxy is exact: each case is active for 14 days."""
    rng, new = np.random.default_rng(0), np.zeros((count, 200))
    new[:, :14] = 300
    for t in range(14, 200):
        new[:, t] = rng.poisson(beta * new[:, t - 14 : t].sum(1))
    return new.cumsum(1)


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize("proxy", [False, True])
def test_the_band_covers_a_steady_rt_at_about_its_level(proxy, one_sided):
    options = dict(one_sided=one_sided, bandwidth="published")
    if proxy:
        C = fixed_delay_outbreaks(1 / 14, 400)
        estimate, truth = kernel(C, 0 * C, 1e12, **options), np.ones(C.shape)
    else:
        C, D, R = outbreaks(np.full(200, 0.11), 400)
        estimate = kernel(C, D, 1e8, recovered=R, **options)
        truth = 0.11 / 0.105 * (1 - C / 1e8)
    covered = ((estimate.lower <= truth) & (truth <= estimate.upper))[:, 60:].mean()
    assert 0.93 < covered < 0.98


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize(
    ("beta", "seeds"), [(BETA, 100), (BETA, 2000), (BETA, 50_000), (0.11 + 0 * BETA, 2000)]
)
def test_the_default_bandwidth_follows_the_data_so_that_the_band_covers(beta, seeds, one_sided):
    C, D, R = outbreaks(beta, 200, seeds)
    truth, shares = beta / 0.105 * (1 - C / 1e8), {}
    for bandwidth in None, "published":
        found = kernel(C, D, 1e8, recovered=R, one_sided=one_sided, bandwidth=bandwidth)
        shares[bandwidth] = ((found.lower <= truth) & (truth <= found.upper))[found.reliable].mean()
        width, chosen = (found.upper - found.lower)[found.reliable], found.to_xarray()["bandwidth"]
        print(bandwidth, shares[bandwidth], np.median(width), np.nanmedian(chosen))
    assert shares[None] > 0.9
    assert shares["published"] < 0.6 or seeds == 100 or beta is not BETA


def test_new_data_revise_only_the_two_sided_form():
    C, D, _ = (rows[0] for rows in outbreaks(BETA, 1))
    C[151] = C[140]  # Not even a later correction of the total reaches back.
    whole, part = (kernel(C[:days], D[:days], 1e8, one_sided=True) for days in (300, 150))
    np.testing.assert_allclose(part.upper, whole.upper[:150], rtol=1e-12)
    np.testing.assert_allclose(part.value, whole.value[:150], rtol=1e-12)
    whole, part = (kernel(C[:days], D[:days], 1e8, bandwidth=6).table() for days in (150, 120))
    moved = (whole["beta"][:120] / part["beta"] - 1).abs() > 0.005
    assert moved.any()
    assert (part["note"][moved] == "provisional").all()


@pytest.mark.parametrize("country", POPULATIONS)
def test_a_weekday_pattern_barely_moves_beta(shared_data, country):
    since_may, C, D, _ = reported(shared_data, country)
    new, weekday = np.diff(C, prepend=0), np.arange(len(C)) % 7
    trend = pd.Series(new).rolling(7, center=True, min_periods=1).mean()
    pattern = np.bincount(weekday, new) / np.bincount(weekday, trend)
    assert pattern.max() > 2 * pattern.min()

    def change(**options):
        without, with_it = (
            kernel(totals, D, POPULATIONS[country], **options).table()["beta"]
            for totals in (np.cumsum(new / pattern[weekday]), C)
        )
        return (with_it / without - 1).abs()[since_may]

    assert change(bandwidth="published").median() < 0.005
    assert change(bandwidth="published").max() < 0.05
    assert change().median() < 0.02
    assert change(bandwidth=1).median() > 0.1  # It is the smoothing that does it.


@pytest.mark.parametrize(("country", "error"), [("germany", 0.005), ("brazil", 0.019)])
def test_the_proxy_is_close_to_the_reported_recoveries(shared_data, country, error):
    since_may, C, D, R = reported(shared_data, country)
    proxy = kernel(C, D, POPULATIONS[country]).table()["R"][since_may]
    assert round((proxy / R[since_may] - 1).abs().median(), 3) == error


def test_new_counts_and_running_totals_agree():
    C, D, _ = (rows[0] for rows in outbreaks(BETA + 0.05, 1, seeds=9))
    new = kernel(np.diff(C, prepend=0), np.diff(D, prepend=0), 1e8, cumulative=False)
    assert new.reliable.sum() > 200
    pd.testing.assert_frame_equal(new.table(), kernel(C, D, 1e8).table())


@pytest.mark.parametrize("cumulative", [False, True])
def test_unknown_days_are_left_out_and_not_taken_for_zeros(cumulative):
    cases, deaths = np.full(200, 9.0), np.zeros(200)
    cases = cases.cumsum() if cumulative else cases
    cases[100:105] = np.nan
    found = kernel(cases, deaths, 1e12, cumulative, min_cases=200).table()
    np.testing.assert_allclose(found["value"][30:], 1, rtol=1e-8)
    assert found["note"][102] == "gap"


def test_an_outbreak_that_ends_has_no_rt_long_after():
    found = kernel(np.r_[np.full(40, 9), np.zeros(100)], np.zeros(140), 1e6, False).table()
    assert found["note"].iloc[-1] == "no cases"
    assert (found["value"].isna() == found["note"].isin(["no cases", "too early"])).all()


def test_an_rt_that_divides_by_almost_no_removals_is_unreliable(shared_data):
    _, C, D, _ = reported(shared_data, "germany")
    plain = kernel(C, D, POPULATIONS["germany"], shrinkage=0)
    assert np.nanmax(plain.value) > 50 > 20 >= plain.value[plain.reliable].max()
    assert any("too large to believe" in warning for warning in plain.warnings)
