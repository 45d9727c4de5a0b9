import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxepi
from jaxepi import InputError
from tests.simulation.test_gillespie import SCHOOL, SIR
from tests.simulation.test_simulate import sir


@pytest.fixture(scope="module")
def runs():
    return sir("gillespie", initial=dict(S=700, I=3), start="2020-02-27", key=11)


def test_a_saved_trajectory_comes_back_whole_but_cannot_simulate(runs, tmp_path):
    runs.save(tmp_path / "runs.nc")
    loaded = jaxepi.load(tmp_path / "runs.nc")
    xr.testing.assert_identical(loaded.to_xarray(), runs.to_xarray())
    pd.testing.assert_frame_equal(loaded.summarize().table(), runs.summarize().table())
    assert repr(loaded) == repr(runs) and loaded.settings == runs.settings
    assert (loaded.settings["seed"], loaded.settings["start"]) == (11, "2020-02-27")
    with pytest.raises(InputError, match="rate functions are not saved"):
        jaxepi.simulate(loaded.model, SCHOOL, dict(S=9, I=1), days=2)


def test_strata_and_failures_survive_saving_and_labels_stay_text(tmp_path):
    model = jaxepi.stratify(SIR, dict(place=["=1+1", "b/c"]))
    parameters = dict(beta=1, gamma=jaxepi.PerReplicate([1, -1]), contacts=np.eye(2))
    with pytest.warns(jaxepi.JaxepiWarning):
        runs = jaxepi.simulate(
            model,
            parameters,
            dict(S=[9, 9], I=[1, 2]),
            days=2,
            method=jaxepi.ODE("euler", step=0.5),
        )
    runs.save(tmp_path / "runs.nc")
    loaded = jaxepi.load(tmp_path / "runs.nc")
    assert loaded.failures() == runs.failures() != {} and loaded.warnings == runs.warnings
    assert loaded.model.strata == model.strata and loaded.dates is None
    loaded.save(tmp_path / "runs.csv")
    table = pd.read_csv(tmp_path / "runs.csv")
    assert list(table) == ["replicate", "time", "place", "S", "I", "R", "infection", "recovery"]
    assert table["place"][:2].tolist() == ["'=1+1", "b/c"]
    np.testing.assert_allclose(table["I"], np.ravel(runs["I"]))


def test_runs_are_selected_by_a_condition_a_mask_or_an_index(runs):
    peaks = np.asarray(runs["I"]).max(1)
    mask = peaks > peaks.min()
    for which in (lambda run: run["I"].max() > peaks.min(), mask, np.flatnonzero(mask)):
        np.testing.assert_array_equal(runs.select(which)["S"], np.asarray(runs["S"])[mask])
    assert runs.select(1)["I"].shape == (8,)
    assert runs.select(lambda run: run["S"][0] < 0).table().empty


@pytest.mark.parametrize(
    ("which", "message"),
    [
        (lambda run: run["I"] > 0, "True or False for one run"),
        (lambda run: run["I"][0], "True or False for one run"),
        (lambda run: run["I"][0] > 0 and run["S"][0] > 0, "JAX function"),
        ([True, False], "mask or indices for 3"),
        (7, "mask or indices for 3"),
    ],
)
def test_a_wrong_selection_is_refused(runs, which, message):
    with pytest.raises(InputError, match=message):
        runs.select(which)


def test_a_trajectory_passes_through_jit_with_its_dates_and_seed(runs):
    passed = jax.jit(lambda runs: runs)(runs)
    assert passed.settings == runs.settings
    np.testing.assert_array_equal(passed.dates, runs.dates)
    with pytest.raises(InputError, match="Did you mean 'infection'"):
        passed.incidence["infections"]
