import subprocess
import sys

import pytest

import jaxepi
from jaxepi.cli.options.files import FileOptions, population_from

LONG = "Report\ndate,state,cases\n2020-03-01,A,5\n2020-03-02,A,9\n2020-03-01,B,1\n2020-03-02,B,2\n"


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "counts.csv").write_text(text)
        return path

    return write


def values(found, key="value"):
    return [row[key] for row in found["table"]]


def test_people_see_the_counts_and_what_was_left_out(cli, file):
    outcome = cli("read --by state", file(LONG))
    assert "2 days from 2020-03-01 to 2020-03-02, 2 groups, total 17" in outcome.out
    assert "Left out above the header: 'Report' (line 1)" in outcome.out


def test_json_has_a_table_for_each_group_and_the_settings(cli, file):
    found = cli("read --by state --json", path := file(LONG)).json()
    assert found["groups"]["B"]["table"][1] == dict(date="2020-03-02", value=2)
    assert found["settings"] == dict(file=str(path), by="state", cumulative=False)


def test_where_may_be_repeated(cli, file):
    found = cli("read --json --where state=A --where state=b --sum-rows", file(LONG)).json()
    assert values(found) == [6, 11]


def test_running_totals_come_with_their_new_counts(cli, file):
    found = cli("read --json --cumulative", file("day,n\n1,2\n2,7\n3,6\n")).json()
    assert (values(found, "time"), values(found)) == ([1, 2, 3], [2, 7, 6])
    assert values(found, "new") == [2, 4, 0]
    assert "falls once" in found["warnings"][0]


def test_absent_days_are_shown_here_but_stop_an_estimate(cli, file):
    path = file("day,n\n1,2\n2,7\n4,6\n")
    found = cli("read --json", path).json()
    assert values(found) == [2, 7, None, 6]
    assert "--absent zero or --absent unknown" in found["warnings"][0]
    with pytest.raises(jaxepi.InputError, match="--absent zero or --absent unknown"):
        FileOptions(path).read()


@pytest.mark.parametrize(
    ("text", "flags", "expected"),
    [
        ("date,n\n01/02/2020,4\n02/02/2020,5\n", "--date-order dmy", [4, 5]),
        ("day;n\n1;1.200\n2;5\n", "--decimal comma", [1200, 5]),
        ("day,a,b\n1,1,2\n2,3,4\n", "--column b", [2, 4]),
        ("year,week,n\n2020,1,4\n2020,2,5\n", "--weeks epi", [4, 5]),
        ("date,n\n1 Mar,4\n2 Mar,5\n", "--year 2020", [4, 5]),
        ("day,weight\n1,60\n1,70\n2,80\n", "--line-list", [2, 1]),
        (LONG, "--where state=A", [5, 9]),
    ],
)
def test_a_refusal_names_the_flag_that_settles_it(cli, file, text, flags, expected):
    outcome = cli("read", path := file(text))
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert flags.split()[0] in outcome.err
    assert values(cli("read --json", flags, path).json()) == expected


def test_where_without_a_value_is_refused(cli, file):
    assert "COLUMN=VALUE" in cli("read --where state", file(LONG)).err


def test_a_data_sets_name_serves_for_a_file(cli):
    assert sum(values(cli("read smallpox_kosovo_1972 --json").json())) == 124
    assert "--by is for files" in cli("read smallpox_kosovo_1972 --by state").err


@pytest.mark.parametrize(("name", "flags"), [("clean.csv", "--by group"), ("clean.nc", "")])
def test_what_is_saved_reads_back(cli, file, tmp_path, name, flags):
    first = cli("read --by state --json --out", tmp_path / name, file(LONG)).json()
    again = cli("read --json", flags, tmp_path / name).json()
    assert again["groups"]["A"]["table"] == first["groups"]["A"]["table"]


def test_a_files_text_cannot_command_the_terminal_or_the_page(cli, file, tmp_path):
    path = file(LONG.replace(",B,", ",\x1b[2J<script>$\\x$,"))
    outcome = cli("read --by state --report", page := tmp_path / "page.html", path)
    assert (outcome.status, "\x1b" in outcome.out + outcome.err) == (0, False)
    assert "&lt;script&gt;" in page.read_text()


def test_two_date_columns_of_a_list_of_cases_share_their_times(file):
    path = file("onset,death\n2020-03-01,2020-03-04\n2020-03-02,2020-03-03\n")
    onsets, deaths = FileOptions(path, line_list=True).read_together("onset", "death")
    assert (onsets.counts.tolist(), deaths.counts.tolist()) == ([1, 1, 0, 0], [0, 0, 1, 1])


def test_a_pipe_is_read_without_loading_jax():
    script = (
        "import atexit, sys; from jaxepi.cli.app import main; "
        "atexit.register(lambda: print('jax' in sys.modules)); main(['read', '/dev/stdin'])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], input="cases\n5\n9\n", capture_output=True, text=True
    )
    assert ("total 14" in done.stdout, done.stdout.split()[-1]) == (True, "False")


def test_a_code_is_not_taken_from_another_column_of_the_populations(tmp_path):
    text = "threshold,location,name,population\n22,11,Hill,700\n44,22,Vale,1400\n12,33,Port,90\n"
    (path := tmp_path / "locations.csv").write_text(text)
    cases = jaxepi.Cases([[1], [2], [3]], groups=["11", "22", "Port"])
    sizes = population_from(str(path), FileOptions(path), cases)
    assert sizes == {"11": 700, "22": 1400, "Port": 90}


def populations_in(folder, text, **options):
    (path := folder / "people.csv").write_text(text, "utf-8")
    cases = jaxepi.Cases([[1], [2]], groups=["north", "south"])
    return population_from(str(path), FileOptions(path, **options), cases)


@pytest.mark.parametrize(
    "text",
    [
        "north,50000\nsouth,612345\n",
        "name,pop_density,population\nnorth,5.5,50000\nsouth,7,612345\n",
        "Name;Einwohner;Fläche\nnorth;50000;12\nsouth;612345;33\n",
        "name;people\nnorth;50 000\nsouth;612 345\n",
        "name;people\nnorth;50.000\nsouth;612.345\nTotal;1.662.345\n",
        "Census\n\nname,Population (2020),year\nnorth,50000,2020\nsouth,612345,2020\nSource: x\n",
    ],
)
def test_populations_are_read_however_their_file_was_saved(tmp_path, text):
    assert populations_in(tmp_path, text) == dict(north=50_000, south=612_345)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,residents,year\nnorth,50000,2020\nsouth,612345,2020\n", "Head that column"),
        ("name,pop2010,pop2020\nnorth,40,50\nsouth,60,70\n", "Head that column"),
        ("name,population\nnorth,\nsouth,70\n", "'north' one population"),
        ("name,population\neast,70\n", "No row names a group"),
    ],
)
def test_doubtful_populations_are_refused(tmp_path, text, message):
    with pytest.raises(jaxepi.InputError, match=f"people.csv: .*{message}"):
        populations_in(tmp_path, text)


@pytest.mark.parametrize(("mark", "decimal"), [(".", "comma"), (",", "point")])
def test_a_population_of_fifty_thousand_is_not_taken_for_fifty(tmp_path, mark, decimal):
    text = f"name\tpopulation\nnorth\t50{mark}000\nsouth\t612{mark}345\n"
    with pytest.raises(jaxepi.InputError, match="--decimal"):
        populations_in(tmp_path, text)
    assert populations_in(tmp_path, text, decimal=decimal) == dict(north=50_000, south=612_345)
