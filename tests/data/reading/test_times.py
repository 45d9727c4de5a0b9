import datetime

import pytest


def rows(heading, *times, title=""):
    return f"{title}{heading};cases\n" + "".join(f"{t};{i + 1}\n" for i, t in enumerate(times))


@pytest.mark.parametrize(
    "pattern",
    [
        "2020-03-{}", "2020/3/{}", "202003{}", "2020.03.{}", "2020-03-{}T23:30:00-05:00",
        "2020-03-{} 00:00:00", "{}/03/2020", "3/{}/2020", "3/{}/20", "{}.03.2020", "{}-03-2020",
        "3/{}/2020 12:00:00 AM", "{} Mar 2020", "{}-MAR-20", "{}mar2020", "March {}, 2020",
        "Friday, March {}th, 2020", "{} de março de 2020", "{}/mar/2020", "{} de marzo del 2020",
        "mar., {} mar. 2020", "{}. März 2020", "{}. Mrz 20", "sexta-feira, {} de Março de 2020",
        "2020年3月{}日", "X2020.03.{}", "2020-03-{}*", "2020-Mar-{}",
    ],
)  # fmt: skip
def test_dates_are_read_in_the_usual_spellings(parse, pattern):
    cases = parse(rows("when", *map(pattern.format, (13, 14, 15))))
    assert (cases.days, cases.warned) == (["2020-03-13", "2020-03-14", "2020-03-15"], "")


@pytest.mark.parametrize(
    "names",
    [
        "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
        "jan fev mar abr mai jun jul ago set out nov dez",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
        "ene feb mar abr may jun jul ago sept oct nov dic",
        "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
    ],
)
def test_every_month_name_is_known(parse, names):
    cases = parse(rows("data", *(f"2 {name} 2021" for name in names.split())), absent="unknown")
    found = {day: value for day, value in zip(cases.days, cases.values, strict=True) if value}
    assert found == {f"2021-{month:02}-02": month for month in range(1, 13)}


def test_day_or_month_first_is_asked_when_no_date_shows_it(parse, refusal):
    content = rows("date", "01/03/2020", "02/03/2020", "03/03/2020")
    assert "date_order='dmy' or date_order='mdy'" in refusal(content)
    assert parse(content, date_order="dmy").days[0] == "2020-03-01"
    assert parse(content, date_order="mdy", absent="unknown").days[0] == "2020-01-03"
    assert parse(content.replace("/", ".")).days[0] == "2020-03-01"


def test_a_short_year_may_come_first(parse, refusal):
    content = rows("date", "20-03-13", "20-03-14")
    assert "date_order='dmy' or date_order='ymd'" in refusal(content)
    assert parse(content, date_order="ymd").days == ["2020-03-13", "2020-03-14"]


def test_two_orders_in_one_column_are_refused(refusal):
    message = refusal(rows("date", "13/03/2020", "03/14/2020"))
    assert "(line 2) is day first" in message
    assert "(line 3) is month first" in message


def test_dates_that_a_spreadsheet_half_converted_give_a_warning(parse):
    assert "two ways" in parse(rows("date", "2020-03-12", "13/03/2020")).warned


@pytest.mark.parametrize("cell", ["2020-02-30", "2020-13-01", "2020-03-1x", "31/02/2020", "soon"])
def test_a_mistyped_date_is_refused_with_its_line(refusal, cell):
    assert f"'{cell}' (line 3" in refusal(rows("date", "2020-03-13", cell, "2020-03-15"))


@pytest.mark.parametrize("at", [0, 2])
def test_a_mistyped_first_or_last_date_is_not_taken_for_a_note(refusal, at):
    times = ["2020-03-13", "2020-03-14", "2020-03-15"]
    times[at] = "2020-003-15"
    assert f"line {at + 2}" in refusal(rows("date", *times))


def test_the_year_option_sets_the_century(parse):
    content = rows("date", "29/09/18", "30/09/18")
    assert "is 2018" in parse(content).said
    assert parse(content, year=1918).days[0] == "1918-09-29"


def test_dates_with_no_year_run_past_the_new_year(parse, refusal):
    content = rows("date", "30 Dec", "31 Dec", "1 Jan")
    assert "has no year" in refusal(content)
    assert parse(content, year=1977).days == ["1977-12-30", "1977-12-31", "1978-01-01"]
    assert parse(rows("date", "1 Jan", "31 Dec", "30 Dec"), year=1977).values == [3, 2, 1]


def test_spreadsheet_date_numbers_are_dates_with_a_warning(parse):
    cases = parse(rows("date", 43831, 43832))
    assert cases.days == ["2020-01-01", "2020-01-02"]
    assert "date numbers" in cases.warned


def test_year_month_and_day_may_have_a_column_each(parse):
    cases = parse("Ano,Mês,Dia,casos\n2020,2,29,4\n2020,3,1,5\n")
    assert (cases.days, cases.values) == (["2020-02-29", "2020-03-01"], [4, 5])


