"""Titles, totals, groups, and long, wide and one-row-a-case tables."""

import pytest

BODY = "2020-03-13,5\n2020-03-14,9\n2020-03-15,7\n"
CLEAN = "date,cases\n" + BODY
DAYS = ["2020-03-13", "2020-03-14", "2020-03-15"]
LONG = "date,state,cases\n" + "".join(
    f"{day},{state},{count + step}\n"
    for step, day in enumerate(DAYS)
    for state, count in (("SP", 10), ("MG", 1))
)
WIDE = "state,2020-03-13,2020-03-14,2020-03-15\nSP,10,11,12\nMG,1,2,3\n"


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        "Weekly report\n\n" + CLEAN,
        "Cases by date, all ages, 2020\n" + CLEAN,
        "Exported,2021-01-05\nYear,2020\nSource,Ministry\n\n" + CLEAN,
        "Period,2020-03-13,2020-03-15\n" + CLEAN,
        "2021-01-05\n" + CLEAN,
        "# made by hand\n# on 5 January 2021\n" + CLEAN,
        "date,cases\n(ISO),(people)\n" + BODY,
        "When,How many\ndate,cases\n" + BODY,
        "date,cases\nTotal,21\n" + BODY,
        CLEAN + "Grand Total,21\n",
        CLEAN + "TOTAL GERAL:,21\n\nFonte: Sinan, atualizado em 05/01/2021\n* provisional\n",
        CLEAN + ",21\n",
        CLEAN + "Updated 5 January 2021\n",
        CLEAN.replace("2020-03-15", "date,cases\n2020-03-15"),
        "date,cases\n2020-03-15,7\n2020-03-14,9\n2020-03-13,5\n",
        "cases,date\n9,2020-03-14\n7,2020-03-15\n5,2020-03-13\n21,Total\n",
        ",date,cases\n0,2020-03-13,5\n1,2020-03-14,9\n2,2020-03-15,7\n",
        ",,\n,date,cases\n,2020-03-13,5\n,2020-03-14,9\n,2020-03-15,7\n",
        "day,date,weekday,week,population,n\n1,2020-03-13,Fri,11,90,5\n2,2020-03-14,Sat,11,90,9\n"
        "3,2020-03-15,Sun,11,90,7\n",
        "date,2020-03-13,2020-03-14,2020-03-15\ncases,5,9,7\n",
        "2020-03-13,2020-03-14,2020-03-15\n5,9,7\n",
        "Report\nplace,15/03/2020,14/03/2020,13/03/2020,Total\nA,7,9,5,21\nSource: a survey\n",
    ],
)
def test_every_layout_gives_the_clean_reading(parse, content):
    cases = parse(content)
    assert (cases.days, cases.values, cases.warned, cases.name in ("cases", "n")) == (
        DAYS, [5, 9, 7], "", True
    )  # fmt: skip


def test_the_notes_say_what_was_left_out(parse):
    said = parse("Report\n" + CLEAN + "Total,21\nSource: a survey\n").said
    for part in "'Report' (line 1)", "'Total 21' (line 6)", "'Source: a survey' (line 7)":
        assert part in said


def test_a_total_that_disagrees_gives_a_warning(parse):
    assert "add up to 21, but the total on line 5" in parse(CLEAN + "Total,30\n").warned


def test_counts_with_no_date_are_reported(parse):
    cases = parse(CLEAN + "Unknown,4\n,2\nTotal,27\n")
    assert cases.values == [5, 9, 7]
    assert cases.warned.startswith("Left out 6 with no time")
    assert "add up" not in cases.warned


def test_a_number_under_the_table_is_left_out_aloud(parse):
    cases = parse(CLEAN + "Mean,7\n")
    assert (cases.values, "'Mean 7' (line 5)" in cases.warned) == ([5, 9, 7], True)


def test_which_column_is_asked(parse, refusal):
    content = "date,Casos,Óbitos\n2020-03-13,5,1\n2020-03-14,9,0\n"
    assert "'Casos', 'Óbitos'. Choose one with `column`" in refusal(content)
    assert parse(content, column="obitos").values == [1, 0]
    assert parse(content, by="columns").groups == ("Casos", "Óbitos")


