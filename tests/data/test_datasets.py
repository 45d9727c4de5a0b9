import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi.data import datasets
from jaxepi.data.datasets import DATASETS


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    monkeypatch.setattr(datasets, "_download", lambda file: pytest.fail(f"fetched {file.name}"))


@pytest.mark.parametrize(
    ("name", "days", "total"),
    [
        ("flu_boarding_school_1978", 14, 1559),
        ("smallpox_kosovo_1972", 57, 124),
        ("flu_baltimore_1918", 92, 6202),
        ("sars_hong_kong_2003", 107, 1467),
    ],
)
def test_bundled_series_have_their_published_totals_and_credit(name, days, total):
    cases = jaxepi.dataset(name)
    assert (len(cases), cases.counts.sum()) == (days, total)
    assert cases.notes[1].startswith("Source: ")
    if name != "flu_boarding_school_1978":
        assert cases.serial_interval[0] == 0
        assert cases.serial_interval.sum() == pytest.approx(1)


@pytest.mark.parametrize("name", DATASETS)
def test_every_series_agrees_with_an_independent_copy(name, shared_data, monkeypatch):
    monkeypatch.setenv("JAXEPI_DATA", str(shared_data / "upstream"))
    copy = pd.read_csv(shared_data / "series" / f"{name}.csv")
    for column in DATASETS[name].columns:
        cases = jaxepi.dataset(name, column=column)
        expected = (
            copy[column].where(copy["reporting"] == 1) if "reporting" in copy else copy[column]
        )
        np.testing.assert_array_equal(cases.counts, expected)
        np.testing.assert_array_equal(cases.times, np.array(copy.iloc[:, 0], cases.times.dtype))
    if cases.serial_interval is not None:
        interval = pd.read_csv(shared_data / "series" / f"{name}_si.csv")["probability"]
        np.testing.assert_allclose(cases.serial_interval, interval, rtol=1e-12)


def test_a_misspelt_name_gets_the_nearest():
    with pytest.raises(jaxepi.InputError, match="Did you mean 'smallpox_kosovo_1972'"):
        jaxepi.dataset("smallpox_kosovo")
    with pytest.raises(jaxepi.InputError, match="Choose from: onsets, deaths"):
        jaxepi.dataset("ebola_kikwit_1995", column="cases")
