import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxepi
from jaxepi import InputError
from jaxepi.results.base import FORMAT, plain
from jaxepi.results.writing import replacing

HOSTILE = ["=1+1", "@SUM(A1)", "-2+3", " +cmd", "São/Paulo 100%", "<b>x</b>"]
CASES = jaxepi.Cases(np.arange(12).reshape(6, 2), ["2020-03-01", "2020-03-02"], groups=HOSTILE)


def restamp(path, **stamps):
    data = xr.load_dataset(path, engine="h5netcdf")
    data.assign_attrs(stamps).to_netcdf(path, engine="h5netcdf")


def test_a_saved_file_has_its_versions_and_loads_whole(tmp_path):
    CASES.save(path := tmp_path / "cases.nc")
    stamps = xr.load_dataset(path, engine="h5netcdf").attrs
    assert (stamps["jaxepi_format"], stamps["jaxepi_version"]) == (FORMAT, jaxepi.__version__)
    assert jaxepi.load(path).to_xarray().identical(CASES.to_xarray())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: restamp(path, jaxepi_format=FORMAT + 1), "Upgrade"),
        (lambda path: restamp(path, jaxepi_result="configure"), "not a result"),
        (lambda path: path.write_bytes(path.read_bytes()[:500]), "damaged"),
        (lambda path: path.write_text("date,cases\n"), "use jaxepi.read"),
        (lambda path: path.unlink(), "no file"),
    ],
    ids=["newer", "foreign", "truncated", "text", "absent"],
)
def test_a_file_that_cannot_be_loaded_says_why(tmp_path, spoil, message):
    CASES.save(path := tmp_path / "cases.nc")
    spoil(path)
    with pytest.raises(InputError, match=message):
        jaxepi.load(path)


def test_text_in_a_csv_cannot_run_as_a_formula(tmp_path):
    CASES.save(tmp_path / "cases.csv")
    groups = pd.read_csv(tmp_path / "cases.csv")["group"].unique().tolist()
    assert groups == [f"'{name}" for name in HOSTILE[:4]] + HOSTILE[4:]


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "kept.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(("name", "message"), [("a.txt", "must end in"), ("b/a.nc", "not exist")])
def test_a_place_that_cannot_be_written_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        CASES.save(tmp_path / name)


def test_what_is_not_a_number_becomes_null():
    value = dict(a=np.array([1, np.nan, np.inf]), b=np.datetime64("2020-03-01", "s"), c=pd.NaT)
    assert json.dumps(plain(value)) == '{"a": [1.0, null, null], "b": "2020-03-01", "c": null}'
