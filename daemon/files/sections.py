"""The tables of a laboratory file. An instrument saves one for each step of its test."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.blocks import MAX_ROWS
from slurryd.daemon.files.headings import fold
from slurryd.daemon.files.layout import (
    UNITS_WITHIN,
    Layout,
    Recognise,
    find_separator,
    is_data,
    layout_at,
    split_head,
)
from slurryd.daemon.files.numbers import is_missing, is_number
from slurryd.daemon.files.rows import MAX_LINE_CHARS, SPACES, Row, text_rows
from slurryd.daemon.files.table import Dialect, Table, open_source, top_lines
from slurryd.daemon.files.text import Lines

_MOST_LINES = 2 * MAX_ROWS
"""Leaves room for the blank rows and preambles among the readings."""
_MOST_CELLS = 2_000_000
"""Blank cells take little or no room in a file, so its size does not limit them."""
_MOST_WORDS = 20_000
"""Different cells that are tried as headings. Each try is slow."""
_NAMING_KEYS = {
    **dict.fromkeys(("test", "versuch", "samplename", "name"), "test"),
    **dict.fromkeys(("result", "resultat", "resultado", "ergebnis", "stepname"), "step"),
}


class Sheet(NamedTuple):
    name: str
    """Blank for a text file."""
    rows: list[Row]
    """Blank ones too, so that row i is on line i + 1."""
    lines: Sequence[str] = ()
    separator: str | None = None
    hides_per_cent: bool = False


class _Section(NamedTuple):
    sheet: Sheet
    layout: Layout
    last_line: int
    names: dict[str, str]
    """What the rows above it call it."""


def sheets_of(
    path: Path, recognise: Recognise, dialect: Dialect, max_bytes: int, notes: list[str]
) -> Iterator[list[Sheet]]:
    """A workbook's sheets; or a text file split at each separator, the likeliest first."""
    too_long = InputError(f"{path}: more than the limit of {MAX_ROWS:,} rows")
    with open_source(path, max_bytes) as (file, book):
        if book:
            sheets, rows, cells = [], 0, 0
            for name in book.chosen(dialect.sheet):
                sheets.append(Sheet(name, [], hides_per_cent=book.hides_per_cent))
                for row in book.rows(name):
                    rows, cells = rows + bool(row.cells), cells + len(row.cells) + 1
                    if rows > _MOST_LINES or cells > _MOST_CELLS:
                        raise InputError(f"{too_long} or {_MOST_CELLS:,} cells")
                    sheets[-1].rows.append(row)
        else:
            source = Lines(path, file, MAX_LINE_CHARS, dialect.encoding)
            lines = list(islice(source, _MOST_LINES + 1))
            notes += source.notes
    if book:
        yield sheets
        return
    if len(lines) > _MOST_LINES:
        raise too_long
    likely = find_separator(top_lines(iter(lines)), recognise)
    for separator in dict.fromkeys((likely, "\t", ";", ",")):
        if (
            separator == likely != SPACES
            and sum(line.count(likely) for line in lines) > _MOST_CELLS
        ):
            raise InputError(f"{too_long} or {_MOST_CELLS:,} cells")
        if any(separator in line for line in lines):
            yield [Sheet("", split_head(lines, separator), lines, separator)]


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _is_remark(row: Row) -> bool:
    """Blank, a title, or a key with its value."""
    filled = _filled(row)
    return len(filled) < 2 or filled[0].endswith(":")


def _is_reading(row: Row) -> bool:
    return (
        not _is_remark(row) and sum(cell[:1].isdigit() or is_number(cell) for cell in row.cells) > 1
    )


