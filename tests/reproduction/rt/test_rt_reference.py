import pandas as pd
import pytest

import jaxepi
from tests.reproduction.rt.rt_reference import REFERENCES

pytestmark = pytest.mark.filterwarnings("ignore::jaxepi.errors.JaxepiWarning")
each_reference = pytest.mark.parametrize("reference", REFERENCES, ids=lambda r: r.name)


def test_no_epiestim_file_is_left_out(shared_data):
    files = {path.stem for path in (shared_data / "reference").glob("epiestim_*.csv")}
    assert files == {"epiestim_discr_si", *(f"epiestim_{r.name}" for r in REFERENCES)}


@each_reference
def test_the_library_matches_epiestim(reference, shared_data):
    path = shared_data / "series" / f"{reference.series}.csv"
    if reference.mean_and_sd:
        mean, sd = reference.mean_and_sd
        interval = jaxepi.SerialInterval(mean=mean, sd=sd)
    else:
        interval = pd.read_csv(path.with_stem(f"{reference.series}_si"))["probability"]
    estimate = jaxepi.estimate_rt(
        jaxepi.read(path, column=reference.column),
        interval,
        method=reference.method,
        window=reference.window,
        overdispersion=False if reference.method == "cori" else None,
        imported=reference.imported and jaxepi.read(path, column=reference.imported),
    )
    reference.check(estimate.table(), shared_data)


@each_reference
def test_the_command_matches_epiestim(reference, shared_data, cli, tmp_path):
    path = shared_data / "series" / f"{reference.series}.csv"
    words = [f"--method {reference.method} --window {reference.window}"]
    words += [f"--column {reference.column} --json --out", tmp_path / "rt.csv"]
    if reference.mean_and_sd:
        words += ["--si-mean {} --si-sd {}".format(*reference.mean_and_sd)]
    else:
        words += ["--si", path.with_stem(f"{reference.series}_si")]
    words += ["--no-overdispersion"] * (reference.method == "cori")
    if reference.imported:
        words += [f"--imported {reference.imported}"]
    reference.check(pd.DataFrame(cli("rt", path, *words).json()["table"]), shared_data)
    reference.check(pd.read_csv(tmp_path / "rt.csv"), shared_data)