def test_columns_may_be_named_by_numbers(parse):
    assert parse("date,2019,2020\n2020-03-13,5,1\n2020-03-14,9,0\n", column="2020").values == [1, 0]
    assert parse("day,1,2,3,4\n1,5,6,7,9\n2,4,0,1,1\n", column="4").values == [9, 1]
    assert parse("2020-03-13,5,1\n2020-03-14,9,0\n", column="3").values == [1, 0]


def test_twin_columns_take_the_names_of_their_groups(parse, refusal):
    content = "date,cases,cases\n2020-03-13,5,1\n2020-03-14,9,0\n"
    assert "'cases (2)', 'cases (3)'" in refusal(content, column="cases")
    assert parse(",North,South\n" + content, column="south cases").values == [1, 0]


def test_a_single_column_is_consecutive_days(parse, refusal):
    for content in "cases\n5\n9\n7\n", "5\n9\n7\n", "cases\n5\n9\n7\nTotal\n":
        cases = parse(content)
        assert (cases.times.tolist(), cases.values) == ([0, 1, 2], [5, 9, 7])
    assert parse("cases\n1\n2\n3\n4\n").values == [1, 2, 3, 4]
    assert "absent=" in refusal("cases\n5\n\n7\n")
    assert parse("cases\n5\n\n7\n", absent="unknown").values == [5, None, 7]


def test_times_in_an_unknown_spelling_are_not_taken_for_consecutive_days(refusal):
    assert "No column of times" in refusal("quand,cas\n1 févr 2020,5\n9 févr 2020,6\n")


@pytest.mark.parametrize("content", [LONG, WIDE])
def test_groups_can_be_split_chosen_or_summed(parse, refusal, content):
    split = parse(content, by="STATE")
    assert (split.groups, split.values) == (("MG", "SP"), [1, 2, 3, 10, 11, 12])
    assert parse(content, where={"state": "mg"}).values == [1, 2, 3]
    assert parse(content, sum_rows=True).values == [11, 13, 15]
    assert parse(content, where={"state": ["MG", "SP"]}, sum_rows=True).values == [11, 13, 15]
    for fix in "by='state'", "where={'state': 'SP'}", "sum_rows=True":
        assert fix in refusal(content)
    assert "Choose from: 'SP', 'MG'" in refusal(content, where={"state": "RJ"})


@pytest.mark.parametrize(
    "content",
    [
        LONG + "2020-03-13,TOTAL,11\n2020-03-14,TOTAL,13\n2020-03-15,TOTAL,15\n",
        WIDE + "Total,11,13,15\n",
    ],
)
def test_a_row_of_totals_is_never_counted_with_its_parts(parse, content):
    assert parse(content, by="state").groups == ("MG", "SP")
    for options in {}, dict(sum_rows=True), dict(where={"state": "total"}):
        cases = parse(content, **options)
        assert (cases.values, cases.warned) == ([11, 13, 15], "")
    assert "come to 40, but the other rows to 39" in parse(content.replace(",15\n", ",16\n")).warned


def test_subtotals_serve_for_their_groups(parse):
    content = "day,state,sex,cases\n1,A,F,1\n1,A,M,2\n1,A,Total,3\n1,B,F,4\n1,B,M,5\n1,B,Total,9\n"
    assert parse(content, by="state").values == [3, 9]
    assert parse(content, sum_rows=True).values == [12]
    assert parse(content, by="sex", sum_rows=True).values == [5, 7]


def test_a_remark_that_says_total_drops_no_row(parse):
    content = LONG.replace("cases\n", "cases,remark\n").replace("MG,2", "MG,2,revised total")
    assert parse(content, by="state").values == [1, 2, 3, 10, 11, 12]


def test_a_repeated_row_is_refused(refusal):
    assert "2020-03-14 (line 3, line 5)" in refusal(CLEAN + "2020-03-14,9\n")
    assert "remove the repeat" in refusal(WIDE + "MG,1,2,3\n", by="state")


def test_wide_rows_of_one_group_are_summed_aloud(parse):
    content = "part,country,Lat,3/13/20,3/14/20\nN,A,1.5,1,2\nS,A,2.5,10,20\n,B,3.5,5,6\n"
    cases = parse(content, by="country")
    assert cases.values == [11, 22, 5, 6]
    assert "differ in 'part'" in cases.warned


