"""The kinds of workbook that are read whole: xls and ods."""

import zipfile

import pytest

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.columns import read_columns
from slurryd.daemon.files.quantities import FLOW, SOLIDS
from tests.daemon.files.test_table import rows_in
from tests.daemon.tools.replay.test_exports import readings
from tests.daemon.tools.workbench.kit import ROOT

XLS = ROOT / "tests/cases/history.xls"
SPACES = " ".join(
    f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
    for name in ("office", "table", "text")
)


def cell(kind, value, more=""):
    key = {"float": "value"}.get(kind, f"{kind}-value")
    return f'<table:table-cell {more} office:value-type="{kind}" office:{key}="{value}"/>'


def ods(path, *rows, more=""):
    body = "".join(f"<table:table-row {more}>{''.join(row)}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {SPACES}><office:body><office:spreadsheet>"
            f'<table:table table:name="Data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return path


def test_an_xls_history_with_a_hidden_sheet_and_percentages():
    assert rows_in(XLS)[1] == (4, ["", "2024-01-20 00:01:00", "62.125", "0.37"])
    with pytest.raises(InputError, match="may be in fraction"):
        readings(XLS)
    found = readings(XLS, columns=["solids=solids_pct (fraction)"])
    assert (found["dt"], found["solids_pct"]) == ([60] * 12, [37] * 12)
    with pytest.raises(InputError, match="solids_pct is never above 1"):
        read_columns(XLS, (FLOW, SOLIDS))


def test_an_ods_history(tmp_path):
    rows = (
        [cell("date", "2024-01-20"), cell("time", f"PT10H0{i}M00S"), cell("float", 61.125 + i)]
        for i in range(2)
    )
    path = ods(tmp_path / "a.ods", [cell("string", h) for h in ("Date", "Time", "flow")], *rows)
    assert readings(path) == {"dt": [60, 60], "flow_m3h": [61.125, 62.125]}


def test_a_small_workbook_that_asks_for_billions_of_cells_is_refused(tmp_path):
    wide = cell("float", 1, 'table:number-columns-repeated="16000"')
    path = ods(tmp_path / "a.ods", [wide], more='table:number-rows-repeated="1000000"')
    with pytest.raises(InputError, match="more than the limit"):
        rows_in(path)
