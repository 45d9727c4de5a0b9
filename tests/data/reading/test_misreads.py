"""Files shaped like public ones, whose numbers are not what they seem."""

import bz2
import gzip
import io
import json
import lzma
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from hypothesis import given
from hypothesis import strategies as st

import jaxepi
from jaxepi import InputError, JaxepiWarning

RANDOM = np.random.default_rng(0)
REGIONS = RANDOM.poisson([[30], [20], [25]], (3, 8))
NAMES = ["Centre", "North", "South"]


def dates(count, step=1, first="2023-01-02"):
    return (np.datetime64(first) + step * np.arange(count)).astype(str)


def read(table, **options):
    text = table if isinstance(table, str) else pd.DataFrame(table).to_csv(index=False)
    return jaxepi.read(io.StringIO(text), **options)


def long(by_name, column="region", counts="cases"):
    parts = (
        pd.DataFrame({"date": dates(len(x)), column: name, counts: x})
        for name, x in by_name.items()
    )
    return pd.concat(parts, ignore_index=True)


def revised():
    rises = RANDOM.integers(15, 70, 60)
    rises[6::8] = -20
    return dict(date=dates(200)[np.cumsum(RANDOM.integers(1, 4, 60))], north=rises.cumsum())


@pytest.mark.parametrize(
    "table",
    [
        revised(),
        dict(date=dates(60), islet=np.repeat([2, 3, 6, 7, 9], 12)),
        dict(
            date=dates(36),
            land=np.repeat([40, 65, 96, 114, 158, 195, 224, 90, 120, 150, 170, 190], 3),
        ),
    ],
    ids=["revised", "flat", "one large fall"],
)
def test_running_totals_are_told_by_their_numbers(table):
    with pytest.raises(InputError, match=r"running totals.*cumulative=True"):
        read(table, absent="unknown")


@given(st.integers(0, 10**6), st.integers(30, 300), st.sampled_from([0.3, 3, 50, 5000]))
def test_a_noisy_wave_gains_no_warning(seed, days, height):
    random, wave = np.random.default_rng(seed), np.sin(np.linspace(0.2, 2.9, days)) ** 2
    counts = random.poisson(height * wave * random.gamma(20, 1 / 20, (4, days)))
    table = long(dict(zip("ABCD", counts, strict=True)))
    np.testing.assert_array_equal(read(table, by="region").counts, counts)
    np.testing.assert_array_equal(read(table, sum_rows=True).counts, counts.sum(0))
    np.testing.assert_array_equal(read(table, where=dict(region="A")).counts, counts[0])


def test_a_column_that_sums_the_others_is_no_group_or_is_named():
    table = dict(date=dates(8), **dict(zip(NAMES, REGIONS, strict=True)))
    found = read(table | dict(ALL=REGIONS.sum(0)), by="columns")
    assert found.groups == tuple(NAMES) and (found.counts == REGIONS).all()
    with pytest.warns(JaxepiWarning, match="'Examplia' is the sum"):
        read(table | dict(Examplia=REGIONS.sum(0)), by="columns")