def test_a_sum_with_an_unknown_part_is_unknown(parse):
    assert parse(LONG.replace("MG,2", "MG,NA"), sum_rows=True).values == [11, None, 15]


def test_group_names_stay_text_and_sort_by_their_numbers(parse):
    content = "day,place,cases\n1,NA,1\n1,010,2\n1,9,3\n1,,4\n"
    assert parse(content, by="place").groups == ("(blank)", "9", "010", "NA")


def test_a_group_that_starts_late_is_unknown_before(parse):
    content = LONG.replace("2020-03-13,MG,1\n", "")
    assert parse(content, by="state").values[:3] == [None, 2, 3]
    assert parse(content, by="state", absent="zero").values[:3] == [0, 2, 3]


def test_dashes_are_zeros_where_totals_agree_and_no_zero_is_written(parse, refusal):
    content = (
        "Casos por semana epidemiológica\nPeríodo:2016\n"
        "Município;Em Branco/ign;Semana 01;Semana 02;Total\nA;1;-;4;5\nB;-;2;-;2\nTotal;1;2;4;7\n"
    )
    cases = parse(content.encode("latin-1"), by="municipio")
    assert (cases.days, cases.values) == (["2016-01-03", "2016-01-10"], [0, 4, 2, 0])
    assert "Left out 1 with no time" in cases.warned
    assert "could be zero" in refusal(content.replace("B;-;2;-", "B;-;2;0"))


def test_wide_headings_may_be_day_or_week_numbers(parse):
    content = "place,1,2,3,4\nA,5,9,7,1\n"
    assert parse(content).times.tolist() == [1, 2, 3, 4]
    assert parse(content, weeks="iso", year=2020).days[0] == "2019-12-30"


def test_a_table_on_its_side_has_rows_for_columns(parse):
    assert parse(WIDE.replace("MG", "Deaths"), column="deaths").values == [1, 2, 3]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2020-03-14", "2020-03-41", "'2020-03-41' (column 3)"),
        ("2020-03-14", "Saturday", "'Saturday' (column 3)"),
        ("2020-03-15", "2020-003-15", "'2020-003-15' (column 4)"),
        ("2020-03-14", "13 Mar 2020", "Two columns are headed 2020-03-13"),
        (",11,", ",many,", "'many' (line 2, column '2020-03-14')"),
    ],
)
def test_a_faulty_wide_table_is_refused(refusal, old, new, cause):
    assert cause in refusal(WIDE.replace(old, new), by="state")


CASES = "id,onset,age,sex\n1,2020-03-15,30,F\n2,2020-03-13,41,M\n3,2020-03-13,8,F\n4,,70,M\n"


def test_a_list_of_cases_is_counted_by_day(parse):
    cases = parse(CASES + "Source: a survey\n", line_list=True)
    assert (cases.days, cases.values) == (DAYS, [2, 0, 1])
    assert "Left out 1 case with no time" in cases.warned
    assert parse(CASES, line_list=True, by="sex").values == [1, 0, 1, 1, 0, 0]


def test_a_list_of_cases_is_recognised_aloud(parse):
    for content in CASES, "onset\n2020-03-15\n2020-03-13\n2020-03-13\n":
        cases = parse(content)
        assert (cases.values, "line_list=True" in cases.warned) == ([2, 0, 1], True)


def test_date_numbers_in_a_list_of_cases_are_not_counts(parse):
    cases = parse("id,onset,age\nA1,43903,30\nA2,43905,8\nA3,43903,41\nA4,43904,2\n")
    assert (cases.days, cases.values) == (DAYS, [2, 1, 1])


def test_a_table_that_lost_its_counts_is_not_a_list_of_cases(refusal):
    assert "No column seems" in refusal("date,state\n2020-03-13,A\n2020-03-13,B\n")


def test_which_of_a_cases_dates_is_asked(parse, refusal):
    content = "onset,death\n2020-03-13,2020-03-20\n2020-03-13,\n2020-03-14,2020-03-18\n"
    assert "'onset', 'death'. Choose one with `date_column`" in refusal(content, line_list=True)
    assert parse(content, line_list=True, date_column="onset").values == [2, 1]
    assert parse(content, line_list=True, column="death").values == [1, 0, 1]


