import datetime
import io
import zipfile

import openpyxl
import pytest

ROWS = [["date", "cases"], *([datetime.date(2020, 3, 1 + i), n] for i, n in enumerate([5, 9, 7]))]


def workbook(change=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if change:
        change(book)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def repacked(content, changes):
    """The workbook with some parts changed, or added."""
    with zipfile.ZipFile(io.BytesIO(content)) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name in {**parts, **changes}:
            new.writestr(name, changes.get(name, bytes)(parts.get(name, b"")))
    return saved.getvalue()


SHEET = "xl/worksheets/sheet1.xml"


def test_a_workbook_is_read_whatever_its_file_is_called(parse):
    cases = parse(workbook(A=[["Report"], [], *ROWS, ["Total", 21]]))
    assert (cases.days[0], cases.values, cases.warned) == ("2020-03-01", [5, 9, 7], "")


def test_stored_numbers_and_dates_are_never_ambiguous(parse):
    rows = [["date", "cases"], [datetime.datetime(2020, 3, 1, 18), 1.234], ["2020-03-02", "8"]]
    assert parse(workbook(A=rows)).values == [1.234, 8]


def test_dates_from_1904_are_the_same_dates(parse):
    def old_mac(book):
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904

    assert parse(workbook(old_mac, A=ROWS)).days[0] == "2020-03-01"


def test_the_one_sheet_with_a_table_is_chosen(parse):
    cases = parse(workbook(About=[["Read me"]], Data=ROWS, Spare=[]))
    assert cases.values == [5, 9, 7]
    assert "The sheet is 'Data'" in cases.said


def test_which_sheet_is_asked(parse, refusal):
    content = workbook(North=ROWS, South=ROWS[:3])
    assert "'North', 'South'. Choose one with `sheet`" in refusal(content)
    assert parse(content, sheet="south").values == [5, 9]
    assert "no sheet 'East'" in refusal(content, sheet="East")


def test_a_merged_name_holds_for_each_of_its_rows(parse):
    rows = [["place", "day", "cases"], ["A", 1, 5], [None, 2, 6], ["B", 1, 7], [None, 2, 8]]

    def merge(book):
        book["S"].merge_cells("A2:A3")
        book["S"].merge_cells("A4:A5")

    cases = parse(workbook(merge, S=rows), by="place")
    assert (cases.groups, cases.values) == (("A", "B"), [5, 6, 7, 8])


def test_a_fault_is_placed_by_the_sheets_own_row(refusal):
    assert "'q' (row 7" in refusal(workbook(A=[[], [], *ROWS, ["2020-03-04", "q"]]))


def test_a_damaged_workbook_and_a_plain_archive_are_refused(refusal):
    assert "damaged" in refusal(workbook(A=ROWS)[:900])
    assert "damaged" in refusal(repacked(workbook(A=ROWS), {SHEET: lambda xml: xml[:-150]}))
    with zipfile.ZipFile(saved := io.BytesIO(), "w") as archive:
        archive.writestr("counts.csv", "day,cases\n1,5\n")
    assert "zip archive" in refusal(saved.getvalue())


def test_a_small_workbook_that_unpacks_to_a_huge_one_is_refused(refusal):
    content = repacked(workbook(A=ROWS), {SHEET: lambda xml: xml + b" " * 51_000_000})
    assert len(content) < 100_000
    assert "unpacked workbook is too large" in refusal(content)


def test_one_far_cell_is_refused_but_far_formatting_is_not(parse, refusal):
    def with_cell(cell):
        row = b'<row r="1048576">' + cell + b"</row></sheetData>"
        return repacked(workbook(A=ROWS), {SHEET: lambda xml: xml.replace(b"</sheetData>", row)})

    assert "50,000,000 cells" in refusal(with_cell(b'<c r="XFD1048576"><v>1</v></c>'))
    assert "50,000,000 cells" in refusal(with_cell(b"<c><v>1</v></c>" * 100))
    assert parse(with_cell(b'<c r="XFD1048576" s="0"/>')).values == [5, 9, 7]


def test_one_long_text_in_many_cells_is_refused(refusal):
    row = b"<row>" + b'<c t="s"><v>0</v></c>' * 3000 + b"</row></sheetData>"
    changes = {
        SHEET: lambda xml: xml.replace(b"</sheetData>", row),
        "xl/sharedStrings.xml": lambda _: b"<sst><si><t>" + b"a" * 10**6 + b"</t></si></sst>",
    }
    assert "workbook's text is too large" in refusal(repacked(workbook(A=ROWS), changes))


@pytest.mark.parametrize("rows", [[], [["date", "cases"]]])
def test_an_empty_sheet_is_refused(refusal, rows):
    assert "exported whole" in refusal(workbook(A=rows))
