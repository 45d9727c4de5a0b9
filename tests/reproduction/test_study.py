import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi import InputError, JaxepiWarning, Steps
from jaxepi.reproduction import published
from tests.reproduction.r0.r0_twins import PERIODS

EXAMPLES = Path(__file__).parents[2] / "examples"
RATES = dict(beta=Steps([20], [0.67, 0.13]), sigma=1 / 1.9, gamma=1 / 4.1)


def run(estimators, seeds=11, **options):
    options = dict(days=26, replicates=200) | options
    return jaxepi.study(jaxepi.seir(), RATES, dict(S=550_000, I=seeds), estimators, **options)


def known(counts, level):
    """Values of 2, 3, 4 and none, with intervals that hold 2.747 in two of three, or in one."""
    value = np.resize([2, 3, 4, np.nan], len(counts))
    reach = 0.8 if level == 0.95 else 0.5
    return dict(
        value=value,
        lower=value - reach,
        upper=value + reach,
        window=np.resize([10, 25, 25, 0], len(counts)),
    )


@pytest.fixture(scope="module")
def found():
    poisson = dict(PERIODS, method="growth", window=20, bootstrap="poisson", resamples=60)
    estimators = dict(known=known, total=lambda counts, level: counts.sum(1), poisson=poisson)
    with pytest.warns(JaxepiWarning, match="known gave no estimate for 50 of 200"):
        return run(estimators | dict(calibrated=PERIODS))


def test_the_table_holds_what_can_be_worked_out_by_hand(found):
    row, errors = found.table().loc["known"], np.array([2, 3, 4]) - 2.747
    assert found.truth == pytest.approx(2.747)
    assert row[["series", "q25", "median", "q75"]].tolist() == [150, 2, 3, 4]
    assert row[["bias", "mse"]].tolist() == pytest.approx([errors.mean(), (errors**2).mean()])
    assert row[["coverage_90", "coverage_95", "width_95"]].tolist() == pytest.approx(
        [1 / 3, 2 / 3, 1.6]
    )
    assert row["error_95"] == pytest.approx(np.sqrt(2 / 9 / 150))
    assert np.isnan(found.table().loc["total", "coverage_90"])


def test_a_split_divides_the_series_by_window(found):
    table = found.table(split=20).loc["known"]
    assert table["series"].to_dict() == {"up to 20": 50, "over 20": 100}
    assert table["median"].tolist() == [2, 3.5]
    data = found.to_xarray()
    pair = data["value"].sel(estimator=["known", "total"]).values
    long = data["window"].sel(estimator="known").values > 20
    expected = np.corrcoef(pair[:, long])[0, 1]
    assert found.correlation(split=20).loc[("known", "over 20"), "total"] == pytest.approx(expected)
    assert found.correlation().loc["poisson", "calibrated"] > 0.5


def test_calibrated_covers_where_the_poisson_bootstrap_does_not(found):
    table = found.table()
    assert table.loc["calibrated", "coverage_90"] == pytest.approx(0.9, abs=0.064)  # 3 errors.
    assert table.loc["poisson", "coverage_90"] < 0.6
    assert table.loc["calibrated", "mse"] < 0.05


def test_the_sequential_grid_is_widened_for_a_large_r0_unless_its_end_is_given():
    options = dict(method="sequential", infectious_period=10, window=12)
    estimators = dict(widened=options, held=dict(options, max_r0=4))
    rates, initial = dict(beta=0.6, gamma=0.1), dict(S=1e6, I=10)
    found = jaxepi.study(jaxepi.sir(), rates, initial, estimators, days=12, replicates=20)
    data = found.to_xarray()
    alone = jaxepi.estimate_r0(data["counts"].values, **options)
    np.testing.assert_array_equal(data["value"].sel(estimator="widened"), alone.value)
    assert found.table()["median"].tolist() == pytest.approx([6, 4], rel=0.1)


def test_a_series_begins_with_its_seeds_and_then_counts_onsets(found):
    counts = found.to_xarray()["counts"].values
    ode = jaxepi.simulate(jaxepi.seir(), RATES, dict(S=550_000, I=11), days=25).incidence["onset"]
    assert (counts[:, 0] == 11).all()
    assert (abs(counts.mean(0) - ode)[1:] < 4 * counts.std(0)[1:] / np.sqrt(200)).all()


def test_outbreaks_that_end_early_are_replaced():
    def late_cases(**options):
        study = run(dict(n=lambda counts, level: counts[:, 10:].sum(1)), seeds=1, **options)
        return (study.to_xarray()["value"] > 0).mean(), study.settings["dropped"]

    (kept, dropped), (every, none) = late_cases(), late_cases(min_days=0)
    assert kept > 0.9 and every == pytest.approx(1 - 1 / 2.747, abs=0.11)
    assert none == 0 and dropped / (200 + dropped) == pytest.approx(1 / 2.747, abs=0.09)


