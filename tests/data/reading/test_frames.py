import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi.data.accepting import as_cases

DATES = pd.date_range("2020-03-01", periods=3)
COUNTS = [5, 9, 7]


@pytest.mark.parametrize(
    "source",
    [
        pd.Series(COUNTS, DATES),
        pd.Series(COUNTS, DATES)[::-1],
        pd.Series(COUNTS, DATES.tz_localize("Asia/Tokyo"), dtype="Int64"),
        pd.Series(COUNTS, DATES.to_period("D"), name=0),
        pd.Series(COUNTS, DATES.strftime("%d %b %Y")),
        pd.Series(COUNTS, DATES.date),
        pd.DataFrame(dict(cases=COUNTS), DATES),
        pd.DataFrame(dict(cases=COUNTS, when=DATES), [7, 3, 9]),
        pd.DataFrame(dict(date=DATES, cases=COUNTS)).set_index("date", drop=False),
        pd.DataFrame(dict(date=DATES, cases=["5", "9", "7"], tags=[[1], [], [2]])),
        pd.DataFrame([COUNTS], columns=DATES),
        dict(date=DATES, cases=COUNTS),
    ],
)
def test_series_and_frames_keep_their_dates(source):
    cases = jaxepi.read(source)
    assert cases.counts.tolist() == COUNTS
    np.testing.assert_array_equal(cases.times, DATES.to_numpy())


@pytest.mark.parametrize(
    "source", [COUNTS, np.array(COUNTS), pd.Series(COUNTS), pd.DataFrame(dict(n=COUNTS))]
)
def test_counts_without_times_start_at_day_zero(source):
    cases = jaxepi.read(source)
    assert (cases.times.tolist(), cases.counts.tolist()) == ([0, 1, 2], COUNTS)


@pytest.mark.parametrize("make", [pd.Series, lambda values: pd.DataFrame(dict(n=values))])
def test_missing_values_keep_their_places(make):
    values = [np.nan, 1.234, np.nan, 3, np.nan]
    np.testing.assert_array_equal(jaxepi.read(make(values)).counts, values)


def test_groups_come_from_a_column_an_index_or_the_columns():
    wide = pd.DataFrame(dict(A=COUNTS, B=[1, 0, 2]), DATES.rename("date")).rename_axis(columns="g")
    stacked = wide.stack()
    for source, by in (
        (wide, "columns"),
        (stacked, "g"),
        (stacked.reset_index(), "g"),
        (wide.T, "g"),
    ):
        cases = jaxepi.read(source, by=by)
        assert (cases.groups, cases.counts.tolist()) == (("A", "B"), [COUNTS, [1, 0, 2]])


def test_the_index_of_a_filtered_series_is_not_silently_taken_for_days():
    with pytest.warns(jaxepi.JaxepiWarning, match="skips some"):
        jaxepi.read(pd.Series(COUNTS, [0, 2, 4]))


def test_a_cases_own_table_reads_back():
    cases = jaxepi.Cases([COUNTS, [1, np.nan, 2]], DATES, groups=["A", "B"])
    pd.testing.assert_frame_equal(jaxepi.read(cases.table(), by="group").table(), cases.table())


def test_options_for_tables_are_refused_for_arrays():
    with pytest.raises(jaxepi.InputError, match="`by` is for files and tables"):
        jaxepi.read(COUNTS, by="state")


def test_an_estimators_error_says_where_the_option_goes():
    with pytest.raises(jaxepi.InputError, match=r"`column`.*options of jaxepi\.read"):
        as_cases(pd.DataFrame(dict(date=DATES, cases=COUNTS, deaths=COUNTS)))
