"""Encodings, separators, quoting and numbers."""

import gzip
import io

import pytest

import jaxepi

CLEAN = (
    "date,region,cases\n2020-03-13,São Paulo,5\n2020-03-14,São Paulo,1200\n2020-03-15,São Paulo,7\n"
)


def column(*cells, separator=";"):
    return f"day{separator}cases\n" + "".join(f"{i}{separator}{c}\n" for i, c in enumerate(cells))


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.encode("cp1252"),
        gzip.compress(CLEAN.encode(), mtime=0),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n", "\n  \n", "\r\r\n")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", ", ", " ; ")),
        "sep=:\n" + CLEAN.replace(",", ":"),
        '"' + CLEAN.strip().replace(",", '","').replace("\n", '"\n"') + '"',
        CLEAN.replace("ã", "a\u0303"),
        CLEAN.replace("o P", "o\u00a0P"),
        CLEAN.replace("Paulo", "Paulo\0\0") + "\x1a",
        CLEAN.replace("date,region,cases", "DATE , Region , CASES "),
        CLEAN.replace("São Paulo,7", "SÃO PAULO,7"),
        CLEAN.replace("São Paulo,7", '"São Paulo" ,7'),
        CLEAN.replace("São Paulo,7", '"São\nPaulo",7'),
        f"```csv\n{CLEAN}```\n",
        "".join(f"| {line.replace(',', ' | ')} |\n" for line in CLEAN.splitlines()).replace(
            "\n", "\n|---|---|---|\n", 1
        ),
    ],
    ids=lambda content: repr(content[:24]),
)
def test_every_way_of_saving_gives_the_clean_reading(parse, content):
    cases = parse(content, by="region", column="cases")
    assert (cases.groups, cases.values, cases.warned) == (("São Paulo",), [5, 1200, 7], "")
    assert cases.days == ["2020-03-13", "2020-03-14", "2020-03-15"]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Goiânia São João", "mac_roman"),
        ("Goiânia São João", "cp850"),
        ("Московская область", "cp1251"),
    ],
)
def test_another_code_page_keeps_its_counts_and_takes_the_option(parse, name, encoding):
    content = CLEAN.replace("São Paulo", name).encode(encoding)
    assumed = parse(content, by="region")
    assert assumed.values == [5, 1200, 7] and "`encoding`" in assumed.said
    assert parse(content, by="region", encoding=encoding).groups == (name,)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("title", ["", ";;\n" * 40, "#" * 99 + "\n", "ÓBITOS – NOTIFICAÇÕES\n"])
@pytest.mark.parametrize("name", ["SÃO JOÃO", "Côte-d’Or", "Cœur", "Gießen", "É"])
def test_western_names_are_right_however_late_and_few(parse, name, title, encoding):
    rows = "".join(f"1;place {i};-\n" for i in range(300))
    content = f"{title}day;place;cases\n{rows}1;{name};5\n".encode(encoding)
    assert parse(content, where=dict(place=name), by="place").groups == (name,)


def test_numbers_may_be_set_apart_by_spaces(parse):
    assert parse("  0   4\n  1 \t 15\n  2   5\n").values == [4, 15, 5]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1,234.5", "1,000"], [1234.5, 1000]),
        (["1.234,5", "1.000"], [1234.5, 1000]),
        (["1.234.567", "1.000"], [1234567, 1000]),
        (["1 234", "1\u202f000", "1'500"], [1234, 1000, 1500]),
        (["1,23,456", "2,000"], [123456, 2000]),
        (["0,125", "1,250"], [0.125, 1.25]),
        (["12.0", "1.2e3", "+4", "−2"], [12, 1200, 4, -2]),
        (["１２", "7*"], [12, 7]),
    ],
)
def test_a_column_shows_its_own_decimal_mark(parse, cells, values):
    assert parse(column(*cells)).values == values


@pytest.mark.parametrize(("cell", "decimal"), [("1.234", "comma"), ("1,234", "point")])
def test_one_mark_before_three_digits_is_asked_about(parse, refusal, cell, decimal):
    message = refusal(column(5, cell))
    assert f"'{cell}' (line 3, column 'cases')" in message
    assert "decimal='point' or decimal='comma'" in message
    assert parse(column(5, cell), decimal=decimal).values == [5, 1234]


def test_other_columns_settle_the_mark_only_if_the_counts_come_out_whole(parse, refusal):
    assert parse("day;cases;r\n1;1.234;1,5\n2;9;2,5\n", column="cases").values == [1234, 9]
    assert "decimal=" in refusal("day;cases;r\n1;1.234;1.5\n2;9;2.5\n", column="cases")