def series(name, values):
    return f"day,{name}\n" + "".join(f"{i},{value}\n" for i, value in enumerate(values))


@pytest.mark.parametrize(
    ("name", "values", "cumulative"),
    [
        ("cum_cases", [1, 3, 3], True),
        ("casosAcumulado", [1, 3, 3], True),
        ("cum_cases", [5, 1, 4, 2], None),
        ("total_cases", range(1, 40, 2), True),
        ("total_cases", range(1, 28, 2), None),
        ("total_cases", [5, 1, 4, 2], False),
        ("cases", range(1, 40, 2), None),
        ("cases", [*range(1, 400, 20), *[382] * 8], True),
        ("cases", range(1, 400, 2), True),
        ("cases", [1, 2, 4, 8], False),
    ],
)
def test_running_totals_are_certain_or_asked_about(parse, refusal, name, values, cumulative):
    if cumulative is None:
        assert "cumulative=True" in refusal(series(name, values))
    else:
        cases = parse(series(name, values))
        assert (cases.cumulative, cases.warned) == (cumulative, "")
    for given in True, False:
        cases = parse(series(name, values), cumulative=given)
        assert (cases.cumulative, cases.warned) == (given, "")


def test_no_new_cases_repeats_a_running_total(parse):
    content = "day,cum\n1,-\n2,5\n4,-\n5,8\n"
    assert parse(content, absent="zero").values == [0, 5, 5, 5, 8]
    assert parse("day,cum\n1,5\n3,8\n4,9\n").values == [5, None, 8, 9]


def test_a_sum_of_running_totals_that_loses_a_part_gives_a_warning(parse):
    content = LONG.replace("2020-03-14,MG,2\n", "")
    assert "from 2020-03-14, some" in parse(content, cumulative=True, sum_rows=True).warned


@pytest.mark.parametrize("name", ["SE", "ID", "age 0-9"])
def test_a_column_of_counts_is_not_passed_over_for_its_name(parse, refusal, name):
    content = f"date,{name},BA\n2020-03-13,4,1\n2020-03-14,9,2\n2020-03-15,2,2\n"
    assert f"'{name}', 'BA'. Choose one" in refusal(content)
    assert parse(content, by="columns").groups == (name, "BA")


@pytest.mark.parametrize("cell", ["<5", ""])
def test_a_spoilt_column_of_cases_is_not_passed_over_for_another(refusal, cell):
    content = f"date,cases,beds\n2020-03-13,{cell},10\n2020-03-14,{cell},12\n"
    assert "'cases', 'beds'. Choose one" in refusal(content)


def test_a_place_named_like_a_sum_is_only_a_total_if_it_adds_up(parse):
    content = "day,place,cases\n1,Soma,4\n1,Izmir,1\n1,Bursa,2\n"
    kept = parse(content, by="place")
    assert (kept.values, "ordinary rows" in kept.warned) == ([2, 1, 4], True)
    assert parse(content.replace("4", "3"), by="place").groups == ("Bursa", "Izmir")


def test_subtotals_between_the_rows_are_left_out(parse):
    content = CLEAN.replace("2020-03-15", "Week 1 total,14\n2020-03-15") + "Week 2 total,7\n"
    cases = parse(content)
    assert (cases.values, cases.warned) == ([5, 9, 7], "")


def test_a_second_table_is_not_joined_to_the_first(refusal):
    assert "starts on line 6" in refusal(CLEAN + "\ndate,deaths\n2020-03-16,1\n")


def test_a_header_shows_that_a_space_is_no_thousands_mark(parse):
    assert parse("day cases\n10 100\n11 200\n12 300\n").values == [100, 200, 300]


def test_a_year_in_a_title_is_only_trusted_as_the_period(parse):
    content = "epiweek,cases\n1,4\n2,5\n"
    assert "2021 is from the title" in parse("Exported 2021\n" + content).warned
    cases = parse("Exported 2022-01-03\nYear: 2021\n" + content)
    assert (cases.days[0], cases.warned) == ("2021-01-03", "")
    assert parse("Período:2020-2021\n" + content).times.tolist() == [7, 14]
