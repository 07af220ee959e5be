import datetime
import zipfile

import openpyxl
import pytest

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.table import Dialect, open_table
from tests.daemon.tools.workbench.kit import write


def rows_in(path, **options):
    with open_table(path, **options) as table:
        return [(row.line, row.cells) for row in table]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_trend_export_with_unknown_headings(tmp_path):
    text = (
        "Trend export\nServer;SCADA1\n\nTime;FT101;ST101\n;m³/h;rpm\n"
        "24/01/2014 10:00;Bad;Bad\n\n24/01/2014 10:01;64,5\n24/01/2014 10:02;1.064,5;1130\n"
    )
    with open_table(write(tmp_path / "a.csv", text, "utf-16")) as table:
        assert (table.header_line, table.headings) == (4, ["Time", "FT101", "ST101"])
        assert table.units == ["", "m³/h", "rpm"]
        rows = list(table)
        assert [row.line for row in rows] == [6, 8, 9]
        assert rows[0].cells == ["24/01/2014 10:00", "Bad", "Bad"]
        assert [[table.number(c) for c in row.cells[1:]] for row in rows[1:]] == [
            [64.5, None],
            [1064.5, 1130],
        ]


def test_rows_come_before_the_file_is_read_and_progress_follows_them(tmp_path):
    path = write(tmp_path / "a.csv", "a,b\n" + "1234.5,6789.5\n" * 20_000)
    with open_table(path) as table:
        progress = [table.progress for _ in table]
    assert progress == sorted(progress)
    assert progress[0] < 0.1
    assert progress[10_000] == pytest.approx(0.5, abs=0.05)
    assert progress[-1] == 1


def test_line_numbers_survive_a_line_break_in_a_cell(tmp_path):
    path = write(tmp_path / "a.csv", 'a,b,note\n1,2,"two\nlines, here"\n3,4,5" pipe\n')
    assert rows_in(path) == [(2, ["1", "2", "two\nlines, here"]), (4, ["3", "4", '5" pipe'])]


def test_exports_joined_end_to_end(tmp_path):
    path = write(tmp_path / "a.csv", "\ufeffa,b\nPa,s\n1,2\n" * 2)
    assert rows_in(path) == [(3, ["1", "2"]), (6, ["1", "2"])]


def test_a_code_page_is_noted_and_can_be_named(tmp_path):
    path = write(tmp_path / "a.csv", "name,b\nx,1\nНасос,2\n", "cp1251")
    with open_table(path) as table:
        list(table)
        assert "line 3 is not UTF-8" in table.notes[0]
    assert rows_in(path, dialect=Dialect(encoding="cp1251"))[1] == (3, ["Насос", "2"])
    for name in ("klingon", "hex"):
        with pytest.raises(InputError, match="is not an encoding"):
            rows_in(path, dialect=Dialect(encoding=name))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no table"),
        ("a,b\n1,2\n231,6,93,25\n", ":3: 4 cells .* decimal commas need semicolons"),
        ("a b c\n1 2 3\n4 5 6\n7 9\n", ":4: 2 cells .* write - for a gap"),
        ('a,b,c\nx,1,2\n"y,3,4\nz,5,6\n', ":3: a quotation mark is never closed"),
        ('a,b,c\nx,1,2\n",3,4\n",5,6\n', ":3: a stray quotation mark"),
        ("a,b\n1,2\n" + "9" * 100_001, ":3: longer than the limit"),
        ("a," * 2001 + "\n" + "1," * 2001, "more than the limit of 2,000 columns"),
    ],
    ids=range(7),
)
def test_a_damaged_file_is_refused_with_its_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        rows_in(write(tmp_path / "a.csv", text))


def test_what_is_no_table_at_all(tmp_path):
    (tmp_path / "old.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    (tmp_path / "cut.xlsx").write_bytes(b"PK\x03\x04 and no more")
    causes = {
        "old.xls": "save it as xlsx",
        "cut.xlsx": "not a readable xlsx",
        "gone": "No such",
        "": "not a regular",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            rows_in(tmp_path / name)
    with pytest.raises(InputError, match="larger than the limit of 10 bytes"):
        rows_in(tmp_path / "old.xls", max_bytes=10)


def test_a_workbook_gives_dates_numbers_and_shown_percentages(tmp_path):
    rows = [
        ["Title"],
        [],
        ["Time", "a", "b", "c"],
        [datetime.datetime(2014, 1, 24, 10), 1.234, "5,5", 0.37],
    ]
    path = workbook(tmp_path / "a.xlsx", Notes=[["by the night shift"]], Data=rows)
    book = openpyxl.load_workbook(path)
    book["Data"]["D4"].number_format = "0%"
    book.save(path)
    with open_table(path) as table:
        [row] = table
        assert (row.line, row.cells[0], table.progress) == (4, "2014-01-24 10:00:00", 1)
        assert [table.number(cell) for cell in row.cells[1:]] == [1.234, 5.5, 37]


def test_two_sheets_of_data_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", One=[["a", "b"], [1, 2]], Two=[["a", "b"], [3, 4]])
    with pytest.raises(InputError, match="One, Two each hold a table: give --sheet"):
        rows_in(path)
    assert rows_in(path, dialect=Dialect(sheet="Two")) == [(2, ["3", "4"])]
    with pytest.raises(InputError, match="no sheet 'Three'; it has One, Two"):
        rows_in(path, dialect=Dialect(sheet="Three"))


def test_a_workbook_that_unpacks_too_far_is_refused_unread(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 5_000_000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        rows_in(tmp_path / "a.xlsx")
