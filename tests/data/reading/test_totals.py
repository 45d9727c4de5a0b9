"""Totals and versions are never added to what they hold."""

import contextlib
import io
import itertools

import numpy as np
import pandas as pd
import pytest

import jaxepi
from jaxepi import InputError, JaxepiWarning

PARTS = np.random.default_rng(0).poisson([[30], [20], [25], [12]], (4, 12))
TOTAL = PARTS.sum(0)
SLIPS = np.array([0, 1, 0, 0, -2, 0, 0, 1, 0, 0, 0, 0])


def table(columns, series):
    """`series` maps each combination of labels to its counts."""
    rows = [
        (day, *np.atleast_1d(np.array(labels, object)), counts[day])
        for day in range(len(next(iter(series.values()))))
        for labels, counts in series.items()
    ]
    return pd.DataFrame(rows, columns=["day", *columns.split(), "cases"])


def summed(frame, **options):
    text = io.StringIO(frame.to_csv(index=False))
    return jaxepi.read(text, **dict(column="cases", date_column="day", sum_rows=True) | options)


HALVES = PARTS[:2].sum(0), PARTS[2:].sum(0)
PLACES = dict(zip("ABCD", PARTS, strict=True))
TABLES = {
    "coded": table("sex", {0: TOTAL, 1: HALVES[0], 2: HALVES[1]}),
    "single part": table("place", dict(Land=TOTAL, Capital=TOTAL)),
    "one part with cases": table("place", dict(Land=TOTAL, Capital=TOTAL, Islet=0 * TOTAL)),
    "a case or two off": table("place", PLACES | dict(Land=TOTAL + SLIPS)),
    "always one more": table("place", PLACES | dict(Land=TOTAL + 1)),
    "begins late": table("place", PLACES | dict(Land=TOTAL)).query("place != 'Land' or day > 7"),
    "parts begin late": table("place", PLACES | dict(Land=TOTAL)).query(
        "place == 'Land' or day > 3"
    ),
    "within states": table(
        "state county",
        {("N", 100): PARTS[:3].sum(0), ("S", 200): PARTS[3], ("S", 201): PARTS[3]}
        | {("N", 101 + i): PARTS[i] for i in range(3)},
    ),
    "three levels": table(
        "level place",
        {("nation", "Land"): TOTAL, ("region", "N"): HALVES[0], ("region", "S"): HALVES[1]}
        | {("town", name): counts for name, counts in PLACES.items()},
    ),
    "margins": table(
        "sex age",
        {(0, 0): TOTAL, (1, 0): HALVES[0], (2, 0): HALVES[1]}
        | {(0, 10 * (i + 1)): counts for i, counts in enumerate(PARTS)},
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_total_is_found_by_its_arithmetic(name):
    frame = TABLES[name].assign(deaths=lambda rows: rows["cases"] // 9)
    with pytest.warns(JaxepiWarning, match="as totals of other rows"):
        np.testing.assert_array_equal(summed(frame).counts, TOTAL)


@pytest.mark.parametrize("label", ["Total", 0])
def test_a_total_that_a_sample_of_the_rows_misses_is_found(label):
    parts = np.random.default_rng(1).poisson(20, (2, 1500))
    series = {("a", "b", 1): parts[0], ("a", "b", 2): parts[1], ("a", "b", label): parts.sum(0)}
    with pytest.warns(JaxepiWarning) if label == 0 else contextlib.nullcontext():
        np.testing.assert_array_equal(summed(table("x y sex", series)).counts, parts.sum(0))


def test_running_totals_of_a_world_are_refused_though_a_country_stops_reporting():
    series = PLACES | dict(N=HALVES[0], S=HALVES[1], World=TOTAL)
    frame = table("place", {name: counts.cumsum() for name, counts in series.items()})
    with pytest.raises(InputError, match="'World' seem to hold"):
        summed(frame.query("place != 'D' or day < 11"), cumulative=True)


def test_all_above_the_sum_of_some_places_is_refused():
    with pytest.raises(InputError, match="'All' may hold"):
        summed(table("place", dict(All=TOTAL, A=PARTS[0], B=PARTS[1])))


def test_a_column_for_all_is_no_group_though_it_is_a_case_off():
    frame = pd.DataFrame(dict(day=range(12), ALL=TOTAL + SLIPS, **PLACES))
    np.testing.assert_array_equal(jaxepi.read(frame, by="columns").counts, PARTS)


@pytest.mark.parametrize("cumulative", [False, True])
def test_separate_groups_of_like_size_are_all_added(cumulative):
    random = np.random.default_rng(2)
    shares = [1, 1], [1, 1, 1], [1, 1, 1, 1], [3, 2, 2]
    for mean, days, share in itertools.product([0.3, 3, 30, 3000], [5, 15, 60], shares):
        counts = random.poisson(mean * np.array(share)[:, None], (len(share), days))
        counts = counts.cumsum(1) if cumulative else counts
        frame = table("code", dict(enumerate(counts))).assign(deaths=lambda rows: rows["cases"] % 3)
        if len(share) > 2 and counts.max() > 9 and abs(2 * counts[0] - counts.sum(0)).max() <= 2:
            # By chance the first is what a total that is a case or two off would be.
            with pytest.raises(InputError, match="seem to hold other rows"):
                summed(frame, cumulative=cumulative)
            continue
        np.testing.assert_array_equal(summed(frame, cumulative=cumulative).counts, counts.sum(0))


def versions(name, shares):
    """Two places' counts, as a share of the whole on each day after the event."""
    start = np.datetime64("2024-03-01")
    rows = [
        (start + np.timedelta64(day + delay, "D"), code, day, share * 10 * PARTS[code, day] // 100)
        for delay, share in reversed(list(enumerate(shares)))
        for code, day in itertools.product(range(2), range(12))
    ]
    return pd.DataFrame(rows, columns=[name, "code", "day", "cases"])


def test_each_count_is_from_its_last_version():
    frame = versions("as_of", [80, 110, 100])
    np.testing.assert_array_equal(summed(frame).counts, 10 * HALVES[0])
    np.testing.assert_array_equal(summed(frame, by="code", sum_rows=False).counts, 10 * PARTS[:2])


def test_the_date_of_a_version_is_not_taken_for_the_time():
    rows = "2024-03-20,2024-03-16,450\n2024-03-27,2024-03-16,500\n2024-03-27,2024-03-23,410\n"
    cases = jaxepi.read(io.StringIO("as_of,target_end_date,observation\n" + rows))
    assert cases.counts.tolist() == [500, 410]


def test_versions_under_another_name_are_refused_and_late_reports_are_added():
    with pytest.raises(InputError, match="'reported' seem to be versions"):
        summed(versions("reported", [80, 100, 100]))
    for name in "reported", "as_of":
        np.testing.assert_array_equal(summed(versions(name, [60, 30, 10])).counts, 10 * HALVES[0])