@pytest.mark.parametrize(
    ("heading", "times", "expected"),
    [
        ("day", [3, 4, 5], [3, 4, 5]),
        ("when", ["Day 1", "Day 2", "Day 3"], [1, 2, 3]),
        ("t", ["0", "0,5", "1"], [0, 0.5, 1]),
        ("x", [0, 7, 14], [0, 7, 14]),
        ("Tag", [-1, 0, 1], [-1, 0, 1]),
        ("week", [1, 2, 3], [7, 14, 21]),
    ],
)
def test_undated_times_are_in_days(parse, heading, times, expected):
    assert parse(rows(heading, *times)).times.tolist() == expected


@pytest.mark.parametrize(
    ("heading", "times", "options"),
    [
        ("week", ["2020-W52", "2020-W53", "2021-W01"], {}),
        ("KW", ["52/2020", "53/2020", "1/2021"], {}),
        ("iso_week", ["2020-52", "2020-53", "2021-01"], {}),
        ("year_week", [202052, 202053, 202101], dict(weeks="iso")),
        ("Meldewoche", [52, 53, 1], dict(year=2020)),
    ],
)
def test_iso_weeks_start_on_monday(parse, heading, times, options):
    cases = parse(rows(heading, *times), **options)
    weeks = (2020, 52), (2020, 53), (2021, 1)
    assert cases.days == [str(datetime.date.fromisocalendar(*week, 1)) for week in weeks]
    assert cases.spacing == 7


@pytest.mark.parametrize(
    "content",
    [
        rows("epiweek", 201452, 201453, 201501),
        rows("Semana epidemiológica", "52/2014", "53/2014", "01/2015"),
        rows("quando", "SE 52", "SE 53", "SE 1", title="Dengue, temporada de 2014\n"),
        "MMWR year,MMWR week,cases\n2014,52,1\n2014,53,2\n2015,1,3\n",
    ],
)
def test_epidemiological_weeks_start_on_sunday(parse, content):
    # Week 1 is the first with four days in the year, and 1 January 2015 was a Thursday.
    assert parse(content).days == ["2014-12-21", "2014-12-28", "2015-01-04"]


def test_the_kind_of_week_is_asked_when_nothing_names_it(refusal):
    assert "weeks='iso' or weeks='epi'" in refusal("year,week,cases\n2020,1,5\n2020,2,6\n")


def test_a_week_that_the_year_lacks_is_refused(refusal):
    assert "'2021-W53' (line 3" in refusal(rows("week", "2021-W52", "2021-W53", "2022-W01"))


def test_weeks_past_a_new_year_need_the_year(refusal):
    assert "`year`" in refusal(rows("week", 51, 52, 1, 2))


def test_a_week_given_by_its_two_ends_is_dated_by_the_first(parse):
    ends = (
        "end,start,cases\n2020-03-07,2020-03-01,1\n2020-03-14,2020-03-08,2\n2020-03-21,2020-03-15,3"
    )
    spans = rows(
        "week", "01/03/2020 - 07/03/2020", "08/03/2020 - 14/03/2020", "15/03/2020 - 21/03/2020"
    )
    for content in ends, spans:
        assert parse(content).days == ["2020-03-01", "2020-03-08", "2020-03-15"]


def test_an_absent_day_is_asked_about(parse, refusal):
    content = rows("date", "2020-03-01", "2020-03-02", "2020-03-05")
    message = refusal(content)
    assert "2 days (2020-03-03, 2020-03-04)" in message
    assert "absent='zero' or absent='unknown'" in message
    assert parse(content, absent="zero").values == [1, 2, 0, 0, 3]
    assert parse(content, absent="unknown").values == [1, 2, None, None, 3]


def test_an_absent_week_is_one_count(parse):
    cases = parse(rows("date", "2020-03-01", "2020-03-08", "2020-03-22"), absent="zero")
    assert (cases.spacing, cases.values) == (7, [1, 2, 0, 3])


def test_an_odd_spacing_gives_a_warning(parse):
    content = rows("date", "2020-03-01", "2020-03-03", "2020-03-05")
    assert "2 days apart" in parse(content).warned
    assert parse(content, absent="zero").values == [1, 0, 2, 0, 3]


@pytest.mark.parametrize(
    "content",
    [
        rows("year", 2018, 2019, 2020),
        "region,2017,2018,2019,2020\nA,1,2,3,4\n",
    ],
)
def test_years_are_not_taken_for_days(refusal, content):
    assert "week" in refusal(content)


def test_months_are_not_taken_for_days(parse, refusal):
    firsts = ["2020-01-01", "2020-02-01", "2020-03-01"]
    assert parse(rows("date", *firsts)).days == firsts
    assert parse(rows("date", "2020-01", "2020-02", "2020-03")).days == firsts
    assert "no year" in refusal(rows("month", "Jan", "Feb", "Mar"))
    assert "first day" in refusal(rows("date", "2020-01-31", "2020-02-29", "2020-03-31"))


def test_a_mistyped_year_is_pointed_out(parse):
    cases = parse(rows("date", "2002-03-01", "2020-03-02", "2020-03-03"), absent="zero")
    assert "between 2002-03-01 (line 2) and 2020-03-02 (line 3)" in cases.warned
