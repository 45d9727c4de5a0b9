import numpy as np
import pytest

import jaxepi
from jaxepi import Cases, InputError
from jaxepi.data.accepting import as_cases
from jaxepi.data.cases import on_shared_times

DATES = ["2020-03-01", "2020-03-08", "2020-03-15"]


@pytest.fixture
def grouped():
    return Cases([[1, 2, 3], [10, np.nan, 30]], DATES, groups=["A", "B/é"], name="deaths")


def test_the_repr_gives_the_span_the_total_and_what_is_unknown(grouped):
    assert repr(grouped) == (
        "<Cases 'deaths': 3 weeks from 2020-03-01 to 2020-03-15, 2 groups, total 46, 1 unknown>"
    )
    assert "last running total 4" in repr(Cases([1, 4, np.nan], cumulative=True))


def test_a_group_and_a_range_can_be_taken(grouped):
    part = grouped["A"].between("2020-03-02")
    assert (part.counts.tolist(), part.groups, part.spacing) == ([2, 3], None, 7)
    assert np.asarray(grouped.between(end="2020-03-01")).tolist() == [[1], [10]]


def test_the_table_has_a_row_for_each_group_and_time(grouped):
    table = grouped.table()
    assert list(table) == ["group", "date", "value"]
    assert table.iloc[5].astype(str).tolist() == ["B/é", "2020-03-15 00:00:00", "30.0"]


def test_masked_counts_are_unknown():
    assert np.isnan(Cases(np.ma.array([1, 2], mask=[0, 1])).counts).tolist() == [False, True]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Cases([]), "not be empty"),
        (lambda: Cases(["a"]), "must be numbers"),
        (lambda: Cases([1, np.inf]), "infinite"),
        (lambda: Cases([1, 2], [0]), "1 times for 2 counts"),
        (lambda: Cases([1, 2], [1, 0]), "sorted"),
        (lambda: Cases([1, 2, 3], [0, 1, 3]), "3 follows 1"),
        (lambda: Cases([1], spacing=0), "above 0"),
        (lambda: Cases([[1], [2]], groups="aa"), "different name"),
        (lambda: Cases([1, 2])[0], "group's name"),
        (lambda: Cases([1, 2]).between(5), "No count lies"),
        (lambda: Cases([1, 2]).between("2020-03-01"), "time like 0"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


def test_everything_survives_saving(grouped, tmp_path):
    for cases in grouped, jaxepi.dataset("smallpox_kosovo_1972"), Cases([1, 2], cumulative=True):
        cases.save(path := tmp_path / "cases.nc")
        for loaded in jaxepi.load(path), jaxepi.read(path):
            np.testing.assert_equal(vars(loaded), vars(cases))


def test_running_totals_stay_so_when_passed_on():
    assert as_cases(Cases([1, 2], cumulative=True)).cumulative
    assert as_cases([1, 2], cumulative=True).cumulative
    assert not as_cases([1, 2]).cumulative


def test_series_of_events_are_padded_to_shared_times_and_groups():
    first, second = on_shared_times(
        [Cases([[1, 2]], DATES[:2], groups="A"), Cases([[3, 4]], DATES[1:], groups="B")]
    )
    assert first.counts.tolist() == [[1, 2, 0], [0, 0, 0]]
    assert second.counts.tolist() == [[0, 0, 0], [0, 3, 4]]
    np.testing.assert_array_equal(second.times, np.array(DATES, "datetime64[s]"))