def test_sums_in_two_crossed_columns_are_left_out():
    def by_region(counts):
        return long(dict(zip(NAMES, counts, strict=True), Examplia=counts.sum(0)))

    ages = {"0-14": REGIONS // 3, "15+": REGIONS, "00+": REGIONS + REGIONS // 3}
    table = pd.concat(by_region(x).assign(age=name) for name, x in ages.items())
    with pytest.warns(JaxepiWarning, match="'Examplia'|'00\\+'") as caught:
        np.testing.assert_array_equal(read(table, sum_rows=True).counts, ages["00+"].sum(0))
    assert len(caught) == 2


def test_a_level_that_holds_another_is_refused():
    table = long(dict(zip(NAMES, REGIONS, strict=True), Examplia=REGIONS.sum(0) + 4))
    with pytest.raises(InputError, match="'Examplia' seem to hold"):
        read(table, sum_rows=True)
    table.insert(0, "areaType", np.where(table["region"] == "Examplia", "nation", "part"))
    with pytest.raises(InputError, match=r"'areaType' is 'nation'.*'part'"):
        read(table, sum_rows=True)
    found = read(table, sum_rows=True, where=dict(areaType="part"))
    np.testing.assert_array_equal(found.counts, REGIONS.sum(0))


def test_a_world_above_continents_and_countries_is_refused():
    parts = dict(zip(NAMES, REGIONS, strict=True), East=REGIONS[0] // 2)
    levels = dict(Old=REGIONS[:2].sum(0), New=REGIONS[2] + parts["East"], World=sum(parts.values()))
    with pytest.raises(InputError, match=r"'World' seem to hold.*count twice"):
        read(long(parts | levels), sum_rows=True)


@pytest.mark.parametrize("sum_rows", [False, True])
@pytest.mark.parametrize(
    "measures",
    [dict(a=[5, 9, 14], b=[12.5, 13.1, 9.9]), dict(cases=[5, 9, 14], tests=[40, 60, 90])],
)
def test_unlike_measures_are_never_added(measures, sum_rows):
    with pytest.raises(InputError, match=r"'indicator' tells unlike.*where=") as caught:
        read(long(measures, "indicator", "value"), sum_rows=sum_rows)
    assert "sum_rows" not in str(caught.value)


@pytest.mark.parametrize("cumulative", [True, None])
def test_a_part_with_no_row_keeps_its_running_total(cumulative):
    totals = REGIONS.cumsum(1)
    table = long(dict(zip(NAMES, totals, strict=True)), counts="cum_cases").drop([19, 20])
    with pytest.warns(JaxepiWarning, match="have no row"):
        found = read(table, sum_rows=True, cumulative=cumulative)
    assert np.flatnonzero(np.isnan(found.counts)).tolist() == [3, 4]
    totals[2, 3:5] = totals[2, 2]
    found = read(table, sum_rows=True, cumulative=cumulative, absent="zero")
    assert found.cumulative and (found.counts == totals.sum(0)).all()


@pytest.mark.parametrize(
    "text",
    [
        'Período:2019\n"Mês de registro";"Casos"\nJaneiro;102\nFevereiro;26\nAbril;216\nTotal;344',
        "Período:2019\nLugar;Jan;Fev;Abr;Total\nExamplia;102;26;216;344",
        "period,cases\n2019-01,102\n2019-02,26\n2019-04,216",
        "year,month,cases\n2019,1,102\n2019,2,26\n2019,4,216",
        "Jahr,Monat,Anzahl\n2019,Januar,102\n2019,Februar,26\n2019,April,216",
        "when,cases\nJan 2019,102\nFeb 2019,26\nApr 2019,216",
    ],
)
def test_months_are_months(text, tmp_path):
    read(text, absent="unknown").save(tmp_path / "months.nc")
    found = jaxepi.load(tmp_path / "months.nc")
    np.testing.assert_array_equal(found.counts, [102, 26, np.nan, 216])
    assert list(found.times) == list(np.arange("2019-01", "2019-05", dtype="datetime64[M]"))
    assert "4 months" in repr(found) and found.dated_by == "first"


@pytest.mark.parametrize("absent", ["zero", "unknown", None])
def test_a_spacing_that_changes_is_named(absent):
    table = dict(date=[*dates(8, 7), *dates(21, first="2023-02-21")], cases=RANDOM.poisson(20, 29))
    said = r"weekly until 2023-02-20 \(8 rows\) and daily from 2023-02-21 \(21 rows\)"
    with (
        pytest.warns(JaxepiWarning, match=said) if absent else pytest.raises(InputError, match=said)
    ):
        read(table, absent=absent)


@pytest.mark.parametrize("absent", ["zero", None])
@pytest.mark.parametrize("row", [0, 5, 11])
def test_one_stray_date_is_named(row, absent):
    days = dates(12, 7)
    days[row] = stray = str(np.datetime64(days[row]) - np.timedelta64(3, "D"))
    with pytest.raises(InputError, match=f"weekly but for {stray}"):
        read(dict(date=days, cases=RANDOM.poisson(20, 12)), absent=absent)


def test_several_columns_are_added_and_another_repeated_flag_is_named(cli, tmp_path):
    table = pd.DataFrame(dict(date=dates(8), confirmed=REGIONS[0], probable=REGIONS[1]))
    table.to_csv(path := tmp_path / "two.csv", index=False)
    found = cli(
        "read --json --column confirmed --column probable --year 2020 --year 2021", path
    ).json()
    assert [row["value"] for row in found["table"]] == REGIONS[:2].sum(0).tolist()
    assert "--year is given more than once" in found["warnings"][0]


@pytest.mark.parametrize("absent", ["zero", None])
def test_an_x_and_a_workbooks_error_are_unknown(absent, tmp_path):
    with pytest.warns(JaxepiWarning, match="2 counts are unknown"):
        found = read(dict(date=dates(5), cases=[26, "X", 18, "x", 11]), absent=absent)
    np.testing.assert_array_equal(found.counts, [26, np.nan, 18, np.nan, 11])
    book = openpyxl.Workbook()
    for row in [("date", "cases"), *zip(dates(3).tolist(), [4, "#N/A", 9], strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "errors.xlsx")
    found = jaxepi.read(tmp_path / "errors.xlsx", absent="zero")
    np.testing.assert_array_equal(found.counts, [4, np.nan, 9])


def test_a_total_settles_the_thousands_mark_and_two_accents_the_encoding():
    text = (
        "Notificações\nData;Casos\n13/03/2024;900\n14/03/2024;1.011\n15/03/2024;1.084\nTotal;2.995"
    )
    found = jaxepi.read(io.BytesIO(text.encode("cp1252")))
    assert found.counts.tolist() == [900, 1011, 1084] and "Notificações" in " ".join(found.notes)


def test_a_week_53_shows_the_kind_of_week():
    table = dict(year=[2014, 2014, 2015], week=[52, 53, 1], cases=[4, 5, 3])
    assert read(table).times[1] == np.datetime64("2014-12-28")
    with pytest.raises(InputError, match=r"week 53 only in epidemiological weeks.*weeks='epi'"):
        read(table, weeks="iso")


@pytest.mark.parametrize(
    ("heading", "dated_by"),
    [
        ("week_start", "first"),
        ("Wochenbeginn Datum", "first"),
        ("week_ending", "last"),
        ("date", "last"),
    ],
)
def test_a_heading_says_which_day_dates_a_week(heading, dated_by):
    assert read({heading: dates(8, 7), "cases": REGIONS[0]}).dated_by == dated_by


def test_a_spreadsheets_date_numbers_keep_their_heading():
    with pytest.warns(JaxepiWarning, match="date numbers"):
        assert read(dict(start_date=44928 + 7 * np.arange(8), cases=REGIONS[0])).dated_by == "first"


@pytest.mark.parametrize(
    ("name", "said"),
    [("% ILI", "share"), ("cases per 100,000", "rate"), ("cases_last_7_days", "rolling sum")],
)
def test_a_name_that_is_not_of_daily_counts_is_refused_until_settled(name, said):
    table = {"date": dates(8), name: REGIONS[0]}
    settled = dict(rolling=1) if "rolling" in said else dict(cumulative=False)
    with pytest.raises(InputError, match="{}.*{}={}".format(said, *settled, *settled.values())):
        read(table)
    np.testing.assert_array_equal(read(table, **settled).counts, REGIONS[0])


@pytest.mark.parametrize(
    "means",
    [60 + 40 * np.sin(np.arange(126) / 12), 300 + 9000 * np.exp(-(np.linspace(-2, 3, 70) ** 2))],
    ids=["slow", "steep"],
)
def test_a_rolling_sum_is_told_by_its_numbers_and_gives_weekly_counts(means):
    daily = np.random.default_rng(0).poisson(means)
    table = dict(date=dates(len(daily))[6:], cases=np.convolve(daily, np.ones(7, int), "valid"))
    with pytest.raises(InputError, match=r"rolling sum, by its numbers.*rolling=7"):
        read(table)
    weekly = read(table, rolling=7)
    np.testing.assert_array_equal(weekly.counts, daily.reshape(-1, 7).sum(1))
    assert (weekly.spacing, weekly.times[0]) == (7, np.datetime64("2023-01-08"))


@pytest.mark.parametrize(("sheet", "said"), [("7-Tage-Fälle", "rolling"), ("Inzidenz", "rate")])
def test_a_sheets_name_says_what_a_wide_table_holds(sheet, said, tmp_path):
    frame = pd.DataFrame(REGIONS, NAMES, dates(8)).rename_axis("place")
    frame.to_excel(path := tmp_path / "wide.xlsx", sheet_name=sheet, engine="openpyxl")
    with pytest.raises(InputError, match=said):
        jaxepi.read(path, by="place")


def test_months_may_have_more_footnotes_than_rows():
    notes = "".join(f" Revisão {letter} da base.\n" for letter in "ABCDEFGH")
    cases = read("Período:2024\nMês;Casos\nJaneiro;5\nFevereiro;12\nMarco;31\nTotal;48\n" + notes)
    assert (cases.counts.tolist(), cases.times[2]) == ([5, 12, 31], np.datetime64("2024-03-01"))


@pytest.mark.parametrize("twin", ["North.", "Nor th", "Ｎｏｒｔｈ"])
def test_names_that_hardly_differ_are_pointed_out(twin):
    with pytest.warns(JaxepiWarning, match="are two groups"):
        cases = read(long({"North": REGIONS[0], twin: REGIONS[1]}), by="region")
    assert set(cases.groups) == {"North", twin}


def test_an_empty_column_makes_no_groups():
    with pytest.raises(InputError, match="'region' is empty"):
        read(dict(date=np.repeat(dates(4), 2), region="", cases=REGIONS[0]), by="region")


def in_r(write):
    def to(frame, path):
        days = (frame["date"].to_numpy("datetime64[D]") - np.datetime64(0, "D")).astype(float)
        plain = frame.assign(date=days).astype(dict(region=object))
        converted = rdata.conversion.convert_python_to_r_data(
            write(plain), file_type="rda" if isinstance(write(plain), dict) else "rds"
        )
        table = converted.object.value[0] if isinstance(write(plain), dict) else converted.object
        marks = rdata.conversion.ConverterFromPythonToR().convert_to_r_attributes({"class": "Date"})
        table.value[0].attributes, table.value[0].info.attributes = marks, True
        table.value[0].info.object = True
        rdata.unparser.unparse_file(
            path, converted, file_type="rda" if isinstance(write(plain), dict) else "rds"
        )

    return to


WRITERS = dict(
    parquet=lambda frame, path: frame.to_parquet(path),
    records=lambda frame, path: frame.to_json(path, orient="records", date_format="iso"),
    lines=lambda frame, path: frame.astype(str).to_json(path, orient="records", lines=True),
    ticks=lambda frame, path: frame.assign(
        date=frame["date"].to_numpy("datetime64[ms]").astype(int)
    ).to_json(path),
    nested=lambda frame, path: path.write_text(
        json.dumps(dict(about=dict(rows=24), data=frame.astype(str).to_dict("records")))
    ),
    rds=in_r(lambda frame: frame),
    rdata=in_r(lambda frame: dict(outbreak=frame)),
    bzip2=lambda frame, path: path.write_bytes(bz2.compress(frame.to_csv(index=False).encode())),
    xz=lambda frame, path: path.write_bytes(lzma.compress(frame.to_csv(index=False).encode())),
)


@pytest.mark.parametrize("kind", WRITERS)
def test_other_formats_are_read_and_refused_when_cut_short(kind, tmp_path):
    frame = long(dict(zip(NAMES, REGIONS, strict=True))).astype(dict(date="datetime64[s]"))
    with warnings.catch_warnings(action="ignore"):
        WRITERS[kind](frame, path := tmp_path / "counts")
    found = jaxepi.read(path, by="region")
    assert (found.counts == REGIONS).all() and found.times[0] == np.datetime64("2023-01-02")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cut short"):
        jaxepi.read(path, by="region")


def test_what_free_memory_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr("jaxepi.data.reading.limits.available_bytes", lambda: 10**8)
    with pytest.raises(InputError, match="free memory"):
        jaxepi.read(io.BytesIO(gzip.compress(b"1\n" * 10**7, 1)))