def test_mixed_decimal_marks_are_refused(refusal):
    assert "'1.5' (line 2, column 'cases') and '2,5' (line 3" in refusal(column("1.5", "2,5"))


@pytest.mark.parametrize("cell", ["about 5", "<5", "inf", "1e999", "12²", "5%", "1 2", "1_000"])
def test_a_count_that_is_no_number_is_refused_with_its_line(refusal, cell):
    assert f"{cell!r} (line 3, column 'cases') is not a count" in refusal(column(1, cell, 3, 2))


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "NaN", "#DIV/0!", ".", "...", "null"])
def test_a_missing_count_is_unknown_and_never_zero(parse, cell):
    cases = parse(column(1, cell, 3))
    assert cases.values == [1, None, 3]
    assert "line 3" in cases.warned


def test_absent_zero_fills_empty_cells_and_dashes_but_not_na(parse, refusal):
    assert parse(column(1, "", "-", "NA"), absent="zero").values == [1, 0, 0, None]
    assert parse(column(1, "-"), absent="unknown").values == [1, None]
    assert "absent='zero' or absent='unknown'" in refusal(column(1, "-"))


@pytest.mark.parametrize(
    "content",
    [
        "date,cases\n2020-03-01,900\n2020-03-02,1,234\n",
        "date,cases,remark\n2020-03-01,900,\n2020-03-02,1,234,\n2020-03-03,800,\n",
        "cases\n900\n1,234\n800\n",
    ],
)
def test_a_thousands_comma_without_quotes_is_not_read_as_one(refusal, content):
    assert "more cells on line 3" in refusal(content, column="cases")


def test_an_open_quote_cannot_swallow_the_rows_after_it(refusal):
    assert "Line 3 has a quote" in refusal('day,cases,note\n1,5,\n2,6,"late\n3,7,\n4,8,\n')


def test_lines_are_counted_as_an_editor_counts_them(refusal):
    assert "line 5" in refusal('day,cases,note\n1,5,"two\nlines"\n\n2,q,\n3,4,\n')


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("date,cases\n", "no rows"),
        (b"%PDF-1.7", "a PDF"),
        (b"\xd0\xcf\x11\xe0\xa1", "xls"),
        (bytes(range(256)), "neither text nor xlsx"),
        ("<!DOCTYPE html><p>Sign in", "web page"),
        ('{"date": "2020-03-01"}', "no table"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_a_file_that_is_no_table_is_named_for_what_it_is(refusal, content, cause):
    assert cause in refusal(content)


def test_a_missing_file_and_a_folder_are_refused(tmp_path):
    for path, cause in (tmp_path / "none.csv", "There is no file"), (tmp_path, "is a folder"):
        with pytest.raises(jaxepi.InputError, match=cause):
            jaxepi.read(path)


@pytest.mark.parametrize("stream", [io.StringIO(CLEAN), io.BytesIO(CLEAN.encode("utf-16"))])
def test_an_open_file_is_read(stream):
    assert jaxepi.read(stream, by="region")["São Paulo"].counts.tolist() == [5, 1200, 7]


@pytest.mark.parametrize(
    ("options", "fix"),
    [
        (dict(absent="none"), "absent='zero' or absent='unknown'"),
        (dict(year=16), "four digits"),
        (dict(separator=";;"), "one character"),
        (dict(encoding="klingon"), "Unknown encoding"),
        (dict(encoding="ascii"), "not valid ascii"),
        (dict(rolling=0), "rolling"),
        (dict(rolling=7, cumulative=True), "only for sums"),
        (dict(where="region=x"), "maps columns to values"),
        (dict(sheet="A"), "no sheets"),
        (dict(column="caes"), "Did you mean 'cases'"),
        (dict(column="date"), "holds times"),
        (dict(line_list=True, cumulative=True), "Leave out cumulative=True"),
    ],
)
def test_a_wrong_option_names_its_mend(refusal, options, fix):
    assert fix in refusal(CLEAN, **options)


def test_lines_are_still_counted_deep_in_a_long_file(refusal):
    rows = [f"{day},5,\n" for day in range(9000)]
    rows[300], rows[8500] = '300,5,"two\nlines"\n', "8500,q,\n"
    assert "'q' (line 8503" in refusal("day,cases,note\n" + "".join(rows))


def test_thousands_that_a_spreadsheet_made_into_fractions_give_a_warning(parse):
    content = column(757, 984, "1.01", "1.336")
    assert "'1.336' (line 5, column 'cases') was read as 1.336" in parse(content).warned
    assert parse(content, decimal="point").warned == ""
