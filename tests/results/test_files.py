"""A file is written whole or not at all, and damage is never read as numbers."""

import csv
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import jaxepi

CASES = jaxepi.Cases(np.arange(1.0, 3001))
FULL_DISK = """
import resource, sys, numpy, jaxepi
cases = jaxepi.Cases(numpy.arange(50_000.0))
resource.setrlimit(resource.RLIMIT_FSIZE, (20_480, 20_480))
for name in sys.argv[1:]:
    try:
        cases.save(name)
    except OSError as error:
        print(error)
"""


def test_a_write_that_fails_says_so_and_leaves_only_the_old_file(tmp_path):
    paths = [tmp_path / "old.csv", tmp_path / "old.nc"]
    for path in paths:
        path.write_text("old")
    done = subprocess.run(
        [sys.executable, "-Bc", FULL_DISK, *paths], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("could not be written (File too large)") == 2
    assert sorted(tmp_path.iterdir()) == paths and {x.read_text() for x in paths} == {"old"}


@pytest.mark.parametrize("name", ["cases.nc", "cases.csv"])
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_file_that_is_replaced_keeps_its_mode(name, mode, tmp_path):
    (usual := tmp_path / "usual").touch()
    CASES.save(path := tmp_path / name)
    assert path.stat().st_mode == usual.stat().st_mode
    path.chmod(mode)
    CASES.save(path)
    assert path.stat().st_mode & 0o777 == mode


def test_zeroed_bytes_anywhere_are_noticed(tmp_path):
    CASES.save(path := tmp_path / "cases.nc")
    whole = path.read_bytes()
    for first in [*range(0, len(whole), 1500), len(whole) - 2000, len(whole) - 10]:
        damaged = (whole[:first] + bytes(2000) + whole[first + 2000 :])[: len(whole)]
        path.write_bytes(damaged)
        if damaged != whole:
            with pytest.raises(jaxepi.InputError, match="damaged"):
                jaxepi.load(path)


def test_xarray_reads_the_file_and_its_copy_with_no_checksum_loads(tmp_path):
    CASES.save(tmp_path / "cases.nc")
    xr.load_dataset(tmp_path / "cases.nc").to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
    np.testing.assert_array_equal(jaxepi.load(tmp_path / "copy.nc").counts, CASES.counts)


@pytest.mark.parametrize("separator", ",;\t|")
def test_no_cell_is_a_formula_wherever_a_spreadsheet_splits(separator, tmp_path):
    names = ["North;=1+1", "a\t@SUM(1)", 'b;"+2', "c\n-3", "=4", "d| =5"]
    jaxepi.Cases(np.ones((6, 2)), groups=names).save(path := tmp_path / "groups.csv")
    with path.open(newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))]