def _headers(sheet: Sheet, recognise: Recognise) -> Iterator[Layout]:
    """Of every table. One that `recognise` does not know must stand apart from the rows above."""
    rows = [row for row in sheet.rows if row.cells]
    body_line = 0
    for i, row in enumerate(rows):
        filled = _filled(row)
        if row.line < body_line or len(filled) < 2 or any(map(is_number, dict.fromkeys(filled))):
            continue
        known = sum(map(recognise, set(filled)))
        apart = body_line and _is_remark(sheet.rows[row.line - 2])
        near = rows[i + 1 : i + 2 + UNITS_WITHIN] if known > 1 or apart else []
        if (below := next(filter(is_data, near), None)) is None:
            continue
        other = apart and _is_reading(below) and len(filled) >= len(_filled(below))
        if known > 1 or (other and not any(map(is_missing, filled))):
            layout = layout_at(rows, i, known)
            # A row of text between known headings and their readings is no table of its own.
            body_line = max(layout.body_line, below.line if known > 1 else 0)
            yield layout


def _last_line(rows: Sequence[Row], layout: Layout, next_line: int) -> int:
    """Where a table ends, and the preamble of the next begins."""
    body = range(layout.body_line, next_line)
    last = next((line for line in reversed(body) if _is_reading(rows[line - 1])), body.start - 1)
    while last + 1 < next_line and not _is_remark(rows[last]):
        last += 1
    return last


def _names(preamble: Iterable[Row]) -> Iterator[tuple[str, str]]:
    for key, value, *_ in (cells for row in preamble if len(cells := _filled(row)) > 1):
        if kind := _NAMING_KEYS.get(fold(key)):
            yield kind, value
        elif fold(key).startswith(("interval", "abschnitt")) and value.isdecimal():
            yield "interval", f"interval {value}"


def _sections(sheet: Sheet, recognise: Recognise) -> Iterator[_Section]:
    names = {"sheet": sheet.name, "test": "", "step": "", "interval": ""}
    last = 0
    for layout, after in pairwise([*_headers(sheet, recognise), None]):
        assert layout and layout.header
        names |= _names(sheet.rows[last : layout.header.line - 1])
        last = len(sheet.rows)
        if after and after.header:
            last = _last_line(sheet.rows, layout, after.header.line)
        title = "" if layout.title[:1] == "[" or layout.title == sheet.name else layout.title
        yield _Section(sheet, layout, last, names | {"title": title})


def _tables(path: Path, found: list[_Section], decimal: str | None) -> Iterator[Table]:
    varying = [key for key in found[0].names if len({each.names[key] for each in found}) > 1]
    readings = chain.from_iterable(
        s.sheet.rows[s.layout.body_line - 1 : s.last_line] for s in found
    )
    first: Table | None = None
    for sheet, layout, last, names in found:
        assert layout.header
        span = slice(layout.body_line - 1, last)
        body: Iterator[Row] = iter(sheet.rows[span])
        if sheet.separator:
            body = text_rows(path, iter(sheet.lines[span]), sheet.separator, layout.body_line)
        title = " ".join(names[key] for key in varying if names[key])
        layout = layout._replace(title=title or (f"from line {layout.body_line}" if first else ""))
        table = Table(path, layout, readings, body, sheet.separator, decimal, beside=first)
        table.sheet = sheet.name if "sheet" in varying else ""
        table.hides_per_cent = sheet.hides_per_cent
        first = first or table
        yield table


def read_sections(
    path: Path, recognise: Recognise, dialect: Dialect, max_bytes: int
) -> list[Table]:
    """Empty if no row has two headings that `recognise` knows. The tables share their notes."""
    notes: list[str] = []

    @cache
    def known(cell: str) -> bool:
        if known.cache_info().currsize > _MOST_WORDS:
            raise InputError(f"{path}: more than the limit of {_MOST_WORDS:,} headings")
        return recognise(cell)

    for sheets in sheets_of(path, known, dialect, max_bytes, notes):
        if found := [section for sheet in sheets for section in _sections(sheet, known)]:
            tables = list(_tables(path, found, dialect.decimal))
            tables[0].notes += notes
            return tables
    return []
