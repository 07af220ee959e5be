"""The one table reader: CSV, TSV, aligned text and workbooks, as a stream.

    with open_table(path, recognise=lambda heading: heading in wanted) as table:
        flow = table.headings.index("flow_m3h")
        for row in table:
            print(row.line, table.number(row.cells[flow]), table.progress)
        print(table.notes)

`columns.read_columns` builds on this for small files with known quantities.
"""

import os
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

from slurryd.daemon.errors import InputError
from slurryd.daemon.files.layout import Layout, Recognise, find_layout, find_separator, split_head
from slurryd.daemon.files.numbers import Numbers, is_number
from slurryd.daemon.files.rows import MAX_COLUMNS, MAX_LINE_CHARS, SPACES, Row, text_rows
from slurryd.daemon.files.text import Lines, too_large
from slurryd.daemon.files.workbook import Workbook, open_workbook

MAX_BYTES = 20_000_000_000
HEAD_ROWS = 200
"""The header must be within this many rows of the top."""
_HEAD_CHARS = 300_000


def located(path: Path, line: int | None, cause: str) -> InputError:
    return InputError(f"{path}:{line}: {cause}" if line else f"{path}: {cause}")


@dataclass(frozen=True)
class Dialect:
    """What a user may say about a file that does not say it itself."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is . or , and not {self.decimal!r}")


class Table:
    """Iterate once for the rows below the header.

    Blank rows and repeats of the header are left out. Cells are stripped text, at least one for
    each heading. A workbook's dates come as `2014-01-24 00:00:00`.
    """

    def __init__(
        self,
        path: Path,
        layout: Layout,
        head: Iterable[Row],
        body: Iterator[Row],
        separator: str | None,
        decimal: str | None,
        progress: Callable[[int], float] = lambda line: 0.0,
        beside: "Table | None" = None,
    ) -> None:
        """`beside` is another table of the same file, whose notes and decimal mark this shares."""
        if not layout.width:
            raise InputError(f"{path}: no table: the file is empty, or has only one column")
        self.path, self.title = path, layout.title
        self.sheet = ""
        """Named in messages, where several sheets are read."""
        self.hides_per_cent = False
        """Whether a cell that shows 37% comes as 0.37."""
        self.recognised = layout.recognised
        self.header_line = layout.header.line if layout.header else None
        self.headings = layout.header.cells if layout.header else [""] * layout.width
        """All blank if the file has no header."""
        self._units_row = layout.units.cells if layout.units else []
        self.units = self._padded(self._units_row)
        """From the row of units, if there is one; else blank."""
        self.notes: list[str] = beside.notes if beside else []
        """What the reader assumed. Complete once the rows are read; show it to the user."""
        self._body, self._separator, self._progress, self._line = body, separator, progress, 0
        self._check_width(Row(self.header_line or 1, self.headings))
        self._numbers: Numbers = (
            beside._numbers
            if beside
            else Numbers(
                islice(
                    (c for row in head if row.line >= layout.body_line for c in row.cells),
                    _HEAD_CHARS,
                ),
                usual="," if separator == ";" else ".",
                notes=self.notes,
                declared=decimal,
                certain=separator == ",",
            )
        )

    @property
    def progress(self) -> float:
        """The fraction of the file that has been read."""
        return min(self._progress(self._line), 1.0)

    def number(self, cell: str) -> float | None:
        """A finite number, or None for a blank, n/a or NaN. ValueError says why it is neither."""
        return self._numbers.parse(cell)

    def error(self, line: int | None, cause: str) -> InputError:
        return located(self.path, line, f"sheet {self.sheet}: {cause}" if self.sheet else cause)

    def __iter__(self) -> Iterator[Row]:
        block = 0
        for row in self._body:
            self._line = row.line
            if not row.cells or row.cells == self._units_row:
                continue
            if row.cells == self.headings:
                block += 1
                continue
            if len(row.cells) != len(self.headings):
                self._check_width(row)
            yield Row(row.line, self._padded(row.cells), block)

    def _padded(self, cells: list[str]) -> list[str]:
        return cells + [""] * (len(self.headings) - len(cells))

    def _check_width(self, row: Row) -> None:
        width, count = len(self.headings), len(row.cells)
        if count > MAX_COLUMNS:
            raise self.error(row.line, f"more than the limit of {MAX_COLUMNS:,} columns")
        # A workbook's cells cannot slip sideways, and without a header any row may be a title.
        if self._separator is None or not (self.header_line or all(map(is_number, row.cells))):
            return
        mismatch = f"{count} cells where the table has {width} columns"
        if any(map(is_number, row.cells[width:])):
            commas = "decimal commas need semicolons between the cells, or quotes"
            raise self.error(
                row.line,
                f"{mismatch}: {commas if self._separator == ',' else 'give each one a heading'}",
            )
        if self._separator == SPACES and count < width and is_number(row.cells[-1]):
            raise self.error(row.line, f"{mismatch}: with spaces between cells, write - for a gap")


def top_lines(lines: Iterator[str]) -> list[str]:
    """Those in which a header is looked for."""
    top: list[str] = []
    chars = 0
    for line in islice(lines, HEAD_ROWS):
        top.append(line)
        if (chars := chars + len(line)) > _HEAD_CHARS:
            break
    return top


def _text_table(path: Path, file: BinaryIO, recognise: Recognise, dialect: Dialect) -> Table:
    size = max(os.fstat(file.fileno()).st_size, 1)
    lines = Lines(path, file, MAX_LINE_CHARS, dialect.encoding)
    top = top_lines(lines)
    separator = find_separator(top, recognise)
    head = split_head(top, separator)
    layout = find_layout(head, recognise)

    def body() -> Iterator[Row]:
        rest = chain(top[layout.body_line - 1 :], lines)
        yield from text_rows(path, rest, separator, layout.body_line)
        table.notes += lines.notes

    table = Table(
        path, layout, head, body(), separator, dialect.decimal, lambda _: file.tell() / size
    )
    return table


def _sheet_table(path: Path, book: Workbook, recognise: Recognise, dialect: Dialect) -> Table:
    names = book.chosen(dialect.sheet)
    layouts = {n: find_layout(list(islice(book.rows(n), HEAD_ROWS)), recognise) for n in names}
    filled = [name for name in names if layouts[name].width > 1]
    tables = [name for name in filled if layouts[name].recognised > 1] or filled
    if not tables:
        raise InputError(f"{path}: no table in any sheet")
    if len(tables) > 1:
        raise InputError(f"{path}: sheets {', '.join(tables)} each hold a table: give --sheet")
    name = tables[0]
    layout, height = layouts[name], max(book.heights[name], 1)
    head = islice(book.rows(name), HEAD_ROWS)
    body = islice(book.rows(name), layout.body_line - 1, None)
    table = Table(path, layout, head, body, None, dialect.decimal, lambda line: line / height)
    table.hides_per_cent = book.hides_per_cent
    return table


@contextmanager
def open_source(path: Path, max_bytes: int) -> Iterator[tuple[BinaryIO, Workbook | None]]:
    """The file, and its workbook if it is one. The content tells, and not the name."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path}: not a regular file")
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    with file:
        if status.st_size > max_bytes:
            raise too_large(path, max_bytes)
        with open_workbook(path, file, max_bytes) as book:
            yield file, book


@contextmanager
def open_table(
    path: Path,
    recognise: Recognise = lambda heading: False,
    dialect: Dialect | None = None,
    max_bytes: int = MAX_BYTES,
) -> Iterator[Table]:
    """The header is the row with the most cells that `recognise` knows, or else the row of text
    above the data."""
    with open_source(path, max_bytes) as (file, book):
        if book:
            yield _sheet_table(path, book, recognise, dialect or Dialect())
        else:
            yield _text_table(path, file, recognise, dialect or Dialect())
