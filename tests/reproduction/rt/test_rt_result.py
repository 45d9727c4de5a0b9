from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi import Cases, Flow, InputError, JaxepiWarning, estimate_rt
from tests.reproduction.rt import rt_twins

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")

GIVEN = [0, 0.2, 0.4, 0.3, 0.1]
DATES = np.datetime64("2020-03-01") + np.arange(60)
COUNTS = rt_twins.renewal_outbreaks(
    np.linspace(1.8, 0.6, 60), GIVEN, 3, np.random.default_rng(0), 9
)
ONE = Cases(COUNTS[0], DATES)
MANY = Cases(COUNTS * [[1], [1], [0]], DATES, groups=["São Paulo", "=1+1", "a/b"])
CALLS = dict(
    renewal=(MANY, dict(serial_interval=GIVEN, delay=[0.5, 0.5])),
    cori=(ONE, dict(serial_interval=dict(mean=3, sd=1, mean_error=0.3), method="cori")),
    undated=(Cases(COUNTS[0]), dict(serial_interval=dict(mean=3, sd=1, mean_error=0.3), level=0.8)),
    windows=(ONE, dict(serial_interval=GIVEN, window=[("2020-03-05", "2020-03-20")])),
    groups=(MANY, dict(serial_interval=GIVEN, method="wallinga-teunis")),
    kernel=(MANY, dict(method="kernel", deaths=MANY.counts // 50, population=[1e6, 2e6, 3e6])),
)
each_call = pytest.mark.parametrize(("cases", "options"), CALLS.values(), ids=CALLS)

RENEWING = jaxepi.Model(
    flows=dict(
        infection=Flow("S", "I", lambda t, x, p: p.Rt * p.gamma * x.I / x.S, new_infection=True),
        recovery=Flow("I", "R", lambda t, x, p: p.gamma),
    ),
    parameters=("Rt", "gamma"),
)
cori = partial(estimate_rt, method="cori")


@each_call
def test_a_saved_estimate_opens_as_it_was(cases, options, tmp_path):
    estimate = estimate_rt(cases, **options)
    estimate.save(tmp_path / "rt.nc")
    again = jaxepi.load(tmp_path / "rt.nc")
    pd.testing.assert_frame_equal(again.table(), estimate.table())
    for part in "settings", "warnings", "groups":
        assert getattr(again, part) == getattr(estimate, part)
    assert repr(again) == repr(estimate)
    assert again.plot().axes


@each_call
def test_the_settings_make_the_estimate_again(cases, options):
    estimate = estimate_rt(cases, **options)
    again = estimate_rt(cases, deaths=options.get("deaths"), **estimate.settings)
    pd.testing.assert_frame_equal(again.table(), estimate.table())


def test_the_table_has_a_row_for_each_group_and_date(tmp_path):
    estimate = cori(MANY, GIVEN)
    table = estimate.table()
    assert list(table.columns[:5]) == ["group", "date", "value", "lower", "upper"]
    rows = table[table["group"] == "=1+1"]
    np.testing.assert_array_equal(rows["date"], DATES)
    np.testing.assert_array_equal(rows["cases"], COUNTS[1])
    np.testing.assert_array_equal(rows["value"], estimate["=1+1"].value)
    estimate.save(tmp_path / "rt.csv")
    assert pd.read_csv(tmp_path / "rt.csv")["group"][60] == "'=1+1"


def test_changing_what_is_handed_out_leaves_the_estimate_alone():
    estimate = cori(ONE, GIVEN)
    table = estimate.table()
    table.loc[:, "value"] = 0.0
    with pytest.raises(ValueError, match="read-only"):
        estimate.value[-1] = 0
    assert estimate.value[-1] > 0


def test_the_latest_row_is_the_last_that_can_be_trusted():
    estimate = estimate_rt(MANY, GIVEN, method="wallinga-teunis", window=1)
    latest = estimate.latest()
    assert latest["date"][0] == DATES[-5]
    assert latest["value"][0] == estimate.value[0, -5]
    assert np.isnan(latest["value"][2])
    assert latest["note"][2] == "no cases"


def test_only_a_known_group_can_index_an_estimate():
    with pytest.raises(InputError, match="Did you mean 'São Paulo'"):
        cori(MANY, GIVEN)["Sao Paulo"]
    with pytest.raises(InputError, match="Only a group's name"):
        cori(ONE, GIVEN)[3]


def test_a_schedule_passes_through_the_estimates():
    estimate = cori(ONE, GIVEN)
    np.testing.assert_allclose(estimate.schedule()(np.arange(7, 60)), estimate.value[7:])
    moved = estimate.schedule(scale=0.2, start="2020-03-21")
    np.testing.assert_allclose(moved([-30, 0, 99]), 0.2 * estimate.value[[7, 20, 59]])
    assert jax.grad(lambda s: estimate.schedule(scale=s)(20))(1.0) == pytest.approx(
        estimate.value[20]
    )


@pytest.mark.parametrize("as_schedule", [False, True])
def test_a_model_follows_the_estimate_on_its_own_dates(as_schedule):
    estimate = cori(ONE, GIVEN)
    parameters = dict(Rt=estimate.schedule() if as_schedule else estimate, gamma=0.2)
    run = jaxepi.simulate(RENEWING, parameters, dict(S=1e6, I=100), days=30, start="2020-03-21")
    wanted = 100 * np.exp(0.2 * np.trapezoid(estimate.value[20:51] - 1))
    assert run["I"][-1] == pytest.approx(wanted, rel=1e-4)


def test_the_kernel_rates_drive_a_sird_model_through_the_same_outbreak():
    beta = 0.14 + 0.03 * np.cos(np.arange(120) / 20)
    totals = rt_twins.sird_outbreaks(beta, 0.1, 0.005, 1e7, 1, np.random.default_rng(0), 20_000)
    C, D, R = (rows[0] for rows in totals)
    estimate = estimate_rt(
        C, method="kernel", deaths=D, recovered=R, population=1e7, cumulative=True, bandwidth=2
    )
    rates = dict(beta=estimate, nu=estimate, mu=estimate)
    euler = jaxepi.ODE("euler", step=1)
    run = jaxepi.simulate(jaxepi.sird(), rates, dict(S=1e7 - C[0], I=C[0]), days=119, method=euler)
    np.testing.assert_allclose(run["I"], C - D - R, rtol=0.02)
    assert run["D"][-1] == pytest.approx(D[-1], rel=0.02)


def test_rt_is_never_taken_for_a_rate():
    parameters = dict(beta=cori(ONE, GIVEN), gamma=0.2)
    with pytest.raises(InputError, match=r"schedule\(scale=gamma\)"):
        jaxepi.simulate(jaxepi.sir(), parameters, dict(S=99, I=1), days=9)


def test_a_schedule_skips_the_windows_that_return_the_prior():
    estimate = cori(np.r_[np.full(20, 9), np.zeros(40), np.full(30, 9)], GIVEN)
    assert estimate.value[50] == pytest.approx(5)
    with pytest.warns(JaxepiWarning, match="joins the nearest"):
        assert 50 not in estimate.schedule().times


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        (MANY, {}, "Choose one"),
        (MANY["a/b"], {}, "No estimate is reliable"),
        (ONE, dict(quantity="beta"), "Unknown quantity"),
        (ONE, dict(start=3), "a time like 2020-03-01"),
        (ONE, dict(scale=[1, 2]), "one number"),
    ],
)
def test_a_schedule_that_cannot_be_made_says_why(cases, options, message):
    with pytest.raises(InputError, match=message):
        cori(cases, GIVEN).schedule(**options)


@pytest.mark.slow
def test_a_fit_follows_the_estimate_on_the_dates_of_its_data():
    estimate = cori(ONE, GIVEN)
    excess = estimate.value[20:41] - 1
    infectious = 100 * np.exp(0.2 * (np.cumsum(excess) - (excess + excess[0]) / 2))
    observed = jaxepi.Observed(Cases(infectious, DATES[20:41]), prevalence="I")
    parameters = dict(Rt=estimate, gamma=jaxepi.Free(0.3))
    fit = jaxepi.fit(RENEWING, parameters, dict(S=1e6, I=100), observed, starts=1)
    assert fit["gamma"] == pytest.approx(0.2, rel=1e-4)