def test_overdispersed_reports_have_the_stated_variance(found):
    true = found.to_xarray()["counts"].values
    noisy = run(dict(a=lambda c, level: c[:, 0]), overdispersion=0.2).to_xarray()["counts"].values
    squares = (noisy - true)[true > 0] ** 2 / (true + 0.2 * true**2)[true > 0]
    assert squares.mean() == pytest.approx(1, abs=0.1)


def test_a_saved_study_keeps_its_table_and_plot(found, tmp_path):
    found.save(tmp_path / "study.nc")
    loaded = jaxepi.load(tmp_path / "study.nc")
    pd.testing.assert_frame_equal(loaded.table(), found.table())
    assert loaded.settings["parameters"]["beta"] == dict(
        Steps=dict(times=[20], values=[0.67, 0.13])
    )
    assert loaded.plot(split=20).axes[0].get_yticklabels()[0].get_text() == "known, window up to 20"


@pytest.mark.parametrize(
    ("estimators", "options", "message"),
    [
        ({}, {}, "at least one"),
        (dict(a="growth"), {}, "dict of estimate_r0's options"),
        (dict(a=dict(PERIODS, windw=3)), {}, "Did you mean 'window'"),
        (dict(a=lambda counts, level: 2.0), {}, "for each of the 200 series"),
        (dict(a=PERIODS), dict(flow="onsets"), "Did you mean 'onset'"),
        (dict(a=PERIODS), dict(levels=[90]), "between 0 and 1"),
    ],
)
def test_a_wrong_design_is_named(estimators, options, message):
    with pytest.raises(InputError, match=message):
        run(estimators, **options)


@pytest.fixture(scope="module")
def rerun():
    """With 200 resamples, the fewest that the source uses."""
    studies = published.rerun(1000, 200, key=0)
    table = pd.concat({name: published.beside_published(name, x) for name, x in studies.items()})
    return table.assign(gap=table["median"] - table["published_median"])


@pytest.mark.slow
def test_the_published_medians_are_reproduced_except_in_the_three_seir_curve_rows(rerun):
    apart = rerun.index[rerun["gap"].abs() >= 0.08].tolist()
    assert rerun["gap"].count() == 15
    assert apart == [("SEIR", f"curve {window}") for window in ("T1", "T2", "30")]
    assert rerun["gap"].abs().max() < 0.1
    # The right model should give the truth here, and the published 2.825 does not.
    assert rerun.loc[("SEIR", "curve 30"), "median"] == pytest.approx(2.747, abs=0.02)


@pytest.mark.slow
def test_the_poisson_bootstrap_covers_as_little_as_published(rerun):
    coverage = rerun.loc["SIR", "coverage_90"]
    assert coverage["growth T1 poisson held"] == pytest.approx(0.2, abs=0.05)
    # The published figure is from 100 series, so this is twice its standard error.
    assert coverage["growth T1 poisson"] == pytest.approx(0.388, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["SIR", "SEIR", "slow SIR", "long SEIR"])
def test_calibrated_intervals_cover_within_three_points(setting):
    measure = runpy.run_path(str(EXAMPLES / "r0_coverage.py"))["measure"]
    table = measure(setting, 2000, superspreading=False, gradual_decline=False).table()
    assert (table["series"] == 2000).all()
    assert table["coverage_90"].to_numpy() == pytest.approx(0.9, abs=0.03)
    assert table["coverage_95"].to_numpy() == pytest.approx(0.95, abs=0.03)
    if best_published := dict(SIR=(0.054, 0.638), SEIR=(0.187, 1.627)).get(setting):
        assert table.loc["own", "mse"] <= best_published[0] / 2
        assert table.loc["own", "width_90"] < best_published[1]


@pytest.mark.slow
@pytest.mark.parametrize("setting", ["SIR", "SEIR"])
def test_allowing_for_what_is_not_there_errs_on_the_wide_side(setting):
    table = runpy.run_path(str(EXAMPLES / "r0_coverage.py"))["measure"](setting, 200).table()
    print(table.round(3).to_string())
    assert (table["coverage_90"] > 0.88).all() and (table["coverage_95"] > 0.93).all()
    mse, width = dict(SIR=(0.054, 0.638), SEIR=(0.187, 1.627))[setting]  # The best published.
    assert table.loc["own", "mse"] < mse and table.loc["own", "width_90"] < width
